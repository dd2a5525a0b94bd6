// A surface of nodes and edges that can be dragged and zoomed. It is one stop for Tab, and the arrow keys move within it.

import { h, styled, svg } from "./dom.js";
import { button } from "./parts.js";

/** @typedef {{x: number, y: number}} Point */
/** @typedef {Point & {element: HTMLElement}} Placed */

const LEAST_ZOOM = 0.02;
/** @type {Record<string, Point | undefined>} */
const DIRECTIONS = {
  ArrowLeft: { x: -1, y: 0 },
  ArrowRight: { x: 1, y: 0 },
  ArrowUp: { x: 0, y: -1 },
  ArrowDown: { x: 0, y: 1 },
};

/** @param {string} id The edges name it in drawings.css. */
function arrowhead(id) {
  const box = {
    id,
    viewBox: "0 0 10 10",
    refX: 9,
    refY: 5,
    markerWidth: 5.5,
    markerHeight: 5.5,
    orient: "auto-start-reverse",
  };
  return svg("marker", box, svg("path", { d: "M0 0L10 5L0 10z" }));
}

export class Drawing {
  zoom = 1;
  onZoom = () => {};
  /** The least zoom of the last fit, or null if the user has zoomed since. @type {number | null} */
  #fittedAbove;
  #size = { width: 1, height: 1 };
  /** @type {Map<string, Placed>} */
  #nodes = new Map();
  #stage = h("div", { class: "stage" });
  #sheet = h("div", { class: "sheet" }, this.#stage);
  #viewport = h("div", { class: "viewport", role: "group", tabindex: -1 }, this.#sheet);
  #settings;

  /**
   * `margin` is in pixels at any zoom, and fitting keeps the zoom within `fits`.
   * @param {{name: string, margin: Point, fits: [number, number], onChoose: (id: string) => void}} settings
   */
  constructor(settings) {
    this.#settings = settings;
    this.#fittedAbove = settings.fits[0];
    this.#viewport.ariaLabel = `Drawing of the ${settings.name}`;
    const zooms = [
      button("−", () => this.#zoomBy(1 / 1.4), { "aria-label": "Zoom out" }),
      button("+", () => this.#zoomBy(1.4), { "aria-label": "Zoom in" }),
      button("Fit", () => this.fit(LEAST_ZOOM)),
    ];
    this.element = h(
      "div",
      { class: `drawing ${settings.name}` },
      this.#viewport,
      h("div", { class: "segments" }, zooms),
    );
    new ResizeObserver(() => this.#fittedAbove !== null && this.fit(this.#fittedAbove)).observe(this.element);
    this.#viewport.addEventListener("keydown", (event) => this.#onKey(event));
    this.#viewport.addEventListener("pointermove", ({ buttons, pointerType, movementX, movementY }) => {
      if (buttons === 1 && pointerType === "mouse") this.#viewport.scrollBy(-movementX, -movementY);
    });
    this.#viewport.addEventListener("wheel", (event) => {
      if (!event.ctrlKey) return;
      event.preventDefault();
      const { left, top } = this.#viewport.getBoundingClientRect();
      this.#zoomBy(Math.exp(-event.deltaY / 300), { x: event.clientX - left, y: event.clientY - top });
    });
  }

  /** Nodes are placed by their centres. @param {{width: number, height: number}} size @param {Map<string, Placed>} nodes @param {SVGElement[]} edges */
  set(size, nodes, edges) {
    const focused = [...this.#nodes].find(([, { element }]) => element === document.activeElement)?.[0];
    [this.#size, this.#nodes] = [size, nodes];
    const lines = svg("svg", { ...size, "aria-hidden": "true" }, arrowhead(`${this.#settings.name}-arrow`), edges);
    this.#stage.replaceChildren(lines);
    for (const [id, { x, y, element }] of nodes) {
      element.addEventListener("click", () => this.#settings.onChoose(id));
      this.#stage.append(styled(element, { left: `${x}px`, top: `${y}px` }));
    }
    if (this.#fittedAbove !== null) this.fit(this.#fittedAbove);
    else this.#setZoom(this.zoom);
    this.select(null);
    if (focused) this.focus(focused);
  }

  /** @param {string | null} chosen */
  select(chosen) {
    for (const [id, { element }] of this.#nodes) element.ariaPressed = String(id === chosen);
    const focused = [...this.#nodes.values()].find(({ element }) => element === document.activeElement);
    this.#makeTabStop(focused ?? this.#nodes.get(chosen ?? "") ?? this.#nodes.values().next().value);
  }

  /** @param {string} id */
  focus(id) {
    this.#makeTabStop(this.#nodes.get(id));
    this.#nodes.get(id)?.element.focus();
  }

  /** Brings a node to the middle, large enough to be read. @param {string} id @param {number} leastZoom */
  reveal(id, leastZoom) {
    if (this.zoom < leastZoom) this.#zoomBy(leastZoom / this.zoom);
    this.#nodes.get(id)?.element.scrollIntoView({ block: "center", inline: "center" });
  }

  /** It then follows the size of the window, until the user zooms. */
  fit(least = this.#settings.fits[0]) {
    const { margin, fits } = this.#settings;
    const { clientWidth, clientHeight } = this.element;
    const zoom = Math.min(
      (clientWidth - 2 * margin.x - 2) / this.#size.width,
      (clientHeight - 2 * margin.y - 2) / this.#size.height,
    );
    this.#fittedAbove = least;
    this.#setZoom(Math.min(Math.max(zoom, least), fits[1]));
  }

  /** @param {Placed | undefined} stop */
  #makeTabStop(stop) {
    if (stop) for (const node of this.#nodes.values()) node.element.tabIndex = node === stop ? 0 : -1;
  }

  /** @param {number} zoom */
  #setZoom(zoom) {
    const { margin } = this.#settings;
    this.zoom = zoom;
    styled(this.#sheet, {
      "--zoom": String(zoom),
      width: `${this.#size.width * zoom}px`,
      height: `${this.#size.height * zoom}px`,
      padding: `${margin.y}px ${margin.x}px`,
    });
    this.onZoom();
  }

  /** @param {number} factor @param {Point} still The point of the viewport that stays where it is. */
  #zoomBy(factor, still = { x: this.#viewport.clientWidth / 2, y: this.#viewport.clientHeight / 2 }) {
    const [before, old] = [this.#stage.getBoundingClientRect(), this.zoom];
    this.#fittedAbove = null;
    this.#setZoom(Math.min(Math.max(old * factor, LEAST_ZOOM), 6));
    const [after, frame] = [this.#stage.getBoundingClientRect(), this.#viewport.getBoundingClientRect()];
    const growth = this.zoom / old - 1;
    const right = after.left - before.left + (frame.left + still.x - before.left) * growth;
    this.#viewport.scrollBy(right, after.top - before.top + (frame.top + still.y - before.top) * growth);
  }

  /** @param {KeyboardEvent} event */
  #onKey(event) {
    const way = DIRECTIONS[event.key];
    const from = [...this.#nodes.values()].find(({ element }) => element === event.target);
    if (!way || !from || event.altKey) return;
    event.preventDefault();
    let best = { id: "", cost: Infinity };
    for (const [id, { x, y }] of this.#nodes) {
      const ahead = (x - from.x) * way.x + (y - from.y) * way.y;
      const cost = ahead + 2 * Math.abs((x - from.x) * way.y + (y - from.y) * way.x);
      if (ahead > 0.5 && cost < best.cost) best = { id, cost };
    }
    this.focus(best.id);
  }
}
