// A logged series, on whose plot the part to use is dragged. The same part can be typed.

import { drawChart } from "../chart.js";
import { fill, h, labelled } from "../dom.js";
import { textInput } from "../value.js";
import { decimal, t, unambiguous } from "../words.js";
import { changed } from "./recipe.js";

const LEAST_DRAG = 8; // px; less is a press

export function seriesCard(sheet) {
  const chart = h("figure");
  const band = h("div.part-band", { hidden: true });
  const controls = h("div.stack");
  const plot = h("div.series-plot", { onpointerdown }, chart, band);
  const element = h(
    "section.card.series-card",
    { hidden: true },
    h("h2", {}, t("logged_series")),
    h("p.hint", {}, t("series_hint")),
    plot,
    controls,
  );
  let places;

  const pixel = (seconds) => places[0].x.at(seconds);
  const secondsAt = (x) => {
    const [first, last] = sheet.view.series.span;
    return first + (last - first) * Math.max(0, Math.min(1, (x - pixel(first)) / (pixel(last) - pixel(first))));
  };

  function mark(...ends) {
    const [left, right] = ends.map((it) => pixel(secondsAt(pixel(it)))).sort((a, b) => a - b);
    const height = places.reduce((sum, it) => sum + it.height, 0) - places.at(-1).height + places.at(-1).box.bottom;
    const top = places[0].box.top;
    Object.assign(band.style, {
      left: `${left}px`,
      width: `${right - left}px`,
      top: `${top}px`,
      height: `${height - top}px`,
    });
    band.hidden = false;
  }

  /** A part that was typed as a time of day shows by the curve's colour alone. */
  function markChosen() {
    const { recipe, view } = sheet;
    const typed = [recipe.from_time, recipe.to_time];
    const ends = typed.map((text, i) =>
      text ? Number(text.replace(/\s*s$/, "").replace(",", ".")) : view.series.span[i],
    );
    band.hidden = true;
    if (typed.some(Boolean) && ends.every(Number.isFinite)) mark(...ends);
  }

  function onpointerdown(down) {
    if (down.button || !places || !down.target.closest(".panels")) return;
    const at = ({ clientX }) => secondsAt(clientX - plot.getBoundingClientRect().left);
    const done = new AbortController();
    const listen = (type, act) => addEventListener(type, act, { signal: done.signal });
    listen("pointermove", (moved) => mark(at(down), at(moved)));
    listen("pointercancel", () => (done.abort(), markChosen()));
    listen("pointerup", (up) => {
      done.abort();
      const [first, last] = sheet.view.series.span;
      const digits = Math.max(0, Math.min(9, 3 - Math.ceil(Math.log10(last - first))));
      const [from_time, to_time] = [at(down), at(up)].sort((a, b) => a - b).map((it) => `${it.toFixed(digits)} s`);
      if (Math.abs(up.clientX - down.clientX) < LEAST_DRAG || from_time === to_time) markChosen();
      else sheet.change(changed(sheet.recipe, { from_time, to_time }));
    });
  }

  function show() {
    const { view, recipe } = sheet;
    element.hidden = !view.series;
    if (!view.series) return fill(chart);
    const set = (name, value) => sheet.change(changed(sheet.recipe, { [name]: value }));
    const end = (name, label, i) =>
      labelled(
        label,
        textInput({
          name,
          value: recipe[name],
          placeholder: decimal(`${Number(view.series.span[i].toPrecision(5))} ${t("seconds")}`),
          onchange: ({ target }) => set(name, unambiguous(target.value.trim())),
        }),
      );
    const steady = h("input", {
      type: "checkbox",
      name: "steady",
      checked: Boolean(recipe.steady),
      onchange: () => set("steady", steady.checked),
    });
    fill(
      controls,
      h("div.pairs", {}, end("from_time", t("part_from"), 0), end("to_time", t("part_to"), 1)),
      !view.series.falls && h("label.tick", {}, steady, t("steady")),
    );
    const placed = (all) => {
      places = all;
      if (sheet.view.series) markChosen();
    };
    drawChart(chart, view.series.chart, { placed });
  }

  return { element, show };
}
