"""A calibration goes into a rig file, and from there into other experiments."""

import math

import numpy as np
import pytest

import labrig
from labrig.api.engine import reduce_run
from labrig.protocol.loader import load_protocol
from labrig.simulation.runs import simulate_run, with_errors
from tests.assertions import expect_error

PIPE = ("protocol,water-friction", "diameter,16 mm", "length,2 m", "temperature,18 °C")
OWN = """\
# Bench 3
[geometry]
roughness = "0.01 mm"  # from the maker

[formulas.notch]
quantity = "flow"
formula = "m * sqrt(gravity * 1 [m]) * notch_head^2"
constants = { m = "0.44 ± 0.01" }
readings.notch_head = { title = "head over the notch", symbol = "H_n", unit = "mm" }
"""


@pytest.fixture
def rig(samples, tmp_path):
    labrig.save_to_rig(labrig.reduce(samples / "flow-meter-synthetic.csv"), tmp_path / "rig.toml")
    return tmp_path / "rig.toml"


def test_saved_venturi_reproduces_fitted_flow_and_uncertainty(samples, rig, reduced):
    result = reduced(*PIPE, "venturi_head [mm] ±0,head_loss [mm]", "100,345", "900,2500", rig=rig)
    ideal = math.pi * 0.016**2 / 4 * math.sqrt(2 * 9.80665 * 0.1 / (1 - (16 / 26) ** 4))
    exact_bores = {"diameter": "26 ± 0 mm", "throat_diameter": "16 ± 0 mm"}  # their errors cancel in use
    cd = labrig.reduce(samples / "flow-meter-synthetic.csv", set=exact_bores).fits[0].parameters["Cd"]
    flow = result.points["flow"]
    assert flow.value[0] == pytest.approx(cd.value[0] * ideal, rel=1e-4)
    assert flow.U95[0] == pytest.approx(cd.U95[0] * ideal, rel=0.01)
    assert [x.message[:5] for x in result.warnings if x.code == "calibration-range"] == ["row 7"]


@pytest.mark.parametrize(
    ("meter", "reading", "true"),
    [("rotameter", "indicated_flow [L/s] ±0", lambda x: 1.04e-3 * x + 1e-5), ("orifice", "orifice_dp [kPa] ±0", None)],
)
def test_saved_rotameter_and_orifice_reproduce_their_fits(meter, reading, true, reduced, tmp_path):
    exact = simulate_run(load_protocol("flow-meter"), given={"meter": meter}).true
    result = reduce_run(with_errors(exact, 3))
    labrig.save_to_rig(result, tmp_path / "rig.toml")
    flow = reduced(*PIPE, f"{reading},dp [Pa]", "0.2,900", "0.5,4000", rig=tmp_path / "rig.toml").points["flow"]
    if true:
        scale, offset = (result.fits[0].parameters[name][np.zeros(2, int)] for name in ("scale", "offset"))
        fitted = scale * np.array([2e-4, 5e-4]) + offset  # with the correlation of the two
        assert (*flow.value, *flow.U95) == pytest.approx((*fitted.value, *fitted.U95), rel=0.02)
    else:
        area = 0.62 * math.pi * 0.016**2 / 4 / math.sqrt(1 - (16 / 26) ** 4)
        assert np.all(np.abs(flow.value - area * np.sqrt(2 * np.array([200, 500]) / 998.6)) < flow.U95)


def test_excess_scatter_is_included_in_the_calibration(reduced, tmp_path):
    rows = ("1,1.05", "2,1.9", "3,3.15", "4,3.8", "5,5.2")
    result = reduced("protocol,flow-meter", "indicated_flow [L/s] ±0,flow [L/s] ±0.001", *rows)
    labrig.save_to_rig(result, tmp_path / "rig.toml")
    flow = reduced(*PIPE, "indicated_flow [L/s] ±0,dp [kPa]", "3,200", rig=tmp_path / "rig.toml").points["flow"]
    assert flow.u[0] / flow.value[0] > result.fits[0].scatter > 0.04


def test_saving_replaces_the_calibration_and_preserves_the_rest(samples, tmp_path):
    (rig := tmp_path / "rig.toml").write_text(OWN, "utf-8")
    labrig.save_to_rig(labrig.reduce(samples / "flow-meter-synthetic.csv"), rig)
    first = rig.read_text("utf-8").replace('quantity = "flow"', 'quantity = "flow"  # checked in May')
    rig.write_text(first, "utf-8")
    labrig.save_to_rig(labrig.reduce(samples / "flow-meter-synthetic.csv", set={"volume": "9.8 L"}, rows="11"), rig)
    second = rig.read_text("utf-8")
    assert (
        second.split("[formulas.venturi]")[0] == first.split("[formulas.venturi]")[0] and "# from the maker" in second
    )
    assert (second.count("# checked in May"), second.count("A_e ="), second != first) == (2, 1, True)


def test_custom_rig_formula_and_direct_reading(reduced, tmp_path):
    (rig := tmp_path / "rig.toml").write_text(OWN, "utf-8")
    result = reduced(*PIPE, "notch_head [mm] ±0,flow [L/s] ±0,dp [Pa]", "20,,9000", "20,0.5,9000", rig=rig)
    flow = 0.44 * math.sqrt(9.80665) * 0.02**2
    assert (*result.table.flow, *result.table.flow_limit) == pytest.approx((flow, 5e-4, flow / 44, 0))


@pytest.mark.parametrize(
    ("old", "new", "expectation"),
    [
        ("^2", "^2.5", expect_error("dimension-mismatch", {"key": "formulas.notch"})),
        ("gravity", "gravty", expect_error("unknown-quantity", {"key": "formulas.notch"}, suggestion="gravity")),
    ],
)
def test_invalid_rig_formula_is_reported(reduced, tmp_path, old, new, expectation):
    (rig := tmp_path / "rig.toml").write_text(OWN.replace(old, new), "utf-8")
    with expectation:
        reduced(*PIPE, "flow [L/s],dp [Pa]", "0.5,9000", rig=rig)


def test_calibration_rejects_other_fluid_and_missing_density(rig, reduced):
    with expect_error("rig-formula-not-applicable", name="venturi"):
        reduced(*PIPE, "fluid,air", "venturi_dp [Pa],dp [Pa]", "100,345", rig=rig)
    with expect_error("missing-operand", missing="temperature"):
        reduced("protocol,porous-wall", "wall_area,1 m²", "venturi_dp [Pa],head_loss [mm]", "900,345", rig=rig)


def test_session_stores_its_calibration(rig, tmp_path, reduced):
    values = {"diameter": "16 mm", "length": "2 m", "temperature": "18 °C"}
    with labrig.record(tmp_path / "run.jsonl", "water-friction", rig=rig, **values) as session:
        session.add(venturi_head="100 mm", head_loss="345 mm")
    flow = reduced(*PIPE, "venturi_head [mm],head_loss [mm]", "100,345", rig=rig).table.flow[0]
    rig.write_text(rig.read_text("utf-8").replace('A_e = "2', 'A_e = "1'), "utf-8")
    assert labrig.reduce(tmp_path / "run.jsonl").table.flow[0] == pytest.approx(flow)
    corrected = labrig.reduce(tmp_path / "run.jsonl", rig=rig)
    assert corrected.table.flow[0] < 0.6 * flow and "venturi: A_e = 1" in corrected.run.changes[0].message


def test_failed_save_leaves_the_file_unchanged(samples, rig):
    before, sample = rig.read_bytes(), samples / "flow-meter-synthetic.csv"
    for result, expectation in (
        (labrig.reduce(samples / "worked-example-2023.csv"), expect_error("no-calibration")),
        (labrig.reduce(sample, set={"throat_diameter": "8 mm"}), expect_error("implausible-calibration")),
    ):
        with expectation:
            labrig.save_to_rig(result, rig)
    assert rig.read_bytes() == before
