// The view of live alerts.

import { status } from "../server/status.js";
import { h, patch } from "../ui/dom.js";
import { count, plural } from "../ui/format.js";
import { button, emptyState, notice, searchBox, shortcuts } from "../ui/parts.js";
import { apiUrl, href, notePlace } from "../ui/place.js";
import { rateChart } from "./chart.js";
import { alertDetails } from "./details.js";
import { arrivals } from "./feed.js";
import { parseFilter } from "./filter.js";
import { AlertList } from "./list.js";
import { Recent } from "./recent.js";

/** However fast alerts come, the page is drawn only this often. */
const DRAW_INTERVAL = 300;

function whatToDoNext() {
  if (!status.value) return null;
  const { statements, sources } = status.value;
  if (!statements.some((it) => it.name)) {
    return emptyState(
      "No rule raises alerts yet",
      h("p", {}, "Each statement that has a ", h("code", {}, "@name"), " sends its results here."),
      h("a", { class: "button primary", href: href("rules", { new: "1" }) }, "Write a rule"),
      h("p", {}, "Or run ", h("code", {}, "espial demo"), " to watch a simulated network."),
    );
  }
  const test = `curl -d '{"host":"r1","severity":2,"message":"test"}' ${apiUrl("v1/events/Syslog")}`;
  return emptyState(
    "No alerts yet",
    sources.length > 0
      ? h(
          "p",
          {},
          "They appear here as they are raised. ",
          h("a", { href: href("flow") }, "The flow"),
          " shows whether events reach the rules.",
        )
      : [
          h("p", {}, "The rules are deployed, but there is no source. Add one to the configuration, or send an event:"),
          h("pre", {}, test),
        ],
  );
}

/** @returns {import("../ui/place.js").View} */
export function alertsView() {
  let all = new Recent();
  // Kept apart, so that a storm of other alerts does not push out the few that are looked for.
  let matching = new Recent();
  let matches = parseFilter("");
  /** @type {number | null} */
  let since = null;
  let missed = 0;
  let paused = false;
  let listed = -1;

  const filter = searchBox("Filter", "Filter: link_down host=core1 -test", () => {
    notePlace("alerts", { filter: filter.value });
    applyFilter();
  });
  const pause = button("Pause", () => setPaused(!paused), { "aria-keyshortcuts": "p" });
  const waiting = h("span", { class: "muted" });
  const chart = rateChart(draw);
  const details = alertDetails(() => list.choose(null));
  const list = new AlertList(details.show, () => setPaused(true));
  const [gap, empty] = [h("div"), h("div", { class: "grow" })];
  filter.classList.add("grow");

  function applyFilter() {
    matches = parseFilter(filter.value);
    matching = new Recent();
    matching.add(all.entries.filter(({ alert }) => matches(alert)));
    relist();
    draw();
  }

  /** @param {boolean} wanted */
  function setPaused(wanted) {
    paused = wanted;
    pause.textContent = paused ? "Resume" : "Pause";
    pause.classList.toggle("primary", paused);
    if (!paused) relist();
    draw();
  }

  function relist() {
    list.set(matching.entries.map(({ alert }) => alert).reverse());
    listed = matching.total;
  }

  function draw() {
    if (since === null || document.hidden) return;
    if (!paused && listed !== matching.total) relist();
    chart.draw(all, matching, since);
    patch(waiting, paused && `Paused · ${count(matching.total - listed)} new`);
    patch(
      gap,
      missed > 0 && notice("warn", `Retention removed ${plural(missed, "alert")} before this page could read them.`),
    );
    list.element.hidden = matching.total === 0;
    const none = () =>
      emptyState(
        "No alert matches",
        h(
          "p",
          {},
          `The filter was tried on the last ${plural(all.entries.length, "alert")}, and is tried on each new one.`,
        ),
      );
    patch(empty, matching.total === 0 && (all.total > 0 ? none() : whatToDoNext()));
  }

  arrivals.watch((arrival) => {
    if (arrival.since !== undefined) {
      [all, matching, since, missed] = [new Recent(), new Recent(), arrival.since, 0];
      relist();
    }
    missed += arrival.missed;
    all.add(arrival.entries);
    matching.add(arrival.entries.filter(({ alert }) => matches(alert)));
  });

  const tools = h("div", { class: "toolbar" }, filter, waiting, pause);
  const listing = h("div", { class: "card column grow" }, tools, gap, list.element, empty);
  return {
    title: "Alerts",
    element: h(
      "section",
      { class: "view" },
      h("div", { class: "column grow" }, chart.element, listing),
      details.element,
    ),
    show(params, visit) {
      const wanted = params.get("filter") ?? filter.value;
      if (wanted !== filter.value) {
        filter.value = wanted;
        applyFilter();
      }
      notePlace("alerts", { filter: wanted });
      const timer = setInterval(draw, DRAW_INTERVAL);
      visit.addEventListener("abort", () => clearInterval(timer));
      shortcuts({ "/": () => filter.focus(), p: () => setPaused(!paused), Escape: () => list.choose(null) }, visit);
      draw();
    },
  };
}
