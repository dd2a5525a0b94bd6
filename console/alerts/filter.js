// The filter of the alert list.

import { valueText } from "../ui/format.js";

/** @import { Alert } from "../server/types.js" */

/**
 * Every word, or phrase in double quotes, must be in the alert, and none that has `-` before it. Fields are searched
 * as `name=value`.
 * @param {string} filter @returns {(alert: Alert) => boolean}
 */
export function parseFilter(filter) {
  const words = filter.toLowerCase().match(/(?:"[^"]*"?|[^\s"])+/g) ?? [];
  const terms = words
    .map((word) => ({ wanted: !word.startsWith("-"), text: word.replace(/^-/, "").replaceAll('"', "") }))
    .filter(({ text }) => text);
  if (terms.length === 0) return () => true;
  return ({ statement, kind, event }) => {
    const fields = Object.entries(event).map(([name, value]) => `${name}=${valueText(value)}`);
    const searched = `statement=${statement}\nkind=${kind}\n${fields.join("\n")}`.toLowerCase();
    return terms.every(({ wanted, text }) => searched.includes(text) === wanted);
  };
}
