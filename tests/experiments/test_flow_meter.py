import math

import pytest
from fluids.flow_meter import differential_pressure_meter_solver
from GTC import type_b, ureal

from tests.assertions import expect_error
from tests.experiments.helpers import get_warning_codes

VENTURI = ("protocol,flow-meter", "meter,venturi", "diameter,26 ± 0.05 mm", "throat_diameter,15 ± 0.05 mm")


@pytest.mark.parametrize(
    ("meter", "taps", "fluids_options", "reference"),
    [
        ("orifice", "corner", {"meter_type": "ISO 5167 orifice", "taps": "corner"}, "iso-orifice"),
        ("orifice", "flange", {"meter_type": "ISO 5167 orifice", "taps": "flange"}, "iso-orifice"),
        ("orifice", "D-D/2", {"meter_type": "ISO 5167 orifice", "taps": "D"}, "iso-orifice"),
        ("nozzle", "corner", {"meter_type": "ISA 1932 nozzle"}, "iso-nozzle"),
        ("venturi", "corner", {"meter_type": "machined convergent venturi tube"}, "iso-venturi"),
    ],
)
def test_air_flow_coefficient_matches_fluids(reduced, meter, taps, fluids_options, reference):
    mass_flow = differential_pressure_meter_solver(
        D=0.1, D2=0.06, P1=101325, P2=91325, rho=1.2, mu=1.8e-5, k=1.4, **fluids_options
    )
    fluid = ("fluid,air", "density,1.2 kg/m3", "viscosity,1.8e-5 Pa·s", f"meter,{meter}", f"taps,{taps}")
    lines = ("diameter,100 ± 0 mm", "throat_diameter,60 ± 0 mm", "flow [m3/s],dp [kPa]", f"{mass_flow / 1.2},10")
    [check] = [check for check in reduced("protocol,flow-meter", *fluid, *lines).checks if check.reference == reference]
    assert (check.value, check.verdict) == (pytest.approx(check.expected, rel=1e-6), "agrees")


def test_coefficient_from_heads_matches_gtc_without_temperature(reduced):
    result = reduced(*VENTURI, "flow [L/s] ±0.004,h_1 [mm] ±1,h_2 [mm] ±1", "0.368,245,35")
    readings = ((0.368e-3, 4e-6), (0.026, 5e-5), (0.015, 5e-5), (0.245, 1e-3), (0.035, 1e-3))
    q, pipe, throat, h1, h2 = (ureal(value, type_b.uniform(limit)) for value, limit in readings)
    expected = q * ((1 - (throat / pipe) ** 4) / (2 * 9.80665 * (h1 - h2))) ** 0.5 / (math.pi * throat**2 / 4)
    actual = result.points["meter_coefficient"]
    assert (actual.value[0], actual.u[0]) == pytest.approx((expected.x, expected.u))
    assert {
        (tuple(comparison.verdict_counts), tuple(comparison.missing_names)) for comparison in result.comparisons
    } == {(("out-of-range",), ("temperature",))}


def test_fit_is_separate_per_meter(reduced):
    ideal = math.pi * 0.015**2 / 4 * math.sqrt(2 * 9.80665 / (1 - (15 / 26) ** 4))
    meters = {"Venturi meter": 0.97, "Orifice": 0.63}
    rows = [f"{name},{c * ideal * math.sqrt(h)},{h}" for name, c in meters.items() for h in (0.1, 0.2, 0.3)]
    result = reduced(VENTURI[0], *VENTURI[2:], "label,flow [m3/s],head_loss [m]", *rows)
    actual = {fit.keys["meter"]: fit.parameters["Cd"].value[0] for fit in result.fits}
    assert actual == pytest.approx({"venturi": 0.97, "orifice": 0.63})


def test_rotameter_requires_only_two_flows(reduced):
    result = reduced("protocol,flow-meter", "indicated_flow [L/s],flow [L/s]", "1,1.15", "2,2.2", "4,4.3")
    actual = {name: value.value[0] for name, value in result.fits[0].parameters.items()}
    assert actual == pytest.approx({"scale": 1.05, "offset": 1e-4})


def test_permanent_loss_accepts_head_or_pressure(reduced):
    for header, value in (("permanent_loss [mm]", 42), ("permanent_loss [Pa]", 0.042 * 1000 * 9.80665)):
        result = reduced(*VENTURI, "density,1000 kg/m3", f"flow [L/s],head_loss [mm],{header}", f"0.368,210,{value}")
        assert result.table.loss_ratio[0] == pytest.approx(0.2)


def test_wrong_manometer_liquid_and_swapped_taps_warn(reduced):
    assert "implausible" in get_warning_codes(reduced(*VENTURI, "flow [L/s],head_loss [mm]", "0.368,16.7"))
    swapped = reduced(*VENTURI, "flow [L/s],h_1 [mm],h_2 [mm]", "0.368,245,35", "0.368,35,245")
    assert "negative-loss" in get_warning_codes(swapped) and math.isnan(swapped.table.meter_coefficient[1])


@pytest.mark.parametrize(
    ("lines", "code"),
    [
        ((*VENTURI[:3], "throat_diameter,26 mm", "flow [L/s],head_loss [mm]", "1,100"), "throat-too-wide"),
        ((*VENTURI, "flow [L/s],h_1 [mm],h_2 [mm],h_3 [mm]", "0.3,200,50,170"), "many-piezometers"),
        ((VENTURI[0], *VENTURI[2:], "flow [L/s],head_loss [mm]", "1,100"), "missing-input"),
        ((*VENTURI, "fluid,air", "temperature,20 °C", "flow [L/s],dp [bar]", "30,2"), "drop-above-pressure"),
    ],
)
def test_impossible_input_is_rejected(reduced, lines, code):
    with expect_error(code):
        reduced(*lines)


def test_beta_on_range_boundary_is_in_range(reduced):
    nozzle = ("protocol,flow-meter", "meter,nozzle", "diameter,0.1 m", "throat_diameter,0.044 m", "temperature,20 °C")
    result = reduced(*nozzle, "flow [L/s],dp [Pa]", "4,3490")
    assert {check.reference: check.verdict for check in result.checks}["iso-nozzle"] == "agrees"
