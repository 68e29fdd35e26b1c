"""Real layouts that once gave a wrong result or a needless error. All the numbers are synthetic."""

import math

import pytest

import labrig
from labrig import InputError
from labrig.core.fixes import PLACEHOLDER, MapColumn, SelectTable, SetOption, SetValue
from tests.importers.diagnostics import get_warning_codes

ROOM = "temperature,20 °C\nlength,2 m\n"
PIPE = f"{ROOM}diameter,20 mm\n\n"
TABLE = "Q [L/s],dp [Pa]\n0.3,1200\n0.4,2000\n"
SIDE_BY_SIDE = f"{PIPE}Q [L/s],dp [Pa],,Q [L/s],dp [Pa]\n0.3,1200,,0.5,3000\n0.4,2000,,0.6,4100\n"


@pytest.fixture
def reduce(tmp_path):
    def save_and_reduce(text, name="run.csv", **options):
        (tmp_path / name).write_text(text, "utf-8")
        return labrig.reduce(tmp_path / name, **{"protocol": "water-friction"} | options)

    return save_and_reduce


def get_values(run, name):
    return pytest.approx(run.columns[name].values.tolist())


def get_diagnostic(function, *arguments, **options):
    with pytest.raises(InputError) as caught:
        function(*arguments, **options)
    return caught.value.diagnostics[0]


def test_error_location_has_the_cell(load):
    location = get_diagnostic(load, PIPE + TABLE + "0.5,3l00\n").location
    assert (location.row, location.column, location.header) == (8, 1, "dp [Pa]")
    location = get_diagnostic(load, PIPE + "Q [L/s],0.3,0.4,0.5,0.6\ndp [Pa],1,2,3l,4\n").location
    assert (location.row, location.column) == (6, 3)


def test_missing_unit_is_a_question_with_no_preselected_answer(load):
    diagnostic = get_diagnostic(load, PIPE + TABLE.replace("Q [L/s]", "Q"))
    assert diagnostic.fixes == (MapColumn("Q", "flow", PLACEHOLDER),)
    assert {(MapColumn("Q", "flow", "L/s"),), (MapColumn("Q", "flow", "L/min"),)} < set(diagnostic.answers)


def test_unknown_unit_of_a_constant_is_not_reported_as_missing(load):
    assert get_diagnostic(load, f"viscosity,0.01,g/(hand day)\n{PIPE}{TABLE}").code == "unknown-unit"


def test_fluid_in_a_title_is_a_question(load):
    text = f"Viscosity of air\n{PIPE}{TABLE}"
    diagnostic = get_diagnostic(load, text, protocol="tube-viscosity")
    assert diagnostic.answers == ((SetValue("fluid", "air"),), (SetValue("fluid", "water"),))
    assert load(text, protocol="tube-viscosity", set={"fluid": "air"}).tags["fluid"] == ["air"] * 2
    assert len(load(f"Water flow, air-water manometer\n{PIPE}{TABLE}")) == 2


def test_clear_protocol_is_used_and_close_ones_are_a_question(load):
    run = load("notch,v\nnotch_angle,90 °\n\nhead [mm],Q [L/s]\n21,0.09\n26,0.15\n", protocol=None)
    assert run.protocol.name == run.changes[0].message.parameters["name"] == "weir"
    diagnostic = get_diagnostic(load, PIPE + TABLE, protocol=None)
    assert diagnostic.fixes == (SetOption("protocol", PLACEHOLDER),)
    assert (SetOption("protocol", "water-friction"),) in diagnostic.answers


def test_own_results_are_kept_and_compared(reduce):
    velocity = 0.3e-3 / (math.pi * 0.01**2)
    text = PIPE + "Q [L/s],v [cm/s],dp [Pa],Re\n0.3,{:.1f},1200,19000\n"
    result = reduce(text.format(100 * velocity))
    reported = {column.name: column for column in result.run.reported_columns}
    assert reported["velocity"].values == pytest.approx([velocity], rel=1e-3)
    assert (reported["reynolds"].texts, reported["reynolds"].locations[0].column) == (["19000"], 3)
    assert not {"reported-mismatch", "unused-column"} & set(get_warning_codes(result))
    (warning,) = (item for item in reduce(text.format(25 * velocity)).warnings if item.code == "reported-mismatch")
    assert (warning.is_critical, warning.location.row, warning.location.header) == (True, 6, "v [cm/s]")


def test_column_can_be_mapped_as_reported(load):
    run = load(f"{PIPE}Q [L/s],dp [Pa],mine\n0.3,1200,0.026\n", columns={"mine": "reported friction_factor"})
    assert [column.name for column in run.reported_columns] == ["friction_factor"]


def test_unlike_tables_side_by_side_are_never_one(load):
    text = f"{PIPE}Q [L/s],gauge [mbar],,throughput [L/s],dp [Pa]\n0.2,6,,0.4,295\n0.3,12,,0.6,601\n"
    assert get_diagnostic(load, text).answers[:2] == ((SelectTable("1"),), (SelectTable("2"),))


def test_rows_and_columns_can_address_one_table(load):
    assert get_values(load(SIDE_BY_SIDE, rows="2!7"), "dp") == [1200, 2000, 4100]
    run = load(SIDE_BY_SIDE, columns={"2!dp": "dp [kPa]"}, table="all")
    assert get_values(run, "dp") == [1200, 2000, 3e6, 4.1e6]


@pytest.mark.parametrize("titles", [("Pipe 1\n", "Pipe 2\n"), ("", "")])
def test_numbered_constant_goes_to_its_table(load, titles):
    text = f"{ROOM}Pipe 1 diameter,20 mm\nPipe 2 diameter,30 mm\n\n{titles[0]}{TABLE}\n{titles[1]}{TABLE}"
    assert get_values(load(text), "diameter") == [0.02, 0.02, 0.03, 0.03]


@pytest.mark.parametrize(
    ("constants", "labels"),
    [("d,20 mm\n", ("old", "d=30 mm")), ("Brass diameter,20,mm\nSteel diameter,30,mm\n", ("Brass", "Steel"))],
)
def test_constant_goes_to_its_group(load, constants, labels):
    rows = "".join(f"{label},0.3,1200\n,0.4,2000\n" for label in labels)
    assert get_values(load(f"{ROOM}{constants}\nlabel,Q [L/s],dp [Pa]\n{rows}"), "diameter") == [0.02, 0.02, 0.03, 0.03]


def test_tables_with_equal_row_numbers_are_joined(load):
    text = f"{PIPE}Run,Q [L/s],t [°C]\n1,0.3,20\n2,0.4,20\n\nRun,dp [Pa],Re\n2,2000,25000\n1,1200,19000\n"
    run = load(text, table=[1, 2])
    assert (get_values(run, "flow"), get_values(run, "dp")) == ([3e-4, 4e-4], [1200, 2000])
    assert [location.row for location in run.reported_columns[0].locations] == [11, 10]


def test_start_and_end_of_a_meter_give_their_difference(reduce):
    result = reduce(f"{PIPE}Start [L],End [L],t [s],dp [Pa]\n12,18,20,1200\n18,26,20,2000\n")
    assert result.points.get_nominal_values("flow") == pytest.approx([3e-4, 4e-4])


def test_multiplier_in_a_header_scales_the_column(load):
    assert get_values(load(f"{PIPE}Q×10⁴ (m³/s),dp [Pa]\n3,1200\n"), "flow") == [3e-4]


def test_zero_time_is_the_shut_off_of_a_pump(reduce):
    result = reduce("t,20 °C\n\nH [m],V [L],time [s]\n17,40,20\n20,40,40\n21,40,0\n", protocol="pump")
    assert result.points.get_nominal_values("flow") == pytest.approx([2e-3, 1e-3, 0])


def test_small_number_after_a_constant_is_its_limit(load):
    assert load(f"density [kg/m3],998,2\n{PIPE}{TABLE}").columns["density"].limits == pytest.approx(2)
    assert get_diagnostic(load, f"{ROOM}d [mm],20,5\n{TABLE}").code == "several-numbers"


def test_upper_case_letter_is_the_column_and_not_a_lower_case_header(load):
    text = "notch,rectangular\n\nQ [L/s],reading,b\n0.28,21,50\n0.38,26,50\n"
    run = load(text, protocol="weir", columns={"B": "head [mm]"}, set={"width": "50 mm"})
    assert get_values(run, "head") == [0.021, 0.026]


def test_numbers_of_tubes_as_headers(load):
    run = load("Manometer tube readings (mm)\nQ [L/s],1,2,3\n0.2,250,60,200\n0.3,280,20,210\n", protocol="bernoulli")
    assert get_values(run, "h_2") == [0.06, 0.02]


def test_many_unused_columns_share_one_warning(load):
    headers = ",".join(f"channel {letter}{letter} [V]" for letter in "abcdefghijklmnopqr")
    assert get_warning_codes(load(f"{PIPE}Q [L/s],dp [Pa],{headers}\n0.3,1200{',5' * 18}\n")) == ["unused-column"]


def test_saved_rows_and_values_do_not_override_another_file(reduce, tmp_path):
    recipe = tmp_path / "recipe.toml"
    reduce(PIPE + TABLE, rows="6", set={"d": "21 mm"}, save_recipe=recipe)
    assert get_values(reduce(PIPE + TABLE, recipe=recipe).run, "diameter") == [0.021]
    other = reduce(PIPE.replace("20 mm", "25 mm") + TABLE, "other.csv", recipe=recipe)
    assert get_values(other.run, "diameter") == [0.025, 0.025]
    assert get_warning_codes(other).count("unused-option") == 2


@pytest.mark.parametrize(("head_loss", "warns"), [(125, False), (160, True)])
def test_head_loss_beside_its_piezometers_is_compared(reduce, head_loss, warns):
    result = reduce(f"{PIPE}Q [L/s],h1 [mm],h2 [mm],head loss [mm]\n0.3,300,175,{head_loss}\n")
    assert ("reported-mismatch" in get_warning_codes(result)) == warns
