import pytest

import labrig
from labrig.model.units import get_si_unit
from labrig.presentation.formatting import (
    format_estimates,
    format_group_estimate,
    format_signed_percent,
    get_featured_names,
    remove_redundant_names,
)


@pytest.mark.parametrize(
    ("sample", "main"), [("stanton-pannell-1914", "friction_factor"), ("worked-example-2023", "dp_theory")]
)
def test_main_result_is_last_featured_name(samples, sample, main):
    assert get_featured_names(labrig.reduce(samples / f"{sample}.csv"))[-1] == main


def test_varied_setting_is_formatted_as_range(reduced):
    pipe = ("protocol,water-friction", "diameter,20 mm", "length,1 m", "temperature,20 °C")
    result = reduced(*pipe, "label,velocity [m/s] ±0.1", "a,1", "a,2", "b,1", "b,1.02")
    velocity = result.protocol.get_quantity("velocity")
    assert [format_group_estimate(result.groups, velocity, index) for index in (0, 1)] == ["1.00…2.00", "1.010 ± 0.080"]


def test_exact_value_has_four_digits_unless_typed_with_more(reduced):
    pipe = ("protocol,water-friction", "diameter,20 mm", "length,1 m", "temperature,20 °C")
    dp = reduced(*pipe, "velocity [m/s],dp [Pa]", "1,620.3844", "2,1260.75", "9,40312.789").points.values["dp"]
    assert format_estimates(dp, range(3), get_si_unit("pressure")) == ["620.4 ± ?", "1260.75 ± ?", "40313 ± ?"]


@pytest.mark.parametrize(("levels", "is_displayed"), [(["400", "300"], False), (["400", "352", "300"], True)])
def test_profile_deviation_is_displayed_from_three_taps(reduced, levels, is_displayed):
    pipe = ("protocol,water-friction", "diameter,20 mm", "length,1 m", "temperature,20 °C")
    headers = [f"h_{number} [mm]" for number in range(1, len(levels) + 1)]
    result = reduced(*pipe, ",".join(["velocity [m/s]", *headers]), ",".join(["1.2", *levels]))
    assert "profile_rms" in result.to_columns()
    assert ("profile_rms" in remove_redundant_names(result, result.result_names)) == is_displayed


def test_percentage_that_rounds_to_100_has_no_decimals():
    assert [format_signed_percent(fraction) for fraction in (-1, -0.99999, -0.999)] == ["−100", "−100", "−99.9"]
