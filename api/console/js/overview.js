// Every loop, worst first. Only the rows in sight exist, so the cost hardly grows with the plant.

import { ADVICE, FAULT, RANKS, WARNING, isAutomatic, rank, summary } from "./condition.js";
import { h, say } from "./dom.js";
import { input, select } from "./forms.js";
import { follow } from "./live.js";
import { COLUMNS, ROW_HEIGHT, SPARK_POINTS, row } from "./row.js";

const SPARE_ROWS = 6;
const FILTERS = {
  all: { label: "All", test: () => true },
  ...Object.fromEntries([FAULT, WARNING, ADVICE].map((level) => {
    const { key, sign, name } = RANKS[level];
    return [key, { label: `${sign} ${name}`, test: (loop) => loop.rank === level }];
  })),
  open: { label: "Not in auto", test: (loop) => !isAutomatic(loop) },
};
const byName = new Intl.Collator("en", { numeric: true }).compare;
// Kept while the operator visits a loop.
const choice = { search: "", filter: "all", order: "worst", scroll: 0 };

export function overview(signal) {
  let names = [], loops = [], listed = [], pasts = new Map(), rows = new Map(), loaded = false;

  const search = input("search", choice.search, {
    type: "search", placeholder: "Search name, mode or alarm", "aria-label": "Search",
  });
  const order = select("order", { worst: "Worst first", name: "By name" }, choice.order);
  order.ariaLabel = "Order";
  const chips = Object.entries(FILTERS).map(([key, filter]) => {
    const count = h("b");
    const element = h("button.chip", { onclick: () => choose({ filter: key }) }, `${filter.label} `, count);
    return { key, count, element, ...filter };
  });
  const [body, empty] = [h("div.rows", { role: "rowgroup" }), h("p.empty", "Loading…")];
  const head = h("div.row.head", { role: "row" },
    Object.entries(COLUMNS).map(([key, title]) => h(`span.${key}`, { role: "columnheader" }, title)));
  const list = h("div.list", { role: "table", "aria-label": "Loops", onscroll: draw }, head, body, empty);

  function choose(changes) {
    Object.assign(choice, changes);
    list.scrollTop = 0;
    if (loaded) arrange();
  }

  function arrange() {
    const terms = choice.search.toLowerCase().split(/\s+/).filter(Boolean);
    const found = !terms.length ? loops : loops.filter((loop) => {
      const text = `${loop.name} ${loop.actual_mode} ${loop.alarms.join(" ")} ${summary(loop)}`.toLowerCase();
      return terms.every((term) => text.includes(term));
    });
    listed = found.filter(FILTERS[choice.filter].test);
    if (choice.order === "worst") listed.sort((a, b) => b.rank - a.rank || isAutomatic(a) - isAutomatic(b));
    // The counts ignore the search, so that it cannot hide a fault.
    for (const { key, count, element, test } of chips) {
      const total = loops.filter(test).length;
      say(count, total.toLocaleString("en"));
      element.dataset.rank = total ? key : "";
      element.ariaPressed = key === choice.filter;
    }
    list.ariaRowCount = listed.length + 1;
    body.style.height = `${listed.length * ROW_HEIGHT}px`;
    say(empty, listed.length ? "" : loops.length ? "No loop matches." : "There are no loops yet.");
    if (!loaded) list.scrollTop = choice.scroll;
    loaded = true;
    draw();
  }

  function draw() {
    choice.scroll = list.scrollTop;
    const first = Math.max(Math.floor(list.scrollTop / ROW_HEIGHT) - SPARE_ROWS, 0);
    const inSight = listed.slice(first, first + Math.ceil(list.clientHeight / ROW_HEIGHT) + 2 * SPARE_ROWS);
    // A row stays with its loop, so a click or the focus never passes to another when the order changes.
    const kept = new Map(inSight.map(({ name }) => [name, rows.get(name) ?? row(name)]));
    for (const [name, { element }] of rows) if (!kept.has(name)) element.remove();
    rows = kept;
    inSight.forEach((loop, index) => {
      const { element, update } = rows.get(loop.name);
      if (body.children[index] !== element) body.insertBefore(element, body.children[index] ?? null);
      update(loop, first + index, pasts.get(loop.name));
    });
  }

  follow("interval=1", signal, (frame, resumed) => {
    const fresh = new Map(frame.map((loop) => [loop.name, loop]));
    if (names.length !== fresh.size || names.some((name) => !fresh.has(name)) || resumed) {
      names = [...fresh.keys()].sort(byName);
      pasts = new Map(names.map((name) => [name, (!resumed && pasts.get(name)) || []]));
    }
    loops = names.map((name) => fresh.get(name));
    for (const loop of loops) {
      loop.rank = rank(loop);
      const past = pasts.get(loop.name);
      if (past.push(loop.stale ? null : loop.pv) > SPARK_POINTS) past.shift();
    }
    arrange();
  });
  search.addEventListener("input", () => choose({ search: search.value }));
  order.addEventListener("change", () => choose({ order: order.value }));
  addEventListener("resize", draw, { signal });

  return { element: h("div.overview", h("div.toolbar", search, chips.map((chip) => chip.element), order), list) };
}
