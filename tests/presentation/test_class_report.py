"""The class report, on synthetic runs with known input errors."""

import math
import re
import shutil
from pathlib import Path

import pytest

import labrig
from labrig.presentation.report.class_chart import build_class_chart
from labrig.presentation.report.run_summary import summarize_run


def create_blasius_run(seed, *, length="1 m", unit="L/s", misread=1.0):
    """Create the lines of a run with water at 20 °C in a smooth pipe of 20 mm and 1 m."""
    rows = []
    for index in range(5):
        flow = 0.3 + 0.1 * index + 0.007 * seed
        velocity = flow / 1000 / (math.pi * 0.01**2)
        dp = 0.3164 / (velocity * 0.02 / 1.0034e-6) ** 0.25 / 0.02 * 998.2 * velocity**2 / 2
        rows.append(f"{flow:.3f},{dp * (misread if index == 2 else 1):.1f}")
    head = ("Synthetic", "protocol,water-friction", "diameter,20 mm", f"length,{length}", "temperature,20 °C")
    return (*head, f"flow [{unit}] ±1 %,dp [Pa] ±5", *rows)


@pytest.fixture
def class_directory(write_sheet, cases, tmp_path):
    runs = {f"sound-{index}": create_blasius_run(index) for index in range(4)}
    runs |= {"unit": create_blasius_run(4, unit="L/min"), "length": create_blasius_run(5, length="1.5 m")}
    runs |= {"misread": create_blasius_run(6, misread=1.4), "twin": (*create_blasius_run(1), "")}
    runs |= {"broken": (*create_blasius_run(7), "much,1")}
    for name, lines in runs.items():
        write_sheet(*lines, name=f"class/{name}.csv")
    shutil.copy(cases["wall"], tmp_path / "class" / "wall.csv")
    return tmp_path / "class"


def test_only_runs_with_input_errors_are_flagged(class_directory, tmp_path, read_report_text):
    report = labrig.report_class(class_directory, tmp_path / "class.html")
    issues = {Path(source).stem: " ".join(remarks) for source, remarks in report.doubts.items()}
    assert sorted(issues) == ["length", "misread", "twin", "unit"]
    assert "flow in L/s, not L/min" in issues["unit"]
    assert re.search(r"one factor, 0\.67.* l = 1\.5 m, where most of the class has 1 m", issues["length"])
    assert issues["misread"].count("likely wrong at point 3.") == 1
    assert "sound-1.csv" in issues["twin"]
    order = (
        "Runs reduced: 9.*Friction loss.*Figure 1.*need a look.*porous wall.*Figure 2.*could not be read.*broken.csv"
    )
    assert re.search(order, text := read_report_text(report.path))
    assert str(tmp_path) not in text


def test_chart_plots_difference_of_each_run(class_directory):
    runs = {
        index: summarize_run(labrig.reduce(class_directory / f"{name}.csv"))
        for index, name in enumerate(["sound-0", "length", "unit"], 1)
    }
    sound, length, unit = build_class_chart(runs, []).panels[1].points
    assert (sound.y, length.y, unit.y) == tuple(
        pytest.approx([difference] * 5, abs=0.6) for difference in (0, -33.3, 60)
    )


def test_command_writes_report_and_prints_file_error(class_directory, cli, tmp_path, read_report_text):
    process = cli("report", "class", "--class", "-o", "class.pdf", "--lang", "ru")
    assert (process.returncode, "4 of 9" in process.stdout, "broken.csv" in process.stderr) == (2, True, True)
    assert "Опыты, требующие проверки" in read_report_text(tmp_path / "class.pdf")
