// Reads one page of a named window or table.

import { requestJson } from "../server/session.js";

/** @typedef {{name: string, where: string, order: string, descending: boolean, first: number}} Selection */

export const PAGE = 100;

/** No name can hold a backtick. @param {string} name */
const quoted = (name) => `\`${name}\``;

/** @param {string} body @returns {Promise<import("../server/types.js").Row[]>} */
const execute = async (body) => (await requestJson("v1/execute", { method: "POST", body })).rows;

/** @param {Selection} selection */
export async function readRows({ name, where, order, descending, first }) {
  // The condition has a line of its own, so that a comment in it cannot hide the limit.
  const from = `from ${quoted(name)}${where ? ` where (\n${where}\n)` : ""}`;
  const sorted = order ? `order by ${quoted(order)} ${descending ? "desc" : "asc"}` : "";
  const [rows, counts] = await Promise.all([
    execute(`select * ${from} ${sorted} limit ${PAGE} offset ${first}`),
    execute(`select count(*) as total ${from}`),
  ]);
  return { rows: rows.slice(0, PAGE), total: Number(counts[0]?.total ?? 0) };
}
