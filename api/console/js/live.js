// Follows the stream, and knows when it has stopped. Only elapsed time counts, never the browser's date.

import { open } from "./api.js";

const SILENCE = 4000;
const RETRY = 1000;

/** `state` is connecting, live or lost. `time` is the service's at the last frame, and so is `group`, if it is in one. */
export const link = Object.assign(new EventTarget(), { state: "connecting", time: null, databaseUp: true, why: "", group: null });

export const isStandby = () => link.group?.role === "standby";
export const takesChanges = () => link.state === "live" && !isStandby();

function report(changes) {
  Object.assign(link, changes).dispatchEvent(new Event("change"));
}

async function* events(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = "", part; !(part = await reader.read()).done; ) {
    const blocks = (rest + part.value).split("\n\n");
    rest = blocks.pop();
    for (const block of blocks) {
      const [, kind, data] = block.match(/^event: (\w+)\ndata: (.*)$/s) ?? [];
      if (kind) yield [kind, JSON.parse(data)];
    }
  }
}

async function read(query, signal, onFrame) {
  const attempt = new AbortController();
  const stop = () => attempt.abort();
  // A hidden tab gives up its stream: a browser has only six connections for all its tabs.
  const hide = () => document.hidden && stop();
  signal.addEventListener("abort", stop, { signal: attempt.signal });
  document.addEventListener("visibilitychange", hide, { signal: attempt.signal });
  let watchdog = setTimeout(stop, SILENCE), loops = [];
  try {
    for await (const [kind, data] of events(await open(`stream?${query}`, { signal: attempt.signal }))) {
      if (signal.aborted) return;
      if (kind === "loops") loops.push(...data);
      if (kind !== "frame") continue;
      clearTimeout(watchdog);
      watchdog = setTimeout(stop, SILENCE);
      const resumed = link.state !== "live";
      const group = data.group ? { name: data.group, role: data.role, epoch: data.epoch, active: data.active } : null;
      report({ state: "live", time: data.time, databaseUp: data.database_up, group });
      onFrame(loops, resumed);
      loops = [];
    }
  } finally {
    clearTimeout(watchdog);
    stop();
  }
}

const next = (target, type) => new Promise((resolve) => target.addEventListener(type, resolve, { once: true }));

/** Calls `onFrame(loops, resumed)` until `signal` aborts. A loop that does not exist gives an empty frame. */
export async function follow(query, signal, onFrame) {
  if (link.state === "live") report({ state: "connecting" });
  while (!signal.aborted) {
    const error = await read(query, signal, onFrame).catch((error) => error);
    if (signal.aborted) return;
    const absent = [404, 422].includes(error?.status);
    if (absent) onFrame([], false);
    report({ state: absent || document.hidden ? "connecting" : "lost", why: error?.status ? error.message : "" });
    await (document.hidden ? next(document, "visibilitychange") : new Promise((go) => setTimeout(go, RETRY)));
  }
}
