import datetime

import openpyxl
import pytest
import xlwt
from odf.opendocument import OpenDocumentSpreadsheet
from odf.table import Table, TableCell, TableRow
from odf.text import P

from labrig.api.loading import load_runs
from labrig.importers.reading import read_sheet


@pytest.fixture
def read(tmp_path):
    """Saves the text and reads it as a sheet."""

    def save_and_read(text, saved_as="utf-8", **options):
        path = tmp_path / "run.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode(saved_as))
        return read_sheet(path, **options)

    return save_and_read


@pytest.fixture(scope="session")
def workbook():
    """Writes {worksheet: rows} with another library than the one that reads it."""

    def write(sheets, kind, directory, merges=()):
        path = directory / f"run.{kind}"
        {"xlsx": _write_xlsx, "xls": _write_xls, "ods": _write_ods}[kind](sheets, path, merges)
        return path

    return write


def _list_cells(rows):
    return [(r, c, cell) for r, row in enumerate(rows) for c, cell in enumerate(row) if cell != ""]


def _write_xlsx(sheets, path, merges):

    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row, column, value in _list_cells(rows):
            cell = sheet.cell(row + 1, column + 1, value)
            if isinstance(value, datetime.timedelta):
                cell.number_format = "mm:ss.0"
        for top, bottom, column in merges:
            sheet.merge_cells(None, top + 1, column + 1, bottom + 1, column + 1)
    book.save(path)


def _write_xls(sheets, path, merges):

    book = xlwt.Workbook()
    for name, rows in sheets.items():
        sheet = book.add_sheet(name, cell_overwrite_ok=True)
        for top, bottom, column in merges:
            sheet.merge(top, bottom, column, column)
        for row, column, value in _list_cells(rows):
            sheet.write(row, column, value)
    book.save(str(path))


def _write_ods(sheets, path, merges):

    book = OpenDocumentSpreadsheet()
    spans = {(top, column): bottom - top + 1 for top, bottom, column in merges}
    for name, rows in sheets.items():
        table = Table(name=name)
        for r, values in enumerate(rows):
            table.addElement(row := TableRow())
            for c, value in enumerate(values or [""]):
                kind = {"valuetype": "string"} if isinstance(value, str) else {"valuetype": "float", "value": value}
                row.addElement(
                    cell := TableCell(numberrowsspanned=spans.get((r, c), 1), **(kind if value != "" else {}))
                )
                if value != "":
                    cell.addElement(P(text=str(value)))
        book.spreadsheet.addElement(table)
    book.save(str(path))


@pytest.fixture
def load(tmp_path):
    """Saves the text and loads it with options, as friction of water unless they say otherwise."""

    def save_and_load(text, name="run.csv", **options):
        (tmp_path / name).write_text(text, "utf-8")
        return load_runs(tmp_path / name, **{"protocol": "water-friction"} | options)[0]

    return save_and_load
