// The diagnoses of a model, and one of its nodes, in words.

import { h } from "../ui/dom.js";
import { count, plural } from "../ui/format.js";
import { badge, button, facts, panelHead } from "../ui/parts.js";
import { href } from "../ui/place.js";
import { MARKS, named } from "./marks.js";

/** @import { Diagnosis, Model, Symptom } from "../server/types.js" */

const MOST_DIAGNOSES = 50;
const MOST_LISTED = 8;

/** What tells it from the others, from one reading to the next. @param {Diagnosis} diagnosis */
export const keyOf = ({ statement, node, problem, unexplained }) =>
  JSON.stringify([statement, node ?? unexplained[0], problem]);

/** @param {string[]} lines @param {number} most */
function shortList(lines, most) {
  const more = lines.length > most && h("li", { class: "muted" }, `and ${count(lines.length - most)} more`);
  return h(
    "ul",
    {},
    lines.slice(0, most).map((line) => h("li", {}, line)),
    more,
  );
}

/** @param {keyof typeof MARKS} kind @param {string} label @param {Symptom[]} all */
const symptoms = (kind, label, all) =>
  all.length > 0 &&
  h(
    "div",
    { class: kind },
    h("small", {}, h("i", { class: "glyph shape-1" }), label),
    shortList(
      all.map((it) => named(it.node, it.symptom)),
      MOST_LISTED,
    ),
  );

/** @param {Diagnosis} it @param {boolean} isChosen @param {(key: string) => void} choose */
function card(it, isChosen, choose) {
  const title = it.problem === null ? "No cause found" : named(it.node, it.problem);
  const standing =
    it.problem === null
      ? null
      : it.rank > 1
        ? badge(`runner-up ${it.rank}`)
        : badge(it.tied ? "tied" : "root cause", "bad");
  const sure =
    it.problem !== null &&
    it.certainty !== null &&
    `Certainty ${Math.round(100 * it.certainty)}%${it.statement ? " · " : ""}`;
  const alerts =
    it.statement && h("a", { href: href("alerts", { filter: `"statement=${it.statement}"` }) }, it.statement);
  return h(
    "article",
    { class: "diagnosis" },
    h(
      "div",
      { class: "toolbar" },
      button(title, () => choose(keyOf(it)), {
        class: "link grow",
        "aria-pressed": String(isChosen),
        value: keyOf(it),
      }),
      standing,
    ),
    h("p", { class: "muted" }, sure, alerts),
    symptoms("symptom", `Explains ${plural(it.matched.length, "symptom")}`, it.matched),
    symptoms("missing", MARKS.missing, it.missing),
    symptoms("unexplained", MARKS.unexplained, it.unexplained),
  );
}

/** @param {Diagnosis[]} all @param {string | null} chosen @param {(key: string) => void} choose */
export function diagnosisList(all, chosen, choose) {
  if (all.length === 0)
    return [
      h("p", { class: "muted" }, "No fault is diagnosed now. When symptoms arrive, their root cause is marked here."),
    ];
  const weightiest = all.toSorted(
    (a, b) => Number(a.rank > 1) - Number(b.rank > 1) || b.matched.length - a.matched.length,
  );
  const more =
    all.length > MOST_DIAGNOSES && h("p", { class: "muted" }, `And ${count(all.length - MOST_DIAGNOSES)} more.`);
  return [...weightiest.slice(0, MOST_DIAGNOSES).map((it) => card(it, keyOf(it) === chosen, choose)), more];
}

/** @param {Model} model @param {string} name @param {import("./marks.js").Mark | undefined} mark @param {() => void} close */
export function nodeDetails(model, name, mark, close) {
  const links = model.edges.filter(({ from, to }) => from === name || to === name);
  const type = model.nodes.find((it) => it.name === name)?.class;
  return [
    panelHead(name, close),
    facts([
      ["class", type ?? "none"],
      ["state", mark ? [MARKS[mark.kind], ...mark.notes].join(" · ") : "Nothing is wrong"],
      [
        "links",
        shortList(
          links.map(({ from, to, label }) => `${from} ${label ?? "causes"} ${to}`),
          20,
        ),
      ],
    ]),
  ];
}
