"""Refusals and warnings whose advice, followed to the letter, gives the right number."""

import math

import pytest

import labrig
from labrig.core.diagnostics import InputError
from tests.importers.diagnostics import format_options, get_options

WARM = "temperature,20 °C\n"
PIPE = f"diameter,16 mm\nlength,1 m\n{WARM}\n"
ROWS = "Q [L/s],dp [Pa]\n0.2,900\n0.3,1800\n\n"


@pytest.fixture
def load_error(load):
    def load_and_catch(text, **options):
        with pytest.raises(InputError) as caught:
            load(text, **options)
        return caught.value

    return load_and_catch


def join_warnings(run):
    return "\n".join(notice.message for notice in run.warnings)


def format_latex_table(caption):
    rows = r"Q [L/s] & dp [Pa] \\ 0.2 & 900 \\ 0.3 & 1800 \\"
    return (
        f"\\begin{{table}}\\caption{{{caption}}}\n\\begin{{tabular}}{{cc}}\n{rows}\n\\end{{tabular}}\\end{{table}}\n\n"
    )


@pytest.mark.parametrize(
    "table",
    ["motor efficiency,76.5\nQ [L/s],H [m]\n1,20\n2,16\n", "Q [L/s],H [m],motor efficiency\n1,20,76.5\n2,16,76.5\n"],
)
def test_efficiency_above_one_suggests_percent(load, load_error, table):
    assert get_options(load_error(WARM + table, protocol="pump")) == [
        ("--column", "motor efficiency=motor_efficiency [%]")
    ]
    run = load(WARM + table, protocol="pump", columns={"motor efficiency": "motor_efficiency [%]"})
    assert run.columns["motor_efficiency"].values == pytest.approx(0.765)


def test_all_missing_members_are_reported_together(tmp_path):
    headers, levels = zip(*((f"h{n} [mm]", str(300 - n)) for n in range(1, 8)), strict=True)
    (path := tmp_path / "run.csv").write_text(f"{WARM}Q [L/s],{','.join(headers)}\n0.2,{','.join(levels)}\n", "utf-8")
    with pytest.raises(InputError) as caught:
        labrig.reduce(path, protocol="bernoulli")
    assert tuple(get_options(caught.value)) == tuple(("--set", f"diameter_{n}=… mm") for n in range(1, 8))


def test_suggested_uncertainty_header_names_its_quantity(load):
    table = PIPE + "Q [L/s],dp [kPa],{}\n0.2,0.9,0.01\n0.3,1.8,0.02\n"
    assert '"± dp [kPa]"' in join_warnings(load(table.format("dp error")))
    assert load(table.format("± dp [kPa]")).columns["dp"].limits == pytest.approx([10, 20])


@pytest.mark.parametrize("header", ["Δp (div)", "Δh (дел.)", "x (Skt)"])
def test_scale_divisions_suggest_formula(load, load_error, header):
    text, formula = f"{PIPE}Q [mL/s],{header}\n20,30\n30,45\n", "dp = … [Pa] * dp_divisions"
    options = tuple(get_options(load_error(text, protocol="tube-viscosity")))
    assert options == (("--column", f"{header}=dp_divisions [1]"), ("--let", formula))
    recipe = {"protocol": "tube-viscosity", "columns": {header: "dp_divisions [1]"}}
    assert "not filled in" in load_error(text, let=formula, **recipe).message
    assert load(text, let=formula.replace("…", "2"), **recipe).columns["dp_divisions"].values == pytest.approx([30, 45])


def test_transposed_point_pair_suggests_across(load, load_error):
    text = f"{PIPE}Flow rate [L/s],0.2,0.3\nPressure drop [Pa],900,1800\n"
    assert get_options(load_error(text)) == [("--across", "")]
    assert load(text, across=True).columns["dp"].values == pytest.approx([900, 1800])


def test_duplicate_constant_is_resolved_by_value(load, load_error):
    text = f"bore,17 mm\n{PIPE}{ROWS}"
    assert get_options(load_error(text)) == [("--set", "diameter=… mm")]
    assert load(text, set={"diameter": "17 mm"}).columns["diameter"].values == pytest.approx(0.017)


@pytest.mark.parametrize(
    ("protocol", "header", "option"),
    [
        ("water-friction", "flow,dp [Pa],velocity", "flow=flow […]"),
        ("permeameter", "V [mL],head_loss [cm],t", "t=time […]"),
        ("local-loss", "Q [L/s],Pressure Stra (psi),note", "…=dp […]"),
    ],
)
def test_fixes_do_not_conflict(load_error, protocol, header, option):
    assert get_options(load_error(f"{PIPE}{header}\n2,9,10\n3,18,15\n", protocol=protocol)) == [("--column", option)]


def test_labelled_value_keeps_title_constant_of_other_table(load):
    run = load(f"length,1 m\n{WARM}\nBrass (d = 16 mm)\n{ROWS}Glass\n{ROWS}", set={"d": "12 mm for Glass"})
    assert run.columns["diameter"].values == pytest.approx([0.016, 0.016, 0.012, 0.012])


def test_whole_label_does_not_match_longer_label(load_error):
    text = f"length,1 m\n{WARM}\nBrass\n{ROWS}Old Brass\n{ROWS}"
    assert get_options(load_error(text, set={"d": "12 mm for Brass"})) == [("--set", "diameter=… mm for Old Brass")]


def test_long_caption_is_shortened_in_fix(load, load_error):
    caption = "The loss of pressure in the {} tube against the flow, as it was measured on the first of two days"
    text = format_latex_table(caption.format("brass")) + format_latex_table(caption.format("glass"))
    given = {"length": "1 m", "temperature": "20 °C"}
    values = [value.removeprefix("diameter=") for _, value in tuple(get_options(load_error(text, set=given)))]
    assert values == ["… mm for in the brass", "… mm for in the glass"]
    bores = [value.replace("…", bore) for value, bore in zip(values, ("16", "12"), strict=True)]
    assert load(text, set=given | {"d": bores}).columns["diameter"].values == pytest.approx([0.016] * 2 + [0.012] * 2)


def test_latex_inputs_are_reported(load, load_error):
    report = "\\input{style}\n\\begin{document}\n%\\input{old}\n\\input{tables/glass}\n\n"
    assert "not read: tables/glass." in load_error(report + "\\end{document}\n").message
    run = load(report + format_latex_table("Brass"), set={"d": "16 mm", "length": "1 m", "temperature": "20 °C"})
    assert "not read: tables/glass." in join_warnings(run)


@pytest.mark.parametrize("header", [r"$\dot V$ / L/s", r"$\dot{Q}$ (L/s)"])
def test_dotted_symbol_is_flow(load, header):
    assert load(f"{PIPE}{header},dp [Pa]\n0.2,900\n").columns["flow"].values == pytest.approx([2e-4])


def test_letter_is_not_result_of_other_protocol(load):
    assert "porosity" not in join_warnings(load(f"{PIPE}Q [L/s],N,dp [Pa]\n0.2,45,900\n", protocol="tube-viscosity"))


def test_implausible_result_suggests_air(tmp_path):
    dp = 128 * 18.2e-6 * 0.6 * 4e-5 / (math.pi * 0.004**4)
    (path := tmp_path / "run.csv").write_text(f"d,4 mm\nlength,0.6 m\n{WARM}Q [mL/s],dp [Pa]\n40,{dp}\n", "utf-8")
    (warning,) = (
        item for item in labrig.reduce(path, protocol="tube-viscosity").warnings if item.code == "implausible"
    )
    assert ("--set", "fluid=air") in format_options(warning.fixes + warning.alternatives)


def test_shared_mean_has_no_scatter(tmp_path):
    rows = "".join(f"{n},{n * 0.17 + n % 3 / 50}\n" for n in range(1, 14))
    (path := tmp_path / "run.csv").write_text(f"d,2 mm\nlength,4 m\n{WARM}Q [mL/min],dp [kPa]\n{rows}", "utf-8")
    result = labrig.reduce(path, protocol="tube-viscosity")
    assert result.estimate_scatter("laminar_viscosity") is None
    assert result.estimate_scatter("measured_viscosity")


def test_missing_choice_lists_options(load_error):
    assert "orifice" in load_error(f"{PIPE}Q,dp [Pa]\n0.2,900\n", protocol="flow-meter").message


def test_unknown_gauges_are_not_guessed(tmp_path):
    gauges = ",".join(f"{side} gauge [Pa]" for side in ("North", "East", "South", "West"))
    text = f"meter,orifice\nthroat_diameter,8 mm\n{PIPE}Q [L/s],{gauges}\n0.2,90,80,70,60\n"
    (path := tmp_path / "run.csv").write_text(text, "utf-8")
    with pytest.raises(InputError) as caught:
        labrig.reduce(path, protocol="flow-meter")
    assert get_options(caught.value) == [("--column", "…=dp […]")]
