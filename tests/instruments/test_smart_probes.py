"""Testo's Smart Probes: the decoder on bytes, and the Bluetooth port behind a stand-in for bleak."""

import asyncio
import struct
import subprocess
import sys
from contextlib import ExitStack
from types import SimpleNamespace
from unittest.mock import create_autospec

import bleak
import pytest

import labrig
from labrig.instruments.bluetooth import list_probes
from labrig.instruments.codecs.base import MODBUS_POLYNOMIAL, append_crc
from labrig.instruments.codecs.registry import create_codec
from labrig.instruments.live_meter import LiveMeter
from labrig.instruments.simulated_meter import SimulatedMeter
from tests.assertions import expect_error
from tests.instruments.helpers import (
    NO_VALUE,
    OUT_OF_RANGE,
    TIMEOUT_SECONDS,
    create_instrument,
    decode_chunks,
    get_error_code,
    load_driver,
    wait_until,
)

CAPTURED = bytes.fromhex("10 80 14 00 00 00 06 A5 08 00 00 00") + b"Velocity" + bytes.fromhex("DB E7 76 3D 02 00 05 1A")
INIT_COMMANDS = ["56 00 03 00 00 00 0c 69 02 3e 81", "20 00 00 00 00 00 07 7b", "11 00 00 00 00 00 03 5a"]
VELOCITY = ("velocity", pytest.approx(0.06028, abs=5e-6))


def build_frame(name, rest, command=b"\x10\x80"):
    payload = append_crc(struct.pack("<I", len(name)) + name.encode() + rest, MODBUS_POLYNOMIAL)
    return append_crc(command + struct.pack("<I", len(payload)), MODBUS_POLYNOMIAL) + payload


def build_measurement(name, value):
    return build_frame(name, struct.pack("<f", value) + b"\2\0")


def test_real_405i_frame_in_any_two_chunks():
    assert all(decode_chunks("testo-405i", CAPTURED[:at], CAPTURED[at:]) == [VELOCITY] for at in range(len(CAPTURED)))


def test_bit_flips_are_rejected():
    for bit in range(8 * len(CAPTURED)):
        damaged = (int.from_bytes(CAPTURED) ^ 1 << bit).to_bytes(len(CAPTURED))
        assert decode_chunks("testo-405i", damaged + CAPTURED) == [VELOCITY]


def test_unknown_frames_give_no_reading():
    data = append_crc(b"\7\0\0\0\0\0", MODBUS_POLYNOMIAL) + build_frame("Temperature", struct.pack("<f", 9), b"\7\0")
    data += (
        build_frame("ButtonClick", b"\1")
        + build_frame("Temperature", bytes(8))
        + build_measurement("SomeHumidity", 45.5)
    )
    data += build_frame("BatteryLevel", struct.pack("<f", 80)) + build_measurement("Temperature", 20.1)
    assert decode_chunks("testo-605i", data) == [
        ("SomeHumidity", NO_VALUE),
        ("BatteryLevel", 0.8),
        ("temperature", 20.1),
    ]
    assert decode_chunks(
        "testo-405i", build_measurement("Velocity", 31), build_measurement("Velocity", float("nan"))
    ) == [
        ("velocity", OUT_OF_RANGE),
        ("velocity", NO_VALUE),
    ]


def test_known_and_custom_labels():
    assert decode_chunks("testo-510i", build_measurement("DifferentialPressure", 12.5)) == [("dp", 12.5)]
    custom = create_instrument({"format": "testo-smart"}, humidity={"unit": "%", "label": "SomeHumidity"})
    assert decode_chunks(custom, build_measurement("SomeHumidity", 45.5)) == [("humidity", 0.455)]
    with expect_error("label-dimension-mismatch"):
        create_codec(create_instrument({"format": "testo-smart"}, dp={"unit": "Pa", "label": "Velocity"}))


@pytest.fixture
def bluetooth(mocker):
    """Three probes, one with no name, and a headset. The mocks have bleak's own signatures, so a wrong call fails."""
    names = {"AA:01": "T405i SN:111", "AA:02": "T405i SN:222", "AA:03": "Headset", "AA:04": None}
    devices = {key: (SimpleNamespace(address=key, name=None), SimpleNamespace(local_name=names[key])) for key in names}
    scanner, clients = create_autospec(bleak.BleakScanner), create_autospec(bleak.BleakClient)
    client = clients.return_value
    scanner.discover.return_value = devices
    scanner.find_device_by_filter.side_effect = lambda is_match, **_: next(
        (device for device, advertisement in devices.values() if is_match(device, advertisement)), None
    )

    def notify():
        for chunk in (CAPTURED[:20], CAPTURED[20:]) if client.is_connected else ():
            client.start_notify.call_args.args[1](None, bytearray(chunk))
        asyncio.get_running_loop().call_later(0.02, notify)

    client.connect.side_effect = lambda: setattr(client, "is_connected", True)
    client.write_gatt_char.side_effect = lambda _, data, *, response: data.hex(" ") == INIT_COMMANDS[-1] and notify()
    client.services = create_autospec(bleak.BleakGATTServiceCollection, instance=True)
    client.services.get_characteristic.return_value = SimpleNamespace(properties=["write"])
    mocker.patch.multiple(bleak, BleakScanner=scanner, BleakClient=clients)
    return SimpleNamespace(scanner=scanner, clients=clients, client=client)


def test_probe_is_found_initialized_and_reconnected(bluetooth):
    events = []
    assert list_probes() == [("ble://111", "testo-405i"), ("ble://222", "testo-405i")]
    with LiveMeter("m", load_driver("testo-405i"), "ble://222", events.append) as live:
        assert live.read_burst("velocity", 2, TIMEOUT_SECONDS).mean == VELOCITY[1]
        written = [
            (call.args[0][4:8], call.args[1].hex(" ")) for call in bluetooth.client.write_gatt_char.call_args_list
        ]
        assert written == [("fff1", command) for command in INIT_COMMANDS]
        bluetooth.client.is_connected = False
        wait_until(lambda: len(events) == 2)
    assert [event.kind for event in events] == ["lost", "back"]
    assert (bluetooth.clients.call_args.args[0].address, bluetooth.client.start_notify.call_args.args[0][4:8]) == (
        "AA:02",
        "fff2",
    )
    assert bluetooth.client.disconnect.call_count == 2


@pytest.mark.parametrize("port", ["ble://333", "ble://T405i"])
def test_only_named_probe_is_connected(bluetooth, port):
    with LiveMeter("m", load_driver("testo-405i"), port) as live:
        wait_until(lambda: get_error_code(live) == "probe-not-found")
    assert not bluetooth.clients.called


@pytest.mark.filterwarnings("error::DeprecationWarning")
@pytest.mark.parametrize(
    ("port", "properties", "expected_response"),
    [("ble://AA:04", ["write", "write-without-response"], True), ("ble://aa-04", ["write-without-response"], False)],
)
def test_address_matches_without_name_and_writes_specify_response(bluetooth, port, properties, expected_response):
    bluetooth.client.services.get_characteristic.return_value.properties = properties
    with LiveMeter("m", load_driver("testo-405i"), port) as live:
        assert live.read_burst("velocity", 1, TIMEOUT_SECONDS).mean == VELOCITY[1]
    assert [call.kwargs for call in bluetooth.client.write_gatt_char.call_args_list] == [
        {"response": expected_response}
    ] * 3


def test_device_without_characteristics_is_not_written(bluetooth):
    bluetooth.client.services.get_characteristic.return_value = None
    with LiveMeter("m", load_driver("testo-405i"), "ble://AA:03") as live:
        wait_until(lambda: get_error_code(live) == "not-a-smart-probe")
    assert not bluetooth.client.write_gatt_char.called


def test_bluetooth_errors(bluetooth):
    with expect_error("bluetooth-unsupported-format"):
        LiveMeter("m", load_driver("testo-425"), "ble://111")
    bluetooth.scanner.discover.side_effect = bleak.exc.BleakError("No Bluetooth adapters found.")
    with expect_error("bluetooth-failed", reason="No Bluetooth adapters found."):
        list_probes()


def test_missing_bleak_is_reported():
    code = "import sys; sys.modules['bleak'] = None; from labrig.cli import run; run()"
    process = subprocess.run(
        [sys.executable, "-c", code, "meter", "ports", "--bluetooth"], capture_output=True, text=True
    )
    assert process.returncode == 2 and "pip install bleak" in process.stderr


def test_session_reads_probes_in_place_of_default_meters(tmp_path):
    values = {"dp": 42, "velocity": 7.8, "temperature": 21.5}
    with ExitStack() as stack:
        probes = {
            name: SimulatedMeter(load_driver(name), values.get) for name in ("testo-510i", "testo-405i", "testo-605i")
        }
        tables = [f"[meters.{name}]\nport = '{stack.enter_context(probe).port}'\n" for name, probe in probes.items()]
        (tmp_path / "rig.toml").write_text("".join(tables))
        with labrig.record(tmp_path / "run.jsonl", protocol="air-friction", rig=tmp_path / "rig.toml") as session:
            session.set(diameter="75 mm", length="4 m", **session.read("temperature", samples=2))
            session.add(**session.read("dp", "centre_velocity", samples=2))
            with expect_error("no-meter", name="humidity"):
                session.read("humidity")
    constants = {"diameter": "75 mm", "length": "4 m", "temperature": "21.5 °C"}
    with labrig.record(tmp_path / "typed.jsonl", protocol="air-friction", **constants) as session:
        session.add(dp="42 Pa", centre_velocity="7.8 m/s")
    read, typed = (labrig.reduce(tmp_path / name).table["friction_factor"][0] for name in ("run.jsonl", "typed.jsonl"))
    assert read == pytest.approx(typed)
