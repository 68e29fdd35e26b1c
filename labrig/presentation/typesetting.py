"""Layout of formulas. Brackets and line breaks are decided here, once for all output formats."""

import re
from collections.abc import Callable, Sequence
from itertools import pairwise

from labrig.core.escaping import replace_control_characters
from labrig.core.messages import FormattedNumber, Identifier
from labrig.formula.tree import Formula
from labrig.presentation.document import (
    EQUALS,
    MINUS,
    PLUS,
    THIN_SPACE,
    TIMES,
    Brackets,
    Equation,
    Fraction,
    MathNode,
    MathRow,
    Number,
    Phrase,
    Power,
    Root,
    Sign,
    Symbol,
    Word,
)
from labrig.uncertainty.rounding import round_to_uncertainty

# Widths as LibreOffice sets them, which are the largest among the supported viewers.
_LABELLED_EQUATION_EMS = 26
_FULL_EQUATION_EMS = 37
_FUNCTION_DISPLAY_NAMES = {"log": "ln", "log10": "lg", "minimum": "min", "maximum": "max"}
_ITALIC_LETTER_PATTERN = re.compile(r"[A-Za-zα-ω]")
_INVALID_XML_PATTERN = re.compile("[\ud800-\udfff\ufffe\uffff]")


def sanitize_xml_text(text: str) -> str:
    """Replace the characters that XML or a terminal cannot display."""
    return _INVALID_XML_PATTERN.sub("\ufffd", replace_control_characters(text))


def parse_symbol(text: str) -> Symbol:
    """Typeset a symbol by ISO 80000-1: single letters are italic, but Re and Δ are upright.

    >>> parse_symbol("Δp_th")
    Symbol(letters=(('Δ', False), ('p', True)), subscript='th')
    """
    base, _, subscript = sanitize_xml_text(text).partition("_")
    runs = re.findall(r"[A-Za-z]+|[α-ω]|[^A-Za-zα-ω]+", base)
    return Symbol(tuple((run, bool(_ITALIC_LETTER_PATTERN.fullmatch(run))) for run in runs), subscript)


def typeset_number(value: float, digits: int = 6) -> MathRow:
    rounded = round_to_uncertainty(value, digits=digits)
    mantissa = _typeset_signed_digits(rounded.value)
    if not rounded.exponent:
        return mantissa
    power = Power((Number("10"),), _typeset_signed_digits(str(rounded.exponent).replace("-", "−")))
    return (power,) if rounded.value == "1" else (*mantissa, TIMES, power)


def typeset_formula(formula: Formula, typeset_name: Callable[[str], MathRow]) -> MathRow:
    """Typeset `formula`, with `typeset_name(name)` in place of each quantity."""
    if formula.name:
        return typeset_name(formula.name)
    if not formula.args:
        return (Symbol((("π", False),)),) if formula.op == "pi" else typeset_number(formula.number, 12)
    return _typeset_operation(formula, [typeset_formula(argument, typeset_name) for argument in formula.args])


def typeset_symbolic_formula(formula: Formula, get_symbol: Callable[[str], str]) -> MathRow:
    """Typeset `formula`, with the symbol `get_symbol(name)` for each quantity."""
    return typeset_formula(formula, lambda name: (parse_symbol(get_symbol(name)),))


def build_equation(label: Phrase, sides: Sequence[MathRow], remark: Phrase = (), max_terms: int = 16) -> Equation:
    """Lay out `sides[0] = sides[1] = …` beside `label`, or under it if a side would need a line break."""
    sides = [_abbreviate_sum(side, max_terms) for side in sides]
    is_wide = max(map(estimate_row_width, sides)) > _LABELLED_EQUATION_EMS - 4
    lines = wrap_equation(sides, _FULL_EQUATION_EMS if is_wide else _LABELLED_EQUATION_EMS)
    return Equation(label, lines, remark, is_wide, sides)


def wrap_equation(sides: Sequence[MathRow], max_width: float) -> list[MathRow]:
    """Wrap `sides[0] = sides[1] = …` into lines of `max_width` ems. A line breaks only before =, + or −."""
    lines = [sides[0]]
    for index, side in enumerate(sides[1:]):
        if index and estimate_row_width((*lines[-1], EQUALS, *side)) > max_width:
            lines.append(())
        lines[-1:] = _wrap_row((*lines[-1], EQUALS, *side), max_width)
    return lines


def estimate_row_width(row: MathRow) -> float:
    """Estimate the printed width of `row` in ems."""
    return sum(map(_estimate_node_width, row))


def is_sum(row: MathRow) -> bool:
    return PLUS in row or MINUS in row


def _typeset_operation(formula: Formula, operands: Sequence[MathRow]) -> MathRow:
    match formula.op, operands:
        case "add", [left, right]:
            return (*left, PLUS, *_add_brackets(right, right[0] == MINUS))
        case "subtract", [left, right]:
            return (*left, MINUS, *_add_brackets(right, is_sum(right)))
        case "negative", [inner]:
            return (MINUS, *_add_brackets(inner, is_sum(inner)))
        case "multiply", [left, right]:
            left = _add_brackets(left, is_sum(left[1:]))
            right = _add_brackets(right, is_sum(right))
            factor = right[0].base[0] if isinstance(right[0], Power) else right[0]
            is_implicit = isinstance(factor, Symbol | Brackets | Root if isinstance(left[-1], Symbol) else Symbol)
            return (*left, THIN_SPACE if is_implicit else TIMES, *right)
        case "divide", [numerator, denominator]:
            return (Fraction(numerator, denominator),)
        case "power", [base, exponent]:
            is_atom = len(base) == 1 and isinstance(base[0], Symbol | Number | Brackets)
            return (Power(_add_brackets(base, not is_atom), exponent),)
        case "sqrt", [inner]:
            return (Root(inner),)
        case "absolute", [inner]:
            return (Brackets(inner, "|", "|"),)
    name = _FUNCTION_DISPLAY_NAMES.get(formula.op, formula.op)
    if formula.text:  # a library function: a report names it in the label of the equation
        name = Identifier(formula.text.replace("_", " "), "f")
    arguments = tuple(*(Word(";"), THIN_SPACE, *operand) for operand in operands)[2:]
    return (Word(name), Brackets(arguments))


def _abbreviate_sum(row: MathRow, max_terms: int) -> MathRow:
    """Keep only the first and the last term of a plain sum that has more than `max_terms` terms."""
    if len(row) < 2 * max_terms or set(row[1::2]) != {PLUS}:
        return row
    return (*row[:2], Word("…"), *row[-2:])


def _estimate_node_width(node: MathNode) -> float:
    match node:
        case Symbol(letters, subscript):
            return 0.6 * sum(len(run) for run, _ in letters) + 0.4 * len(subscript)
        case Number(text) | Word(text):
            return 0.5 * len(text) - 0.22 * ("." in text or "," in text)
        case Sign():
            return {THIN_SPACE: 0.17, TIMES: 0.72}.get(node, 1.25)
        case Fraction(above, below):
            return max(estimate_row_width(above), estimate_row_width(below)) + 0.25
        case Power(base, exponent):
            return estimate_row_width(base) + 0.6 * estimate_row_width(exponent)
        case Root(inner) | Brackets(inner):
            return estimate_row_width(inner) + 1


def _typeset_signed_digits(digits: str) -> MathRow:
    number = Number(FormattedNumber(digits.removeprefix("−")))
    return (MINUS, number) if digits.startswith("−") else (number,)


def _add_brackets(row: MathRow, is_required: bool) -> MathRow:
    return (Brackets(row),) if is_required else row


def _wrap_row(row: MathRow, max_width: float) -> list[MathRow]:
    lines: list[MathRow] = [()]
    term_starts = [index for index in range(1, len(row)) if row[index] in (PLUS, MINUS) and row[index - 1] != EQUALS]
    for start, end in pairwise([0, *term_starts, len(row)]):
        term = row[start:end]
        last_node = term[-1]
        needs_split = estimate_row_width(term) > max_width and isinstance(last_node, Brackets)
        starts_inline = needs_split and estimate_row_width(lines[-1]) < max_width / 4
        if lines[-1] and estimate_row_width(lines[-1] + term) > max_width and not starts_inline:
            lines.append(())
        lines[-1] += term
        if needs_split and isinstance(last_node, Brackets):
            prefix = lines.pop()[:-1]
            first_line, *other_lines = _wrap_row(last_node.inner, max_width - estimate_row_width(prefix) - 1)
            lines.append((*prefix, Brackets(first_line, right="" if other_lines else ")")))
            if other_lines:
                lines += [*other_lines[:-1], (Brackets(other_lines[-1], left=""),)]
    return lines
