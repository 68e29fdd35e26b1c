"""The formats of an .ods workbook."""

import re
from collections.abc import Iterator
from itertools import product
from xml.etree.ElementTree import Element, fromstring, iterparse
from zipfile import ZipFile

from labrig.importers.cells import UNCOMPUTED
from labrig.importers.files.sheet_formats import CellStyle, Merge, SheetFormats
from labrig.importers.grid import MAX_COLUMN_COUNT, check_size
from labrig.importers.latex_text import STRUCK

_TABLE, _STYLE, _TEXT, _OFFICE, _NUMBER = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}"
    for name in ("table", "style", "text", "office", "datastyle")
)
_MAX_INHERITANCE_DEPTH = 20


def read_ods_formats(archive: ZipFile) -> dict[str, SheetFormats]:
    """Return the formats by worksheet name. Raises if the workbook exceeds the size limits."""
    styles = _Styles()
    if "styles.xml" in archive.namelist():
        for element in fromstring(archive.read("styles.xml")).iterfind(f"{_OFFICE}styles/*"):
            styles.add(element)
    by_worksheet = {}
    scanner = _TableScanner(styles, 0)
    with archive.open("content.xml") as content:
        for _, element in iterparse(content):
            if element.tag == _TABLE + "table-row":
                scanner.add_row(element)
                element.clear()
            elif element.tag == _TABLE + "table-column":
                scanner.add_column(element)
            elif element.tag == _TABLE + "table":
                by_worksheet[element.get(_TABLE + "name", "")] = scanner.formats
                scanner = _TableScanner(styles, scanner.cell_count)
            elif element.tag in (_STYLE + "style", _NUMBER + "number-style"):
                styles.add(element)
    return by_worksheet


class _Styles:
    """The properties that change a reading, by style name."""

    def __init__(self) -> None:
        self.parents: dict[str, str] = {}
        self.strikes: dict[str, bool] = {}
        self.data_styles: dict[str, str] = {}
        self.zero_sized: set[str] = set()
        self.with_percent_sign: set[str] = set()

    def add(self, style: Element) -> None:
        name = style.get(_STYLE + "name", "")
        if parent := style.get(_STYLE + "parent-style-name"):
            self.parents[name] = parent
        if data_style := style.get(_STYLE + "data-style-name"):
            self.data_styles[name] = data_style
        for child in style:
            if line := child.get(_STYLE + "text-line-through-style"):
                self.strikes[name] = line != "none"
            size = child.get(_STYLE + "row-height") or child.get(_STYLE + "column-width") or ""
            if re.fullmatch(r"[0.]+[a-z]*", size):
                self.zero_sized.add(name)
            if child.tag == _NUMBER + "text" and (child.text or "").strip() == "%":
                self.with_percent_sign.add(name)

    def get_inherited[T](self, values: dict[str, T], name: str, default: T) -> T:
        for _ in range(_MAX_INHERITANCE_DEPTH):
            if name in values or name not in self.parents:
                break
            name = self.parents[name]
        return values.get(name, default)

    def is_hidden(self, row_or_column: Element) -> bool:
        is_visible = row_or_column.get(_TABLE + "visibility", "visible") == "visible"
        return not is_visible or row_or_column.get(_TABLE + "style-name") in self.zero_sized


class _TableScanner:
    def __init__(self, styles: _Styles, earlier_cell_count: int) -> None:
        self.styles = styles
        self.earlier_cell_count = earlier_cell_count
        self.merges: list[Merge] = []
        self.formats = SheetFormats(merges=self.merges)
        self.column_styles: list[str] = []
        self.row = self.height = self.width = 0

    @property
    def cell_count(self) -> int:
        return self.earlier_cell_count + self.height * self.width

    def add_column(self, column: Element) -> None:
        first = len(self.column_styles)
        count = min(_get_count(column, "columns-repeated"), MAX_COLUMN_COUNT - first)
        self.column_styles += [column.get(_TABLE + "default-cell-style-name", "")] * count
        if self.styles.is_hidden(column):
            self.formats.hidden_columns.update(range(first, first + count))

    def add_row(self, row: Element) -> None:
        rows = range(self.row, self.row + _get_count(row, "rows-repeated"))
        columns = range(0)
        has_content = False
        for cell in row:
            columns = range(columns.stop, columns.stop + _get_count(cell, "columns-repeated"))
            if (span := _get_count(cell, "rows-spanned")) > 1:
                self.merges.append(((self.row, columns.start), (self.row + span - 1, columns.start)))
            if len(cell) or any(key.endswith(("value", "}formula")) for key in cell.attrib):
                self.height, self.width, has_content = rows.stop, max(self.width, columns.stop), True
                check_size(self.height, self.cell_count)
                cell_style = cell.get(_TABLE + "style-name") or row.get(_TABLE + "default-cell-style-name")
                for index, column in product(rows, columns):
                    column_style = self.column_styles[column] if column < len(self.column_styles) else ""
                    self._add_cell(cell, cell_style or column_style, (index, column))
        if has_content and self.styles.is_hidden(row):
            self.formats.hidden_rows.update(rows)
        self.row = rows.stop

    def _add_cell(self, cell: Element, style_name: str, position: tuple[int, int]) -> None:
        styles = self.styles
        is_struck = styles.get_inherited(styles.strikes, style_name, False)
        value_type = cell.get(_OFFICE + "value-type")
        if styles.strikes and any(len(paragraph) for paragraph in cell):
            text = "\n".join("".join(self._mark_runs(paragraph, is_struck)) for paragraph in cell.iterfind(_TEXT + "p"))
            if is_struck or STRUCK in text:
                self.formats.texts[position] = text
                return
        has_value = len(cell) or any(key.endswith("value") for key in cell.attrib)
        if "error" in cell.attrib.values() or not has_value:
            self.formats.texts[position] = "".join(cell.itertext()) or UNCOMPUTED
        has_sign = styles.get_inherited(styles.data_styles, style_name, "") in styles.with_percent_sign
        factor = 100 if value_type == "percentage" else int(has_sign)
        if is_struck or factor:
            self.formats.styles[position] = CellStyle(is_struck, factor)

    def _mark_runs(self, paragraph: Element, is_struck: bool) -> Iterator[str]:
        """The text of `paragraph`, with STRUCK for each struck run."""
        runs = [(paragraph.text, is_struck)]
        for child in paragraph:
            is_run_struck = self.styles.get_inherited(
                self.styles.strikes, child.get(_TEXT + "style-name", ""), is_struck
            )
            runs += [
                (" " if child.tag == _TEXT + "s" else "".join(child.itertext()), is_run_struck),
                (child.tail, is_struck),
            ]
        return (STRUCK if struck else text for text, struck in runs if text)


def _get_count(element: Element, suffix: str) -> int:
    return int(element.get(f"{_TABLE}number-{suffix}", 1))
