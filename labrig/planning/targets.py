"""The uncertainty that a result should reach, and the instruments that limit it."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from labrig.core.diagnostics import InputError
from labrig.core.messages import FormattedNumber, Message, join_messages
from labrig.model.quantities import Quantity
from labrig.model.values import parse_tolerance_band, parse_value
from labrig.presentation.formatting import append_unit
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.rig import find_binding
from labrig.reduction.comparisons import Comparison, Reference, compare_with_reference
from labrig.reduction.grouping import Groups
from labrig.reduction.result import Result
from labrig.uncertainty.budget import SHARE_COMPARISON_DIGITS, Contribution, compute_budget
from labrig.uncertainty.rounding import format_significant
from labrig.uncertainty.sources import Array
from labrig.uncertainty.uncertain import Uncertain, expand_to_rows, select_where


@dataclass(frozen=True, slots=True)
class UncertaintyTarget:
    """The largest U95 that a single point may have."""

    quantity: Quantity
    max_uncertainty: float  # a fraction of the value if `is_relative`, and else in SI
    is_relative: bool = True
    reference: Reference | None = None  # the reference that the result is to test
    is_default: bool = False  # set by neither the user nor a reference

    @property
    def display_text(self) -> str:
        if self.is_relative:
            return FormattedNumber(f"{100 * self.max_uncertainty:.4g} %")
        unit = self.quantity.unit
        return append_unit(FormattedNumber(f"{self.max_uncertainty / unit.scale:.4g}"), unit)

    @np.errstate(all="ignore")
    def compute_errors(self, result: Result) -> Uncertain:
        """Compute each point's errors on the scale of `max_uncertainty`, with those of the reference's arguments."""
        values = result.evaluated.repeats.get_column(self.quantity.name)
        if not self.is_relative:
            return values
        comparison = _compare_each_point(self.reference, result) if self.reference else None
        if not comparison:
            return to_relative_errors(values)
        expected = np.where(comparison.in_range & (comparison.expected != 0), np.abs(comparison.expected), np.nan)
        differences = expand_to_rows(comparison.difference / expected, comparison.group_indices, len(values))
        return select_where(np.isnan(differences.value), to_relative_errors(values), differences)

    def compute_half_widths(self, result: Result) -> Array:
        return get_half_widths(self.compute_errors(result))

    def format_uncertainty_range(self, half_widths: Array) -> Message:
        low, high = (
            format_fraction_as_percent(bound) if self.is_relative else format_absolute_uncertainty(bound, self.quantity)
            for bound in (np.nanmin(half_widths), np.nanmax(half_widths))
        )
        return Message("± {size}", size=low) if low == high else Message("± {low} to ± {high}", low=low, high=high)


@dataclass(frozen=True, slots=True)
class LimitingFactor:
    """The contribution to an uncertainty of one instrument, or of a reading with a stated ±."""

    remedy: str  # the key that its error sources share
    readings: list[str]
    meter: str  # empty for a stated ±
    share: float  # of the variance
    title: str


def to_relative_errors(values: Uncertain) -> Uncertain:
    """Divide `values` by their magnitudes. The result is NaN where a value is zero up to rounding."""
    magnitudes = np.abs(values.value)
    return values / np.where(magnitudes <= 1e-6 * values.u, np.nan, magnitudes)


def get_half_widths(values: Uncertain) -> Array:
    return np.where(np.isnan(values.value), np.nan, values.U95)


def format_fraction_as_percent(fraction: float) -> FormattedNumber:
    return FormattedNumber(f"{format_significant(100 * fraction, 2)} %")


def format_absolute_uncertainty(uncertainty: float, quantity: Quantity) -> Message:
    """Format `uncertainty` as a difference, without the offset of a unit such as °C."""
    return append_unit(FormattedNumber(format_significant(uncertainty / quantity.unit.scale, 2)), quantity.unit)


def format_symbols(names: list[str], protocol: CompiledProtocol) -> Message:
    """Format the symbols of `names`, abbreviating a family of three or more to its first and last member."""
    families = defaultdict(list)
    for name in names:
        families[protocol.get_family(name).name].append(protocol.get_quantity(name).symbol)
    return join_messages(
        join_messages(symbols) if len(symbols) < 3 else join_messages([symbols[0], symbols[-1]], " … ")
        for symbols in families.values()
    )


def parse_target(text: str, quantity: Quantity) -> UncertaintyTarget:
    """Parse a percentage such as "5 %", or an uncertainty in the dimension of `quantity` such as "2 mm"."""
    text = text.strip().removeprefix("±").strip()
    remedy = Message('Write it like "5 %".')
    if text.endswith("%"):
        target = UncertaintyTarget(quantity, parse_tolerance_band(text))
    elif quantity.dimension == "number":
        raise InputError("invalid-target", '"{text}" is not a percentage.', remedy, text=text)
    else:
        value = parse_value(text, quantity.dimension)
        target = UncertaintyTarget(quantity, value.si - value.unit.offset, is_relative=False)
    if not target.max_uncertainty > 0:
        raise InputError("invalid-target", "a target must be greater than zero.", remedy)
    return target


def build_reference_targets(result: Result) -> list[UncertaintyTarget]:
    """Build a target for each quantity from the band of the reference that covers most points, narrowest first."""
    candidates = defaultdict(list)
    for reference in filter(None, (comparison.reference for comparison in result.comparisons)):
        comparison = _compare_each_point(reference, result)
        if reference.band and comparison and comparison.in_range.any():
            quantity = result.protocol.get_quantity(reference.quantity)
            rank = (-comparison.in_range.sum(), reference.band)
            candidates[quantity.name].append((rank, UncertaintyTarget(quantity, reference.band, reference=reference)))
    return [min(ranked, key=lambda item: item[0])[1] for ranked in candidates.values()]


def find_limiting_factors(result: Result, errors: Uncertain, point_index: int) -> list[LimitingFactor]:
    """Find the contributions to `errors` at one point, the largest first."""
    by_remedy = defaultdict(list)
    for contribution in compute_budget(errors, point_index):
        by_remedy[contribution.source.remedy].append(contribution)
    factors = [_build_limiting_factor(result, contributions, point_index) for contributions in by_remedy.values()]
    return sorted(factors, key=lambda factor: -round(factor.share, SHARE_COMPARISON_DIGITS))


@np.errstate(all="ignore")
def _compare_each_point(reference: Reference, result: Result) -> Comparison | None:
    table = result.evaluated.repeats
    return compare_with_reference(reference, table, Groups({}, {"label": list(map(str, range(len(table))))}))


def _build_limiting_factor(result: Result, contributions: list[Contribution], point_index: int) -> LimitingFactor:
    table = result.points
    largest = contributions[0]
    sources = {contribution.source for contribution in contributions if contribution.share >= largest.share / 10}
    readings = [name for name in result.run.columns if not sources.isdisjoint(table.get_column(name).components)]
    if table is result.evaluated.repeats:  # other points may have been read by another alternative
        readings = [name for name in readings if table.get_present_mask(name)[point_index]] or readings
    remedy = largest.source.remedy
    meter = ""
    title = remedy or largest.source.title
    if readings:
        binding = find_binding(result.run.channel_bindings, readings[0])
        title = format_symbols(readings, result.protocol)
        if binding and binding.meter == remedy:
            meter = binding.identifier
            title = Message("{what} ({meter})", what=title, meter=meter)
        elif largest.source.name.endswith(":stated"):
            title = Message("{what} (by its own ±)", what=title)
    return LimitingFactor(remedy, readings, meter, sum(contribution.share for contribution in contributions), title)
