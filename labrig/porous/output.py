"""A porous pipe's solution as JSON, CSV, text, HTML and a chart, and the result object of the Python API."""

import csv
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
lazy import pandas as pd

from labrig.core.files import write_output
from labrig.core.messages import FormattedNumber, Message, join_messages
from labrig.model.units import Unit, get_si_unit
from labrig.porous.design import DESIGN_QUANTITIES, KEY_TITLES
from labrig.porous.hydraulics import PipeProfile
from labrig.porous.solution import PiezometerComparison, Solution
from labrig.presentation.charts.model import Axis, Chart, Curve, LabelSymbol, MarkerSeries, Panel
from labrig.presentation.document import Paragraph, Table
from labrig.reduction.result import JSON_FORMAT_VERSION, serialize_estimates
from labrig.uncertainty.rounding import round_to_uncertainty
from labrig.uncertainty.sources import Array
from labrig.uncertainty.uncertain import Uncertain
lazy from labrig.presentation.notebook import NotebookBlock, render_html

COLUMN_UNITS = {
    "position": "m",
    "diameter": "m",
    "depth": "m",
    "head": "m",
    "wall_head": "m",
    "flow": "m³/s",
    "velocity": "m/s",
    "wall_flow": "m²/s",
}

_METRE = get_si_unit("length")
_RESULT_LABELS = {
    "wall_head_open": (Message("Head needed across the wall, at the open end"), _METRE),
    "wall_head_closed": (Message("Head across the wall at the closed end"), _METRE),
    "outside_level": (Message("Level outside, above the invert"), _METRE),
    "depth_closed": (Message("Depth at the closed end"), _METRE),
    "nonuniformity": (Message("Non-uniformity, q max / q min"), get_si_unit("number")),
}
_COLUMN_FORMATS = {  # heading, unit, and scale from SI
    "position": ("From closed end", "m", 1),
    "diameter": ("Bore", "mm", 1e3),
    "depth": ("Depth", "mm", 1e3),
    "wall_head": ("Wall head", "m", 1),
    "flow": ("Flow", "L/s", 1e3),
    "velocity": ("Velocity", "m/s", 1),
    "wall_flow": ("Wall flow", "L/s per m", 1e3),
}
_PROFILE_ROW_COUNT = 11

_POSITION_AXIS = Axis((LabelSymbol("x"), ", ", Message("m")), Message("distance from the closed end"))


def build_profile_columns(profile: PipeProfile) -> dict[str, Array]:
    return {name: getattr(profile, name) for name in COLUMN_UNITS if getattr(profile, name) is not None}


def serialize_solution(solution: Solution) -> dict[str, Any]:
    profile = solution.profile
    table = build_profile_columns(solution.profile)
    return {
        "format": JSON_FORMAT_VERSION,
        "source": solution.source,
        "title": solution.design.title,
        "mode": solution.design.mode,
        **profile.results,
        **{
            name: getattr(profile.pipe, name)
            for name in ("diameter_closed", "diameter_open", "wall_coefficient", "wall_exponent")
        },
        "flow_error": profile.flow_error,
        "segments": profile.segment_count,
        "segment_error": solution.segment_error if math.isfinite(solution.segment_error) else None,
        "uncertainty": {
            name: serialize_estimates(value, "1" if name == "nonuniformity" else "m")[0]
            for name, value in solution.results.items()
        },
        **({"measured": _serialize_comparison(solution.comparison)} if solution.comparison else {}),
        "assumptions": solution.assumptions,
        "warnings": [{"code": warning.code, "message": warning.message} for warning in solution.warnings],
        "profile": [dict(zip(table, row, strict=True)) for row in np.transpose([*table.values()]).tolist()],
    }


def write_profile_csv(solution: Solution, path: Path) -> None:
    table = build_profile_columns(solution.profile)
    with write_output(path) as temporary_path, temporary_path.open("w", encoding="utf-8-sig", newline="") as file:
        csv.writer(file).writerows(
            [[f"{name} [{COLUMN_UNITS[name]}]" for name in table], *np.transpose([*table.values()]).tolist()]
        )


def format_title(solution: Solution) -> str:
    """Return the design's title without control characters, or else the kind of pipe."""
    title = "".join(character if character.isprintable() else " " for character in solution.design.title).strip()
    kind = "Porous distributor" if solution.design.mode == "distribute" else "Porous collector"
    return title or (kind if solution.profile.depth is None else f"{kind}, part-full")


def iter_summary_blocks(solution: Solution) -> Iterator[Paragraph | Table]:
    """Yield the design, the results, the profile and the piezometers, for the terminal and for a notebook."""
    design = solution.design
    profile = solution.profile
    inputs = [[name, _format_input(solution, name, 6)] for name in DESIGN_QUANTITIES if name in solution.inputs]
    yield Table.from_rows([["Design", ""], ["mode", design.mode], *inputs], left_column_count=2)
    if solution.wall:
        yield Paragraph(("The wall law is fitted, and its ± is for 95 %.",))
    if target := design.target_nonuniformity:
        yield Paragraph((f"The {design.vary} was chosen for a non-uniformity of at most {target:g}.",))
    rows = [["Result", "Value (± for 95 %)", "Limit of error"]]
    for name, value in solution.results.items():
        label, unit = _RESULT_LABELS[name]
        limit = replace(round_to_uncertainty(value.limit[0], value.limit[0]), uncertainty="")  # keeps a trailing zero
        rows.append([label, _format_estimate(value, value.U95, unit), f"± {limit} {unit.symbol}" if value.u[0] else ""])
    rows += [["Flow error", f"{profile.flow_error:.0e} of the flow", ""], ["Segments", str(profile.segment_count), ""]]
    yield Table.from_rows(rows, left_column_count=3)
    row_indices = np.unique(np.linspace(0, profile.segment_count, _PROFILE_ROW_COUNT).round().astype(int))
    columns = build_profile_columns(profile)
    yield _build_table(
        [heading, symbol, *_format_column(scale * columns[name][row_indices])]
        for name, (heading, symbol, scale) in _COLUMN_FORMATS.items()
        if name in columns
    )
    if comparison := solution.comparison:
        caption = f"Piezometers: RMS difference {1e3 * comparison.rms:.1f} mm, band {1e3 * comparison.band:.1f} mm"
        yield replace(_build_table(build_piezometer_columns(comparison)), caption=(caption,))


def format_results(solution: Solution) -> dict[str, tuple[str, Message]]:
    """Return the label and the value of each sized diameter, result, and fitted wall parameter, by name."""
    results: dict[str, tuple[str, Message]] = {}
    for name in solution.inputs:
        if solution.design.target_nonuniformity and name.startswith("diameter"):
            results[name] = KEY_TITLES[name], _format_input(solution, name)
    for name, (label, unit) in _RESULT_LABELS.items():
        if value := solution.results.get(name):
            results[name] = label, _format_estimate(value, value.U95, unit)
    for name in ("wall_coefficient", "wall_exponent") if solution.wall else ():
        results[name] = KEY_TITLES[name], _format_input(solution, name)
    return results


def build_piezometer_columns(comparison: PiezometerComparison) -> list[list[str]]:
    """Build the table's columns, each as a heading, a unit, and a cell for each piezometer."""
    differences = zip(comparison.difference.value, comparison.difference.U95, strict=True)
    return [
        [Message("From closed end"), "m", *_format_column(np.array(comparison.positions))],
        [Message("Measured"), "mm", *(f"{1e3 * level:z.1f}" for level in comparison.measured)],
        [Message("Computed"), "mm", *(f"{1e3 * level:z.1f}" for level in comparison.computed)],
        [
            Message("Difference"),
            "mm",
            *(str(round_to_uncertainty(1e3 * value, 1e3 * spread, 3)) for value, spread in differences),
        ],
        [Message("Verdict"), "", *comparison.verdicts],
    ]


def build_pipe_chart(solution: Solution) -> Chart:
    profile = solution.profile
    x = profile.position
    pipe = profile.pipe
    flow = Axis((LabelSymbol("Q"), ", ", Message("L/s")), Message("flow"), limits=(0, None))
    wall_flow = Axis((LabelSymbol("q"), ", ", Message("L/(s·m)")), Message("wall flow"))
    ratio = (
        LabelSymbol("q_max"),
        "/",
        LabelSymbol("q_min"),
        "\u00a0=\u00a0",
        FormattedNumber(f"{profile.nonuniformity:.4g}"),
    )
    computed = Curve("series", (Message("computed"), ", ", *ratio), x, 1e3 * profile.wall_flow, style_index=2)
    uniform = Curve("series", Message("uniform"), x[[0, -1]], np.full(2, 1e3 * pipe.flow / pipe.length), dashes=3)
    panels = [
        _build_head_panel(solution),
        Panel(_POSITION_AXIS, flow, [], [Curve("series", "", x, 1e3 * profile.flow, style_index=0)]),
        Panel(_POSITION_AXIS, wall_flow, [], [computed, uniform]),
    ]
    caption = Message("The head, the flow and the flow through the wall along the pipe.")
    return Chart("porous-pipe", caption, panels, stacked=True, heading=format_title(solution))


class PorousResult:
    """A solved design, in SI. `to_dict` returns all results with their uncertainties."""

    def __init__(self, solution: Solution) -> None:
        self._solution = solution
        profile = solution.profile
        self.wall_head_open = profile.results["wall_head_open"]
        self.wall_head_closed = profile.results["wall_head_closed"]
        self.nonuniformity = profile.nonuniformity
        self.flow_error = profile.flow_error
        self.diameter_closed = profile.pipe.diameter_closed
        self.diameter_open = profile.pipe.diameter_open
        self.assumptions = solution.assumptions
        self.warnings = solution.warnings

    @property
    def table(self) -> pd.DataFrame:
        """The profile, from the closed end to the open end."""
        return pd.DataFrame(build_profile_columns(self._solution.profile))

    def to_dict(self) -> dict[str, Any]:
        """Return the document that `labrig porous --json` prints."""
        return serialize_solution(self._solution)

    def _repr_html_(self) -> str:
        blocks: list[NotebookBlock] = [
            *iter_summary_blocks(self._solution),
            build_pipe_chart(self._solution),
            *self.assumptions,
        ]
        return render_html(format_title(self._solution), blocks, self.warnings)

    def __repr__(self) -> str:
        results = ", ".join(f"{name}={value:.6g}" for name, value in self._solution.profile.results.items())
        return f"PorousResult({results})"


def _format_input(solution: Solution, name: str, digits: int = 4) -> Message:
    """Format an input in the design's unit, with its limit of error, or with its U95 if it was fitted."""
    value = solution.inputs[name]
    unit = solution.design.values.get(name, DESIGN_QUANTITIES[name]).unit
    return _format_estimate(
        value, value.U95 if solution.wall and name.startswith("wall_") else value.limit, unit, digits
    )


def _build_table(columns: Iterable[list[str]]) -> Table:
    """Build a numeric table from `columns`, each of which is a heading, a unit and the cells."""
    titled_columns = ([f"{heading}, {unit}" if unit else heading, *cells] for heading, unit, *cells in columns)
    return Table.from_rows(list(zip(*titled_columns, strict=True)), left_column_count=0)


def _serialize_comparison(comparison: PiezometerComparison) -> dict[str, Any]:
    piezometers = [
        {
            "position": comparison.positions[row],
            "level": float(comparison.measured[row]),
            "expected": float(comparison.computed[row]),
            "difference": difference,
            "verdict": comparison.verdicts[row],
        }
        for row, difference in enumerate(serialize_estimates(comparison.difference, "m"))
    ]
    return {
        "outside_level": comparison.datum,
        "rms": comparison.rms,
        "band": comparison.band,
        "piezometers": piezometers,
    }


def _format_estimate(value: Uncertain, uncertainty: Array, unit: Unit, digits: int = 4) -> Message:
    number = FormattedNumber(
        round_to_uncertainty(unit.from_si(float(value.value[0])), uncertainty[0] / unit.scale, digits)
    )
    return join_messages(filter(None, [number, unit.localizable_symbol]), " ")


def _format_column(values: Array) -> list[str]:
    """Format `values` with the number of decimals that gives the largest four significant digits."""
    decimal_count = max(0, 3 - math.floor(math.log10(np.abs(values).max() or 1)))
    return [f"{value:z.{decimal_count}f}" for value in values]


def _build_head_panel(solution: Solution) -> Panel:
    """Plot heads relative to the level outside, or in a part-full pipe relative to the invert, with the crown."""
    profile = solution.profile
    outside = solution.profile.results.get("outside_level", 0.0)
    x = profile.position
    points = []
    inside = Message("piezometric line") if profile.depth is None else Message("surface inside")
    curves = [
        Curve("series", inside, x, outside + profile.head, style_index=0),
        Curve("series", Message("level outside"), x[[0, -1]], np.full(2, outside), dashes=1),
    ]
    if comparison := solution.comparison:
        levels = comparison.measured - comparison.datum + outside
        spread = comparison.difference.U95
        label = Message("measured, with U₉₅ of the difference") if spread.any() else Message("Measured")
        points.append(MarkerSeries(label, np.array(comparison.positions), levels, dy=spread, style_index=1))
    head_axis = Axis((LabelSymbol("h"), " − ", LabelSymbol("H"), ", ", Message("m")), Message("head"))
    if profile.depth is not None:
        curves.append(Curve("series", Message("crown"), x, profile.diameter, dashes=2))
        head_axis = Axis((Message("height above the invert"), ", ", Message("m")), limits=(0, None))
    return Panel(_POSITION_AXIS, head_axis, points, curves, height=1.5)
