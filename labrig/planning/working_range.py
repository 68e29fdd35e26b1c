"""The run that a plan is computed from: the simulated rig, without noise, at many points of its working range."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from labrig.core.diagnostics import InputError, Location, add_error_location
from labrig.core.fixes import PLACEHOLDER, Option, SetOption, SetValue
from labrig.core.messages import Message, join_messages
from labrig.model.quantities import Quantity
from labrig.model.units import get_si_unit
from labrig.model.values import parse_limit
from labrig.planning.advice import iter_collection_pairs, scale_readings
from labrig.presentation.formatting import get_featured_names, get_main_result_name
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.compiler import compile_protocol
from labrig.protocol.rig import ChannelBindings, Rig
from labrig.protocol.simulation_model import SettingText, SimulationModel
from labrig.protocol.steps import build_steps, list_prompted_names
from labrig.reduction.result import Result
from labrig.runs.run import Column, Run
from labrig.simulation.runs import SimulatedRun, simulate_run
from labrig.uncertainty.sources import Array, Indices

SWEEP_POINT_COUNT = 25
LOG_SPACING_RATIO = 10  # a range with a greater ratio is stepped and drawn logarithmically
_MAX_SECANT_ITERATIONS = 8
_SECANT_TOLERANCE = 2e-3

type _Ranges = Mapping[str, tuple[float, float]]  # in SI, by quantity


@dataclass(frozen=True, slots=True)
class PlannedRig:
    protocol: CompiledProtocol
    reduce: Callable[[Run], Result]
    rig: Rig | None
    given_values: Mapping[str, str]  # a value, or a ± alone
    channel_bindings: ChannelBindings
    fixed_amounts: Mapping[tuple[str, str], float] = field(default_factory=dict)  # by (duration, collected amount)

    @property
    def fixed_values(self) -> dict[str, str]:
        """Those of `given_values` that are not a ± alone."""
        return {name: text for name, text in self.given_values.items() if not text.strip().startswith("±")}

    def simulate(self, sweep: Mapping[str, SettingText] | None = None, point_count: int | None = None) -> SimulatedRun:
        """Simulate the rig over `sweep`, or over the protocol's own, with `given_values` applied to the true run."""
        simulated = simulate_run(
            self.protocol,
            self.rig,
            given=self.fixed_values,
            sweep=sweep,
            points=point_count,
            gauges=self.channel_bindings,
        )
        run = simulated.true
        protocol = simulated.true.protocol
        for pair, amount in self.fixed_amounts.items():
            amounts = run.columns[pair[1]].values
            run = scale_readings(run, amounts > 0, pair, amount / amounts[amounts > 0])
        columns = dict(run.columns)
        point_names = list_prompted_names(step for step in build_steps(protocol) if not step.is_setup)
        for name, text in self.given_values.items():
            if name not in self.fixed_values:
                with add_error_location(Location(option=SetValue(name, text).option)):
                    columns |= _apply_limit(replace(run, columns=columns), name, text.strip()[1:].strip())
            elif name in point_names and name in columns and not protocol.get_quantity(name).geometry:
                columns[name] = replace(columns[name], reading_indices=np.arange(len(run)))  # equal, but read again
        return replace(simulated, true=replace(run, columns=columns))

    def reduce_ranges(self, model: SimulationModel, ranges: _Ranges, point_count: int) -> Result:
        """Reduce a run of `point_count` points that sweeps each quantity in `ranges`."""
        sweep = {}
        for name, (low, high) in ranges.items():
            quantity = model.protocol.get_quantity(name)
            is_wide = high > LOG_SPACING_RATIO * low > 0
            values = np.geomspace(low, high, point_count) if is_wide else np.linspace(low, high, point_count)
            values = values.round() if quantity.whole else values
            sweep[name] = [format_given_value(value, quantity) for value in values]
        return self.reduce(self.simulate(sweep, point_count).true)


def sweep_working_range(
    rig: PlannedRig, requested_range: tuple[str, str] | None
) -> tuple[Result, Quantity | None, list[str]]:
    """Return the reduced run, the quantity that varies along it, and the readings whose values were guessed."""
    rig = _resolve_derived_values(rig)
    default_run = rig.simulate()
    result = rig.reduce(default_run.true)
    model = SimulationModel(default_run.true.protocol)
    swept_names = [name for name in model.definition.sweep if name != "label" and name not in rig.fixed_values]
    if model.definition.sweep:
        numeric_names = [name for name in swept_names if name not in model.protocol.tags]
        settings = {name: np.array([getattr(point[name], "si", 0) for point in model.sweep]) for name in numeric_names}
    else:  # the simulator chose what to sweep
        columns = default_run.true.columns
        names = filter(columns.__contains__, default_run.guessed_names)
        settings = {name: columns[name].values for name in names if np.ptp(columns[name].values)}
    ranges = {name: (values.min(), values.max()) for name, values in settings.items()}
    requested_names = requested_range[:1] if requested_range else ()
    if requested_range:
        name, text = requested_range
        with add_error_location(Location(option=Option("range", f"{name}={text}"))):
            result = _sweep_requested_range(rig, model, result, ranges, name, text)
    elif not _has_group_level_result(result) and len(ranges) == 1 and len(swept_names) <= 1:
        result = rig.reduce_ranges(model, ranges, SWEEP_POINT_COUNT)
    guessed_names = [name for name in default_run.guessed_names if name not in requested_names]
    return result, _choose_x_quantity(result, [*requested_names, *ranges]), guessed_names


def format_given_value(si_value: float, quantity: Quantity, limit: float = np.nan) -> str:
    """Format a value in SI, with its `limit` unless that is NaN, for `PlannedRig.given_values`."""
    limit_text = "" if np.isnan(limit) else f" ± {limit:.12g}"
    return f"{si_value:.12g}{limit_text} {get_si_unit(quantity.dimension).symbol}"


def split_into_sweeps(result: Result) -> list[tuple[str, Indices]]:
    """Return the label and the point indices of each sweep. Points that each have their own label are one sweep."""
    groups = result.groups
    if len(groups) in (1, len(groups.group_indices)):
        return [("", np.arange(len(groups.group_indices)))]
    return [(label, np.flatnonzero(groups.group_indices == index)) for index, label in enumerate(groups.labels)]


def _apply_limit(run: Run, name: str, limit_text: str) -> dict[str, Column]:
    """Return the columns of the reading or family `name`, with `limit_text` as their stated ±."""
    columns = {}
    for member, column in run.columns.items():
        if name in (member, run.protocol.get_family(member).name):
            limits = [parse_limit(limit_text, column.unit, value) for value in np.nan_to_num(column.values)]
            columns[member] = replace(column, limits=np.where(np.isnan(column.values), np.nan, limits))
    if not columns:
        names = join_messages(map(run.protocol.get_identifier, run.columns))
        raise InputError(
            "unused-reading",
            "the planned run does not read {name}.",
            "It reads: {names}.",
            name=run.protocol.get_identifier(name),
            names=names,
        )
    return columns


def _resolve_derived_values(rig: PlannedRig) -> PlannedRig:
    """Convert a given collected amount into `fixed_amounts`, and reject any other value that the model derives."""
    model = SimulationModel(compile_protocol(rig.protocol.file, rig.rig))
    protocol = model.protocol
    free_names = {*protocol.tags, *model.rig_settings, *model.cases[0], *model.sweep[0]}
    if not model.definition.sweep:  # the simulator then chooses the derived readings among those that are not given
        free_names.update(rig.given_values.keys() - model.definition.formulas.keys())
    candidates = [
        name for name in rig.fixed_values if name not in free_names and not protocol.get_quantity(name).geometry
    ]
    if not candidates:
        return rig
    given_values = dict(rig.given_values)
    fixed_amounts = {}
    other_values = {name: text for name, text in given_values.items() if name not in candidates}
    default_run = replace(rig, given_values=other_values).simulate()
    result = rig.reduce(default_run.true)
    for name in candidates:
        if name in default_run.guessed_names or not _is_varied(result, name):
            continue
        pair = next((pair for pair in iter_collection_pairs(default_run.true) if pair[1] == name), None)
        if not pair or pair[0] in given_values:
            raise InputError(
                "derived-value",
                "{name} follows from the other readings, so it cannot be fixed.",
                "Give it a range, or only a ±.",
                Location(option=SetValue(name, given_values[name]).option),
                alternatives=[SetOption("range", f"{name}={PLACEHOLDER}")],
                name=protocol.get_identifier(name),
            )
        value = protocol.get_quantity(name).parse(given_values.pop(name))
        fixed_amounts[pair] = value.si
        if value.limit is not None:
            given_values[name] = f"± {value.limit:.12g} {get_si_unit(value.unit.dimension).symbol}"
    return replace(rig, given_values=given_values, fixed_amounts=fixed_amounts)


def _has_group_level_result(result: Result) -> bool:
    """Return whether the main result belongs to a whole group, and so depends on the number of its points."""
    return get_main_result_name(result) in result.protocol.group_level_results


def _parse_range(text: str, quantity: Quantity) -> tuple[float, float]:
    start_text, separator, end_text = text.partition("..")
    remedy = Message('Write it like "0.5..2 m/s".')
    if not separator:
        raise InputError("invalid-range", '"{text}" is not a range.', remedy, text=text)
    end = quantity.parse(end_text)
    low, high = sorted([quantity.parse(start_text, end.unit).si, end.si])
    if low == high:
        raise InputError("empty-range", "the range is empty.", remedy)
    return low, high


def _sweep_requested_range(
    rig: PlannedRig, model: SimulationModel, default_result: Result, ranges: _Ranges, name: str, text: str
) -> Result:
    """Sweep `name`, which the operator sets, or which follows from that setting, or which is normally constant."""
    quantity = model.protocol.get_quantity(name)
    is_group_level = _has_group_level_result(default_result)
    point_count = len(model.sweep) if is_group_level else SWEEP_POINT_COUNT
    low, high = _parse_range(text, quantity)
    low = low or high / point_count  # a relative uncertainty is undefined at zero
    reduce_ranges = partial(rig.reduce_ranges, model, point_count=point_count)
    midpoints = {setting: (sum(bounds) / 2,) * 2 for setting, bounds in ranges.items()}
    is_read = name in default_result.run.columns
    is_varied = _is_varied(default_result, name)
    is_constant = is_read and not is_varied and (quantity.geometry or name in model.rig_settings)
    if list(ranges) == [name] or (is_constant and not is_group_level):
        return reduce_ranges(midpoints | {name: (low, high)})
    if len(ranges) == 1 and is_varied:
        if result := _solve_sweep_bounds(reduce_ranges, ranges, name, np.array([low, high])):
            return result
    elif is_read and not model.definition.sweep:  # the protocol does not say what the operator sets
        return reduce_ranges((midpoints if name in ranges else {}) | {name: (low, high)})
    cause = Message("the simulated rig cannot run over this range of {name}.", name=quantity.identifier)
    x_quantity = _choose_x_quantity(default_result, list(ranges))
    if x_quantity and is_varied:
        remedy = Message("Give a narrower range, or one of {name}.", name=x_quantity.identifier)
    else:
        names = join_messages(map(model.protocol.get_identifier, model.rig_settings | model.cases[0]))
        remedy = Message("Plan for one value at a time, of one of these: {names}.", names=names)
    raise InputError("unreachable-range", cause, remedy)


@np.errstate(all="ignore")
def _solve_sweep_bounds(
    reduce_ranges: Callable[[_Ranges], Result], ranges: _Ranges, name: str, requested_bounds: Array
) -> Result | None:
    """Find the sweep of the one setting in `ranges` over which `name` spans `requested_bounds`, by a log-log secant."""
    [(setting, (low, high))] = ranges.items()
    low = low or high / 100
    for _ in range(_MAX_SECANT_ITERATIONS):
        try:
            result = reduce_ranges({setting: (low, high)})
        except InputError:
            return None
        values = result.evaluated.repeats.get_nominal_values(name)
        bounds = [np.nanmin(values), np.nanmax(values)]
        if np.allclose(bounds, requested_bounds, rtol=_SECANT_TOLERANCE, atol=0):
            return result
        first_sweep = values[split_into_sweeps(result)[0][1]]
        exponent = np.log(first_sweep[-1] / first_sweep[0]) / np.log(high / low)
        low, high = (low, high) * (requested_bounds / bounds)[:: 1 if exponent > 0 else -1] ** (1 / exponent)
        if not 0 < low < high < np.inf:
            return None
    return None


def _is_varied(result: Result, name: str) -> bool:
    sweeps = (result.evaluated.repeats.get_nominal_values(name)[indices] for _, indices in split_into_sweeps(result))
    return any(np.ptp(values) > 1e-6 * np.abs(values).max() for values in sweeps)


def _choose_x_quantity(result: Result, swept_names: list[str]) -> Quantity | None:
    """Choose a quantity that varies: a swept one, or else preferably one with a unit."""
    if not swept_names:
        return None
    protocol = result.protocol
    main_name = get_main_result_name(result)
    names = [*(figure.x for figure in protocol.figures if main_name in figure.y), *get_featured_names(result)]
    names = [*swept_names, *(name for name in names if name != main_name), *result.run.columns]
    quantities = [protocol.get_quantity(name) for name in names if _is_varied(result, name)]
    return max(
        quantities, key=lambda quantity: quantity.name in swept_names or bool(quantity.unit.symbol), default=None
    )
