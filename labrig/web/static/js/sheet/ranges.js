// Ranges of cells and lists of rows, as a recipe writes them. Rows count from 1, and columns from 0.

export const letters = (index) =>
  (index >= 26 ? letters(Math.floor(index / 26) - 1) : "") + String.fromCharCode(65 + (index % 26));

const indexOf = (text) => [...text].reduce((sum, letter) => sum * 26 + letter.charCodeAt(0) - 64, 0) - 1;

export const between = (a, b) => ({
  top: Math.min(a.row, b.row),
  bottom: Math.max(a.row, b.row),
  left: Math.min(a.column, b.column),
  right: Math.max(a.column, b.column),
});

export const rangeText = ({ top, left, bottom, right }) => `${letters(left)}${top}:${letters(right)}${bottom}`;

/** The two corners of "B3:F20" or "B3". */
export function corners(text) {
  const found = text
    .trim()
    .toUpperCase()
    .match(/^([A-Z]{1,3})(\d{1,7})(?:\s*:\s*([A-Z]{1,3})(\d{1,7}))?$/);
  const cell = (column, row) => ({ row: Number(row), column: indexOf(column) });
  return found && [cell(found[1], found[2]), cell(found[3] ?? found[1], found[4] ?? found[2])];
}

export const holds = ({ top, left, bottom, right }, { row, column }) =>
  top <= row && row <= bottom && left <= column && column <= right;

/** "3-9,12-" as [[3, 9], [12, Infinity]]. No list means all the rows. */
export function spans(text) {
  const number = (end) => (/^\d+$/.test(end) ? Number(end) : indexOf(end) + 1);
  const parts = (text || "1-")
    .replace(/\s*[-–:]\s*/g, "-")
    .split(/[,;\s]+/)
    .filter(Boolean);
  return parts.map((part) => part.split("-")).map(([a, b = a]) => [number(a), b ? number(b) : Infinity]);
}

export const within = (list, number) => list.some(([first, last]) => first <= number && number <= last);

/** The rows that a list lacks. */
export function gaps(list) {
  const found = [];
  let next = 1;
  for (const [first, last] of [...list].sort((a, b) => a[0] - b[0])) {
    if (first > next) found.push([next, first - 1]);
    next = Math.max(next, last + 1);
  }
  return next < Infinity ? [...found, [next, Infinity]] : found;
}

export const spansText = (list, name = String) =>
  list.map(([a, b]) => (a === b ? name(a) : `${name(a)}-${b < Infinity ? name(b) : ""}`)).join(",");

/** The list `text` with the rows of `span` put in or taken out. */
export function withRows(text, span, wanted) {
  const lacking = wanted ? gaps([...spans(text), span]) : [...gaps(spans(text)), span];
  return lacking.length ? spansText(gaps(lacking)) : "";
}
