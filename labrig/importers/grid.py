"""The cells of a worksheet or a text file as text, and the size limits of a sheet."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, pairwise
from typing import Self

from labrig.core.diagnostics import Diagnostic, InputError, format_column_letters
from labrig.core.messages import Message
from labrig.importers.cells import find_prose

MAX_FILE_BYTES = 50_000_000
MAX_UNPACKED_BYTES = 250_000_000
MAX_ROW_COUNT = 1_000_000
MAX_COLUMN_COUNT = 2000
MAX_CELL_COUNT = 20_000_000
MAX_TABLE_COUNT = 1000
MAX_PREAMBLE_ROW_COUNT = 200  # a table starts within this many non-blank rows


Line = tuple[int, list[str]]  # a row's number in the file, and its cells


@dataclass(frozen=True, eq=False)
class CellGrid:
    """The cells of one worksheet, or of a text file."""

    rows: list[list[str]]  # the file's row 1 comes first, and cells are stripped
    name: str = ""  # of the worksheet
    separator: str = ""
    lacks_final_newline: bool = False  # the last line has no line end, as in a file that was cut off
    markup_rows: Collection[int] = ()  # the numbers of rows that are only markup, and so separate no tables
    unloaded_row_count: int = 0  # of a long series, which follow these and are not held as cells
    omitted_rows: Collection[int] = ()  # the numbers of hidden and struck-through rows, which separate none either
    warnings: tuple[Diagnostic, ...] = ()  # about omitted content

    @cached_property
    def lines(self) -> list[Line]:
        """The rows that are not blank."""
        return list(compress(enumerate(self.rows, 1), map(any, self.rows)))

    @cached_property
    def marked_tables(self) -> list[list[Line]]:
        """The lines of each table of a document, whose markup leaves no doubt where one ends."""
        tables: list[list[Line]] = []
        for line in self.lines if self.markup_rows else ():
            if not find_prose(line[1]):
                if not tables or self.has_blank_row_between(tables[-1][-1][0], line[0]):
                    tables.append([])
                tables[-1].append(line)
        return tables

    def has_blank_row_between(self, above: int, below: int) -> bool:
        """Test for a blank row between the rows `above` and `below`. A double-spaced file needs two."""
        if below - above < 2:
            return False
        return self._count_blank_rows(above, below) > self._is_double_spaced

    def _count_blank_rows(self, above: int, below: int) -> int:
        return sum(
            number not in self.markup_rows and number not in self.omitted_rows for number in range(above + 1, below)
        )

    @cached_property
    def _is_double_spaced(self) -> bool:
        return not self.markup_rows and all(
            self._count_blank_rows(above[0], below[0]) for above, below in pairwise(self.lines)
        )


@dataclass(frozen=True, slots=True)
class CellRange:
    """A rectangle of cells, such as B3:F20. Rows count from 1 and columns from 0, and both ends belong to it."""

    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def parse(cls, text: str) -> Self | None:
        if not (
            match := re.fullmatch(r"\$?([A-Z]{1,3})\$?(\d{1,7}):\$?([A-Z]{1,3})\$?(\d{1,7})", text.strip().upper())
        ):
            return None
        top, bottom = sorted((int(match[2]), int(match[4])))
        left, right = sorted((parse_column_letters(match[1]), parse_column_letters(match[3])))
        return cls(top, left, bottom, right)

    def __str__(self) -> str:
        return f"{format_column_letters(self.left)}{self.top}:{format_column_letters(self.right)}{self.bottom}"

    def count_shared_cells(self, other: Self) -> int:
        """Count the cells that are in both ranges."""
        height = min(self.bottom, other.bottom) - max(self.top, other.top) + 1
        return max(height, 0) * max(min(self.right, other.right) - max(self.left, other.left) + 1, 0)


def parse_column_letters(letters: str) -> int:
    """Convert spreadsheet column letters to a zero-based index.

    >>> parse_column_letters("A"), parse_column_letters("AB")
    (0, 27)
    """
    return sum((ord(letter) - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters))) - 1


def check_size(row_count: int, cell_count: int) -> None:
    if row_count > MAX_ROW_COUNT + MAX_PREAMBLE_ROW_COUNT:
        raise create_too_large_error(Message("{count} rows", count=MAX_ROW_COUNT))
    if cell_count > MAX_CELL_COUNT:
        raise create_too_large_error(Message("{count} cells", count=MAX_CELL_COUNT))


def trim_wide_rows(rows: list[list[str]]) -> None:
    """Drop the empty cells that a spreadsheet pads very wide rows with, and refuse rows that are still too wide."""
    for row in rows if max(map(len, rows), default=0) > MAX_COLUMN_COUNT else ():
        if any(row[MAX_COLUMN_COUNT:]):
            raise create_too_wide_error()
        del row[MAX_COLUMN_COUNT:]


def create_too_wide_error() -> InputError:
    return create_too_large_error(Message("{count} columns", count=MAX_COLUMN_COUNT))


def create_too_large_error(limit: str) -> InputError:
    return InputError(
        "sheet-too-large",
        "the sheet is too large: labrig reads up to {limit}.",
        "Split it, or copy the readings alone to a new file.",
        limit=limit,
    )
