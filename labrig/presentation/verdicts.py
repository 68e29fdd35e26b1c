"""Verdicts as sentences: on one group, or on all the groups on which one reference or claim was tested."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from labrig.core.messages import FormattedNumber, Message, join_messages
from labrig.presentation.formatting import (
    format_group_name,
    format_label,
    format_percent,
    format_reference_range,
    format_rounded_value,
    format_signed_percent,
)
from labrig.protocol.compiled import CompiledProtocol
from labrig.reduction.comparisons import AGREES, DISAGREES, INCONCLUSIVE, OUT_OF_RANGE, VERDICTS, Check, Comparison
from labrig.reduction.grouping import SETTING, Groups
from labrig.reduction.result import Result, Study
from labrig.uncertainty.sources import Array, Mask

VERDICT_LABELS = {
    AGREES: Message("agrees"),
    INCONCLUSIVE: Message("inconclusive"),
    DISAGREES: Message("disagrees"),
    OUT_OF_RANGE: Message("out of range"),
}

_MAX_LISTED_GROUP_COUNT = 12
_MAX_LISTED_SETTING_COUNT = 4
_CLAIM_VERDICT_LABELS = VERDICT_LABELS | {AGREES: Message("supported"), DISAGREES: Message("contradicted")}
_REFERENCE_SENTENCES = {
    AGREES: Message("Agrees with {title}: {details}."),
    DISAGREES: Message("Disagrees with {title}: {details}."),
    INCONCLUSIVE: Message("Too uncertain to test {title}: {details}."),
}
_CLAIM_SENTENCES = {
    AGREES: Message("Supports the claim that {title}: {details}."),
    DISAGREES: Message("Contradicts the claim that {title}: {details}."),
    INCONCLUSIVE: Message("Too uncertain to test the claim that {title}: {details}."),
}
_INCOMPLETE_UNCERTAINTY_NOTE = Message(
    "That uncertainty leaves out the readings that have no ±, and with them the two might agree."
)


def list_tested_references(analysis: Result | Study) -> list[Comparison]:
    return [comparison for comparison in analysis.comparisons if comparison.reference and was_tested(comparison)]


def was_tested(comparison: Comparison) -> bool:
    """Return whether any group is in the range of `comparison`."""
    return set(comparison.verdict_counts) != {OUT_OF_RANGE}


def get_verdict_mask(comparison: Comparison, *verdicts: str) -> Mask:
    return np.array([verdict in verdicts for verdict in VERDICTS])[comparison.verdict_indices]


def get_verdict_groups(analysis: Result | Study, comparisons: Sequence[Comparison]) -> Groups:
    """Return the groups of `analysis`, split by setting wherever one of `comparisons` splits them."""
    split_mask = np.zeros(len(analysis.groups.group_indices), bool)
    for partition in (comparison.partition for comparison in comparisons):
        if partition and SETTING in partition.keys:
            split_mask |= np.array(list(map(bool, partition.keys[SETTING])))[partition.group_indices]
    return analysis.groups.split_sweeps(split_mask)


@np.errstate(all="ignore")
def compute_relative_differences(comparison: Comparison) -> Array:
    """Compute each group's difference from its expected value, as a fraction of that value."""
    return np.asarray(comparison.difference.value / np.abs(comparison.expected))


def has_incomplete_disagreement(comparison: Comparison) -> bool:
    """Return whether a group disagrees whose uncertainty is only a lower bound."""
    return bool((get_verdict_mask(comparison, DISAGREES) & comparison.difference.lower_bound).any())


def describe_check(check: Check, comparison: Comparison, protocol: CompiledProtocol) -> Message:
    """Describe the verdict on one group, with its numbers."""
    if check.verdict == OUT_OF_RANGE:
        return _describe_untested_comparison(comparison, protocol)
    quantity = protocol.get_quantity(check.quantity)
    difference = Message(
        "{difference}, with an uncertainty of {uncertainty} and a band of {band}",
        difference=format_percent(check.value - check.expected, check.expected),
        uncertainty=format_percent(check.U95, check.expected),
        band=FormattedNumber(f"{100 * (check.band or 0):g} %"),
    )
    if comparison.reference:
        details = Message(
            "{symbol} = {value} against {expected}, a difference of {difference}",
            symbol=quantity.symbol,
            value=format_rounded_value(check.value, quantity.unit),
            expected=format_rounded_value(check.expected, quantity.unit),
            difference=difference,
        )
    else:
        details = Message("{symbol} differs by {difference}", symbol=quantity.symbol, difference=difference)
    sentences = _REFERENCE_SENTENCES if comparison.reference else _CLAIM_SENTENCES
    sentence = Message(sentences[check.verdict].template, title=comparison.title, details=details)
    if check.verdict == DISAGREES and check.lower_bound:
        return join_messages([sentence, _INCOMPLETE_UNCERTAINTY_NOTE], " ")
    return sentence


def describe_comparison(comparison: Comparison, analysis: Result | Study) -> Message:
    """Describe the verdicts on all groups in one sentence, with full numbers if only one group was tested."""
    tested_indices = np.flatnonzero(~get_verdict_mask(comparison, OUT_OF_RANGE)).tolist()
    if len(tested_indices) <= 1:
        (check,) = comparison.iter_checks(tested_indices or [0])
        sentence = describe_check(check, comparison, analysis.protocol)
        if not tested_indices or len(comparison.partition or analysis.groups) == 1:
            return sentence
        group_name = format_group_name(check.label, check.keys, analysis)
        return Message("At {group}: {sentence}", group=group_name, sentence=sentence)
    labels = VERDICT_LABELS if comparison.reference else _CLAIM_VERDICT_LABELS
    clauses = []
    for verdict in comparison.verdict_counts:
        mask = get_verdict_mask(comparison, verdict)
        clause = join_messages([labels[verdict], _format_selected_groups(comparison, mask, analysis)], " ")
        if verdict != OUT_OF_RANGE:
            differences = format_differences(compute_relative_differences(comparison)[mask])
            clause = Message("{label} ({others})", label=clause, others=differences)
        clauses.append(clause)
    if comparison.reference:
        template = Message("Against {title}, with a band of {band:g} %: {verdicts}.").template
    else:
        template = Message("The claim that {title} (band {band:g} %): {verdicts}.").template
    sentence = Message(
        template, title=comparison.title, band=100 * (comparison.band or 0.0), verdicts=join_messages(clauses, "; ")
    )
    if has_incomplete_disagreement(comparison):
        return join_messages([sentence, _INCOMPLETE_UNCERTAINTY_NOTE], " ")
    return sentence


def format_differences(relative_differences: Array) -> Message:
    low = format_signed_percent(relative_differences.min())
    high = format_signed_percent(relative_differences.max())
    if low == high:
        return Message("a difference of {difference} %", difference=low)
    return Message("differences from {low} to {high} %", low=low, high=high)


def format_group_count(count: int, total: int, comparison: Comparison, analysis: Result | Study) -> Message:
    """Format "for `count` of the `total` groups". If each group has one point, the groups are called points."""
    if (comparison.partition or analysis.groups).counts.max() > 1:
        if count == total:
            return Message("for all {total} groups", total=total)
        return Message("for {count} of the {total} groups", count=count, total=total)
    if count == total:
        return Message("for all {total} points", total=total)
    return Message("for {count} of the {total} points", count=count, total=total)


def _format_selected_groups(comparison: Comparison, mask: Mask, analysis: Result | Study) -> Message:
    """List the groups in `mask`, or count them if there are many. A label stands for all of its groups."""
    labels = comparison.keys["label"]
    count_text = format_group_count(int(mask.sum()), len(labels), comparison, analysis)
    if (mask.all() and len(labels) > 2) or (SETTING in comparison.keys and mask.sum() > _MAX_LISTED_SETTING_COUNT):
        return count_text
    indices_by_label = defaultdict(list)
    for index, label in enumerate(labels):
        indices_by_label[label].append(index)
    names = []
    for label, indices in indices_by_label.items():
        if mask[indices].all():
            names.append(format_label(label, analysis))
        else:
            for index in np.compress(mask[indices], indices):
                keys = {name: values[index] for name, values in comparison.keys.items()}
                names.append(format_group_name(label, keys, analysis))
        if len(names) > _MAX_LISTED_GROUP_COUNT:
            return count_text
    if all(name.isdigit() for name in names):
        return Message("for no. {groups}", groups=join_messages(names))
    return Message("for {groups}", groups=join_messages(names))


def _describe_untested_comparison(comparison: Comparison, protocol: CompiledProtocol) -> Message:
    reference = comparison.reference
    title = comparison.title
    if not reference:
        reason = protocol.claims[comparison.name].if_unlike or Message("the groups are not alike")
        return Message("No test of the claim that {title}: {reason}.", title=title, reason=reason)
    if reference.band is None:
        return Message("Not judged against {title}, which has no band.", title=title)
    if comparison.missing_names:
        names = join_messages(map(protocol.get_identifier, comparison.missing_names))
        return Message("Not judged against {title}: give {names}.", title=title, names=names)
    ranges = format_reference_range(reference, protocol)
    return Message("Not judged against {title}, which holds for {ranges}.", title=title, ranges=ranges)
