// Joins the parts. The address's fragment says what is in view: #example/NAME, #draft/ID or #job/ID.

import { submitJob } from "./api.js";
import { byId, setText, whileBusy } from "./dom.js";
import { drafts, jobText, keepJobText } from "./drafts.js";
import { withSeed } from "./edits.js";
import { refreshHistory } from "./history.js";
import { closeJob, jobInView, openJob } from "./job.js";
import { asToml } from "./literals.js";
import { loadExamples, runnableText, showPicker } from "./picker.js";
import { redrawPlots } from "./plot.js";
import { adoptJob, currentRoute, editor, isEdited, loadProblem, recheck, resumeProblem, showFault } from "./problem.js";
import "./snippets.js";
import { randomId } from "./storage.js";
import { onTokenEntered } from "./token.js";
import "./upload.js";

const FIRST_EXAMPLE = "plain_recursion";
const route = () => location.hash.slice(1);
/** A submission that got no answer. Sent again under its key, it cannot become a second job. */
let unanswered = null;
/** The editor is about to be filled, and a run has to wait for that. */
let loading = Promise.resolve();

async function textOfExample(name) {
  const examples = await loadExamples();
  const example = examples.find((each) => each.name === name);
  if (!example) throw new Error(`There is no example called ${name}.`);
  return runnableText(example);
}

function showJob(here, id) {
  openJob(id, (job) => {
    if (currentRoute() !== here) loadProblem(here, jobText(id) ?? asToml(job.problem));
    markStale();
    // On a narrow screen the result is below the editor.
    if (byId("outcome").offsetTop > byId("problem").offsetTop) queueMicrotask(() => byId("outcome").scrollIntoView());
    else if (byId("outcome").getBoundingClientRect().top < 0) scrollTo(0, 0);
  });
}

async function showRoute({ keepText = false } = {}) {
  const here = route();
  const [, kind, name] = /^(\w+)\/(.+)$/.exec(here) ?? [];
  refreshHistory();
  if (kind === "job") return showJob(here, name);
  closeJob();
  if (keepText) return;
  try {
    if (kind === "draft") {
      const draft = drafts().find((each) => each.id === name);
      if (draft) loadProblem(here, draft.text, draft.id);
      else if (editor.text === "") throw new Error("That draft has been run, or is kept in another browser.");
    } else if (kind === "example" || currentRoute() === null) {
      const text = await textOfExample(name ?? FIRST_EXAMPLE);
      // Meanwhile the reader may have gone elsewhere, or begun to type.
      if (route() === here && (kind || !isEdited())) loadProblem(`example/${name ?? FIRST_EXAMPLE}`, text);
    }
  } catch (error) {
    if (route() === here) setText(byId("job-complaint"), error.message);
  }
}

function go(to) {
  if (to !== route()) history.pushState(null, "", `#${to}`);
  loading = showRoute();
}

async function run() {
  await loading;
  const text = editor.text;
  if (unanswered?.text !== text) unanswered = { text, key: randomId() };
  try {
    const { id } = await submitJob(text, unanswered.key);
    unanswered = null;
    keepJobText(id, text);
    adoptJob(`job/${id}`, text);
    go(`job/${id}`);
  } catch (error) {
    showFault(error, text, { goThere: true });
  }
}

function markStale() {
  byId("stale").hidden = !isEdited();
}

function start() {
  loadExamples().catch((error) => setText(byId("job-complaint"), error.message));
  loading = showRoute({ keepText: currentRoute() !== null });
}

byId("run").addEventListener("click", () => whileBusy(byId("run"), run));
byId("picker").addEventListener("change", ({ target }) => go(target.value));
byId("keep-seed").addEventListener("click", () => editor.rewrite(withSeed(editor.text, jobInView().result.seed)));
for (const button of document.querySelectorAll("dialog .dismiss")) {
  button.addEventListener("click", () => button.closest("dialog").close());
}
document.addEventListener("keydown", (event) => {
  if (event.key !== "Enter" || !(event.ctrlKey || event.metaKey) || document.querySelector("dialog[open]")) return;
  event.preventDefault();
  byId("run").click();
});
document.addEventListener("problemchange", () => {
  showPicker();
  markStale();
});
document.addEventListener("themechange", redrawPlots);
addEventListener("hashchange", () => (loading = showRoute()));
onTokenEntered(() => {
  recheck();
  start();
});
if (/Mac|iPhone|iPad/.test(navigator.platform)) setText(byId("modifier"), "⌘");

resumeProblem(route());
start();
