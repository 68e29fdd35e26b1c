// Draws any figure that labrig/figures/json_data.py describes. Series differ in shape as well as in colour.

import { capital, fill, h, svg, symbols } from "./dom.js";
import { curveMarks, marker, pointMarks, strokeOf, verdictIn, verdictLook } from "./marks.js";
import { scale, tickLabel } from "./scale.js";

const SIDE_BY_SIDE = 44; // ems: in less width, panels go one under another
const LETTER = 0.62; // ems: about the width of one

const drawn = new WeakMap(); // by element: how to draw it again, and the width that it was drawn for
const widths = new ResizeObserver((entries) => {
  for (const { target } of entries) {
    if (!target.isConnected) widths.unobserve(target);
    else if (target.clientWidth !== drawn.get(target).width) requestAnimationFrame(drawn.get(target).again);
  }
});

/**
 * Fills `element` with the figure, its legend and its caption, and keeps it as wide as the element.
 *
 * `placed(places)` is told where the panels lie, for whatever is laid over them.
 * The other options are about points that have numbers: `verdicts` is a Map from a number to its verdicts, which
 * `verdictWords` names; `newest` is drawn larger, `nameOf(number)` gives a tooltip, and a click calls `open(number)`.
 */
export function drawChart(element, chart, options = {}) {
  element.classList.add("chart");
  const width = element.clientWidth;
  drawn.set(element, { width, again: () => drawn.get(element).draw(), draw: () => drawChart(element, chart, options) });
  widths.observe(element);
  if (!width) return;
  const em = parseFloat(getComputedStyle(document.documentElement).fontSize);
  const plain = !chart.fills.length && chart.panels.every((panel) => panel.points.length <= 1);
  const places = layOut(chart, width, em);
  options.placed?.(places);
  const panels = places.map((place, i) => panelOf(chart, i, place, { ...options, em, plain }));
  const keys = h("div.legend", {}, legend(chart, { ...options, plain }));
  fill(
    element,
    chart.heading && h("h3", {}, chart.heading),
    h("div.panels", { role: "img", "aria-label": capital(chart.caption.join("").replaceAll("_", "")) }, panels),
    h("figcaption", {}, keys, h("p", {}, typeset(capitalised(chart.caption)))),
  );
}

/** Such as λ(Re), to choose a figure by. */
export function shortName({ panels }) {
  const bare = (label) => label.join("\n").split(/, | · /)[0].split("\n");
  const ys = new Map(panels.filter((it) => it.points.length).map(({ y }) => [String(bare(y.label)), bare(y.label)]));
  const listed = [...ys.values()].map((label, i) => [i > 0 && ", ", typeset(label)]);
  return h("span", {}, listed, "\u2009(", typeset(bare(panels[0].x.label)), ")");
}

/** In a label, words and symbols take turns. */
const typeset = (label, subscript) => label.map((span, i) => (i % 2 ? symbols(span, subscript) : span));
const capitalised = ([first = "", ...rest]) => [capital(first), ...rest];

/** Each panel's size and scales. Stacked panels share x, which only the lowest one labels. */
function layOut({ panels, stacked }, whole, em) {
  const beside = !stacked && whole > SIDE_BY_SIDE * em ? panels.length : 1;
  const width = Math.floor(whole / beside);
  const usual = Math.min(Math.max(15 * em, 0.38 * innerHeight), 26 * em) - 4.4 * em;
  const share = panels.length > beside ? Math.max(0.62, 1.3 / panels.length) : 1;
  const places = panels.map((panel, i) => {
    const labelled = !stacked || i === panels.length - 1;
    const box = { top: 1.7 * em, bottom: 1.7 * em + Math.max(usual * share * panel.height, 3.5 * em) };
    const y = scaleOf(panel.y, reach([panel], "y"), { from: box.bottom, to: box.top, room: 2.2 * em });
    box.left = em * (0.7 + 0.52 * Math.max(...y.ticks.map((tick) => tickLabel(tick).length), 2));
    const names = panel.curves.filter((it) => it.role === "guide").map((it) => it.label.join("").length);
    box.right = width - em * (0.6 + 0.4 * Math.max(0, ...names));
    return { width, height: box.bottom + (labelled ? 2.7 : 0.4) * em, box, y, labelled };
  });
  const left = Math.max(...places.map(({ box }) => box.left));
  return places.map((place, i) => {
    const box = stacked ? { ...place.box, left } : place.box;
    const values = reach(stacked ? panels : [panels[i]], "x");
    return { ...place, box, x: scaleOf(panels[i].x, values, { from: box.left, to: box.right, room: 4.2 * em }) };
  });
}

const scaleOf = ({ log, whole, limits }, values, pixels) =>
  scale([...values, ...limits.filter((end) => end !== null)], { logarithmic: log, whole, limits, ...pixels });

/** The least and the most that the panels have along the axis `along`, with bars and bands. */
function reach(panels, along) {
  const { log } = panels[0][along];
  let [least, most] = [Infinity, -Infinity];
  const take = (value) => {
    if (!log || value > 0) [least, most] = [Math.min(least, value), Math.max(most, value)];
  };
  for (const item of panels.flatMap((panel) => [...panel.points, ...panel.curves])) {
    item[along].forEach((value, i) => {
      if (value === null) return;
      const error = item[`d${along}`]?.[i] ?? (along === "y" && item.band ? Math.abs(value) * item.band : 0);
      take(log ? Math.max(value - error, value / 3) : value - error);
      take(value + error);
    });
  }
  return least <= most ? [least, most] : [1, 1];
}

function panelOf(chart, index, place, options) {
  const panel = chart.panels[index];
  const { width, height, box, x, y } = place;
  const [wide, high] = [box.right - box.left, box.bottom - box.top];
  const letter = !chart.stacked && chart.panels.length > 1 && `(${chart.letters[index]}) `;
  const guides = panel.curves.filter((it) => it.role === "guide");
  const guideName = (it) =>
    svg("text", { class: "small", x: box.right + 3, y: y.at(it.y.at(-1)) + 3 }, it.label.join(""));
  const clipped = { x: box.left, y: box.top, width: wide, height: high, viewBox: [box.left, box.top, wide, high] };
  return svg(
    "svg",
    { width, height },
    axes(panel, place, letter, options.em),
    svg("svg", clipped, curveMarks(panel, place)),
    guides.map(guideName),
    pointMarks(panel, place, options),
  );
}

function axes(panel, { x, y, width, labelled, box: { left, right, top, bottom } }, letter, em) {
  const title = ({ title, label }, room, attributes, prefix) => {
    const fits = title && (title + label.join("") + (prefix || "")).length * LETTER * em < room;
    const lowered = (part) => [
      svg("tspan", { dy: "0.3em", "font-size": "75%" }, part),
      svg("tspan", { dy: "-0.225em" }, "\u200b"),
    ];
    const words = fits ? [`${capital(title)} `, typeset(label, lowered)] : typeset(capitalised(label), lowered);
    return svg("text", { class: "axis", ...attributes }, prefix, words);
  };
  return [
    x.ticks.map((tick) => [
      svg("path", { class: "grid", d: `M${x.at(tick)} ${top}V${bottom}` }),
      labelled &&
        x.at(tick) + 0.26 * em * tickLabel(tick).length < width &&
        svg("text", { x: x.at(tick), y: bottom + 1.15 * em, "text-anchor": "middle" }, tickLabel(tick)),
    ]),
    y.ticks.map((tick) => [
      svg("path", { class: "grid", d: `M${left} ${y.at(tick)}H${right}` }),
      svg("text", { x: left - 0.4 * em, y: y.at(tick) + 0.3 * em, "text-anchor": "end" }, tickLabel(tick)),
    ]),
    svg("path", { class: "frame", d: `M${left} ${top}V${bottom}H${right}` }),
    labelled && title(panel.x, right - left, { x: (left + right) / 2, y: bottom + 2.3 * em, "text-anchor": "middle" }),
    title(panel.y, width, { x: 0, y: top - 0.6 * em }, letter),
  ];
}

function legend({ panels, fills }, { verdicts, verdictWords, plain }) {
  const entries = new Map();
  const enter = (label, ...sample) => {
    const picture = svg("svg", { viewBox: "0 0 32 14", "aria-hidden": "true" }, sample);
    if (label.length) entries.set(String(label), h("span", {}, picture, h("span", {}, typeset(label))));
  };
  const dot = (look, filling, colour) => svg("g", { class: colour }, marker([[16, 7]], look, filling, 4.5));
  const series = panels.flatMap((panel) => panel.points);
  const judged = new Set(panels.flatMap((it) => it.points.flatMap((x) => x.numbers ?? []).map(verdictIn(it, verdicts))));
  if (!plain || judged.size === 0 || judged.has(""))
    for (const it of series) enter(it.label, dot(it.look, fills.length ? 0 : it.fill, `look${it.look % 7}`));
  for (const verdict of [...judged].filter((it) => (plain ? it : it === "disagrees"))) {
    const [look, filling] = plain ? verdictLook(verdict, { look: 0, fill: 0 }) : [0, 1];
    enter([verdictWords[verdict]], dot(look, filling, plain ? `look0 ${verdict}` : "ring"));
  }
  for (const it of fills) enter(it.label, dot(0, it.fill, "neutral"));
  const curves = panels.flatMap((panel) => panel.curves).filter((it) => it.role !== "guide");
  for (const it of curves.sort((a, b) => (a.role === "fit") - (b.role === "fit"))) {
    const ofSeveral = curves.some((other) => String(other.label) === String(it.label) && other.look !== it.look);
    const line = svg("path", { ...strokeOf(it, ofSeveral), d: "M0 7H32" });
    enter(it.name ? capitalised(it.label) : it.label, it.band && svg("path", { class: "band", d: "M0 0H32V14H0Z" }), line);
  }
  return [...entries.values()];
}
