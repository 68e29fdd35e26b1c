// An entry field: its title, its unit, and the place where a refusal is explained.

import { capital, h, newId, sentence, symbols, write } from "./dom.js";
import { t, unambiguous } from "./words.js";

export const ONE_NUMBER = ["number", "stopwatch", "lap"]; // other kinds need spaces or letters

/** What the page shows for an answer, which for one of a field's choices is its title. */
export const titleOf = (field, text) => field.choices?.find(([option]) => option === text)?.[1] ?? text;

export function entryField(field, text, { keypad = true, remark = "" } = {}) {
  const id = newId();
  const input = h("input", {
    id,
    type: "text",
    name: field.name,
    value: titleOf(field, text),
    autocomplete: "off",
    autocapitalize: "off",
    spellcheck: "false",
    maxlength: 2000,
    "data-one-number": ONE_NUMBER.includes(field.kind),
    inputmode: keypad && ONE_NUMBER.includes(field.kind) && "decimal",
    "aria-describedby": `${id}-unit ${id}-refusal ${id}-hint`,
    onfocus: () => input.select(),
  });
  const note = remark && h("small.remark", {}, remark);
  input.addEventListener("input", () => note && (note.hidden = true));
  const label = h(
    "label",
    { for: id },
    capital(field.title),
    field.symbol && h("i", {}, symbols(field.symbol)),
    field.optional && h("small", {}, t("optional")),
    note,
  );
  return h(
    "div.field",
    {},
    label,
    field.choices?.length > 0 && choices(field, input),
    h(
      "div.entry",
      { hidden: field.kind === "choice" },
      field.signed && input.inputMode === "decimal" && signKey(input),
      input,
      h("span.unit", { id: `${id}-unit` }, field.unit),
    ),
    h("p.refusal", { id: `${id}-refusal`, role: "alert" }),
    h("p.hint", { id: `${id}-hint` }, field.hint),
  );
}

/** Some phones' keypads have no minus. The key leaves the focus where it is, so that the keypad stays up. */
function signKey(input) {
  function onclick() {
    const text = input.value.trim();
    input.value = /^[-−]/.test(text) ? text.slice(1) : `-${text.replace(/^\+/, "")}`;
    input.dispatchEvent(new Event("input", { bubbles: true }));
    input.focus();
    input.setSelectionRange(input.value.length, input.value.length);
  }
  const onmousedown = (event) => event.preventDefault();
  return h("button.sign", { type: "button", "aria-label": t("change_sign"), onclick, onmousedown }, "+/−");
}

/** Buttons that fill the input. Where nothing else may be typed, they stand in its place, and Enter on one goes on. */
function choices(field, input) {
  const keys = field.choices.map(([, title]) =>
    h("button.pill", { type: "button", onclick: () => choose(title), onkeydown }, title),
  );
  const isChosen = (key) => key.textContent === input.value.trim();
  const mark = () => keys.forEach((key) => key.setAttribute("aria-pressed", isChosen(key)));
  function choose(title) {
    input.value = title;
    input.dispatchEvent(new Event("input", { bubbles: true }));
  }
  function onkeydown(event) {
    if (event.key !== "Enter" || field.kind !== "choice") return;
    event.preventDefault();
    if (!isChosen(event.target)) return choose(event.target.textContent);
    if (input.dispatchEvent(new KeyboardEvent("keydown", { key: "Enter", bubbles: true, cancelable: true })))
      input.form.requestSubmit();
  }
  input.addEventListener("input", mark);
  input.options = new Map(field.choices.map(([option, title]) => [title, option]));
  if (field.kind === "choice") input.focus = (how) => (keys.find(isChosen) ?? keys[0]).focus(how);
  mark();
  return h("div.pills", { role: "group", "aria-label": field.title }, keys);
}

export const inputsOf = (container) => [...container.querySelectorAll(".entry input")];

export const valuesOf = (inputs) =>
  Object.fromEntries(
    inputs.map(({ name, value, dataset, options }) => [
      name,
      "oneNumber" in dataset ? unambiguous(value) : (options?.get(value.trim()) ?? value),
    ]),
  );

/** Puts each refusal beside its field, and returns those that have none. */
export function showRefusals(container, refusals) {
  const inputs = inputsOf(container);
  for (const input of inputs) {
    write(input.closest(".field").querySelector(".refusal"), sentence(refusals[input.name] ?? ""));
    input.setAttribute("aria-invalid", input.name in refusals);
  }
  const elsewhere = Object.entries(refusals).filter(([name]) => !inputs.some((input) => input.name === name));
  return [...new Set(elsewhere.map(([, why]) => sentence(why)))].join(" ");
}
