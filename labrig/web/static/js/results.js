// The results of a session or a sheet: the last point, the summary, the plot, the table, and what qualifies them.

import { ask, pause, Unreachable, url } from "./api.js";
import { button, fill, h, sentence, symbols, whenChanged } from "./dom.js";
import { Plot } from "./plot.js";
import { isLowerBound, labelOf, mainOf, Table, verdictChip } from "./table.js";
import { decimal, t } from "./words.js";
import { workedDialog } from "./worked/screen.js";

const MOST_ALERTS = 3;
const RETRY = 3; // seconds

/** The last point's main result, with its verdict. */
export function headline(results) {
  const row = results.rows.at(-1);
  const [{ symbol, unit, title }, cell] = [results.columns.at(mainOf(row)), row.cells.at(mainOf(row))];
  return [
    h("span.result", { title }, symbols(symbol), `${cell.startsWith("≤") ? "" : " ="} ${decimal(cell)} ${unit}`),
    verdictChip(row.verdicts[0], results),
    isLowerBound(cell) && h("span.chip.warn", {}, t("at_least")),
    row.outlier && h("span.chip.warn", {}, t("outlier")),
  ];
}

export class Results {
  /**
   * `run` has the file's `name`, and a sheet's `options()`.
   * `open` is called with the number of a point that the user picks. A sheet's rows have none.
   */
  constructor(run, open) {
    [this.run, this.ofSession] = [run, Boolean(open)];
    this.alerts = h("div.stack.alerts");
    this.latest = h("div.latest", { "aria-live": "polite" });
    this.summary = h("div.stack.summary");
    this.plot = new Plot(open);
    this.table = new Table(open, (row, quantity) => this.explain(row, quantity));
    this.verdicts = h("div.stack");
    this.remarks = h("div.stack");
    this.element = h(
      "div.stack.results",
      {},
      h("section.card", {}, this.alerts, this.latest, this.summary, this.plot.element),
    );
    this.below = h("div.stack.below", {}, this.table.element, this.verdicts, this.remarks); // it needs the whole width
  }

  show({ results, problem, points, titles, units, changes = [] }) {
    const alerts = results?.alerts ?? [];
    const fresh = results && this.#newWarnings(results).filter((it) => !alerts.includes(it));
    this.#showLatest(
      results && { ...results, rows: results.rows.slice(-1), plots: null, figures: null, warnings: fresh },
      problem,
      points?.find((point) => point.number === results?.rows.at(-1).number)?.lap,
    );
    this.shown = results;
    this.table.show(results, points, { titles, units });
    this.changes = changes;
    if (this.ofSession) this.#follow(results?.rows, changes);
    if (!this.ofSession || !results) this.#showFindings(results);
  }

  explain(row, quantity) {
    const title = t(this.ofSession ? "point" : "row_number", { number: row.number });
    workedDialog(this.run, [title, h("small", {}, labelOf(row, this.shown))], row.line, quantity);
  }

  /** A session's summary and figures take longer than its point, so they are asked for once that is on the screen. */
  #follow = whenChanged(async (rows) => {
    this.outdated = Boolean(rows);
    this.#showAlerts(this.shown?.alerts ?? []);
    if (this.asking) return;
    this.asking = true;
    await new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve)));
    while (this.outdated && this.element.isConnected) {
      this.outdated = false;
      try {
        const { findings } = await ask(url("findings", this.run.name), { seconds: 60 });
        this.#showFindings(findings && this.shown && { ...this.shown, ...findings });
      } catch (error) {
        this.#showFindings(null); // the old ones would pass for the new
        if (error instanceof Unreachable) await pause(RETRY).then(() => (this.outdated = true));
        else fill(this.summary, h("p.notice.bad", {}, sentence(error.message)));
      }
    }
    this.asking = false;
  });

  #showFindings(results) {
    const { alerts = [], warnings = [], assumptions = [] } = results ?? this.shown ?? {};
    this.#showAlerts(alerts);
    this.#showRemarks(warnings, this.changes, assumptions);
    const paragraphs = results?.summary.map((it) => h("p", {}, prose(it)));
    fill(this.summary, paragraphs && this.ofSession && h("h3", {}, t("so_far")), paragraphs);
    this.plot.show(results);
    fill(this.table.note, results?.lower_bound).hidden = !results?.lower_bound;
    const open = this.verdicts.firstChild?.open;
    fill(this.verdicts, list(t("all_verdicts"), results?.all_verdicts.map(prose) ?? [], open));
  }

  /** Those that came with the last point, to be seen while it can still be repeated. */
  #newWarnings({ count, warnings }) {
    if (this.shown === undefined) this.known = warnings;
    else if (count !== this.shown?.count)
      this.known = count < this.shown?.count ? warnings : (this.shown?.warnings ?? []);
    return warnings.filter((warning) => !this.known.includes(warning));
  }

  /** What may make the results void stays above them until it is mended. */
  #showAlerts = whenChanged((alerts) => {
    const said = alerts.slice(-MOST_ALERTS).map((it) => h("p", {}, sentence(it)));
    fill(this.alerts, said.length > 0 && h("div.notice.bad", {}, h("strong", {}, t("check_first")), said));
  });

  #showLatest = whenChanged((results, problem, lap) => {
    if (problem)
      return fill(this.latest, h("h2", {}, t("results")), h("p.notice.bad", {}, t("no_results", { why: problem })));
    if (!results) return fill(this.latest, h("h2", {}, t("results")), h("p.hint.empty", {}, t("no_points")));
    if (!this.ofSession) return fill(this.latest, h("h2", {}, t("results")));
    const [row] = results.rows;
    const verdicts = results.last_verdicts.map((said) => h("p", {}, prose(said)));
    if (results.last_repeats > 1) verdicts[0]?.prepend(`${t("of_mean", { count: results.last_repeats })} `);
    const title = lap ? t("lap_of", lap) : t("point", { number: row.number });
    fill(
      this.latest,
      h(
        "header",
        {},
        h("h2", {}, title, h("small", {}, labelOf(row, results))),
        button(t("worked_out"), () => this.explain(row), "quiet.link"),
      ),
      h("div.headline", {}, headline(results)),
      results.warnings.map((warning) => h("div.notice.warn", {}, sentence(warning))),
      verdicts.length > 0 && h("details", {}, h("summary", {}, t("point_verdicts")), verdicts),
    );
  });

  #showRemarks = whenChanged((warnings, changes, assumptions) => {
    const changed = changes.map(({ message, reason }) =>
      reason ? `${message} ${t("reason_was", { reason })}` : message,
    );
    fill(
      this.remarks,
      list(t("warnings"), warnings.map(sentence), true),
      list(t("changes"), changed, true),
      list(t("assumptions"), assumptions, false),
    );
  });
}

/** Symbols get their subscripts, but a name such as a user's "run_2" stays as it was written. */
const prose = (text) =>
  unbroken(text)
    .split(/(\p{L}{3,}_[\p{L}\d_]+)/u)
    .map((part, i) => (i % 2 ? part : symbols(part)));

/** No line ends between a number and its ± or its %. */
const unbroken = (text) => text.replace(/(\d) ± /g, "$1\u00a0±\u00a0").replace(/(\d) %/g, "$1\u00a0%");

function list(title, items, open) {
  const lines = items.map((item) => h("li", {}, item));
  const summary = h("summary", {}, `${title} (${items.length})`);
  return items.length > 0 && h("details.card", { open }, summary, h("ul", {}, lines));
}
