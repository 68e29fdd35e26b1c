"""A plan: the predicted uncertainty of a run on a rig, as sentences, a table, a chart and JSON."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from labrig.core.diagnostics import InputError, Location, add_error_location
from labrig.core.fixes import Option
from labrig.core.messages import FormattedNumber, Message, join_messages
from labrig.model.quantities import Quantity
from labrig.planning.advice import Advice, build_advice, format_planned_value, round_in_direction
from labrig.planning.targets import (
    UncertaintyTarget,
    build_reference_targets,
    find_limiting_factors,
    format_absolute_uncertainty,
    format_fraction_as_percent,
    format_symbols,
    get_half_widths,
    parse_target,
    to_relative_errors,
)
from labrig.planning.working_range import LOG_SPACING_RATIO, PlannedRig, split_into_sweeps, sweep_working_range
from labrig.presentation.charts.model import Axis, Chart, Curve, LabelSymbol, MarkerSeries, Panel, has_wide_range
from labrig.presentation.formatting import format_label, get_featured_names, remove_redundant_names
from labrig.protocol.rig import find_binding
from labrig.reduction.comparisons import INCONCLUSIVE_BAND_FACTOR
from labrig.reduction.pipeline import reduce_run
from labrig.reduction.readings import find_readings_without_uncertainty
from labrig.reduction.result import JSON_FORMAT_VERSION, Result
from labrig.uncertainty.sources import Array
from labrig.uncertainty.uncertain import Uncertain
lazy from labrig.presentation.document import Table
lazy from labrig.presentation.notebook import render_html

_DEFAULT_TARGET = 0.05  # for the main result, if no reference has a band
_PROBE_RELATIVE_LIMIT = 1e-3  # the trial ± that measures the sensitivity to a reading without one
_MAX_ALLOWED_LIMIT = 0.2  # first-order propagation is unreliable beyond this relative ±
_TABLE_ROW_COUNT = 5  # per sweep; 2 if there are three sweeps or more
_MAX_PANEL_COUNT = 3
_MAX_CONTRIBUTION_CURVE_COUNT = 3
_MIN_PLOTTED_SHARE = 0.05  # of the variance, for an instrument to get its own curve
_LOG_AXIS_RATIO = 8


@dataclass(frozen=True, slots=True)
class TargetAssessment:
    """The planned run compared with one target."""

    target: UncertaintyTarget
    is_met: bool  # by the unchanged rig, at every point
    text: Message
    advice: list[Advice]
    advised_result: Result  # after following the advice that needs no new instrument

    def to_dict(self) -> dict[str, Any]:
        target = self.target
        return {
            "quantity": target.quantity.name,
            "U95": target.max_uncertainty,
            "relative": target.is_relative,
            "reference": target.reference and target.reference.name,
            "met": self.is_met,
            "advice": [{"kind": advice.kind, "message": str(advice.text), **advice.figures} for advice in self.advice],
        }


@dataclass(repr=False, eq=False)
class Plan:
    """The predicted uncertainty of each result at a single point. Its sentences are translatable messages."""

    result: Result  # of the simulated run without noise
    x_quantity: Quantity | None  # the quantity that varies over the working range
    outlooks: list[TargetAssessment]
    guessed_names: list[str]  # the readings whose values neither the protocol nor the user defined

    def __repr__(self) -> str:
        return f"<labrig.Plan of {self.result.protocol.name}>"

    def __str__(self) -> str:
        return "\n".join(self.paragraphs)

    def _repr_html_(self) -> str:
        rows = build_plan_rows(self)
        tables = [Table.from_rows(rows)] if rows else []
        return render_html(format_plan_title(self), [*self.paragraphs, *tables, self.chart, *describe_plan_basis(self)])

    @cached_property
    def result_names(self) -> list[str]:
        """The results that the plan covers, the main one last."""
        featured_names = get_featured_names(self.result)
        target_names = (outlook.target.quantity.name for outlook in self.outlooks)
        return [*(name for name in target_names if name not in featured_names), *featured_names]

    @cached_property
    def main_quantity(self) -> Quantity:
        return self.result.protocol.get_quantity(self.result_names[-1])

    @cached_property
    def main_errors(self) -> Uncertain:
        return self.compute_relative_errors(self.main_quantity.name)

    @cached_property
    def x_values(self) -> Array:
        """The value of `x_quantity` at each point, in SI."""
        return self.result.evaluated.repeats.get_nominal_values(self.x_quantity.name if self.x_quantity else "")

    @cached_property
    def readings_without_uncertainty(self) -> list[str]:
        """The readings that have no ± and no instrument. With any, the prediction is only a lower bound."""
        errors = [self.main_errors, *(outlook.target.compute_errors(self.result) for outlook in self.outlooks)]
        is_lower_bound = any(values.lower_bound.any() for values in errors)
        return list(find_readings_without_uncertainty([self.result.points])) if is_lower_bound else []

    @property
    def is_predicted(self) -> bool:
        """False if no reading behind the main result has a ± or an instrument."""
        return bool((get_half_widths(self.main_errors) > 0).any())

    @cached_property
    def paragraphs(self) -> list[Message]:
        assessments = ([outlook.text, *(advice.text for advice in outlook.advice)] for outlook in self.outlooks)
        paragraphs = [self._describe_prediction(), *assessments, list(self._iter_caveats())]
        return [join_messages(sentences, " ") for sentences in paragraphs if sentences]

    @cached_property
    def chart(self) -> Chart:
        targets = [(outlook.target, outlook.advised_result) for outlook in self.outlooks]
        targets = targets or [(UncertaintyTarget(self.main_quantity, 0), self.result)]
        panels = [_build_target_panel(self, *item) for item in targets[:_MAX_PANEL_COUNT]]
        sentences = [Message("The predicted uncertainty of a single point (95 %), from the simulated rig.")]
        if any(target.reference for target, _ in targets):
            sentences.append(Message("It includes the errors of what the law rests on."))
        if self.readings_without_uncertainty:
            sentences.append(Message("It is only a lower bound."))
        translations = self.result.protocol.translations
        return Chart("plan", join_messages(sentences, " "), panels, stacked=len(panels) > 1, translations=translations)

    @np.errstate(all="ignore")
    def compute_relative_errors(self, name: str) -> Uncertain:
        """Compute the errors of the result `name` at each point, as a fraction of its value."""
        return to_relative_errors(self.result.evaluated.repeats.get_column(name))

    def get_point_label(self, point_index: int) -> str:
        """Return the label of a point, or "" if `x_quantity` alone identifies it."""
        groups = self.result.groups
        if len(groups) == 1 or (self.x_quantity and len(split_into_sweeps(self.result)) == 1):
            return ""
        return format_label(groups.labels[groups.group_indices[point_index]], self.result)

    def to_dict(self) -> dict[str, Any]:
        """Return the plan in its JSON format, with values in SI."""
        table = self.result.evaluated.repeats
        x_name = self.x_quantity.name if self.x_quantity else None
        names = list(filter(None, [x_name, *self.result_names]))
        points = [
            {
                "label": str(self.get_point_label(index)),
                "results": {
                    name: self._serialize_estimate(name, index) for name in names if table.get_present_mask(name)[index]
                },
            }
            for index in range(len(table))
        ]
        return {
            "format": JSON_FORMAT_VERSION,
            "protocol": self.result.protocol.name,
            "synthetic": True,
            "range": x_name,
            "main": self.main_quantity.name,
            "summary": list(map(str, self.paragraphs)),
            "lower_bound": bool(self.readings_without_uncertainty),
            "without_uncertainty": list(map(str, self.readings_without_uncertainty)),
            "guessed": self.guessed_names,
            "targets": [outlook.to_dict() for outlook in self.outlooks],
            "points": points,
        }

    def _serialize_estimate(self, name: str, point_index: int) -> dict[str, Any]:
        values = self.result.evaluated.repeats.get_column(name)
        estimate: dict[str, Any] = {key: float(getattr(values, key)[point_index]) for key in ("value", "u", "U95")}
        for factor in find_limiting_factors(self.result, values, point_index)[:1]:
            estimate["limited_by"] = {"readings": factor.readings, "meter": factor.meter or None, "share": factor.share}
        if values.lower_bound[point_index]:
            estimate["lower_bound"] = True
        return estimate

    def _describe_prediction(self) -> list[Message]:
        """Describe the ± of the main result, and its limiting factor."""
        symbol = self.main_quantity.symbol
        widths = get_half_widths(self.main_errors)
        if not self.is_predicted:
            return [Message("The ± of {symbol} cannot be predicted, as no reading has one.", symbol=symbol)]
        best = int(np.nanargmin(widths))
        worst = int(np.nanargmax(widths))
        low: str
        high: str
        low, high = map(format_fraction_as_percent, widths[[best, worst]])
        if self.main_errors.lower_bound.any():
            low = Message("≥ {size}", size=low)
            high = Message("≥ {size}", size=high)
        factor = find_limiting_factors(self.result, self.main_errors, worst)[0]
        share = FormattedNumber(f"{100 * factor.share:.0f} %")
        limit = Message(
            "What limits it most: {remedy}, which makes {share} of the variance.", remedy=factor.title, share=share
        )
        if low == high:
            return [Message("The ± of {symbol} will be {size}.", symbol=symbol, size=low), limit]
        best_factors = find_limiting_factors(self.result, self.main_errors, best)
        if best_factors and best_factors[0].title != factor.title:
            limit = Message(
                "What limits it most: {worst} at the worst point, and {best} at the best.",
                worst=factor.title,
                best=best_factors[0].title,
            )
        low = self._append_point_description(low, best)
        high = self._append_point_description(high, worst)
        return [Message("The ± of {symbol} will run from {low} to {high}.", symbol=symbol, low=low, high=high), limit]

    def _append_point_description(self, text: str, point_index: int) -> str:
        if self.x_quantity:
            x = format_planned_value(self.x_values[point_index], self.x_quantity)
            text = Message("{value} at {symbol} = {at}", value=text, symbol=self.x_quantity.symbol, at=x)
        label = self.get_point_label(point_index)
        return Message("{value} for {group}", value=text, group=label) if label else text

    def _iter_caveats(self) -> Iterator[Message]:
        run = self.result.run
        out_of_range_names = defaultdict(list)
        for name, column in run.columns.items():
            binding = find_binding(run.channel_bindings, name)
            if binding and binding.channel_spec.is_out_of_range(column.values).any():
                out_of_range_names[binding.identifier].append(name)
        for meter, names in out_of_range_names.items():
            symbols = format_symbols(names, run.protocol)
            yield Message("At some points {what} would be off the scale of {meter}.", what=symbols, meter=meter)
        if listed := join_messages(map(run.protocol.get_identifier, self.readings_without_uncertainty)):
            yield Message(
                "This is only a lower bound, as these readings have no ± and no instrument: {names}.", names=listed
            )
        if listed := join_messages(
            run.protocol.get_identifier(name) for name in self.guessed_names if name in run.columns
        ):
            yield Message("The protocol gives no values for {names}, so they are guessed.", names=listed)


def build_plan(
    rig: PlannedRig, requested_range: tuple[str, str] | None = None, targets: Mapping[str, str] | None = None
) -> Plan:
    """Build the plan over `requested_range`, a quantity's name and its range as text.

    `targets` are by result, with "" for the main one. They default to the bands of the references, or else to 5 %.
    """
    result, x_quantity, guessed_names = sweep_working_range(rig, requested_range)
    if not result.result_names:
        raise InputError(
            "no-result", "the protocol has no result to plan for.", "Add a formula.", Location(rig.protocol.name)
        )
    main_name = get_featured_names(result)[-1]
    selected = [_parse_requested_target(result, name or main_name, text) for name, text in (targets or {}).items()]
    selected = selected or sorted(build_reference_targets(result), key=lambda target: target.quantity.name != main_name)
    default_target = UncertaintyTarget(result.protocol.get_quantity(main_name), _DEFAULT_TARGET, is_default=True)
    if not selected and (default_target.compute_half_widths(result) > 0).any():
        selected = [default_target]
    return Plan(result, x_quantity, [_assess_target(result, target, x_quantity) for target in selected], guessed_names)


def format_plan_title(plan: Plan) -> Message:
    return Message("{title}: a plan from the simulated rig", title=plan.result.protocol.title)


def build_plan_rows(plan: Plan) -> list[list[str]]:
    """Build a table, with its header, of each result's ± at a few points and of the main result's limiting factor."""
    result = plan.result
    x_quantity = plan.x_quantity
    sweeps = split_into_sweeps(plan.result)
    errors = {name: plan.compute_relative_errors(name) for name in remove_redundant_names(result, plan.result_names)}
    errors = {name: values for name, values in errors.items() if (get_half_widths(values) > 0).any()}
    if not errors:
        return []
    headings = [f"± {result.protocol.get_quantity(name).symbol}" for name in errors]
    last_heading = Message("{symbol} is limited by", symbol=plan.main_quantity.symbol)
    rows = [[x_quantity.symbol if x_quantity else "", *headings, last_heading]]
    for _, indices in sweeps:
        if x_quantity:
            positions = np.linspace(0, len(indices) - 1, _TABLE_ROW_COUNT if len(sweeps) < 3 else 2)
            indices = indices[np.unique(positions.round().astype(int))]
        for index in indices.tolist():
            x = format_planned_value(plan.x_values[index], x_quantity) if x_quantity else ""
            cells = [_format_uncertainty_cell(values, index) for values in errors.values()]
            has_main_result = not np.isnan(plan.main_errors.value[index])
            factors = find_limiting_factors(result, plan.main_errors, index) if has_main_result else []
            label = join_messages(filter(None, [plan.get_point_label(index), x]))
            rows.append([label, *cells, factors[0].title if factors else "–"])
    return rows


def describe_plan_basis(plan: Plan) -> list[Message]:
    """Describe the rig that the plan assumes, so that nobody mistakes the simulator's values for their own."""
    run = plan.result.run
    constants = defaultdict(list)
    assumed_meters = {}
    for name, column in run.columns.items():
        quantity = run.protocol.get_quantity(name)
        family = run.protocol.get_family(name).name
        values = plan.result.points.get_nominal_values(name)
        if np.ptp(values) == 0 and (quantity.geometry or family == name):
            text = format_planned_value(values[0], quantity)
            if column.limits is not None:
                text = join_messages([text, format_absolute_uncertainty(column.limits[0], quantity)], " ± ")
            constants[run.protocol.get_identifier(name if family in run.columns else family)].append(text)
        binding = find_binding(run.channel_bindings, name)
        if binding and binding.instrument.assumed and not binding.calibration:
            assumed_meters[binding.meter] = binding.identifier
    sentences = []
    if constants:
        assignments = (join_messages([name, join_messages(texts, " / ")], " = ") for name, texts in constants.items())
        sentences.append(Message("Planned for {values}.", values=join_messages(assignments)))
    if meters := join_messages(assumed_meters.values()):
        sentences.append(Message("The errors of these instruments are assumed: {meters}.", meters=meters))
    return sentences


def _format_uncertainty_cell(errors: Uncertain, point_index: int) -> str:
    if np.isnan(errors.value[point_index]):
        return "–"
    text = format_fraction_as_percent(errors.U95[point_index])
    return join_messages(["≥", text], "") if errors.lower_bound[point_index] else text


def _parse_requested_target(result: Result, name: str, text: str) -> UncertaintyTarget:
    identifier = result.protocol.get_identifier(name)
    with add_error_location(Location(option=Option("target", f"{name}={text}"))):
        if not result.evaluated.repeats.get_present_mask(name).any():
            names = join_messages(map(result.protocol.get_identifier, result.result_names))
            raise InputError(
                "unknown-result", "the planned run gives no {name}.", "It gives: {names}.", name=identifier, names=names
            )
        target = parse_target(text, result.protocol.get_quantity(name))
        if np.isnan(target.compute_half_widths(result)).all():
            raise InputError(
                "invalid-target", "{name} is zero at every point.", "Give the target in its unit.", name=identifier
            )
        return target


def _assess_target(result: Result, target: UncertaintyTarget, x_quantity: Quantity | None) -> TargetAssessment:
    widths = target.compute_half_widths(result)
    sentences = _describe_target(result, target)
    advice, advised_result = build_advice(result, target, np.ones(len(widths), bool), x_quantity)
    is_lower_bound = target.compute_errors(result).lower_bound.any()
    if advice:
        is_partly_met = (widths <= target.max_uncertainty).any()
        sentences.append(
            Message("Some points will miss it.") if is_partly_met else Message("As it stands, the rig misses it.")
        )
        inconclusive = replace(target, max_uncertainty=INCONCLUSIVE_BAND_FACTOR * target.max_uncertainty)
        if target.reference and (widths > inconclusive.max_uncertainty).any():
            limit = inconclusive.display_text
            sentences.append(Message("A point that is worse than {size} cannot confirm the law at all.", size=limit))
    elif not is_lower_bound:
        sentences.append(Message("Every point will meet it."))
    elif limit := _format_allowed_limit(result, target):
        sentences.append(Message("Every point will meet it if each reading with no ± is good to {size}.", size=limit))
    else:
        sentences.append(Message("The errors that are known stay within it."))
    return TargetAssessment(
        target, not (advice or is_lower_bound), join_messages(sentences, " "), advice, advised_result
    )


def _describe_target(result: Result, target: UncertaintyTarget) -> list[Message]:
    """Describe `target`, and the uncertainty that is compared with it if that is not the main result's relative ±."""
    fields = {"symbol": target.quantity.symbol, "size": target.display_text}
    if target.reference:
        text = Message("The target for {symbol} is {size}, the band of {law}.", law=target.reference.title, **fields)
    elif target.is_default:
        text = Message("No law with a band holds here, so the target for {symbol} is labrig's own: {size}.", **fields)
    else:
        text = Message("The target for {symbol} is {size}.", **fields)
    widths = target.compute_half_widths(result)
    own_widths = replace(target, reference=None).compute_half_widths(result)
    if not (widths > 0).any():
        return [text]
    span = target.format_uncertainty_range(widths)
    if not np.allclose(widths, own_widths, rtol=0.05, equal_nan=True):
        return [text, Message("With the errors of what the law rests on, the test is good to {span}.", span=span)]
    if target.quantity.name != get_featured_names(result)[-1] or not target.is_relative:
        return [text, Message("It will be known to {span}.", span=span)]
    return [text]


@np.errstate(all="ignore")
def _format_allowed_limit(result: Result, target: UncertaintyTarget) -> str:
    """Format the common relative limit of error that the readings without a ± may have, or "" if there is none."""
    columns = dict(result.run.columns)
    for name, column in columns.items():
        if result.points.get_column(name).lower_bound.any():
            limits = _PROBE_RELATIVE_LIMIT * np.abs(column.values)
            if column.limits is not None:
                limits = np.where(np.isnan(column.limits), limits, column.limits)
            columns[name] = replace(column, limits=limits)
    variances = target.compute_half_widths(result) ** 2
    increases = (
        target.compute_half_widths(reduce_run(replace(result.run, columns=columns), result.experiment)) ** 2 - variances
    )
    ratios = np.where(increases > 0, (target.max_uncertainty**2 - variances) / increases, np.inf)
    limit = _PROBE_RELATIVE_LIMIT * np.sqrt(np.nanmin(ratios))
    if not 0 < limit < np.inf:
        return ""
    return FormattedNumber(f"{round_in_direction(100 * min(limit, _MAX_ALLOWED_LIMIT), -1):g} %")


def _build_target_panel(plan: Plan, target: UncertaintyTarget, advised_result: Result) -> Panel:
    quantity = target.quantity
    scale = 100 if target.is_relative else 1 / target.quantity.unit.scale
    widths, advised_widths = (scale * target.compute_half_widths(result) for result in (plan.result, advised_result))
    has_advice = advised_result is not plan.result
    curves = list[Curve]()
    points = []
    if x_quantity := plan.x_quantity:
        x = x_quantity.unit.from_si(plan.x_values)
        x_label = _build_axis_label(x_quantity.symbol, x_quantity.unit.localizable_symbol)
        x_axis = Axis(x_label, x_quantity.title, has_wide_range(x, LOG_SPACING_RATIO), name=x_quantity.name)
        x_limits = np.array([np.nanmin(x), np.nanmax(x)])
        curves += _iter_sweep_curves(plan, x, widths, advised_widths if has_advice else np.full(len(x), np.nan))
        if len(split_into_sweeps(plan.result)) == 1:
            for style_index, (title, values) in enumerate(_iter_instrument_contributions(plan.result, target), 2):
                curves.append(Curve("series", title, x, scale * values, style_index, dashes=1))
    else:
        x = np.arange(1.0, len(widths) + 1)
        x_axis = Axis(Message("point"), is_integer=True)
        x_limits = np.array([0.5, len(x) + 0.5])
        for index in np.flatnonzero(~np.isnan(widths)).tolist():
            title = plan.get_point_label(index) or Message("as the rig stands")
            points.append(MarkerSeries(title, x[[index]], widths[[index]], style_index=index))
        if has_advice:
            points.append(MarkerSeries(Message("with the advice"), x, advised_widths, style_index=len(x), fill_index=1))
    if target.max_uncertainty:
        curves.append(
            Curve("published", Message("target"), x_limits, np.full(2, scale * target.max_uncertainty), dashes=2)
        )
    y = np.concatenate([widths, advised_widths, [scale * target.max_uncertainty or np.nan]])
    is_logarithmic = has_wide_range(y, _LOG_AXIS_RATIO)
    y_label = (
        "± ",
        *_build_axis_label(quantity.symbol, "%" if target.is_relative else quantity.unit.localizable_symbol),
    )
    y_axis = Axis(y_label, log=is_logarithmic, limits=(np.nanmin(y) / 2 if is_logarithmic else 0, None))
    return Panel(x_axis, y_axis, points, curves)


def _iter_sweep_curves(plan: Plan, x: Array, widths: Array, advised_widths: Array) -> Iterator[Curve]:
    sweeps = split_into_sweeps(plan.result)
    for style_index, (label, indices) in enumerate(sweeps):
        title = plan.get_point_label(indices[0]) if label else Message("as the rig stands")
        if not np.isnan(widths[indices]).all():
            yield Curve("series", title, x[indices], widths[indices], style_index)
        if not np.isnan(advised_widths[indices]).all():
            title = Message("{group}, with the advice", group=title) if label else Message("with the advice")
            yield Curve(
                "series", title, x[indices], advised_widths[indices], style_index + (len(sweeps) == 1), int(bool(label))
            )


def _iter_instrument_contributions(result: Result, target: UncertaintyTarget) -> Iterator[tuple[str, Array]]:
    """Yield the title and the half-widths of each dominant instrument alone, if there are several."""
    errors = target.compute_errors(result)
    widths = target.compute_half_widths(result)
    if not (widths > 0).any():
        return
    indices = (int(np.nanargmax(widths)), int(np.nanargmin(widths)))
    factors = [*find_limiting_factors(result, errors, index) for index in indices]
    factors.sort(key=lambda factor: -factor.share)
    dominant = list({factor.remedy: factor for factor in factors if factor.share > _MIN_PLOTTED_SHARE}.values())
    for factor in dominant[:_MAX_CONTRIBUTION_CURVE_COUNT] if len(dominant) > 1 else ():
        components = {source: values for source, values in errors.components.items() if source.remedy == factor.remedy}
        subject = factor.meter or join_messages(map(result.protocol.get_identifier, factor.readings)) or factor.title
        yield Message("from {what} alone", what=subject), get_half_widths(Uncertain(errors.value, components))


def _build_axis_label(symbol: str, unit: str) -> tuple[str, ...]:
    return (LabelSymbol(symbol), ", ", unit) if unit else (LabelSymbol(symbol),)
