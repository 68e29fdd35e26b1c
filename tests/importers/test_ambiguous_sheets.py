"""Layouts that could be misread, and refusals whose options must lead on."""

import pytest

from labrig.core.diagnostics import InputError
from labrig.core.fixes import MapColumn, SetValue
from labrig.importers.files.latex import parse_latex
from labrig.importers.files.markdown import parse_markdown
from labrig.importers.reading import open_sheet
from labrig.importers.recipe import Recipe
from labrig.importers.selection import find_matching_protocols
from tests.assertions import expect_error
from tests.importers.diagnostics import get_answers, get_options, get_warning_codes

WARM = "temperature,20 °C\n\n"
PIPE = "diameter,16 mm\nlength,1 m\n" + WARM
TANK = "diameter,5 mm\ntank_area,90 cm2\n" + WARM


@pytest.fixture
def list_suggestions(load):
    def load_and_list(text, **options):
        with pytest.raises(InputError) as caught:
            load(text, **options)
        return get_options(caught.value) + [option for answer in get_answers(caught.value) for option in answer]

    return load_and_list


@pytest.mark.parametrize(
    ("table", "cells"),
    [
        ("a|b|c\n-|-|-\n |2|3", ["", "2", "3"]),
        ("a|b|c\n-|-|-\n |2| ", ["", "2"]),
        ("a|b|c\n-|-|-\n|1|2|3|", ["1", "2", "3"]),
        ("a|b|c\n-|-|-\n|1|2|3", ["1", "2", "3"]),
        ("|a|b|c|\n|-|-|-|\n|1|2|", ["1", "2"]),
    ],
)
def test_markdown_without_outer_bars_keeps_empty_first_cell(table, cells):
    assert parse_markdown(table)[2] == cells


def test_pandas_unnamed_header_is_empty(load):
    run = load(f"{PIPE}Nr,Q,dp,Unnamed: 3\n,L/s,kPa,Pa\n1.0,0.6,7,-\n2.0,0.1,-,300\n")
    assert run.columns["dp"].values == pytest.approx([7000, 300])
    assert not run.warnings


def test_remark_starting_with_digit_is_no_second_value(load):
    table = f"length,1 m\n{WARM}Q [L/s],dp [Pa]\n0.2,900\n"
    assert load(f"Bore [mm],16,,2 bends and a tee\n{table}").columns["diameter"].values == pytest.approx([0.016])
    with expect_error("several-numbers", {"row": 1}):
        load(f"Bore [mm],16,5 by the old calipers\n{table}")


@pytest.mark.parametrize(
    ("header", "names", "first"),
    [
        ("Upstream (mm),Downstream (mm)", ("h_1", "h_2"), 0.41),
        ("Montante (cm),Jusante (cm)", ("h_1", "h_2"), 4.1),
        ("Upstream head [mm],Downstream head [mm]", ("h_1", "h_2"), 0.41),
        ("Upstream (Pa),Downstream (Pa)", ("pressure_1", "pressure_2"), 410),
    ],
)
@pytest.mark.parametrize("protocol", ["water-friction", "local-loss"])
def test_upstream_and_downstream_are_taps(load, protocol, header, names, first):
    run = load(f"{PIPE}Q [L/s],{header}\n0.2,410,205\n0.3,410,100\n", protocol=protocol)
    assert [run.columns[name].values[0] for name in names] == pytest.approx([first, first / 2])


@pytest.mark.parametrize(
    "table",
    [
        "Q [L/s],Upstream (mm),Downstream (mm)\n0.2,16,25\n0.3,16,25\n",
        "Q [L/s],Upstream (mm),Downstream (mm),dp [Pa]\n0.2,16,25,200\n0.3,16,32,500\n",
        "Q [L/s],Upstream (mm),Other (mm)\n0.2,410,205\n0.3,420,100\n",
    ],
)
def test_ambiguous_upstream_and_downstream_are_unused(load, table):
    assert "h_1" not in load(PIPE + table).columns


def test_negative_vacuum_is_a_question(load, list_suggestions):
    table = WARM + "Q [L/s],Vacuum [kPa],pd [kPa]\n1,{0}12,180\n2,{0}25,140\n"
    assert ("--column", "Vacuum [kPa]=suction_pressure [kPa]") in list_suggestions(table.format("-"), protocol="pump")
    assert load(table.format(""), protocol="pump").columns["suction_vacuum"].values == pytest.approx([12e3, 25e3])


def test_table_titled_for_protocol_is_an_answer(list_suggestions):
    pump = "Pump test\nQ [L/s],Left dial [kPa],Right dial [kPa]\n1,-12,180\n2,-25,140\n\n"
    assert ("--table", "1") in list_suggestions(
        f"{WARM}{pump}Straight pipe\nQ [L/s],dp [kPa]\n1,2\n2,7\n", protocol="pump"
    )


def test_letter_with_unfitting_unit_is_unused(load):
    text = f"{WARM}Q [L/s],H [m],N [kW]\n1,20,0.5\n2,16,0.6\n"
    assert get_warning_codes(load(text, protocol="pump")) == ["unused-column"]


def test_protocol_matches_columns_without_units(tmp_path):
    (path := tmp_path / "run.csv").write_text(
        "Flow,Suction pressure,Discharge pressure,H [m]\n1,-0.1,2,21\n2,-0.2,1,12\n"
    )
    assert list(find_matching_protocols(open_sheet(path, Recipe(), None).selected_tables[0].table, Recipe())) == [
        "pump"
    ]


def test_row_per_tap_is_not_transposed(load):
    rows = "0.2,h1,0,400,250\n,h2,50,200,210\n,h3,70,100,60\n,h4,140,400,200\n"
    run = load(f"Q [L/s],Tapping,Distance [mm],Area [mm2],Static head [mm]\n{rows}", protocol="bernoulli")
    assert run.columns["h"].values == pytest.approx([0.25, 0.21, 0.06, 0.2])


def test_water_column_pressures_are_levels(load):
    run = load("Q [L/s],P1 (mmH2O),P2 (mmH2O),P3 (mmH2O)\n0.2,250,60,200\n", protocol="bernoulli")
    assert [run.columns[f"h_{n}"].values[0] for n in (1, 2, 3)] == pytest.approx([0.25, 0.06, 0.2])


def test_missing_member_error_has_fixes(list_suggestions):
    options = list_suggestions("Q [L/s],Left [mm],Right [mm]\n0.2,250,60\n", protocol="bernoulli")
    assert options[:3] == [("--column", "…=h_1 […]"), ("--set", "diameter_1=… mm"), ("--column", "Left [mm]=h_1 [mm]")]


def test_weighed_drain_down_asks_for_time_unit_and_start_head(list_suggestions):
    options = list_suggestions(f"{TANK}m [g],t\n210,30\n400,60\n570,90\n", protocol="drain-down")
    assert options[:3] == [("--column", "t=time […]"), ("--set", "head_start=… cm"), ("--column", "t=time [s]")]
    options = list_suggestions("h [cm],Time,T\n30,0,20\n20,40,20\n", protocol="drain-down")
    assert ("--column", "T=temperature [°C]") in options


def test_unknown_level_column_is_an_answer(list_suggestions):
    rows = "".join(f"{n},{0.4 - n / 500:.3f}\n" for n in range(120))
    options = list_suggestions(f"{TANK}Time (s),Sonar (m)\n{rows}", protocol="drain-down")
    assert options == [("--column", "…=head […]"), ("--column", "Sonar (m)=head [m]")]


def test_typed_t_in_degrees_is_temperature(load):
    run = load("Q [L/s],H [m],Dial [Hz]\n1,20,50\n2,16,50\n", protocol="pump", set={"t": "20 °C"})
    assert run.columns["temperature"].values == pytest.approx([20, 20])


@pytest.mark.parametrize("bore", ["", "diameter,3 mm\n"])
@pytest.mark.parametrize("header", ["", "pipe"])
def test_suggested_options_give_each_named_pipe_its_own_bore(load, header, bore):
    rows = "Tube 1,1,300\nTube 1,2,600\nTube 2,1,20\nTube 2,2,40\n"
    text = f"{bore}length,1 m\n{WARM}{header},Q [mL/s],dp [Pa]\n{rows}"
    with pytest.raises(InputError, check=lambda error: error.code == "several-pipes") as caught:
        load(text)
    assert [fix.label for fix in caught.value.fixes if isinstance(fix, SetValue)] == ["Tube 1", "Tube 2"]
    columns = {fix.column: fix.name for fix in caught.value.fixes if isinstance(fix, MapColumn)}
    run = load(text, columns=columns, set={"diameter": ["3 mm for Tube 1", "6 mm for Tube 2"]})
    assert run.columns["diameter"].values == pytest.approx([0.003, 0.003, 0.006, 0.006])


@pytest.mark.parametrize(
    ("environment", "width"), [("tabu", r"to 0.9\textwidth"), ("tabu", "spread 0pt"), ("longtabu", r"to\linewidth [c]")]
)
def test_tabu_width_and_column_specification_are_not_cells(environment, width):
    text = rf"\begin{{{environment}}} {width} {{|c|X[c]|}} Q & h \\ 1 & 2 \end{{{environment}}}"
    assert [row for row in parse_latex(text) if row] == [["Q", "h"], ["1", "2"]]


def test_points_of_transposed_table_are_located_by_column(load):
    run = load(f"{PIPE}Q [L/s],0.1,0.2,0.3\ndp [Pa],300,900,1900\n")
    assert run.format_row_name(1) == "column C"
    assert run.get_location(1, "dp").to_message().endswith('column C, "dp [Pa]"')


@pytest.mark.parametrize(("line", "title"), [("Measured;;Computed", ""), ("Bench 2, copper", "Bench 2, copper")])
def test_row_of_several_cells_is_not_the_run_title(load, line, title):
    assert load(f"{line}\n{PIPE.replace(',', ';')}Q [L/s];dp [Pa]\n0.1;300\n0.2;900\n").title == title


def test_numeric_constant_is_not_suggested_as_fluid(load):
    run = load(f"Средний x,0.5\n{PIPE}Q [mL/s],dp [Pa]\n1,300\n2,600\n", protocol="tube-viscosity")
    assert [(warning.code, warning.fixes) for warning in run.warnings] == [("unused-constant", ())]
