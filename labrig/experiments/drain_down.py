"""The loss of a grid from the time that a tank takes to drain: the values that the rows of its laps only imply."""

import numpy as np

from labrig.core.messages import Message
from labrig.experiments.grids import GridExperiment
from labrig.reduction.calculator import Calculator
from labrig.reduction.evaluation_table import EvaluationTable
from labrig.reduction.input_requirements import InputRequirement
from labrig.runs.datum import DATUM
from labrig.uncertainty.uncertain import select_where


class DrainDownExperiment(GridExperiment):
    def prepare_table(self, table: EvaluationTable) -> list[InputRequirement]:
        if DATUM in table:
            _subtract_datum(table)
        if "head" not in table and "head_end" not in table and (table.get_nominal_values("time") == 0).any():
            self._derive_marks_from_collection(table)
        _forward_fill_grid(table)
        return super().prepare_table(table)

    def _derive_marks_from_collection(self, table: EvaluationTable) -> None:
        """Convert volumes or masses that were read repeatedly from a time of 0 into the levels of laps."""
        levels = table.copy()
        Calculator(levels, self, table.run.protocol.derivation_rules).ensure_computed("head_end")
        if "head_end" in levels:
            table.values["head"] = levels["head_end"]
            del table.values["head_start"]


def _subtract_datum(table: EvaluationTable) -> None:
    datum = table.run.protocol.get_identifier(DATUM)
    cause = Message("the level is below {datum}.", datum=datum)
    for name in filter(table.__contains__, ("head", "head_start", "head_end")):
        head = select_where(table.get_present_mask(DATUM), table.values[name] - table[DATUM], table.values[name])
        table.reject_points(
            "level-below-datum", head.value < 0, name, cause, Message("Check {datum} and its unit.", datum=datum)
        )
        table.values[name] = head
    table.add_assumption(Message("{datum} is subtracted from every head.", datum=datum))


def _forward_fill_grid(table: EvaluationTable) -> None:
    """Copy the geometry of a grid, which is usually written once, from its first lap to the later ones."""
    is_later_lap = (
        table.get_present_mask("head") & (table.get_nominal_values("time") > 0) & ~table.get_present_mask("holes")
    )
    if "holes" in table and is_later_lap.any():
        first_laps = np.maximum.accumulate(np.where(is_later_lap, 0, np.arange(len(table))))
        for name in filter(table.__contains__, ("holes", "hole_diameter", "thickness")):
            table.values[name] = select_where(
                table.get_present_mask(name), table.values[name], table.values[name][first_laps]
            )


EXPERIMENT = DrainDownExperiment()
