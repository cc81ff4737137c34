// One loop's line in the overview.

import { RANKS, isAutomatic, isStale, missingPv, summary } from "./condition.js";
import { h, say } from "./dom.js";
import { reading } from "./format.js";

export const ROW_HEIGHT = 44;
export const SPARK_POINTS = 60;
export const COLUMNS = {
  name: "Loop", pv: "PV", setpoint: "Set point", output: "Output", spark: "PV, last minute", mode: "Mode", status: "Status",
};
const SVG = "http://www.w3.org/2000/svg";

/** At least 2 % of the value fills the height, so that noise looks flat. */
function sparkPath(past) {
  const known = past.filter((value) => value != null);
  const [low, high] = [Math.min(...known), Math.max(...known)];
  const middle = (low + high) / 2, range = Math.max(high - low, 0.02 * Math.abs(middle)) || 1;
  return past.map((value, index) => {
    if (value == null) return "";
    const y = 12 - (22 * (value - middle)) / range;
    return `${past[index - 1] == null ? "M" : "L"}${2 * (SPARK_POINTS - past.length + index)} ${y.toFixed(1)}`;
  }).join("");
}

export function row(name) {
  const cells = Object.fromEntries(Object.keys(COLUMNS).map((key) => [key, h(`span.${key}`, { role: "cell" })]));
  const [pv, setpoint, output, mode, badge, text] =
    ["value", "value", "value", "tag", "badge", "text"].map((kind) => h(`span.${kind}`));
  const [spark, line] = ["svg", "path"].map((tag) => document.createElementNS(SVG, tag));
  spark.setAttribute("viewBox", `0 0 ${2 * SPARK_POINTS} 24`);
  spark.append(line);
  const anchor = h("a", { href: `#/loops/${encodeURIComponent(name)}`, title: name }, name);
  for (const [key, child] of Object.entries({ name: anchor, pv, setpoint, output, spark, mode })) cells[key].append(child);
  cells.status.append(badge, text);
  const element = h("div.row", { role: "row", onclick: () => (location.hash = anchor.hash) }, Object.values(cells));

  function update(loop, index, past) {
    const level = RANKS[loop.rank];
    element.style.top = `${index * ROW_HEIGHT}px`;
    element.ariaRowIndex = index + 2;
    element.classList.toggle("stale", isStale(loop));
    say(pv, loop.pv == null ? missingPv(loop) : reading(loop.pv));
    pv.classList.toggle("missing", loop.pv == null);
    say(setpoint, reading(loop.setpoint));
    say(output, reading(loop.output));
    say(mode, loop.actual_mode);
    mode.classList.toggle("open", !isAutomatic(loop));
    say(badge, loop.rank ? `${level.sign} ${loop.stale ? "Stale" : level.name}` : "");
    badge.dataset.rank = level.key;
    say(text, (text.title = summary(loop)));
    line.setAttribute("d", sparkPath(past));
  }
  return { element, update };
}
