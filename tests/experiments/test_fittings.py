import math

import pytest
from fluids.fittings import K_to_Kv, diffuser_sharp

import labrig
from tests.assertions import expect_error

PIPE = ("protocol,local-loss", "diameter,20 mm", "density,1000 kg/m3", "viscosity,1 mPa·s")
DYNAMIC = 1000 * 2**2 / 2  # at 2 m/s


def test_expansion_matches_fluids(reduced):
    zeta = diffuser_sharp(Di1=0.02, Di2=0.035)
    dp = DYNAMIC * (zeta - 1 + (20 / 35) ** 4)
    result = reduced(*PIPE, "fitting,sudden enlargement", "outlet_diameter,35 mm", "velocity [m/s],dp [Pa]", f"2,{dp}")
    [check] = result.checks
    assert (check.reference, check.value, check.expected) == ("borda-carnot", pytest.approx(zeta), pytest.approx(zeta))


def test_contraction_coefficient_refers_to_narrow_pipe(reduced):
    dp = 16 * DYNAMIC * 0.4 + 15 * DYNAMIC
    result = reduced(*PIPE, "fitting,contraction", "outlet_diameter,10 mm", "velocity [m/s],dp [Pa]", f"2,{dp}")
    assert (result.table.zeta_narrow[0], result.table.zeta_c[0]) == pytest.approx((0.4, 6.4))
    assert result.checks[0].expected == pytest.approx(0.5 * 0.75**0.75)


def test_flow_coefficient_matches_fluids(reduced):
    table = reduced(*PIPE, "fitting,strainer", "velocity [m/s],dp [Pa]", f"2,{3 * DYNAMIC}").table
    assert table.flow_coefficient[0] * 3600 == pytest.approx(K_to_Kv(3, 0.02), rel=1e-3)
    assert table.equivalent_length[0] == pytest.approx(3 * 0.02 / (0.11 * (68 / 4e4) ** 0.25))


def test_only_open_valve_is_in_reference_range(reduced):
    zeta = 8 * 0.25 / math.log10(0.0457 / (3.7 * 20)) ** 2
    rows = (f"Gate valve,100,2,{zeta * DYNAMIC}", f"Gate valve,25,2,{20 * DYNAMIC}")
    result = reduced(*PIPE, "label,valve_opening [%],velocity [m/s],dp [Pa]", *rows)
    opened, closed = (check for check in result.checks if check.reference == "crane")
    assert (opened.value, opened.expected) == pytest.approx((zeta, zeta))
    assert (opened.verdict, closed.verdict) == ("agrees", "out-of-range")


def test_outlet_diameter_is_optional_per_fitting(samples):
    result = labrig.reduce(samples / "local-loss-synthetic.csv")
    assert (len(result.points), result.groups.labels[:4]) == (13, ["elbow", "mitre", "expansion", "gate-valve, 100 %"])


@pytest.mark.parametrize(
    ("fitting", "outlet", "code"), [("expansion", 10, "not-an-expansion"), ("contraction", 30, "not-a-contraction")]
)
def test_swapped_bores_are_rejected(reduced, fitting, outlet, code):
    with expect_error(code):
        reduced(*PIPE, f"fitting,{fitting}", f"outlet_diameter,{outlet} mm", "velocity [m/s],dp [Pa]", "2,500")


def test_valve_openings_form_separate_groups(reduced):
    rows = ("V1,100,2,400", "V1,100,2,410", "V1,25,1,9000")
    result = reduced(*PIPE, "fitting,gate-valve", "label,valve_opening [%],velocity [m/s],dp [Pa]", *rows)
    actual = [(check.label, check.value, check.verdict) for check in result.checks]
    assert actual == [("V1, 100 %", pytest.approx(0.2025), "agrees"), ("V1, 25 %", pytest.approx(18), "out-of-range")]
