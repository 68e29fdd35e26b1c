"""The full calculation of one point, rebuilt from the derivations that computed it."""

from collections.abc import Iterable
from dataclasses import dataclass

from labrig.core.messages import Message
from labrig.formula.tree import Formula
from labrig.model.quantities import Quantity, split_member_name
from labrig.protocol.rig import find_binding
from labrig.reduction.evaluation_table import EvaluationTable
from labrig.uncertainty.uncertain import Uncertain


@dataclass(frozen=True, slots=True)
class WorkedStep:
    """A reading, or a result with its formula or explanation. Every name in `formula` is an earlier step."""

    quantity: Quantity
    value: Uncertain  # of length 1
    formula: Formula | None = None
    explanation: str = ""
    is_reading: bool = False


def build_worked_example(table: EvaluationTable, point_index: int, names: Iterable[str]) -> list[WorkedStep]:
    """List the readings and then the derivations that lead to `names` for one point, in dependency order.

    The first member of a numbered family represents the others, unless a later step needs them.
    """
    names = list(names)
    derivations = {derivation.name: derivation for derivation in table.derivations if derivation.mask[point_index]}
    steps: dict[str, WorkedStep] = {}

    def visit_quantity(name: str) -> None:
        if name in steps or not table.get_present_mask(name)[point_index]:
            return
        quantity = table.run.protocol.get_quantity(name)
        value = table.values[name][point_index]
        if derivation := derivations.get(name):
            for input_name in derivation.inputs:
                visit_quantity(input_name)
            steps[name] = WorkedStep(quantity, value, derivation.formula, derivation.explanation)
        else:
            steps[name] = WorkedStep(quantity, value, explanation=_describe_corrections(table, name), is_reading=True)

    for name in names:
        family, number = split_member_name(name)
        if number in (None, 1) or f"{family}_1" not in names or name not in derivations:
            visit_quantity(name)
    return sorted(steps.values(), key=lambda step: not step.is_reading)


def _describe_corrections(table: EvaluationTable, name: str) -> str:
    binding = find_binding(table.run.channel_bindings, name)
    column = table.run.columns.get(name)
    is_corrected = (
        (column and column.zero) or (binding and binding.calibration) or name in table.notes.zero_corrected_names
    )
    return Message("after its zero and calibration") if is_corrected else ""
