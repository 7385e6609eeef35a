// Sets one key of a problem's text, and leaves the rest as it was typed.

import { quoted, tomlKey } from "./literals.js";
import { decode, scan } from "./source.js";

const spliced = (text, { start, end = start }, insert) => text.slice(0, start) + insert + text.slice(end);
const lineEnd = (text, from) => `${text}\n`.indexOf("\n", from);

function inBraces(text, entry, pair) {
  const isEmpty = /^\{\s*\}$/.test(text.slice(entry.start, entry.end));
  return spliced(text, { start: entry.start + 1 }, isEmpty ? pair : `${pair}, `);
}

export function withSeed(text, seed) {
  const { entries, isJson } = scan(text);
  if (entries.has("seed")) return spliced(text, entries.get("seed"), String(seed));
  if (isJson) return inBraces(text, entries.get(""), `"seed": ${seed}`);
  const firstSection = [...entries.values()].find((entry) => entry.isSection)?.start ?? Infinity;
  const last = [...entries.values()].findLast((entry) => entry.end <= firstSection);
  return last ? spliced(text, { start: lineEnd(text, last.end) }, `\nseed = ${seed}`) : `seed = ${seed}\n${text}`;
}

/** Each name under `data`, with the text that it is set to, if it is one. */
export function dataOf(text) {
  const entries = [...scan(text).entries.values()].filter((entry) => /^data\.[^.[]+$/.test(entry.path));
  const textOf = ({ token }) => (token?.role === "string" ? decode(token).value : null);
  return new Map(entries.map((entry) => [entry.path.slice("data.".length), textOf(entry)]));
}

/** The name that stands for a file: by its path, or by the comment that an earlier upload of it left. */
export function nameOfFile(text, file) {
  const { entries } = scan(text);
  const isNoted = ({ end }) => text.slice(end, lineEnd(text, end)).trim() === `# uploaded: ${file}`;
  const isFile = ([name, path]) => path?.split(/[/\\]/).at(-1) === file || isNoted(entries.get(`data.${name}`));
  return [...dataOf(text)].find(isFile)?.[0];
}

export function withData(text, name, id, file) {
  const { entries, isJson } = scan(text);
  const [entry, owner] = [entries.get(`data.${name}`), entries.get("data")];
  if (entry?.isSection) return withData(spliced(text, entry, ""), name, id, file);
  // An id says nothing to a reader, so a comment names the file.
  const remark = isJson ? "" : `  # uploaded: ${file.replace(/\p{C}/gu, " ")}`;
  if (entry) {
    const [rest] = /^[ \t]*(?:# uploaded: .*)?$/.exec(text.slice(entry.end, lineEnd(text, entry.end))) ?? [];
    if (rest === undefined) return spliced(text, entry, quoted(id));
    return spliced(text, { start: entry.start, end: entry.end + rest.length }, quoted(id) + remark);
  }
  const pair = isJson ? `${quoted(name)}: ${quoted(id)}` : `${tomlKey(name)} = ${quoted(id)}`;
  if (owner?.isSection) return spliced(text, { start: lineEnd(text, owner.key.end) }, `\n${pair}${remark}`);
  if (owner) return owner.token.text === "{" ? inBraces(text, owner, pair) : spliced(text, owner, `{${pair}}`);
  if (isJson) return inBraces(text, entries.get(""), `"data": {${pair}}`);
  const dotted = [...entries.values()].find(
    (entry) => entry.key && /^data\s*\./.test(text.slice(entry.key.start, entry.key.end)),
  );
  if (dotted) return spliced(text, { start: dotted.key.start }, `data.${pair}${remark}\n`);
  return `${text.trimEnd()}\n\n[data]\n${pair}${remark}\n`;
}
