"""Connect the meters of one session, read them in bursts, log their samples, and record their outages."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, suppress
from functools import partial

from labrig.core.diagnostics import InputError, format_name_suggestion
from labrig.core.messages import Message, join_messages
from labrig.instruments.live_meter import LiveMeter, MeterEvent, Sample
from labrig.model.values import Value
from labrig.protocol.rig import ChannelBinding, ChannelBindings, find_binding
from labrig.session.file_format import Entry
from labrig.session.journal import Journal
from labrig.session.sample_log import build_log_fields
from labrig.simulation.instruments import SimulatedInstruments

type PortOverrides = Mapping[str, str | None]  # by meter, replacing the rig's port; None is the keyboard

CONNECT_METER_REMEDY = Message("Give its meter a port in the rig file, or type the value.")

_DEFAULT_SAMPLE_COUNT = 10  # in a burst
_MIN_SAMPLE_TIMEOUT_SECONDS = 5.0  # for each sample of a burst; a link's longer timeout takes precedence
_LOG_INTERVAL_SECONDS = 1.0  # the most of a log that a crash can lose
_LOG_RETRY_SECONDS = 30.0
_POLL_TIMEOUT_SECONDS = 0.05  # a blocking wait delays KeyboardInterrupt on Windows


class MeterSet:
    """The live meters of one session. A synthetic session gets simulated ones, which send every `period` seconds."""

    def __init__(
        self,
        journal: Journal,
        bindings: ChannelBindings,
        port_overrides: PortOverrides,
        on_event: Callable[[MeterEvent], None] | None,
        period: float,
    ) -> None:
        self._journal = journal
        self._bindings = bindings
        self._on_event = on_event
        self._closing = threading.Event()
        self._logged_names: set[str] = set()
        instruments = {binding.meter: binding.instrument for binding in bindings.values()}
        for name in port_overrides.keys() - instruments.keys():
            raise InputError(
                "unknown-meter",
                'this session has no meter "{name}".',
                format_name_suggestion(name, instruments),
                name=name,
            )
        ports = {binding.meter: binding.port for binding in bindings.values()} | dict(port_overrides)
        self.simulation = (
            SimulatedInstruments(journal.state, bindings, period) if journal.state.header.synthetic else None
        )
        with ExitStack() as stack:
            if self.simulation:
                ports = {name: stack.enter_context(meter).port for name, meter in self.simulation.meters.items()}
                ports |= {name: None for name, port in port_overrides.items() if port is None}
            self.meters = {
                name: stack.enter_context(LiveMeter(name, instruments[name], port, self._record_gap))
                for name, port in ports.items()
                if port
            }
            self._exit_stack = stack.pop_all()

    def close(self) -> None:
        self._closing.set()
        self._exit_stack.close()

    def get_live_binding(self, name: str) -> ChannelBinding | None:
        """Return the binding of the quantity `name`, if its meter has a port."""
        binding = find_binding(self._bindings, name)
        is_live = binding and binding.meter in self.meters and self.meters[binding.meter].can_read(binding.channel)
        return binding if is_live else None

    def get_live_channels(self) -> dict[str, ChannelBinding]:
        """Return one binding for each live channel, by the name of its first quantity."""
        channels: dict[tuple[str, str], tuple[str, ChannelBinding]] = {}
        for name in self._bindings:
            if binding := self.get_live_binding(name):
                channels.setdefault((binding.meter, binding.channel), (name, binding))
        return dict(channels.values())

    def update_simulation(self, names: Sequence[str], *, running: bool) -> None:
        """Set the simulated rig, if any, to the session's state, with its probes where `names` are read."""
        if self.simulation:
            with self._journal.lock:
                self.simulation.update_from_session(self._journal.state, names, running=running)

    def read_bursts(
        self, names: Sequence[str], sample_count: int | None, *, zero: bool
    ) -> Iterator[tuple[str, Future[Entry]]]:
        """Read a burst for each of `names` simultaneously, and yield each as soon as it completes or fails."""
        bindings = {name: self._require_live_binding(name) for name in names}
        if len({(binding.meter, binding.channel) for binding in bindings.values()}) < len(bindings):
            identifiers = join_messages(map(self._journal.state.protocol.get_identifier, names))
            raise InputError(
                "shared-channel",
                "one channel of a meter cannot read {names} at once.",
                "Read them one after another.",
                names=identifiers,
            )
        self.update_simulation(names, running=not zero)
        sample_count = max(sample_count or _DEFAULT_SAMPLE_COUNT, 1)
        pending = {_run_in_daemon(partial(self._read_burst, bindings[name], sample_count)): name for name in bindings}
        while pending:
            for future in wait(pending, _POLL_TIMEOUT_SECONDS, FIRST_COMPLETED).done:
                yield pending.pop(future), future

    def log_samples(self, name: str, seconds: float) -> int:
        """Log every sample of the quantity `name` for `seconds`, or until closing. Return the count."""
        binding = self._require_live_binding(name)
        sample_count = 0
        deadline = time.monotonic() + seconds
        with self.meters[binding.meter].subscribe() as subscription:
            while time.monotonic() < deadline and not self._closing.is_set():
                batch: list[Sample | None] = []
                batch_deadline = min(deadline, time.monotonic() + _LOG_INTERVAL_SECONDS)
                try:
                    while time.monotonic() < batch_deadline and not self._closing.is_set():
                        batch.append(subscription.get_next(_POLL_TIMEOUT_SECONDS))
                finally:  # also on KeyboardInterrupt
                    batch += iter(partial(subscription.get_next, 0), None)
                    samples = [
                        (sample.monotonic_time + self._journal.clock_offset, sample.value, sample.status)
                        for sample in batch
                        if sample and sample.channel == binding.channel
                    ]
                    if samples:
                        self._journal.append("log", build_log_fields(name, samples))
                sample_count += len(samples)
                if subscription.dropped_count:
                    text = f"The log of {name} fell behind, and lost {subscription.dropped_count} samples before this."
                    self._journal.append("note", {"text": text})
                    subscription.dropped_count = 0
        return sample_count

    def start_background_logging(self, name: str, on_failure: Callable[[InputError], None]) -> None:
        """Log the quantity `name` in a thread until closing. Retry after a failure, such as a full disk."""
        self._require_live_binding(name)
        if name in self._logged_names:
            return
        self._logged_names.add(name)

        def run_logging_loop() -> None:
            while not self._closing.is_set():
                try:
                    self.log_samples(name, math.inf)
                except InputError as error:
                    on_failure(error)
                    self._closing.wait(_LOG_RETRY_SECONDS)

        self._exit_stack.callback(_run_in_daemon(run_logging_loop).result)

    def _read_burst(self, binding: ChannelBinding, sample_count: int) -> Entry:
        if self.simulation:
            self.simulation.wait_for_update(binding.meter)
        meter = self.meters[binding.meter]
        timeout = max(_MIN_SAMPLE_TIMEOUT_SECONDS, meter.silence_timeout) * (sample_count + 1)
        burst = meter.read_burst(binding.channel, sample_count, timeout)
        value = Value(burst.mean, binding.channel_spec.display_unit)
        return Entry(value, burst.values, source=binding.meter, is_drifting=burst.is_drifting)

    def _require_live_binding(self, name: str) -> ChannelBinding:
        if binding := self.get_live_binding(name):
            return binding
        raise InputError(
            "no-meter",
            "no meter is connected for {name}.",
            CONNECT_METER_REMEDY,
            name=self._journal.state.protocol.get_identifier(name),
        )

    def _record_gap(self, event: MeterEvent) -> None:
        if self._closing.is_set():
            return
        with suppress(InputError):  # a full disk is reported with the next reading
            self._journal.append("gap", {"meter": event.meter, "state": event.kind, "message": event.message})
        if self._on_event:
            self._on_event(event)


def _run_in_daemon[T](function: Callable[[], T]) -> Future[T]:
    """Call `function` in a daemon thread. An executor's threads would delay the exit after Ctrl-C."""
    future = Future[T]()

    def run_function() -> None:
        try:
            future.set_result(function())
        except Exception as error:  # `future.result()` raises it again
            future.set_exception(error)

    threading.Thread(target=run_function, daemon=True).start()
    return future
