// A worksheet as a grid. Only the cells in sight are fetched and drawn, and a range is selected by mouse, touch or keys.

import { fill, h } from "../dom.js";
import { t } from "../words.js";
import { between, holds, letters, rangeText } from "./ranges.js";

const BLOCK = { rows: 100, columns: 40 };
const MOST_BLOCKS = 30;
const TALLEST = 6e6; // px; browsers cannot scroll much further, so beyond it a pixel stands for several
const STEPS = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] };

const clamp = (value, low, high) => Math.max(low, Math.min(high, value));

export class Grid {
  #blocks = new Map(); // by range: its rows, or null while they are on their way
  #size = { rows: 0, columns: 0 };
  #anchor = null;
  #end = null;

  /** `marks` says how to draw: outlines(), cell(row, column), column(index) and row(number). */
  constructor({ marks, onselect, onopen, onfault, signal }) {
    Object.assign(this, { marks, onselect, onopen, onfault });
    this.cells = h("div.cells");
    this.handle = h("div.handle", { hidden: true });
    this.window = h("div.window", {}, this.cells, this.handle);
    this.extent = h("div.extent", {}, this.window);
    this.element = h(
      "div.cell-grid",
      { tabindex: 0, role: "application", "aria-label": t("grid_keys"), onscroll: () => this.draw() },
      this.extent,
    );
    this.element.addEventListener("keydown", (event) => this.#key(event));
    this.window.addEventListener("pointerdown", (event) => this.#press(event));
    this.window.addEventListener("click", (event) => this.#click(event));
    this.window.addEventListener("dblclick", () => this.#anchor && onopen(this.#anchor));
    const sizes = new ResizeObserver(() => requestAnimationFrame(() => this.draw()));
    sizes.observe(this.element);
    signal.addEventListener("abort", () => sizes.disconnect());
  }

  get selection() {
    return this.#anchor && between(this.#anchor, this.#end);
  }

  /** `fetch` gives the rows of a range. They are kept for as long as `source` stays the same. */
  show(worksheet, source, fetch) {
    if (worksheet.name !== this.#size.name) {
      this.#anchor = this.#end = null;
      this.element.scrollTo(0, 0);
    }
    if (source !== this.source) this.#blocks = new Map();
    Object.assign(this, { source, fetch });
    this.#size = worksheet;
    this.draw();
  }

  select(anchor, end = anchor, reveal = true) {
    const inside = ({ row, column }) => ({
      row: clamp(row, 1, this.#size.rows),
      column: clamp(column, 0, this.#size.columns - 1),
    });
    [this.#anchor, this.#end] = [inside(anchor), inside(end)];
    if (reveal) this.reveal(this.#end);
    this.draw();
    this.onselect();
  }

  /** `ahead` is how many more rows to bring into sight, if there is room. */
  reveal({ row, column }, ahead = 0) {
    const { height, width, head, side, x, y, ratio, sight } = this.#measures();
    const [top, left] = [(row - 1) * height, column * width];
    const wanted = clamp(y, Math.min(top, top + (1 + ahead) * height + head - sight.height), top);
    if (wanted !== y) this.element.scrollTop = (wanted > y ? Math.ceil : Math.floor)(wanted / ratio);
    this.element.scrollLeft = clamp(x, Math.min(left, left + width + side - sight.width), left);
  }

  /** Undefined until the cell has come. */
  text(row, column) {
    const [top, left] = [row - ((row - 1) % BLOCK.rows), column - (column % BLOCK.columns)];
    const range = rangeText({ top, left, bottom: top + BLOCK.rows - 1, right: left + BLOCK.columns - 1 });
    if (!this.#blocks.has(range)) this.#load(range);
    const rows = this.#blocks.get(range);
    return rows ? (rows[row - top]?.[column - left] ?? "") : undefined;
  }

  /** One block at a time, so that a quick scroll asks only for where it stops. */
  async #load(range) {
    const blocks = this.#blocks;
    if (this.loading) return;
    this.loading = true;
    try {
      blocks.set(range, await this.fetch(range));
      if (blocks.size > MOST_BLOCKS) blocks.delete(blocks.keys().next().value);
    } catch (error) {
      blocks.set(range, null);
      setTimeout(() => blocks.delete(range), 2000);
      this.onfault(error);
    }
    this.loading = false;
    this.draw();
    this.onselect();
  }

  #measures() {
    const rem = parseFloat(getComputedStyle(document.documentElement).fontSize);
    const { clientWidth, clientHeight, scrollLeft, scrollTop } = this.element;
    const [height, head] = [2.125 * rem, (this.marks.across() ? 2 : 3) * rem];
    const side = (this.marks.across() ? 8.5 : 1.5 + 0.5 * String(this.#size.rows).length) * rem;
    const width = clamp(
      (clientWidth - side - rem) / this.#size.columns,
      (clientWidth < 30 * rem ? 5.5 : 6.5) * rem,
      12 * rem,
    );
    const whole = head + this.#size.rows * height + rem;
    const ratio = whole > TALLEST ? (whole - clientHeight) / (TALLEST - clientHeight) : 1;
    const sight = { width: clientWidth, height: clientHeight };
    return { height, width, head, side, whole, ratio, sight, rem, x: scrollLeft, y: scrollTop * ratio };
  }

  draw() {
    if (!this.#size.rows) return;
    const { height, width, head, side, whole, sight, rem, x, y } = this.#measures();
    const sized = (element, box) => {
      for (const [key, value] of Object.entries(box)) element.style[key] = `${value}px`;
      return element;
    };
    const [topOf, leftOf] = [(row) => head + (row - 1) * height - y, (column) => side + column * width - x];
    const box = (element, cells) => {
      // A whole row of margin, or a cell at the edge would be squeezed and its words pushed into sight.
      const near = (edge) => clamp(edge, -height, sight.height + height);
      const [top, bottom] = [topOf(cells.top), topOf(cells.bottom + 1)].map(near);
      return sized(element, {
        top,
        left: leftOf(cells.left),
        width: (cells.right - cells.left + 1) * width,
        height: bottom - top,
      });
    };
    const run = (first, count, last) => Array.from({ length: clamp(last - first + 1, 0, count) }, (_, i) => first + i);
    const rows = run(Math.floor(y / height) + 1, Math.ceil(sight.height / height) + 1, this.#size.rows);
    const columns = run(Math.floor(x / width), Math.ceil(sight.width / width) + 1, this.#size.columns - 1);
    sized(this.extent, { width: side + this.#size.columns * width + rem - 1, height: Math.min(whole, TALLEST) });
    sized(this.window, sight);

    const cell = (row, column) => {
      const text = this.text(row, column) ?? "";
      let span = 1; // words run on over empty cells, as in a spreadsheet
      while (text.length > 10 * span && column + span <= columns.at(-1) && this.text(row, column + span) === "") span++;
      const words = h("span", {}, text);
      const element = h(`div.cell.${this.marks.cell(row, column)}`, { "data-cell": letters(column) + row }, words);
      sized(words, { maxWidth: span * width - 0.7 * rem });
      return box(element, { top: row, bottom: row, left: column, right: column });
    };
    const heading = (name, mark, place) =>
      sized(
        h(
          `div.heading.${mark?.kind ?? ""}`,
          { "data-heading": name },
          h("b", {}, name),
          mark?.text && h("span", {}, mark.text),
        ),
        place,
      );
    const selection = this.selection;
    fill(
      this.cells,
      rows.map((row) => columns.map((column) => cell(row, column))),
      this.marks.outlines().map((it) => box(h(`div.outline.${it.kind}`, {}, h("b", {}, it.tag)), it.cells)),
      selection && box(h("div.selection"), selection),
      rows.map((row) => heading(String(row), this.marks.row(row), { top: topOf(row), left: 0, width: side, height })),
      columns.map((it) =>
        heading(letters(it), this.marks.column(it, rows[0]), { top: 0, left: leftOf(it), width, height: head }),
      ),
      heading("", null, { top: 0, left: 0, width: side, height: head }),
    );
    const corner = selection && { top: topOf(selection.bottom + 1), left: leftOf(selection.right + 1) };
    this.handle.hidden = !corner || (!this.dragging && (corner.top < head || corner.left < side));
    if (corner) sized(this.handle, corner);
  }

  #at({ clientX, clientY }) {
    const { height, width, head, side, x, y } = this.#measures();
    const { left, top } = this.window.getBoundingClientRect();
    const [row, column] = [
      Math.floor((clientY - top - head + y) / height) + 1,
      Math.floor((clientX - left - side + x) / width),
    ];
    return { row, column, onLetters: clientY - top < head, onNumbers: clientX - left < side };
  }

  /** A finger scrolls the grid, so it selects a range by the handle at the corner. */
  #press(event) {
    const at = this.#at(event);
    this.dragged = event.target === this.handle;
    this.byFinger = event.pointerType === "touch";
    if (event.button || (!this.dragged && (this.byFinger || at.onLetters || at.onNumbers))) return;
    const { top, left } = this.selection ?? {};
    const from = this.dragged ? { row: top, column: left } : (event.shiftKey && this.#anchor) || at;
    let pointer = null;
    const follow = () => pointer && this.select(from, this.#at(pointer));
    const timer = setInterval(follow, 120); // it goes on scrolling while the pointer rests beyond an edge
    const done = new AbortController();
    const listen = (type, act) => addEventListener(type, act, { signal: done.signal });
    listen("pointermove", (moved) => {
      pointer = moved;
      this.select(from, this.#at(moved), false);
    });
    for (const type of ["pointerup", "pointercancel"])
      listen(type, () => {
        clearInterval(timer);
        done.abort();
        this.dragging = false;
      });
    this.dragging = true;
    if (!this.dragged) this.select(from, at, false);
  }

  #click(event) {
    const at = this.#at(event);
    if (this.dragged || (at.onLetters && at.onNumbers)) return;
    const from = (event.shiftKey && this.#anchor) || at;
    const { rows, columns } = this.#size;
    if (at.onLetters || at.onNumbers) {
      if (this.onopen(at.onLetters ? { column: at.column } : { row: at.row })) return;
      if (at.onLetters) this.select({ row: 1, column: from.column }, { row: rows, column: at.column }, false);
      else this.select({ row: from.row, column: 0 }, { row: at.row, column: columns - 1 }, false);
    } else if (this.byFinger) this.select(at, at, false);
    if (this.selection && holds(this.selection, at) && rangeText(this.selection) === rangeText(between(at, at)))
      this.onopen(at, true);
  }

  #key(event) {
    const { height, sight } = this.#measures();
    const page = Math.floor(sight.height / height) - 2;
    const far = event.ctrlKey || event.metaKey;
    const ends = { Home: [far ? -Infinity : 0, -Infinity], End: [far ? Infinity : 0, Infinity] };
    const step =
      STEPS[event.key]?.map((it) => (far && it ? it * Infinity : it)) ??
      { PageUp: [-page, 0], PageDown: [page, 0], ...ends }[event.key];
    if (event.key === "Enter" && this.#anchor) this.onopen(this.#anchor);
    else if (!step) return;
    else if (!this.#anchor) this.select({ row: 1, column: 0 });
    else {
      const from = event.shiftKey ? this.#end : this.#anchor;
      const to = { row: from.row + step[0], column: from.column + step[1] };
      this.select(event.shiftKey ? this.#anchor : to, to);
    }
    event.preventDefault();
  }
}
