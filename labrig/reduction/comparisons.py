"""Compare results with published references, and give a verdict for each group."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from labrig.formula.parser import parse_condition, parse_formula
from labrig.formula.tree import Formula
from labrig.model.values import parse_tolerance_band
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.schema import ReferenceDefinition
from labrig.reduction.calculator import Calculator
from labrig.reduction.evaluation_table import EvaluationTable, mask_values
from labrig.reduction.grouping import SETTING, Groups
from labrig.uncertainty.sources import Array, Indices, Mask
from labrig.uncertainty.uncertain import Uncertain

VERDICTS = AGREES, INCONCLUSIVE, DISAGREES, OUT_OF_RANGE = ("agrees", "inconclusive", "disagrees", "out-of-range")
INCONCLUSIVE_BAND_FACTOR = 2  # a U95 above this multiple of the band cannot confirm a reference
_MAX_TITLE_LENGTH = 60
_RANGE_TOLERANCE = 1e-9  # relative; the points of the source lie on the ends of its range


@dataclass(frozen=True, slots=True)
class Reference:
    """A published formula for `quantity`, with its range of validity."""

    name: str
    definition: ReferenceDefinition = field(repr=False)
    title: str
    quantity: str
    ranges: Mapping[str, tuple[float, float]]  # in SI; a point is tested only if it is within all of them
    band: float | None  # None if the reference is shown but never tested
    citation: str
    assumed_range: bool

    @property
    def model(self) -> Formula:
        return parse_formula(self.definition.formula)

    @property
    def display_formula(self) -> Formula:
        return parse_formula(self.definition.printed or self.definition.formula).inlined_formula

    @property
    def arguments(self) -> tuple[str, ...]:
        return tuple(self.model.names)

    @property
    def required_names(self) -> list[str]:
        """The quantities that the formula and its range of validity need."""
        condition_names = parse_condition(self.definition.valid).names if self.definition.valid else []
        return list(dict.fromkeys([*self.arguments, *self.ranges, *condition_names]))

    def evaluate(self, *arguments: Any) -> Any:
        return self.model.evaluate(dict(zip(self.arguments, arguments, strict=True)))

    def get_valid_mask(self, table: EvaluationTable, ignored_name: str = "") -> Mask:
        """Return the points of `table` within the range of validity, disregarding the range of `ignored_name`."""
        mask = Calculator(table).evaluate_condition(self.definition.valid)
        for name, (low, high) in self.ranges.items():
            if name != ignored_name:
                values = table.get_nominal_values(name)
                mask &= (values >= low - _RANGE_TOLERANCE * abs(low)) & (values <= high + _RANGE_TOLERANCE * abs(high))
        return mask


@dataclass(frozen=True, slots=True)
class Check:
    """The comparison of one group with one reference or claim. Values are in SI."""

    reference: str
    label: str
    quantity: str
    value: float
    expected: float
    U95: float  # of the difference between `value` and `expected`
    band: float | None  # a fraction of `expected`
    verdict: str
    keys: Mapping[str, str]  # the group's keys other than its label
    lower_bound: bool = False  # U95 omits a reading that has no ±


@dataclass(frozen=True)
class Comparison:
    """The comparison of many groups with one reference or claim. Each array has one element per check."""

    name: str
    title: str
    quantity: str
    keys: Mapping[str, Sequence[str]]  # includes "label"
    group_indices: Indices  # into `partition` for a reference, and into the compared groups for a claim
    values: Array
    expected: Array  # NaN where an argument of the reference is missing
    difference: Uncertain  # propagated as one quantity, because both sides may share readings
    band: float | None
    in_range: Mask
    reference: Reference | None = None  # None for a claim
    missing_names: Sequence[str] = ()  # the readings that a verdict would need
    partition: Groups | None = None  # for a reference: the groups, with sweeps split into their settings

    @cached_property
    def check_indices(self) -> Indices:
        """The index of each point's check, or -1 if it has none. Empty for a claim."""
        if self.partition is None:
            return np.empty(0, np.intp)
        indices: Indices = np.full(len(self.partition), -1)
        indices[self.group_indices] = np.arange(len(self.group_indices))
        return indices[self.partition.group_indices]

    @cached_property
    def verdict_indices(self) -> Indices:
        """The index in VERDICTS of each check's verdict."""
        band = (self.band or 0) * np.abs(self.expected)
        u95 = self.difference.U95
        conditions = {
            OUT_OF_RANGE: ~self.in_range | (self.band is None),
            DISAGREES: np.abs(self.difference.value) > np.hypot(u95, band),
            INCONCLUSIVE: u95 > INCONCLUSIVE_BAND_FACTOR * band,
        }
        return np.select([*conditions.values()], [*map(VERDICTS.index, conditions)], VERDICTS.index(AGREES))

    @cached_property
    def verdict_counts(self) -> dict[str, int]:
        return {
            VERDICTS[index]: count for index, count in enumerate(np.bincount(self.verdict_indices).tolist()) if count
        }

    @property
    def disagreeing_points(self) -> Mask:
        """The points whose check disagrees with the reference."""
        return np.isin(self.check_indices, np.flatnonzero(self.verdict_indices == VERDICTS.index(DISAGREES)))

    def __iter__(self) -> Iterator[Check]:
        return self.iter_checks(range(len(self.expected)))

    def iter_checks(self, indices: Sequence[int]) -> Iterator[Check]:
        columns = (self.values, self.expected, self.difference.U95)
        is_lower_bound = self.difference.lower_bound
        for index in indices:
            keys = {name: column[index] for name, column in self.keys.items() if name != SETTING or column[index]}
            value, expected, u95 = (float(column[index]) for column in columns)
            label = keys.pop("label")
            verdict = VERDICTS[self.verdict_indices[index]]
            yield Check(
                self.name,
                label,
                self.quantity,
                value,
                expected,
                u95,
                self.band,
                verdict,
                keys,
                bool(is_lower_bound[index]),
            )


def get_references(protocol: CompiledProtocol) -> list[Reference]:
    """Return the references of `protocol`. Each variant is a separate item with the same name."""
    return [
        build_reference(name, variant)
        for name, definition in protocol.references.items()
        if definition.formula
        for variant in definition.expand_variants()
    ]


def build_reference(name: str, definition: ReferenceDefinition) -> Reference:
    band = parse_tolerance_band(definition.band) if definition.band else None
    source = definition.source
    # A source with a space names the author and the year. One without is a key of the bibliography.
    title = definition.title or (source if " " in source and len(source) <= _MAX_TITLE_LENGTH else name)
    return Reference(
        name, definition, title, definition.quantity, definition.ranges, band, source, definition.assumed_range
    )


def get_claim_band(protocol: CompiledProtocol, name: str) -> float:
    """Return the band of the claim `name`. An entry of that name in `references` overrides it."""
    override = protocol.references[name].band if name in protocol.references else None
    return parse_tolerance_band(override or protocol.claims[name].band)


def compare_with_references(table: EvaluationTable, groups: Groups) -> list[Comparison]:
    """Compare `groups` with each reference of the protocol that applies to any of them."""
    comparisons = (compare_with_reference(reference, table, groups) for reference in get_references(table.run.protocol))
    return list(filter(None, comparisons))


def compare_with_reference(
    reference: Reference, table: EvaluationTable, groups: Groups, mask: Mask | bool = True
) -> Comparison | None:
    """Compare each setting with `reference`, using the points in `mask`. Return None if it applies to none.

    A sweep is compared as a whole only for a group-level result or a constant result. If the mean of a constant result
    passes while one of its settings disagrees, the settings are compared instead.
    """
    name = reference.quantity
    mask = mask & table.get_present_mask(name)
    if mask.any():
        mask &= Calculator(table).evaluate_condition(reference.definition.when)
    if not mask.any():
        return None
    if not (groups.settings and groups.is_sweep.any()) or name in table.run.protocol.group_level_results:
        return _compare_means(reference, table, groups, mask)
    is_variable = ~groups.settings.get_constant_mask(name)
    by_mean = _compare_means(reference, table, groups.split_sweeps(is_variable), mask)
    if is_variable.all():
        return by_mean
    by_setting = _compare_means(reference, table, groups.split_sweeps(np.ones(len(table), bool)), mask)
    hides_disagreement = groups.has_any_point(by_setting.disagreeing_points & ~by_mean.disagreeing_points)
    if not hides_disagreement.any():
        return by_mean
    groups = groups.split_sweeps(is_variable | hides_disagreement[groups.group_indices])
    return _compare_means(reference, table, groups, mask)


def _compare_means(reference: Reference, table: EvaluationTable, groups: Groups, mask: Mask) -> Comparison:
    """Compare each group's mean over `mask` with `reference`. A group that is partly in range uses only that part."""
    valid_mask = mask & reference.get_valid_mask(table)
    in_range = groups.has_any_point(valid_mask)
    mask = np.where(in_range[groups.group_indices], valid_mask, mask)
    measured = table.get_column(reference.quantity)
    expected = Calculator(table).evaluate_formula(reference.model)
    differences = measured - expected
    protocol = table.run.protocol
    if reference.name in protocol.file.references or protocol.origin:  # built-in references have no stationary point
        differences = table.correct_second_order({reference.name: differences}, [reference.name])[reference.name]
    differences = mask_values(differences, mask)
    has_difference = ~np.isnan(differences.value)
    is_compared = groups.has_any_point(has_difference)
    averaged_mask = np.where(is_compared[groups.group_indices], has_difference, mask)
    indices = np.flatnonzero(groups.has_any_point(mask))
    return Comparison(
        reference.name,
        reference.title,
        reference.quantity,
        groups.select_keys(indices),
        indices,
        groups.compute_nominal_mean(np.where(averaged_mask, measured.value, np.nan))[indices],
        groups.compute_nominal_mean(np.where(has_difference, expected.value, np.nan))[indices],
        groups.compute_mean(differences)[indices],
        reference.band,
        (in_range & is_compared)[indices],
        reference,
        list_missing_readings(table, reference.required_names, mask),
        groups,
    )


def list_missing_readings(table: EvaluationTable, names: Sequence[str], mask: Mask) -> list[str]:
    """List the readings to add in order to compute those of `names` that no point in `mask` has."""
    protocol = table.run.protocol
    absent_names = [
        name for name in names if name not in protocol.tags and not table.get_present_mask(name)[mask].any()
    ]
    return protocol.find_missing_inputs(table.values, absent_names) if absent_names else []
