"""Diagnosis of a port that gives no readings, and capture and replay of its raw bytes."""

import re
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

from labrig.core.diagnostics import InputError, convert_os_errors
from labrig.core.files import write_output
from labrig.core.messages import Message, join_messages
from labrig.instruments.codecs.base import Codec, FrameValue
from labrig.instruments.codecs.modbus import ModbusCodec
from labrig.instruments.codecs.registry import create_codec, create_generic_codec
from labrig.instruments.codecs.routing import ChannelRouter, decode_readings
from labrig.instruments.codecs.text import XON_XOFF, LineCodec
from labrig.instruments.connections import DIAGNOSTIC_BUFFER_BYTES, POLL_INTERVAL_SECONDS, open_connection
from labrig.protocol.instrument import Instrument, WireFormat

_MAX_DISPLAYED_BYTES = 64
_STRICT_FORMATS: tuple[WireFormat, ...] = ("kern", "sartorius-sbi", "mt-sics", "lutron", "testo-435", "testo-smart")


def diagnose_stream(codec: Codec, port: str, received: bytes) -> InputError:
    """Explain why `codec` decodes no reading from `received`, the latest bytes since the last reading."""
    if error := codec.decode_error:
        cause = Message("the meter on {port} gives no reading: {cause}", port=port, cause=error.cause)
        return error.with_changes(cause=cause)
    if not received:
        return create_silence_error(port, _describe_silence_remedy(codec)).with_hint(_describe_timeout_remedy(codec))
    if isinstance(codec, ModbusCodec):
        error = _diagnose_modbus(codec, port, received)
    else:
        error = _diagnose_framing(codec, port, received)
    return append_received_bytes(error or _diagnose_format(codec, port, received), received)


def create_silence_error(port: str, remedy: str) -> InputError:
    return InputError("meter-silent", "the meter on {port} is silent: no bytes came.", remedy, port=port)


def append_received_bytes(error: InputError, received: bytes) -> InputError:
    """Append the end of `received` to the cause of `error`: text escaped and quoted, other data in hexadecimal."""
    data = received[-_MAX_DISPLAYED_BYTES:]
    sample = Message("Last bytes seen: {bytes}.", bytes=repr(data)[1:] if _is_text(data) else data.hex(" "))
    return error.with_changes(cause=join_messages([error.cause, sample], " "))


def capture_raw_bytes(instrument: Instrument, port: str, path: Path, seconds: float) -> InputError | None:
    """Save the meter's bytes to `path` for `seconds`, or until Ctrl-C. Return the error that ended it early, if any."""
    failure = None
    with (
        closing(open_connection(instrument, port)) as connection,
        write_output(path) as temporary_path,
        temporary_path.open("wb") as file,
    ):
        deadline = time.monotonic() + seconds
        try:
            with suppress(KeyboardInterrupt):
                while time.monotonic() < deadline:
                    chunk = connection.receive()
                    file.write(chunk.request + chunk.data if chunk.data else b"")
                    time.sleep(POLL_INTERVAL_SECONDS)
        except InputError as error:
            failure = error
        if not file.tell():  # which leaves an earlier capture as it was
            raise failure or diagnose_stream(connection.codec, port, b"")
    return failure


def replay_capture(
    instrument: Instrument, path: Path, *, include_unassigned: bool = False
) -> Iterator[tuple[str, FrameValue]]:
    """Yield the channel and the value of each reading in the capture `path`. If there is none, raise a diagnosis."""
    codec = create_codec(instrument)
    router = ChannelRouter(codec, include_unassigned=include_unassigned)
    received = b""
    has_readings = False
    with convert_os_errors(path), path.open("rb") as file:
        while data := file.read(65536):
            received = (received + data)[-DIAGNOSTIC_BUFFER_BYTES:]
            for readings in filter(None, map(router.route_frame, codec.feed(data))):
                has_readings = True
                yield from readings.items()
    if not has_readings:
        raise diagnose_stream(codec, str(path), received)


def _describe_silence_remedy(codec: Codec) -> Message:
    settings = _format_serial_settings(codec)
    if isinstance(codec, ModbusCodec):
        if codec.has_transactions:
            return Message("Check that it speaks Modbus TCP, and that its unit id is {number}.", number=codec.unit_id)
        return Message(
            "Check its power and wires, that its unit id is {number}, and that it is set to {format} at {line}.",
            number=codec.unit_id,
            format=codec.link.format,
            line=settings,
        )
    if codec.link.poll and not codec.link.poll.endswith(("\r", "\n")):
        return Message(
            'The "poll" of its link has no line end, which most meters need: add \\r\\n, in double quotes. '
            "Otherwise check that it is on and set to {line}.",
            line=settings,
        )
    if codec.request or codec.link.start:
        return Message("Check that it is on, that this is its port, and that it is set to {line}.", line=settings)
    return Message("Check that it is on, set to send and not on HOLD, and that this is its port.")


def _describe_timeout_remedy(codec: Codec) -> Message:
    return Message(
        'For a slow meter, raise "timeout" in the link from {seconds:g} s.', seconds=codec.link.timeout_seconds
    )


def _diagnose_modbus(codec: ModbusCodec, port: str, received: bytes) -> InputError | None:
    """Diagnose a fault of addressing or protocol. Return None if a wrong baud rate could explain `received`."""
    unit_ids = [reply.unit_id for reply in codec.find_replies(received)]
    if codec.unit_id in unit_ids:
        return InputError(
            "modbus-reply-mismatch",
            "the replies on {port} do not match the requests.",
            join_messages([Message("Check the driver's registers."), _describe_timeout_remedy(codec)], " "),
            port=port,
        )
    if unit_ids:
        return InputError(
            "modbus-unit-id-mismatch",
            "the meter on {port} replies with unit id {actual}, not {expected}.",
            "If it is the right meter, set unit_id = {number} in the link.",
            port=port,
            actual=unit_ids[-1],
            expected=codec.unit_id,
            number=unit_ids[-1],
        )
    if codec.has_transactions:
        return InputError(
            "not-modbus-tcp",
            "what comes from {port} is not Modbus TCP.",
            'Check the address. A bridge that forwards serial bytes needs the format "modbus-rtu".',
            port=port,
        )
    return None


def _diagnose_framing(codec: Codec, port: str, received: bytes) -> InputError | None:
    """Diagnose a fault of timing, line ends or flow control. Return None for any other."""
    payload = received.translate(None, XON_XOFF)
    is_readable = _has_reading(codec, received)
    if payload != received and not is_readable and (not payload or _has_reading(codec, payload)):
        return InputError(
            "software-handshake",
            "the meter on {port} sends XON/XOFF characters, and no intact reading.",
            "Switch off its software handshake, and check that it is set to send.",
            port=port,
        )
    if isinstance(codec, LineCodec) and _is_text(payload) and not re.search(rb"[\r\n\x03]", payload):
        return InputError(
            "line-end-missing",
            "the meter on {port} sends text with no line end.",
            "Make the meter end each line at once, as Serial.println does.",
            port=port,
        )
    is_fragment = _is_text(payload.lstrip(b"\x02")) and len(payload.strip().splitlines()) <= 1
    has_frame = (
        _find_matching_formats(b"\n" + payload) if isinstance(codec, LineCodec) else decode_readings(codec, payload)
    )
    if is_readable or (is_fragment and not codec.is_polled and not has_frame):
        return InputError(
            "meter-slow",
            "the meter on {port} is slow: no complete reading came in time.",
            _describe_timeout_remedy(codec),
            port=port,
        )
    return None


def _diagnose_format(codec: Codec, port: str, received: bytes) -> InputError:
    all_formats = _find_matching_formats(received)
    matching_formats = [name for name in all_formats if name != "arduino"]  # that one needs a driver for its units
    # Text with other quantities than the driver's would give no reading in the text format either.
    dimensions = {
        field.unit.dimension for frame in create_generic_codec("text").feed(received) for field in frame.fields
    }
    has_other_quantities = (
        matching_formats == ["text"]
        and codec.channels
        and dimensions.isdisjoint(channel.dimension for channel in codec.channels.values())
    )
    if (
        matching_formats
        and codec.link.format not in matching_formats
        and not codec.link.pattern
        and not has_other_quantities
    ):
        return InputError(
            "wire-format-mismatch",
            "the meter on {port} seems to speak the {format} format.",
            'Set the format to "{format}".',
            port=port,
            format=matching_formats[-1],
        )
    if codec.link.format == "mt-sics" and {b"ES", b"ET", b"EL"} & set(received.split()):
        return InputError(
            "balance-command-error",
            "the balance on {port} answers with an error.",
            "Set it to MT-SICS commands and {line}.",
            port=port,
            line=_format_serial_settings(codec),
        )
    if matching_formats or (_is_text(received) if isinstance(codec, LineCodec) else decode_readings(codec, received)):
        channels = ", ".join(f"{name} [{channel.unit}]" for name, channel in codec.channels.items())
        cause = Message("the meter on {port} sends data, but no reading that fits the driver.", port=port)
        remedy = Message("Check the meter's unit and display against the channels: {channels}.", channels=channels)
        if not channels:
            remedy = Message("Set the meter to a known unit, or describe it in a driver file.")
        if all_formats == ["arduino"]:
            hint = Message("For numbers with no units, detecting the meter gives the settings for a rig file.")
            return InputError("unitless-readings", cause, remedy).with_hint(hint)
        return InputError("no-matching-reading", cause, remedy)
    return InputError(
        "baud-rate-mismatch",
        "what comes from {port} is not {format} data at {line}, so the baud rate is probably wrong.",
        "Take the baud rate and the framing from the meter's menu, or detect the meter.",
        port=port,
        format=codec.link.format,
        line=_format_serial_settings(codec),
    )


def _is_text(data: bytes) -> bool:
    text = data.translate(None, XON_XOFF).decode("utf-8", errors="replace")
    return sum(char != "\ufffd" and (char.isprintable() or char in "\r\n\t") for char in text) >= 0.85 * len(text)


def _format_serial_settings(codec: Codec) -> str:
    return f"{codec.baud} {codec.link.framing.upper()}"


def _has_reading(codec: Codec, data: bytes) -> bool:
    """Return whether `data` has a reading for the driver, including its first line, which a live codec drops."""
    return any(decode_readings(codec, b"\n" + data))


def _find_matching_formats(data: bytes) -> list[str]:
    """Return the formats in which `data` has a reading, the strictest last."""
    formats: tuple[WireFormat, ...] = ("arduino", "text", *_STRICT_FORMATS) if _is_text(data) else _STRICT_FORMATS
    return [name for name in formats if any(decode_readings(create_generic_codec(name), data))]
