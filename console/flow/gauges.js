// The figures that only `/metrics` and `/v1/cluster` have.

import { Rates } from "../server/rates.js";
import { request, requestJson } from "../server/session.js";

/** @import { Cluster } from "../server/types.js" */

const WANTED = /^espial_((?:alerts_total|clock_lag_seconds|waiting_bytes|source_lag_seconds)\S*) (\S+)$/gm;

export const gauges = {
  /** By name and labels, without the prefix. @type {Map<string, number>} */
  metrics: new Map(),
  rates: new Rates(),
  cluster: /** @type {Cluster | null} */ (null),
};

/** What cannot be read is shown as unknown. The banner says why. */
export async function readGauges() {
  const [text, cluster] = await Promise.all([
    request("metrics")
      .then((response) => response.text())
      .catch(() => ""),
    requestJson("v1/cluster").catch(() => null),
  ]);
  gauges.metrics = new Map(Array.from(text.matchAll(WANTED), ([, name, value]) => [name, Number(value)]));
  gauges.rates.add(gauges.metrics);
  gauges.cluster = cluster?.name ? cluster : null;
}

/** @param {string} source */
export const sourceLag = (source) => gauges.metrics.get(`source_lag_seconds{source="${source}"}`);
