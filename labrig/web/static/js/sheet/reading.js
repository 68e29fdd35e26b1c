// The card that says how the sheet is read: its columns and values, what the user has added, and the saved recipes.

import { button, fill, h, labelled, select, sentence, write } from "../dom.js";
import { t } from "../words.js";
import { readAs } from "./cells.js";
import { columnDialog, formulaDialog, linkButton, saveDialog, valueDialog } from "./dialogs.js";
import { entries } from "./entries.js";
import { changed } from "./recipe.js";

const ENCODINGS = ["utf-8", "utf-16", "windows-1251", "windows-1252", "gb18030"];
const MOST_COLUMNS = 60; // the others are reached on the grid

export function readingCard(sheet) {
  const parts = h("div.stack");
  const settings = h("div.pairs");
  const status = h("p.hint", { role: "status" });
  const more = h("details", {}, h("summary", {}, t("more_settings")), settings);

  function sources() {
    const { view } = sheet;
    const seen = new Set();
    const item = (table, isColumn) => (column) => {
      const text = isColumn
        ? readAs(view, column)
        : `${readAs(view, { ...column, unit: "" })}: ${column.cells[0] ?? ""}`;
      const title = isColumn ? `${column.letter} ${column.header}` : column.header;
      if (seen.size === seen.add(title + text).size) return null;
      const key = {
        type: "button",
        name: `source ${title}`,
        title: sentence(column.problem),
        onclick: () => columnDialog(sheet, table, column),
      };
      return h(column.name || column.error_of ? "button.source" : "button.source.unread", key, h("small", {}, title), h("span", {}, text));
    };
    const list = (isColumn) =>
      view.chosen
        .flatMap((table) => table[isColumn ? "columns" : "constants"].map(item(table, isColumn)))
        .filter(Boolean)
        .slice(0, MOST_COLUMNS);
    const [columns, constants] = [list(true), list(false)];
    return [
      h("div.sources", {}, columns),
      constants.length > 0 && [h("h3", {}, t("constants")), h("div.sources", {}, constants)],
    ];
  }

  function told() {
    const item = ({ text, edit, without }) =>
      h(
        "li",
        {},
        edit ? linkButton(text, edit) : h("span", {}, text),
        h(
          "button.quiet",
          { type: "button", "aria-label": `${t("remove")}: ${text}`, onclick: () => sheet.change(without) },
          "✕",
        ),
      );
    const all = entries(sheet);
    return all.length > 0 && [h("h3", {}, t("your_recipe")), h("ul.told", {}, all.map(item))];
  }

  function show() {
    const { view, recipe, folder } = sheet;
    const option = (name, label, options) =>
      labelled(
        label,
        select(options, recipe[name], {
          name,
          onchange: ({ target }) => sheet.change(changed(recipe, { [name]: target.value })),
        }),
      );
    const auto = ["", t("automatic")];
    write(status, "");
    fill(
      parts,
      view.meanings && sources(),
      told(),
      view.meanings &&
        h(
          "div.row",
          {},
          button(t("add_value"), () => valueDialog(sheet)),
          button(t("add_formula"), () => formulaDialog(sheet)),
        ),
      Object.keys(recipe).length > 0 &&
        h(
          "div.row",
          {},
          view.protocol && linkButton(t("save_recipe"), () => saveDialog(sheet, (text) => write(status, text))),
          linkButton(t("undo_corrections"), () => sheet.change({})),
        ),
    );
    fill(
      settings,
      option("decimal", t("decimal"), [auto, [".", "1.5"], [",", "1,5"]]),
      option("encoding", t("encoding"), [auto, ...ENCODINGS.map((it) => [it, it])]),
      (folder.rigs.length > 0 || recipe.rig) &&
        option("rig", t("rig"), [["", t("no_rig")], ...folder.rigs.map((it) => [it.name, it.title])]),
    );
  }

  return { show, element: h("section.card.reading-card", {}, h("h2", {}, t("how_read")), parts, status, more) };
}
