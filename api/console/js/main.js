// Signs in, and shows the view that the address names.

import { get } from "./api.js";
import { fill, h } from "./dom.js";
import { eventsPage } from "./events.js";
import { cancelQuestions, field, form, input, submit } from "./forms.js";
import { loopPage } from "./loop/page.js";
import { overview } from "./overview.js";
import { session } from "./session.js";
import { shell } from "./shell.js";

let frame = null, shown = null;

function leave() {
  shown?.life.abort();
  shown = null;
  cancelQuestions();
}

function route() {
  if (session.takeFromAddress()) return start();
  if (!session.caller) return;
  const [, section = "", encoded, tab] = location.hash.split("/");
  const name = section === "loops" && encoded ? new URLSearchParams(`name=${encoded}`).get("name") : null;
  const key = `${section}/${name}`;
  if (shown?.key !== key) {
    leave();
    const life = new AbortController();
    const view = name ? loopPage(name, life.signal) : (section === "events" ? eventsPage : overview)(life.signal);
    shown = { key, life, view };
    document.title = `${name ?? (section === "events" ? "Events" : "Loops")} · imcd`;
    frame.show(section === "events" ? "events" : "loops", view.element);
  }
  shown.view.open?.(tab);
}

async function enter() {
  session.caller = await get("me");
  frame ??= shell();
  frame.mount();
  route();
}

function signIn(why) {
  leave();
  const token = input("token", "", { type: "password", required: true });
  const entry = form(async () => {
    if (/[^ -~]/.test(token.value.trim())) throw new Error("That is not a token.");
    session.keep(token.value.trim());
    await enter();
  }, field("Token", token, "From imcd token create, or from your administrator."), submit("Sign in"));
  document.title = "Sign in · imcd";
  fill(document.body, h("main.sign-in", h("section.card", h("h1", "imcd"), h("p.quiet", "Operator console"), entry)));
  if (why) entry.result.show(why, "refused");
  token.focus();
}

function start() {
  leave();
  if (!session.token()) return signIn();
  enter().catch((error) => error.status !== 401 && signIn(error.message));
}

addEventListener("hashchange", route);
addEventListener("signedout", (event) => signIn(event.detail));
session.takeFromAddress();
start();
