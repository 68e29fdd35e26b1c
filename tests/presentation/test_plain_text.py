"""A formula that is printed as text must evaluate to the computed value."""

import math
import re

from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import labrig
from labrig.formula.parser import parse_formula
from labrig.presentation.plain_text import render_math
from labrig.presentation.typesetting import typeset_formula, typeset_number
from labrig.reduction.worked_example import build_worked_example


def evaluate_printed_formula(formula, values):
    text = render_math(typeset_formula(formula, lambda name: typeset_number(values[name], 15)))
    exponent_digits = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")
    text = re.sub(r"[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda match: "**" + match[0].translate(exponent_digits), text)
    text = re.sub(r"\|([^|]+)\|", r"abs(\1)", text)
    for sign, operator in {"·": "*", "−": "-", "^": "**", "√": "sqrt", "π": "pi"}.items():
        text = text.replace(sign, operator)
    return eval(text, vars(math) | {"ln": math.log, "lg": math.log10})


def test_printed_steps_of_samples_evaluate_to_their_values(samples):
    step_count = 0
    for path in [*samples.rglob("*.csv"), *samples.rglob("*.jsonl")]:
        options = {"set": {"air_pressure": "950 hPa"}} if "worked" in path.name else {}
        result = labrig.reduce(path, **options)
        steps = build_worked_example(result.points, len(result.points) - 1, result.result_names)
        values = {step.quantity.name: step.value.value[0] for step in steps}
        for step in (step for step in steps if step.formula):
            assert evaluate_printed_formula(step.formula, values) == approx(step.value.value[0], rel=1e-9)
            step_count += 1
    assert step_count > 30


FORMULAS = st.recursive(
    st.sampled_from(["a", "b", "c", "2", "1.5e-6"]),
    lambda part: (
        st.builds("({} {} {})".format, part, st.sampled_from("+-*/"), part)
        | st.builds("(-{})".format, part)
        | st.builds("({} ^ 2)".format, part)
    ),
    max_leaves=6,
)


@given(FORMULAS)
def test_brackets_preserve_value(source):
    values = {"a": -1.25, "b": 3e-7, "c": 7.0}
    try:
        expected = eval(source.replace("^", "**"), dict(values))
    except ZeroDivisionError:
        return
    assert evaluate_printed_formula(parse_formula(source), values) == approx(expected)
