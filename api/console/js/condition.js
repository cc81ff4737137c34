// How a loop is doing: a rank for sorting, a few words for a list, and a sentence for its page.

import { sentence, words } from "./format.js";

export const [NORMAL, ADVICE, WARNING, FAULT] = [0, 1, 2, 3];
// Each rank has its own shape and word, so that colour never stands alone.
export const RANKS = [
  { key: "normal", sign: "", name: "Normal" },
  { key: "advice", sign: "◆", name: "Advice" },
  { key: "warning", sign: "▲", name: "Warning" },
  { key: "fault", sign: "■", name: "Fault" },
];

const MODES = {
  manual: "In manual: the output stays where it is put, and nothing corrects the pv.",
  auto: "In auto: imcd moves the output to keep the pv at the set point.",
  cascade: "In cascade: an outer loop gives the set point.",
  compensatory: "In compensatory mode: the operator sets the output, and feedback only steadies the plant.",
  shadow: "In shadow: imcd computes an output and never writes it.",
  hold: "Holding: imcd writes nothing for now.",
  shed: "Shed: the PLC has this loop, and imcd writes nothing.",
  standby: "On standby: this process follows the loop, and only the group's active member writes.",
};

export const modeMeaning = (mode) => MODES[mode];
const follows = (loop) => loop.actual_mode === "standby";
export const isAutomatic = (loop) => ["auto", "cascade"].includes(follows(loop) ? loop.mode : loop.actual_mode);
export const isStale = (loop) => loop.stale || loop.quality === "stale";

export function rank(loop) {
  if (loop.stale || loop.pv == null || loop.actual_mode === "hold") return FAULT;
  if (loop.actual_mode === "shed" || loop.alarms.some((alarm) => alarm !== "setpoint_ramp")) return WARNING;
  if (loop.reason && !loop.alarms.length && !follows(loop)) return WARNING; // such as a loop that imcd left in manual
  return loop.findings.length ? ADVICE : NORMAL;
}

/** What stands in place of a pv that cannot be used. */
export const missingPv = (loop) => (isStale(loop) ? "STALE" : "BAD");

export function summary(loop) {
  if (loop.stale) return "not being scanned";
  const parts = [[loop.alarms.map(words).join(", "), loop.reason].filter(Boolean).join(": "), ...loop.findings.map(words)];
  return [...parts, loop.testing && "step test"].filter(Boolean).join("; ");
}

export function explanation(loop) {
  if (loop.stale) return "This loop is not being scanned. Its values are old, and this process is not controlling it.";
  return [
    MODES[loop.actual_mode],
    loop.reason && `${loop.alarms.length && isAutomatic(loop) ? "Alarm" : "Cause"}: ${loop.reason.replace(/\.?$/, ".")}`,
    loop.mode !== loop.actual_mode && `The mode asked for is ${loop.mode}.`,
    loop.findings.length && sentence(`the assessment finds ${loop.findings.map(words).join(" and ")}`),
    loop.testing && "A step test is under way.",
  ].filter(Boolean).join(" ");
}
