// The form in which a step's values are typed. What is typed and not yet saved outlasts a reload.

import { h, write } from "./dom.js";
import { entryField, inputsOf, ONE_NUMBER, valuesOf } from "./fields.js";
import { keep, recall } from "./storage.js";
import { asTyped, t } from "./words.js";

export class Drafts {
  constructor(session) {
    this.key = `drafts:${session}`;
  }

  /** `place` is the point and its step. Drafts of another place are forgotten. */
  at(place) {
    const kept = recall(this.key);
    return kept?.place === place ? kept.values : {};
  }

  add(place, values) {
    keep(this.key, { place, values: { ...this.at(place), ...values } });
  }

  drop(place, names) {
    const values = Object.entries(this.at(place)).filter(([name]) => !names.includes(name));
    keep(this.key, values.length ? { place, values: Object.fromEntries(values) } : null);
  }
}

const REMARKS = { before: "as_before", simulated: "simulated", "taken-back": "typed_before" };

const offer = ({ kind, default: text }) => (ONE_NUMBER.includes(kind) ? asTyped(text) : text);

export function typingForm(fields, { drafts, zero, primary, onInput, onSave }) {
  const save = h(primary ? "button.primary.big" : "button", {});
  const entries = fields.map((field) => {
    const text = drafts[field.name] ?? offer(field);
    const remark = field.origin && !(field.name in drafts) ? t(REMARKS[field.origin]) : "";
    const shown = { ...field, optional: field.optional && field.kind !== "lap" };
    return entryField(shown, text, { keypad: !zero, remark }); // a zero may need a minus, which some keypads lack
  });
  const form = h("form.stack", { novalidate: true, onsubmit, oninput, onkeydown }, entries, save);
  const inputs = inputsOf(form);
  const isEmpty = (i) => !inputs[i].value.trim();
  const mayBeEmpty = (field) => field.optional && field.kind !== "lap";
  const name = () => write(save, t(fields.every((field, i) => mayBeEmpty(field) && isEmpty(i)) ? "skip" : "save"));

  function oninput({ target }) {
    onInput({ [target.name]: target.value });
    if (target.closest("[hidden]")) write(target.closest(".field").querySelector(".refusal"), ""); // a choice is made
    name();
  }

  /** Enter goes on to the next field, so that an optional one is not skipped unseen. */
  function onkeydown(event) {
    const next = inputs[inputs.indexOf(event.target) + 1];
    if (event.key !== "Enter" || !inputs.includes(event.target) || !next) return;
    event.preventDefault();
    next.focus();
  }

  /** What is filled in is saved at once. An empty optional field is skipped only when no needed one is left. */
  function onsubmit(event) {
    event.preventDefault();
    const lacking = fields.filter((field, i) => isEmpty(i) && !mayBeEmpty(field));
    const given = inputs.filter((_, i) => !isEmpty(i) || !lacking.length);
    onSave(valuesOf(given), lacking[0]?.name);
  }

  inputs.forEach((input, i) => input.setAttribute("enterkeyhint", inputs[i + 1] ? "next" : "done"));
  name();
  return form;
}
