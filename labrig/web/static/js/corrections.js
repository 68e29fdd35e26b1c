// Dialogs that amend, exclude and note. Nothing is erased: each adds a line with its reason.

import { newRequestId } from "./api.js";
import { form, openDialog } from "./dialog.js";
import { button, capital, h, labelled, pills } from "./dom.js";
import { entryField, inputsOf, showRefusals, valuesOf } from "./fields.js";
import { labelOf, verdictChip } from "./table.js";
import { asTyped, t } from "./words.js";

const textInput = () => h("input", { type: "text", maxlength: 1000, autocomplete: "off" });

/** A form whose action keeps its request id while it is unchanged, so that trying again cannot record it twice. */
function actionForm(act, actionOf, label, ...content) {
  const requests = new Map();
  const submitButton = h("button.primary", {}, label);
  let questionedKey = null; // submitting the same action again confirms it
  async function submit() {
    const action = actionOf();
    const key = JSON.stringify(action);
    if (!requests.has(key)) requests.set(key, newRequestId());
    const outcome = await act({ ...action, request: requests.get(key), confirmed: key === questionedKey });
    if (outcome.saved) return element.closest("dialog").close();
    if (outcome.questions.length) {
      questionedKey = key;
      submitButton.textContent = t("keep_it");
    }
    const elsewhere = showRefusals(element, outcome.refusals);
    element.querySelector("[aria-invalid=true]")?.focus();
    throw new Error(outcome.questions.join(" ") || elsewhere);
  }
  const element = form(submit, content, submitButton);
  element.addEventListener("input", () => {
    questionedKey = null;
    submitButton.textContent = label;
  });
  return element;
}

/** `where` says whose values they are. With no reason asked, they hold from now on. */
function valuesForm(act, values, { titles, units }, where, withReason = true) {
  const entries = Object.entries(values).map(([name, [text, unit]]) =>
    entryField(
      { name, title: titles[name], unit: units[unit], kind: unit === null ? "text" : "number" },
      unit === null ? text : asTyped(text),
      { keypad: false },
    ),
  );
  const fields = h("div.pairs", {}, entries);
  const reason = textInput();
  const changed = () => inputsOf(fields).filter((input) => input.value.trim() !== input.defaultValue);
  const action = () => ({ ...where, values: valuesOf(changed()), reason: reason.value });
  return actionForm(
    act,
    action,
    t(withReason ? "save_correction" : "save"),
    fields,
    withReason && labelled(t("reason"), reason),
  );
}

function noteForm(act, point) {
  const text = textInput();
  return actionForm(
    act,
    () => ({ action: "note", point, text: text.value }),
    t("save_note"),
    labelled(t("note"), text),
  );
}

/** One of several forms at a time. `panes` are [label, element] pairs. */
function tabs(legend, panes) {
  const choose = (chosen) => panes.forEach(([, pane], i) => (pane.hidden = i !== chosen));
  choose(0);
  return [
    pills(
      legend,
      panes.map(([label], i) => [i, label]),
      0,
      choose,
    ),
    panes.map(([, pane]) => pane),
  ];
}

function opened(title, ...content) {
  const dialog = openDialog(title, content);
  dialog.querySelector(":checked, input")?.focus();
}

export function pointDialog({ points, results, ...names }, number, act, explain) {
  const { values, excluded } = points.find((point) => point.number === number);
  const row = results?.rows.find((it) => it.number === number);
  const reason = textInput();
  const action = excluded === null ? "exclude" : "restore";
  const starts = action === "exclude" && values.time?.[0] === "0" && h("p.hint", {}, t("takes_laps"));
  const exclusion = actionForm(
    act,
    () => ({ action, point: number, reason: reason.value }),
    t(action),
    starts,
    labelled(t("reason"), reason),
  );
  const panes = [
    [t("amend"), valuesForm(act, values, names, { action: "amend", point: number })],
    [t(action), exclusion],
    [t("note"), noteForm(act, number)],
  ];
  const verdicts = row?.verdicts.map((found) =>
    h("li", {}, h("span", {}, capital(results.references[found.reference])), verdictChip(found, results)),
  );
  const title = [t("point", { number }), row && h("small", {}, labelOf(row, results))];
  opened(
    title,
    verdicts?.length > 0 && h("ul.verdicts", {}, verdicts),
    row && button(t("worked_out"), () => explain(row), "quiet.link"),
    tabs(t("point", { number }), excluded === null ? panes : [panes[1], panes[0], panes[2]]),
  );
}

export function setupDialog({ settings, zeros, ...names }, act) {
  const pane = (hint, ...form) => h("div.stack", {}, h("p.hint", {}, hint), valuesForm(act, ...form));
  const panes = [
    Object.keys(settings).length > 0 && [t("amend"), pane(t("amend_run"), settings, names, { action: "amend" })],
    Object.keys(settings).length > 0 && [
      t("from_now"),
      pane(t("from_now_hint"), settings, names, { action: "set" }, false),
    ],
    Object.keys(zeros).length > 0 && [
      t("zeros"),
      pane(t("amend_zeros"), zeros, names, { action: "amend", zero: true }),
    ],
  ].filter(Boolean);
  opened(t("setup"), panes.length ? tabs(t("setup"), panes) : h("p", {}, t("no_setup")));
}

export const noteDialog = (act) => opened(t("note_on_run"), noteForm(act, null));
