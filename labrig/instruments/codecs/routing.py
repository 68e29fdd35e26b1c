"""Assignment of a frame's values to an instrument's channels, with the checks that reject a wrong reading."""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

from labrig.core.diagnostics import InputError
from labrig.core.messages import Message
from labrig.instruments.codecs.base import Codec, Frame, FrameValue, create_frame_value
from labrig.model.units import Unit
from labrig.protocol.instrument import Channel, Interval

_PERIODS = range(2, 9)  # numbers of sensors
_MIN_WINDOW = 12  # samples
_HISTORY_SIZE = 48  # samples; a detection also stays in force for this many
_MIN_DIGITS = 5  # levels that differ by no more than this many last digits count as one sensor's
_PULSE_DIMENSIONS = ("frequency", "flow", "rotational speed")
_MAX_PULSE_FRACTION = 0.15  # one pulse in seven, which is a YF-S201 at the bottom of its range

# Channel names for a meter without a driver. Times and lengths are excluded, as they also occur in log messages.
_DEFAULT_NAMES_BY_DIMENSION = {
    **{
        name: name
        for name in (
            "pressure",
            "velocity",
            "temperature",
            "flow",
            "mass",
            "current",
            "voltage",
            "frequency",
            "volume",
            "force",
            "torque",
            "power",
        )
    },
    "fraction": "humidity",
    "rotational speed": "speed",
    "mass flow": "mass_flow",
}
_CAPTION_HISTORY_LENGTH = 32


class InterleavingDetector:
    """Detects several unlabelled sensors that alternate on one channel. `resolution` is in SI, or 0 if unknown."""

    def __init__(self, resolution: float) -> None:
        self._resolution = resolution
        self._history: deque[float] = deque(maxlen=_HISTORY_SIZE)
        self._min_span = 0.0
        self._hold_count = 0
        self.needs_more_samples = False  # the history fits several sensors, but is too short to decide

    @property
    def is_interleaved(self) -> bool:
        return self._hold_count > 0

    def add_sample(self, field: FrameValue) -> None:
        if field.value is None:
            return
        self._history.append(field.value)
        self._min_span = max((_MIN_DIGITS + 0.5) * field.last_digit, 1.5 * self._resolution)
        self._hold_count -= 1
        values = list(self._history)
        is_pulse_count = field.unit.dimension in _PULSE_DIMENSIONS and _is_count_dither(values[-_MIN_WINDOW:])
        if is_pulse_count or max(values) - min(values) <= self._min_span:
            self.needs_more_samples = False
            return
        if self._has_two_clusters(values) or any(self._has_period(values, period) for period in _PERIODS):
            self._hold_count = _HISTORY_SIZE
        self.needs_more_samples = any(self._may_have_period(values, period) for period in _PERIODS)

    def _may_have_period(self, values: list[float], period: int) -> bool:
        """Return whether `values` is consistent with the next test of `_has_period` that it is too short for."""
        size = _get_window_size(period)
        return len(values) < 2 * size and self._is_periodic(
            values, period, ratio=4 if len(values) <= period + 4 else 1.5
        )

    def _has_period(self, values: list[float], period: int) -> bool:
        """Test a short window strictly, and one of twice its size loosely."""
        size = _get_window_size(period)
        if len(values) < size:
            return False
        if values[-size:-period] == values[period - size :]:  # a coarse ADC repeats exactly by chance: test all values
            return self._is_periodic(values, period, ratio=4)
        if self._is_periodic(values[-size:], period, ratio=4):
            return True
        return len(values) >= 2 * size and self._is_periodic(values[-2 * size :], period, ratio=1.5)

    def _is_periodic(self, values: list[float], period: int, ratio: float) -> bool:
        """Return whether each cycle spans over `ratio` times the largest change between values `period` apart."""
        noise = max((abs(first - second) for first, second in zip(values, values[period:], strict=False)), default=0)
        cycles = (values[start : start + period] for start in range(0, len(values) - period + 1, period))
        return all(max(cycle) - min(cycle) > max(ratio * noise, self._min_span) for cycle in cycles)

    def _has_two_clusters(self, values: list[float]) -> bool:
        """Return whether `values` alternates between two distant clusters, as for sensors with unequal rates."""
        window = values[-_MIN_WINDOW:]
        if len(window) < _MIN_WINDOW:
            return False
        ordered = sorted(window)
        lower_max, upper_min = max(pairwise(ordered), key=lambda pair: pair[1] - pair[0])
        spread = (lower_max - ordered[0]) + (ordered[-1] - upper_min)
        switch_count = sum((first > lower_max) != (second > lower_max) for first, second in pairwise(window))
        # With no spread, the clusters may be adjacent levels of one ADC.
        return switch_count >= 5 and spread > 0 and upper_min - lower_max > max(8 * spread, self._min_span)


def convert_signal_to_quantity(channel: Channel, field: FrameValue) -> FrameValue:
    """Convert `field`, a transmitter's signal, to the quantity that `channel` measures."""
    if not (signal := channel.signal):
        is_loop = channel.dimension == "current" and _is_current_loop(channel.bounds)
        return _validate_signal(field, channel.bounds, field.unit) if is_loop else field
    field = _validate_signal(field, signal.bounds, signal.signal_unit)
    unit = channel.display_unit
    if field.value is None:
        return replace(field, unit=unit)
    quantity = create_frame_value(unit.from_si(signal.convert_to_quantity(field.value, channel.bounds)), unit)
    return replace(field, unit=unit, value=quantity.value, status=quantity.status)


def convert_quantity_to_signal(channel: Channel, field: FrameValue) -> FrameValue:
    """Convert `field` to the signal that a simulated transmitter sends for it."""
    if not (signal := channel.signal):
        return field
    value = None if field.value is None else signal.convert_to_signal(field.value, channel.bounds)
    return replace(field, unit=signal.signal_unit, value=value)


class ChannelRouter:
    """Assigns a frame's values to channels. With `include_unassigned`, values of no channel get a generated name."""

    def __init__(self, codec: Codec, *, include_unassigned: bool = False) -> None:
        self._codec = codec
        self._include_unassigned = include_unassigned
        self._captions: defaultdict[str, deque[str]] = defaultdict(lambda: deque(maxlen=_CAPTION_HISTORY_LENGTH))
        self._detectors: dict[str, InterleavingDetector] = {}
        self.channels = {name: channel for name, channel in codec.channels.items() if codec.can_read(name)}
        if codec.channels and not self.channels:
            raise InputError(
                "format-lacks-units",
                "the {format} format has no unit for any of its channels.",
                'Choose another format, or add unit codes to the link under "units".',
                format=codec.link.format,
            )
        if not codec.names_channels:
            self._check_selectors()

    def route_frame(self, frame: Frame) -> dict[str, FrameValue]:
        """Return the readings in `frame` by channel name, converted from signals and validated."""
        wire_values = {}
        for name, channel in self.channels.items():
            if field := self._find_channel_value(name, frame):
                wire_values[name] = field
            elif frame.missing_value_status:
                wire_values[name] = FrameValue(channel.display_unit, None, frame.missing_value_status)
        specs = self._codec.channel_specs
        readings = {
            name: apply_range_limit(specs[name], convert_signal_to_quantity(specs[name], field))
            for name, field in wire_values.items()
        }
        if self._include_unassigned:
            unassigned = dict(self._iter_unassigned_values(frame, list(wire_values.values())))
            wire_values |= {name: field for name, field in unassigned.items() if name not in readings}
        return {
            name: self._reject_interleaved(
                name, field, self._reject_alternating_captions(name, readings.get(name, field))
            )
            for name, field in wire_values.items()
        }

    def needs_more_samples(self, name: str) -> bool:
        """Return whether channel `name` has too few samples to rule out several interleaved sensors."""
        return name in self._detectors and self._detectors[name].needs_more_samples

    def _reject_interleaved(self, name: str, wire_value: FrameValue, field: FrameValue) -> FrameValue:
        """Return `field`, or "no-value" if `wire_value` alternates between several sensors."""
        if not wire_value.last_digit or self._codec.link.single_sensor:
            return field
        if name not in self._detectors:
            self._detectors[name] = InterleavingDetector(
                self.channels[name].si_resolution if name in self.channels else 0
            )
        detector = self._detectors[name]
        detector.add_sample(wire_value)
        if field.value is None or not detector.is_interleaved:
            return field
        reason = Message(
            "its values alternate between levels, as those of several sensors do. Print each with its own label, "
            "or all on one line. If there is only one sensor, set single_sensor = true in the link"
        )
        return replace(field, value=None, status="no-value", reason=reason)

    def _reject_alternating_captions(self, name: str, field: FrameValue) -> FrameValue:
        """Return `field`, or "no-value" if captions such as "P1:" and "P2:" alternate. A counter never recurs."""
        captions = self._captions[name]
        if field.caption is None or (captions and captions[-1] == field.caption):
            return field
        if field.caption in captions:
            reason = Message(
                'both "{one}" and "{other}" fit it, so choose one with "skip", or a "label" in the arduino format',
                one=captions[-1],
                other=field.caption,
            )
            field = replace(field, value=None, status="no-value", reason=reason)
        captions.append(field.caption or "")
        return field

    def _find_channel_value(self, name: str, frame: Frame) -> FrameValue | None:
        if self._codec.names_channels:
            return next((field for field in frame.fields if field.channel == name), None)
        channel = self.channels[name]
        competitors = self._find_competing_channels(channel)
        fields = [
            field
            for field in frame.fields
            if field.unit.dimension == channel.dimension and field.display in (None, channel.display)
        ]
        # If one of several values with the same unit is missing, the others cannot be assigned.
        expected_count = max(
            self._get_occurrence(competitor)
            for competitor in competitors
            if competitor.display_unit == channel.display_unit
        )
        same_unit_fields = [field for field in fields if field.unit == channel.display_unit]
        if len(same_unit_fields) >= expected_count or any(
            competitor.display_unit != channel.display_unit for competitor in competitors
        ):
            fields = same_unit_fields  # dp in Pa beside a barometer in hPa
        return fields[self._get_occurrence(channel) - 1] if len(fields) >= expected_count else None

    def _find_competing_channels(self, channel: Channel) -> list[Channel]:
        """Return the channels that could match the same value as `channel`, including itself."""
        return [
            other
            for other in self.channels.values()
            if other.dimension == channel.dimension
            and (not self._codec.has_displays or other.display == channel.display)
        ]

    def _get_occurrence(self, channel: Channel) -> int:
        return 1 if self._codec.has_displays else channel.occurrence

    def _check_selectors(self) -> None:
        for name, channel in self.channels.items():
            if self._codec.has_displays and channel.display is None:
                raise InputError(
                    "display-missing",
                    'the channel "{name}" does not say which display it is on.',
                    'Give it a "display": the number of that display on the meter, from 1.',
                    name=name,
                )
            selectors = [
                (competitor.display_unit, self._get_occurrence(competitor))
                for competitor in self._find_competing_channels(channel)
            ]
            if selectors.count((channel.display_unit, self._get_occurrence(channel))) > 1:
                raise InputError(
                    "ambiguous-channel",
                    'the values of the channel "{name}" look like those of another.',
                    'Give each its own "occurrence", or "display" on a lutron meter.',
                    name=name,
                )

    def _iter_unassigned_values(self, frame: Frame, assigned: list[FrameValue]) -> Iterator[tuple[str, FrameValue]]:
        counts: Counter[str] = Counter()
        for field in frame.fields:
            if field.label:
                yield field.label, field
            elif name := _DEFAULT_NAMES_BY_DIMENSION.get(field.unit.dimension):
                counts[name] += 1
                if not any(field is other for other in assigned):
                    number = field.display or counts[name]
                    yield (f"{name}_{number}" if field.display or number > 1 else name), field


def decode_readings(codec: Codec, data: bytes) -> list[dict[str, FrameValue]]:
    """Decode `data` as a new stream in the format of `codec`, and return the readings of each frame."""
    decoder = type(codec)(codec.link, codec.channel_specs)
    router = ChannelRouter(decoder, include_unassigned=not codec.channels)
    return list(map(router.route_frame, decoder.feed(data)))


def apply_range_limit(channel: Channel, field: FrameValue) -> FrameValue:
    """Return `field`, or "out-of-range" if its value is outside the range of `channel`.

    A meter at rest reads under its range, or slightly under zero. That is accepted, as it is the zero reading.
    """
    low, high = channel.bounds
    if field.value is None or min(low, 0.0) - (high - low) / 10 <= field.value <= high + 1e-12 * abs(high):
        return field
    return replace(field, value=None, status="out-of-range")


def _get_window_size(period: int) -> int:
    return max(_MIN_WINDOW, 3 * period)


def _is_count_dither(values: list[float]) -> bool:
    """Return whether `values` has two close levels, as the counts n and n + 1 of a steady pulse rate do."""
    return len(set(values)) == 2 and max(values) - min(values) <= _MAX_PULSE_FRACTION * max(values)


def _is_current_loop(bounds: Interval) -> bool:
    """Return whether `bounds` is 4–20 mA, or that current across a resistor, such as 1–5 V."""
    return bounds[0] > 0 and math.isclose(bounds[1] / bounds[0], 5, rel_tol=0.01)


def _validate_signal(field: FrameValue, bounds: Interval, unit: Unit) -> FrameValue:
    """Return `field`, with a status in place of its value if the signal is faulty or outside `bounds`."""
    if field.value is None:
        return field
    low, high = bounds
    fraction = round((field.value - low) / (high - low), 9)
    has_live_zero = low > 0 and unit.dimension != "frequency"  # a turbine at rest sends no pulses
    if has_live_zero and _is_current_loop(bounds):  # the levels of NAMUR NE 43
        milliamperes = round(4 + 16 * fraction, 6)
        is_broken = not 3.6 < milliamperes < 21
        is_valid = 3.8 < milliamperes < 20.5
    else:
        is_broken = has_live_zero and field.value < low / 2
        is_valid = fraction <= 1 and (fraction >= -0.1 or 0 <= field.value < low)
    if is_broken:
        reason = Message(
            "a signal of {signal} means a broken loop or a failed transmitter", signal=unit.format_value(field.value)
        )
        return replace(field, value=None, status="no-value", reason=reason)
    return field if is_valid else replace(field, value=None, status="out-of-range")
