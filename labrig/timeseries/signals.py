"""Evaluation of a run's logged quantities as signals, with calibrations and formulas applied."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from labrig.formula.parser import parse_formula
from labrig.formula.tree import Formula
from labrig.protocol.rig import find_binding
from labrig.runs.run import Run, Samples
from labrig.uncertainty.sources import Array

CUMULATIVE_QUANTITIES = frozenset({"volume", "mass", "level_rise"})  # the flow is their rate of change
_NOMINAL_VALUES = {"gravity": 9.81, "density": 998.0}  # for segment detection only; the reduction uses exact values


@dataclass(frozen=True, slots=True)
class Level:
    """The signal that decreases as a tank drains."""

    samples: Samples
    sources: list[str]  # the logged quantities that it depends on
    cumulative_name: str = ""  # the logged quantity that it is the negative of, if any
    is_head: bool = False  # it equals the head, rather than being a monotonic function of it


def get_logged_samples(run: Run, row: int) -> dict[str, Samples]:
    """Return the samples of the log of `row`, except for quantities that an option or a rig overrides."""
    log = run.logs[row]
    return {
        name: samples
        for name, samples in log.samples.items()
        if name in run.columns and run.columns[name].values[row] == log.placeholder_values[name]
    }


def evaluate_signals(run: Run, row: int, logged: Mapping[str, Samples]) -> dict[str, Samples]:
    """Return the results of the run's formulas, and the `logged` quantities that are not inputs of those."""
    signals = {
        formula.name: _Signal(run, row, logged, formula.name)
        for formula in run.formulas
        if formula.rows is None or formula.rows[row]
    }
    inputs = {*signal.sources for signal in signals.values()}
    signals |= {name: _Signal(run, row, logged, name) for name in logged if name not in inputs}
    return {name: signal.samples for name, signal in signals.items() if signal.sources and len(signal.samples)}


def evaluate_level(run: Run, row: int, logged: Mapping[str, Samples]) -> Level | None:
    """Return the head, or else a negated cumulative quantity, if either depends on `logged`."""
    for name in ("head", *sorted(CUMULATIVE_QUANTITIES)):
        signal = _Signal(run, row, logged, name)
        if signal.sources:
            samples = signal.samples
            if name == "head":
                return Level(samples, signal.sources, is_head=signal.has_all_inputs)
            negated = Samples(samples.time, -samples.values, samples.unit)
            return Level(negated, signal.sources, name if name in logged else "")
    return None


def _find_rig_formula(run: Run, name: str) -> Formula | None:
    """Return the rig's formula for `name`, if it is a rig constant or `run` has the readings for it."""
    for rule in run.protocol.derivation_rules.get(name, ()):
        formula = parse_formula(rule.formula)
        readings = set(filter(run.protocol.has_reading, formula.names)).difference(_NOMINAL_VALUES)
        if readings.issubset(run.columns) and (rule.rig_formula or (name.startswith("rig_") and not formula.names)):
            return formula
    return None


class _Signal:
    """One quantity, evaluated at the sample times of the first logged quantity that it depends on."""

    def __init__(self, run: Run, row: int, logged: Mapping[str, Samples], name: str) -> None:
        self._run = run
        self._row = row
        self._logged = logged
        self._name = name
        self.sources: list[str] = []
        self.has_all_inputs = True
        self._cache: dict[str, Array | float] = {}
        self._values = self._resolve_name(name)

    @property
    def samples(self) -> Samples:
        source = self._logged[self.sources[0]]
        protocol = self._run.protocol
        name = self._name
        unit = source.unit if name in self._logged or not protocol.has_quantity(name) else None
        time = source.time
        values = np.broadcast_to(self._values, source.time.shape)
        valid = np.isfinite(values)
        if not valid.all():
            time = time[valid]
            values = values[valid]
        return Samples(time, values, unit or protocol.get_quantity(name).unit)

    def _resolve_name(self, name: str) -> Array | float:
        if name not in self._cache:
            self._cache[name] = np.nan  # terminates a cycle, which the reduction rejects later
            self._cache[name] = self._evaluate_quantity(name)
        return self._cache[name]

    def _evaluate_formula(self, formula: Formula) -> Array | float:
        inputs = {name: np.atleast_1d(self._resolve_name(name)) for name in formula.names}
        if formula.op == "mean" and all(argument.op == "name" for argument in formula.args):
            return np.asarray(sum(inputs.values()) / len(inputs))
        try:
            return formula.evaluate(inputs)  # type: ignore[no-any-return]
        except KeyError, AttributeError, TypeError, ValueError:  # a function that needs groups or uncertainties
            return np.nan

    def _evaluate_quantity(self, name: str) -> Array | float:
        run = self._run
        row = self._row
        entries = [entry for entry in run.formulas if entry.name == name and (entry.rows is None or entry.rows[row])]
        if entries:
            return self._evaluate_formula(min(entries, key=lambda entry: entry.rows is None).formula)
        column = run.columns.get(name)
        if not column or np.isnan(column.values[row]):
            if formula := _find_rig_formula(run, name):
                return self._evaluate_formula(formula)
            self.has_all_inputs &= name in _NOMINAL_VALUES
            return _NOMINAL_VALUES.get(name, 1.0)
        value: Array | float = column.values[row]
        if samples := self._logged.get(name):
            self.sources.append(name)
            time = self._logged[self.sources[0]].time
            value = samples.values if len(self.sources) == 1 else np.interp(time, samples.time, samples.values)
        binding = find_binding(run.channel_bindings, name)
        calibration = binding.calibration if binding else None
        if column.zero and not np.isnan(column.zero.values[row]):
            return (value - float(column.zero.values[row])) * (calibration.scale if calibration else 1)
        if binding and calibration:
            return value * calibration.scale + calibration.parse_offset(binding.channel_spec)
        return value
