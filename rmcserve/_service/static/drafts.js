// What was typed is kept in the browser: as a draft until it has run, and then as the text of its job.

import { browserStore } from "./storage.js";

const MOST_DRAFTS = 30;
const MOST_JOBS = 100;
const LONGEST_JOB_TEXT = 20_000;

/** Newest first. */
export const drafts = () => browserStore.get("drafts", []);
export const areDraftsSaved = () => browserStore.isSaved("drafts");

export function dropDraft(id) {
  browserStore.set(
    "drafts",
    drafts().filter((draft) => draft.id !== id),
  );
}

export function keepDraft(id, text) {
  const others = drafts().filter((draft) => draft.id !== id && draft.text !== text);
  browserStore.set("drafts", [{ id, text, time: Date.now() }, ...others].slice(0, MOST_DRAFTS));
}

/** The service keeps a job's problem, but not its comments or layout. */
export function keepJobText(id, text) {
  if (text.length > LONGEST_JOB_TEXT) return;
  browserStore.set("jobs", [{ id, text }, ...browserStore.get("jobs", [])].slice(0, MOST_JOBS));
}

export const jobText = (id) => browserStore.get("jobs", []).find((job) => job.id === id)?.text;
