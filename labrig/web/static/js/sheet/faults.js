// What stands between the sheet and its results, each with the control that settles it.

import { form } from "../dialog.js";
import { button, capital, h, sentence } from "../dom.js";
import { t } from "../words.js";
import { columnDialog, formulaDialog, linkButton, titleOf, valueControl, valueDialog } from "./dialogs.js";
import { entries } from "./entries.js";
import { holds, letters, withRows } from "./ranges.js";
import { changed, meaningOf, withLabel, withOption, withoutLabel, withTables, withValue } from "./recipe.js";

const wantsValue = ({ fixes }) => fixes.length === 1 && fixes[0][0] === "--set";

/** `point` shows a cell. `typed` holds what is in the fields of missing values, so that it outlasts a new list. */
export function faultList(sheet, point, typed) {
  const { faults } = sheet.view;
  const items = faults.filter((it) => !wantsValue(it)).map((fault) => item(sheet, fault, point));
  const [first, ...others] = [
    ...items,
    faults.some(wantsValue) && missingValues(sheet, faults.filter(wantsValue), typed),
  ].filter(Boolean);
  const later = h(
    "details",
    {},
    h("summary", {}, t("later_faults", { count: others.length })),
    h("div.stack", {}, others),
  );
  return [first, others.length > 0 && later];
}

function item(sheet, fault, point) {
  const { cell, place } = fault;
  const name = cell && `${cell.column === null ? "" : letters(cell.column)}${cell.row ?? ""}`;
  return h(
    "div.notice.warn.fault",
    {},
    h(
      "p",
      {},
      place && h("strong", {}, `${cell ? capital(place) : place}: `),
      place ? fault.message : sentence(fault.message),
    ),
    h("div.row", {}, remedies(sheet, fault), cell && linkButton(t("show_cell", { name }), () => point(cell))),
  );
}

function remedies(sheet, { fixes, entry, cell, lacks }) {
  const { view, recipe, change } = sheet;
  const [flag, value] = fixes[0] ?? [];
  const blamed =
    entry && entries(sheet).find((it) => it.flag === entry[0] && (it.written ?? "").startsWith(entry[1].slice(0, 70)));
  if (blamed)
    return [blamed.edit && button(t("correct_it"), blamed.edit), button(t("remove"), () => change(blamed.without))];
  if (flag === "--let") return button(t("add_formula"), () => formulaDialog(sheet), "primary");
  if (flag === "--column" && fixes.length === 1) {
    const [key, meaning] = [value.slice(0, value.lastIndexOf("=")), value.slice(value.lastIndexOf("=") + 1)];
    const { name } = meaningOf(meaning);
    const all = view.chosen.flatMap((table) =>
      [...table.columns, ...table.constants].map((column) => ({ table, column })),
    );
    const found =
      all.find(({ column }) => column.header === key) ?? all.find(({ column }) => column.aliases.includes(key));
    const offer = ({ table, column }, label) =>
      // The unit that labrig proposes is only a guess, so the user gives it.
      button(label, () =>
        columnDialog(sheet, table, column, name === "NAME" ? undefined : withLabel(name, meaningOf(meaning).label)),
      );
    if (found && !lacks && name !== "ignore") return offer(found, t(found.table.across ? "name_row" : "name_column"));
    if (lacks) {
      const unread = all.filter(
        ({ table, column }) => table === view.chosen[0] && !column.name && column.position !== null,
      );
      const label = ({ column }) => `${column.letter} ${column.header.slice(0, 24)}`;
      return [
        unread.length > 0 && h("span", {}, t("which_column")),
        unread.slice(0, 12).map((it) => offer(it, label(it))),
        linkButton(t("add_formula"), () => formulaDialog(sheet)),
      ];
    }
  }
  if (flag === "--table" || flag === "--sheet") {
    const take = (table) => () => change(withTables(recipe, [String(table)]));
    const title = (it) =>
      [view.worksheets.length > 1 && it.sheet !== it.title && it.sheet, it.title || t("table_number", it)]
        .filter(Boolean)
        .join(": ");
    return [
      view.tables.slice(0, 8).map((it) => button(title(it), take(it.number))),
      linkButton(t("all_tables"), take("all")),
    ];
  }
  const [first] = view.chosen ?? [];
  if (!flag && !cell && view.meanings && first && !first.columns.some((it) => it.name))
    return first.columns
      .slice(0, 12)
      .map((it) => button(`${it.letter} ${it.header.slice(0, 24)}`, () => columnDialog(sheet, first, it)));
  if (!flag) return cell && view.meanings && atCell(sheet, cell);
  if (flag === "--protocol" || fixes.some(([, text]) => text.includes("…"))) return null;
  const next = fixes.reduce(withOption, recipe);
  const before = entries(sheet).map((it) => it.text);
  const added = entries({ ...sheet, recipe: next }).filter((it) => !before.includes(it.text));
  return added.length > 0 && button(added.map((it) => it.text).join("; "), () => change(next));
}

/** The file is never changed, so a bad cell is passed over: with its point, or by another meaning for its column. */
function atCell(sheet, cell) {
  const { view, recipe, change } = sheet;
  const tables = view.chosen.filter((it) => it.sheet === cell.sheet);
  const table = tables.find(({ cells }) =>
    holds(cells, { row: cell.row ?? cells.top, column: cell.column ?? cells.left }),
  );
  if (!table) return tables.length > 0 && button(t("add_value"), () => valueDialog(sheet));
  const [point, position] = table.across ? [cell.column + 1, cell.row - 1] : [cell.row, cell.column];
  const column = table.columns.find((it) => it.position === position);
  const without = changed(recipe, { rows: withRows(recipe.rows, [point, point], false) });
  return [
    point > table.header && button(t("leave_out_point"), () => change(without)),
    column && button(t(table.across ? "name_row" : "name_column"), () => columnDialog(sheet, table, column)),
  ];
}

/** All in one form, so that they are typed in one go. */
function missingValues(sheet, faults, typed) {
  const fields = faults.map(({ fixes: [[, option]] }) => {
    const [name, label] = [option.split("=")[0], withoutLabel(option)[1]];
    const title = [titleOf(sheet.view, name), label].filter(Boolean).join(", ");
    const control = valueControl(sheet.view, name, typed.get(option) ?? "", title);
    control.element.addEventListener("input", () => typed.set(option, control.text()));
    return { name, label, option, ...control };
  });
  const order = fields.map((it) => it.name);
  fields.sort((a, b) => order.indexOf(a.name) - order.indexOf(b.name)); // one quantity's groups stand together

  async function submit() {
    const given = fields.filter((it) => it.text()).map((it) => [it.name, withLabel(it.text(), it.label)]);
    if (!given.length) throw new Error(t("needed"));
    const next = given.reduce((recipe, [name, text]) => withValue(recipe, name, text), sheet.recipe);
    await sheet.attempt(next, "--set", ...given.map((pair) => pair.join("=")));
    typed.clear();
  }

  const apply = h("button.primary", {}, t("apply"));
  return form(
    submit,
    h("p", {}, t("values_missing")),
    fields.map((it) => it.element),
    apply,
  );
}
