// The drawing of a model. Nodes keep their size at any zoom, and those labels are shown that there is room for.

import { h, patch, svg } from "../ui/dom.js";
import { Drawing } from "../ui/drawing.js";
import { cut } from "../ui/format.js";
import { MARKS } from "./marks.js";
import { spread } from "./spread.js";

/** @import { Model } from "../server/types.js" */
/** @import { Mark } from "./marks.js" */
/** @typedef {{name: string, type: string | null, links: number, x: number, y: number, element: HTMLElement, label: HTMLElement}} Spot */

const SHAPES = 4;
const MARGIN = { x: 60, y: 52 };
/** Labels are kept apart on a grid of cells of this many pixels. */
const CELL = 4;
/** With fewer square pixels than this for each node, the healthy ones are drawn small. */
const CROWDED = 1200;
const CHARACTER_WIDTH = 6.8;

/** @param {string} look */
const glyph = (look) => h("i", { class: `glyph ${look}` });

/** The classes, the rarest first: such as routers, then cards, then ports. @param {Spot[]} spots */
function classesOf(spots) {
  /** @type {Map<string, {links: number, size: number}>} */
  const classes = new Map();
  for (const { type, links } of spots) {
    const { links: sum = 0, size = 0 } = classes.get(type ?? "") ?? {};
    if (type !== null) classes.set(type, { links: sum + links, size: size + 1 });
  }
  return [...classes].sort(([, a], [, b]) => a.size - b.size || b.links - a.links).map(([name]) => name);
}

export class ModelMap {
  legend = h("div", { class: "legend" });
  #shape = "";
  #size = { width: 0, height: 0 };
  /** @type {Spot[]} */
  #spots = [];
  /** @type {{from: string, to: string, line: SVGElement}[]} */
  #lines = [];
  /** @type {string[]} */
  #classes = [];
  /** @type {Map<string, Mark>} */
  #marks = new Map();
  /** @type {string | null} */
  #chosen = null;

  /** @param {(name: string) => void} onChoose */
  constructor(onChoose) {
    this.drawing = new Drawing({ name: "topology", margin: MARGIN, fits: [0.02, 2], onChoose });
    this.drawing.onZoom = () => this.#placeLabels();
  }

  /** @param {Model} model @param {Map<string, Mark>} marks @param {string | null} chosen */
  show(model, marks, chosen) {
    [this.#marks, this.#chosen] = [marks, chosen];
    this.#layOut(model);
    for (const { name, type, element, label } of this.#spots) {
      const mark = marks.get(name);
      const said = mark && [MARKS[mark.kind], ...mark.notes].join(" ");
      const look = `spot ${mark?.kind ?? "plain"}`;
      if (element.className !== look) element.className = look;
      element.title = element.ariaLabel = [name, type, said].filter(Boolean).join(", ");
      patch(label, cut(name, 32), mark && mark.notes.length > 0 && h("b", {}, cut(mark.notes.join(", "), 32)));
    }
    for (const { from, to, line } of this.#lines) line.classList.toggle("chosen", from === chosen || to === chosen);
    this.drawing.select(chosen);
    this.#placeLabels();
  }

  /** The server's order follows the diagnoses, which must not move the nodes. @param {Model} model */
  #layOut(model) {
    const nodes = model.nodes.toSorted((a, b) => (a.name < b.name ? -1 : 1));
    const index = new Map(nodes.map(({ name }, number) => [name, number]));
    const edges = model.edges.map(
      ({ from, to }) => /** @type {[number, number]} */ ([Number(index.get(from)), Number(index.get(to))]),
    );
    edges.sort((a, b) => a[0] - b[0] || a[1] - b[1]);
    const shape = JSON.stringify([nodes, edges]);
    if (shape === this.#shape) return;
    this.#shape = shape;
    const { size, points } = spread(nodes.length, edges);
    this.#size = size;
    const spots = nodes.map(({ name, class: type }, number) => {
      return { name, type, links: 0, ...points[number], element: h("button", { type: "button" }), label: h("span") };
    });
    for (const end of edges.flat()) spots[end].links++;
    [this.#spots, this.#classes] = [spots, classesOf(spots)];
    for (const { type, element, label } of spots) element.append(glyph(this.#shapeOf(type)), label);
    // In a model of edges, each leads from a cause to its effect.
    const look = this.#classes.length === 0 ? "edge causal" : "edge";
    this.#lines = edges.map(([a, b]) => {
      const [from, to] = [spots[a], spots[b]];
      const d = `M${from.x} ${from.y}L${0.4 * from.x + 0.6 * to.x} ${0.4 * from.y + 0.6 * to.y}L${to.x} ${to.y}`;
      return { from: from.name, to: to.name, line: svg("path", { d, class: look }) };
    });
    this.drawing.set(
      size,
      new Map(spots.map((it) => [it.name, it])),
      this.#lines.map((it) => it.line),
    );
    patch(
      this.legend,
      Object.entries(MARKS).map(([kind, name]) => h("span", { class: kind }, glyph("shape-1"), name)),
      this.#classes.slice(0, 8).map((name) => h("span", {}, glyph(this.#shapeOf(name)), name)),
    );
  }

  /** @param {string | null} type */
  #shapeOf(type) {
    return `shape-${type === null ? 1 : Math.min(this.#classes.indexOf(type), SHAPES - 1)}`;
  }

  #placeLabels() {
    const { zoom } = this.drawing;
    const weights = Object.keys(MARKS);
    /** @param {Spot} spot */
    const rank = ({ name, type }) => {
      const mark = this.#marks.get(name);
      return name === this.#chosen
        ? -1
        : mark
          ? weights.indexOf(mark.kind)
          : weights.length + this.#classes.indexOf(type ?? "") + 1;
    };
    const taken = new Set(this.#spots.flatMap(({ x, y }) => cells(x * zoom - 4, y * zoom - 4, 8, 8)));
    const ranked = this.#spots.map((spot) => ({ spot, rank: rank(spot) })).sort((a, b) => a.rank - b.rank);
    for (const { spot, rank } of ranked) {
      const lines = Array.from(spot.label.childNodes, (it) => it.textContent?.length ?? 0);
      const [width, height] = [Math.max(0, ...lines) * CHARACTER_WIDTH + 4, lines.length * 14];
      const [x, y] = [spot.x * zoom, spot.y * zoom];
      const gap = this.#marks.get(spot.name)?.kind === "root" ? 21 : 13;
      const sides = {
        below: [x - width / 2, y + gap],
        above: [x - width / 2, y - gap - height],
        right: [x + gap, y - height / 2],
        left: [x - gap - width, y - height / 2],
      };
      const inside = Object.entries(sides).filter(
        ([, [left]]) => left >= -MARGIN.x && left + width <= this.#size.width * zoom + MARGIN.x,
      );
      const places = inside.map(([side, [left, top]]) => ({
        side,
        covered: cells(left, top, width, height),
      }));
      const place =
        places.find(({ covered }) => !covered.some((it) => taken.has(it))) ??
        (rank <= 0 ? (places[0] ?? { side: "below", covered: [] }) : null);
      for (const cell of place?.covered ?? []) taken.add(cell);
      const side = place?.side ?? "crowded";
      if (spot.label.className !== side) spot.label.className = side;
    }
    const room = ((this.#size.width * zoom + MARGIN.x) * (this.#size.height * zoom + MARGIN.y)) / this.#spots.length;
    this.drawing.element.classList.toggle("distant", room < CROWDED);
  }
}

/** @param {number} left @param {number} top @param {number} width @param {number} height */
function cells(left, top, width, height) {
  const covered = [];
  for (let x = Math.floor(left / CELL); x < Math.ceil((left + width) / CELL); x++) {
    for (let y = Math.floor(top / CELL); y < Math.ceil((top + height) / CELL); y++) covered.push(x * 65_536 + y);
  }
  return covered;
}
