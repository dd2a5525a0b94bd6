// The view of the rules: the list of modules, and the one that is open.

import { access } from "../server/session.js";
import { refreshStatus, status } from "../server/status.js";
import { h, patch } from "../ui/dom.js";
import { plural } from "../ui/format.js";
import { emptyState } from "../ui/parts.js";
import { picker } from "../ui/picker.js";
import { href, notePlace } from "../ui/place.js";
import { changedModules, discard, draftOf, isChanged } from "./drafts.js";
import { workbench } from "./workbench.js";

/** @returns {import("../ui/place.js").View} */
export function rulesView() {
  /** Empty for the new module, and null until one is chosen. @type {string | null} */
  let open = null;
  let line = 0;
  const create = h("a", { class: "button", href: href("rules", { new: "1" }) }, "New");
  const modules = picker("Modules", create);
  const empty = h("div", { class: "card grow" });
  const bench = workbench(drawList, (module) => {
    discard(open ?? "");
    open = module || null;
    draw();
  });
  const element = h("section", { class: "view" }, modules.element, bench.element, empty);

  function drawList() {
    const sizes = new Map(status.value?.modules.map((it) => [it.name, plural(it.statements.length, "statement")]));
    const names = new Set([...sizes.keys(), ...changedModules(), ...(open === "" ? [""] : [])]);
    modules.set(
      [...names].map((name) => ({
        name: name || "(new)",
        note: isChanged(name) ? "edited" : (sizes.get(name) ?? ""),
        href: href("rules", name ? { module: name } : { new: "1" }),
        current: name === open,
      })),
    );
  }

  function draw() {
    if (!status.value || element.hidden) return;
    const mayWrite = access.value !== "read";
    open ??= status.value.modules.map((it) => it.name).sort()[0] ?? (mayWrite ? "" : null);
    const draft = open === null ? undefined : draftOf(open, status.value.modules.find((it) => it.name === open)?.text);
    create.hidden = !mayWrite;
    bench.element.hidden = !draft;
    empty.hidden = Boolean(draft);
    const advice = mayWrite
      ? "Choose one from the list, or write a new one."
      : "It takes an admin token to deploy one.";
    patch(empty, emptyState(open ? `No module is named ${open}` : "No module is deployed", h("p", {}, advice)));
    drawList();
    if (!draft) return;
    notePlace("rules", open ? { module: open } : { new: "1" });
    bench.open(draft);
    if (line) bench.editor.goTo(line);
    line = 0;
  }

  return {
    title: "Rules",
    element,
    show(params, visit) {
      open = params.has("new") ? "" : (params.get("module") ?? open);
      line = Number(params.get("line"));
      status.watch(draw, visit);
      void refreshStatus();
    },
  };
}
