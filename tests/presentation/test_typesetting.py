"""The formulas in a report, parsed back from its file, must evaluate to the computed values."""

import math
import re
import zipfile

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from lxml import etree, html

import labrig
from labrig.formula.tree import Formula
from labrig.presentation.document import PLUS, Number
from labrig.presentation.report.context import ReportContext
from labrig.presentation.typesetting import build_equation, parse_symbol, typeset_formula, wrap_equation
from labrig.presentation.writers.word import load_macros
from labrig.reduction.worked_example import build_worked_example

MATH_NAMESPACE = "{http://schemas.openxmlformats.org/officeDocument/2006/math}"
WORD_NAMESPACE = "{http://schemas.openxmlformats.org/wordprocessingml/2006/main}"
SIGNS = {"−": "-", "·": "*", "⋅": "*", "\u2062": "*", "\u2009": "*", "\u200b": "", "π": "pi"}
FUNCTIONS = {"pi": math.pi, "sqrt": math.sqrt, "exp": math.exp, "ln": math.log, "lg": math.log10}


def convert_token(text):
    """Convert a number, a sign or a function to Python, and drop a unit."""
    if re.fullmatch(r"[\d.,]+", text):
        return text.replace(",", ".")
    return "" if text.startswith("\u00a0") else SIGNS.get(text, text)


def convert_mathml(node):
    parts = [convert_mathml(child) for child in node]
    forms = {"mfrac": "(({})/({}))", "msqrt": "sqrt({})", "msup": "({}**({}))", "msub": "{}_{}"}
    if node.tag in forms:
        return forms[node.tag].format(*parts)
    return "".join(parts) if parts else convert_token(node.text or "")


def convert_omml(node):
    tag = node.tag.removeprefix(MATH_NAMESPACE)
    if tag == "r":
        return convert_token(node.findtext(f"{MATH_NAMESPACE}t"))
    parts = [convert_omml(child) for child in node if not child.tag.endswith(("Pr", "deg"))]
    if tag == "d":
        left, right = (
            node.find(f"{MATH_NAMESPACE}dPr/{MATH_NAMESPACE}{end}").get(f"{MATH_NAMESPACE}val")
            for end in ("begChr", "endChr")
        )
        return left + parts[0] + right
    forms = {"f": "(({})/({}))", "rad": "sqrt({})", "sSup": "({}**({}))", "sSub": "{}_{}"}
    return forms[tag].format(*parts) if tag in forms else "".join(parts)


def read_equations(path):
    """Return the list of sides of each displayed equation."""
    if path.suffix == ".html":
        lines = [map(convert_mathml, cell.iter("math")) for cell in html.parse(path).iter("dd")]
    else:
        with zipfile.ZipFile(path) as package:
            cells = etree.fromstring(package.read("word/document.xml")).iter(f"{WORD_NAMESPACE}tc")
        lines = [map(convert_omml, cell.iter(f"{MATH_NAMESPACE}oMath")) for cell in cells]
    return [sides for line in lines if len(sides := "".join(line).split("=")) > 1]


def evaluate_side(side):
    return eval(side, {"__builtins__": {}}, FUNCTIONS)


def is_numeric(side):
    return not re.search(r"[^\d.+\-*/()]", re.sub("|".join(FUNCTIONS), "", side))


@pytest.mark.parametrize(("suffix", "lang"), [(".html", "en"), (".docx", "ru")])
def test_substituted_numbers_give_computed_results(case_name, suffix, lang, analyze_case, tmp_path, no_figures):
    analysis = analyze_case(case_name)
    chains = read_equations(labrig.report(analysis, tmp_path / f"report{suffix}", lang=lang))
    numeric_chains = [sides for sides in chains if is_numeric(sides[-1])]
    for sides in numeric_chains:
        for side in filter(is_numeric, sides):
            assert evaluate_side(side) == pytest.approx(evaluate_side(sides[-1]), rel=3e-5), sides

    example = ReportContext(analysis, lang, "gum").worked_examples[0]
    steps = [
        step
        for step in build_worked_example(example.result.points, example.point_index, example.result.result_names)
        if step.formula
    ]
    printed = {sides[0]: sides for sides in reversed(numeric_chains)}
    assert steps
    for step in steps:
        sides = printed[step.quantity.symbol]
        assert len(sides) == 4  # symbol, formula, numbers, result
        assert evaluate_side(sides[2]) == pytest.approx(step.value.value[0], rel=3e-5)


def test_symbolic_sides_give_published_results(analyze_case, tmp_path, no_figures):
    """Evaluate the published worked example from the symbolic sides alone."""
    values = {"t": 20.4, "d": 0.075, "l": 4, "k_s": 0.15e-3, "w_0": 3.86}
    chains = read_equations(labrig.report(analyze_case("predicted"), tmp_path / "report.html"))
    for sides in [*chains[-2:], *chains[:-2]]:  # the density and the viscosity are in the appendix
        if is_numeric(sides[-1]):
            values[sides[0]] = eval(sides[1], {"__builtins__": {}}, FUNCTIONS | values)
    assert (values["Re"], values["Δp_th"], values["p_in"]) == pytest.approx((15610, 9.81, 15.7), rel=2e-3)


NUMBERS = st.sampled_from([2.0, 3.0, 0.5, -2.0, -0.25, 1.5e-6, -4e7, 1e-5, 1234.5])
TREES = st.recursive(
    NUMBERS.map(lambda value: Formula("number", number=value)),
    lambda trees: (
        st.builds(Formula, st.sampled_from(["add", "subtract", "multiply", "divide", "power"]), st.tuples(trees, trees))
        | st.builds(Formula, st.sampled_from(["negative", "sqrt", "exp", "log", "log10"]), st.tuples(trees))
    ),
    max_leaves=14,
)


@given(TREES, st.sampled_from([8, 20, 1000]))
def test_wrapping_preserves_value(formula, max_width):
    try:
        with np.errstate(all="raise"):
            expected = float(formula.evaluate({}))
    except FloatingPointError:
        assume(False)
    lines = wrap_equation([(parse_symbol("y"),), typeset_formula(formula, lambda name: ())], max_width)
    printed = "".join(convert_omml(etree.fromstring(load_macros().equation(line))) for line in lines).partition("=")[2]
    as_floats = re.sub(r"(?<![\d.])(\d+)(?![\d.])", r"\1.0", printed)
    assert evaluate_side(as_floats) == pytest.approx(expected, rel=1e-6, abs=1e-7)


def test_long_sum_is_abbreviated():
    terms = [node for number in range(1, 41) for node in (PLUS, Number(str(number)))][1:]
    assert [node.text for node in build_equation((), [tuple(terms)]).sides[0]] == ["1", "+", "…", "+", "40"]
    assert build_equation((), [tuple(terms[:15])]).sides[0] == tuple(terms[:15])
