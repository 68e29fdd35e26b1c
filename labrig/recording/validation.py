"""Validate values before they are saved: raise for impossible ones, and yield warnings for implausible ones."""

from collections.abc import Collection, Iterator
from itertools import pairwise

import numpy as np

from labrig.core.diagnostics import Diagnostic, InputError
from labrig.core.messages import Message
from labrig.formula.parser import COMPARISONS, parse_condition
from labrig.formula.tree import FAMILY_SUFFIX, Formula
from labrig.model.quantities import Quantity, split_member_name
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.rig import ChannelBinding, find_binding
from labrig.reduction.calculator import Calculator
from labrig.reduction.conditional_messages import format_conditional_message
from labrig.session.file_format import Entry, EntryValues, format_entry, get_entry, get_member_entries, get_si_value
from labrig.session.header import SessionHeader, get_meter_identifier
from labrig.session.reader import create_drift_warning
from labrig.session.state import get_lap_time
from labrig.simulation.trial_evaluation import create_trial_calculator, to_plain_values

_MAX_ZERO_ERROR_FACTOR = 5  # times the instrument's limit of error
_ARITHMETIC_OPERATIONS = {"name", "number", "pi", "add", "subtract", "multiply", "divide", "power", "absolute"}
_SCALAR_OPERATIONS = {*_ARITHMETIC_OPERATIONS, "logical_and", "logical_or", *COMPARISONS.values()}


@np.errstate(all="ignore")
def reject_impossible_values(
    values: EntryValues, protocol: CompiledProtocol, pending_names: Collection[str] | None = None
) -> None:
    """Raise InputError if a refusal of `protocol` applies to `values`, which may be an incomplete point.

    A refusal is deferred if a reading in `pending_names` could lift it. None means that any reading may follow: then
    only the refusals that compare `values` directly are evaluated.
    """
    if get_si_value(values, protocol.lap_quantities.time) == 0 and get_lap_time(values, protocol) is None:
        raise InputError("zero-duration", "a duration cannot be zero.", "Check the time.")
    calculator = None
    for code, refusal in protocol.refusals.items():
        if not refusal.when:
            continue
        condition = parse_condition(refusal.when)
        if pending_names is None and not _is_scalar_condition_met(condition, values):
            continue
        calculator = calculator or create_trial_calculator(protocol, [to_plain_values(values)])
        mask = calculator.evaluate_condition(condition)
        if mask.any() and not _should_defer_refusal(condition, calculator, pending_names or ()):
            raise InputError(
                refusal.code or code, format_conditional_message(refusal, calculator, mask), refusal.remedy
            )


def check_lap_order(previous: EntryValues, values: EntryValues, protocol: CompiledProtocol) -> None:
    """Raise InputError if `values` continue the lap series of `previous`, but are not later and lower."""
    time = get_lap_time(values, protocol)
    previous_time = get_lap_time(previous, protocol)
    if not time or previous_time is None:
        return
    if time <= previous_time:
        raise InputError(
            "lap-order",
            "this lap is not later than the one before, at {time}.",
            "Give the time since the start, and 0 for a new start.",
            time=format_entry(previous[protocol.lap_quantities.time]),
        )
    check_marks_descending(
        [level for lap in (previous, values) if (level := get_entry(lap, protocol.lap_quantities.level))]
    )


def check_lap_start(time: float, *, is_start: bool) -> None:
    """Raise InputError unless `time` is 0 exactly if the lap `is_start`."""
    if (time == 0) != is_start:
        raise InputError("lap-start", "the time is 0 at the first mark, and only there.", "Check the time.")


def check_marks_descending(marks: list[Entry]) -> None:
    if len(marks) < 2:
        raise InputError(
            "too-few-marks", "a drain-down needs two marks or more.", "Type them on one line, highest first."
        )
    if any(lower.value.si >= upper.value.si for upper, lower in pairwise(marks)):
        raise InputError("rising-level", "the level must fall in a drain-down.", "Give the higher level first.")


def check_plausibility(
    values: EntryValues, context: EntryValues, header: SessionHeader, *, zero: bool = False
) -> list[Diagnostic]:
    """Return warnings for `values` that are possible but probably mistyped. `context` has the point's other values."""
    warnings: list[Diagnostic] = []
    for name, entry in values.items():
        if not isinstance(entry, Entry):
            continue
        # The marks of a lap series are numbered, although their quantity is not a family.
        quantity = header.protocol.get_quantity(
            name if header.protocol.has_quantity(name) else split_member_name(name)[0]
        )
        binding = find_binding(header.channel_bindings, name)
        if entry.is_drifting:
            warnings.append(create_drift_warning(quantity.identifier))
        if zero:
            warnings += _check_zero_magnitude(entry, quantity, binding)
        else:
            family = header.protocol.get_family(quantity.name)
            warnings += list(_check_instrument_range(entry, quantity, binding)) or check_usual_range(entry, family)
            if family.falling:
                warnings += _check_levels_descending(get_member_entries(context | values, family.name), binding)
    return list(dict.fromkeys(warnings))


def check_usual_range(entry: Entry, quantity: Quantity) -> Iterator[Diagnostic]:
    """Yield a warning if `entry` is outside the usual range. Zero is exempt: no wrong unit or digit produces it."""
    value = entry.value
    low, high = quantity.usual or (-np.inf, np.inf)
    if value.si and not low <= value.si <= high:
        cause = Message(
            "{value} is unusual for the {title}, which mostly lies between {low} and {high}. Check it and its unit.",
            value=format_entry(entry),
            title=quantity.title,
            low=value.unit.format_value(low),
            high=value.unit.format_value(high),
        )
        yield Diagnostic("unusual-value", cause)


def _is_scalar_condition_met(condition: Formula, values: EntryValues) -> bool:
    if not condition.ops <= _SCALAR_OPERATIONS or not all(get_entry(values, name) for name in condition.names):
        return False
    return bool(condition.evaluate({name: np.float64(get_si_value(values, name)) for name in condition.names}))


def _should_defer_refusal(condition: Formula, calculator: Calculator, pending_names: Collection[str]) -> bool:
    """Test whether `condition` may be met only because a value is still missing.

    A missing value makes a comparison false, so it can meet a condition only under "not", "!=" or "count".
    """
    protocol = calculator.protocol
    table = calculator.table
    if any(op.startswith("group_") for op in condition.ops) or protocol.group_level_results.intersection(
        condition.names
    ):
        return True
    negations = (node for node in condition.iter_nodes() if node.op in ("logical_not", "not_equal", "count"))
    given_names = {node.args[0].name for node in condition.iter_nodes() if node.op == "given"}
    return any(
        split_member_name(name.removesuffix(FAMILY_SUFFIX))[0] in pending_names
        or (name in protocol.derivation_rules and name not in given_names)
        for node in negations
        for name in node.names
        if name not in table and f"{name.removesuffix(FAMILY_SUFFIX)}_1" not in table
    )


def _check_instrument_range(entry: Entry, quantity: Quantity, binding: ChannelBinding | None) -> Iterator[Diagnostic]:
    if binding and binding.channel_spec.range and binding.channel_spec.is_out_of_range(np.array([entry.value.si]))[0]:
        low, high = map(entry.value.unit.format_value, binding.channel_spec.bounds)
        cause = Message(
            "{name} = {value} is outside the range of {meter}, {low} to {high}.",
            name=quantity.identifier,
            value=format_entry(entry),
            meter=get_meter_identifier(binding),
            low=low,
            high=high,
        )
        yield Diagnostic("instrument-range", cause)


def _check_zero_magnitude(entry: Entry, quantity: Quantity, binding: ChannelBinding | None) -> Iterator[Diagnostic]:
    if not binding or quantity.dimension == "length":  # a datum may lie anywhere on its scale
        return
    limit = binding.channel_spec.compute_accuracy_limit(np.zeros(1))[0] + binding.channel_spec.si_resolution
    if limit and abs(entry.value.si) > _MAX_ZERO_ERROR_FACTOR * limit:
        cause = Message(
            "{value} is large for the zero of {name}. The flow must be off.",
            value=format_entry(entry),
            name=quantity.identifier,
        )
        yield Diagnostic("large-zero", cause)


def _check_levels_descending(levels: list[Entry], binding: ChannelBinding | None) -> Iterator[Diagnostic]:
    reading_error = binding.channel_spec.compute_reading_error(np.zeros(1))[0] if binding else 0.0
    for number, (upstream, downstream) in enumerate(pairwise(level.value for level in levels), 1):
        if downstream.si - upstream.si > max(reading_error, upstream.limit or 0, downstream.limit or 0) + 1e-9:
            cause = Message(
                "The level rises downstream, from piezometer {first} to {second}. Check their order, and look for air "
                "in the tubes.",
                first=number,
                second=number + 1,
            )
            yield Diagnostic("rising-line", cause)
