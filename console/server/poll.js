// Asks the server again and again, without weighing on it.

import { sleep } from "../ui/watched.js";

const LONGEST_PAUSE = 30_000;

/**
 * Runs `ask` now, and then at intervals while the tab is in sight. Answers come from the thread that runs the rules, so
 * slow ones are asked for less often.
 * @param {() => Promise<void>} ask @param {number} interval @param {AbortSignal} [until]
 */
export async function poll(ask, interval, until) {
  while (!until?.aborted) {
    const began = performance.now();
    await ask();
    await sleep(Math.min(Math.max(interval, 5 * (performance.now() - began)), LONGEST_PAUSE));
    if (document.hidden) {
      await new Promise((resolve) => document.addEventListener("visibilitychange", resolve, { once: true }));
    }
  }
}
