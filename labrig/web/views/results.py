"""The page's view of a result, for sessions and sheets: the table of points, verdicts, summary and charts."""

from collections.abc import Sequence
from dataclasses import replace

from labrig.core.messages import Message
from labrig.model.quantities import Quantity
from labrig.model.units import UNITS
from labrig.presentation.charts.builder import build_point_number_chart, charts_of
from labrig.presentation.charts.model import Panel, as_json
from labrig.presentation.formatting import format_label, format_signed_percent, get_displayed_names, get_featured_names
from labrig.presentation.sections.context import SectionContext
from labrig.presentation.sections.results import format_result_cells
from labrig.presentation.summary import build_summary, describe_lower_bound
from labrig.presentation.verdicts import VERDICT_LABELS, describe_check, describe_comparison
from labrig.recording.session import ALARM_CODES
from labrig.reduction.comparisons import OUT_OF_RANGE, Check, Comparison
from labrig.reduction.result import Result
from labrig.web.views.localization import View

type CheckPairs = list[tuple[Check, Comparison]]

MAX_ROW_COUNT = 1000  # the page shows the last points; the workbook has all of them

_MAX_WARNING_COUNT = 50


def build_quantity_view(quantity: Quantity) -> View:
    """Describe `quantity` for a form: its title, its symbol, and the units in which it may be entered."""
    units = [quantity.unit, *UNITS.get(quantity.dimension, {}).values()]
    return {
        "title": quantity.title,
        "symbol": quantity.symbol,
        "unit": quantity.unit.localizable_symbol,
        "units": list(dict.fromkeys(unit.localizable_symbol for unit in units if unit.symbol)),
        "spelt": {unit.symbol: unit.localizable_symbol for unit in units},  # translations of the symbols in files
        "whole": quantity.whole,
    }


def build_results_view(result: Result) -> View:
    return build_points_view(result) | build_analysis_view(result)


def build_points_view(result: Result) -> View:
    """Build the part of the view that must appear as soon as a point is saved."""
    context = SectionContext(result)
    points = result.points
    names = get_displayed_names(result)
    indices = range(len(points))[-MAX_ROW_COUNT:]
    checks = _list_checks(result, indices)
    last_checks = checks[indices[-1]]
    columns = [format_result_cells(context, points.values, name, indices) for name in names]
    rows = [
        {
            "number": int(result.run.row_numbers[points.row_indices[index]]),
            "line": index,
            "label": result.labels[index],
            "cells": cells,
            "verdicts": [_build_verdict_view(*pair) for pair in checks[index]],
            "outlier": bool(result.outlier_mask[index]),
        }
        for index, *cells in zip(indices, *columns, strict=True)
    ]
    labels = {label: format_label(label, result) for label in set(result.labels[-MAX_ROW_COUNT:])}
    last_groups = (last_checks[0][1].partition if last_checks else None) or result.groups
    return {
        "count": len(points),
        "columns": [
            {
                "name": quantity.name,
                "title": quantity.title,
                "symbol": quantity.symbol,
                "unit": quantity.unit.localizable_symbol,
            }
            for quantity in map(context.get_quantity, names)
        ],
        "rows": tuple(rows),  # a tuple is not localized: the page sets the decimal mark of these numbers
        "labels": {label: text for label, text in labels.items() if isinstance(text, Message)},
        "references": {comparison.name: comparison.title for comparison in result.comparisons if comparison.reference},
        "verdict_words": VERDICT_LABELS,
        "last_repeats": int(last_groups.counts[last_groups.group_indices[result.repeat_indices[-1]]]),
        "last_verdicts": [describe_check(*pair, result.protocol) for pair in last_checks],
        **_build_notices_view(result),
    }


def build_analysis_view(result: Result) -> View:
    """Build the part of the view that needs the fits, and therefore takes longer."""
    summary = build_summary(result)
    lower_bound_notes = (describe_lower_bound(result, name) for name in reversed(get_featured_names(result)))
    return {
        "summary": summary.paragraphs[len(summary.alerts) :],
        "all_verdicts": [
            describe_comparison(comparison, result)
            for comparison in result.comparisons
            if len(comparison.group_indices)
        ],
        "lower_bound": next(filter(None, lower_bound_notes), ""),
        **_build_charts_view(result),
        **_build_notices_view(result),  # the fits and the claims may have added warnings
    }


def _build_charts_view(result: Result) -> View:
    """Serialize the report's charts. The main chart shows the last point, and the reference of its verdict."""
    last_index = len(result.points) - 1
    names = get_featured_names(result)[::-1]
    last_row_number = result.run.row_numbers[result.points.row_indices[last_index]]
    reference_name = next((comparison.name for _, comparison in _list_checks(result, [last_index])[last_index]), None)

    def has_last_point(panel: Panel) -> bool:
        return any(series.row_numbers is not None and last_row_number in series.row_numbers for series in panel.points)

    def rank_panel(panel: Panel) -> tuple[bool, bool, int]:
        rank = names.index(panel.y.name) if panel.y.name in names else len(names) + (not panel.y.name)
        return has_last_point(panel), any(curve.name == reference_name for curve in panel.curves), -rank

    charts = charts_of(result)
    if not any(has_last_point(panel) and panel.y.name for chart in charts for panel in chart.panels):
        # The first point of a run, or that of a bare pipe, is in no chart of the report.
        present_names = [
            name for name in (result.protocol.repeated, *names) if result.points.get_present_mask(name)[-1]
        ]
        if present_names and (chart := build_point_number_chart(result, present_names[0])):
            charts.append(replace(chart, name="by-number"))
    main_chart = max(charts, key=lambda chart: max(map(rank_panel, chart.panels)), default=None)
    return {"figures": list(map(as_json, charts)), "main_figure": main_chart.name if main_chart else None}


def _build_notices_view(result: Result) -> View:
    alerts = [warning for warning in result.warnings if warning.is_critical or warning.code in ALARM_CODES]
    return {
        "alerts": alerts[-_MAX_WARNING_COUNT:],
        "warnings": result.warnings[:_MAX_WARNING_COUNT],
        "assumptions": result.assumptions,
    }


def _list_checks(result: Result, point_indices: Sequence[int]) -> dict[int, CheckPairs]:
    """List each point's checks against the references that are in range, or else against the first that is not."""
    checks: dict[int, CheckPairs] = {index: [] for index in point_indices}
    for comparison in result.comparisons:
        if comparison.reference:
            check_indices = comparison.check_indices[result.repeat_indices[point_indices]]
            checked_points = [
                index for index, check_index in zip(point_indices, check_indices, strict=True) if check_index >= 0
            ]
            point_checks = comparison.iter_checks(check_indices[check_indices >= 0].tolist())
            for index, check in zip(checked_points, point_checks, strict=True):
                checks[index].append((check, comparison))
    return {
        index: [pair for pair in pairs if pair[0].verdict != OUT_OF_RANGE] or pairs[:1]
        for index, pairs in checks.items()
    }


def _build_verdict_view(check: Check, comparison: Comparison) -> dict[str, str]:
    difference = ""
    if check.verdict != OUT_OF_RANGE and check.expected:
        difference = f"{format_signed_percent((check.value - check.expected) / abs(check.expected))} %"
    return {"reference": comparison.name, "verdict": check.verdict, "gap": difference}
