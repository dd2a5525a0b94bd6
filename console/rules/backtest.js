// Runs the edited text over the journal, and shows how its alerts differ from those that were raised.

import { alertDetails } from "../alerts/details.js";
import { AlertList } from "../alerts/list.js";
import { asProblem } from "../server/http.js";
import { h, replace } from "../ui/dom.js";
import { clock, count, plural } from "../ui/format.js";
import { button, labelled, notice } from "../ui/parts.js";
import { backtest } from "./requests.js";

/** @import { Backtest } from "../server/types.js" */

const PARTS = /** @type {const} */ ([
  ["alerts", "Would raise", "It would have raised no alerts."],
  ["added", "Added", "It would have raised nothing that the deployed rules did not."],
  ["missing", "Missing", "It would have raised all that the deployed rules did."],
]);

/** @param {Backtest} result */
function report(result) {
  const details = alertDetails(() => list.choose(null));
  const list = new AlertList(details.show);
  const none = h("p", { class: "muted grow" });
  const tabs = PARTS.map(([part, label], index) =>
    button(`${label} ${count(result.counts[part])}`, () => choose(index)),
  );

  /** @param {number} chosen */
  function choose(chosen) {
    const [part, , nothing] = PARTS[chosen];
    tabs.forEach((tab, index) => (tab.ariaPressed = String(index === chosen)));
    details.show(null);
    list.set(result[part]);
    list.element.hidden = result[part].length === 0;
    none.hidden = !list.element.hidden;
    none.textContent = nothing;
  }

  choose(0);
  const range = `${plural(result.events, "event")} from ${clock(result.from)} to ${clock(result.to)}.`;
  const compared = h(
    "span",
    { class: "muted" },
    `${range} The deployed rules raised ${plural(result.counts.deployed, "alert")}.`,
  );
  return [
    h(
      "div",
      { class: "toolbar" },
      h("div", { class: "segments", role: "group", "aria-label": "Alerts to list" }, tabs),
      compared,
    ),
    ...result.warnings.map((it) => notice("warn", it)),
    result.truncated && notice("warn", "There were too many alerts to list them all. Try a shorter range."),
    h("div", { class: "beside grow" }, list.element, none, details.element),
  ];
}

/** @param {() => import("./drafts.js").Draft | undefined} currentDraft */
export function backtestPanel(currentDraft) {
  const forms = "A duration before now, such as 1h, or a time such as 2025-03-04T10:00:00Z";
  const from = h("input", { value: "1h", size: 12, title: forms, required: true });
  const to = h("input", { placeholder: "now", size: 12, title: forms });
  const start = h("button", {}, "Run");
  const outcome = h("div", { class: "column grow" });
  let running = new AbortController();

  /** Also ends the run, if there is one. @param {string} [text] */
  function clear(text = "See what this text would have raised. Nothing reaches a sink.") {
    running.abort();
    replace(outcome, h("p", { class: "muted" }, text));
  }

  async function run() {
    const draft = currentDraft();
    if (!draft) return;
    running.abort();
    running = new AbortController();
    const { signal } = running;
    const bar = h("progress", { "aria-label": "Progress of the backtest" });
    const read = h("span", { class: "muted" });
    const cancel = button("Cancel", () => {
      clear("Cancelled.");
      start.focus();
    });
    replace(outcome, h("div", { class: "toolbar" }, bar, cancel, read));
    /** @param {{fraction: number, events: number}} progress */
    const onProgress = ({ fraction, events }) => {
      bar.value = fraction;
      read.textContent = plural(events, "event");
    };
    try {
      const range = { name: draft.name, from: from.value.trim(), to: to.value.trim() };
      replace(outcome, report(await backtest(range, draft.text, onProgress, signal)));
    } catch (error) {
      if (!signal.aborted) replace(outcome, notice("bad", asProblem(error).message));
    }
  }

  /** @param {SubmitEvent} event */
  function onsubmit(event) {
    event.preventDefault();
    void run();
  }

  return {
    form: h("form", { class: "toolbar", onsubmit }, labelled("From", from), labelled("To", to), start),
    outcome,
    run,
    clear,
  };
}
