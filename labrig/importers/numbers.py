"""The conversion of a column's cells to numbers in SI, with their limits of error."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from labrig.core.diagnostics import Diagnostic, InputError, add_error_location
from labrig.core.fixes import PLACEHOLDER, IgnoreColumn, MapColumn, SetOption
from labrig.core.keywords import build_keyword_pattern
from labrig.core.messages import Message
from labrig.importers.cells import (
    DITTO_MARKS,
    StoredNumber,
    has_number_prefix,
    has_only_number_characters,
    is_filled,
    parse_bare_numbers,
    strip_text_quotes,
)
from labrig.importers.columns import SAMPLE_SIZE, Role, SheetColumn
from labrig.importers.table import SheetTable
from labrig.model.quantities import Quantity
from labrig.model.quantity_traits import get_traits
from labrig.model.units import Unit, parse_unit
from labrig.model.values import (
    PLUS_MINUS_PATTERN,
    Value,
    extract_number_strings,
    extract_unit_text,
    find_decimal_marks,
    parse_limit,
    parse_number,
    parse_value,
)
from labrig.uncertainty.sources import Array

_DECIMAL_MARKS = {".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}
_DIGITS_TO_ONES = bytes.maketrans(b"23456789", b"11111111")
_AMBIGUOUS_NUMBER_PATTERN = re.compile(r"(?<![\d.,:])(?<!\d[ \u00a0\u202f])[1-9]\d{0,2}[.,]\d{3}(?![\d.,eE])")
_DATE_PATTERN = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[.-]([^\W\d]{3}|\d\d\.\d{4})$")
_MAX_RELATIVE_UNCERTAINTY = 0.5
_MIN_MISREAD_CLOCK_SECONDS = 600
_MAX_STORED_FRACTION = 0.01  # below 1 %, a stored number may be a fraction that has lost its per cent format


@dataclass(eq=False, repr=False)
class Numbers:
    values: Array  # in SI; NaN where a cell has none
    limits: Array | None
    unit: Unit


@dataclass(eq=False, repr=False)
class NumberReader:
    """Reads the numbers of one sheet, whose other cells tell whether 1,234 is a little over one or over a thousand."""

    sources: Sequence[SheetColumn]
    decimal: str | None = None
    warnings: list[Diagnostic] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.decimal is not None and self.decimal.lower() not in _DECIMAL_MARKS:
            raise InputError(
                "invalid-decimal-mark", '"{text}" is not a decimal mark.', "Write point or comma.", text=self.decimal
            )
        self.decimal = self.decimal and _DECIMAL_MARKS[self.decimal.lower()]

    def read(self, source: SheetColumn, cells: Sequence[str], rows: Sequence[int], quantity: Quantity) -> Numbers:
        """Read `cells` of `source`, which stand in the rows numbered `rows`."""
        unit = None
        if source.heading.unit:
            with add_error_location(source.location):
                unit = parse_unit(source.heading.unit, quantity.dimension)
        shapes = _find_shapes(cells)
        ambiguous_marks = _find_ambiguous_marks(shapes)
        # 7,083 above 7.943, where both marks are surely decimal elsewhere. Either as thousands would be far off.
        if (
            len(ambiguous_marks) > 1
            and not self.decimal
            and ambiguous_marks == set().union(*self._sure_marks[source.table])
        ):
            cells = [cell if type(cell) is StoredNumber else cell.replace(",", ".") for cell in cells]
            shapes = _find_shapes(cells)
            self.warnings.append(
                Diagnostic(
                    "decimal-mark",
                    Message("it has both decimal points and decimal commas, and both are read as such."),
                    location=source.location,
                )
            )
        parser = _CellParser(source, cells, rows, quantity, unit, self._find_decimal_mark(source, cells, rows, shapes))
        numbers = parser.parse_at_once(shapes) or parser.parse_each()
        parser.check_values(numbers)
        if limit := source.heading.limit:
            with add_error_location(source.location):
                mark = self._find_decimal_mark(source, [limit], [source.row], _find_shapes([limit]))
                at_zero, at_one = (parse_limit(limit, numbers.unit, value, mark) for value in (0.0, 1.0))
            limits = at_zero + (at_one - at_zero) * np.abs(numbers.values)
            numbers.limits = (
                limits if numbers.limits is None else np.where(np.isnan(numbers.limits), limits, numbers.limits)
            )
        return numbers

    def add_limits(self, source: SheetColumn, numbers: Numbers, cells: Sequence[str], rows: Sequence[int]) -> None:
        """Set the limits of `numbers` from `cells` such as "± 0.5"."""
        texts = [type(cell)(re.sub(rf"^\(?(?:{PLUS_MINUS_PATTERN})|\)$", "", cell).strip()) for cell in cells]
        mark = self._find_decimal_mark(source, texts, rows, _find_shapes(texts))
        limits = np.full(len(texts), np.nan) if numbers.limits is None else numbers.limits
        for index, (text, value) in enumerate(zip(texts, numbers.values.tolist(), strict=True)):
            if has_number_prefix(text) and not math.isnan(value):
                with add_error_location(source.locate(rows[index])):
                    limits[index] = parse_limit(text, numbers.unit, value, "." if type(text) is StoredNumber else mark)
        numbers.limits = None if np.isnan(limits).all() else limits

    def add_uncertainties(
        self, source: SheetColumn, numbers: Numbers, cells: Sequence[str], rows: Sequence[int]
    ) -> None:
        """Set the limits from the uncertainty column `source`. A rectangular limit is √3 standard uncertainties."""
        unit = source.heading.unit
        texts = [
            type(cell)(f"{cell} {unit}") if unit and extract_unit_text(cell.lstrip("± ")) == "" else cell
            for cell in cells
        ]
        self.add_limits(source, numbers, texts, rows)
        if numbers.limits is None:
            return
        if (
            not (numbers.limits < _MAX_RELATIVE_UNCERTAINTY * np.abs(numbers.values)).any()
            and numbers.unit.dimension != "temperature"
        ):
            raise InputError(
                "implausible-uncertainty",
                "its header is that of an error, but its numbers are about as large as the readings.",
                "Leave it out, or say what it is.",
                source.location,
                [IgnoreColumn(source.key)],
            )
        if source.role is Role.STANDARD_UNCERTAINTY:
            numbers.limits *= math.sqrt(3)

    def _find_decimal_mark(
        self, source: SheetColumn, cells: Sequence[str], rows: Sequence[int], shapes: set[str]
    ) -> str:
        """Find the mark for the `cells` that can be read two ways: from their column, their table or the sheet."""
        ambiguous = _find_ambiguous_marks(shapes)
        if self.decimal or not ambiguous:
            return self.decimal or "."
        column_marks = _find_sure_marks(shapes)
        table_marks, sheet_marks = (
            used or unused for used, unused in (self._sure_marks[source.table], self._sure_marks[None])
        )
        if len(ambiguous) == 1 and ambiguous == (column_marks or table_marks):
            return ambiguous.pop()
        mark = (
            "."
            if ambiguous == {"."} and (not sheet_marks or "." in (column_marks or sheet_marks))
            else "".join(sheet_marks)
        )
        if ambiguous == {mark} and (column_marks or len(sheet_marks) < 2):
            return mark
        suspect = "," if "," in ambiguous - {mark} else "."
        row, cell = next(
            (row, cell)
            for row, cell in zip(rows, cells, strict=True)
            if suspect in _find_ambiguous_marks(_find_shapes([cell]))
        )
        number = _AMBIGUOUS_NUMBER_PATTERN.findall(cell)[0]
        option = SetOption("decimal", PLACEHOLDER)
        if mark == suspect or (len(mark) == 1 and _is_in_scale(number, mark, source.cells)):
            cause = Message(
                '"{text}" is read as {value:g}, going by the other numbers.',
                text=cell,
                value=parse_number(number, mark),
            )
            self.warnings.append(Diagnostic("decimal-mark", cause, location=source.locate(row), alternatives=(option,)))
            return mark
        answers = [[SetOption("decimal", name)] for name in ("comma", "point")]
        raise InputError(
            "ambiguous-decimal-mark",
            '"{text}" could be a decimal or a number of thousands, and the sheet does not settle it.',
            "Name the decimal mark.",
            source.locate(row),
            [option],
            answers=answers,
            text=cell,
        )

    @cached_property
    def _sure_marks(self) -> dict[SheetTable | None, tuple[set[str], set[str]]]:
        """The unambiguous marks of the used and of the unused columns: of each table, and under None of the sheet."""
        marks: dict[SheetTable | None, tuple[set[str], set[str]]] = defaultdict(lambda: (set(), set()))
        for source in self.sources:
            if not source.is_text:
                column_marks = _find_sure_marks(_find_shapes([*source.cells, source.heading.limit]))
                for scope in (source.table, None):
                    marks[scope][not source.is_used].update(column_marks)
        return marks


@dataclass(frozen=True, slots=True)
class _CellParser:
    source: SheetColumn
    cells: Sequence[str]
    rows: Sequence[int]
    quantity: Quantity
    unit: Unit | None
    decimal: str

    def parse_at_once(self, shapes: set[str]) -> Numbers | None:
        """Parse with NumPy, if every cell is empty or a bare number with no thousands mark."""
        text = "\n".join(cell or "nan" for cell in self.cells)
        has_unit = self.unit or self.quantity.dimension in ("number", "fraction")
        if (
            not has_unit
            or not has_only_number_characters("".join(self.cells))
            or _find_ambiguous_marks(shapes) - {self.decimal}
        ):
            return None
        unit = self.unit or parse_unit("", self.quantity.dimension)
        with suppress(ValueError), np.errstate(over="ignore"):
            values = unit.to_si(np.array(text.replace(",", ".").split(), float))
            if len(values) == len(self.cells) and not np.isinf(values).any():
                return Numbers(values, None, unit)
        return None

    def parse_each(self) -> Numbers:
        parsed: dict[tuple[str, type], Value | None] = {}
        for row, cell in zip(self.rows, self.cells, strict=True):
            if (cell, type(cell)) not in parsed:
                parsed[cell, type(cell)] = self._parse_cell(cell, row)
        values = [parsed[cell, type(cell)] for cell in self.cells]
        limits = np.array([value and value.limit for value in values], float)
        return Numbers(
            np.array([value.si if value else np.nan for value in values]),
            None if np.isnan(limits).all() else limits,
            self.unit or next((value.unit for value in values if value), self.quantity.unit),
        )

    def check_values(self, numbers: Numbers) -> None:
        values = numbers.values
        quantity = self.quantity
        source = self.source
        is_invalid = (values <= quantity.above) | (values < quantity.least) | (values > quantity.most)
        if get_traits(quantity.name).measures == "flow":  # the reduction handles a row of no flow
            is_invalid &= values != 0
        if quantity.whole:
            is_invalid |= np.abs(values - np.round(values)) > 0
        for index in np.flatnonzero(is_invalid)[:1].tolist():
            try:
                quantity.check_bounds(float(values[index]), numbers.unit)
            except InputError as error:
                located = error.with_changes(location=source.locate(self.rows[index]))
                if quantity.most == 1 and not numbers.unit.symbol and 1 < values[index] <= 100:
                    fix = MapColumn(source.key, source.name, "%", source.label)
                    located = located.with_changes(remedy=Message("If it is in per cent, say so."), fixes=(fix,))
                raise located from None
        if quantity.dimension == "time":
            self._check_clock(values)
        if numbers.unit.symbol == "%" and quantity.dimension == "fraction":
            for cell, fraction in zip(self.cells, values, strict=True):
                if type(cell) is StoredNumber and not cell.endswith("%") and 0 < fraction < _MAX_STORED_FRACTION:
                    raise self._create_error(
                        "ambiguous-percentage",
                        Message("the cell holds {text}, which may be a percentage or a fraction.", text=cell),
                        Message("Format the cell as a plain number and type the percentage."),
                        cell,
                    )

    def _parse_cell(self, cell: str, row: int) -> Value | None:
        if not is_filled(cell) or cell.lower() in DITTO_MARKS:
            return None
        try:
            return parse_value(
                strip_text_quotes(cell),
                self.quantity.dimension,
                self.unit,
                "." if type(cell) is StoredNumber else self.decimal,
            )
        except InputError as error:
            raise self._explain_error(error, cell).with_changes(location=self.source.locate(row)) from None

    def _explain_error(self, error: InputError, cell: str) -> InputError:
        if cell.startswith("="):
            return InputError(
                "unsaved-formula",
                "the cell holds a formula whose value was not saved.",
                "Open the file in a spreadsheet program and save it again.",
            )
        if _DATE_PATTERN.match(cell):
            return InputError(
                "date-for-number",
                '"{text}" is a date: the spreadsheet may have taken a number for one.',
                "Format the cell as a number and type the value again.",
                text=cell,
            )
        if not self.source.is_constant:
            return error.with_changes(alternatives=(SetOption("rows", PLACEHOLDER),))
        if not re.search(r"\d; \d", cell):
            return error
        remedy = Message("Write a decimal with a point and a limit after ±. Readings that differ belong in a column.")
        error = InputError("several-numbers", '"{text}" is more than one number.', remedy, text=cell)
        if self.source.table.number:
            return error
        return error.with_hint(Message("If each column is a point, read the table across."), [SetOption("across")])

    def _check_clock(self, seconds: Array) -> None:
        """Reject a typed 1:21 that a spreadsheet took for hours and minutes, and a stopwatch's 1:21:50 for 1:21.50."""
        unit = self.source.heading.unit.lower()
        cells = list(filter(has_number_prefix, self.cells[:SAMPLE_SIZE]))
        with_hours = [cell for cell in cells if cell.count(":") == 2]
        if with_hours and not re.match(build_keyword_pattern("in_unit.hours"), unit):
            are_whole_minutes = (
                all(cell.endswith(":00") for cell in with_hours) and np.nanmax(seconds) >= _MIN_MISREAD_CLOCK_SECONDS
            )
            if are_whole_minutes or (":" in unit and any(not cell.startswith("0") for cell in with_hours)):
                raise self._create_error(
                    "ambiguous-clock",
                    Message(
                        '"{text}" reads as hours, minutes and seconds, which may not be what was meant.',
                        text=with_hours[-1],
                    ),
                    Message("Write 81.5 s as 81.5 or 0:01:21.5. If hours are meant, make the unit [h:mm:ss]."),
                    with_hours[-1],
                )
        if ":" in unit and cells and all(re.fullmatch(r"\d[.,][0-5]\d|0[.,]0\d{3,}", cell) for cell in cells):
            raise self._create_error(
                "ambiguous-clock",
                Message('"{text}" is not a time in the form {unit}.', text=cells[0], unit=unit),
                Message("Write it with a colon, as in 1:21.5, or make the unit [s]."),
                cells[0],
            )

    def _create_error(self, code: str, cause: str, remedy: str, cell: str) -> InputError:
        return InputError(code, cause, remedy, self.source.locate(self.rows[self.cells.index(cell)]))


def _find_shapes(cells: Sequence[str]) -> set[str]:
    """Find the typed numbers with every digit but 0 replaced by 1, which leaves few however long the column is."""
    text = "\n".join(cell for cell in cells if type(cell) is not StoredNumber)
    return set(filter(has_number_prefix, set(text.encode().translate(_DIGITS_TO_ONES).decode().split("\n"))))


def _find_ambiguous_marks(shapes: Iterable[str]) -> set[str]:
    return {number[-4] for shape in shapes for number in _AMBIGUOUS_NUMBER_PATTERN.findall(shape)}


def _find_sure_marks(shapes: Iterable[str]) -> set[str]:
    """Find the decimal marks of the numbers that can be read only one way."""
    numbers = (*extract_number_strings(strip_text_quotes(shape)) for shape in shapes)
    return {marks for marks in map(find_decimal_marks, numbers) if len(marks) == 1}


def _is_in_scale(number: str, mark: str, cells: Sequence[str]) -> bool:
    """Return whether `number` is nearer to the unambiguous `cells` under the decimal `mark` than under the other."""
    unambiguous = (cell for cell in cells[:SAMPLE_SIZE] if not _AMBIGUOUS_NUMBER_PATTERN.search(cell))
    magnitudes = [abs(value) for value in parse_bare_numbers(unambiguous) if value]
    return bool(magnitudes) and mark == min(
        ".,", key=lambda option: abs(np.log(parse_number(number, option) / np.median(magnitudes)))
    )
