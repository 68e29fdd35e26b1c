// The screen of a porous pipe: a design as a form, and beside it what the solver finds.

import { ask, url } from "../api.js";
import { drawChart } from "../chart.js";
import { form, openDialog } from "../dialog.js";
import { button, capital, fill, h, labelled, sentence, write } from "../dom.js";
import { downloadKeys } from "../downloads.js";
import { file, link } from "../start.js";
import { keep, recall } from "../storage.js";
import { textInput } from "../value.js";
import { t } from "../words.js";
import { designFields } from "./fields.js";

const VERDICTS = {
  agrees: ["good", "piezometer_agrees"],
  inconclusive: ["warn", "piezometer_inconclusive"],
  disagrees: ["bad", "piezometer_disagrees"],
};
const newDesign = (keys) => ({ keys: { mode: "collect", ...keys }, measured: { piezometers: [] } });

export const takes = (dropped) => /\.toml$/i.test(dropped.name) && "design-files";

export function card() {
  const list = h("ul.files");
  ask(url("designs")).then(
    ({ designs }) => list.append(...designs.map((it) => file("porous", it.name, it.title))),
    (error) => list.after(h("p.refusal", {}, error.message)),
  );
  const begin = button(t("new_design"), () => (location.hash = "#/porous"));
  return h("section.card", {}, h("h2", {}, t("porous")), h("p.hint", {}, t("porous_hint")), list, begin);
}

export async function screen({ main, tools, heading, signal }, name) {
  let design, version, draw;
  const parts = h("div.stack", { oninput: changed, onchange: ({ target }) => target.type === "radio" && changed() });
  const example = button(t("fill_example"), fillExample, "quiet.link");
  const key = h("button.primary.big", {}, t("solve"));
  const asking = form(() => solve(true), example, parts, key);
  const [stale, found] = [h("p.notice.warn", { hidden: true }, t("design_changed")), h("div.stack.found")];
  const saved = h("p.notice.good", { role: "status", hidden: true });
  const answer = h("section.card.answer", {}, saved, stale, found);

  /** What to change means nothing without a target, and its keys always show a choice. */
  const asked = () => ({ ...design, keys: { ...design.keys, vary: (design.keys.target_nonuniformity && design.keys.vary) || "" } });

  /** What is typed outlasts a reload, for as long as the file stays as it was. */
  function changed() {
    keep(`design:${name}`, { version, design });
    stale.hidden = !found.querySelector(".answers");
    saved.hidden = true;
    showExample();
  }

  const showExample = () => (example.hidden = Object.entries(design.keys).some(([key, text]) => text && key !== "mode"));

  function fillExample() {
    const pipe = { title: t("example_title"), length: "3 m", diameter: "200 ± 2 mm", flow: "40 L/s" };
    design = newDesign({ ...pipe, wall_coefficient: "600 ± 5 %", wall_exponent: "2", friction_factor: "0.04" });
    draw();
    changed();
    asking.requestSubmit();
  }

  /** Puts each refusal at its field, and gives those that have none. */
  function remark(refusals, pressed = true) {
    const places = [...parts.querySelectorAll("[data-place]")];
    for (const element of places) {
      write(element, sentence(refusals[element.dataset.place] ?? ""));
      const control = element.closest(".field")?.querySelector("input, select");
      control?.setAttribute("aria-invalid", Boolean(element.textContent));
      if (element.textContent) element.closest("details")?.setAttribute("open", "");
    }
    const first = places.find((it) => it.textContent);
    if (first && pressed) {
      first.scrollIntoView({ block: "center" });
      first.parentElement.querySelector("input, select")?.focus({ preventScroll: true });
    }
    const strays = Object.keys(refusals).filter((key) => !places.some((it) => it.dataset.place === key));
    return strays.map((key) => refusals[key]).join(" ");
  }

  function unfilled() {
    const controls = [...parts.querySelectorAll(".needed")].map((it) => it.querySelector("input, select"));
    return Object.fromEntries(controls.filter((it) => !it.value.trim()).map((it) => [it.name, t("needed")]));
  }

  async function solve(pressed) {
    const body = structuredClone({ design: asked() });
    const view = await ask(url("designs"), { method: "POST", body });
    if (signal.aborted) return;
    const why = remark({ ...view.refusals, ...unfilled() }, pressed);
    stale.hidden = JSON.stringify(body.design) === JSON.stringify(asked());
    if (view.solution) show(view.solution, body);
    else fill(found, h("p.notice.bad", { role: "alert" }, sentence(why || t("see_fields"))));
    if (pressed && (view.solution || why)) answer.scrollIntoView();
  }

  function show({ answers, uncertain, figure, piezometers, warnings, assumptions }, body) {
    const plot = h("figure");
    const row = (it) => h("div", { "data-name": it.name }, h("dt", {}, capital(it.title)), h("dd", {}, it.value));
    const keys = [h("button", { value: "png" }, t("plot_png")), h("button", { value: "csv" }, t("profile_csv"))];
    const said = assumptions.map((it) => h("li", {}, sentence(it)));
    fill(
      found,
      body.design.keys.title && h("h2", {}, body.design.keys.title),
      h("dl.answers", {}, answers.map(row)),
      uncertain && h("p.hint", {}, t("design_interval")),
      warnings.map((it) => h("p.notice.warn", {}, sentence(it))),
      plot,
      piezometers.length > 0 && table(piezometers),
      said.length > 0 && h("details", {}, h("summary", {}, t("assumptions")), h("ul", {}, said)),
      downloadKeys((format) => [url("designs", "", { format }), { method: "POST", body }], h("div.row.keys", {}, keys)),
    );
    drawChart(plot, figure);
  }

  function table(columns) {
    const chip = (kind, words) => h(`span.chip.${kind}`, {}, t(words));
    const cell = (text) => h("td", {}, text in VERDICTS ? chip(...VERDICTS[text]) : text);
    const headings = columns.map((it) => h("th", {}, it.title, it.unit && `, ${it.unit}`));
    const rows = columns[0].cells.map((_, i) => h("tr", {}, columns.map((it) => cell(it.cells[i]))));
    return h("div.scroller", { tabindex: 0 }, h("table", {}, h("thead", {}, h("tr", {}, headings)), h("tbody", {}, rows)));
  }

  function saveDialog() {
    const input = textInput({ name: "file", maxlength: 80, value: name.replace(/\.toml$/i, "") || "porous-pipe" });
    const dialog = openDialog(t("save_design"), form(save, labelled(t("design_name"), input), h("button.primary", {}, t("save"))));
    input.select();

    async function save() {
      const typed = `${input.value.trim().replace(/\.toml$/i, "")}.toml`;
      const isSame = typed.toLowerCase() === name.toLowerCase();
      const target = isSame ? name : typed;
      const body = { design: asked(), version: isSame ? version : "" };
      const reply = await ask(url("designs", target), { method: "PUT", body });
      dialog.close();
      const why = remark({ ...reply.refusals, ...unfilled() });
      if (!reply.saved) return fill(found, h("p.notice.bad", { role: "alert" }, `${t("not_saved")}. ${sentence(why || t("see_fields"))}`));
      keep(`design:${name}`, null);
      [name, version] = [target, reply.version];
      history.replaceState(null, "", link("porous", name));
      heading(t("porous"), name);
      saved.hidden = false;
      write(saved, t("recipe_saved", { name }));
      saved.scrollIntoView({ block: "nearest" });
    }
  }

  heading(t("porous"), name);
  try {
    const stored = name ? ask(url("designs", name)) : { design: newDesign(), version: "" };
    const [folder, { fields }, opened] = await Promise.all([ask(url("folder")), ask(url("designs")), stored]);
    if (signal.aborted) return;
    const draft = recall(`design:${name}`);
    ({ design, version } = draft?.version === opened.version ? draft : opened);
    const runs = [...folder.sheets, ...folder.sessions].map((it) => it.name);
    draw = () => fill(parts, designFields(design, fields, runs, changed));
    draw();
    showExample();
    fill(found, h("p.hint", {}, t("no_solution_yet")));
    fill(tools, button(t("save_design"), saveDialog));
    fill(main, h("div.columns.porous", {}, asking, answer));
    if (name || !Object.keys(unfilled()).length) await solve(false);
  } catch (error) {
    if (!signal.aborted) fill(answer.isConnected ? found : main, h("p.notice.bad", { role: "alert" }, sentence(error.message)));
  }
}
