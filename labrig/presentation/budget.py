"""The uncertainty budget as it is presented, and the error to reduce first."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

from labrig.core.messages import FormattedNumber, Identifier, Message, join_messages
from labrig.model.quantities import Quantity
from labrig.presentation.document import (
    Bar,
    Phrase,
    Strong,
    Table,
    build_number_column,
    build_text_column,
    capitalize,
)
from labrig.presentation.formatting import UncertaintyKind, get_results
from labrig.reduction.readings import find_readings_without_uncertainty
from labrig.reduction.result import Result, Study
from labrig.uncertainty.budget import Contribution, compute_budget, find_dominant_remedy
from labrig.uncertainty.rounding import format_significant
from labrig.uncertainty.uncertain import Uncertain

_MAX_ROW_COUNT = 8
_MIN_SHARE = 5e-4  # a smaller share would be printed as 0.0 %


@dataclass(frozen=True, slots=True)
class BudgetRow:
    """The error sources that share a title, added in quadrature. `u` and `limit` are in SI."""

    title: str
    u: float
    limit: float
    share: float


@dataclass(frozen=True)
class Budget:
    """The budget of `value`, which is a single result of `analysis`. Its shares follow `uncertainty_kind`."""

    analysis: Result | Study
    quantity: Quantity
    value: Uncertain
    uncertainty_kind: UncertaintyKind = "gum"

    @cached_property
    def contributions(self) -> list[Contribution]:
        contributions = compute_budget(self.value)
        if self.uncertainty_kind == "gum":
            return contributions
        total = sum(contribution.limit**2 for contribution in contributions)
        return [replace(contribution, share=contribution.limit**2 / total) for contribution in contributions]

    @cached_property
    def rows(self) -> list[BudgetRow]:
        """One row for each title, in descending order of share. The smallest rows are combined into one."""
        contributions_by_title = defaultdict(list)
        for contribution in self.contributions:
            # The like errors of dp_1, dp_2 and so on share the row of dp.
            title = self._replace_quantities(contribution.source.title or contribution.source.name, "identifier")
            contributions_by_title[title].append(contribution)
        rows = [_combine_rows(capitalize(title), parts) for title, parts in contributions_by_title.items()]
        rows.sort(key=lambda row: -row.share)
        major_rows = [row for row in rows[:_MAX_ROW_COUNT] if row.share > _MIN_SHARE]
        minor_rows = rows[len(major_rows) :]
        if len(minor_rows) < 2:
            return rows
        return [*major_rows, _combine_rows(Message("The other sources ({count})", count=len(minor_rows)), minor_rows)]

    @property
    def notes(self) -> list[Message]:
        """The sentences that qualify the budget: that it is incomplete, or that it is empty."""
        if self.value.lower_bound[0]:
            names = format_readings_without_uncertainty(self.analysis)
            return [
                Message("The sum is only a lower bound, as it leaves out the readings with no ±: {names}.", names=names)
            ]
        if not self.rows:
            return [Message("All that {symbol} comes from is taken as exact.", symbol=self.quantity.symbol)]
        return []

    def format_error(self, si_error: float, digits: int = 2) -> FormattedNumber:
        return FormattedNumber(format_significant(si_error / self.quantity.unit.scale, digits))

    def describe_dominant_error(self) -> Message:
        remedy, share, _ = self._find_dominant_remedy()
        return Message(
            "What limits it most: {remedy}, with {share:.0f} % of the variance.", remedy=remedy, share=100 * share
        )

    def describe_improvement(self) -> Message:
        remedy, share, remaining_fraction = self._find_dominant_remedy()
        return Message(
            "To improve first: {remedy}, with {share:.0f} % of the variance. "
            "Halving those errors would cut the uncertainty by {gain:.0f} %.",
            remedy=remedy,
            share=100 * share,
            gain=100 * (1 - remaining_fraction),
        )

    def build_table(self, caption: Phrase) -> Table:
        """Build the table for the terminal and reports. The page and the Excel export lay out `rows` themselves."""
        unit = self.quantity.unit.localizable_symbol
        rows = [*self.rows, BudgetRow("", self.value.u[0], self.value.limit[0], 1)]
        columns = [
            build_text_column(
                Message("Source of error"), [*(row.title for row in self.rows), Strong(Message("Combined"))]
            ),
            build_text_column("", [*(Bar(row.share) for row in self.rows), ""]),
            build_number_column(Message("Share, %"), [FormattedNumber(f"{100 * row.share:.1f}") for row in rows]),
            build_number_column(
                join_messages(filter(None, [Message("Standard uncertainty"), unit])),
                [self.format_error(row.u) for row in rows],
            ),
            build_number_column(
                join_messages(filter(None, [Message("Limit of error"), unit])),
                [self.format_error(row.limit) for row in rows],
            ),
        ]
        return Table(caption, columns, note=tuple(self.notes), is_foldable=False)

    def _find_dominant_remedy(self) -> tuple[str, float, float]:
        """Call `find_dominant_remedy`, with each quantity named by its symbol, which fits any grammatical case."""
        contributions = []
        for contribution in self.contributions:
            remedy = self._replace_quantities(contribution.source.remedy, "symbol")
            contributions.append(replace(contribution, source=replace(contribution.source, remedy=remedy)))
        return find_dominant_remedy(contributions)

    def _replace_quantities(self, value: Any, attribute: Literal["identifier", "symbol"]) -> Any:
        """Replace each quantity that `value` names by that `attribute` of its family. A meter's name is unchanged."""
        if isinstance(value, Message):
            parameters = {key: self._replace_quantities(item, attribute) for key, item in value.parameters.items()}
            return Message(value.template, **parameters)
        protocol = self.analysis.protocol
        if (
            isinstance(value, Identifier)
            and any(value in result.points.values for result in get_results(self.analysis))
            and protocol.get_quantity(value).title == value.title_message
        ):
            return getattr(protocol.get_family(str(value)), attribute)
        return value


def format_readings_without_uncertainty(analysis: Result | Study) -> Message:
    return join_messages(find_readings_without_uncertainty([result.points for result in get_results(analysis)]))


def _combine_rows(title: str, parts: Sequence[Contribution | BudgetRow]) -> BudgetRow:
    u = math.hypot(*(part.u for part in parts))
    limit = math.hypot(*(part.limit for part in parts))
    return BudgetRow(title, u, limit, sum(part.share for part in parts))
