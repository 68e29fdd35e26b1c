"""Fit the protocol's models to a run or a study, and find the units and start values of their parameters."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np

from labrig.core.diagnostics import Diagnostic, InputError
from labrig.core.messages import Message
from labrig.formula.dimension_analysis import check_dimension
from labrig.formula.parser import parse_condition, parse_formula
from labrig.formula.tree import REPEAT_SCATTER, Formula
from labrig.model.quantities import Quantity
from labrig.model.units import Unit, get_dimension_exponents, parse_any_unit
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.schema import FitDefinition, ParameterDefinition
from labrig.reduction.calculator import Calculator
from labrig.reduction.conditional_messages import iter_diagnostics
from labrig.reduction.evaluation_table import EvaluationTable, create_aggregate_table
from labrig.reduction.experiment import Experiment
from labrig.reduction.grouping import Groups, assign_group_indices
from labrig.reduction.labels import Specimens, find_specimens, get_grouping_values
from labrig.uncertainty.fitting import FitError, fit_curve
from labrig.uncertainty.sources import Array, ErrorSource, Indices, Mask
from labrig.uncertainty.uncertain import Uncertain, attach_interval, compute_asymmetric_interval, create_measured

_RESIDUAL_SCATTER = replace(
    REPEAT_SCATTER, title=Message("scatter about the fit"), remedy=Message("the number of points")
)
_MIN_RELATIVE_SPAN = 0.1  # of an argument, below which a slope is meaningless
_SCATTER_RATIO = 3  # of a common fit to separate fits, above which the points lie on different curves
_MAX_SUBSET_COUNT = 200  # that get a fit each

_MAX_INTERVAL_RATIO = 10
_MIN_EXPONENT_UNCERTAINTY = 0.2
_MAX_INFERRED_PARAMETER_COUNT = 4  # the search for units is exponential in this count
_UNSPECIFIED_SI_UNIT = Unit("", "SI")  # of a parameter with a dimension that its protocol does not state
_MAX_PARAMETER_COPIES = 500

_TRIAL_MAGNITUDES = np.geomspace(1e-9, 1e9, 37)  # of a parameter, in SI
_PHASE_STEP = 0.5  # radians over the whole record, between two trial frequencies
_MAX_OSCILLATION_POINT_COUNT = 1000
_TRIAL_PHASE_SHIFTS = np.linspace(-np.pi / 2, np.pi / 2, 13)  # the amplitude's sign covers the other half period


@dataclass(frozen=True, slots=True)
class Fit:
    """`quantity` = model(arguments, parameters). Each parameter is one value, correlated with the others."""

    name: str
    title: str
    quantity: str
    model: Formula
    arguments: tuple[str, ...]
    parameter_quantities: dict[str, Quantity]  # by the parameter's name in `model`
    parameters: dict[str, Uncertain]  # by the name of its quantity
    span: tuple[float, float]  # of the first argument
    point_indices: Indices  # of the fitted points
    published: Mapping[str, float] = field(default_factory=dict)
    keys: Mapping[str, str] = field(default_factory=dict)  # distinguish the fits of one name
    notes: Mapping[str, str] = field(default_factory=dict)  # by parameter
    warnings: Sequence[Diagnostic] = ()
    scatter: float | None = None  # the relative standard deviation of the points about the curve
    undetermined: Sequence[str] = ()  # the parameters that the data barely constrain

    @property
    def point_count(self) -> int:
        return len(self.point_indices)

    @property
    def display_formula(self) -> Formula:
        return self.model.inlined_formula

    def get_parameter_quantity(self, name: str) -> Quantity:
        return next(quantity for quantity in self.parameter_quantities.values() if quantity.name == name)

    def evaluate(self, *arguments: Array | float) -> Array:
        values = {name: self.parameters[quantity.name].value[0] for name, quantity in self.parameter_quantities.items()}
        return np.asarray(self.model.evaluate(values | dict(zip(self.arguments, arguments, strict=True))))

    def broadcast_parameters(self) -> dict[str, Uncertain]:
        """Return each parameter, by its name in `model`, as a column with one row per fitted point."""
        return {
            name: _broadcast_parameter(name, self.parameters[quantity.name], self.point_count)
            for name, quantity in self.parameter_quantities.items()
        }


def list_fit_quantities(protocol: CompiledProtocol, definition: FitDefinition) -> list[str]:
    """List the quantities that the model, the conditions and the start values of `definition` refer to."""
    quantity, model, parameter_names = protocol.parse_fit_model(definition)
    conditions = [*definition.when, definition.only_if, *(warning.when for warning in definition.warnings.values())]
    formulas = [model, *map(parse_condition, filter(None, conditions))]
    formulas += [parse_formula(text) for parameter in definition.parameters.values() for text in parameter.formulas]
    names = [quantity, *(*formula.names for formula in formulas)]
    names += [name for name in definition.for_each if name not in protocol.tags]
    return [name for name in dict.fromkeys(names) if name not in parameter_names]


@np.errstate(all="ignore")
def compute_fits(
    protocol: CompiledProtocol,
    table: EvaluationTable,
    groups: Groups,
    compared_groups: Groups,
    experiment: Experiment,
    *,
    is_study: bool = False,
) -> list[Fit]:
    """Compute each fit of `protocol` that the data allow, once for each pipe and specimen.

    `groups` has the settings that identify specimens. `compared_groups` are the matched groups, or else the labels.
    """
    fits = []
    for name, definition in protocol.fits.items():
        if definition.over == "groups":
            means = experiment.get_fit_means(compared_groups, list_fit_quantities(protocol, definition))
            mean_table = create_aggregate_table(table.run, means, max(map(len, means.values()), default=0))
            mean_table.notes = table.notes
            fits += _Fitter(protocol, name, mean_table).fit_specimens(np.ones(len(mean_table), bool), None)
            continue
        by_specimen = not (definition.per_group or definition.across_labels)
        for keys, mask in _iter_subsets(table, compared_groups, definition, is_study=is_study):
            specimens = find_specimens(table, groups, mask) if by_specimen else None
            subset_fits = _Fitter(protocol, name, table).fit_specimens(mask, specimens)
            fits += [replace(fit, keys={**keys, **fit.keys}) for fit in subset_fits]
    return fits


def _iter_subsets(
    table: EvaluationTable, groups: Groups, definition: FitDefinition, *, is_study: bool
) -> Iterator[tuple[dict[str, str], Mask]]:
    """Yield the keys and the points of each subset that gets a fit: by group or pipe, and then by `for_each`."""
    group_keys = groups.point_keys
    if not definition.per_group:
        group_keys = {"pipe": group_keys["pipe"]} if is_study else {}
    names = definition.for_each if is_study else (*definition.for_each, "pipe")
    columns = {name: get_grouping_values(table, name) for name in names}
    varying_keys = {name: column for name, column in columns.items() if len(set(column)) > 1}
    outer, inner = (assign_group_indices([0] * len(table), *keys.values()) for keys in (group_keys, varying_keys))
    codes = outer * len(table) + inner
    labels = np.array(table.get_tag_values("label"))
    is_split_by_quantity = not (group_keys or varying_keys.keys() <= set(table.run.protocol.tags))
    for first in np.unique(codes, return_index=True)[1][:_MAX_SUBSET_COUNT].tolist():
        keys = {name: column[first] for name, column in group_keys.items()}
        mask = codes == codes[first]
        if is_split_by_quantity and labels[first] and np.array_equal(mask, labels == labels[first]):
            keys["label"] = str(labels[first])
        yield keys | {name: column[first] for name, column in varying_keys.items() if column[first]}, mask


class _Fitter:
    """Fits the model `name` of `protocol` to subsets of `table`."""

    def __init__(self, protocol: CompiledProtocol, name: str, table: EvaluationTable) -> None:
        self.protocol = protocol
        self.name = name
        self.table = table
        self.definition = protocol.fits[name]
        self.quantity, self.model, names = protocol.parse_fit_model(self.definition)
        self.parameters = {name: self.definition.parameters.get(name) or ParameterDefinition() for name in names}
        self.arguments = tuple(name for name in self.model.names if name not in names)

    def fit_specimens(self, mask: Mask, specimens: Specimens | None) -> list[Fit]:
        """Fit each specimen. Ambiguous labels get separate fits only if their points lie on different curves."""
        if specimens is None:
            return self._try_fit(mask)
        is_ambiguous = specimens.tolerated_scatter is not None
        common = self._try_fit(mask) if is_ambiguous else []
        common_scatter = sum(fit.scatter or 0 for fit in common)
        if common and common_scatter <= (specimens.tolerated_scatter or 0):
            return common
        separate = [
            replace(fit, keys={"label": label} if label else {})
            for label, specimen_mask in specimens.masks.items()
            for fit in self._try_fit(specimen_mask, warn=not is_ambiguous)
        ]
        scatters = [fit.scatter for fit in separate if fit.scatter is not None]
        are_distinct = len(scatters) > 1 and common_scatter > _SCATTER_RATIO * max(scatters)
        return separate if are_distinct or not common else common

    def _try_fit(self, mask: Mask, *, warn: bool = True) -> list[Fit]:
        """Return the fit to the points in `mask`, or an empty list if it does not apply or does not converge."""
        point_indices = self._select_points(mask)
        if point_indices is None:
            return []
        names = list_fit_quantities(self.protocol, self.definition)
        columns = {name: self.table.get_column(name)[point_indices] for name in names}
        calculator = Calculator(
            create_aggregate_table(self.table.run, columns, len(point_indices)), is_single_group=True
        )
        try:
            fit = self._compute_fit(calculator, point_indices)
        except FitError:
            if warn and self.name in self.protocol.file.fits:  # the user expects a fit that their own file defines
                cause = Message(
                    "The fit {name} is left out, as these points do not determine its parameters.", name=self.name
                )
                self.table.add_warning(
                    "no-fit", cause, remedy=Message("Check its model, or give each parameter a start.")
                )
            return []
        if self.definition.only_if or self.definition.warnings:
            calculator.table.values.update(fit.broadcast_parameters())
        if not calculator.evaluate_condition(self.definition.only_if).any():
            return []
        diagnostics = iter_diagnostics(self.definition.warnings, calculator, fit.parameter_quantities)
        return [replace(fit, warnings=[warning for _, warning, _ in diagnostics])]

    def _select_points(self, mask: Mask) -> Indices | None:
        """Return the points of the first condition in `when` that leaves enough of them over a wide enough span."""
        mask = mask & self.table.get_present_mask(self.quantity, *self.arguments)
        if self.definition.logarithmic:
            mask &= self.table.get_nominal_values(self.quantity) > 0
        for condition in (self.definition.when or [""]) if mask.any() else ():
            indices = np.flatnonzero(mask & Calculator(self.table).evaluate_condition(condition))
            columns = (self.table.get_nominal_values(name)[indices] for name in self.arguments)
            if len(indices) >= max(self.definition.fewest, len(self.parameters)) and (
                len(self.parameters) == 1 or any(np.ptp(x) > _MIN_RELATIVE_SPAN * np.abs(x).min() for x in columns)
            ):
                return indices
        return None

    def _compute_fit(self, calculator: Calculator, point_indices: Indices) -> Fit:
        """Fit the model to all the points of `calculator`, which are the `point_indices` of the whole table."""
        definition = self.definition
        variables = (self.quantity, *self.arguments)
        y, *xs = map(calculator.table.get_column, variables)
        nominal_arguments = {name: calculator.table.get_nominal_values(name) for name in self.arguments}

        def apply_scale(values: Any) -> Any:
            return np.log(values) if definition.logarithmic else values

        def evaluate_model(*operands: Any) -> Any:
            return apply_scale(
                self.model.evaluate(dict(zip((*self.arguments, *self.parameters), operands, strict=True)))
            )

        starts = {
            name: _evaluate_setting(calculator, parameter.published if parameter.start is None else parameter.start)
            for name, parameter in self.parameters.items()
        }
        free_names = [name for name, start in starts.items() if start is None]
        starts |= _estimate_oscillation_starts(self.model, nominal_arguments, y.value, free_names)
        estimates = fit_curve(evaluate_model, xs, apply_scale(y), [*starts.values()], _RESIDUAL_SCATTER)
        quantities = {}
        values = {}
        published = {}
        notes = {}
        undetermined = []
        for (name, parameter), estimate in zip(self.parameters.items(), estimates, strict=True):
            quantities[name] = quantity = _build_parameter_quantity(
                self.protocol, name, parameter, self.model, variables
            )
            values[quantity.name] = value = (
                attach_interval(estimate, minimum=0) if quantity.is_non_negative else estimate
            )
            if (published_value := _evaluate_setting(calculator, parameter.published)) is not None:
                published[quantity.name] = published_value
            if parameter.if_negative and value.value[0] < 0:
                notes[quantity.name] = parameter.if_negative
            if _is_undetermined(name, value, self.model):
                undetermined.append(quantity.name)
        fit = Fit(
            definition.name or self.name,
            definition.title or self.name,
            self.quantity,
            self.model,
            self.arguments,
            quantities,
            values,
            (float(xs[0].value.min()), float(xs[0].value.max())),
            point_indices,
            published,
            notes=notes,
            undetermined=undetermined,
        )
        return replace(fit, scatter=_compute_scatter(y.value, fit.evaluate(*nominal_arguments.values()), len(values)))


def _evaluate_setting(calculator: Calculator, setting: float | str | None) -> float | None:
    """Evaluate a start or published value. A formula gives its mean over the fitted points."""
    if not isinstance(setting, str):
        return setting
    mean = float(calculator.evaluate_nominal(setting).mean())
    return mean if np.isfinite(mean) else None


def _compute_scatter(y: Array, fitted: Array, parameter_count: int) -> float | None:
    """Compute the relative standard deviation of `y` about `fitted`, if it is defined."""
    magnitudes = np.abs(fitted)
    if len(y) <= parameter_count or not 0 < magnitudes.max() < np.inf:
        return None
    # Relative residuals diverge where the curve approaches zero.
    scale = magnitudes if magnitudes.min() > 0.01 * magnitudes.max() else magnitudes.mean()
    return float(np.sqrt((((y - fitted) / scale) ** 2).sum() / (len(y) - parameter_count)))


def _build_parameter_quantity(
    protocol: CompiledProtocol, name: str, definition: ParameterDefinition, model: Formula, variables: Sequence[str]
) -> Quantity:
    """Build the quantity of the parameter `name`. `variables` are the fitted quantity and the model's arguments."""
    if definition.quantity:
        quantity = protocol.get_quantity(definition.quantity)
        return replace(quantity, symbol=definition.symbol or quantity.symbol)
    units = {variable: protocol.get_quantity(variable).unit for variable in variables}
    if definition.unit:
        unit = Unit(definition.unit, definition.unit)  # printed as written if it is unknown or has a variable exponent
        if not re.search(r"\^\(?[^\W\d]", definition.unit):
            with suppress(InputError):
                unit = parse_any_unit(definition.unit)
    elif _is_exponent(name, model) or not any(any(get_dimension_exponents(unit.dimension)) for unit in units.values()):
        unit = parse_any_unit("")
    else:
        unit = _infer_units(model, variables[0], units).get(name, _UNSPECIFIED_SI_UNIT)
    return Quantity(name, name, definition.symbol or name, unit.dimension, unit)


def _is_undetermined(name: str, parameter: Uncertain, model: Formula) -> bool:
    """Return whether the interval of `parameter` is infinite or spans a decade, or is an exponent of unknown sign."""
    ends = compute_asymmetric_interval(parameter)
    if ends and (not np.isfinite(np.array(ends)).all() or 0 < _MAX_INTERVAL_RATIO * ends[0][0] < ends[1][0]):
        return True
    return _is_exponent(name, model) and bool(
        parameter.U95[0] > max(abs(parameter.value[0]), _MIN_EXPONENT_UNCERTAINTY)
    )


def _broadcast_parameter(name: str, parameter: Uncertain, point_count: int) -> Uncertain:
    """Copy `parameter` to each point. For many points, merge its errors into one of equal U95 to keep memory linear."""
    if point_count <= _MAX_PARAMETER_COPIES:
        return parameter[np.zeros(point_count, np.intp)]
    unit_error = create_measured(np.zeros(point_count), 1.0, ErrorSource(f"{name}:fitted"))
    return float(parameter.value[0]) + unit_error * float(parameter.U95[0] / unit_error.U95[0])


def _estimate_oscillation_starts(
    model: Formula, arguments: Mapping[str, Array], y: Array, free_names: Sequence[str]
) -> dict[str, float]:
    """Estimate start values for the `free_names` inside a sine or cosine, if exactly one of them sets its frequency.

    The residual of an oscillation has a local minimum every few cycles, and evenly spaced points fit an alias as well
    as the true frequency. So the start is the maximum of a periodogram below the Nyquist frequency.
    """
    waves = [node for node in model.iter_nodes() if node.op in ("sin", "cos") and set(free_names) & set(node.names)]
    if not waves or not set(waves[0].names) <= {*arguments, *free_names}:
        return {}
    # A random sample of a long record adds no alias of its own.
    sample = np.random.default_rng(0).permutation(len(y))[:_MAX_OSCILLATION_POINT_COUNT]
    wave = waves[0]
    y = y[sample] - y.mean()
    arguments = {name: values[sample] for name, values in arguments.items()}
    starts = {name: 1.0 for name in free_names if name in wave.names}

    def compute_phases(name: str, trial_values: Array) -> Array:
        """Return the phase at each point, with a row for each of the `trial_values` of the parameter `name`."""
        return np.asarray(
            wave.args[0].evaluate({**arguments, **starts, name: trial_values[:, None]}) + np.zeros(len(y))
        )

    spans = {name: np.ptp(compute_phases(name, _TRIAL_MAGNITUDES), axis=1) for name in starts}
    rate_names = [name for name, span in spans.items() if span.max() > 1e3 * span.min()]
    if len(rate_names) != 1:
        return {}
    [rate_name] = rate_names
    nyquist_span = np.pi * (len(np.unique(compute_phases(rate_name, np.ones(1)))) - 1)
    log_spans = np.log(np.arange(_PHASE_STEP, nyquist_span, _PHASE_STEP))
    order = np.argsort(spans[rate_name])
    rates = np.exp(np.interp(log_spans, np.log(spans[rate_name][order]), np.log(_TRIAL_MAGNITUDES[order])))
    starts[rate_name] = float(rates[np.abs(np.exp(1j * compute_phases(rate_name, rates)) @ y).argmax()])
    for name in starts:
        if name != rate_name:
            correlations = wave.operation(compute_phases(name, _TRIAL_PHASE_SHIFTS)) @ y
            starts[name] = float(_TRIAL_PHASE_SHIFTS[np.abs(correlations).argmax()])
    return starts


def _infer_units(model: Formula, fitted_name: str, units: dict[str, Unit]) -> dict[str, Unit]:
    """Give each parameter one of `units` or none, if exactly one such assignment is dimensionally consistent."""
    names = [name for name in model.names if name not in units]
    candidates = {get_dimension_exponents(unit.dimension): unit for unit in (*units.values(), parse_any_unit(""))}
    if len(names) > _MAX_INFERRED_PARAMETER_COUNT or any(unit.offset for unit in candidates.values()):
        return {}
    consistent = []
    for assignment in product(candidates.values(), repeat=len(names)):
        trial = units | dict(zip(names, assignment, strict=True))
        with suppress(InputError):
            check_dimension(model, fitted_name, {name: unit.dimension for name, unit in trial.items()}.__getitem__)
            consistent.append(trial)
    return consistent[0] if len(consistent) == 1 else {}


def _is_exponent(name: str, model: Formula) -> bool:
    return any(node.op == "power" and name in node.args[1].names for node in model.iter_nodes())
