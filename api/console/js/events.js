// The audit trail, of one loop or of all.

import { get, poll } from "./api.js";
import { button, card, fill, h, table } from "./dom.js";
import { exact, moment, words } from "./format.js";
import { outcome } from "./forms.js";
import { follow } from "./live.js";

const ACTIONS = { setpoint: "set point", rollback: "roll back" };

function what({ action, detail }) {
  if (action === "hold" || action === "shed") return h("b", action); // its `mode` is only the one asked for
  const short = (value) => exact(typeof value === "number" ? Number(value.toPrecision(7)) : value);
  const plain = Object.entries(detail).filter(([, value]) => value !== null && typeof value !== "object");
  const text = "new" in detail && typeof detail.new !== "object"
    ? `${short(detail.old)} → ${short(detail.new)}`
    : plain.slice(0, 3).map(([key, value]) => `${words(key)} ${short(value)}`).join(", ");
  return [h("b", ACTIONS[action] ?? words(action)), text && `: ${text}`];
}

export function eventList(name, size, signal) {
  let pages = [], entries = [], drawn = null;
  const [list, result] = [h("div.events"), outcome()];
  const turn = (to) => {
    pages = to;
    refresh();
  };
  const newer = button("Newer", () => turn(pages.slice(0, -1)));
  const older = button("Older", () => turn([...pages, entries.at(-1).id]));
  const refresh = poll(signal, () => 3, async () => {
    const query = { limit: size, ...(name && { loop: name }), ...(pages.length && { before: pages.at(-1) }) };
    entries = await get(`audit?${new URLSearchParams(query)}`);
    result.show();
    newer.disabled = !pages.length;
    older.disabled = entries.length < size;
    if (drawn === (drawn = entries[0]?.id)) return;
    const loop = (entry) => entry.loop && h("a", { href: `#/loops/${encodeURIComponent(entry.loop)}` }, entry.loop);
    fill(list, table(
      ["Time", ...(name ? [] : ["Loop"]), "Event", "By", "Reason"],
      entries.map((entry) =>
        [h("time", moment(entry.time)), ...(name ? [] : [loop(entry)]), what(entry), h("span.whole", entry.author), h("span.prose", entry.reason)])));
  }, result.fail);
  return { element: card("Events", list, result, h("div.actions", newer, older)), refresh };
}

export function eventsPage(signal) {
  follow("interval=2", signal, () => {}); // for the state of the link
  return { element: h("div.page", eventList(null, 50, signal).element) };
}
