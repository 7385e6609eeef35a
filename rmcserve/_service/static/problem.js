// The problem being edited: keeps its draft, has the service check it, and shows an error at its place.

import { checkProblem } from "./api.js";
import { byId, element, fill } from "./dom.js";
import { areDraftsSaved, dropDraft, keepDraft } from "./drafts.js";
import { Editor } from "./editor.js";
import { warningItems } from "./result.js";
import { locate } from "./source.js";
import { randomId, tabStore } from "./storage.js";

const PAUSE_MS = 450;
const verdict = byId("verdict");
/** Where the text came from (the address's fragment), what it was then, and the draft that holds any edits. */
let origin = { route: null, text: "", draft: randomId() };
/** The text whose reading is in view, and the check that is with the service. */
let acceptedText = null;
let checking = Promise.resolve();
let edition = 0;
let timer;
let isReadingOpen = false;

export const editor = new Editor(byId("editor"), () => {
  if (isEdited()) keepDraft(origin.draft, editor.text);
  else dropDraft(origin.draft);
  changed(PAUSE_MS);
});

export const isEdited = () => editor.text !== origin.text;
export const currentDraft = () => (isEdited() ? origin.draft : null);
export const currentRoute = () => origin.route;

function changed(pause) {
  tabStore.set("problem", { origin, text: editor.text });
  stopChecking();
  verdict.ariaBusy = String(editor.text !== acceptedText);
  if (editor.text !== acceptedText) timer = setTimeout(queueCheck, pause);
  document.dispatchEvent(new Event("problemchange"));
}

/** Edits that this replaces stay among the drafts, and a notice leads back to them. */
export function loadProblem(route, text, draft = null) {
  const left = currentDraft();
  byId("kept").hidden = left === null || left === draft;
  byId("kept").querySelector("a").hash = `draft/${left}`;
  editor.text = text;
  origin = { route, text: draft === null ? editor.text : "", draft: draft ?? randomId() };
  changed(0);
}

/** After a reload, the tab goes on where it was. */
export function resumeProblem(route) {
  const saved = tabStore.get("problem");
  if (!saved || (route !== "" && saved.origin.route !== route)) return;
  [origin, editor.text] = [saved.origin, saved.text];
  changed(0);
}

/** `text` has become the job at `route`. Anything typed since it was sent is still a draft. */
export function adoptJob(route, text) {
  origin = { ...origin, route, text };
  if (!isEdited()) dropDraft(origin.draft);
  byId("kept").hidden = true;
  changed(0);
}

export const recheck = () => changed(0);

function stopChecking() {
  clearTimeout(timer);
  edition += 1;
}

/** One at a time: reading a large problem can hold a worker for seconds, even after its request is abandoned. */
function queueCheck() {
  const queued = edition;
  checking = checking.then(() => queued === edition && check(editor.text, () => queued === edition));
}

async function check(text, isWanted) {
  if (text.trim() === "") return conclude("idle", "Type a problem in TOML or JSON, or start from an example.");
  try {
    const reading = await checkProblem(text);
    if (!isWanted()) return;
    showReading(reading);
    acceptedText = text;
  } catch (error) {
    if (isWanted()) showFault(error, text);
  }
}

function conclude(tone, ...content) {
  acceptedText = null;
  verdict.dataset.tone = tone;
  verdict.ariaBusy = "false";
  fill(verdict, content);
}

function showReading({ problem, method, reading, warnings }) {
  editor.mark(null);
  const summary = element(
    "summary",
    {},
    "Read as ",
    element("code", {}, problem.kind),
    ", to be solved by ",
    element("code", {}, method),
  );
  const ontoggle = (event) => (isReadingOpen = event.target.open);
  conclude(
    "idle",
    element("details", { open: isReadingOpen, ontoggle }, summary, element("pre", {}, reading.join("\n"))),
    element("ul", { class: "warnings" }, warningItems(warnings)),
  );
}

/** `text` is what was sent. With `goThere`, the caret moves to the place. */
export function showFault(error, text, { goThere = false } = {}) {
  const isInvalid = error.details?.code === "invalid_problem";
  // The text has moved on, and its own check is under way.
  if (isInvalid && text !== editor.text) return;
  stopChecking();
  if (!isInvalid) return conclude("danger", element("p", {}, error.message));
  const { field, message } = error.details;
  const span = locate(text, error.details);
  editor.mark(span);
  if (span === null) return conclude("danger", element("pre", {}, error.message));
  const line = `Line ${text.slice(0, span.start).split("\n").length}`;
  const place = element("button", { type: "button", class: "link", onclick: () => editor.select(span) }, line);
  conclude("danger", element("p", {}, place, field && element("code", {}, field)), element("p", {}, message));
  if (goThere) editor.select(span);
}

addEventListener("beforeunload", (event) => isEdited() && !areDraftsSaved() && event.preventDefault());
