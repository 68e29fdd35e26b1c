"""Annotations that declare the dimensions of a function. A formula that calls the function is checked against them.

Each is an array in SI, with temperature in °C. The same arithmetic carries an Uncertain, or traces a printed formula.
"""

from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

Number = Annotated[Array, "number"]
Angle = Annotated[Array, "angle"]
Length = Annotated[Array, "length"]
Velocity = Annotated[Array, "velocity"]
Acceleration = Annotated[Array, "acceleration"]
Temperature = Annotated[Array, "temperature"]
Pressure = Annotated[Array, "pressure"]
PressureGradient = Annotated[Array, "pressure gradient"]
Density = Annotated[Array, "density"]
Viscosity = Annotated[Array, "viscosity"]

NUMERICAL_FUNCTIONS: set[Callable[..., Any]] = set()


def mark_numerical[Function: Callable[..., Any]](function: Function) -> Function:
    """Mark a function that iterates, interpolates or is too long to print.

    It is called on plain arrays only, its derivatives come from finite differences, and a report prints its name.
    """
    NUMERICAL_FUNCTIONS.add(function)
    return function
