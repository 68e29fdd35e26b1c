"""Typed text parses to the right value, or is rejected."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from labrig.core.diagnostics import InputError
from labrig.protocol.loader import load_protocol
from labrig.protocol.rig import build_default_bindings, build_explicit_bindings
from labrig.recording.value_parser import parse_level_rise, parse_single_value, parse_value_list

PROTOCOL = load_protocol("water-friction")
BINDINGS = build_default_bindings(PROTOCOL)


def parse_text(parse, name, text, bindings=BINDINGS):
    quantity = PROTOCOL.get_reading(name)
    return parse(text, quantity, bindings.get(name), quantity.unit)


@pytest.mark.parametrize(
    "text",
    [
        "412 398 380",
        "412, 398, 380",
        "412,398,380",
        "412,398,380 mm",
        "412;398;380;",
        "412\t398   380 mm",
        "41,2 39,8 38 cm",
        "41,2; 39,8; 38,0 см",
        "41.2, 39.8, 38cm",
        "412mm 39.8 cm 0.38 m",
        "410..414 398 378-382",
        "41 .. 41,4 39,8 38 cm",
        "412 398 380 ± 2 mm",
        "412±1 398 ± 2 380+-1",
    ],
)
def test_value_list_formats(text):
    assert [entry.value.si for entry in parse_text(parse_value_list, "h", text)] == pytest.approx([0.412, 0.398, 0.38])


@pytest.mark.parametrize(
    "text",
    [
        "412,398",
        "41 cm 398 380",
        "412 39B 380",
        "412 398 Pa",
        "412 - 398",
        "414..410 398",
        ";",
        "41,2,39,8",
        "4,5,6,7,8,9",
    ],
)
def test_ambiguous_value_list_is_rejected(text):
    with pytest.raises(InputError):
        parse_text(parse_value_list, "h", text)


def test_final_limit_applies_to_all_values():
    assert [entry.value.limit for entry in parse_text(parse_value_list, "h", "412 398 ± 2")] == [0.002, 0.002]


@given(
    st.lists(st.integers(-9999, 9999), min_size=1, max_size=12),
    st.sampled_from([" ", "; ", ";", ", ", "\t"]),
    st.sampled_from(".,"),
    st.sampled_from([("", 1e-3), (" cm", 1e-2), ("мм", 1e-3)]),
)
def test_value_list_round_trip(tenths, separator, decimal, unit):
    text = separator.join(f"{number / 10:.1f}".replace(".", decimal) for number in tenths) + unit[0]
    parsed = [entry.value.si for entry in parse_text(parse_value_list, "h", text)]
    assert parsed == pytest.approx([number / 10 * unit[1] for number in tenths])


@given(st.text("0123456789 .,;-+±e:mc%", max_size=14))
def test_arbitrary_text_is_rejected_or_finite(text):
    for parse, name in (
        (parse_value_list, "h"),
        (parse_single_value, "head_loss"),
        (parse_level_rise, "level_rise"),
    ):
        try:
            parsed = parse_text(parse, name, text)
        except InputError:
            continue
        assert all(math.isfinite(entry.value.si) for entry in (parsed if parse is parse_value_list else [parsed]))


def test_range_adds_to_reading_error_once():
    by_default = parse_text(parse_single_value, "head_loss", "409..415").value
    named = parse_text(
        parse_single_value,
        "head_loss",
        "409..415",
        build_explicit_bindings(PROTOCOL, {"head_loss": "piezometer"}),
    ).value
    assert (by_default.si, by_default.limit) == pytest.approx((0.412, math.hypot(0.003, 0.001)))
    assert named.limit == pytest.approx(0.003)  # the reduction adds a named instrument's figures itself


@pytest.mark.parametrize("text", ["412 398", "412-398", "412/398", "12/16 mm"])
def test_level_pair_is_rejected_as_single_value(text):
    with pytest.raises(InputError):
        parse_text(parse_single_value, "head_loss", text)


@pytest.mark.parametrize("text", ["120 340", "0 220", "12 34 cm", "120..340", "-20 200"])
def test_level_rise_combines_both_reading_errors(text):
    value = parse_text(parse_level_rise, "level_rise", text).value
    assert (value.si, value.limit) == pytest.approx((0.22, math.sqrt(2) * 0.001))


@pytest.mark.parametrize(("text", "stored_text"), [("81.5", "81.5 s"), ("1:21.5", "1:21.5"), ("81,5 с", "81,5 с")])
def test_time_keeps_typed_text(text, stored_text):
    entry = parse_text(parse_single_value, "time", text)
    assert (entry.value.si, entry.text) == (81.5, stored_text)
