// What to expect of a session before its first point, and advice on a point that is too uncertain.
// Each is asked for by itself, so that no save waits for it.

import { ask, url } from "./api.js";
import { drawChart } from "./chart.js";
import { fill, h, symbols } from "./dom.js";
import { t } from "./words.js";

/** A function of a key: it draws the answer of `route` whenever the key is new, and nothing while there is none. */
function answerOf(route, session, draw) {
  let last = null;
  return (key) => {
    if (key === last) return;
    last = key;
    draw({});
    if (!key) return;
    ask(url(route, session))
      .then((answer) => key === last && draw(answer))
      .catch(() => {}); // recording goes on without it
  };
}

export class Planner {
  constructor(session) {
    this.plan = h("section.card.plan", { hidden: true });
    this.advice = h("div.advice", { "aria-live": "polite" });
    this.askPlan = answerOf("plans", session, ({ plan }) => this.#draw(plan));
    this.askAdvice = answerOf("advice", session, ({ advice }) =>
      fill(this.advice, advice && h("div.notice", {}, h("p", {}, symbols(advice)))),
    );
  }

  show({ points, settings, step, results }) {
    const ready = !points.length && !["setup", "zero"].includes(step.kind);
    this.askPlan(ready ? JSON.stringify(settings) : null);
    const row = results?.rows.at(-1);
    this.askAdvice(row?.verdicts.some(({ verdict }) => verdict === "inconclusive") ? JSON.stringify(row) : null);
  }

  #draw(plan) {
    this.plan.hidden = !plan;
    if (!plan) return fill(this.plan);
    const said = (text) => h("p", {}, symbols(text));
    const figure = h("figure");
    const ontoggle = () => plan.figure && drawChart(figure, plan.figure);
    fill(
      this.plan,
      h("h2", {}, t("plan")),
      plan.lines.map(said),
      h("details", { ontoggle }, h("summary", {}, t("whole_plan")), plan.paragraphs.map(said), figure),
    );
  }
}
