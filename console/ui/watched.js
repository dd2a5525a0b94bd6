// Waiting: for a value to change, or for time to pass.

/** @template T */
export class Watched {
  /** @type {Set<(value: T) => void>} */
  #watchers = new Set();

  /** @param {T} value */
  constructor(value) {
    this.value = value;
  }

  /** @param {T} value */
  set(value) {
    if (value === this.value) return;
    this.value = value;
    for (const watcher of this.#watchers) watcher(value);
  }

  /** Calls `watcher` now, and at each change. @param {(value: T) => void} watcher @param {AbortSignal} [until] */
  watch(watcher, until) {
    this.#watchers.add(watcher);
    until?.addEventListener("abort", () => this.#watchers.delete(watcher));
    watcher(this.value);
  }

  /** @param {(value: T) => boolean} holds */
  async until(holds) {
    const waiting = new AbortController();
    await new Promise((resolve) => this.watch((value) => holds(value) && resolve(value), waiting.signal));
    waiting.abort();
  }
}

/** @param {number} milliseconds */
export const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));
