// What is deployed and how it fares: modules, sources, sinks and partitions. All views share one reading of them.

import { Watched } from "../ui/watched.js";
import { asProblem } from "./http.js";
import { poll } from "./poll.js";
import { Rates } from "./rates.js";
import { access, requestJson } from "./session.js";

/** @import { Cluster, Connector, Counters, Module, Statement } from "./types.js" */
/**
 * @typedef {Statement & Counters & {id: string, module: string}} Running
 * @typedef {{modules: Module[], statements: Running[], sources: Connector[], sinks: Connector[], cluster: Cluster | null}} Status
 */

export const status = new Watched(/** @type {Status | null} */ (null));
/** Why the last reading failed, if it did. */
export const statusFailure = new Watched("");
/** Its keys are the id of a source, sink or statement, and then ` in` or ` out`. */
export const rates = new Rates();
let asked = 0;
let answered = 0;

/** @param {"source" | "sink"} kind @param {Connector} connector */
export const connectorId = (kind, connector) => `${kind}:${connector.name}`;

export function followStatus() {
  void poll(refreshStatus, 10_000);
  access.watch(() => statusFailure.value && void refreshStatus());
}

export async function refreshStatus() {
  const number = ++asked;
  try {
    const answers = await Promise.all(
      ["v1/queries", "v1/sources", "v1/sinks", "v1/cluster"].map((path) => requestJson(path)),
    );
    if (number < answered) return;
    answered = number;
    /** @type {Module[]} */
    const modules = answers[0].queries;
    const read = {
      modules,
      statements: modules.flatMap(statementsOf),
      sources: answers[1].sources,
      sinks: answers[2].sinks,
      cluster: answers[3].name === null ? null : answers[3],
    };
    rates.add(counters(read));
    statusFailure.set("");
    status.set(read);
  } catch (error) {
    statusFailure.set(asProblem(error).message);
  }
}

/** Names need not be unique, and most statements have none. @param {Module} module @returns {Running[]} */
function statementsOf(module) {
  return module.statements.map((it, index) => ({
    ...it,
    id: `statement:${module.name}:${index}:${it.name ?? ""}`,
    module: module.name,
  }));
}

/** @param {Status} read */
function counters({ statements, sources, sinks }) {
  const counts = new Map();
  for (const it of statements) counts.set(`${it.id} in`, it.events_in).set(`${it.id} out`, it.rows_out);
  for (const it of sources) counts.set(`${connectorId("source", it)} in`, it.health.received);
  for (const it of sinks) counts.set(`${connectorId("sink", it)} out`, it.health.sent);
  return counts;
}

/** Whether it creates a named window or a table. @param {Statement} statement */
export const isStore = ({ declares }) => declares?.kind === "window" || declares?.kind === "table";

/** Its name, or else how its text begins. @param {Statement} statement */
export function titleOf({ name, declares, text }) {
  if (declares) return declares.name;
  const start = text.slice(0, 400).replace(/^(?:\s*@\w+(?:\([^)]*\))?)+/, "");
  return (
    name ??
    start
      .trim()
      .replace(/\s+/g, " ")
      .replace(/(?<=.) (?:select|from|where|when) .*/i, "")
      .replace(/ as \w+/gi, "")
      .slice(0, 60)
  );
}
