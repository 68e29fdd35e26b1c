"""A file, or a pandas DataFrame, as grids of cells."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path

lazy import pandas as pd

from labrig.core.diagnostics import InputError, Location, add_error_location, convert_os_errors
from labrig.core.files import read_limited_bytes
from labrig.core.messages import Message
from labrig.importers.files.decoding import decode_sheet
from labrig.importers.files.delimited import parse_delimited_text
from labrig.importers.files.labview import convert_to_table
from labrig.importers.files.logger_exports import (
    PHYPHOX_METADATA,
    convert_serial_monitor_text,
    is_labview,
    read_zipped_tables,
)
from labrig.importers.files.long_text import MAX_LOG_BYTES, LongText, open_long_text
from labrig.importers.files.sheet_formats import omit_content
from labrig.importers.grid import MAX_FILE_BYTES, CellGrid, create_too_large_error
from labrig.importers.vocabulary import Vocabulary
lazy from labrig.importers.files.latex import find_latex_inputs, parse_latex
lazy from labrig.importers.files.markdown import parse_markdown
lazy from labrig.importers.files.markup import RULE
lazy from labrig.importers.files.workbook import read_dataframe, read_workbook

type Sheet = "Path | pd.DataFrame"

_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
_SCRIPT_AND_IMAGE_SUFFIXES = (".m", ".py", ".r", ".jl", ".ipynb", ".jpg", ".jpeg", ".png", ".heic")
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True, slots=True)
class SheetFile:
    """The cells of a file: a grid for each worksheet that is not empty."""

    grids: list[CellGrid]
    sha256: str
    misnamed: bool = False  # it is named like a workbook, but is text
    long: LongText | None = None  # the whole text, if the grid holds only its first lines
    inputs: tuple[str, ...] = ()  # the files that a LaTeX document includes


def get_source_name(source: Sheet) -> str:
    return str(source) if isinstance(source, Path) else "DataFrame"


def open_file(
    source: Sheet,
    vocabulary: Vocabulary,
    worksheet: str | None = None,
    encoding: str | None = None,
    min_width: int = 0,
    *,
    abridged: bool = False,
) -> SheetFile:
    """Read `source`, detecting its format from the content: an .xls is often text, and a .csv may be a workbook.

    `min_width` is the highest column number that the user has named. If `abridged`, only the first lines of a long
    text become cells, and the rest is left to the reader of logged series.
    """
    misnamed = False
    long_text = None
    inputs = list[str]()
    data = _read_bytes(source, MAX_LOG_BYTES if abridged else MAX_FILE_BYTES) if isinstance(source, Path) else b""
    with add_error_location(Location(get_source_name(source))):
        if isinstance(source, Path) and source.suffix.lower() in _SCRIPT_AND_IMAGE_SUFFIXES:
            raise InputError(
                "unsupported-file",
                "a script or a picture is not a table of readings.",
                "Type or paste the numbers into a table.",
            )
        members = read_zipped_tables(data, worksheet) if data.startswith(b"PK\x03\x04") else {}
        if not isinstance(source, Path):
            grids = [read_dataframe(source)]
            data = "\n".join(map("\t".join, grids[0].rows)).encode(errors="replace")
        elif data.startswith(_WORKBOOK_SIGNATURES) and not members:
            _check_length(len(data), MAX_FILE_BYTES)
            grids = [grid for grid in read_workbook(data, worksheet) if worksheet or grid.name not in PHYPHOX_METADATA]
        else:
            grids = []
            for name, text_file in (members or {"": data}).items():
                if is_labview(text_file):
                    text_file = convert_to_table(decode_sheet(text_file, encoding)).encode()
                    encoding = "utf-8"
                text_file = convert_serial_monitor_text(text_file)
                long_text = open_long_text(text_file, encoding) if abridged and len(members) < 2 else None
                _check_length(0 if long_text else max(len(text_file), sum(map(len, members.values()))), MAX_FILE_BYTES)
                text = long_text.head if long_text else decode_sheet(text_file, encoding)
                grid = _parse_document(text) or parse_delimited_text(text, vocabulary, min_width)
                if "\\begin{" in text:
                    inputs += find_latex_inputs(text)
                grids.append(replace(grid, name=name, unloaded_row_count=long_text.more_rows if long_text else 0))
            misnamed = source.suffix.lower() in _WORKBOOK_SUFFIXES
        if not (grids := [grid for grid in grids if grid.lines]):
            raise InputError(
                "empty-sheet", "the sheet is empty.", "Check that it is the right file, and that it was saved."
            )
    return SheetFile(grids, hashlib.sha256(data).hexdigest(), misnamed, long_text, tuple(inputs))


def _read_bytes(path: Path, max_bytes: int) -> bytes:
    with convert_os_errors(path), path.open("rb") as file, add_error_location(Location(str(path))):
        _check_length(path.stat().st_size, max_bytes)
        data = read_limited_bytes(file, max_bytes + 1)
        _check_length(len(data), max_bytes)
    return data


def _check_length(size: int, max_bytes: int) -> None:
    if size > max_bytes:
        raise create_too_large_error(Message("{size} MB", size=max_bytes // 10**6))


def _parse_document(text: str) -> CellGrid | None:
    """The tables of a Markdown or LaTeX document."""
    if "|" not in text and "&" not in text:
        return None
    if (rows := parse_markdown(text) or parse_latex(text)) is None:
        return None
    rules = {number for number, row in enumerate(rows, 1) if row == [RULE]}
    return omit_content(CellGrid([[] if row == [RULE] else row for row in rows], markup_rows=rules))
