"""One result of one point in full: the inputs, each formula with its numbers, and the uncertainty budgets."""

from collections.abc import Iterable, Sequence

from labrig.core.messages import Message, join_messages
from labrig.model.units import get_si_unit
from labrig.presentation.budget import Budget
from labrig.presentation.document import (
    Equation,
    Equations,
    MathRow,
    Paragraph,
    Phrase,
    Strong,
    Word,
    build_paragraph,
    capitalize,
    join_phrases,
)
from labrig.presentation.formatting import (
    append_unit,
    format_equation,
    format_estimate,
    format_group_names,
    format_label,
    format_number,
    format_relative_half_width,
    get_half_widths,
)
from labrig.presentation.sections.context import SectionContext
from labrig.presentation.typesetting import (
    build_equation,
    parse_symbol,
    typeset_formula,
    typeset_number,
    typeset_symbolic_formula,
)
from labrig.reduction.result import Result
from labrig.reduction.worked_example import WorkedStep, build_worked_example

_MAX_LISTED_INPUT_COUNT = 30
_FLUID_PROPERTY_NAMES = {"density", "viscosity", "saturation_pressure", "vapour_fraction", "compressibility"}
_FLUID_STATE_NAMES = {"temperature", "air_pressure", "humidity"}


class WorkedExample:
    """The calculation of the result `name` at one point of `result`, and then of the results `extra_names`."""

    def __init__(
        self, context: SectionContext, result: Result, point_index: int, name: str, extra_names: Sequence[str] = ()
    ) -> None:
        self.context = context
        self.result = result
        self.point_index = point_index
        self.quantity = context.get_quantity(name)
        self._main_steps = self._index_steps([name])
        self.steps = self._index_steps(extra_names) | self._main_steps
        derivations = [derivation for derivation in result.points.derivations if derivation.mask[point_index]]
        self._input_names = {derivation.name: derivation.inputs for derivation in derivations}
        self._order = {derivation.name: index for index, derivation in enumerate(derivations)}

    @property
    def point_name(self) -> Message:
        """The row or point number, with the point's label and, in a study, its file."""
        result = self.result
        label = self.result.labels[self.point_index]
        row_name = result.run.format_row_name(int(result.points.row_indices[self.point_index]))
        details = [] if label.isdigit() else [format_label(label, result)]
        if len(self.context.runs) > 1:
            details.append(result.run.source)
        return Message("{label} ({others})", label=row_name, others=join_messages(details)) if details else row_name

    @property
    def budget(self) -> Budget:
        value = self.result.points.values[self.quantity.name][self.point_index]
        return Budget(self.result, self.quantity, value, self.context.uncertainty_kind)

    def list_budgets(self) -> list[tuple[Message, Budget]]:
        """List the budget of the point and, if the point is one of several repeats, that of their mean."""
        result = self.result
        name = self.quantity.name
        budgets = [(Message("This point"), self.budget)]
        groups, group_index = result.find_mean(name, self.point_index)
        has_repeats = groups.counts[group_index] > 1 and not result.protocol.curves
        if has_repeats and name in groups and name not in result.protocol.group_level_results:
            title = Message("The mean for {label}", label=format_group_names(result, groups, [group_index])[0])
            budgets.append(
                (title, Budget(result, self.quantity, groups[name][group_index], self.context.uncertainty_kind))
            )
        return budgets

    def list_computed_steps(self, *, is_main: bool) -> list[WorkedStep]:
        """List the steps, other than fluid properties, that lead to the main result or only to the other results."""
        return [
            step
            for name, step in self.steps.items()
            if (name in self._main_steps) == is_main and not _is_input_step(step)
        ]

    def build_calculation(self) -> list[Paragraph | Equations]:
        """Build the list of all inputs, and the equations that lead to the main result."""
        inputs = self.describe_inputs([step for step in self.steps.values() if not _is_input_step(step)])
        return [inputs, *self.build_equations(self.list_computed_steps(is_main=True))]

    def describe_inputs(self, steps: Sequence[WorkedStep]) -> Paragraph:
        """List the values that `steps` use and do not compute."""
        computed_names = {step.quantity.name for step in steps}
        input_names = {*self._input_names[step_name] for step_name in computed_names} - computed_names
        inputs = [step for name, step in self.steps.items() if name in input_names]
        entries: list[Phrase] = []
        for step in inputs[:_MAX_LISTED_INPUT_COUNT]:
            value = append_unit(format_number(step.value.value[0]), get_si_unit(step.quantity.dimension))
            entries.append((join_messages([step.quantity.symbol, value], " = "),))
        ending = "; …" if len(inputs) > _MAX_LISTED_INPUT_COUNT else "."
        phrase = (capitalize(self.point_name), Message(", in SI units: "), *join_phrases(entries, "; "), ending)
        corrected_symbols = dict.fromkeys(
            self.context.get_family(step.quantity.name).symbol
            for step in inputs
            if step.is_reading and step.explanation
        )
        if corrected_symbols:
            phrase += (" ", Message("Corrected for zero or calibration: "), join_messages(corrected_symbols), ".")
        return Paragraph(phrase, "lead")

    def build_equations(self, steps: Iterable[WorkedStep]) -> list[Equations]:
        """Build the equation of each of `steps`, in the order of evaluation. Return no block if there are no steps."""
        ordered_steps = sorted(steps, key=lambda step: -1 if step.is_reading else self._order[step.quantity.name])
        return [Equations(list(map(self._build_step_equation, ordered_steps)))] if ordered_steps else []

    def describe_result(self) -> Paragraph:
        """State the main result, after the repeated result if that is one of its steps."""
        uncertainty_kind = self.context.uncertainty_kind
        entries = []
        repeated_name = self.result.protocol.repeated
        names = [repeated_name] if repeated_name in self._main_steps else []
        for name in dict.fromkeys([*names, self.quantity.name]):
            quantity = self.steps[name].quantity
            value = self.steps[name].value
            entry: Phrase = (format_equation(quantity, value, 0, uncertainty_kind),)
            is_symmetric = format_estimate(value, 0, quantity.unit).form == "symmetric"
            if is_symmetric and value.value[0] and get_half_widths(value, uncertainty_kind)[0]:
                sign = "" if value.lower_bound[0] else "±"
                entry += (f"\u00a0({sign}", format_relative_half_width(value, 0, uncertainty_kind), "\u00a0%)")
            entries.append(entry)
        return build_paragraph(Strong(Message("Result: ")), *join_phrases(entries, "; "), ".")

    def _index_steps(self, names: Iterable[str]) -> dict[str, WorkedStep]:
        return {step.quantity.name: step for step in build_worked_example(self.result.points, self.point_index, names)}

    def _typeset_value(self, name: str) -> MathRow:
        return typeset_number(float(self.steps[name].value.value[0]))

    def _build_step_equation(self, step: WorkedStep) -> Equation:
        sides = typeset_symbolic_sides(self.context, step)
        value = self._typeset_value(step.quantity.name)
        if step.formula:
            substituted = typeset_formula(step.formula, self._typeset_value)
            if substituted not in (value, sides[-1]):
                sides.append(substituted)
        if unit := get_si_unit(step.quantity.dimension).localizable_symbol:
            value += (Word(join_messages(["\u00a0", unit], "")),)
        label = build_step_label(step)
        explanation = step.explanation
        if step.is_reading and explanation:
            return build_equation((*label, ", ", explanation), [*sides, value])
        return build_equation(label, [*sides, value], (explanation,) if explanation and not step.formula else ())


def is_fluid_property(step: WorkedStep) -> bool:
    """Return whether `step` evaluates a published formula for the fluid, and not a formula of the experiment."""
    return (
        step.quantity.name in _FLUID_PROPERTY_NAMES
        and step.formula is not None
        and set(step.formula.names) <= _FLUID_PROPERTY_NAMES | _FLUID_STATE_NAMES
    )


def typeset_symbolic_sides(context: SectionContext, step: WorkedStep) -> list[MathRow]:
    """Typeset the symbol of the step's quantity, and its formula if it has one."""
    sides: list[MathRow] = [(parse_symbol(step.quantity.symbol),)]
    if step.formula:
        sides.append(typeset_symbolic_formula(step.formula, context.get_symbol))
    return sides


def build_step_label(step: WorkedStep) -> Phrase:
    title = capitalize(step.quantity.title)
    return (title, " (", step.explanation, ")") if step.explanation and step.formula else (title,)


def _is_input_step(step: WorkedStep) -> bool:
    return step.is_reading or is_fluid_property(step) or step.quantity.name == "gravity"
