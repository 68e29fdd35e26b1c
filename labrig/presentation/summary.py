"""The summary that opens every output: the main result, its agreement with published work, and its limitations.

It is derived from the results alone, so it applies to any protocol.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from labrig.core.messages import Message, join_messages
from labrig.presentation.budget import Budget, format_readings_without_uncertainty
from labrig.presentation.formatting import (
    FormulaText,
    UncertaintyKind,
    append_unit,
    find_unbounded_parameters,
    format_equation,
    format_estimate,
    format_fit_parameters,
    format_group_name,
    format_label,
    format_percent,
    format_rounded_value,
    get_displayed_names,
    get_half_widths,
    get_main_result_name,
    get_results,
    typeset_fit_formula,
)
from labrig.presentation.verdicts import (
    compute_relative_differences,
    describe_check,
    format_differences,
    format_group_count,
    get_verdict_mask,
    has_incomplete_disagreement,
    list_tested_references,
    was_tested,
)
from labrig.reduction.comparisons import AGREES, DISAGREES, INCONCLUSIVE, OUT_OF_RANGE, Comparison
from labrig.reduction.fits import Fit
from labrig.reduction.grouping import SETTING, Groups
from labrig.reduction.result import Result, Study
from labrig.reduction.settings import split_by_setting

MAX_LISTED_CLAIM_COUNT = 2

_MAX_LISTED_VALUE_COUNT = 4
_MAX_LISTED_ALERT_COUNT = 5
_MAX_LISTED_FIT_COUNT = 3
_MIN_RELATIVE_DIFFERENCE = 1e-4  # a smaller one would be printed as 0.00 %
_CONSTANT_RESULT_TOLERANCE = 0.1  # a result whose relative spread is below this has a meaningful mean


@dataclass(frozen=True, slots=True)
class Summary:
    """The translatable sentences of a summary, by topic. Each list may be empty."""

    alerts: list[str]  # warnings that may invalidate the results
    result: list[str]
    agreement: list[str]
    limitations: list[str]

    @property
    def paragraphs(self) -> list[Message]:
        """One paragraph for each alert, and one for each other topic."""
        topics = [*([alert] for alert in self.alerts), self.result, self.agreement, self.limitations]
        return [join_messages(sentences, " ") for sentences in topics if sentences]

    def __str__(self) -> str:
        return "\n".join(self.paragraphs)


@dataclass(frozen=True, slots=True)
class TypicalResult:
    """The main result of the group with the median relative uncertainty. All advice on a run derives from it."""

    groups: Groups
    group_index: int
    relative_uncertainty: float
    budget: Budget
    is_budget_decisive: bool  # False if unknown errors cause more scatter than the budget explains


def build_summary(analysis: Result | Study, uncertainty_kind: UncertaintyKind = "gum") -> Summary:
    alerts = truncate_list(
        [Message("Check this first: {alert}", alert=alert.message) for alert in analysis.alerts],
        _MAX_LISTED_ALERT_COUNT,
    )
    name = get_main_result_name(analysis)
    if name is None or np.isnan(analysis.groups.values[name].value).all():
        return Summary(alerts, [Message("These readings give no result.")], [], [])
    banners = dict.fromkeys(*result.points.notes.banners for result in get_results(analysis))
    new_banners = [banner for banner in banners if not any(banner in alert for alert in alerts)]
    return Summary(
        alerts,
        [*new_banners, *_describe_main_result(analysis, name, uncertainty_kind)],
        [] if banners and not analysis.comparisons else [*_describe_agreement(analysis), *_describe_claims(analysis)],
        list(_describe_limitations(analysis, name, uncertainty_kind)),
    )


def truncate_list(texts: Sequence[str], max_count: int) -> list[str]:
    """Return the first `max_count` of `texts`, and a sentence that counts the others."""
    if len(texts) <= max_count:
        return list(texts)
    return [*texts[:max_count], Message("And {count} more.", count=len(texts) - max_count)]


def summarize_point(result: Result, row_index: int) -> list[Message]:
    """Describe the results of a run's row and the verdicts on its group. Return [] if the row gives no point."""
    point_indices = np.flatnonzero(result.points.row_indices == row_index).tolist()
    if not point_indices:
        return []
    point_index = point_indices[0]
    protocol = result.protocol
    equations = [
        format_equation(protocol.get_quantity(name), result.points.values[name], point_index)
        for name in get_displayed_names(result)
        if result.points.get_present_mask(name)[point_index]
    ]
    verdicts = [
        describe_check(check, comparison, protocol)
        for check, comparison in result.find_checks(point_index)
        if check.verdict != OUT_OF_RANGE
    ]
    return [join_messages(equations, ";  "), *verdicts]


def find_typical_result(analysis: Result | Study, uncertainty_kind: UncertaintyKind) -> TypicalResult | None:
    """Return None if no group has a nonzero main result with an uncertainty."""
    name = get_main_result_name(analysis)
    if name is None:
        return None
    groups = analysis.groups.split_for(name)
    means = groups[name]
    half_widths = get_half_widths(means, uncertainty_kind)
    indices = np.flatnonzero((half_widths > 0) & (np.abs(means.value) > 0))
    if not len(indices):
        return None
    ratios = half_widths[indices] / np.abs(means.value[indices])
    median_index = ratios.argsort()[len(indices) // 2]
    group_index = int(indices[median_index])
    ratio = float(ratios[median_index])
    budget = Budget(analysis, analysis.protocol.get_quantity(name), means[group_index], uncertainty_kind)
    scatter = analysis.estimate_scatter(name) if means.lower_bound.any() else None
    return TypicalResult(groups, group_index, ratio, budget, not scatter or scatter[0] <= ratio)


def find_independent_variables(analysis: Result | Study, name: str) -> list[str]:
    """Find the quantities on which the result `name` depends in the protocol's figures, fits and references."""
    names = [figure.x for figure in analysis.protocol.figures if name in figure.y]
    names += [*fit.arguments for fit in analysis.fits if fit.quantity == name]
    for comparison in analysis.comparisons:
        if comparison.reference and comparison.quantity == name:
            names += [*comparison.reference.arguments, *comparison.reference.ranges]
    return [variable for variable in dict.fromkeys(names) if variable != name]


def find_varied_variable(analysis: Result | Study, name: str, groups: Groups) -> str | None:
    """Find the first independent variable of the result `name` that differs among `groups`."""
    present_mask = ~np.isnan(groups.get_nominal_values(name))
    for variable in find_independent_variables(analysis, name):
        values = groups.get_nominal_values(variable)[present_mask]
        if len(values) and np.ptp(values) > _CONSTANT_RESULT_TOLERANCE * np.abs(values).max():
            return variable
    return None


def list_supported_claims(analysis: Result | Study) -> list[str]:
    """List the titles of the claims that every tested group supports."""
    return [
        claim.title for claim in _list_tested_claims(analysis) if claim.verdict_counts.keys() <= {AGREES, OUT_OF_RANGE}
    ]


def describe_lower_bound(analysis: Result | Study, name: str) -> Message | None:
    """Explain why the uncertainty of the result `name` is only a lower bound, and give the observed scatter."""
    if not analysis.groups.values[name].lower_bound.any():
        return None
    note = Message(
        "A ± with ≥ or ? is only a lower bound, as these readings have no ± of their own: {names}.",
        names=format_readings_without_uncertainty(analysis),
    )
    scatter = analysis.estimate_scatter(name)
    if not scatter:
        return note
    size = format_percent(scatter[0], 1)
    fit = scatter[1]
    if fit:
        sentence = Message("The points scatter by {size} about the fit ({title}).", size=size, title=fit.title)
    else:
        sentence = Message("The repeats scatter by {size}.", size=size)
    return join_messages([note, sentence], " ")


def _describe_main_result(analysis: Result | Study, name: str, uncertainty_kind: UncertaintyKind) -> Iterator[Message]:
    """Describe the fit that the protocol names as its result, or else the result `name` and the first fit."""
    main_fits = [fit for fit in analysis.fits if fit.name == analysis.protocol.report.fit]
    failed_fits = [fit for fit in main_fits if find_unbounded_parameters(fit)]
    if len(failed_fits) < len(main_fits):
        yield _describe_fits(analysis, main_fits, uncertainty_kind)
    else:
        yield _describe_values(analysis, name, uncertainty_kind)
    if failed_fits:
        symbols = _join_with_and(
            fit.get_parameter_quantity(key).symbol for fit in failed_fits for key in fit.parameters
        )
        yield Message(
            "These data do not determine {symbols}. Look for a wrong point, or measure over a wider range.",
            symbols=_join_fit_texts(analysis, [(fit, symbols) for fit in failed_fits], main_fits),
        )
    first_fits = [fit for fit in analysis.fits if fit.name == analysis.fits[0].name]
    is_determined = not any(fit.undetermined for fit in first_fits)
    if not main_fits and 0 < len(first_fits) <= _MAX_LISTED_FIT_COUNT and is_determined:
        yield _describe_fits(analysis, first_fits, uncertainty_kind)


def _describe_values(analysis: Result | Study, name: str, uncertainty_kind: UncertaintyKind) -> Message:
    """Give the result `name` as one value, a list of values, a mean or a range."""
    groups = analysis.groups.split_for(name)
    quantity = analysis.protocol.get_quantity(name)
    means = groups[name]
    title = quantity.title
    symbol = quantity.symbol
    indices = np.flatnonzero(~np.isnan(groups.get_nominal_values(name))).tolist()
    has_labels = not all(groups.labels[index].isdigit() for index in indices)
    is_short = len(indices) <= _MAX_LISTED_VALUE_COUNT
    variable_name = find_varied_variable(analysis, name, groups)

    def format_group_value(index: int) -> Message:
        if means.lower_bound[index] and not is_short:  # an understated ± would only add false digits
            value = format_rounded_value(means.value[index], quantity.unit)
        else:
            value = append_unit(format_estimate(means, index, quantity.unit, uncertainty_kind), quantity.unit)
        keys = groups.get_keys(index)
        is_setting = bool(keys.get(SETTING) and variable_name)
        if has_labels and not is_setting and (is_short or groups.counts.max() > 1 or not variable_name):
            return Message("{value} for {group}", value=value, group=format_group_name(keys["label"], keys, analysis))
        if variable_name:
            variable = analysis.protocol.get_quantity(variable_name)
            setting = format_rounded_value(groups.get_nominal_values(variable_name)[index], variable.unit)
            value = Message("{value} at {symbol} = {setting}", value=value, symbol=variable.symbol, setting=setting)
        if is_setting and has_labels and len(analysis.groups) > 1:
            sweep_name = format_group_name(keys["label"], keys | {SETTING: ""}, analysis)
            return Message("{value} for {group}", value=value, group=sweep_name)
        return value

    if len(indices) == 1:
        equation = format_equation(quantity, means, indices[0], uncertainty_kind)
        return Message("The {title} is {value}.", title=title, value=equation)
    if has_labels and is_short and not (variable_name and SETTING in groups.keys):
        values = join_messages(map(format_group_value, indices), "; ")
        return Message("The {title} {symbol} is {values}.", title=title, symbol=symbol, values=values)
    if _is_constant_result(analysis, groups, name):
        mean = format_equation(quantity, Groups({name: means}, {"label": [""] * len(means)})[name], 0, uncertainty_kind)
        return Message(
            "The {title} is {value}, as the mean of {count} points.", title=title, value=mean, count=len(indices)
        )
    low = format_group_value(int(np.nanargmin(means.value)))
    high = format_group_value(int(np.nanargmax(means.value)))
    return Message("The {title} {symbol} runs from {low} to {high}.", title=title, symbol=symbol, low=low, high=high)


def _is_constant_result(analysis: Result | Study, groups: Groups, name: str) -> bool:
    """Return whether one run's unlabelled points agree, and either are repeats or have `name` as a constant result."""
    if isinstance(analysis, Study) or groups.counts.max() > 1 or groups.settings is None:
        return False
    if any(analysis.run.tags.get("label", ())) and not all(map(str.isdigit, groups.labels)):
        return False
    is_sweep = split_by_setting(analysis.evaluated.repeats, np.zeros(len(groups.group_indices), np.intp)).any()
    if is_sweep and not groups.settings.get_constant_mask(name).all():
        return False
    values = groups.get_nominal_values(name)
    return bool(np.nanmax(values) - np.nanmin(values) < _CONSTANT_RESULT_TOLERANCE * np.nanmax(np.abs(values)))


def _describe_fits(analysis: Result | Study, fits: Sequence[Fit], uncertainty_kind: UncertaintyKind) -> Message:
    """Describe `fits`, which apply one model to different subsets of the points."""
    protocol = analysis.protocol
    first_fit = fits[0]
    formula = FormulaText.from_row(typeset_fit_formula(first_fit, protocol))
    model = join_messages([protocol.get_quantity(first_fit.quantity).symbol, formula], " = ")
    fit_texts = [
        (fit, _join_with_and(format_fit_parameters(fit, protocol, uncertainty_kind)))
        for fit in fits
        if not find_unbounded_parameters(fit)
    ]
    parameters = _join_fit_texts(analysis, fit_texts, fits)
    if protocol.report.fit and isinstance(first_fit.title, Message):
        return Message(
            "The fit {law} ({title}) gives {parameters}.", title=first_fit.title, law=model, parameters=parameters
        )
    return Message("The fit {law} gives {parameters}.", law=model, parameters=parameters)


def _join_fit_texts(analysis: Result | Study, fit_texts: Sequence[tuple[Fit, str]], fits: Sequence[Fit]) -> Message:
    """Join the first texts, each with the keys that distinguish its fit from the other `fits`."""
    parts = []
    for fit, text in fit_texts[:_MAX_LISTED_FIT_COUNT]:
        keys = [key for name, key in fit.keys.items() if any(other.keys.get(name) != key for other in fits)]
        group_name = join_messages(format_label(key, analysis) for key in keys)
        parts.append(Message("{value} for {group}", value=text, group=group_name) if keys else text)
    if len(fit_texts) > _MAX_LISTED_FIT_COUNT:
        parts.append("…")
    return join_messages(parts, "; ")


def _describe_agreement(analysis: Result | Study) -> Iterator[Message]:
    """Describe the verdicts on the references. Those with equal verdict counts share a sentence."""
    comparisons = list_tested_references(analysis)
    if not comparisons:
        yield from _describe_untested_references(analysis)
    agreeing = []
    comparisons_by_counts = defaultdict(list)
    for comparison in comparisons:
        counts = tuple(comparison.verdict_counts.get(verdict, 0) for verdict in (AGREES, INCONCLUSIVE, DISAGREES))
        if any(counts[1:]):
            comparisons_by_counts[counts].append(comparison)
        else:
            agreeing.append(comparison)
    if agreeing:
        difference = max(_MIN_RELATIVE_DIFFERENCE, np.abs(_collect_differences(agreeing, AGREES)).max())
        yield Message(
            "The results agree with {titles}, to within {difference}.",
            titles=_join_with_and(comparison.title for comparison in agreeing),
            difference=format_percent(difference, 1),
        )
    for counts, equal_comparisons in comparisons_by_counts.items():
        yield _describe_mixed_verdicts(analysis, equal_comparisons, *counts)
    if any(map(has_incomplete_disagreement, comparisons)):
        yield Message("Some readings have no ±, and with it the disagreement might vanish.")


def _describe_untested_references(analysis: Result | Study) -> Iterator[Message]:
    comparisons = [comparison for comparison in analysis.comparisons if comparison.reference]
    missing_names = dict.fromkeys(*comparison.missing_names for comparison in comparisons)
    if missing_names:
        names = join_messages(map(analysis.protocol.get_identifier, missing_names))
        yield Message("No published law could be tested. That needs: {names}.", names=names)
    elif any(comparison.band is not None for comparison in comparisons):
        yield Message("No published law could be tested, as the points lie outside their ranges.")
    elif not analysis.comparisons and not any(fit.published for fit in analysis.fits):
        yield Message("There is no published law to test this against.")


def _describe_mixed_verdicts(
    analysis: Result | Study,
    comparisons: Sequence[Comparison],
    agree_count: int,
    inconclusive_count: int,
    disagree_count: int,
) -> Message:
    titles = _join_with_and(comparison.title for comparison in comparisons)
    total = agree_count + inconclusive_count + disagree_count
    if total > 1:
        count = disagree_count or agree_count or inconclusive_count
        titles = join_messages([titles, format_group_count(count, total, comparisons[0], analysis)], " ")
    if disagree_count:
        differences = format_differences(_collect_differences(comparisons, DISAGREES))
        return Message(
            "The results disagree with {titles}, with {differences}.", titles=titles, differences=differences
        )
    if agree_count:
        return Message("The results agree with {titles}; the rest are too uncertain to tell.", titles=titles)
    return Message("The results are too uncertain to test {titles}.", titles=titles)


def _collect_differences(comparisons: Sequence[Comparison], verdict: str) -> np.ndarray:
    return np.concatenate(
        [compute_relative_differences(comparison)[get_verdict_mask(comparison, verdict)] for comparison in comparisons]
    )


def _list_tested_claims(analysis: Result | Study) -> list[Comparison]:
    return [comparison for comparison in analysis.comparisons if not comparison.reference and was_tested(comparison)]


def _describe_claims(analysis: Result | Study) -> Iterator[Message]:
    claims = _list_tested_claims(analysis)
    titles = list_supported_claims(analysis)
    if len(titles) > MAX_LISTED_CLAIM_COUNT:
        yield Message(
            "Published claims supported: {count} of the {total} tested.", count=len(titles), total=len(claims)
        )
    else:
        yield from (Message("The results support the claim that {title}.", title=title) for title in titles)
    for claim in claims:
        if DISAGREES in claim.verdict_counts:
            yield Message("The results contradict the claim that {title}.", title=claim.title)
        elif INCONCLUSIVE in claim.verdict_counts:
            yield Message("The results are too uncertain to settle whether {title}.", title=claim.title)


def _describe_limitations(analysis: Result | Study, name: str, uncertainty_kind: UncertaintyKind) -> Iterator[Message]:
    if typical := find_typical_result(analysis, uncertainty_kind):
        symbol = typical.budget.quantity.symbol
        size: str = format_percent(typical.relative_uncertainty, 1)
        if typical.budget.value.lower_bound[0]:
            size = Message("at least {size}", size=size)
        if len(typical.groups) > 1:
            yield Message("The ± of {symbol} is typically {size}.", symbol=symbol, size=size)
        else:
            yield Message("The ± of {symbol} is {size}.", symbol=symbol, size=size)
        if typical.is_budget_decisive:
            yield typical.budget.describe_dominant_error()
    if note := describe_lower_bound(analysis, name):
        yield note


def _join_with_and(parts: Iterable[str]) -> str:
    *others, last = dict.fromkeys(parts)
    return Message("{others} and {last}", others=join_messages(others), last=last) if others else last
