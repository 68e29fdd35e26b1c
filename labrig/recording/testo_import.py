"""Import the channels of a Testo export as the readings of a point."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from statistics import fmean

from labrig.core.diagnostics import Diagnostic, InputError, Location, add_error_location
from labrig.core.fixes import PLACEHOLDER, SetOption
from labrig.importers.testo_json import TestoChannel, read_testo
from labrig.instruments.live_meter import has_drift
from labrig.model.values import Value
from labrig.protocol.rig import find_binding
from labrig.recording.commands import AddPoint, Amend
from labrig.recording.session import RecordingSession
from labrig.session.file_format import Entry, format_entry, get_si_value
from labrig.session.state import RecordedPoint, get_zero_name

_MAX_LISTED_CHANNEL_COUNT = 20


def import_testo(
    session: RecordingSession, path: Path, point_number: int | None, names: Mapping[str, str]
) -> tuple[list[str], list[Diagnostic]]:
    """Save the mean and the samples of each channel in `point_number`, or in a new point.

    `names` maps a channel's number to its quantity. Return a description of each saved reading, and the warnings.
    """
    state = session.state
    all_channels = read_testo(path)
    point = state.points.get(point_number or 0) or RecordedPoint(state.next_point_number, {}, {}, state.zeros)
    with add_error_location(Location(str(path))):
        channels = (
            _map_channels(session, all_channels, names) if names else _infer_channels(session, all_channels, point)
        )
        entries = {name: _build_entry(session, name, channel, path) for name, channel in channels.items()}
        values = session.parser.parse(entries)
        warnings = [*_check_channel(session, point, *item) for item in channels.items()]
    if point_number is None:
        outcome = session.execute(AddPoint(values, confirmed=True))
    else:
        outcome = session.execute(Amend(values, point_number, reason=f"imported from {path.name}", confirmed=True))
    descriptions = [
        f"Point {point.number}: {name} = {format_entry(values[name])}, from channel {channel.number} "
        f"({channel.description}). Samples: {len(channel.samples)}."
        for name, channel in channels.items()
    ]
    return descriptions, outcome.raise_for_errors().warnings + warnings


def _map_channels(
    session: RecordingSession, channels: list[TestoChannel], names: Mapping[str, str]
) -> dict[str, TestoChannel]:
    channels_by_number = {str(channel.number): channel for channel in channels}
    for number in names.keys() - channels_by_number.keys():
        raise _create_channel_error(f'the file has no channel "{number}".', channels)
    selected = {session.parser.resolve_name(name): channels_by_number[number] for number, name in names.items()}
    if len(selected) < len(names):
        raise InputError("duplicate-value", "two channels are given for one quantity.", "Keep one.")
    return selected


def _infer_channels(
    session: RecordingSession, channels: list[TestoChannel], point: RecordedPoint
) -> dict[str, TestoChannel]:
    protocol = session.protocol
    usable = [channel for channel in channels if channel.samples and protocol.has_reading(channel.quantity or "")]
    selected = {str(channel.quantity): channel for channel in usable}
    flow_alternatives = protocol.inputs["flow"].ways if "flow" in protocol.inputs else ()
    flow_reading = next(
        (names[0] for names in flow_alternatives if names[0] != "flow" and point.values.get(names[0])), None
    )
    if not selected:
        cause = f"no channel holds a reading that {protocol.name} uses."
    elif len(selected) < len(usable):
        cause = "several channels hold the same quantity."
    elif "velocity" in selected and protocol.has_reading("centre_velocity"):
        cause = "the file does not say whether its velocity is the centre_velocity or the mean velocity."
    elif "flow" in selected and flow_reading:
        cause = f"the file has a flow rate, and the point has one from its {flow_reading}."
    else:
        return selected
    raise _create_channel_error(cause, channels)


def _build_entry(session: RecordingSession, name: str, channel: TestoChannel, path: Path) -> Entry:
    if channel.unit is None or not channel.samples:
        raise InputError(
            "empty-channel", f"channel {channel.number} has no valid reading in a known unit.", "Choose another."
        )
    samples = [value for _, value in channel.samples]
    binding = find_binding(session.header.channel_bindings, name)
    is_drifting = has_drift(samples, binding.channel_spec.si_resolution if binding else 0.0)
    return Entry(Value(fmean(samples), channel.unit), samples, source=path.name, is_drifting=is_drifting)


def _check_channel(
    session: RecordingSession, point: RecordedPoint, name: str, channel: TestoChannel
) -> Iterator[Diagnostic]:
    """Yield the warnings for `channel`. Raise InputError if another instrument's zero or calibration would apply."""
    if channel.invalid:
        yield Diagnostic("invalid-samples", f"{channel.invalid} invalid samples of {name} were left out.")
    binding = find_binding(session.header.channel_bindings, name)
    if binding is None:
        return
    instrument_name = f"{binding.instrument.name} {binding.instrument.title}".lower()
    models = re.findall(r"testo\W*(\d{3})", channel.description.lower())
    is_same_instrument = "testo" in instrument_name and (
        not models or any(model in instrument_name for model in models)
    )
    has_offset = get_si_value(point.zeros, name) or get_si_value(point.zeros, get_zero_name(name))
    if not is_same_instrument and (binding.calibration or has_offset):
        cause = (
            f"channel {channel.number} is not from {binding.meter}, whose zero or calibration applies to {name} here."
        )
        raise InputError(
            "instrument-mismatch", cause, "Import it into a session whose rig names the instrument that measured it."
        )
    cause = f"{name} takes the figures of {binding.meter}{' and its zero' if point.get_zero(name) else ''}."
    yield Diagnostic("instrument", cause, "If another instrument read it, name that instrument when reducing.")


def _create_channel_error(cause: str, channels: list[TestoChannel]) -> InputError:
    labels = [f"{channel.number} ({channel.description})" for channel in channels]
    labels[_MAX_LISTED_CHANNEL_COUNT:] = ["..."] if len(labels) > _MAX_LISTED_CHANNEL_COUNT else []
    remedy = f"Give the number and the quantity of each channel to import. The channels: {'; '.join(labels)}."
    return InputError(
        "ambiguous-channels", cause, remedy, alternatives=[SetOption("channel", f"{PLACEHOLDER}={PLACEHOLDER}")]
    )
