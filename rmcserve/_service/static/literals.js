// Writes a problem as TOML or as Python. Whatever a text holds, it stays inside its quotes.

const WIDTH = 72;
const isTable = (value) => typeof value === "object" && value !== null && !Array.isArray(value);
const given = (table) => Object.entries(table).filter(([, value]) => value !== null);

/** A string that JSON, TOML and Python all read alike, with nothing in it that a terminal would act on. */
export function quoted(text) {
  const escaped = (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return JSON.stringify(text).replace(/[\u007f-\u009f\u2028-\u202e\u2066-\u2069]/g, escaped);
}

function numeral(value) {
  const isLong = typeof value === "number" && value !== 0 && (Math.abs(value) >= 2 ** 53 || Math.abs(value) < 1e-3);
  return isLong ? value.toExponential() : String(value);
}

/** On one line if that fits. Otherwise texts get a line each, and numbers as many to a line as fit. */
function bracketed(opening, items, closing, indent) {
  const line = opening + items.join(", ") + closing;
  if (items.length === 0 || (line.length + indent.length <= WIDTH && !line.includes("\n"))) return line;
  const rows = [];
  for (const item of items) {
    if (/^[-\d[]/.test(item) && rows.at(-1)?.length + item.length < WIDTH - indent.length)
      rows.push(`${rows.pop()} ${item},`);
    else rows.push(`${item},`);
  }
  return `${opening}\n${rows.map((row) => `${indent}    ${row}\n`).join("")}${indent}${closing}`;
}

export const tomlKey = (name) => (/^[\w-]+$/.test(name) ? name : quoted(name));
const tomlPair = ([name, value], indent = "") => `${tomlKey(name)} = ${tomlValue(value, indent)}`;

function tomlValue(value, indent) {
  if (typeof value === "string") return quoted(value);
  if (isTable(value))
    return `{ ${given(value)
      .map((pair) => tomlPair(pair, indent))
      .join(", ")} }`;
  if (!Array.isArray(value)) return numeral(value);
  return bracketed(
    "[",
    value.map((item) => tomlValue(item, `${indent}    `)),
    "]",
    indent,
  );
}

export function asToml(problem) {
  const isSection = ([name, value]) => isTable(value) && name !== "method";
  const lines = (pairs) => pairs.map((pair) => `${tomlPair(pair)}\n`).join("");
  const sections = given(problem)
    .filter(isSection)
    .map(([name, table]) => `[${tomlKey(name)}]\n${lines(given(table))}`);
  return [lines(given(problem).filter((pair) => !isSection(pair))), ...sections].join("\n");
}

export function asPython(value, indent = "") {
  const inner = (item) => asPython(item, `${indent}    `);
  if (typeof value === "string") return quoted(value);
  if (typeof value === "boolean") return value ? "True" : "False";
  if (Array.isArray(value)) return bracketed("[", value.map(inner), "]", indent);
  if (!isTable(value)) return value === null ? "None" : numeral(value);
  return bracketed(
    "{",
    given(value).map(([name, item]) => `${quoted(name)}: ${inner(item)}`),
    "}",
    indent,
  );
}
