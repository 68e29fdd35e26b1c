"""Draw a Chart with matplotlib, legibly in greyscale and for colour-blind readers, and identically on every machine."""

import io
import math
import re
import textwrap
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.axis
import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from labrig.core.diagnostics import InputError, Location
from labrig.core.escaping import replace_control_characters
from labrig.core.files import write_output
from labrig.core.messages import FormattedNumber, Message, translate
from labrig.presentation.charts.model import (
    PANEL_LETTERS,
    Axis,
    Chart,
    Curve,
    Label,
    LabelSymbol,
    MarkerSeries,
    Panel,
    get_label_parts,
)
from labrig.presentation.document import TEXT_WIDTH_POINTS

# Okabe and Ito's colours, less the yellow. A series always differs in shape or dashes too.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#000000", "#cc79a7", "#e69f00", "#56b4e9")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "<", ">", "p", "h", "*")
DASH_PATTERNS = ("solid", (0, (5, 2)), (0, (1, 1.5)), (0, (6, 1.5, 1, 1.5)), (0, (4, 1.5, 1, 1.5, 1, 1.5)), (0, (9, 3)))

_STYLE_PATH = Path(__file__).with_name("labrig.mplstyle")
_MATPLOTLIB_LOCK = threading.RLock()  # matplotlib's settings and its parser of formulas are shared by all threads
_FIGURE_WIDTH_INCHES = TEXT_WIDTH_POINTS / 72
_DPI = 300
_LEGEND_WIDTH_CHARS = 112
_MAX_LABEL_LENGTH = 70  # across the figure, and of a user's label
_CHARS_PER_INCH = 12  # of an axis's label
_SIDE_LEGEND_MAX_LINES = 13
_SIDE_LEGEND_WIDTH_CHARS = 27
_BOTTOM_LEGEND_COLUMN_CHARS = 47
_FILL_STYLES = ("full", "none", "left", "bottom", "right", "top")
_BAND_STYLE: dict[str, Any] = {"facecolor": "0.5", "alpha": 0.16, "linewidth": 0}
_OUTLINE_STYLE: dict[str, Any] = {"facecolor": "#dcebf5", "edgecolor": "0.1", "linewidth": 0.9}
_DENSE_MARKER_STYLE: dict[str, Any] = {"markersize": 1.2, "zorder": 1.8, "rasterized": True}
_REPRODUCIBLE_METADATA: dict[str, Any] = {
    "png": {"Software": None},
    "svg": {"Date": None, "Creator": None},
    "pdf": {"CreationDate": None},
}

_SCRIPT_DIGITS_TO_ASCII = str.maketrans("₀₁₂₃₄₅₆₇₈₉⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "01234567890123456789-")
TranslatedLabel = tuple[str, ...]  # the parts of a label, translated
LegendEntries = dict[TranslatedLabel, Any]  # a marker, a line, or a line on its band


@contextmanager
def use_figure_style() -> Iterator[None]:
    """Apply labrig's style within the block. The user's own matplotlib settings do not apply, and are not changed."""
    with _MATPLOTLIB_LOCK, matplotlib.style.context(["default", _STYLE_PATH]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # a label in a script that the fonts lack
        yield


def save(chart: Chart, path: str | Path, language: str = "en") -> None:
    """Draw `chart` into a .png, .svg or .pdf file."""
    name = Path(path).suffix.lower().removeprefix(".")
    if name not in _REPRODUCIBLE_METADATA:
        raise InputError(
            "unknown-output-format",
            "labrig cannot draw this kind of file.",
            "End its name in .png, .svg or .pdf.",
            Location(str(path)),
        )
    with write_output(Path(path)) as temporary_path:
        temporary_path.write_bytes(render_image(chart, name, language))


def render_image(chart: Chart, image_format: str = "png", language: str = "en") -> bytes:
    """Render `chart` in `image_format`: "png", "svg" or "pdf"."""
    return render_images(chart, language, [image_format])[image_format]


def render_images(chart: Chart, language: str, formats: Sequence[str]) -> dict[str, bytes]:
    images = {}
    with use_figure_style():
        figure = draw_figure(chart, language)
        for name in formats:
            figure.savefig(file := io.BytesIO(), format=name, dpi=_DPI, metadata=_REPRODUCIBLE_METADATA[name])
            images[name] = file.getvalue()
    return images


def draw_figure(chart: Chart, language: str) -> Figure:
    """Draw `chart` and freeze its layout, so that all formats look the same."""
    figure = Figure(layout="constrained")
    translator = LabelTranslator(chart, language)
    panel_count = len(chart.panels)
    FigureCanvasAgg(figure)
    height_ratios = [panel.height for panel in chart.panels]
    if chart.stacked:
        grid = figure.subplots(panel_count, sharex=True, height_ratios=height_ratios, squeeze=False)
        height = 0.9 + min(1.45 * sum(height_ratios), 6.0) + 0.6 * (sum(height_ratios) < 2)
    else:
        grid = figure.subplots(1, panel_count, squeeze=False)
        height = 3.0 if chart.tall else 2.45
    entries = _build_legend_entries(chart, translator)
    legend_line_count = sum(wrap_label(label, _SIDE_LEGEND_WIDTH_CHARS).count("\n") + 1 for label in entries)
    beside = (panel_count == 1 or chart.stacked) and not chart.tall and legend_line_count <= _SIDE_LEGEND_MAX_LINES
    panels = list(zip(grid.flat, chart.panels, strict=True))
    for axes, panel in panels:
        _draw_panel(axes, panel, translator)
    for axes, panel in panels:  # after all drawing, as panels may share x
        axes.set(xlim=panel.x.limits, ylim=panel.y.limits)
    for number, (axes, panel) in enumerate(panels):
        width_fraction, high = (1, panel.height / sum(height_ratios)) if chart.stacked else (1 / panel_count, 1)
        _draw_axis(axes.xaxis, panel.x, translator, width_fraction * (_FIGURE_WIDTH_INCHES - 2))
        _draw_axis(axes.yaxis, panel.y, translator, high * (height - 0.2))
        if chart.stacked:
            axes.label_outer()
        elif panel_count > 1:
            axes.set_title(f"({translate(PANEL_LETTERS, language)[number % 4]})", loc="left", fontsize=10, pad=4)
    if chart.stacked:
        figure.align_ylabels()
    if chart.heading:
        grid.flat[0].set_title(textwrap.fill(to_mathtext(translator(chart.heading)), 64, max_lines=2), fontsize=11)
    rows = _draw_legend(figure, entries, beside) if entries else 0
    figure.set_size_inches(_FIGURE_WIDTH_INCHES, height + 0.19 * rows + 0.3 * bool(chart.heading))
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine(None)
    return figure


def _draw_panel(axes: Axes, panel: Panel, translator: LabelTranslator) -> None:
    axes.set(xscale="log" if panel.x.log else "linear", yscale="log" if panel.y.log else "linear")
    for curve in panel.curves:
        if curve.role == "outline":
            axes.fill(curve.x, curve.y, **_OUTLINE_STYLE)
            continue
        if curve.band:
            axes.fill_between(curve.x, curve.y * (1 - curve.band), curve.y * (1 + curve.band), **_BAND_STYLE)
        axes.plot(curve.x, curve.y, **_build_line_style(curve))
        if curve.role == "guide" and curve.label:
            end = (curve.x[-1], curve.y[-1])
            name = to_mathtext(translator(curve.label))
            axes.annotate(name, end, (3, 0), textcoords="offset points", va="center", size=8, color="0.3")
    for points in panel.points:
        if panel.is_dense:
            axes.plot(points.x, points.y, **_build_marker_style(points.style_index, 0) | _DENSE_MARKER_STYLE)
        else:
            _draw_series_with_error_bars(axes, points, panel)
    # So that the margin at the far end of an axis that starts at zero is a part of the whole axis.
    axes.update_datalim([(0, 0)], updatex=panel.x.limits[0] == 0, updatey=panel.y.limits[0] == 0)
    axes.margins(0.06, 0.08)


def _draw_series_with_error_bars(axes: Axes, points: MarkerSeries, panel: Panel) -> None:
    """Draw `points`, with all error bars as one line. On a log axis, a bar that reaches zero runs off the edge."""
    x = points.x
    y = points.y
    style = _build_marker_style(points.style_index, points.fill_index)
    left = np.maximum(x - points.dx, x / 100) if panel.x.log else x - points.dx
    low = np.maximum(y - points.dy, y / 100) if panel.y.log else y - points.dy
    gap = np.full(len(x), np.nan)
    xs = np.column_stack([x, x, gap, left, x + points.dx, gap]).ravel()
    ys = np.column_stack([low, y + points.dy, gap, y, y, gap]).ravel()
    axes.add_artist(Line2D(xs, ys, color=style["color"], linewidth=0.7, zorder=2.5))
    ends = [
        np.where(left > x / 3, left, x) if panel.x.log else left,
        np.where(low > y / 3, low, y) if panel.y.log else low,
    ]
    axes.update_datalim(np.concatenate([np.column_stack(ends), np.column_stack([x + points.dx, y + points.dy])]))
    axes.plot(x, y, **style, clip_on=False, in_layout=False)  # whole, even where it lies on an axis


def _build_marker_style(style_index: int, fill_index: int, colour: str = "") -> dict[str, Any]:
    """Build the marker style. Solid markers are smaller and on top, to show coinciding points."""
    colour = colour or COLOURS[style_index % len(COLOURS)]
    fill_style = _FILL_STYLES[fill_index % len(_FILL_STYLES)]
    return {
        "marker": MARKERS[style_index % len(MARKERS)],
        "linestyle": "",
        "color": colour,
        "fillstyle": "full" if fill_style == "none" else fill_style,
        "markerfacecolor": "white" if fill_style == "none" else colour,
        "markerfacecoloralt": "white",
        "markersize": 5.2 if fill_index else 3.8,
        "zorder": 3 + (fill_index / 10 if fill_index else 1),
    }


def _build_line_style(curve: Curve) -> dict[str, Any]:
    if curve.role == "guide":
        return {"color": "0.7", "linewidth": 0.5, "zorder": 1.5}
    default_colour = COLOURS[1] if curve.role == "fit" else "0.1"
    style = {
        "color": default_colour if curve.style_index is None else COLOURS[curve.style_index % len(COLOURS)],
        "linewidth": 0.9,
    }
    if curve.role == "fit":
        style |= {"linewidth": 1.7 if curve.style_index is None else 1.3, "alpha": 0.85, "zorder": 2.2}
    return style | {"linestyle": DASH_PATTERNS[curve.dashes % len(DASH_PATTERNS)]}


def _draw_axis(axis: matplotlib.axis.Axis, axis_spec: Axis, translator: LabelTranslator, length_inches: float) -> None:
    axis.set_label_text(
        format_axis_label(translator(axis_spec.title), translator(axis_spec.label), _CHARS_PER_INCH * length_inches)
    )
    low, high = axis.get_view_interval()
    decades = math.log10(high / low) if axis_spec.log else 0
    if decades > 0.6:
        steps = (1,) if decades > (2.5 if high < 1e4 else 1.7) else (1, 2, 5) if decades > 1.25 else (1, 2, 3, 5, 7)
        axis.set_major_locator(LogLocator(subs=steps, numticks=12))
    else:
        axis.set_major_locator(
            MaxNLocator(
                min(7, round(3.5 * length_inches) + 1),
                steps=[1, 2, 5, 10],
                integer=axis_spec.is_integer,
                min_n_ticks=1 if axis_spec.is_integer else 2,
            )
        )
    ticks = [tick for tick in axis.get_majorticklocs() if low <= tick <= high]
    decimal_count = (
        0 if decades > 0.6 else max((len(f"{tick:.9f}".rstrip("0").partition(".")[2]) for tick in ticks), default=0)
    )

    def format_tick(value: float, _: object) -> str:
        if decades > 0.6 and not 1e-3 <= low < high < 2e4:
            mantissa, exponent = f"{value:.0e}".split("e")
            return ("$" if mantissa == "1" else rf"${mantissa}{{\cdot}}") + f"10^{{{int(exponent)}}}$"
        return translate(
            FormattedNumber(f"{value:z.{decimal_count}f}" if decimal_count else f"{value:zg}"), translator.language
        ).replace("-", "−")

    axis.set_major_formatter(format_tick)
    axis.set_minor_formatter(NullFormatter())


def _build_legend_entries(chart: Chart, translator: LabelTranslator) -> LegendEntries:
    entries: LegendEntries = {}
    for points in (points for panel in chart.panels for points in panel.points if points.label):
        marker = Line2D(
            [], [], **_build_marker_style(points.style_index, 0 if chart.fill_labels else points.fill_index)
        )
        entries.setdefault(_truncate_label(translator(points.label)), marker)
    for fill, label in chart.fill_labels.items():
        entries[_truncate_label(translator(label))] = Line2D([], [], **_build_marker_style(0, fill, "0.35"))
    curves = [curve for panel in chart.panels for curve in panel.curves if curve.label and curve.role != "guide"]
    for curve in sorted(curves, key=lambda curve: curve.role == "fit"):
        line = Line2D([], [], **_build_line_style(curve))
        if len({other.style_index for other in curves if other.label == curve.label}) > 1:
            line.set_color("0.35")
        entries[_truncate_label(translator(curve.label))] = (Patch(**_BAND_STYLE), line) if curve.band else line
    return entries


def _truncate_label(label: TranslatedLabel) -> TranslatedLabel:
    """Keep both ends of each long part of `label`, as labels usually differ there."""
    half = _MAX_LABEL_LENGTH // 2
    return tuple(part if len(part) <= _MAX_LABEL_LENGTH else f"{part[:half]}… {part[-half:]}" for part in label)


def _draw_legend(figure: Figure, entries: LegendEntries, beside: bool) -> int:
    """Draw the legend outside the axes, `beside` them or below. Return the number of rows that it takes below."""
    lengths = [min(len("".join(label)), _BOTTOM_LEGEND_COLUMN_CHARS) + 9 for label in entries]
    for rows in range(1, len(lengths) + 1):
        columns = np.array_split(lengths, math.ceil(len(lengths) / rows))  # as matplotlib distributes them
        if sum(column.max() for column in columns) <= _LEGEND_WIDTH_CHARS:
            break
    bottom_options: dict[str, Any] = {"loc": "outside lower center", "ncols": len(columns)}
    legend = figure.legend(
        entries.values(), [""] * len(entries), **({"loc": "outside right upper"} if beside else bottom_options)
    )
    for text, label in zip(legend.get_texts(), entries, strict=True):
        text.set_text(
            wrap_label(label, _SIDE_LEGEND_WIDTH_CHARS if beside else _BOTTOM_LEGEND_COLUMN_CHARS + 4)
        )  # legend() itself drops a label that starts with "_"
    return 0 if beside else rows + sum("\n" in text.get_text() for text in legend.get_texts()) // len(columns)


class LabelTranslator:
    def __init__(self, chart: Chart, language: str) -> None:
        self.language = language
        self._extra_translations = chart.translations.get(language)

    def __call__(self, label: Label) -> TranslatedLabel:
        """Translate the parts of `label`. A leading Message is capitalized, and a user's text is unchanged."""
        parts = get_label_parts(label)
        texts = [
            part
            if isinstance(part, LabelSymbol)
            else replace_control_characters(translate(part, self.language, self._extra_translations))
            for part in parts
        ]
        if texts and isinstance(parts[0], Message) and re.match(r"(?![α-ω])[^\W\d]{2}", texts[0]):
            texts[0] = texts[0][0].upper() + texts[0][1:]
        return tuple(texts)


def format_axis_label(title: TranslatedLabel, label: TranslatedLabel, max_chars: float) -> str:
    """Put `title` before `label`, or on a line above it, or omit it, as `max_chars` allows."""
    if not title or len("".join(title)) > 1.8 * max_chars - len("".join(label)):
        return to_mathtext(label)
    if len("".join(title + label)) < max_chars:
        return to_mathtext((*title, " ", *label))
    first, *rest = textwrap.wrap("".join(title), int(max_chars), break_long_words=False)
    return _escape_mathtext(first) + "\n" + to_mathtext((" ".join(rest), " ", *label)).strip()


def wrap_label(label: TranslatedLabel, width_chars: int) -> str:
    """Wrap `label` at `width_chars`, not counting the mathtext markup."""
    text = to_mathtext(label)
    width_chars += len(text) - len("".join(label))
    return textwrap.fill(text, width_chars, break_long_words=False, break_on_hyphens=False)


def to_mathtext(phrase: TranslatedLabel) -> str:
    """Convert `phrase` to mathtext. Only a LabelSymbol becomes a formula, never a user's text."""
    return "".join(
        _format_mathtext_symbol(span) if isinstance(span, LabelSymbol) else _escape_mathtext(span) for span in phrase
    )


def _escape_mathtext(text: str) -> str:
    text = " ".join(text.split("\n")).replace("\\", "⧵").replace("$", r"\$")
    return re.sub(
        "([₀-₉]+)|[⁰¹²³⁴-⁹⁻]+",
        lambda match: f"${'_' if match[1] else '^'}{{{match[0].translate(_SCRIPT_DIGITS_TO_ASCII)}}}$",
        text,
    )


def _format_mathtext_symbol(symbol: LabelSymbol) -> str:
    """Italicize single letters (ISO 80000-1). Set a symbol with other characters than letters and digits as text."""
    base, _, subscript = symbol.partition("_")
    if not re.fullmatch(r"[^\W_]+ (?:[^\W_]|,)*", f"{base} {subscript}"):
        return _escape_mathtext(replace_control_characters(base + subscript))
    letters = re.sub(r"[A-Za-z]{2,}|[^A-Za-zα-ω]+", lambda run: rf"\mathrm{{{run[0]}}}", base)
    return rf"${letters}_\mathrm{{{subscript}}}$" if subscript else f"${letters}$"
