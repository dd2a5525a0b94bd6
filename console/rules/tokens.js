// Cuts EPL into pieces to colour. It follows the server's lexer, but takes unfinished text too.

const KEYWORDS = new Set(
  `after all and any as asc at between by case cast causes class coalesce constant context create define delete desc
  diagnose distinct edges else end escape every exists expression extends first for from full group having in index
  inherits initiated inner insert into irstream is istream join key last left like limit match_recognize matched measures
  merge model not objects off offset on or order outer output partition pattern primary problem problems regexp relations
  retain reverse right rstream rules schema score select set settle snapshot some start statement symptom symptoms table
  terminated then unidirectional unique until update using values variable via when where while window`.split(/\s+/),
);
const TYPES = new Set("boolean double float int integer long map object string".split(" "));
const CONSTANTS = new Set(["true", "false", "null"]);
const UNIT = /^(?:[mu]?sec|min|(?:(?:milli|micro)?second|minute|hour|day|week|month|year)s?)$/;

const PIECES = [
  /(?<comment>\/\/.*|\/\*[^]*?(?:\*\/|$))/u,
  /(?<string>r'[^']*'?|r"[^"]*"?|'[^'\\]*(?:\\[^][^'\\]*)*'?|"[^"\\]*(?:\\[^][^"\\]*)*"?)/u,
  /`[^`]*`?/u,
  /(?<special>[@#]\w+|timer:\w+|->)/u,
  /(?<number>\d[\w.]*)/u,
  /(?<word>[\p{L}_][\p{L}\p{N}_$]*)/u,
];
const PIECE = new RegExp(PIECES.map((it) => it.source).join("|"), "gu");

/** @param {string} word @param {string} next The character after it. */
function kindOfWord(word, next) {
  if (KEYWORDS.has(word)) return "keyword";
  if (TYPES.has(word)) return "type";
  return CONSTANTS.has(word) || (UNIT.test(word) && next !== "(") ? "number" : undefined;
}

/**
 * The coloured pieces that lie between two offsets, cut to them.
 * @param {string} text @param {number} from @param {number} to
 */
export function* tokens(text, from, to) {
  for (const { 0: piece, index, groups = {} } of text.matchAll(PIECE)) {
    const end = index + piece.length;
    if (index >= to) return;
    if (end <= from || (groups.word && text[index - 1] === ".")) continue;
    const kind = groups.word
      ? kindOfWord(piece.toLowerCase(), text[end])
      : Object.keys(groups).find((it) => groups[it]);
    if (kind) yield { kind, start: Math.max(index, from), end: Math.min(end, to) };
  }
}
