"""The role of each row under a header: data, limits of error, a summary, a constant or a comment."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress, pairwise

from labrig.core.diagnostics import Diagnostic, InputError
from labrig.core.fixes import PLACEHOLDER, SetOption
from labrig.core.keywords import is_keyword
from labrig.core.messages import Message
from labrig.importers.cells import (
    DITTO,
    DITTO_MARKS,
    NO_VALUE,
    find_prose,
    format_first_items,
    has_mostly_values,
    has_number_prefix,
    has_only_number_characters,
    is_filled,
    is_limit,
    is_summary_word,
    is_unit,
    is_value,
    join_truncated,
    parse_bare_numbers,
)
from labrig.importers.columns import SAMPLE_SIZE, SheetColumn
from labrig.importers.constants import Constant, parse_constants
from labrig.importers.headings import parse_heading
from labrig.importers.table import SAMPLE_ROW_COUNT, RowRole, SheetTable, is_limits_row
from labrig.importers.vocabulary import MAX_SYMBOL_LENGTH, Vocabulary
from labrig.model.values import find_decimal_marks

_MAX_TRAILING_ROW_COUNT = 50  # only so near the end may a constant begin in a column of text
_MAX_GROUP_ROW_COUNT = 100  # the rows that a "max" in the middle of a table may summarize
_MIN_UNIFORM_ROW_COUNT = 5  # so many rows with equal decimals show that a shorter last one is cut off
_CUT_NUMBER_PATTERN = re.compile(r"(?:\d[.,:eE]|[eE][-+]|:\d|[±+])$")
_ROW_SELECTION = (SetOption("rows", PLACEHOLDER),)


@dataclass(eq=False, repr=False)
class BodyRows:
    """The roles of the rows of a table's body. A row is given by its index in the body."""

    is_data: list[bool]
    summary_indices: list[int] = field(default_factory=list)  # totals and other figures, which a recipe may select
    limit_indices: dict[int, int] = field(default_factory=dict)  # for a row of values, the row of its ± figures
    block_starts: set[int] = field(default_factory=set)  # a blank row or a comment separates these from the row above
    constants: list[Constant] = field(default_factory=list)  # from beneath the table
    errors: dict[int, InputError] = field(default_factory=dict)
    truncation_error: InputError | None = None  # a question about the last row, which a row list answers
    warnings: list[Diagnostic] = field(default_factory=list)


def classify_body_rows(table: SheetTable, sources: Sequence[SheetColumn], vocabulary: Vocabulary) -> BodyRows:
    columns = [source for source in sources if not source.is_constant and any(source.cells)]
    if not columns:
        return BodyRows([False] * len(table.body))
    return _BodyClassifier(table, columns, vocabulary).classify_rows()


class _BodyClassifier:
    def __init__(self, table: SheetTable, columns: list[SheetColumn], vocabulary: Vocabulary) -> None:
        self.table = table
        self.body = table.body
        self.columns = columns
        self.vocabulary = vocabulary
        # While no column is understood, those that hold numbers still show which rows are data.
        numeric = [column for column in columns if column.is_used and not column.is_text and not column.is_empty] or [
            column
            for column in columns
            if has_mostly_values([cell for cell in column.cells[:SAMPLE_ROW_COUNT] if not is_limit(cell)])
        ]
        self.numeric = list({column.index: column for column in numeric}.values())
        self.labels = [column for column in columns if column.is_used and column.is_text and column.name != "note"]
        self.rows = BodyRows([True] * len(self.body))
        self.roles: dict[int, RowRole] = {}  # of the rows that are not data
        self.last_index = -1  # of the data

    def classify_rows(self) -> BodyRows:
        rows = self.rows
        body = self.body
        starts = (
            []
            if self.table.is_transposed
            else [
                index
                for index in range(1, len(body))
                if self.table.grid.has_blank_row_between(body[index - 1][0], body[index][0])
            ]
        )
        rows.block_starts.update(starts)
        for index in self._iter_other_figures(starts):
            if not (self._is_summary(index) or self._parse_constants(index)):
                self._set_role(index, RowRole.OTHER_FIGURES)
        self.last_index = next(filter(self._is_data, reversed(range(len(body)))), -1)
        for index in self._find_irregular_rows():
            try:
                if index not in self.roles:
                    self._set_role(index, self._classify_row(index))
            except InputError as error:
                rows.errors[index], rows.is_data[index] = (
                    error.with_changes(location=self.table.locate(body[index][0])),
                    False,
                )
        self._check_row_widths()
        self._check_unnamed_total()
        self._check_truncation()
        self._add_warnings()
        return rows

    def _set_role(self, index: int, role: RowRole) -> None:
        if role is not RowRole.DATA:
            self.roles[index], self.rows.is_data[index] = role, False

    def _classify_row(self, index: int) -> RowRole:
        cells = self.body[index][1]
        rows = self.rows
        if index > self.last_index and find_prose(cells):
            rows.constants += self._parse_constants(index)
            return RowRole.CONSTANT
        if index and is_limits_row(self._get_numeric_cells(index)):
            rows.limit_indices[index - 1] = index
            return RowRole.LIMITS
        if self._is_repeated_header(index):
            return RowRole.HEADER
        if self._is_summary(index):
            # A word such as "Average" with no number beside it heads the one row that ends its block.
            ends_block = index + 2 == len(self.body) or index + 2 in rows.block_starts
            if ends_block and index + 1 not in rows.block_starts and not any(map(has_number_prefix, cells)):
                self._set_role(index + 1, RowRole.SUMMARY)
            return RowRole.SUMMARY
        if constants := self._parse_constants(index):
            if index < self.last_index:
                raise InputError(
                    "constant-inside-table",
                    '"{text}" stands in the middle of the table.',
                    "Give a quantity that changes a column of its own.",
                    text=join_truncated(cells),
                )
            rows.constants += constants
            return RowRole.CONSTANT
        if self._is_comment(index):
            if self.columns[0].cells[index] not in ("", DITTO):
                rows.block_starts.add(index + 1)
            return RowRole.COMMENT
        return RowRole.DATA

    def _get_numeric_cells(self, index: int) -> list[str]:
        return [column.cells[index] for column in self.numeric]

    def _find_irregular_rows(self) -> list[int]:
        """Find the rows that may not be data, column by column, so that a long table of numbers costs little."""
        indices = set(range(self.last_index + 1, len(self.body)))
        for column in self.columns:
            texts = set() if has_only_number_characters(column.text) else set(filter(None, column.cells))
            if column in self.numeric:
                texts = {text for text in texts if not has_number_prefix(text)}
            else:
                texts = {text for text in texts if text[0] == "#" or is_summary_word(text) or _is_extreme_word(text)}
            if texts:
                indices.update(index for index, cell in enumerate(column.cells) if cell in texts)
        if all("" in column.cells for column in self.numeric):
            numeric_rows = zip(*(column.cells for column in self.numeric), strict=True)
            indices.update(index for index, cells in enumerate(numeric_rows) if not any(cells))
        return sorted(indices)

    def _iter_other_figures(self, starts: Sequence[int]) -> Iterator[int]:
        """Yield the rows of each block after a blank row that does not fill the table's columns."""
        first = self.columns[0]
        columns = [column.cells for column in self.numeric if column.name not in self.vocabulary.specimen]

        def count_filled(indices: range) -> int:
            rows = ([cells[index] for cells in columns] for index in indices[:SAMPLE_ROW_COUNT])
            return max(sum(has_number_prefix(cell) or cell.lower() in NO_VALUE for cell in row) for row in rows)

        table_count = count_filled(range(starts[0])) if starts else 0
        for start, stop in pairwise([*starts, len(self.body)]):
            block_count = count_filled(range(start, stop))
            has_words = any(map(str.isalpha, first.cells[start])) and first in self.numeric
            is_nearly_full = 2 * block_count > table_count and any(first.cells[start:stop]) and not has_words
            if 0 < block_count < table_count and not is_nearly_full:
                yield from range(start, stop)

    def _is_data(self, index: int) -> bool:
        if index in self.roles or not any(map(has_number_prefix, self._get_numeric_cells(index))):
            return False
        return not (find_prose(self.body[index][1]) or self._is_summary(index) or self._parse_constants(index))

    def _is_repeated_header(self, index: int) -> bool:
        """Detect the header at the top of a printed page. Raise for a different header, which starts a new table."""
        if any(map(is_value, self.body[index][1])):
            return False
        texts = {column: column.cells[index] for column in self.numeric if is_filled(column.cells[index])}
        if texts and all(
            text == column.header or text.strip("[]()") == column.heading.unit for column, text in texts.items()
        ):
            return True
        names = [parse_heading(text, self.vocabulary).name for text in texts.values()]
        known_count = sum(bool(self.vocabulary.find_quantities(name)) or is_unit(name) for name in names)
        if index < self.last_index and known_count >= min(2, len(self.numeric)) and not self._parse_constants(index):
            raise InputError(
                "second-header",
                "a second table, with other headers or units, starts here.",
                "Put its whole header above it, or leave its rows out.",
                alternatives=_ROW_SELECTION,
            )
        return False

    def _is_summary(self, index: int) -> bool:
        """Detect a summary by a word before its numbers, or after them if its first cell is empty."""
        for column in self.columns:
            cell = column.cells[index]
            if has_number_prefix(cell) and column in self.numeric:
                break
            if column.name != "note" and (is_summary_word(cell) or _is_extreme_word(cell)):
                return column not in self.labels or not self._is_setting_label(index, column.cells)
        first = self.columns[0].cells[index]
        return any(is_summary_word(cell, alone=True) for cell in ([first] if first else self.body[index][1]))

    def _is_setting_label(self, index: int, labels: Sequence[str]) -> bool:
        """Return whether the label "max", or "average" between "low" and "high", names the setting of a valve."""
        previous, label, following = (
            labels[row] if 0 <= row < len(labels) else "" for row in range(index - 1, index + 2)
        )
        if _is_extreme_word(label):
            start = 0 if index > len(labels) - SAMPLE_ROW_COUNT else max(0, index - _MAX_GROUP_ROW_COUNT)
            is_copied = all(column.cells[index] in ("", *column.cells[start:index]) for column in self.numeric)
            return index < 2 or label == previous or not is_copied
        is_second = index == 1 or (index > 1 and labels[index - 2] == previous and is_keyword(label, "cells.mean"))
        is_between = is_second and bool(following) and not is_summary_word(following)
        return all(self._get_numeric_cells(index)) and (index == 0 or label in (previous, following) or is_between)

    def _parse_constants(self, index: int) -> list[Constant]:
        number, cells = self.body[index]
        first = next((column for column in self.columns if column.cells[index]), None)
        if first is None or has_number_prefix(first.cells[index]) or first.name == "note":
            return []
        if first not in self.numeric and index < len(self.body) - _MAX_TRAILING_ROW_COUNT:
            return []
        constants = parse_constants(cells, number, self.vocabulary)
        text = first.cells[index]
        return [
            constant
            for constant in constants
            if constants[0].header in text
            and self.vocabulary.find_quantities(constant.heading.name)
            and is_value(constant.value)
            and (first not in self.labels or len(constant.heading.name) > MAX_SYMBOL_LENGTH or "=" in text)
            and (first in self.numeric or is_unit(constant.heading.unit) or not find_decimal_marks(constant.value))
        ]

    def _is_comment(self, index: int) -> bool:
        """Detect words with no readings. One word alone in the only numeric column is a typo, to be rejected."""
        number, cells = self.body[index]
        first = next(filter(None, cells), "")
        numeric_cells = self._get_numeric_cells(index)
        if not first or (_has_comment_mark(first, first in numeric_cells) and not self._has_hash_label(index)):
            return True
        follows_gap = index > 0 and self.body[index - 1][0] < number - 1
        if any(map(has_number_prefix, numeric_cells)):
            return (
                follows_gap
                and index >= self.last_index
                and len(self.numeric) > 1
                and not any(map(is_value, numeric_cells))
            )
        written = [cell for cell in numeric_cells if cell and cell.lower() not in DITTO_MARKS]
        text = next(filter(is_filled, written), "")
        if not text:
            has_label = any(column.cells[index] not in ("", DITTO) for column in self.labels)
            return not written and (not has_label or (index > self.last_index and bool(self.numeric)))
        return (
            (len(self.numeric) > 1 and not any(map(is_value, cells)))
            or follows_gap
            or " " in text
            or text.endswith(":")
        )

    def _has_hash_label(self, index: int) -> bool:
        """Detect a label such as "#B". With a space, or before another row's label, # comments the row out."""
        label = next((column.cells[index] for column in self.labels if re.match(r"#\w", column.cells[index])), "")
        return bool(label) and label[1:] not in self._label_texts and all(map(is_value, self._get_numeric_cells(index)))

    @cached_property
    def _label_texts(self) -> set[str]:
        return {*column.cells for column in self.labels}

    def _check_row_widths(self) -> None:
        """Reject a row whose cells a decimal comma or an extra tab has shifted to the right."""
        table = self.table
        header = table.header_cells or self.body[0][1]
        if table.grid_indices or not table.grid.separator:
            return
        last = max((index for index, cell in enumerate(header) if cell), default=0)
        overflow = last if any(column.index == last and column.name == "note" for column in self.columns) else last + 1
        is_comma_file = table.grid.separator == ","
        for index, (number, cells) in compress(enumerate(self.body), self.rows.is_data):
            if len(cells) <= len(header) or not is_value(cells[overflow]):
                continue
            if is_comma_file or any(name and not cell for name, cell in zip(header, cells, strict=False)):
                cause = Message("the row has {found} cells under {width} headers.", found=len(cells), width=last + 1)
                remedy = Message("Where commas separate the cells, write decimals with a point, or put them in quotes.")
                remedy = remedy if is_comma_file else Message("Correct it.")
                self.rows.errors[index] = InputError("row-width", cause, remedy, table.locate(number))

    def _check_unnamed_total(self) -> None:
        """Detect an incomplete last row whose every number is the sum of its column."""
        if len(self.body) >= SAMPLE_SIZE:
            return
        indices = list(compress(range(len(self.body)), self.rows.is_data))
        if len(indices) <= 2 or all(column.cells[indices[-1]] for column in (*self.numeric, self.columns[0])):
            return
        columns = [
            parse_bare_numbers(column.cells[index] for index in indices)
            for column in self.numeric
            if column.cells[indices[-1]]
        ]
        if columns and all(
            len(numbers) > 2 and numbers[-1] > max(numbers[:-1]) and math.isclose(sum(numbers[:-1]), numbers[-1])
            for numbers in columns
        ):
            self._set_role(indices[-1], RowRole.SUMMARY)

    def _check_truncation(self) -> None:
        """Leave out a last row that is clearly cut off, and ask about one that may be."""
        table = self.table
        (number, cells) = self.body[-1]
        if (
            not (table.grid.lacks_final_newline and number == len(table.grid.rows) and self.rows.is_data[-1])
            or table.grid_indices
        ):
            return
        sample = slice(-SAMPLE_ROW_COUNT - 1, -1)
        above = [row for _, row in compress(self.body[sample], self.rows.is_data[sample])]
        numeric = [column.index or 0 for column in self.numeric]
        last = len(cells) - 1
        cell = cells[-1]
        min_width = min(map(len, above), default=max(numeric, default=0) + 1)
        lengths = [_count_digits(row[last]) for row in above if last in numeric and len(row) > last and row[last]]
        is_shorter = bool(cell and lengths) and _count_digits(cell) < min(lengths)
        is_uniform = len(lengths) >= _MIN_UNIFORM_ROW_COUNT and len(set(lengths)) == 1 and lengths[0][0] > 0
        if (
            any(last < index < min_width for index in numeric)
            or (last in numeric and _CUT_NUMBER_PATTERN.search(cell))
            or (not cell and not cells[0] and len(lengths) == len(above) > 0)  # it would repeat the row above
            or (is_shorter and (is_uniform or len(cells) < min_width))
        ):
            self.rows.is_data[-1] = False
            self.rows.warnings.append(
                Diagnostic(
                    "incomplete-row",
                    Message("Row {number} is left out: the file ends in the middle of it.", number=number),
                )
            )
        elif is_shorter:
            cause = Message(
                '"{text}" is shorter than the numbers above it and has no line end, so the file may be cut off.',
                text=cell,
            )
            remedy = Message(
                "If it is complete, add a line end after it. Or name the rows to read, with or without it."
            )
            answers = [[SetOption("rows", f"{self.body[0][0]}-{end}")] for end in (number, number - 1)]
            self.rows.truncation_error = InputError(
                "truncated-file", cause, remedy, table.locate(number), _ROW_SELECTION, answers=answers
            )

    def _add_warnings(self) -> None:
        for role in (RowRole.SUMMARY, RowRole.COMMENT, RowRole.OTHER_FIGURES):
            indices = [index for index in sorted(self.roles) if self.roles[index] is role]
            indices = [index for index in indices if any(self.body[index][1]) and not find_prose(self.body[index][1])]
            if not indices:
                continue
            fields = {
                "rows": format_first_items(self.body[index][0] for index in indices),
                "text": join_truncated(self.body[indices[0]][1]),
            }
            if role is RowRole.COMMENT:
                cause = Message('Left out for holding no readings: row {rows} ("{text}").', **fields)
            elif role is RowRole.SUMMARY:
                cause = Message('Left out as a total or a mean: row {rows} ("{text}").', **fields)
            else:
                cause = Message('Left out as other figures, past a blank row: row {rows} ("{text}").', **fields)
            self.rows.warnings.append(Diagnostic("summary-row" if role is RowRole.SUMMARY else "left-out-row", cause))
            if role is not RowRole.COMMENT:
                self.rows.summary_indices += indices


def _is_extreme_word(cell: str) -> bool:
    word = cell.rstrip(".:")
    return word.isalpha() and is_keyword(word, "cells.extreme")


def _has_comment_mark(cell: str, is_numeric_column: bool) -> bool:
    """Detect a leading #, except in a label such as "# 3" and in a spreadsheet's error such as #DIV/0!."""
    is_error = len(cell) > 3 and cell.isupper() and " " not in cell
    is_label = re.match(r"#\d", cell) or (re.fullmatch(r"#\s*\d+\w?", cell) and not is_numeric_column)
    return cell.startswith("#") and not (is_error or is_label)


def _count_digits(cell: str) -> tuple[int, int]:
    """Count the decimals of a number, or else its digits."""
    whole, _, decimals = cell.replace(",", ".").partition(".")
    return len(decimals), 0 if decimals else len(whole)
