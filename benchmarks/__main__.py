"""python -m benchmarks [AREA...] measures every speed and memory target, and prints a Markdown table."""

import argparse
import compileall
import os
import platform
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import labrig

AREAS = (
    "commands",
    "classes",
    "propagation",
    "intervals",
    "coverage",
    "sessions",
    "meters",
    "reports",
    "bench_page",
    "porous",
    "series",
    "logs",
)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Measure the speed and memory targets.")
    parser.add_argument("areas", nargs="*", metavar="AREA", help=f"{', '.join(AREAS)}; all if none is named")
    areas = parser.parse_args().areas or AREAS
    if unknown := [area for area in areas if area not in AREAS]:
        parser.error(f"there is no area {unknown[0]}. Choose from {', '.join(AREAS)}.")
    print(f"Python {platform.python_version()}, {platform.system()} {platform.machine()}, {os.cpu_count()} cores\n")
    print("| figure | measured | target | holds | from |\n|---|---|---|---|---|")
    compileall.compile_dir(Path(labrig.__file__).parent, quiet=1)  # as an installer does, and as the peers are
    failure_count = 0
    for area in areas:
        with tempfile.TemporaryDirectory() as output_directory:
            for measurement in import_module(f"benchmarks.{area}").measure(Path(output_directory)):
                target = (
                    f"≥ {measurement.minimum:.3g}" if measurement.maximum is None else f"≤ {measurement.maximum:.3g}"
                )
                if measurement.minimum is not None and measurement.maximum is not None:
                    target = f"{measurement.minimum:.3g} to {measurement.maximum:.3g}"
                status = "yes" if measurement.meets_target else "**no**"
                print(
                    f"| {measurement.description} | {measurement.value:.3g} | {target} | {status} "
                    f"| {measurement.detail} |",
                    flush=True,
                )
                failure_count += not measurement.meets_target
    return int(failure_count > 0)


sys.exit(main())
