// A report's phrases and formulas (labrig/reporting/document.py and maths.py) as elements. Formulas are MathML.

import { fill, h } from "../dom.js";

const m = (tag, ...children) => fill(document.createElementNS("http://www.w3.org/1998/Math/MathML", tag), children);

function having(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

const row = (nodes) => m("mrow", nodes.map(node));

function node(it) {
  switch (it.is) {
    case "Symbol": {
      const letters = it.letters.map(([run, italic]) => having(m("mi", run), italic ? {} : { mathvariant: "normal" }));
      return it.subscript ? m("msub", m("mrow", letters), m("mtext", it.subscript)) : m("mrow", letters);
    }
    case "Number":
      return m("mn", it.text);
    case "Word":
      return m("mtext", it.text);
    case "Sign":
      return it.text.trim() ? m("mo", it.text) : having(m("mspace"), { width: "0.15em" });
    case "Fraction":
      return m("mfrac", row(it.above), row(it.below));
    case "Root":
      return m("msqrt", row(it.inner));
    case "Power":
      return m("msup", row(it.base), row(it.exponent));
    default:
      return m("mrow", it.left && m("mo", it.left), row(it.inner), it.right && m("mo", it.right));
  }
}

/** In pieces that each begin with a sign, so that a narrow screen can break the line between them. */
export function equation(lines) {
  const pieces = [];
  for (const line of lines)
    line.forEach((it, i) => {
      const breaks = it.is === "Sign" && "=+−".includes(it.text) && line[i - 1]?.text !== "=";
      if (i === 0 || breaks) pieces.push([]);
      pieces.at(-1).push(it);
    });
  return pieces.map((piece) => {
    const nodes = row(piece);
    if (piece[0].is === "Sign") having(nodes.firstChild, { form: "infix" });
    return having(m("math", nodes), { displaystyle: "true" });
  });
}

export function phrase(spans) {
  return spans.map((span) => {
    if (typeof span === "string") return span;
    if (span.is === "Maths") return m("math", row(span.row));
    if (span.is !== "Symbol") return h("strong", {}, span.text);
    const letters = span.letters.map(([run, italic]) => (italic ? h("i", {}, run) : run));
    return [letters, span.subscript && h("sub", {}, span.subscript)];
  });
}
