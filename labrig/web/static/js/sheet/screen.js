// The screen of a sheet: its cells, the recipe that reads them, and the results that follow.

import { ask, url } from "../api.js";
import { button, fill, h, labelled, select, sentence } from "../dom.js";
import { openReport } from "../downloads.js";
import { Results } from "../results.js";
import { keep, recall } from "../storage.js";
import { t } from "../words.js";
import { Cells } from "./cells.js";
import { titleOf, valueControl } from "./dialogs.js";
import { faultList } from "./faults.js";
import { readingCard } from "./reading.js";
import { changed, recipeKey, withoutLabel, withTexts } from "./recipe.js";
import { seriesCard } from "./series.js";

export async function screen({ main, tools, heading, signal }, name) {
  const sheet = { name, recipe: {}, view: null, change, attempt };
  const earlier = []; // recipes, for Undo
  const typed = new Map();
  let key, latest;
  const query = (recipe) => [["recipe", JSON.stringify(recipe)]];
  const cells = new Cells(sheet, signal);
  const series = seriesCard(sheet);
  const reading = readingCard(sheet);
  const results = new Results({ name, options: () => query(sheet.recipe) });
  const choosing = h("div.stack");
  const trouble = h("div.stack.trouble", { "aria-live": "polite" });
  const report = () => openReport(name);
  const undo = button(t("undo"), () => earlier.length && change(earlier.pop(), false));
  const whole = h(
    "div.sheet",
    {},
    h("div.stack", {}, series.element, cells.element, reading.element),
    h("div.stack", {}, h("section.card.next", {}, choosing, trouble), results.element),
    results.below,
  );

  /** The sheet under this recipe, or nothing if another has been asked for since. */
  async function viewOf(recipe) {
    whole.setAttribute("aria-busy", "true");
    const asked = (latest = ask(url("sheets", name, query(recipe))));
    try {
      const view = await asked;
      return asked === latest && !signal.aborted ? view : null;
    } finally {
      if (asked === latest) whole.removeAttribute("aria-busy");
    }
  }

  async function change(recipe, undoable = true) {
    try {
      const view = await viewOf(recipe);
      if (view) adopt(recipe, view, undoable);
    } catch (error) {
      if (sheet.view) adopt(sheet.recipe, sheet.view, false); // the controls go back to what holds
      const again = button(t("try_again"), () => change(recipe, undoable));
      trouble.prepend(h("div.notice.bad", { role: "alert" }, h("p", {}, sentence(error.message)), again));
    }
  }

  /** As `change`, but a fault in the entries `written` is thrown, to be shown where they were typed. */
  async function attempt(recipe, flag, ...written) {
    const view = await viewOf(recipe);
    const isOurs = ({ entry, fixes }) =>
      entry?.[0] === flag && !fixes.length && written.some((it) => it.startsWith(entry[1].slice(0, 70)));
    const ours = view?.faults.filter(isOurs);
    if (ours?.length)
      throw new Error(ours.map((it) => (written.length > 1 ? `${it.place}: ${it.message}` : it.message)).join(" "));
    if (view) adopt(recipe, view, true);
  }

  function adopt(recipe, view, undoable) {
    if (undoable) earlier.push(sheet.recipe);
    Object.assign(sheet, { recipe, view });
    keep(key, recipe);
    const focused = whole.contains(document.activeElement) && document.activeElement.name;
    heading(
      sheet.folder.protocols.find((it) => it.name === view.protocol)?.title ?? t("reduce_sheet"),
      name,
      view.synthetic,
    );
    undo.disabled = !earlier.length;
    fill(choosing, experiment());
    fill(trouble, view.results ? button(t("report"), report, "primary") : problems());
    series.show();
    cells.show();
    reading.show();
    results.element.hidden = results.below.hidden = !view.results;
    results.show({ results: view.results });
    if (focused) whole.querySelector(`[name="${CSS.escape(focused)}"]`)?.focus({ preventScroll: true });
  }

  function problems() {
    const { view, folder } = sheet;
    if (view.protocol || !view.worksheets)
      return [h("h2", {}, t("not_readable")), faultList(sheet, (cell) => cells.point(cell), typed)];
    const offer = (name) =>
      button(folder.protocols.find((it) => it.name === name).title, () =>
        change(changed(sheet.recipe, { protocol: name })),
      );
    return [
      h("p.notice", {}, view.problem),
      view.fitting?.length > 0 && [h("p.hint", {}, t("fitting")), view.fitting.slice(0, 3).map(offer)],
    ];
  }

  function experiment() {
    const { view, recipe, folder, saved } = sheet;
    const protocols = folder.protocols.map((it) => [it.name, it.title]);
    const known = protocols.some(([name]) => name === view.protocol);
    const list = (name, options, chosen, next) =>
      select(options, chosen, { name, onchange: ({ target }) => change(next(target.value)) });
    const recipes = [["", t("choose")], ...Object.keys(saved).map((it) => [it, it])];
    const asked = view.faults.flatMap((it) => it.fixes).map(([flag, text]) => flag === "--set" && text.split("=")[0]);
    const inSheet = (name) =>
      view.chosen.some((table) => [...table.columns, ...table.constants].some((it) => it.name === name));
    const choices = Object.keys(view.choices ?? {}).filter((name) => !asked.includes(name) && !inSheet(name));
    return [
      labelled(
        t("experiment"),
        list("protocol", known ? protocols : [["", t("choose")], ...protocols], view.protocol, (protocol) =>
          changed(recipe, { protocol }),
        ),
      ),
      choices.length > 0 && h("div.pairs", {}, choices.map(choice)),
      recipes.length > 1 &&
        labelled(
          t("use_recipe"),
          list("saved", recipes, "", (it) => changed(saved[it] ?? recipe, {})),
        ),
    ];
  }

  function choice(name) {
    const { view, recipe } = sheet;
    const given = recipe.set?.[name] ?? [];
    const ofGroups = given.filter((it) => withoutLabel(it)[1]);
    const control = valueControl(
      view,
      name,
      given.find((it) => !ofGroups.includes(it)) ?? view.choices[name].default,
      titleOf(view, name),
    );
    control.element.onchange = () =>
      change(withTexts(recipe, "set", name, [...ofGroups, control.text()].filter(Boolean)));
    return control.element;
  }

  heading(name);
  try {
    const [folder, { recipes }] = await Promise.all([ask(url("folder")), ask(url("recipes", "", { sheet: name }))]);
    Object.assign(sheet, { folder, saved: recipes });
  } catch (error) {
    return fill(main, h("p.notice.bad", { role: "alert" }, error.message));
  }
  if (signal.aborted) return;
  key = recipeKey(sheet.folder, name);
  results.element.hidden = results.below.hidden = cells.element.hidden = undo.disabled = true;
  fill(tools, undo);
  fill(main, whole);
  fill(choosing, h("p.hint", {}, t("opening")));
  change(recall(key, {}), false);
}
