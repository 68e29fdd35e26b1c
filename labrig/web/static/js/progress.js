// Where a step stands in its procedure, and which of its values are saved.

import { capital, h } from "./dom.js";
import { titleOf } from "./fields.js";
import { decimal, t } from "./words.js";

export function progress(step, steps) {
  const once = steps[step.number - 1].once;
  const own = step.applying.map((number) => steps[number - 1]).filter((other) => other.once === once);
  const number = own.indexOf(steps[step.number - 1]) + 1;
  const what = once ? t("setup") : t(step.series ? "series" : "point", { number: step.series ?? step.point });
  const bars = own.map((other, i) => h(i < number ? "i.done" : "i", { title: other.title }));
  return h(
    "p.progress",
    {},
    h("strong", {}, what),
    own.length > 1 && [t("step_of", { number, count: own.length }), h("span", { "aria-hidden": "true" }, bars)],
  );
}

/** The fields of a step that is taken in parts. A tick means that the value is on the disk. */
export function checklist(fields, now) {
  const item = (field) => {
    const text = field.answer ?? field.waiting;
    const state =
      field.answer !== null ? "saved" : text !== undefined ? "waiting" : now.includes(field) ? "now" : "later";
    const mark = h("span.mark", {
      role: "img",
      "aria-label": { saved: t("saved"), waiting: t("not_saved_yet") }[state] ?? t("to_do"),
    });
    return h(
      `li.${state}`,
      {},
      mark,
      h("span", {}, capital(field.title)),
      text !== undefined && h("b", {}, shown(field, text)),
    );
  };
  return fields.length > now.length && h("ul.checklist", {}, fields.map(item));
}

function shown(field, text) {
  if (!text) return t("skipped");
  if (["text", "word", "choice"].includes(field.kind)) return titleOf(field, text);
  const bare = field.waiting ? text.replace(/ s$/, "") : text;
  return /^[-−\d\s.,;±]+$/.test(bare) ? `${bare.replace(/\d\.\d/g, decimal)} ${field.unit}` : bare;
}
