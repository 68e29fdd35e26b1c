"""The report's section on the readings: their values as taken, in their own units, and the log of changes to them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from labrig.core.messages import FormattedNumber, Message, join_messages
from labrig.model.quantities import Quantity, split_member_name
from labrig.presentation.document import (
    Block,
    Paragraph,
    Phrase,
    SectionHeading,
    Strong,
    Table,
    TableColumn,
    build_number_column,
    build_paragraph,
    build_text_column,
    capitalize,
    join_phrases,
)
from labrig.presentation.formatting import MISSING_VALUE, format_heading, format_label, format_number, get_short_title
from labrig.presentation.report.context import ReportContext
from labrig.presentation.sections.context import build_bullet_list, sample_rows
from labrig.presentation.sections.results import build_row_number_column, format_changes, get_tag_title
from labrig.reduction.result import Result
from labrig.runs.run import Column, Run
from labrig.uncertainty.sources import Indices

_MAX_RUN_COUNT = 8
_MAX_COLUMN_COUNT = 40


@dataclass(frozen=True, slots=True)
class _ReadingSeries:
    """The readings of one quantity, or the zero readings that are subtracted from them."""

    quantity: Quantity
    column: Column
    is_zero: bool = False

    @property
    def common_limit(self) -> float | None:
        """The limit of error of all the readings: 0 if none is stated, and None if they differ."""
        if self.column.limits is None:
            return 0.0
        limits = np.unique(np.nan_to_num(self.column.limits[~np.isnan(self.column.values)]))
        return float(limits[0]) if len(limits) == 1 else None

    @property
    def is_constant(self) -> bool:
        """Whether the value was read once for the run. Equal values that were each read anew are not constant."""
        is_single_reading = np.ptp(self.column.reading_indices) == 0
        is_read_once = self.quantity.geometry or self.quantity.whole or self.is_zero or is_single_reading
        return bool(is_read_once and np.ptp(self.column.values) == 0 and self.common_limit is not None)

    def format_limit(self, limit: float | None, prefix: str = "\u00a0±\u00a0") -> str:
        """Format `limit` in the unit of the readings, after `prefix`. Return "" if no limit is stated."""
        return prefix + format_number(limit / self.column.unit.scale, 3) if limit and limit > 0 else ""

    def format_values(self, row_indices: Indices) -> list[str]:
        """Format every typed digit, padded to the column's typical decimal count. The mean of a burst gets 4 digits."""
        values = self.column.unit.from_si(self.column.values[row_indices])
        present_values = values[~np.isnan(values)]
        magnitude = np.abs(present_values).max(initial=0)
        if not 1e-4 <= magnitude < 1e7:
            return [MISSING_VALUE if math.isnan(value) else format_number(value, 9) for value in values]
        max_count = max((3 if self.column.bursts else 8) - math.floor(math.log10(magnitude)), 0)
        counts = {value: len(f"{value:.{max_count}f}".partition(".")[2].rstrip("0")) for value in present_values}
        typical_count = int(np.quantile([counts[value] for value in present_values], 0.75, method="nearest"))
        return [
            MISSING_VALUE if math.isnan(value) else f"{value:z.{max(counts[value], typical_count)}f}".replace("-", "−")
            for value in values
        ]

    def build_column(self, row_indices: Indices) -> TableColumn:
        heading = format_heading(self.quantity, self.column.unit)
        cells = self.format_values(row_indices)
        if self.is_zero:
            heading = join_messages([Message("zero of "), heading], "")
        if self.common_limit:
            limit = FormattedNumber(self.format_limit(self.common_limit, "±"))
            heading = Message("{label} ({others})", label=heading, others=limit)
        elif self.column.limits is not None:
            limits = self.column.limits[row_indices]
            cells = [cell + self.format_limit(limit) for cell, limit in zip(cells, limits, strict=True)]
        return build_number_column(heading, map(FormattedNumber, cells))


def build_readings_section(context: ReportContext) -> Iterator[Block]:
    for result in context.results[:_MAX_RUN_COUNT]:
        run = result.run
        heading = context.short_file_names[result.run.source]
        if len(context.protocols) > 1:
            heading = Message("{label} ({others})", label=capitalize(get_short_title(run.protocol)), others=heading)
        if len(context.runs) > 1:
            yield SectionHeading(heading, 2)
        all_series = _collect_reading_series(context, run)
        constant_series = [series for series in all_series if series.is_constant]
        varying_series = [series for series in all_series if not series.is_constant]
        if constant_series:
            yield _describe_constants(context, run, constant_series)
        if varying_series or any(run.tags.get("note", ())):
            yield _build_readings_table(context, result, varying_series)
    if len(context.runs) > _MAX_RUN_COUNT:
        count = len(context.runs) - _MAX_RUN_COUNT
        yield build_paragraph(Message("The readings of the other runs ({count}) are not printed.", count=count))
    yield from _build_change_log(context)


def _collect_reading_series(context: ReportContext, run: Run) -> list[_ReadingSeries]:
    """Collect the readings in the protocol's order, and then the zeros. A family's shared zero is listed once."""
    readings = []
    zeros = {}
    order = {name: index for index, name in enumerate(run.protocol.readings)}
    for name in sorted(
        run.columns, key=lambda name: (order.get(context.get_family(name).name, -1), split_member_name(name)[1] or 0)
    ):
        quantity = context.get_quantity(name)
        family = context.get_family(name)
        column = run.columns[name]
        if not np.isnan(column.values).all():
            readings.append(_ReadingSeries(quantity, column))
        if column.zero is not None:
            key = (family.name, column.zero.values.tobytes())
            zeros[key] = _ReadingSeries(family if key in zeros else quantity, column.zero, is_zero=True)
    return [*readings, *zeros.values()]


def _describe_constants(context: ReportContext, run: Run, constant_series: Sequence[_ReadingSeries]) -> Paragraph:
    entries = list[Phrase]()
    listed_titles = set[str]()
    for series in constant_series[:_MAX_COLUMN_COUNT]:
        symbol = series.quantity.symbol
        unit = series.column.unit
        value = FormattedNumber(
            series.format_values(np.zeros(1, np.intp))[0] + series.format_limit(series.common_limit)
        )
        entry: Phrase = (symbol, "\u00a0=\u00a0", value)
        if unit.symbol:  # a unit may start with a factor, such as the division of a manometer
            entry += ("\u00a0×" if unit.symbol[0].isdigit() else "\u00a0", unit.localizable_symbol)
        title = context.get_family(series.quantity.name).title
        if series.is_zero:
            title = Message("zero reading of the {title}", title=title)
        entries.append(entry if title in listed_titles or title == symbol else (title, " ", *entry))
        listed_titles.add(title)
    for tag, values in run.tags.items():
        if tag not in ("label", "note") and len(set(values)) == 1 and values[0]:
            title = get_tag_title(run, tag)
            name = _format_tag_value(context, run, tag, values[0])
            entries.append(
                (title, ": ", name)
                if tag in run.protocol.choices
                else (Message("{title} “{name}”", title=title, name=name),)
            )
    opening = Message("For the whole run: ") if len(run) > 1 else Message("Read or given: ")
    ending = "; …" if len(constant_series) > _MAX_COLUMN_COUNT else "."
    return build_paragraph(opening, *join_phrases(entries, "; "), ending, style="lead")


def _build_readings_table(context: ReportContext, result: Result, varying_series: Sequence[_ReadingSeries]) -> Table:
    run = result.run
    row_indices, notes = sample_rows(len(run))
    columns = _build_row_key_columns(result, row_indices)
    for tag in run.protocol.tags:
        values = run.tags.get(tag, [])
        is_informative = tag == "label" or (len(set(values)) > 1 and values != run.tags.get("label"))
        if tag != "note" and any(values) and is_informative:
            cells = [_format_tag_value(context, run, tag, values[index]) for index in row_indices]
            columns.append(build_text_column(capitalize(get_tag_title(run, tag)), cells))
    key_column_count = min(len(columns), 2)
    columns += [series.build_column(row_indices) for series in varying_series[:_MAX_COLUMN_COUNT]]
    row_notes = [run.tags["note"][index] for index in row_indices] if "note" in run.tags else []
    if any(row_notes):
        columns.append(build_text_column(Message("Note"), row_notes))
    if len(varying_series) > _MAX_COLUMN_COUNT:
        count = len(varying_series) - _MAX_COLUMN_COUNT
        notes.append((Message("The other columns ({count}) are not printed.", count=count),))
    averaged_symbols = dict.fromkeys(
        context.get_family(series.quantity.name).symbol for series in varying_series if series.column.bursts
    )
    if averaged_symbols:
        notes.append((Message("Means of a meter's samples: "), join_messages(averaged_symbols), "."))
    return Table((Message("The readings as taken"),), columns, key_column_count, join_phrases(notes, " "))


def _build_row_key_columns(result: Result, row_indices: Indices) -> list[TableColumn]:
    """Build the column of row numbers, and that of the generated labels if the user gave none."""
    run = result.run
    number_column = build_row_number_column(run, row_indices)
    if any(run.tags.get("label", ())) or run.recording_date or result.labels in run.tags.values():
        return [number_column]
    labels_by_row = dict(zip(result.points.row_indices.tolist(), result.labels, strict=True))
    labels = [format_label(labels_by_row.get(index, MISSING_VALUE), result) for index in row_indices.tolist()]
    if all(map(str.isdigit, result.labels)):
        return [build_number_column(Message("Point"), labels), number_column]
    return [number_column, build_text_column(Message("Label"), labels)]


def _format_tag_value(context: ReportContext, run: Run, tag: str, value: str) -> str:
    choice = run.protocol.choices.get(tag)
    return format_label(choice.options.get(value, value) if choice else value, context.analysis)


def _build_change_log(context: ReportContext) -> Iterator[Block]:
    """List what a recipe or an option changed, and then what the operators changed."""
    changes = list(format_changes(context))
    texts_by_title = {
        Message("How the file was read"): [text for kind, text in changes if kind == "replaced"],
        Message("Corrections, exclusions and notes"): [text for kind, text in changes if kind != "replaced"],
    }
    for title, texts in texts_by_title.items():
        if texts:
            yield build_paragraph(Strong(title), style="lead")
            yield build_bullet_list(texts)
    if not changes:
        yield build_paragraph(Message("No correction or exclusion is on record."))
