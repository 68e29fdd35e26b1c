"""Synthetic logs with known results."""

import numpy as np
from scipy.signal import lfilter

MU, BORE, TANK = 0.62, 0.006, 0.01
FALL_RATE = MU * np.pi * BORE**2 / 4 * np.sqrt(2 * 9.81) / (2 * TANK)  # of √H, by Torricelli's law
DRAIN = "protocol,drain-down\ndiameter,6 mm\ntank area,100 cm2\ntemperature,20 °C\n\n"
PIPE = "protocol,water-friction\ntemperature,20 °C\ndiameter,20 mm\nlength,2 m\n\n"
FLOWS = (0.3, 0.5, 0.7, 0.9)


def simulate_level(time, opened=55.0, top=0.4):
    """Return the level in cm of a tank that fills in 30 s and drains from the time `opened`."""
    return 100 * np.minimum(
        top * time / 30, np.maximum(np.sqrt(top) - FALL_RATE * np.maximum(time - opened, 0), 0) ** 2
    )


def simulate_flow(time, levels=FLOWS, ramp=10.0, each=50.0):
    """Return the flow in L/s, with a ramp to each of `levels`."""
    corners = [(each * i + shift, value) for i, value in enumerate(levels) for shift in (ramp, each)]
    return np.interp(time, *np.transpose([(0, 0), *corners]))


def compute_head_loss(flows):
    """Return the pressure drop in Pa at λ = 0.025."""
    return 0.025 * 100 * 998.2 / 2 * (flows / 1000 / (np.pi * 0.01**2)) ** 2


def generate_noise(random, count, correlation=0.0):
    """Return AR(1) noise of unit variance."""
    white = random.standard_normal(count + 500)
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white)[500:]


def write_log(path, preamble, columns, separator=","):
    rows = zip(
        *([value if isinstance(value, str) else f"{value:.7g}" for value in cells] for cells in columns.values()),
        strict=True,
    )
    text = "\n".join(map(separator.join, [columns, *rows])) + "\n"
    path.write_text(preamble.replace(",", separator) + text, "utf-8")
    return path
