// All that is known of one box of the flow, and what can be done with it.

import { asProblem } from "../server/http.js";
import { access, requestJson } from "../server/session.js";
import { isStore, refreshStatus } from "../server/status.js";
import { h, patch, replace } from "../ui/dom.js";
import { bytes, count, cut, duration, rate, valueText } from "../ui/format.js";
import { badge, button, confirmed, facts, notice, panelHead } from "../ui/parts.js";
import { apiUrl, href } from "../ui/place.js";
import { kindOf, lagOf, rateIn, rateOut, stateBytes, troubleOf } from "./boxes.js";

/** @import { Running } from "../server/status.js" */
/** @import { Connector } from "../server/types.js" */
/** @import { FlowNode } from "./graph.js" */

/** @param {unknown} value */
function settingText(value) {
  if (typeof value === "number") return count(value);
  if (!(value instanceof Object)) return valueText(value);
  const parts = Object.entries(value).filter(([, it]) => it !== null);
  return parts.map(([key, it]) => (Array.isArray(value) ? "" : `${key}: `) + valueText(it)).join(", ");
}

/** @param {object} values @returns {[string, string][]} */
const listed = (values) =>
  Object.entries(values)
    .map(([key, value]) => /** @type {[string, string]} */ ([key.replaceAll("_", " "), settingText(value)]))
    .filter(
      ([key, text]) =>
        !["null", "", "undefined"].includes(text) && !["name", "type", "health", "reason", "lag seconds"].includes(key),
    );

/** @param {FlowNode} node @param {Connector} connector */
function ofConnector(node, connector) {
  const lag = lagOf(node);
  const live = {
    rate: rate(node.kind === "source" ? rateIn(node) : rateOut(node)),
    lag: lag === undefined ? null : duration(lag),
  };
  return [
    h("div", {}, connector.health.reason && notice("bad", connector.health.reason)),
    facts(listed({ ...live, ...connector.health })),
    h("h3", {}, "Settings"),
    facts(listed(connector)),
  ];
}

/** @param {FlowNode} node */
const ofModule = (node) => [
  h(
    "div",
    { class: "toolbar" },
    h("a", { class: "button", href: href("flow", { module: node.title }) }, "Show its statements"),
    h("a", { class: "button", href: href("rules", { module: node.title }) }, "Open the rules"),
  ),
  facts([
    ["events in", rate(rateIn(node))],
    ["alerts", rate(rateOut(node))],
    ["state", bytes(stateBytes(node.statements))],
  ]),
];

/** A name as a part of a URL, with nothing left in it that a shell would obey. @param {string} name */
const inCommand = (name) => encodeURIComponent(name).replace(/[!'()*]/g, (it) => `%${it.charCodeAt(0).toString(16)}`);

/** @param {FlowNode} node */
const ofStream = ({ kind, title }) => [
  h(
    "p",
    {},
    kind === "api"
      ? "No source or statement gives these types of event, so they can come only through the API:"
      : "Events of this type can also be sent through the API:",
  ),
  h("pre", {}, `curl -d '{…}' ${apiUrl("v1/events/")}${kind === "api" ? "TYPE" : inCommand(title)}`),
];

/** @param {() => void} close */
export function flowDetails(close) {
  const element = h("aside", { class: "panel card", "aria-label": "Details", hidden: true });
  const failure = h("div");
  const toggle = button("", switchOver);
  const actions = h("div", { class: "toolbar" });
  /** @type {FlowNode | undefined} */
  let shown;

  async function switchOver() {
    const { name = null, off = false } = shown?.statements[0] ?? {};
    const warning = h("p", {}, "It raises no alerts until it is switched on again, and its state is cleared.");
    if (name === null || (!off && !(await confirmed(`Switch off ${name}?`, "Switch off", warning)))) return;
    try {
      await requestJson(`v1/statements/${encodeURIComponent(name)}`, {
        method: "PUT",
        body: JSON.stringify({ off: !off }),
      });
      replace(failure);
      await refreshStatus();
    } catch (error) {
      replace(failure, notice("bad", asProblem(error).message));
    }
  }

  /** @param {FlowNode} node @param {Running} it */
  function ofStatement(node, it) {
    toggle.textContent = it.off ? "Switch on" : "Switch off…";
    toggle.disabled = access.value === "read";
    patch(
      actions,
      isStore(it) && h("a", { class: "button", href: href("tables", { name: node.title }) }, "Browse its rows"),
      h("a", { class: "button", href: href("rules", { module: it.module, line: String(it.line) }) }, "Open the rule"),
      Boolean(it.name && !it.declares && !it.suspended) && toggle,
    );
    const counts = {
      module: it.module,
      events_in: `${count(it.events_in)} · ${rate(rateIn(node))}`,
      rows_out: `${count(it.rows_out)} · ${rate(rateOut(node))}`,
    };
    const links = { reads: it.reads.join(", ") || null, writes: it.writes.join(", ") || null };
    return [
      actions,
      failure,
      h("div", {}, it.suspended && notice("bad", `${it.suspended}. Deploy its module again to restart it.`)),
      facts(listed({ ...counts, state: bytes(it.state_bytes), ...links })),
      h("pre", {}, cut(it.text, 20_000)),
    ];
  }

  /** @param {FlowNode} node */
  function content(node) {
    if (node.connector) return ofConnector(node, node.connector);
    if (node.kind === "module") return ofModule(node);
    return node.statements.length > 0 ? ofStatement(node, node.statements[0]) : ofStream(node);
  }

  /** @param {FlowNode | undefined} node */
  function show(node) {
    if (node?.id !== shown?.id) for (const stale of [element, failure]) replace(stale);
    shown = node;
    element.hidden = !node;
    if (!node) return;
    const trouble = troubleOf(node);
    patch(
      element,
      panelHead(node.title, close, trouble && badge(...trouble)),
      h("p", { class: "muted" }, node.kind !== "api" && kindOf(node)),
      content(node),
    );
  }

  return { element, show };
}
