"""Does the true value lie inside U95? `python -m benchmarks coverage` counts that for every protocol.

Each experiment draws every error afresh from the default instruments' limits. The true values come from the
equations written out here, not from labrig's own.
"""

import math

import numpy as np
import pytest

from labrig.api.engine import reduce_run
from labrig.model.values import Value
from labrig.protocol.loader import load_protocol
from labrig.protocol.rig import build_default_bindings
from labrig.runs.run import Column, Reading, Run

EXPERIMENTS = 150
G, BORE, TANK, ZETA_0, ZETA_C = 9.80665, 0.025, 0.09, 4.9, 115.0
AREA, MU = math.pi * BORE**2 / 4, 1 / math.sqrt(1 + ZETA_0 + ZETA_C)
PLATES = ((0, ZETA_0), (4, ZETA_0 + ZETA_C))


def simulate_constant_head(error):
    tank, rows = 1 + error(0.01), []
    for holes, zeta in PLATES:
        for head in (0.4, 0.6, 0.8):
            time = 0.01 / (AREA * math.sqrt(2 * G * head / (1 + zeta)))
            rows.append({"holes": holes, "head": head + error(1e-3), "volume": 0.01 * tank, "time": time + error(0.2)})
    return {"diameter": BORE + error(1e-5), "temperature": 18, "hole_diameter": 0.004}, rows


def simulate_drain_down(error):
    rows = []
    for holes, zeta in PLATES:
        for head in (0.8, 0.7, 0.6, 0.5, 0.4):
            time = 2 * TANK * (math.sqrt(0.8) - math.sqrt(head)) * math.sqrt((1 + zeta) / (2 * G)) / AREA
            rows.append({"holes": holes, "head": head + error(1e-3), "time": time + 0.2 + error(0.2)})
    return {"diameter": BORE + error(1e-5), "temperature": 18, "hole_diameter": 0.004, "tank_area": TANK}, rows


def simulate_water_friction(error):
    tank, velocity = 1 + error(0.01), 1.2
    loss = 0.025 * 2 / BORE * velocity**2 / (2 * G)
    rows = [
        {
            "volume": 0.02 * tank,
            "time": 0.02 / (velocity * AREA) + error(0.2),
            "h_1": 0.1 + loss + error(1e-3),
            "h_2": 0.1 + error(1e-3),
        }
        for _ in range(3)
    ]
    return {"diameter": BORE + error(1e-5), "length": 2 + error(1e-3), "temperature": 18 + error(0.5)}, rows


def simulate_air_friction(error):
    manometer, anemometer = error(1.0), error(1.0)
    dp = 0.027 * 0.5 / 0.075 * 353 / 293.15 * (0.813 * 11.7) ** 2 / 2
    row = {"centre_velocity": 11.7 + anemometer * (0.03 + 0.05 * 11.7)}
    row |= {f"dp_{i}": dp + manometer + error(0.1) for i in range(1, 9)}
    return {"diameter": 0.075 + error(1e-5), "section_length": 0.5 + error(1e-3), "temperature": 20 + error(0.5)}, [row]


@pytest.mark.parametrize(
    ("experiment", "true_value"),
    [
        (simulate_constant_head, {"discharge_coefficient": MU, "zeta_c": ZETA_C}),
        (simulate_drain_down, {"discharge_coefficient": MU, "zeta_c": ZETA_C}),
        (simulate_water_friction, {"friction_factor": 0.025}),
        (simulate_air_friction, {"friction_factor": 0.027}),
    ],
)
def test_true_value_is_within_u95(experiment, true_value):
    protocol = load_protocol(experiment.__name__.removeprefix("simulate_"))
    gauges, random = build_default_bindings(protocol), np.random.default_rng(2016)
    scores = {name: [] for name in true_value}
    for _ in range(EXPERIMENTS):
        constants, rows = experiment(lambda limit: random.uniform(-limit, limit))
        columns = {
            name: Column.from_constant(Value(x, protocol.get_quantity(name).unit), len(rows))
            for name, x in constants.items()
        }
        for name in rows[0]:
            columns[name] = Column.from_readings(
                [Reading(Value(row[name], protocol.get_quantity(name).unit)) for row in rows]
            )
        labels = {"label": [str(row.get("holes")) for row in rows]}
        groups = reduce_run(Run("simulated", protocol, gauges, range(len(rows)), columns, labels)).groups
        for name, true in true_value.items():
            x = groups[name]
            scores[name].append(((x.value[-1] - true) / x.U95[-1], (x.value[-1] - true) / x.u[-1]))
    for actual in scores.values():
        in_u95, in_u = np.transpose(actual)
        rate = np.mean(np.abs(in_u95) <= 1)
        assert rate >= 0.91  # two standard deviations of the rate below 95 %
        assert 0.85 < in_u.std() < 1.15  # an inflated u would also reach the rate
