// Asks for a tighter goal, and opens the job that continues to it.

import { refineJob } from "./api.js";
import { byId, onSubmit } from "./dom.js";
import { knownValues } from "./grids.js";
import { brief } from "./numbers.js";

const KEYS = ["atol", "rtol", "samples", "max_seconds"];
const DEFAULT_SECONDS = 60;
const dialog = byId("refine-dialog");
let id = null;

/** Half the width, which takes about four times the samples. A goal that was not reached is kept. */
function suggestion({ problem, result }) {
  const { atol, rtol, samples, max_seconds: seconds } = problem;
  const isOutOfTime = result.warnings.some(({ code }) => code === "out_of_time" || code === "no_samples");
  const factor = isOutOfTime || result.status === "cancelled" ? 1 : 2;
  const budget = { max_seconds: isOutOfTime ? 4 * (seconds ?? DEFAULT_SECONDS) : seconds };
  if (samples) return { samples: samples * factor ** 2, ...budget };
  if (factor === 1) return { atol, rtol, ...budget };
  // A run often ends well inside its tolerance, and half of that tolerance would then change nothing.
  const values = result.estimates.flatMap(knownValues);
  const largest = (measure) => values.reduce((most, value) => Math.max(most, measure(value) || 0), 0);
  const halved = (tolerance) => Number((tolerance / factor).toPrecision(2));
  if (!atol && !rtol) return { atol: halved(largest(({ error }) => error)), ...budget };
  const used = Math.min(
    largest(({ mean, error }) => error / Math.max(atol ?? 0, (rtol ?? 0) * Math.abs(mean))) || 1,
    1,
  );
  return { atol: halved(atol * used), rtol: halved(rtol * used), ...budget };
}

export function askToRefine(job) {
  if (id !== job.id) {
    const [goal, fields] = [suggestion(job), dialog.querySelector("form").elements];
    for (const key of KEYS) fields[key].value = goal[key] ? brief(goal[key], 15) : "";
  }
  id = job.id;
  dialog.showModal();
}

onSubmit(dialog, async (fields) => {
  const goal = {};
  for (const key of KEYS) {
    const typed = fields[key].value.trim();
    if (typed === "") continue;
    goal[key] = Number(typed);
    if (!Number.isFinite(goal[key])) throw new Error(`${key}: expected a number such as 0.01 or 1e6, not ${typed}`);
  }
  location.hash = `job/${(await refineJob(id, goal)).id}`;
});
