"""The input that all section builders share."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from labrig.core.messages import Message
from labrig.presentation.document import ItemList, Phrase
from labrig.presentation.formatting import UncertaintyKind, get_results
from labrig.presentation.summary import Summary, build_summary, truncate_list
from labrig.reduction.result import Result, Study
from labrig.uncertainty.sources import Indices

_MAX_FULL_ROW_COUNT = 100
_SAMPLED_ROW_COUNT = 40
_MAX_LIST_ITEM_COUNT = 60


class SectionContext:
    """An analysis and how to present it. If `is_brief`, as in a terminal, tables have only the featured results."""

    def __init__(
        self, analysis: Result | Study, uncertainty_kind: UncertaintyKind = "gum", *, is_brief: bool = False
    ) -> None:
        self.analysis = analysis
        self.uncertainty_kind = uncertainty_kind
        self.is_brief = is_brief
        self.protocol = analysis.protocol
        self.get_quantity = self.protocol.get_quantity
        self.get_family = self.protocol.get_family
        self.results = get_results(analysis)
        self.runs = [result.run for result in self.results]

    @cached_property
    def summary(self) -> Summary:
        return build_summary(self.analysis, self.uncertainty_kind)

    def get_symbol(self, name: str) -> str:
        return self.get_quantity(name).symbol


def sample_rows(row_count: int) -> tuple[Indices, list[Phrase]]:
    """Return the indices of the rows to print, and a note if they are only a sample."""
    if row_count <= _MAX_FULL_ROW_COUNT:
        return np.arange(row_count), []
    note = Message(
        "Only {shown} of the {count} rows are printed, evenly spaced. The results and the figures use them all.",
        shown=_SAMPLED_ROW_COUNT,
        count=row_count,
    )
    return np.linspace(0, row_count - 1, _SAMPLED_ROW_COUNT).round().astype(np.intp), [(note,)]


def build_bullet_list(texts: Sequence[str]) -> ItemList:
    """List the first of `texts`, and count the others."""
    return ItemList([(text,) for text in truncate_list(texts, _MAX_LIST_ITEM_COUNT)])
