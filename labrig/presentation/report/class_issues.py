"""Detection of the runs of one experiment that a teacher should review, with the likely input error behind each."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from statistics import mode

import numpy as np

from labrig.core.messages import Message, join_messages
from labrig.model.quantities import Quantity
from labrig.presentation.report.run_summary import MAX_LISTED_POINT_COUNT, Deviations, RunSummary
from labrig.presentation.verdicts import format_differences

_MIN_RUN_COUNT = 3  # for a median to be typical of the class
_CONSTANT_TOLERANCE = 0.05  # relative difference between two measurements of one dimension
_OUTLIER_FACTOR = 3.0  # ratio to the class's median result
_UNIFORM_DEVIATION_TOLERANCE = 0.15  # deviations within this relative spread have one cause
_READING_WARNING_CODES = ("outlier", "incomplete-row", "negative-loss", "instrument-range")


def find_run_issues(runs: Sequence[RunSummary]) -> dict[str, list[str]]:
    """Return by source the issues of each of `runs` that has any."""
    majority_constants = _find_majority_constants(runs)
    main_quantity = mode(run.main_quantity for run in runs)
    first_runs = {run.details.fingerprint: run for run in reversed(runs)}
    magnitudes = [_compute_magnitude(run) for run in runs if main_quantity and run.main_quantity == main_quantity]
    class_magnitude = float(np.median(magnitudes)) if len(magnitudes) >= _MIN_RUN_COUNT else 0.0
    issues_by_source = {}
    for run in runs:
        issues: list[str] = [warning.message for warning in run.warnings if warning.is_critical]
        if not issues:
            issues += _describe_disagreement(run.details.deviations)
        if not issues and class_magnitude and run.main_quantity == main_quantity:
            issues += _describe_class_outlier(run, class_magnitude)
        if issues:  # a different dimension alone is no issue: the lab may have two rigs
            issues += _describe_deviating_constants(run, majority_constants)
        reading_warnings = [
            item for item in run.warnings if item.code in _READING_WARNING_CODES and not item.is_critical
        ]
        issues += [*run.details.banners, *(warning.message for warning in reading_warnings[:MAX_LISTED_POINT_COUNT])]
        original = first_runs[run.details.fingerprint]
        if run.details.fingerprint and original is not run:
            issues.append(Message("Its readings are the same as those of {other}.", other=original.source))
        if issues:
            issues_by_source[run.source] = issues
    return issues_by_source


def _compute_magnitude(run: RunSummary) -> float:
    return float(np.median(np.abs(run.details.y)))


def _describe_disagreement(deviations: Deviations) -> Iterator[Message]:
    """Distinguish a wrong constant, which shifts all the points, from a wrong reading, which shifts only some."""
    mask = deviations.disagreement_mask
    ratios = 1 + deviations.relative_differences
    if not mask.any():
        return
    reference = deviations.references[deviations.reference_indices[mask.argmax()]]
    differences_text = format_differences(deviations.relative_differences[mask])
    yield Message("It disagrees with {title}, with {gaps}.", title=reference.title, gaps=differences_text)
    if mask.mean() <= 0.5:
        labels = join_messages(
            Message("point {number}", number=label) if label.isdigit() else label
            for label in deviations.disagreeing_labels
        )
        yield Message("The other points do not, so a reading is likely wrong at {points}.", points=labels)
    elif len(mask) > 1 and np.ptp(ratios) < _UNIFORM_DEVIATION_TOLERANCE * abs(np.median(ratios)):
        yield Message(
            "All its points are off by about one factor, {factor:.2f}, so the slip is likely in a size or a unit.",
            factor=float(np.median(ratios)),
        )
    elif len(mask) > 1:
        yield Message("The difference changes from point to point, as it does when a zero is wrong.")


def _describe_class_outlier(run: RunSummary, class_magnitude: float) -> Iterator[Message]:
    """Compare the run with the class's median, but only if no reference tests it."""
    ratio = _compute_magnitude(run) / class_magnitude
    is_tested = len(run.details.deviations.expected) > 0
    if run.main_quantity and not is_tested and not 1 / _OUTLIER_FACTOR < ratio < _OUTLIER_FACTOR:
        symbol = run.main_quantity.symbol
        yield Message(
            "Its {symbol} is {ratio:.3g} times that of the class. Check the units.", symbol=symbol, ratio=ratio
        )


def _find_majority_constants(runs: Sequence[RunSummary]) -> dict[Quantity, float]:
    """Find the dimensions on which more than half of the runs agree."""
    values_by_quantity = defaultdict(list)
    for run in runs:
        for quantity, value in run.details.constants.items():
            values_by_quantity[quantity].append(value)
    return {
        quantity: float(np.median(values))
        for quantity, values in values_by_quantity.items()
        if len(values) >= _MIN_RUN_COUNT and np.isclose(values, np.median(values), _CONSTANT_TOLERANCE, 0).mean() > 0.5
    }


def _describe_deviating_constants(run: RunSummary, majority_constants: Mapping[Quantity, float]) -> Iterator[Message]:
    for quantity, value in run.details.constants.items():
        majority_value = majority_constants.get(quantity, value)
        if not np.isclose(value, majority_value, _CONSTANT_TOLERANCE, 0):
            yield Message(
                "It has {symbol} = {value}, where most of the class has {usual}.",
                symbol=quantity.symbol,
                value=quantity.unit.format_value(value),
                usual=quantity.unit.format_value(majority_value),
            )
