// The menu of examples and drafts.

import { listExamples, send, uploadData } from "./api.js";
import { byId, element, fill } from "./dom.js";
import { drafts } from "./drafts.js";
import { dataOf, withData } from "./edits.js";
import { moment } from "./history.js";
import { currentDraft, currentRoute } from "./problem.js";

const KINDS = {
  ode: "Ordinary differential equations",
  sde: "Stochastic differential equations",
  pde: "Partial differential equations",
  integral_equation: "Integral equations",
  linear_system: "Large linear systems",
  expectation: "Expectations and integrals",
};
const menu = byId("picker");
let examples = [];

export async function loadExamples() {
  if (examples.length > 0) return examples;
  examples = await listExamples();
  showPicker();
  return examples;
}

/** The service reads no paths, so the files that an example names are uploaded, and named by their ids. */
export async function runnableText({ text, files }) {
  for (const [name, file] of dataOf(text)) {
    if (!Object.hasOwn(files, file)) continue;
    const bytes = await (await send(files[file])).blob();
    text = withData(text, name, (await uploadData(file.split("/").at(-1), bytes)).id, file);
  }
  return text;
}

const option = (route, label) => element("option", { value: route }, label);
const group = (label, options) => options.length > 0 && element("optgroup", { label }, options);

export function showPicker() {
  const kinds = new Set([...Object.keys(KINDS), ...examples.map((example) => example.kind)]);
  const ofKind = (kind) =>
    examples
      .filter((example) => example.kind === kind)
      .map(({ name, title }) => option(`example/${name}`, `${name}: ${title.split(/[:;]/)[0].slice(0, 80)}`));
  const draftOption = ({ id, text, time }) =>
    option(`draft/${id}`, `Draft of ${moment(time)}: ${text.trim().split("\n")[0].replace(/^#\s*/, "").slice(0, 60)}`);
  fill(
    menu,
    element("option", { value: "", disabled: true }, "Start from an example…"),
    group("Your drafts", drafts().map(draftOption)),
    [...kinds].map((kind) => group(KINDS[kind] ?? kind, ofKind(kind))),
  );
  menu.value = currentDraft() === null ? currentRoute() : `draft/${currentDraft()}`;
  if (menu.selectedIndex < 0) menu.selectedIndex = 0;
}
