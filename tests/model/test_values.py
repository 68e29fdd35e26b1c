import contextlib
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from labrig.core.diagnostics import InputError
from labrig.model.units import UNITS, parse_unit
from labrig.model.values import parse_number, parse_value

FLOATS = st.floats(allow_nan=False, allow_infinity=False)


@given(FLOATS, st.sampled_from(".,"), st.sampled_from("-−–"))
def test_float_round_trip(number, mark, minus):
    assert parse_number(repr(number).replace(".", mark).replace("-", minus), mark) == number


@given(st.integers(-(10**12), 10**12), st.integers(0, 5), st.sampled_from([".,", ",.", ", ", ",\u00a0", ".’"]))
def test_thousands_separators(digits, decimal_count, marks):
    number = digits / 10**decimal_count
    text = f"{number:,.{decimal_count}f}".translate(str.maketrans(".,", marks))
    assert parse_number(text, marks[0]) == number


@given(
    st.sampled_from([unit for units in UNITS.values() for unit in units.values() if unit.symbol != "%"]),
    st.floats(-1e6, 1e6),
    st.floats(0, 1e3),
    st.sampled_from(["{v} ± {e} {u}", "{v} {u} +- {e}", "({v}+/-{e}) {u}", "{v} {u} (± {e} {u})"]),
)
def test_value_with_limit_round_trip(unit, number, limit, template):
    value = parse_value(template.format(v=number, e=limit, u=unit.symbol), unit.dimension)
    assert (value.si, value.unit, value.limit) == (unit.to_si(number), unit, limit * unit.scale)


@given(st.integers(0, 10**6))
def test_stopwatch_time_round_trip(hundredths):
    minutes, seconds = hundredths // 6000, hundredths % 6000 / 100
    for text in (f"{minutes}:{seconds:05.2f}", f"{minutes // 60}:{minutes % 60:02}:{seconds:05.2f}"):
        assert parse_value(text, "time").si == pytest.approx(hundredths / 100)


@settings(max_examples=500)
@given(st.text("0123456789.,:±+-−eE×^ ms%()", max_size=14), st.sampled_from(["time", "length", "number"]))
def test_arbitrary_text_is_finite_or_rejected(text, dimension):
    with contextlib.suppress(InputError):
        value = parse_value(text, dimension)
        assert math.isfinite(value.si)
        assert value.limit is None or 0 <= value.limit < math.inf


@pytest.mark.parametrize(
    ("text", "dimension", "si", "limit"),
    [
        ("1 234,567 m", "length", 1234.567, None),
        ("1.5×10⁻³ m", "length", 1.5e-3, None),
        ("2,5·10^3 Па", "pressure", 2500, None),
        ("200 mm ± 1 %", "length", 0.2, 0.002),
        ("200 ± 1 % mm", "length", 0.2, 0.002),
        ("2 m ± 5 mm", "length", 2, 0.005),
        ("50 ± 3 %", "fraction", 0.5, 0.03),
        ("68 ± 0.9 °F", "temperature", 20, 0.5),
        ("1 мин 21,5 с", "time", 81.5, None),
        ("1:21.5 ± 0.2 s", "time", 81.5, 0.2),
        ("1:30 min", "time", 90, None),
        ("1:30 h", "time", 5400, None),
    ],
)
def test_typed_values(text, dimension, si, limit):
    value = parse_value(text, dimension)
    assert (value.si, value.limit) == pytest.approx((si, limit))


@pytest.mark.parametrize(
    "text",
    ["3.B6", "3l.2", "2O", "3 5", "4x4 mm", "1,234", "1.2.3", "1,23,4", "5-6", "1:30", "nan", "1e999", "5 ± -1", "5 ±"],
)
def test_typos_are_rejected(text):
    with pytest.raises(InputError):
        parse_value(text, "length", parse_unit("mm", "length"))


@pytest.mark.parametrize(
    ("text", "inches"),
    [("1/8 in", 0.125), ('1 1/4"', 1.25), ("1-1/8 inch", 1.125), ("1½″", 1.5), ("¾", 0.75), ("5/8 ± 0,01 in", 0.625)],
)
def test_inch_fractions(text, inches):
    assert parse_value(text, "length", parse_unit("in", "length"), ",").si == pytest.approx(inches * 0.0254)


@pytest.mark.parametrize("text", ["1/8 mm", "1/8", "3/2 in", "1/8/2024", "12/16 in", "1/0 in"])
def test_other_slashes_are_rejected(text):
    with pytest.raises(InputError):
        parse_value(text, "length", parse_unit("mm", "length"))


def test_full_width_characters():
    value = parse_value("－６１．５±０．５　ｍｍ", "length")
    assert (value.si, value.limit) == pytest.approx((-0.0615, 0.0005))
    assert parse_value("1分21.5秒", "time").si == 81.5


@pytest.mark.parametrize("text", ["(2,13 ± 0,12)·10⁻⁵ Pa·s", "(2.13+-0.12) x 10^-5 Pa s", "(2.13 ± 0.12)e-5 Pa·s"])
def test_shared_exponent_applies_to_value_and_limit(text):
    value = parse_value(text, "viscosity")
    assert (value.si, value.limit) == pytest.approx((2.13e-5, 1.2e-6))
