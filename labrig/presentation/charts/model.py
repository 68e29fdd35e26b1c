"""A chart as plain data, in axis units and in no particular language, and its JSON for the page's chart.js."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, Literal

import numpy as np

from labrig.core.messages import Message, join_messages, translate
from labrig.uncertainty.sources import Array, Indices

DENSE_POINT_COUNT = 400  # more points in a panel are drawn as dots, without error bars
PANEL_LETTERS = Message("abcd")  # of panels side by side
_JSON_SIGNIFICANT_DIGITS = 6
_DECIMATION_GRID_SIZE = 400  # cells along an axis; a dense panel sends one point per cell


class LabelSymbol(str):
    """A quantity's symbol within a label. What follows "_" is a subscript."""

    __slots__ = ()


Label = str | tuple[str, ...]  # a Message is translated, a LabelSymbol is typeset, and any other string stays as it is


def get_label_parts(label: Label) -> tuple[str, ...]:
    return tuple(filter(None, [label] if isinstance(label, str) else label))


@dataclass(frozen=True, slots=True)
class Axis:
    label: Label  # the symbol and the unit
    title: str = ""  # precedes the label if there is enough space
    log: bool = False
    limits: tuple[float | None, float | None] = (None, None)
    is_integer: bool = False  # only integers get ticks
    name: str = ""  # of its quantity


@dataclass(frozen=True, slots=True)
class MarkerSeries:
    """A series of markers. `dx` and `dy` are the half-widths of their error bars."""

    label: Label
    x: Array
    y: Array
    dx: Array | float = 0.0
    dy: Array | float = 0.0
    style_index: int = 0  # selects the shape and colour
    fill_index: int = 0  # solid, open, half and so on
    row_numbers: Indices | None = None  # the point or row number of each marker


@dataclass(frozen=True, slots=True)
class Curve:
    """A line, broken where it has NaN. A "guide" is faint, and named at its end; an "outline" is a filled shape."""

    role: Literal["published", "fit", "series", "guide", "outline"]
    label: Label
    x: Array
    y: Array
    style_index: int | None = None  # of the series whose colour it takes
    dashes: int = 0
    band: float | None = None  # shaded on both sides, as a fraction of y
    name: str = ""  # of the reference or the fit


@dataclass(frozen=True, slots=True)
class Panel:
    x: Axis
    y: Axis
    points: list[MarkerSeries] = field(default_factory=list)
    curves: list[Curve] = field(default_factory=list)
    height: float = 1.0  # among stacked panels

    @property
    def point_count(self) -> int:
        return sum(len(points.x) for points in self.points)

    @property
    def is_dense(self) -> bool:
        return self.point_count > DENSE_POINT_COUNT


@dataclass(frozen=True, slots=True)
class Chart:
    name: str  # of its files
    caption: Label
    panels: list[Panel]  # with one legend for all
    fill_labels: Mapping[int, Label] = field(default_factory=dict)  # the legend entry of each marker fill
    stacked: bool = False  # the panels are arranged vertically and share x
    tall: bool = False
    heading: str = ""  # drawn above the panels, for a figure that stands alone
    translations: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # its protocol's own, by language

    @property
    def full_caption(self) -> Label:
        is_dense = any(panel.is_dense for panel in self.panels)
        note = (" ", Message("With so many points, the error bars are left out.")) if is_dense else ()
        return (*get_label_parts(self.caption), *note)


def has_wide_range(values: Array, ratio: float) -> bool:
    """Return whether `values` are positive and span more than `ratio`, which suits a logarithmic axis."""
    valid = values[~np.isnan(values)]
    return bool(len(valid) and valid.min() > 0 and valid.max() > ratio * valid.min())


def as_json(chart: Chart, language: str | None = None) -> dict[str, Any]:
    """Serialize `chart`. Without `language`, texts remain Messages, which the page's view translates later.

    A label is a list in which text and symbols alternate. Numbers are in tuples, with null for NaN.
    """

    def translate_text(text: str) -> str:
        return translate(text, language, chart.translations.get(language)) if language else text

    def serialize_label(label: Label) -> list[str]:
        spans: list[str] = []
        for is_symbol, run in groupby(get_label_parts(label), lambda part: isinstance(part, LabelSymbol)):
            parts = list(run)
            if len(spans) % 2 != is_symbol:
                spans.append("")
            spans.append("".join(parts) if is_symbol else translate_text(join_messages(parts, "")))
        return spans

    def serialize_axis(item: Axis) -> dict[str, Any]:
        return {
            "label": serialize_label(item.label),
            "title": translate_text(item.title),
            "log": bool(item.log),
            "limits": tuple(None if end is None else float(end) for end in item.limits),
            "whole": item.is_integer,
        }

    def serialize_series(item: MarkerSeries, panel: Panel) -> dict[str, Any]:
        indices = _decimate_points(item, panel) if panel.is_dense else slice(None)
        errors = {"dx": item.dx, "dy": item.dy} if not panel.is_dense else {}
        return {
            "label": serialize_label(item.label),
            "look": item.style_index,
            "fill": item.fill_index,
            "numbers": None if item.row_numbers is None else tuple(item.row_numbers[indices].tolist()),
            "x": _round_for_json(item.x[indices]),
            "y": _round_for_json(item.y[indices]),
            **{key: _round_for_json(np.broadcast_to(values, item.x.shape), 3) for key, values in errors.items()},
        }

    def serialize_curve(item: Curve) -> dict[str, Any]:
        return {
            "label": serialize_label(item.label),
            "role": item.role,
            "name": item.name,
            "dashes": item.dashes,
            "band": item.band,
            "look": item.style_index,
            "x": _round_for_json(item.x),
            "y": _round_for_json(item.y),
        }

    return {
        "name": chart.name,
        "heading": translate_text(chart.heading),
        "caption": serialize_label(chart.full_caption),
        "letters": translate_text(PANEL_LETTERS),
        "stacked": chart.stacked,
        "fills": [{"fill": fill, "label": serialize_label(label)} for fill, label in chart.fill_labels.items()],
        "panels": [
            {
                "x": serialize_axis(panel.x),
                "y": serialize_axis(panel.y),
                "height": panel.height,
                "crowded": panel.is_dense,
                "points": [serialize_series(series, panel) for series in panel.points],
                "curves": list(map(serialize_curve, panel.curves)),
            }
            for panel in chart.panels
        ],
    }


def _round_for_json(values: Array, digits: int = _JSON_SIGNIFICANT_DIGITS) -> tuple[float | None, ...]:
    """Round `values` to `digits` significant digits of each value or of their range, to keep the JSON small."""
    valid = np.isfinite(values)
    if not valid.any():
        return (None,) * len(values)
    magnitudes = np.minimum(np.abs(values), np.ptp(values[valid]) or np.inf)
    powers = 10.0 ** np.clip(digits - 1 - np.floor(np.log10(np.where(magnitudes > 0, magnitudes, 1))), 0, 300)
    return tuple(x if math.isfinite(x) else None for x in (np.round(values * powers) / powers).tolist())


def _decimate_points(points: MarkerSeries, panel: Panel) -> Indices:
    """Return the sorted indices of the last point in each grid cell."""
    cells = np.zeros(len(points.x))
    for values, axis in ((points.x, panel.x), (points.y, panel.y)):
        positions = np.log(values) if axis.log else values
        cells = cells * (_DECIMATION_GRID_SIZE + 1) + np.round(
            _DECIMATION_GRID_SIZE * (positions - positions.min()) / (np.ptp(positions) or 1)
        )
    return np.sort(len(cells) - 1 - np.unique(cells[::-1], return_index=True)[1])
