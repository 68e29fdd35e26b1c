// How a result was worked out: its calculation, and its budget as a bar chart. It opens over the results.

import { ask, url } from "../api.js";
import { openDialog } from "../dialog.js";
import { capital, fill, h, labelled, select, sentence, symbols } from "../dom.js";
import { decimal, t } from "../words.js";
import { equation, phrase } from "./maths.js";

/** `run` has the file's `name`, and a sheet's `options()`. With no `quantity`, it is the point's main result. */
export function workedDialog(run, title, line, quantity = "") {
  let latest;
  const chooser = select([], null, { onchange: () => load(chooser.value) });
  const choosing = labelled(t("worked_result"), chooser);
  const body = h("div.stack", { "aria-live": "polite" }, h("p.hint", {}, t("opening")));
  choosing.hidden = true;
  openDialog(title, choosing, body).classList.add("worked");

  async function load(quantity) {
    const query = [...(run.options?.() ?? []), ["line", line], ["quantity", quantity]];
    const asked = (latest = ask(url("worked", run.name, query)));
    body.setAttribute("aria-busy", "true");
    const content = await asked.then(drawn, (error) => h("p.notice.bad", {}, sentence(error.message)));
    if (asked === latest) fill(body, content).removeAttribute("aria-busy");
  }

  function drawn({ quantity, quantities, blocks, budgets }) {
    const option = ([name, title]) =>
      h("option", { value: name, selected: name === quantity }, capital(title).replaceAll("_", ""));
    if (choosing.hidden) fill(chooser, quantities.map(option));
    choosing.hidden = false;
    return [
      h("div.headline", {}, outcome(budgets[0])),
      h(
        "div.halves",
        {},
        h("section.stack", {}, h("h3", {}, t("worked_calculation")), blocks.map(block)),
        h(
          "section.stack",
          {},
          h("h3", {}, t("worked_budget")),
          h("p.hint", {}, t("worked_budget_hint")),
          budgets.map((it) => [budgets.length > 1 && h("h4", {}, `${it.title}: `, outcome(it)), bars(it)]),
        ),
      ),
    ];
  }

  load(quantity);
}

const outcome = ({ result, lower_bound: atLeast }) => [
  h("span.result", {}, symbols(result)),
  atLeast && h("span.chip.warn", {}, t("at_least")),
];

function block(part) {
  if (part.is === "Paragraph") return h("p", {}, phrase(part.phrase));
  const step = ({ label, lines, remark }) => [
    h("dt", {}, phrase(label)),
    h("dd", {}, equation(lines), remark.length > 0 && h("small", {}, phrase(remark))),
  ];
  return h("dl", {}, part.equations.map(step));
}

/** Each bar has its numbers written beside it, so nothing needs a pointer to be read. */
function bars({ sources, notes, lower_bound: atLeast }) {
  const bar = ({ title, share, u }) => {
    const filled = h("i");
    filled.style.width = `${100 * share}%`;
    return h(
      "li",
      {},
      h("span", {}, phrase(title)),
      h("b", {}, `${decimal((100 * share).toFixed(1))} %`),
      h("span.track", { "aria-hidden": "true" }, filled),
      h("small", {}, `u = ${u}`),
    );
  };
  const note = (it, i) => h(atLeast && i === 0 ? "p.notice.warn" : "p", {}, phrase(it));
  return [h("ul.bars", {}, sources.map(bar)), notes.map(note)];
}
