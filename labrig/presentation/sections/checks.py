"""The fits to the results, and the verdicts against published references."""

from collections.abc import Iterator, Sequence

import numpy as np

from labrig.core.messages import Identifier, Message, join_messages
from labrig.presentation.document import (
    EQUALS,
    Equation,
    Equations,
    Paragraph,
    Table,
    build_paragraph,
    build_text_column,
    capitalize,
    join_phrases,
)
from labrig.presentation.formatting import (
    MISSING_VALUE,
    format_fit_parameters,
    format_group_names,
    format_label,
    format_signed_percent,
    typeset_fit_formula,
)
from labrig.presentation.sections.context import SectionContext, sample_rows
from labrig.presentation.typesetting import parse_symbol
from labrig.presentation.verdicts import VERDICT_LABELS, compute_relative_differences, get_verdict_groups
from labrig.reduction.comparisons import OUT_OF_RANGE, VERDICTS, Comparison
from labrig.reduction.fits import Fit

_MAX_REPORTED_FIT_COUNT = 12


def build_fits_section(context: SectionContext) -> Iterator[Paragraph | Equations]:
    fits = context.analysis.fits
    if not fits:
        return
    listed_fits = fits if context.is_brief else fits[:_MAX_REPORTED_FIT_COUNT]
    if not context.is_brief:
        yield build_paragraph(
            Message("By least squares. A parameter that is given with no unit is in SI:"), style="lead"
        )
    has_subsets = len({fit.name for fit in fits}) < len(fits)
    yield Equations([build_fit_equation(context, fit, show_keys=has_subsets) for fit in listed_fits])
    if len(listed_fits) < len(fits):
        yield build_paragraph(Message("And {count} more.", count=len(fits) - len(listed_fits)))


def build_fit_equation(context: SectionContext, fit: Fit, *, show_keys: bool) -> Equation:
    """Build the model of `fit` with its parameters. With `show_keys`, the label names the fitted subset of points."""
    keys = [format_label(key, context.analysis) for key in fit.keys.values() if show_keys]
    label = capitalize(join_messages([Identifier(fit.name, fit.title), *keys]))
    symbol = parse_symbol(context.get_symbol(fit.quantity))
    formula = typeset_fit_formula(fit, context.protocol)
    parameters = join_messages(format_fit_parameters(fit, context.protocol, context.uncertainty_kind), "; ")
    return Equation((label,), [(symbol, EQUALS, *formula)], (parameters,), sides=[(symbol,), formula])


def build_verdict_table(context: SectionContext, comparisons: Sequence[Comparison]) -> Table:
    """Tabulate each group's verdict and relative difference for each of `comparisons`."""
    groups = get_verdict_groups(context.analysis, comparisons)
    is_checked = np.any([comparison.check_indices >= 0 for comparison in comparisons], axis=0)
    checked_indices = np.flatnonzero(groups.has_any_point(is_checked))
    sampled_indices, notes = sample_rows(len(checked_indices))
    group_indices = checked_indices[sampled_indices]
    heading = Message("Group") if groups.counts.max() > 1 else Message("Point")
    columns = [build_text_column(heading, format_group_names(context.analysis, groups, group_indices))]
    for comparison in comparisons:
        differences = compute_relative_differences(comparison)
        cells = [
            _format_verdict(VERDICTS[comparison.verdict_indices[index]], differences[index])
            if index >= 0
            else MISSING_VALUE
            for index in comparison.check_indices[groups.first_point_indices[group_indices]].tolist()
        ]
        columns.append(build_text_column(capitalize(Identifier(comparison.name, comparison.title)), cells))
    caption = Message("The verdicts, and the differences from the published values")
    return Table((caption,), columns, note=join_phrases(notes))


def _format_verdict(verdict: str, relative_difference: float) -> Message:
    label = VERDICT_LABELS[verdict]
    if verdict == OUT_OF_RANGE:
        return label
    return Message("{verdict}, {difference} %", verdict=label, difference=format_signed_percent(relative_difference))
