// The events behind an alert, on a time line that ends at the alert.

import { h, styled } from "../ui/dom.js";
import { clock, count, duration } from "../ui/format.js";
import { fieldList, fieldsInLine } from "./fields.js";

/** @import { Evidence } from "../server/types.js" */

const MOST_SHOWN = 200;

/** Syslog has a lane for each host. @param {Evidence} it */
const laneOf = ({ stream, event }) => (stream === "Syslog" && typeof event.host === "string" ? event.host : stream);

/** @param {Evidence[]} evidence Oldest first. @param {number} raised */
export function timeLine(evidence, raised) {
  const shown = evidence.slice(-MOST_SHOWN);
  const span = Math.max(raised - shown[0].time, 0);
  /** @param {number} time */
  const before = (time) => (time < raised ? `−${duration((raised - time) / 1000)}` : "0 s");
  /** @param {number} time @param {string} kind */
  const mark = (time, kind) =>
    styled(h("i", { class: kind, title: before(time) }), {
      left: `${span ? Math.min(100 - (100 * (raised - time)) / span, 100) : 100}%`,
    });
  /** @param {string} name @param {HTMLElement[]} marks */
  const lane = (name, marks) => [h("span", { title: name }, name), h("div", { class: "lane" }, marks)];

  const names = [...new Set(shown.map(laneOf))];
  const lanes = h(
    "div",
    { class: "lanes", role: "img", "aria-label": `Time line of the ${duration(span / 1000)} before the alert` },
    names.flatMap((name) =>
      lane(
        name,
        shown.filter((it) => laneOf(it) === name).map((it) => mark(it.time, "event")),
      ),
    ),
    lane("Alert", [mark(raised, "raised")]),
    h("div", { class: "times" }, h("span", {}, span > 0 && before(raised - span)), h("span", {}, clock(raised))),
  );
  const steps = shown.map(({ stream, time, event }) => {
    const head = h(
      "div",
      {},
      h("strong", {}, stream),
      " ",
      h("span", { class: "muted" }, `${clock(time)} · ${before(time)}`),
    );
    // A line of syslog is told by its host and its text; its other fields are a click away.
    const gist =
      stream === "Syslog"
        ? { host: event.host ?? null, mnemonic: event.mnemonic ?? null, message: event.message ?? null }
        : event;
    return h(
      "li",
      {},
      h("details", {}, h("summary", {}, head, h("div", {}, fieldsInLine(gist, 300))), fieldList(event)),
    );
  });
  const older = evidence.length - shown.length;
  return [
    lanes,
    older > 0 && h("p", { class: "muted" }, `${count(older)} older events are only in the JSON.`),
    h("ol", { class: "steps" }, steps),
  ];
}
