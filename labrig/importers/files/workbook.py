"""Reading of typed cells: the worksheets of an .xlsx, .xls or .ods file, and pandas DataFrames."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from numbers import Real
from xml.etree.ElementTree import ParseError

from python_calamine import (
    CalamineError,
    CalamineWorkbook,
    CellError,
    PasswordError,
    SheetTypeEnum,
    SheetVisibleEnum,
    WorksheetNotFound,
    XmlError,
    ZipError,
)
lazy import pandas as pd

from labrig.core.diagnostics import Diagnostic, InputError, format_name_suggestion
from labrig.core.fixes import PLACEHOLDER, SetOption
from labrig.core.messages import Message
from labrig.importers.cells import DITTO, StoredNumber
from labrig.importers.files.decoding import create_unsupported_file_error
from labrig.importers.files.ods_formats import read_ods_formats
from labrig.importers.files.sheet_formats import Merge, SheetFormats, omit_content
from labrig.importers.files.xlsx_formats import read_xlsx_formats
from labrig.importers.grid import MAX_UNPACKED_BYTES, CellGrid, check_size, create_too_large_error, trim_wide_rows
from labrig.importers.latex_text import STRUCK
lazy from labrig.importers.files.xls_formats import read_xls_formats

_ISO_DURATION = re.compile(r"P(?:(\d{1,4})D)?T(?:(\d{1,6})H)?(?:(\d{1,6})M)?(?:(\d{1,9}(?:\.\d+)?)S)?")
# zipfile raises NotImplementedError for an unknown compression method, and ValueError for a bad offset.
_ARCHIVE_ERRORS = (zipfile.BadZipFile, zlib.error, ParseError, EOFError, KeyError, ValueError, NotImplementedError)


def read_workbook(data: bytes, sheet: str | None) -> list[CellGrid]:
    """Return the worksheet `sheet`, or all visible worksheets if it is None."""
    is_zipped = data.startswith(b"PK")
    formats = _read_archive_formats(data) if is_zipped else {}
    with _translate_parse_errors():
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    with book:
        formats = formats if is_zipped else read_xls_formats(data)  # after calamine, which reports a password
        sheets = [metadata for metadata in book.sheets_metadata if metadata.typ == SheetTypeEnum.WorkSheet]
        visible = [metadata.name for metadata in sheets if metadata.visible == SheetVisibleEnum.Visible]
        names = visible if sheet is None else [_find_worksheet(sheet, [metadata.name for metadata in sheets])]
        grids = [_read_worksheet(book, name, formats.get(name, SheetFormats())) for name in names]
    hidden = ", ".join(f'"{metadata.name}"' for metadata in sheets if metadata.name not in visible)
    if sheet is not None or not hidden:
        return grids
    message = Message("Hidden worksheets are not read: {names}.", names=hidden)
    return [
        replace(
            grid,
            warnings=(
                *grid.warnings,
                Diagnostic("unused-worksheet", message, alternatives=(SetOption("sheet", PLACEHOLDER),)),
            ),
        )
        for grid in grids
    ]


def _read_archive_formats(data: bytes) -> dict[str, SheetFormats]:
    """Also checks the size: calamine allocates a full rectangle, so one distant cell could exhaust the memory."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if any(member.flag_bits & 1 for member in archive.infolist()):  # encrypted
                raise create_unsupported_file_error()
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise create_too_large_error(
                    Message("{size} MB of unpacked workbook", size=MAX_UNPACKED_BYTES // 10**6)
                )
            return read_ods_formats(archive) if "content.xml" in archive.namelist() else read_xlsx_formats(archive)
    except _ARCHIVE_ERRORS:
        raise create_unsupported_file_error() from None


@contextmanager
def _translate_parse_errors() -> Iterator[None]:
    """Turn calamine's errors for a damaged file into InputError. Its errors for a misused API propagate."""
    try:
        yield
    except PasswordError:
        raise InputError("password-protected", "the workbook has a password.", "Save a copy without one.") from None
    except BaseException as error:
        # A Rust panic has no importable class, and a parse error with no subclass is a bare CalamineError.
        if (
            type(error) in (CalamineError, XmlError, ZipError, WorksheetNotFound)
            or type(error).__name__ == "PanicException"
        ):
            raise create_unsupported_file_error() from None
        raise


def _find_worksheet(sheet: str, names: list[str]) -> str:
    if matches := [name for name in names if name.strip().casefold() == sheet.strip().casefold()]:
        return matches[0]
    if sheet.isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise InputError(
        "unknown-worksheet", 'the workbook has no worksheet "{name}".', format_name_suggestion(sheet, names), name=sheet
    )


def _read_worksheet(book: CalamineWorkbook, name: str, formats: SheetFormats) -> CellGrid:
    with _translate_parse_errors():
        sheet = book.get_sheet_by_name(name, load_merged_cells=formats.merges is None)
    height, width = (last + 1 for last in sheet.end or (0, 0))
    check_size(height, height * width)
    with _translate_parse_errors():
        values = sheet.to_python(skip_empty_area=False, preserve_errors=True)
    rows = [list(map(format_cell, row)) for row in values]
    has_strikes = _apply_formats(rows, formats)
    for merge in sheet.merged_cell_ranges if formats.merges is None else formats.merges:
        _fill_merged_cells(rows, merge)
    trim_wide_rows(rows)
    grid = CellGrid(rows, name)
    hidden_columns = {column for column in formats.hidden_columns if column < width}
    if has_strikes or formats.hidden_rows or hidden_columns:
        return omit_content(grid, formats.hidden_rows, hidden_columns)
    return grid


def _apply_formats(rows: list[list[str]], formats: SheetFormats) -> bool:
    """Make `rows` hold what the worksheet shows. Returns whether any text is struck through."""
    for (row, column), text in formats.texts.items():
        if 0 <= row < len(rows) and 0 <= column < len(rows[row]):
            rows[row][column] = text.strip()
    for (row, column), style in formats.styles.items():
        if not (0 <= row < len(rows) and 0 <= column < len(rows[row]) and rows[row][column]):
            continue
        if style.is_struck:
            rows[row][column] = STRUCK
        elif type(rows[row][column]) is StoredNumber:
            percentage = Decimal(rows[row][column]) * style.percent_factor  # as floats, 0.07 * 100 is not 7
            rows[row][column] = StoredNumber(f"{percentage.normalize():f} %")
    return any(style.is_struck for style in formats.styles.values()) or STRUCK in "".join(formats.texts.values())


def _fill_merged_cells(rows: list[list[str]], merge: Merge) -> None:
    """A cell merged down over several rows is one reading for them all."""
    (top, left), (bottom, _) = merge
    if top < len(rows) and left < len(rows[top]) and rows[top][left]:
        for row in rows[top + 1 : bottom + 1]:
            row[left] = DITTO


def format_cell(cell: object) -> str:
    if isinstance(cell, str):
        duration = cell.startswith("P") and cell != "PT" and _ISO_DURATION.fullmatch(cell)
        if not duration:
            return cell.strip()
        days, hours, minutes, seconds = (float(part or 0) for part in duration.groups())  # an .ods time of 24 h or more
        cell = timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)
    if isinstance(cell, float | int) and not isinstance(cell, bool):
        return StoredNumber(repr(cell).removesuffix(".0"))
    if isinstance(cell, CellError):
        return cell.value
    if isinstance(cell, date) and 1899 <= cell.year <= 1904:
        cell = _measure_from_epoch(cell)
    if isinstance(cell, time):
        cell = datetime.combine(date.min, cell) - datetime.min
    if isinstance(cell, timedelta) and cell >= timedelta(0):
        minutes, seconds = divmod(round(cell.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")
    return str(cell)


def _measure_from_epoch(day: date) -> timedelta:
    """A duration in a clock format such as h:mm:ss is stored as a date just after the workbook's day zero."""
    timestamp = day if isinstance(day, datetime) else datetime.combine(day, time.min)
    if timestamp.year == 1904:
        return timestamp - datetime(1904, 1, 1)
    if datetime(1900, 1, 1) <= timestamp < datetime(1900, 3, 1):  # Excel counts a 29 February 1900
        return timestamp - datetime(1899, 12, 31)
    return timestamp - datetime(1899, 12, 30)


def read_dataframe(frame: pd.DataFrame) -> CellGrid:
    """Convert `frame` to a grid whose header is row 1. A named index becomes a column."""
    check_size(len(frame), frame.size)
    has_default_columns = isinstance(frame.columns, pd.RangeIndex)
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    levels = (frame.columns.get_level_values(level) for level in range(frame.columns.nlevels))
    rows = [] if has_default_columns else [[_format_header(name) for name in level] for level in levels]
    cells = frame.astype(object).where(frame.notna(), "")
    rows += [list(map(_format_value, row)) for row in cells.itertuples(index=False, name=None)]
    trim_wide_rows(rows)
    return CellGrid(rows)


def _format_header(name: object) -> str:
    """Return `name` as text, or nothing for a pandas placeholder such as `Unnamed: 3`."""
    return "" if str(name).startswith("Unnamed: ") else str(name).strip()


def _format_value(value: object) -> str:
    if isinstance(value, Real) and not isinstance(value, bool):
        return StoredNumber(repr(float(value)).removesuffix(".0"))
    return format_cell(value)
