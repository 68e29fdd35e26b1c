"""A Run: the readings of one experiment in SI, independent of the file format that they came from."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from datetime import date
from typing import Any, Self

import numpy as np

from labrig.core.diagnostics import Diagnostic, Location, format_column_letters
from labrig.core.messages import Message
from labrig.formula.tree import Formula
from labrig.model.units import Unit
from labrig.model.values import Value
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.rig import ChannelBindings
from labrig.uncertainty.sources import Array, Indices, Mask


@dataclass(frozen=True, slots=True, eq=False)
class Reading:
    """One reading, before calibration. Rows that hold the same object share its errors."""

    value: Value
    samples: Sequence[float] = ()  # a meter's burst in SI, whose mean is `value`


@dataclass(frozen=True, slots=True)
class Column:
    """One quantity in all the rows of a run, before calibration."""

    values: Array  # NaN where a row has no value
    unit: Unit  # as the user wrote it
    reading_indices: Indices  # rows with the same index hold one reading, not two equal ones
    limits: Array | None = None  # the stated ±, NaN where there is none
    is_shared: bool = False  # the stated ± is one error for all rows
    bursts: dict[int, Sequence[float]] = field(default_factory=dict)  # samples by reading index
    zero: Column | None = None  # to be subtracted; columns that share a zero, such as dp_1 and dp_2, hold one object
    inherited: tuple[Column, Mask] | None = None  # of a member's zero: the family's zero, and the rows that use it
    noise: tuple[Array, Array] | None = None  # of means of logged samples: each row's standard error and its dof
    heading: str = ""  # the header in the file, for messages
    padded_decimals: int | None = None  # the decimal count that trailing zeros show; None if the values were not text

    @property
    def present_mask(self) -> Mask:
        """The rows that have a value."""
        return ~np.isnan(self.values)

    @property
    def missing_limit_mask(self) -> Mask:
        """The rows that have a value and no stated ±."""
        return self.present_mask if self.limits is None else self.present_mask & np.isnan(self.limits)

    @property
    def reading_count(self) -> int:
        return int(self.reading_indices.max()) + 1

    @classmethod
    def from_constant(cls, value: Value, row_count: int, heading: str = "") -> Self:
        """Create a column in which all rows hold one reading."""
        limits = None if value.limit is None else np.full(row_count, value.limit)
        return cls(np.full(row_count, value.si), value.unit, np.zeros(row_count, np.intp), limits, heading=heading)

    @classmethod
    def from_readings(cls, readings: Sequence[Reading | None], zero: Column | None = None, heading: str = "") -> Self:
        """Create a column from one reading for each row. At least one of `readings` must not be None."""
        index_by_reading = {reading: index for index, reading in enumerate(dict.fromkeys(readings))}
        indices = np.array([index_by_reading[reading] for reading in readings], np.intp)
        distinct = list(filter(None, index_by_reading))
        limits = np.array([reading and reading.value.limit for reading in readings], float)
        values = np.array([reading and reading.value.si for reading in readings], float)
        bursts = {index_by_reading[reading]: reading.samples for reading in distinct if len(reading.samples) > 1}
        stated_limits = None if np.isnan(limits).all() else limits
        return cls(values, distinct[0].value.unit, indices, stated_limits, bursts=bursts, zero=zero, heading=heading)


@dataclass(frozen=True, slots=True)
class ReportedColumn:
    """The author's own values of a result in one column of a sheet. The reduction does not use them."""

    name: str
    row_indices: Indices  # in the run
    values: Array  # in SI, or as written if `unit` is None; NaN where a cell holds no number
    unit: Unit | None  # None if the column has no unit that fits the quantity
    texts: Sequence[str]  # of the cells
    locations: Sequence[Location]  # of the cells, without the file
    is_constant: bool = False  # one value for all the rows, such as their mean


@dataclass(frozen=True, slots=True)
class DataChange:
    """An entry of a run's change log: a difference from the original readings, or a note about them."""

    kind: str  # "amended", "excluded", "note" or "replaced"
    message: str
    reason: str = ""


@dataclass(frozen=True, slots=True)
class RunFormula:
    """A quantity that one run defines by a formula of its other quantities."""

    name: str  # a reading of the protocol, or a new name
    formula: Formula
    rows: Mask | None = None  # None for all rows
    text: str = ""  # as the user wrote it, for messages


@dataclass(eq=False, repr=False)
class Run:
    """The input of a reduction. Importers and the session reader create it."""

    source: str
    protocol: CompiledProtocol
    channel_bindings: ChannelBindings
    row_numbers: Sequence[int]  # each row's number in a sheet, or each point's number in a session
    columns: dict[str, Column]
    tags: dict[str, list[str]] = field(default_factory=dict)  # by the protocol's tags; "" where a row has none
    recording_date: date | None = None  # None for a sheet
    is_transposed: bool = False  # each point is a column of the sheet, so `row_numbers` are column numbers
    title: str = ""
    synthetic: bool = False
    sha256: str = ""
    changes: list[DataChange] = field(default_factory=list)
    warnings: list[Diagnostic] = field(default_factory=list)
    formulas: list[RunFormula] = field(default_factory=list)
    reported_columns: list[ReportedColumn] = field(default_factory=list)
    logs: list[Log] = field(default_factory=list)  # one for each row, until labrig.timeseries converts them to points
    series: list[SeriesSummary] = field(default_factory=list)  # after that conversion, one for each log
    unparsed_columns: dict[str, str] = field(default_factory=dict)  # unrecognized numeric columns: dimension by header

    def __len__(self) -> int:
        return len(self.row_numbers)

    def format_row_name(self, row_index: int) -> Message:
        """Format a row as "point 3" in a session, or as "row 3" or "column C" in a sheet."""
        number = int(self.row_numbers[row_index])
        if self.recording_date:
            return Message("point {number}", number=number)
        if self.is_transposed:
            return Message("column {number}", number=format_column_letters(number - 1))
        return Message("row {number}", number=number)

    def get_location(self, row_index: int, name: str = "") -> Location:
        """Return the location of a row, or of the cell of the quantity `name` in that row."""
        header = self.columns[name].heading if name in self.columns else ""
        header = header or (name and self.protocol.get_identifier(name))
        number = int(self.row_numbers[row_index])
        if self.recording_date:
            return Location(self.source, point=number, header=header)
        if self.is_transposed:
            return Location(self.source, column=number - 1, header=header)
        return Location(self.source, row=number, header=header)


@dataclass(frozen=True, slots=True, eq=False)
class Samples:
    """One quantity against time, in SI and before calibration. Time increases, and no value is missing."""

    time: Array
    values: Array
    unit: Unit  # as the user wrote it
    limit: tuple[float, float] | None = None  # the stated ±: a fixed part, and a fraction of the value

    def __len__(self) -> int:
        return len(self.time)

    def slice_by_time(self, start: float, end: float) -> Samples:
        """Return the samples from `start` to `end` seconds, inclusive."""
        selection = slice(self.time.searchsorted(start), self.time.searchsorted(end, "right"))
        return Samples(self.time[selection], self.values[selection], self.unit, self.limit)


@dataclass(frozen=True, slots=True, eq=False)
class Log:
    """One continuous recording of a logger, with one set of constants. Each quantity has its own time axis."""

    samples: dict[str, Samples]
    placeholder_values: dict[str, float]  # in the run's row; any other value there overrides the samples
    clock_origin: float | None = None  # the time of day at time 0, in seconds, if the logger recorded it
    rows: tuple[Array, Indices] | None = None  # in a sheet: the time and the number of each row


@dataclass(frozen=True, slots=True)
class SeriesSegment:
    """A part of a series, from `start` to `end` seconds. The field names are JSON keys."""

    start: float
    end: float
    used: bool
    what: str  # a description, such as "steady" or "filling"


@dataclass(frozen=True, slots=True, eq=False)
class SeriesSummary:
    """A series decimated for plotting, with its used and its excluded segments."""

    label: str
    samples: dict[str, Samples]  # decimated, keeping every peak
    sample_count: int  # before decimation
    stretches: list[SeriesSegment] = field(default_factory=list)
    spikes: dict[str, Samples] = field(default_factory=dict)  # excluded from the used segments, and decimated too
    spike_count: int = 0

    def to_dict(self, *, samples: bool = False) -> dict[str, Any]:
        """Serialize for JSON. With `samples`, include the samples in the unit in which they were written."""
        summary = {
            "label": self.label,
            "count": self.sample_count,
            "spike_count": self.spike_count,
            "stretches": [asdict(segment) | {"what": str(segment.what)} for segment in self.stretches],
        }
        if samples:
            summary |= {"samples": _serialize_samples(self.samples), "spikes": _serialize_samples(self.spikes)}
        return summary


def _serialize_samples(samples_by_name: dict[str, Samples]) -> list[dict[str, Any]]:
    return [
        {
            "name": name,
            "unit": samples.unit.symbol,
            "time": samples.time.tolist(),
            "values": samples.unit.from_si(samples.values).tolist(),
        }
        for name, samples in samples_by_name.items()
    ]
