// A searchable list of links at the side of a view.

import { h, patch } from "./dom.js";
import { count } from "./format.js";
import { searchBox } from "./parts.js";

/** @typedef {{name: string, note: string, href: string, current: boolean}} Choice */

const MOST_SHOWN = 200;

/** @param {string} label @param {import("./dom.js").Child} [action] */
export function picker(label, action) {
  /** @type {Choice[]} */
  let choices = [];
  const search = searchBox(`Find in ${label.toLowerCase()}`, "Find", draw);
  const list = h("div", { class: "choices" });

  function draw() {
    const found = choices.filter(({ name }) => name.toLowerCase().includes(search.value.trim().toLowerCase()));
    const focused = list.contains(document.activeElement) ? document.activeElement?.getAttribute("href") : null;
    const links = found
      .slice(0, MOST_SHOWN)
      .map(({ name, note, href, current }) =>
        h("a", { href, title: name, "aria-current": String(current) }, h("span", {}, name), " ", h("small", {}, note)),
      );
    const more = found.length - links.length;
    patch(list, links, more > 0 && h("p", { class: "muted" }, `${count(more)} more. Type to find one.`));
    links.find((link) => link.getAttribute("href") === focused)?.focus();
    search.hidden = choices.length < 10 && !search.value;
  }

  return {
    element: h(
      "nav",
      { class: "picker", "aria-label": label },
      h("div", { class: "panel-head" }, h("h2", {}, label), action),
      search,
      list,
    ),
    /** @param {Choice[]} all */
    set(all) {
      choices = all.toSorted((a, b) => a.name.localeCompare(b.name));
      draw();
    },
  };
}
