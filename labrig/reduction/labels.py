"""The labels of points and the names of pipes, which are the keys of groups, and the specimens that labels name."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from labrig.core.keywords import build_keyword_pattern
from labrig.core.messages import Message
from labrig.model.units import Unit, parse_unit
from labrig.model.values import parse_tolerance_band
from labrig.protocol.compiled import CompiledProtocol
from labrig.reduction.evaluation_table import EvaluationTable
from labrig.reduction.grouping import Groups
from labrig.uncertainty.sources import Array, Mask

_DIAMETER_TOLERANCE = 0.02  # the relative difference between two measurements of one bore

_SEPARATORS = " ,;:-–_/()#№."
_SWEEP_SCATTER = 0.02
_REPEATS_SCATTER = 0.10
_MAX_SPECIMEN_COUNT = 200


def build_point_labels(table: EvaluationTable) -> list[str]:
    """Return the user's labels. A point without one is labelled by the protocol's `group_by`, or by its number."""
    labels = table.get_tag_values("label")
    run = table.run
    protocol = table.run.protocol
    if protocol.curves and all(labels) and (assumption := _describe_point_names(labels, table)):
        table.add_assumption(assumption)
        labels = [""] * len(table)
    # A group-level result is meaningless for a single point.
    if protocol.group_by is not None or protocol.group_level_results or protocol.laps or protocol.curves:
        rows = zip(labels, *(get_grouping_values(table, name) for name in protocol.group_by or ()), strict=True)
        return [label or ", ".join(filter(None, texts)) or "1" for label, *texts in rows]
    row_indices = table.row_indices.tolist()
    if any(labels):
        return [label or str(run.format_row_name(index)) for label, index in zip(labels, row_indices, strict=True)]
    # The points of a session keep their numbers when one is excluded.
    return [str(run.row_numbers[index] if run.recording_date else count) for count, index in enumerate(row_indices, 1)]


def list_curve_abscissas(protocol: CompiledProtocol) -> list[str]:
    """Return the x quantity of the first figure as a list of one, or an empty list if `protocol` has no curves."""
    return [figure.x for figure in protocol.figures[:1] if protocol.curves and protocol.has_quantity(figure.x)]


def get_grouping_values(table: EvaluationTable, name: str) -> list[str]:
    """Return each point's option of the choice `name`, or its nominal value of the quantity `name` as text."""
    protocol = table.run.protocol
    if name in protocol.tags:
        return list(map(str, table.get_choice_values(name)))
    tolerance = parse_tolerance_band(protocol.group_within)
    return format_nominal_values(table.get_nominal_values(name), protocol.get_quantity(name).unit, tolerance)


def build_pipe_names(tables: Sequence[EvaluationTable]) -> list[str]:
    """Return each point's pipe: its name, or its bore if it has no name, or both if one name has several bores."""
    names = [*table.get_tag_values("pipe") for table in tables]
    bores = format_nominal_diameters(np.concatenate([table.get_nominal_values("diameter") for table in tables]))
    pipes = list(zip(names, bores, strict=True))
    bore_counts = Counter(name for name, _ in set(pipes))
    return [f"{name}, {bore}" if name and bore_counts[name] > 1 else name or bore for name, bore in pipes]


def format_nominal_diameters(diameters: Array) -> list[str]:
    """Format `diameters` so that all the measurements of one bore get the same text."""
    return format_nominal_values(diameters, parse_unit("mm", "length"), _DIAMETER_TOLERANCE)


def format_nominal_values(values: Array, unit: Unit, tolerance: float) -> list[str]:
    """Format `values` in `unit`. A value within the relative `tolerance` above a smaller one gets that one's text."""
    distinct_values, inverse = np.unique(values, return_inverse=True)
    texts = []
    nominal = np.nan
    for value in distinct_values.tolist():
        if not value <= nominal + abs(nominal) * tolerance:
            nominal = value
        text = f"{unit.from_si(nominal):.4g} {unit.symbol}".replace(" °", "°").strip()
        texts.append("" if np.isnan(nominal) else text)
    return [texts[index] for index in inverse.tolist()]


def _describe_point_names(labels: Sequence[str], table: EvaluationTable) -> str:
    """Return the reason to treat `labels` as names of points and not of curves, or "" if there is none."""
    groups = Groups({}, {"label": labels})
    protocol = table.run.protocol
    if len(groups) < 3:
        return ""
    if len(groups) == len(labels):
        return Message("The labels all differ, so they are taken as the names of points, not of curves.")
    for x in map(table.get_nominal_values, list_curve_abscissas(protocol)):
        deviations = x - groups.compute_nominal_mean(x)[groups.group_indices]
        if np.ptp(deviations) < parse_tolerance_band(protocol.setting_within) * np.ptp(x):
            return Message(
                "Each label holds one setting, so the labels are taken as the names of points, not of curves."
            )
    return ""


@dataclass(frozen=True, slots=True)
class Specimens:
    """The points of each candidate specimen, by its name. Unnamed points are under the empty name."""

    masks: dict[str, Mask]
    # For ambiguous labels, the relative scatter about a common fit up to which they count as one specimen.
    tolerated_scatter: float | None


def find_specimens(table: EvaluationTable, groups: Groups, mask: Mask) -> Specimens | None:
    """Find the specimens that the labels of the points in `mask` name, or return None if there is only one.

    The label of a sweep names a specimen. The label of a single setting may only number a point, as "A1" does.
    """
    if groups.settings is None:
        return None
    labels = np.array(table.get_tag_values("label"), object)
    if table.run.protocol.group_by:
        labels = np.where(labels == "", groups.point_keys["label"], labels)
    keys = list(zip(labels[mask], groups.is_sweep[groups.group_indices[mask]], strict=True))
    names_by_key = {key: _get_specimen_name(*key) for key in set(keys)}
    names = [names_by_key[key] for key in keys]
    setting_counts = Counter(name for name, _ in set(zip(names, groups.settings.indices[mask], strict=True)))
    candidates = {name for name, count in setting_counts.items() if count > 1}
    if candidates:
        swept = {name for (_, is_sweep), name in names_by_key.items() if is_sweep and not _is_generic(name)}
        tolerated_scatter = None if len(swept) > 1 else _SWEEP_SCATTER
    elif 1 not in Counter(names).values() and not any(map(_is_generic, setting_counts)):
        candidates = set(names)
        tolerated_scatter = _REPEATS_SCATTER
    else:
        return None
    point_names = np.full(len(table), None, object)
    point_names[mask] = [name if name in candidates else "" for name in names]
    masks = {name: point_names == name for name in list(dict.fromkeys(point_names[mask]))[:_MAX_SPECIMEN_COUNT]}
    return Specimens(masks, tolerated_scatter) if len(masks) > 1 else None


def _get_specimen_name(label: str, is_sweep: bool) -> str:
    """Remove the number of a run or a point from `label`: "A, run 2" gives "A"."""
    number = r"[\s#№._-]{0,3}(?:no\.? ?)?(?:\d{1,9}|(?<=\s)(?:[a-z]|[ivx]{2,4})\b)"
    ordinal = r"(?:\d{1,9}(?:st|nd|rd|th)? )?"
    name = re.sub(rf"(?i)(?<![^\W_]){ordinal}{build_keyword_pattern('labels.run')}(?:{number})?(?![^\W_])", "", label)
    if not is_sweep:
        name = name.rstrip("0123456789")
    return label if name == label else name.strip(_SEPARATORS)


def _is_generic(name: str) -> bool:
    """Return whether `name` has only numbers and words for a setting, as "25 %", "half open" and "table 2" do."""
    remainder = re.sub(rf"(?i)(?<![^\W\d_]){build_keyword_pattern('labels.setting')}(?![^\W\d_])", "", name)
    return not any(map(str.isalpha, remainder))
