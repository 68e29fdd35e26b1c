"""The air-friction reduction written without labrig, as a user of each library would write it.

python -m benchmarks.peers SHEET OUT does the whole job with GTC.
"""

import csv
import math
import random
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

lazy import GTC

HEADER_LINES = ["protocol,air-friction", "diameter,75 mm", "length,4 m", "roughness,0.15 mm", "temperature,20.4 °C", ""]
SQRT_3 = math.sqrt(3)


def write_sheet(path: Path, row_count: int) -> list[tuple[float, float]]:
    rng = random.Random(1)
    speeds = [round(rng.uniform(3, 15), 2) for _ in range(row_count)]
    readings = [(speed, round(0.8 * speed**1.86 * rng.uniform(0.97, 1.03), 1)) for speed in speeds]
    lines = [*HEADER_LINES, "centre_velocity [m/s],dp [Pa]", *(f"{speed},{dp}" for speed, dp in readings)]
    path.write_text("\n".join(lines) + "\n", "utf-8")
    return readings


def compute_friction(
    readings: Iterable[tuple[float, float]], create_error: Callable[[float], Any]
) -> list[dict[str, Any]]:
    """Reduce `readings`. `create_error(limit)` returns a rectangular error, as an uncertain number or as draws."""
    diameter, length, temperature = 0.075 + create_error(1e-5), 4 + create_error(1e-3), 20.4 + create_error(0.5)
    anemometer, manometer = create_error(1.0), create_error(1.0)
    density, viscosity = 353 / (temperature + 273.15), 1.712e-5 + 4.93e-8 * temperature
    area, slenderness, roughness = math.pi * diameter**2 / 4, length / diameter, 0.00015 / diameter
    points = []
    for speed, reading in readings:
        velocity = 0.813 * (speed + anemometer * (0.03 + 0.05 * speed))
        dp = reading + manometer + create_error(0.1)
        reynolds = density * velocity * diameter / viscosity
        theory, dynamic = 0.11 * (roughness + 68 / reynolds) ** 0.25, density * velocity**2 / 2
        loss = theory * slenderness * dynamic
        points.append(
            {
                "flow": velocity * area,
                "velocity": velocity,
                "density": density,
                "viscosity": viscosity,
                "reynolds": reynolds,
                "friction_factor_theory": theory,
                "dynamic_pressure": dynamic,
                "dp_theory": loss,
                "inlet_pressure": dynamic + loss,
                "dp": dp,
                "friction_factor": dp / (slenderness * dynamic),
            }
        )
    return points


def _reduce_with_gtc(sheet: Path, output_path: Path) -> None:
    """Write the columns of labrig's CSV export, without its checks and fits."""
    readings = [
        (float(speed), float(dp))
        for speed, dp in csv.reader(sheet.read_text("utf-8").splitlines()[len(HEADER_LINES) + 1 :])
    ]
    points = compute_friction(readings, lambda limit: GTC.ureal(0, limit / SQRT_3))
    with output_path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(name + suffix for name in points[0] for suffix in ("", "_u", "_U95", "_limit"))
        for point in points:
            writer.writerow(
                value
                for result in point.values()
                for value in (result.x, result.u, GTC.rp.k_factor(result.df) * result.u, SQRT_3 * result.u)
            )


if __name__ == "__main__":
    _reduce_with_gtc(Path(sys.argv[1]), Path(sys.argv[2]))
