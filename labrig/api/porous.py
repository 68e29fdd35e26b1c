"""`labrig.solve_porous` computes the head that a porous collecting or distributing pipe requires."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from labrig.api.overrides import FilePath
from labrig.core.diagnostics import InputError, Location, add_error_location
from labrig.porous.design import DESIGN_QUANTITIES, parse_design, parse_design_value, parse_nonuniformity_target
from labrig.porous.output import PorousResult
from labrig.porous.solution import Solution, load_and_solve
lazy from labrig.api.analysis import reduce
lazy from labrig.reduction.result import Result


def solve_porous(design: FilePath | None = None, /, **keys: Any) -> PorousResult:
    """Solve the design in the TOML file `design`. `keys` override the file's, and a key set to None is removed.

    >>> solve_porous(mode="collect", length="3 m", diameter="0.2 m", flow="40 L/s",
    ...              wall_coefficient=600, wall_exponent=2, friction_factor=0).nonuniformity  # doctest: +NUMBER
    1.3218
    """
    return PorousResult(build_solution(None if design is None else Path(design), keys))


def build_solution(
    path: Path | None, keys: Mapping[str, Any], reduce_wall_run: Callable[[Path], Result] | None = None
) -> Solution:
    """Solve a design. `reduce_wall_run` reduces the wall's test, and defaults to `labrig.reduce`."""
    return load_and_solve(path, keys, reduce_wall_run or reduce)


def validate_design(keys: Mapping[str, Any]) -> list[InputError]:
    """Return an error for each invalid value in `keys`. If all are valid, check their combination."""
    errors = []
    for name, value in keys.items():
        try:
            if name in DESIGN_QUANTITIES:
                parse_design_value(name, str(value))
            elif name == "target_nonuniformity":
                with add_error_location(Location(key=name)):
                    parse_nonuniformity_target(str(value))
        except InputError as error:
            errors.append(error)
    try:
        parse_design(keys)
    except InputError as error:
        return errors or [error]
    return errors
