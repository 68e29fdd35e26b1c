"""The columns of a logger's table as arrays. An invalid cell becomes a missing sample and a warning."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labrig.core.diagnostics import Diagnostic, InputError, add_error_location
from labrig.core.fixes import PLACEHOLDER, MapColumn, SetOption
from labrig.core.keywords import is_keyword
from labrig.core.messages import Message
from labrig.importers.cells import DITTO_MARKS, NO_VALUE, StoredNumber, strip_text_quotes
from labrig.importers.columns import SheetColumn
from labrig.importers.files.labview import UNKNOWN_TIME_HEADER
from labrig.importers.files.long_text import LongText
from labrig.importers.matched_table import ImportContext, MatchedTable
from labrig.importers.numbers import NumberReader
from labrig.importers.vocabulary import get_vocabulary
from labrig.model.units import Unit, find_unit, parse_any_unit, parse_unit
from labrig.model.values import extract_number_strings, find_decimal_marks, parse_value
from labrig.timeseries.clock import DAY_SECONDS, is_timestamp, parse_timestamps
from labrig.uncertainty.sources import Array, Indices

Cells = Sequence[str] | NDArray[Any]


_MIN_UNIX_SECONDS = 1e9  # a larger time is a Unix timestamp, not an elapsed time
_MAX_INVALID_FRACTION = 0.2
_DIGIT_SHAPES = str.maketrans("023456789", "011111111")


def find_time_columns(matched: MatchedTable) -> list[SheetColumn]:
    """Return the time column and any with the same header. Elapsed times rank above timestamps."""

    def rank_column(column: SheetColumn) -> int:
        cells = [cell for cell in column.cells[:20] if cell]
        heading = column.heading
        if column.header == UNKNOWN_TIME_HEADER and not column.mapping:
            return 4
        if column.mapping or not cells:
            return 4 * (column.name == "time")
        if 2 * sum(map(is_timestamp, cells)) > len(cells):
            return 2
        if column.unit_text and not find_unit(column.unit_text, "time"):
            return 0
        is_named = "time" in get_vocabulary(None).find_readings(heading.name, heading.unit)
        is_named = is_named or is_keyword(heading.name, "series.time")
        if column.unit_text:
            return 3 if is_named else int(not column.is_used)
        return int(is_named and (column.name == "time" or not column.is_used) and cells[0][0].isdigit())

    best = max(matched.columns, key=rank_column, default=None)
    if not best or not rank_column(best):
        return []
    return [
        column
        for column in matched.columns
        if column is best or (column.header and column.header == best.header and column.label == best.label)
    ]


class ColumnReader:
    """Reads the columns of one table, from its cells or from the LongText whose first lines it contains."""

    def __init__(
        self, matched: MatchedTable, columns: Sequence[SheetColumn], context: ImportContext, long_text: LongText | None
    ) -> None:
        self._context = context
        table = matched.table
        self.warnings: list[Diagnostic] = []
        self.decimal = NumberReader([], context.recipe.decimal).decimal or _detect_decimal_mark(columns)
        self.cells: dict[SheetColumn, Cells] = {column: column.cells for column in columns}
        self.rows: Indices = np.array([number for number, _ in table.body], np.intp)
        if long_text:
            positions = {column: table.get_grid_index(column.index or 0) for column in columns}
            arrays = long_text.read_columns(
                int(self.rows[0]), set(positions.values()), table.grid.separator, self.decimal
            )
            self.cells = {column: arrays[position] for column, position in positions.items()}
            self.rows = self.rows[0] + np.arange(len(self.cells[columns[0]]))

    def parse_column_unit(self, column: SheetColumn) -> Unit:
        with add_error_location(column.location):
            if column.is_formula_input:
                return parse_any_unit(column.unit_text)
            return parse_unit(column.unit_text, self._context.vocabulary.get_quantity(column.name).dimension)

    def read_numbers(self, column: SheetColumn, unit: Unit) -> Array:
        """Return SI values, with NaN for missing cells and for the SCPI sentinel 9.9E37."""
        cells = self.cells[column]
        if isinstance(cells, np.ndarray) and cells.dtype.kind in "fi":
            values = cells.astype(float)
        else:
            values = np.fromiter((self._parse_number(cell, unit) for cell in cells), float, len(cells))
            self._check_invalid_cells(column, values)
        values[~(np.abs(values) < 1e37)] = np.nan
        return unit.to_si(values)

    def read_times(self, column: SheetColumn) -> tuple[Array, float | None]:
        """Return seconds and, for timestamps, the time of day of the earliest sample, which becomes time 0."""
        first_cells = [cell for cell in column.cells[:20] if cell]
        if 2 * sum(map(is_timestamp, first_cells)) > len(first_cells):
            time, is_time_of_day = parse_timestamps(
                self.cells[column], bool(re.fullmatch(r"h+(:mm)?", column.heading.unit))
            )
            self._check_invalid_cells(column, time)
            is_ambiguous = re.fullmatch(r"\d\d?:\d\d", first_cells[0]) and time[0] >= 60 and not (time >= 1440).any()
            if is_ambiguous and not column.heading.unit:
                raise _create_clock_unit_error(first_cells[0], column)
        else:
            time = self.read_numbers(column, self._parse_time_unit(column, first_cells))
            is_time_of_day = bool(np.nanmax(time[:20], initial=0) > _MIN_UNIX_SECONDS)
        if not is_time_of_day:
            return time, None
        start = float(time[np.flatnonzero(~np.isnan(time))[[0, -1]]].min())
        return time - start, start % DAY_SECONDS

    def read_texts(self, column: SheetColumn) -> NDArray[np.object_]:
        """Return the cells as text, forward-filling empty cells and ditto marks."""
        texts = []
        last = ""
        for cell in self.cells[column]:
            text = cell.strip() if isinstance(cell, str) else "" if math.isnan(cell) else f"{cell:g}"
            if text and text not in DITTO_MARKS:
                last = text
            texts.append(last)
        return np.array(texts, object)

    def _parse_time_unit(self, column: SheetColumn, first_cells: list[str]) -> Unit:
        if column.unit_text:
            with add_error_location(column.location):
                return parse_unit(column.unit_text, "time")
        if column.header == UNKNOWN_TIME_HEADER:
            raise _create_segment_times_error(column)
        if first_cells and re.fullmatch(r"1\d{9}(\d{3}|[.,]\d+)?", first_cells[0]):
            return parse_unit("ms" if re.fullmatch(r"\d{13}", first_cells[0]) else "s", "time")
        unit = "ms" if is_keyword(column.header, "series.milliseconds") else PLACEHOLDER
        raise InputError(
            "missing-unit",
            "the unit is missing, and labrig never assumes one.",
            "Write it in the header.",
            column.location,
            [MapColumn(column.key, "time", unit)],
        )

    def _parse_number(self, cell: str | float, unit: Unit) -> float:
        if not isinstance(cell, str):
            return cell
        try:
            has_decimal_point = self.decimal == "." or type(cell) is StoredNumber
            return float(cell if has_decimal_point else "" if "." in cell else cell.replace(",", "."))
        except ValueError:
            pass
        try:
            return (
                unit.from_si(parse_value(strip_text_quotes(cell), unit.dimension, unit, self.decimal).si)
                if cell
                else np.nan
            )
        except InputError:
            return np.nan

    def _check_invalid_cells(self, column: SheetColumn, values: Array) -> None:
        cells = self.cells[column]
        missing_markers = NO_VALUE | DITTO_MARKS | {""}
        invalid_indices = [
            i
            for i in np.flatnonzero(np.isnan(values)).tolist()
            if isinstance(cells[i], str) and cells[i].strip().lower() not in missing_markers
        ]
        if not invalid_indices:
            return
        location = column.locate(int(self.rows[invalid_indices[0]]))
        text = str(cells[invalid_indices[0]])[:40]
        if len(invalid_indices) > _MAX_INVALID_FRACTION * (len(invalid_indices) + np.count_nonzero(~np.isnan(values))):
            raise InputError(
                "not-a-number",
                '"{text}" is not a number, and neither are {count} more cells of this column.',
                "Check that it is the right column, and what the logger wrote.",
                location,
                text=text,
                count=len(invalid_indices) - 1,
            )
        message = Message(
            '"{text}" is not a number. Such cells are left out: {count} in all.',
            text=text,
            count=len(invalid_indices),
        )
        self.warnings.append(Diagnostic("garbled-samples", message, location=location))


def _create_clock_unit_error(cell: str, column: SheetColumn) -> InputError:
    answers = [[MapColumn(column.key, "time", unit)] for unit in ("min", "h")]
    return InputError(
        "ambiguous-clock",
        '"{text}" may be minutes and seconds, or hours and minutes.',
        "Give the unit min for minutes and seconds, or h for hours and minutes.",
        column.location,
        [MapColumn(column.key, "time", PLACEHOLDER)],
        answers=answers,
        text=cell,
    )


def _create_segment_times_error(column: SheetColumn) -> InputError:

    return InputError(
        "unknown-segment-times",
        "this LabVIEW file has several segments, and neither X0 nor Time says when each began.",
        "If they follow one another with no gap, read this column as the time. Otherwise save the file again with a "
        "header for each segment, or with a column of X values.",
        column.location,
        [MapColumn(column.number_key, "time", "s")],
    )


def _detect_decimal_mark(columns: Iterable[SheetColumn]) -> str:
    """Return the decimal mark of the majority of the unambiguous numbers."""
    cells = [
        cell
        for column in columns
        if not column.is_text
        for cell in column.cells[:1000]
        if type(cell) is not StoredNumber and ":" not in cell
    ]
    shapes = Counter(
        cell.translate(_DIGIT_SHAPES) for cell in cells if "," in cell or "." in cell
    )  # few distinct values
    marks = [
        *([find_decimal_marks(number)] * count)
        for shape, count in shapes.items()
        for number in extract_number_strings(shape)
    ]
    ambiguous_cell = next(filter(re.compile(r"\d,\d{3}").search, cells), "")
    if ambiguous_cell and "," not in marks and "." not in marks:
        raise InputError(
            "ambiguous-decimal-mark",
            '"{text}" could be a decimal or a number of thousands, and the sheet does not settle it.',
            "Name the decimal mark.",
            fixes=[SetOption("decimal", PLACEHOLDER)],
            answers=[[SetOption("decimal", mark)] for mark in ("comma", "point")],
            text=ambiguous_cell,
        )
    return "," if marks.count(",") > marks.count(".") else "."
