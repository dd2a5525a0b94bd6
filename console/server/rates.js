// Turns readings of counters into rates.

const SPAN = 20_000;

export class Rates {
  /** @type {{time: number, counts: Map<string, number>}[]} */
  #readings = [];

  /** @param {Map<string, number>} counts */
  add(counts) {
    const time = performance.now();
    this.#readings.push({ time, counts });
    while (this.#readings.length > 2 && time - this.#readings[0].time > SPAN) this.#readings.shift();
  }

  /** Per second. Null until it has been read twice, as it is after the counter begins again. @param {string} key */
  of(key) {
    const newest = this.#readings.at(-1);
    const count = newest?.counts.get(key);
    if (!newest || count === undefined) return null;
    const base = this.#readings.find(({ counts }) => Number(counts.get(key)) <= count) ?? newest;
    const seconds = (newest.time - base.time) / 1000;
    return seconds < 1 ? null : (count - Number(base.counts.get(key))) / seconds;
  }
}
