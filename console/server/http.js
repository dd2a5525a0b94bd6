// Sends requests, and reads their answers: problems, JSON and lines.

/** @typedef {{method?: string, body?: string, signal?: AbortSignal}} Options */

/** A request that failed. Its `status` is 0 if no answer came. */
export class Problem extends Error {
  /** @param {number} status @param {import("./types.js").Diagnostic} details */
  constructor(status, details) {
    super(details.detail);
    this.status = status;
    this.details = details;
  }
}

/** @param {unknown} error */
export function asProblem(error) {
  if (error instanceof Problem) return error;
  return new Problem(0, { detail: "The server's answer did not come, or was cut short." });
}

/**
 * Paths are relative to the page, so that a proxy may serve it under a prefix.
 * @param {string} path @param {string} token @param {Options} options
 */
export async function send(path, token, options = {}) {
  const headers = new Headers(token ? { Authorization: `Bearer ${token}` } : {});
  const response = await fetch(path, { ...options, headers, cache: "no-store" });
  if (response.ok) return response;
  const body = await response.json().catch(() => null);
  const details = typeof body?.detail === "string" ? body : { detail: `The answer was HTTP ${response.status}.` };
  throw new Problem(response.status, details);
}

/**
 * Keeps the digits of a `long` that a JavaScript number would round, such as a 64-bit counter.
 * @param {string} text
 */
export function parseJson(text) {
  const { rawJSON } = /** @type {{rawJSON?: (text: string) => unknown}} */ (JSON);
  if (!rawJSON || !/[:,[]-?\d{16}/.test(text)) return JSON.parse(text);
  /** @param {string} _key @param {unknown} value @param {{source: string}} [context] */
  const revive = (_key, value, context) =>
    context && Number.isInteger(value) && !Number.isSafeInteger(value) ? rawJSON(context.source) : value;
  return JSON.parse(text, revive);
}

/**
 * Gives a body's lines as they come, several at a time.
 * @param {Response} response
 */
export async function* linesOf(response) {
  const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  while (reader) {
    const { done, value } = await reader.read();
    if (done) return;
    const lines = value.split("\n");
    lines[0] = unfinished + lines[0];
    unfinished = lines.pop() ?? "";
    yield lines;
  }
}
