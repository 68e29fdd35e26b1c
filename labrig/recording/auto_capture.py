"""Hands-free recording: log every meter, and count down to a capture whenever all have settled at a new level."""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import median

from labrig.core.diagnostics import InputError
from labrig.core.messages import Message, join_messages
from labrig.instruments.live_meter import LiveMeter, has_drift
from labrig.protocol.prompts import PromptField
from labrig.protocol.rig import ChannelBinding
from labrig.recording.commands import Answer
from labrig.recording.meter_set import CONNECT_METER_REMEDY
from labrig.recording.prompts import Prompt, select_capturable_fields
from labrig.recording.session import RecordingSession
from labrig.session.file_format import Entry, get_si_value
from labrig.session.header import get_meter_identifier

SETTLING_SECONDS = 3.0  # for which every meter must be steady
COUNTDOWN_SECONDS = 3.0  # from then until the capture
STALE_SAMPLE_SECONDS = 30.0  # a channel may stop while its meter continues

_MIN_SAMPLE_COUNT = 8  # for assessing a channel
_MIN_RELATIVE_CHANGE = 0.03  # a smaller change of the reading is not a new valve setting


@dataclass(frozen=True, slots=True)
class CaptureStatus:
    """The reason for waiting, or the countdown to capturing the fields `names`."""

    message: Message
    names: tuple[str, ...] = ()
    is_due: bool = False


@dataclass(eq=False)
class _ChannelMonitor:
    """Tracks whether one channel has settled, and whether it has left the level of its last capture."""

    name: str
    binding: ChannelBinding
    meter: LiveMeter
    entry: Entry | None = None  # the last capture
    captured_level: float | None = None  # None once the readings have left it
    values: list[float] = field(default_factory=list)  # the recent samples; empty if they are too few

    @property
    def is_settled(self) -> bool:
        resolution = self.binding.channel_spec.si_resolution
        return bool(self.values) and not has_drift(self.values, resolution) and self.is_near(median(self.values))

    def is_near(self, level: float) -> bool:
        """Compare `level` with the median of the latest samples, which ignores a single spike."""
        noise = median(abs(later - earlier) for earlier, later in pairwise(self.values))
        tolerance = max(_MIN_RELATIVE_CHANGE * abs(level), 3 * noise, 1.5 * self.binding.channel_spec.si_resolution)
        return abs(median(self.values[-_MIN_SAMPLE_COUNT:]) - level) <= tolerance

    def update_values(self) -> None:
        window_start = time.monotonic() - SETTLING_SECONDS
        samples = self.meter.get_recent_samples(self.binding.channel) if self.meter.state == "live" else []
        count = max(_MIN_SAMPLE_COUNT, sum(sample.monotonic_time > window_start for sample in samples))
        values = [
            sample.value
            for sample in samples[-count:]
            if sample.value is not None and sample.monotonic_time > window_start - STALE_SAMPLE_SECONDS
        ]
        self.values = values if len(values) == count else []
        if self.values and self.captured_level is not None and not self.is_near(self.captured_level):
            self.captured_level = None


class AutoCapture:
    """Monitors and logs the meters of `session`. A front end polls the status, and captures when it is due."""

    def __init__(self, session: RecordingSession, on_log_failure: Callable[[InputError], None]) -> None:
        self._session = session
        self._lock = threading.Lock()
        meter_set = session.meter_set
        self._monitors: dict[tuple[str | None, str | None], _ChannelMonitor] = {}  # by meter and channel
        for name, binding in meter_set.get_live_channels().items():
            self._monitors[binding.meter, binding.channel] = _ChannelMonitor(
                name, binding, meter_set.meters[binding.meter]
            )
            meter_set.start_background_logging(name, on_log_failure)
        if not self._monitors:
            raise InputError("no-meter", "hands-free recording needs a connected meter.", CONNECT_METER_REMEDY)
        self._prompt: Prompt | None = None
        self._capture_time: float | None = None  # the end of the running countdown

    def skip_optional_step(self) -> None:
        """Skip a step that has only optional typed fields, such as a label, unless the user went back to it."""
        prompt = self._session.get_prompt()
        is_optional = prompt.kind == "point" and all(
            field.optional and not field.meter for field in prompt.pending_fields
        )
        if is_optional and self._session.state.lines[-1]["kind"] != "undo":
            self._session.execute(Answer({field.name: "" for field in prompt.pending_fields}, position=prompt.position))

    def poll_status(self) -> CaptureStatus:
        with self._lock:
            if not self._prompt or self._prompt.position != self._session.state.position:
                self.skip_optional_step()
                self._prompt = self._session.get_prompt()
                self._capture_time = None
                self._update_captured_levels()
            for monitor in self._monitors.values():
                monitor.update_values()
            alternatives = self._prompt.alternatives if self._prompt.kind == "point" else ()
            fields = next(filter(None, map(select_capturable_fields, alternatives)), [])
            if reason := self._find_wait_reason(fields):
                self._capture_time = None
                return CaptureStatus(reason)
            self._capture_time = self._capture_time or time.monotonic() + COUNTDOWN_SECONDS
            seconds = max(math.ceil(self._capture_time - time.monotonic()), 0)
            message = Message("All meters have settled. They are read in {seconds} s.", seconds=seconds)
            return CaptureStatus(message, tuple(field.name for field in fields), is_due=not seconds)

    def skip_current_level(self) -> None:
        """Start no countdown until the readings have changed."""
        with self._lock:
            for monitor in self._monitors.values():
                if monitor.values:
                    monitor.captured_level = median(monitor.values)

    def _update_captured_levels(self) -> None:
        """Take the levels from the session, which includes manual captures and those before a restart."""
        state = self._session.state
        last_point = next(reversed(state.points.values()), None)
        readings = last_point.readings if last_point and not last_point.exclusion else {}
        for name, entry in (readings | state.draft.values).items():
            if (
                isinstance(entry, Entry)
                and entry.source
                and (binding := self._session.meter_set.get_live_binding(name))
            ):
                monitor = self._monitors[binding.meter, binding.channel]
                if entry is not monitor.entry:
                    monitor.entry = entry
                    monitor.captured_level = entry.value.si

    def _find_wait_reason(self, fields: list[PromptField]) -> Message | None:
        if not fields:
            return Message("The meters are being logged. This step is answered by hand.")
        state = self._session.state
        monitors = self._monitors.values()
        requested = [self._monitors[field.meter, field.channel] for field in fields]
        unsettled_meters = dict.fromkeys(
            get_meter_identifier(monitor.binding)
            for monitor in monitors
            if not monitor.is_settled and (monitor.values or monitor in requested)
        )
        if unsettled_meters:
            return Message("Waiting for {meters} to settle.", meters=join_messages(unsettled_meters))
        flow_dependent = [monitor for monitor in requested if not state.protocol.get_quantity(monitor.name).ambient]
        if flow_dependent and all(
            monitor.is_near(get_si_value(state.zeros, monitor.name) or 0.0) for monitor in flow_dependent
        ):
            return Message("Waiting for the flow to start.")
        # A draft continues at the same flow, unless a probe must be moved for its next reading.
        drafted = {monitor for monitor in monitors if monitor.entry and monitor.entry in state.draft.values.values()}
        continues_draft = drafted and drafted.isdisjoint(flow_dependent)
        if not continues_draft and all(monitor.captured_level is not None for monitor in flow_dependent or requested):
            return Message("Waiting for the readings to change.")
        return None
