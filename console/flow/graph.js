// Works out what feeds what, between statements or between whole modules.

import { connectorId, isStore, titleOf } from "../server/status.js";

/** @import { Running, Status } from "../server/status.js" */
/** @import { Connector } from "../server/types.js" */
/**
 * @typedef {object} FlowNode
 * @property {string} id
 * @property {"source" | "sink" | "api" | "module" | "stream" | "statement" | "window" | "table"} kind
 * @property {string} title
 * @property {Running[]} statements Those that it stands for.
 * @property {Connector} [connector]
 * @property {string} [module] Set if it belongs to a module that is not drawn.
 */
/** @typedef {{nodes: FlowNode[], edges: [string, string][], leftOut: number}} Graph */

const MOST_DRAWN = 80;

/** The other declarations take no part in the flow. @param {Running} statement */
export const isDrawn = (statement) => !statement.declares || isStore(statement);

/** @param {Connector} source */
const streamOf = (source) => source.stream ?? source.table ?? (source.type === "snmp" ? "SnmpTrap" : "Syslog");

/** `*` and `?` are wildcards. A regex of many stars could take for ever. @param {string[]} pattern @param {string[]} name */
function fits(pattern, name) {
  let [p, n, star, resume] = [0, 0, -1, 0];
  while (n < name.length) {
    if (pattern[p] === "*") [star, resume] = [p++, n];
    else if (pattern[p] === "?" || pattern[p] === name[n]) [p, n] = [p + 1, n + 1];
    else if (star >= 0) [p, n] = [star + 1, ++resume];
    else return false;
  }
  return pattern.slice(p).every((it) => it === "*");
}

/** @param {Connector} sink @param {Running} statement */
const takes = (sink, { name }) => name !== null && (sink.statements ?? ["*"]).some((it) => fits([...it], [...name]));

/** @param {Running} statement */
const urgency = (statement) => (statement.suspended ? 2 : Number(statement.events_in > 0));

/** Keeps their order. @template T @param {T[]} all @param {(it: T) => number} weigh */
function foremost(all, weigh) {
  const kept = new Set(all.toSorted((a, b) => weigh(b) - weigh(a)).slice(0, MOST_DRAWN));
  return all.filter((it) => kept.has(it));
}

class Builder {
  /** @type {Map<string, FlowNode>} */
  nodes = new Map();
  /** @type {Map<string, [string, string]>} */
  edges = new Map();

  /** @param {FlowNode} node */
  add(node) {
    if (!this.nodes.has(node.id)) this.nodes.set(node.id, node);
    return node.id;
  }

  /** @param {"source" | "sink"} kind @param {Connector} connector */
  connector(kind, connector) {
    return this.add({ id: connectorId(kind, connector), kind, title: connector.name, statements: [], connector });
  }

  /** @param {string} name @param {Running[]} statements @param {boolean} isDrawnItself */
  module(name, statements, isDrawnItself) {
    return this.add({
      id: `module:${name}`,
      kind: "module",
      title: name,
      statements,
      module: isDrawnItself ? undefined : name,
    });
  }

  api() {
    return this.add({ id: "api", kind: "api", title: "POST /v1/events", statements: [] });
  }

  /** @param {string} from @param {string} to */
  link(from, to) {
    if (from !== to) this.edges.set(`${from}\n${to}`, [from, to]);
  }

  /** @param {number} leftOut @returns {Graph} */
  graph(leftOut) {
    return { nodes: [...this.nodes.values()], edges: [...this.edges.values()], leftOut };
  }
}

/** @template T @param {T[]} all @param {(it: T) => string[]} keysOf */
function indexed(all, keysOf) {
  /** @type {Map<string, T[]>} */
  const index = new Map();
  for (const it of all) for (const key of keysOf(it)) index.get(key)?.push(it) ?? index.set(key, [it]);
  return index;
}

/** @param {Running} statement */
const gives = (statement) => (statement.declares ? [statement.declares.name] : statement.writes);

/** Sources, modules and sinks. @param {Status} status @param {(statement: Running) => boolean} wanted */
export function moduleGraph({ statements, sources, sinks }, wanted) {
  const built = new Builder();
  const byModule = indexed(statements, (it) => [it.module]);
  const found = [...byModule].filter(([, all]) => all.some(wanted));
  const shown = new Map(foremost(found, ([, all]) => all.reduce((most, it) => Math.max(most, urgency(it)), 0)));
  const givers = indexed([...byModule], ([, all]) => [...new Set(all.filter(isDrawn).flatMap(gives))]);
  const feeders = indexed([...sources, ...sinks.filter((it) => it.stream)], (it) => [streamOf(it)]);
  for (const source of sources) built.connector("source", source);
  for (const [name, all] of shown) {
    const id = built.module(name, all, true);
    for (const read of new Set(all.flatMap((it) => (isStore(it) ? gives(it) : it.reads)))) {
      for (const it of feeders.get(read) ?? [])
        built.link(built.connector(sinks.includes(it) ? "sink" : "source", it), id);
      for (const [giver] of givers.get(read) ?? []) if (shown.has(giver)) built.link(`module:${giver}`, id);
      if (!feeders.has(read) && !givers.has(read)) built.link(built.api(), id);
    }
    for (const sink of sinks) if (all.some((it) => takes(sink, it))) built.link(id, connectorId("sink", sink));
  }
  // A module may also write the stream that it takes from outside, and would then seem to have no input.
  const fed = new Set([...built.edges.values()].map(([, to]) => to));
  if (shown.size === byModule.size) {
    for (const [name, all] of shown) {
      if (!fed.has(`module:${name}`) && all.some((it) => it.reads.length > 0))
        built.link(built.api(), `module:${name}`);
    }
  }
  for (const sink of sinks) built.connector("sink", sink);
  return built.graph(found.length - shown.size);
}

/** Statements, with the streams and stores between them. @param {Status} status @param {(statement: Running) => boolean} wanted */
export function statementGraph({ statements, sources, sinks }, wanted) {
  const built = new Builder();
  const found = statements.filter((it) => isDrawn(it) && wanted(it));
  const shown = foremost(found, urgency);
  const stores = indexed(statements.filter(isStore), gives);
  const writers = indexed(statements, (it) => it.writes);
  const byModule = indexed(statements, (it) => [it.module]);
  const drawnModules = new Set(shown.map((it) => it.module));
  /** @type {Map<string, string>} */
  const carriers = new Map();

  /** @param {Running} it */
  const addStatement = (it) => {
    const kind = /** @type {FlowNode["kind"]} */ (it.declares?.kind ?? "statement");
    return built.add({
      id: it.id,
      kind,
      title: titleOf(it),
      statements: [it],
      module: drawnModules.has(it.module) ? undefined : it.module,
    });
  };
  /** @param {string} name */
  const carrier = (name) => {
    const [store] = stores.get(name) ?? [];
    const id = store
      ? addStatement(store)
      : built.add({ id: `stream:${name}`, kind: "stream", title: name, statements: [] });
    carriers.set(name, id);
    return id;
  };

  for (const it of shown) {
    const id = it.declares ? carrier(it.declares.name) : addStatement(it);
    // One arrow is enough for a store that a statement looks at in order to change it.
    for (const read of it.reads) if (!(stores.has(read) && it.writes.includes(read))) built.link(carrier(read), id);
    for (const written of it.writes) built.link(id, carrier(written));
    for (const sink of sinks) if (takes(sink, it)) built.link(id, built.connector("sink", sink));
  }
  if (found.length === statements.filter(isDrawn).length) {
    for (const source of sources) carrier(streamOf(source));
    for (const sink of sinks) built.connector("sink", sink);
  }
  for (const [name, id] of carriers) {
    const others = new Set(
      writers
        .get(name)
        ?.map((it) => it.module)
        .filter((it) => !drawnModules.has(it)),
    );
    const feeders = [
      ...sources.filter((it) => streamOf(it) === name).map((it) => built.connector("source", it)),
      ...sinks.filter((it) => it.stream === name).map((it) => built.connector("sink", it)),
      ...[...others].slice(0, MOST_DRAWN).map((it) => built.module(it, byModule.get(it) ?? [], false)),
    ];
    if (feeders.length === 0 && !writers.has(name) && !stores.has(name)) feeders.push(built.api());
    for (const feeder of feeders) built.link(feeder, id);
  }
  return built.graph(found.length - shown.length);
}
