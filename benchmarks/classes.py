"""A class of 300 files against one of them: sessions, and messy workbooks that a recipe explains."""

import json
import math
import random
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

import xlsxwriter

from benchmarks.commands import SESSION
from benchmarks.measuring import LABRIG, Measurement, create_process_job, measure_best_times

FILE_COUNT, POINT_COUNT = 300, 8
RECIPE = """protocol = "water-friction"

[columns]
"Tank" = "volume [L]"
"Watch" = "time [s]"
"Left" = "h_1 [mm]"
"Right" = "h_2 [mm]"

[set]
length = "1.5 m"
"""


def measure(output_directory: Path) -> Iterator[Measurement]:
    (sessions := output_directory / "sessions").mkdir()
    for student in range(FILE_COUNT):
        shutil.copy(SESSION, sessions / f"{student}.jsonl")
    yield _compare_with_one_file("sessions", sessions, maximum=4)

    (workbooks := output_directory / "workbooks").mkdir()
    (recipe := output_directory / "recipe.toml").write_text(RECIPE, "utf-8")
    expected_flows = {
        str(path := workbooks / f"{index}.xlsx"): write_workbook(path, index) for index in range(FILE_COUNT)
    }
    completed = subprocess.run(
        [*LABRIG, "reduce", workbooks, "--recipe", recipe, "--json"], check=True, capture_output=True
    )
    for run in json.loads(completed.stdout)["runs"]:
        flows = [point["results"]["flow"]["value"] for point in run["points"]]
        assert all(math.isclose(*pair) for pair in zip(flows, expected_flows.pop(run["source"]), strict=True))
    assert not expected_flows
    yield _compare_with_one_file("messy workbooks with a recipe", workbooks, "--recipe", recipe, maximum=8)


def _compare_with_one_file(description: str, directory: Path, *options: object, maximum: float) -> Measurement:
    jobs = (create_process_job(*LABRIG, "reduce", runs, *options) for runs in (min(directory.iterdir()), directory))
    single_seconds, total_seconds = measure_best_times(*jobs, repeats=10, min_seconds=2)
    return Measurement(
        f"a class of {FILE_COUNT} {description} / one",
        total_seconds / single_seconds,
        f"{total_seconds:.2f} s, {single_seconds:.2f} s",
        maximum=maximum,
    )


def write_workbook(path: Path, student: int) -> list[float]:
    """Write a synthetic workbook, and return its flows in m³/s.

    Each has a title, constants, a header in a student's own words, numbers typed as text, a column of the student's
    own results, a mean, a remark and a worksheet of notes. The table starts at another cell from one to the next.
    """
    rng, flows = random.Random(student), []
    top, left = 6 + rng.randrange(4), rng.randrange(3)
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet("Lab 2")
        sheet.merge_range(0, 0, 0, 5, f"Pipe friction, synthetic bench {student}")
        sheet.write_row(2, left, ["Diameter", "16 mm"])
        sheet.write_row(3, left, ["Water temperature", rng.randint(14, 22), "°C"])
        sheet.write_row(top, left, ["No.", "Tank", "Watch", "Left", "Right", "my result"])
        for number in range(1, POINT_COUNT + 1):
            seconds = round(10e-3 / ((0.6 + 0.15 * number) * math.pi * 0.008**2) * rng.uniform(0.97, 1.03), 1)
            speed = 10e-3 / seconds / (math.pi * 0.008**2)
            right = rng.randint(100, 150)
            loss = round(140 * speed**1.75 * rng.uniform(0.97, 1.03))
            time = str(seconds) if rng.random() < 0.2 else seconds
            sheet.write_row(top + number, left, [number, 10, time, right + loss, right, round(speed, 2)])
            flows.append(10e-3 / seconds)
        sheet.write_row(top + POINT_COUNT + 1, left, ["Mean", "", "", "", "", 1.3])
        sheet.write(top + POINT_COUNT + 3, left, "The left tube had a bubble at first.")
        book.add_worksheet("Notes").write(0, 0, "Hand in by Friday.")
    return flows
