"""A table of a grid, and the roles of the rows from which tables are found."""

import re
from collections import Counter
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property, lru_cache
from itertools import groupby
from typing import NamedTuple

from labrig.core.diagnostics import Diagnostic, Location, format_column_letters
from labrig.core.keywords import build_keyword_pattern
from labrig.importers.cells import (
    DITTO,
    Caption,
    expand_cell_latex,
    find_prose,
    has_mostly_values,
    has_number_prefix,
    is_limit,
    is_unit,
    is_value,
    join_truncated,
)
from labrig.importers.constants import VALUE_SEPARATOR, Constant, is_blank_constant, move_name_first, parse_constants
from labrig.importers.grid import CellGrid, CellRange, Line
from labrig.importers.headings import Heading, parse_heading
from labrig.importers.vocabulary import MAX_SYMBOL_LENGTH, Vocabulary
from labrig.model.units import find_unit_dimensions
from labrig.model.values import extract_unit_text

MAX_TITLE_LENGTH = 80
SAMPLE_ROW_COUNT = 20  # the rows of a table that decide what it is

_MAX_TITLE_WORD_COUNT = 6  # a longer line of a document is a sentence


class RowRole(Enum):
    TEXT = auto()  # a title, a header or units: only its neighbours tell which
    HEADER = auto()
    CONSTANT = auto()
    DATA = auto()
    LIMITS = auto()
    SUMMARY = auto()
    COMMENT = auto()
    OTHER_FIGURES = auto()


class TitleLine(NamedTuple):
    """A line of text above a table that is no constant."""

    row: int
    text: str
    is_one_cell: bool = True  # as a title is, and "Operator, Ann" is not
    is_sentence: bool = False  # of a document, so it names no table


@dataclass(eq=False, repr=False)
class SheetTable:
    """A header and the rows beneath it, as text.

    A table that runs across is held transposed, so that here too each quantity is a column and each point a row.
    """

    grid: CellGrid
    grid_indices: Sequence[int] = ()  # of each column (transposed: each row), from 0; empty if it has them all
    is_transposed: bool = False
    header_row: int = 0  # 0 if there is no header
    header_cells: list[str] = field(default_factory=list)  # the whole of that row
    headers: list[str] = field(default_factory=list)  # as written
    headings: list[Heading] = field(default_factory=list)
    spanned_indices: set[int] = field(default_factory=set)  # the columns that took the name of the one to their left
    body: list[Line] = field(default_factory=list)
    titles: list[TitleLine] = field(default_factory=list)
    constants: list[Constant] = field(default_factory=list)  # its own
    shared_constants: list[Constant] = field(default_factory=list)  # the whole worksheet's, which its own replace
    is_continuation: bool = False  # of the table above, so no group of its own
    number: int = 0  # in the file, from 1
    title: str = ""
    warnings: list[Diagnostic] = field(default_factory=list)

    @property
    def label(self) -> str:
        return self.title or str(self.number)

    @property
    def has_content(self) -> bool:
        return bool(self.header_row or self.body)

    @property
    def top(self) -> int:
        """The number of the grid's row in which the table itself begins."""
        return (
            self.grid_indices[0] + 1 if self.is_transposed else self.header_row or (self.body[0][0] if self.body else 0)
        )

    @cached_property
    def header_counts(self) -> Counter[str]:
        return Counter(self.headers)

    @cached_property
    def dimensions(self) -> frozenset[str]:
        """The dimensions of the units in the header."""
        return frozenset(*find_unit_dimensions(heading.unit)[:1] for heading in self.headings if heading.unit)

    def get_grid_index(self, index: int) -> int:
        return self.grid_indices[index] if index < len(self.grid_indices) else index

    def get_text_above(self, index: int) -> str:
        """Get the cell above the header of the column `index`."""
        cells = self.grid.rows[self.header_row - 2] if self.header_row > 1 and not self.is_transposed else []
        return "".join(cells[self.get_grid_index(index) :][:1])

    def format_column_name(self, index: int) -> str:
        """Format the column's letter, or the row's number in a transposed table."""
        grid_index = self.get_grid_index(index)
        return str(grid_index + 1) if self.is_transposed else format_column_letters(grid_index)

    def locate(self, number: int) -> Location:
        """Locate the header or the point with this row number (in a transposed table: column number, from 1)."""
        if self.is_transposed:
            return Location(worksheet=self.grid.name, column=max(number - 1, 0))
        return Location(worksheet=self.grid.name, row=number or None)

    def get_cell_range(self, last_row: int = 0) -> CellRange:
        """Get the cells from the header to `last_row`, or to the end."""
        first = self.header_row or (self.body[0][0] if self.body else 1)
        last = last_row or (self.body[-1][0] if self.body else first)
        rows = [self.headers, *(cells for number, cells in self.body[:SAMPLE_ROW_COUNT] if number <= last)]
        filled = [self.get_grid_index(index) for cells in rows for index, cell in enumerate(cells) if cell] or [0]
        if self.is_transposed:
            return CellRange(min(filled) + 1, first - 1, max(filled) + 1, last - 1)
        return CellRange(first, min(filled), last, max(filled))


class RowClassifier:
    """Gives a row its role from its own cells. `mapped` holds the headers that the user has mapped."""

    def __init__(self, vocabulary: Vocabulary, mapped: Container[str] = ()) -> None:
        self.vocabulary = vocabulary
        self.mapped = mapped
        self._get_role = lru_cache(4096)(self._classify_cells)

    def classify_row(self, cells: list[str]) -> RowRole:
        """Classify `cells` as CONSTANT, DATA, LIMITS or TEXT."""
        if cells and is_value(cells[0]) and cells[-1][:1].isdigit():  # nearly every row of a long table
            return RowRole.DATA
        return self._get_role(bool(find_prose(cells)), *cells)

    def is_data(self, cells: list[str]) -> bool:
        """Return whether `cells` hold readings or their limits of error."""
        return self.classify_row(cells) in (RowRole.DATA, RowRole.LIMITS)

    def is_constant(self, cells: list[str]) -> bool:
        return self.classify_row(cells) is RowRole.CONSTANT

    def is_words(self, cells: list[str]) -> bool:
        """Return whether `cells` could be a header: they hold no value and no constant."""
        return self.classify_row(cells) in (RowRole.TEXT, RowRole.LIMITS)

    def find_readings(self, header: str) -> list[str]:
        heading = parse_heading(header, self.vocabulary)
        return self.vocabulary.find_readings(heading.name, heading.unit)

    def find_quantities(self, header: str) -> list[str]:
        return [name for name in self.find_readings(header) if name not in self.vocabulary.tags]

    def find_known_columns(self, cells: list[str]) -> dict[int, str]:
        """Find the name of each cell that is known as a header, by its index."""
        names = {
            index: [cell] if cell in self.mapped else self.find_readings(cell)
            for index, cell in enumerate(cells)
            if cell
        }
        return {index: readings[0] for index, readings in names.items() if readings}

    def parse_context(self, lines: Iterable[Line]) -> tuple[list[Constant], list[TitleLine]]:
        """Parse the constants and the titles of `lines`, which stand outside the tables."""
        constants: list[Constant] = []
        titles: list[TitleLine] = []
        for number, cells in lines:
            parsed = parse_constants(cells, number, self.vocabulary, self.mapped)
            constants += parsed
            is_known = any(
                self.vocabulary.is_known(constant.heading.name) or constant.header in self.mapped for constant in parsed
            )
            filled = [cell for cell in cells if cell and cell != DITTO]
            prose = find_prose(cells)
            text = expand_cell_latex(", ".join(filled)).lstrip("# ")
            heads_constants = len(filled) > 1 and re.match(
                rf"(?i)\w+, (?:\w+, )?{build_keyword_pattern('cells.value')}\b", text
            )
            if isinstance(prose, Caption):
                titles.append(TitleLine(number, join_truncated([text], MAX_TITLE_LENGTH)))
            elif text and not (is_known or heads_constants or is_blank_constant(cells, self.vocabulary)):
                is_sentence = bool(prose) and (
                    text.count(" ") >= _MAX_TITLE_WORD_COUNT or not text[0].isalnum() or "_" in text
                )
                titles.append(TitleLine(number, text, len(filled) == 1, is_sentence))
        return constants, titles

    def is_data_under(self, cells: list[str], header: list[str]) -> bool:
        """Return whether `cells` hold readings in the known columns of `header`."""
        known = self.find_known_columns(header)
        covered = [cell for cell, name in zip(cells, header, strict=False) if name]
        if self.is_constant(covered) or (len(known) == 1 and self.is_constant(cells)):
            return False
        if count_filled(header) == 1 and count_values(cells) > 1 and " " in "".join(header):
            heading = parse_heading("".join(header), self.vocabulary)
            return self.vocabulary.accepts_unit(
                heading.name, heading.unit
            )  # "Pipe A" is a title, though A may be an area
        return any(has_number_prefix(cell) for index, cell in enumerate(cells) if index in known) or (
            len(known) > 1 and has_mostly_values(covered)
        )

    def drop_side_constants(self, cells: list[str]) -> list[str]:
        """Blank the constants that share the row of a header, past an empty column."""
        blocks = [list(block) for _, block in groupby(cells, bool)]
        kept = [*([""] * len(block) if self.is_constant(block) else block) for block in blocks]
        return kept if kept != cells and len(self.find_known_columns(kept)) > 1 else cells

    def _classify_cells(self, _is_prose: bool, *cells: str) -> RowRole:
        """Classify `cells`. `_is_prose` belongs to the cache key, because prose compares equal to other text."""
        if self._is_certain_constant(list(cells)):
            return RowRole.CONSTANT
        if any(map(is_value, cells)):
            return RowRole.DATA
        return RowRole.LIMITS if is_limits_row(cells) else RowRole.TEXT

    def _is_certain_constant(self, cells: list[str]) -> bool:
        """Return whether `cells` are a constant beyond doubt: a row labelled L for "low" is no length."""
        vocabulary = self.vocabulary
        first = next(filter(None, move_name_first(cells, vocabulary)), "0")
        for constant in [] if has_number_prefix(first) else parse_constants(cells, 0, vocabulary, self.mapped)[:1]:
            heading = constant.heading
            is_first = constant.header in first
            if is_first and vocabulary.is_protocol_keyword(constant.header):
                return True
            is_named = vocabulary.find_quantities(heading.name) or constant.header in self.mapped
            has_unit = is_unit(heading.unit) or extract_unit_text(constant.value.rpartition(VALUE_SEPARATOR)[2])
            is_numeric = has_number_prefix(constant.value) if is_first else is_value(constant.value)
            return bool(
                is_numeric
                and (
                    (has_unit or len(heading.name) > MAX_SYMBOL_LENGTH)
                    if is_named
                    else has_unit and count_values(cells) < 2
                )
            )
        return False


def is_limits_row(cells: Sequence[str]) -> bool:
    return any(map(is_limit, cells)) and not any(map(is_value, cells))


def is_units_row(cells: Iterable[str]) -> bool:
    return all(is_unit(cell.strip("[]()")) for cell in cells if cell)


def count_filled(cells: Iterable[str]) -> int:
    return sum(map(bool, cells))


def count_values(cells: Iterable[str]) -> int:
    return sum(map(is_value, cells))
