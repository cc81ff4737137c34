// The form for a model or a controller.

import { Refusal } from "../api.js";
import { fill, h } from "../dom.js";
import { exact } from "../format.js";
import { field, input, numberIn, select } from "../forms.js";
import { JSON_KEYS, TEXT_KEYS, TYPES } from "./fields.js";

function parsed(control) {
  try {
    return JSON.parse(control.value);
  } catch {
    throw new Refusal(`${control.name}: must be JSON, such as [1, 2.5] or {"x": 1}`, 0, [control.name]);
  }
}

export function editor(part, title) {
  let loaded = {}, readers = {};
  const kinds = Object.fromEntries(Object.entries(TYPES[part]).map(([key, [name]]) => [key, key ? `${name} (${key})` : name]));
  const [type, fields] = [select(`${part}.type`, kinds), h("div.fields")];

  function build() {
    const known = TYPES[part][type.value][1], same = type.value === loaded.type;
    // Between models, a gain and a dead time keep their meaning. Between controllers nothing does.
    const values = same || part === "model" ? loaded : {};
    const keys = Object.keys(same ? { ...known, ...loaded } : known).filter((key) => key !== "type");
    readers = {};
    fill(fields, field(`${title} type`, type), keys.map((key) => {
      const value = values[key], name = `${part}.${key}`, [label, hint] = known[key] ?? [key];
      const structured = JSON_KEYS.has(key) || (!known[key] && typeof value !== "number");
      const text = value == null ? "" : structured && typeof value !== "object" ? JSON.stringify(value) : exact(value);
      const control = text.length > 16 && typeof value !== "number" ? h("textarea", { name, rows: 1 + Math.floor(text.length / 80), spellcheck: "false" }, text) : input(name, text);
      const read = structured ? parsed : TEXT_KEYS.has(key) ? () => control.value : numberIn;
      readers[key] = () => (control.value.trim() ? [[key, read(control)]] : []);
      return field(label, control, hint);
    }));
  }

  type.addEventListener("change", () => {
    build();
    type.focus();
  });
  return {
    element: h("fieldset.part", h("legend", title), fields),
    load(table) {
      loaded = table ?? {};
      type.value = loaded.type ?? "";
      build();
    },
    read: () =>
      type.value ? { type: type.value, ...Object.fromEntries(Object.values(readers).flatMap((read) => read())) } : null,
  };
}
