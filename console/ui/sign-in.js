// Asks for a token, when the server wants one.

import { asProblem } from "../server/http.js";
import { access, hasToken, signIn } from "../server/session.js";
import { h, replace } from "./dom.js";
import { labelled, notice } from "./parts.js";

export function signInForm() {
  const field = h("input", { type: "password", autocomplete: "current-password", required: true });
  const outcome = h("div");

  /** @param {SubmitEvent} event */
  async function onsubmit(event) {
    event.preventDefault();
    try {
      await signIn(field.value.trim());
      field.value = "";
    } catch (error) {
      const { status, message } = asProblem(error);
      replace(
        outcome,
        notice("bad", status === 401 ? "The server does not know this token." : `Not signed in: ${message}`),
      );
      field.select();
    }
  }

  const form = h(
    "form",
    { class: "sign-in card", "aria-label": "Sign in", onsubmit },
    h("h1", {}, "Sign in"),
    h(
      "p",
      { class: "muted" },
      "Give an admin or read token from ",
      h("code", {}, "[tokens]"),
      " in the server's configuration. This tab keeps it until it is closed.",
    ),
    labelled("Token", field),
    outcome,
    h("button", { class: "primary" }, "Sign in"),
  );
  access.watch((role) => {
    form.hidden = role !== "locked";
    replace(outcome, hasToken() && notice("warn", "The server no longer accepts the token that this tab had."));
    if (role === "locked") field.focus();
  });
  return form;
}
