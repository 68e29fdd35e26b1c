"""Worksheet formats that calamine does not report, and the removal of hidden and struck-through content."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace

from labrig.core.diagnostics import Diagnostic, format_column_letters
from labrig.core.messages import Message
from labrig.importers.cells import DITTO, DITTO_MARKS, format_first_items, is_value
from labrig.importers.grid import CellGrid
from labrig.importers.latex_text import STRUCK

type Position = tuple[int, int]  # (row, column), from 0
type Merge = tuple[Position, Position]  # the first and the last cell

_LITERAL = re.compile(r'"[^"]*"|\\.')
_NOT_PRINTED = re.compile(r"\[[^\]]*\]|[_*].")


@dataclass(frozen=True, slots=True)
class CellStyle:
    is_struck: bool = False
    percent_factor: int = 0  # from the stored number to the percentage shown; 0 if none is shown

    def __bool__(self) -> bool:
        return self.is_struck or bool(self.percent_factor)


@dataclass
class SheetFormats:
    # Overrides of calamine's values: an uncomputed formula, an .ods error, or rich text with struck runs marked.
    texts: dict[Position, str] = field(default_factory=dict)
    styles: dict[Position, CellStyle] = field(default_factory=dict)
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: set[int] = field(default_factory=set)
    merges: list[Merge] | None = None  # only of an .ods, for which calamine cannot load them


def get_percent_factor(number_format: str) -> int:
    r"""An Excel number format multiplies by 100 for a bare %, but not for a quoted one.

    >>> [get_percent_factor(code) for code in ("0.0%", '0" %"', r"0\%", "0_%", "General")]
    [100, 1, 1, 0, 0]
    """
    if "%" in _NOT_PRINTED.sub("", _LITERAL.sub("", number_format)):
        return 100
    return int(any(literal.strip('"\\ ') == "%" for literal in _LITERAL.findall(number_format)))


_NO_VALUE = "-"  # unlike an empty cell, it takes nothing from the row above and splits no table


def omit_content(grid: CellGrid, hidden_rows: Collection[int] = (), hidden_columns: Collection[int] = ()) -> CellGrid:
    """`grid` without the hidden rows and columns, indexed from 0, and without text marked STRUCK. Edits its rows."""
    rows = grid.rows
    columns = sorted(column for column in hidden_columns if any(row[column] for row in rows if column < len(row)))
    hidden = list[int]()
    struck = list[int]()
    partly_struck = list[int]()
    for index, row in enumerate(rows):
        has_strike = STRUCK in "".join(row)
        if has_strike:
            row[:] = map(_remove_struck_text, row)
        for column in columns:
            row[column] = row[column] and _NO_VALUE
        if index in hidden_rows and any(row):
            hidden.append(index + 1)
        elif has_strike:
            is_whole = all(cell in ("", _NO_VALUE, DITTO) for cell in row)
            (struck if is_whole else partly_struck).append(index + 1)
    omitted = sorted(hidden + struck)
    for number in omitted:
        if number < len(rows):
            _fill_down(rows[number - 1], rows[number])
        rows[number - 1] = [""] * len(rows[number - 1])
    warnings = []
    if hidden:
        warnings.append(
            Diagnostic("left-out-row", Message("Left out as hidden: row {rows}.", rows=format_first_items(hidden)))
        )
    if struck:
        warnings.append(
            Diagnostic(
                "left-out-row", Message("Left out as struck through: row {rows}.", rows=format_first_items(struck))
            )
        )
    if partly_struck:
        message = Message("Struck-through text is left out of row {rows}.", rows=format_first_items(partly_struck))
        warnings.append(Diagnostic("left-out-row", message))
    if columns:
        message = Message(
            "Left out as hidden: column {columns}.", columns=format_first_items(map(format_column_letters, columns))
        )
        warnings.append(Diagnostic("unused-column", message))
    return replace(grid, omitted_rows=frozenset(omitted), warnings=tuple(warnings))


def _remove_struck_text(cell: str) -> str:
    """A correction that is typed beside the struck text remains. A ± with no value does not."""
    if STRUCK not in cell:
        return cell
    rest = cell.replace(STRUCK, "").strip()
    return type(cell)(rest) if rest and not rest.startswith("±") else _NO_VALUE


def _fill_down(omitted: list[str], below: list[str]) -> None:
    """Copy the cells that `below` repeats from `omitted`, or it would repeat those of an earlier point."""
    starts = [next((i for i, cell in enumerate(row) if cell and cell != DITTO), 0) for row in (omitted, below)]
    is_repeat = starts[1] > starts[0] and any(is_value(cell) or cell == _NO_VALUE for cell in below)
    for column, (above, cell) in enumerate(zip(omitted, below, strict=False)):
        if above and (cell.lower() in DITTO_MARKS or (is_repeat and not cell)):
            below[column] = above
