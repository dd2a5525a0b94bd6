// What each box of the flow says.

import { rates } from "../server/status.js";
import { h, patch } from "../ui/dom.js";
import { bytes, duration, plural, rate, short } from "../ui/format.js";
import { badge } from "../ui/parts.js";
import { gauge } from "./gauges.js";

/** @import { Running } from "../server/status.js" */
/** @import { FlowNode } from "./graph.js" */

/** In seconds. */
export const WORRYING_LAG = 60;

/** @param {(number | null)[]} parts */
export const totalRate = (parts) =>
  parts.includes(null) ? null : parts.reduce((/** @type {number} */ sum, it) => sum + Number(it), 0);

/** @param {Running[]} statements */
export const stateBytes = (statements) => statements.reduce((sum, it) => sum + it.state_bytes, 0);

/** @param {FlowNode} node */
export const rateIn = ({ id, kind, statements }) =>
  kind === "source" ? rates.of(`${id} in`) : totalRate(statements.map((it) => rates.of(`${it.id} in`)));

/** For a module, only its alerts count. @param {FlowNode} node */
export function rateOut({ id, kind, statements }) {
  const counted = statements.filter((it) => kind !== "module" || it.name);
  return kind === "sink" ? rates.of(`${id} out`) : totalRate(counted.map((it) => rates.of(`${it.id} out`)));
}

/** @param {FlowNode} node */
export const lagOf = ({ kind, title, connector }) =>
  kind === "source" ? gauge(`source_lag_seconds{source="${title}"}`) : connector?.health.lag_seconds;

/** @param {FlowNode} node @returns {[text: string, tone: "bad" | "warn"] | null} */
export function troubleOf(node) {
  const { connector, statements } = node;
  if (connector && connector.health.state !== "up")
    return [connector.health.state, connector.health.state === "down" ? "bad" : "warn"];
  if (statements.some((it) => it.suspended)) return ["suspended", "bad"];
  if (node.kind === "sink" && Number(lagOf(node)) > WORRYING_LAG) return ["late", "warn"];
  const off = statements.filter((it) => it.off).length;
  return off > 0 ? [node.kind === "module" ? `${off} off` : "off", "warn"] : null;
}

/** @param {FlowNode} node */
export function kindOf({ kind, connector, statements, module }) {
  if (connector) return `${connector.type} ${kind}`;
  if (kind === "module") return plural(statements.length, "statement");
  if (kind === "statement") return statements[0].name ? "alert" : `line ${statements[0].line}`;
  const name = kind === "window" ? "named window" : kind;
  return module ? `${name} of ${module}` : name;
}

/** @param {FlowNode} node */
function readingsOf(node) {
  const [lag, behind] = [lagOf(node), node.connector?.health.behind];
  const delay = lag === undefined ? "" : ` · lag ${duration(lag)}`;
  if (node.kind === "source") return `${rate(rateIn(node))} in${delay}${behind ? ` · ${short(behind)} behind` : ""}`;
  if (node.kind === "sink") return `${rate(rateOut(node))} out${delay}${behind ? ` · ${short(behind)} behind` : ""}`;
  if (node.kind === "table" || node.kind === "window") return "";
  return `${rate(rateIn(node))} in · ${rate(rateOut(node))} ${node.kind === "module" ? "alerts" : "out"}`;
}

/** @param {FlowNode} node */
const isPlain = ({ kind }) => kind === "stream" || kind === "api";

/** @param {FlowNode} node */
export function sizeOf(node) {
  if (isPlain(node)) return { width: Math.min(30 + 7.5 * node.title.length, 200), height: 26 };
  return { width: 210, height: node.kind === "table" || node.kind === "window" ? 44 : 60 };
}

/** @param {HTMLElement} box @param {FlowNode} node */
export function fillBox(box, node) {
  const trouble = troubleOf(node);
  box.className = `box ${node.kind} ${node.statements[0]?.name && node.kind === "statement" ? "alert" : ""} ${trouble?.[1] ?? ""}`;
  box.title = node.title;
  if (isPlain(node)) return patch(box, h("strong", {}, node.title));
  const size = !node.connector && ` · ${bytes(stateBytes(node.statements))}`;
  const readings = readingsOf(node);
  patch(
    box,
    h("span", { class: "head" }, h("strong", {}, node.title), " ", trouble && badge(...trouble)),
    " ",
    h("small", {}, kindOf(node), size),
    " ",
    readings && h("span", {}, readings),
  );
}
