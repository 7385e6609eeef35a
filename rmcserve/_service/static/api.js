// Calls to the service. Addresses are relative, so the page also works under a proxy's prefix.

import { parseJson } from "./json.js";
import { replaceToken, token } from "./token.js";

export const ROOT = new URL("..", import.meta.url).href.replace(/\/$/, "");

/** Problem details (RFC 9457). A status of 0 means that no answer came. */
export class Fault extends Error {
  constructor(details) {
    super(details.detail);
    this.details = details;
    this.status = details.status;
  }

  get mayPass() {
    return this.status === 0 || this.status === 429 || this.status >= 500;
  }
}

async function reaching(work, signal) {
  try {
    return await work;
  } catch {
    signal?.throwIfAborted();
    throw new Fault({ status: 0, detail: `The service at ${ROOT} cannot be reached. Is it still running?` });
  }
}

async function faultOf(response) {
  const details = await response.json().catch(() => null);
  const { status, statusText } = response;
  // A proxy's own errors are not problem details.
  const detail = details?.detail ?? `The service answered ${status} ${statusText}`;
  const wait = response.headers.get("Retry-After");
  return new Fault({ ...details, status, detail: wait ? `${detail} (try again in ${wait} s)` : String(detail) });
}

export async function send(path, options = {}) {
  for (;;) {
    const sent = token();
    const headers = { ...options.headers, ...(sent !== null && { Authorization: `Bearer ${sent}` }) };
    const response = await reaching(fetch(`${ROOT}/${path}`, { ...options, headers }), options.signal);
    if (response.ok) return response;
    const fault = await faultOf(response);
    if (response.status !== 401 || !(await replaceToken(sent))) throw fault;
  }
}

async function call(path, options = {}) {
  const response = await send(path, { cache: "no-store", ...options });
  return parseJson(await reaching(response.text(), options.signal));
}

const post = (type, body, headers = {}) => ({ method: "POST", body, headers: { "Content-Type": type, ...headers } });

export const mediaType = (text) => (/^\s*\{/.test(text) ? "application/json" : "application/toml");
export const jobPath = (id) => `v1/jobs/${encodeURIComponent(id)}`;

export const listExamples = async () => (await call("v1/examples")).examples;
export const checkProblem = (text) => call("v1/check", post(mediaType(text), text));
export const submitJob = (text, key) => call("v1/jobs", post(mediaType(text), text, { "Idempotency-Key": key }));
export const listJobs = (query) => call(`v1/jobs?${new URLSearchParams(query)}`);
export const readJob = (id, signal) => call(jobPath(id), { signal });
export const cancelJob = (id) => call(`${jobPath(id)}/cancel`, { method: "POST" });
export const refineJob = (id, goal) => call(`${jobPath(id)}/refine`, post("application/json", JSON.stringify(goal)));
export const deleteJob = (id) => send(jobPath(id), { method: "DELETE" });
export const uploadData = (name, bytes) =>
  call(`v1/data?${new URLSearchParams({ name })}`, post("application/octet-stream", bytes));
