// Has the server compile the text as it is typed, and shows what it found.

import { asProblem } from "../server/http.js";
import { h, replace } from "../ui/dom.js";
import { count, plural } from "../ui/format.js";
import { button, notice } from "../ui/parts.js";
import { dryRun } from "./requests.js";

/** @import { Diagnostic } from "../server/types.js" */
/** @import { Draft } from "./drafts.js" */

const TYPING_PAUSE = 400;
/** Compiling shares a thread with the running rules, so a longer text is checked only when the user asks. */
const LONGEST_CHECKED = 200_000;
const MOST_SHOWN = 50;

/**
 * Where a diagnostic is, unless that is in another module, which the change would break.
 * @param {Diagnostic} found @param {string} module
 */
function placeOf({ line, column, diagnostic = "" }, module) {
  if (!line || !column || !diagnostic.includes(`--> ${module}:`)) return null;
  return { line, column, length: /^ +\| +(\^+)/m.exec(diagnostic)?.[1].length ?? 1 };
}

/** @param {import("./editor.js").Editor} editor */
export function checker(editor) {
  const element = h("div", { class: "findings", role: "status", "aria-label": "Findings" });
  let timer = 0;

  /** @param {"error" | "warning"} kind @param {Diagnostic[]} all @param {string} module */
  function show(kind, all, module) {
    const placed = all.map((found) => ({ found, place: placeOf(found, module) }));
    editor.underline(placed.flatMap(({ place }) => (place ? [{ kind, ...place }] : [])));
    const lines = placed.slice(0, MOST_SHOWN).map(({ found, place }) => {
      const link =
        place && button(`Line ${place.line}`, () => editor.goTo(place.line, place.column), { class: "link" });
      const text = !place && found.diagnostic ? h("pre", {}, found.diagnostic) : found.detail;
      return notice(kind === "error" ? "bad" : "warn", link && [link, " "], text);
    });
    replace(element, lines, all.length > MOST_SHOWN && notice("warn", `And ${count(all.length - MOST_SHOWN)} more.`));
  }

  /** Gives what would be deployed, or null if it is refused or has been edited since. @param {Draft} draft */
  async function check(draft) {
    clearTimeout(timer);
    const { name, text } = draft;
    const isStale = () => draft.name !== name || editor.text !== text;
    try {
      const deployment = await dryRun(name, text);
      if (isStale()) return null;
      show("warning", deployment.warnings, name);
      element.prepend(notice("good", `Compiles: ${plural(deployment.statements.length, "statement")}.`));
      return deployment;
    } catch (error) {
      if (!isStale()) show("error", [asProblem(error).details], name);
      return null;
    }
  }

  /** @param {string} text */
  function say(text) {
    clearTimeout(timer);
    replace(element, h("p", { class: "muted" }, text));
  }

  /** @param {Draft} draft */
  function checkSoon(draft) {
    clearTimeout(timer);
    if (!draft.text.trim()) say("Write a statement, such as: @name('all') select * from Syslog");
    else if (draft.text.length > LONGEST_CHECKED)
      say("This module is too long to be checked as you type. Use Dry run.");
    else timer = setTimeout(() => void check(draft), TYPING_PAUSE);
  }

  return { element, check, checkSoon, say };
}
