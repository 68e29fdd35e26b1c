"""Ordinary sheets give the right values, and doubtful ones are refused with the cause."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from labrig.core.diagnostics import InputError
from labrig.importers.grid import MAX_FILE_BYTES, MAX_ROW_COUNT
from labrig.importers.reading import read_sheet
from labrig.protocol.loader import load_protocol
from tests.assertions import expect_error
from tests.importers.diagnostics import format_options, get_warning_codes

PROTOCOL = "protocol,constant-head\n"
TOP = PROTOCOL + "diameter,25 mm\ntemperature,18 °C\n\n"
HEADER = "head [cm],volume [L],time [s]\n"
BODY = "60.5,20,28.9\n40,12.5,81.5\n"
SHEET = TOP + HEADER + BODY
SEMICOLONS = (TOP + HEADER).replace(",", ";")
SPACES = TOP.replace(",", " ")
FRICTION = "protocol,water-friction\nd,16 mm\nl,1.5 m\nt,15 C\n"
CLEAN = {
    "diameter": [0.025] * 2,
    "temperature": [18] * 2,
    "head": [0.605, 0.4],
    "volume": [0.02, 0.0125],
    "time": [28.9, 81.5],
}
NAN = float("nan")


def assert_columns(run, **expected):
    for name, values in expected.items():
        np.testing.assert_allclose(run.columns[name].values, values, rtol=1e-12, err_msg=name)


@pytest.mark.parametrize(
    "constants",
    [
        "d = 25 mm, t = 18 °C",
        "d=25mm; T=291.15 K",
        "Pipe diameter d = 25 mm.\nTemperature: 64.4 °F",
        "Diameter,d,25,mm\nWater temperature,t,°C,18",
        "d =,25,mm,,t,=,18,°C",
        "# diameter: 25 mm\n# temperature 18 C",
        "Quantity,Value,Unit\ndiameter,2.5,cm,by calipers\ntemperature (°C),18\nthickness,,mm",
        "d [mm],t [°C]\n25,18\n",
        "Name,Ivan\nGroup,3231\nDate,12.03.2024\nFlow through grids, head and time\nd,25 mm\nd,25 mm\nt,18 °C",
    ],
)
def test_constants(read, constants):
    run = read(f"{PROTOCOL}{constants}\n{HEADER}{BODY}")
    assert_columns(run, **CLEAN)
    assert (set(run.columns), run.tags, run.warnings) == (set(CLEAN), {}, [])


@pytest.mark.parametrize(
    "header",
    [
        "H (cm),V (L),t (s)",
        '"Head H, cm","Volume V, l","Time t, s"',
        "Head, cm, Volume, L, Time, s",
        "head_cm,volume_L,time_s",
        "Head cm,Vol. (litres),Time in seconds",
        "H/cm,V/L,t/s",
        "Head,Volume,Time\nH,V,t\ncm,L,s",
        "Head,Volume,Time\n\n[cm],(L),s",
        "Н [см вод. ст.],W [дм³],τ [сек]",
        "head [10 mm],volume [10^-3 m3],time [s]",
    ],
)
def test_headers(read, header):
    run = read(f"{TOP}{header}\n{BODY}")
    assert_columns(run, **CLEAN)
    assert run.warnings == []


@pytest.mark.parametrize(
    "table",
    [
        "head [cm] volume [L] time [s]\n60,5 20 28,9\n40 12,5 81,5\n",
        "head volume time\ncm L s\n60.5 20 0:28.9\n40 12.5 1:21.5\n",
        "# H[cm] V[L] t[s]\n60.5 20 28.9\n40 12.5 81.5\n",
        "Напор, см   Объём, л   Время, с\n60,5   20   28,9\n40   12,5   81,5\n",
        "hole diameter (mm) head (cm) volume (L) time (s) notes\n- 60.5 20 28.9\n4 40 12.5 81.5 small leak\n",
        "head [cm]  hole diameter [mm]  volume [L]  time [s]\n"
        "60.5                           20          28.9\n"
        "40         4                   12.5        81.5\n",
    ],
)
def test_columns_set_apart_by_spaces(read, table):
    assert_columns(read(SPACES + table), **CLEAN)


@pytest.mark.parametrize(
    ("body", "code"),
    [
        (BODY + "mean,16,55\n", "summary-row"),
        (BODY + "\nИтого:,32.5,110.4\n", "summary-row"),
        (BODY + ",32.5,110.4\n", "summary-row"),
        (BODY + ",,55.2,average\n", "summary-row"),
        (BODY + "\nSigned: A. B.\n", "left-out-row"),
        ("1,2,3\n" + BODY, "left-out-row"),
        ("Bare pipe\n" + BODY, "left-out-row"),
        (BODY + "40,12", "incomplete-row"),
        (BODY + "40,12.5,81.", "incomplete-row"),
        (BODY + ",12", "incomplete-row"),
        (BODY + ",12.5,", "incomplete-row"),
    ],
)
def test_rows_that_are_left_out_with_a_warning(read, body, code):
    run = read(TOP + HEADER + body)
    assert_columns(run, **CLEAN)
    assert code in get_warning_codes(run)


@pytest.mark.parametrize(
    ("text", "expectation"),
    [
        (PROTOCOL + "diameter,25,5 mm\n" + HEADER + BODY, expect_error("several-numbers", {"row": 2})),
        (PROTOCOL + "d = 25,5 mm\n" + HEADER + BODY, expect_error("several-numbers", {"row": 2})),
        (PROTOCOL + "diameter,25\n" + HEADER + BODY, expect_error("missing-unit", {"row": 2, "header": "diameter"})),
        (PROTOCOL + "diameter,abc\n" + HEADER + BODY, expect_error("not-a-number", {"row": 2}, text="abc")),
        (PROTOCOL + "diamter,25 mm\n" + HEADER + BODY, expect_error("unknown-header", suggestion="diameter")),
        (
            TOP + "d,26 mm\n" + HEADER + BODY,
            expect_error("duplicate-quantity", name="diameter", here="row 2", there="row 5"),
        ),
        (TOP + "head,60 cm\n" + HEADER + BODY, expect_error("duplicate-quantity", name="head")),
        (TOP + "head [cm],t1 [s],t2 [s]\n" + BODY, expect_error("duplicate-quantity", name="time")),
        (TOP + 'head [cm],"Time, s",\n,1,2\n' + BODY, expect_error("duplicate-quantity", name="time")),
        (TOP + "head [cm],volum [L],time [s]\n" + BODY, expect_error("unknown-header", suggestion="volume")),
        (TOP + "head [cm],volume [L],t\n" + BODY, expect_error("missing-unit", {"header": "t"})),
        (
            TOP + "head [cm],volume [L],time [kg]\n" + BODY,
            expect_error("wrong-unit-dimension", unit="kg", other="mass"),
        ),
        (FRICTION + "Q [L/s],h [mm]\n0.3,325\n", expect_error("ambiguous-quantity", names="head_loss, h_1")),
        (TOP + BODY, expect_error("no-known-header")),
        (TOP + HEADER, expect_error("no-complete-row")),
        (HEADER + BODY, expect_error("missing-protocol")),
        (SHEET + "40,3l.2,3\n", expect_error("not-a-number", {"row": 8, "header": "volume [L]"}, text="3l.2")),
        (SHEET + "40,inf,3\n", expect_error("not-a-number", text="inf")),
        (SHEET + "40,1e999,3\n", expect_error("not-a-number")),
        (SHEET + "40,1_0,3\n", expect_error("not-a-number")),
        (
            SHEET + "40,-1,3\n",
            expect_error("value-out-of-bounds", {"row": 8, "header": "volume [L]"}, name="volume", rule="at least 0 L"),
        ),
        (SHEET + "40,12.май,3\n", expect_error("date-for-number")),
        (SHEET + "60,5,20,28,9\n", expect_error("row-width", {"row": 8}, found=5, width=3)),
        (SHEET.replace(",", "\t") + "60\t\t20\t28.9\n", expect_error("row-width", {"row": 8}, found=4, width=3)),
        (SHEET + '40,"12.5,8\n1,2,3\n', expect_error("unclosed-quote", {"row": 8})),
        (SHEET + "temperature,20 °C\n" + BODY, expect_error("constant-inside-table", {"row": 8})),
        (SHEET + "mm,L,s\n" + BODY, expect_error("second-header", {"row": 8})),
        (TOP + HEADER + "60,20,1:21:00\n", expect_error("ambiguous-clock", match=r"hours.*\[h:mm:ss\]")),
        (TOP + "head [cm],time (m:ss)\n60,1.21\n", expect_error("ambiguous-clock", match="colon")),
        (TOP + "holes,time [s]\n4.5,30\n", expect_error("value-out-of-bounds", rule="a whole number")),
        (SEMICOLONS + "60;1,234;12\n", expect_error("ambiguous-decimal-mark", text="1,234")),
        (SEMICOLONS + "60.5;1,234;12,5\n", expect_error("ambiguous-decimal-mark", text="1,234")),
        (
            SPACES + "holes head[cm] volume[L] time[s]\n60.5 20 28.9\n4 60.5 12.5 81.5\n",
            expect_error("row-width", {"row": 6}, match="dash"),
        ),
        ("", expect_error("empty-sheet")),
        ("<html><table></table></html>", expect_error("unsupported-file")),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), expect_error("unsupported-file")),
    ],
)
def test_invalid_sheet_is_rejected(read, text, expectation):
    with expectation as raised:
        read(text)
    assert raised.value.diagnostics[0].location.file.endswith("run.csv")


@pytest.mark.parametrize(
    ("row", "decimal", "litres"),
    [
        ("60,5;1,234;12", None, 1.234),
        ("60;1.234;12", None, 1.234),
        ("60;1\u00a0234,567;12", None, 1234.567),
        ("60;1,234;12", "comma", 1.234),
        ("60;1,234;12", ".", 1234),
    ],
)
def test_rest_of_the_sheet_settles_a_mark(read, row, decimal, litres):
    run = read(f"{SEMICOLONS}{row}\n", decimal=decimal)
    assert_columns(run, volume=[litres / 1000])
    assert "decimal-mark" not in get_warning_codes(run)


def test_column_settles_its_own_mark_first(read):
    assert_columns(read(SEMICOLONS + "60.5;1,234;12\n60.5;0,5;12\n"), volume=[1.234e-3, 0.5e-3])


@pytest.mark.parametrize(
    ("encoding", "note"),
    [("cp1251", "течь у второго крана"), ("cp1252", "Müller"), ("utf-16-le", "течь"), ("utf-32", "Δ")],
)
def test_notes_survive_the_encoding(read, encoding, note):
    assert read(f"{TOP}time [s] ±0.2,note\n30,{note}\n", encoding).tags == {"note": [note]}


def test_encoding_may_be_named(read):
    assert read(f"{TOP}time [s],note\n30,Łódź\n", "cp1250", encoding="cp1250").tags == {"note": ["Łódź"]}
    for name in ("klingon", "hex", "ascii"):
        with expect_error("wrong-encoding" if name == "ascii" else "unknown-encoding", name=name):
            read(SHEET, encoding=name)


def test_limits(read):
    run = read(
        PROTOCOL + "d,25,±,0.05,mm\nt [°C] ±0.5,18\n"
        "head ±1% [cm],volume (L) (+-20 mL),time ±0.2 s shared\n60,20 ± 0.1,30\n40,10,20\n"
    )
    limits = {name: pytest.approx(column.limits.tolist()) for name, column in run.columns.items()}
    assert limits == {
        "head": [0.006, 0.004],
        "volume": [1e-4, 2e-5],
        "time": [0.2, 0.2],
        "diameter": [5e-5] * 2,
        "temperature": [0.5] * 2,
    }
    assert [name for name, column in run.columns.items() if column.is_shared] == ["time"]


def test_repeated_cell_is_the_same_reading_and_a_dash_is_none(read):
    run = read(TOP + HEADER + "60,20,28.9\n,,29.1\n,n/a,29.2\n50,〃,31\n50,,32\n50,10,33\n")
    assert_columns(run, head=[0.6, 0.6, 0.6, 0.5, 0.5, 0.5], volume=[0.02, 0.02, NAN, NAN, NAN, 0.01])
    assert run.columns["head"].reading_indices.tolist() == [0, 0, 0, 1, 2, 3]
    assert run.columns["diameter"].reading_indices.tolist() == [0] * 6
    assert get_warning_codes(run) == ["repeated-cells"]


def test_bare_pipe_and_a_grid_take_nothing_of_each_other(read):
    rows = ["60,4x4,4,4,30", ",,0,,10", ",,,,11", ",,,3,31", "50,4x4,4,4,33", ",bare,,,12"]
    run = read(TOP + "head [cm],label,holes,hole_diameter [mm],time [s]\n" + "\n".join(rows) + "\n")
    assert_columns(run, holes=[4, 0, 0, NAN, 4, NAN], hole_diameter=[0.004, NAN, NAN, 0.003, 0.004, NAN])
    assert run.tags["label"] == ["4x4", "", "", "", "4x4", "bare"]


def test_note_on_a_row_of_its_own_is_no_repeat(read):
    assert_columns(
        read(TOP + HEADER.replace("\n", ",note\n") + "60.5,20,28.9,leak at\n,,,the tap\n40,12.5,81.5\n"), **CLEAN
    )


def test_last_number_that_may_be_cut(read):
    with expect_error("truncated-file", {"row": 8}, text="8"):
        read(SHEET + "40,12.5,8")
    assert (len(read(SHEET + "40,12.5,8", rows="6-8")), len(read(SHEET + "40,12.5,8\n"))) == (3, 3)
    assert get_warning_codes(read(SHEET.rstrip())) == []
    logged = read(SHEET + BODY * 2 + "40,12.5,8")
    assert (len(logged), get_warning_codes(logged)) == (6, ["incomplete-row"])


def test_constants_beside_and_beneath_the_table(read):
    assert_columns(
        read(PROTOCOL + HEADER[:-1] + ",,d,25,mm\n60.5,20,28.9\n40,12.5,81.5\n\ntemperature,18 °C\n"), **CLEAN
    )


def test_constants_alone_are_one_row(read):
    run = read("protocol,air-friction\nd,75 mm\nw0,3.86 m/s\n")
    assert_columns(run, diameter=[0.075], centre_velocity=[3.86])


def test_single_column_with_decimal_commas(read):
    assert_columns(read("protocol: air-friction\nСкорость, м/с\n3,86\n4,5\n", "cp1251"), velocity=[3.86, 4.5])


def test_shared_header_over_numbered_columns(read):
    assert_columns(read(FRICTION + 'Q [L/s],"Piezometers, mm",\n,1,2\n0.3,612,287\n'), h_1=[0.612], h_2=[0.287])


def test_labels_that_look_like_summaries_or_symbols(read):
    labels = ["min", "average", "L", "max"]
    rows = "".join(f"{label},{n + 3},{n + 1}\n" for n, label in enumerate(labels))
    run = read(f"{FRICTION}label,Flow rate [L/min],Δp [kPa]\n{rows}mean,4.5,2.5\nmax,6,4\n")
    assert run.tags["label"] == labels


def test_mean_may_be_named_in_a_label_or_a_note(read):
    assert read(TOP + "label,time [s]\na,30\na,31\na mean,30.5\nb,9\nColumn totals,70\n").row_numbers == [6, 7, 9]
    assert read(TOP + "notes,time [s]\nmean of two,30\n,31\nMean:,30.5\n").row_numbers == [6, 7]


def test_note_with_a_comma_and_no_quotes(read):
    assert read(TOP + "time [s],note\n30,leak, small\n31,\n").tags == {"note": ["leak; small", ""]}


def test_table_decides_the_separator(read):
    assert_columns(
        read("Date,12.03.2024\nRoom,3a\n" + TOP + (HEADER + BODY).replace(",", "\t").replace(".", ",")), **CLEAN
    )


def test_replaced_t_excuses_no_fault_in_the_time(read):
    with expect_error("duplicate-quantity", name="time"):
        read(TOP + "time [s],t [s]\n30,31\n", given=["t"])


def test_row_of_ones_is_no_row_of_units(read):
    assert_columns(read(TOP + HEADER + "1,1,1\n"), time=[1])
    assert_columns(read(TOP + "holes,head,time\n1,cm,s\n4,60,30\n"), time=[30])


def test_unused_columns_are_named(read):
    run = read(FRICTION + "N,Q (l/s),Head loss (Pa),Re,λ,Density,Time,pump\n1,0.3,325,22000,0.027,998,0,on\n")
    assert set(run.columns) == {"diameter", "length", "temperature", "flow", "dp"}
    assert [warning.location.header for warning in run.warnings] == ["N", "Density", "Time", "pump"]
    assert [column.name for column in run.reported_columns] == ["reynolds", "friction_factor"]


def test_n_that_counts_the_rows_is_not_the_holes(read):
    assert "holes" not in read(TOP + "N,time [s]\n1,30\n2,31\n3,32\n").columns
    assert_columns(read(TOP + "N,time [s]\n1,30\n4,31\n"), holes=[1, 4])


def test_user_maps_columns_by_header_or_number(read):
    mapping = {"1": "head [cm]", "B": "volume ±0.1", "c": "t [s]", "time": "ignore"}
    run = read(TOP + "a,b [L],c,time [s]\n60.5,20,28.9,1\n40,12.5,81.5,2\n", columns=mapping)
    assert_columns(run, **CLEAN)
    assert run.columns["volume"].limits == pytest.approx(1e-4)
    assert ([change.kind for change in run.changes], run.warnings) == (["replaced"] * 4, [])
    assert_columns(read(TOP + BODY, columns={"1": "head [cm]", "2": "volume [L]", "3": "time [s]"}), **CLEAN)


def test_mapped_column_wins_over_a_guess(read):
    assert_columns(read(TOP + "head [cm],volume [L],time [s],lap\n40,5,1,30\n", columns={"lap": "time [s]"}), time=[30])


@pytest.mark.parametrize(
    ("mapping", "expectation"),
    [
        ({"haed [cm]": "head"}, expect_error("unknown-column", header="haed [cm]")),
        ({"9": "head [cm]"}, expect_error("unknown-column", header="9", width=3)),
        ({"1": "hed [cm]"}, expect_error("unknown-quantity", suggestion="head")),
        ({"1": "head [s]"}, expect_error("wrong-unit-dimension", other="time")),
    ],
)
def test_wrong_mapping(read, mapping, expectation):
    with expectation:
        read(SHEET, columns=mapping)


@pytest.mark.parametrize("value", ["25", "abc", "-1 mm", "25 mm\nd,26 mm"])
def test_value_that_will_be_replaced_may_be_bad(read, value):
    assert_columns(read(f"{PROTOCOL}diameter,{value}\n{HEADER}{BODY}", given=["d"]), head=CLEAN["head"])


def test_run_metadata(read, tmp_path):
    (tmp_path / "ours.toml").write_text('extends = "constant-head"\n')
    text = "Bench 2 (synthetic)\n" + SHEET.replace("constant-head", "ours.toml")
    run = read(text)
    assert (run.protocol.name, run.title, run.synthetic, run.row_numbers) == (
        "ours",
        "Bench 2 (synthetic)",
        True,
        [7, 8],
    )
    assert (run.changes, run.columns["time"].heading) == ([], "time [s]")
    assert "ours.toml" in read(text, protocol=load_protocol("constant-head")).changes[0].message


def test_too_large(read, tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with expect_error("sheet-too-large", size=50):
        read_sheet(tmp_path / "huge.csv")
    with expect_error("sheet-too-large", count=1_000_000):
        read(SHEET + "1,1,1\n" * (MAX_ROW_COUNT + 500))
    with expect_error("sheet-too-large", count=20_000_000):
        read(SHEET + "1,1,1\n" * 20_000 + "1," * 1500)
    for line in ("1," * 2001, "1," * 10**6, "1 " * 10**6):
        with expect_error("sheet-too-large", count=2000):
            read(f"{SHEET}{line}\n")
    assert len(read(SHEET.replace("\n", "," * 16_000 + "\n"))) == 2


PIECES = [*',;\t\n\r" =:±-.#[]()', "", "0", "1,234", "mean", "d", "mm", "〃", "1:2", "note", "protocol", "h_1", "e9"]


@settings(max_examples=300)
@given(
    st.sampled_from([",", ";", " "]),
    st.lists(st.tuples(st.integers(0, len(SHEET)), st.integers(0, 12), st.sampled_from(PIECES)), max_size=6),
)
def test_mangled_sheet_is_read_or_refused(tmp_path_factory, separator, edits):
    text = SHEET.replace(",", separator)
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]
    path = tmp_path_factory.getbasetemp() / "mangled.csv"
    path.write_bytes(text.encode())
    with contextlib.suppress(InputError):
        run = read_sheet(path, protocol=load_protocol("constant-head"))
        assert all(len(column.values) == len(run) > 0 for column in run.columns.values())


def test_short_russian_words_do_not_choose_the_code_page(read):
    note = "С ростом напора в баке течёт"
    assert read(f"protocol,constant-head\ntime [s],note\n30,а {note}\n", "cp1251").tags == {"note": [f"а {note}"]}


def test_lone_remedy_does_not_begin_with_or(read):
    (warning,) = read(f"{TOP}head [cm],volume [L],time [s],Wobble [mm]\n40,5,30,4\n").warnings
    assert format_options(warning.alternatives) == [("--column", "Wobble [mm]=…")]
