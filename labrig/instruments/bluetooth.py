"""Testo's Smart Probes over Bluetooth LE. This needs the optional package bleak."""

import re
import threading
from collections.abc import Coroutine, Iterator
from contextlib import contextmanager, suppress
from typing import Any
lazy import asyncio

lazy import bleak

from labrig.core.diagnostics import InputError
from labrig.instruments.ports import BLUETOOTH_SCHEME, create_connection_lost_error

_PROBE_NAME_PATTERN = re.compile(r"T(?P<model>[0-9]{3}i) +SN: *(?P<serial>[0-9A-Za-z]+)")
_COMMAND_CHARACTERISTIC = "0000fff1-0000-1000-8000-00805f9b34fb"
_READING_CHARACTERISTIC = "0000fff2-0000-1000-8000-00805f9b34fb"
_SCAN_TIMEOUT_SECONDS = 5.0
_CALL_TIMEOUT_SECONDS = 30.0
_CONNECT_LOCK = threading.Lock()  # many adapters cannot scan and connect at once


class BluetoothPort:
    """A probe as a port, for use from one thread. `name` is `ble://` and its serial number or address."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._received = bytearray()
        self._runner = asyncio.Runner()
        self._client: Any = None
        self._write_with_response = True
        try:
            with _CONNECT_LOCK, _convert_bluetooth_errors():
                device = self._run_coroutine(
                    bleak.BleakScanner.find_device_by_filter(self._is_target_device, timeout=_SCAN_TIMEOUT_SECONDS)
                )
                if device is None:
                    raise InputError(
                        "probe-not-found",
                        "no Smart Probe answers at {port}.",
                        "Switch it on, and close the Testo app: a probe takes one connection only.",
                        port=name,
                    )
                self._run_coroutine(self._connect(device))
        except BaseException:
            self.close()
            raise

    def read(self) -> bytes:
        self._runner.run(asyncio.sleep(0.001))  # notifications are delivered only while the loop runs
        data = bytes(self._received)
        self._received = bytearray()
        if not data and not self._client.is_connected:
            raise create_connection_lost_error(self.name)
        return data

    def write(self, data: bytes) -> None:
        with _convert_bluetooth_errors():
            self._run_coroutine(
                self._client.write_gatt_char(_COMMAND_CHARACTERISTIC, data, response=self._write_with_response)
            )

    def close(self) -> None:
        if self._client:
            with suppress(InputError), _convert_bluetooth_errors():
                self._run_coroutine(self._client.disconnect())
        self._runner.close()

    async def _connect(self, device: Any) -> None:
        self._client = bleak.BleakClient(device)
        await self._client.connect()
        commands, readings = map(
            self._client.services.get_characteristic, (_COMMAND_CHARACTERISTIC, _READING_CHARACTERISTIC)
        )
        if commands is None or readings is None:
            raise InputError(
                "not-a-smart-probe",
                "the device at {port} is not a Smart Probe.",
                "Search for Smart Probes to get the port and the driver of each.",
                port=self.name,
            )
        self._write_with_response = "write" in commands.properties
        await self._client.start_notify(_READING_CHARACTERISTIC, lambda _, data: self._received.extend(data))

    def _is_target_device(self, device: Any, advertisement: Any) -> bool:
        """Match the address, whatever the advertised name, or the serial number. The model alone is not unique."""
        probe = _PROBE_NAME_PATTERN.match(advertisement.local_name or device.name or "")
        expected = self.name[len(BLUETOOTH_SCHEME) :].casefold()
        if expected.replace("-", ":") == device.address.casefold().replace("-", ":"):
            return True
        return bool(probe and expected == probe["serial"].casefold())

    def _run_coroutine[T](self, coroutine: Coroutine[Any, Any, T]) -> T:
        return self._runner.run(asyncio.wait_for(coroutine, _CALL_TIMEOUT_SECONDS))


def list_probes() -> list[tuple[str, str]]:
    """Return the port and the driver name of each Smart Probe in range."""
    with _CONNECT_LOCK, _convert_bluetooth_errors():
        devices = asyncio.run(bleak.BleakScanner.discover(timeout=_SCAN_TIMEOUT_SECONDS, return_adv=True))
    probes = (
        _PROBE_NAME_PATTERN.match(advertisement.local_name or device.name or "")
        for device, advertisement in devices.values()
    )
    return sorted((BLUETOOTH_SCHEME + probe["serial"], f"testo-{probe['model']}") for probe in probes if probe)


@contextmanager
def _convert_bluetooth_errors() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except ImportError:
        raise InputError(
            "bluetooth-not-installed",
            "Bluetooth needs a package that is not installed.",
            "Install it with: python -m pip install bleak",
        ) from None
    except Exception as error:  # each system's Bluetooth has exceptions of its own
        raise InputError(
            "bluetooth-failed",
            "Bluetooth failed ({reason}).",
            "Check that Bluetooth is on. On Windows, try pairing the probe in Settings first.",
            reason=str(error) or type(error).__name__,
        ) from None
