"""Import of logger export formats and of long files, with synthetic samples."""

import zipfile
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest

import labrig
from tests.assertions import expect_error
from tests.importers.diagnostics import get_options
from tests.timeseries.logs import DRAIN, FLOWS, MU, PIPE, compute_head_loss, simulate_flow, simulate_level, write_log

TIME = np.arange(0, 260, 0.5)
HEAD = simulate_level(TIME)
TANK = {"protocol": "drain-down", "set": {"diameter": "6 mm", "tank_area": "100 cm2", "temperature": "20 °C"}}


def get_mu(path, **options):
    return labrig.reduce(path, **TANK | options).groups["discharge_coefficient"].value


def format_rows(form, separator, *columns, comma=False):
    cells = [[format(value, form) for value in column] + [""] * (len(columns[0]) - len(column)) for column in columns]
    text = "".join(separator.join(row) + "\r\n" for row in zip(*cells, strict=True))
    return text.replace(".", ",") if comma else text


def save_text(path, text, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    return path


@pytest.mark.parametrize(("separator", "comma"), [(",", False), ("\t", False), (";", True), ("\t", True)])
def test_phyphox_as_csv_and_as_zip(tmp_path, separator, comma):
    text = f'"Time (s)"{separator}"Level (cm)"\n' + format_rows(".9E", separator, TIME, HEAD, comma=comma)
    text += f"2.6E2{separator}NaN\n".replace(".", ",."[not comma])
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("Raw Data.csv", text)
        archive.writestr("meta/time.csv", '"event","experiment time"\n"START",0.0E0\n')
    assert [*get_mu(save_text(tmp_path / "a.csv", text)), *get_mu(tmp_path / "a.zip")] == pytest.approx(
        [MU, MU], rel=1e-3
    )


def test_phyphox_as_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [("Time (s)", "Level (cm)"), *zip(TIME, HEAD, strict=True)]:
        book.active.append(row)
    book.create_sheet("Metadata Time").append(("event", "experiment time"))
    book["Metadata Time"].append(("START", 0))
    book.save(tmp_path / "a.xlsx")
    assert get_mu(tmp_path / "a.xlsx") == pytest.approx([MU], rel=1e-3)


@pytest.mark.parametrize(
    ("form", "runs", "separator"),
    [
        ('"{run}: {name} ({unit})"', ["Run 1", "Latest"], ","),
        ('"{run}:{name}({unit})"', ["Data Set 1", "Data Set 2"], ","),
        ("{name} ({unit}) {run}", ["Run #1", "Run #2"], ";"),
        ("{name} ({unit}) {run}", ["Raccolta 1", "Ann 0.02 wide"], "\t"),
    ],
)
@pytest.mark.parametrize("step", [0.5, 0.01])
def test_vernier_and_pasco_runs_side_by_side(tmp_path, form, runs, separator, step):
    headers = [
        form.format(run=run, name=name, unit=unit) for run in runs for name, unit in (("Time", "s"), ("Position", "m"))
    ]
    time = np.arange(0, 260, step)
    half = time[: len(time) // 2]
    body = format_rows(
        ".5f", separator, time, simulate_level(time) / 100, half, simulate_level(2 * half) / 100, comma=separator == ";"
    )
    path = save_text(tmp_path / "a.csv", separator.join(headers) + "\r\n" + body, "utf-8-sig")
    columns = {value.strip('"'): "head" for value in headers[1::2]}
    result = labrig.reduce(path, **TANK, columns=columns)
    assert result.groups.labels == runs
    assert result.groups["discharge_coefficient"].value == pytest.approx([MU, 2 * MU], rel=1e-3)
    assert get_mu(path, columns={"2": "head"}, table=runs[1]) == pytest.approx([2 * MU], rel=1e-3)


@pytest.mark.parametrize(("x_columns", "comma"), [("No", True), ("No", False), ("One", False), ("Multi", True)])
def test_labview_in_segments(tmp_path, x_columns, comma):
    gap = "\t" * (x_columns == "Multi")
    text = f"LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t{'.,'[comma]}\nX_Columns\t{x_columns}\n"
    text += "Date\t2016/08/23\n***End_of_Header***\t\n"
    for time, head in zip(np.split(TIME, 2), np.split(HEAD, 2), strict=True):
        text += f"\t\nChannels\t2\nY_Unit_Label\tC\t{gap}cm\n"
        text += f"X0\t{time[0]:.0f}\t{gap}{time[0]:.0f}\nDelta_X\t5E-1\t{gap}5E-1\n"
        text += "***End_of_Header***\nX_Value\tTemperature\t" + "X_Value\t" * len(gap) + "Level\tComment\n"
        columns = {"No": [], "One": [time], "Multi": [time]}[x_columns] + [20 + 0 * time] + [time] * len(gap) + [head]
        text += "".join(
            "\t" * (x_columns == "No") + value
            for value in format_rows("f", "\t", *columns, comma=comma).splitlines(True)
        )
    assert get_mu(save_text(tmp_path / "a.lvm", text, "cp1252")) == pytest.approx([MU], rel=1e-3)


def write_segments(path, starts, size, delta, *, has_x0=False, has_stamps=False, has_x=False, has_headers=True):
    """Write a synthetic .lvm file of segments of `size` samples. Its clock passes midnight."""
    text = "LabVIEW Measurement\t\nSeparator\tTab\nDate\t2026/03/02\nTime\t23:59:00\n***End_of_Header***\t\n"
    for index, start in enumerate(starts):
        stamp = datetime(2026, 3, 2, 23, 59) + timedelta(seconds=start * has_stamps)
        if has_headers or not index:
            text += f"\t\nChannels\t1\nSamples\t{size}\nDate\t{stamp:%Y/%m/%d}\nTime\t{stamp:%H:%M:%S.%f}\n"
            text += f"Y_Unit_Label\tcm\nX0\t{start * has_x0}\nDelta_X\t{delta}\n"
            text += "***End_of_Header***\nX_Value\thead\n"
        text += "".join(f"{x if has_x else ''}\t{simulate_level(start + x):.3f}\n" for x in delta * np.arange(size))
    return save_text(path, text)


@pytest.mark.parametrize(("period", "size", "delta"), [(2, 8, 0.1), (0.25, 1, 1.0)], ids=["bursts", "single samples"])
@pytest.mark.parametrize("flags", ["has_x0", "has_stamps", "has_x0 has_stamps", "has_stamps has_x"])
def test_labview_segments_start_at_their_stated_times(tmp_path, flags, period, size, delta):
    starts = np.arange(0, 260, period).tolist()
    path = write_segments(tmp_path / "a.lvm", starts, size, delta, **dict.fromkeys(flags.split(), True))
    assert get_mu(path) == pytest.approx([MU], rel=1e-3)


@pytest.mark.parametrize("has_headers", [True, False])
def test_labview_segments_without_times_raise(tmp_path, has_headers):
    path = write_segments(tmp_path / "a.lvm", range(0, 260, 4), 8, 0.5, has_headers=has_headers)
    with expect_error("unknown-segment-times") as error:
        get_mu(path)
    assert tuple(get_options(error.value)) == (("--column", "1=time [s]"),)
    assert get_mu(path, columns={"1": "time [s]"}) == pytest.approx([MU], rel=1e-3)


@pytest.mark.parametrize(
    ("separator", "encoding", "end"), [(",", "utf-8", "\n"), (";", "utf-16", "\r\n"), ("\t", "cp1252", "\r")]
)
def test_long_log_is_read_completely(tmp_path, separator, encoding, end):
    time = np.arange(0, 200, 0.008)
    flows = ["ERR" if index == 22_000 else f"{value:.4f}" for index, value in enumerate(simulate_flow(time))]
    path = write_log(
        tmp_path / "a.csv",
        PIPE,
        {"time [s]": time, "flow [L/s]": flows, "dp [Pa]": compute_head_loss(simulate_flow(time))},
        separator,
    )
    text = path.read_text("utf-8").replace("\n", end)
    result = labrig.reduce(save_text(path, text.replace(".", ",") if separator == ";" else text, encoding), steady=True)
    assert 1000 * result.points["flow"].value == pytest.approx(FLOWS, rel=1e-3)
    assert "row 22007" in next(warning.message for warning in result.warnings if warning.code == "garbled-samples")
    assert labrig.inspect(path, steady=True).tables[0].rows == len(time)


def test_late_second_table_keeps_separate_constants(tmp_path):
    time = np.arange(0, 260, 0.02)
    table = "time [s],head [cm]\n" + format_rows(".3f", ",", time, simulate_level(time))
    above = DRAIN.replace("diameter,6 mm\n", "")
    path = save_text(tmp_path / "a.csv", f"{above}Narrow\ndiameter,6 mm\n{table}\nWide\ndiameter,12 mm\n{table}")
    assert labrig.reduce(path).groups["discharge_coefficient"].value == pytest.approx([MU, MU / 4], rel=1e-3)


def test_zip_of_several_sheets_is_not_read_as_one_run(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for student in "ab":
            archive.writestr(f"{student}/run.csv", "time [s],head [cm]\n0,40\n")
    with expect_error("several-runs"):
        get_mu(tmp_path / "a.zip")


@pytest.mark.parametrize("separator", [",", "\t", ", "])
def test_arduinos_serial_monitor_with_its_time_stamps(tmp_path, separator):
    stamps = [f"14:{2 + time // 60:02.0f}:{time % 60:06.3f} -> " for time in TIME]
    lines = [f"{stamp}{head:.2f}{separator}20.0\r\n" for stamp, head in zip(stamps, HEAD, strict=True)]
    header = f"14:01:59.000 -> level_cm{separator}raw\r\n"
    bare = "".join(f"{stamp}{head:.2f}\n" for stamp, head in zip(stamps, HEAD, strict=True))
    assert get_mu(save_text(tmp_path / "a.txt", header + "".join(lines))) == pytest.approx(MU, rel=2e-3)
    assert get_mu(save_text(tmp_path / "b.txt", bare), columns={"2": "head [cm]"}) == pytest.approx(MU, rel=2e-3)


def test_distance_column_is_not_suggested_as_head(tmp_path):
    path = save_text(tmp_path / "a.csv", "time [us],Distance (cm)\n" + format_rows(".2f", ",", 1e6 * TIME, 50 - HEAD))
    with pytest.raises(labrig.InputError) as refusal:
        get_mu(path)
    assert tuple(get_options(refusal.value)) == (
        ("--column", "Distance (cm)=gap [cm]"),
        ("--let", "head = … [cm] - gap"),
    )
    mu = get_mu(path, columns={"Distance (cm)": "gap [cm]"}, let=["head = 50 [cm] - gap"])
    assert mu == pytest.approx(MU, rel=2e-3)
