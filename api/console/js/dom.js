// Builds elements. Every string becomes a text node, so users' text stays text.

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

/** h("button.primary", { onclick }, "Apply"). The attributes may be left out. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  if (classes.length) element.className = classes.join(" ");
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [key, value] of Object.entries(attributes)) {
    if (key.startsWith("on")) element.addEventListener(key.slice(2), value);
    else if (value !== false && value != null) element.setAttribute(key, value === true ? "" : value);
  }
  element.append(...present(children));
  return element;
}

export const fill = (element, ...children) => element.replaceChildren(...present(children));

/** Leaves equal text alone, so that a live update does not undo a selection. */
export function say(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export const button = (label, onclick) => h("button", { type: "button", onclick }, label);

export const card = (title, ...children) => h("section.card", h("h2", title), children);

export const table = (heads, rows) =>
  h("div.scrolls", h("table",
    h("thead", h("tr", heads.map((head) => h("th", { scope: "col" }, head)))),
    h("tbody", rows.map((cells) => h("tr", cells.map((cell) => h("td", cell)))))));
