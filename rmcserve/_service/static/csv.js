// The table of `rmcserve solve --csv`: a row for each value, in full precision. A test holds the two together.

import { axesOf, placesOf, valueAt } from "./grids.js";

const STATISTICS = ["mean", "variance", "std_error", "bias", "low", "high"];

function textCell(text) {
  const printable = text
    .replace(/[\s\u001c-\u001f\u0085]/g, " ")
    .replace(/\p{C}/gu, "\ufffd")
    .trim();
  // A spreadsheet would run a text that starts like a formula.
  const inert = /^[=+\-@]/.test(printable) ? `'${printable}` : printable;
  return /[",]/.test(inert) ? `"${inert.replaceAll('"', '""')}"` : inert;
}

export function asCsv(result) {
  const names = [...new Set(result.estimates.flatMap((estimate) => Object.keys(estimate.grid ?? {})))];
  const rows = [["estimate", ...names, ...STATISTICS, "status"].map(textCell)];
  for (const estimate of result.estimates) {
    const [axes, label] = [axesOf(estimate), textCell(estimate.name)];
    for (const place of placesOf(axes)) {
      const where = new Map(axes.map((axis, at) => [axis.name, axis.values[place[at]]]));
      const numbers = STATISTICS.map((name) => valueAt(estimate[name], place));
      rows.push([label, ...names.map((name) => where.get(name)), ...numbers, valueAt(estimate.status, place)]);
    }
  }
  return rows.map((row) => `${row.join(",")}\r\n`).join("");
}
