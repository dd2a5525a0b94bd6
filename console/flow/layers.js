// Lays a directed graph out in layers, with few crossings, from left to right or from top to bottom.

/** @import { Point } from "../ui/drawing.js" */
/** @typedef {{id: string, width: number, height: number, isLast: boolean}} Box */
/**
 * A box, or a place that is kept free for edges that pass a layer.
 * @typedef {{layer: number, along: number, across: number, at: number, before: Set<Slot>, after: Set<Slot>}} Slot
 */

const BOX_GAP = 14;
const LAYER_GAP = 44;
const SWEEPS = 8;

/** The ids, in an order that only the edges that close a cycle go against. @param {Box[]} boxes @param {[string, string][]} edges */
function sorted(boxes, edges) {
  const next = new Map(boxes.map(({ id }) => [id, /** @type {string[]} */ ([])]));
  for (const [from, to] of edges) next.get(from)?.push(to);
  const [seen, fed] = [new Set(), new Set(edges.map(([, to]) => to))];
  /** @type {string[]} */
  const order = [];
  /** @param {string} id */
  function visit(id) {
    if (seen.has(id)) return;
    seen.add(id);
    next.get(id)?.forEach(visit);
    order.push(id);
  }
  for (const { id } of [...boxes.filter((it) => !fed.has(it.id)), ...boxes]) visit(id);
  return order.reverse();
}

/** @param {Box[]} boxes @param {[string, string][]} edges @returns {(id: string) => number} */
function layersOf(boxes, edges) {
  const order = sorted(boxes, edges);
  const layers = new Map(order.map((id) => [id, 0]));
  const layerOf = (/** @type {string} */ id) => layers.get(id) ?? 0;
  const rank = new Map(order.map((id, index) => [id, index]));
  const onward = new Map(order.map((id) => [id, /** @type {string[]} */ ([])]));
  for (const [from, to] of edges) {
    if (Number(rank.get(from)) < Number(rank.get(to))) onward.get(from)?.push(to);
    else onward.get(to)?.push(from);
  }
  for (const [id, next] of onward) for (const to of next) layers.set(to, Math.max(layerOf(to), layerOf(id) + 1));
  const last = Math.max(0, ...boxes.map((it) => layerOf(it.id) + Number(!it.isLast)));
  for (const { id, isLast } of boxes) if (isLast && onward.get(id)?.length === 0) layers.set(id, last);
  // A box with no more inputs than outputs moves up to what it feeds, which shortens the edges.
  for (const [id, next] of [...onward].reverse()) {
    const inputs = edges.filter(([, to]) => to === id).length;
    if (next.length > inputs) layers.set(id, Math.min(...next.map(layerOf)) - 1);
  }
  const used = [...new Set(layers.values())].sort((a, b) => a - b);
  return (id) => used.indexOf(layerOf(id));
}

/** Puts the slots, in their order, as near as they can be to where they wish. @param {Slot[]} layer @param {number[]} wishes */
function pack(layer, wishes) {
  let reach = 0;
  const offsets = layer.map(({ across }) => (reach += across + BOX_GAP) - across / 2);
  /** Runs of slots that touch, and so move as one. @type {{sum: number, size: number}[]} */
  const runs = [];
  wishes.forEach((wish, index) => {
    const run = { sum: wish - offsets[index], size: 1 };
    for (let last = runs.at(-1); last && last.sum / last.size > run.sum / run.size; last = runs.at(-1)) {
      Object.assign(run, { sum: run.sum + last.sum, size: run.size + last.size });
      runs.pop();
    }
    runs.push(run);
  });
  const shifts = runs.flatMap(({ sum, size }) => Array.from({ length: size }, () => sum / size));
  layer.forEach((slot, index) => (slot.at = shifts[index] + offsets[index]));
}

/** Moves each slot towards its neighbours, looking back and ahead by turns, and at last both ways. @param {Slot[][]} layers */
function untangle(layers) {
  for (const layer of layers)
    pack(
      layer,
      layer.map(() => 0),
    );
  for (let sweep = 0; sweep < 2 * SWEEPS; sweep++) {
    for (const layer of sweep % 2 ? layers.toReversed() : layers) {
      const wished = layer.map((slot) => {
        const near = sweep >= SWEEPS ? [...slot.before, ...slot.after] : [...(sweep % 2 ? slot.after : slot.before)];
        return { slot, wish: near.length ? near.reduce((sum, it) => sum + it.at, 0) / near.length : slot.at };
      });
      wished.sort((a, b) => a.wish - b.wish).forEach(({ slot }, index) => (layer[index] = slot));
      pack(
        layer,
        wished.map(({ wish }) => wish),
      );
    }
  }
}

/** @param {Box[]} boxes @param {[string, string][]} edges @param {(id: string) => number} layerOf @param {boolean} downward */
function arrange(boxes, edges, layerOf, downward) {
  /** @type {Map<string, Slot>} */
  const slots = new Map();
  /** @type {Slot[][]} */
  const layers = [];
  /** @param {string} key @param {number} layer */
  function slot(key, layer = layerOf(key), along = 0, across = 0) {
    const found = slots.get(key) ?? { layer, along, across, at: 0, before: new Set(), after: new Set() };
    if (!slots.has(key)) (layers[layer] ??= []).push(found);
    slots.set(key, found);
    return found;
  }
  for (const { id, width, height } of boxes)
    slot(id, layerOf(id), downward ? height : width, downward ? width : height);

  const degree = (/** @type {string} */ id, /** @type {number} */ end) => edges.filter((it) => it[end] === id).length;
  const routes = edges.map(([from, to]) => {
    const [first, last] = [slot(from), slot(to)].sort((a, b) => a.layer - b.layer);
    // The long edges of one busy box share their way.
    const bundle = first !== slot(from) ? `${from}\n${to}` : degree(from, 0) > degree(to, 1) ? `${from}\n` : `\n${to}`;
    const passed = Array.from({ length: last.layer - first.layer - 1 }, (_, index) => first.layer + index + 1);
    const route = [first, ...passed.map((layer) => slot(`${bundle}\n${layer}`, layer)), last];
    route.slice(1).forEach((it, index) => it.before.add(route[index]) && route[index].after.add(it));
    return first === slot(from) ? route : route.reverse();
  });
  untangle(layers);

  const all = [...slots.values()];
  const side = Math.min(...all.map((it) => it.at - it.across / 2));
  const breadth = Math.max(...all.map((it) => it.at + it.across / 2)) - side;
  const gap = downward ? LAYER_GAP : 2 * LAYER_GAP;
  const depths = layers.map((layer) => Math.max(...layer.map((it) => it.along)));
  let length = -gap;
  const middles = depths.map((depth) => (length += gap + depth) - depth / 2);
  /** @param {number} along @param {number} across @returns {Point} */
  const point = (along, across) => (downward ? { x: across - side, y: along } : { x: along, y: across - side });
  /** @param {number} along @param {number} across */
  const written = (along, across) => Object.values(point(along, across)).map(Math.round).join(" ");

  /** @param {Slot[]} route */
  function path(route) {
    const way = Math.sign(route[1].layer - route[0].layer);
    const edgeOf = (/** @type {Slot} */ it, /** @type {number} */ end) =>
      middles[it.layer] + (end * way * it.along) / 2;
    const curves = route.slice(1).map((to, index) => {
      const from = route[index];
      const leave = middles[from.layer] + (way * depths[from.layer]) / 2;
      const enter = middles[to.layer] - (way * depths[to.layer]) / 2;
      const [bend, straight] = [(leave + enter) / 2 - 3 * way, enter - 6 * way];
      return `L${written(leave, from.at)}C${written(bend, from.at)} ${written(bend, to.at)} ${written(straight, to.at)}L${written(edgeOf(to, -1), to.at)}`;
    });
    return `M${written(edgeOf(route[0], 1), route[0].at)}${curves.join("")}`;
  }

  return {
    size: downward ? { width: breadth, height: length } : { width: length, height: breadth },
    centres: boxes.map(({ id }) => point(middles[slot(id).layer], slot(id).at)),
    paths: routes.map(path),
  };
}

/**
 * Takes the direction that fits `room` better. `centres` and `paths` are in the order of `boxes` and `edges`.
 * @param {Box[]} boxes @param {[string, string][]} edges @param {{width: number, height: number}} room
 */
export function layOut(boxes, edges, room) {
  const layerOf = layersOf(boxes, edges);
  const [rightward, downward] = [false, true].map((it) => arrange(boxes, edges, layerOf, it));
  /** @param {typeof rightward} layout */
  const zoom = ({ size }) => Math.min(room.width / size.width, room.height / size.height, 1);
  return zoom(downward) > zoom(rightward) ? downward : rightward;
}
