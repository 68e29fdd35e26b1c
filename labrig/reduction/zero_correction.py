"""Zero correction from rows with no flow. A quantity's `at_rest` key says whether and how it is corrected."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from labrig.core.messages import FormattedNumber, Message, join_messages
from labrig.model.quantities import split_member_name
from labrig.reduction.evaluation_table import EvaluationTable
from labrig.uncertainty.rounding import round_to_uncertainty
from labrig.uncertainty.scatter import compute_group_means
from labrig.uncertainty.sources import ErrorSource, Indices, Mask
from labrig.uncertainty.uncertain import Uncertain, select_where

type _Scope = tuple[tuple[str, str | float], ...]  # pairs of a tag or geometry quantity and its value
type _Block = tuple[Sequence[int], list[int]]  # the indices of zero rows, and of the points that they correct

_ZERO_SCATTER = ErrorSource(
    "zero:scatter",
    distribution="student",
    title=Message("scatter of the zero readings"),
    remedy=Message("the number of repeats"),
)
_MIN_SIGNAL_FRACTION = 0.02  # of the raw reading; a zero that leaves less in every point was read under flow
_MAX_LISTED_OFFSET_COUNT = 10


def subtract_zero_rows(table: EvaluationTable, is_zero: Mask, is_point: Mask) -> bool:
    """Correct the `is_point` rows of `table` in place by its `is_zero` rows. Return whether any value changed."""
    is_corrected = False
    for name, signal in list(_iter_signals(table)):
        has_signal = ~np.isnan(signal.value)
        point_mask = is_point & has_signal
        zero_mask = is_zero & has_signal & ~_get_constant_mask(table, name, signal, point_mask)
        if point_mask.any() and signal.value[zero_mask].any():
            _subtract_offsets(table, name, signal, _assign_zeros(table, zero_mask, point_mask), point_mask)
            is_corrected = True
    return is_corrected


def _iter_signals(table: EvaluationTable) -> Iterator[tuple[str, Uncertain]]:
    """Yield each quantity's name with the value that is ideally 0 at rest.

    For `at_rest = "equal"` that is the difference from the first such quantity of its dimension, which preserves the
    common datum.
    """
    baselines: dict[str, str] = {}
    for name in sorted(table.values, key=lambda name: (split_member_name(name)[0], split_member_name(name)[1] or 0)):
        quantity = table.run.protocol.get_quantity(name)
        if quantity.at_rest == "zero":
            yield name, table.values[name]
        elif quantity.at_rest == "equal" and baselines.setdefault(quantity.dimension, name) != name:
            yield name, table.values[name] - table.values[baselines[quantity.dimension]]


def _get_constant_mask(table: EvaluationTable, name: str, signal: Uncertain, point_mask: Mask) -> Mask:
    """Return the rows whose value is a constant shared with the points, and so was not read at rest."""
    if name not in table.run.columns:
        return np.full(len(table), len(np.unique(signal.value)) == 1)
    reading_indices = table.run.columns[name].reading_indices[table.row_indices]
    return np.isin(reading_indices, reading_indices[point_mask])


def _assign_zeros(table: EvaluationTable, zero_mask: Mask, point_mask: Mask) -> list[_Block]:
    """Assign to each point the zero rows of the most specific scope that matches it. Omit unmatched points."""
    attributes = _collect_attributes(table, point_mask)
    zeros: dict[_Scope, list[int]] = defaultdict(list)
    fallbacks: dict[_Scope, list[int]] = defaultdict(list)  # a point with another geometry still uses the same meter
    for index in np.flatnonzero(zero_mask).tolist():
        scope = tuple((name, values[index]) for name, values in attributes.items() if values[index] != "")
        zeros[scope].append(index)
        fallbacks[tuple(pair for pair in scope if pair[0] in table.run.tags)].append(index)
    zeros = fallbacks | zeros
    scope_names = sorted(dict.fromkeys(tuple(dict(scope)) for scope in zeros), key=len)[::-1]
    points: dict[_Scope, list[int]] = defaultdict(list)
    for index in np.flatnonzero(point_mask).tolist():
        for names in scope_names:
            scope = tuple((name, attributes[name][index]) for name in names)
            if scope in zeros:
                points[scope].append(index)
                break
    return [*_pair_blocks(zeros[scope], indices) for scope, indices in points.items()]


def _collect_attributes(table: EvaluationTable, point_mask: Mask) -> dict[str, list[str | float]]:
    """Return the tags and geometry that vary between points. A value of no point, as the label "zero", becomes ""."""
    run = table.run
    attributes = {}
    columns = {name: np.array(table.get_tag_values(name)) for name in run.tags if name != "note"}
    columns |= {
        name: table.get_nominal_values(name) for name in run.columns if run.protocol.get_quantity(name).geometry
    }
    for name, values in columns.items():
        if len(np.unique(values[point_mask])) > 1:
            attributes[name] = np.where(np.isin(values, values[point_mask]), values.astype(object), "").tolist()
    return attributes


def _pair_blocks(zero_indices: Sequence[int], point_indices: Sequence[int]) -> list[_Block]:
    """Pair each block of consecutive points with its zero rows.

    Those are the preceding zeros. If the scope ends with zeros, the following zeros count too when the scope also
    starts with zeros (a drift check), and alone when it starts with points (sweeps down to zero flow).
    """
    is_zero = set(zero_indices).__contains__
    blocks = [list(indices) for _, indices in groupby(sorted([*zero_indices, *point_indices]), is_zero)]
    starts_with_zero = is_zero(blocks[0][0])
    ends_with_zero = is_zero(blocks[-1][0])
    pairs: dict[Sequence[int], list[int]] = defaultdict(list)
    for index in range(starts_with_zero, len(blocks), 2):
        preceding = blocks[index - 1] if index > 0 and (starts_with_zero or not ends_with_zero) else []
        following = blocks[index + 1] if ends_with_zero or index == 0 else []
        pairs[*preceding, *following] += blocks[index]
    return list(pairs.items())


def _subtract_offsets(
    table: EvaluationTable, name: str, signal: Uncertain, blocks: Sequence[_Block], point_mask: Mask
) -> None:
    """Subtract from the column `name` the mean `signal` of each block's zero rows."""
    identifier = table.run.protocol.get_identifier(name)
    point_blocks = np.full(len(table), -1)
    for block_index, (_, point_indices) in enumerate(blocks):
        point_blocks[point_indices] = block_index
    cause = Message(
        "other points have a zero-flow row for {name}, but this one has none with its label.", name=identifier
    )
    remedy = Message("Add a zero-flow row with this label, or clear the label of a zero-flow row to apply it to all.")
    table.reject_points("missing-zero-row", point_mask & (point_blocks < 0), name, cause, remedy)
    zero_indices, zero_blocks = np.array([(row, index) for index, (rows, _) in enumerate(blocks) for row in rows]).T
    # An instrument's accuracy is specified after zeroing, so the subtraction must not cancel its shared errors.
    random_errors = {source: components for source, components in signal.components.items() if source.size > 1}
    zeros = Uncertain(signal.value, random_errors, None, signal.incomplete_mask)[zero_indices]
    offsets = compute_group_means(zeros, zero_blocks, len(blocks), _ZERO_SCATTER)
    point_offsets = offsets[point_blocks.clip(0)]
    all_indices = np.arange(len(table))
    table.values[name] = select_where(point_mask, table.values[name] - point_offsets, table.values[name])
    invalid_zeros = zero_indices[_find_invalid_blocks(table, name, signal, point_offsets, point_blocks)[zero_blocks]]
    cause = Message(
        "the flow is zero, but {name} is as large as in rows with flow, so it cannot be the zero.", name=identifier
    )
    remedy = Message(
        "Correct the flow. If the row was read at a shut valve or is not a zero reading, delete or exclude it."
    )
    table.reject_points("invalid-zero-row", np.isin(all_indices, invalid_zeros), name, cause, remedy)
    table.add_assumption(_describe_offsets(table, name, offsets, np.isin(all_indices, zero_indices)))
    table.notes.zero_corrected_names.add(name)


def _find_invalid_blocks(
    table: EvaluationTable, name: str, signal: Uncertain, offsets: Uncertain, point_blocks: Indices
) -> Mask:
    """Return the blocks whose zero reverses a pressure drop, leaves a value out of bounds, or cancels every reading."""
    quantity = table.run.protocol.get_quantity(name)
    (family, number) = split_member_name(name)
    corrected = signal - offsets
    values = table.get_nominal_values(name)
    is_point = point_blocks >= 0
    direction = 1 if quantity.at_rest == "zero" else -1  # levels fall downstream
    is_invalid = (direction * signal.value > 0) & (direction * corrected.value < -corrected.U95)
    is_invalid |= (values <= quantity.above) | (values < quantity.least)
    has_signal = np.abs(corrected.value) >= _MIN_SIGNAL_FRACTION * np.abs(signal.value)
    invalid_counts, signal_counts = (
        np.bincount(point_blocks[is_point], mask[is_point]) for mask in (is_invalid, has_signal)
    )
    # Of a family of levels only the last is checked: the others may differ little from the first.
    is_checked = quantity.at_rest == "zero" or f"{family}_{(number or 0) + 1}" not in table
    return ((invalid_counts > 0) | (signal_counts == 0)) & is_checked


def _describe_offsets(table: EvaluationTable, name: str, offsets: Uncertain, zero_mask: Mask) -> Message:
    unit = table.get_unit(name)
    values = unit.from_si(offsets.value[:_MAX_LISTED_OFFSET_COUNT]).tolist()
    texts: list[str] = [FormattedNumber(round_to_uncertainty(value, digits=4)) for value in values]
    if len(offsets) > len(texts):
        texts.append("…")
    return Message(
        "The offset of {name} at zero flow, {offset} ({rows}), is subtracted with its uncertainty.",
        name=table.run.protocol.get_identifier(name),
        offset=join_messages([join_messages(texts, "; "), unit.localizable_symbol], " "),
        rows=table.format_row_names(zero_mask),
    )
