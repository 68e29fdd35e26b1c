"""A meter that a background thread reads continuously, and reconnects after a failure."""

import math
import statistics
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Literal, Self

from labrig.core.diagnostics import NO_LOCATION, InputError, Location, add_error_location
from labrig.core.messages import Message
from labrig.instruments.codecs.base import ValueStatus
from labrig.instruments.codecs.registry import create_codec
from labrig.instruments.codecs.routing import ChannelRouter
from labrig.instruments.connections import (
    DIAGNOSTIC_BUFFER_BYTES,
    POLL_INTERVAL_SECONDS,
    BusConnection,
    Connection,
    ReceivedChunk,
    check_port,
    open_connection,
)
from labrig.instruments.troubleshooting import diagnose_stream
from labrig.model.units import Unit
from labrig.protocol.instrument import Instrument
from labrig.protocol.rig import get_channel

SUBSCRIPTION_CAPACITY = 10_000

type MeterState = Literal["connecting", "live", "silent", "lost"]

RECENT_SAMPLE_COUNT = 600  # per channel
_RECONNECT_DELAY_SECONDS = 0.25
_GRACE_PERIOD_SECONDS = 2.0  # how long a burst waits for a meter that has already failed
_REOPEN_AFTER_SECONDS = 30.0  # a bridge that lost its power leaves a connection that is silent for ever


@dataclass(frozen=True, slots=True)
class Sample:
    monotonic_time: float
    channel: str
    value: float | None  # in SI; None unless the status is "ok"
    unit: Unit  # in which the meter sent it
    status: ValueStatus
    reason: str  # the cause of a missing value, if known


@dataclass(frozen=True, slots=True)
class Burst:
    """Consecutive values of one channel, in SI."""

    values: list[float]
    mean: float
    is_drifting: bool


def has_drift(values: Sequence[float], resolution: float) -> bool:
    """Return whether evenly spaced `values` have a trend that neither their scatter nor `resolution` explains.

    >>> has_drift([10.0, 10.2, 10.4, 10.6, 10.8], 0.1), has_drift([10.0, 10.0, 10.1, 10.1, 10.1], 0.1)
    (True, False)
    """
    count = len(values)
    if count < 4 or min(values) == max(values):
        return False
    slope, intercept = statistics.linear_regression(range(count), values)
    dof = count - 2
    scatter = math.sqrt(math.fsum((value - intercept - slope * index) ** 2 for index, value in enumerate(values)) / dof)
    slope_error = scatter * math.sqrt(12 / (count**3 - count))
    critical_value = 3.29 * math.exp(3.4 / dof)  # close to Student's t for one false alarm in a thousand
    return abs(slope) * (count - 1) > 2 * max(resolution, scatter) and abs(slope) > critical_value * slope_error


class Subscription:
    """A bounded queue of samples for one reader. On overflow it drops the oldest, and `dropped_count` counts them."""

    def __init__(self, sent_after: float) -> None:
        self.sent_after = sent_after
        self.dropped_count = 0
        self._samples: deque[Sample] = deque(maxlen=SUBSCRIPTION_CAPACITY)
        self._condition = threading.Condition()

    def put(self, sample: Sample) -> None:
        with self._condition:
            self.dropped_count += len(self._samples) == self._samples.maxlen
            self._samples.append(sample)
            self._condition.notify()

    def get_next(self, timeout: float) -> Sample | None:
        """Return the oldest unread sample, or None if none arrives within `timeout` seconds."""
        with self._condition:
            return self._samples.popleft() if self._condition.wait_for(lambda: self._samples, timeout) else None


@dataclass(frozen=True, slots=True)
class MeterEvent:
    meter: str
    kind: Literal["lost", "back"]
    message: Message


class LiveMeter:
    """`on_event` is called in the meter's thread at the start and at the end of each gap. It must not raise.

    With `include_unassigned`, values that belong to no channel of `instrument` become samples too.
    """

    def __init__(
        self,
        name: str,
        instrument: Instrument,
        port: str,
        on_event: Callable[[MeterEvent], None] = lambda _: None,
        *,
        include_unassigned: bool = False,
    ) -> None:
        self.name = name
        self.instrument = instrument
        self.port = port
        self._location = Location(details=(name,))
        with add_error_location(self._location):
            self._codec = create_codec(instrument)
            check_port(self._codec, port)
            self._router = ChannelRouter(self._codec, include_unassigned=include_unassigned)
        self.state: MeterState = "connecting"
        self._on_event = on_event
        self.error: InputError | None = None
        self._gap_count = 0
        self._undecided_channels: set[str] = set()  # those that may yet prove to be several sensors
        self._recent_samples: defaultdict[str, deque[Sample]] = defaultdict(lambda: deque(maxlen=RECENT_SAMPLE_COUNT))
        self._subscriptions: list[Subscription] = []
        self._lock = threading.Lock()
        self._stop_event = threading.Event()
        self._thread = threading.Thread(target=self._run_connection_loop, name=name, daemon=True)

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        """Start the thread. A stopped meter cannot be restarted."""
        self._thread.start()

    def stop(self) -> None:
        self._stop_event.set()
        self._thread.join(_GRACE_PERIOD_SECONDS)  # a thread that is blocked in a system call is abandoned

    @property
    def error_message(self) -> Message | None:
        """The message of the current failure, with its remedy and the last bytes received."""
        failure = self.error
        return failure.message if failure else None

    @property
    def silence_timeout(self) -> float:
        return self._codec.silence_timeout

    def can_read(self, channel: str) -> bool:
        """Return whether the link transmits `channel`. Any other channel is entered manually."""
        return channel in self._router.channels

    def get_recent_samples(self, channel: str) -> list[Sample]:
        """Return the latest samples of `channel`, oldest first. They may precede a gap."""
        with self._lock:
            return list(self._recent_samples.get(channel, ()))

    def read_burst(self, channel: str, count: int, timeout: float) -> Burst:
        """Read `count` consecutive values of `channel` sent after this call, within `timeout` seconds."""
        resolution = get_channel(self.instrument, channel).si_resolution
        start_time = time.monotonic()
        gap_count = self._gap_count
        samples: list[Sample] = []
        discard_count = 0 if self._codec.is_polled else 1  # an unprompted frame may hold an older measurement
        with self.subscribe(start_time) as subscription, add_error_location(self._location):
            while len(samples) < discard_count + count:
                elapsed_seconds = time.monotonic() - start_time
                self._check_link(gap_count, within_grace_period=elapsed_seconds < min(_GRACE_PERIOD_SECONDS, timeout))
                if elapsed_seconds > timeout:
                    if any(sample.status == "no-value" for sample in self.get_recent_samples(channel)[-1:]):
                        raise _create_no_value_error(channel)
                    raise InputError(
                        "sample-timeout",
                        "{received} of {count} samples of {channel} came in {timeout:g} s.",
                        "Check that the meter shows this quantity and is not on HOLD.",
                        received=len(samples[discard_count:]),
                        count=count,
                        channel=channel,
                        timeout=float(timeout),
                    )
                sample = subscription.get_next(0.05)
                if sample and sample.channel == channel and self._is_usable_sample(sample):
                    samples.append(sample)
            self._verify_single_sensor(channel, subscription, gap_count, timeout)
        values = [sample.value for sample in samples[discard_count:] if sample.value is not None]
        # statistics.mean is exact, so that equal values keep their digits.
        return Burst(values, statistics.mean(values), has_drift(values, resolution))

    def _verify_single_sensor(self, channel: str, subscription: Subscription, gap_count: int, timeout: float) -> None:
        """Read on until `channel` has enough history to rule out interleaved sensors. `timeout` is per sample."""
        if channel not in self._undecided_channels and not self.get_recent_samples(channel)[-1].reason:
            return
        deadline = time.monotonic() + timeout
        while True:
            with self._lock:
                is_undecided = channel in self._undecided_channels
                sample = subscription.get_next(0)
            if not sample and not is_undecided:
                return
            sample = sample or subscription.get_next(0.05)
            if sample and sample.channel == channel and self._is_usable_sample(sample):
                deadline = time.monotonic() + timeout
            self._check_link(gap_count, within_grace_period=False)
            if time.monotonic() > deadline:
                raise _create_no_value_error(channel)

    def _check_link(self, gap_count: int, *, within_grace_period: bool) -> None:
        """Raise if a gap has begun since `gap_count` was read, or if an earlier gap outlasts the grace period."""
        has_new_gap = self._gap_count != gap_count
        failure = self.error
        if failure and (has_new_gap or not within_grace_period):
            raise failure.with_changes(location=NO_LOCATION)
        if has_new_gap:
            raise InputError("connection-lost", "the meter was lost during the reading.", "Take the reading again.")

    def _is_usable_sample(self, sample: Sample) -> bool:
        """Return False for a blank sample. Raise for over-range, because the mean of the others would be too low."""
        if sample.status == "out-of-range":
            raise InputError(
                "sample-out-of-range",
                "{channel} is out of the meter's range.",
                "Check the connections, reduce the flow, or use another meter.",
                channel=sample.channel,
            )
        if sample.reason:
            raise InputError(
                "invalid-sample",
                "{channel} has no value: {reason}.",
                "Correct the link or the sensor's wiring, and take the reading again.",
                channel=sample.channel,
                reason=sample.reason,
            )
        if sample.status == "no-value" and not self._codec.marks_over_range:
            raise _create_no_value_error(sample.channel)
        return sample.status == "ok"

    @contextmanager
    def subscribe(self, sent_after: float = -math.inf) -> Iterator[Subscription]:
        """Subscribe to the future samples of all channels, that the meter sends after the time `sent_after`."""
        subscription = Subscription(sent_after)
        with self._lock:
            self._subscriptions.append(subscription)
        try:
            yield subscription
        finally:
            with self._lock:
                self._subscriptions.remove(subscription)

    def _run_connection_loop(self) -> None:
        while not self._stop_event.is_set():
            try:
                with closing(open_connection(self.instrument, self.port)) as connection:
                    self._read_connection(connection)
            except InputError as failure:
                if not self._stop_event.is_set():
                    self._record_failure("lost", failure)
            except Exception as error:  # a port's own driver may raise anything, and the thread must outlive it
                cause = Message("reading {port} failed ({reason}).", port=self.port, reason=repr(error))
                self._record_failure("lost", InputError("port-read-failed", cause, "Check the cable."))
            self._stop_event.wait(_RECONNECT_DELAY_SECONDS)

    def _read_connection(self, connection: Connection | BusConnection) -> None:
        timeout = self._codec.silence_timeout
        last_reading_time = time.monotonic()
        received = b""
        has_received = False
        last_diagnosis_time = last_reading_time
        while not self._stop_event.wait(POLL_INTERVAL_SECONDS):
            now = time.monotonic()
            try:
                chunk = connection.receive()
            except InputError as failure:
                self._record_failure("lost", failure)  # now, because closing the port takes a while
                return
            received = (received + chunk.data)[-DIAGNOSTIC_BUFFER_BYTES:]
            if self._publish_samples(chunk):
                last_reading_time = now
                received = b""
                has_received = True
                connection.codec.decode_error = None
            elif chunk.data and not has_received:  # a board that restarts as its port opens has only now begun
                last_reading_time = now
                has_received = True
            elif now - max(last_reading_time, last_diagnosis_time) > timeout:
                self._record_failure("silent", diagnose_stream(connection.codec, self.port, received))
                last_diagnosis_time = now
                if (
                    not received
                    and "://" in self.port
                    and now - last_reading_time > max(_REOPEN_AFTER_SECONDS, 3 * timeout)
                ):
                    return
                received = b""
                connection.codec.decode_error = None

    def _publish_samples(self, chunk: ReceivedChunk) -> bool:
        now = time.monotonic()
        readings = [*self._router.route_frame(frame).items() for frame in chunk.frames]
        if not readings:
            return False
        was_lost = self.error
        self.error = None
        self.state = "live"
        if was_lost:
            self._on_event(MeterEvent(self.name, "back", Message("{meter}: the meter is back.", meter=self.name)))
        with self._lock:
            self._undecided_channels = set(filter(self._router.needs_more_samples, self._router.channels))
            for name, field in readings:
                sample = Sample(now, name, field.value, field.unit, field.status, field.reason)
                self._recent_samples[name].append(sample)
                for subscription in self._subscriptions:
                    if chunk.earliest_send_time >= subscription.sent_after:
                        subscription.put(sample)
        return True

    def _record_failure(self, state: MeterState, failure: InputError) -> None:
        is_new_gap = self.error is None
        self.error = failure.with_changes(location=self._location)
        self._gap_count += is_new_gap
        self.state = state
        if is_new_gap:
            self._on_event(MeterEvent(self.name, "lost", self.error.message))


def _create_no_value_error(channel: str) -> InputError:
    return InputError(
        "sample-missing",
        "the meter shows no value for {channel}.",
        "Check that the probe is plugged in and the value is within its range.",
        channel=channel,
    )
