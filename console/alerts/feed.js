// Follows the alert log: the last alerts, then each new one, and after a break all that came meanwhile.

import { asProblem, linesOf, parseJson } from "../server/http.js";
import { access, request } from "../server/session.js";
import { sleep, Watched } from "../ui/watched.js";

/** @import { Entry } from "./recent.js" */
/**
 * With `since`, the log is read afresh, and is complete from that epoch millisecond.
 * @typedef {{entries: Entry[], missed: number, since?: number}} Arrival
 */

const FIRST_ALERTS = 1000;
const FULL_PAGE = 4_000_000;
/** The server says something every 15 s, so a longer silence is a dead connection. */
const LONGEST_SILENCE = 40_000;

export const connection = new Watched(/** @type {"connecting" | "live" | "lost"} */ ("connecting"));
export const arrivals = new Watched(/** @type {Arrival} */ ({ entries: [], missed: 0 }));
let lastId = "";

export async function followAlerts() {
  for (let failures = 0; ; failures++) {
    await access.until((role) => role === "read" || role === "admin");
    try {
      if (!lastId) await readLast();
      await readStream();
    } catch (error) {
      const { status } = asProblem(error);
      // The server has another data directory now, or the token has lost its role.
      if (status === 400) lastId = "";
      if (status === 403) access.set("locked");
    }
    if (connection.value === "live") failures = 0;
    connection.set(failures === 0 || access.value === "locked" ? "connecting" : "lost");
    await sleep(Math.min(200 * 2 ** failures, 3000));
  }
}

async function readLast() {
  const text = await (await request(`v1/alerts?last=${FIRST_ALERTS}&limit=${FIRST_ALERTS}`)).text();
  /** @type {{alerts: Entry["alert"][], next: string, missed?: number}} */
  const { alerts, next, missed } = parseJson(text);
  const hasOlder = alerts.length === FIRST_ALERTS || text.length > FULL_PAGE || missed;
  const since = hasOlder ? Date.parse(alerts[0]?.time) || Date.now() : 0;
  lastId = next;
  arrivals.set({ entries: alerts.map((alert) => ({ alert, size: text.length / alerts.length })), missed: 0, since });
}

/** `EventSource` cannot send a token, so the events are read here. */
async function readStream() {
  const reading = new AbortController();
  const watchForSilence = () => setTimeout(() => reading.abort(), LONGEST_SILENCE);
  let timer = watchForSilence();
  try {
    const response = await request(`v1/alerts/stream?after=${encodeURIComponent(lastId)}`, { signal: reading.signal });
    connection.set("live");
    let isGap = false;
    for await (const lines of linesOf(response)) {
      clearTimeout(timer);
      timer = watchForSilence();
      /** @type {Arrival} */
      const arrival = { entries: [], missed: 0 };
      for (const line of lines) {
        if (!line.startsWith("data:")) isGap = line === "event: missed";
        else if (isGap) arrival.missed += Number(line.slice(5));
        else arrival.entries.push({ alert: parseJson(line.slice(5)), size: line.length });
      }
      lastId = arrival.entries.at(-1)?.alert.id ?? lastId;
      arrivals.set(arrival);
    }
  } finally {
    clearTimeout(timer);
    reading.abort();
  }
}
