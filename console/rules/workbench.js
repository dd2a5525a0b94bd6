// One module in the editor, and what can be done with it: a dry run, a backtest, a deployment and its removal.

import { asProblem } from "../server/http.js";
import { access } from "../server/session.js";
import { refreshStatus } from "../server/status.js";
import { h, patch, replace } from "../ui/dom.js";
import { clock, plural } from "../ui/format.js";
import { badge, button, confirmed, labelled, notice, panelHead } from "../ui/parts.js";
import { backtestPanel } from "./backtest.js";
import { checker } from "./checker.js";
import { askToDeploy, dryRunReport } from "./deploying.js";
import { Editor } from "./editor.js";
import { deploy, undeploy } from "./requests.js";

/** @import { Draft } from "./drafts.js" */

/**
 * @param {() => void} onEdit
 * @param {(module: string) => void} onDone The draft is no longer needed, and this module should be shown.
 */
export function workbench(onEdit, onDone) {
  /** @type {Draft | undefined} */
  let draft;
  let busy = false;
  const name = h("input", { spellcheck: "false", maxlength: 100, size: 18, oninput: edited });
  const editor = new Editor(edited);
  const findings = checker(editor);
  const backtest = backtestPanel(() => draft);
  const [state, outcome] = [h("span", { class: "grow" }), h("div", { role: "status" })];
  const results = h("section", { class: "card column results", "aria-label": "Results", hidden: true });
  const outdated = badge("edited since", "warn");
  const actions = {
    remove: button("Remove…", () => act(remove), { class: "quiet" }),
    revert: button("Revert…", () => act(revert), { class: "quiet" }),
    dryRun: button("Dry run", () => act(tryOut), { title: "Ctrl+Enter" }),
    backtest: button("Backtest", () => act(lookBack)),
    deploy: button("Deploy…", () => act(putLive), { class: "primary" }),
  };

  function edited() {
    if (!draft) return;
    Object.assign(draft, { name: name.value.trim(), text: editor.text });
    replace(outcome);
    outdated.hidden = false;
    findings.checkSoon(draft);
    drawState();
    onEdit();
  }

  function drawState() {
    const [mayWrite, isChanged] = [access.value !== "read", draft?.text !== draft?.base];
    for (const action of Object.values(actions)) action.disabled = !mayWrite;
    actions.remove.hidden = draft?.isNew ?? true;
    actions.revert.hidden = !isChanged;
    name.readOnly = !mayWrite || !draft?.isNew;
    editor.area.readOnly = !mayWrite;
    patch(
      state,
      draft?.isNew ? badge("not deployed") : isChanged ? badge("edited", "warn") : badge("deployed", "good"),
    );
    if (!mayWrite) findings.say("This token may only read. Sign in with an admin token to edit, try and deploy rules.");
  }

  /** @param {(draft: Draft) => Promise<void>} action */
  async function act(action) {
    if (!draft || busy || access.value === "read") return;
    busy = true;
    replace(outcome);
    try {
      await action(draft);
    } catch (error) {
      replace(outcome, notice("bad", asProblem(error).message));
    }
    busy = false;
  }

  /** @param {string} title @param {HTMLElement | null} tools @param {HTMLElement} content */
  function showResults(title, tools, content) {
    backtest.clear();
    const close = () => {
      hideResults();
      editor.area.focus();
    };
    replace(results, panelHead(title, close, tools, outdated), content);
    outdated.hidden = true;
    results.hidden = false;
  }

  function hideResults() {
    backtest.clear();
    results.hidden = true;
  }

  /** @param {Draft} tried */
  async function tryOut(tried) {
    const deployment = await findings.check(tried);
    if (deployment)
      showResults("Dry run", null, h("div", { class: "scroller", tabindex: 0 }, dryRunReport(deployment)));
    else hideResults();
  }

  /** @param {Draft} tried */
  async function lookBack(tried) {
    if (!(await findings.check(tried))) return;
    showResults("Backtest", backtest.form, backtest.outcome);
    void backtest.run();
  }

  /** @param {Draft} wanted */
  async function putLive(wanted) {
    const [deployment] = await Promise.all([findings.check(wanted), refreshStatus()]);
    const warm = deployment && (await askToDeploy(wanted, deployment));
    if (warm === null) return;
    const { name: module, text } = wanted;
    replace(outcome, notice("info", `Deploying ${module}…`));
    const { warmed } = await deploy(module, text, warm);
    await refreshStatus();
    // What was typed while it was warming stays an edit.
    if (draft === wanted && wanted.text === text) onDone(module);
    else wanted.base = text;
    const warmth = warmed && ` It was warmed with ${plural(warmed.events, "event")} since ${clock(warmed.from)}.`;
    replace(
      outcome,
      notice("good", `Deployed ${module}.`, warmth),
      warmed?.warnings.map((it) => notice("warn", it)),
    );
  }

  /** @param {Draft} unwanted */
  async function remove(unwanted) {
    const question = `Remove ${unwanted.name}?`;
    if (
      !(await confirmed(question, "Remove", h("p", {}, "Its statements stop, and their state and its text are lost.")))
    )
      return;
    await undeploy(unwanted.name);
    await refreshStatus();
    if (draft === unwanted) onDone("");
  }

  /** @param {Draft} changed */
  async function revert(changed) {
    if (await confirmed("Discard your edits?", "Discard")) onDone(changed.isNew ? "" : changed.name);
  }

  backtest.form.addEventListener("submit", () => (outdated.hidden = true));
  editor.area.addEventListener("keydown", (event) => {
    if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) void act(tryOut);
  });
  access.watch(drawState);
  const tools = h("div", { class: "toolbar" }, labelled("Module", name), state, Object.values(actions));
  return {
    element: h(
      "div",
      { class: "column grow" },
      h("div", { class: "card column editing" }, tools, outcome, editor.element, findings.element),
      results,
    ),
    editor,
    /** @param {Draft} opened */
    open(opened) {
      if (opened === draft) return;
      draft = opened;
      name.value = draft.name;
      editor.text = draft.text;
      replace(outcome);
      hideResults();
      findings.say("Checking…");
      if (access.value !== "read") findings.checkSoon(draft);
      drawState();
    },
  };
}
