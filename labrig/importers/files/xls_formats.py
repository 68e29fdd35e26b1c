"""The formats of an .xls workbook."""

import io
import struct
from itertools import pairwise

import xlrd
from xlrd.compdoc import CompDocError

from labrig.importers.files.decoding import create_unsupported_file_error
from labrig.importers.files.sheet_formats import CellStyle, SheetFormats, get_percent_factor
from labrig.importers.latex_text import STRUCK

# xlrd validates few records, so damage also surfaces as a failed assertion, look-up or unpacking.
_PARSE_ERRORS = (xlrd.XLRDError, CompDocError, AssertionError, LookupError, ValueError, struct.error)


def read_xls_formats(data: bytes) -> dict[str, SheetFormats]:
    """Return the formats by worksheet name."""
    try:
        book = xlrd.open_workbook(file_contents=data, formatting_info=True, ragged_rows=True, logfile=io.StringIO())
    except _PARSE_ERRORS:
        raise create_unsupported_file_error() from None
    struck_fonts = {index for index, font in enumerate(book.font_list) if font.struck_out}
    factors = {key: get_percent_factor(record.format_str or "") for key, record in book.format_map.items()}
    styles = {
        record.xf_index: CellStyle(record.font_index in struck_fonts, factors.get(record.format_key, 0))
        for record in book.xf_list
    }
    styles = {index: style for index, style in styles.items() if style}
    return {sheet.name: _scan_worksheet(sheet, styles, struck_fonts) for sheet in book.sheets()}


def _scan_worksheet(sheet: xlrd.sheet.Sheet, styles: dict[int, CellStyle], struck_fonts: set[int]) -> SheetFormats:
    formats = SheetFormats(
        hidden_rows={row for row, info in sheet.rowinfo_map.items() if info.hidden or not info.height},
        hidden_columns={column for column, info in sheet.colinfo_map.items() if info.hidden or not info.width},
    )
    for row in range(sheet.nrows) if styles else ():
        for column in range(sheet.row_len(row)):
            if style := styles.get(sheet.cell_xf_index(row, column)):
                formats.styles[row, column] = style
    for position, runs in sheet.rich_text_runlist_map.items():
        text = str(sheet.cell_value(*position))
        is_struck = formats.styles.pop(position, CellStyle()).is_struck
        starts = [(0, is_struck), *((offset, font in struck_fonts) for offset, font in runs), (len(text), False)]
        marked = (
            STRUCK if struck else text[start:end] for (start, struck), (end, _) in pairwise(starts) if start < end
        )
        formats.texts[position] = "".join(marked)
    return formats
