"""A protocol's formula calls a correlation by its bare name: on numbers, with uncertainty, and to print it."""

import inspect
import pkgutil
import re
from collections import Counter
from importlib import import_module

import numpy as np
import pytest
from pytest import approx

from labrig import physics
from labrig.formula.parser import parse_formula
from labrig.formula.tree import load_physics_functions
from labrig.presentation.formatting import format_formula
from labrig.uncertainty.sources import ErrorSource
from labrig.uncertainty.uncertain import create_measured

ARGUMENTS = {
    "rectangle_poiseuille_number": (0.02, 0.05),
    "annulus_poiseuille_number": (0.01, 0.03),
    "laminar_entrance_length": (1500, 0.003),
    "orifice_expansibility": (0.6, 0.9, 1.4),
    "nozzle_expansibility": (0.6, 0.9, 1.4),
    "iso_orifice_corner_taps": (0.6, 2e4, 0.06),
    "iso_orifice_flange_taps": (0.6, 2e4, 0.06),
    "iso_orifice_d_and_half_d_taps": (0.6, 2e4, 0.06),
    "iso_nozzle_coefficient": (0.6, 5e4),
    "borda_carnot_expansion": (0.3,),
    "idelchik_contraction": (0.3,),
    "crane_friction_factor": (0.02,),
    "rehbock_coefficient": (0.1, 0.4),
    "kindsvater_shen_coefficient": (0.1, 0.5),
    "ergun_pressure_drop": (0.01, 0.3, 0.002, 0.4, 998, 0.001),
    "power_law_velocity_ratio": (7,),
    "power_law_exponent": (0.02,),
}


@pytest.mark.parametrize("name", ARGUMENTS)
def test_correlation_is_consistent_when_evaluated_inlined_and_propagated(name):
    function, values = load_physics_functions()[name], np.array(ARGUMENTS[name], float)
    arguments = dict(zip("abcdef", values, strict=False))
    formula = parse_formula(f"{name}({', '.join(arguments)})")
    assert formula.inlined_formula.evaluate(arguments) == approx(function(*values))
    assert all(f"<{key}>" in format_formula(formula.inlined_formula, "<{}>".format) for key in arguments)

    result = formula.evaluate({key: create_measured([x], x * 1e-4, ErrorSource(key)) for key, x in arguments.items()})
    components = [(function(*(values + step)) - function(*(values - step))) / 2 for step in np.diag(values * 1e-4)]
    assert (result.value[0], result.u[0]) == approx((function(*values), np.linalg.norm(components)), rel=1e-5)


@pytest.mark.parametrize("name", load_physics_functions())
def test_docstring_has_equation_parameters_range_source_and_example(name):
    function = load_physics_functions()[name]
    _, equation, parameters, unit, valid_range, source, example = inspect.getdoc(function).split("\n\n")
    assert "=" in equation
    assert re.findall(r"(\w+): .*\[.+\]", parameters) == list(inspect.signature(function).parameters)
    assert [text.split()[0] for text in (unit, valid_range, source, example)] == ["Unit", "Range:", "Source:", ">>>"]


def test_function_names_are_unique():
    modules = [
        import_module(f"labrig.physics.{module_info.name}") for module_info in pkgutil.iter_modules(physics.__path__)
    ]
    names = Counter(
        name
        for module in modules
        for name, function in inspect.getmembers(module, inspect.isfunction)
        if function.__module__ == module.__name__
    )
    assert [name for name in load_physics_functions() if names[name] != 1] == []
