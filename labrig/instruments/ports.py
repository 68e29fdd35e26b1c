"""Serial ports and network bridges. Every failure is raised as an InputError."""

import errno
import os
import re
import struct
import sys
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit
lazy import ctypes

import serial
lazy from serial.tools import list_ports as port_listing

from labrig.core.diagnostics import InputError
from labrig.core.escaping import replace_control_characters
from labrig.core.messages import Message

_IN_ACCESS, _IN_OPEN = 0x01, 0x20  # inotify's events
_INOTIFY_EVENT_STRUCT = struct.Struct("iIII")

if sys.platform == "win32":
    _IO_EXCEPTIONS: tuple[type[Exception], ...] = (OSError,)
else:
    import fcntl
    import termios

    _IO_EXCEPTIONS = (OSError, termios.error)  # SerialException is an OSError, and termios.error is not

_OPEN_EXCEPTIONS: tuple[type[Exception], ...] = (*_IO_EXCEPTIONS, ValueError)  # ValueError: unsupported settings

MAX_READ_BYTES = 65536
BLUETOOTH_SCHEME = "ble://"


class PortLock:
    """Exclusive access to an open device. Two readers would share its bytes, and a line could become a wrong reading.

    Windows enforces this itself. Elsewhere pyserial's lock is advisory, so this sets TIOCEXCL, which excludes all later
    programs but root's. On Linux it also watches the device for other readers.
    """

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._inotify_descriptor = -1
        _set_exclusive(descriptor, exclusive=True)
        if sys.platform == "linux":
            libc = ctypes.CDLL(None)
            self._inotify_descriptor = libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)
            libc.inotify_add_watch(
                self._inotify_descriptor, f"/proc/self/fd/{descriptor}".encode(), _IN_ACCESS | _IN_OPEN
            )

    def has_foreign_access(self, *, after_own_read: bool = False) -> bool:
        """Return whether another program has opened or read the port since the last call. Own reads count too."""
        with suppress(OSError):  # there are no events, or there is no watch
            events = _INOTIFY_EVENT_STRUCT.iter_unpack(os.read(self._inotify_descriptor, 4096))
            return any(mask & (_IN_OPEN if after_own_read else _IN_OPEN | _IN_ACCESS) for _, mask, _, _ in events)
        return False

    def release(self) -> None:
        _set_exclusive(self._descriptor, exclusive=False)  # a pseudo-terminal would keep it after closing
        if self._inotify_descriptor >= 0:
            os.close(self._inotify_descriptor)


def find_holding_process(device: str) -> str | None:
    """Return the name and id of a process that has `device` open, among those that Linux shows to this user."""
    if sys.platform != "linux" or not Path(device).is_char_device():
        return None
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            files = set(map(_read_link_target, (process / "fd").iterdir()))
            # The maker of a pseudo-terminal, such as a simulator, keeps it open without reading from it.
            if device in files and not (device.startswith("/dev/pts/") and files & {"/dev/ptmx", "/dev/pts/ptmx"}):
                return f"{(process / 'comm').read_text(errors='replace').strip()}, {process.name}"
    return None


def release_stale_lock(terminal: int) -> None:
    """Release the lock that a killed labrig left on a simulator's pseudo-terminal. A real port releases its own."""
    if sys.platform == "linux":
        with suppress(OSError):
            if any(fcntl.ioctl(terminal, 0x80045440, bytes(4))):  # TIOCGEXCL
                fcntl.flock(terminal, fcntl.LOCK_EX | fcntl.LOCK_NB)  # refused while that labrig lives
                _set_exclusive(terminal, exclusive=False)
                fcntl.flock(terminal, fcntl.LOCK_UN)
    else:
        _set_exclusive(terminal, exclusive=False)


class SerialPort:
    """An open port with non-blocking reads."""

    def __init__(self, name: str, baud: int, framing: str) -> None:
        check_port_name(name)
        self.name = name
        self._device = resolve_device_name(name)
        try:
            if holder := find_holding_process(self._device):
                raise _create_busy_error(name, holder)
            self._serial = serial.serial_for_url(
                name,
                timeout=0,
                write_timeout=None if name.lower().startswith("rfc2217://") else 1,  # rfc2217 refuses one
                exclusive=True,
                do_not_open=True,
            )
            self.configure(baud, framing)
            self._serial.dtr = True  # it powers some cables
            self._serial.open()
        except _OPEN_EXCEPTIONS as error:
            raise create_open_error(name, error) from None
        self._lock = None if sys.platform == "win32" or "://" in name else PortLock(self._serial.fileno())

    def configure(self, baud: int, framing: str) -> None:
        """Set `baud` and `framing` without reopening the port, which would restart an Arduino."""
        # A pseudo-terminal has no parity, and Linux refuses a second try to give it one.
        bits, parity, stop_bits = tuple("8N1" if self._device.startswith("/dev/pts/") else framing.upper())
        try:
            self._serial.apply_settings(
                {"baudrate": baud, "bytesize": int(bits), "parity": parity, "stopbits": int(stop_bits)}
            )
        except _OPEN_EXCEPTIONS as error:
            raise create_open_error(self.name, error) from None

    def read(self) -> bytes:
        """Return the pending bytes, up to about MAX_READ_BYTES. Raise if another program may have read some of them."""
        data = b""
        is_shared = self._lock and self._lock.has_foreign_access()
        try:
            while len(data) < MAX_READ_BYTES and (chunk := self._serial.read(4096)):
                data += chunk
        except _IO_EXCEPTIONS:
            if not data and not is_shared:  # otherwise the next read fails again
                raise create_connection_lost_error(self.name) from None
        if is_shared or (data and self._lock and self._lock.has_foreign_access(after_own_read=True)):
            raise _create_busy_error(self.name, None)
        return data

    def write(self, data: bytes) -> None:
        try:
            self._serial.write(data)
        except _IO_EXCEPTIONS:
            raise create_connection_lost_error(self.name) from None

    def close(self) -> None:
        if lock := self._lock:
            self._lock = None
            lock.release()
        with suppress(*_IO_EXCEPTIONS):
            self._serial.close()


def create_connection_lost_error(port: str) -> InputError:
    remedy = (
        Message("Check the probe's battery, and bring it nearer.")
        if is_bluetooth(port)
        else Message("Check the cable.")
    )
    return InputError("connection-lost", "the connection to {port} was lost.", remedy, port=port)


def is_bluetooth(port: str) -> bool:
    return port.lower().startswith(BLUETOOTH_SCHEME)


def resolve_device_name(port: str) -> str:
    """Return the canonical name of `port`, which may be a link in /dev/serial/by-id."""
    if sys.platform == "win32" or "://" in port:
        return port.lower().rstrip("/")
    try:
        return os.path.realpath(port)
    except OSError, ValueError:  # a link that vanishes as the meter is unplugged; opening it will say what is wrong
        return port


def check_port_name(name: str) -> None:
    """Reject all but devices, network bridges and Bluetooth probes. Some of pyserial's other URLs write files."""
    if (name.strip() and name.isprintable() and "://" not in name) or re.fullmatch(r"(?i)ble://[-:0-9a-z]+", name):
        return
    with suppress(ValueError):
        if re.fullmatch(r"socket://[^?/]+/?|rfc2217://.+", name, re.IGNORECASE) and urlsplit(name).port:
            return
    raise InputError(
        "invalid-port",
        '"{port}" is not a port.',
        "Give a device such as COM3 or /dev/ttyUSB0, socket://HOST:PORT, rfc2217://HOST:PORT or ble://SERIAL.",
        port=name,
    )


def list_ports() -> list[tuple[str, str]]:
    """Return the name and the description of each serial port of this computer."""
    try:
        devices = sorted(port_listing.comports())
    except AttributeError:  # Wine lacks a function that the module imports. A rig file can still name a port.
        return []
    ports = []
    for device in devices:
        details = [device.description, device.manufacturer]
        if device.vid is not None and device.pid is not None:
            details.append(f"USB {device.vid:04X}:{device.pid:04X}")
        if "USB 128D:0003" in details:
            details.append("try the driver testo-435")
        ports.append((device.device, ", ".join(detail for detail in details if detail and detail != "n/a")))
    return ports


def create_open_error(port: str, error: Exception) -> InputError:
    """Explain why `port` did not open. On Windows pyserial gives the reason only as text, and "denied" means busy."""
    code = getattr(error, "errno", None)
    reason = str(error)
    if "://" in port:
        return _create_bridge_error(port, error)
    if code in (errno.EBUSY, errno.EAGAIN) or "PermissionError" in reason:
        return _create_busy_error(port, None)
    if code in (errno.EACCES, errno.EPERM):
        return InputError(
            "port-permission-denied",
            "you have no permission to use the port {port}.",
            'On Linux, join the dialout group with "sudo usermod -aG dialout $USER", and log in again.',
            port=port,
        )
    remedy = Message("Plug the meter in, and check the name of its port.")
    if code in (errno.ENOENT, errno.ENODEV, errno.ENXIO) or "FileNotFoundError" in reason:
        return InputError("port-not-found", "there is no port {port}.", remedy, port=port)
    return InputError(
        "port-open-failed", "{port} does not open as a serial port ({reason}).", remedy, port=port, reason=reason
    )


def _set_exclusive(descriptor: int, *, exclusive: bool) -> None:
    if sys.platform != "win32":
        with suppress(OSError):  # it was unplugged
            fcntl.ioctl(descriptor, termios.TIOCEXCL if exclusive else termios.TIOCNXCL)


def _read_link_target(link: Path) -> str:
    with suppress(OSError):  # closed meanwhile
        return str(link.readlink())
    return ""


def _create_busy_error(port: str, holder: str | None) -> InputError:
    remedy = Message("Close the other program that uses it, such as a serial monitor or another labrig.")
    if holder:
        remedy = Message(
            "Close the other program that has it open ({program}).", program=replace_control_characters(holder)
        )
    return InputError("port-busy", "the port {port} is busy.", remedy, port=port)


def _create_bridge_error(port: str, error: Exception) -> InputError:
    reason = str(error)
    socket_url = f"socket://{urlsplit(port).netloc}"
    if "expected a string in the form" in reason:
        return InputError(
            "unknown-port-option", "{port} has an option that is not known.", 'Remove what follows the "?".', port=port
        )
    if reason.startswith("Could not open port") or port.lower().startswith("socket://"):
        return InputError(
            "connection-refused",
            "nothing accepts a connection at {port} ({reason}).",
            "Check the address, and that the bridge or simulator is running.",
            port=port,
            reason=reason.rpartition(": ")[2],
        )
    if "'control'" in reason:
        return InputError(
            "bridge-control-unconfirmed",
            "the bridge at {port} does not confirm its control lines.",
            'Add "?ign_set_control" to the port.',
            port=port,
        )
    if isinstance(error, ValueError) or "parameter change" in reason:
        return InputError(
            "bridge-settings-rejected",
            "the bridge at {port} does not take this baud rate or framing.",
            "Check them, or set them on the bridge and use {plain}.",
            port=port,
            plain=socket_url,
        )
    return InputError(
        "bridge-not-rfc2217",
        "{port} takes the connection, but does not answer in RFC 2217.",
        "Switch the bridge to RFC 2217 and close other programs that use it, or use {plain}.",
        port=port,
        plain=socket_url,
    )
