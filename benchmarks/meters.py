"""Continuous logging from a meter: memory must not grow with the length of the log."""

import time
import tracemalloc
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from benchmarks.measuring import Measurement
from labrig.instruments.live_meter import LiveMeter
from labrig.instruments.simulated_meter import SocketServer
from labrig.protocol.instrument import load_instrument

BATCH_SIZE = 500
EARLY_SAMPLE_COUNT, LATE_SAMPLE_COUNT = 10_000, 100_000  # the second is 14 hours at two samples a second


def measure(output_directory: Path) -> Iterator[Measurement]:
    traced_bytes = {}
    with closing(SocketServer()) as server, LiveMeter("m", load_instrument("testo-512"), server.port) as meter:
        while meter.state != "live":
            server.receive()
            server.send(b"3.9 m/s\n")
            time.sleep(0.05)
        tracemalloc.start()
        with meter.subscribe() as samples:
            for count in range(BATCH_SIZE, LATE_SAMPLE_COUNT + 1, BATCH_SIZE):
                server.send(b"0.012 hPa\n" * BATCH_SIZE)
                if not all(samples.get_next(30) for _ in range(BATCH_SIZE)):
                    raise RuntimeError(f"samples were lost: {meter.error_message}")
                if count in (EARLY_SAMPLE_COUNT, LATE_SAMPLE_COUNT):
                    traced_bytes[count] = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
    yield Measurement(
        f"memory of a live meter after {LATE_SAMPLE_COUNT:,} samples, over that after {EARLY_SAMPLE_COUNT:,}",
        traced_bytes[LATE_SAMPLE_COUNT] / traced_bytes[EARLY_SAMPLE_COUNT],
        f"{traced_bytes[LATE_SAMPLE_COUNT] / 1e3:.0f} kB and {traced_bytes[EARLY_SAMPLE_COUNT] / 1e3:.0f} kB",
        maximum=1.2,
    )
