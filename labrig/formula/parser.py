"""The formula parser. Python's `ast` module parses the text, and only arithmetic and comparisons are accepted."""

import ast
import keyword
import math
import re
import warnings
from functools import lru_cache, reduce
from itertools import pairwise

from labrig.core.diagnostics import InputError, find_closest_match
from labrig.core.messages import Message, truncate_text
from labrig.formula.tree import (
    GROUP_FUNCTION_ARITIES,
    UNARY_FUNCTIONS,
    VARIADIC_FUNCTIONS,
    Formula,
    build_balanced_tree,
    create_constant_node,
    create_name_node,
    get_dimension_signature,
    load_physics_functions,
)
from labrig.model.units import parse_any_unit

MAX_FORMULA_LENGTH = 4000  # characters
MAX_FORMULA_DEPTH = 100  # nested operations
COMPARISONS = {
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
}

_OPERATORS = {ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide", ast.Pow: "power"}
_FUNCTION_ARITIES = {
    **dict.fromkeys([*UNARY_FUNCTIONS, "first", "last", "previous", "count", "u95"], 1),
    **GROUP_FUNCTION_ARITIES,
    "covariance": 2,
}
_COMMON_FUNCTIONS_TEXT = ", ".join(UNARY_FUNCTIONS | VARIADIC_FUNCTIONS)
_OPERATOR_TRANSLATION = str.maketrans(
    {"^": "**", "×": "*", "·": "*", "−": "-", "²": "**2", "³": "**3", "≤": "<=", "≥": ">=", "\n": " ", "\xa0": " "}
)
_LITERAL_PATTERN = re.compile(r"""(\[[^\[\]]*\]|"[^"]*"|'[^']*')""")  # a unit in brackets, or a string
# Python's keywords, such as lambda, are valid names. They get a prefix while Python parses the text.
_RESERVED_WORD_PATTERN = re.compile(rf"\b(?!(?:and|or|not)\b)(?={r'\b|'.join(keyword.kwlist)}\b)")
_RESERVED_WORD_PREFIX = "_reserved_"
_SPLIT_REMEDY = Message("Give a part of it a name and a formula of its own.")


@lru_cache(1024)
def parse_formula(text: str) -> Formula:
    """Parse a formula that gives a number.

    >>> float(parse_formula("2 [cm] * sqrt(x)^4").evaluate({"x": 3.0}).round(6))
    0.18
    """
    return _convert_numeric_node(_parse_python_syntax(text), text, 0)


@lru_cache(1024)
def parse_condition(text: str) -> Formula:
    """Parse a formula that is true or false, such as 'reynolds <= 2320 and fluid == "air"'."""
    return _convert_condition_node(_parse_python_syntax(text), text, 0)


def parse_equation(text: str) -> tuple[str, Formula]:
    """Parse "NAME = FORMULA" into the name and the formula."""
    name, separator, formula = text.partition("=")
    if not separator or not name.strip().isidentifier():
        raise InputError(
            "invalid-equation", '"{text}" is not NAME = FORMULA.', "Put one name on the left.", text=truncate_text(text)
        )
    return name.strip(), parse_formula(formula)


def _parse_python_syntax(text: str) -> ast.expr:
    """Translate `text` to Python, in which a unit is a subscript with a string, and parse that."""
    if len(text) > MAX_FORMULA_LENGTH:
        raise InputError(
            "formula-too-long",
            "the formula is longer than {limit} characters.",
            _SPLIT_REMEDY,
            limit=MAX_FORMULA_LENGTH,
        )
    parts = _LITERAL_PATTERN.split(text)  # code at the even indices, literals at the odd ones
    if match := re.search(r"(?<![\w.])\d+,\d+", " ".join(parts[::2])):
        raise InputError(
            "ambiguous-comma",
            '"{text}" could be one number or two.',
            "Write a decimal point, or put a space after the comma.",
            text=match[0],
        )
    parts[::2] = [
        _RESERVED_WORD_PATTERN.sub(_RESERVED_WORD_PREFIX, code.translate(_OPERATOR_TRANSLATION)) for code in parts[::2]
    ]
    parts[1::2] = [f"[{literal[1:-1]!r}]" if literal[0] == "[" else literal for literal in parts[1::2]]
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse("".join(parts).strip(), mode="eval").body
    except RecursionError, MemoryError:
        raise _create_depth_error() from None
    except (SyntaxError, ValueError) as error:
        raise _create_depth_error() if "nested" in str(error) else _create_syntax_error(text) from None


def _convert_numeric_node(node: ast.expr, text: str, depth: int) -> Formula:
    if depth > MAX_FORMULA_DEPTH:
        raise _create_depth_error()
    match node:
        case ast.Constant(int() | float() as number):
            if not abs(number) < 1e300:
                raise InputError("number-too-large", "a number in the formula is too large.", "Correct it.")
            return create_constant_node(number)
        case ast.Name("pi"):
            return create_constant_node(math.pi)
        case ast.Name(name):
            return create_name_node(name.removeprefix(_RESERVED_WORD_PREFIX))
        case ast.Subscript(amount, ast.Constant(str(symbol))):
            return _apply_unit(_convert_numeric_node(amount, text, depth + 1), symbol)
        case ast.UnaryOp(ast.UAdd() | ast.USub() as sign, operand):
            formula = _convert_numeric_node(operand, text, depth + 1)
            return Formula("negative", (formula,)) if isinstance(sign, ast.USub) else formula
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            return Formula(_OPERATORS[type(operator)], _convert_operands([left, right], text, depth + 1))
        case ast.Call(ast.Name(name), arguments, []):
            return _convert_call_node(name.removeprefix(_RESERVED_WORD_PREFIX), arguments, text, depth + 1)
    raise _create_syntax_error(text)


def _convert_operands(nodes: list[ast.expr], text: str, depth: int) -> tuple[Formula, ...]:
    return tuple(_convert_numeric_node(node, text, depth) for node in nodes)


def _convert_condition_node(node: ast.expr, text: str, depth: int) -> Formula:
    if depth > MAX_FORMULA_DEPTH:
        raise _create_depth_error()
    match node:
        case ast.BoolOp(operator, values):
            terms = [_convert_condition_node(value, text, depth + len(values)) for value in values]
            return _build_left_associative_tree("logical_and" if isinstance(operator, ast.And) else "logical_or", terms)
        case ast.UnaryOp(ast.Not(), operand):
            return Formula("logical_not", (_convert_condition_node(operand, text, depth + 1),))
        case ast.Call(ast.Name("given"), [ast.Name(name)], []):
            return Formula("given", (create_name_node(name.removeprefix(_RESERVED_WORD_PREFIX)),))
        case ast.Compare(ast.Name(name), [ast.Eq() | ast.NotEq() as comparison], [ast.Constant(str(choice))]):
            return Formula(COMPARISONS[type(comparison)], (create_name_node(name), Formula("text", text=choice)))
        case ast.Compare(left, comparisons, others) if all(type(item) in COMPARISONS for item in comparisons):
            pairs = pairwise(_convert_operands([left, *others], text, depth + len(comparisons)))
            terms = [Formula(COMPARISONS[type(item)], pair) for item, pair in zip(comparisons, pairs, strict=True)]
            return _build_left_associative_tree("logical_and", terms)
    raise InputError(
        "invalid-condition",
        '"{text}" is not a condition.',
        'Compare with < <= > >= == or !=, and join with and, or, not: reynolds > 2320 and fluid == "air".',
        text=truncate_text(text),
    )


def _convert_call_node(name: str, nodes: list[ast.expr], text: str, depth: int) -> Formula:
    if name in VARIADIC_FUNCTIONS:
        op = VARIADIC_FUNCTIONS[name]
        arity = max(len(nodes), 1)
    elif name in _FUNCTION_ARITIES:
        op = UNARY_FUNCTIONS.get(name, name)
        arity = _FUNCTION_ARITIES[name]
    elif name in load_physics_functions():
        op = "call"
        arity = len(get_dimension_signature(name)) - 1
    else:
        raise _create_unknown_function_error(name)
    if name in GROUP_FUNCTION_ARITIES and len(nodes) == arity + 1:  # the extra argument filters the points
        condition = _convert_condition_node(nodes[-1], text, depth)
        return Formula(op, (*_convert_operands(nodes[:-1], text, depth), condition))
    if len(nodes) != arity:
        raise InputError(
            "wrong-argument-count",
            "{name} is given {given} values, and takes {count}.",
            "Correct it.",
            name=name,
            given=len(nodes),
            count=arity,
        )
    arguments = _convert_operands(nodes, text, depth)
    if op in ("minimum", "maximum", "sum") and arity > 1:
        return build_balanced_tree(op, arguments)
    return Formula(op, arguments, text=name if op == "call" else "")


def _apply_unit(amount: Formula, symbol: str) -> Formula:
    unit = parse_any_unit(symbol)
    if unit.offset:  # the amount could be either a temperature or a temperature difference
        raise InputError(
            "offset-unit",
            'a formula cannot take a temperature in "{unit}".',
            "Write it in °C, as all temperatures in formulas are.",
            unit=symbol,
        )
    if amount.op == "number" and amount.dimension == "number":
        return Formula("number", number=amount.number * unit.scale, dimension=unit.dimension)
    return Formula("multiply", (amount, Formula("number", number=unit.scale, dimension=unit.dimension)))


def _build_left_associative_tree(op: str, terms: list[Formula]) -> Formula:
    return reduce(lambda left, right: Formula(op, (left, right)), terms)


def _create_syntax_error(text: str) -> InputError:
    remedy = Message(
        "Use names, numbers with a unit in square brackets, pi, + - * / ^, round brackets and {functions}.",
        functions=_COMMON_FUNCTIONS_TEXT,
    )
    if implicit_product := re.search(r"(?<![\w.])[\d.]+ ?\(|\) ?\(", text):
        remedy = Message('A sign of multiplication may be missing in "{text}".', text=implicit_product[0])
    return InputError("invalid-formula", '"{text}" is not a formula.', remedy, text=truncate_text(text))


def _create_unknown_function_error(name: str) -> InputError:
    remedy = Message("Use one of: {names}.", names=_COMMON_FUNCTIONS_TEXT)
    candidates = [*_FUNCTION_ARITIES, *VARIADIC_FUNCTIONS, *load_physics_functions()]
    if match := find_closest_match(name.lower(), candidates, 0.75):
        remedy = Message('Did you mean "{name}"?', name=match)
    return InputError("unknown-function", 'a formula has no function "{name}".', remedy, name=name)


def _create_depth_error() -> InputError:
    return InputError(
        "formula-too-deep",
        "the formula has more than {limit} operations within one another.",
        _SPLIT_REMEDY,
        limit=MAX_FORMULA_DEPTH,
    )
