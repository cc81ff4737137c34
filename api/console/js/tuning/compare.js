// Two tunings, key by key.

import { h, table } from "../dom.js";
import { exact } from "../format.js";
import { tuningOf } from "./fields.js";

function flat(value, path = []) {
  const nested = value && typeof value === "object" && (!Array.isArray(value) || value[0]?.constructor === Object);
  if (!nested) return [[path.join("."), exact(value)]];
  return Object.entries(value).flatMap(([key, item]) => flat(item, [...path, key]));
}

/** Each key as `[key, first, second]`. */
function sideBySide(...tunings) {
  const [first, second] = tunings.map((tuning) => new Map(flat(tuningOf(tuning))));
  const part = (key) => key.split(".")[0];
  return [...new Set([...first.keys(), ...second.keys()])]
    .sort((a, b) => part(a).localeCompare(part(b)))
    .map((key) => [key, first.get(key) ?? exact(null), second.get(key) ?? exact(null)]);
}

export const changes = (first, second) => sideBySide(first, second).filter(([, a, b]) => a !== b);

export function comparison(titles, first, second, { all = false } = {}) {
  const rows = (all ? sideBySide : changes)(first, second);
  if (!rows.length) return h("p.quiet", "The two tunings are the same.");
  return table(["Setting", ...titles], rows.map(([key, ...values]) =>
    all && values[0] !== values[1]
      ? [h("b", `≠ ${key}`), ...values.map((value) => h("b.prose", value))]
      : [key, ...values.map((value) => h("span.prose", value))]));
}
