"""The options of a recipe, the faults that must never pass in silence, and the command that settles a refusal."""

import math
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import labrig
from labrig import InputError
from labrig.core.escaping import escape_shell_argument
from labrig.importers.recipe import Recipe, load_recipe, save_recipe
from tests.assertions import expect_error
from tests.importers.diagnostics import get_answers, get_options, get_warning_codes

TOP = "temperature,20 °C\nlength,2 m\ndiameter,20 mm\n\n"
HEAD = "Q [L/s],dp [Pa]\n"
PIPES = f"{TOP}pipe,{HEAD}small,0.3,1100\n,0.4,1900\nlarge,0.5,700\n,0.6,x\n"
PIPE = {"diameter": "20 mm", "length": "2 m", "temperature": "20 °C"}
NAN = math.nan


def assert_columns(run, **expected):
    for name, values in expected.items():
        column = run.columns[name]
        np.testing.assert_allclose(column.unit.from_si(column.values), values, rtol=1e-9, err_msg=name)


def compute_darcy_factor(litres, pascals, bore=0.02):
    velocity = litres / 1000 / (math.pi * bore**2 / 4)
    return pascals / (2 / bore * 998.207 * velocity**2 / 2)


@pytest.fixture
def reduce(tmp_path):
    def save_and_reduce(text, **options):
        (tmp_path / "run.csv").write_text(text, "utf-8")
        return labrig.reduce(tmp_path / "run.csv", **{"protocol": "water-friction"} | options)

    return save_and_reduce


def test_rows_and_where_skip_invalid_cell_and_keep_repeats(load):
    assert_columns(load(PIPES, rows="7-8", set={"d": "20 mm"}), flow=[0.4, 0.5])
    assert load(PIPES, rows=[7]).tags == {"pipe": ["small"]}
    assert_columns(load(PIPES, where={"pipe": "SMALL"}), flow=[0.3, 0.4])
    assert_columns(load(PIPES, where={"B": ["0.30", "0.5"]}, set={"d": "20 mm"}), dp=[1100, 700])
    for options, expectation in [
        ({"rows": "20-"}, expect_error("no-selected-row")),
        ({"rows": "9-3"}, expect_error("invalid-row-list", text="9-3")),
        ({"where": {"pype": "small"}}, expect_error("unknown-column", suggestion="pipe")),
        ({"where": {"pipe": "large"}}, expect_error("not-a-number", {"row": 9}, text="x")),
    ]:
        with expectation:
            load(PIPES, **options)


def test_summary_rows_can_be_selected(load):
    text = f"{TOP}Trial,{HEAD}1,0.3,1100\n2,0.32,1200\nmean,0.31,1150\n1,0.5,2900\n2,0.52,3100\nmean,0.51,3000\n"
    assert_columns(load(text, where={"Trial": "mean"}), flow=[0.31, 0.51])


def test_labelled_columns_share_flow(load):
    text = f"{TOP}Q [L/s],a,b,c\n0.3,90,80,20\n0.4,95,70,\n"
    columns = {"a": "h_1 [mm] for bend", "b": ["h_2 [mm] for bend", "h_1 [mm] for valve"], "c": "h_2 [mm] for valve"}
    run = load(text, protocol="local-loss", columns=columns, set={"length": ["1 m for bend", "3 m for valve"]})
    assert_columns(run, flow=[0.3, 0.4] * 2, h_1=[90, 95, 80, 70], h_2=[80, 70, 20, NAN], length=[1, 1, 3, 3])
    assert (run.tags["label"], run.columns["flow"].reading_indices.tolist()) == (
        ["bend"] * 2 + ["valve"] * 2,
        [0, 1, 0, 1],
    )
    with expect_error("unknown-label", label="valv", names='"bend", "valve"'):
        load(text, protocol="local-loss", columns=columns, set={"length": "1 m for valv"})


def test_note_is_not_split_at_for(load):
    run = load(f"{TOP}{HEAD}0.3,1100\n", set={"note": "waited for air", "pipe": "spare for Monday"})
    assert run.tags == {"note": ["waited for air"], "pipe": ["spare for Monday"]}


def test_column_range_is_mean(reduce):
    for key in ("2-4", "B-D"):
        result = reduce(f"{TOP}Q [L/s],a,b,c\n0.3,1.0,1.1,1.5\n", columns={key: "dp [kPa]"})
        assert result.table["friction_factor"][0] == pytest.approx(compute_darcy_factor(0.3, 1200), rel=1e-5)
        assert result.table["friction_factor_u"][0] / compute_darcy_factor(0.3, 1200) == pytest.approx(
            152.75 / 1200, rel=0.01
        )


def test_formula_uses_columns_and_constants(reduce):
    text = f"{TOP}label,Q [L/s],n,dp [Pa]\na,0.3,100,1\nb,0.4,200,1\n"
    options = {"let": ["dp = n * k", "dp = 2 * n * k for b"], "set": {"k": "10 Pa"}}
    with pytest.raises(InputError, check=lambda error: get_options(error) == [("--column", "n=n […]")]):
        reduce(text, **options)
    result = reduce(text, columns={"n": "n [1]"}, **options)
    assert result.table["friction_factor"].tolist() == pytest.approx(
        [compute_darcy_factor(0.3, 1000), compute_darcy_factor(0.4, 4000)], rel=1e-5
    )
    assert any(
        change.message.startswith("dp = n * k, in place of the file's own values") for change in result.run.changes
    )
    with expect_error("formula-cycle", name="dp"):
        reduce(text, let="dp = dp - 5 [Pa]")


def test_dataframe_is_read(reduce):
    frame = pd.DataFrame({"Q [L/s]": [0.3, 0.4], "Gauge": [1.125, 1.9]}, pd.Index(["a", "b"], name="label"))
    result = labrig.reduce(frame, protocol="water-friction", set=PIPE, columns={"Gauge": "dp [kPa]"})
    assert result.table["friction_factor"].tolist() == pytest.approx(
        [compute_darcy_factor(0.3, 1125), compute_darcy_factor(0.4, 1900)], rel=1e-5
    )
    assert result.labels == ["a", "b"]
    with expect_error("missing-unit", {"file": "DataFrame", "row": 1, "header": "flow"}):
        labrig.reduce(pd.DataFrame({"flow": [0.3, 0.4]}), protocol="water-friction", set=PIPE)


def test_recipe_applies_to_batch_and_options_override_it(tmp_path, reduce):
    recipe, directory = tmp_path / "lab.toml", tmp_path / "class"
    options = {"columns": {"Bench": "flow [L/s]", "n": "n [1]"}, "let": "dp = 10 [Pa] * n", "set": PIPE}
    reduce("Bench,n\n0.3,110\n0.4,190\n", save_recipe=recipe, **options)
    directory.mkdir()
    (directory / "ann.csv").write_text("Bench,n\n0.5,300\n")
    (directory / "bob.md").write_text("| Q, L/s | n |\n|---|---|\n| 0.6 | 400 |\n")
    (directory / "README.md").write_text("Hand in by Friday.\n")
    actual = labrig.reduce_each(directory, recipe=recipe)
    assert ([run.least for run in actual.runs], actual.errors) == (
        pytest.approx([compute_darcy_factor(0.5, 3000), compute_darcy_factor(0.6, 4000)]),
        {},
    )
    result = labrig.reduce(directory / "ann.csv", recipe=recipe, set={"d": "30 mm"}, let="dp = n * 1 [Pa]")
    assert result.table["friction_factor"][0] == pytest.approx(compute_darcy_factor(0.5, 300, 0.03), rel=1e-5)
    assert result.run.changes[0].message == "The recipe lab.toml is used."
    with expect_error("unknown-column", {"option": ("column", "")}, header="Bnch"):
        labrig.reduce(directory / "ann.csv", recipe=recipe, columns={"Bnch": "ignore"})
    with expect_error("output-overwrites-input"):
        labrig.reduce(directory / "ann.csv", recipe=recipe, save_recipe=directory / "ann.csv")


def test_recipe_paths_are_relative_to_recipe(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("recipes").mkdir()
    save_recipe(
        Recipe(protocol="ours.toml", rig="rigs/2.toml", instruments={"dp": "testo-512"}), Path("recipes/a.toml")
    )
    actual = load_recipe(tmp_path / "recipes" / "a.toml")
    assert [Path(item).resolve() for item in (actual.protocol, actual.rig)] == [
        tmp_path / "ours.toml",
        tmp_path / "rigs/2.toml",
    ]
    assert actual.instruments == {"dp": "testo-512"}


TEXTS = st.text(st.characters(codec="utf-8"), min_size=1, max_size=12)


@settings(max_examples=50, derandomize=True)
@given(st.dictionaries(TEXTS, st.lists(TEXTS, min_size=1, max_size=2), max_size=3), st.lists(TEXTS, max_size=2))
def test_recipe_round_trip(tmp_path_factory, columns, tables):
    recipe, path = Recipe(columns=columns, table=tables), tmp_path_factory.mktemp("recipe") / "recipe.toml"
    save_recipe(recipe, path)
    assert dict(load_recipe(path)) == dict(recipe)


def test_limit_rows_set_limits(load):
    run = load(f"{TOP}{HEAD}0.3,1100\n±0.005,± 2 %\n0.4,1900\n+-0.01,\n")
    assert_columns(run, flow=[0.3, 0.4])
    np.testing.assert_allclose([run.columns["flow"].limits, run.columns["dp"].limits], [[5e-6, 1e-5], [22, NAN]])


@pytest.mark.parametrize(
    ("table", "option"),
    [
        (f"kind,{HEAD}v,0.3,1100\nu,0.005,20\nv,0.4,1900\nu,0.005,30\n", ("--where", "kind=v")),
        (f"{HEAD}0.3,1100\n0.005,20\n0.4,1900\n0.005,30\n", ("--rows", "6,8")),
        ("dp [Pa],V [L],t [s]\n,3,10.1\n1100,3,10\n,3,9.9\n,4,10.1\n1900,4,10\n,4,9.9\n", ("--rows", "7,10")),
    ],
    ids=["limits with a word", "limits with no sign", "a value beside the middle of its rows"],
)
def test_ambiguous_rows_are_a_question(load, table, option):
    with pytest.raises(InputError) as refusal:
        load(TOP + table)
    assert [*get_answers(refusal.value), get_options(refusal.value)][0] == [option]
    options = {"rows": option[1]} if option[0] == "--rows" else {"where": dict([option[1].split("=")])}
    assert_columns(load(TOP + table, **options), dp=[1100, 1900])


def test_row_after_blank_inherits_nothing(load):
    text = f"{TOP}label,V [L],t [s]\na,3,10\n,,11\n\n,4,12\n"
    assert load(text).tags["label"] == load(text.replace("\n", "\n\n")).tags["label"] == ["a", "a", ""]


def test_numbered_label_is_no_comment(load):
    assert_columns(load(f"{TOP}label,{HEAD}# 1,0.3,1100\n# air in the line,0.35,1\n#2,0.4,1900\n"), flow=[0.3, 0.4])


def test_row_counter_gives_no_warning(load):
    run = load(f"{TOP}No,{HEAD}1,0.3,1100\n2,0.4,1900\n")
    assert get_warning_codes(run) == []
    assert "only numbers the rows" in str(run.changes)


def test_duplicate_quantity_columns(load):
    run = load(f"{TOP}Q [L/s],dp [kPa] ±0.1,dp [Pa]\n0.9,9,\n0.3,-,1100\n")
    assert_columns(run, dp=[9, 1.1])
    np.testing.assert_allclose(run.columns["dp"].limits, [100, NAN])
    assert load(f"{TOP}Q [L/min],Q [L/s],dp [Pa]\n18,0.3,1100\n20,0.333,1300\n").reported_columns[0].name == "flow"
    with expect_error("duplicate-quantity", name="flow"):
        load(f"{TOP}Q [L/min],Q [L/s],dp [Pa]\n18,0.3,1100\n20,0.35,1300\n")


@pytest.mark.parametrize(
    ("header", "options"),
    [
        ("V [L],t1 [s],t2 [s],t3 [s]", ["2-4=time [s]"]),
        (
            ",Bend,Tee,Valve\nQ [L/s],dp [Pa],dp [Pa],dp [Pa]",
            ["2=dp [Pa] for Bend", "3=dp [Pa] for Tee", "4=dp [Pa] for Valve"],
        ),
    ],
)
def test_duplicate_columns_suggest_repeats_or_labels(load, header, options):
    with expect_error("duplicate-quantity") as refusal:
        load(f"{TOP}{header}\n3,11,12,13\n")
    assert [value for _, value in [*get_answers(refusal.value), get_options(refusal.value)][0]] == options


def test_single_bore_fills_down(load):
    assert_columns(load("Q [L/s],d [mm]\n0.3,20\n0.4\n0.5\n"), diameter=[20] * 3)


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        ("density", ["998", "0.998"], ["870", "1.26"]),
        ("viscosity", ["0.001", "1.0e-6", "1.02"], ["0.032", "4"]),
        ("bore", ["20", "0.02", "0.787"], ["26"]),
        ("density [kg/bucket]", ["998"], ["870"]),
    ],
)
def test_unitless_property_must_agree(load, header, good, bad):
    for value in good:
        assert get_warning_codes(load(f"{TOP}Q [L/s],{header}\n0.3,{value}\n0.4,{value}\n")) == ["unused-column"]
    for value in bad:
        with expect_error(("missing-unit", "unknown-unit"), {"row": 5, "column": 1}):
            load(f"{TOP}Q [L/s],{header}\n0.3,{good[0]}\n0.4,{value}\n")


@pytest.mark.parametrize("column", ["pipe,s,s,l,l", "Tube No,1,1,2,2", "Test,8 mm PVC,8 mm PVC,12 mm PVC,12 mm PVC"])
def test_several_pipes_with_one_bore_are_a_question(load, column):
    rows = zip(column.split(","), ["Q [L/s]", "0.3", "0.4", "0.5", "0.6"], strict=True)
    text = TOP + "".join(f"{name},{flow}\n" for name, flow in rows)
    with pytest.raises(InputError, check=lambda error: error.code == "several-pipes"):
        load(text)
    assert_columns(load(text, set={"diameter": "12 mm"}), diameter=[12] * 4)


def test_all_errors_share_one_suggested_command(tmp_path, cli):
    (tmp_path / "my run.csv").write_text(TOP + "$Q$,dp,density\n0.3,1100,870\n", "utf-8")
    done = cli("reduce", tmp_path / "my run.csv", "--protocol", "water-friction", "--column", "dp=dp")
    assert "3 errors" in done.stderr
    command = done.stderr.splitlines()[-1]
    assert "$" not in command
    for name, unit in (("flow", "L/s"), ("dp", "Pa"), ("density", "kg/m3")):
        command = command.replace(f"={name} […]", f"={name} [{unit}]")
    assert "1 point" in cli(*shlex.split(command)[1:]).stdout


def test_near_miss_requires_fitting_unit(load):
    (warning,) = load(f"{TOP}{HEAD[:-1]},Volum [mm]\n0.3,1100,4\n").warnings
    assert "volume" not in warning.message


def test_shell_escaping_round_trip():
    """The shell is cmd on Windows, and sh elsewhere."""
    rng = np.random.default_rng(1)
    texts = ["".join(rng.choice(list("ab $`\"'\\%!&|;()<>*?~#^[]=,é"), 4)) for _ in range(400)]
    texts = [text for text in texts if escape_shell_argument(text)]
    echo = f'"{sys.executable}" -c "import sys; print(ascii(sys.argv[1:]))" '
    done = subprocess.run(echo + " ".join(map(escape_shell_argument, texts)), shell=True, capture_output=True)
    assert done.stdout.decode().strip() == ascii(texts) and len(texts) > 100
