// The markers and lines inside a panel of a figure. They look as those of the report do.

import { svg } from "./dom.js";

const PICKABLE = 40; // the last points; the others are drawn together, which is quicker
const COLOURS = 7; // in chart.css
const DASHES = [null, "7 4", "2 3", "9 3 2 3", "6 3 2 3 2 3", "14 5"];
// By look: the corners of a marker, its turn in degrees, and how far in lie the corners between them, if any.
const SHAPES = [
  [12, 0],
  [4, 45],
  [3, 0],
  [4, 0],
  [3, 180],
  [4, 0, 0.45],
  [4, 45, 0.45],
  [3, 270],
  [3, 90],
  [5, 0],
  [6, 0],
  [5, 0, 0.5],
];
const HALVES = [null, null, [-1, 0], [0, 1], [1, 0], [0, -1]]; // by fill, the side that is coloured
const VERDICT_LOOKS = { disagrees: 3, inconclusive: 2 };

const pair = ([x, y]) => `${x.toFixed(1)} ${y.toFixed(1)}`;

/** Markers at these places. Fill 0 is solid, 1 is open, and the others are halves. */
export function marker(places, look, fill, radius) {
  const [count, turn, inner] = SHAPES[look % SHAPES.length];
  const corners = Array.from({ length: inner ? 2 * count : count }, (_, i) => {
    const angle = (Math.PI / 180) * (turn + (360 * i) / (inner ? 2 * count : count));
    const reach = radius * (1 + (inner ? 0.4 : 3.6 / count ** 2)) * (inner && i % 2 ? inner : 1);
    return [reach * Math.sin(angle), -reach * Math.cos(angle)];
  });
  const path = (shape) => places.map(([x, y]) => `M${shape.map(([u, v]) => pair([x + u, y + v])).join("L")}Z`).join("");
  const side = HALVES[fill % HALVES.length];
  const half = side && corners.map((corner) => corner.map((along, k) => (along * side[k] < 0 ? 0 : along)));
  return [
    svg("path", { class: fill % HALVES.length ? "dot open" : "dot", d: path(corners) }),
    half && svg("path", { class: "dot", d: path(half) }),
  ];
}

/** The attributes of a curve's line. */
export function strokeOf({ role, look, dashes }, neutral = false) {
  const colour = neutral ? "neutral" : look === null ? "" : `look${look % COLOURS}`;
  return { class: `curve ${role} ${colour}`, "stroke-dasharray": DASHES[dashes % DASHES.length] };
}

export function curveMarks({ curves }, { x, y }) {
  const pieces = (curve, factor = 1) => {
    const found = [[]];
    curve.x.forEach((across, i) => {
      if (across === null || curve.y[i] === null) found.push([]);
      else found.at(-1).push(pair([x.at(across), y.at(curve.y[i] * factor)]));
    });
    return found.filter((piece) => piece.length);
  };
  const band = (curve) => {
    const lower = pieces(curve, 1 - curve.band);
    const rings = pieces(curve, 1 + curve.band).map((upper, i) => `M${[...upper, ...lower[i].reverse()].join("L")}Z`);
    return svg("path", { class: "band", d: rings.join("") });
  };
  const line = (curve) => {
    const d = pieces(curve).map((piece) => `M${piece.join("L")}${curve.role === "outline" ? "Z" : ""}`);
    return svg("path", { ...strokeOf(curve), "data-name": curve.name || null, d: d.join("") });
  };
  return [curves.filter((curve) => curve.band).map(band), curves.map(line)];
}

/** From the number of a point, its verdict on a law that the panel has, or "". */
export function verdictIn(panel, verdicts) {
  const laws = new Set(panel.curves.map((curve) => curve.name));
  return (number) => verdicts?.get(number)?.find((it) => laws.has(it.reference))?.verdict ?? "";
}

export const verdictLook = (verdict, { look, fill }) => [
  VERDICT_LOOKS[verdict] ?? look,
  verdict === "out-of-range" ? 1 : fill,
];

/** A point shows its verdict by its shape and colour if `plain`, or else by a ring. */
export function pointMarks(panel, { x, y, box }, { verdicts, newest, nameOf, open, plain, em }) {
  const verdictOf = verdictIn(panel, verdicts);
  const numbers = [...new Set(panel.points.flatMap((series) => series.numbers ?? []))].sort((a, b) => a - b);
  const pickable = new Set(nameOf && !panel.crowded ? numbers.slice(-PICKABLE) : []);
  const within = (value, low, high) => Math.min(Math.max(value, low), high);
  const at = (across, up) => [within(x.at(across), box.left, box.right), within(y.at(up), box.top, box.bottom)];

  function group(series, indices) {
    const number = series.numbers?.[indices[0]];
    const verdict = verdictOf(number);
    const places = indices.map((i) => at(series.x[i], series.y[i]));
    const attributes = { class: `point look${series.look % COLOURS} ${plain ? verdict : ""}` };
    if (panel.crowded) {
      const dots = places.map((place) => `M${pair(place)}h0`).join("");
      return svg("g", attributes, svg("path", { class: "crowd", d: dots }));
    }
    const bars = indices.map((i) => {
      const [across, up, dx, dy] = [series.x[i], series.y[i], series.dx[i], series.dy[i]];
      const [upright, level] = [`${pair(at(across, up - dy))}L${pair(at(across, up + dy))}`, at(across - dx, up)];
      return `M${upright}M${pair(level)}L${pair(at(across + dx, up))}`;
    });
    const [look, fill] = verdictLook(plain && verdict, series);
    const radius = em * (number === newest && indices.length === 1 ? 0.42 : numbers.length > 60 ? 0.2 : 0.28);
    const ring = !plain && verdict === "disagrees" && svg("g", { class: "ring" }, marker(places, 0, 1, 2 * radius));
    if (pickable.has(number)) Object.assign(attributes, { "data-point": number, onclick: () => open?.(number) });
    return svg(
      "g",
      attributes,
      pickable.has(number) && svg("title", {}, nameOf(number)),
      ring,
      svg("path", { class: "error", d: bars.join("") }),
      marker(places, look, fill, radius),
    );
  }

  return panel.points.map((series) => {
    const alike = new Map();
    series.x.forEach((_, i) => {
      const number = series.numbers?.[i];
      const key = pickable.has(number) ? number : verdictOf(number);
      if (!alike.has(key)) alike.set(key, []);
      alike.get(key).push(i);
    });
    return [...alike.values()].map((indices) => group(series, indices));
  });
}
