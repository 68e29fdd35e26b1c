import time

import pytest


@pytest.fixture(autouse=True)
def skip_socket_close_delay(mocker):
    """pyserial sleeps 0.3 s there for the sake of slow bridges, and uses the clock for nothing else."""
    mocker.patch("serial.urlhandler.protocol_socket.time")


class SleepClock:
    """A replacement for `time` that advances only by the durations passed to `sleep`, and so ignores CPU contention."""

    def __init__(self):
        self._elapsed_seconds = 0.0

    def monotonic(self):
        return self._elapsed_seconds

    def sleep(self, seconds):
        time.sleep(seconds)
        self._elapsed_seconds += seconds


@pytest.fixture(autouse=True)
def use_sleep_clock_in_detection(mocker):
    """Detection listens for fixed durations, which a stalled process must not use up."""
    mocker.patch("labrig.instruments.detection.time", SleepClock())
