"""The sheet screen: a sheet's cells, the recipe that reads them, and the results."""

from contextlib import suppress
from dataclasses import replace
from hashlib import sha256
from pathlib import Path

from starlette.responses import Response

from labrig.api.analysis import reduce, series
from labrig.api.loading import SHEET_SUFFIXES
from labrig.api.overrides import Overrides
from labrig.core.diagnostics import InputError, convert_os_errors, format_name_suggestion
from labrig.core.messages import join_messages
from labrig.importers.grid import MAX_FILE_BYTES, CellRange
from labrig.importers.logs.detection import add_time_quantity
from labrig.importers.matched_table import ImportContext
from labrig.importers.reading import adapt_recipe, open_sheet
from labrig.importers.recipe import Recipe, format_row_list, save_recipe
from labrig.importers.selection import find_matching_protocols
from labrig.presentation.charts.builder import build_time_series_chart
from labrig.presentation.charts.model import as_json
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.compiler import compile_protocol
from labrig.reduction.result import Result
from labrig.web.file_access import (
    load_cell_grids,
    resolve_protocol_name,
    resolve_recipe,
    resolve_recipe_paths,
    serialize_recipe,
)
from labrig.web.requests import (
    Endpoint,
    PageRequest,
    build_created_response,
)
from labrig.web.views.localization import View, localize_view
from labrig.web.views.results import build_results_view
from labrig.web.views.sheet_errors import STEADY_FIX, build_error_view, select_diagnostics
from labrig.web.views.sheet_layout import build_layout_view, build_protocol_view, detect_layout
from labrig.web.workspace import TOML_SUFFIXES, create_file_exists_error

_MAX_CELL_COUNT = 10_000  # per response
_MAX_CELL_LENGTH = 300  # longer cells are truncated


def _get_sheet(request: PageRequest) -> View:
    """Build the whole screen except the cells: the tables, the possible mappings, and the results or errors."""
    path = request.resolve_path(SHEET_SUFFIXES)
    library = request.library
    recipe = request.recipe
    view: View = dict.fromkeys(("protocol", "results", "problem", "series"))
    view |= {"faults": [], "tables": [], "chosen": []}
    protocol = layout = resolved_recipe = None
    outcome: Result | InputError
    try:
        view["protocol"] = resolve_protocol_name(library, path, recipe)
        protocol = library.protocols.get(view["protocol"])
        if protocol:
            protocol = add_time_quantity(compile_protocol(protocol.file, library.rigs.get(recipe.rig or "")), recipe)
        layout = detect_layout(path, recipe, protocol)
        if layout and protocol:
            view |= build_layout_view(layout) | build_protocol_view(protocol, layout)
        elif layout:
            names = find_matching_protocols(layout.selected_tables[0].table, layout.context.recipe)
            view |= build_layout_view(layout) | {"fitting": [name for name in names if name in library.protocols]}
        resolved_recipe = resolve_recipe(library, path, recipe)
        outcome = reduce(path, recipe=resolved_recipe)
        view |= _build_result_view(outcome)
    except InputError as error:
        outcome = error
        diagnostics = select_diagnostics(error, path, layout)
        view["faults"] = [build_error_view(diagnostic, layout) for diagnostic in diagnostics]
        view["problem"] = join_messages((diagnostic.message for diagnostic in diagnostics), "\n")
    if resolved_recipe and protocol:
        view["series"] = _build_series_view(path, resolved_recipe, protocol, outcome)
    return dict(localize_view(view, request.language, protocol, has_controls=True))


def _build_result_view(result: Result) -> View:
    results = build_results_view(result)
    results["figures"] = [figure for figure in results["figures"] if figure["name"] != "series"]  # has its own card
    used_rows = "" if result.run.series else format_row_list(sorted(set(map(int, result.run.row_numbers))))
    return {"results": results, "synthetic": result.run.synthetic, "used": used_rows}


def _build_series_view(
    path: Path, recipe: Recipe, protocol: CompiledProtocol, outcome: Result | InputError
) -> View | None:
    """Build the plot of a logged series, also after an error, since the plot shows why no segment is usable."""
    if isinstance(outcome, InputError):
        summaries = []
        is_logged = recipe.asks_for_series or STEADY_FIX in outcome.fixes or bool(protocol.laps)
    else:
        summaries = outcome.run.series
        protocol = outcome.protocol
        is_logged = any(warning.code == "logged-series" for warning in outcome.warnings)
    if is_logged and not summaries:
        with suppress(InputError):
            summaries = series(path, recipe=recipe)
        if not recipe.asks_for_series:
            summaries = [replace(summary, stretches=[], spikes={}) for summary in summaries]
    times = [*samples.time.tolist() for summary in summaries for samples in summary.samples.values()]
    if not times:
        return None
    chart = as_json(build_time_series_chart(summaries, protocol))
    return {"chart": chart, "span": [min(times), max(times)], "falls": bool(protocol.laps)}


def _save_sheet(request: PageRequest) -> Response:
    return build_created_response(request.workspace.save_upload(request.name, request.body))


def _get_cells(request: PageRequest) -> View:
    """Send one range of cells, so that the page can scroll through a long sheet without loading all of it."""
    path = request.resolve_path(SHEET_SUFFIXES)
    query = request.query
    cell_range = CellRange.parse(query.get("range", ""))
    if not cell_range or not cell_range.top or cell_range.count_shared_cells(cell_range) > _MAX_CELL_COUNT:
        raise InputError(
            "invalid-cell-range", "Ask for a range such as A1:T100, of at most {count} cells.", count=_MAX_CELL_COUNT
        )
    protocol = request.library.protocols.get(request.recipe.protocol or "")
    grids = {grid.name: grid for grid in load_cell_grids(path, ImportContext(request.recipe, protocol))}
    worksheet = query.get("worksheet") or next(iter(grids))
    if worksheet not in grids:
        raise InputError(
            "unknown-worksheet",
            'there is no worksheet "{name}".',
            format_name_suggestion(worksheet, grids),
            name=worksheet,
        )
    rows = grids[worksheet].rows[cell_range.top - 1 : cell_range.bottom]
    cells = [[cell[:_MAX_CELL_LENGTH] for cell in row[cell_range.left : cell_range.right + 1]] for row in rows]
    return {"cells": cells}


def _list_recipes(request: PageRequest) -> View:
    """List the saved recipes. With the query parameter `sheet`, drop what each has typed for another file."""
    library = request.library
    recipes = dict(request.library.recipes)
    for name, recipe in library.recipes.items():
        if recipe.saved_for and recipe.protocol and "sheet" in request.query:
            recipes[name] = recipe.model_copy(update={"saved_for": None, "rows": None, "set": {}})
            with suppress(InputError):  # reported when the recipe is used
                available = resolve_recipe_paths(library, Recipe.from_options(serialize_recipe(library, recipe)))
                sheet = open_sheet(_get_query_sheet(request), **Overrides(recipe=available).sheet_reader_arguments)
                recipes[name] = adapt_recipe(recipe, sheet)[0].model_copy(update={"saved_for": None})
    return {"recipes": {name: serialize_recipe(library, recipe) for name, recipe in recipes.items()}}


def _get_query_sheet(request: PageRequest) -> Path:
    return request.workspace.resolve_path(request.query["sheet"], SHEET_SUFFIXES)


def _put_recipe(request: PageRequest) -> Response:
    """Save a recipe. The query parameter `replace` permits replacing a recipe, but no other kind of file."""
    recipe = request.parse_body(Recipe)
    path = request.resolve_path(TOML_SUFFIXES)
    if path.exists() and not (request.query.get("replace") == "true" and request.name in request.library.recipes):
        raise create_file_exists_error(request.name)
    if "sheet" in request.query and (recipe.rows or recipe.set):
        sheet_path = _get_query_sheet(request)
        with convert_os_errors(sheet_path):
            recipe = recipe.model_copy(update={"saved_for": sha256(sheet_path.read_bytes()).hexdigest()})
    save_recipe(resolve_recipe_paths(request.library, recipe), path)
    return build_created_response(request.name)


ENDPOINTS = [
    Endpoint("GET", "/api/sheets/{name}", _get_sheet),
    Endpoint("PUT", "/api/sheets/{name}", _save_sheet, MAX_FILE_BYTES),
    Endpoint("GET", "/api/cells/{name}", _get_cells),
    Endpoint("GET", "/api/recipes", _list_recipes),
    Endpoint("PUT", "/api/recipes/{name}", _put_recipe),
]
