// A value as three fields, number ± limit unit, which make the text that a file would hold.

import { h, newId } from "./dom.js";
import { asTyped, t, unambiguous } from "./words.js";

const NUMBER = String.raw`[-+−]?[\d.,]+(?:[eE][-+]?\d+)?`;
const WRITTEN = new RegExp(
  String.raw`^(${NUMBER})\s*(?:(?:±|\+/?-)\s*(${NUMBER}(?:\s*%)?))?\s*([^\d±+/:.,\s][^±+]*)?$`,
);
const PLAIN = new RegExp(`^${NUMBER}$`);

export const textInput = (attributes) =>
  h("input", {
    type: "text",
    maxlength: 500,
    autocapitalize: "off",
    autocomplete: "off",
    spellcheck: "false",
    ...attributes,
  });

/** A field for free text, with suggestions. `offer` replaces them. */
export function suggesting(suggestions, attributes) {
  const list = h("datalist", { id: newId() });
  const input = textInput({ list: list.id, ...attributes });
  const offer = (texts = []) => list.replaceChildren(...texts.map((value) => h("option", { value })));
  offer(suggestions);
  return { input, offer, element: h("span.suggesting", {}, input, list) };
}

/** What cannot be taken apart, such as "1:30", stays whole in the first field. */
export function valueFields(quantity, written = "", name = "value") {
  const [, amount = written, stated = "", unit = ""] = written.trim().match(WRITTEN) ?? [];
  const about = (key) => t(key, { header: quantity.title });
  const number = textInput({ name, id: newId(), value: asTyped(amount) });
  const limit = textInput({ name: `${name} limit`, value: asTyped(stated), "aria-label": about("limit_of") });
  const units = suggesting(quantity.units, {
    name: `${name} unit`,
    value: written ? (quantity.spelt?.[unit] ?? unit) : quantity.unit,
    "aria-label": about("unit_of"),
  });
  const typed = () => [number, limit, units.input].map((input) => unambiguous(input.value.trim()));
  const first = typed().join();

  function text() {
    const [amount, limit, unit] = typed();
    if (typed().join() === first) return written;
    if (!amount) return "";
    const value = PLAIN.test(amount) ? `${amount} ${unit}`.trim() : amount; // a unit typed after the number wins
    if (!limit) return value;
    return PLAIN.test(amount) && PLAIN.test(limit) ? `${amount} ± ${limit} ${unit}`.trim() : `${value} ± ${limit}`;
  }

  const rest = !(quantity.whole && !stated) && [
    h("span", {}, "±"),
    limit,
    (quantity.unit !== "" || unit) && units.element,
  ];
  return { number, text, element: h("div.with-limit", {}, number, rest) };
}
