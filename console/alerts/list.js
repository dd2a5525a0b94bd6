// A table of alerts, a page at a time. It is one stop for Tab, and the arrow keys move within it.

import { h } from "../ui/dom.js";
import { clock, count } from "../ui/format.js";
import { badge, button, table } from "../ui/parts.js";
import { fieldsInLine, splitEvidence } from "./fields.js";

/** @import { Alert } from "../server/types.js" */

const PAGE = 100;
const COLOURS = 8;

/** @type {Map<string, number>} */
const colours = new Map();

/** Statements take the colours in turn, as they first appear. @param {string} name */
function colourOf(name) {
  if (!colours.has(name)) colours.set(name, colours.size % COLOURS);
  return colours.get(name);
}

/** @param {Alert} alert */
function rowOf(alert) {
  const name = h("span", { class: `statement colour-${colourOf(alert.statement)}` }, alert.statement);
  return h(
    "tr",
    { tabindex: -1, class: alert.kind, "aria-selected": "false" },
    h("td", {}, h("time", { datetime: alert.time, title: alert.time }, clock(alert.time))),
    h("td", { title: alert.statement }, name),
    h("td", {}, alert.kind === "remove" && [badge("removed"), " "], fieldsInLine(splitEvidence(alert).fields, 200)),
  );
}

export class AlertList {
  /** @type {Alert[]} */
  #alerts = [];
  /** @type {Map<Alert, HTMLTableRowElement>} */
  #rows = new Map();
  /** @type {Alert | null} */
  #chosen = null;
  #first = 0;
  #table = table("Alerts", ["Time", "Statement", "Event"], []);
  #range = h("span", { class: "muted grow" });
  #previous = button("Previous", () => this.#turn(-PAGE));
  #next = button("Next", () => this.#turn(PAGE));
  #scroller = h("div", { class: "scroller" }, this.#table);
  element = h(
    "div",
    { class: "alert-list" },
    this.#scroller,
    h("div", { class: "toolbar pager" }, this.#range, this.#previous, this.#next),
  );
  #onChoose;
  #onTurn;

  /** @param {(alert: Alert | null) => void} onChoose @param {() => void} [onTurn] Called before the page changes. */
  constructor(onChoose, onTurn) {
    this.#onChoose = onChoose;
    this.#onTurn = onTurn;
    this.#table.role = "grid";
    this.#table.addEventListener("keydown", (event) => this.#onKey(event));
  }

  /** Goes to the first page. @param {Alert[]} alerts */
  set(alerts) {
    this.#alerts = alerts;
    this.#first = 0;
    this.#draw();
  }

  /** @param {Alert | null} alert */
  choose(alert) {
    const row = this.#rows.get(/** @type {Alert} */ (alert ?? this.#chosen));
    this.#chosen = alert;
    this.#onChoose(alert);
    this.#mark();
    row?.focus();
  }

  /** @param {number} step */
  #turn(step) {
    this.#onTurn?.();
    this.#first += step;
    this.#draw();
    this.#scroller.scrollTop = 0;
  }

  /** @param {KeyboardEvent} event */
  #onKey(event) {
    const shown = [...this.#rows.keys()];
    const at = shown.findIndex((alert) => this.#rows.get(alert) === event.target);
    const to = { ArrowDown: at + 1, ArrowUp: at - 1, Home: 0, End: shown.length - 1, Enter: at, " ": at }[event.key];
    if (to === undefined) return;
    event.preventDefault();
    if (shown[to]) this.choose(shown[to]);
  }

  /** Rows that stay are not touched, so that they keep the focus and selected text. */
  #draw() {
    const body = this.#table.tBodies[0];
    const hadFocus = body.contains(document.activeElement);
    const shown = this.#alerts.slice(this.#first, this.#first + PAGE);
    const rows = new Map(shown.map((alert) => [alert, this.#rows.get(alert) ?? this.#newRow(alert)]));
    for (const [alert, row] of this.#rows) if (!rows.has(alert)) row.remove();
    let next = body.firstChild;
    for (const row of rows.values()) {
      if (row === next) next = row.nextSibling;
      else body.insertBefore(row, next);
    }
    this.#rows = rows;
    this.#mark();
    if (hadFocus && !body.contains(document.activeElement)) body.rows[0]?.focus({ preventScroll: true });
    const end = this.#first + shown.length;
    this.#range.textContent = `${count(Math.min(this.#first + 1, end))}–${count(end)} of ${count(this.#alerts.length)}`;
    this.#previous.disabled = this.#first === 0;
    this.#next.disabled = end >= this.#alerts.length;
    this.#table.classList.toggle(
      "dated",
      shown.some((alert) => clock(alert.time).includes(" ")),
    );
  }

  /** @param {Alert} alert */
  #newRow(alert) {
    const row = rowOf(alert);
    row.addEventListener("click", () => this.choose(alert));
    return row;
  }

  #mark() {
    const stop = this.#chosen && this.#rows.has(this.#chosen) ? this.#chosen : this.#alerts[this.#first];
    for (const [alert, row] of this.#rows) {
      row.ariaSelected = String(alert === this.#chosen);
      row.tabIndex = alert === stop ? 0 : -1;
    }
  }
}
