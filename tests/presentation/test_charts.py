"""Figures of a user's protocol, against closed forms."""

import json

import numpy as np
import pytest
from pypdf import PdfReader

import labrig
from labrig.core.messages import Message
from labrig.presentation.charts.builder import charts_of
from labrig.presentation.charts.model import Axis, Chart, Curve, LabelSymbol, MarkerSeries, Panel, as_json
from labrig.presentation.charts.rendering import render_image, save
from tests.assertions import expect_error

SPRING = """
format = 2
title = "Spring"
include = []
show = ["stiffness"]

[own]
stretch = { title = "stretch", symbol = "x", unit = "mm" }
load = { title = "load", symbol = "F", unit = "N" }
coils = { title = "number of coils", symbol = "N" }
stiffness = { title = "stiffness", symbol = "k", formula = "load / stretch / 1000 [N] * 1 [m]" }
squared = { title = "square of the stretch", symbol = "s", unit = "mm2", formula = "stretch^2" }
twice = { title = "twice the stretch", symbol = "y", unit = "mm", formula = "2 * stretch" }

[fits.hooke]
model = "load = k * stretch"
per_group = true

[references.coiled]
quantity = "stiffness"
formula = "10 / coils + squared / 1 [m2] * 100"
band = "5 %"
ranges = { stretch = [0.015, 1] }
"""
STRETCHES = np.array([10.0, 20, 30, 40])


@pytest.fixture
def charts(tmp_path):
    """The figures of springs with these numbers of coils, whose stiffness is 10/N."""

    def reduce(keys="", coils=(5,), stretches=STRETCHES):
        (tmp_path / "spring.toml").write_text(SPRING + f"\n[[figures]]\n{keys}" * bool(keys), "utf-8")
        rows = [f"{n} coils,{n},{x},{x * 10 / n}" for n in coils for x in stretches]
        head = "# protocol: spring.toml\nlabel,coils,stretch [mm],load [N]\n"
        (tmp_path / "run.csv").write_text(head + "\n".join(rows), "utf-8")
        return charts_of(labrig.reduce(tmp_path / "run.csv"))

    return reduce


def test_reference_of_other_quantity_follows_x_within_range(charts):
    (reference,) = charts('x = "stretch"\ny = "stiffness"')[0].panels[0].curves
    assert (reference.name, reference.band, reference.x[0]) == ("coiled", 0.05, pytest.approx(15))
    assert reference.x[-1] > 40
    assert reference.y == pytest.approx(2 + 100 * (reference.x / 1000) ** 2)


def test_reference_has_curve_per_series(charts):
    panel = charts('x = "stretch"\ny = "stiffness"', coils=(2, 5))[0].panels[0]
    assert [points.label for points in panel.points] == ["2 coils", "5 coils"]
    for points, reference, coils in zip(panel.points, panel.curves, (2, 5), strict=True):
        assert reference.style_index == points.style_index
        assert reference.y == pytest.approx(10 / coils + 100 * (reference.x / 1000) ** 2)


def test_reference_without_trend_has_segment_per_point(charts):
    (reference,) = charts('x = "stretch"\ny = "stiffness"\nby = "none"', coils=(2, 5))[0].panels[0].curves
    middles, heights = reference.x.reshape(-1, 3)[:, :2].mean(axis=1), reference.y[::3]
    assert middles == pytest.approx([20, 30, 40] * 2)
    assert heights == pytest.approx(np.repeat([5, 2], 3) + 100 * (middles / 1000) ** 2)
    assert np.isnan(reference.y[2::3]).all()


def test_out_of_range_reference_has_no_band(charts):
    (reference,) = charts('x = "load"\ny = "stiffness"', stretches=[5, 8, 10])[0].panels[0].curves
    assert reference.band is None


@pytest.mark.parametrize(("x", "y", "slopes"), [("stretch", "load", (5, 2)), ("load", "stretch", (0.2, 0.5))])
def test_groups_have_fits_for_either_axis_order(charts, x, y, slopes):
    panel = charts(f'x = "{x}"\ny = "{y}"\nfit = "hooke"\nfrom_zero = true', coils=(2, 5))[0].panels[0]
    assert [curve.style_index for curve in panel.curves] == [points.style_index for points in panel.points] == [0, 1]
    for curve, slope in zip(panel.curves, slopes, strict=True):
        assert curve.x[0] == 0
        assert curve.y == pytest.approx(slope * curve.x)


def test_quantities_of_one_dimension_share_panel(charts):
    chart = charts('x = "squared"\ny = ["stretch", "load", "twice"]')[0]
    lengths, loads = chart.panels
    assert chart.stacked
    assert [points.y.tolist() for points in lengths.points] == [pytest.approx(n * STRETCHES) for n in (1, 2)]
    assert len({points.style_index for points in lengths.points}) == 2
    assert loads.points[0].y == pytest.approx(2 * STRETCHES)


def test_conditions_select_points_and_open_markers(charts):
    keys = 'when = "stretch > 15 [mm]"\napart = { when = "stretch > 35 [mm]", label = "overloaded" }'
    chart = charts(f'x = "stretch"\ny = "load"\n{keys}')[0]
    assert {x.fill_index: x.x.round().tolist() for x in chart.panels[0].points} == {0: [20, 30], 1: [40]}
    assert chart.fill_labels == {1: "overloaded"}
    assert [x.name for x in charts('x = "stretch"\ny = "load"\nwhen = "stretch > 1 [m]"')] == ["stiffness"]


def test_groups_are_drawn_as_means(charts):
    panel = charts('x = "coils"\ny = "load"\nover = "groups"\nby = "none"', coils=(2, 5))[0].panels[0]
    assert (panel.points[0].x.tolist(), panel.points[0].y.tolist()) == ([2, 5], pytest.approx([125, 50]))


def test_log_axis_caption_reports_hidden_point(charts):
    chart = charts('x = "stretch"\ny = "load"\nlog_y = true', stretches=[-10, 20, 30])[0]
    assert (chart.panels[0].x.log, chart.panels[0].y.log, chart.panels[0].point_count) == (False, True, 2)
    assert "cannot be drawn" in "".join(chart.caption)


def test_default_figures_show_reference_and_fit(charts):
    plotted = {chart.name: [curve.name for curve in chart.panels[0].curves] for chart in charts()}
    assert plotted == {"stiffness": ["coiled"], "load": ["hooke"]}


@pytest.mark.parametrize(
    ("keys", "expectation"),
    [
        ('y = "lod"', expect_error("unknown-quantity", suggestion="load")),
        ('y = "load"\nfit = "hook"', expect_error("unknown-name", suggestion="hooke")),
        ('y = "twice"\nreferences = "coiled"', expect_error("invalid-figure", name="coiled", quantity="stiffness")),
        ('y = "load"\nname = "../up"', expect_error("invalid-name")),
        ('y = "load"\nlog = "z"', expect_error("invalid-value", {"key": "figures.1.log"}, match="both")),
        ('y = "load"\nspan = [2, 1]', expect_error("empty-range", {"details": ("span",)})),
        ('y = ["load", "twice"]\nlog = "beside"', expect_error("invalid-figure", match="single quantity")),
        ('y = "load"\noutline = "twice"', expect_error("invalid-figure", match="numbered")),
        ("y = []", expect_error("missing-key", key="y")),
    ],
)
def test_figure_error_has_key(charts, keys, expectation):
    with expectation as raised:
        charts(f'x = "stretch"\n{keys}')
    assert raised.value.location.key.startswith("figures.1")


def test_grade_lines_differ_by_velocity_head(tmp_path):
    bores = "".join(f"# diameter_{i}: {d} mm\n" for i, d in enumerate((20, 10, 20), 1))
    table = "flow [L/s],h_1 [mm],h_2 [mm],h_3 [mm]\n0.1,300,220,280\n"
    (tmp_path / "run.csv").write_text(f"# protocol: bernoulli\n{bores}{table}", "utf-8")
    lines, duct = charts_of(labrig.reduce(tmp_path / "run.csv"))[0].panels
    level, energy = lines.points
    assert level.x.tolist() == [1, 2, 3]
    speeds = 1e-4 / (np.pi * np.array([0.02, 0.01, 0.02]) ** 2 / 4)
    assert energy.y - level.y == pytest.approx(1000 * speeds**2 / (2 * 9.81), rel=1e-3)
    assert duct.curves[0].y == pytest.approx([10, 5, 10, -10, -5, -10])


def build_chart(x, y, label="<b> $x_1$ \\frac{"):
    panel = Panel(
        Axis((LabelSymbol("t_0"), ", ", Message("mm"))),
        Axis(Message("density")),
        [MarkerSeries(label, x, y, dy=0.1)],
        [Curve("series", "", np.arange(3.0), np.array([1, np.nan, 2]))],
    )
    return Chart("by-hand", Message("density"), [panel])


def test_json_is_translated_and_keeps_significant_digits():
    x = 1.7e9 + np.array([0.0, 0.25, 0.5])
    (panel,) = json.loads(json.dumps(as_json(build_chart(x, x * 1e-20, "density"), "ru"), allow_nan=False))["panels"]
    assert (panel["x"]["label"], panel["y"]["label"]) == (["", "t_0", ", мм"], ["плотность"])
    assert panel["points"][0]["label"] == ["density"]
    assert panel["points"][0]["x"] == pytest.approx(x, abs=1e-5, rel=0)
    assert panel["curves"][0]["y"] == [1, None, 2]


def test_dense_series_is_decimated_and_keeps_outlier():
    x = np.linspace(0, 1, 10_000)
    (panel,) = as_json(build_chart(x, np.where(np.arange(len(x)) == 1234, 5, x)))["panels"]
    assert panel["crowded"]
    assert len(panel["points"][0]["y"]) < 1000
    assert max(panel["points"][0]["y"]) == 5


def test_saved_chart_treats_user_label_as_text(tmp_path):
    chart = build_chart(np.arange(3.0), np.arange(3.0))
    save(chart, tmp_path / "chart.PDF")
    assert "<b> $x_1$" in PdfReader(tmp_path / "chart.PDF").pages[0].extract_text()
    assert render_image(chart).startswith(b"\x89PNG")
    with expect_error("unknown-output-format"):
        save(chart, tmp_path / "chart.bmp")
