// Small pieces that several views use.

import { h } from "./dom.js";

/** @import { Attributes, Children } from "./dom.js" */

/** @param {string} label @param {() => unknown} onclick @param {Attributes} attributes */
export const button = (label, onclick, attributes = {}) =>
  h("button", { type: "button", onclick, ...attributes }, label);

/** @param {string} label @param {HTMLElement} control */
export const labelled = (label, control) => h("label", {}, h("span", {}, label), control);

/** @param {[value: string, label: string][]} pairs */
export const options = (pairs) => pairs.map(([value, label]) => h("option", { value }, label));

/** @param {string} label @param {string} hint @param {() => void} oninput */
export const searchBox = (label, hint, oninput) =>
  h("input", { type: "search", "aria-label": label, placeholder: hint, spellcheck: "false", oninput });

/** @param {string} text @param {"good" | "warn" | "bad" | "info" | ""} tone */
export const badge = (text, tone = "") => h("span", { class: `badge ${tone}` }, text);

/** @param {"good" | "warn" | "bad" | "info"} tone @param {Children[]} content */
export const notice = (tone, ...content) =>
  h("div", { class: `notice ${tone}`, role: tone === "bad" && "alert" }, ...content);

/** Says that there is nothing to show, and what to do next. @param {string} title @param {Children[]} advice */
export const emptyState = (title, ...advice) => h("div", { class: "empty" }, h("h2", {}, title), ...advice);

/** @param {[string, Children][]} pairs */
export const facts = (pairs) =>
  h(
    "dl",
    { class: "facts" },
    pairs.flatMap(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]),
  );

/** @param {string} label @param {string} value @param {string} tone */
export const figure = (label, value, tone = "") =>
  h("div", { class: `figure ${tone}` }, h("span", {}, label), " ", h("strong", {}, value));

/** @param {string} label @param {Children[]} heads @param {Children[][]} rows */
export function table(label, heads, rows) {
  return h(
    "table",
    { "aria-label": label },
    h(
      "thead",
      {},
      h(
        "tr",
        {},
        heads.map((head) => h("th", { scope: "col" }, head)),
      ),
    ),
    h(
      "tbody",
      {},
      rows.map((cells) =>
        h(
          "tr",
          {},
          cells.map((cell) => h("td", {}, cell)),
        ),
      ),
    ),
  );
}

/** The heading of a side panel. @param {string} title @param {() => void} close @param {Children[]} more */
export const panelHead = (title, close, ...more) =>
  h(
    "div",
    { class: "panel-head" },
    h("h2", {}, title),
    ...more,
    button("✕", close, { "aria-label": "Close", class: "quiet" }),
  );

/**
 * Resolves to whether the user agreed.
 * @param {string} question @param {string} action @param {Children[]} content @returns {Promise<boolean>}
 */
export function confirmed(question, action, ...content) {
  const dialog = h("dialog", { "aria-label": question }, h("h2", {}, question), ...content);
  const cancel = button("Cancel", () => dialog.close(), { autofocus: true });
  dialog.append(
    h(
      "div",
      { class: "toolbar" },
      cancel,
      button(action, () => dialog.close("yes"), { class: "primary" }),
    ),
  );
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    });
  });
}

/**
 * Binds single keys, which count only outside of fields.
 * @param {Record<string, () => void>} actions @param {AbortSignal} signal
 */
export function shortcuts(actions, signal) {
  /** @param {KeyboardEvent} event */
  const onKey = (event) => {
    const typing = event.target instanceof Element && event.target.closest("input, textarea, select, dialog");
    if (typing || event.ctrlKey || event.metaKey || event.altKey || !Object.hasOwn(actions, event.key)) return;
    event.preventDefault();
    actions[event.key]();
  };
  addEventListener("keydown", onKey, { signal });
}
