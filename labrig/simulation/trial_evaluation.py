"""Evaluating a protocol's formulas and conditions on plain values that need not form a complete point."""

from collections.abc import Mapping, Sequence
from typing import override

import numpy as np

from labrig.model.values import Value
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.schema import DerivationRule
from labrig.reduction.calculator import Calculator
from labrig.reduction.evaluation_table import EvaluationTable
from labrig.reduction.experiment import Experiment
from labrig.runs.run import Run
from labrig.session.file_format import Entry, EntryValues
from labrig.uncertainty.uncertain import create_exact

type PlainValues = Mapping[str, Value | str | None]  # text for a choice or a label; None for a skipped reading


class _LenientEvaluationTable(EvaluationTable):
    @override
    def reject_points(self, *arguments: object, **keywords: object) -> None:
        """Leave a value that cannot be computed as NaN."""


def create_trial_calculator(
    protocol: CompiledProtocol,
    points: Sequence[PlainValues],
    rules: Mapping[str, Sequence[DerivationRule]] | None = None,
) -> Calculator:
    """Create a calculator for `points`, with exact values. Use it under `np.errstate(all="ignore")`."""
    tags = {}
    columns = {}
    for name in dict.fromkeys(name for point in points for name, value in point.items() if value):
        values = [point.get(name) for point in points]
        if name in protocol.tags:
            tags[name] = [str(value or "") for value in values]
        else:
            columns[name] = create_exact(
                np.array([value.si if isinstance(value, Value) else np.nan for value in values])
            )
    run = Run("", protocol, {}, range(1, len(points) + 1), {}, tags)
    table = _LenientEvaluationTable(run, np.arange(len(points)), columns)
    return Calculator(table, Experiment(), rules or protocol.derivation_rules)


@np.errstate(all="ignore")
def is_condition_met(condition: str, protocol: CompiledProtocol, point: PlainValues) -> bool:
    return not condition or bool(create_trial_calculator(protocol, [point]).evaluate_condition(condition)[0])


def to_plain_values(values: EntryValues) -> PlainValues:
    return {name: value.value if isinstance(value, Entry) else value for name, value in values.items()}
