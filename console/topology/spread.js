// Places the nodes of a network so that the distance between two of them follows the number of hops between them.

/** @import { Point } from "../ui/drawing.js" */

const HOP = 70;
/** Each round moves every pair of nodes, so large networks get fewer. */
const MOST_MOVES = 20_000_000;

/** The same network always gets the same drawing. */
function chances() {
  let state = 1;
  return () => (state = (state * 48_271) % 2_147_483_647) / 2_147_483_647;
}

/** The nodes that `start` reaches, nearest first. `hops` must be -1 for each. @param {number[][]} near @param {number} start @param {Int16Array} hops */
function walk(near, start, hops) {
  const reached = [start];
  hops[start] = 0;
  for (const node of reached) {
    for (const other of near[node]) {
      if (hops[other] >= 0) continue;
      hops[other] = hops[node] + 1;
      reached.push(other);
    }
  }
  return reached;
}

/** Lessens the stress of a connected graph by stochastic gradient descent. @param {number[][]} near */
function relax(near) {
  const [size, chance] = [near.length, chances()];
  const hops = near.map(() => new Int16Array(size).fill(-1));
  const widest = Math.max(...hops.map((row, node) => row[walk(near, node, row)[size - 1]]), 1);
  const [xs, ys] = [0, 1].map(() => Float64Array.from(near, chance));
  const rounds = Math.min(Math.max(Math.floor((2 * MOST_MOVES) / size ** 2), 10), 120);
  for (let round = 0; round < rounds; round++) {
    const step = widest ** 2 * (0.02 / widest ** 2) ** (round / (rounds - 1));
    const order = near
      .map((_, node) => ({ node, key: chance() }))
      .sort((a, b) => a.key - b.key)
      .map(({ node }) => node);
    for (let i = 1; i < size; i++) {
      const [a, row] = [order[i], hops[order[i]]];
      for (let j = 0; j < i; j++) {
        const b = order[j];
        const dx = xs[a] - xs[b];
        const dy = ys[a] - ys[b];
        const distance = Math.sqrt(dx * dx + dy * dy) || 1e-6;
        const pull = (Math.min(step / (row[b] * row[b]), 1) * (distance - row[b])) / (2 * distance);
        xs[a] -= pull * dx;
        ys[a] -= pull * dy;
        xs[b] += pull * dx;
        ys[b] += pull * dy;
      }
    }
  }
  return near.map((_, node) => ({ x: xs[node] * HOP, y: ys[node] * HOP }));
}

/** Turns them so that their long side lies level, with their corner at the origin. @param {Point[]} points */
function levelled(points) {
  const mean = (/** @type {(it: Point) => number} */ of) => points.reduce((sum, it) => sum + of(it), 0) / points.length;
  const [cx, cy] = [mean((it) => it.x), mean((it) => it.y)];
  const tilt =
    Math.atan2(
      2 * mean(({ x, y }) => (x - cx) * (y - cy)),
      mean(({ x, y }) => (x - cx) ** 2 - (y - cy) ** 2),
    ) / 2;
  const [cos, sin] = [Math.cos(tilt), Math.sin(tilt)];
  const turned = points.map(({ x, y }) => ({ x: x * cos + y * sin, y: y * cos - x * sin }));
  const [left, top] = [Math.min(...turned.map((it) => it.x)), Math.min(...turned.map((it) => it.y))];
  const moved = turned.map(({ x, y }) => ({ x: x - left, y: y - top }));
  return { points: moved, width: Math.max(...moved.map((it) => it.x)), height: Math.max(...moved.map((it) => it.y)) };
}

/** Parts that no edge joins are set in rows, largest first. @param {number} nodes @param {[number, number][]} edges */
export function spread(nodes, edges) {
  const near = Array.from({ length: nodes }, () => /** @type {number[]} */ ([]));
  for (const [a, b] of edges) {
    near[a].push(b);
    near[b].push(a);
  }
  const seen = new Int16Array(nodes).fill(-1);
  const parts = near.flatMap((_, node) => {
    if (seen[node] >= 0) return [];
    const members = walk(near, node, seen);
    const local = new Map(members.map((member, index) => [member, index]));
    return [{ members, ...levelled(relax(members.map((member) => near[member].map((it) => Number(local.get(it)))))) }];
  });
  const area = parts.reduce((sum, it) => sum + (it.width + HOP) * (it.height + HOP), 0);
  const rowWidth = Math.max(Math.sqrt(1.6 * area), ...parts.map((it) => it.width));
  /** @type {Point[]} */
  const points = [];
  const size = { width: 1, height: 1 };
  let [left, top] = [0, 0];
  for (const part of parts.sort((a, b) => b.height - a.height)) {
    if (left + part.width > rowWidth) [left, top] = [0, size.height + HOP];
    part.points.forEach(({ x, y }, index) => (points[part.members[index]] = { x: left + x, y: top + y }));
    size.width = Math.max(size.width, left + part.width);
    size.height = Math.max(size.height, top + part.height);
    left += part.width + HOP;
  }
  return { size, points };
}
