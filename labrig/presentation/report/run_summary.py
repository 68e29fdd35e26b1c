"""The one summary of a run in a batch. It is small, so that hundreds fit in memory and can cross processes."""

import datetime
import hashlib
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from labrig.core.diagnostics import Diagnostic
from labrig.core.messages import FormattedNumber, Message, join_messages
from labrig.model.quantities import Quantity
from labrig.presentation.formatting import (
    UncertaintyKind,
    append_unit,
    format_equation,
    format_fit_parameters,
    format_group_name,
    format_label,
    format_range,
    format_signed_percent,
    get_half_widths,
    get_main_result_name,
)
from labrig.presentation.summary import find_independent_variables, find_varied_variable
from labrig.presentation.verdicts import (
    compute_relative_differences,
    get_verdict_groups,
    get_verdict_mask,
    list_tested_references,
)
from labrig.reduction.comparisons import AGREES, DISAGREES, INCONCLUSIVE
from labrig.reduction.grouping import Groups
from labrig.reduction.result import Result
from labrig.uncertainty.sources import Array, Indices, Mask

MAX_PLOTTED_POINT_COUNT = 60  # per run
MAX_LISTED_POINT_COUNT = 6

_MAX_FIT_COUNT = 3
_VERDICT_RANKING = (AGREES, INCONCLUSIVE, DISAGREES)


@dataclass(frozen=True, slots=True)
class ReferenceSummary:
    title: str
    quantity: Quantity
    band: float
    citation: str


@dataclass(frozen=True, slots=True)
class Deviations:
    """The tested groups of a run, each against the reference that gives it the best verdict."""

    references: list[ReferenceSummary]
    reference_indices: Indices  # for each group, an index into `references`
    relative_differences: Array  # as fractions of `expected`
    relative_uncertainties: Array
    expected: Array
    x: Array  # the abscissa of the main result
    disagreement_mask: Mask
    disagreeing_labels: list[str]  # of the first MAX_LISTED_POINT_COUNT such groups

    def format_range(self) -> FormattedNumber:
        """Format the smallest and the largest difference, in per cent."""
        if not len(self.relative_differences):
            return FormattedNumber("–")
        extremes = (self.relative_differences.min(), self.relative_differences.max())
        return FormattedNumber(" … ".join(dict.fromkeys(map(format_signed_percent, extremes))))


@dataclass(frozen=True, slots=True)
class RunDetails:
    """What the class report and the class screen require beyond the public attributes of a RunSummary."""

    title: str
    translations: Mapping[str, Mapping[str, str]]
    recording_date: datetime.date | None
    x_quantity: Quantity | None  # the independent variable of the main result
    x: Mapping[str, Array]  # by name: every candidate for the independent variable
    y: Array  # at most MAX_PLOTTED_POINT_COUNT values of the main result
    dy: Array
    result_text: str
    is_lower_bound: bool
    deviations: Deviations
    constants: Mapping[Quantity, float]  # the rig's dimensions, in SI
    fingerprint: str  # of the readings that vary
    banners: list[str]


@dataclass(frozen=True, slots=True)
class RunSummary:
    """One run's row in the table of a class, in the terminal, a notebook, the page and the class report alike."""

    source: str
    protocol: str
    synthetic: bool
    points: int
    main_quantity: Quantity | None = field(repr=False)
    least: float  # of the groups' means of the main result, in SI
    greatest: float
    agree: int  # the number of checks with this verdict
    inconclusive: int
    disagree: int
    warnings: list[Diagnostic] = field(repr=False)
    details: RunDetails = field(repr=False, compare=False)
    kept: Any = field(default=None, repr=False)  # the return value of `keep` in `reduce_each`

    @property
    def quantity(self) -> str:
        return self.main_quantity.name if self.main_quantity else ""


def summarize_run(result: Result, uncertainty_kind: UncertaintyKind = "gum") -> RunSummary:
    protocol = result.protocol
    run = result.run
    name = get_main_result_name(result) or ""
    groups = result.groups.split_for(name) if name else result.groups
    means = groups.get_nominal_values(name)
    valid_indices = np.flatnonzero(~np.isnan(means))
    sample_positions = np.linspace(0, len(valid_indices) - 1, min(len(valid_indices), MAX_PLOTTED_POINT_COUNT))
    plotted_indices = valid_indices[sample_positions.round().astype(np.intp)]
    quantity = None
    x_name = ""
    extremes = (math.nan, math.nan)
    result_text = "–"
    uncertainties = np.empty(0)
    if len(valid_indices):
        quantity = protocol.get_quantity(name)
        x_name = find_varied_variable(result, name, groups) or ""
        extremes = float(np.nanmin(means)), float(np.nanmax(means))
        uncertainties = get_half_widths(groups[name], uncertainty_kind)[plotted_indices]
        result_text = _format_extremes(quantity, extremes)
        if len(valid_indices) == 1:
            result_text = format_equation(quantity, groups[name], int(valid_indices[0]), uncertainty_kind)
    x_names = [candidate for candidate in find_independent_variables(result, name) if candidate in groups]
    # Only the columns that vary are hashed, so that a copy with other constants or another layout is detected.
    varying = [column.values for _, column in sorted(run.columns.items()) if len(np.unique(column.values)) > 1]
    details = RunDetails(
        title=protocol.title,
        translations=protocol.translations,
        recording_date=run.recording_date,
        x_quantity=protocol.get_quantity(x_name) if x_name else None,
        x={candidate: _compute_abscissae(groups, candidate)[plotted_indices] for candidate in x_names},
        y=means[plotted_indices],
        dy=uncertainties,
        result_text=_describe_fits(result, uncertainty_kind) or result_text,
        is_lower_bound=bool(quantity and groups[name].lower_bound.any()),
        deviations=_compute_deviations(result, name, x_name),
        constants={
            protocol.get_quantity(column_name): float(column.values[0])
            for column_name, column in run.columns.items()
            if protocol.get_quantity(column_name).geometry and np.ptp(column.values) == 0
        },
        fingerprint=hashlib.sha256(np.concatenate(varying).tobytes()).hexdigest() if len(varying) > 1 else run.sha256,
        banners=result.points.notes.banners,
    )
    verdict_counts = sum((Counter(comparison.verdict_counts) for comparison in result.comparisons), Counter[str]())
    return RunSummary(
        run.source, protocol.name, run.synthetic, len(result.points), quantity, *extremes,
        verdict_counts[AGREES], verdict_counts[INCONCLUSIVE], verdict_counts[DISAGREES], result.warnings, details,
    )  # fmt: skip


def format_class_rows(runs: Iterable[RunSummary]) -> list[list[str]]:
    """Format the table of a class for the terminal and notebooks. The first row has the headings."""
    rows = [["Run", "Protocol", "Main result", "Points", "Agree", "Inconclusive", "Disagree", "Warnings"]]
    for run in runs:
        name = f"{run.source} (synthetic)" if run.synthetic else run.source
        main_result = _format_extremes(run.main_quantity, (run.least, run.greatest)) if run.main_quantity else "–"
        counts = (run.points, run.agree, run.inconclusive, run.disagree, len(run.warnings))
        rows.append([name, run.protocol, main_result, *map(str, counts)])
    return rows


def _format_extremes(quantity: Quantity, extremes: Iterable[float]) -> Message:
    span = append_unit(format_range(extremes, quantity.unit), quantity.unit)
    return Message("{symbol} = {span}", symbol=quantity.symbol, span=span)


def _describe_fits(result: Result, uncertainty_kind: UncertaintyKind) -> Message:
    fits = [fit for fit in result.fits if fit.name == result.protocol.report.fit]
    descriptions = []
    for fit in fits[:_MAX_FIT_COUNT]:
        description = join_messages(format_fit_parameters(fit, result.protocol, uncertainty_kind), "; ")
        if len(fits) > 1 and fit.keys:
            group_name = join_messages(format_label(label, result) for label in fit.keys.values())
            description = Message("{value} for {group}", value=description, group=group_name)
        descriptions.append(description)
    return join_messages(descriptions, "; ")


def _compute_abscissae(groups: Groups, name: str) -> Array:
    """Average `name` over each group, so that the mean of a constant result is drawn in the middle of its sweep."""
    return groups.compute_nominal_mean(groups.values[name].value) if name in groups else np.full(len(groups), np.nan)


def _compute_deviations(result: Result, main_name: str, x_name: str) -> Deviations:
    """Compare with the references of the main result, or else with those of the first result that has any."""
    comparisons = list_tested_references(result)
    names = [comparison.quantity for comparison in comparisons]
    tested_name = main_name if main_name in names else next(iter(names), None)
    comparisons = [comparison for comparison in comparisons if comparison.quantity == tested_name]
    groups = get_verdict_groups(result, comparisons)
    best_ranks = np.full(len(groups), np.inf)
    reference_indices = np.zeros(len(groups), np.intp)
    values = np.zeros((3, len(groups)))  # relative difference, relative uncertainty, expected value
    references = []
    for index, comparison in enumerate(comparisons):
        differences = compute_relative_differences(comparison)
        masks = [get_verdict_mask(comparison, verdict) & np.isfinite(differences) for verdict in _VERDICT_RANKING]
        ranks = np.append(np.select(masks, [0, 1, 2], np.inf), np.inf)  # index -1 means that a group has no check
        check_indices = comparison.check_indices[groups.first_point_indices]
        is_better = ranks[check_indices] < best_ranks
        selected = check_indices[is_better]
        best_ranks[is_better] = ranks[selected]
        reference_indices[is_better] = index
        expected = comparison.expected[selected]
        values[:, is_better] = differences[selected], comparison.difference.U95[selected] / np.abs(expected), expected
        quantity = result.protocol.get_quantity(comparison.quantity)
        citation = comparison.reference.citation if comparison.reference else ""
        references.append(ReferenceSummary(comparison.title, quantity, comparison.band or 0.0, citation))
    is_tested = np.isfinite(best_ranks)
    disagrees = best_ranks == _VERDICT_RANKING.index(DISAGREES)
    labels = [
        format_group_name(groups.labels[index], groups.get_keys(index), result)
        for index in np.flatnonzero(disagrees)[:MAX_LISTED_POINT_COUNT].tolist()
    ]
    columns: list[Any] = [reference_indices, *values, _compute_abscissae(groups, x_name), disagrees]
    return Deviations(references, *(column[is_tested] for column in columns), labels)  # type: ignore[call-arg]
