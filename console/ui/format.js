// Numbers, times and values as text.

const WHOLE = new Intl.NumberFormat("en");
const SHORT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const ROUGH = new Intl.NumberFormat("en", { maximumSignificantDigits: 2 });

/** @param {number} n */
export const count = (n) => WHOLE.format(n);

/** @param {number} n */
export const short = (n) => (n < 10 ? ROUGH : SHORT).format(n);

/** @param {number} n @param {string} noun */
export const plural = (n, noun) => `${count(n)} ${noun}${n === 1 ? "" : "s"}`;

/** @param {number | null} perSecond */
export const rate = (perSecond) => (perSecond === null ? "–" : `${short(perSecond)}/s`);

/** @param {number} n */
export function bytes(n) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(n, 1)) / 10), units.length - 1);
  const size = n / 1024 ** power;
  return `${size.toFixed(power > 0 && size < 10 ? 1 : 0)} ${units[power]}`;
}

/** @param {number} seconds */
export function duration(seconds) {
  const size = Math.abs(seconds);
  if (size > 0 && size < 1) return `${Math.round(seconds * 1000)} ms`;
  const [length, unit] =
    size < 120 ? [1, "s"] : size < 7200 ? [60, "min"] : size < 172_800 ? [3600, "h"] : [86_400, "d"];
  return `${Number((seconds / length).toFixed(1))} ${unit}`;
}

/** @param {number[]} parts @param {string} between */
const padded = (parts, between) => parts.map((part) => String(part).padStart(2, "0")).join(between);

/** In the browser's zone, with the date unless it is today's. @param {string | number} time */
export function clock(time) {
  const at = new Date(time);
  if (Number.isNaN(at.getTime())) return String(time);
  const ofDay = padded([at.getHours(), at.getMinutes(), at.getSeconds()], ":");
  if (at.toDateString() === new Date().toDateString()) return ofDay;
  return `${padded([at.getFullYear(), at.getMonth() + 1, at.getDate()], "-")} ${ofDay}`;
}

/** @param {string} text @param {number} longest */
export const cut = (text, longest) => (text.length > longest ? `${text.slice(0, longest)}…` : text);

/** A value of an event, without JSON's quotes. @param {unknown} value @returns {string} */
export function valueText(value) {
  if (typeof value !== "object" || value === null) return String(value);
  if (Array.isArray(value)) return `[${value.map(valueText).join(", ")}]`;
  // Only a long number that `parseJson` has kept as text has no prototype.
  if (Object.getPrototypeOf(value) === null) return JSON.stringify(value);
  return `{${Object.entries(value)
    .map(([name, it]) => `${name}: ${valueText(it)}`)
    .join(", ")}}`;
}
