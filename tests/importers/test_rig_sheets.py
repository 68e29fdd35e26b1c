"""Sheets of jets, pumps and meters, as labs write them."""

import pytest

from labrig.core.diagnostics import InputError
from tests.importers.diagnostics import get_options

WARM = "temperature,20 °C\n\n"


@pytest.mark.parametrize("line", ["16 mm,diameter", "16,mm,diameter", "mm,16,diameter", "16,Diameter (mm)"])
def test_constant_may_precede_its_name(load, line):
    run = load(f"{line}\n1 m,length\n20 °C,temperature\n\ndp [Pa],Q [L/s]\n900,0.2\n3000,0.4\n")
    assert run.columns["diameter"].values == pytest.approx([0.016] * 2)
    assert run.columns["dp"].values == pytest.approx([900, 3000])


def test_jet_mass_is_load_if_flow_is_given(load):
    rig = "diameter,8 mm\ndeflection_angle,90 °\ntemperature,20 °C\n\n"
    run = load(rig + "Mass (g),Volume (L),Time (s)\n100,5,22\n", protocol="jet-impact")
    assert run.columns["load_mass"].values == pytest.approx([0.1])
    run = load(rig + "Mass (kg),Force (N),Time (s)\n5,1,22\n", protocol="jet-impact")
    assert run.columns["mass"].values == pytest.approx([5])


@pytest.mark.parametrize("header", ["H (m)", "H [m]", "Total head (m)", "Altura manométrica (m)", "Förderhöhe [m]"])
def test_pump_head_is_read_without_gauges(load, header):
    run = load(f"{WARM}Q (L/s),{header}\n1,21\n2,17\n", protocol="pump")
    assert run.columns["head"].values == pytest.approx([21, 17])


def test_pump_gauges_take_precedence_over_head(load):
    run = load(f"{WARM}Q (L/s),ps (bar),pd (bar),H (m),P_in (kW)\n1,-0.1,2,21.4,0.5\n", protocol="pump")
    actual = {name: item.values[0] for name, item in run.columns.items() if name not in ("flow", "temperature")}
    assert actual == pytest.approx({"suction_pressure": -1e4, "discharge_pressure": 2e5, "power": 500})


def test_pump_gauge_in_metres_is_metres_of_water(load):
    run = load(f"{WARM}Q (L/s),Psuccion (m),Pimpulsion (psi)\n1,-3,20\n", protocol="pump")
    assert run.columns["suction_pressure"].values == pytest.approx([-3 * 9806.65])


def test_unit_like_row_labels_do_not_transpose_table(load):
    rows = "".join(f"{group},{n / 10},{n * n},{n * 9000}\n" for n, group in enumerate("AABBCC", 1))
    rig = "meter,orifice\ndiameter,40 mm\nthroat_diameter,20 mm\n"
    run = load(f"{rig}{WARM}Team,Q (L/s),dp (kPa),Re\n{rows}", protocol="flow-meter")
    assert run.columns["dp"].values == pytest.approx([1e3, 4e3, 9e3, 16e3, 25e3, 36e3])


def test_idle_motor_column_is_a_question(load):
    header = "Q (L/s),Total rise (kPa),p out (kPa),G3 (kPa),G4 (kPa),G5 (kPa),Power (W),Power (W)"
    text = f"{WARM}Time,500W Drive A,500W Drive B\n{header}\n1,90,80,-10,1,1,300,0\n2,70,50,-20,1,1,350,0\n"
    with pytest.raises(InputError) as caught:
        load(text, protocol="pump")
    assert get_options(caught.value) == [("--column", "…=ignore"), ("--column", "…=suction_pressure […]")]
    run = load(text, protocol="pump", columns={"8": "ignore", "4": "suction_pressure [kPa]"})
    assert run.columns["power"].values == pytest.approx([300, 350])


def test_numbered_titles_separate_pumps(load):
    table = "Pump,{},new impeller\nQ (L/s),H (m),n (rpm)\n1,{},2900\n2,{},2900\n"
    text = WARM + table.format(1, 21, 17) + "\n" + table.format(2, 30, 26)
    assert load(text, protocol="pump", table=["2"]).columns["head"].values == pytest.approx([30, 26])


def test_protocol_may_precede_its_name(load):
    run = load(f"pump,protocol\n{WARM}Q (L/s),H (m)\n1,21\n", protocol=None)
    assert run.protocol.name == "pump"
