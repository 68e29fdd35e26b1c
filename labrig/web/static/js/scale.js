// An axis: where a value falls on it, and round values to mark.

import { decimal } from "./words.js";

/** `from` and `to` are in pixels, and `room` is what one label needs. A limit that is null follows the values. */
export function scale(values, { logarithmic, whole, from, to, room, limits = [] }) {
  const [there, back] = logarithmic ? [Math.log10, (x) => 10 ** x] : [Number, Number];
  const [least, most] = [there(Math.min(...values)), there(Math.max(...values))];
  const margin = Math.max(0.06 * (most - least), whole ? 0.4 : 0) || (logarithmic ? 0.1 : 0.1 * Math.abs(most) || 1);
  const [low, high] = [least - margin, most + margin].map((end, i) => ((limits[i] ?? null) === null ? end : there(limits[i])));
  const count = Math.max(Math.abs(to - from) / room, 2);
  const ticks = logarithmic && high - low > 0.6 ? decades(low, high, count) : even(back(low), back(high), count, whole);
  const at = (value) =>
    from + ((to - from) * ((logarithmic && value <= 0 ? low - 1 : there(value)) - low)) / (high - low);
  return { at, ticks };
}

function even(low, high, count, whole) {
  const rough = Math.max((high - low) / count, whole ? 1 : 0);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.8);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

function decades(low, high, count) {
  const powers = Array.from({ length: Math.floor(high) - Math.floor(low) + 1 }, (_, i) => 10 ** (Math.floor(low) + i));
  const within = (factors) =>
    powers.flatMap((power) => factors.map((factor) => factor * power)).filter((x) => x >= 10 ** low && x <= 10 ** high);
  const fitting = [
    [1, 2, 3, 5, 7],
    [1, 2, 5],
    [1, 3],
  ]
    .map(within)
    .find((ticks) => ticks.length <= count);
  return fitting ?? within([1]).filter((_, i) => i % Math.ceil(powers.length / count) === 0);
}

export function tickLabel(value) {
  const size = Math.abs(value);
  if (size && (size < 1e-4 || size >= 1e7)) return decimal(Number(value.toPrecision(6)).toExponential());
  return decimal(String(Number(value.toPrecision(10))))
    .replace("-", "−")
    .replace(/^\d{5,}$/, (digits) => digits.replace(/\B(?=(\d{3})+$)/g, "\u202f"));
}
