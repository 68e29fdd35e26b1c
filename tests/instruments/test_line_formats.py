"""Lines of Arduino sketches, transmitters and balances."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from labrig.instruments.codecs.registry import create_codec
from labrig.instruments.detection import resolve_instrument
from labrig.instruments.live_meter import LiveMeter
from labrig.instruments.simulated_meter import SimulatedMeter
from tests.assertions import expect_error
from tests.instruments.helpers import (
    NO_VALUE,
    OUT_OF_RANGE,
    TIMEOUT_SECONDS,
    create_instrument,
    decode_chunks,
    decode_line,
    each_transport,
)

ARDUINO = {"format": "arduino"}
LOOP = {"range": ["4 mA", "20 mA"]}
SKETCH = "DifferentialPressure[Pa]:-12.30\tTemperature[°C]:20.10"


def create_column_meter():
    return create_instrument(ARDUINO, dp={"unit": "hPa", "column": 2}, t={"unit": "°C", "column": 3})


def create_label_meter():
    return create_instrument(ARDUINO, dp={"unit": "Pa"}, t={"unit": "°C", "label": "air temp"})


def create_transmitter_meter(signal, link=ARDUINO, **channel_spec):
    return create_instrument(
        link, q={"unit": "Pa", "range": ["0 Pa", "800 Pa"], "column": 1, "signal": signal} | channel_spec
    )


@pytest.mark.parametrize(
    "text",
    [
        *["1500,12.30,20.10", "1500\t12.30\t20.10\t", " 1500  12.30 20.10", "1500; 12.3; 2.01e1", "(1, 12.3, 20.1)"],
        *["12:30:01,12.3,20.1", "2026-03-02 12:30:01.5,12.3,20.1", "12:30:01.123 -> 1500,12.30,20.10"],
        *["<1500,12.30,20.10>", "DATA,12.30,20.10", "\x1b[0;32m1500,12.30,20.10\x1b[0m"],
    ],
)
def test_columns(text):
    assert decode_line(create_column_meter(), text) == {"dp": 1230, "t": 20.1}


@pytest.mark.parametrize(
    "text",
    [
        *["ms,dp,temp", "Sensor 2 ready", "12.30,20.10", "1500,12,30,20,10", "1500,12.31600,12.3,20.1", "ret = 268"],
        *["15,00 12,30", "1500,1x.3,20.1", b"1500,1\x002.3,20.1", b"1500,1\xff2.3,20.1"],
    ],
)
def test_headers_messages_and_shifted_columns_give_no_reading(text):
    assert decode_line(create_column_meter(), text) == {}


def test_non_numeric_columns():
    assert decode_line(create_column_meter(), "1500,ovf,nan") == {"dp": OUT_OF_RANGE, "t": NO_VALUE}
    assert decode_line(create_column_meter(), "1500,-inf,") == {"dp": OUT_OF_RANGE, "t": NO_VALUE}
    assert decode_line(create_column_meter(), "1500,12.3.4,20.1") == {"t": 20.1}


@pytest.mark.parametrize(
    "text",
    [
        *["dp:12.30,air temp:20.10", "dp:12.30\tAir Temp:20.10", "dp: 12.30 air temp: 20.10", "air temp=20.1;dp=12.3;"],
        *["dp: 0.123 hPa air temp: 20.1 *C", "dp[hPa]:0.123 | air temp (K): 293.25", "dp:12.3Pa, air temp:20.1C"],
        *["time:12:30:01 state:OK dp:12.3 air temp:20.1", '{"dp":12.3,"air temp":"20.1","ok":true,"id":"a"}'],
    ],
)
def test_labels_and_json(text):
    assert decode_line(create_label_meter(), text) == pytest.approx({"dp": 12.3, "t": 20.1})


@pytest.mark.parametrize(
    "text",
    [
        *[
            "dp:12,30",
            "dp:12,30,air temp:20,1",
            "dp:12.3dp:12.4",
            "dp:1 dp:2",
            "dp:12.3 m/s",
            "dp:12.3 furlong",
            "12.3",
        ],
        *["dp:1 013.2", "dp:12.", "dp:.3", "dp:1.2.3", "dp[m]:3", "max dp:3", "dp:0x1F", "dp:- 3"],
        *['{"dp":12.3', '{"dp":1,"dp":2}', '{"dp":true}', '{"dp":12,3}', '{"a":' * 190 + "1"],
    ],
)
def test_corrupted_labels_give_no_reading(text):
    assert decode_line(create_label_meter(), text) == {}


def test_nested_and_non_numeric_json():
    assert decode_line(
        create_instrument(ARDUINO, dp={"unit": "Pa", "label": "taps.dp.2"}), '{"taps":{"dp":[1,2.5]}}'
    ) == {"dp": 2.5}
    assert decode_line(create_label_meter(), '{"dp": ovf, "air temp": null}') == {"dp": OUT_OF_RANGE, "t": NO_VALUE}
    assert decode_line(create_label_meter(), '{"dp":-Infinity,"air temp":NaN}') == {"dp": OUT_OF_RANGE, "t": NO_VALUE}


def test_json_unit_key():
    value = create_instrument(ARDUINO, dp={"unit": "Pa", "label": "value"})
    assert (
        decode_line(value, '{"ms":7,"value":1.5,"unit":"kPa"}')
        == decode_line(create_label_meter(), '{"dp":1.5,"unit":"kPa"}')
        == {"dp": 1500}
    )
    assert decode_line(create_label_meter(), '{"dp":1.5,"air temp":20,"unit":"C"}') == {"dp": 1.5, "t": 20}


def test_disconnected_thermometer_gives_no_value():
    assert decode_line(create_column_meter(), "1500,1,-127.00") == {"dp": 100, "t": NO_VALUE}
    assert decode_line("text", "-196.60 F -127 Pa") == {"temperature": NO_VALUE, "pressure": -127}


def test_decode_error_reports_cause():
    codec = create_codec(create_label_meter())
    codec.feed(b"\ndp: 4.5 m/s\ndp: 4.5")
    assert codec.decode_error.code == "channel-unit-mismatch"
    codec.discard_partial_frame()
    assert codec.decode_error.code == "line-truncated"


@given(st.text('0123456789.,-+ e:=;{}[]"()dpnaf\t'))
def test_arduino_codec_accepts_any_line(text):
    for instrument in (create_column_meter(), create_label_meter(), "arduino"):
        assert all(
            isinstance(value, float) or value in (OUT_OF_RANGE, NO_VALUE)
            for value in decode_line(instrument, text).values()
        )


@pytest.mark.parametrize("name", ["sensirion-sdp", "sensirion-sdp-115200"])
def test_sensirion_example_sketch(name):
    assert (
        decode_line(name, SKETCH) == decode_line(name, SKETCH.encode("latin-1")) == {"dp": -12.3, "temperature": 20.1}
    )
    assert decode_line(name, "ProductNumber:50462977\tSerialNumber: 12C") == {}
    assert decode_line(name, "Error trying to execute readMeasurement(): 2 Pa") == {}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Temperature: 20.10 *C", {"temperature": 20.1}),
        ("68*F", {"temperature": 20}),
        ("2 psig", {"pressure": 13789.5146}),
        ("Limit [Pa]: 100, dp: 12 Pa", {"pressure": 12}),
        ("p[hPa]:1 013.2", {}),
        ("6 L/m 21.5℃ 990 mb", {"flow": 1e-4, "temperature": 21.5, "pressure": 99000}),
        ("+2.5E-01VDC 12 mADC 512 ADC", {"voltage": 0.25, "current": 0.012}),
        ("750mL 2.5 N 60 rpm", {"volume": 7.5e-4, "force": 2.5, "speed": 6.283185}),
        (
            "+9.90000000E+37 V -9.9E37 Pa 9.91e37 C",
            {"voltage": OUT_OF_RANGE, "pressure": OUT_OF_RANGE, "temperature": NO_VALUE},
        ),
    ],
)
def test_text_unit_aliases_and_sentinels(text, expected):
    assert decode_line("text", text) == pytest.approx(expected)


@pytest.mark.parametrize(
    "template", [b"\x02%s\x03", b"\x02%s\x03\r\n", b"\x02%s\r\n\x03", b"\x02%s\x037", b"\x02%s\x037\n"]
)
@pytest.mark.parametrize("size", [1, 100])
def test_lines_between_stx_and_etx(template, size):
    for instrument, unit in (
        (create_instrument({}, dp={"unit": "Pa"}), b" Pa"),
        (create_instrument(ARDUINO, dp={"unit": "Pa", "column": 1}), b""),
    ):
        data = b"".join(template % (number + unit) for number in (b"11.1", b"12.2", b"13.3", b"14.4"))[2:]
        values = [
            value
            for _, value in decode_chunks(
                instrument, *(data[index : index + size] for index in range(0, len(data), size))
            )
        ]
        assert values in ([12.2, 13.3, 14.4], [13.3, 14.4])


@pytest.mark.parametrize("text", [b"1\x022.3 Pa", b"\x022.3 Pa", b"1\x032.3 Pa", b"12.3 P\x03", b"12.3 Pa\x02"])
def test_spurious_stx_or_etx_invalidates_line(text):
    assert decode_chunks("testo-512", b"\n" + text + b"\n5 Pa\n") == [("dp", 5)]


@pytest.mark.parametrize(
    ("current", "expected"),
    [
        *[(4, 0), (12, 400), (20, 800), (3.9, -5), (20.2, OUT_OF_RANGE)],
        *[
            (0, NO_VALUE),
            (3.6, NO_VALUE),
            (3.7, OUT_OF_RANGE),
            (3.8, OUT_OF_RANGE),
            (20.5, OUT_OF_RANGE),
            (21, NO_VALUE),
            (-12, NO_VALUE),
        ],
        *[("+9.90000000E+37", OUT_OF_RANGE), ("9.91E37", NO_VALUE), ("nan", NO_VALUE)],
    ],
)
def test_current_loop_namur_levels(current, expected):
    assert decode_line(create_transmitter_meter(LOOP), str(current)) == {"q": pytest.approx(expected)}
    assert decode_line(create_transmitter_meter(LOOP, {}), f"I = {current} mA") == {"q": pytest.approx(expected)}


@pytest.mark.parametrize(
    ("signal", "sent", "expected"),
    [
        (LOOP | {"unit": "A"}, "+1.20000000E-02", 400),
        (LOOP | {"formula": "800 [Pa] * sqrt((signal - 4 [mA]) / 16 [mA])"}, "8", 400),
        (LOOP | {"formula": "800 [Pa] * sqrt((signal - 4 [mA]) / 16 [mA])"}, "3.9", NO_VALUE),
        (LOOP | {"formula": "(20 [mA] - signal) * 50 [Pa] / 1 [mA]"}, "0", NO_VALUE),
        ({"range": ["1 V", "5 V"]}, "0.85", NO_VALUE),
        ({"range": ["0.5 V", "4.5 V"]}, "0.48", -4),
        ({"range": ["0.5 V", "4.5 V"]}, "0.02", NO_VALUE),
        ({"range": ["0 V", "10 V"]}, "0", 0),
        ({"range": ["0 V", "10 V"]}, "10.5", OUT_OF_RANGE),
        ({"range": ["0", "1000"]}, "250", 200),
    ],
)
def test_other_signals(signal, sent, expected):
    assert decode_line(create_transmitter_meter(signal), sent) == {"q": pytest.approx(expected)}


def test_current_channel_detects_broken_loop():
    loop = create_instrument({}, current={"unit": "mA"} | LOOP)
    assert (decode_line(loop, "0.00 mA"), decode_line(loop, "12 mA")) == ({"current": NO_VALUE}, {"current": 0.012})


def test_turbine_converts_450_pulses_per_litre():
    assert [decode_line("yf-s201", text)["flow"] for text in ("0", "45", "300")] == pytest.approx(
        [0, 1e-4, OUT_OF_RANGE], abs=1e-15
    )


@pytest.mark.parametrize(
    ("signal", "channel_spec", "expectation"),
    [
        (LOOP, {"range": None}, expect_error("undefined-signal")),
        ({"range": ["20 mA", "4 mA"]}, {}, expect_error("empty-range")),
        ({"range": ["4 mA", "20 V"]}, {}, expect_error("wrong-unit-dimension", other="current")),
        (
            LOOP | {"formula": "signal * 50"},
            {},
            expect_error("dimension-mismatch", actual="current", expected="pressure"),
        ),
        (LOOP | {"formula": "current * 50 [Pa]"}, {}, expect_error("unknown-name", name="current")),
        (LOOP | {"formula": "50 [Pa]"}, {}, expect_error("constant-signal-formula")),
        (LOOP | {"formula": "previous(signal) * 50 [Pa] / 1 [mA]"}, {}, expect_error("constant-signal-formula")),
        (LOOP, {"label": "i"}, expect_error("conflicting-keys")),
    ],
)
def test_invalid_transmitter_is_rejected(signal, channel_spec, expectation):
    with expectation:
        create_transmitter_meter(signal, **channel_spec)


@each_transport
def test_simulated_transmitter_and_broken_loop(transport):
    root = create_transmitter_meter(LOOP | {"formula": "800 [Pa] * sqrt((signal - 4 [mA]) / 16 [mA])"})
    with (
        SimulatedMeter(root, lambda _: 400, transport=transport) as transmitter,
        LiveMeter("m", root, transmitter.port) as live,
    ):
        assert live.read_burst("q", 2, TIMEOUT_SECONDS).mean == pytest.approx(400)
        assert transmitter._codec.encode(transmitter._build_frame_values(lambda _: 400)) == b"8.000\r\n"
    ammeter = create_instrument(ARDUINO, q={"unit": "mA", "column": 1})
    with (
        SimulatedMeter(ammeter, lambda _: 0, transport=transport) as simulated,
        LiveMeter("m", root, simulated.port) as live,
        expect_error("invalid-sample", signal="0 mA"),
    ):
        live.read_burst("q", 2, TIMEOUT_SECONDS)


@pytest.mark.parametrize(
    ("maker", "text", "grams"),
    [
        ("sartorius", "N     +   123.56 g  ", 123.56),
        ("sartorius", "G#    -    1.250 kg ", -1250),
        ("sartorius", "+   123.56 g", 123.56),
        ("sartorius", "    123.56    ", 123.56),
        ("sartorius", "Stat        High    ", OUT_OF_RANGE),
        ("sartorius", "     Low      ", OUT_OF_RANGE),
        ("sartorius", "Stat     Err 101    ", NO_VALUE),
        ("sartorius", "T     +   123.56 g  ", None),
        ("sartorius", "N     +   13.56 g  ", None),
        ("sartorius", "Qnt   +      253 pcs", None),
        ("sartorius", "+      253 pcs", None),
        ("ohaus", "     192.21 g", 192.21),
        ("ohaus", "    -  1.25 kg ?  N", -1250),
        ("ohaus", "     192.21 g ? 12:30:01", 192.21),
        ("ohaus", "      50.00 g    T", None),
        ("ohaus", "5 lb 3.2 oz", None),
        ("ohaus", "Err 8.4", NO_VALUE),
        ("ohaus", "-   2.480 kg   ?N", -2480),
        ("ohaus", "Net:     -71.5 g ?", -71.5),
        ("ohaus", "T          71.5 g", None),
        ("ohaus", "     415.60 g TOTAL", None),
        ("sartorius", "N1    -  71.52[8]g  ", -71.528),
        ("sartorius", "+204.71528 g  ", 204.71528),
        ("sartorius", "+   123.56 g ", None),
        ("sartorius", "      H       ", OUT_OF_RANGE),
        ("sartorius", "Stat     ERR 054    ", NO_VALUE),
        ("kern", "%     -71.52 g  ", -71.52),
        ("kern", " -    -71.52 g  ", None),
        ("kern", "   =Overload=   ", OUT_OF_RANGE),
        ("kern", "US,NT,-0002.48,kg", -2480),
        ("kern", "OL,GS,+ 31.000kg", OUT_OF_RANGE),
        ("kern", "-0071.52 G U", -71.52),
        ("kern", "+ 123.45 G  ", 123.45),
        ("kern", "- 1234.56 GG ", -1234.56),
        ("kern", "+  2.48/5KG S", 2485),
        ("kern", "+9999.99 G E", OUT_OF_RANGE),
        ("kern", "      192.21 g  ", 192.21),
        ("kern", "M-     1.250 kg ", -1250),
        ("kern", "      192.21    ", 192.21),
        ("kern", "           Error", NO_VALUE),
        ("kern", "      12.21 g  ", None),
        ("kern", "ST,GS 1.000KG", 1000),
        ("kern", "US,NT-  0.500kg", -500),
        ("kern", "ST,TR 1.000KG", None),
    ],
)
def test_balances(maker, text, grams):
    expected = {} if grams is None else {"mass": grams if isinstance(grams, str) else pytest.approx(grams / 1000)}
    assert decode_line(f"{maker}-balance", text) == expected


def test_unstable_weight_uses_last_unit():
    lines = b"\n+    1.250 kg \n+    1.300    \n+      253 pcs\n+      260    \n"
    assert decode_chunks("sartorius-balance", lines) == [("mass", 1.25), ("mass", 1.3)]


def test_printout_gives_net_weight():
    printout = b"   100.00 g   N\r\n    50.00 g   T\r\nDate\r\nUser\r\nSample\r\n   150.00 g   G\r\n"
    assert decode_chunks("ohaus-balance", b"\n" + printout * 2) == [("mass", 0.1)] * 2


def test_balance_requests():
    requests = [create_codec(resolve_instrument(name)).request for name in ("sartorius-sbi", "ohaus", "kern")]
    assert requests == [b"\x1bP\r\n", b"IP\r\n", b"w"]
    assert create_codec(create_instrument({"format": "ohaus", "poll": "P\r\n"}, mass={"unit": "g"})).request == b"P\r\n"
