"""`labrig meter` finds, tests and simulates meters."""

import json
import math
import time
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
lazy import random

import click

from labrig.cli.command import Group, Number, combine_options, command, file_option, flag_option, option
from labrig.cli.options import force_option
from labrig.cli.output import print_error, print_lines, print_warning
from labrig.core.diagnostics import InputError
from labrig.core.escaping import replace_control_characters
from labrig.core.fixes import PLACEHOLDER, SetOption
from labrig.core.output_guard import guard_outputs
lazy from labrig.instruments.bluetooth import list_probes
lazy from labrig.instruments.codecs.base import FrameValue
lazy from labrig.instruments.detection import (
    add_default_channels,
    detect_meter,
    format_rig_table,
    load_rig_meter,
    parse_simulated_values,
    resolve_instrument,
    should_show_unassigned,
)
lazy from labrig.instruments.live_meter import LiveMeter, MeterEvent, Sample
lazy from labrig.instruments.ports import list_ports
lazy from labrig.instruments.simulated_meter import DEFAULT_TRANSPORT, SimulatedMeter
lazy from labrig.instruments.troubleshooting import capture_raw_bytes, replay_capture
lazy from labrig.model.units import get_si_unit

_MAX_GAP_SECONDS = 15.0  # how long `watch --count` waits for a lost meter, so that a script does not hang
_PORT_HELP = "COM3, /dev/ttyUSB0, socket://HOST:PORT or the like."

_driver_argument = click.argument(
    "driver", help="A driver's name or file, a format such as text, or a meter of the --rig."
)
_port_option = option("--port", metavar="PORT", help=_PORT_HELP)
_rig_option = file_option("--rig", help="Take the meter and its port from a rig.")
_json_option = flag_option("--json", "as_json", help="Print a line of JSON for each reading, in SI.")
# These override keys of the driver's link, and are passed on as `**link_options`.
_format_option = option("--format", "wire_format", metavar="FORMAT", help="A wire format in place of its own.")
_unit_id_option = option("--unit-id", type=Number(), help="A Modbus meter's address on its bus.")
_add_link_options = combine_options(
    _format_option,
    option("--baud", type=Number(), help="A baud rate in place of its own."),
    option("--framing", metavar="8N1", help="Data bits, parity and stop bits."),
    _unit_id_option,
    _rig_option,
)


@command("ports", "labrig meter ports")
@flag_option("--bluetooth", help="Look for Testo Smart Probes instead.")
def print_ports(bluetooth: bool) -> None:
    """List this computer's serial ports."""
    ports = list_probes() if bluetooth else list_ports()
    if ports:
        width = max(len(name) for name, _ in ports)
        print_lines(*(f"{name:<{width}}  {description}".rstrip() for name, description in ports))
    elif bluetooth:
        print("No Smart Probe was found. Switch it on, and close the Testo app.")
    else:
        print("No serial port was found. Plug the meter in; its cable may need the maker's USB driver.")


@command("detect", "labrig meter detect COM3")
@click.argument("port", help=_PORT_HELP)
@flag_option("--ask", "send_requests", help="Also send the read requests of the built-in drivers.")
@option("--seconds", type=Number(float, 0.1, 600), default=4, metavar="S", help="How long to listen at a speed.")
@option("--baud", type=Number(int, 1, 12_000_000), help="Try this speed only.")
@option("--unit-id", type=Number(int, 1, 247), default=1, help="The Modbus address to ask.")
def print_detected_meter(port: str, **options: Any) -> None:
    """Find out what is on a port, and print its lines for a rig file.

    It only listens, unless you add --ask.
    """
    meter = detect_meter(port, on_step=print_error, **options)
    match_text = f"driver {meter.driver}" if meter.driver else f"format {meter.link['format']}"
    print_lines(
        f"# This fits the {match_text}.",
        "# Compare these readings with the meter's own, since another meter can send the same form:",
        *(f"#   {_format_reading(channel, reading)}" for channel, reading in meter.readings.items()),
        format_rig_table(meter, port),
    )


@command("watch", "labrig meter watch ohaus-balance --port COM3")
@_driver_argument
@_port_option
@option("--count", type=Number(int, 1), help="Stop after this many readings.")
@_json_option
@_add_link_options
def watch_meter(
    driver: str, port: str | None, count: int | None, as_json: bool, rig: Path | None, **link_options: Any
) -> None:
    """Show a meter's readings as they come, until Ctrl-C."""

    def print_event(event: MeterEvent) -> None:
        if reading_count:  # a failure before the first reading ends the command instead
            print_error(f"Warning: {event.message}" if event.kind == "lost" else event.message)

    instrument = resolve_instrument(driver, rig=rig, **link_options)
    meter = LiveMeter(
        driver if rig else instrument.name,
        instrument,
        _resolve_port(port, driver, rig),
        print_event,
        include_unassigned=should_show_unassigned(instrument),
    )
    reading_count = 0
    last_reading_time = time.monotonic()
    clock_offset = time.time() - last_reading_time  # read once, so that a step of the system clock shifts no sample
    with meter.subscribe() as samples, meter, suppress(KeyboardInterrupt):
        while reading_count != count:
            error = meter.error  # read first, so that the samples which preceded it are printed
            if sample := samples.get_next(0.1):
                reading_count = reading_count + 1
                last_reading_time = time.monotonic()
                timestamp = datetime.fromtimestamp(sample.monotonic_time + clock_offset, UTC)
                _print_reading(timestamp, sample.channel, sample, as_json)
            elif error and (not reading_count or (count and time.monotonic() - last_reading_time > _MAX_GAP_SECONDS)):
                raise error


@command("capture", "labrig meter capture ohaus-balance --port COM3 -o capture.bin")
@_driver_argument
@file_option("-o", "--output", required=True, help="Where to save the bytes.")
@_port_option
@option("--seconds", type=Number(float, 0.1), default=10, metavar="S", help="How long to listen.")
@_add_link_options
@force_option
@guard_outputs("output")
def save_capture(
    driver: str, output: Path, port: str | None, seconds: float, rig: Path | None, force: bool, **link_options: Any
) -> None:
    """Save a meter's raw bytes, to replay or to report a fault."""
    instrument = resolve_instrument(driver, rig=rig, **link_options)
    port = _resolve_port(port, driver, rig)
    print_error(f"Listening for {seconds:g} s. Ctrl-C ends it sooner.")
    if error := capture_raw_bytes(instrument, port, output, seconds):
        print_warning(str(error))
    print(f"Saved {output.stat().st_size} bytes in {output}.")


@command("replay", "labrig meter replay ohaus-balance capture.bin")
@_driver_argument
@click.argument("file", type=Path, help='A file from "labrig meter capture".')
@_json_option
@_format_option
@_unit_id_option
@_rig_option
def print_capture(driver: str, file: Path, as_json: bool, rig: Path | None, **link_options: Any) -> None:
    """Show the readings in a capture, as "watch" would have."""
    instrument = resolve_instrument(driver, rig=rig, **link_options)
    for channel, reading in replay_capture(instrument, file, include_unassigned=should_show_unassigned(instrument)):
        _print_reading(None, channel, reading, as_json)


@command("simulate", "labrig meter simulate ohaus-balance --socket 0")
@_driver_argument
@option("--set", "assignments", multiple=True, metavar='"CHANNEL=VALUE UNIT"', help="What a channel shows.")
@option("--socket", "tcp_port", type=Number(int, 0, 65535), help="Serve on this TCP port; 0 picks one.")
@option("--seconds", type=Number(float, 0), metavar="S", help="Stop after this long.")
@_format_option
@_unit_id_option
@_rig_option
def simulate_meter(
    driver: str,
    assignments: list[str] | None,
    tcp_port: int | None,
    seconds: float | None,
    wire_format: str | None,
    unit_id: int | None,
    rig: Path | None,
) -> None:
    """Serve a simulated meter on this computer until Ctrl-C.

    The first line printed is its port.
    """
    instrument = add_default_channels(resolve_instrument(driver, wire_format, unit_id=unit_id, rig=rig))
    values = parse_simulated_values(instrument, assignments or [])
    noise = random.Random(0)
    meter = SimulatedMeter(
        instrument,
        lambda name: noise.gauss(values[name], instrument.channels[name].si_resolution / 2),
        transport=DEFAULT_TRANSPORT if tcp_port is None else "socket",
        period=0.25,
        tcp_port=tcp_port or 0,
    )
    with meter, suppress(KeyboardInterrupt):
        print(meter.port, flush=True)
        options = {"--port": meter.port, "--format": wire_format, "--unit-id": unit_id, "--rig": rig and f'"{rig}"'}
        flags = " ".join(f"{flag} {value}" for flag, value in options.items() if value is not None)
        print_error(f"The readings are synthetic. See them with: labrig meter watch {driver} {flags}")
        deadline = time.monotonic() + (math.inf if seconds is None else seconds)
        while time.monotonic() < deadline:
            time.sleep(0.1)


def _resolve_port(port: str | None, meter_name: str, rig: Path | None) -> str:
    if port is None and rig:
        port = load_rig_meter(meter_name, rig).port
    if port is None:
        fixes = [SetOption("port", PLACEHOLDER)]
        raise InputError("port-missing", "no port is given.", '"labrig meter ports" lists them.', fixes=fixes)
    return port


def _print_reading(timestamp: datetime | None, channel: str, reading: FrameValue | Sample, as_json: bool) -> None:
    if not as_json:
        time_text = f"{timestamp.astimezone():%H:%M:%S}  " if timestamp else ""
        print(time_text + _format_reading(channel, reading), flush=True)
        return
    document = {
        "time": timestamp and timestamp.isoformat(timespec="milliseconds"),
        "channel": channel,
        "value": reading.value,
        "unit": get_si_unit(reading.unit.dimension).symbol or "1",
        "status": reading.status,
    }
    if reading.reason:
        document["reason"] = reading.reason
    print(json.dumps(document), flush=True)


def _format_reading(channel: str, reading: FrameValue | Sample) -> str:
    if reading.value is None:
        text = reading.status.replace("-", " ") + (f": {reading.reason}" if reading.reason else "")
    else:
        text = f"{round(reading.unit.from_si(reading.value), 9):.10g} {reading.unit.symbol}"
    return f"{replace_control_characters(channel):<14}  {text}".rstrip()


group = Group(
    "meter",
    {"Commands": [print_ports, print_detected_meter, watch_meter, save_capture, print_capture, simulate_meter]},
    "Find, try and simulate meters.",
    examples=["labrig meter ports", "labrig meter watch --help"],
)
