// This process's place in a redundant group: a label for the header, and a banner on a standby.

import { fill, h, say } from "./dom.js";
import { isStandby, link } from "./live.js";

/** Only a web address becomes a link: another scheme could run a script or start a program. */
function wayTo(address) {
  if (!address) return "No member is active at present.";
  const isWeb = /^https?:\/\/\S+$/i.test(address);
  return ["The active member is ", isWeb ? h("a", { href: address, rel: "noreferrer" }, address) : address, "."];
}

export function groupStatus() {
  let drawn;
  const [label, banner] = [h("span.member", { hidden: true }), h("div.banner.standby", { role: "status", hidden: true })];
  link.addEventListener("change", () => {
    // Without a connection the role may have changed.
    label.hidden = !link.group || link.state === "lost";
    banner.hidden = label.hidden || !isStandby();
    if (label.hidden) return;
    const { name, role, epoch, active = null } = link.group;
    say(label, [name, role, epoch != null && `epoch ${epoch}`].filter(Boolean).join(" · "));
    if (drawn === (drawn = active)) return;
    fill(banner, "This is a standby. It writes nothing to the plant, and its controls are locked. ", wayTo(active));
  });
  return { label, banner };
}
