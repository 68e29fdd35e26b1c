// What the server had to say about an answer, other than beside a field.

import { button, h, sentence } from "./dom.js";
import { t } from "./words.js";

/** `lost` are values that were not saved and have no field on the screen to go back into. */
export function notices({ refusal, lost, questions, warnings, alarms }, correct, confirm) {
  const notKept = !questions.length && lost.length > 0 && h("p", {}, t("not_kept", { values: lost.join("; ") }));
  const choice = h("div.row", {}, button(t("correct_it"), correct, "primary"), button(t("keep_it"), confirm));
  return [
    (refusal || notKept) && h("div.notice.bad", {}, h("p", {}, refusal), notKept),
    questions.length > 0 &&
      h(
        "div.notice.warn.question",
        {},
        questions.map((it) => h("p", {}, sentence(it))),
        choice,
      ),
    alarms.length > 0 &&
      h(
        "div.notice.bad",
        {},
        [...alarms.map(sentence), t("check_point")].map((it) => h("p", {}, it)),
      ),
    warnings.map((warning) => h("p.notice.warn", {}, `${warning} ${t("back_to_retake")}`)),
  ];
}
