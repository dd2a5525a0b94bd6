// The figures that only `/metrics` has.

import { request } from "../server/session.js";

const WANTED = /^espial_((?:clock_lag_seconds|waiting_bytes|source_lag_seconds)\S*) (\S+)$/gm;

/** @type {Map<string, number>} */
let gauges = new Map();

/** What cannot be read is shown as unknown. The banner says why. */
export async function readGauges() {
  const text = await request("metrics")
    .then((response) => response.text())
    .catch(() => "");
  gauges = new Map(Array.from(text.matchAll(WANTED), ([, name, value]) => [name, Number(value)]));
}

/** @param {string} name With its labels, and without the prefix. */
export const gauge = (name) => gauges.get(name);
