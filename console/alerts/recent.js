// The newest alerts, within a bound on their number and size, and a count of all that have passed.

/** @typedef {{alert: import("../server/types.js").Alert, size: number}} Entry */

const MOST_ALERTS = 5000;
const MOST_CHARACTERS = 16 << 20;
const SECONDS_COUNTED = 6 * 3600;

export class Recent {
  /** Oldest first. @type {Entry[]} */
  entries = [];
  /** Alerts by the epoch second of their time. @type {Map<number, number>} */
  perSecond = new Map();
  total = 0;
  newestSecond = 0;
  #characters = 0;

  /** @param {Entry[]} entries */
  add(entries) {
    for (const entry of entries) {
      const second = Math.floor(Date.parse(entry.alert.time) / 1000) || 0;
      this.perSecond.set(second, (this.perSecond.get(second) ?? 0) + 1);
      this.newestSecond = Math.max(this.newestSecond, second);
      this.#characters += entry.size;
      this.entries.push(entry);
    }
    this.total += entries.length;
    this.#trim();
  }

  #trim() {
    let dropped = 0;
    const kept = () => this.entries.length - dropped;
    while (kept() > MOST_ALERTS || (kept() > 1 && this.#characters > MOST_CHARACTERS)) {
      this.#characters -= this.entries[dropped++].size;
    }
    this.entries.splice(0, dropped);
    for (const second of this.perSecond.keys()) {
      if (second >= this.newestSecond - SECONDS_COUNTED) break;
      this.perSecond.delete(second);
    }
  }
}
