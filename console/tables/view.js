// The view of the rows of named windows and tables.

import { asProblem } from "../server/http.js";
import { isStore, refreshStatus, status, titleOf } from "../server/status.js";
import { h, patch, replace } from "../ui/dom.js";
import { bytes, clock, count, cut, valueText } from "../ui/format.js";
import { button, emptyState, notice, searchBox, shortcuts, table } from "../ui/parts.js";
import { picker } from "../ui/picker.js";
import { href } from "../ui/place.js";
import { PAGE, readRows } from "./rows.js";

/** @import { Row } from "../server/types.js" */

/** @param {unknown} value */
const cell = (value) => h("bdi", { class: value === null && "muted" }, cut(valueText(value), 500));

/** @returns {import("../ui/place.js").View} */
export function tablesView() {
  /** @type {import("./rows.js").Selection} */
  let selection = { name: "", where: "", order: "", descending: false, first: 0 };
  let asked = "";
  const stores = picker("Windows and tables");
  const [title, range] = [h("h2"), h("span", { class: "muted grow", role: "status" })];
  const where = searchBox(
    "Condition",
    "Condition, such as host = 'core1'",
    () => where.value || void load({ where: "", first: 0 }),
  );
  const previous = button("Previous", () => load({ first: selection.first - PAGE }));
  const next = button("Next", () => load({ first: selection.first + PAGE }));
  const rows = h("div", { class: "scroller rows" });
  where.classList.add("grow");

  /** @param {Row[]} found */
  function grid(found) {
    const columns = Object.keys(found[0]);
    const { order, descending } = selection;
    const heads = columns.map((name) =>
      button(name, () => load({ order: name, descending: name === order && !descending, first: 0 }), { class: "link" }),
    );
    const made = table(
      `Rows of ${selection.name}`,
      heads,
      found.map((row) => columns.map((name) => cell(row[name]))),
    );
    heads[columns.indexOf(order)]?.parentElement?.setAttribute("aria-sort", descending ? "descending" : "ascending");
    return made;
  }

  /** @param {Partial<import("./rows.js").Selection>} change @returns {Promise<void>} */
  async function load(change) {
    const wanted = (selection = { ...selection, ...change });
    try {
      const { rows: found, total } = await readRows(wanted);
      if (wanted !== selection) return;
      if (found.length === 0 && wanted.first > 0) return load({ first: 0 });
      const advice = wanted.where
        ? "Change the condition, or clear it."
        : "Rows appear when events or a table source fill it. Refresh to look again.";
      const hadFocus = rows.contains(document.activeElement);
      replace(rows, found.length > 0 ? grid(found) : emptyState("No rows", h("p", {}, advice)));
      if (hadFocus) /** @type {HTMLElement | null} */ (rows.querySelector("[aria-sort] button"))?.focus();
      const end = wanted.first + found.length;
      range.textContent = `${count(Math.min(wanted.first + 1, end))}–${count(end)} of ${count(total)}, at ${clock(Date.now())}`;
      [previous.disabled, next.disabled] = [wanted.first === 0, end >= total];
    } catch (error) {
      if (wanted !== selection) return;
      replace(rows, notice("bad", asProblem(error).message));
      range.textContent = "";
      previous.disabled = next.disabled = true;
    }
  }

  /** @param {SubmitEvent} event */
  function onsubmit(event) {
    event.preventDefault();
    void load(where.value.trim() === selection.where ? {} : { where: where.value.trim(), first: 0 });
  }

  const tools = h("form", { class: "toolbar", onsubmit }, title, where, h("button", {}, "Refresh"));
  const card = h(
    "div",
    { class: "card column grow", hidden: true },
    tools,
    rows,
    h("div", { class: "toolbar pager" }, range, previous, next),
  );
  const empty = h("div", { class: "card grow", hidden: true });

  function draw() {
    if (!status.value) return;
    const all = status.value.statements.filter(isStore);
    const names = all.map(titleOf).sort((a, b) => a.localeCompare(b));
    const name = asked || (names.includes(selection.name) ? selection.name : names[0]);
    stores.set(
      all.map((it) => ({
        name: titleOf(it),
        note: `${it.declares?.kind} · ${bytes(it.state_bytes)}`,
        href: href("tables", { name: titleOf(it) }),
        current: titleOf(it) === name,
      })),
    );
    stores.element.hidden = all.length === 0;
    card.hidden = !names.includes(name);
    empty.hidden = !card.hidden;
    const advice = h(
      "p",
      {},
      "A rule makes one with ",
      h("code", {}, "create window"),
      " or ",
      h("code", {}, "create table"),
      ". Its rows can then be browsed here.",
    );
    patch(
      empty,
      emptyState(
        asked ? `No window or table is named ${asked}` : "No named windows or tables",
        advice,
        h("a", { class: "button", href: href("rules") }, "Open the rules"),
      ),
    );
    if (card.hidden || name === selection.name) return;
    title.textContent = name;
    where.value = "";
    replace(rows);
    void load({ name, where: "", order: "", first: 0 });
  }

  return {
    title: "Tables",
    element: h("section", { class: "view" }, stores.element, card, empty),
    show(params, visit) {
      asked = params.get("name") ?? "";
      if (selection.name && [selection.name, ""].includes(asked)) void load({});
      status.watch(draw, visit);
      void refreshStatus();
      shortcuts({ "/": () => where.focus() }, visit);
    },
  };
}
