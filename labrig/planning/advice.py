"""Advice on how to reach a target: first changes of procedure, then a narrower range, then better instruments.

A change of procedure is applied to the readings themselves, which are then reduced again.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from labrig.core.diagnostics import InputError
from labrig.core.messages import FormattedNumber, Message, join_messages
from labrig.model.quantities import Quantity, split_member_name
from labrig.model.values import Value
from labrig.planning.targets import (
    LimitingFactor,
    UncertaintyTarget,
    find_limiting_factors,
    format_absolute_uncertainty,
    format_symbols,
    get_half_widths,
)
from labrig.presentation.formatting import append_unit
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.rig import find_binding
from labrig.protocol.schema import Step
from labrig.protocol.simulation_model import SimulationModel, SimulationSettings
from labrig.protocol.steps import FAMILY_WILDCARD, build_steps, strip_family_wildcard
from labrig.reduction.pipeline import reduce_run
from labrig.reduction.readings import build_uncertain_inputs, find_coarse_resolutions
from labrig.reduction.result import Result
from labrig.runs.run import Column, Run
from labrig.simulation.runs import invert_calibration
from labrig.simulation.virtual_rig import VirtualRig
from labrig.uncertainty.budget import SHARE_COMPARISON_DIGITS, compute_budget
from labrig.uncertainty.sources import Array, Indices, Mask
from labrig.uncertainty.uncertain import Uncertain

MAX_COLLECTION_SECONDS = 600.0
_MAX_ALTERNATIVE_COUNT = 3
_MIN_ALTERNATIVE_GAIN = 1.5  # above the √2 that recording the difference of two levels as one reading gains on paper
_MIN_DURATION_GAIN = 1.15
_NEAR_OPTIMUM_RATIO = 1.05  # to the uncertainty of the longest possible collection
_MIN_SIGNIFICANT_SHARE = 0.05  # of the variance, for a reading to be worth changing
_TRIAL_DURATION_FACTORS = np.array([1.0, 3.0, 9.0])
_MAX_RESULT_CHANGE = 0.02  # relative; a change of procedure must not alter the result itself
_TARGET_MARGIN = 0.8  # the share of the target's variance that the unchanged instruments may use


@dataclass(frozen=True, slots=True)
class Advice:
    kind: str  # "way", "longer", "range" or "instrument"
    text: Message
    figures: Mapping[str, object]  # the values in `text`, by name and in SI


@dataclass(frozen=True)
class _Trial:
    """A reduced run, compared with `target` at the points in `point_mask`."""

    result: Result
    target: UncertaintyTarget
    point_mask: Mask

    @cached_property
    def errors(self) -> Uncertain:
        return self.target.compute_errors(self.result)

    @cached_property
    def widths(self) -> Array:
        """The half-widths, with NaN outside `point_mask` and at a point without the result, such as a bare pipe."""
        return np.where(self.point_mask, get_half_widths(self.errors), np.nan)

    @property
    def failing_mask(self) -> Mask:
        return self.widths > self.target.max_uncertainty

    @property
    def passing_mask(self) -> Mask:
        return self.widths <= self.target.max_uncertainty

    @property
    def rows(self) -> Indices:
        return self.result.points.row_indices[self.point_mask]

    @cached_property
    def significant_names(self) -> set[str]:
        """The readings with a significant share of the variance at the best or the worst point."""
        factors = self.find_factors(np.nanargmin(self.widths)) + self.find_factors(np.nanargmax(self.widths))
        return {*factor.readings for factor in factors if factor.share > _MIN_SIGNIFICANT_SHARE}

    def find_factors(self, point_index: np.intp) -> list[LimitingFactor]:
        return find_limiting_factors(self.result, self.errors, int(point_index))

    def get_values(self, name: str) -> Array:
        return self.result.points.get_nominal_values(name)[self.point_mask]

    def reduce_modified_run(self, run: Run) -> _Trial | None:
        """Reduce `run`. Return None if it is rejected, changes the target's value, or has a new unknown error."""
        try:
            modified = reduce_run(run, self.result.experiment)
        except InputError:
            return None
        old, new = (
            result.evaluated.repeats.get_column(self.target.quantity.name) for result in (self.result, modified)
        )
        is_equal = len(old) == len(new) and np.allclose(old.value, new.value, _MAX_RESULT_CHANGE, 0, equal_nan=True)
        return replace(self, result=modified) if is_equal and not (new.lower_bound & ~old.lower_bound).any() else None


type _Improvement = tuple[Advice, Result]  # a change of procedure, and the result of applying it


@np.errstate(invalid="ignore")
def build_advice(
    result: Result,
    target: UncertaintyTarget,
    point_mask: Mask,
    x_quantity: Quantity | None = None,
    collection_target: UncertaintyTarget | None = None,
) -> tuple[list[Advice], Result]:
    """Return cumulative advice for the points in `point_mask`, and the result of following its changes of procedure.

    `x_quantity` varies over the working range. A longer collection is cheap, so it may aim at `collection_target`.
    """
    advice: list[Advice] = []
    trial = _Trial(result, target, point_mask)

    def add_improvement(change: Advice, modified: Result, *, is_partial: bool = False) -> None:
        nonlocal trial
        trial = replace(trial, result=modified)
        span = target.format_uncertainty_range(trial.widths)
        text = join_messages([change.text, Message("That gives {span}.", span=span)], " ")
        if is_partial:
            text = Message("Only where the target is missed: {advice}", advice=text)
        advice.append(replace(change, text=text))

    has_laps = result.points is not result.evaluated.repeats  # the fall of the level fixes their duration
    while not has_laps and len(advice) < _MAX_ALTERNATIVE_COUNT and trial.failing_mask.any():
        improvement = _find_best_alternative(trial)
        is_partial = not improvement and bool(trial.passing_mask.any())
        if is_partial:  # at the other points the reading may be outside the instrument's range
            improvement = _find_best_alternative(replace(trial, point_mask=trial.failing_mask))
        if not improvement:
            break
        add_improvement(*improvement, is_partial=is_partial)
    if not has_laps and trial.failing_mask.any():
        improvement = _find_longer_collection(replace(trial, target=collection_target or target))
        if improvement:
            add_improvement(*improvement)
    if trial.failing_mask.any():
        if x_quantity:
            advice += _build_range_advice(trial, x_quantity)
        advice.append(_build_instrument_advice(trial))
    return advice, trial.result


def iter_collection_pairs(run: Run) -> Iterator[tuple[str, str]]:
    """Yield each duration with each reading that shares a formula with it: the candidates for a collected amount."""
    protocol = run.protocol
    names = [name for name in run.columns if not protocol.get_quantity(name).geometry]
    formulas = [rule.operands for rules in protocol.derivation_rules.values() for rule in rules]
    for duration in names:
        if protocol.get_dimension(duration) == "time":
            partners = {*operands for operands in formulas if duration in operands} - {duration}
            yield from ((duration, name) for name in names if name in partners)


def scale_readings(run: Run, rows: Mask | Indices, names: Sequence[str], factor: Array | float) -> Run:
    """Return `run` with the readings `names` multiplied by `factor` in `rows`.

    The digits of a scaled value show no resolution, so that of the original readings is kept as a stated limit.
    """
    columns = dict(run.columns)
    resolutions = find_coarse_resolutions(run)
    for name in names:
        column = columns[name]
        values = column.values.copy()
        values[rows] *= factor
        limits = column.limits
        if name in resolutions and (binding := find_binding(run.channel_bindings, name)):
            coarse_limits = np.hypot(resolutions[name] / 2, binding.channel_spec.compute_accuracy_limit(values))
            limits = coarse_limits if limits is None else np.where(np.isnan(limits), coarse_limits, limits)
        columns[name] = replace(column, values=values, limits=limits, padded_decimals=None)
    return replace(run, columns=columns)


def format_planned_value(si_value: float, quantity: Quantity) -> Message:
    """Format a value to three significant digits, or to four from 1000 on."""
    number = quantity.unit.from_si(si_value)
    number = float(f"{number:.{4 if abs(number) >= 1000 else 3}g}")
    return append_unit(FormattedNumber(f"{number:g}".replace("-", "−")), quantity.unit)


def round_in_direction(number: float, direction: int) -> float:
    """Round `number` to two significant digits: up if `direction` is 1, and down if it is -1."""
    step = 10.0 ** (math.floor(math.log10(abs(number))) - 1) if number else 1.0
    return float(f"{direction * math.ceil(direction * number / step - 1e-9) * step:.3g}")


def _find_best_alternative(trial: _Trial) -> _Improvement | None:
    """Find the alternative of a step that most improves these points, among those that the rig has instruments for."""
    run = trial.result.run
    protocol = trial.result.protocol
    rows = trial.rows
    best = None
    best_width = np.nanmax(trial.widths) / _MIN_ALTERNATIVE_GAIN
    for step in build_steps(protocol):
        step_names = set(map(strip_family_wildcard, chain(*step.reading_lists)))
        current_names = [
            name
            for name, column in run.columns.items()
            if {name, protocol.get_family(name).name} & step_names and not np.isnan(column.values[rows]).all()
        ]
        if step.kind != "point" or trial.significant_names.isdisjoint(current_names):
            continue
        for names in step.reading_lists:
            readings = _predict_readings(trial, names, current_names)
            old_names = [
                name for name in current_names if name not in names and not protocol.get_quantity(name).geometry
            ]
            modified = (
                trial.reduce_modified_run(_replace_readings(run, rows, old_names, readings)) if readings else None
            )
            if modified and np.nanmax(modified.widths) < best_width:
                best = _describe_alternative(step, old_names, list(readings), protocol), modified.result
                best_width = np.nanmax(modified.widths)
    return best


def _describe_alternative(step: Step, old_names: list[str], new_names: list[str], protocol: CompiledProtocol) -> Advice:
    old = format_symbols(old_names, protocol)
    new = format_symbols(new_names, protocol)
    if len(new_names) == 1 and {protocol.get_family(name).name for name in old_names} == {*new_names}:
        text = Message("Read {new} over the whole at once, and not in parts as {old}.", new=new, old=old)
    else:
        text = Message("In the step “{step}”, read {new} in place of {old}.", step=step.title, new=new, old=old)
    return Advice("way", text, {"step": str(step.title), "read": new_names, "not": old_names})


def _find_longer_collection(trial: _Trial) -> _Improvement | None:
    """Find the shortest collection that reaches `target` at these points, or else the one that nearly minimises U95."""
    run = trial.result.run
    for pair in iter_collection_pairs(run):
        durations = trial.get_values(pair[0])
        if trial.significant_names.isdisjoint(pair) or not (durations > 0).all():
            continue
        seconds = _choose_duration(trial, pair, durations)
        factors = np.maximum(seconds / durations, 1)
        if seconds and (modified := trial.reduce_modified_run(scale_readings(run, trial.rows, pair, factors))):
            amount = run.protocol.get_quantity(pair[1])
            text = Message(
                "Collect for at least {seconds} s, so that {symbol} comes to as much as {most}.",
                seconds=round(seconds),
                symbol=amount.symbol,
                most=format_planned_value(np.nanmax(modified.get_values(pair[1])), amount),
            )
            return Advice("longer", text, {"reading": pair[0], "at_least": seconds}), modified.result
    return None


def _choose_duration(trial: _Trial, pair: tuple[str, str], durations: Array) -> float:
    """Choose the duration in seconds for `pair`, a duration and its amount. Return 0 if a longer one does not help."""
    run = trial.result.run
    target = trial.target
    variances = [trial.widths[trial.point_mask] ** 2]
    for factor in _TRIAL_DURATION_FACTORS[1:]:
        longer = trial.reduce_modified_run(scale_readings(run, trial.rows, pair, factor))
        if not longer:
            return 0
        variances.append(longer.widths[trial.point_mask] ** 2)
    # An error is a constant plus a fraction of the reading, so a variance is a quadratic in 1 / duration.
    coefficients = np.linalg.solve(np.vander(1 / _TRIAL_DURATION_FACTORS), np.nan_to_num(variances))
    seconds = np.arange(math.ceil(durations.min()), MAX_COLLECTION_SECONDS + 1)
    factors = np.maximum(seconds[:, None] / durations, 1)
    if binding := find_binding(run.channel_bindings, pair[1]):  # the tank must hold the amount
        in_range = ~binding.channel_spec.is_out_of_range(factors * run.columns[pair[1]].values[trial.rows]).any(axis=1)
        seconds = seconds[in_range]
        factors = factors[in_range]
    if not len(seconds):
        return 0
    widths = np.sqrt(np.maximum(np.polyval(coefficients, 1 / factors), 0))
    is_sufficient = (widths <= target.max_uncertainty).all(axis=1)
    if not is_sufficient.any():
        if not (np.sqrt(variances[0]) > np.maximum(_MIN_DURATION_GAIN * widths[-1], target.max_uncertainty)).any():
            return 0
        is_sufficient = (widths <= np.maximum(_NEAR_OPTIMUM_RATIO * widths[-1], target.max_uncertainty)).all(axis=1)
    return float(seconds[is_sufficient.argmax()])


def _predict_readings(trial: _Trial, alternative: Sequence[str], current_names: list[str]) -> dict[str, Array]:
    """Predict the new readings of `alternative` at these points. Return none unless an instrument can take each."""
    table = trial.result.points
    protocol = table.run.protocol
    bindings = table.run.channel_bindings
    wildcards = {
        split_member_name(name)[0] + FAMILY_WILDCARD for name in current_names if name not in protocol.known_quantities
    }
    new_names = [name for name in alternative if name not in wildcards.union(current_names)]
    families = map(strip_family_wildcard, new_names)
    if not new_names or not all(protocol.has_reading(name) and find_binding(bindings, name) for name in families):
        return {}
    points: list[SimulationSettings] = []
    for index in np.flatnonzero(trial.point_mask):
        point: SimulationSettings = {name: table.get_tag_values(name)[index] for name in table.run.tags}
        for name in filter(protocol.has_quantity, table.values):
            point[name] = Value(float(table.get_nominal_values(name)[index]), protocol.get_quantity(name).unit)
        points.append({name: value for name, value in point.items() if np.isfinite(getattr(value, "si", 0))})
    rig = VirtualRig(SimulationModel(protocol), points)
    readings = {}
    for name in rig.list_readings(new_names):
        binding = find_binding(bindings, name)
        readings[name] = values = invert_calibration(binding, rig.get_true_values(name))
        if not binding or np.isnan(values).any() or binding.channel_spec.is_out_of_range(values).any():
            return {}
    return readings


def _replace_readings(run: Run, rows: Indices, old_names: list[str], new_readings: Mapping[str, Array]) -> Run:
    columns = scale_readings(run, rows, old_names, np.nan).columns
    for name, new_values in new_readings.items():
        values = columns[name].values.copy() if name in columns else np.full(len(run), np.nan)
        values[rows] = new_values
        columns[name] = Column(values, run.protocol.get_quantity(name).unit, np.arange(len(run)))
    return replace(run, columns={name: column for name, column in columns.items() if not np.isnan(column.values).all()})


def _build_range_advice(trial: _Trial, x_quantity: Quantity) -> list[Advice]:
    """Find the value of `x_quantity` beyond which every point meets `target`, rounded towards those points."""
    result = trial.result
    target = trial.target
    x = result.evaluated.repeats.get_nominal_values(x_quantity.name)
    unit = x_quantity.unit
    widths = trial.widths
    groups = result.groups.group_indices
    if np.isnan(x[~np.isnan(widths)]).any():
        return []
    for direction in (1, -1):
        last_failing = np.where(trial.failing_mask, direction * x, -np.inf).argmax()
        beyond_mask = trial.passing_mask & (direction * x > direction * x[last_failing])
        if not beyond_mask.any():
            continue
        same_group_mask = beyond_mask & (groups == groups[last_failing])
        first_passing = np.where(
            same_group_mask if same_group_mask.any() else beyond_mask, direction * x, np.inf
        ).argmin()
        bracket = [first_passing, last_failing]
        crossing = float(np.interp(target.max_uncertainty, widths[bracket], x[bracket]))
        bound = unit.to_si(round_in_direction(unit.from_si(crossing), direction))
        fields = {
            "limit": trial.find_factors(np.nanargmax(widths))[0].title,
            "size": target.display_text,
            "x": x_quantity.symbol,
            "at": format_planned_value(bound, x_quantity),
        }
        if direction > 0:
            text = Message("Because of {limit}, {size} cannot be reached below {x} = {at}.", **fields)
        else:
            text = Message("Because of {limit}, {size} cannot be reached above {x} = {at}.", **fields)
        return [Advice("range", text, {"quantity": x_quantity.name, "from" if direction > 0 else "to": bound})]
    return []


def _build_instrument_advice(trial: _Trial) -> Advice:
    """Select the fewest instruments that must improve for these points to meet `target`, and the common ratio."""
    target = trial.target
    point_indices = np.flatnonzero(trial.failing_mask)
    factors_by_point = list(map(trial.find_factors, point_indices))
    allowed_shares = (target.max_uncertainty / trial.widths[point_indices]) ** 2  # of each point's current variance
    remaining_shares = np.ones(len(point_indices))
    selected: dict[str, tuple[LimitingFactor, int]] = {}
    while (excess := remaining_shares / allowed_shares).max() > _TARGET_MARGIN:
        worst = int((excess / excess.max()).round(SHARE_COMPARISON_DIGITS).argmax())
        factor = next((factor for factor in factors_by_point[worst] if factor.remedy not in selected), None)
        if factor is None:
            break
        selected[factor.remedy] = factor, int(point_indices[worst])
        remaining_shares -= [
            sum(other.share for other in factors if other.remedy == factor.remedy) for factors in factors_by_point
        ]
    headroom = np.maximum(allowed_shares - remaining_shares, allowed_shares / 100)
    ratio = round_in_direction(float(np.sqrt((1 - remaining_shares) / headroom).max()), 1)
    text = Message(
        "To reach {size}, these errors would have to be {factor} times smaller: {parts}.",
        size=target.display_text,
        factor=FormattedNumber(f"{ratio:g}"),
        parts=join_messages((_describe_improvement(trial.result, *item, ratio) for item in selected.values()), "; "),
    )
    readings = [*factor.readings for factor, _ in selected.values()]
    meters = [factor.meter for factor, _ in selected.values() if factor.meter]
    return Advice("instrument", text, {"readings": readings, "meters": meters, "factor": ratio})


def _describe_improvement(result: Result, factor: LimitingFactor, point_index: int, ratio: float) -> str:
    """Describe `factor` with the current limit of error of its reading, and that limit divided by `ratio`."""
    if not factor.readings:
        return factor.title
    name = factor.readings[0]
    row_index = int(result.evaluated.repeats.row_indices[point_index])
    contributions = compute_budget(build_uncertain_inputs(result.run, {})[name], row_index)
    limit = math.hypot(*(item.limit for item in contributions if item.source.remedy == factor.remedy))
    if not limit:
        return factor.title
    old, new = (
        format_absolute_uncertainty(value, result.protocol.get_quantity(name)) for value in (limit, limit / ratio)
    )
    return Message("{what}, from ± {old} to ± {new}", what=factor.title, old=old, new=new)
