// Numbers and times for people.

export const NONE = "–";

/** A live value. The decimals are fixed within a range, so that the digits stand still. */
export function reading(value) {
  if (value == null) return NONE;
  const size = Math.abs(value);
  if (size >= 1e7 || (size && size < 1e-3)) return value.toExponential(2);
  return value.toFixed(size >= 1e4 ? 0 : size >= 1e3 ? 1 : size >= 1 || !size ? 2 : 4);
}

export const figure = (value, unit = "") => (value == null ? NONE : `${Number(value.toPrecision(3))}${unit}`);

export const percent = (ratio) => (ratio == null ? NONE : `${Math.round(100 * ratio)} %`);

export const exact = (value) =>
  value == null ? NONE : typeof value === "object" ? JSON.stringify(value).replaceAll(",", ", ") : String(value);

export function span(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${figure(seconds / 3600)} h`;
}

const two = (number) => String(number).padStart(2, "0");

export function clock(epoch) {
  const at = new Date(1000 * epoch);
  return [at.getHours(), at.getMinutes(), at.getSeconds()].map(two).join(":");
}

export function moment(iso) {
  const at = new Date(iso);
  return `${at.getFullYear()}-${two(at.getMonth() + 1)}-${two(at.getDate())} ${clock(at / 1000)}`;
}

export const words = (key) => key.replaceAll("_", " ");

export const sentence = (text) => text[0].toUpperCase() + text.slice(1) + (text.endsWith(".") ? "" : ".");
