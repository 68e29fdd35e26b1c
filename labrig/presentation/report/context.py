"""What the sections of a report need beyond the analysis: the language, the citations and the worked examples."""

import tomllib
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from labrig.presentation.document import ItemList
from labrig.presentation.formatting import UncertaintyKind, get_featured_names
from labrig.presentation.localizer import ReportLocalizer, abbreviate_paths
from labrig.presentation.sections.context import SectionContext
from labrig.presentation.sections.worked_example import WorkedExample
from labrig.presentation.summary import TypicalResult, find_typical_result
from labrig.reduction.result import Result, Study
from labrig.uncertainty.sources import Mask


class Citations:
    """The works that one report cites, numbered in the order of their first citation."""

    def __init__(self, language: str) -> None:
        self._language = language
        self._numbers: dict[str, int] = {}

    def cite(self, *keys: str) -> str:
        """Return a citation such as " [1, 3]". A key that is not in the bibliography is printed as the entry."""
        numbers = sorted({self._numbers.setdefault(key, len(self._numbers) + 1) for key in keys if key})
        return f"\u00a0[{', '.join(map(str, numbers))}]" if numbers else ""

    @property
    def entries(self) -> list[str]:
        works = [load_bibliography().get(key, {"en": key}) for key in self._numbers]
        return [work.get(self._language, work["en"]) for work in works]

    def build_list(self) -> ItemList:
        return ItemList([(entry,) for entry in self.entries], numbered=True)


class ReportContext(SectionContext):
    """An analysis that is presented in `language`, in a report or on the page."""

    def __init__(self, analysis: Result | Study, language: str, uncertainty_kind: UncertaintyKind) -> None:
        super().__init__(analysis, uncertainty_kind)
        self.protocols = {run.protocol.name: run.protocol for run in self.runs}
        self.short_file_names = abbreviate_paths([run.source for run in self.runs])
        self.citations = Citations(language)
        translations = {**protocol.translations.get(language, {}) for protocol in self.protocols.values()}
        bindings = [*run.channel_bindings.values() for run in self.runs]
        instrument_titles = {binding.meter: binding.instrument.title for binding in bindings}
        self.localizer = ReportLocalizer(language, translations, self.short_file_names, instrument_titles)

    @cached_property
    def typical_result(self) -> TypicalResult | None:
        return find_typical_result(self.analysis, self.uncertainty_kind)

    @cached_property
    def worked_examples(self) -> list[WorkedExample]:
        """Each protocol's point with the most results. The first example also has its secondary results."""
        best_points: dict[str, tuple[float, Result, int, str]] = {}
        for result in self.results:
            points = result.points
            result_counts = np.sum([points.get_present_mask(name) for name in result.result_names], axis=0)
            has_zero_result = np.any([points.get_nominal_values(name) == 0 for name in result.result_names], axis=0)
            # Ties go to non-outliers, then to nonzero results, then to the typical group.
            scores = result_counts - (
                result.outlier_mask / 2 + has_zero_result / 4 + ~self.get_typical_mask(result) / 8
            )
            point_index = int(np.argmax(scores))
            derived_names = {step.name for step in points.derivations if step.mask[point_index]}
            names = [name for name in (*result.result_names, *get_featured_names(result)) if name in derived_names]
            if names and np.max(scores) > best_points.get(result.protocol.name, (-1,))[0]:
                best_points[result.protocol.name] = np.max(scores), result, point_index, names[-1]
        return [
            WorkedExample(self, result, point_index, name, () if index else result.result_names)
            for index, (_, result, point_index, name) in enumerate(best_points.values())
        ]

    def list_protocol_results(self, protocol_name: str) -> list[Result]:
        return [result for result in self.results if result.protocol.name == protocol_name]

    def get_typical_mask(self, result: Result) -> Mask:
        """Return the mask of the points that belong to the typical group. In a study, it selects none."""
        typical = self.typical_result
        if not typical or result is not self.analysis:
            return np.zeros(len(result.points), bool)
        return np.asarray(typical.groups.group_indices[result.repeat_indices] == typical.group_index)


@cache
def load_bibliography() -> dict[str, dict[str, str]]:
    return tomllib.loads(Path(__file__).with_name("bibliography.toml").read_text("utf-8"))
