import math

import pytest
from fluids.packed_bed import Ergun
from GTC import log, type_b, ureal

from tests.assertions import expect_error

SAMPLE = ("protocol,permeameter", "diameter,100 ± 0.5 mm", "length,120 ± 1 mm")
FALLING = (*SAMPLE, "standpipe_diameter,6 ± 0.05 mm")


def test_packed_bed_matches_fluids_ergun(reduced):
    def compute_drop(velocity):
        return Ergun(dp=0.8 * 0.002, voidage=0.4, vs=velocity, rho=900, mu=0.002, L=0.12)

    bed = ("grain_diameter,2 mm", "sphericity,0.8", "bed_porosity,0.4", "density,900 kg/m3", "viscosity,2 mPa·s")
    rows = [f"p{i},{v * math.pi * 0.0025},{compute_drop(v)}" for i, v in enumerate((0.001, 0.005, 0.03))]
    result = reduced(*SAMPLE, *bed, "label,flow [m3/s],dp [Pa]", *rows)
    assert [check.value for check in result.checks] == pytest.approx([check.expected for check in result.checks])
    [forchheimer] = [fit for fit in result.fits if fit.name == "forchheimer"]
    assert forchheimer.evaluate(0.02) == pytest.approx(compute_drop(0.02) / (900 * 9.80665 * 0.12))
    assert result.table.permeability[0] == pytest.approx(0.001 * 0.002 * 0.12 / compute_drop(0.001))
    assert [warning.message[:6] for warning in result.warnings if warning.code == "non-darcy"] == ["row 12"]


def test_falling_head_matches_gtc(reduced):
    result = reduced(*FALLING, "head_start [cm] ±0.2,head_end [cm] ±0.2,time [s] ±0.5", "100,40,180")
    readings = ((0.1, 5e-4), (0.12, 1e-3), (0.006, 5e-5), (1, 2e-3), (0.4, 2e-3), (180, 0.5))
    d, length, pipe, start, end, time = (ureal(value, type_b.uniform(limit)) for value, limit in readings)
    expected, actual = (pipe / d) ** 2 * length / time * log(start / end), result.points["hydraulic_conductivity"]
    assert (actual.value[0], actual.u[0]) == pytest.approx((expected.x, expected.u))


def test_falling_head_laps_give_conductivity(reduced):
    rows = [f"{head},{0.06**2 * 0.12 / 2e-6 * math.log(1 / head)}" for head in (1, 0.8, 0.6, 0.3)]
    result = reduced(*FALLING, "head [m],time [s]", *rows)
    assert [
        *result.table.hydraulic_conductivity,
        *result.groups.get_nominal_values("hydraulic_conductivity"),
    ] == pytest.approx([2e-6] * 4)


def test_head_with_volume_selects_constant_head_test(reduced):
    lines = ("sample_area,80 cm²", "length,12 cm", "temperature,10 °C", "head [cm],volume [mL],time [s]")
    result = reduced(SAMPLE[0], *lines, "60,400,100", "30,200,100")
    assert list(result.table.hydraulic_conductivity) == pytest.approx([1e-4] * 2)
    assert result.table.conductivity_at_20[0] == pytest.approx(1e-4 * 1305.9 / 1001.6, rel=1e-4)  # IAPWS


def test_volume_decides_between_piezometers_and_falling_head(reduced):
    constant = reduced(*SAMPLE, "volume [mL],time [s],h_1 [cm],h_2 [cm]", "100,180,100,40")
    assert constant.table.hydraulic_conductivity[0] == pytest.approx(1e-4 / 180 * 0.12 / (math.pi * 0.0025 * 0.6))
    falling = reduced(*FALLING, "time [s],h1 [cm],h2 [cm]", "180,100,40")
    assert falling.table.hydraulic_conductivity[0] == pytest.approx(0.06**2 * 0.12 / 180 * math.log(2.5))


@pytest.mark.parametrize(
    ("lines", "code"),
    [
        ((*FALLING, "head_start [cm],head_end [cm],time [s]", "40,100,180"), "rising-level"),
        ((*FALLING, "head_start [cm],head_end [cm],time [s]", "40,0,180"), "level-at-the-outlet"),
        ((*FALLING, "head [cm],time [s]", "40,0", "20,100", "0,300"), "value-out-of-bounds"),
        ((*SAMPLE, "head_start [cm],head_end [cm],time [s]", "100,40,180"), "missing-input"),
        ((*FALLING, "h_1 [cm],h_2 [cm],h_3 [cm],time [s]", "100,70,40,180"), "many-levels"),
        ((*FALLING, "h_1 [cm],h_2 [cm],time [s]", "40,100,180"), "rising-level"),
        ((*SAMPLE, "grain_diameter,0.5 m", "flow [mL/s],head_loss [mm]", "3,30"), "grains-too-large"),
    ],
)
def test_impossible_input_is_rejected(reduced, lines, code):
    with expect_error(code):
        reduced(*lines)
