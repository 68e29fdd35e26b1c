"""The headline, the summary and the tables of results."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from labrig.core.diagnostics import format_column_letters
from labrig.core.messages import FormattedNumber, Message, join_messages
from labrig.presentation.document import (
    Paragraph,
    Phrase,
    Table,
    TableColumn,
    build_number_column,
    build_paragraph,
    build_text_column,
    capitalize,
    join_phrases,
)
from labrig.presentation.formatting import (
    MISSING_VALUE,
    EstimateText,
    format_distinguishing_keys,
    format_equation,
    format_estimate,
    format_estimates,
    format_group_estimate,
    format_group_names,
    format_heading,
    format_label,
    format_quantity_title,
    format_relative_half_width,
    get_displayed_names,
    get_featured_names,
    mark_lower_bound,
    remove_redundant_names,
)
from labrig.presentation.sections.context import SectionContext, sample_rows
from labrig.protocol.schema import SpecimenTable
from labrig.reduction.grouping import Groups
from labrig.reduction.result import Result, Study
from labrig.runs.run import Run
from labrig.uncertainty.rounding import format_significant, round_to_uncertainty
from labrig.uncertainty.sources import Indices
from labrig.uncertainty.uncertain import Uncertain

type ResultValues = Mapping[str, Uncertain] | Groups

_MAX_BRIEF_ROW_COUNT = 40  # a longer brief table is abridged
_SHORT_RUN_POINT_COUNT = 12  # a report lists every result of such a run
_MAX_FEATURED_COUNT = 5  # more featured results leave no width for another column
_PERCENT_HEADING = "±,\u00a0%"
_UNCERTAINTY_NOTES = {"gum": "± is U95, the expanded uncertainty for 95 %.", "limit": "± is the limit of error."}


def format_headline(context: SectionContext) -> list[str]:
    """Format the first lines for a terminal or a notebook: the source of the data, and whether it is synthetic."""
    analysis = context.analysis
    runs = context.runs
    if isinstance(analysis, Study):
        noun = "run" if len(runs) == 1 else "runs"
        title = f"A study of {len(runs)} {noun}: {', '.join(run.source for run in runs)}"
    else:
        noun = "point" if len(analysis.points) == 1 else "points"
        title = f"{runs[0].source}: {context.protocol.title} ({context.protocol.name}), {len(analysis.points)} {noun}"
    return [title, "SYNTHETIC DATA: not measured on a real rig."] if any(run.synthetic for run in runs) else [title]


def build_summary_section(context: SectionContext) -> Iterator[Paragraph]:
    for index, text in enumerate(context.summary.paragraphs):
        yield build_paragraph(capitalize(text), style="alert" if index < len(context.summary.alerts) else "body")


def build_results_section(context: SectionContext) -> Iterator[Paragraph | Table]:
    analysis = context.analysis
    if not analysis.result_names:
        return
    if isinstance(analysis, Result) and len(analysis.points) == 1:
        yield _build_single_point_table(context, analysis)
    else:
        if isinstance(analysis, Result):
            yield from _build_points_table(context, analysis)
        if isinstance(analysis, Study) or len(analysis.reported_groups) < len(analysis.points):
            yield from _build_means_table(context)
        for specimen_table in _get_specimen_tables(context):
            yield from _build_specimen_table(context, specimen_table)
    if context.is_brief:  # a report explains the ± in its method section
        yield build_paragraph(_UNCERTAINTY_NOTES[context.uncertainty_kind], style="note")
    if isinstance(analysis, Result) and analysis.points_monte_carlo:
        yield _build_monte_carlo_table(context, analysis)


def format_result_cells(
    context: SectionContext, values: ResultValues, name: str, indices: Sequence[int]
) -> list[EstimateText]:
    """Format the result `name` of the points or groups with these `indices`."""
    quantity = context.get_quantity(name)
    uncertainty_kind = context.uncertainty_kind
    if isinstance(values, Groups):
        return [format_group_estimate(values, quantity, index, uncertainty_kind) for index in indices]
    return format_estimates(values[name], indices, quantity.unit, uncertainty_kind)


def format_changes(context: SectionContext) -> Iterator[tuple[str, Message]]:
    """Yield the kind and the description of each change to the readings, with its reason and, in a study, its file."""
    for run in context.runs:
        for change in run.changes:
            parts = [f"{run.source}:", change.message] if len(context.runs) > 1 else [change.message]
            if change.reason:
                parts.append(Message("Reason: {reason}", reason=change.reason))
            yield change.kind, join_messages(parts, " ")


def build_row_number_column(run: Run, row_indices: Indices) -> TableColumn:
    """Build the column of the numbers by which warnings and corrections refer to the rows."""
    if run.is_transposed:
        letters = [format_column_letters(run.row_numbers[index] - 1) for index in row_indices]
        return build_number_column(Message("Column"), letters)
    heading = Message("Point") if run.recording_date else Message("Row")
    return build_number_column(heading, [str(run.row_numbers[index]) for index in row_indices])


def get_tag_title(run: Run, tag: str) -> Message:
    choice = run.protocol.choices.get(tag)
    return Message(choice.title if choice and choice.title else tag)


def _build_single_point_table(context: SectionContext, result: Result) -> Table:
    headings = [Message("Quantity"), Message("Unit"), Message("Value"), _PERCENT_HEADING]
    rows = [[*headings, Message("Limit of error"), Message("Limit, %")]]
    for name in remove_redundant_names(result, result.result_names):
        quantity = context.get_quantity(name)
        value = result.points.values[name]
        row = [
            capitalize(format_quantity_title(quantity)),
            quantity.unit.localizable_symbol,
            format_estimate(value, 0, quantity.unit, context.uncertainty_kind),
            format_relative_half_width(value, 0, context.uncertainty_kind),
            mark_lower_bound(format_significant(value.limit[0] / quantity.unit.scale, 2), value, 0),
            format_relative_half_width(value, 0, "limit"),
        ]
        rows.append(row)
    columns = Table.from_rows(rows, left_column_count=2).columns
    if context.uncertainty_kind == "limit":  # the ± is already the limit of error
        columns = columns[: len(headings)]
    return Table((Message("The results"),), columns, key_column_count=2)


def _build_points_table(context: SectionContext, result: Result) -> Iterator[Paragraph | Table]:
    values = result.points.values
    constant_names = _find_constant_names(context, result)
    if constant_names:
        entries = [
            (quantity.title, " ", format_equation(quantity, values[quantity.name], 0, context.uncertainty_kind))
            for quantity in map(context.get_quantity, constant_names)
        ]
        yield build_paragraph(Message("For all the points: "), *join_phrases(entries, "; "), ".", style="lead")
    names = [name for name in _select_point_results(context, result) if name not in constant_names]
    if not names:
        return
    indices, notes = sample_rows(len(result.points))
    if result.outlier_mask[indices].any():
        notes.append((Message("* Stands out from its group, and is kept."),))
    if result.evaluated.repeats is not result.points:
        notes.append((Message("Each line is the interval that ends at that mark."),))
    key_columns = _build_point_key_columns(context, result, indices)
    table = Table((Message("The results of each point"),), key_columns, len(key_columns), join_phrases(notes, " "))
    yield _add_result_columns(context, table, values, names, indices)


def _find_constant_names(context: SectionContext, result: Result) -> list[str]:
    """Find the secondary results that are equal for all points, and that a report therefore gives once."""
    if context.is_brief:
        return []
    excluded_names = {*get_featured_names(result), *_list_specimen_names(context)}
    values = result.points.values
    return [
        name
        for name in context.protocol.select_table_quantities(result.result_names, for_groups=False)
        if name not in excluded_names and np.ptp(values[name].value) == np.ptp(values[name].u) == 0
    ]


def _select_point_results(context: SectionContext, result: Result) -> list[str]:
    """Select the featured results. A report adds all the others for a short run, or else the first if it fits."""
    if context.is_brief:
        return context.protocol.select_table_quantities(get_displayed_names(result), for_groups=False)
    specimen_names = _list_specimen_names(context)
    featured_names = [name for name in get_featured_names(result) if name not in specimen_names]
    selected_names = set(featured_names)
    if len(result.points) <= _SHORT_RUN_POINT_COUNT:
        selected_names.update(result.result_names)
    elif len(featured_names) <= _MAX_FEATURED_COUNT:
        selected_names.add(result.result_names[0])
    names = [name for name in result.result_names if name in selected_names and name not in specimen_names]
    names = context.protocol.select_table_quantities(remove_redundant_names(result, names), for_groups=False)
    return sorted(names, key=lambda name: name in featured_names[-1:])


def _build_point_key_columns(context: SectionContext, result: Result, indices: Indices) -> list[TableColumn]:
    """Build the columns that identify the points. An outlier has an asterisk in the last of them."""
    number_column = build_row_number_column(result.run, result.points.row_indices[indices])
    labels = [format_label(result.labels[index], result) for index in indices]
    if context.is_brief and len(result.groups) == len(result.points):
        columns = [build_text_column(Message("Point"), labels)]
    elif any(result.run.tags.get("label", ())) or not all(map(str.isdigit, result.labels)):
        columns = [number_column, build_text_column(Message("Label"), labels)]
    elif result.run.recording_date:
        columns = [number_column]
    else:  # the checks and the figures number a sheet's points from 1
        columns = [build_number_column(Message("Point"), labels), number_column]
    for position in np.flatnonzero(result.outlier_mask[indices]):
        columns[-1].cells[position] += ("\u00a0*",)
    return columns


def _build_means_table(context: SectionContext) -> Iterator[Table]:
    groups = context.analysis.reported_groups
    names = _select_group_results(context)
    if not names:
        return
    indices, notes = _sample_groups(context)
    if not all(groups.has_mean(name)[indices].all() for name in names):
        notes.append((Message("What was varied within a group is given from its least to its greatest."),))
    columns = _build_group_key_columns(context, indices)
    key_column_count = len(columns)
    caption = Message("The results of each point")
    if groups.counts.max() > 1:
        columns.append(build_number_column(Message("Points"), map(str, groups.counts[indices])))
        caption = Message("The mean of each group")
    if context.protocol.curves:
        caption = Message("The results of each curve")
    table = Table((caption,), columns, key_column_count, join_phrases(notes, " "))
    yield _add_result_columns(context, table, groups, names, indices)


def _select_group_results(context: SectionContext) -> list[str]:
    """Select the featured results. A brief table has those that all runs share, and those that a claim tests."""
    names = list(dict.fromkeys(*get_displayed_names(result) for result in context.results))
    main_names = get_featured_names(context.results[0])[-1:]
    if context.is_brief and isinstance(context.analysis, Study):
        claim_names = [comparison.quantity for comparison in context.analysis.comparisons if not comparison.reference]
        names = [name for name in names if all(name in result.result_names for result in context.results)]
        names = sorted({*names, *main_names, *claim_names}, key=context.analysis.result_names.index)
    names = context.protocol.select_table_quantities(names, for_groups=True)
    specimen_names = _list_specimen_names(context)
    return sorted((name for name in names if name not in specimen_names), key=lambda name: name in main_names)


def _sample_groups(context: SectionContext) -> tuple[Indices, list[Phrase]]:
    """Call `sample_rows` for the groups, and make matched groups with one label adjacent."""
    labels = context.analysis.reported_groups.labels
    indices, notes = sample_rows(len(labels))
    if context.analysis.matched_groups:
        label_order = {label: position for position, label in enumerate(dict.fromkeys(labels))}
        indices = np.array(sorted(indices, key=lambda index: label_order[labels[index]]))
    return indices, notes


def _build_group_key_columns(context: SectionContext, indices: Indices) -> list[TableColumn]:
    """Build the columns that identify the groups. If their labels are the values of a tag, that tag is the heading."""
    analysis = context.analysis
    groups = context.analysis.reported_groups
    tag = next((name for name, values in groups.keys.items() if name != "label" and values == groups.labels), None)
    heading = capitalize(get_tag_title(context.runs[0], tag)) if tag else Message("Group")
    columns = [build_text_column(heading, [format_label(groups.labels[index], analysis) for index in indices])]
    series_names = [join_messages(format_distinguishing_keys(groups.get_keys(index), analysis)) for index in indices]
    if any(series_names):
        columns.append(build_text_column(Message("Series"), series_names))
    return columns


def _get_specimen_tables(context: SectionContext) -> Sequence[SpecimenTable]:
    return () if context.is_brief else context.protocol.report.tables


def _list_specimen_names(context: SectionContext) -> list[str]:
    return [*table.quantities for table in _get_specimen_tables(context)]


def _build_specimen_table(context: SectionContext, table: SpecimenTable) -> Iterator[Table]:
    """Tabulate the properties of the specimens, with one row for each if they are equal in all series."""
    groups = context.analysis.reported_groups
    names = [name for name in table.quantities if name in context.analysis.result_names]
    if not names:
        return
    indices, notes = _sample_groups(context)
    values = groups.get_nominal_values(names[0])
    indices = indices[~np.isnan(values[indices])]
    if not len(indices):
        return
    distinct_indices = {(groups.labels[index], values[index].round(12)): index for index in indices}
    if len(distinct_indices) == len({label for label, _ in distinct_indices}):
        indices = np.array(list(distinct_indices.values()))
        key_columns = _build_group_key_columns(context, indices)[:1]
    else:
        key_columns = _build_group_key_columns(context, indices)
    columns = [
        build_number_column(
            format_heading(context.get_quantity(name)), format_result_cells(context, groups, name, indices.tolist())
        )
        for name in names
    ]
    yield Table((table.caption,), [*key_columns, *columns], len(key_columns), join_phrases(notes, " "))


def _add_result_columns(
    context: SectionContext, table: Table, values: ResultValues, names: Sequence[str], indices: Indices
) -> Table:
    """Add a column for each of `names`. A report also gives the ± of the main and the lab's own results in per cent."""
    if context.is_brief and len(values[names[0]]) > _MAX_BRIEF_ROW_COUNT:
        return _build_abridged_table(context, table.caption, {name: values[name] for name in names})
    protocol = context.protocol
    columns = list(table.columns)
    for name in names:
        cells = format_result_cells(context, values, name, indices.tolist())
        columns.append(build_number_column(format_heading(context.get_quantity(name)), cells))
        is_featured_own = name in protocol.file.own and (name in protocol.show or not protocol.show)
        if not context.is_brief and (name == names[-1] or is_featured_own):
            percentages = [
                MISSING_VALUE
                if cell.form == "range"
                else format_relative_half_width(values[name], index, context.uncertainty_kind)
                for index, cell in zip(indices, cells, strict=True)
            ]
            columns.append(replace(build_number_column(_PERCENT_HEADING, percentages), is_attached_to_previous=True))
    return replace(table, columns=columns)


def _build_abridged_table(context: SectionContext, caption: Phrase, values: Mapping[str, Uncertain]) -> Table:
    row_count = max(map(len, values.values()))
    rows = [[f"Of {row_count} rows", "Least", "Median", "Greatest"]]
    for name, value in values.items():
        present_count = int(np.sum(~np.isnan(value.value)))
        indices = value.value.argsort().take([0, present_count // 2, present_count - 1]).tolist()
        rows.append([format_heading(context.get_quantity(name)), *format_result_cells(context, values, name, indices)])
    return replace(Table.from_rows(rows), caption=caption, is_abridged=True)


def _build_monte_carlo_table(context: SectionContext, result: Result) -> Table:
    """Compare the first-order and the Monte Carlo intervals of the main result."""
    quantity = context.get_quantity(get_displayed_names(result)[-1])
    groups = result.reported_groups
    name = quantity.name
    unit = quantity.unit
    has_means = result.protocol.select_table_quantities([name], for_groups=True) and groups.has_mean(name).all()
    value = groups[name] if has_means else result.points.values[name]
    distribution = (result.reported_monte_carlo if has_means else result.points_monte_carlo)[name]
    indices = np.flatnonzero(~np.isnan(value.value))[:_MAX_BRIEF_ROW_COUNT]
    if has_means:
        columns = [build_text_column(Message("Group"), format_group_names(result, groups, indices))]
    else:
        columns = _build_point_key_columns(context, result, indices)

    def format_end(end: float, index: int) -> FormattedNumber:
        return FormattedNumber(round_to_uncertainty(unit.from_si(end), value.U95[index] / unit.scale).format_value())

    intervals = {
        Message("First order"): (value.value - value.U95, value.value + value.U95),
        Message("Monte Carlo"): (distribution.low, distribution.high),
    }
    for heading, (lows, highs) in intervals.items():
        cells = [
            Message("{low} to {high}", low=format_end(lows[index], index), high=format_end(highs[index], index))
            for index in indices.tolist()
        ]
        columns.append(build_number_column(heading, cells))
    caption = Message("The 95 % interval of {quantity}", quantity=format_heading(quantity))
    return Table((caption,), columns, len(columns) - len(intervals))
