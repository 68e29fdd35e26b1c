"""Grids in a pipe: their names, their matching across runs, and the bare pipe whose loss ζ₀ is subtracted."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from labrig.core.diagnostics import InputError
from labrig.core.keywords import is_keyword
from labrig.core.messages import Message
from labrig.experiments.grid_charts import GridPlotter
from labrig.experiments.grid_claims import check_claims
from labrig.formula.tree import REPEAT_SCATTER
from labrig.model.units import MULTIPLICATION_SIGNS
from labrig.model.values import Value, parse_value
from labrig.presentation.formatting import UncertaintyKind
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.rig import Grid, Rig
from labrig.reduction.calculator import Calculator
from labrig.reduction.comparisons import Comparison
from labrig.reduction.evaluation_table import EvaluatedRun, EvaluationTable, StackedEvaluationTable
from labrig.reduction.experiment import CompoundInput, Experiment, RigComponent
from labrig.reduction.group_functions import broadcast_to_points
from labrig.reduction.grouping import Groups, assign_group_indices
from labrig.reduction.input_requirements import InputRequirement
from labrig.reduction.labels import build_pipe_names, format_nominal_diameters
from labrig.reduction.result import Result, Study
from labrig.runs.run import Run
from labrig.uncertainty.scatter import compute_group_means
from labrig.uncertainty.sources import Indices, Mask
from labrig.uncertainty.uncertain import Uncertain, concatenate, create_exact

BARE_PIPE_NAME = "bare"
PUBLISHED_GRIDS = ("1x8", "4x4", "7x3", "4x5", "4x6", "4x3")  # Latukhina et al. (2016), for a pipe of 25 mm

_GRID_GEOMETRY_PATTERN = re.compile(
    rf"(?:(.+?)\s*:\s*)?(\d+)\s*[{MULTIPLICATION_SIGNS}]\s*([\d.,]+)\s*(.*)", re.IGNORECASE
)
_HOLE_DIAMETER_TOLERANCE = 0.05  # relative, between a rig's corrected hole diameter and that of an unnamed grid
_EQUAL_POROSITY_RATIO = 1.12  # the ratio within which two porosities count as equal


@dataclass(frozen=True, slots=True)
class GridSpecificationParser(CompoundInput):
    """The answer that names the specimen: "bare", "4x4", a grid of the rig, or a fitting."""

    title: str
    accepts_fittings: bool = False  # a name that is not a grid becomes the point's label

    hint = Message("A known one, or the number of holes and their diameter in mm, such as 4x5.")
    marker = "holes"
    columns = ("label", "holes", "hole_diameter")
    sheet_hint = "For the bare pipe, write 0 under holes."

    def parse_values(self, text: str, rig: Rig | None) -> Mapping[str, str | None]:
        if _is_bare_pipe(text):
            return {"holes": "0", "hole_diameter": None}
        for name, grid in _index_rig_grids(rig).items():
            if name.casefold() == text.casefold():
                return _get_grid_values(grid)
        if match := _GRID_GEOMETRY_PATTERN.fullmatch(text):
            values = {"holes": match[2], "hole_diameter": f"{match[3]} {match[4] or 'mm'}"}
            return values | {"grid": match[1]} if match[1] else values
        if self.accepts_fittings:
            return {"holes": None, "label": text}
        raise InputError(
            "unknown-grid",
            '"{text}" is not a grid.',
            "Type bare, a known grid, or the number of holes and their diameter in mm: 4x5.",
            text=text,
        )

    def format_values(self, values: Mapping[str, Value | str | None], rig: Rig | None) -> str:
        holes, hole_diameter, name = map(values.get, ("holes", "hole_diameter", "grid"))
        if not isinstance(holes, Value):
            return str(
                values.get("label") or values.get("fitting") or ("" if self.accepts_fittings else BARE_PIPE_NAME)
            )
        if not holes.si or not isinstance(hole_diameter, Value):
            return BARE_PIPE_NAME
        if name in _index_rig_grids(rig):
            return str(name)
        geometry = f"{holes.si:g}x{hole_diameter.si * 1000:g}"
        return f"{name}: {geometry}" if name else geometry

    def get_presets(self, protocol: CompiledProtocol, rig: Rig | None) -> Mapping[str, str]:
        """Return the bare pipe or the fittings with a reference, and the rig's grids or else the published ones."""
        grids = {name: name for name in _index_rig_grids(rig) or PUBLISHED_GRIDS}
        if not self.accepts_fittings:
            return {BARE_PIPE_NAME: Message("bare pipe")} | grids
        return grids | getattr(protocol.choices.get("fitting"), "options", {})


def add_obstructed(calculator: Calculator) -> None:
    calculator.table.fill_missing("obstructed", create_exact(_find_obstructed_points(calculator.table)), "")


def add_bare_pipe_loss(calculator: Calculator) -> None:
    """Fill in ζ₀ from the run's own bare pipe, or in a study from the other runs on the same pipe."""
    table = calculator.table
    repeat_calculator = calculator.repeat_calculator or calculator
    repeat_calculator.ensure_computed("zeta_f")
    repeats = repeat_calculator.table
    repeat_masks = _group_points_by_pipe(repeats)
    for pipe, mask in _group_points_by_pipe(table).items():
        bare_mask = repeat_masks.get(pipe, False) & ~_find_obstructed_points(repeats)
        if bare_mask.any():
            zeta_0 = compute_group_means(repeats["zeta_f"], np.where(bare_mask, 0, -1), 1, REPEAT_SCATTER)
            explanation = Message("the mean ζf of the bare pipe")
        else:
            diameter = table.get_nominal_values("diameter")[mask.argmax()]
            baselines = list(_iter_baselines(calculator.other_runs, pipe[0], diameter))
            if not baselines or table.get_present_mask("zeta_0")[mask].all():
                continue
            sources, values = zip(*baselines, strict=True)
            zeta_0 = compute_group_means(concatenate(values), np.zeros(len(values), np.intp), 1, REPEAT_SCATTER)
            explanation = Message("borrowed from {sources}", sources=", ".join(sources))
            table.add_warning(
                "borrowed-baseline", Message("This run has no bare pipe, so ζ₀ is {why}.", why=explanation)
            )
        table.fill_missing("zeta_0", broadcast_to_points(zeta_0, np.zeros(len(table), np.intp)), explanation, mask=mask)


class GridExperiment(Experiment):
    quantity_handlers = {"obstructed": add_obstructed, "zeta_0": add_bare_pipe_loss}
    label_texts = {BARE_PIPE_NAME: Message("bare pipe")}
    compound_inputs = {
        "grid": GridSpecificationParser(Message("grid")),
        "fitting": GridSpecificationParser(Message("grid, or the name of a fitting"), accepts_fittings=True),
    }

    def get_rig_components(self, rig: Rig) -> list[RigComponent]:
        return [
            RigComponent(
                grid.name or f"{grid.holes} × {grid.hole_diameter}",
                "[[grids]]",
                _get_grid_values(grid),
                partial(_match_grid_rows, rig.grids, index),
            )
            for index, grid in enumerate(rig.grids)
        ]

    def prepare_table(self, table: EvaluationTable) -> list[InputRequirement]:
        """Require the number of holes where an empty one is an omission: read as the bare pipe, it would bias ζ₀."""
        holes = table.get_nominal_values("holes")
        mask = table.get_nominal_values("hole_diameter") > 0
        is_named_bare = np.zeros(len(table), bool)
        for tag in table.run.tags.keys() & {"label", "grid"}:
            names = np.array(table.get_tag_values(tag))
            mask |= (names != "") & np.isin(names, names[holes > 0])
            is_named_bare |= list(map(_is_bare_pipe, names.tolist()))
        if not _has_fittings(table) and (holes > 0).any() and (holes == 0).any():  # this run writes 0 for its bare pipe
            mask |= ~_find_obstructed_points(table)
        return [InputRequirement(Message("number of holes"), [["holes"]], mask & ~is_named_bare)]

    def build_labels(self, table: EvaluationTable) -> list[str]:
        """Return the user's labels. Points without one are labelled by their grid, and by their pipe if that varies.

        A label that covers several grids or pipes is split by them, so that no mean mixes them. The loss coefficient
        of a fitting is independent of its size, so its label may cover several pipes.
        """
        grids = _build_grid_names([table])
        pipes = build_pipe_names([table])
        if len(set(pipes)) > 1:
            grids = [f"{grid} ({pipe})" for grid, pipe in zip(grids, pipes, strict=True)]
        is_fitting = ~table.get_present_mask("holes") & _has_fittings(table)
        labels = _split_labels(
            _get_user_labels(table), np.where(is_fitting, table.get_tag_values("fitting"), grids).tolist()
        )
        return [label or grid for label, grid in zip(labels, grids, strict=True)]

    def match_groups(self, runs: Sequence[EvaluatedRun], labels: Sequence[str] = ()) -> Groups:
        counts = [
            np.ones(len(run.repeats), np.intp) if run.repeat_point_counts is None else run.repeat_point_counts
            for run in runs
        ]
        return _match_grids([run.repeats for run in runs], np.concatenate(counts), labels)

    def evaluate_claims(self, runs: Sequence[EvaluatedRun], groups: Groups) -> list[Comparison]:
        # The trends are fitted over the points, so that the laps of a single drain-down can show one.
        tables = [run.points for run in runs]
        has_laps = any(run.points is not run.repeats for run in runs)
        protocols = {table.run.protocol.name: table.run.protocol for table in tables}
        return check_claims(groups, _match_grids(tables) if has_laps else groups, protocols)

    def get_fit_means(self, groups: Groups, names: Sequence[str]) -> Mapping[str, Uncertain]:
        """Return one mean for each grid and bore, over all methods and pipes, and mark the grids of equal porosity."""
        keys = {"grid": groups.keys["grid"], "bore": format_nominal_diameters(groups.get_nominal_values("diameter"))}
        grids = Groups({name: groups[name] for name in (*names, "porosity", "zeta_c") if name in groups}, keys)
        porosities = np.where(grids.get_nominal_values("zeta_c") > 0, grids.get_nominal_values("porosity"), np.nan)
        candidates = ((porosities >= low) & (porosities <= low * _EQUAL_POROSITY_RATIO) for low in porosities)
        return {**super().get_fit_means(grids, names), "equal_porosity": create_exact(max(candidates, key=np.sum))}

    def needs_other_runs(self, run: EvaluatedRun) -> bool:
        return any(warning.code == "no-baseline" for warning in run.points.notes.warnings)

    def create_plotter(self, analysis: Result | Study, uncertainty_kind: UncertaintyKind) -> GridPlotter:
        return GridPlotter(analysis, uncertainty_kind)


def _is_bare_pipe(name: str) -> bool:
    return is_keyword(name, "answers.bare_pipe")


def _has_fittings(table: EvaluationTable) -> bool:
    return "local-loss" in table.run.protocol.include_order


def _find_obstructed_points(table: EvaluationTable) -> Mask:
    """Find the points with a specimen in the pipe: a plate with holes, or one with only a name, such as a mesh."""
    is_named: Mask = np.array([bool(name) and not _is_bare_pipe(name) for name in table.get_tag_values("grid")])
    return (table.get_nominal_values("holes") > 0) | (is_named & ~table.get_present_mask("holes"))


def _split_labels(labels: Sequence[str], qualifiers: Sequence[str]) -> list[str]:
    """Append its qualifier to each label that occurs with several different ones."""
    pairs = list(zip(labels, qualifiers, strict=True))
    counts = Counter(label for label, _ in set(pairs))
    return [
        f"{label}, {qualifier}" if label and qualifier and counts[label] > 1 else label for label, qualifier in pairs
    ]


def _get_user_labels(table: EvaluationTable) -> list[str]:
    """Return the user's labels, split by the opening of a valve, since another opening is not a repeat."""
    return _split_labels(table.get_tag_values("label"), _format_valve_openings(table))


def _format_valve_openings(table: EvaluationTable) -> list[str]:
    openings = table.get_nominal_values("valve_opening").tolist()
    return ["" if math.isnan(opening) else f"{100 * opening:.3g} %" for opening in openings]


def _iter_grid_geometries(table: EvaluationTable) -> Iterator[str]:
    """Yield a name such as 4x5 for each point. A fitting has no holes, and is named by its label or its kind."""
    holes = table.get_nominal_values("holes").tolist()
    sizes = (1000 * table.get_nominal_values("hole_diameter")).tolist()
    columns = (holes, sizes, _get_user_labels(table), table.get_tag_values("fitting"), _format_valve_openings(table))
    for hole_count, size, label, *kind in zip(*columns, strict=True):
        if hole_count > 0:
            yield f"{hole_count:.0f}x{round(size, 1 if size >= 1 else 3):g}"
        elif hole_count != 0 and _has_fittings(table):
            yield label or ", ".join(filter(None, kind)) or "fitting"
        else:
            yield BARE_PIPE_NAME


def _build_grid_names(tables: Sequence[EvaluationTable]) -> list[str]:
    """Name each point's grid by the user's name, or else by its geometry, or by both if the name is ambiguous."""
    pairs = [*zip(table.get_tag_values("grid"), _iter_grid_geometries(table), strict=True) for table in tables]
    geometry_counts = Counter(name for name, geometry in set(pairs) if geometry[0].isdigit())

    def format_name(name: str, geometry: str) -> str:
        if not name or (geometry == BARE_PIPE_NAME and geometry_counts[name]):  # a run-wide name is not the bare pipe's
            return geometry
        return f"{name} ({geometry})" if geometry_counts[name] > 1 else name

    return [format_name(*pair) for pair in pairs]


def _match_grids(
    tables: Sequence[EvaluationTable], point_counts: Indices | None = None, labels: Sequence[str] = ()
) -> Groups:
    """Build a group for each grid, protocol and pipe. A run's own `labels` are kept if they map 1:1 to its grids."""
    grids = _build_grid_names(tables)
    pair_count = len(set(zip(labels, grids, strict=False)))
    keys = {
        "label": labels if pair_count == len(set(labels)) == len(set(grids)) else grids,
        "grid": grids,
        "protocol": [table.run.protocol.name for table in tables for _ in range(len(table))],
        "pipe": build_pipe_names(tables),
    }
    return Groups(StackedEvaluationTable(tables).values, keys, point_counts)


def _group_points_by_pipe(table: EvaluationTable) -> dict[tuple[str, str], Mask]:
    """Return the points of each pipe, by its name and nominal bore."""
    keys = list(
        zip(table.get_tag_values("pipe"), format_nominal_diameters(table.get_nominal_values("diameter")), strict=True)
    )
    indices = assign_group_indices(keys)
    return {key: indices == index for index, key in enumerate(dict.fromkeys(keys))}


def _iter_baselines(
    tables: Iterable[EvaluationTable], pipe_name: str, diameter: float
) -> Iterator[tuple[str, Uncertain]]:
    """Yield the source and the ζ₀ of each of `tables` that has one for the pipe with this name and `diameter`."""
    for table in tables:
        for (name, _), mask in _group_points_by_pipe(table).items():
            for index in np.flatnonzero(mask & table.get_present_mask("zeta_0"))[:1].tolist():
                bores = format_nominal_diameters(np.array([table.get_nominal_values("diameter")[index], diameter]))
                if name == pipe_name and bores[0] == bores[1]:
                    yield table.run.source, table["zeta_0"][index]


def _index_rig_grids(rig: Rig | None) -> dict[str, Grid]:
    grids = rig.grids if rig else ()
    return {
        grid.name or f"{grid.holes}x{parse_value(grid.hole_diameter, 'length').si * 1000:g}": grid for grid in grids
    }


def _get_grid_values(grid: Grid) -> dict[str, str]:
    return {"grid" if key == "name" else key: str(value) for key, value in grid if value}


def _match_grid_rows(grids: Sequence[Grid], grid_index: int, run: Run) -> Mask:
    """Select the rows of one of `grids`: those with its name, or else those whose holes match it and no other best."""
    names = np.array(run.tags.get("grid", [""] * len(run)), str)
    missing = np.full(len(run), np.nan)
    holes, sizes = (run.columns[name].values if name in run.columns else missing for name in ("holes", "hole_diameter"))
    distances = []
    for grid in grids:
        differences = np.abs(sizes / run.protocol.get_reading("hole_diameter").parse(grid.hole_diameter).si - 1)
        is_similar = (names == "") & (holes == grid.holes) & (differences <= _HOLE_DIAMETER_TOLERANCE)
        distances.append(np.where(names == grid.name, 0.0, np.where(is_similar, differences, np.inf)))
    is_best = np.isfinite(np.array(distances)) & (distances == np.min(distances, axis=0))
    return np.asarray(is_best[grid_index] & (is_best.sum(axis=0) == 1))


EXPERIMENT = GridExperiment()
