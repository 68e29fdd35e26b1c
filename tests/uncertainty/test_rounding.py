import pytest
from hypothesis import given
from hypothesis import strategies as st

from labrig.uncertainty.rounding import round_to_uncertainty


@pytest.mark.parametrize(
    ("value", "uncertainty", "text"),
    [
        (1.23456, 0.0996, "1.23 ± 0.10"),
        (1.2349, 0.0996, "1.23 ± 0.10"),  # not 1.235 and then 1.24
        (15614.8, 1022.2, "15600 ± 1000"),
        (-0.001, 0.5, "0.00 ± 0.50"),
        (-2.5, 0.011, "−2.500 ± 0.011"),
        (1.406e-9, 3.1e-11, "(1.406 ± 0.031)·10⁻⁹"),
        (0.0, 0.0, "0"),
        (1500.0, 0.0, "1500"),
    ],
)
def test_examples(value, uncertainty, text):
    assert str(round_to_uncertainty(value, uncertainty)) == text


@given(st.floats(-1e9, 1e9), st.floats(1e-2, 1e9), st.integers(-20, 20))
def test_value_is_rounded_to_two_digit_uncertainty(value, uncertainty, power):
    value, uncertainty = value * 10.0**power, uncertainty * 10.0**power
    rounded = round_to_uncertainty(value, uncertainty)
    number, error = (
        float(text.replace("−", "-")) * 10.0**rounded.exponent for text in (rounded.value, rounded.uncertainty)
    )
    assert abs(error - uncertainty) <= 0.0501 * uncertainty
    assert abs(number - value) <= 0.0501 * error
    assert len(rounded.value.partition(".")[2]) == len(rounded.uncertainty.partition(".")[2])
    assert len(rounded.uncertainty.replace(".", "").strip("0")) <= 2
    assert number != 0 or not rounded.value.startswith("−")
