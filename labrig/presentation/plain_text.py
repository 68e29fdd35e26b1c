"""Phrases, formulas and tables as plain English text, for the terminal and for notebooks."""

from labrig.presentation.document import (
    MINUS,
    THIN_SPACE,
    TIMES,
    Bar,
    Brackets,
    Fraction,
    MathNode,
    MathRow,
    Maths,
    Number,
    Phrase,
    Power,
    Root,
    Sign,
    Span,
    Symbol,
    Table,
)
from labrig.presentation.typesetting import is_sum
from labrig.uncertainty.rounding import SUPERSCRIPTS

_FULL_BAR_LENGTH = 20  # characters


def render_phrase(phrase: Phrase) -> str:
    return "".join(map(_render_span, phrase)).replace("\u00a0", " ")


def render_table_rows(table: Table) -> list[tuple[str, ...]]:
    """Return the text of each cell by row. The first row holds the headings."""
    return list(zip(*(map(render_phrase, [column.heading, *column.cells]) for column in table.columns), strict=True))


def render_math(row: MathRow) -> str:
    """Render a formula on one line, with the additional brackets that fractions and powers need there."""
    text = "".join(map(_render_math_node, row)).replace("\u00a0", " ")
    if row[0] == MINUS:
        text = "−" + text.removeprefix(" − ")
    # The arguments of a function are separated by a semicolon and a thin space.
    return text.replace(";· − ", ", −").replace(";·", ", ")


def _render_span(span: Span) -> str:
    match span:
        case str():
            return span
        case Symbol():
            return _render_math_node(span)
        case Maths(row):
            return render_math(row)
        case Bar(share):
            return "█" * round(_FULL_BAR_LENGTH * share)
    return span.text


def _render_math_node(node: MathNode) -> str:
    match node:
        case Symbol(letters, subscript):
            return "".join(run for run, _ in letters) + (f"_{subscript}" if subscript else "")
        case Sign(text):
            return "·" if node in (THIN_SPACE, TIMES) else f" {text} "
        case Fraction(above, below):
            numerator = f"({render_math(above)})" if is_sum(above) else render_math(above)
            return f"{numerator}/{_render_operand(below, Fraction)}"
        case Power(base, exponent):
            digits = render_math(exponent).replace("−", "-")
            if digits == "2" or (base == (Number("10"),) and digits.removeprefix("-").isdecimal()):
                return render_math(base) + digits.translate(SUPERSCRIPTS)
            return f"{render_math(base)}^{_render_operand(exponent, Fraction, Power)}"
        case Root(inner):
            return f"√({render_math(inner)})"
        case Brackets(inner, left, right):
            return left + render_math(inner) + right
    return node.text


def _render_operand(row: MathRow, *bracketed_types: type) -> str:
    """Render `row`, in brackets unless it is a single node that is none of `bracketed_types`."""
    return f"({render_math(row)})" if len(row) > 1 or isinstance(row[0], bracketed_types) else render_math(row)
