// The texts that are being edited. They last while the page does, and it asks before it is closed with changes.

/**
 * `base` is the text that the editing began from. `isNew` holds until it is deployed.
 * @typedef {{name: string, text: string, base: string, isNew: boolean}} Draft
 */

const EXAMPLE = `// Each result of a statement that has a @name is an alert.
@name('severe')
select host, mnemonic, message
from Syslog(severity <= 2);
`;

/** By module; the new one is under the empty name. @type {Map<string, Draft>} */
const drafts = new Map();

/** A text area has no carriage returns. @param {string} text */
export const asEdited = (text) => text.replace(/\r\n?/g, "\n");

/** @param {string} module */
export const isChanged = (module) => drafts.get(module)?.text !== drafts.get(module)?.base;

export const changedModules = () => [...drafts.keys()].filter(isChanged);

/** @param {string} module */
export const discard = (module) => drafts.delete(module);

/** A draft without changes follows what is deployed. @param {string} module @param {string} [deployed] */
export function draftOf(module, deployed) {
  const text = module ? deployed && asEdited(deployed) : EXAMPLE;
  if (isChanged(module) || drafts.get(module)?.base === text) return drafts.get(module);
  if (text === undefined) discard(module);
  else drafts.set(module, { name: module || "untitled", text, base: text, isNew: !module });
  return drafts.get(module);
}

addEventListener("beforeunload", (event) => changedModules().length > 0 && event.preventDefault());
