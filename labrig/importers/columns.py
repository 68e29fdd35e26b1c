"""The columns and constants of a table, and the keys by which options address them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from itertools import islice, pairwise, zip_longest

from labrig.core.diagnostics import NO_LOCATION, InputError, Location, find_closest_match
from labrig.core.escaping import escape_shell_argument
from labrig.core.fixes import Option
from labrig.core.keywords import is_keyword
from labrig.core.messages import Message
from labrig.importers.cells import (
    expand_cell_latex,
    has_number_prefix,
    is_filled,
    is_value,
    parse_bare_numbers,
    strip_text_quotes,
)
from labrig.importers.constants import VALUE_SEPARATOR, Constant
from labrig.importers.grid import check_size, parse_column_letters
from labrig.importers.headings import Heading, parse_heading
from labrig.importers.recipe import REPEAT_SUFFIX, split_table_prefix
from labrig.importers.table import SheetTable
from labrig.importers.vocabulary import Vocabulary
from labrig.model.values import extract_unit_text

IGNORE = "ignore"
SAMPLE_SIZE = 1000  # the cells of a column that decide what it holds

_MAX_LIMIT_RATIO = 0.1
_MAX_SPLIT_DECIMAL_RATIO = 0.01
_POSITION_PATTERN = re.compile(r"[0-9]{1,5}|[A-Z]{1,2}")
_RANGE_PATTERN = re.compile(rf"({_POSITION_PATTERN.pattern})\s*[-–:]\s*({_POSITION_PATTERN.pattern})")


class Role(Enum):
    """What a column or a constant is to the run."""

    READING = auto()
    TAG = auto()
    FORMULA_INPUT = auto()  # only the user's formulas know its name
    LIMIT = auto()  # the limits of error of another column
    STANDARD_UNCERTAINTY = auto()
    REPORTED = auto()  # the author's own value of a result
    COUNTER = auto()  # it numbers the rows
    IGNORED = auto()  # by the user
    UNUSED = auto()  # understood, but not read
    UNKNOWN = auto()


@dataclass(eq=False, repr=False)
class SheetColumn:
    """A column of a table with the role that it is assigned. A constant is a column of one cell."""

    table: SheetTable
    header: str
    heading: Heading
    cells: Sequence[str]
    index: int | None = None  # in the table, from 0; None for a constant
    constant: Constant | None = None
    role: Role = Role.UNKNOWN
    name: str = ""  # of the reading or tag; with an `error`, the one that it is likely meant for
    reported_name: str = ""
    mapping: str = ""  # the user's text that assigns the role
    label: str = ""  # of the points that this column makes on its own
    suffix: str = ""  # tells apart the columns that together give `name`, such as "_repeat2" or "_start"
    error: InputError | None = None  # why it is not read
    uncertainty: SheetColumn | None = None
    uncertainty_of: SheetColumn | None = None
    own_row_numbers: Mapping[int, int] = field(default_factory=dict)  # of a joined table, by the run's row number

    @property
    def is_used(self) -> bool:
        return bool(self.name) and self.error is None

    @property
    def has_values(self) -> bool:
        """Whether it is read, and is not empty."""
        return self.is_used and not self.is_empty

    @property
    def is_constant(self) -> bool:
        return self.index is None

    @property
    def is_text(self) -> bool:
        return self.role is Role.TAG

    @property
    def is_formula_input(self) -> bool:
        return self.role is Role.FORMULA_INPUT

    @property
    def is_ignored(self) -> bool:
        return self.role is Role.IGNORED

    @property
    def is_repeat(self) -> bool:
        return self.suffix.startswith(REPEAT_SUFFIX)

    @property
    def row(self) -> int:
        return self.constant.row if self.constant else self.table.header_row

    @property
    def key(self) -> str:
        """The key for an option: the header, if that is unique and safe in a shell."""
        header = expand_cell_latex(self.header)
        is_usable = header and escape_shell_argument(header) and self.table.header_counts[self.header] == 1
        return header if self.is_constant or is_usable else self.number_key

    @property
    def number_key(self) -> str:
        """The column's number, or its letter if a header has the text of that number."""
        letter = self.table.format_column_name(self.index or 0)
        number = str((self.index or 0) + 1)
        return letter if self.table.is_transposed or self.table.header_counts[number] else number

    @property
    def position(self) -> Message:
        number = self.row if self.index is None else self.table.get_grid_index(self.index) + 1
        if self.is_constant or self.table.is_transposed:
            return Message("row {number}", number=number)
        return Message("column {number}", number=number)

    @property
    def title(self) -> Message:
        """The subject of a sentence about this column."""
        if self.is_constant or self.table.is_transposed:
            return Message('"{header}" in row {number}', header=self.header, **self.position.parameters)
        if self.header:
            return Message('The column "{header}"', header=self.header)
        return Message("Column {number}", **self.position.parameters)

    @property
    def location(self) -> Location:
        return self.locate(self.row)

    @property
    def unit_text(self) -> str:
        """The unit of the heading, or else that of the first cell that has one."""
        return self.heading.unit or self._cell_unit

    @cached_property
    def text(self) -> str:
        """All the cells, one to a line, for searching them at once."""
        return "\n".join(self.cells)

    @cached_property
    def is_empty(self) -> bool:
        return not any(map(is_filled, self.cells))

    @cached_property
    def sample_numbers(self) -> list[float]:
        return parse_bare_numbers(self.cells[:SAMPLE_SIZE])

    @cached_property
    def _cell_unit(self) -> str:
        cells = islice(filter(has_number_prefix, self.cells[:SAMPLE_SIZE]), 20)
        units = (extract_unit_text(strip_text_quotes(cell)) for cell in cells if self.is_constant or is_value(cell))
        return next(filter(None, units), "")

    def locate(self, row_number: int) -> Location:
        """Locate this column's cell in the row `row_number`, or this constant's value."""
        table = self.table
        if self.index is None:
            cells = table.grid.rows[self.row - 1]
            index = next((index for index, cell in enumerate(cells) if self.cells[0] in cell), None)
            return Location(worksheet=table.grid.name, row=self.row, column=index, header=self.header)
        location = table.locate(self.own_row_numbers.get(row_number, row_number))
        grid_index = table.get_grid_index(self.index)
        if table.is_transposed:  # a header would hide the column, which is the point
            return replace(location, row=grid_index + 1, details=(f'"{self.header}"',) if self.header else ())
        return replace(location, column=grid_index, header=self.header)


class ColumnMap:
    """The user's mappings by key. A key is a header, a letter, a number or a range, and may begin with "TABLE!"."""

    def __init__(self, columns: Mapping[str, Sequence[str]], vocabulary: Vocabulary) -> None:
        self.entries = {key.strip(): [text.strip() for text in mappings] for key, mappings in columns.items()}
        self._vocabulary = vocabulary
        keys = [split_table_prefix(key)[1] for key in self.entries]
        self._normalized_keys = {_normalize_header(key) for key in keys if not key.isdecimal()}
        self.min_width = max((int(key) for key in keys if re.fullmatch(r"[0-9]{1,5}", key)), default=0)

    def __contains__(self, header: object) -> bool:
        """Return whether a key names `header` by its text."""
        keys = self._normalized_keys
        return bool(keys) and not keys.isdisjoint(map(_normalize_header, self._list_spellings(str(header))))

    def find_indices(self, key: str, headers: Sequence[str], table: SheetTable, width: int) -> list[int]:
        """Find the `headers` that `key` names. The first `width` are those of the table's columns."""
        mappings = self.entries.get(key, ())
        table_number, key = split_table_prefix(key)
        if table_number not in (None, table.number):
            return []
        range_match = match_column_range(key)
        ends = [_find_position(end, table, width) for end in (range_match.groups() if range_match else [key])]
        by_position = list(range(min(ends), max(ends) + 1)) if min(ends) >= 0 else []
        if key.isdecimal():
            return [headers.index(key)] if key in headers else by_position
        for spelling, normalize in (
            (0, str),
            (0, _normalize_header),
            (1, str),
            (1, _normalize_header),
            (2, _normalize_header),
        ):
            spellings = {
                index: self._list_spellings(header)[spelling] for index, header in enumerate(headers) if header
            }
            indices = [index for index, text in spellings.items() if normalize(text) == normalize(key)]
            if not indices:
                continue
            # "B" is the column B, not the header "b", unless that header means what the user maps it to.
            is_other_case = spellings[indices[0]].swapcase() == key
            names = self._vocabulary.find_readings(spellings[indices[0]])
            if by_position and is_other_case and not any(text.partition(" ")[0] in names for text in mappings):
                return by_position
            return indices
        return by_position

    def _list_spellings(self, header: str) -> tuple[str, str, str]:
        """List `header` as written, and without its unit and its ± in two ways."""
        return header, parse_heading(header, self._vocabulary).name, re.split(r"\s*[\[(±,]", header)[0]


def build_columns(table: SheetTable) -> list[SheetColumn]:
    rows = [cells for _, cells in table.body]
    check_size(0, len(rows) * max(map(len, rows), default=0))
    parts = zip_longest(table.headers, table.headings, zip_longest(*rows, fillvalue=""))
    columns = [
        SheetColumn(table, header or "", heading or Heading(""), cells or ("",) * len(rows), index)
        for index, (header, heading, cells) in enumerate(parts)
    ]
    for column, next_column in pairwise(columns):
        if not column.heading.unit and is_keyword(next_column.header.rstrip("."), "tables.unit"):
            units = {unit for unit, value in zip(next_column.cells, column.cells, strict=True) if value}
            if len(units) == 1:
                column.heading = replace(column.heading, unit=units.pop())
    return columns


def build_constant_column(table: SheetTable, constant: Constant) -> SheetColumn:
    """Wrap `constant`. A much smaller number in the next cell is its limit of error."""
    heading = constant.heading
    value = constant.value
    texts = value.split(VALUE_SEPARATOR)
    numbers = parse_bare_numbers(texts)
    if table.number and len(texts) == len(numbers) == 2 and not heading.limit:
        may_be_one_number = table.grid.separator == "," and all(map(str.isdecimal, texts))  # with a decimal comma
        if 0 < numbers[1] <= numbers[0] * (_MAX_SPLIT_DECIMAL_RATIO if may_be_one_number else _MAX_LIMIT_RATIO):
            heading = replace(heading, limit=texts[1])
            value = texts[0]
    return SheetColumn(table, constant.header, heading, [value], constant=constant)


def match_column_range(key: str) -> re.Match[str] | None:
    return _RANGE_PATTERN.fullmatch(split_table_prefix(key)[1])


def create_unknown_column_error(
    key: str, headers: Sequence[str], width: int, location: Location = NO_LOCATION
) -> InputError:
    remedy = Message("Give its header, or its number from 1 to {width}.", width=max(width, 1))
    if closest := find_closest_match(key, filter(None, headers)):
        remedy = Message('Did you mean "{name}"?', name=closest)
    return InputError("unknown-column", 'the sheet has no column "{header}".', remedy, location, header=key)


def locate_option(key: str, value: str, name: str = "column") -> Location:
    return Location(option=Option(name, f"{key}={value}"))


def _find_position(key: str, table: SheetTable, width: int) -> int:
    """Find a column by its letter in the grid or its number in the table. In a transposed table, by its row.

    Returns -1 if `key` is no position in `table`.
    """
    if not _POSITION_PATTERN.fullmatch(key) or (table.is_transposed and not key.isdecimal()):
        return -1
    if key.isdecimal() and not table.is_transposed and 1 <= int(key) <= width:
        return int(key) - 1
    grid_index = int(key) - 1 if key.isdecimal() else parse_column_letters(key)
    return next((index for index in range(width) if table.get_grid_index(index) == grid_index), -1)


def _normalize_header(header: str) -> str:
    return re.sub(r"[\s_\"]+", "", expand_cell_latex(header)).casefold()
