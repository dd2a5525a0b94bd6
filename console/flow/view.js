// The view of the flow: a drawing of sources, statements and sinks, with their live figures.

import { poll } from "../server/poll.js";
import { refreshStatus, status } from "../server/status.js";
import { h, patch, styled, svg } from "../ui/dom.js";
import { Drawing } from "../ui/drawing.js";
import { count } from "../ui/format.js";
import { emptyState, labelled, options, searchBox, shortcuts } from "../ui/parts.js";
import { goTo, href } from "../ui/place.js";
import { fillBox, sizeOf } from "./boxes.js";
import { flowDetails } from "./details.js";
import { readGauges } from "./gauges.js";
import { isDrawn, moduleGraph, statementGraph } from "./graph.js";
import { layOut } from "./layers.js";
import { clusterTable, figures } from "./summary.js";

/** @import { Running, Status } from "../server/status.js" */

/** With more statements than this, the view opens with whole modules. */
const FEW_STATEMENTS = 12;
/** These cannot be the names of modules. */
const [MODULES, STATEMENTS] = ["*modules", "*statements"];

/** @returns {import("../ui/place.js").View} */
export function flowView() {
  let asked = "";
  /** @type {string | null} */
  let chosen = null;
  let drawn = { shape: "", boxes: /** @type {HTMLElement[]} */ ([]), lines: /** @type {SVGElement[]} */ ([]) };
  /** @type {HTMLSelectElement} */
  const scope = h("select", { onchange: () => goTo("flow", { module: scope.value }) });
  const search = searchBox("Find statements", "Find by name or text", draw);
  const drawing = new Drawing({ name: "flow", margin: { x: 20, y: 20 }, fits: [0.78, 1], onChoose: choose });
  const details = flowDetails(close);
  const [totals, note, empty] = [
    h("div", { class: "figures" }),
    h("span", { class: "muted" }),
    h("div", { class: "grow" }),
  ];
  const cluster = h("div", { class: "card cluster", hidden: true });

  /** @param {string | null} id */
  function choose(id) {
    chosen = id;
    draw();
  }

  function close() {
    if (chosen) drawing.focus(chosen);
    choose(null);
  }

  /** @param {Status} now */
  function graphOf(now) {
    const names = now.modules.map((it) => it.name).sort();
    const isLarge = names.length > 1 && now.statements.filter(isDrawn).length > FEW_STATEMENTS;
    patch(
      scope,
      options([
        [MODULES, "All modules"],
        [STATEMENTS, "All statements"],
      ]),
      options(names.map((it) => [it, it])),
    );
    const shown = [MODULES, STATEMENTS, ...names].includes(asked) ? asked : isLarge ? MODULES : STATEMENTS;
    if (scope.value !== shown) scope.value = shown;
    const sought = search.value.trim().toLowerCase();
    /** @param {Running} it */
    const isFound = (it) => !sought || `${it.module} ${it.text}`.toLowerCase().includes(sought);
    if (shown === MODULES) return moduleGraph(now, isFound);
    return statementGraph(now, (it) => (shown === STATEMENTS || it.module === shown) && isFound(it));
  }

  /** Lays the graph out again only when its shape changes. @param {import("./graph.js").Graph} graph */
  function place({ nodes, edges }) {
    const shape = JSON.stringify([nodes.map((it) => [it.id, it.kind]), edges]);
    if (shape === drawn.shape) return;
    const sized = nodes.map((node) => ({ id: node.id, isLast: node.kind === "sink", ...sizeOf(node) }));
    const room = { width: drawing.element.clientWidth, height: drawing.element.clientHeight };
    const { size, centres, paths } = layOut(sized, edges, room);
    const boxes = sized.map(({ width, height }) =>
      styled(h("button", { type: "button" }), { width: `${width}px`, height: `${height}px` }),
    );
    drawn = { shape, boxes, lines: paths.map((d) => svg("path", { d, class: "edge" })) };
    drawing.set(
      size,
      new Map(nodes.map(({ id }, index) => [id, { ...centres[index], element: boxes[index] }])),
      drawn.lines,
    );
  }

  function draw() {
    if (!status.value) return;
    const graph = graphOf(status.value);
    patch(totals, figures(status.value));
    cluster.hidden = !status.value.cluster;
    patch(cluster, status.value.cluster && clusterTable(status.value.cluster));
    patch(note, graph.leftOut > 0 && `${count(graph.leftOut)} more are not drawn. Find them by name or text.`);
    drawing.element.hidden = !graph.nodes.some((it) => it.kind !== "sink");
    empty.hidden = !drawing.element.hidden;
    details.show(graph.nodes.find((it) => it.id === chosen));
    if (drawing.element.hidden) return patch(empty, nothingToDraw(status.value));
    place(graph);
    graph.nodes.forEach((node, index) => fillBox(drawn.boxes[index], node));
    graph.edges.forEach((ends, index) => drawn.lines[index].classList.toggle("chosen", ends.includes(chosen ?? "")));
    drawing.select(chosen);
  }

  const tools = h("div", { class: "toolbar" }, labelled("Show", scope), search, note);
  const card = h("div", { class: "card column grow" }, tools, drawing.element, empty);
  return {
    title: "Flow",
    element: h(
      "section",
      { class: "view" },
      h("div", { class: "column grow" }, totals, card, cluster),
      details.element,
    ),
    show(params, visit) {
      if (asked !== (params.get("module") ?? "")) chosen = null;
      asked = params.get("module") ?? "";
      status.watch(draw, visit);
      drawing.fit();
      void poll(() => readGauges().then(refreshStatus), 2000, visit);
      shortcuts({ "/": () => search.focus(), Escape: close }, visit);
    },
  };
}

/** @param {Status} now */
function nothingToDraw(now) {
  if (now.statements.some(isDrawn))
    return emptyState("No statement to draw", h("p", {}, "Show another module, or search for other words."));
  return emptyState(
    "Nothing flows yet",
    h(
      "p",
      {},
      "Deploy a rule, and add a source under ",
      h("code", {}, "[sources]"),
      " in the configuration. Both are then drawn here, with their rates.",
    ),
    h("a", { class: "button primary", href: href("rules", { new: "1" }) }, "Write a rule"),
  );
}
