"""The dialog that shows how one result was computed: its calculation and its uncertainty budgets."""

import json

from labrig.core.diagnostics import InputError, format_name_suggestion
from labrig.core.messages import Message, join_messages
from labrig.presentation.budget import Budget
from labrig.presentation.document import Equations, Paragraph, build_paragraph
from labrig.presentation.formatting import (
    append_unit,
    format_equation,
    format_label,
    format_quantity_title,
    get_featured_names,
)
from labrig.presentation.localizer import ReportLocalizer
from labrig.presentation.report.context import ReportContext
from labrig.presentation.sections.checks import build_fit_equation
from labrig.presentation.sections.worked_example import WorkedExample
from labrig.reduction.fits import Fit
from labrig.reduction.result import Result
from labrig.web.requests import (
    Endpoint,
    PageRequest,
    reduce_requested_file,
)
from labrig.web.views.localization import View


def _get_worked_view(request: PageRequest) -> View:
    """Build the view of `quantity`: a result of the point `line`, or INDEX:PARAMETER of one of its fits."""
    result = reduce_requested_file(request)
    index_text = request.query.get("line", "0")
    if not (index_text.isdecimal() and len(index_text) < 10 and int(index_text) < len(result.points)):
        raise InputError("unknown-point", "this run has no such point.", "Reload the page.")
    context = ReportContext(result, request.language, "gum")
    point_index = int(index_text)
    titles = {
        result_name: format_quantity_title(context.get_quantity(result_name))
        for result_name in [*reversed(get_featured_names(result)), *result.result_names]
        if result.points.get_present_mask(result_name)[point_index]
    }
    fit_parameters = {}
    for index, fit in enumerate(fit for fit in result.fits if _is_fit_of_point(fit, result, point_index)):
        fit_title = join_messages([fit.title, *(format_label(key, result) for key in fit.keys.values())])
        for parameter in fit.parameters:
            key = f"{index}:{parameter}"
            fit_parameters[key] = fit, parameter
            titles[key] = join_messages([fit_title, fit.get_parameter_quantity(parameter).symbol], ": ")
    name = request.query.get("quantity") or next(iter(titles), "")
    if name not in titles:
        raise InputError(
            "result-not-available",
            'this point has no result "{name}".',
            format_name_suggestion(name, titles),
            name=name,
        )
    blocks: list[Paragraph | Equations]
    if name in fit_parameters:
        fit, parameter = fit_parameters[name]
        point_count = Message("Points in the fit: {count}.", count=fit.point_count)
        blocks = [Equations([build_fit_equation(context, fit, show_keys=False)]), build_paragraph(point_count)]
        budgets = [(fit.title, Budget(result, fit.get_parameter_quantity(parameter), fit.parameters[parameter]))]
    else:
        example = WorkedExample(context, result, point_index, name)
        blocks = example.build_calculation()
        budgets = list(example.list_budgets())
        if not example.list_computed_steps(is_main=True):
            blocks = [build_paragraph(Message("This value was given, and not computed."))]
    localizer = context.localizer
    view = {
        "blocks": localizer.localize(blocks),
        "budgets": [
            _build_budget_view(title, budget, localizer, is_final=budget is budgets[-1][1]) for title, budget in budgets
        ],
        "quantity": name,
        "quantities": [[key, localizer.translate_text(title)] for key, title in titles.items()],
    }
    return dict(json.loads(json.dumps(view, default=lambda node: {"is": type(node).__name__, **vars(node)})))


def _is_fit_of_point(fit: Fit, result: Result, point_index: int) -> bool:
    label = result.labels[point_index]
    return fit.keys.get("label", label) == label or result.repeat_indices[point_index] in fit.point_indices


def _build_budget_view(title: str, budget: Budget, localizer: ReportLocalizer, *, is_final: bool) -> View:
    """Serialize `budget`. Only that of the final result says what to improve."""
    notes = [*budget.notes, budget.describe_improvement()] if is_final and budget.rows else budget.notes
    return {
        "title": localizer.translate_text(title),
        "result": localizer.translate_text(format_equation(budget.quantity, budget.value)).replace("\u00a0", " "),
        "lower_bound": bool(budget.value.lower_bound[0]),
        "sources": [
            {
                "title": localizer.build_phrase(row.title),
                "share": row.share,
                "u": localizer.translate_text(append_unit(budget.format_error(row.u), budget.quantity.unit)),
            }
            for row in budget.rows
        ],
        "notes": list(map(localizer.build_phrase, notes)),
    }


ENDPOINTS = [
    Endpoint("GET", "/api/worked/{name}", _get_worked_view),
]
