"""Synthetic runs in memory: the readings that a protocol's steps would take on its simulated rig."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from random import Random

import numpy as np

from labrig.core.messages import Message
from labrig.model.values import Value
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.compiler import compile_protocol
from labrig.protocol.rig import (
    ChannelBinding,
    ChannelBindings,
    Rig,
    build_default_bindings,
    build_rig_bindings,
    find_binding,
    get_rig_values,
)
from labrig.protocol.schema import Step
from labrig.protocol.simulation_model import SettingText, SimulationModel, SimulationSettings
from labrig.protocol.steps import build_steps
from labrig.runs.run import Column, Run
from labrig.simulation.model_completion import complete_model, create_missing_model_error
from labrig.simulation.virtual_rig import VirtualRig, apply_overrides
from labrig.uncertainty.sources import Array, Mask


@dataclass(frozen=True, slots=True)
class SimulatedRun:
    run: Run  # with the errors of its instruments
    true: Run  # the same readings without errors
    guessed_names: Sequence[str] = ()  # the readings whose values neither the protocol nor the caller defined


def simulate_run(
    protocol: CompiledProtocol,
    rig: Rig | None = None,
    seed: int = 0,
    *,
    given: Mapping[str, SettingText] | None = None,
    sweep: Mapping[str, SettingText] | None = None,
    points: int | None = None,
    gauges: ChannelBindings | None = None,
) -> SimulatedRun:
    """Simulate a run of `protocol`. For many seeds, call `with_errors` on its `true` run.

    `given`, `sweep` and `points` are written as in `[simulation]`. They and the geometry of `rig` override that table.
    """
    protocol = compile_protocol(protocol.file, rig)
    model = SimulationModel(protocol)
    steps = build_steps(protocol)
    bindings = build_default_bindings(protocol) | build_rig_bindings(protocol, rig or Rig()) | (gauges or {})
    overrides = model.parse_settings({**get_rig_values(protocol, rig), **(given or {})})
    if sweep or points:
        model.sweep = model.build_sweep(sweep or model.definition.sweep, points)
    model = complete_model(model, steps, overrides)
    cases = [apply_overrides(case, overrides, steps) for case in model.cases]
    settings = [
        apply_overrides(model.rig_settings | case | point, overrides, steps)
        | {name: point[name] for name in sweep or ()}
        for index, case in enumerate(cases)
        if case not in cases[:index]
        for point in model.sweep
    ]
    virtual_rig = VirtualRig(model, _expand_laps(model, steps, settings))
    true_run = _build_true_run(protocol, virtual_rig, steps, bindings, overrides)
    return SimulatedRun(with_errors(true_run, seed), true_run, model.guessed_names)


def with_errors(true_run: Run, seed: int) -> Run:
    """Add errors that are uniform within their limits: the accuracy once per channel, the others per reading."""
    rng = np.random.default_rng(seed)
    columns = {}
    for name, column in true_run.columns.items():
        quantity = true_run.protocol.get_quantity(name)
        values = column.values
        reading_indices = np.unique(values, return_inverse=True)[1] if quantity.geometry else column.reading_indices
        limits = np.full(len(values), np.nan) if column.limits is None else column.limits
        draws = rng.uniform(-1, 1, (2, reading_indices.max() + 1))[:, reading_indices]
        errors = draws[0] * np.nan_to_num(limits)
        if binding := find_binding(true_run.channel_bindings, name):
            reading_errors = draws[1] * binding.channel_spec.compute_reading_error(values)
            instrument_errors = draw_systematic_error(binding, values, seed) + reading_errors
            errors += np.where(binding.named | np.isnan(limits), instrument_errors, 0.0)
        is_exact = quantity.whole | ((values == 0) & quantity.is_non_negative)  # a shut valve, or a start time
        columns[name] = replace(column, values=np.where(is_exact, values, values + errors))
    return replace(true_run, columns=columns, changes=[], warnings=[], formulas=[])


def draw_systematic_error(binding: ChannelBinding, values: Array, seed: object) -> Array:
    """Draw the constant error of a channel: a fraction of its accuracy, or of its certificate's uncertainty."""
    rng = Random(f"{seed} {binding.meter} {binding.channel}")
    calibration = binding.calibration
    if not calibration or not calibration.uncertainty:
        return rng.uniform(-1, 1) * binding.channel_spec.compute_accuracy_limit(values)
    absolute, relative = calibration.parse_uncertainty(binding.channel_spec)
    return rng.gauss(0, 1) * (absolute + relative * np.abs(values)) / calibration.coverage_factor / calibration.scale


def invert_calibration(binding: ChannelBinding | None, true_values: Array) -> Array:
    """Compute the values that an instrument displays before its calibration is applied."""
    if not binding or not binding.calibration:
        return true_values
    return (true_values - binding.calibration.parse_offset(binding.channel_spec)) / binding.calibration.scale


def build_lap_settings(
    model: SimulationModel, point: SimulationSettings, marks: Sequence[Value]
) -> list[SimulationSettings]:
    """Build the settings of `point` for the interval from the first of `marks` to each of them."""
    laps = model.protocol.lap_quantities
    return [point | {laps.start: marks[0], laps.end: mark} for mark in marks]


def _expand_laps(
    model: SimulationModel, steps: Sequence[Step], points: list[SimulationSettings]
) -> list[SimulationSettings]:
    """Replace each point that a "laps" step applies to by a row for each mark."""
    lap_mask = np.zeros(len(points), bool)
    for step in steps:
        if step.kind == "laps":
            lap_mask |= VirtualRig(model, points).evaluate_condition(step.when)
    if lap_mask.any() and len(model.marks) < 2:
        raise create_missing_model_error(["marks"], model.protocol.name)
    rows = []
    for point, has_laps in zip(points, lap_mask, strict=True):
        rows += build_lap_settings(model, point, model.marks) if has_laps else [point]
    return rows


def _build_true_run(
    protocol: CompiledProtocol,
    rig: VirtualRig,
    steps: Sequence[Step],
    bindings: ChannelBindings,
    overrides: SimulationSettings,
) -> Run:
    row_count = len(rig.points)
    case_names = [*case for case in rig.model.cases]
    readings = {name: rig.get_true_values(name) for name in (*overrides, *case_names) if protocol.has_reading(name)}
    constant_names = readings.keys() - case_names
    for step in steps:
        mask = rig.evaluate_condition(step.when)
        if step.kind == "zero" or not mask.any():
            continue
        for name, values in _read_step(step, rig, mask, bindings).items():
            readings[name] = np.where(mask, values, readings.get(name, np.nan))
            if step.is_setup:
                constant_names.add(name)
    columns = {}
    for name, values in readings.items():
        if np.isnan(values).all():
            continue
        limits = np.array([getattr(point.get(name), "limit", None) for point in rig.points], float)
        columns[name] = Column(
            invert_calibration(find_binding(bindings, name), values),
            protocol.get_quantity(name).unit,
            np.unique(values, return_inverse=True)[1] if name in constant_names else np.arange(row_count),
            None if np.isnan(limits).all() else limits,
        )
    tags = {name: rig.get_tag_values(name) for name in protocol.tags if any(rig.get_tag_values(name))}
    return Run(Message("the simulated rig"), protocol, bindings, range(1, row_count + 1), columns, tags, synthetic=True)


def _read_step(step: Step, rig: VirtualRig, point_mask: Mask, bindings: ChannelBindings) -> dict[str, Array]:
    """Read the first alternative of `step` that the model defines, preferring one with an instrument of the rig."""
    laps = rig.model.protocol.lap_quantities
    if step.kind == "laps":
        levels = rig.get_true_values(laps.end)
        times = np.where(levels == rig.get_true_values(laps.start), 0.0, rig.get_true_values(laps.time))
        return {laps.level: levels, laps.time: times}

    def has_explicit_instrument(names: Sequence[str]) -> bool:
        candidates = (find_binding(bindings, name) for name in rig.list_readings(names) if name != "time")
        return any(binding and binding.named for binding in candidates)

    for names in sorted(step.reading_lists, key=has_explicit_instrument, reverse=True):
        if not rig.find_missing_readings(names, point_mask):
            readings = [*rig.list_readings(names), *filter(rig.is_modelled, rig.list_readings(step.optional))]
            return {name: rig.get_true_values(name) for name in readings}
    raise create_missing_model_error(rig.find_missing_readings(step.read, point_mask), rig.model.protocol.name)
