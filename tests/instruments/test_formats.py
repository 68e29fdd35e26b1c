"""The wire formats, as pure decoders and encoders."""

import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from labrig.instruments.codecs.base import MCRF4XX_POLYNOMIAL, FrameValue, compute_crc
from labrig.instruments.codecs.registry import create_codec
from labrig.instruments.codecs.routing import ChannelRouter
from labrig.instruments.detection import resolve_instrument
from tests.assertions import expect_error
from tests.instruments.helpers import (
    NO_VALUE,
    OUT_OF_RANGE,
    create_instrument,
    decode_chunks,
    decode_line,
)

TESTO_REPLY = bytes.fromhex("21 00 00 00 01 00 02 00 00 A0 3F 18 00 00 00 00 AC 41 01 00 00 91 8D")


def build_testo_reply(*values):
    body = bytes.fromhex("21 00 00 00 01 77") + bytes([len(values)])
    body += b"".join(struct.pack("<fBBB", value, unit, 9, 0xFE) for value, unit in values)
    return body + struct.pack("<H", compute_crc(body, MCRF4XX_POLYNOMIAL))


def build_lutron_frame(body):
    return b"\x02" + body.encode() + b"\r"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.012 hPa", {"pressure": 1.2}),
        ("3,86 m/s 20.4 °C", {"velocity": 3.86, "temperature": 20.4}),
        ("3,86 m/s 20.4 °C".encode("latin-1"), {"velocity": 3.86, "temperature": 20.4}),
        ("Differential pressure: 12.30Pa | Temp: 20.10C", {"pressure": 12.3, "temperature": 20.1}),
        ("Differential pressure: -0.35Pa | Temp: -2.50C", {"pressure": -0.35, "temperature": -2.5}),
        ("0,234 hPa", {"pressure": 23.4}),
        ("12.3 Pa,20.1 C;45 % RH", {"pressure": 12.3, "temperature": 20.1, "humidity": 0.45}),
        ("12:30:01\t998.2 hPa", {"pressure": 99820}),
        ("12:30:01 998.2 hPa", {"pressure": 99820}),
        ("-   12.30 g", {"mass": -0.0123}),
        ("dp=−1.5e1 Pa", {"pressure": -15}),
        ("dp -> 2 mm H2O", {"pressure": 19.6133}),
        ("68 °F", {"temperature": 20}),
        ("1,5 м/с 12 Па", {"velocity": 1.5, "pressure": 12}),
        ("9.1 °C td 20.4 °C", {"temperature": 20.4}),
        ("20.1 C 21.2 C", {"temperature": 20.1, "temperature_2": 21.2}),
        ("I2C: 12.3 Pa", {"pressure": 12.3}),
        ("ST,+00000.02  g", {"mass": 2e-5}),
        ("OL hPa 3.9 m/s", {"pressure": OUT_OF_RANGE, "velocity": 3.9}),
        (">2.000 hPa", {"pressure": OUT_OF_RANGE}),
        ("1e999 Pa", {"pressure": OUT_OF_RANGE}),
        ("+1.0E+9 VDC", {"voltage": OUT_OF_RANGE}),
        ("1. 3.5 Pa", {"pressure": 3.5}),
        ("Differential pressure: ovfPa | Temp: nanC", {"pressure": OUT_OF_RANGE, "temperature": NO_VALUE}),
        ("--.- °C", {"temperature": NO_VALUE}),
    ],
)
def test_text_readings(text, expected):
    assert decode_line("text", text) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text",
    [
        *["Error in readSample(), ret = 268", "12.3", "12.", "retry in 5 s", "12.3 Pa/s", "101.3 k", "3.86 m"],
        *[
            "12. Pa",
            "12. 3 Pa",
            "12 . 3 Pa",
            ".3 Pa",
            "12.12.3 Pa",
            "12.-3.4 Pa",
            "1l2.3 Pa",
            "0x1F",
            "--2.3 Pa",
            "0.012 hP0.013 hPa",
        ],
        *[
            "1 013.2 hPa",
            "7,12.3 Pa",
            "dp - 12.3 Pa",
            b"1\xff2.3 Pa",
            b"1\x00 2.3 Pa",
            b"1\xa02.3 Pa",
            "OL,+99999.99  g",
        ],
        *["12.3 ± 0.2 Pa", "-\t12.3 g", "– 12.3 Pa", "ST,-,  12.3 kg", "4 lb 7.5 oz", "+9999.99 G E"],
        "2x0.1 C 21.2 C",
        "1 " * 600 + "Pa",
    ],
)
def test_corrupted_or_ambiguous_text_gives_no_reading(text):
    assert decode_line("text", text) == {}


@pytest.mark.parametrize("end", [b"\r", b"\n", b"\r\n"])
def test_text_drops_partial_first_and_last_lines(end):
    assert decode_chunks("testo-512", end.join([b"2.3 Pa", b"12.3 Pa", b"12.4 Pa", b"12.5 Pa"])) == [
        ("dp", 12.3),
        ("dp", 12.4),
    ]


def test_text_does_not_join_across_interruption():
    codec = create_codec(resolve_instrument("text"))
    codec.feed(b"\n1")
    codec.discard_partial_frame()
    assert [[field.value for field in frame.fields] for frame in codec.feed(b"12.3 Pa\n12.4 Pa\n")] == [[], [12.4]]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("12.30Pa 20.1 C", {"dp": 12.3}),
        ("2.000 hPa", {"dp": 200}),
        ("2.001 hPa", {"dp": OUT_OF_RANGE}),
        ("-0.003 hPa 0.0 m/s", {"dp": -0.3, "velocity": 0}),
        ("-0.5 hPa", {"dp": OUT_OF_RANGE}),
        ("OL", {"dp": OUT_OF_RANGE, "velocity": OUT_OF_RANGE}),
        ("dp: OL | v: 3.9 m/s", {"dp": OUT_OF_RANGE, "velocity": 3.9}),
        ("info: over 3 samples", {}),
    ],
)
def test_driver_reads_own_channels_within_range(text, expected):
    assert decode_line("testo-512", text) == expected


def test_channels_are_distinguished_by_unit_or_occurrence():
    instrument = create_instrument(
        {}, dp={"unit": "Pa"}, air={"unit": "hPa"}, inlet={"unit": "°C"}, outlet={"unit": "°C", "occurrence": 2}
    )
    assert decode_line(instrument, "1013 hPa 12 Pa 20 C 21 C") == {"dp": 12, "air": 101300, "inlet": 20, "outlet": 21}
    assert decode_line(instrument, "1013 hPa 21 C") == {"air": 101300}


def test_single_channel_prefers_own_unit():
    assert decode_line("sensirion-sdp", "1013 hPa 12 Pa") == {"dp": 12}
    assert decode_line(create_instrument({}, t={"unit": "°C", "occurrence": 2}), "20 C 68 F 25 C 77 F") == {"t": 25}


@pytest.mark.parametrize(
    ("lines", "values"),
    [
        (["P1: 1 Pa", "P2: 2 Pa"] * 2, [1, 2, NO_VALUE, NO_VALUE]),
        (["Tap 1 (Pa) = 1", "Tap 2 (Pa) = 2"] * 2, [1, 2, NO_VALUE, NO_VALUE]),
        (["1 kg N", "2 kg T"] * 2, [1, 2, NO_VALUE, NO_VALUE]),
        (["Zero: 1 Pa", "dp: 2 Pa", "dp: 0.03 hPa", "dp: 4 Pa"], [1, 2, 3, 4]),
        ([f"Sample {index}: {index} Pa" for index in range(4)], [0, 1, 2, 3]),
        (["S S 1 kg", "S D 2 kg ?"] * 2, [1, 2, 1, 2]),
    ],
)
def test_alternating_captions_give_no_value(lines, values):
    instrument = create_instrument({}, dp={"unit": "Pa"}, mass={"unit": "g"})
    assert [value for _, value in decode_chunks(instrument, "\n".join(["", *lines, ""]).encode())] == values


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("ST,+00000.02  g", {"mass": 2e-5}),
        ("US,-00012.50 kg", {"mass": -12.5}),
        ("OL,+9999999E+19", {"mass": OUT_OF_RANGE}),
        ("QT,+00000012 PC", {}),
        ("ST,+0002  g", {}),
        ("00.02  g", {}),
    ],
)
def test_balance_format_a_and_d(text, expected):
    assert decode_line("and-balance", text) == expected


def test_pattern_applies_channel_units():
    custom = create_instrument({"pattern": r"P=(?P<dp>\S+) T=(?P<t>\S+)"}, dp={"unit": "hPa"}, t={"unit": "°F"})
    assert decode_line(custom, "P=-1,5 T=68") == pytest.approx({"dp": -150, "t": 20})
    assert decode_line(custom, "P=OL T=1.2.3") == {"dp": OUT_OF_RANGE}
    assert decode_line(custom, "P=3m/s T=---") == {"t": NO_VALUE}


@pytest.mark.parametrize("text", ["-12.3", "112.3", "12.34", "12.3e2"])
def test_pattern_rejects_partial_number(text):
    loose = create_instrument({"pattern": r"(?P<dp>\d\d\.\d)"}, dp={"unit": "Pa"})
    assert (decode_line(loose, text), decode_line(loose, "12.3")) == ({}, {"dp": 12.3})


def test_scaled_unit_is_encoded_in_si():
    inclined = create_instrument({}, dp={"unit": "1.961 Pa"})
    frame = create_codec(inclined).encode({"dp": FrameValue(inclined.channels["dp"].display_unit, 19.61)})
    assert decode_line(inclined, frame) == {"dp": 19.61}


def test_mt_sics():
    replies = b"S S     100.00 g\r\nS D    -129.07 kg\r\nS I\r\nS +\r\nS -\r\nES\r\nET\r\nEL\r\n  0.00 g\r\nS S -\r\n"
    assert [value for _, value in decode_chunks("mt-sics", replies)] == [
        0.1,
        -129.07,
        NO_VALUE,
        OUT_OF_RANGE,
        OUT_OF_RANGE,
    ]
    assert create_codec(resolve_instrument("mt-sics")).request == b"SI\r\n"


def test_testo_435_published_bytes():
    codec = create_codec(resolve_instrument("testo-435"))
    assert (codec.request, codec.baud) == (bytes.fromhex("12 00 00 00 01 01 55 D1 B7"), 115200)
    assert decode_chunks("testo-435", TESTO_REPLY) == [("dp", 125), ("temperature", 21.5)]


def test_testo_435_selects_by_unit_and_occurrence():
    data = build_testo_reply((7, 99), (20.1, 1), (45.5, 3), (float("nan"), 5), (30.2, 1), (float("inf"), 24))
    expected = {"temperature": 20.1, "humidity": 0.455, "velocity": NO_VALUE, "temperature_2": 30.2, "dp": OUT_OF_RANGE}
    assert dict(decode_chunks("testo-435", data)) == expected
    assert decode_chunks(create_instrument({"format": "testo-435"}, t={"unit": "°C", "occurrence": 2}), data) == [
        ("t", 30.2)
    ]
    assert decode_chunks(
        create_instrument({"format": "testo-435", "units": {"99": "L/s"}}, q={"unit": "L/s"}), data
    ) == [("q", 0.007)]


def test_testo_435_rejects_bit_flips_and_resynchronizes():
    for bit in range(8 * len(TESTO_REPLY)):
        damaged = (int.from_bytes(TESTO_REPLY) ^ 1 << bit).to_bytes(len(TESTO_REPLY))
        assert decode_chunks("testo-435", damaged + build_testo_reply((3.5, 5))) == [("velocity", 3.5)]


def test_lutron_frames_of_real_btm_4208sd():
    data = (
        build_lutron_frame("41010100000309")
        + build_lutron_frame("43010100000374")
        + build_lutron_frame("4501010000\x18\x18\x18\x18")
    )
    assert decode_chunks("lutron-btm-4208sd", data) == [
        ("temperature", 30.9),
        ("temperature_3", 37.4),
        ("temperature_5", NO_VALUE),
    ]


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("4C021100000400", [("temperature_12", -40)]),
        ("42040100000456", [("humidity_2", 0.456)]),
        ("41100000000036", [("velocity_1", 10)]),
        ("41110000001000", [("velocity_1", 5.08)]),
        ("41840300006000", [("flow_1", 0.1)]),
        ("41910100010132", [("pressure_1", 101320)]),
        ("41800100000123", []),
        ("41250100000123", []),
        ("4D010100000309", []),
        ("41012100000309", []),
        ("41010400000309", []),
    ],
)
def test_lutron_fields(body, expected):
    assert decode_chunks("lutron", build_lutron_frame(body)) == [
        (name, pytest.approx(value)) for name, value in expected
    ]


def test_lutron_channel_matches_display_and_unit():
    link = {"format": "lutron", "units": {"B5": "Pa"}}
    custom = create_instrument(link, t={"unit": "°C", "display": 2}, dp={"unit": "Pa", "display": 1})
    frames = ["43010100000091", "42010100000204", "42040100000456", "41B50000000012"]
    assert decode_chunks(custom, b"".join(map(build_lutron_frame, frames))) == [("t", 20.4), ("dp", 12)]


@pytest.mark.parametrize(
    ("link", "channels", "expectation"),
    [
        ({"format": "lutron"}, {"t": {"unit": "°C"}}, expect_error("display-missing")),
        ({}, {"a": {"unit": "°C"}, "b": {"unit": "°C"}}, expect_error("ambiguous-channel")),
        ({"format": "mt-sics"}, {"t": {"unit": "°C"}}, expect_error("format-lacks-units")),
        ({"pattern": "(?P<x>.*)"}, {"t": {"unit": "°C"}}, expect_error("invalid-pattern-groups")),
        ({"pattern": "(?P<t>"}, {"t": {"unit": "°C"}}, expect_error("invalid-pattern", {"key": "link.pattern"})),
        ({"pattern": "T(?P<t>.*)", "example": "20"}, {"t": {"unit": "°C"}}, expect_error("pattern-mismatch")),
        ({"format": "modbus"}, {}, expect_error("invalid-value", {"key": "link.format"})),
        ({"framing": "9X1"}, {}, expect_error("invalid-framing", {"key": "link.framing"})),
        ({"baud": 0}, {}, expect_error("invalid-value", {"key": "link.baud"})),
        ({"timeout": "5"}, {}, expect_error("missing-unit", {"key": "link.timeout"})),
        ({"interval": "0 s"}, {}, expect_error("non-positive-duration")),
        ({"format": "lutron", "poll": "Q"}, {}, expect_error("unused-key", {"key": "link.poll"})),
        ({"units": {"01": "Pa"}}, {}, expect_error("unused-key", {"key": "link.units"})),
        ({"format": "lutron", "units": {"1": "Pa"}}, {}, expect_error("invalid-unit-code")),
        ({"format": "testo-435", "units": {"7": "furlong"}}, {}, expect_error("unknown-unit", unit="furlong")),
    ],
)
def test_invalid_link_is_rejected(link, channels, expectation):
    with expectation:
        ChannelRouter(create_codec(create_instrument(link, **channels)))


# For each driver: a channel, and the SI value of its last digit.
DRIVERS = {
    "sensirion-sdp": ("dp", 0.01),
    "and-balance": ("mass", 1e-5),
    "mt-sics-balance": ("mass", 1e-5),
    "lutron-btm-4208sd": ("temperature_11", 0.1),
    "testo-435": ("velocity", 0.01),
    "testo-510i": ("dp", 0.01),
}
each_driver = pytest.mark.parametrize("driver", DRIVERS)
counts = st.integers(-99999, 99999)


def encode_count(driver, count):
    instrument = resolve_instrument(driver)
    name, step = DRIVERS[driver]
    channel = instrument.channels[name]
    frame = create_codec(instrument).encode(
        {name: FrameValue(channel.display_unit, count * step, "ok", channel.display)}
    )
    return frame, (name, pytest.approx(count * step))


@each_driver
@given(count=counts)
def test_encode_decode_round_trip(driver, count):
    frame, reading = encode_count(driver, count)
    assert decode_chunks(driver, b"\n", frame) == [reading]


@each_driver
@given(parts=st.lists(counts | st.binary(max_size=30), max_size=8), size=st.integers(1, 40))
def test_readings_are_independent_of_chunking(driver, parts, size):
    data = b"".join(part if isinstance(part, bytes) else encode_count(driver, part)[0] for part in parts)
    assert decode_chunks(driver, *(data[index : index + size] for index in range(0, len(data), size))) == decode_chunks(
        driver, data
    )


@each_driver
@given(count=counts, data=st.data())
def test_truncated_frame_gives_no_value(driver, count, data):
    frame, _ = encode_count(driver, count)
    whole, reading = encode_count(driver, 12345)
    body = frame.removesuffix(b"\r\n")
    cut_index = data.draw(st.integers(1, len(body) - 1))
    assert decode_chunks(driver, frame[cut_index:] + whole) == [reading]
    assert decode_chunks(driver, b"\n" + whole + frame[:cut_index]) == [reading]
    assert decode_chunks(driver, b"\n" + frame[:cut_index] + b"\r\n" * (body != frame) + whole) == [reading]


@each_driver
@given(noise=st.binary(max_size=200), count=counts)
def test_codec_resynchronizes_after_noise(driver, noise, count):
    frame, reading = encode_count(driver, count)
    assert decode_chunks(driver, noise, frame, frame)[-1] == reading


@each_driver
def test_buffer_is_bounded(driver):
    codec = create_codec(resolve_instrument(driver))
    for _ in range(100):
        codec.feed(b"\x02!\0\0\0\1" * 100)
    assert len(codec._buffer) <= 1000


@given(st.text("0123456789.,-+ eE%°CPahOLnx/:<\t"))
def test_text_codec_accepts_any_line(text):
    assert all(
        isinstance(value, float) or value in (OUT_OF_RANGE, NO_VALUE) for value in decode_line("text", text).values()
    )
