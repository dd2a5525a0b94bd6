// A bar chart of how many alerts came when.

import { h, replace, styled } from "../ui/dom.js";
import { clock, count, duration, plural, short } from "../ui/format.js";
import { options } from "../ui/parts.js";

/** @import { Recent } from "./recent.js" */

const BARS = 60;

/** The least of 2, 4, 6, 8, 10, 20… that is at least `n`, so that half of it is whole too. @param {number} n */
function roundUp(n) {
  const power = 10 ** Math.floor(Math.log10(Math.max(n, 1)));
  return ([2, 4, 6, 8, 10].find((step) => step * power >= n) ?? 10) * power;
}

/** @param {Recent} recent @param {number} start @param {number} step */
function bucketed(recent, start, step) {
  const counts = Array.from({ length: BARS }, () => 0);
  for (const [second, n] of recent.perSecond) {
    const bar = Math.floor((second - start) / step);
    if (bar >= 0 && bar < BARS) counts[bar] += n;
  }
  return counts;
}

/** @param {() => void} onchange */
export function rateChart(onchange) {
  const spans = options([
    ["300", "5 minutes"],
    ["600", "10 minutes"],
    ["3600", "1 hour"],
    ["21600", "6 hours"],
  ]);
  const span = h("select", { "aria-label": "Span of the chart", onchange }, spans);
  const summary = h("span", { class: "muted grow" });
  const bars = Array.from({ length: BARS }, () => h("div", { class: "bar" }, h("i"), h("b")));
  const scale = h("div", { class: "scale" });
  const times = h("div", { class: "times" });
  const plot = h("div", { class: "plot", role: "img" }, scale, h("div", { class: "bars" }, bars), times);

  /** @param {Recent} all @param {Recent} matching @param {number} since Before it, the counts are not known. */
  function draw(all, matching, since) {
    const step = Number(span.value) / BARS;
    const start = (Math.floor(Math.max(Date.now() / 1000, all.newestSecond) / step) + 1 - BARS) * step;
    const [totals, matches] = [all, matching].map((recent) => bucketed(recent, start, step));
    const [peak, sum] = [Math.max(...totals), totals.reduce((a, b) => a + b)];
    const top = roundUp(peak);
    bars.forEach((bar, index) => {
      const from = (start + index * step) * 1000;
      const known = from + step * 1000 > since;
      const part = matches[index] < totals[index] ? `, ${count(matches[index])} matching` : "";
      bar.classList.toggle("unknown", !known);
      bar.title = `${clock(from)}: ${known ? plural(totals[index], "alert") + part : "not loaded"}`;
      styled(bar, { "--all": String(totals[index] / top), "--matching": String(matches[index] / top) });
    });
    replace(
      scale,
      [top, top / 2, 0].map((n) => h("span", {}, short(n))),
    );
    replace(
      times,
      [0, 1, 2, 3, 4].map((quarter) => h("span", {}, clock((start + (quarter * BARS * step) / 4) * 1000).slice(-8))),
    );
    summary.textContent = sum
      ? `${plural(sum, "alert")}, at most ${count(peak)} in ${duration(step)}`
      : "No alerts in this span";
    plot.ariaLabel = `Rate of alerts: ${summary.textContent}`;
  }

  const head = h("div", { class: "toolbar" }, h("h2", {}, "Rate"), summary, span);
  return { element: h("div", { class: "chart card" }, head, plot), draw };
}
