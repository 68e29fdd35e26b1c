"""A formula as a tree, and the functions that it may call. The same tree is evaluated and printed.

A formula may range over a family of numbered readings: h_i is each of h_1, h_2, …, and sum(dp_i) is dp_1 + dp_2 + …
"""

import inspect
import pkgutil
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from importlib import import_module
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from labrig import physics
from labrig.core.messages import Message
from labrig.physics.signatures import NUMERICAL_FUNCTIONS
from labrig.uncertainty.scatter import compute_group_means
from labrig.uncertainty.sources import ErrorSource
from labrig.uncertainty.uncertain import Uncertain, concatenate, create_exact, propagate_numerically

type Operation = Callable[..., Any]

# The operation of each function, by the name that a formula uses.
UNARY_FUNCTIONS = {
    **{name: name for name in ("sqrt", "exp", "log", "log10", "sin", "cos", "tan")},
    **{"ln": "log", "abs": "absolute", "asin": "arcsin", "acos": "arccos", "atan": "arctan"},
}
VARIADIC_FUNCTIONS = {"min": "minimum", "max": "maximum", "mean": "mean", "sum": "sum"}
GROUP_FUNCTION_ARITIES = {
    "group_mean": 1,
    "group_sum": 1,
    "group_min": 1,
    "group_max": 1,
    "group_integral": 2,
    "group_slope": 2,
}
FAMILY_SUFFIX = "_i"  # h_i represents each of h_1, h_2, …
# With one argument, these operations aggregate all the members of a family.
FAMILY_AGGREGATES = ("sum", "minimum", "maximum", "mean", "first", "last", "count")
FAMILY_OPERATIONS = frozenset([*FAMILY_AGGREGATES, "previous"])
REPEAT_SCATTER = ErrorSource(
    "scatter", distribution="student", title=Message("scatter of the repeats"), remedy=Message("the number of repeats")
)

type MemberCounter = Callable[[str], int | None]  # the member count of a name such as h_i, or None if it is no family


@dataclass(frozen=True, eq=False)
class Formula(NDArrayOperatorsMixin):
    """A leaf, or the operation `op` applied to `args`.

    The `op` of a leaf is "name", "number", "pi" or "text". Any other `op` names a numpy function, an operation that
    labrig implements, or "call", for the function of labrig.physics that `text` names.
    """

    op: str
    args: tuple[Formula, ...] = ()
    name: str = ""
    number: float = 0.0  # in SI
    dimension: str = "number"  # of `number`
    text: str = ""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **kwargs: Any) -> Formula:
        """Record the operation as a node, so that calling a Python function on formulas traces its arithmetic."""
        nodes = (operand if isinstance(operand, Formula) else create_constant_node(operand) for operand in operands)
        return Formula(ufunc.__name__, tuple(nodes))

    @cached_property
    def names(self) -> list[str]:
        """The quantities in the formula, in order of appearance."""
        return list(dict.fromkeys(node.name for node in self.iter_nodes() if node.name))

    @cached_property
    def ops(self) -> frozenset[str]:
        return frozenset(node.op for node in self.iter_nodes())

    @cached_property
    def is_family_free(self) -> bool:
        """Whether the formula has neither a family name nor a family operation."""
        return self.ops.isdisjoint(FAMILY_OPERATIONS) and not any(name.endswith(FAMILY_SUFFIX) for name in self.names)

    @property
    def is_family_aggregate(self) -> bool:
        return self.op in FAMILY_AGGREGATES and len(self.args) == 1

    @cached_property
    def iterated_families(self) -> list[str]:
        """The families, such as h_i, for each of whose members the formula has a separate value."""
        if self.is_family_aggregate or self.op == "given":
            return []
        if self.name.endswith(FAMILY_SUFFIX):
            return [self.name]
        return [*argument.iterated_families for argument in self.args]

    @cached_property
    def operation(self) -> Operation:
        if self.op == "call":
            return partial(_call_physics_function, self.text)
        return _CUSTOM_OPERATIONS.get(self.op) or getattr(np, self.op)

    @cached_property
    def inlined_formula(self) -> Formula:
        """The formula for printing: each call of a physics function is replaced by its body, unless it is numerical."""
        arguments = tuple(argument.inlined_formula for argument in self.args)
        if self.op != "call" or load_physics_functions()[self.text] in NUMERICAL_FUNCTIONS:
            return replace(self, args=arguments)
        body: Formula = load_physics_functions()[self.text](*arguments)
        return body

    def iter_nodes(self) -> Iterator[Formula]:
        """Yield all nodes in pre-order."""
        yield self
        for argument in self.args:
            yield from argument.iter_nodes()

    def evaluate(self, values: Mapping[str, Any], extra_operations: Mapping[str, Operation] | None = None) -> Any:
        """Evaluate the formula on numbers, arrays or Uncertain `values`.

        `extra_operations` implements the operations that need the caller's context, such as the group functions. The
        optional condition of a group function is passed to it unevaluated.
        """
        if self.name:
            return values[self.name]
        if not self.args:
            return self.text if self.op == "text" else self.number
        arity = GROUP_FUNCTION_ARITIES.get(self.op, len(self.args))
        operands = [argument.evaluate(values, extra_operations) for argument in self.args[:arity]]
        operation = (extra_operations or {}).get(self.op) or self.operation
        return operation(*operands, *self.args[arity:])


def create_constant_node(number: float) -> Formula:
    return Formula("pi" if number == np.pi else "number", number=float(number))


def create_name_node(name: str) -> Formula:
    return Formula("name", name=name)


def build_balanced_tree(op: str, terms: tuple[Formula, ...]) -> Formula:
    """Build the "sum", "minimum" or "maximum" of `terms` as a binary tree of logarithmic depth."""
    if len(terms) == 1:
        return terms[0]
    middle = (len(terms) + 1) // 2
    halves = build_balanced_tree(op, terms[:middle]), build_balanced_tree(op, terms[middle:])
    return Formula("add" if op == "sum" else op, halves)


@cache
def load_physics_functions() -> dict[str, Operation]:
    """Load every public function of labrig.physics whose annotations declare dimensions."""
    modules = [import_module(f"labrig.physics.{module.name}") for module in pkgutil.iter_modules(physics.__path__)]
    return {
        name: function
        for module in modules
        for name, function in vars(module).items()
        if inspect.isfunction(function)
        and not name.startswith("_")
        and hasattr(function.__annotations__.get("return"), "__metadata__")
    }


def get_dimension_signature(name: str) -> list[str]:
    """Return the dimension of each parameter of the physics function `name`, followed by that of its result."""
    return [annotation.__metadata__[0] for annotation in load_physics_functions()[name].__annotations__.values()]


def _call_physics_function(name: str, *operands: Any) -> Any:
    function = load_physics_functions()[name]
    if function in NUMERICAL_FUNCTIONS and any(isinstance(operand, Uncertain) for operand in operands):
        inputs = (operand if isinstance(operand, Uncertain) else create_exact(operand) for operand in operands)
        return propagate_numerically(function, *inputs)
    return function(*(np.float64(operand) if isinstance(operand, float) else operand for operand in operands))


def _compute_mean(*repeats: Any) -> Any:
    """Average `repeats` row by row, skipping missing values. Their scatter is treated as in a group's mean."""
    row_count = max((len(repeat) for repeat in repeats if isinstance(repeat, Uncertain)), default=None)
    if row_count is None:
        stacked = np.array(np.broadcast_arrays(*repeats))
        return np.nansum(stacked, axis=0) / np.sum(~np.isnan(stacked), axis=0)
    columns = [
        repeat if isinstance(repeat, Uncertain) else create_exact(np.full(row_count, repeat)) for repeat in repeats
    ]
    group_indices = np.tile(np.arange(row_count), len(columns))
    return compute_group_means(concatenate(columns), group_indices, row_count, REPEAT_SCATTER)


def _is_equal(left: Any, right: Any) -> Any:
    """Compare text exactly, and numbers with a tolerance for the rounding of unit conversions."""
    if isinstance(left, str) or isinstance(right, str):
        return left == right
    return np.abs(left - right) <= 1e-12 * np.abs(right)


def _is_unequal(left: Any, right: Any) -> Any:
    """Negate `_is_equal`, except that a missing value gives False, as in every other comparison."""
    if isinstance(left, str) or isinstance(right, str):
        return left != right
    return np.abs(left - right) > 1e-12 * np.abs(right)


_CUSTOM_OPERATIONS: dict[str, Operation] = {"mean": _compute_mean, "equal": _is_equal, "not_equal": _is_unequal}


def count_formula_members(formula: Formula, count_members: MemberCounter) -> int | None:
    """Count the members for which `formula` has a value. Return None if it does not iterate over a family."""
    return min((count for count in map(count_members, formula.iterated_families) if count is not None), default=None)


def expand_families(formula: Formula, count_members: MemberCounter, member_number: int = 0) -> Formula:
    """Instantiate `formula` for the member `member_number`, and expand its aggregates over all members.

    A family without members keeps its name, so it counts as an ordinary missing input.
    """
    if formula.is_family_free:
        return formula
    if formula.name:
        if member_number and count_members(formula.name):
            return create_name_node(f"{formula.name.removesuffix(FAMILY_SUFFIX)}_{member_number}")
        return formula
    operand = formula.args[0]
    if formula.op == "previous":
        return expand_families(operand, count_members, max(member_number - 1, 0))
    if formula.op == "given" and not member_number and count_members(operand.name):
        return expand_families(formula, count_members, 1)
    if not formula.is_family_aggregate:
        arguments = (expand_families(argument, count_members, member_number) for argument in formula.args)
        return replace(formula, args=tuple(arguments))
    member_count = count_formula_members(operand, count_members) or 0
    terms = tuple(expand_families(operand, count_members, number) for number in range(1, member_count + 1) or [0])
    if formula.op in ("first", "last", "count"):
        return {"first": terms[0], "last": terms[-1], "count": create_constant_node(member_count)}[formula.op]
    return Formula("mean", terms) if formula.op == "mean" else build_balanced_tree(formula.op, terms)
