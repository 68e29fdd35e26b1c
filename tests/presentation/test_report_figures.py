import itertools

import matplotlib
import numpy as np
import pytest
from lxml import etree
from matplotlib.image import imread

import labrig
from labrig.presentation.charts.builder import charts_of
from labrig.presentation.charts.rendering import draw_figure, use_figure_style


def get_charts_by_name(analysis, kind="gum"):
    return {chart.name: chart for chart in charts_of(analysis, kind)}


@pytest.mark.parametrize(
    ("case", "names"),
    [
        ("air", "pressure-profile friction-factor"),
        ("predicted", "friction-factor"),
        ("laps", "discharge-coefficient"),
        ("wall", "wall-law"),
        ("venturi", "ideal-flow coefficient"),
        ("taps", "piezometric-lines loss-reynolds loss-porosity loss-linear-porosity permeability"),
        (
            "drain-down",
            "discharge-coefficient loss-reynolds loss-porosity loss-linear-porosity relative-flow permeability",
        ),
    ],
)
def test_charts_depend_on_available_data(case, names, analyze_case):
    assert list(get_charts_by_name(analyze_case(case))) == names.split()


@pytest.mark.parametrize(("kind", "column"), [("gum", "U95"), ("limit", "limit")])
def test_points_and_error_bars_equal_results(kind, column, analyze_case):
    table = analyze_case("air").table
    (points,) = get_charts_by_name(analyze_case("air"), kind=kind)["friction-factor"].panels[0].points
    assert points.x == pytest.approx(table["reynolds"].to_numpy())
    assert points.y == pytest.approx(table["friction_factor"].to_numpy())
    assert points.dy == pytest.approx(table[f"friction_factor_{column}"].to_numpy())
    profiles = get_charts_by_name(analyze_case("air"), kind=kind)["pressure-profile"].panels[0].points
    assert [line.dy[0] for line in profiles] == pytest.approx(table[f"dp_{column}"].tolist())
    assert [line.dy[-1] for line in profiles] == [0] * len(table)


def test_reference_is_drawn_over_its_range_with_band(analyze_case):
    panel = get_charts_by_name(analyze_case("study"))["loss-porosity"].panels[0]
    reference = next(curve for curve in panel.curves if "2016" in curve.name)
    assert (reference.x[0], reference.x[-1], reference.band) == pytest.approx((0.057, 0.231, 0.2))
    assert reference.y == pytest.approx(3 * reference.x**-1.6)
    grid_points = sum(
        np.count_nonzero(result.points.get_present_mask("zeta_c")) for result in analyze_case("study").results
    )
    assert sum(len(points.x) for points in panel.points) == grid_points


def test_piezometric_line_is_least_squares_fit(analyze_case):
    panel = get_charts_by_name(analyze_case("taps"))["piezometric-lines"].panels[0]
    for points, line in zip(panel.points, panel.curves, strict=True):
        for taps, ends in ((slice(2), slice(2)), (slice(2, 4), slice(2, 4))):
            assert line.y[ends] == pytest.approx(
                np.polyval(np.polyfit(points.x[taps], points.y[taps], 1), line.x[ends])
            )


@pytest.mark.parametrize(("case", "lang"), [("study", "ru"), ("two-fluids", "ru"), ("wall", "en"), ("venturi", "en")])
def test_chart_elements_do_not_overlap_and_styles_are_distinct(case, lang, analyze_case):
    for chart in get_charts_by_name(analyze_case(case)).values():
        with use_figure_style():
            figure = draw_figure(chart, lang)
            boxes = [part.get_tightbbox() for part in (*figure.axes, *figure.legends)]
            labels = [axis.label.get_window_extent() for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)]
        page = figure.bbox.padded(1)
        assert all(page.contains(*box.p0) and page.contains(*box.p1) for box in boxes + labels), chart.name
        assert not any(one.padded(-1).overlaps(other) for one, other in itertools.combinations(boxes, 2)), chart.name
        for axes, panel in zip(figure.axes, chart.panels, strict=True):
            marker_lines = [line for line in axes.lines if line.get_linestyle() == "None"]
            styles = {
                (line.get_marker(), line.get_fillstyle(), line.get_markerfacecolor() == "white")
                for line in marker_lines
            }
            assert len(styles) == len(panel.points), chart.name


def test_figures_ignore_user_matplotlib_settings(analyze_case, tmp_path):
    with matplotlib.rc_context({"text.usetex": True, "figure.facecolor": "black"}):
        labrig.report(analyze_case("wall"), tmp_path / "r.html", figures=tmp_path / "new" / "figures")
        assert matplotlib.rcParams["text.usetex"]
    png, svg = sorted((tmp_path / "new" / "figures").glob("[!.]*"))
    assert (png.name, svg.name) == ("01-wall-law.png", "01-wall-law.svg")
    assert etree.parse(svg).getroot().tag.endswith("svg")
    assert imread(png).shape[1] > 2000
    assert imread(png)[0, 0].tolist() == [1, 1, 1, 1]
