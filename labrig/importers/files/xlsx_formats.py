"""The formats of an .xlsx or .xlsm workbook."""

import io
import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element, fromstring, iterparse
from zipfile import ZipFile

from labrig.importers.cells import UNCOMPUTED
from labrig.importers.files.sheet_formats import CellStyle, Position, SheetFormats, get_percent_factor
from labrig.importers.grid import MAX_COLUMN_COUNT, check_size, parse_column_letters
from labrig.importers.latex_text import STRUCK

_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^<>]*?\br=["']([A-Z]{1,7})(\d{1,10})["'][^<>]*(?<!/)>""")
_FORMULA_ALONE = re.compile(rb'<c r="([A-Z]+)(\d+)"(?![^<>]*t="str")[^<>]*><f[^<>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')
_HIDDEN_CONTENT_PATTERNS = (rb"""hidden=["'][1t]""", rb"""ht=["']0""", rb"""width=["']0""", rb"strike")
_BUILT_IN_FORMATS = {"9": "0%", "10": "0.00%"}
_MIN_VISIBLE_SIZE = 0.5  # points of height, or characters of width
_TRUE = ("1", "true")

type Runs = list[tuple[str, bool | None]]  # text, and whether it is struck; None if it has the cell's font


def read_xlsx_formats(archive: ZipFile) -> dict[str, SheetFormats]:
    """Return the formats by worksheet name. Raises if the workbook exceeds the size limits."""
    relations = fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    paths = {relation.get("Id"): _resolve_path(relation.attrib["Target"]) for relation in relations}
    parts = {relation.get("Type", "").rpartition("/")[2]: paths[relation.get("Id")] for relation in relations}
    parts = {kind: path for kind, path in parts.items() if path in archive.namelist()}
    styles = _read_styles(fromstring(archive.read(parts["styles"]))) if "styles" in parts else {}
    strings = archive.read(parts["sharedStrings"]) if "sharedStrings" in parts else b""
    has_strikes = b"strike" in strings or any(style.is_struck for style in styles.values())
    rich_strings = _read_rich_strings(strings) if has_strikes and strings else {}
    by_worksheet = {}
    cell_count = 0
    for sheet in fromstring(archive.read("xl/workbook.xml")).iterfind("{*}sheets/{*}sheet"):
        path = paths.get(next((value for key, value in sheet.items() if key.endswith("}id")), None))
        if not path:
            continue
        xml = archive.read(path)
        height, width = _measure_extent(xml)
        cell_count += height * width
        check_size(height, cell_count)
        formats = by_worksheet[sheet.attrib["name"]] = SheetFormats()
        if b"</f>" in xml:
            for cell in _FORMULA_ALONE.finditer(xml):
                formats.texts[int(cell[2]) - 1, parse_column_letters(cell[1].decode())] = UNCOMPUTED
        if rich_strings or _has_formats(xml, styles):  # parsing costs more than the rest of the import
            _scan_worksheet(xml, styles, rich_strings, formats)
    return by_worksheet


def _resolve_path(target: str) -> str:
    return target[1:] if target.startswith("/") else f"xl/{target}"


def _measure_extent(xml: bytes) -> tuple[int, int]:
    height = 0
    letters = set()
    for cell in _FILLED_CELL.finditer(xml):
        height = max(height, int(cell[2]))
        letters.add(cell[1])
    return height, 1 + max(map(parse_column_letters, map(bytes.decode, letters)), default=0)


def _has_formats(xml: bytes, styles: dict[str, CellStyle]) -> bool:
    if any(re.search(pattern, xml) for pattern in _HIDDEN_CONTENT_PATTERNS):
        return True
    return bool(styles) and any(index.decode() in styles for index in {b"0", *re.findall(rb"""s=["'](\d+)""", xml)})


def _is_struck(font: Element) -> bool:
    strike = font.find("{*}strike")
    return strike is not None and strike.get("val", "1") in _TRUE


def _read_styles(root: Element) -> dict[str, CellStyle]:
    """The styles that change a reading, by a cell's `s` attribute."""
    codes = {
        element.get("numFmtId", ""): element.get("formatCode", "") for element in root.iterfind("{*}numFmts/{*}numFmt")
    }
    factors = {key: get_percent_factor(code) for key, code in (_BUILT_IN_FORMATS | codes).items()}
    fonts = root.iterfind("{*}fonts/*")
    struck = {str(index) for index, font in enumerate(fonts) if any(map(_is_struck, font.iter()))}
    styles = (
        CellStyle(element.get("fontId") in struck, factors.get(element.get("numFmtId", ""), 0))
        for element in root.iterfind("{*}cellXfs/{*}xf")
    )
    return {str(index): style for index, style in enumerate(styles) if style}


def _read_runs(string: Element) -> Runs:
    runs: Runs = []
    for run in string.iterfind("{*}r"):
        font = run.find("{*}rPr")
        runs.append((run.findtext("{*}t", ""), None if font is None else _is_struck(font)))
    return runs


def _read_rich_strings(xml: bytes) -> dict[str, Runs]:
    """The shared strings that have runs, by index."""
    strings = map(_read_runs, _iterate_elements(xml, ("}si",)))
    return {str(index): runs for index, runs in enumerate(strings) if runs}


def _iterate_elements(xml: bytes, suffixes: tuple[str, ...]) -> Iterator[Element]:
    for _, element in iterparse(io.BytesIO(xml)):
        if element.tag.endswith(suffixes):
            yield element
            element.clear()


def _is_hidden(element: Element, size_attribute: str) -> bool:
    return element.get("hidden") in _TRUE or float(element.get(size_attribute, 1)) < _MIN_VISIBLE_SIZE


def _scan_worksheet(
    xml: bytes, styles: dict[str, CellStyle], rich_strings: dict[str, Runs], formats: SheetFormats
) -> None:
    row = -1
    for element in _iterate_elements(xml, ("}row", "}col")):
        if element.tag.endswith("}col"):
            if _is_hidden(element, "width"):
                first = int(element.attrib["min"])
                last = int(element.attrib["max"])
                formats.hidden_columns.update(range(max(first - 1, 0), min(last, MAX_COLUMN_COUNT)))
            continue
        row = int(element.get("r", row + 2)) - 1
        if _is_hidden(element, "ht"):
            formats.hidden_rows.add(row)
        for position, cell in _iterate_cells(element, row):
            style = styles.get(cell.get("s", "0"))
            runs = _get_runs(cell, rich_strings)
            is_struck = style is not None and style.is_struck
            if runs and (is_struck or any(is_run_struck for _, is_run_struck in runs)):
                marked = (
                    STRUCK if (is_struck if is_run_struck is None else is_run_struck) else text
                    for text, is_run_struck in runs
                )
                formats.texts[position] = "".join(marked)
            elif style is not None:
                formats.styles[position] = style


def _iterate_cells(cells: Element, row: int) -> Iterator[tuple[Position, Element]]:
    """The cells that have content. One with no reference follows the previous one."""
    column = -1
    for cell in cells:
        letters = cell.get("r", "").rstrip("0123456789")[:7]
        column = parse_column_letters(letters) if letters else column + 1
        if len(cell):
            yield (row, column), cell


def _get_runs(cell: Element, rich_strings: dict[str, Runs]) -> Runs:
    if cell.get("t") == "s" and rich_strings:
        return rich_strings.get(cell.findtext("{*}v", ""), [])
    if cell.get("t") == "inlineStr":
        return _read_runs(cell[-1])
    return []
