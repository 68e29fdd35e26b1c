"""The building blocks of all charts: axis scales, categories of points, and marker series."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np

from labrig.core.messages import FormattedNumber, Message
from labrig.model.values import parse_tolerance_band
from labrig.presentation.charts.model import Axis, Chart, Label, LabelSymbol, MarkerSeries, get_label_parts
from labrig.presentation.formatting import UncertaintyKind, format_label, get_half_widths, get_results
from labrig.presentation.localizer import abbreviate_paths
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.schema import GROUP_BY_NONE, GROUP_BY_RUN, FigureDefinition
from labrig.reduction.calculator import Calculator
from labrig.reduction.comparisons import Reference, get_references
from labrig.reduction.evaluation_table import EvaluationTable, StackedEvaluationTable
from labrig.reduction.grouping import assign_group_indices
from labrig.reduction.labels import format_nominal_values
from labrig.reduction.result import Result, Study
from labrig.uncertainty.rounding import SUPERSCRIPTS
from labrig.uncertainty.sources import Array, Indices, Mask
from labrig.uncertainty.uncertain import Uncertain

MAX_SERIES_COUNT = 12
MAX_FILL_COUNT = 6
MAX_PROFILE_COUNT = 6  # a reader could not distinguish more

type Scales = tuple[AxisScale, AxisScale]  # of x and y


@dataclass(frozen=True, slots=True)
class AxisScale(Axis):
    """An axis that also converts values from SI to its numbers."""

    factor: float = 1.0
    offset: float = 0.0

    def __call__(self, values: Array) -> Array:
        return (values - self.offset) * self.factor

    def build_axis(self, *, log: bool = False, limits: tuple[float | None, float | None] = (None, None)) -> Axis:
        return replace(self, log=log, limits=limits)


@dataclass(frozen=True, slots=True)
class Categories:
    """A partition of the points into named categories."""

    names: Sequence[Label]
    category_indices: Indices

    @classmethod
    def from_labels(cls, labels: Sequence[Label], max_count: int = MAX_SERIES_COUNT) -> Self:
        """Create a category for each distinct label, or one unnamed category if there are more than `max_count`."""
        if len(set(labels)) > max_count:
            labels = [""] * len(labels)
        return cls(list(dict.fromkeys(labels)), assign_group_indices(labels))


class Plotter:
    """Holds all the points of a run or a study, run after run. An experiment may subclass it."""

    # By the name of a built-in figure, the function that builds it where its keys are not sufficient.
    custom_builders: Mapping[str, Callable[[Any, FigureDefinition], Chart | None]] = {}

    def __init__(
        self,
        analysis: Result | Study,
        uncertainty_kind: UncertaintyKind = "gum",
        protocol: CompiledProtocol | None = None,
        *,
        repeats: bool = False,
    ) -> None:
        """In a study, `protocol` is the one whose figure is drawn. With `repeats`, a series of laps is one point."""
        self.analysis = analysis
        self.uncertainty_kind = uncertainty_kind
        self.protocol = protocol or analysis.protocol
        self.results = get_results(analysis)
        self.tables = [result.evaluated.repeats if repeats else result.points for result in self.results]
        self.table = StackedEvaluationTable(self.tables)
        self.get_nominal_values = self.table.get_nominal_values
        self.get_present_mask = self.table.get_present_mask
        self.evaluate_condition = Calculator(self.table).evaluate_condition

    @cached_property
    def repeat_plotter(self) -> Self:
        return type(self)(self.analysis, self.uncertainty_kind, self.protocol, repeats=True)

    @cached_property
    def references(self) -> list[Reference]:
        """The references of all the protocols, with one item for each variant."""
        references = (*get_references(result.protocol) for result in self.results)
        return list({(reference.name, reference.definition.when): reference for reference in references}.values())

    @cached_property
    def tested_references(self) -> dict[str, str]:
        """The quantity of each reference that has a group in its range."""
        return {
            each.name: each.quantity for each in self.analysis.comparisons if each.reference and each.in_range.any()
        }

    @cached_property
    def row_numbers(self) -> Indices:
        return np.concatenate([np.take(table.run.row_numbers, table.row_indices) for table in self.tables])

    @cached_property
    def labels(self) -> list[str]:
        """The label of each point."""
        return [
            *(result.labels if table is result.points else result.groups.point_keys["label"])
            for result, table in zip(self.results, self.tables, strict=True)
        ]

    @cached_property
    def run_categories(self) -> Categories:
        return Categories.from_labels(self.build_run_labels())

    @cached_property
    def sweeps(self) -> Categories | None:
        """A category for each label, if a single run has several sweeps, which may be of different specimens."""
        if len(self.results) > 1 or self.analysis.matched_groups or self.analysis.groups.is_sweep.sum() < 2:
            return None
        categories = self._categorize_by_label()
        return categories if categories and len(categories.names) > 1 else None

    def copy_for_protocol(self, protocol: CompiledProtocol) -> Self:
        """Return a plotter that knows the quantities and choices of another `protocol` of the study."""
        return (
            self if protocol.name == self.protocol.name else type(self)(self.analysis, self.uncertainty_kind, protocol)
        )

    def select_point(self, point_index: int) -> EvaluationTable:
        """Return one point as a table of its own run."""
        table, index = [(table, index) for table in self.tables for index in range(len(table))][point_index]
        return table.select(np.array([index]))

    def get_error_bars(self, column: Uncertain) -> Array:
        return np.asarray(np.nan_to_num(get_half_widths(column, self.uncertainty_kind), posinf=0))

    def build_run_labels(self) -> list[Label]:
        """Return each point's file name, with as many parent directories as distinguish the files."""
        short_names = abbreviate_paths([table.run.source for table in self.tables])
        return [short_names[run.source] for run in self.table.point_runs]

    def categorize_points(self, by: str = "") -> tuple[Categories, Categories]:
        """Return the categories of the marker styles and of the fills. A label has the same style in every chart."""
        single = Categories([Message("Measured")], np.zeros(len(self.table), np.intp))
        runs = self.run_categories if len(self.run_categories.names) > 1 else single
        if by in (GROUP_BY_RUN, GROUP_BY_NONE):
            return (runs if by == GROUP_BY_RUN else single), single
        styles = Categories.from_labels(self._get_category_labels(by)) if by else self._categorize_by_label()
        if styles and self.sweeps and len(styles.names) < len(self.sweeps.names):
            styles = self.sweeps
        if not styles or not any(styles.names):
            return runs, single
        return styles, runs if len(runs.names) <= MAX_FILL_COUNT else single

    def build_scale(self, *names: str, values: Array | None = None) -> AxisScale:
        """Build a scale in the unit of the first of `names`, with a power of ten for very large or small `values`."""
        quantity = self.protocol.get_quantity(names[0])
        values = np.concatenate([*map(self.get_nominal_values, names)]) if values is None else values
        unit = quantity.unit
        exponent = 0
        largest = np.nanmax(np.abs(unit.from_si(values)), initial=0)
        label = [*("; ", LabelSymbol(self.protocol.get_quantity(name).symbol)) for name in names][1:]
        if 0 < largest < 1e-3 or (largest >= 1e6 and unit.symbol):
            exponent = -math.floor(math.log10(largest))
            label.append(f" · 10{str(exponent).translate(SUPERSCRIPTS)}")
        if unit.symbol:
            label += [", ", unit.localizable_symbol]
        title = quantity.title if len(names) == 1 and "/" not in quantity.title else ""
        return AxisScale(
            tuple(label),
            title,
            is_integer=quantity.whole,
            name=names[0],
            factor=10.0**exponent / unit.scale,
            offset=unit.offset,
        )

    def build_series(
        self, x: Uncertain, y: Uncertain, scales: Scales, categories: tuple[Categories, Categories], mask: Mask
    ) -> list[MarkerSeries]:
        """Build a series for each style and fill. Runs differ in both, since their points often coincide."""
        (x_scale, y_scale) = scales
        (styles, fills) = categories
        mask = mask & ~np.isnan(x.value + y.value)
        error_bars = self.get_error_bars(x) * x_scale.factor, self.get_error_bars(y) * y_scale.factor
        columns = np.array([x_scale(x.value), y_scale(y.value), *error_bars])
        series = []
        pairs = np.column_stack([styles.category_indices, fills.category_indices])
        for style_index, fill_index in np.unique(pairs[mask], axis=0).tolist():
            selected = mask & (pairs == (style_index, fill_index)).all(axis=1)
            fill = style_index if styles is self.run_categories and len(fills.names) == 1 else fill_index
            xs, ys, dx, dy = columns[:, selected]
            series.append(
                MarkerSeries(styles.names[style_index], xs, ys, dx, dy, style_index, fill, self.row_numbers[selected])
            )
        return series

    def select_representative_points(self, mask: Mask) -> tuple[list[tuple[int, Label, int]], tuple[str, ...]]:
        """Select one point from each of a few groups. Return their style, label and index, and a caption note."""
        members: dict[tuple[int, str], list[int]] = defaultdict(list)
        for point_index in np.flatnonzero(mask).tolist():
            members[self.run_categories.category_indices[point_index], self.labels[point_index]].append(point_index)
        keys = list(members)
        style_names = self.categorize_points()[0].names
        selected = list[tuple[int, Label, int]]()
        for index, position in enumerate(np.linspace(0, len(keys) - 1, min(len(keys), MAX_PROFILE_COUNT))):
            run_index, label = keys[round(position)]
            name: Label = (
                Message("point {number}", number=label) if label.isdigit() else format_label(label, self.analysis)
            )
            if any(other_index != run_index for other_index, _ in keys):
                name = (*get_label_parts(name), " (", *get_label_parts(self.run_categories.names[run_index]), ")")
            # Groups are often tested at the same heads in turn, so their first points would coincide.
            points = members[run_index, label]
            selected.append(
                (style_names.index(name) if name in style_names else index, name, points[index % len(points)])
            )
        note: tuple[str, ...] = ()
        if mask.sum() > len(keys):
            note += (" ", Message("One point of each group is drawn."))
        if len(selected) < len(keys):
            note += (" ", Message("Only {count} of the groups are drawn.", count=len(selected)))
        return selected, note

    def build_quantity_label(self, name: str) -> tuple[str, ...]:
        quantity = self.protocol.get_quantity(name)
        return quantity.title, " ", LabelSymbol(quantity.symbol)

    def build_caption(self, y_names: Sequence[str], x_label: Label) -> tuple[str, ...]:
        parts = [*(", ", *self.build_quantity_label(name)) for name in y_names][1:]
        return (*parts, Message(" against "), *get_label_parts(x_label), ".")

    def _categorize_by_label(self) -> Categories | None:
        """Return a category for each label, or None if the labels only number the points."""
        labels = set(self.labels)
        has_repeats = any(result.groups.counts.max() > 1 for result in self.results)
        has_names = len({re.sub(r"\d+", "", label) for label in labels}) > 1
        if labels == {"1"} or not (has_repeats or has_names or self.analysis.matched_groups):
            return None
        return Categories.from_labels([format_label(label, self.analysis) for label in self.labels])

    def _get_category_labels(self, name: str) -> Sequence[Label]:
        protocol = self.protocol
        if name in protocol.tags:
            titles = protocol.choices[name].options if name in protocol.choices else {}
            return [titles.get(option, option) for option in self.table.get_choice_values(name).tolist()]
        symbol = LabelSymbol(protocol.get_quantity(name).symbol)
        unit = protocol.get_quantity(name).unit
        texts = format_nominal_values(self.get_nominal_values(name), unit, parse_tolerance_band(protocol.group_within))
        return [
            text and (symbol, " = ", FormattedNumber(text.removesuffix(unit.symbol)), unit.localizable_symbol)
            for text in texts
        ]


@runtime_checkable
class PlotterFactory(Protocol):
    """The hook of an Experiment that has its own Plotter subclass."""

    def create_plotter(self, analysis: Result | Study, uncertainty_kind: UncertaintyKind) -> Plotter: ...


def get_plotter(analysis: Result | Study, uncertainty_kind: UncertaintyKind = "gum") -> Plotter:
    create = analysis.experiment.create_plotter if isinstance(analysis.experiment, PlotterFactory) else Plotter
    return create(analysis, uncertainty_kind)
