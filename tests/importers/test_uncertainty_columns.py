import math

import pytest

from labrig.core.diagnostics import InputError
from tests.assertions import expect_error

RIG = "diameter,16 mm\nlength,1 m\ntemperature,20 °C\n\n"


def create_sheet(header, errors=("0.01", "0.02")):
    return f"{RIG}Q [L/s],{header},dp [Pa]\n0.2,{errors[0]},900\n0.4,{errors[1]},3000\n"


@pytest.mark.parametrize(
    ("header", "factor"),
    [
        *((item, math.sqrt(3)) for item in ("σ_Q [L/s]", "σQ", "u(Q) [L/s]", "u(Q)", "u_Q (L/s)", "sigma_Q [L/s]")),
        *((item, 1) for item in ("δQ [L/s]", "± Q [L/s]", "Q ± [L/s]", "±", "± [L/s]", "Q error [L/s]", "Q_err (L/s)")),
        *((item, 1) for item in ("Uncertainty in flow rate (L/s)", "Incertidumbre del caudal [L/s]", "流量误差 (L/s)")),
        ("δQ [mL/s]", 1e-3),
    ],
)
def test_uncertainty_column_sets_limits(load, header, factor):
    run = load(create_sheet(header))
    assert run.columns["flow"].values == pytest.approx([2e-4, 4e-4])
    assert run.columns["flow"].limits == pytest.approx([1e-5 * factor, 2e-5 * factor])
    kind = "standard uncertainty" if factor > 1 else "limit of error"
    assert f'"{header}" is read as the {kind} of "Q [L/s]"' in str(run.changes)


def test_percent_uncertainty_is_relative(load):
    assert load(create_sheet("δQ [%]", ("2", "1"))).columns["flow"].limits == pytest.approx([4e-6, 4e-6])


@pytest.mark.parametrize(
    ("header", "errors"),
    [("Q error [%]", ("2", "3")), ("Q error [L/s]", ("-0.01", "0.02")), ("δQ", ("0.05", "0.02")), ("U(Q)", "11")],
)
def test_ambiguous_uncertainty_column_warns(load, header, errors):
    run = load(create_sheet(header, errors))
    assert run.columns["flow"].limits is None
    assert "looks like an error of Q" in str(run.warnings)


def test_constant_sets_uncertainty(load):
    run = load("σ_d,0.1 mm\nδt,0.2 s\n" + RIG + "V [L],t [s],dp [Pa]\n5,25,900\n5,12,3000\n")
    assert run.columns["diameter"].limits == pytest.approx([1e-4 * math.sqrt(3)] * 2)
    assert run.columns["time"].limits == pytest.approx([0.2, 0.2])


def test_uncertainty_column_is_never_the_reading(load):
    text = RIG + "Q [L/s],h [mm],δh [mm]\n0.2,90,1\n0.4,310,2\n"
    with pytest.raises(InputError) as raised:
        load(text)
    assert "ambiguous-uncertainty" in [diagnostic.code for diagnostic in raised.value.diagnostics]
    loss = load(text, columns={"h [mm]": "head_loss [mm]"}).columns["head_loss"]
    assert [*loss.values, *loss.limits] == pytest.approx([0.09, 0.31, 0.001, 0.002])
    assert "velocity" not in load(RIG + "u(v) [m/s],dp [Pa]\n0.01,900\n0.02,3000\n").columns
    with expect_error("implausible-uncertainty", {"header": "δQ [L/s]"}):
        load(create_sheet("δQ [L/s]", ("0.2", "0.4")))


def test_delta_without_subject_is_a_reading(load):
    assert load(RIG + "Q [L/s],δp [Pa]\n0.2,900\n").columns["dp"].values == pytest.approx([900])


def test_logged_series_drops_uncertainty_column(load):
    rows = "".join(f"{t},{(10 - t / 20) ** 2:.2f},0.1\n" for t in range(190))
    rig = "diameter,5 mm\ntank_diameter,10 cm\ntemperature,20 °C\n\n"
    run = load(f"{rig}time [s],H [cm],σ_H [cm]\n{rows}", protocol="drain-down")
    assert "found from its scatter" in str(run.warnings)
    assert "σ_H" not in str(run.changes)
