"""A user's protocol file of format 2, against closed forms, NIST and GTC."""

import math

import GTC
import numpy as np
import pytest
from pytest import approx

import labrig
from labrig.protocol.loader import load_protocol
from tests.assertions import expect_error

G = 9.80665
X_AND_Y = """
include = []
[own]
x = { title = "x", symbol = "x" }
y = { title = "y", symbol = "y" }
"""
SHAFT = """
include = []
[own]
moment = { title = "moment", symbol = "M", unit = "N·m" }
turning = { title = "rate of turning", symbol = "n", unit = "rpm" }
slant = { title = "slant", symbol = "α", unit = "°" }
work = { title = "work", symbol = "P", unit = "kW", formula = "moment * turning * cos(slant)" }
"""


@pytest.fixture
def write_protocol(tmp_path):
    def write(text, name="own.toml", head='format = 2\ntitle = "Ours"\n'):
        (tmp_path / name).write_text(head + text, "utf-8")
        return tmp_path / name

    return write


def test_shaft_power_matches_gtc(write_protocol, reduced):
    table = reduced(
        "moment [N·m],turning [rpm],slant [°]", "3 ± 0.1,1500 ± 20,60 ± 1", protocol=write_protocol(SHAFT)
    ).table
    moment, turning, slant = (GTC.ureal(x, a / math.sqrt(3)) for x, a in ((3, 0.1), (1500, 20), (60, 1)))
    work = moment * turning * math.pi / 30 * GTC.cos(slant * math.pi / 180)
    assert (table.work[0], table.work_u[0]) == approx((work.x, work.u))


def test_nonlinear_fit_matches_nist_certified_values(write_protocol, reduced):
    """DanWood, of NIST's Statistical Reference Datasets."""
    rows = ["1.309,2.138", "1.471,3.421", "1.490,3.597", "1.565,4.340", "1.611,4.882", "1.680,5.660"]
    protocol = write_protocol(X_AND_Y + '[fits.lamp]\nmodel = "y = b1 * x^b2"')
    (fit,) = reduced("x,y", *rows, protocol=protocol).fits
    actual = [figure[0] for x in fit.parameters.values() for figure in (x.value, x.u, x.dof)]
    assert actual == approx([0.76886226176, 0.01828197386, 4, 3.8604055871, 0.051726610913, 4], rel=1e-4)


def test_fit_keeps_shared_error_and_averages_random_error(write_protocol, reduced):
    protocol, rows = (
        write_protocol(X_AND_Y + '[fits.line]\nmodel = "y = a + b * x"'),
        [f"{x},{2 * x + 1}" for x in range(-4, 5)],
    )
    shared, random = (
        reduced(f"x ±0,y {error}", *rows, protocol=protocol).fits[0].parameters for error in ("±0.3 shared", "±0.3")
    )
    u = 0.3 / math.sqrt(3)
    assert (shared["a"].u[0], shared["b"].u[0]) == approx((u, 0), abs=1e-8)
    assert (random["a"].u[0], random["b"].u[0]) == approx((u / 3, u / math.sqrt(60)))


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("group_sum(y)", [14, 30]),
        ("group_mean(y)", [14 / 3, 15]),
        ("group_mean(y, x > 1)", [6.5, 20]),
        ("group_max(y) - group_min(y)", [8, 10]),
        ("group_integral(y, x)", [9, 15]),
        ("group_slope(y, x)", [4, 10]),
    ],
)
def test_group_functions_match_closed_forms(write_protocol, reduced, formula, expected):
    protocol = write_protocol(X_AND_Y + f'z = {{ title = "z", symbol = "z", formula = "{formula}" }}')
    result = reduced("label,x,y", "a,3,9", "a,1,1", "b,1,10", "a,2,4", "b,2,20", protocol=protocol)
    assert result.groups.get_nominal_values("z") == approx(expected)


def test_choice_selects_formula_and_inputs(write_protocol, reduced):
    protocol = write_protocol("""
include = []
needs = ["side", "across"]
results = ["opening"]
[choices.outline]
title = "outline"
options = { square = "square", round = "round" }
words.round = ["circular"]
[own]
side = { title = "side", symbol = "a", unit = "mm" }
across = { title = "width across", symbol = "d", unit = "mm" }
opening = { title = "opening", symbol = "A", unit = "m2" }
[inputs]
side.when = 'outline == "square"'
across.when = 'outline == "round"'
[formulas]
opening = [
    { formula = "side^2", when = 'outline == "square"' },
    { formula = "pi * across^2 / 4", when = 'outline == "round"' },
]
""")
    assert reduced("outline,square", "", "side [m]", "2", protocol=protocol).table.opening[0] == approx(4)
    assert reduced("outline,Circular", "", "across [m]", "2", protocol=protocol).table.opening[0] == approx(math.pi)
    with expect_error("missing-input"):
        reduced("outline,round", "", "side [m]", "2", protocol=protocol)
    with expect_error("unknown-option"):
        reduced("outline,oval", "", "side [m]", "2", protocol=protocol)


def test_user_references_warnings_and_refusals_apply(write_protocol, reduced):
    protocol = write_protocol(
        X_AND_Y
        + """z = { title = "z", symbol = "z", formula = "y / x" }
[references.two]
quantity = "z"
formula = "2"
band = "5 %"
ranges = { x = [0, 10] }
[warnings.large]
when = "y > 30"
message = "y is large."
[refusals.negative]
when = "y < 0"
at = "y"
message = "y cannot be negative."
"""
    )
    result = reduced("label,x ±0,y ±0.01", "a,1,2.05", "b,2,5", "c,20,40", protocol=protocol)
    assert [check.verdict for check in result.checks] == ["agrees", "disagrees", "out-of-range"]
    assert [warning.code for warning in result.warnings] == ["large"]
    with expect_error("negative") as raised:
        reduced("x,y", "1,2", "1,-2", protocol=protocol)
    assert (raised.value.location.row, raised.value.location.header) == (3, "y")


@pytest.mark.parametrize(
    ("text", "expectation"),
    [
        (
            'z = { title = "z", symbol = "z", unit = "W", formula = "x" }',
            expect_error("dimension-mismatch", {"key": "own.z.formula"}),
        ),
        (
            'z = { title = "z", symbol = "z", formula = "x * temprature" }',
            expect_error("unknown-quantity", {"key": "own.z.formula"}, suggestion="temperature"),
        ),
        (
            'z = { title = "z", symbol = "z", formula = "x +" }',
            expect_error("invalid-formula", {"key": "own.z.formula"}),
        ),
        ('z = { title = "z", symbol = "z", unit = "furlong" }', expect_error("unknown-unit", {"key": "own.z"})),
        ('z = { title = "z", symbol = "z", formula = "2 * z" }', expect_error("circular-formulas", names="z")),
        (
            'z = { title = "z", symbol = "z", formula = "sum(x)" }',
            expect_error("family-required", {"key": "own.z.formula"}, name="sum", match="group_sum"),
        ),
        ('z = { formula = "x" }', expect_error("missing-key", {"key": "own.z"}, match="title")),
        ('[fits.f]\nmodel = "y = 2 * x"', expect_error("invalid-fit-model", {"key": "fits.f"})),
        ('[fits.f]\nmodell = "y = a * x"', expect_error("unknown-key", {"key": "fits.f.modell"}, suggestion="model")),
        (
            '[references.r]\nquantity = "y"\nformula = "1 [m]"',
            expect_error("dimension-mismatch", {"key": "references.r"}),
        ),
        (
            '[references.r]\nquantity = "y"\nformula = "1"\nranges = { x = [2, 1] }',
            expect_error("empty-range", {"key": "references.r"}),
        ),
        (
            '[warnings.w]\nwhen = "x > 1 [m]"\nmessage = "Long."',
            expect_error("operand-dimension-mismatch", {"key": "warnings.w"}),
        ),
        (
            '[warnings.w]\nwhen = "x > 1"\nmessage = "{x.__class__}"',
            expect_error("invalid-placeholder", {"key": "warnings.w"}),
        ),
        (
            '[[figures]]\nx = "x"\ny = "y"\nfit = "none"',
            expect_error("unknown-name", {"key": "figures.1"}, value="none"),
        ),
        (
            'z = { title = "z", symbol = "z", formula = "__import__(\'os\')" }',
            expect_error("unknown-function", {"key": "own.z.formula"}),
        ),
    ],
)
def test_protocol_error_has_key_and_remedy(write_protocol, text, expectation):
    with expectation as raised:
        load_protocol(write_protocol(X_AND_Y + text))
    assert raised.value.remedy


def test_format_1_names_shadow_built_in_names(write_protocol, write_sheet):
    write_protocol(
        """
method = "formulas"
quantities = ["head", "flow", "diameter"]
[own]
width = { title = "width", symbol = "b", unit = "mm", geometry = true }
throat_diameter = { title = "throat over bore", symbol = "β" }
mass_flow = { title = "half the flow", symbol = "q", unit = "L/s", formula = "flow / 2" }
weir_coefficient = { title = "m", symbol = "m", formula = "mass_flow * throat_diameter / (width * sqrt(2 * gravity) * head^1.5)" }
""",  # noqa: E501
        "weir.toml",
        'format = 1\ntitle = "Our weir"\n',
    )
    constants = ("protocol,weir.toml", "width,100 mm", "throat_diameter,0.5", "")
    result = labrig.reduce(write_sheet(*constants, "head [mm],flow [L/s]", "40,1.6"))
    assert result.table.weir_coefficient[0] == approx(0.0008 * 0.5 / (0.1 * math.sqrt(2 * G) * 0.04**1.5))
    assert (result.protocol.title, result.checks) == ("Our weir", [])


def test_wrong_dimension_only_warns_in_format_1(write_protocol, reduced):
    text = 'method = "formulas"\nquantities = ["head"]\n[own.z]\ntitle = "z"\nsymbol = "z"\nformula = "sqrt(head)"'
    result = reduced("head [m]", "4 ± 0.1", protocol=write_protocol(text, head='format = 1\ntitle = "Old"\n'))
    assert np.array(result.table.z) == approx([2])
    assert [warning.code for warning in result.warnings] == ["formula-dimension"]


@pytest.mark.parametrize(
    "formula",
    ["moment * 2 * pi * turning / 60", "moment * turning * cos(slant * pi / 180)", "moment * turning / 1000"],
)
def test_unit_conversion_in_formula_is_critical_warning(write_protocol, reduced, formula):
    rows = ("moment [N·m],turning [rpm],slant [°]", "3,1500,60")
    assert reduced(*rows, protocol=write_protocol(SHAFT)).alerts == []
    result = reduced(*rows, protocol=write_protocol(SHAFT.replace("moment * turning * cos(slant)", formula)))
    assert [alert.code for alert in result.alerts] == ["formula-conversion"]
    assert not any(name in result.points for name in result.protocol.declared_results)


def test_unit_conversion_in_run_formula_is_rejected(write_protocol, reduced):
    rows, protocol = ("moment [N·m],rate [rpm],slant [°]", "3,1500,60"), write_protocol(SHAFT)
    with expect_error("formula-conversion"):
        reduced(*rows, protocol=protocol, columns={"rate": "rate [rpm]"}, let="turning = rate / 60")


def test_parameter_unit_is_inferred(write_protocol, reduced):
    protocol = write_protocol(SHAFT + '[fits.line]\nmodel = "moment = stall * (1 - turning / runaway)"')
    rows = ("moment [N·m],turning [rpm],slant [°]", "3,500,0", "2,1000,0", "1,1500,0")
    (fit,) = reduced(*rows, protocol=protocol).fits
    assert [fit.get_parameter_quantity(name).unit.symbol for name in ("stall", "runaway")] == ["N·m", "rpm"]
    assert fit.parameters["runaway"].value[0] == approx(2000 * math.pi / 30)


def test_symbol_may_have_two_subscripts(write_protocol):
    assert (
        load_protocol(write_protocol(X_AND_Y + 'z = { title = "z", symbol = "y_2/y_1" }')).get_quantity("z").symbol
        == "y₂/y₁"
    )
