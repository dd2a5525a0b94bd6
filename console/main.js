// Puts the page together, and shows the view that the address names.

import { followAlerts } from "./alerts/feed.js";
import { alertsView } from "./alerts/view.js";
import { flowView } from "./flow/view.js";
import { rulesView } from "./rules/view.js";
import { access, resumeSession } from "./server/session.js";
import { followStatus } from "./server/status.js";
import { tablesView } from "./tables/view.js";
import { topologyView } from "./topology/view.js";
import { banner } from "./ui/banner.js";
import { h } from "./ui/dom.js";
import { header } from "./ui/header.js";
import { followPlace, href } from "./ui/place.js";
import { signInForm } from "./ui/sign-in.js";

/** @type {Map<string, import("./ui/place.js").View>} */
const views = new Map([
  ["alerts", alertsView()],
  ["rules", rulesView()],
  ["flow", flowView()],
  ["tables", tablesView()],
  ["topology", topologyView()],
]);
const links = new Map([...views].map(([name, view]) => [name, h("a", { href: href(name) }, view.title)]));
const main = h("main");
let visit = new AbortController();

/** @param {string} name @param {URLSearchParams} params */
function showPlace(name, params) {
  const shown = views.has(name) ? name : "alerts";
  visit.abort();
  visit = new AbortController();
  for (const [each, view] of views) {
    view.element.hidden = each !== shown;
    links.get(each)?.setAttribute("aria-current", each === shown ? "page" : "false");
    if (each === shown) {
      document.title = `${view.title} · espial`;
      view.show(params, visit.signal);
    }
  }
}

for (const view of views.values()) {
  view.element.prepend(h("h1", { class: "unseen" }, view.title));
  main.append(view.element);
}
main.prepend(banner());
document.body.append(header([...links.values()]), main, signInForm());
access.watch((role) => (main.hidden = role === "unknown" || role === "locked"));
followPlace(showPlace);
void resumeSession();
void followAlerts();
followStatus();
