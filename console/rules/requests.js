// What the editor asks of the server.

import { linesOf, parseJson, Problem } from "../server/http.js";
import { request, requestJson } from "../server/session.js";

/** @import { Backtest, Deployment } from "../server/types.js" */

/** An address cannot hold an empty name, or one such as `..`. @param {string} name @param {Record<string, string>} query */
function pathOf(name, query = {}) {
  if (/^\.*$/.test(name)) throw new Problem(400, { detail: "Give the module a name." });
  return `v1/queries/${encodeURIComponent(name)}?${new URLSearchParams(query)}`;
}

/** @param {string} name @param {string} body @returns {Promise<Deployment>} */
export const dryRun = (name, body) => requestJson(pathOf(name, { dry_run: "true" }), { method: "PUT", body });

/** Warming may take long, so this has no deadline. @param {string} name @param {string} body @param {string} warm @returns {Promise<Deployment>} */
export const deploy = (name, body, warm) =>
  requestJson(pathOf(name, warm ? { warm } : {}), { method: "PUT", body, signal: new AbortController().signal });

/** @param {string} name */
export const undeploy = (name) => request(pathOf(name), { method: "DELETE" });

/**
 * @param {{name: string, from: string, to: string}} range @param {string} body
 * @param {(progress: {fraction: number, events: number}) => void} onProgress @param {AbortSignal} signal
 * @returns {Promise<Backtest>}
 */
export async function backtest(range, body, onProgress, signal) {
  const query = new URLSearchParams([...Object.entries(range).filter(([, value]) => value), ["progress", "true"]]);
  for await (const lines of linesOf(await request(`v1/backtest?${query}`, { method: "POST", body, signal }))) {
    for (const said of lines.filter(Boolean).map(parseJson)) {
      if (said.progress) onProgress(said.progress);
      else if (said.error) throw new Problem(500, { detail: said.error.detail ?? said.error });
      else return said;
    }
  }
  throw new Problem(0, { detail: "The server stopped before the backtest ended." });
}
