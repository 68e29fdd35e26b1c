"""Tables are found wherever they stand, each with its own title and constants. All the numbers are made up."""

import numpy as np
import pytest

import labrig
from labrig import InputError
from labrig.api.loading import load_runs
from tests.assertions import expect_error
from tests.importers.diagnostics import get_options, get_warning_codes

HEAD = "Q [L/s],dp [Pa]\n"
FIRST, SECOND = "0.3,1100\n0.4,1900\n0.5,2900\n", "0.6,700\n0.7,950\n"
ROOM = "temperature,20 °C\nlength,2 m\n"
ONE_PIPE = f"{ROOM}diameter,20 mm\n\n"
FLOWS, LOSSES = [0.3, 0.4, 0.5, 0.6, 0.7], [1100, 1900, 2900, 700, 950]


def assert_columns(run, **expected):
    for name, values in expected.items():
        column = run.columns[name]
        np.testing.assert_allclose(column.unit.from_si(column.values), values, rtol=1e-9, err_msg=name)


TWO_PIPES = {
    "stacked": f"{ROOM}\nBrass\nd,20 mm\n{HEAD}{FIRST}\nSteel\nd,30 mm\n{HEAD}{SECOND}",
    "with no blank rows": f"{ROOM}Brass\nd,20 mm\n{HEAD}{FIRST}Steel\nd,30 mm\n{HEAD}{SECOND}",
    "with many": f"{ROOM}\nBrass\n\nd,20 mm\n\n{HEAD}{FIRST}\n\nSteel\n\nd,30 mm\n\n{HEAD}{SECOND}",
    "double-spaced": f"{ROOM}\nBrass\nd,20 mm\n{HEAD}{FIRST}\nSteel\nd,30 mm\n{HEAD}{SECOND}".replace("\n", "\n\n"),
    "with totals": f"{ROOM}\nBrass\nd,20 mm\n{HEAD}{FIRST}mean,1966\n\nSteel\nd,30 mm\n{HEAD}{SECOND}mean,825\n",
    "with captions": f"{ROOM}\nBrass\nd,20 mm\nReadings\n{HEAD}{FIRST}\nSteel\nd,30 mm\nReadings\n{HEAD}{SECOND}",
    "with other facts": f"{ROOM}\nBrass\nd,20 mm\nBench,4\n{HEAD}{FIRST}\nSteel\nd,30 mm\nBench,5\n{HEAD}{SECOND}",
    "constants beneath": f"{ROOM}\nBrass\n{HEAD}{FIRST}d,20 mm\n\nSteel\n{HEAD}{SECOND}d,30 mm\n",
    "constants apart beneath": f"{ROOM}\nBrass\n{HEAD}{FIRST}\nd,20 mm\n\nSteel\n{HEAD}{SECOND}\nd,30 mm\n",
    "the room at the end": f"Brass\nd,20 mm\n{HEAD}{FIRST}\nSteel\nd,30 mm\n{HEAD}{SECOND}\n{ROOM}",
    "constants in the title": f"{ROOM}\nBrass: d = 20 mm\n{HEAD}{FIRST}\nSteel: d = 30 mm\n{HEAD}{SECOND}",
    "named by a tag": f"{ROOM}\npipe,Brass\nd,20 mm\n{HEAD}{FIRST}\npipe,Steel\nd,30 mm\n{HEAD}{SECOND}",
    "constants beside": f"{ROOM}\nBrass\n{HEAD[:-1]},,d,20,mm\n{FIRST}\nSteel\n{HEAD[:-1]},,d,30,mm\n{SECOND}",
    "constants in rows": f"{ROOM}\nBrass\nd [mm],k [m]\n20,0\n{HEAD}{FIRST}\nSteel\nd [mm],k [m]\n30,0\n{HEAD}{SECOND}",
    "under one header": f"{ROOM}\n{HEAD}Brass\nd,20 mm\n{FIRST}Steel\nd,30 mm\n{SECOND}",
    "one header for both": f"{ROOM}\nBrass\nd,20 mm\n{HEAD}{FIRST}\nSteel\nd,30 mm\n{SECOND}",
    "in other units": f"{ROOM}\nBrass\nd,20 mm\n{HEAD}{FIRST}\nSteel\nd,30 mm\ndp,Q\nkPa,L/s\n0.7,0.6\n0.95,0.7\n",
    "results beneath": f"{ROOM}\nBrass\nd,20 mm\n{HEAD}{FIRST}\nSteel\nd,30 mm\n{HEAD}{SECOND}\nRe,λ\n9,0.1\n8,0.2\n",
    "side by side": f"{ROOM}\nBrass,,,Steel\nd,20 mm,,d,30 mm\nQ [L/s],dp [Pa],,Q [L/s],dp [Pa]\n"
    "0.3,1100,,0.6,700\n0.4,1900,,0.7,950\n0.5,2900\n",
    "with units in the gap": f"{ROOM}\nBrass,,,Steel\nd,20,mm,d,30,mm\nQ [L/s],dp [Pa],,Q [L/s],dp [Pa]\n"
    "0.3,1100,,0.6,700\n0.4,1900,,0.7,950\n0.5,2900\n",
    "with no gap": f"{ROOM}\nBrass,,Steel\nd,20 mm,d,30 mm\nQ [L/s],dp [Pa],Q [L/s],dp [Pa]\n"
    "0.3,1100,0.6,700\n0.4,1900,0.7,950\n0.5,2900\n",
    "with a remark between": f"{ROOM}\nBrass,,,Steel\nd,20 mm,,d,30 mm\nQ [L/s],dp [Pa],,Q [L/s],dp [Pa]\n"
    "0.3,1100,laminar,0.6,700\n0.4,1900,,0.7,950\n0.5,2900\n",
    "the room at the side": "t,20 °C,,Brass,,,Steel\nl,2 m,,d,20 mm,,d,30 mm\n,,,Q [L/s],dp [Pa],,Q [L/s],dp [Pa]\n"
    ",,,0.3,1100,,0.6,700\n,,,0.4,1900,,0.7,950\n,,,0.5,2900\n",
    "the room at the right": "Brass,,,Steel,,,t,20 °C\nd,20 mm,,d,30 mm,,l,2 m\nQ [L/s],dp [Pa],,Q [L/s],dp [Pa]\n"
    "0.3,1100,,0.6,700\n0.4,1900,,0.7,950\n0.5,2900\n",
    "across": f"{ROOM}\nBrass\nd,20 mm\nRun,1,2,3\nQ [L/s],0.3,0.4,0.5\ndp [Pa],1100,1900,2900\n\n"
    f"Steel\nd,30 mm\n{HEAD}{SECOND}",
    "spaces": "t = 20 °C\nl = 2 m\n\nBrass\nd = 20 mm\nQ[L/s] dp[Pa]\n0.3 1100\n0.4 1900\n0.5 2900\n\n"
    "Steel\nd = 30 mm\nNo  Q[L/s]  dp[Pa]\n1   0.6     700\n2   0.7     950\n",
    "Markdown": "# Lab 3\n\nt = 20 °C, l = 2 m\n\n## Brass\n\nd = 20 mm\n\n|Q, L/s|$\\Delta p$, Pa|\n|-|-|\n"
    "|0.3|1100|\n|0.4|1900|\n|0.5|2900|\n\nThe line was bled.\n\n## Steel\n\nd = 30 mm\n\n|Q, L/s|dp, Pa|\n|-|-|\n"
    "|0.6|700|\n|0.7|950|\n",
}


@pytest.mark.parametrize("layout", TWO_PIPES)
def test_separate_tables_become_groups(load, layout):
    run = load(TWO_PIPES[layout])
    assert_columns(run, flow=FLOWS, dp=LOSSES, diameter=[20, 20, 20, 30, 30], length=[2] * 5, temperature=[20] * 5)
    assert run.tags["label"] == ["Brass"] * 3 + ["Steel"] * 2
    assert run.columns["temperature"].reading_indices.tolist() == [0] * 5  # one reading, and so one error
    assert "borrowed-constant" not in get_warning_codes(run)
    assert_columns(load(TWO_PIPES[layout], table="ste"), flow=FLOWS[3:], diameter=[30, 30], length=[2, 2])


def test_title_bore_is_fallback(load):
    tables = f"Brass (d = 20 mm)\n{HEAD}{FIRST}\nSteel tube with D = 30 mm\n{HEAD}{SECOND}"
    run = load(f"{ROOM}\n{tables}")
    assert_columns(run, diameter=[20, 20, 20, 30, 30])
    assert "borrowed-constant" in get_warning_codes(run)
    with expect_error("several-pipes"):
        load(f"{ROOM}d,50 mm\n\n{tables}")


def test_bore_is_not_inherited_from_other_table(load):
    text = f"{ROOM}\nBrass\nd,20 mm\n{HEAD}{FIRST}\nSteel\n{HEAD}{SECOND}"
    with expect_error("missing-input", group="Steel", name="diameter") as refusal:
        load(text)
    assert get_options(refusal.value) == [("--set", "diameter=… mm for Steel")]
    assert_columns(load(text, set={"diameter": "30 mm for steel"}), diameter=[20, 20, 20, 30, 30])
    assert_columns(load(text, set={"diameter": "30 mm"}), diameter=[30] * 5)


def test_table_without_length_is_rejected(load):
    with expect_error("missing-input", group="Steel", name="length"):
        load(f"t,20 °C\n\nBrass\nd,20 mm\nl,2 m\n{HEAD}{FIRST}\nSteel\nd,30 mm\n{HEAD}{SECOND}")


def test_inherited_temperature_warns(load):
    run = load(f"Brass\n{ROOM}d,20 mm\n{HEAD}{FIRST}\nSteel\nd,30 mm\nl,1 m\n{HEAD}{SECOND}")
    assert_columns(run, temperature=[20] * 5, length=[2, 2, 2, 1, 1])
    assert get_warning_codes(run) == ["borrowed-constant"]


@pytest.mark.parametrize("between", [HEAD, f"\n{HEAD}", "\n", "\nValve opened\n"])
def test_continuation_is_no_new_group(load, between):
    run = load(f"{ONE_PIPE}{HEAD}{FIRST}{between}{SECOND}")
    assert_columns(run, flow=FLOWS, diameter=[20] * 5)
    assert "label" not in run.tags


def test_section_titles_accept_labelled_values(load):
    text = f"{ONE_PIPE}{HEAD}Narrow pipe\n{FIRST}Wide pipe\n{SECOND}"
    with expect_error("several-pipes"):
        load(text)
    assert_columns(load(text, set={"d": "30 mm for wide"}), diameter=[20, 20, 20, 30, 30])


@pytest.mark.parametrize("constants", [ONE_PIPE, "length,2 m\ntemperature,20 °C\n\n"])
@pytest.mark.parametrize("titles", [("Pipe 2", "Pipe 3"), ("Narrow pipe", "Wide pipe")])
def test_first_section_title_may_be_above_header(load, titles, constants):
    text = f"{constants}{titles[0]}\n{HEAD}{FIRST}{titles[1]}\n{SECOND}"
    with expect_error("several-pipes"):
        load(text)
    bores = [f"20 mm for {titles[0]}", f"30 mm for {titles[1]}"]
    assert_columns(load(text, set={"d": bores}), diameter=[20, 20, 20, 30, 30])


def test_remark_between_rows_starts_no_section(load):
    assert "label" not in load(f"{ONE_PIPE}Brass pipe\n{HEAD}{FIRST}air bled from pipe\n{SECOND}").tags


def test_size_titles_and_headerless_tables(load):
    bores = {"d": ["21 mm for 20 mm", "31 mm for 30 mm"], "l": "2 m"}
    assert_columns(load(f"20 mm\n{HEAD}{FIRST}\n30 mm\n{HEAD}{SECOND}", set=bores), diameter=[21, 21, 21, 31, 31])
    columns = {"1": "flow [L/s]", "2": "dp [Pa]"}
    assert_columns(load(f"Pipe A\n{FIRST}\nPipe B\n{SECOND}", columns=columns, table="pipe b"), flow=FLOWS[3:])


def test_trailing_caption_does_not_title_next_table(load):
    assert "label" not in load(f"{ONE_PIPE}{HEAD}{FIRST}Table 1: Brass\n\n{HEAD}{SECOND}Table 2: Steel\n").tags


def test_unit_column_and_unit_row(load):
    assert_columns(load(f"{ONE_PIPE}Q,unit,dp,unit\n0.3,L/s,1100,Pa\n0.4,L/s,1900,Pa\n"), flow=FLOWS[:2], dp=LOSSES[:2])
    assert_columns(load(f"{ONE_PIPE}Bench,Gauge\nL/s,Pa\n{FIRST}", columns={"A": "flow", "B": "dp"}), flow=FLOWS[:3])


def test_different_tables_are_a_question(load):
    text = f"{ONE_PIPE}Raw\nV [L],t [s],dp [Pa]\n3,10,1100\n4,10,1900\n\nWorked out\n{HEAD}{FIRST}"
    with expect_error("ambiguous-table", tables='1 "Raw" (A6:C8), 2 "Worked out" (A11:B14)'):
        load(text)
    assert (len(load(text, table=1)), len(load(text, rows="12-13"))) == (2, 2)
    assert len(load(text, table="all", set={"d": "20 mm"})) == 5


@pytest.mark.parametrize(
    "beneath",
    [
        "\n,0.9\n,0.8\n",
        "\nslope,0.9\nintercept,12\n",
        "\nRe,λ\n9000,0.03\n",
        "\nFit\na,b\n1,2\n3,4\n",
        "\n\n7\n",
        "\nAverage\n0.4,1966\n",
        "slope,intercept\n3.2,1.1\n",
    ],
)
def test_other_figures_are_no_points(load, beneath):
    run = load(f"{ONE_PIPE}{HEAD}{FIRST}{beneath}")
    assert_columns(run, flow=FLOWS[:3], diameter=[20] * 3)
    assert {"left-out-row", "summary-row", "unused-table"} & set(get_warning_codes(run))


@pytest.mark.parametrize(
    "above",
    [
        "Name,Group,Bench\nAnn,12,3\nBob,12,4\n\n",
        "Calibration\nVolts,Counts\n1,200\n2,400\n\n",
        "Student,Group\nAnn,3231\n\n",
    ],
)
@pytest.mark.parametrize(
    "form", ["{above}{constants}{table}", "{constants}{above}{table}", "{table}\n{above}{constants}"]
)
def test_unrelated_table_hides_no_constant(load, above, form):
    assert_columns(
        load(form.format(above=above, constants=ONE_PIPE, table=HEAD + FIRST)), flow=FLOWS[:3], diameter=[20] * 3
    )


def test_empty_column_within_one_table(load):
    assert_columns(
        load(f"{ONE_PIPE}No,Q [L/s],,No,dp [Pa]\n1,0.3,,1,1100\n2,0.4,,2,1900\n"), flow=FLOWS[:2], dp=LOSSES[:2]
    )


def test_flow_is_shared_between_fittings(load):
    text = f"{ONE_PIPE},Elbow,,Valve\nQ [L/s],h1 [mm],h2 [mm],h1 [mm],h2 [mm]\n0.3,90,80,70,20\n0.4,95,75,99,10\n"
    run = load(text, protocol="local-loss")
    assert_columns(run, flow=[0.3, 0.4] * 2, h_1=[90, 95, 70, 99], h_2=[80, 75, 20, 10])
    assert run.tags["label"] == ["Elbow", "Elbow", "Valve", "Valve"]


@pytest.mark.parametrize(
    "table",
    [
        "Q [L/s],0.3,0.4,0.5\ndp [Pa],1100,1900,2900\n",
        "Flow rate,Q,L/s,0.3,0.4,0.5\nPressure drop,dp,Pa,1100,1900,2900\n",
        "label,a,b,c\nQ [L/s],0.3,0.4,0.5\nRe,1,2,3\ndp [Pa],1100,1900,2900\n",
        ",1,2,3,mean\nQ [L/s],0.3,0.4,0.5,0.4\ndp [Pa],1100,1900,2900,1966\n",
        "Q [L/s],0.3,0.4,0.5\nroughness [mm],0\ndp [Pa],1100,1900,2900\n",
    ],
)
def test_transposed_table(load, table):
    assert_columns(load(ONE_PIPE + table), flow=FLOWS[:3], dp=LOSSES[:3], diameter=[20] * 3)
    assert_columns(load(f"{table}\n{ONE_PIPE}"), flow=FLOWS[:3], dp=LOSSES[:3], diameter=[20] * 3)


def test_transposed_point_pair_requires_across(load):
    text = f"{ONE_PIPE}Q [L/s],0.3,0.4\nGauge,1100,1900\n"
    with pytest.raises(InputError):
        load(text)
    for key in ("Gauge", "6"):
        assert_columns(load(text, across=True, columns={key: "dp [Pa]"}), flow=FLOWS[:2], dp=LOSSES[:2])


def test_cell_range_selects_table(load):
    text = TWO_PIPES["side by side"]
    assert_columns(load(text, table="D6:E8"), flow=FLOWS[3:], diameter=[30, 30])
    assert_columns(load(text, table="D7:E7"), flow=[0.6], dp=[700], diameter=[30])
    assert_columns(
        load(text, table="D6:E8", columns={"1": "flow [L/min]", "E": "dp [kPa]"}), flow=FLOWS[3:], dp=LOSSES[3:]
    )
    with expect_error("empty-range", cells="K1:L9"):
        load(text, table="K1:L9")


def test_worksheets(workbook, tmp_path):
    def create_pipe_rows(bore):
        return [["d", f"{bore} mm"], ["Q [L/s]", "dp [Pa]"], [0.3, 1100], [0.4, 1900]]

    setup, other = [["length", "2 m"], ["t", "20 °C"]], [["a", "b"], [1, 2], [3, 4]]
    path = workbook(
        {"Setup": setup, "Brass": create_pipe_rows(20), "Steel": create_pipe_rows(30), "Log": other}, "xlsx", tmp_path
    )
    with expect_error("ambiguous-worksheet", names='"Brass", "Steel"'):
        load_runs(path, protocol="water-friction")
    (run,) = load_runs(path, protocol="water-friction", table="all")
    assert_columns(run, diameter=[20, 20, 30, 30], length=[2] * 4)
    assert (run.tags["label"][::2], set(get_warning_codes(run))) == (
        ["Brass", "Steel"],
        {"unused-worksheet", "borrowed-constant"},
    )


def test_inspect(tmp_path, cli):
    (tmp_path / "run.csv").write_text(TWO_PIPES["side by side"], "utf-8")
    tables = labrig.inspect(tmp_path / "run.csv").to_dict()["tables"]
    assert [(item["number"], item["range"], item["title"], item["rows"]) for item in tables] == [
        (1, "A6:B9", "Brass", 3),
        (2, "D6:E8", "Steel", 2),
    ]
    assert [(item["position"], item["name"], item["cells"]) for item in tables[1]["columns"]] == [
        ("D", "flow", ["0.6", "0.7"]),
        ("E", "dp", ["700", "950"]),
    ]
    assert {"name": "water-friction", "needs": []} in tables[0]["protocols"]
    shown = cli("inspect", tmp_path / "run.csv").stdout
    assert all(text in shown for text in ('Table 2 "Steel": D6:E8, 2 points', "700; 950", "flow [L/s]", "d = 30 mm"))


def test_table_count_limit(load):
    with expect_error("sheet-too-large", count=1000):
        load("".join(f"Pipe {chr(0x4E00 + n)}\n{HEAD}{SECOND}\n" for n in range(1001)))
