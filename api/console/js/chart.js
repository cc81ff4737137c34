// Plots, by uPlot. Lines differ in dash and weight, never in colour alone.

import { h } from "./dom.js";
import { clock, figure, reading } from "./format.js";

const FONT = "12px system-ui, sans-serif";
const GUTTER = 76; // for the names of limits, which would hide data inside the plot
const MUTED = "#59616a";
export const PENS = {
  main: { stroke: "#14181c", width: 1.75 },
  reference: { stroke: "#6b737c", width: 1.5, dash: [7, 4] },
  second: { stroke: "#3f566b", width: 1.5 },
  measured: { stroke: "#9aa1a8", width: 3 },
};
export const stepped = () => ({ paths: uPlot.paths.stepped({ align: 1 }) });

/** Draws `limits` (`{ value, label }`) across the plot, and `marks` (`{ time, label }`) down it. */
function annotate(plot, { limits = [], marks = [] }) {
  const { ctx, bbox: { left, top, width, height } } = plot, unit = uPlot.pxRatio;
  const line = (x0, y0, x1, y1) => ctx.stroke(new Path2D(`M${x0} ${y0}L${x1} ${y1}`));
  const label = (text, x, y) => {
    const length = ctx.measureText(text).width + 8 * unit;
    x = Math.min(x, left + width - length);
    ctx.fillStyle = "#e3e5e7";
    ctx.fillRect(x, y, length, 16 * unit);
    ctx.fillStyle = "#14181c";
    ctx.fillText(text, x + 4 * unit, y + 8.5 * unit);
  };
  ctx.save();
  Object.assign(ctx, { strokeStyle: MUTED, lineWidth: unit, textAlign: "left", textBaseline: "middle" });
  ctx.font = FONT.replace("12", 12 * unit);
  ctx.setLineDash([unit, 3 * unit]);
  for (const { value, label: text } of limits) {
    const y = plot.valToPos(value, "y", true);
    if (!(y >= top && y <= top + height)) continue;
    line(left, y, left + width, y);
    ctx.fillStyle = MUTED;
    ctx.fillText(`${text} ${Number(value.toPrecision(5))}`, left + width + 5 * unit, y, (GUTTER - 6) * unit);
  }
  ctx.setLineDash([]);
  const placed = marks.map(({ time, label: text }) => [plot.valToPos(time, "x", true), text])
    .filter(([x]) => x >= left && x <= left + width);
  for (const [x] of placed) line(x, top, x, top + height);
  let tier = 0;
  placed.forEach(([x, text], index) => {
    tier = x - placed[index - 1]?.[0] < 100 * unit ? (tier + 1) % 4 : 0;
    if (text) label(text, x, top + 18 * unit * tier);
  });
  ctx.restore();
}

/** Takes in a limit that is near the data, and leaves out one that would flatten it. */
function verticalRange(low, high, { limits = [], leastRange = 0 }) {
  if (low == null) return [0, 1];
  const range = Math.max(high - low, leastRange) || Math.abs(high) / 100 || 1, middle = (low + high) / 2;
  const near = limits.map(({ value }) => value).filter((value) => Math.abs(value - middle) < 2 * range);
  [low, high] = [Math.min(middle - range / 2, ...near), Math.max(middle + range / 2, ...near)];
  return [low - (high - low) / 10, high + (high - low) / 10];
}

/** `pens` maps each series' label to its style. Charts with one `group` share a cursor. */
export function chart({ title, pens, height, wallClock = false, gutter = false, group }, signal) {
  let notes = {};
  const element = h("figure.chart", h("figcaption", title));
  const axis = { font: FONT, stroke: MUTED, grid: { stroke: "#e1e3e5", width: 1 }, ticks: { show: false } };
  const when = (time) => (time == null ? "" : wallClock ? clock(time) : figure(time, " s"));
  const plot = new uPlot({
    width: 300,
    height,
    padding: [10, gutter ? GUTTER : 16, 0, 0],
    cursor: { y: false, drag: { x: false, setScale: false }, ...(group && { sync: { key: group } }) },
    scales: {
      x: { time: wallClock, range: (_, low, high) => notes.window ?? [low, high] },
      y: { range: (_, low, high) => verticalRange(low, high, notes) },
    },
    axes: [
      { ...axis, size: 26, space: 85, values: (_, times) => times.map(when) },
      { ...axis, size: 58, values: (_, values) => values.map((value) => Number(value.toPrecision(7))) },
    ],
    series: [
      { label: "Time", value: (_, time) => when(time) },
      ...Object.entries(pens).map(([label, pen]) =>
        ({ label, points: { show: false }, value: (_, value) => (value == null ? "" : reading(value)), ...pen })),
    ],
    legend: { markers: { dash: (self, index) => (self.series[index].dash ? "dashed" : "solid") } },
    hooks: { draw: [(self) => annotate(self, notes)] },
  }, [[], ...Object.keys(pens).map(() => [])], element);
  const observer = new ResizeObserver(() => element.clientWidth && plot.setSize({ width: element.clientWidth, height }));
  observer.observe(element);
  signal.addEventListener("abort", () => {
    observer.disconnect();
    plot.destroy();
  });

  return {
    element,
    draw(data, annotations = {}) {
      notes = annotations;
      element.ariaLabel = [title, ...(notes.marks ?? []).map((mark) => mark.label).filter(Boolean)].join(", ");
      plot.setData(data);
    },
  };
}
