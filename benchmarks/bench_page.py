"""How soon a saved point is on the screen with its result in a session of 200 points, and how a long sheet scrolls."""

import statistics
import time
from collections.abc import Iterator
from itertools import cycle
from pathlib import Path

from playwright.sync_api import Page, sync_playwright

from benchmarks.measuring import Measurement
from labrig.api.engine import open_session
from labrig.experiments.grids import PUBLISHED_GRIDS
from labrig.recording.commands import Answer
from tests.web.processes import NO_BROWSER, Bench, find_chromium, launch
from tests.web.student import Student

POINT_COUNT, TIMED_POINT_COUNT, ROW_COUNT = 200, 6, 100_000
_SESSIONS = {"air-friction": ("testo-512", "testo-425", "testo-625"), "drain-down": ("thermometer",)}  # their meters

# From the press of Save to the frame after the one that holds the reply. Gives null unless it brought a result.
_SAVE = """() => new Promise((resolve) => {
    const results = () => Number(document.querySelector("tr:has(.main)").dataset.point);
    const [before, status] = [results(), document.querySelector(".step .status")];
    const watcher = new MutationObserver(() => {
        if (status.dataset.kind === "waiting") return;
        watcher.disconnect();
        const brought = results() > before;
        requestAnimationFrame(() => setTimeout(() => resolve(brought ? performance.now() - start : null)));
    });
    const start = performance.now();
    document.querySelector(".step form > button").click();
    watcher.observe(status, {attributes: true});
})"""

# From a jump of the scroll bar to the frame that shows the cells there.
_JUMP = """(share) => new Promise((resolve) => {
    const grid = document.querySelector(".cell-grid");
    const last = () => [...grid.querySelectorAll("[data-cell^=A]")].at(-1);
    const [before, start] = [last().dataset.cell, performance.now()];
    grid.scrollTop = share * grid.scrollHeight;
    const look = () => last().dataset.cell !== before && last().textContent
        ? resolve(performance.now() - start) : requestAnimationFrame(look);
    look();
})"""


def measure(output_directory: Path) -> Iterator[Measurement]:
    if not find_chromium():
        raise RuntimeError(NO_BROWSER)
    for protocol, meters in _SESSIONS.items():
        _record_session(output_directory / f"{protocol}.jsonl", protocol, meters)
    bench = Bench(output_directory)
    try:
        with sync_playwright() as playwright:
            page = launch(playwright).new_page(locale="en-GB")
            for protocol in _SESSIONS:
                page.goto(f"{bench.url}/#/session/{protocol}.jsonl")
                times = _time_points(page)
                detail = f"median {statistics.median(times):.0f} ms, slowest of {len(times)} points"
                description = f"bench page, {protocol}: from Save to the result at {POINT_COUNT} points, ms"
                yield Measurement(description, max(times), detail, maximum=200)
            yield from _measure_long_sheet(page, bench)
    finally:
        bench.stop()


def _measure_long_sheet(page: Page, bench: Bench) -> Iterator[Measurement]:
    rows = "".join(f"{0.2 + index / 1e6:.6f},{600 + index / 200:.3f}\n" for index in range(ROW_COUNT))
    head = "synthetic\ndiameter,20 mm\nlength,2 m\ntemperature,20 °C\n\nflow [L/s],dp [Pa]\n"
    (bench.directory / "long.csv").write_text(head + rows, "utf-8")
    sizes, start = [], time.perf_counter()
    page.on(
        "response",
        lambda response: "/api/cells/" in response.url and sizes.append(int(response.headers["content-length"])),
    )
    page.goto(f"{bench.url}/#/sheet/long.csv")
    page.locator("[data-cell=A7]", has_text="0.2").wait_for(timeout=120_000)
    description, opening = f"bench page, a sheet of {ROW_COUNT} rows", time.perf_counter() - start
    times = [page.evaluate(_JUMP, share) for share in (0.5, 1, 0.25, 0.75, 0.1, 0.9)]
    detail = f"median {statistics.median(times):.0f} ms, slowest of {len(times)}; it opened in {opening:.1f} s"
    yield Measurement(f"{description}: from a scroll jump to its cells, ms", max(times), detail, maximum=200)
    detail = f"{sum(sizes)} bytes in {len(sizes)} requests"
    yield Measurement(
        f"{description}: the share that those jumps fetched, %", 100 * sum(sizes) / len(rows), detail, maximum=5
    )


def _record_session(path: Path, protocol: str, meters: tuple[str, ...]) -> None:
    """Each point of air has eight sections and a label of its own, and so verdicts of its own."""
    grids = cycle(["bare", *PUBLISHED_GRIDS])
    with open_session(path, protocol, simulate=True, ports=dict.fromkeys(meters)) as session:
        while len(session.state.points) < POINT_COUNT:
            prompt = session.get_prompt()
            field = prompt.pending_fields[0]
            answer = next(grids) if field.kind == "word" else "" if field.name == "label" else field.default
            assert session.execute(Answer({field.name: answer}, confirmed=True)).saved


def _time_points(page: Page) -> list[float]:
    """The simulated meters go on sending meanwhile. A reading of one is typed, since a burst takes its own time."""
    student, times = Student(page), []
    student.row(POINT_COUNT).wait_for()
    while len(times) < TIMED_POINT_COUNT:
        for field in page.locator(".step .entry input").all():
            if not field.input_value():
                reading = student.step.locator(".value").inner_text().replace("−", "-")
                field.evaluate("(input, text) => { input.value = text }", reading)
        if (elapsed_ms := page.evaluate(_SAVE)) is not None:
            times.append(elapsed_ms)
        assert student.step.locator(".status").get_attribute("data-kind") == "good", student.step.inner_text()
        page.wait_for_timeout(400)  # for the meter to show the next quantity
    return times
