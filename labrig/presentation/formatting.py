"""Names, estimates and fit parameters as translatable text, for all front ends."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Literal, Self

import numpy as np

from labrig.core.messages import FormattedNumber, Identifier, Message, join_messages
from labrig.formula.tree import Formula
from labrig.model.quantities import Quantity
from labrig.model.units import Unit
from labrig.presentation.document import MathRow
from labrig.presentation.plain_text import render_math
from labrig.presentation.typesetting import typeset_symbolic_formula
from labrig.protocol.compiled import CompiledProtocol
from labrig.reduction.comparisons import Reference
from labrig.reduction.fits import Fit
from labrig.reduction.grouping import SETTING, Groups
from labrig.reduction.result import Result, Study
from labrig.uncertainty.rounding import format_significant, round_to_uncertainty
from labrig.uncertainty.uncertain import Uncertain, compute_asymmetric_interval

UncertaintyKind = Literal["gum", "limit"]  # what follows a ±: the GUM's U95, or the limit of error
type EstimateForm = Literal["missing", "symmetric", "interval", "upper-limit", "range"]

MISSING_VALUE = FormattedNumber("–")

_NOMINAL_VALUE_PATTERN = re.compile(r"(-?[\d.]+(?:e[-+]\d+)?)( ?)(.*)")
_UPPER_LIMIT_RATIO = 0.25  # a value below this fraction of its interval's upper end is printed as an upper limit


class EstimateText(FormattedNumber):
    """A rounded value with its uncertainty. Code reads `form`, and never parses the text."""

    form: EstimateForm

    def __new__(cls, text: object, form: EstimateForm = "symmetric") -> Self:
        estimate = super().__new__(cls, text)
        estimate.form = form
        return estimate


class FormulaText(FormattedNumber):
    """A formula as plain text. `row` is its typeset form."""

    row: MathRow

    @classmethod
    def from_row(cls, row: MathRow) -> Self:
        text = cls(render_math(row))
        text.row = row
        return text


class ValueWithUnit(Message):
    """A number and its unit, which a report keeps on one line."""


def format_formula(formula: Formula, get_symbol: Callable[[str], str]) -> str:
    """Format `formula` on one line, with the symbol `get_symbol(name)` for each quantity.

    >>> from labrig.formula.parser import parse_formula
    >>> format_formula(parse_formula("a / (b * c^2) - (a - sqrt(b))"), str.upper)
    'A/(B·C²) − (A − √(B))'
    """
    return render_math(typeset_symbolic_formula(formula, get_symbol))


def format_number(value: float, digits: int = 6) -> FormattedNumber:
    """Round `value` to at most `digits` significant digits."""
    return FormattedNumber(round_to_uncertainty(value, digits=digits))


def get_results(analysis: Result | Study) -> list[Result]:
    return analysis.results if isinstance(analysis, Study) else [analysis]


def get_featured_names(result: Result) -> list[str]:
    """Return the names of the results that the protocol features. The main result is the last."""
    protocol = result.protocol
    names = [name for name in protocol.show if name in result.result_names]
    if not protocol.file.own.keys() & set(protocol.show):  # otherwise its remaining formulas are intermediate steps
        names += [name for name in result.result_names if name in protocol.declared_results]
    main_name = next((name for name in protocol.main if name in result.result_names), None)
    if main_name and main_name != protocol.main[0]:  # such as the predicted loss, if none was measured
        names.sort(key=lambda name: name == main_name)
    return names or result.result_names


def remove_redundant_names(result: Result, names: Iterable[str]) -> list[str]:
    """Remove the results that only data exports include from `names`."""
    redundant_names = result.experiment.find_redundant_results(result.points)
    return [name for name in names if name not in redundant_names]


def get_displayed_names(result: Result) -> list[str]:
    """Return the featured results that are not redundant."""
    return remove_redundant_names(result, get_featured_names(result))


def get_main_result_name(analysis: Result | Study) -> str | None:
    """Return the name of the main result, or None if the readings give no result."""
    return next((names[-1] for names in map(get_featured_names, get_results(analysis)) if names), None)


def get_short_title(protocol: CompiledProtocol) -> str:
    """Return the title that distinguishes `protocol` in a study. A lab's own protocol does not inherit one."""
    inherited_title = protocol.report.short_title if protocol.is_built_in_or_copy else ""
    return protocol.file.report.short_title or inherited_title or protocol.title


def format_label(label: str, analysis: Result | Study) -> str:
    """Return a Message for a generated label, such as "bare pipe" or "2850 rpm", and a user's label unchanged."""
    return analysis.experiment.label_texts.get(label) or _format_nominal_label(label, analysis) or label


def format_group_name(label: str, keys: Mapping[str, str], analysis: Result | Study) -> str:
    """Format a group's `label` with those of its `keys` that distinguish it from other groups."""
    other_keys = format_distinguishing_keys(keys, analysis)
    if keys.get(SETTING) and label == "1" and not any("label" in result.run.tags for result in get_results(analysis)):
        return join_messages(other_keys)
    label = format_label(label, analysis)
    return Message("{label} ({others})", label=label, others=join_messages(other_keys)) if other_keys else label


def format_group_names(analysis: Result | Study, groups: Groups, group_indices: Iterable[int]) -> list[str]:
    return [format_group_name(groups.labels[index], groups.get_keys(index), analysis) for index in group_indices]


def format_distinguishing_keys(keys: Mapping[str, str], analysis: Result | Study) -> list[str]:
    """Format the values in `keys` that differ within a study, and the setting."""
    protocols = {result.protocol.name: result.protocol for result in get_results(analysis)}
    return [
        get_short_title(protocols[keys[name]]) if name == "protocol" else keys[name]
        for name in (*analysis.differing_keys, SETTING)
        if name in keys and (name != SETTING or keys[name])
    ]


def format_estimate(value: Uncertain, row: int, unit: Unit, uncertainty_kind: UncertaintyKind = "gum") -> EstimateText:
    return format_estimates(value, [row], unit, uncertainty_kind)[0]


def format_estimates(
    value: Uncertain, rows: Sequence[int], unit: Unit, uncertainty_kind: UncertaintyKind = "gum"
) -> list[EstimateText]:
    """Round `rows` of `value` in `unit`: "1.23 ± 0.10", or a dash if the result does not apply.

    A lower bound of the uncertainty is "± ≥0.10", or "± ?" if it is zero. An asymmetric interval is "2.7 (1.1…6.8)",
    and an upper limit is "≤ 5.4".
    """
    interval_ends = compute_asymmetric_interval(value, rows) or np.full((2, len(rows)), np.nan)
    half_widths = get_half_widths(value, uncertainty_kind)[rows] / unit.scale
    arrays = [unit.from_si(value.value[rows]), half_widths, value.lower_bound[rows], *map(unit.from_si, interval_ends)]
    return list(map(_format_estimate_values, *(array.tolist() for array in arrays), strict=True))


def format_group_estimate(
    groups: Groups, quantity: Quantity, group_index: int, uncertainty_kind: UncertaintyKind = "gum"
) -> EstimateText:
    """Format the mean of a group, or the range of a quantity that has no mean over a sweep."""
    if groups.has_mean(quantity.name)[group_index]:
        return format_estimate(groups[quantity.name], group_index, quantity.unit, uncertainty_kind)
    values = groups.values[quantity.name].value[groups.group_indices == group_index]
    return format_range((np.nanmin(values), np.nanmax(values)), quantity.unit)


def format_range(si_ends: Iterable[float], unit: Unit) -> EstimateText:
    return EstimateText("…".join(dict.fromkeys(format_significant(unit.from_si(end), 3) for end in si_ends)), "range")


def get_half_widths(value: Uncertain, uncertainty_kind: UncertaintyKind) -> np.ndarray:
    return value.U95 if uncertainty_kind == "gum" else value.limit


def format_relative_half_width(value: Uncertain, row: int, uncertainty_kind: UncertaintyKind) -> FormattedNumber:
    """Format the ± of `row` in per cent of its value, without the per cent sign."""
    half_width = get_half_widths(value, uncertainty_kind)[row]
    nominal = value.value[row]
    if not half_width or not nominal or math.isnan(nominal):
        return MISSING_VALUE
    return mark_lower_bound(_format_percentage(half_width / nominal), value, row)


def mark_lower_bound(uncertainty_text: str, value: Uncertain, row: int) -> FormattedNumber:
    """Prefix `uncertainty_text` with ≥ if the uncertainty of `row` is a lower bound. Return ? if that bound is 0."""
    if not value.lower_bound[row]:
        return FormattedNumber(uncertainty_text)
    return FormattedNumber(f"≥{uncertainty_text}" if value.u[row] else "?")


def append_unit(number: str, unit: Unit) -> Message:
    return ValueWithUnit("{number} {unit}" if unit.symbol else "{number}", number=number, unit=unit.localizable_symbol)


def format_rounded_value(si_value: float, unit: Unit, digits: int = 3) -> Message:
    """Format `si_value` in `unit`, with `digits` significant digits and no uncertainty."""
    return append_unit(FormattedNumber(format_significant(unit.from_si(si_value), digits)), unit)


def format_equation(
    quantity: Quantity, value: Uncertain, row: int = 0, uncertainty_kind: UncertaintyKind = "gum"
) -> Message:
    """Format `row` of `value` as "λ = 0.0250 ± 0.0012" or "k_s ≤ 0.52 mm"."""
    estimate = format_estimate(value, row, quantity.unit, uncertainty_kind)
    separator = " " if estimate.form == "upper-limit" else " = "
    return join_messages([quantity.symbol, append_unit(estimate, quantity.unit)], separator)


def format_heading(quantity: Quantity, unit: Unit | None = None) -> Message:
    """Format a column heading: the symbol of `quantity` and `unit`, which defaults to the display unit."""
    return join_messages(filter(None, [quantity.symbol, (unit or quantity.unit).localizable_symbol]))


def format_quantity_title(quantity: Quantity) -> Message:
    """Format the title and the symbol. A quantity that a run defines has only a symbol."""
    if quantity.title == quantity.symbol:
        return join_messages([quantity.symbol])
    return join_messages([quantity.title, quantity.symbol], " ")


def format_percent(part: float, total: float) -> FormattedNumber:
    """Format `part` as a percentage of `total`."""
    if not total or math.isnan(part):
        return MISSING_VALUE
    return FormattedNumber(f"{_format_percentage(part / total)} %")


def format_signed_percent(fraction: float) -> FormattedNumber:
    """Format `fraction` in per cent, with a sign and without the per cent sign."""
    if not math.isfinite(fraction):
        return MISSING_VALUE
    return FormattedNumber(f"{100 * fraction:+z.{0 if abs(round(fraction, 3)) >= 1 else 1}f}".replace("-", "−"))


def format_reference_range(reference: Reference, protocol: CompiledProtocol) -> Message:
    """Format the validity range of `reference`, such as "4000 ≤ Re ≤ 100000"."""
    conditions = []
    for name, ends in reference.ranges.items():
        quantity = protocol.get_quantity(name)
        low, high = (format_number(quantity.unit.from_si(end)) if 0 < end < math.inf else "" for end in ends)
        terms, sign = ([low, quantity.symbol, high], " ≤ ") if high else ([quantity.symbol, low], " ≥ ")
        condition = join_messages(filter(None, terms), sign)
        conditions.append(join_messages(filter(None, [condition, quantity.unit.localizable_symbol]), " "))
    ranges = join_messages(conditions, "; ")
    return Message("{ranges} (assumed)", ranges=ranges) if reference.assumed_range else ranges


def typeset_fit_formula(fit: Fit, protocol: CompiledProtocol) -> MathRow:
    return typeset_symbolic_formula(fit.display_formula, partial(get_fit_symbol, fit, protocol=protocol))


def format_fit_parameters(
    fit: Fit, protocol: CompiledProtocol, uncertainty_kind: UncertaintyKind = "gum"
) -> list[Message]:
    """Format each parameter with its uncertainty, its published value and its note."""
    messages = []
    unbounded_names = find_unbounded_parameters(fit)
    for name, value in fit.parameters.items():
        quantity = fit.get_parameter_quantity(name)
        message = format_equation(quantity, value, 0, uncertainty_kind)
        if quantity.unit.dimension == "SI":  # it has a dimension, but the protocol states no unit
            message = Message("{parameter} in SI units", parameter=message)
        if name in unbounded_names:
            message = Message("these data do not determine {symbols}", symbols=quantity.symbol)
        elif name in fit.undetermined:
            message = Message("{parameter}, which these data do not determine", parameter=message)
        if name in fit.published:
            message = Message(
                "{parameter} (published: {value})", parameter=message, value=format_number(fit.published[name])
            )
        if name in fit.notes:
            message = Message("{parameter} ({note})", parameter=message, note=fit.notes[name])
        messages.append(message)
    return messages


def find_unbounded_parameters(fit: Fit) -> list[str]:
    """Find the parameters whose interval is infinite. Their values only show where the solver stopped."""
    return [
        name
        for name in fit.undetermined
        if not np.isfinite(np.asarray(compute_asymmetric_interval(fit.parameters[name]) or ())).all()
    ]


def get_fit_symbol(fit: Fit, name: str, protocol: CompiledProtocol) -> str:
    """Return the symbol of the parameter or quantity `name` in the formula of `fit`."""
    return (fit.parameter_quantities.get(name) or protocol.get_quantity(name)).symbol


def _format_nominal_label(label: str, analysis: Result | Study) -> Message | None:
    """Return a translatable form of `label` if it was generated from the choices and values that define a group."""
    protocol = analysis.protocol
    parts = list[str]()
    titles = {**choice.options for choice in protocol.choices.values()}
    units = [protocol.get_quantity(name).unit for name in protocol.group_by or () if name not in protocol.tags]
    unit_symbols = {unit.symbol: unit.localizable_symbol for unit in units}
    for part in label.split(", "):
        match = _NOMINAL_VALUE_PATTERN.fullmatch(part)
        if part in titles:
            parts.append(Identifier(part, titles[part]))
        elif match and (parts or match[3] in unit_symbols):
            parts.append(join_messages([FormattedNumber(match[1]), unit_symbols.get(match[3], match[3])], match[2]))
        else:
            return None
    is_user_label = any(label in result.run.tags.get("label", ()) for result in get_results(analysis))
    return None if is_user_label else join_messages(parts)


def _format_percentage(fraction: float) -> str:
    percentage = abs(100 * fraction)
    decimal_count = 0 if percentage >= 100 else 1 if percentage >= 0.995 else 2
    return f"{percentage:.{decimal_count}f}"


@lru_cache(maxsize=16_000)  # each recorded point formats the page's table again, and most of its cells are unchanged
def _format_symmetric_estimate(nominal: float, half_width: float, is_lower_bound: bool) -> EstimateText:
    rounded = round_to_uncertainty(nominal, half_width, _choose_digit_count(nominal))
    if not is_lower_bound:
        return EstimateText(rounded)
    if not rounded.uncertainty:
        return EstimateText(f"{rounded} ± ?")
    return EstimateText(replace(rounded, uncertainty=f"≥{rounded.uncertainty}"))


def _format_estimate_values(
    nominal: float, half_width: float, is_lower_bound: bool, low: float, high: float
) -> EstimateText:
    """Format one estimate. `low` and `high` are NaN if its interval is symmetric."""
    if math.isnan(nominal):
        return EstimateText(MISSING_VALUE, "missing")
    if math.isnan(low):
        return _format_symmetric_estimate(nominal, half_width, is_lower_bound)
    if low == 0 and nominal < _UPPER_LIMIT_RATIO * high < math.inf and not is_lower_bound:
        return EstimateText(f"≤ {format_significant(high, 2)}", "upper-limit")
    min_distance = min(abs(end - nominal) or math.inf for end in (low, high, nominal + half_width))

    def format_end(end: float) -> str:
        if math.isinf(end):
            return "∞" if end > 0 else "−∞"
        return round_to_uncertainty(end, min(abs(end - nominal), abs(end)) or min_distance).format_value()

    low_text = format_end(low) if low else "0"
    bound_mark = "≥" if is_lower_bound and high < math.inf else ""
    nominal_text = round_to_uncertainty(nominal, min_distance).format_value()
    return EstimateText(f"{nominal_text} ({low_text}…{bound_mark}{format_end(high)})", "interval")


def _choose_digit_count(value: float) -> int:
    """Choose the digit count for a value without uncertainty. One with up to six digits, as typed, keeps them all."""
    if math.isclose(float(f"{value:.6g}"), value, rel_tol=1e-12):
        return 6
    return len(f"{abs(value):.0f}") if 1e4 <= abs(value) < 1e6 else 4
