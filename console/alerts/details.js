// All that one alert says.

import { status } from "../server/status.js";
import { h, replace } from "../ui/dom.js";
import { cut, plural } from "../ui/format.js";
import { badge, panelHead } from "../ui/parts.js";
import { href } from "../ui/place.js";
import { timeLine } from "./evidence.js";
import { fieldList, splitEvidence } from "./fields.js";

/** @import { Alert } from "../server/types.js" */

/** @param {() => void} close */
export function alertDetails(close) {
  const element = h("aside", { class: "panel card", "aria-label": "Alert", hidden: true });

  /** @param {Alert | null} alert */
  function show(alert) {
    element.hidden = !alert;
    if (!alert) return replace(element);
    const { fields, evidence } = splitEvidence(alert);
    const rule = status.value?.statements.find((it) => it.name === alert.statement);
    const link =
      rule && h("a", { href: href("rules", { module: rule.module, line: String(rule.line) }) }, "Open the rule");
    const advice = [
      "Put ",
      h("code", {}, "@Evidence"),
      " before the statement to see here the events that raised its alerts.",
    ];
    replace(
      element,
      panelHead(alert.statement, close, alert.kind === "remove" && badge("removed")),
      h("p", { class: "muted" }, alert.time, link && [" · ", link]),
      fieldList(fields),
      h("h3", {}, "Evidence", evidence && h("span", { class: "muted" }, ` · ${plural(evidence.length, "event")}`)),
      evidence?.length ? timeLine(evidence, Date.parse(alert.time)) : !evidence && h("p", { class: "muted" }, advice),
      h("details", {}, h("summary", {}, "JSON"), h("pre", {}, cut(JSON.stringify(alert, null, 2), 500_000))),
    );
  }

  return { element, show };
}
