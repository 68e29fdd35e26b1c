"""Terminal output of results: a writer for presentation blocks, and the layout of `reduce`, `compare` and `explain`."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from labrig.api.batch import ClassWarning
from labrig.cli.output import (
    print_input_error,
    print_lines,
    print_notices,
    print_paragraph,
    print_section,
    print_table,
    wrap_text,
)
from labrig.core.diagnostics import InputError, Location, format_name_suggestion
from labrig.presentation.budget import Budget
from labrig.presentation.document import Equation, Equations, Paragraph, Table
from labrig.presentation.formatting import UncertaintyKind, append_unit, format_equation, format_number, format_percent
from labrig.presentation.plain_text import render_math, render_phrase, render_table_rows
from labrig.presentation.report.run_summary import RunSummary, format_class_rows
from labrig.presentation.sections.checks import build_fits_section, build_verdict_table
from labrig.presentation.sections.context import SectionContext
from labrig.presentation.sections.results import (
    build_results_section,
    build_summary_section,
    format_changes,
    format_headline,
)
from labrig.presentation.sections.worked_example import WorkedExample
from labrig.presentation.verdicts import describe_comparison, was_tested
from labrig.reduction.comparisons import DISAGREES, INCONCLUSIVE
from labrig.reduction.result import Result, Study

_VERDICT_TABLE_ROW_COUNTS = range(4, 41)  # the sentences cover fewer rows, and more would fill the screen
_MAX_SUGGESTED_LABEL_COUNT = 30
_MAX_LISTED_FILE_COUNT = 5
_MAX_FINITE_DOF = 1e4


def print_blocks(blocks: Iterable[Paragraph | Equations | Table]) -> None:
    for block in blocks:
        match block:
            case Paragraph(phrase):
                print_paragraph(render_phrase(phrase))
            case Equations(equations):
                print_lines(*(*_iter_equation_lines(equation) for equation in equations))
            case Table():
                _print_table_block(block)


def print_analysis(analysis: Result | Study, uncertainty_kind: UncertaintyKind = "gum") -> None:
    context = SectionContext(analysis, uncertainty_kind, is_brief=True)
    print_lines(*format_headline(context), "")
    print_blocks(build_summary_section(context))
    print_blocks(build_results_section(context))
    _print_block_section("Fits", build_fits_section(context))
    _print_verdicts(context)
    print_section("Corrections, replacements and notes", [text for _, text in format_changes(context)])
    print_section("Assumptions", analysis.assumptions)


def print_explanation(result: Result, name: str, point: str | None) -> None:
    """Print the calculation and the budgets of the result `name` at `point`, which is a label or a row number."""
    context = SectionContext(result, is_brief=True)
    example = WorkedExample(context, result, _find_point(result, name, point), name)
    quantity = example.quantity
    steps = example.steps.values()
    _, *notices = format_headline(context)
    print_lines(f"{result.run.source}, {example.point_name}: {quantity.title} {quantity.symbol}", *notices)
    _print_block_section("Readings, in SI", example.build_equations(step for step in steps if step.is_reading))
    _print_block_section("Working", example.build_equations(step for step in steps if not step.is_reading))
    for title, budget in example.list_budgets():
        _print_budget(title, budget)
    if budget.rows:
        print_lines("")
        print_paragraph(budget.describe_improvement())
    print_section("Assumptions", result.assumptions)


def print_class_table(runs: Iterable[RunSummary]) -> None:
    print_table(format_class_rows(runs), left_column_count=3)
    print_lines("Reduce one file to see its uncertainties, assumptions and verdicts.")


def print_class_warnings(warnings: Iterable[ClassWarning]) -> None:
    for warning in warnings:
        count = len(warning.sources)
        names = ", ".join(warning.sources[:_MAX_LISTED_FILE_COUNT])
        if count > _MAX_LISTED_FILE_COUNT:
            names += ", …"
        print_notices([warning], f"in {count} files ({names})" if count > 1 else names)


def raise_for_file_errors(
    errors: Mapping[str, InputError], total: int, failure_description: str, *, has_successes: bool
) -> None:
    """Print each of `errors`, and then raise an InputError that counts them. Do nothing if there are none."""
    if not errors:
        return
    for source, error in errors.items():
        print_input_error(error, source)
    # A fix applies to all files, so it is suggested only if every file needs it.
    distinct_fixes = {error.fixes for error in errors.values()}
    fixes = distinct_fixes.pop() if len(distinct_fixes) == 1 and not has_successes else ()
    cause = f"{len(errors)} of {total} {failure_description}."
    remedy = "The others were." if has_successes else ""
    raise InputError("batch-failed", cause, remedy, fixes=fixes)


def _print_block_section(title: str, section: Iterable[Paragraph | Equations]) -> None:
    if blocks := list(section):
        print_lines("", title)
        print_blocks(blocks)


def _print_table_block(table: Table) -> None:
    numeric_flags = [column.numeric for column in table.columns]
    text_column_count = max((index + 1 for index, numeric in enumerate(numeric_flags) if not numeric), default=0)
    if table.caption:
        print_lines("", render_phrase(table.caption))
    print_table(render_table_rows(table), max(text_column_count, table.key_column_count), table.key_column_count)
    if table.is_abridged:
        print_lines("--csv FILE gives every row.")
    if table.note:
        print_paragraph(render_phrase(table.note))


def _iter_equation_lines(equation: Equation) -> Iterator[str]:
    """Yield the first equality with the label, then the other equalities, and then the remark."""
    symbol, definition, *evaluations = map(render_math, equation.sides)
    first_line = f"  {symbol} = {definition}"
    remark = render_phrase(equation.remark)
    yield f"{first_line}   ({render_phrase(equation.label)})"
    if evaluations:
        yield " = ".join(["  " + " " * len(symbol), *evaluations])
    if remark:
        yield wrap_text(remark, "      ", "        ")


def _print_verdicts(context: SectionContext) -> None:
    """Print a sentence for each tested comparison, with the name that --band takes, and tabulate the disagreements."""
    analysis = context.analysis
    tested = list(filter(was_tested, analysis.comparisons))
    tested_names = {comparison.name for comparison in tested}
    skipped = [comparison for comparison in analysis.comparisons if comparison.name not in tested_names]
    lines = [f"{describe_comparison(comparison, analysis)} [{comparison.name}]" for comparison in tested]
    if skipped_names := dict.fromkeys(comparison.name for comparison in skipped):
        lines.append(f"Out of range, so not judged: {', '.join(skipped_names)}.")
    if missing_names := dict.fromkeys(*comparison.missing_names for comparison in skipped):
        lines.append(f"To be judged, they also need: {', '.join(missing_names)}.")
    references = [comparison for comparison in tested if comparison.reference]
    if inconclusive := [comparison for comparison in references if INCONCLUSIVE in comparison.verdict_counts]:
        lines.append(f"To see which instrument limits the result: labrig explain RUN {inconclusive[0].quantity}")
    print_section("Verdicts", lines)
    if disagreeing := [comparison for comparison in references if DISAGREES in comparison.verdict_counts]:
        table = build_verdict_table(context, disagreeing)
        if len(table.columns[0].cells) in _VERDICT_TABLE_ROW_COUNTS and not table.note:
            _print_table_block(table)


def _find_point(result: Result, name: str, point: str | None) -> int:
    """Find the first point that has the result `name`, among those whose label or else row number is `point`."""
    points = result.points
    location = Location(result.run.source)
    indices = np.arange(len(points))
    if point is not None:
        row_numbers = [str(result.run.row_numbers[index]) for index in points.row_indices]
        indices = np.flatnonzero(np.array(result.labels if point in result.labels else row_numbers) == point)
        if not len(indices):
            remedy = format_name_suggestion(point, list(dict.fromkeys(result.labels))[:_MAX_SUGGESTED_LABEL_COUNT])
            raise InputError("unknown-point", f'there is no point "{point}".', remedy, location)
    matches = indices[points.get_present_mask(name)[indices]]
    if not len(matches):
        available_names = [other for other in result.result_names if points.get_present_mask(other)[indices].any()]
        cause = f"{'this point' if point else 'this run'} gives no {name}."
        raise InputError("result-not-available", cause, f"It gives: {', '.join(available_names)}.", location)
    return int(matches[0])


def _print_budget(title: str, budget: Budget) -> None:
    value = budget.value
    print_lines("", f"{title}: {format_equation(budget.quantity, value)}")
    if not budget.rows:
        print_paragraph(" ".join(budget.notes))
        return
    u, expanded_uncertainty, limit = (
        f"{append_unit(budget.format_error(error, 3), budget.quantity.unit)} ({format_percent(error, value.value[0])})"
        for error in (value.u[0], value.U95[0], value.limit[0])
    )
    dof = "infinite" if value.dof[0] > _MAX_FINITE_DOF else format_number(value.dof[0], 3)
    print_lines(f"  u = {u}, with {dof} degrees of freedom", f"  U95 = {expanded_uncertainty}", f"  limit = {limit}")
    _print_table_block(budget.build_table(()))
