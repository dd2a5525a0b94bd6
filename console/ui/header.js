// The bar at the top: the views, the state of the connection, the theme and the token.

import { connection } from "../alerts/feed.js";
import { access, hasToken, signOut } from "../server/session.js";
import { h, replace } from "./dom.js";
import { badge, button, options } from "./parts.js";
import { recall, remember } from "./storage.js";

function themeChoice() {
  const themes = options([
    ["", "System theme"],
    ["light", "Light"],
    ["dark", "Dark"],
  ]);
  const choice = h("select", { "aria-label": "Theme", onchange: apply }, themes);
  function apply() {
    document.documentElement.dataset.theme = choice.value;
    remember("localStorage", "theme", choice.value);
  }
  choice.value = recall("localStorage", "theme");
  apply();
  return choice;
}

/** @param {HTMLElement[]} links */
export function header(links) {
  const views = h("nav", { "aria-label": "Views" }, links);
  const state = h("span", { role: "status", "aria-label": "Connection" });
  const account = h("span", { class: "toolbar" });
  connection.watch((it) => {
    state.className = `connection ${it}`;
    state.textContent = { connecting: "Connecting", live: "Live", lost: "Reconnecting" }[it];
  });
  access.watch((role) => {
    views.hidden = state.hidden = role === "locked";
    account.hidden = role === "locked" || !hasToken();
    replace(account, role === "read" && badge("Read-only"), button("Sign out", signOut));
  });
  const brand = h("span", { class: "brand" }, h("img", { src: "console/icon.svg", alt: "" }), "espial");
  return h("header", {}, brand, views, h("div", { class: "toolbar" }, state, account, themeChoice()));
}
