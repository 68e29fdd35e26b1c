import re

import pint
import pytest
from scipy import constants

from labrig.core.diagnostics import InputError
from labrig.core.keywords import load_keyword_table
from labrig.model.units import UNITS, find_unit, find_unit_dimensions, get_si_unit, parse_unit

PINT = pint.UnitRegistry()
PINT_SYMBOLS = {
    "°C": "degC",
    "°F": "degF",
    "fpm": "ft/min",
    "fps": "ft/s",
    "lps": "L/s",
    "lpm": "L/min",
    "lph": "L/h",
    "gpm": "gal/min",
    "gph": "gal/h",
    "cfm": "ft³/min",
    "cfs": "ft³/s",
    "psf": "lbf/ft²",
    "rev/s": "revolution/s",
    "": "dimensionless",
}


def to_pint_symbol(symbol):
    symbol = re.sub(
        r"^(\w+)(?=/)", lambda match: PINT_SYMBOLS.get(match[1], match[1]), PINT_SYMBOLS.get(symbol, symbol)
    )
    return re.sub(r"^(\w+)H₂O", r"\1*kg/L*gravity", symbol)


@pytest.mark.parametrize("dimension", UNITS)
def test_units_match_pint(dimension):
    for unit in UNITS[dimension].values():
        expected = PINT.Quantity(3.5, to_pint_symbol(unit.symbol)).to(to_pint_symbol(get_si_unit(dimension).symbol))
        assert unit.to_si(3.5) == pytest.approx(expected.magnitude, rel=1e-12, abs=0), unit.symbol


@pytest.mark.parametrize("dimension", UNITS)
def test_aliases_are_unambiguous(dimension):
    for names, unit in UNITS[dimension].items():
        assert {find_unit(name, dimension) for name in names.split("|")} == {unit}


@pytest.mark.parametrize(
    ("text", "dimension", "si"),
    [
        ("Inches", "length", constants.inch),
        ("gallons per minute", "flow", constants.gallon / constants.minute),
        ("cu ft/min", "flow", constants.foot**3 / 60),
        ("m^3/h", "flow", 1 / 3600),
        ("м3/c", "flow", 1),
        ("куб. м/ч", "flow", 1 / 3600),
        ("l s-1", "flow", constants.liter),
        ("kg·m⁻³", "density", 1),
        ("lb/ft3", "density", constants.pound / constants.foot**3),
        ("кв. см", "area", 1e-4),
        ("PSI", "pressure", constants.psi),
        ("Torr", "pressure", constants.torr),
        ("in. w.c.", "pressure", constants.inch * 1000 * constants.g),
        ("мм.вод.ст", "pressure", constants.g),
        ("1.961 Pa", "pressure", 1.961),
        ("1,961 Па", "pressure", 1.961),
        ("×10⁻³ m³/s", "flow", 1e-3),
        ("10^5 Pa", "pressure", 1e5),
        ("mph", "velocity", constants.mph),
        ("mm:ss.0", "time", 1),
        ("millimetres", "length", 1e-3),
        ("mCE", "pressure", 1000 * constants.g),
        ("m.c.a.", "pressure", 1000 * constants.g),
        ("mmWS", "pressure", constants.g),
        ("毫米水柱", "pressure", constants.g),
        ("dynes/cm2", "pressure", constants.dyne / 1e-4),
        ("kg/cm2", "pressure", constants.kgf / 1e-4),
        ("g/(cm·s)", "viscosity", 0.1),
        ("г/(см·с)", "viscosity", 0.1),
        ("g/(sec cm)", "viscosity", 0.1),
        ("kg/(s·m)", "viscosity", 1),
        ("L/mn", "flow", constants.liter / 60),
        ("升／分", "flow", constants.liter / 60),
        ("立方米每小时", "flow", 1 / 3600),
        ("metros cubicos por segundo", "flow", 1),
        ("Ls-1", "flow", constants.liter),
        ("kgm-3", "density", 1),
        ("tr/min", "rotational speed", constants.pi / 30),
        ("U/min", "rotational speed", constants.pi / 30),
        ("Zoll", "length", constants.inch),
        ("мин:сек", "time", 1),
        ("℃", "temperature", 1),
        ("ºF", "temperature", constants.convert_temperature(1, "F", "C")),
    ],
)
def test_spellings_match_scipy(text, dimension, si):
    unit = parse_unit(text, dimension)
    assert unit.to_si(1.0) == pytest.approx(si, rel=1e-12, abs=0)
    assert parse_unit(unit.symbol, dimension) == unit


@pytest.mark.parametrize("text", ["mpa", "0 Pa", "1,000 Pa", "2 3 Pa", "1e999 Pa", "mm", "", "Pa/m"])
def test_invalid_pressure_unit_is_rejected(text):
    with pytest.raises(InputError) as error:
        parse_unit(text, "pressure")
    assert error.value.code in ("missing-unit", "unknown-unit", "wrong-unit-dimension")
    assert error.value.diagnostics[0].parameters["dimension"] == "pressure"


def test_case_distinguishes_celsius_from_seconds():
    assert [find_unit_dimensions(text) for text in ("C", "С", "c", "с")] == [["temperature"]] * 2 + [["time"]] * 2


def test_unit_keywords_resolve_to_their_symbols():
    parts = {"rev": "{}/min", "mile": "{}/h", "N·s": "{}/m²", "(m·s)": "kg/{}", "(cm·s)": "g/{}"}
    for symbol, keywords in load_keyword_table("units").items():
        template = parts.get(symbol, "{}")
        dimension = find_unit_dimensions(template.format(symbol))[0]
        for keyword in keywords:
            assert find_unit(template.format(keyword), dimension) == find_unit(template.format(symbol), dimension), (
                keyword
            )
