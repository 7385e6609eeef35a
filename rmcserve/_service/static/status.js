// What each status says to a reader. Only a result that met its goal gets the tone `good`.

import { element } from "./dom.js";
import { percent } from "./numbers.js";

const BEST_FIRST = ["converged", "finished", "running", "out_of_budget", "cancelled", "unreliable"];
const STATUSES = {
  queued: { label: "Queued", tone: "idle", meaning: () => "Waiting for a worker." },
  running: { label: "Running", tone: "live", flag: "so far", meaning: () => "These numbers are provisional." },
  converged: {
    label: "Converged",
    tone: "good",
    meaning: (result) => `The tolerance is met, at ${percent(result.confidence)} confidence.`,
  },
  finished: {
    label: "Finished",
    tone: "good",
    meaning: (result) => `All samples are drawn, for ${percent(result.confidence)} intervals.`,
  },
  out_of_budget: {
    label: "Out of budget",
    tone: "caution",
    flag: "wider than asked",
    meaning: () => "The intervals hold, but are wider than asked.",
  },
  unreliable: {
    label: "Unreliable",
    tone: "danger",
    flag: "not to be trusted",
    meaning: () => "The truth may lie far outside these intervals.",
  },
  cancelled: {
    label: "Cancelled",
    tone: "idle",
    flag: "stopped early",
    meaning: (result) =>
      result?.samples
        ? "Stopped before the goal was met. These are the numbers so far."
        : "Stopped before there was an estimate.",
  },
  failed: { label: "Failed", tone: "danger", meaning: () => "There is no result." },
};

/** A status that this page does not know is shown by its name, and not as a success. */
export const describeStatus = (name) => STATUSES[name] ?? { label: name, tone: "caution", meaning: () => "" };

/** A value that does not exist, as outside a domain, is no success. */
export const isAbsent = ({ mean, status }) => mean === null && describeStatus(status).tone === "good";

/** Pairs of a status and how many of the estimates' values have it, with the best first. */
export function statusCounts(estimates) {
  const counts = new Map();
  for (const estimate of estimates) {
    const means = [estimate.mean].flat(Infinity);
    [estimate.status].flat(Infinity).forEach((status, at) => {
      if (!isAbsent({ mean: means[at], status })) counts.set(status, (counts.get(status) ?? 0) + 1);
    });
  }
  return [...counts].sort(([a], [b]) => BEST_FIRST.indexOf(a) - BEST_FIRST.indexOf(b));
}

/** A job that is `done` may still be `unreliable`, so there the result speaks. */
export const statusOfJob = (state, resultStatus) => (state === "done" ? (resultStatus ?? state) : state);

export function badge(name) {
  const { label, tone } = describeStatus(name);
  return element("span", { class: "badge", "data-tone": tone, "data-status": name }, label);
}
