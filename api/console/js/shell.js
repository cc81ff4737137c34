// What surrounds every view: the menu, who is signed in, and the state of the link to the service.

import { button, fill, h, say } from "./dom.js";
import { clock } from "./format.js";
import { cancelQuestions, updateLocks } from "./forms.js";
import { groupStatus } from "./group.js";
import { isStandby, link } from "./live.js";
import { session } from "./session.js";

export function shell() {
  const menu = { loops: h("a", { href: "#/" }, "Loops"), events: h("a", { href: "#/events" }, "Events") };
  const [who, pulse, main] = [h("span.who"), h("span.pulse"), h("main")];
  const lost = h("div.banner", { role: "alert", "data-rank": "fault", hidden: true });
  const database = h("div.banner", { role: "alert", "data-rank": "warning", hidden: true },
    "▲ The database is away. Control goes on, but changes are refused.");
  const group = groupStatus();
  const header = h("header",
    h("strong", "imcd"),
    h("nav", Object.values(menu), h("a", { href: "docs", target: "_blank" }, "API")),
    group.label, pulse, who, button("Sign out", () => session.end()));

  link.addEventListener("change", () => {
    const { state, time, why } = link;
    document.body.dataset.link = state;
    say(pulse, { live: `Live ${clock(time)}`, lost: "NO CONNECTION", connecting: "Connecting…" }[state]);
    lost.hidden = state !== "lost";
    database.hidden = state !== "live" || link.databaseUp;
    updateLocks();
    if (state === "lost" || isStandby()) cancelQuestions();
    if (state !== "lost") return;
    const age = time ? `Values are from ${clock(time)} and are NOT live.` : "";
    say(lost, `■ No connection to imcd. ${age} Trying again. ${why}`);
  });

  return {
    mount() {
      say(who, `${session.caller.name} · ${session.caller.role}`);
      fill(document.body, header, lost, group.banner, database, main);
    },
    show(section, element) {
      for (const [key, item] of Object.entries(menu)) item.ariaCurrent = key === section ? "page" : null;
      fill(main, element);
    },
  };
}
