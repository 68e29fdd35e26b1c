"""Whole reports in LaTeX and Markdown, and tables that hold their author's own arithmetic. All numbers are made up."""

import pytest

import labrig
from labrig.core.diagnostics import InputError
from tests.importers.diagnostics import format_options, get_answers, get_options, get_warning_codes

PIPE = {"diameter": "20 mm", "length": "2 m", "temperature": "20 °C"}
FILLER = "\n" * 20


def format_tabular(*rows):
    return "\\begin{tabular}{cc}\n" + "".join(f"{row} \\\\\n" for row in rows) + "\\end{tabular}\n"


READINGS = format_tabular("Q, L/s & $\\Delta p$, Pa", "0.3 & 1200", "0.4 & 2100")


def load_error(load, text, **options):
    with pytest.raises(InputError) as caught:
        load(text, **options)
    return caught.value


def test_headerless_table_is_no_continuation(load):
    run = load(READINGS + "\nThe taps:\n" + format_tabular("0 & 11", "1 & 41", "2 & 81"), "a.tex", set=PIPE)
    assert run.columns["dp"].values.tolist() == [1200, 2100]
    assert "unused-table" in get_warning_codes(run)


def test_trailing_captions_give_own_constants(load):
    text = "".join(
        f"\\begin{{center}}\n{READINGS}\\captionof{{table}}{{Table {n}. $d = 20$ mm; $l = {n}$ m}}\n\\end{{center}}\n"
        for n in (2, 3)
    )
    run = load(text, "a.tex", set={"temperature": "20 °C"})
    assert run.columns["length"].values.tolist() == [2, 2, 3, 3]
    assert run.tags["label"][-1] == "Table 3. d = 20 mm; l = 3 m"


@pytest.mark.parametrize("prose", ["$K = 0,2$", "$v = \\Delta p / 4 l$", "$t_k = 27$ °C", "Roughness: see below"])
def test_prose_letters_are_no_constants(load, prose):
    run = load(f"{prose}\n\n{READINGS}", "a.tex", set={"diameter": "20 mm", "length": "2 m", "density": "998 kg/m3"})
    assert set(run.columns) == {"flow", "dp", "diameter", "length", "density"}


def test_trailing_prose_result_is_unused(load):
    text = f"{READINGS}{FILLER}$\\eta = 0.8$ mPa s\n"
    assert "viscosity" not in load(text, "a.tex", set=PIPE).columns
    assert "viscosity" not in load(text.replace(FILLER, "\n\n\n"), "a.tex", set=PIPE).columns
    assert "viscosity" not in load(text + format_tabular("x & y", "1 & 2", "3 & 4"), "a.tex", set=PIPE).columns


def test_distant_prose_constant_is_listed(load):
    run = load(f"$d = 20$, mm\n{FILLER}{READINGS}", "a.tex", set={"length": "2 m", "temperature": "20 °C"})
    assert run.columns["diameter"].values[0] == 0.02
    assert run.changes[0].message.parameters == {"name": "d", "value": "20 mm", "row": 1}


def test_sentence_is_no_title(tmp_path):
    (tmp_path / "a.tex").write_text(f"\\section{{Copper}}\nWe then opened the valve and read both of\n{READINGS}")
    assert labrig.inspect(tmp_path / "a.tex").tables[0].title == "Copper"


def test_computed_flow_is_reported(load):
    text = "V [L],t [s],Q [L/s],dp [Pa]\n10,32.7,0.31,1200\n10,24.2,0.41,2100\n"
    run = load(text, set=PIPE)
    assert "flow" not in run.columns
    assert [column.texts for column in run.reported_columns] == [["0.31", "0.41"]]


def test_conflicting_columns_are_reported_with_other_errors(load):
    error = load_error(load, "V [L],m [kg],t [s],Δp [Pa]\n3,4,10,1200\n4,5,10,2100\n")
    assert [diagnostic.code for diagnostic in error.diagnostics[:2]] == ["conflicting-columns", "missing-input"]


@pytest.mark.parametrize(
    ("header", "offer"),
    [("Pressure drop (m)", "Pressure drop (m)=head_loss [m]"), ("dp [kg]", "dp [kg]=dp […]")],
)
def test_written_unit_is_never_replaced(load, header, offer):
    assert get_options(load_error(load, f"Q [L/s],{header}\n0.3,0.12\n0.4,0.21\n", set=PIPE)) == [("--column", offer)]


@pytest.mark.parametrize(
    ("header", "name", "value"),
    [("Q_m3h", "flow", 1e-3), ("WaterTemp (K)", "temperature", None), ("Δp ± σ_p, kPa", "dp", 3600)],
)
def test_program_and_report_headers(load, header, name, value):
    cell = 3.6 if value else 293
    run = load(f"{header};l [m]\n{cell};2\n{cell};2\n", set={"diameter": "20 mm", "density": "1 kg/L"})
    assert run.columns[name].values[0] == pytest.approx(value or 19.85)


def test_constants_side_by_side(load):
    run = load("bore 12.5mm,,length 50 cm\nQ [L/s],dp [Pa]\n0.3,1200\n0.4,2100\n", set={"temperature": "20 °C"})
    assert (run.columns["diameter"].values[0], run.columns["length"].values[0]) == (0.0125, 0.5)


def test_mixed_decimal_marks_warn(load):
    run = load("Q [L/min];dp [kPa]\n7,125;0,5\n8.250;0.7\n", set=PIPE)
    assert run.columns["flow"].values * 6e4 == pytest.approx([7.125, 8.25])
    assert "decimal-mark" in get_warning_codes(run)


def test_unsigned_limits_with_gaps_are_a_question(load):
    rows = [
        "value,2,50,60",
        "error,0.02,0.6,2",
        "value,3,58,80",
        "error,0.02,0.6,2",
        "value,4,61,99",
        "error,0.02,0.6,",
    ]
    text = "\n".join(["kind,V [L],t [s],dp [Pa]", *rows, "value,5,64,120"]).replace("error", "d")
    assert get_answers(load_error(load, text + "\n", set=PIPE))[0] == [("--where", "kind=value")]


def test_sections_assumed_fixes_work(tmp_path):
    (path := tmp_path / "a.csv").write_text("Q [L/s],dp_1 [kPa],dp_2 [kPa]\n0.3,1.2,0.4\n0.4,2.1,0.7\n", "utf-8")
    options = {"protocol": "local-loss", "set": {"diameter": "20 mm", "temperature": "20 °C"}}
    warning = next(item for item in labrig.reduce(path, **options).warnings if item.code == "sections-assumed")
    columns = dict(
        value.split("=") for flag, value in format_options(warning.fixes + warning.alternatives) if flag == "--column"
    )
    points = labrig.reduce(path, columns=columns, **options).to_dict()["points"]
    assert [item["results"]["dp"]["value"] for item in points] == pytest.approx([1200, 2100, 400, 700])


@pytest.mark.parametrize("line", ["eta_ср,2.3e-5", "e h,1"])
def test_subscript_is_no_unit(load, line):
    run = load(f"{line}\nQ [L/s],dp [Pa]\n0.3,1200\n0.4,2100\n", set=PIPE)
    assert set(run.columns) == {"flow", "dp", *PIPE}


def test_merged_mean_beside_repeats_suggests_ignore(load):
    text = "V [L],t [s],Time [s],dp [Pa]\n10,32.7,32.9,1200\n〃,33.1,〃,〃\n"
    assert get_answers(load_error(load, text, set=PIPE))[0] == [("--column", "3=ignore")]
