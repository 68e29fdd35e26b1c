// The card with the grid: its worksheets, its tables, and what can be done with the selected cells.

import { ask, url } from "../api.js";
import { button, fill, h, pills, sentence, write } from "../dom.js";
import { textInput } from "../value.js";
import { t } from "../words.js";
import { columnDialog, titleOf, valueDialog } from "./dialogs.js";
import { Grid } from "./grid.js";
import { corners, holds, letters, rangeText, spans, withRows, within } from "./ranges.js";
import { changed, draggedRange, withTables, withTexts } from "./recipe.js";

const MOST_TABLES = 60; // that are listed for one worksheet

/** What a column is read as, in a few words. */
export function readAs(view, column) {
  if (column.error_of) return `± ${column.error_of}`;
  if (!column.name) return t("not_used");
  const title = view.meanings?.[column.name] ? titleOf(view, column.name) : column.name;
  return [title, column.unit !== "1" && column.unit, column.label].filter(Boolean).join(", ");
}

export class Cells {
  constructor(sheet, signal) {
    this.sheet = sheet;
    this.grid = new Grid({
      marks: {
        across: () => this.#chosen.some((table) => table.across),
        outlines: () => this.#outlines(),
        cell: (row, column) => this.#kind({ row, column }),
        column: (column, top) => this.#mark(this.#columnAt({ column }, top)),
        row: (row) => this.#mark(this.#columnAt({ row })),
      },
      onselect: () => this.#showActions(),
      onopen: (at, onlyHeader) => this.#open(at, onlyHeader),
      onfault: (error) => write(this.said, error.message),
      signal,
    });
    this.range = textInput({
      name: "range",
      "aria-label": t("selected_cells"),
      placeholder: "A1:D9",
      onchange: () => this.#typed(),
    });
    [this.worksheets, this.tables, this.actions] = [h("div"), h("div.pills"), h("div.row.actions")];
    this.said = h("p.said", { role: "status" });
    const bar = h("div.cell-bar", {}, this.range, this.said);
    this.element = h("section.card.cells-card", {}, this.worksheets, this.tables, this.grid.element, bar, this.actions);
  }

  get #chosen() {
    return this.sheet.view.chosen.filter((table) => table.sheet === this.worksheet);
  }

  show(worksheet = this.worksheet) {
    const { view, recipe, name } = this.sheet;
    this.element.hidden = !view.worksheets;
    if (!view.worksheets) return;
    const named = (wanted) => view.worksheets.find((it) => it.name === wanted);
    const shown = named(worksheet) ?? named(view.chosen[0]?.sheet) ?? view.worksheets[0];
    this.worksheet = shown.name;
    this.wanted = spans(recipe.rows);
    this.used = view.used ? spans(view.used) : this.wanted;
    const cutting = JSON.stringify({
      protocol: view.protocol,
      encoding: recipe.encoding,
      columns: Object.fromEntries(Object.entries(recipe.columns ?? {}).filter(([key]) => /^\d+$/.test(key))),
    });
    const fetch = async (range) =>
      (await ask(url("cells", name, { recipe: cutting, worksheet: shown.name, range }))).cells;
    this.grid.element.style.setProperty("--rows", shown.rows);
    this.grid.show(shown, shown.name + cutting, fetch);
    const [first] = this.#chosen;
    if (first && first.range !== this.first && !this.grid.selection)
      this.grid.reveal({ row: first.cells.top, column: first.cells.left }, 4);
    this.first = first?.range;
    const tabs = view.worksheets.map((it) => [it.name, it.name]);
    const keyed = this.worksheets.contains(document.activeElement);
    fill(this.worksheets, tabs.length > 1 && pills(t("worksheet"), tabs, shown.name, (it) => this.show(it)));
    this.worksheets.hidden = tabs.length < 2;
    if (keyed) this.worksheets.querySelector(":checked").focus();
    this.#showTables();
    this.#showActions();
  }

  point({ sheet, row, column }) {
    this.show(sheet);
    const { top = 1, left = 0 } = this.#chosen[0]?.cells ?? {};
    this.grid.select({ row: row ?? top, column: column ?? left });
    this.grid.element.focus({ preventScroll: true });
    this.grid.element.scrollIntoView({ block: "nearest" });
  }

  #showTables() {
    const { view, recipe } = this.sheet;
    const ticked = view.tables.filter((it) => it.chosen).map((it) => String(it.number));
    const tick = (label, checked, onchange, name) =>
      h(
        "label.tick",
        {},
        h("input", { type: "checkbox", name, checked, onchange: ({ target }) => onchange(target.checked) }),
        h("span", {}, label),
      );
    const table = (it) =>
      tick(
        [h("b", {}, it.title ? `${it.number}. ${it.title}` : t("table_number", it)), h("small", {}, it.range)],
        it.chosen,
        (on) =>
          this.#take(on ? [...ticked, String(it.number)] : ticked.filter((number) => number !== String(it.number))),
        `table ${it.number}`,
      );
    const range = draggedRange(recipe);
    const isOwn = range && !ticked.length;
    const across = (on) => this.sheet.change(changed(recipe, { across: on, rows: "", columns: {} }));
    fill(
      this.tables,
      view.tables
        .filter((it) => it.sheet === this.worksheet)
        .slice(0, MOST_TABLES)
        .map(table),
      isOwn && tick([h("b", {}, t("own_range")), h("small", {}, range)], true, () => this.#take([]), "range chosen"),
      tick(t("across"), Boolean(recipe.across), across, "across"),
    );
  }

  #take(tables, worksheet) {
    return this.sheet.change(withTables(this.sheet.recipe, tables, worksheet));
  }

  #outlines() {
    const found = this.sheet.view.tables.filter((it) => it.sheet === this.worksheet && !it.chosen);
    const outline = (kind) => (it) => ({ kind, cells: it.cells, tag: it.number || "" });
    return [...found.map(outline("found")), ...this.#chosen.map(outline("chosen"))];
  }

  /** The table and its column, at a cell or under a heading. Of stacked tables, it is the first that is in sight. */
  #columnAt({ row, column }, top = this.top) {
    this.top = top;
    for (const table of this.#chosen) {
      const inside =
        row !== undefined && column !== undefined
          ? holds(table.cells, { row, column })
          : table.across || table.cells.bottom >= top;
      const found = inside && table.columns.filter((it) => it.position === (table.across ? row - 1 : column));
      if (found?.length) return { table, column: found[0] };
    }
  }

  #mark(found) {
    return (
      found && {
        kind: `${found.column.name ? "read" : "unread"}${found.table.across ? ".beside" : ""}`,
        text: readAs(this.sheet.view, found.column),
      }
    );
  }

  #faultAt({ row, column }) {
    const isHere = (cell) =>
      cell?.sheet === this.worksheet && (cell.row ?? row) === row && (cell.column ?? column) === column;
    return this.sheet.view.faults.find((fault) => isHere(fault.cell));
  }

  #kind(at) {
    if (this.#faultAt(at)) return "fault";
    const table = this.#chosen.find((it) => holds(it.cells, at));
    if (!table)
      return this.#chosen.some((it) => it.constants.some(({ row, name }) => name && row === at.row))
        ? "constant"
        : "outside";
    const number = table.across ? at.column + 1 : at.row;
    if (number === table.header) return "header";
    if (!within(this.wanted, number)) return "left-out";
    return within(this.used, number) && this.#columnAt(at)?.column.name ? "used" : "outside";
  }

  #open(at, onlyHeader) {
    const found = this.sheet.view.meanings && this.#columnAt(at);
    if (!found || (onlyHeader && (found.table.across ? at.column + 1 : at.row) !== found.table.header)) return false;
    if (!document.querySelector("dialog[open]")) columnDialog(this.sheet, found.table, found.column);
    return true;
  }

  #typed() {
    const ends = corners(this.range.value);
    if (ends) this.grid.select(...ends);
    else write(this.said, t("bad_range"));
  }

  #showActions() {
    const cells = this.grid.selection;
    const at = cells && { row: cells.top, column: cells.left };
    const single = cells && cells.top === cells.bottom && cells.left === cells.right;
    const key = JSON.stringify(cells);
    if (key !== this.selected) this.range.value = !cells ? "" : single ? letters(at.column) + at.row : rangeText(cells);
    this.selected = key;
    const fault = single && this.#faultAt(at);
    this.said.className = fault ? "said refusal" : "said";
    write(
      this.said,
      !cells ? t("grid_hint") : fault ? sentence(fault.message) : (this.grid.text(at.row, at.column) ?? ""),
    );
    const offered = cells ? this.#offers(cells, at, single).filter(Boolean) : [];
    const labels = offered.map(([label]) => label).join();
    this.offered = offered; // the buttons stay while they say the same, so that one which is being pressed is not lost
    if (labels !== this.labels)
      fill(
        this.actions,
        offered.map(([label], i) => button(label, () => this.offered[i][1]())),
      );
    this.labels = labels;
  }

  #offers(cells, at, single) {
    const { view, recipe, change } = this.sheet;
    const overlaps = (it) =>
      it.cells.top <= cells.bottom &&
      cells.top <= it.cells.bottom &&
      it.cells.left <= cells.right &&
      cells.left <= it.cells.right;
    const table = this.#chosen.find(overlaps);
    const other =
      single &&
      view.tables.find((it) => it.sheet === this.worksheet && overlaps(it) && (!it.chosen || view.chosen.length > 1));
    const found = single && view.meanings && this.#columnAt(at);
    const text = single && this.grid.text(at.row, at.column);
    const [first, last] = table?.across ? [cells.left + 1, cells.right + 1] : [cells.top, cells.bottom];
    const isBody = table && first > table.header;
    const isOut = !within(this.wanted, first);
    const worksheet = view.worksheets.length > 1 ? this.worksheet : "";
    const kept = found && (recipe.where?.[found.column.key] ?? []);
    const [leave, back] = table?.across
      ? ["leave_out_columns", "put_back_columns"]
      : ["leave_out_rows", "put_back_rows"];
    return [
      found && [t(table.across ? "name_row" : "name_column"), () => this.#open(at)],
      isBody && [
        t(isOut ? back : leave),
        () => change(changed(recipe, { rows: withRows(recipe.rows, [first, last], isOut) })),
      ],
      found &&
        isBody &&
        text &&
        !kept.includes(text) && [
          t(kept.length ? "also_where" : "only_where", { text: text.slice(0, 20) }),
          () => change(withTexts(recipe, "where", found.column.key, [...kept, text])),
        ],
      other && [t("read_table", other), () => this.#take([String(other.number)])],
      !single && [t("read_range"), () => this.#take([rangeText(cells)], worksheet)],
      !table &&
        view.meanings &&
        /\d/.test(text) && [
          t("use_as_value"),
          () => valueDialog(this.sheet, "", "", text.replace(/^.*[=:]\s+|^.*=/, "")),
        ],
    ];
  }
}
