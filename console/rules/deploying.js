// Says what a deployment would do, and asks before it is made.

import { isStore, status, titleOf } from "../server/status.js";
import { h } from "../ui/dom.js";
import { count, plural } from "../ui/format.js";
import { badge, confirmed, labelled, notice, options, table } from "../ui/parts.js";
import { asEdited } from "./drafts.js";

/** @import { Deployment } from "../server/types.js" */

const MOST_SHOWN = 500;

/** @param {string} name */
const deployed = (name) => status.value?.modules.find((it) => it.name === name);

/** @param {Deployment} deployment */
function summary({ name, statements }) {
  if (!deployed(name)) return `${name} is a new module, with ${plural(statements.length, "statement")}.`;
  const kept = statements.filter((it) => it.kept_state).length;
  return `This replaces ${name}. State is kept by ${count(kept)} of its ${plural(statements.length, "statement")}.`;
}

/** @param {Deployment} deployment */
export function dryRunReport(deployment) {
  const rows = deployment.statements
    .slice(0, MOST_SHOWN)
    .map((it) => [
      String(it.line),
      [
        it.declares && h("span", { class: "muted" }, `${it.declares.kind} `),
        it.name && !it.declares ? h("strong", {}, it.name) : titleOf(it),
      ],
      it.kept_state ? badge("kept", "good") : badge("new", "info"),
      (it.name || isStore(it)) && h("code", {}, it.output?.map(({ name, type }) => `${name} ${type}`).join(", ")),
    ]);
  return [
    h("p", {}, `${summary(deployment)} Nothing has been changed.`),
    table("Statements", ["Line", "Statement", "State", "Columns"], rows),
    rows.length < deployment.statements.length && h("p", { class: "muted" }, `These are the first ${MOST_SHOWN}.`),
  ];
}

/**
 * Gives how far back to warm the windows from, or null if the user declines.
 * @param {import("./drafts.js").Draft} draft @param {Deployment} deployment
 */
export async function askToDeploy(draft, deployment) {
  const running = deployed(draft.name);
  const isAnother = running && (draft.isNew || asEdited(running.text) !== draft.base);
  const names = new Set(deployment.statements.map((it) => it.name));
  const ending = running?.statements.flatMap(({ name }) => (name && !names.has(name) ? [name] : [])) ?? [];
  const warm = h(
    "select",
    {},
    options([
      ["", "Nothing"],
      ["15m", "The last 15 minutes"],
      ["1h", "The last hour"],
      ["24h", "The last day"],
    ]),
  );
  const agreed = await confirmed(
    `Deploy ${draft.name}?`,
    running ? "Replace" : "Deploy",
    h("p", {}, summary(deployment)),
    isAnother &&
      notice(
        "warn",
        draft.isNew
          ? "A module of this name is already deployed, and its text will be lost."
          : "It was changed on the server after you began to edit. That change will be lost.",
      ),
    ending.length > 0 &&
      notice(
        "warn",
        `No more alerts will come from ${ending.slice(0, 10).join(", ")}${ending.length > 10 ? " and others" : ""}.`,
      ),
    labelled("Warm its windows with", warm),
    h("p", { class: "muted" }, "Warming reads past events from the journal, and raises no alerts for them."),
  );
  return agreed ? warm.value : null;
}
