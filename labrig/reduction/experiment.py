"""The hooks for the parts of a built-in experiment that its protocol file cannot express."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from labrig.model.values import Value
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.rig import Rig
from labrig.reduction.calculator import CalculatorHooks
from labrig.reduction.comparisons import Comparison
from labrig.reduction.evaluation_table import EvaluatedRun, EvaluationTable
from labrig.reduction.grouping import Groups
from labrig.reduction.input_requirements import InputRequirement
from labrig.runs.run import Run
from labrig.uncertainty.sources import Mask
from labrig.uncertainty.uncertain import Uncertain


class CompoundInput(ABC):
    """One typed answer that gives several readings. A step refers to it by its name."""

    title: str
    hint: str
    marker: str  # the reading that every answer gives, if only as None
    columns: tuple[str, ...]  # the equivalent columns of a sheet
    sheet_hint: str

    @abstractmethod
    def parse_values(self, text: str, rig: Rig | None) -> Mapping[str, str | None]:
        """Parse `text` into readings, each as the text that would be typed for it."""

    @abstractmethod
    def format_values(self, values: Mapping[str, Value | str | None], rig: Rig | None) -> str:
        """Format `values` as an answer that `parse_values` accepts."""

    @abstractmethod
    def get_presets(self, protocol: CompiledProtocol, rig: Rig | None) -> Mapping[str, str]:
        """Return the typical answers, each with its title."""


@dataclass(frozen=True, slots=True)
class RigComponent:
    """A part of a rig that only some points use, such as a grid, with its values as text."""

    title: str
    table: str  # its key in the rig file
    values: Mapping[str, str]
    select_rows: Callable[[Run], Mask]


class Experiment(CalculatorHooks):
    """The default hooks, which do nothing. The subclasses are in labrig/experiments."""

    # By label that `build_labels` returns, the text to display.
    label_texts: Mapping[str, str] = {}
    compound_inputs: Mapping[str, CompoundInput] = {}

    def get_rig_components(self, rig: Rig) -> list[RigComponent]:
        return []

    def prepare_table(self, table: EvaluationTable) -> list[InputRequirement]:
        """Fill in the implied values of `table`, and return the requirements beyond those of the protocol."""
        return []

    def match_groups(self, runs: Sequence[EvaluatedRun], labels: Sequence[str] = ()) -> Groups | None:
        """Group equal specimens across protocols and pipes. `labels` is given only for a single run."""
        return None

    def evaluate_claims(self, runs: Sequence[EvaluatedRun], groups: Groups) -> list[Comparison]:
        """Return a comparison for each claim of the protocol that `runs` can test."""
        return []

    def get_fit_means(self, groups: Groups, names: Sequence[str]) -> Mapping[str, Uncertain]:
        """Return the columns `names` for a fit over groups."""
        return {name: groups[name] for name in names if name in groups}

    def find_redundant_results(self, table: EvaluationTable) -> list[str]:
        """Find the results that duplicate others in `table`. Displayed tables omit them."""
        return []

    def needs_other_runs(self, run: EvaluatedRun) -> bool:
        """Return whether a study must reduce `run` again with the results of the other runs."""
        return False
