import math

import GTC
import numpy as np
import pint
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labrig.core.diagnostics import InputError
from labrig.formula.dimension_analysis import check_dimension, infer_dimension
from labrig.formula.parser import parse_condition, parse_formula
from labrig.formula.tree import expand_families
from labrig.model.units import parse_any_unit
from labrig.uncertainty.sources import ErrorSource
from labrig.uncertainty.uncertain import create_exact, create_measured

DIMENSIONS = {"volume": "volume", "time": "time", "flow": "flow", "head": "length", "t": "temperature", "x": "number"}
ARITHMETIC = st.recursive(
    st.sampled_from(["a", "b", "2.5", "3", "pi"]),
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from("+-*/"), inner)
        | st.builds(str.format, st.sampled_from(["({})", "-{}", "sin({})", "atan({})", "abs({})", "({})^2"]), inner)
    ),
    max_leaves=12,
)


@given(ARITHMETIC)
def test_arithmetic_matches_python(text):
    try:
        expected = eval(text.replace("^", "**"), vars(math) | {"a": 1.7, "b": -0.3})
    except ZeroDivisionError:
        return
    assert parse_formula(text).evaluate({"a": 1.7, "b": -0.3}) == pytest.approx(expected, rel=1e-9, abs=1e-9)


@given(st.text("ab12.,+-*/^()[] m'\"_:=", max_size=12))
def test_arbitrary_text_parses_or_raises_input_error(text):
    try:
        formula = parse_formula(text)
    except InputError as error:
        assert error.remedy
    else:
        assert all(name in text for name in formula.names)


@pytest.mark.parametrize("function", ["sqrt", "exp", "log", "log10", "sin", "cos", "tan", "asin", "acos", "atan"])
def test_function_uncertainty_matches_gtc(function):
    actual = parse_formula(f"{function}(x) * x").evaluate({"x": create_measured([0.4], 0.01, ErrorSource("x"))})
    expected = getattr(GTC, function)(x := GTC.ureal(0.4, 0.01)) * x
    assert (actual.value[0], actual.u[0]) == pytest.approx((expected.x, expected.u))


def test_min_max_and_abs_propagate_selected_error():
    values = {
        "a": create_measured([-2.0, 5.0], 0.1, ErrorSource("a", 2)),
        "b": create_measured([1.0, 1.0], 0.3, ErrorSource("b", 2)),
    }
    assert parse_formula("min(a, b, 7)").evaluate(values).u == pytest.approx([0.1, 0.3])
    assert parse_formula("max(a, b)").evaluate(values).u == pytest.approx([0.3, 0.1])
    assert parse_formula("abs(a) + a").evaluate(values).u == pytest.approx([0, 0.2])


def test_mean_uses_scatter_and_skips_missing_values():
    mean = parse_formula("mean(a, b, c)").evaluate(
        {"a": create_exact([1, 4]), "b": create_exact([2, 6]), "c": create_exact([6, np.nan])}
    )
    assert mean.value == pytest.approx([3, 5])
    assert mean.u == pytest.approx([np.std([1, 2, 6], ddof=1) / math.sqrt(3), 1])
    assert mean.dof == pytest.approx([2, 1])


@pytest.mark.parametrize(
    ("text", "value", "dimension"),
    [
        ("x / 160 [mm] * 1 [m]", 12.5, "number"),
        ("410 [cm3/s] * x", 8.2e-4, "flow"),
        ("sin(30 [deg])", 0.5, "number"),
        ("60 [rpm] * 1 [N·m]", math.tau, "power"),
        ("(x + 1) [kPa]", 3000, "pressure"),
        ("5 [Pa/V] * x [mV]", 0.01, "pressure"),
        ("water_density(20 [°C])", 998.207, "density"),
        ("x² × 2 [mm]^-1", 2000, "1/m"),
    ],
)
def test_numbers_carry_units(text, value, dimension):
    assert parse_formula(text).evaluate({"x": 2.0}) == pytest.approx(value, rel=1e-6)
    assert infer_dimension(parse_formula(text), DIMENSIONS.get) == dimension


@pytest.mark.parametrize("unit", ["N/mm", "L/(min·Hz)", "kPa/mA", "mm^0.5/s", "s2/m5", "W/m2", "kg·m/s"])
def test_compound_units_match_pint(unit):
    expected = pint.Quantity(1, unit.replace("2", "^2").replace("m5", "m^5")).to_base_units()
    assert parse_any_unit(unit).scale == pytest.approx(expected.magnitude)


@pytest.mark.parametrize(
    ("text", "code", "parameters"),
    [
        ("volume * time", "dimension-mismatch", {"actual": "m³·s", "expected": "flow"}),
        ("volume / time + head", "operand-dimension-mismatch", {"first": "flow", "second": "length"}),
        ("flow * log(head)", "argument-dimension-mismatch", {"function": "log", "actual": "length"}),
        ("flow * head^x", "argument-dimension-mismatch", {"function": "^", "expected": "number"}),
        ("flow * water_density(head)", "argument-dimension-mismatch", {"expected": "temperature"}),
        ("t + 273.15 [K]", "offset-unit", {"unit": "K"}),
        ("9,81 * x", "ambiguous-comma", {"text": "9,81"}),
        ("max(9,81, x)", "ambiguous-comma", {"text": "9,81"}),
        ("sqr(x)", "unknown-function", {"name": "sqr"}),
        ("sqrt(x, x)", "wrong-argument-count", {"count": 1}),
        ("x.real", "invalid-formula", {}),
        ("2 [furlong]", "unknown-unit", {"unit": "furlong"}),
        ("1e999", "number-too-large", {}),
        ("(" * 1500 + "x" + ")" * 1500, "formula-too-deep", {}),
        ("-" * 3000 + "x", "formula-too-deep", {}),
        ("+".join("x" * 1500), "formula-too-deep", {}),
        ("x" * 5000, "formula-too-long", {"limit": 4000}),
    ],
    ids=lambda value: str(value)[:20],
)
def test_invalid_formula_reports_code_and_parameters(text, code, parameters):
    with pytest.raises(InputError) as error:
        check_dimension(parse_formula(text), "flow", DIMENSIONS.get)
    assert error.value.code == code
    assert parameters.items() <= error.value.diagnostics[0].parameters.items()


def test_comparison_with_missing_value_is_false():
    values = {"x": np.array([1.0, 3.0, np.nan]), "fluid": np.array(["air", "water", "air"])}
    for text, expected in {
        "x != 1": [0, 1, 0],
        "0 < x <= 1 or x > 5": [1, 0, 0],
        'fluid == "air" and not x == 1': [0, 0, 1],
    }.items():
        assert parse_condition(text).evaluate(values).tolist() == list(map(bool, expected))


def test_python_keywords_are_valid_names():
    assert parse_formula("lambda * in + index + yield_").names == ["lambda", "in", "index", "yield_"]


def test_unknown_function_suggests_closest_name():
    with pytest.raises(InputError) as error:
        parse_formula("sqr(x)")
    assert error.value.remedy.parameters == {"name": "sqrt"}


def test_family_aggregates_expand_over_members():
    formula = expand_families(parse_formula("sum(h_i^2) + last(h_i) - count(h_i) * min(h_i)"), {"h_i": 3}.get)
    assert formula.evaluate({"h_1": 3.0, "h_2": 1.0, "h_3": 2.0}) == 14 + 2 - 3
