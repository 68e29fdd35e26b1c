"""The errors of a sheet, each with its cell, the recipe entry that caused it, and its fixes."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from labrig.core.diagnostics import (
    Diagnostic,
    InputError,
    Location,
    find_closest_match,
    format_name_suggestion,
)
from labrig.core.fixes import MapColumn, Option, SetOption
from labrig.core.messages import Message
from labrig.importers.columns import IGNORE, match_column_range
from labrig.web.views.localization import add_control_hints, omit_file
from labrig.web.views.sheet_layout import SheetLayout

STEADY_FIX = SetOption("steady")  # offered for a logged series that was read as points

_MAX_ERROR_COUNT = 30


def select_diagnostics(error: InputError, path: Path, layout: SheetLayout | None) -> list[Diagnostic]:
    """Return the diagnostics to show. If several follow from one missing step, return only that step."""
    if STEADY_FIX in error.fixes:
        cause = Message(
            "This is a logged series. Drag over its plot to take a part, or make a point of each steady stretch."
        )
        return [Diagnostic("logged-series", cause, fixes=(STEADY_FIX,))]
    diagnostics = omit_file(error.diagnostics[:_MAX_ERROR_COUNT], path)
    if not layout:
        return diagnostics
    formula_errors = list(_check_formula_names(layout))
    unused_names = layout.context.unused_names
    if any(_get_mapped_name(diagnostic.location.option) in unused_names for diagnostic in diagnostics):
        cause = Message("No formula uses {names} yet.", names=", ".join(unused_names))
        return formula_errors or [Diagnostic("unused-name", cause, fixes=(SetOption("let"),))]
    reported_options = {diagnostic.location.option for diagnostic in formula_errors}
    return formula_errors + [item for item in diagnostics if item.location.option not in reported_options]


def build_error_view(diagnostic: Diagnostic, layout: SheetLayout | None) -> dict[str, Any]:
    """Serialize `diagnostic` for the page's script, which renders `fixes` as controls.

    `entry` is the recipe entry that caused it. `lacks` marks a required reading that no column provides.
    """
    location = diagnostic.location
    fixes = diagnostic.fixes
    maps_one_column = len(fixes) == 1 and isinstance(fixes[0], MapColumn) and not match_column_range(fixes[0].column)
    return {
        "code": diagnostic.code,
        "place": location.to_message(),
        "message": add_control_hints(diagnostic.explanation, diagnostic),
        "cell": layout and _locate_cell(location, layout),
        "entry": location.option and _serialize_option(location.option),
        "lacks": maps_one_column and not location,
        "fixes": [_serialize_option(fix.option) for fix in fixes],
    }


def _serialize_option(option: Option) -> tuple[str, str]:
    return f"--{option.name}", option.value


def _get_mapped_name(option: Option | None) -> str | None:
    """Return NAME if `option` is the column mapping "HEADER=NAME [UNIT]"."""
    if option and option.name == "column":
        return option.value.rpartition("=")[2].partition(" ")[0]
    return None


def _check_formula_names(layout: SheetLayout) -> Iterator[Diagnostic]:
    """Report unknown names in formulas while the user edits them. The reduction checks formulas last."""
    context = layout.context
    recipe = context.recipe
    protocol = context.protocol
    if not protocol:
        return
    defined_names = {*context.mapped_names, *recipe.set, *(name for name, *_ in recipe.formulas)}
    defined_names |= {*table.names for table in layout.selected_tables}
    defined_names -= {IGNORE, *protocol.tags}
    for result_name, formula, _, text in recipe.formulas:
        unknown_names = [name for name in formula.names if not (name in defined_names or protocol.has_quantity(name))]
        for name in unknown_names[:1]:
            match = find_closest_match(name.lower(), [*defined_names, *protocol.readings, *protocol.derivation_rules])
            remedy = Message("To use a column in it, press the column's heading first, and give it a name.")
            if match not in ("", result_name):
                remedy = format_name_suggestion(name, [match])
            cause = Message('this run has no quantity "{name}".', name=name)
            yield Diagnostic("unknown-quantity", cause, remedy, Location(option=Option("let", text)))


def _locate_cell(location: Location, layout: SheetLayout) -> dict[str, Any] | None:
    """Find the grid cell of `location`. The reduction reports a header, and a point's row or column."""
    table = layout.selected_tables[0].table
    row = location.row or (0 if location.column is None else location.column + 1)
    if location.column is None or (table.is_transposed and not location.row):
        matches = [
            (matched.table.top <= row <= matched.last_row, source)
            for matched in layout.selected_tables
            for source in matched.sources
            if location.header and source.header == location.header
        ]
        if matches:
            _, source = max(matches, key=lambda match: match[0])
            location = source.locate(row or source.row)
        elif not row:
            return None
    return {"sheet": location.worksheet or table.grid.name, "row": location.row, "column": location.column}
