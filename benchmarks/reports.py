"""The report of the sample grid study, against a bare matplotlib script that draws the same figures."""

import json
import sys
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

import labrig
from benchmarks.measuring import LABRIG, Measurement, create_process_job, measure_best_times
from labrig.core.resources import get_data_directory
from labrig.presentation.charts.builder import charts_of
from labrig.presentation.charts.model import get_label_parts

# It is handed the finished numbers, and its labels are plain text.
_MATPLOTLIB = """
import json, sys
import matplotlib
matplotlib.use("Agg")
import matplotlib.pyplot as plt
import numpy as np

for panels in json.load(open(sys.argv[1])):
    figure, row = plt.subplots(1, len(panels), figsize=(6.7, 3), layout="constrained", squeeze=False)
    for axes, panel in zip(row[0], panels):
        for name in "xy":
            scale = "log" if panel[name]["log"] else "linear"
            axes.set(**{name + "label": panel[name]["label"], name + "scale": scale})
        for curve in panel["curves"]:
            x, y = np.array(curve["x"]), np.array(curve["y"])
            axes.plot(x, y, label=curve["label"])
            if curve["band"]:
                axes.fill_between(x, y * (1 - curve["band"]), y * (1 + curve["band"]), alpha=0.2)
        for points in panel["points"]:
            axes.errorbar(points["x"], points["y"], points["dy"], points["dx"], "o", label=points["label"])
    entries = {label: handle for axes in row[0] for handle, label in zip(*axes.get_legend_handles_labels())}
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=3, fontsize=7)
    figure.savefig(sys.argv[2], dpi=300)
    plt.close(figure)
"""


def measure(output_directory: Path) -> Iterator[Measurement]:
    study = get_data_directory("sample_runs") / "grid-study-synthetic"
    count = _save_charts(study, output_directory / "charts.json")
    for suffix, image in (("pdf", "svg"), ("html", "svg"), ("docx", "png")):
        labrig_seconds, matplotlib_seconds = measure_best_times(
            create_process_job(*LABRIG, "report", study, "-o", output_directory / f"report.{suffix}"),
            create_process_job(
                sys.executable,
                "-c",
                _MATPLOTLIB,
                output_directory / "charts.json",
                output_directory / f"figure.{image}",
            ),
            repeats=3,
        )
        description = f"the grid study's report as .{suffix}, over matplotlib starting and drawing its figures"
        yield Measurement(
            description,
            labrig_seconds / matplotlib_seconds,
            f"{labrig_seconds:.2f} s against {matplotlib_seconds:.2f} s, {count} figures",
            maximum=2,
        )
    for suffix in ("pdf", "docx"):
        short_seconds, long_seconds = measure_best_times(
            *(
                create_process_job(
                    *LABRIG,
                    "report",
                    _write_long_run(output_directory, point_count),
                    "-o",
                    output_directory / f"long.{suffix}",
                )
                for point_count in (1000, 10_000)
            ),
            repeats=1,
        )
        description = f"the report of 10,000 points as .{suffix}, over that of 1,000"
        yield Measurement(
            description, long_seconds / short_seconds, f"{long_seconds:.2f} s against {short_seconds:.2f} s", maximum=10
        )


def _write_long_run(output_directory: Path, count: int) -> Path:
    header = "Synthetic\nprotocol,water-friction\ndiameter,16 mm\nlength,1.5 m\ntemperature,15 °C\n"
    speeds = (1 + index / count for index in range(count))
    rows = "".join(f"{speed},{1400 * speed**1.75:.1f}\n" for speed in speeds)
    (path := output_directory / f"{count}.csv").write_text(f"{header}velocity [m/s] ±1 %,dp [Pa] ±5\n{rows}", "utf-8")
    return path


def _save_charts(study: Path, path: Path) -> int:
    def serialize_part(part: object, label: object) -> dict[str, object]:
        return asdict(part) | {"label": "".join(get_label_parts(label))}

    charts = [
        [
            {name: serialize_part(axis, axis.label) for name, axis in (("x", panel.x), ("y", panel.y))}
            | {
                name: [serialize_part(item, item.label) for item in getattr(panel, name)]
                for name in ("points", "curves")
            }
            for panel in chart.panels
        ]
        for chart in charts_of(labrig.compare(study))
    ]
    path.write_text(json.dumps(charts, default=lambda array: array.tolist()))
    return len(charts)
