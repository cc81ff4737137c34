// The live trend: the history, carried on by the stream. Its clock is the service's.

import { get, poll } from "../api.js";
import { PENS, chart, stepped } from "../chart.js";
import { button, h } from "../dom.js";
import { outcome } from "../forms.js";
import { link } from "../live.js";

const SPANS = { "1 min": 60, "5 min": 300, "30 min": 1800, "2 h": 7200, "8 h": 28800, "24 h": 86400 };
const POINTS = 2000;
const COLUMNS = ["time", "pv", "setpoint", "output", "mode"];

const bounds = (range, name) =>
  ["low", "high"].filter((end) => range[end] != null).map((end) => ({ value: range[end], label: name }));

export function trend(loop) {
  let span = Object.values(SPANS).find((seconds) => seconds >= 300 * loop.config.period) ?? 86400;
  let past = Object.fromEntries(COLUMNS.map((key) => [key, []])), retunes = [], paused = false;
  const shared = { wallClock: true, gutter: true, group: "trend" }, result = outcome();
  const upper = chart({
    title: "PV and set point", height: 270, ...shared,
    pens: { PV: PENS.main, "Set point": { ...PENS.reference, ...stepped() } },
  }, loop.signal);
  const lower = chart({ title: "Output", height: 150, ...shared, pens: { Output: { ...PENS.second, ...stepped() } } }, loop.signal);

  function draw() {
    if (paused) return;
    const { config, state } = loop, start = link.time - span, band = config.alarms.deviation;
    const changes = past.mode.flatMap((mode, index) =>
      index && mode !== past.mode[index - 1] ? [{ time: past.time[index], label: mode }] : []);
    const marks = [...retunes, ...changes].filter(({ time }) => time >= start).sort((a, b) => a.time - b.time);
    const centre = state.working_setpoint, window = [start, link.time];
    const alarm = band && centre != null ? bounds({ low: centre - band, high: centre + band }, "alarm") : [];
    upper.draw([past.time, past.pv, past.setpoint], {
      window, marks, leastRange: Math.abs(centre ?? 0) / 100,
      limits: [...alarm, ...bounds(config.validation, "valid"), ...bounds(config.setpoint_limits, "SP limit")],
    });
    lower.draw([past.time, past.output], {
      window, marks: marks.map(({ time }) => ({ time })),
      leastRange: (config.output.high - config.output.low) / 20, limits: bounds(config.output, "limit"),
    });
  }

  function extend() {
    const { time, pv, working_setpoint: setpoint, output, actual_mode: mode } = loop.state;
    if (time > (past.time.at(-1) ?? 0)) {
      for (const [key, value] of Object.entries({ time, pv, setpoint, output, mode })) past[key].push(value);
    }
    while (past.time[1] < link.time - span) for (const key of COLUMNS) past[key].shift();
    draw();
  }

  /** Where imcd recorded nothing, the lines break. Thinning alone leaves no hole this long. */
  function withGaps(history) {
    const longest = Math.max(3 * loop.config.period + 2, span / 50);
    for (let index = history.time.length - 1; index > 0; index--) {
      if (history.time[index] - history.time[index - 1] <= longest) continue;
      const gap = { time: history.time[index - 1] + loop.config.period, mode: history.mode[index - 1] };
      for (const key of COLUMNS) history[key].splice(index, 0, gap[key] ?? null);
    }
    return history;
  }

  // The stream skips samples, so the history replaces them from time to time.
  const reload = poll(loop.signal, () => Math.max(10, span / 100), async () => {
    past = withGaps(await get(`${loop.route}/history?last=${span}&max_points=${POINTS}`));
    result.show(past.complete ? "" : "The database is away, so older samples may be missing.");
    extend();
  }, result.fail);
  const reloadMarks = poll(loop.signal, () => 300, async () => {
    retunes = (await get(`${loop.route}/tuning/revisions`)).filter(({ revision }) => revision > 1)
      .map(({ time, revision }) => ({ time: Date.parse(time) / 1000, label: `retune ${revision}` }));
  });

  const spans = Object.entries(SPANS).map(([label, seconds]) => [seconds, button(label, () => {
    span = seconds;
    hold(false);
    reload();
  })]);
  const pause = button("Pause", () => hold(!paused));
  const warning = h("span.badge", { "data-rank": "warning" }, "▲ Paused, not live");
  function hold(wanted) {
    pause.ariaPressed = paused = wanted;
    warning.hidden = !paused;
    for (const [seconds, element] of spans) element.ariaPressed = seconds === span;
  }

  hold(false);
  loop.on("frame", extend);
  loop.on("resumed", reload);
  loop.on("retuned", reloadMarks);
  return h("section.card.trend",
    h("div.toolbar", h("div.modes", { role: "group", "aria-label": "Span" }, spans.map(([, element]) => element)), pause, warning),
    upper.element, lower.element, result);
}
