// Fields and forms. Nothing is sent but by a button or Enter.

import { Refusal } from "./api.js";
import { fill, h } from "./dom.js";
import { takesChanges } from "./live.js";

/** Always a text box: the wheel and the arrow keys change a number box's value. */
export const input = (name, value = "", attributes = {}) =>
  h("input", { type: "text", name, value, autocomplete: "off", spellcheck: "false", ...attributes });

export function select(name, options, value) {
  const element = h("select", { name }, Object.entries(options).map(([key, text]) => h("option", { value: key }, text)));
  if (value !== undefined) element.value = value;
  return element;
}

export const field = (label, control, hint) => h("label.field", h("span", label), " ", control, hint && h("small", hint));

/** A comma is refused, since 1,500 means two things. */
export function numberIn(control) {
  const text = control.value.trim();
  if (/^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(text) && Number.isFinite(Number(text))) return Number(text);
  const label = control.labels[0].firstChild.textContent;
  throw new Refusal(`${label}: enter a number, such as 12.5`, 0, [control.name]);
}

/** A line that says how the last act went. */
export function outcome() {
  const element = h("p.outcome", { role: "status" });
  element.show = (text = "", kind = "") => {
    element.dataset.kind = kind;
    fill(element, text);
  };
  element.fail = (error) => element.show(error.message, "refused");
  /** Runs one `act` at a time. What it returns, or throws, is shown. */
  element.run = async (act) => {
    if (element.dataset.kind === "busy") return;
    element.show("Working…", "busy");
    try {
      element.show(await act(), "done");
    } catch (error) {
      element.fail(error);
      return error;
    }
  };
  return element;
}

export function form(act, ...children) {
  const result = outcome();
  const element = h("form", children, result);
  element.result = result;
  element.addEventListener("submit", async (event) => {
    event.preventDefault();
    const error = await result.run(act);
    for (const control of element.elements) {
      control.setAttribute("aria-invalid", Boolean(error?.fields?.includes(control.name)));
    }
  });
  return element;
}

export const submit = (label) => h("button.primary", { type: "submit" }, label);

/** Holds controls that change a loop. They work only with a live link to a process that is no standby. */
export const lockable = (...children) => h("fieldset.lockable", { disabled: !takesChanges() }, children);

export function updateLocks() {
  for (const element of document.querySelectorAll(".lockable")) element.disabled = !takesChanges();
}

/** Resolves to `{ reason }`, or null if cancelled. Cancel has the focus, so a second Enter does nothing. */
export function confirm(title, verb, ...content) {
  const reason = input("reason", "", { maxlength: 1000 });
  const close = (answer) => () => dialog.close(answer);
  const dialog = h("dialog", { "aria-label": title },
    h("h2", title), content, field("Reason (optional)", reason),
    h("div.actions",
      h("button", { onclick: close(""), autofocus: true }, "Cancel"),
      // The second half of a double click must not land here.
      h("button.primary", { onclick: (event) => event.detail < 2 && dialog.close("yes") }, verb)));
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) =>
    dialog.addEventListener("close", () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes" ? { reason: reason.value.trim() || null } : null);
    }));
}

export function cancelQuestions() {
  for (const dialog of document.querySelectorAll("dialog")) dialog.close("");
}
