"""Detection of the meter on a port, and the table of a rig file that describes it."""

import json
import re
import statistics
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path

from labrig.core.diagnostics import InputError, Location, add_error_location, format_name_suggestion
from labrig.core.files import list_built_in_names, validate_table
from labrig.core.fixes import PLACEHOLDER, Option, SetOption
from labrig.core.messages import Message
from labrig.instruments.codecs.balances import KERN_EW_LINE
from labrig.instruments.codecs.base import Codec, FrameValue
from labrig.instruments.codecs.modbus import ModbusCodec
from labrig.instruments.codecs.registry import CODEC_CLASSES, create_codec, create_generic_codec
from labrig.instruments.codecs.routing import decode_readings
from labrig.instruments.codecs.text import LineCodec
from labrig.instruments.connections import POLL_INTERVAL_SECONDS
from labrig.instruments.ports import SerialPort, is_bluetooth
from labrig.instruments.troubleshooting import append_received_bytes, create_silence_error
from labrig.model.values import parse_value
from labrig.protocol.instrument import (
    Channel,
    Instrument,
    LinkSettings,
    WireFormat,
    load_instrument,
    merge_link_settings,
)
from labrig.protocol.rig import MeterConfig, get_channel, load_rig

# The channels of a simulated bare format, and the default SI values of all simulated channels.
_DEFAULT_CHANNEL_UNITS = {"velocity": "m/s", "temperature": "°C", "humidity": "%RH", "pressure": "hPa", "mass": "g"}
_TYPICAL_VALUES = {"velocity": 3.9, "temperature": 20.4, "fraction": 0.45, "pressure": 10.0, "mass": 0.1}

UNKNOWN_UNIT = "?"
MAX_SAMPLE_BYTES = 16384  # more do not improve detection

# The strictest first, since a balance's line is also text, and text may hold labels.
_STRICT_FORMATS: tuple[WireFormat, ...] = ("testo-435", "lutron")
_BALANCE_DRIVERS = ("mt-sics-balance", "and-balance", "sartorius-balance", "kern-balance")
_FALLBACK_BALANCE_DRIVER = "ohaus-balance"  # its lines are generic, except for net, gross and tare legends
_LENIENT_FORMATS: tuple[WireFormat, ...] = ("text", "arduino")

COMMON_BAUD_RATES = (9600, 115200, 19200, 38400, 57600, 4800, 2400, 1200)
LISTEN_SECONDS = 4.0  # at each baud rate: enough for three lines at one a second
_STARTUP_SECONDS = 3.0  # opening the port restarts many Arduino boards
_REPLY_TIMEOUT_SECONDS = 0.4
_POLLED_DRIVERS = (
    *_BALANCE_DRIVERS,
    _FALLBACK_BALANCE_DRIVER,
    "kern-ew-balance",
    *("testo-435", "xy-md02", "tuf-2000"),  # the binary requests last, since a balance may misread them
)
_POLLED_SERIAL_SETTINGS = (
    (9600, "8N1"),
    (2400, "7E1"),
    (115200, "8N1"),
    (9600, "7O1"),
    (9600, "8O1"),
    (9600, "7E1"),
    (9600, "8E1"),
    (19200, "8N1"),
    (4800, "8N1"),
    (2400, "7N2"),
    (1200, "7O1"),
    (1200, "8N2"),
)

type ProgressCallback = Callable[[Message], None]


def resolve_instrument(
    name: str,
    wire_format: str | None = None,
    baud: int | None = None,
    framing: str | None = None,
    unit_id: int | None = None,
    rig: Path | None = None,
) -> Instrument:
    """Return the meter `name` of `rig`, or the driver `name`, or a channel-less instrument of the format `name`.

    The other arguments override keys of its link.
    """
    if rig:
        instrument = load_rig_meter(name, rig).instrument
    elif name in CODEC_CLASSES and name not in list_built_in_names("drivers"):
        instrument = Instrument(name=name, title=name, channels={}, link=validate_table(LinkSettings, {"format": name}))
    else:
        instrument = _load_driver(name)
    if wire_format is not None and wire_format not in CODEC_CLASSES:
        remedy = format_name_suggestion(wire_format, CODEC_CLASSES)
        raise InputError(
            "unknown-wire-format",
            '"{name}" is not a wire format.',
            remedy,
            Location(option=Option("format")),
            name=wire_format,
        )
    options = {"format": wire_format, "baud": baud, "framing": framing, "unit_id": unit_id}
    overrides = {key: value for key, value in options.items() if value is not None}
    link = validate_table(
        LinkSettings, merge_link_settings((instrument.link or LinkSettings()).model_dump(), overrides)
    )
    return instrument.model_copy(update={"link": link})


def load_rig_meter(name: str, rig: Path) -> MeterConfig:
    meters = load_rig(rig).meters
    if name not in meters:
        raise InputError(
            "unknown-meter",
            'there is no meter "{name}".',
            format_name_suggestion(name, meters),
            Location(str(rig)),
            name=name,
        )
    return meters[name]


def should_show_unassigned(instrument: Instrument) -> bool:
    """Return whether to show values that belong to no channel, as is needed for a bare format."""
    return instrument.name in CODEC_CLASSES or create_codec(instrument).shows_every_value


def add_default_channels(instrument: Instrument) -> Instrument:
    """Return `instrument`, with typical channels to simulate if it has none."""
    channels = {
        name: Channel(unit=unit, display=display)
        for display, (name, unit) in enumerate(_DEFAULT_CHANNEL_UNITS.items(), 1)
    }
    if instrument.name == "testo-smart":
        channels = {"velocity": Channel(unit="m/s", label="Velocity")}
    return instrument if instrument.channels else instrument.model_copy(update={"channels": channels})


def parse_simulated_values(instrument: Instrument, settings: list[str]) -> dict[str, float]:
    """Return the SI value of each channel: from `settings` such as "dp=12 Pa", or else a typical one."""
    values = {name: _get_typical_value(channel) for name, channel in instrument.channels.items()}
    for setting in settings:
        name, _, value = (part.strip() for part in setting.partition("="))
        with add_error_location(Location(option=Option("set", setting))):
            values[name] = parse_value(value, get_channel(instrument, name).dimension).si
    return values


@dataclass(frozen=True, slots=True)
class DetectedMeter:
    """The result of detection. Without a built-in `driver`, `link` and `channels` describe the meter completely."""

    driver: str | None
    readings: dict[str, FrameValue]  # the last of each channel
    link: dict[str, object] = field(default_factory=dict)
    channels: dict[str, dict[str, object]] = field(default_factory=dict)


def identify_meter(data: bytes) -> DetectedMeter | None:
    """Identify the meter that sent `data` unprompted, if that has several readings in a known format."""
    for name in _STRICT_FORMATS:
        if meter := _describe_generic_meter(name, data):
            return meter
    if re.search(rb"[A-Za-z] *[\r\n]", data):  # with no unit in any line, the numbers could come from any device
        codecs = {driver: create_codec(load_instrument(driver)) for driver in _BALANCE_DRIVERS}
        driver, codec = max(codecs.items(), key=lambda item: _count_weight_lines(item[1], data))
        readings = find_repeated_readings(codec, data)
        if readings and _count_weight_lines(codec, data) >= _count_weight_lines(create_generic_codec("text"), data):
            is_kern_ew = driver == "kern-balance" and any(
                map(KERN_EW_LINE.fullmatch, data.decode("latin-1").splitlines())
            )
            return DetectedMeter("kern-ew-balance" if is_kern_ew else driver, readings)
    candidates = [meter for name in _LENIENT_FORMATS if (meter := _describe_generic_meter(name, data))]
    if readings := find_repeated_readings(create_codec(load_instrument(_FALLBACK_BALANCE_DRIVER)), data):
        candidates.append(DetectedMeter(_FALLBACK_BALANCE_DRIVER, readings))
    return max(candidates, key=lambda meter: sum(not value.reason for value in meter.readings.values()), default=None)


def detect_seven_bit_framing(data: bytes) -> str | None:
    """Infer the framing of a 7-bit meter from the eighth bit of `data`, which was read as 8N1."""
    sample = data[len(data) // 8 :]  # the first bytes may have been joined midway
    if len(set(sample)) < 5 or all(byte < 0x80 for byte in sample):
        return None
    if all(byte >= 0x80 for byte in sample):
        return "7N2"
    parities = {byte.bit_count() % 2 for byte in sample}
    return None if len(parities) > 1 else "7O1" if parities == {1} else "7E1"


def find_repeated_readings(codec: Codec, data: bytes) -> dict[str, FrameValue]:
    """Return the last value of each channel that occurs at least twice in `data`."""
    frames = decode_readings(codec, data)
    counts = Counter(*frame for frame in frames)
    readings = {name: value for frame in frames for name, value in frame.items() if counts[name] > 1}
    if isinstance(codec, LineCodec):
        if 3 * sum(not readings.keys().isdisjoint(frame) for frame in frames) < len(frames):
            return {}  # noise may resemble a line, so a third of the lines must match
        if codec.channels and all(value.status != "ok" for frame in frames for value in frame.values()):
            return {}  # any device may send "Error", so a balance must send a weight
    return readings


def detect_meter(
    port: str,
    *,
    send_requests: bool = False,
    seconds: float = LISTEN_SECONDS,
    baud: int | None = None,
    unit_id: int = 1,
    on_step: ProgressCallback = lambda _: None,
) -> DetectedMeter:
    """Detect the meter on `port`, listening for `seconds` at each baud rate. Write to it only if `send_requests`."""
    if is_bluetooth(port):
        raise InputError(
            "probe-not-detectable",
            "a Smart Probe sends nothing until it is told to.",
            "Search for Smart Probes to get the port and the driver of each.",
        )
    is_bridge = port.lower().startswith("socket://")  # which has no baud rate to set
    baud_rates = [baud] if baud else COMMON_BAUD_RATES[:1] if is_bridge else COMMON_BAUD_RATES
    received = b""
    with closing(SerialPort(port, baud_rates[0], "8N1")) as serial_port:
        for baud_rate in baud_rates:
            on_step(Message("Listening.") if is_bridge else Message("Listening at {baud} baud.", baud=baud_rate))
            serial_port.configure(baud_rate, "8N1")
            meter, data = _listen_for_meter(serial_port, seconds, _STARTUP_SECONDS if baud_rate == baud_rates[0] else 0)
            if meter:
                return (
                    meter
                    if is_bridge
                    else _apply_serial_settings(meter, baud_rate, str(meter.link.get("framing", "8N1")))
                )
            received = max(received, data, key=_compute_printable_ratio)
            if baud_rate == baud_rates[0] and not received:
                seconds /= 3  # a sending meter produces bytes at almost any baud rate, so shorten the other tries
        if send_requests and (meter := _poll_candidate_drivers(serial_port, is_bridge, baud, unit_id, on_step)):
            return meter
    raise _create_detection_error(port, received, sent_requests=send_requests)


def format_rig_table(meter: DetectedMeter, port: str) -> str:
    """Format the table of `meter` for a rig file, with a comment on each value that the user must fill in."""
    lines = [f"[meters.{meter.driver or 'meter'}]"]
    table = {"driver": meter.driver, "port": port, "link": meter.link}
    lines += [f"{key} = {_format_toml_value(value)}" for key, value in table.items() if value]
    channel = next((name for name in meter.readings if name != "column_1"), "column_1")
    lines.append(f'measures = []  # fill in, as "QUANTITY:{channel}"')
    for channel, keys in meter.channels.items():
        comment = "  # fill in the unit, or delete the line" if keys["unit"] == UNKNOWN_UNIT else ""
        key = channel if channel.isascii() else _format_toml_value(channel)
        lines.append(f"channels.{key} = {_format_toml_value(keys)}{comment}")
    return "\n".join(lines)


def _load_driver(name: str) -> Instrument:
    try:
        return load_instrument(name)
    except InputError as error:
        if error.location:  # the file exists, and its content is invalid
            raise
        names = dict.fromkeys([*list_built_in_names("drivers"), *CODEC_CLASSES])
        raise error.with_changes(remedy=format_name_suggestion(name, names)) from None


def _get_typical_value(channel: Channel) -> float:
    low, high = channel.bounds
    value = _TYPICAL_VALUES.get(channel.dimension, channel.display_unit.to_si(1.0))
    return value if low <= value <= high else (low + high) / 2


def _count_weight_lines(codec: Codec, data: bytes) -> int:
    """Count the weights that `codec` decodes. Makers' stable weights may look equal, but unstable ones differ."""
    return sum("mass" in frame and not frame["mass"].reason for frame in decode_readings(codec, data))


def _describe_generic_meter(name: WireFormat, data: bytes) -> DetectedMeter | None:
    codec = create_generic_codec(name)
    if not (readings := find_repeated_readings(codec, data)):
        return None
    link: dict[str, object] = {"format": name}
    if any(map(_parse_column_number, readings.values())):
        lines = [frame.raw for frame in codec.feed(data) if any(map(_parse_column_number, frame.fields))]
        if any(re.search("[0-9],[0-9]", line) and re.search("[;\t].", line) for line in lines):
            return None  # "12,30;20,10" has decimal commas, not four columns
        link["columns"] = statistics.mode(map(_count_columns, lines))
    readings = {re.sub(r"\W+", "_", name).strip("_").lower(): value for name, value in readings.items()}
    channels = {
        name: {"unit": value.unit.symbol or UNKNOWN_UNIT, **_build_selector(value, readings.values())}
        for name, value in readings.items()
    }
    return DetectedMeter(None, readings, link, channels)


def _build_selector(value: FrameValue, all_values: Iterable[FrameValue]) -> dict[str, object]:
    """Return the key that selects `value` among `all_values`, if one is needed."""
    if column := _parse_column_number(value):
        return {"column": column}
    if value.label:
        return {"label": value.label}
    if value.display:
        return {"display": value.display}
    same_unit_values = [other for other in all_values if other.unit == value.unit]
    occurrence = next(number for number, other in enumerate(same_unit_values, 1) if other is value)
    return {"occurrence": occurrence} if occurrence > 1 else {}


def _parse_column_number(value: FrameValue) -> int:
    match = re.fullmatch(r"column_([0-9]+)", value.label)
    return int(match[1]) if match else 0


def _count_columns(line: str) -> int:
    line = line.rpartition(" -> ")[2].strip("[]()<> ").rstrip(",;|")
    return len(re.split(r"[,;|\t]", line)) if re.search(r"[,;|\t]", line) else len(line.split())


def _listen_for_meter(
    serial_port: SerialPort, seconds: float, startup_seconds: float
) -> tuple[DetectedMeter | None, bytes]:
    serial_port.read()  # discard the bytes of the previous baud rate
    deadline = time.monotonic() + seconds + startup_seconds
    data = b""
    meter = None
    while time.monotonic() < deadline:
        time.sleep(min(0.2, seconds / 4))
        data = (data + serial_port.read())[-MAX_SAMPLE_BYTES:]
        if not meter and (meter := _identify_with_framing(data)):
            deadline = time.monotonic() + seconds / 3  # for the channels that come in lines of their own
    return _identify_with_framing(data), data


def _identify_with_framing(data: bytes) -> DetectedMeter | None:
    if (framing := detect_seven_bit_framing(data)) and (meter := identify_meter(bytes(byte & 0x7F for byte in data))):
        return replace(meter, link=meter.link | {"framing": framing})
    return identify_meter(data)


def _poll_candidate_drivers(
    serial_port: SerialPort, is_bridge: bool, baud: int | None, unit_id: int, on_step: ProgressCallback
) -> DetectedMeter | None:
    settings = dict.fromkeys(
        (baud or baud_rate, framing) for baud_rate, framing in _POLLED_SERIAL_SETTINGS[: 1 if is_bridge else None]
    )
    for baud_rate, framing in settings:
        on_step(Message("Asking.") if is_bridge else Message("Asking at {line}.", line=f"{baud_rate} {framing}"))
        try:
            serial_port.configure(baud_rate, framing)
        except InputError:
            continue  # this adapter has no such setting
        for instrument, link in _iter_candidate_drivers(is_bridge, unit_id):
            if readings := _poll_driver(serial_port, instrument, baud_rate):
                meter = DetectedMeter(instrument.name, readings, link)
                return meter if is_bridge else _apply_serial_settings(meter, baud_rate, framing)
    return None


def _iter_candidate_drivers(is_bridge: bool, unit_id: int) -> Iterator[tuple[Instrument, dict[str, object]]]:
    """Yield each polled driver, with the link keys that a rig file must override."""
    for driver in _POLLED_DRIVERS:
        if (instrument := load_instrument(driver)).link and instrument.link.unit_id is None:
            yield instrument, {}
            continue
        for wire_format in ("modbus-rtu", "modbus-tcp")[: 2 if is_bridge else 1]:
            yield (
                resolve_instrument(driver, wire_format, unit_id=unit_id),
                {"format": wire_format, "unit_id": unit_id},
            )


def _poll_driver(serial_port: SerialPort, instrument: Instrument, baud: int) -> dict[str, FrameValue]:
    """Send the requests of `instrument` twice, and return the readings in the replies."""
    codec = create_codec(instrument)
    modbus = codec if isinstance(codec, ModbusCodec) else None
    requests = [modbus.build_message(1, block.request) for block in modbus.blocks] if modbus else [codec.request]
    requests = list(codec.init_commands) or requests
    serial_port.read()
    transcript = b"" if modbus else b"\n"  # a reply comes whole, so the first line counts
    for request in requests * 2:
        serial_port.write(request)
        reply = b""
        deadline = time.monotonic() + _REPLY_TIMEOUT_SECONDS + 300 / baud
        while time.monotonic() < deadline:
            time.sleep(POLL_INTERVAL_SECONDS)
            if chunk := serial_port.read():
                reply = reply + chunk
                deadline = min(deadline, time.monotonic() + 0.1 + 300 / baud)
        if not reply:
            return {}
        transcript += request + reply if modbus else reply
    readings = find_repeated_readings(codec, transcript)
    # Any Modbus meter answers with something, so every channel must at least make sense.
    return {} if modbus and any(value.status == "out-of-range" for value in readings.values()) else readings


def _apply_serial_settings(meter: DetectedMeter, baud: int, framing: str) -> DetectedMeter:
    """Add `baud` and `framing` to the link of `meter`, unless they are its driver's defaults."""
    codec = create_codec(load_instrument(meter.driver)) if meter.driver else None
    link = meter.link | {"baud": baud, "framing": framing}
    if codec and codec.baud == baud:
        del link["baud"]
    default_framing = codec.link.framing if codec else "8N1"
    if framing in (
        default_framing,
        default_framing.replace("8N2", "8N1"),
    ):  # a receiver cannot detect a second stop bit
        del link["framing"]
    return replace(meter, link=link)


def _compute_printable_ratio(data: bytes) -> float:
    return len(re.findall(rb"[ -~\r\n\t]", data)) / len(data) if data else -1


def _create_detection_error(port: str, received: bytes, *, sent_requests: bool) -> InputError:
    if received:
        return append_received_bytes(
            InputError(
                "unrecognized-stream",
                "what comes from {port} fits no format that labrig knows.",
                'Look up its speed and format in the manual. Text can be read with a driver\'s own "pattern".',
                port=port,
            ),
            received,
        )
    if sent_requests:
        return create_silence_error(
            port, Message("Check the cable, the unit id, and that the meter's serial output is on.")
        )
    remedy = Message("A balance or a Modbus meter sends only on request. A slow meter needs a longer time.")
    alternatives = (SetOption("seconds", PLACEHOLDER),)
    return create_silence_error(port, remedy).with_changes(fixes=(SetOption("ask"),), alternatives=alternatives)


def _format_toml_value(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_format_toml_value(item)}" for key, item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)
