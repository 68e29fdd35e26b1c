"""The report's closing sections: comparison with published work, warnings, sources, discussion and conclusions."""

from collections.abc import Collection, Iterator, Sequence

from labrig.core.messages import FormattedNumber, Message, join_messages
from labrig.presentation.document import (
    EQUALS,
    Block,
    Emphasis,
    ItemList,
    Maths,
    Strong,
    Table,
    TableColumn,
    WritingSpace,
    build_number_column,
    build_paragraph,
    build_text_column,
    capitalize,
    join_phrases,
)
from labrig.presentation.formatting import (
    MISSING_VALUE,
    format_equation,
    format_number,
    format_reference_range,
    get_main_result_name,
)
from labrig.presentation.report.context import ReportContext
from labrig.presentation.sections.checks import build_verdict_table
from labrig.presentation.sections.context import build_bullet_list
from labrig.presentation.summary import MAX_LISTED_CLAIM_COUNT, list_supported_claims
from labrig.presentation.typesetting import parse_symbol, typeset_symbolic_formula
from labrig.presentation.verdicts import describe_comparison, get_verdict_mask, was_tested
from labrig.reduction.comparisons import DISAGREES, INCONCLUSIVE, OUT_OF_RANGE, Comparison, Reference
from labrig.uncertainty.uncertain import compute_asymmetric_interval
from labrig.version import __version__

_MAX_LISTED_PARAMETER_COUNT = 8
_WRITING_SPACE_LINE_COUNT = 8


def build_comparison_section(context: ReportContext) -> Iterator[Block]:
    comparisons = [comparison for comparison in context.analysis.comparisons if comparison.reference]
    claims = [comparison for comparison in context.analysis.comparisons if not comparison.reference]
    if context.analysis.comparisons:
        rule = Message(
            "A result disagrees if it differs from the expected value by more than the band and the 95 % uncertainty "
            "of the difference, added in quadrature. Otherwise it agrees, unless that uncertainty is over twice the "
            "band: then the check is inconclusive."
        )
        yield build_paragraph(rule)
    if comparisons:
        references = {
            repr(comparison.reference): comparison.reference for comparison in comparisons if comparison.reference
        }
        yield _build_references_table(context, references.values())
        yield _build_verdict_list(context, comparisons)
    # The sentence about a reference that was tested on only one group already has all its numbers.
    tabulated = [comparison for comparison in comparisons if (~get_verdict_mask(comparison, OUT_OF_RANGE)).sum() > 1]
    if tabulated:
        yield build_verdict_table(context, tabulated)
    if claims:
        yield build_paragraph(Message("The claims of the papers, tested on these results:"), style="lead")
        yield _build_verdict_list(context, claims)


def _build_verdict_list(context: ReportContext, comparisons: Sequence[Comparison]) -> ItemList:
    tested_first = sorted(comparisons, key=was_tested, reverse=True)
    return build_bullet_list([describe_comparison(comparison, context.analysis) for comparison in tested_first])


def _build_references_table(context: ReportContext, references: Collection[Reference]) -> Table:
    titles = []
    formulas = []
    ranges = []
    bands = []
    for reference in references:
        titles.append((capitalize(reference.title), context.citations.cite(reference.citation)))
        formula = typeset_symbolic_formula(reference.display_formula, context.get_symbol)
        formulas.append(Maths((parse_symbol(context.get_symbol(reference.quantity)), EQUALS, *formula)))
        ranges.append(format_reference_range(reference, context.protocol) or MISSING_VALUE)
        bands.append(FormattedNumber(f"{100 * reference.band:g}") if reference.band else MISSING_VALUE)
    columns = [
        TableColumn((Message("Fit"),), list(titles)),
        build_text_column(Message("Formula"), formulas),
        build_text_column(Message("Holds for"), ranges),
        build_number_column(Message("Band, %"), bands),
    ]
    new_names = {*(*reference.ranges, *reference.arguments) for reference in references}
    new_names.difference_update(context.analysis.result_names, *(run.columns for run in context.runs))
    legend = [
        (join_messages([quantity.symbol, Message(" is the "), quantity.title], ""),)
        for quantity in map(context.get_quantity, sorted(new_names))
    ]
    return Table((Message("The published fits"),), columns, note=(*join_phrases(legend, "; "), ".") if legend else ())


def build_assumptions_section(context: ReportContext) -> Iterator[Block]:
    analysis = context.analysis
    if analysis.assumptions:
        yield build_bullet_list(analysis.assumptions)
    if analysis.warnings:
        yield build_paragraph(Strong(Message("Warnings")), style="lead")
        yield build_bullet_list([capitalize(warning.message) for warning in analysis.warnings])
    else:
        yield build_paragraph(Message("The reduction gave no warning."))


def build_source_files_section(context: ReportContext) -> Iterator[Block]:
    opening = Message("Computed by labrig {version} from these files, given with their SHA-256:", version=__version__)
    yield build_paragraph(opening, style="lead")
    for run in context.runs:
        remark = (" (", Message("synthetic data"), ")") if run.synthetic else ()
        yield build_paragraph(context.short_file_names[run.source], *remark, f": {run.sha256}", style="note")


def build_discussion_section(author_blocks: Sequence[Block]) -> list[Block]:
    if not author_blocks:
        return [WritingSpace(_WRITING_SPACE_LINE_COUNT)]
    notice = Message("This section is the author's own. All the others were written by labrig from the readings.")
    return [build_paragraph(Emphasis(notice, bold=False, italic=True), style="lead"), *author_blocks]


def build_conclusions(context: ReportContext) -> ItemList:
    summary = context.summary
    claim_titles = list_supported_claims(context.analysis)
    agreement = list(summary.agreement)
    if len(claim_titles) > MAX_LISTED_CLAIM_COUNT:  # the summary only counts them
        claims = join_messages(claim_titles, "; ")
        agreement.append(Message("Within the bands of the checks, it holds that {claims}.", claims=claims))
    topics = [summary.result, agreement, [*_compare_published_parameters(context)], [*_suggest_improvements(context)]]
    if summary.alerts:
        topics.insert(0, [Message("None of these conclusions holds until the warning in the summary is settled.")])
    return ItemList([(capitalize(join_messages(sentences, " ")),) for sentences in topics if sentences], numbered=True)


def _compare_published_parameters(context: ReportContext) -> Iterator[str]:
    """State whether each published parameter lies within the 95 % interval of the fitted one."""
    parameters = [
        (fit, name) for fit in context.analysis.fits for name in fit.published if name not in fit.undetermined
    ]
    inside = list[Message]()
    outside = list[Message]()
    for fit, name in parameters[:_MAX_LISTED_PARAMETER_COUNT]:
        quantity = fit.get_parameter_quantity(name)
        value = fit.parameters[name]
        published_value = fit.published[name]
        text = Message(
            "{fitted} against {published} ({title})",
            fitted=format_equation(quantity, value, 0, context.uncertainty_kind),
            published=format_number(quantity.unit.from_si(published_value), 4),
            title=fit.title,
        )
        low, high = compute_asymmetric_interval(value) or (value.value - value.U95, value.value + value.U95)
        (inside if low[0] <= published_value <= high[0] else outside).append(text)
    if inside:
        yield Message(
            "The published value lies within the 95 % interval of the fit for {parameters}.",
            parameters=join_messages(inside, "; "),
        )
    if outside:
        yield Message(
            "The published value lies outside the 95 % interval of the fit for {parameters}.",
            parameters=join_messages(outside, "; "),
        )


def _suggest_improvements(context: ReportContext) -> Iterator[str]:
    analysis = context.analysis
    main_name = get_main_result_name(context.analysis)
    verdicts = {*comparison.verdict_counts for comparison in analysis.comparisons}
    if count := sum(int(result.outlier_mask.sum()) for result in context.results):
        yield Message("Points that stand out from their repeats ({count}) should be measured again.", count=count)
    if main_name and analysis.groups.values[main_name].lower_bound.any():
        yield Message("The true uncertainty is larger than that given here. To find it, state a ± for every reading.")
    if DISAGREES in verdicts:
        yield Message(
            "The errors that were counted do not explain the disagreement, so its cause is still to be found."
        )
    if INCONCLUSIVE in verdicts:
        yield Message("A full test of the laws needs more exact measurements.")
    if context.typical_result and context.typical_result.is_budget_decisive:
        yield context.typical_result.budget.describe_improvement()
