// The job in view: follows it to its end, and cancels, downloads or deletes it.

import { cancelJob, deleteJob, readJob } from "./api.js";
import { asCsv } from "./csv.js";
import { byId, download, fillOnChange, onSubmit, setText, whileBusy } from "./dom.js";
import { followEvents } from "./events.js";
import { refreshHistory } from "./history.js";
import { parseJson, writeJson } from "./json.js";
import { counted } from "./numbers.js";
import { askToRefine } from "./refine.js";
import { clearResult, showResult } from "./result.js";
import { badge, describeStatus, statusCounts, statusOfJob } from "./status.js";

const panel = byId("outcome");
let job = null;
let watch = new AbortController();

const isLive = ({ state }) => state === "queued" || state === "running";

export const jobInView = () => job;

export function closeJob() {
  watch.abort();
  watch = new AbortController();
  job = null;
  clearResult();
  complain("");
  panel.dataset.status = panel.dataset.tone = "";
  byId("job").hidden = byId("disconnected").hidden = true;
  byId("welcome").hidden = false;
  document.title = "rmcserve";
}

/** Calls `onRead` with the job once it is known, and resolves when it has ended or is no longer in view. */
export async function openJob(id, onRead) {
  closeJob();
  const { signal } = watch;
  byId("welcome").hidden = true;
  try {
    const stored = await readJob(id, signal);
    signal.throwIfAborted();
    onRead(stored);
    // The stream starts with older snapshots than the job's own, and the numbers should not run backwards.
    show(isLive(stored) ? { ...stored, result: null } : stored);
    if (isLive(stored)) await follow(id, signal);
  } catch (error) {
    if (signal.aborted) return;
    closeJob();
    complain(`Job ${id} cannot be shown: ${error.message}`);
  }
}

async function follow(id, signal) {
  let waiting = null;
  // Only the newest snapshot of each frame is parsed, so a slow or hidden tab never falls behind.
  const showWaiting = () => {
    if (waiting !== null && !signal.aborted) show({ ...job, state: "running", result: parseJson(waiting) });
    waiting = null;
  };
  const onEvent = ({ event, data }) => {
    if (signal.aborted) return;
    if (event === "estimate") {
      if (waiting === null) requestAnimationFrame(showWaiting);
      waiting = data;
    } else if (event === "obstacle") {
      complain(parseJson(data).detail);
    } else if (event === "result" || event === "error") {
      waiting = null;
      complain("");
      show({ ...job, ...ending(event, parseJson(data)) });
    }
  };
  await followEvents(id, { signal, onEvent, onConnection: (isUp) => (byId("disconnected").hidden = isUp) });
  refreshHistory();
}

function ending(event, body) {
  if (event === "result") return { state: body.status === "cancelled" ? "cancelled" : "done", result: body };
  return { state: body.code === "cancelled" ? "cancelled" : "failed", result: null, error: body };
}

function show(latest) {
  // The last snapshot of a job that failed is no answer.
  job = { ...latest, result: latest.result?.status === "running" && !isLive(latest) ? null : latest.result };
  const status = statusOfJob(job.state, job.result?.status);
  const { label, tone, meaning } = describeStatus(status);
  Object.assign(panel.dataset, { status, tone });
  document.title = `${label} · rmcserve`;
  byId("job").hidden = false;
  fillOnChange(byId("status"), status, badge);
  setText(byId("meaning"), meaning(job.result) + exceptions(job.result));
  setText(byId("failure"), job.state === "failed" ? (job.error?.detail ?? "") : "");
  const wasOnCancel = document.activeElement === byId("cancel");
  byId("cancel").hidden = !isLive(job);
  byId("delete").hidden = isLive(job);
  for (const id of ["refine", "save-json", "save-csv"]) byId(id).hidden = isLive(job) || !job.result;
  if (wasOnCancel && !isLive(job)) byId(job.result ? "refine" : "delete").focus();
  byId("refined").hidden = !job.refines;
  if (job.refines) byId("refined").hash = `job/${job.refines}`;
  if (job.result) showResult(job.result, job.problem);
  else clearResult();
}

/** The result's status is that of its worst value, and should not hide that others did better. */
function exceptions(result) {
  const better = statusCounts(result?.estimates ?? []).filter(([name]) => name !== result.status);
  const tally = better.map(([name, count]) => counted(count, `${describeStatus(name).label.toLowerCase()} value`));
  return better.length ? ` This does not apply to ${tally.join(" and ")}.` : "";
}

const complain = (text) => setText(byId("job-complaint"), text);

byId("cancel").addEventListener("click", () =>
  whileBusy(byId("cancel"), () =>
    cancelJob(job.id).then(
      () => complain(""),
      (error) => complain(error.message),
    ),
  ),
);
byId("refine").addEventListener("click", () => askToRefine(job));
byId("save-json").addEventListener("click", () =>
  download(`rmcserve-${job.id}.json`, "application/json", `${writeJson(job.result)}\n`),
);
byId("save-csv").addEventListener("click", () => download(`rmcserve-${job.id}.csv`, "text/csv", asCsv(job.result)));
byId("delete").addEventListener("click", () => byId("delete-dialog").showModal());
onSubmit(byId("delete-dialog"), async () => {
  await deleteJob(job.id);
  location.replace("#");
  refreshHistory();
});
