// The table of points. In a session the newest is on top, and only rows that have changed are drawn again.

import { button, capital, fill, h, symbols, whenChanged, write } from "./dom.js";
import { asTyped, decimal, t } from "./words.js";

const FIRST_ROWS = 40; // laying out hundreds would hold up each new point
const TONES = { agrees: "good", inconclusive: "warn", disagrees: "bad" };

export function verdictChip(found, results) {
  if (!found) return null;
  const title = capital(results.references[found.reference]);
  return h(
    `span.chip.${TONES[found.verdict] ?? ""}`,
    { title },
    results.verdict_words[found.verdict],
    found.gap && [" ", h("span.gap", {}, decimal(found.gap))],
  );
}

/** Nothing, if the label only repeats the number. */
export function labelOf({ label, number }, results) {
  return label.replace(/^(point|row) /, "") === String(number) ? "" : (results.labels[label] ?? label);
}

export const mainOf = (row) => row.cells.findLastIndex((cell) => cell !== "–");

export const isLowerBound = (cell) => /[≥?]/.test(cell);

/** Where the table is short of width, the uncertainty goes under its value. */
function estimate(cell) {
  const [, value, error] = decimal(cell).match(/^(.*?)(?: ([±(].*))?$/);
  return [h("span.value-part", {}, value), error && [" ", h(isLowerBound(cell) ? "span.error-part.at-least" : "span.error-part", {}, error)]];
}

export class Table {
  #rows = new Map(); // by number: {key, element}

  /** `explain` is called with a row and the name of one of its results. */
  constructor(open, explain) {
    Object.assign(this, { open, explain });
    this.note = h("p.notice.warn", { hidden: true });
    this.head = h("tr");
    this.body = h("tbody");
    this.caption = h("p.hint");
    this.more = button(t("show_all"), () => {
      this.whole = true;
      this.again();
      this.body.children[FIRST_ROWS].querySelector("button")?.focus();
    });
    const scroller = h(
      "div.scroller",
      { tabindex: 0, role: "region", "aria-label": t("points") },
      h("table", {}, h("thead", {}, this.head), this.body),
    );
    this.element = h("section.card.points", {}, h("h2", {}, t("points")), scroller, this.more, this.note, this.caption);
  }

  show(results, points, names) {
    const byNumber = new Map(results?.rows.map((row) => [row.number, row]));
    const all = points ? [...points].reverse() : (results?.rows ?? []);
    const listed = this.whole ? all : all.slice(0, FIRST_ROWS);
    this.more.hidden = listed.length === all.length;
    this.again = () => this.show(results, points, names);
    const columns = results?.columns ?? [];
    const layout = {
      columns: columns.map((column) => column.name),
      labels: Boolean(results?.rows.some((row) => !/^\d+$/.test(row.label) && labelOf(row, results))),
      verdicts: Boolean(results?.rows.some((row) => row.verdicts.length || row.outlier)),
    };
    this.element.hidden = !listed.length;
    this.#showHead(columns, layout);
    const rows = new Map(
      listed.map((point, index) => {
        // One row of a sheet may make several points, and two worksheets have rows of one number.
        const [id, row] = points ? [point.number, byNumber.get(point.number)] : [index, point];
        const key = JSON.stringify([row ?? point, layout]);
        const old = this.#rows.get(id);
        return [id, old?.key === key ? old : { key, element: this.#row(point, row, layout, results, names) }];
      }),
    );
    for (const [number, old] of this.#rows) if (rows.get(number) !== old) old.element.remove();
    [...rows.values()].forEach(
      ({ element }, i) => element.isConnected || this.body.insertBefore(element, this.body.children[i] ?? null),
    );
    this.#rows = rows;
    const cut =
      results?.count > results?.rows.length && t("last_rows", { shown: results.rows.length, count: results.count });
    write(this.caption, [t("table_hint"), t("pick_result"), this.open && t("pick_point"), cut].filter(Boolean).join(" "));
  }

  /** The main result comes first, where a phone shows it without scrolling. */
  #showHead = whenChanged((columns, layout) => {
    const cells = columns.map(({ title, symbol, unit }) =>
      h("th", { scope: "col", title }, symbols(symbol), unit && h("small", {}, `, ${unit}`)),
    );
    const text = (label) => h("th.text", { scope: "col" }, label);
    fill(
      this.head,
      text(t(this.open ? "number" : "row")),
      layout.labels && h("th.text.label", { scope: "col" }, t("label")),
      cells.pop() ?? h("td"),
      layout.verdicts && text(t("verdict")),
      cells,
    );
  });

  #row(point, row, layout, results, names) {
    const { number } = point;
    const name = h(
      "th",
      { scope: "row" },
      this.open ? h("button", { type: "button", "aria-label": t("point", { number }) }, number) : number,
    );
    const attributes = { "data-point": number, ...(this.open && { onclick: () => this.open(number) }) };
    if (!row) {
      const colspan = Math.max(layout.columns.length, 1) + layout.labels + layout.verdicts;
      const out = point.excluded !== null;
      const about = out ? [h("span.chip", {}, t("left_out")), " ", point.excluded] : readings(point, names);
      return h(out ? "tr.excluded" : "tr.plain", attributes, name, h("td.text", { colspan }, about));
    }
    // Only the main result takes the keyboard's focus. Its dialog offers the others.
    const cells = row.cells.map((cell, i) => {
      if (cell === "–") return h("td", {}, cell);
      const onclick = (event) => (event.stopPropagation(), this.explain(row, layout.columns[i]));
      const tabindex = i === mainOf(row) ? 0 : -1;
      return h("td", {}, h("button.estimate", { type: "button", tabindex, onclick }, estimate(cell)));
    });
    const verdict = h(
      "td.text",
      {},
      verdictChip(row.verdicts[0], results),
      row.outlier && h("span.chip.warn", {}, t("outlier")),
    );
    cells.at(-1).className = "main";
    if (layout.labels) cells.at(-1).append(h("small.label", {}, labelOf(row, results))); // for a phone, in place of its column
    return h(
      "tr",
      attributes,
      name,
      layout.labels && h("td.text.label", {}, labelOf(row, results)),
      cells.pop(),
      layout.verdicts && verdict,
      cells,
    );
  }
}

/** For a point with no result of its own, such as the start of a drain-down. */
function readings({ values, lap }, { titles, units }) {
  const shown = (name) => `${asTyped(values[name][0])} ${units[values[name][1]] ?? ""}`;
  if (lap?.lap === 0) return `${t("series", { number: lap.series })}: ${t("started_at", { mark: shown("head") })}`;
  const given = Object.keys(values).filter((name) => values[name][0]);
  return given.map((name) => `${titles[name]} ${shown(name)}`).join("; ");
}
