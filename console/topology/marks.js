// What the diagnoses say about each node.

/** @import { Diagnosis, Symptom } from "../server/types.js" */

/** Weightiest first. */
export const MARKS = {
  root: "Root cause",
  symptom: "Symptom",
  unexplained: "Unexplained",
  missing: "Expected, not seen",
};

/** @typedef {{kind: keyof typeof MARKS, notes: string[]}} Mark */

/** A model of edges has one name for both. @param {string | null} node @param {string | null} name */
export const named = (node, name) => (node === name ? String(node) : `${node} ${name}`);

/** Runners-up are left unmarked, unless one is all that is given. @param {Diagnosis[]} diagnoses */
export function marksOf(diagnoses) {
  const best = diagnoses.length === 1 ? diagnoses : diagnoses.filter(({ rank }) => rank <= 1);
  /** @type {Map<string, Mark>} */
  const marks = new Map();
  /** @param {Mark["kind"]} kind @param {Symptom[]} all */
  function mark(kind, all) {
    for (const { node, symptom } of all) {
      if (node === null) continue;
      const found = marks.get(node) ?? { kind, notes: [] };
      if (found.kind === kind && symptom && symptom !== node && !found.notes.includes(symptom))
        found.notes.push(symptom);
      marks.set(node, found);
    }
  }
  mark(
    "root",
    best.map(({ node, problem }) => ({ node, symptom: problem })),
  );
  mark(
    "symptom",
    best.flatMap((it) => it.matched),
  );
  mark(
    "unexplained",
    best.flatMap((it) => it.unexplained),
  );
  mark(
    "missing",
    best.flatMap((it) => it.missing),
  );
  return marks;
}
