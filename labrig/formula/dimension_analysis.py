"""Inference and checking of the dimension of a formula, and detection of manual unit conversions."""

import math
from collections.abc import Callable

import numpy as np

from labrig.core.diagnostics import Diagnostic, InputError, Severity
from labrig.core.messages import Message
from labrig.formula.parser import COMPARISONS
from labrig.formula.tree import Formula, get_dimension_signature
from labrig.model.units import Dimension, Unit, get_dimension_exponents

type DimensionLookup = Callable[[str], str]  # from the name of a quantity to the name of its dimension

_DIMENSIONLESS = Dimension()
# All operands of these operations have the dimension of the result.
_DIMENSION_PRESERVING_OPERATIONS = {"add", "subtract", "minimum", "maximum", "mean", "sum", "negative", "absolute"}
_DIMENSION_PRESERVING_OPERATIONS |= {"first", "last", "previous", "u95"}
_GROUP_AGGREGATES = {"group_mean", "group_sum", "group_min", "group_max"}
# The exponent of the second operand's dimension in the result.
_PRODUCT_EXPONENTS = {"multiply": 1, "group_integral": 1, "covariance": 1, "divide": -1, "group_slope": -1}
_DIMENSION_REMEDY = Message("Check the formula, and give each number its unit in square brackets, as in 9.81 [m/s2].")
_MIN_CONVERSION_FACTOR = 20  # a factor closer to 1 is too common in correlations to indicate a conversion


def check_dimension(formula: Formula, name: str, lookup: DimensionLookup) -> None:
    """Raise InputError unless `formula` has the dimension of the quantity `name`."""
    actual = _infer_node_dimension(formula, lookup)
    expected = lookup(name)
    if actual not in (None, get_dimension_exponents(expected)):
        raise InputError(
            "dimension-mismatch",
            "the formula has the dimension {actual}, but that of {name} is {expected}.",
            _DIMENSION_REMEDY,
            actual=Message(actual.name),
            name=name,
            expected=Message(expected),
        )


def infer_dimension(formula: Formula, lookup: DimensionLookup) -> str:
    """Return the name of the dimension of `formula`.

    >>> from labrig.formula.parser import parse_formula
    >>> infer_dimension(parse_formula("sqrt(2 * 9.81 [m/s2] * head)"), {"head": "length"}.get)
    'velocity'
    """
    return (_infer_node_dimension(formula, lookup) or _DIMENSIONLESS).name


def detect_unit_conversions(name: str, formula: Formula, get_unit: Callable[[str], Unit]) -> list[Diagnostic]:
    """Warn if a bare factor of `formula` is the scale of the unit of its result `name`, or of one of its inputs.

    Textbooks write such factors, as in 2πn/60 or 100 %. Values are in SI already, so the factor makes the result
    wrong, and dimension analysis cannot detect that.
    """
    operands = (*node.args for node in formula.iter_nodes() if node.op in ("multiply", "divide"))
    factors = [operand.number for operand in operands if operand.op == "number" and operand.dimension == "number"]
    for unit in map(get_unit, (name, *formula.names)):
        for factor in factors:
            if _is_conversion_factor(factor, unit):
                cause = Message(
                    "{name} is not computed: its formula has the factor {factor:g}, as if to convert {unit}.",
                    name=name,
                    factor=factor,
                    unit=unit.localizable_symbol,
                )
                remedy = Message(
                    "labrig converts units itself, so remove any conversion. "
                    "If the factor is meant, write it as a power, such as 10^3 or 60^1."
                )
                return [Diagnostic("formula-conversion", cause, remedy, severity=Severity.CRITICAL_WARNING)]
    return []


def _is_conversion_factor(factor: float, unit: Unit) -> bool:
    multiples = (1, math.pi, math.tau) if unit.dimension in ("angle", "rotational speed") else (1,)
    ratios = [(multiple / unit.scale) ** exponent for multiple in multiples for exponent in (1, -1)]
    return any(
        math.isclose(factor, ratio, rel_tol=1e-3) and max(ratio, 1 / ratio) >= _MIN_CONVERSION_FACTOR
        for ratio in ratios
    )


def _infer_node_dimension(node: Formula, lookup: DimensionLookup) -> Dimension | None:
    """Return the dimension of `node`, or None for a bare zero, which is compatible with any dimension."""
    if node.name:
        return get_dimension_exponents(lookup(node.name))
    if not node.args:
        is_bare_zero = node.op == "number" and not node.number and node.dimension == "number"
        return None if is_bare_zero else get_dimension_exponents(node.dimension)
    if node.op in ("given", "count") or node.args[-1].op == "text":
        return _DIMENSIONLESS
    return _infer_operation_dimension(node, [_infer_node_dimension(argument, lookup) for argument in node.args])


@np.errstate(all="ignore")
def _infer_operation_dimension(node: Formula, operands: list[Dimension | None]) -> Dimension | None:
    if node.op in _DIMENSION_PRESERVING_OPERATIONS:
        return _require_common_dimension(operands)
    if node.op in COMPARISONS.values():
        _require_common_dimension(operands)
        return _DIMENSIONLESS
    if node.op in _GROUP_AGGREGATES:
        return operands[0]
    base = operands[0] or _DIMENSIONLESS
    if node.op in _PRODUCT_EXPONENTS:
        return base.multiply(operands[1] or _DIMENSIONLESS, _PRODUCT_EXPONENTS[node.op])
    if node.op == "sqrt":
        return _DIMENSIONLESS.multiply(base, 0.5)
    if node.op == "power" and not node.args[1].names and operands[1] in (None, _DIMENSIONLESS):
        exponent = float(node.args[1].evaluate({}))
        if math.isfinite(exponent):
            return _DIMENSIONLESS.multiply(base, exponent)
    *parameters, result = get_dimension_signature(node.text) if node.op == "call" else ["number"] * (len(operands) + 1)
    for actual, expected in zip(operands, parameters, strict=True):
        if actual not in (None, get_dimension_exponents(expected)):
            raise InputError(
                "argument-dimension-mismatch",
                "{function} needs the dimension {expected}, and is given {actual}.",
                _DIMENSION_REMEDY,
                function=node.text or ("^" if node.op == "power" else node.op),
                expected=Message(expected),
                actual=Message(actual.name),
            )
    return get_dimension_exponents(result)


def _require_common_dimension(dimensions: list[Dimension | None]) -> Dimension | None:
    distinct = list(dict.fromkeys(filter(None, dimensions)))
    if len(distinct) > 1:
        first, second = (Message(dimension.name) for dimension in distinct[:2])
        raise InputError(
            "operand-dimension-mismatch",
            "the formula adds or compares the dimensions {first} and {second}.",
            _DIMENSION_REMEDY,
            first=first,
            second=second,
        )
    return distinct[0] if distinct else None
