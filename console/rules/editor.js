// A text area over a coloured copy of itself. The browser does the editing, and only the lines in sight are coloured.

import { h, replace, styled } from "../ui/dom.js";
import { tokens } from "./tokens.js";

/** @typedef {{kind: string, start: number, end: number}} Piece */
/** @typedef {{kind: "error" | "warning", line: number, column: number, length: number}} Mark */

/** In pixels, as in rules.css. */
const LINE_HEIGHT = 20;

/** @param {string} text @param {number} from @param {number} to @param {Iterable<Piece>} pieces */
function spans(text, from, to, pieces) {
  const made = [];
  let at = from;
  for (const { kind, start, end } of pieces) {
    if (start < at || start >= to) continue;
    // A mark at the end of a line needs something to underline.
    made.push(text.slice(at, start), h("span", { class: kind }, text.slice(start, end) || " "));
    at = end;
  }
  return [...made, text.slice(at, to)];
}

export class Editor {
  area = h("textarea", {
    "aria-label": "EPL",
    wrap: "off",
    spellcheck: "false",
    autocapitalize: "off",
    autocomplete: "off",
  });
  #numbers = h("pre", { class: "numbers" });
  #colours = h("pre", { class: "colours" });
  #underlines = h("pre", { class: "underlines" });
  element = h(
    "div",
    { class: "editor" },
    h("div", { "aria-hidden": "true" }, this.#underlines, this.#colours, this.#numbers),
    this.area,
  );
  #lineStarts = [0];
  /** @type {(Piece & {line: number})[]} */
  #marks = [];

  /** @param {() => void} onEdit */
  constructor(onEdit) {
    this.area.addEventListener("input", () => {
      this.#read();
      onEdit();
    });
    this.area.addEventListener("scroll", () => this.#draw());
    new ResizeObserver(() => this.#draw()).observe(this.area);
  }

  get text() {
    return this.area.value;
  }

  set text(text) {
    this.area.value = text;
    this.area.setSelectionRange(0, 0);
    this.area.scrollTo(0, 0);
    this.#read();
  }

  /** They last until the text changes. @param {Mark[]} marks */
  underline(marks) {
    const placed = marks.map(({ kind, line, column, length }) => {
      return { kind, line, start: this.#offset(line, column), end: this.#offset(line, column + length) };
    });
    this.#marks = placed.sort((a, b) => a.start - b.start);
    this.area.ariaInvalid = String(marks.some(({ kind }) => kind === "error"));
    this.#draw();
  }

  /** @param {number} line @param {number} column */
  goTo(line, column = 1) {
    const offset = this.#offset(line, column);
    this.area.setSelectionRange(offset, offset);
    this.area.focus();
    this.area.scrollTop = (line - 4) * LINE_HEIGHT;
  }

  /** The server counts columns in characters, and JavaScript in UTF-16 units. @param {number} line @param {number} column */
  #offset(line, column) {
    const start = this.#lineStarts[line - 1] ?? this.text.length;
    const characters = [...this.text.slice(start, (this.#lineStarts[line] ?? Infinity) - 1)];
    return start + characters.slice(0, column - 1).join("").length;
  }

  #read() {
    this.#lineStarts = [0, ...Array.from(this.text.matchAll(/\n/g), ({ index }) => index + 1)];
    this.underline([]);
  }

  #draw() {
    const { value: text, scrollTop, scrollLeft, clientHeight } = this.area;
    const first = Math.min(Math.max(Math.floor(scrollTop / LINE_HEIGHT) - 1, 0), this.#lineStarts.length - 1);
    const end = Math.min(first + Math.ceil(clientHeight / LINE_HEIGHT) + 2, this.#lineStarts.length);
    const [from, to] = [this.#lineStarts[first], this.#lineStarts[end] ?? text.length + 1];
    replace(this.#colours, spans(text, from, to, tokens(text, from, to)));
    replace(this.#underlines, spans(text, from, to, this.#marks));
    const lines = Array.from({ length: end - first }, (_, index) => first + index + 1);
    replace(
      this.#numbers,
      lines.map((line) => h("div", { class: this.#marks.find((it) => it.line === line)?.kind }, String(line))),
    );
    styled(this.element, { "--left": `${-scrollLeft}px`, "--top": `${first * LINE_HEIGHT - scrollTop}px` });
  }
}
