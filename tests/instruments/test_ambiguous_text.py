"""Thousands separators, and the unlabelled lines of several sensors. All streams are synthetic."""

import itertools
import random

import pytest

from labrig.instruments.live_meter import LiveMeter
from tests.assertions import expect_error
from tests.instruments.helpers import (
    NO_VALUE,
    TIMEOUT_SECONDS,
    create_instrument,
    create_server,
    decode_chunks,
    each_transport,
    serve_replies,
    wait_until,
)

PATTERN = {"pattern": r"(?P<p>\S+) Pa"}


def decode_lines(lines, link=None, **channel):
    instrument = create_instrument(link or {}, p={"unit": "Pa"} | channel)
    return [value for _, value in decode_chunks(instrument, "\n".join(["", *lines, ""]).encode())]


@pytest.mark.parametrize("link", [{}, PATTERN])
@pytest.mark.parametrize(
    ("numbers", "expected"),
    [
        (["998.5", "101,325", "-1,013.25", "1,000,000"], [998.5, 101325, -1013.25, 1e6]),
        (["998,5", "101,325", "101.325", "1.013,25"], [998.5, 101.325, 101325, 1013.25]),
        (["101,325", "998.5", "101,325"], [NO_VALUE, 998.5, 101325]),
        (["101.325", "0,012", "1234,567"], [101.325, 0.012, 1234.567]),
        (["998.5", "998,5", "101,325", "101.325"], [998.5, 998.5, NO_VALUE, NO_VALUE]),
        (["998", "1,002", "7,112.3"], [998, NO_VALUE, NO_VALUE]),
    ],
)
def test_decimal_mark_is_inferred_from_stream(link, numbers, expected):
    assert decode_lines([f"{number} Pa" for number in numbers], link) == expected


def test_decimal_mark_is_resolved_by_link_range_or_other_units():
    assert decode_lines(["101,325 Pa"], {"decimal_mark": "."}) == [101325]
    assert decode_lines(["101,325 Pa", "101.325 Pa"], {"decimal_mark": ","}) == [101.325, 101325]
    assert decode_lines(["101,325 Pa"], range=["0 Pa", "200 Pa"]) == [101.325]
    assert decode_lines(["101,325 Pa"], range=["80 kPa", "110 kPa"]) == [NO_VALUE]
    assert decode_lines(["20,1 C 101,325 Pa"]) == [101.325]
    assert decode_lines(["20.1 C 101,325 Pa"]) == [NO_VALUE]


@pytest.mark.parametrize("pattern", [r"(?P<p>[0-9.]+) Pa", r"P=(?P<p>[0-9.]+)"])
def test_pattern_rejects_one_side_of_comma(pattern):
    assert decode_lines(["P=101,325 Pa", "P=1,013.2 Pa", "P=3,86 Pa", "P=998.5 Pa"], {"pattern": pattern}) == [998.5]


@pytest.mark.parametrize("grouping", [str.maketrans("", ""), str.maketrans(".,", ",.")])
def test_formatted_numbers_round_trip(grouping):
    generator = random.Random(1)
    values = [0.5, *(round(10 ** generator.uniform(0, 7), generator.randrange(4)) for _ in range(500))]
    lines = [f"{value:,}".removesuffix(".0").translate(grouping) + " Pa" for value in values]
    assert decode_lines(lines, {"single_sensor": True}) == values


@each_transport
def test_burst_requires_unambiguous_decimal_mark(transport):
    stream = {"line": b"101,325 Pa\n"}
    with (
        serve_replies(create_server(transport), lambda _: stream["line"]) as port,
        LiveMeter("m", create_instrument({}, p={"unit": "Pa"}), port) as live,
    ):
        with expect_error("invalid-sample", number="101,325", match="decimal_mark"):
            live.read_burst("p", 2, TIMEOUT_SECONDS)
        for line, expected in ((b"998.5 Pa\n", 998.5), (b"101,325 Pa\n", 101325)):
            stream["line"] = line
            wait_until(lambda expected=expected: live.get_recent_samples("p")[-1].value == expected)
        assert live.read_burst("p", 2, TIMEOUT_SECONDS).mean == 101325


@each_transport
@pytest.mark.parametrize("sample_count", [1, 2, 10])
@pytest.mark.parametrize("levels", [(12, 250), (12, 30, 31), (10, 20, 30, 40, 50, 60)])
def test_burst_rejects_interleaved_sensors(transport, sample_count, levels):
    generator, cycle = random.Random(1), itertools.cycle(levels)
    with (
        serve_replies(create_server(transport), lambda _: b"%.1f Pa\n" % generator.gauss(next(cycle), 0.2)) as port,
        LiveMeter("m", create_instrument({}, p={"unit": "Pa"}), port) as live,
        expect_error("invalid-sample", channel="p", match="several sensors"),
    ):
        live.read_burst("p", sample_count, TIMEOUT_SECONDS)


@pytest.mark.parametrize("noise", [0, 0.3])
@pytest.mark.parametrize(
    ("link", "template"),
    [({}, "{:.2f} Pa"), ({}, "Pressure: {:.2f} Pa"), (PATTERN, "{:.2f} Pa"), ({"format": "arduino"}, "{:.2f}")],
)
def test_interleaved_sensors_give_no_value_without_single_sensor(link, template, noise):
    generator = random.Random(2)
    lines = [template.format(generator.gauss(level, noise)) for level in [12, 20] * 50]
    assert set(decode_lines(lines, link, column=1)[11:]) == {NO_VALUE}
    assert NO_VALUE not in decode_lines(lines, link | {"single_sensor": True}, column=1)


def test_sensors_with_unequal_rates_give_no_value():
    generator = random.Random(3)
    events = sorted((index * period, level) for period, level in ((1, 12), (1.37, 250)) for index in range(200))
    lines = [f"{generator.gauss(level, 0.3):.1f} Pa" for _, level in events[:300]]
    assert set(decode_lines(lines)[11:]) == {NO_VALUE}


@pytest.mark.parametrize(
    "get_value",
    [
        pytest.param(lambda generator, index: generator.gauss(100, 5), id="noise"),
        pytest.param(lambda generator, index: generator.gauss(100 * (index // 7), 1), id="steps"),
        pytest.param(lambda generator, index: generator.gauss(index, 1), id="ramp"),
        pytest.param(lambda generator, index: generator.gauss(500 if index % 17 == 0 else 100, 1), id="spikes"),
        pytest.param(lambda generator, index: 4.88 * generator.choice([20, 21]), id="coarse-adc"),
        pytest.param(lambda generator, index: 12.3 + index % 2 / 100, id="last-digit"),
    ],
)
def test_single_sensor_is_not_detected_as_interleaved(get_value):
    generator = random.Random(4)
    assert NO_VALUE not in decode_lines([f"{get_value(generator, index):.2f} Pa" for index in range(2000)])


def test_alternating_pulse_count_is_accepted():
    assert NO_VALUE not in decode_lines(["6.00 L/min", "6.13 L/min"] * 30, unit="L/min")
