// An event's fields, on one line or as a list.

import { h } from "../ui/dom.js";
import { cut, valueText } from "../ui/format.js";
import { facts } from "../ui/parts.js";

/** @import { Alert, Evidence, Row } from "../server/types.js" */

const MOST_IN_LINE = 12;

/** A statement without `@Evidence` may have a column of that name for its own use. @param {Alert} alert */
export function splitEvidence({ event }) {
  const { evidence, ...rest } = event;
  const isEvidence =
    Array.isArray(evidence) &&
    evidence.every((it) => typeof it?.stream === "string" && typeof it.time === "number" && it.event instanceof Object);
  return isEvidence
    ? { fields: rest, evidence: /** @type {Evidence[]} */ (evidence) }
    : { fields: event, evidence: null };
}

/** Leaves out the fields that are null or empty. @param {Row} event @param {number} longest */
export function fieldsInLine(event, longest) {
  const filled = Object.entries(event).filter(
    ([, value]) => value !== null && !["[]", "{}"].includes(valueText(value)),
  );
  return filled
    .slice(0, MOST_IN_LINE)
    .flatMap(([name, value]) => [
      h(
        "span",
        { class: "field" },
        h("span", { class: "muted" }, name),
        " ",
        h("bdi", {}, cut(valueText(value), longest)),
      ),
      " ",
    ]);
}

/** @param {Row} event */
export function fieldList(event) {
  return facts(
    Object.entries(event).map(([name, value]) => [
      name,
      h("code", { class: value === null && "muted" }, cut(valueText(value), 20_000)),
    ]),
  );
}
