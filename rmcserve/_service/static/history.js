// The list of jobs, a page at a time. Each is a link.

import { listJobs } from "./api.js";
import { byId, element, fillOnChange, setText } from "./dom.js";
import { badge, statusOfJob } from "./status.js";

const JOBS_A_PAGE = 6;
const POLL_MS = 3000;
const list = byId("jobs");
const filters = { kind: byId("kind-filter"), state: byId("state-filter") };
// The cursor of each page after the first, up to the one in view.
let cursors = [];
let next = null;
let latestRequest = 0;
let timer;

export function moment(time) {
  const date = new Date(time);
  const isToday = date.toDateString() === new Date().toDateString();
  return date.toLocaleString(undefined, isToday ? { timeStyle: "short" } : { dateStyle: "medium" });
}

function row({ id, kind, estimate, state, status, created }) {
  const link = element(
    "a",
    { href: `#job/${id}`, "aria-current": location.hash === `#job/${id}` && "true" },
    element("span", { class: "what" }, estimate.join(", ")),
    badge(statusOfJob(state, status)),
    element("span", { class: "when" }, `${kind} · `, element("time", { datetime: created }, moment(created))),
  );
  return element("li", {}, link);
}

function show(page, isFiltered) {
  const focused = list.contains(document.activeElement) && document.activeElement.hash;
  fillOnChange(list, [page.jobs, location.hash], ([jobs]) => jobs.map(row));
  if (focused) [...list.querySelectorAll("a")].find((link) => link.hash === focused)?.focus({ preventScroll: true });
  next = page.next;
  byId("pages").hidden = next === null && cursors.length === 0;
  byId("older").ariaDisabled = String(next === null);
  byId("newer").ariaDisabled = String(cursors.length === 0);
  setText(byId("jobs-note"), page.jobs.length ? "" : isFiltered ? "No job matches." : "No jobs yet.");
}

export async function refreshHistory() {
  clearTimeout(timer);
  const request = ++latestRequest;
  const given = Object.entries({ kind: filters.kind.value, state: filters.state.value, cursor: cursors.at(-1) });
  const query = given.filter(([, value]) => value);
  try {
    const page = await listJobs([["limit", JOBS_A_PAGE], ...query]);
    if (request === latestRequest) show(page, query.length > 0);
  } catch (error) {
    if (request === latestRequest) setText(byId("jobs-note"), error.message);
    if (!error.mayPass) return;
  }
  if (request === latestRequest && !document.hidden) timer = setTimeout(refreshHistory, POLL_MS);
}

function turnTo(pages) {
  [cursors, next] = [pages, null];
  refreshHistory();
}

byId("older").addEventListener("click", () => next !== null && turnTo([...cursors, next]));
byId("newer").addEventListener("click", () => turnTo(cursors.slice(0, -1)));
for (const filter of Object.values(filters)) filter.addEventListener("change", () => turnTo([]));
document.addEventListener("visibilitychange", () => document.hidden || refreshHistory());
