// Shows one result or snapshot: its facts, warnings, estimates, convergence and details.

import { byId, element, fill, fillOnChange, setText, table } from "./dom.js";
import { cardFor } from "./estimates.js";
import { convergence, hasHistory } from "./figures.js";
import { summaryOf, sweptNames } from "./grids.js";
import { brief, isKnown } from "./numbers.js";
import { Plot } from "./plot.js";

// These are drawn, not listed.
const DRAWN_DETAILS = ["convergence", "nodes", "interfaces", "variables"];
const LONGEST_LIST = 24;
// As in the printed result. A test holds the two together.
const SMALL_SHARE = 1e-3;

const convergencePlot = new Plot();
byId("convergence").append(convergencePlot.node);
let cards = [];
let swept = "";

export const warningItems = (warnings) =>
  warnings.map(({ code, message }) => element("li", {}, element("code", {}, code), " ", message));

/** Says so if sampling added little to a deterministic solution, and is otherwise empty. */
export function shareRemark(share) {
  if (!(isKnown(share) && share < SMALL_SHARE)) return "";
  const added = share ? `${share.toExponential(0)} of the answer` : "nothing";
  return `A deterministic solution did nearly all the work: sampling added ${added}.`;
}

export function clearResult() {
  for (const card of cards.splice(0)) card.dispose();
  fill(byId("estimates"));
  fillOnChange(byId("warnings"), [], warningItems);
  byId("facts").hidden = byId("workings").hidden = byId("sampled-share").hidden = true;
}

export function showResult(result, problem) {
  byId("facts").hidden = byId("workings").hidden = false;
  const facts = {
    method: result.method + (result.unbiased ? ", unbiased" : ""),
    samples: result.samples.toLocaleString("en"),
    time: `${brief(result.seconds)} s`,
    seed: String(result.seed),
  };
  for (const [name, text] of Object.entries(facts)) setText(byId(`fact-${name}`), text);
  const remark = shareRemark(result.details.sampled_share);
  setText(byId("sampled-share"), remark);
  byId("sampled-share").hidden = !remark;
  fillOnChange(byId("warnings"), result.warnings, warningItems);
  // The first snapshots of a sweep do not yet say which axes are parameters.
  if (cards.length === 0 || swept !== sweptNames(result).join()) {
    swept = sweptNames(result).join();
    for (const card of cards) card.dispose();
    cards = result.estimates.map((_, index) => cardFor(result, index, problem));
    fill(
      byId("estimates"),
      cards.map((card) => card.node),
    );
  }
  for (const card of cards) card.show(result);
  showConvergence(result, problem);
  const { steps, device, version } = result;
  const details = Object.entries({ ...result.details, steps, device, version });
  fillOnChange(
    byId("details"),
    details.filter(([name]) => !DRAWN_DETAILS.includes(name)),
    (pairs) => pairs.map(([name, value]) => [element("dt", {}, spaced(name)), element("dd", {}, detail(value, name))]),
  );
}

function showConvergence(result, problem) {
  byId("convergence").hidden = !hasHistory(result);
  // With an rtol too, atol alone is not the goal.
  const atol = problem.rtol || problem.samples ? null : problem.atol;
  convergencePlot.show("The widest half-width against work", (theme) =>
    convergence(
      result,
      result.estimates.slice(0, theme.series.length).map((estimate) => summaryOf(estimate).widest),
      atol,
      theme,
    ),
  );
}

const spaced = (name) => name.replaceAll("_", " ");
const isRecord = (value) => typeof value === "object" && value !== null && !Array.isArray(value);

function detail(value, name) {
  if (!Array.isArray(value) || value.length === 0 || !value.every(isRecord)) return inWords(value);
  const columns = [...new Set(value.flatMap(Object.keys))];
  return table(
    columns.map(spaced),
    value.map((row) => columns.map((column) => inWords(row[column]))),
    spaced(name),
  );
}

function inWords(value) {
  if (value === null || value === undefined) return "–";
  if (typeof value === "number") return Number.isSafeInteger(value) ? value.toLocaleString("en") : brief(value, 4);
  if (isRecord(value))
    return Object.entries(value)
      .map(([name, item]) => `${spaced(name)}: ${inWords(item)}`)
      .join("; ");
  if (!Array.isArray(value)) return String(value);
  const more = value.length > LONGEST_LIST ? `, and ${value.length - LONGEST_LIST} more` : "";
  return `[${value.slice(0, LONGEST_LIST).map(inWords).join(", ")}${more}]`;
}
