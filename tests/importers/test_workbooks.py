import contextlib
import datetime
import random
import zipfile

import pytest
import xlsxwriter

from labrig.core.diagnostics import InputError
from labrig.importers.reading import read_sheet
from tests.assertions import expect_error

TOP = [["protocol", "constant-head"], ["diameter", 25.125, "mm"], ["head [cm]", "volume [L]", "time [s]"]]
RUN = [*TOP, [60, "12,5", 28.125]]
KINDS = pytest.mark.parametrize("kind", ["xlsx", "xls", "ods"])


def get_approx_values(run, name):
    return pytest.approx(run.columns[name].values.tolist())


@KINDS
def test_stored_number_is_never_taken_for_thousands(workbook, tmp_path, kind):
    run = read_sheet(workbook({"a": RUN}, kind, tmp_path))
    assert (get_approx_values(run, "diameter"), get_approx_values(run, "volume"), get_approx_values(run, "time")) == (
        [0.025125],
        [0.0125],
        [28.125],
    )


@KINDS
def test_merged_cell_is_one_reading(workbook, tmp_path, kind):
    run = read_sheet(workbook({"a": [*TOP, [60, 5, 30], [50, "", 33], [40, 4, 31]]}, kind, tmp_path, [(3, 4, 1)]))
    assert get_approx_values(run, "volume") == [0.005, 0.005, 0.004]
    assert run.columns["volume"].reading_indices.tolist() == [0, 0, 1]


@KINDS
def test_worksheet_is_found_or_asked_for(workbook, tmp_path, kind):
    notes = [["Bench notes"], ["temperature", "18 °C"]]
    assert len(read_sheet(workbook({"Notes": notes, "Data": RUN}, kind, tmp_path))) == 1
    path = workbook({"Monday": RUN, "Friday": [*RUN, [50, 5, 30]]}, kind, tmp_path)
    with expect_error("ambiguous-worksheet", names='"Monday", "Friday"'):
        read_sheet(path)
    assert len(read_sheet(path, sheet="friday")) == len(read_sheet(path, sheet="2")) == 2
    with expect_error("unknown-worksheet", name="Sunday"):
        read_sheet(path, sheet="Sunday")


def test_content_decides_not_the_ending(workbook, tmp_path):
    assert len(read_sheet(workbook({"a": RUN}, "xlsx", tmp_path).rename(tmp_path / "run.csv"))) == 1


def write_xlsx(tmp_path, write):
    with xlsxwriter.Workbook(tmp_path / "run.xlsx") as book:
        sheet = book.add_worksheet()
        for row, cells in enumerate([*TOP, [60, 5, 30], ["", 5]]):
            sheet.write_row(row, 0, cells)
        write(book, sheet)
    return read_sheet(tmp_path / "run.xlsx")


@pytest.mark.parametrize("form", ["mm:ss.0", "[h]:mm:ss.00", "h:mm:ss"])
def test_cell_formatted_as_time(tmp_path, form):
    run = write_xlsx(
        tmp_path, lambda book, sheet: sheet.write(4, 2, 81.5 / 86400, book.add_format({"num_format": form}))
    )
    assert get_approx_values(run, "time") == [30, 81.5]


def test_formula_gives_its_saved_value(tmp_path):
    assert get_approx_values(
        write_xlsx(tmp_path, lambda _, sheet: sheet.write_formula(4, 2, "=C4+1", None, 31)), "time"
    ) == [30, 31]


def test_error_is_not_taken_for_a_repeat(tmp_path):
    with expect_error("not-a-number", {"row": 5}, text="#DIV/0!"):
        write_xlsx(tmp_path, lambda _, sheet: sheet.write_formula(4, 2, "=1/0", None, "#DIV/0!"))


@pytest.mark.parametrize(
    ("cell", "expectation"),
    [
        ("=C4+1", expect_error("unsaved-formula", {"row": 5})),
        (datetime.date(2024, 5, 12), expect_error("date-for-number", {"row": 5})),
        (datetime.time(1, 21), expect_error("ambiguous-clock", {"row": 5})),
        (True, expect_error("not-a-number", {"row": 5}, text="True")),
    ],
)
def test_cells_that_hold_no_reading(workbook, tmp_path, cell, expectation):
    with expectation:
        read_sheet(workbook({"a": [*RUN, ["", 5, cell]]}, "xlsx", tmp_path))


def test_percentage_stored_as_a_fraction(workbook, tmp_path):
    rows = [["protocol", "air-friction"], ["humidity [%]", 0.45]]
    with expect_error("ambiguous-percentage"):
        read_sheet(workbook({"a": rows}, "xlsx", tmp_path))


def test_distant_cell_is_rejected_before_allocation(tmp_path):
    with expect_error("sheet-too-large", count=20_000_000):
        write_xlsx(tmp_path, lambda _, sheet: sheet.write(999_999, 16_000, 1))


def test_workbook_that_unpacks_to_too_much(workbook, tmp_path, monkeypatch):
    monkeypatch.setattr("labrig.importers.files.workbook.MAX_UNPACKED_BYTES", 10**6)
    path = workbook({"a": RUN}, "xlsx", tmp_path)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/filler.xml", bytes(10**6))
    with expect_error("sheet-too-large", limit="1 MB of unpacked workbook"):
        read_sheet(path)


@KINDS
def test_damaged_workbook_is_read_or_refused(workbook, tmp_path, kind):
    path, rng = workbook({"a": RUN}, kind, tmp_path), random.Random(1)
    data = path.read_bytes()
    path.write_bytes(data[: len(data) // 8])
    with expect_error("unsupported-file", match="save it as"):
        read_sheet(path)
    for _ in range(60):
        index = rng.randrange(len(data))
        path.write_bytes(data[:index] + bytes([rng.randrange(256)]) + data[index + 1 :])
        with contextlib.suppress(InputError):
            read_sheet(path)
