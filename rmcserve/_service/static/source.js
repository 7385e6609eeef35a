// Finds the keys and values in a problem's text, TOML or JSON, to colour it, place errors in it and edit it.
// It forgives everything: whether a text is valid is for the service to say.

const TOKEN = new RegExp(
  [
    /(?<comment>#.*)/,
    /(?<string>"""(?:\\[^]|[^\\])*?"{3,5}|'''[^]*?'{3,5}|"(?:\\.|[^"\\\n])*"?|'[^'\n]*'?)/,
    /(?<sign>[[\]{},=:])/,
    /(?<word>[^\s[\]{},=:#"']+)/,
  ]
    .map((part) => part.source)
    .join("|"),
  "g",
);
const CHARACTER = { basic: /\\\s*\n\s*|\\u\w{4}|\\U\w{8}|\\.|[^]/g, literal: /[^]/g };
const ESCAPES = { b: "\b", t: "\t", n: "\n", f: "\f", r: "\r" };
const DEEPEST = 200;

function tokensOf(text) {
  return Array.from(text.matchAll(TOKEN), (match) => ({
    role: Object.keys(match.groups).find((name) => match.groups[name] !== undefined),
    text: match[0],
    start: match.index,
    end: match.index + match[0].length,
  }));
}

function unescaped(written) {
  if (written.length === 1) return written;
  if (/\s/.test(written[1])) return "";
  const code = parseInt(written.slice(2), 16);
  return code <= 0x10ffff ? String.fromCodePoint(code) : (ESCAPES[written[1]] ?? written[1]);
}

/** A string's value, and where each of its code units, and its end, stand in the text. */
export function decode(token) {
  const [opening, quote] = /^("""|'''|"|')(?:(?<=...)\n)?/.exec(token.text);
  const inside = token.text.slice(opening.length, token.text.endsWith(quote) ? -quote.length : undefined);
  const first = token.start + opening.length;
  const offsets = [];
  let value = "";
  for (const match of inside.matchAll(CHARACTER[quote[0] === '"' ? "basic" : "literal"])) {
    value += unescaped(match[0]);
    while (offsets.length < value.length) offsets.push(first + match.index);
  }
  return { value, offsets: [...offsets, first + inside.length] };
}

/**
 * The tokens, and an entry for each value under the name that the service gives its field, such as `grid.x[0]`.
 * An entry spans its value; `key` spans its key. That of a [table] spans the section, and `key` its header.
 */
export function scan(text) {
  const tokens = tokensOf(text);
  const code = tokens.filter((token) => token.role !== "comment");
  const entries = new Map();
  let at = 0;
  const take = (...signs) => signs.includes(code[at]?.text) && code[at++];
  const lastEnd = () => code[at - 1].end;

  function readKey(owner, role) {
    const [first, names] = [code[at], owner ? [owner] : []];
    for (let goesOn = true; goesOn && code[at] && code[at].role !== "sign"; ) {
      const token = code[at++];
      names.push(token.role === "string" ? decode(token).value : token.text.replace(/^\.|\.$/g, ""));
      goesOn = token.text.endsWith(".") || code[at]?.text.startsWith(".");
      token.paint = role;
    }
    return first === code[at] ? null : { path: names.filter(Boolean).join("."), start: first.start, end: lastEnd() };
  }

  function readPair(owner, depth) {
    const key = readKey(owner, "key");
    if (key === null) at += 1;
    else if (take("=", ":")) readValue(key.path, key, depth);
  }

  function readValue(path, key, depth) {
    const token = code[at++];
    if (token === undefined || depth > DEEPEST) return;
    const closing = { "[": "]", "{": "}" }[token.role === "sign" && token.text];
    for (let index = 0; closing && at < code.length && !take(closing); ) {
      if (take(",")) continue;
      if (closing === "}") readPair(path, depth + 1);
      else readValue(`${path}[${index++}]`, null, depth + 1);
    }
    entries.set(path, { path, key, token, start: token.start, end: lastEnd() });
  }

  const isJson = code[0]?.text === "{";
  if (isJson) readValue("", null, 0);
  for (let section = null; at < code.length; ) {
    const opening = take("[");
    if (opening) {
      const path = readKey("", "table")?.path ?? "";
      take("]");
      section = { path, isSection: true, key: { start: opening.start, end: lastEnd() }, start: opening.start };
      entries.set(path, section);
    } else readPair(section?.path, 0);
    if (section) section.end = lastEnd();
  }
  return { tokens, entries, isJson };
}

/** The service counts characters, and JavaScript UTF-16 units. */
const units = (text, characters) => Array.from(text).slice(0, characters).join("").length;

function spanOfSyntaxError(text, { message, text: line, position }) {
  const lines = text.split("\n");
  const number = Number(/\bline (\d+)/.exec(message)?.[1]);
  if (!lines[number - 1] && line !== "") return { start: text.trimEnd().length, end: text.trimEnd().length };
  const start = lines.slice(0, number - 1).reduce((sum, line) => sum + line.length + 1, 0);
  return { start: start + units(line, position), end: start + units(line, position + 1) };
}

/** Where in the text an `invalid_problem` lies, or null if it names no place there. */
export function locate(text, fault) {
  if (!fault.field && /is not valid (TOML|JSON)/.test(fault.message)) return spanOfSyntaxError(text, fault);
  const { entries } = scan(text);
  let path = fault.field ?? "";
  // A lone string stands for a list of one, so `estimate[0]` may be `estimate`.
  while (path && !entries.has(path)) path = path.slice(0, Math.max(path.lastIndexOf("."), path.lastIndexOf("["), 0));
  const entry = path ? entries.get(path) : null;
  if (typeof fault.text === "string" && fault.position !== null) {
    const strings = [entry, ...entries.values()].filter((item) => item?.token?.role === "string");
    const holder = strings.find((item) => decode(item.token).value === fault.text);
    if (holder) {
      const { offsets } = decode(holder.token);
      const [start, end] = [0, fault.length].map((more) => offsets[units(fault.text, fault.position + more)]);
      return { start, end };
    }
  }
  if (!entry) return null;
  const isKeyAlone = entry.isSection || /^unknown key/.test(fault.message);
  return { start: (entry.key ?? entry).start, end: isKeyAlone ? (entry.key ?? entry).end : entry.end };
}
