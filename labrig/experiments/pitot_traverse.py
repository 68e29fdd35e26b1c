"""A Pitot traverse computes the flow itself, so a given flow becomes `metered_flow`, to be compared with it."""

from labrig.core.messages import Message
from labrig.reduction.evaluation_table import EvaluationTable
from labrig.reduction.experiment import Experiment
from labrig.reduction.input_requirements import InputRequirement


class PitotTraverseExperiment(Experiment):
    def prepare_table(self, table: EvaluationTable) -> list[InputRequirement]:
        if "flow" in table and "metered_flow" in table.run.protocol.known_quantities:
            table.fill_missing("metered_flow", table["flow"], Message("the flow rate that the run gives"))
            del table.values["flow"]
            table.derivations[:] = [derivation for derivation in table.derivations if derivation.name != "flow"]
        return []


EXPERIMENT = PitotTraverseExperiment()
