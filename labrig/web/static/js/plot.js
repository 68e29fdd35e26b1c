// The figures of a run, one at a time. The server says which one shows the last point against its law.

import { drawChart, shortName } from "./chart.js";
import { fill, h, pills } from "./dom.js";
import { t } from "./words.js";

export class Plot {
  #chosen = null; // the name of the figure that the user picked

  /** `open` is called with the number of a point that the user picks. A sheet's rows have none. */
  constructor(open) {
    this.open = open;
    this.picker = h("div");
    this.figure = h("figure");
    this.element = h("div.plot", {}, this.picker, this.figure);
  }

  show(results) {
    if (results === this.results && results) return;
    this.results = results;
    const figures = results?.figures ?? [];
    this.element.hidden = !figures.length;
    if (!figures.length) return;
    const named = (name) => figures.find((figure) => figure.name === name);
    const shown = named(this.#chosen) ?? named(results.main_figure);
    const options = figures.map((figure) => [figure.name, shortName(figure)]);
    const choose = (name) => this.#draw(named((this.#chosen = name)));
    fill(this.picker, figures.length > 1 && pills(t("plot"), options, shown.name, choose));
    this.#draw(shown);
  }

  #draw(figure) {
    const { rows, verdict_words: verdictWords } = this.results;
    drawChart(this.figure, figure, {
      verdicts: new Map(rows.map((row) => [row.number, row.verdicts])),
      verdictWords,
      newest: this.open && rows.at(-1).number,
      nameOf: (number) => t(this.open ? "point" : "row_number", { number }),
      open: this.open,
    });
  }
}
