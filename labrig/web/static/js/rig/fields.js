// Fields that write into the form of a rig as they are typed in. `place` is the name that the server's remarks use.

import { capital, h, labelled, symbols } from "../dom.js";
import { textInput, valueFields } from "../value.js";
import { asTyped, unambiguous } from "../words.js";

export const remark = (place) => h("p.refusal", { "data-place": place, "aria-live": "polite" });

export function textField(rig, label, holder, key, place, attributes = {}) {
  const oninput = ({ target }) => (holder[key] = key === "name" ? target.value : unambiguous(target.value.trim()));
  const value = key === "name" || key === "pipe" ? holder[key] : asTyped(holder[key] ?? "");
  const field = labelled(label, textInput({ name: place, value, oninput, onchange: () => rig.check(), ...attributes }));
  field.append(remark(place));
  return field;
}

export function quantityField(rig, quantity, holder, key, place) {
  const { number, text, element } = valueFields(quantity, holder[key] ?? "", place);
  const label = h("label", { for: number.id }, capital(quantity.title), h("i", {}, symbols(quantity.symbol)));
  return h(
    "div.field",
    { oninput: () => (holder[key] = text()), onchange: () => rig.check() },
    label,
    element,
    remark(place),
  );
}
