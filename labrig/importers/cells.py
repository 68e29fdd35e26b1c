"""Classification of one cell's text as a number, a unit, a ditto mark or empty."""

import re
from collections.abc import Iterable, Sequence
from functools import cache, lru_cache

from labrig.core.keywords import build_keyword_pattern, get_keywords
from labrig.importers.latex_text import convert_latex_to_text
from labrig.model.units import find_unit_dimensions
from labrig.model.values import (
    PLUS_MINUS_PATTERN,
    extract_number_strings,
    extract_unit_text,
    find_decimal_marks,
    parse_number,
)

DITTO = "〃"  # also stands in the lower cells of a merged range
UNCOMPUTED = "=?"  # a formula with no saved value
DITTO_MARKS = frozenset({DITTO, '"', "''", "”", "„", "»", '-"-', "-//-", "//", *get_keywords("cells.ditto")})
NO_VALUE = frozenset({"-", "--", "---", "–", "—", "−", *get_keywords("cells.no_value"), *get_keywords("cells.none")})
_LIMIT_PATTERN = re.compile(rf"\(?(?:{PLUS_MINUS_PATTERN})\s*[.,]?\d")
_SHORT_NUMBER_PATTERN = re.compile(r"[-−]?[\d.,]{1,25}(?:[eE][-+]?\d\d?)?")
_NUMBER_PREFIX_PATTERN = re.compile(r"""(?:=?["'(])?[-+−–]?[.,]?\d""")


class StoredNumber(str):
    """A number that a workbook held as a number, so that its point is certainly a decimal point."""

    __slots__ = ()


class Prose(str):
    """A line of a document that stands outside its tables."""

    __slots__ = ()


class Caption(Prose):
    """A caption or a heading."""

    __slots__ = ()


def find_prose(cells: Sequence[str]) -> Prose | None:
    """Return the text of a line that is outside every table, or None for a table's row."""
    return cells[0] if cells and isinstance(cells[0], Prose) else None


def has_number_prefix(cell: str) -> bool:
    """Test whether `cell` starts as a number does, even if the rest is mistyped."""
    return bool(_NUMBER_PREFIX_PATTERN.match(cell))


def has_only_number_characters(text: str) -> bool:
    """Test whether `text` has only digits, signs, decimal marks, exponents and line ends."""
    return not text.encode().translate(None, b"0123456789.,eE+-\n")


def expand_cell_latex(cell: str) -> str:
    """Convert any LaTeX in `cell` to plain text."""
    if "$" not in cell and "\\" not in cell and "{" not in cell:
        return cell
    return convert_latex_to_text(cell)


def strip_text_quotes(cell: str) -> str:
    """Remove the quotes that make a spreadsheet keep a number as text: '12.5 and ="12.5"."""
    quoted = re.fullmatch(r"""="(.*)"|'(.*?)'?""", cell)
    return (quoted[1] or quoted[2] or "").strip() if quoted else cell


@lru_cache(4096)
def is_value(cell: str) -> bool:
    """Test for a number or a time, with a known unit or with none."""
    if cell.replace(".", "", 1).isdecimal() and cell.isascii():  # most cells, found quickly
        return True
    if not has_number_prefix(cell) or (unit := extract_unit_text(cell := strip_text_quotes(cell))) is None:
        return False
    if not unit:
        return all(map(find_decimal_marks, extract_number_strings(cell)))
    return not has_number_prefix(unit) and unit[0] not in get_keywords("signs.times") and is_unit(unit)


@lru_cache(4096)
def is_unit(text: str) -> bool:
    return bool(text and find_unit_dimensions(text))


def is_limit(cell: str) -> bool:
    """Test for a limit of error with no value, such as "± 0.5"."""
    return bool(_LIMIT_PATTERN.match(cell))


def is_filled(cell: str) -> bool:
    return bool(cell) and cell.lower() not in NO_VALUE


def is_summary_word(cell: str, alone: bool = False) -> bool:
    """Test whether `cell` names a total or a mean. With `alone`, it must have no other word."""
    if not cell.strip("0123456789.,+-"):
        return False
    whole, among_others = _get_summary_patterns()
    return bool(whole.fullmatch(cell) if alone else among_others.match(cell))


@cache
def _get_summary_patterns() -> tuple[re.Pattern[str], re.Pattern[str]]:
    overall, summary, statistic = map(build_keyword_pattern, ("tables.overall", "cells.summary", "tables.statistic"))
    word = rf"(?:{overall} ?)?(?:{summary}|{statistic}|σ|∑|x̄)s?"
    among_others = rf"{word}(?:$|[\s.:=(,_])|.*[ (_]{build_keyword_pattern('tables.summary_last')}s?[):]?$"
    return re.compile(rf"{word}[.:]?", re.IGNORECASE), re.compile(among_others, re.IGNORECASE)


def parse_bare_numbers(cells: Iterable[str]) -> list[float]:
    """Parse the cells that are bare numbers, for heuristics. An ambiguous comma counts as a decimal mark."""
    numbers = ((cell, find_decimal_marks(cell)) for cell in cells if _SHORT_NUMBER_PATTERN.fullmatch(cell))
    return [parse_number(cell, "," if "," in cell and "," in marks else ".") for cell, marks in numbers if marks]


def has_mostly_values(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell and cell.lower() not in NO_VALUE]
    return 2 * sum(map(is_value, filled)) > len(filled)


def format_first_items(numbers: Iterable[int | str]) -> str:
    """Format the first eight row numbers or column letters for a warning."""
    texts = list(map(str, numbers))
    return ", ".join([*texts[:8], "…"] if len(texts) > 8 else texts)


def join_truncated(cells: Iterable[str], max_length: int = 60) -> str:
    text = ", ".join(filter(None, cells))
    return text if len(text) <= max_length else text[: max_length - 1] + "…"
