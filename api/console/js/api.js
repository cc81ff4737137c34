// Requests to the service. A refusal is thrown with the problem document's words.

import { session } from "./session.js";

export class Refusal extends Error {
  constructor(message, status = 0, fields = []) {
    super(message);
    Object.assign(this, { status, fields });
  }
}

export const loopRoute = (name) => `loops/${encodeURIComponent(name)}`;

export async function open(route, options) {
  const token = session.token();
  const headers = { Authorization: `Bearer ${token}`, ...options.headers };
  const response = await fetch(`api/v1/${route}`, { cache: "no-store", ...options, headers });
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  if (response.status === 401 && token && token === session.token()) {
    session.end("That token is not known. It may have been revoked.");
  }
  const fields = problem.errors?.map((error) => error.field);
  throw new Refusal(problem.detail ?? `The service answered ${response.status}.`, response.status, fields);
}

/** `revision` is the one that a change must find in force. `patience` is in seconds. */
export async function request(method, route, body, { revision, patience = 60 } = {}) {
  const options = {
    method,
    headers: revision ? { "If-Match": `"${revision}"` } : {},
    body: body instanceof Blob ? body : JSON.stringify(body),
    signal: AbortSignal.timeout(1000 * patience),
  };
  try {
    return await (await open(route, options)).json();
  } catch (error) {
    if (error.status === 412) error.message = "Someone else has retuned this loop since. Nothing was changed.";
    if (error instanceof Refusal) throw error;
    const doubt = method === "GET" ? "" : " If this was a change, check whether it took effect.";
    throw new Refusal(`The service did not answer.${doubt}`);
  }
}

export const get = (route) => request("GET", route, undefined, { patience: 20 });

/** Runs `job` now and `seconds()` after each end, until `signal` aborts. Returns a way to run it early. */
export function poll(signal, seconds, job, failed = () => {}) {
  let timer, running = false, again = false;
  async function run() {
    clearTimeout(timer);
    if (signal.aborted) return;
    if (running) return void (again = true);
    running = true;
    again = false;
    let wait = null;
    await job().catch((error) => {
      wait = 3;
      failed(error);
    });
    running = false;
    timer = setTimeout(run, again ? 0 : 1000 * (wait ?? seconds()));
  }
  queueMicrotask(run);
  return run;
}
