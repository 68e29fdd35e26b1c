"""Testo's JSON export, on synthetic files laid out as the apps lay them out."""

import json
from datetime import datetime

import pytest

from labrig.importers.testo_json import read_testo
from tests.assertions import expect_error

PROBES = [{"name": "testo 510i", "serial": "11110500"}, {"name": "testo 605i  ", "serial": 22220600}]


def create_row(value, stamp="1700000000", **more):
    return {"value": value, "timeStamp": stamp} | more


def create_channel(unit, *rows, tag="", **extras):
    data = [{"name": name, "value": value} for name, value in extras.items()]
    return {
        "type": {"name": tag},
        "unit": {"name": unit},
        "values": list(rows or [create_row(1)]),
        "additionalData": data,
    }


def create_role_row(name):
    return create_row(1, additionalData=[{"name": "valueType", "description": name}])


@pytest.fixture
def read(tmp_path):
    def read(*channels, encoding="utf-8-sig", **document):
        path = tmp_path / "export.tjf"
        path.write_text(json.dumps({"channels": channels, "device": PROBES} | document, ensure_ascii=False), encoding)
        return read_testo(path)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_values_are_si_whatever_the_description_and_exponent_say(read, encoding):
    flow, humidity = read(
        create_channel("m³/h", create_row(7200, description="7.200", exponent=3), tag="500"),
        create_channel("%RH", create_row(45.5, description="45,5", exponent=1), tag="600"),
        encoding=encoding,
    )
    assert (flow.number, flow.quantity, flow.samples) == (1, "flow", ((1.7e9, pytest.approx(2)),))
    assert (humidity.number, humidity.unit.symbol, humidity.samples) == (2, "%", ((1.7e9, pytest.approx(0.455)),))
    assert humidity.description == "testo 605i, serial 22220600, %RH"


def test_missing_readings_and_totals_are_not_samples(read):
    missing = [
        create_row(4.6e-41, description="----"),
        create_row(4.6e-41),
        create_row(5, description="---"),
        create_row(None),
        create_row(float("nan")),
    ]
    marked = [create_row(5, status=status) for status in ("invalid", "overrange", "underrange", "empty")]
    totals = [create_row(9, description=name) for name in ("TotalMean", "TotalMinimum", "TotalMaximum")]
    [parsed_channel] = read(
        create_channel("Pa", create_row(0), *missing, *marked, create_row(-2, description="-2,0"), *totals)
    )
    assert ([value for _, value in parsed_channel.samples], parsed_channel.invalid) == ([0, -2], 9)


@pytest.mark.parametrize(
    ("given", "quantity"),
    [
        (create_channel("Pa", measType="Pressure", displayUnit="hPa"), "air_pressure"),
        (create_channel("Pa", measType="DifferentialPressure"), "dp"),
        (create_channel("Pa") | {"additionalData": {"measType": "Pressure"}}, "air_pressure"),
        (create_channel("kPa", tag=" abs."), "air_pressure"),
        (create_channel("kPa", tag="Ø abs."), "air_pressure"),
        (create_channel("Pa", tag="Ø"), "dp"),
        (create_channel("hPa", create_row(1013)), None),
        (create_channel("mbar", create_role_row("P aktuell"), tag="500"), "dp"),
        (create_channel("mbar", create_role_row("P Alarm"), tag="3"), None),
        (create_channel("mbar", create_role_row("P Start")), None),
        (create_channel("bar", create_role_row("rel"), tag="500"), None),
        (create_channel("°F", tag="600"), "temperature"),
        (create_channel("°C", measType="TemperatureNTC1"), "temperature"),
        (create_channel("°C", measType="DewPointTemperature"), None),
        (create_channel("°C td", tag="600"), None),
        (create_channel("wb °C", tag="600"), None),
        (create_channel("K"), None),
        (create_channel("%", tag="O2"), None),
        (create_channel("fpm", tag="500"), "velocity"),
        (create_channel("ppm"), None),
        (create_channel(""), None),
    ],
)
def test_channel_quantity_detection(read, given, quantity):
    assert read(given)[0].quantity == quantity


def test_times(read):
    stamps = ["1700000001", 1700000002000, "1700000003500", "2023-11-14T22:13:24Z", "2023-11-14T10:00:00"]
    [parsed_channel] = read(create_channel("Pa", *(create_row(1, stamp) for stamp in stamps)))
    local = datetime(2023, 11, 14, 10).timestamp()
    assert [time for time, _ in parsed_channel.samples] == [1700000001, 1700000002, 1700000003.5, 1700000004, local]


def test_collection_a_single_device_and_no_contact_details(read):
    one = {
        "channels": [create_channel("Pa")],
        "device": {"name": "testo\x1b 420", "serial": "7"},
        "customer": {"name": "Z"},
    }
    channels = read(measurements=[one, one], organisation={"name": "Z"})
    assert [(parsed_channel.number, parsed_channel.description) for parsed_channel in channels] == [
        (number, f"measurement {number}, testo\ufffd 420, serial 7, Pa") for number in (1, 2)
    ]
    assert "Z" not in repr(channels)


@pytest.mark.parametrize(
    ("content", "expectation"),
    [
        (b'{"errors": [{"description": "No data", "errorcode": 2}]}', expect_error("no-readings", error="No data")),
        (b'{"format": 1}', expect_error("no-readings", match="no channels")),
        (b"", expect_error("invalid-json")),
        (b'{"channels": [', expect_error("invalid-json")),
        (b"[" * 100_000, expect_error("nesting-too-deep", limit=32)),
        (b"[1]", expect_error("invalid-export", {"key": ""})),
        (bytes(range(1, 256)), expect_error("wrong-encoding")),
        (
            json.dumps({"channels": [create_channel("Pa", create_row("1,5"))]}).encode(),
            expect_error("invalid-export", {"key": "channels.1.values.1.value"}),
        ),
        (
            json.dumps({"channels": [create_channel("Pa", create_row(True))]}).encode(),
            expect_error("invalid-export", {"key": "channels.1.values.1.value"}),
        ),
        (
            json.dumps({"channels": [create_channel("Pa", create_row(1, "noon"))]}).encode(),
            expect_error("invalid-timestamp", {"details": ("channel 1",)}, text="noon"),
        ),
    ],
    ids=range(10),
)
def test_refusals_name_the_file_and_the_cause(tmp_path, content, expectation):
    (tmp_path / "bad.json").write_bytes(content)
    with expectation as raised:
        read_testo(tmp_path / "bad.json")
    assert raised.value.location.file.endswith("bad.json")


def test_file_that_is_too_large(read, mocker):
    mocker.patch("labrig.importers.testo_json._MAX_FILE_SIZE", 100)
    with expect_error("file-too-large"):
        read(create_channel("Pa"))
