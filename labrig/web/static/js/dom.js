// Building elements. Text only ever becomes a text node, so nothing that a user wrote can become markup.

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

function made(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes ?? {})) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if ((value ?? false) !== false) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...present(children));
  return element;
}

/** h("p.note.small", {attributes}, ...children) */
export function h(selector, attributes, ...children) {
  const [tag, ...classes] = selector.split(".");
  return made(document.createElement(tag), { class: classes.join(" "), ...attributes }, children);
}

export function svg(tag, attributes, ...children) {
  return made(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

export function fill(element, ...children) {
  element.replaceChildren(...present(children));
  return element;
}

/** Leaves an element alone if it says this already, or a screen reader would say it again. */
export function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export const button = (label, onclick, kind = "") => h(`button.${kind}`, { type: "button", onclick }, label);

export const capital = (text) => text.replace(/^[a-zа-яё]/, (letter) => letter.toUpperCase());

/** A message with a capital, unless it begins with the name of a file, a meter or a quantity. */
export const sentence = (text) => (/^(\S*[-_.:\d]|(dp|h|labrig) )/.test(text) ? text : capital(text));

/** A formula's symbols, in which what follows "_" is a subscript. */
export function symbols(text, subscript = (part) => h("sub", {}, part)) {
  return text.split(/_(\w+(?:,\d+)?)/).map((part, i) => (i % 2 ? subscript(part) : part));
}

/** `draw`, called only when its arguments differ from those of the last time. */
export function whenChanged(draw) {
  let last;
  return (...data) => {
    const key = JSON.stringify(data);
    if (key === last) return;
    last = key;
    draw(...data);
  };
}

/** Whether keys that are pressed here are for this element, and not for the step. */
export const takesKeys = (element) => Boolean(element.closest("input[type=text], select, dialog"));

let ids = 0;
export const newId = () => `e${++ids}`;

export function labelled(label, control) {
  control.id ||= newId();
  return h("div.field", {}, h("label", { for: control.id }, label), control);
}

/** `options` are [value, label] pairs. */
export function select(options, chosen, attributes = {}) {
  return h(
    "select",
    attributes,
    options.map(([value, label]) => h("option", { value, selected: value === chosen }, label)),
  );
}

/** One of a few, as radio buttons that look like keys. */
export function pills(legend, options, chosen, choose) {
  const name = newId();
  const pill = ([value, label]) =>
    h(
      "label.pill",
      {},
      h("input", { type: "radio", name, checked: value === chosen, onchange: () => choose(value) }),
      label,
    );
  return h("div.pills", { role: "radiogroup", "aria-label": legend }, options.map(pill));
}
