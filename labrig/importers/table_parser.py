"""The parser of one table in a block of lines: what stands above it, its header of one or more rows, and its body."""

import re
from collections.abc import Sequence
from itertools import pairwise, zip_longest

from labrig.core.diagnostics import Diagnostic
from labrig.core.messages import Message
from labrig.importers.cells import DITTO, expand_cell_latex, has_mostly_values, has_number_prefix, is_unit, is_value
from labrig.importers.constants import is_blank_constant, parse_constants
from labrig.importers.grid import MAX_PREAMBLE_ROW_COUNT, CellGrid, Line
from labrig.importers.headings import merge_heading, parse_heading
from labrig.importers.table import RowClassifier, SheetTable, count_filled, count_values, is_limits_row, is_units_row
from labrig.model.values import PLUS_MINUS_PATTERN

_MAX_LOWER_HEADER_ROW_COUNT = 3
_MIN_NUMBERING_LENGTH = 3  # 1, 2 may be a point


def parse_table(
    classifier: RowClassifier, grid: CellGrid, lines: list[Line], grid_indices: Sequence[int] = ()
) -> SheetTable:
    """Parse `lines`, which hold the grid's columns `grid_indices`. With no readings, the table has only constants."""
    lines = _name_numbered_headers(classifier, lines)
    table = SheetTable(grid, grid_indices)
    rows = [cells for _, cells in lines[: MAX_PREAMBLE_ROW_COUNT + 1]]
    header = _find_known_header(classifier, rows)
    if header is None:  # constants may stand between a header and its first readings
        indices = [index for index, cells in enumerate(rows) if not classifier.is_constant(cells)]
        position = _find_known_header(classifier, [rows[index] for index in indices])
        if position is not None and any(classifier.is_data(rows[index]) for index in indices[position:]):
            header = indices[position]
    if header and _is_clearly_units(rows[header]) and _could_be_header(classifier, rows[header - 1], rows[header]):
        header -= 1  # "L/s" reads as a length in seconds, but is the unit of the name above it
    start = _find_first_data(classifier, lines) if header is None else header
    if header is None and start:
        header = _find_unknown_header(classifier, rows, start)
    if header is None:
        above, table.body = (lines[:MAX_PREAMBLE_ROW_COUNT], []) if start is None else (lines[:start], lines[start:])
    else:
        above = parse_header(classifier, table, lines, header)
    table.constants, table.titles = classifier.parse_context(above)
    _extract_side_constants(classifier, table)
    return table


def parse_transposed_table(
    classifier: RowClassifier, grid: CellGrid, lines: list[Line], grid_indices: Sequence[int], context_lines: list[Line]
) -> SheetTable:
    """Parse `lines`, in which each quantity is a row. `context_lines` stand above and beneath them."""
    constants = [line for line in lines if count_values(line[1]) == 1 and classifier.is_constant(line[1])]
    lines = [line for line in lines if line not in constants] or lines
    table = SheetTable(CellGrid([], grid.name), [number - 1 for number, _ in lines], is_transposed=True)
    columns = enumerate(zip_longest(*(cells for _, cells in lines), fillvalue=""))
    table.body = [
        ((grid_indices[index] if grid_indices else index) + 1, list(cells)) for index, cells in columns if any(cells)
    ]
    if table.body and not all(has_number_prefix(cell) for cell in table.body[0][1] if cell):
        parse_header(classifier, table, table.body, 0)
    table.grid = grid
    table.constants, titles = classifier.parse_context(sorted(context_lines + constants))
    table.titles = [title for title in titles if title.row < table.top]
    return table


def parse_header(classifier: RowClassifier, table: SheetTable, lines: list[Line], header: int) -> list[Line]:
    """Set the headings and the body of `table`, whose header is `lines[header]`, and return the lines above it."""
    table.header_row, cells = lines[header]
    if table.grid.separator == "," and header + 1 < len(lines):
        cells = _rejoin_units(classifier, cells, len(lines[header + 1][1]))
    table.header_cells = cells = ["" if cell.startswith("Unnamed: ") else cell for cell in cells]  # as pandas writes it
    rows = [classifier.drop_side_constants(cells)]
    above = lines[:header]
    side_cells = ["" if kept else cell for cell, kept in zip(cells, rows[0], strict=True)]
    if (
        above
        and not table.grid.has_blank_row_between(above[-1][0], table.header_row)
        and _is_upper_header(classifier, above[-1][1], rows[0])
    ):
        rows.insert(0, above.pop()[1])
    start = header + 1
    for number, cells in lines[start : start + _MAX_LOWER_HEADER_ROW_COUNT]:
        filled = list(filter(None, cells))
        if _is_lower_header(classifier, cells, rows[-1]):
            rows.append(cells)
        elif (
            start + 1 < len(lines)
            and len(filled) >= max(_MIN_NUMBERING_LENGTH, count_filled(rows[0]))
            and _counts_from_one(filled)
        ):
            table.warnings.append(
                Diagnostic(
                    "left-out-row", Message("Row {number} only numbers the columns, and is left out.", number=number)
                )
            )
        else:
            break
        start += 1
    _merge_header_rows(classifier, table, rows)
    table.body = lines[start:]
    return [*above, (table.header_row, side_cells)] if any(side_cells) else above


def _name_numbered_headers(classifier: RowClassifier, lines: list[Line]) -> list[Line]:
    """Name the headers of "Q [L/s], 1, 2, 3" after the line above, if that names a numbered family."""
    for index, ((_, above), (number, cells)) in enumerate(pairwise(lines[:MAX_PREAMBLE_ROW_COUNT]), 1):
        numbers = list(filter(str.isdecimal, cells))
        if (
            len(numbers) > 1
            and count_filled(above) == 1
            and _counts_from_one(numbers)
            and classifier.find_known_columns(cells)
        ):
            title = "".join(above)
            names = [
                name for name in classifier.find_quantities(title) if classifier.vocabulary.get_quantity(name).numbered
            ]
            unit = parse_heading(title, classifier.vocabulary).unit
            if names and index + 1 < len(lines) and all(map(has_number_prefix, filter(None, lines[index + 1][1][:1]))):
                header = [
                    f"{names[0]}_{cell} [{unit}]".removesuffix(" []") if cell.isdecimal() else cell for cell in cells
                ]
                return [*lines[: index - 1], (number, header), *lines[index + 1 :]]
    return lines


def _find_known_header(classifier: RowClassifier, rows: list[list[str]]) -> int | None:
    """Find the row with most known names among those just above the first row of readings."""
    candidates: list[tuple[int, bool, int]] = []  # the count of names, whether it is more than units, and the index
    for index, cells in enumerate(rows[:MAX_PREAMBLE_ROW_COUNT]):
        words = classifier.drop_side_constants(cells)
        if any(words) and classifier.is_words(words):
            is_limits = index and is_limits_row(words) and count_values(rows[index - 1])
            names = set(classifier.find_known_columns(words).values())
            if names and not is_limits and not is_blank_constant(words, classifier.vocabulary):
                candidates.append((len(names), not is_units_row(words), index))
        elif candidates:
            best = max(candidates)[-1]
            if classifier.is_data_under(cells, classifier.drop_side_constants(rows[best])):
                return best
            candidates.clear()
    name_count, _, best = max(candidates, default=(0, False, 0))
    is_single_column = (
        name_count == 1 and count_filled(rows[best]) == 1 and best + 1 < len(rows) and "[" in "".join(rows[best])
    )
    return best if name_count > 1 or is_single_column else None


def _find_unknown_header(classifier: RowClassifier, rows: list[list[str]], start: int) -> int | None:
    """Find the row above the readings at `start`, or the one above that if they have a row of units."""
    index = start - 1
    if not _could_be_header(classifier, rows[index], rows[start]):
        return None
    if index and is_units_row(rows[index]) and _could_be_header(classifier, rows[index - 1], rows[index]):
        return index - 1 if _could_be_header(classifier, rows[index - 1], rows[start]) else None
    return index


def _find_first_data(classifier: RowClassifier, lines: list[Line]) -> int | None:
    """Find where the numbers start, if no header is known."""
    width = count_filled(lines[-1][1]) if lines else 0
    for index, (_, cells) in enumerate(lines[:MAX_PREAMBLE_ROW_COUNT]):
        below = lines[min(index + 1, len(lines) - 1)][1]
        is_numeric = has_mostly_values(cells) and (count_filled(cells) > 1 or width == 1)
        is_regular = (
            count_filled(cells) == width
            and count_values(cells)
            and index + 1 < len(lines)
            and list(map(is_value, cells)) == list(map(is_value, below))
        )
        if (is_numeric or is_regular) and not classifier.is_constant(cells) and not classifier.is_constant(below):
            return index
    return None


def _could_be_header(classifier: RowClassifier, cells: list[str], below: list[str]) -> bool:
    return 2 * count_filled(cells) > count_filled(below) and classifier.is_words(cells)


def _is_clearly_units(cells: list[str]) -> bool:
    """Detect a row of units, as opposed to letters such as m and h, which may be symbols."""
    return count_filled(cells) > 1 and is_units_row(cells) and any(len(cell.strip("[]()")) > 1 for cell in cells)


def _extract_side_constants(classifier: RowClassifier, table: SheetTable) -> None:
    named = [index for index, header in enumerate(table.headers) if header]
    for side in (slice(0, max(named[0] - 1, 0)), slice(named[-1] + 2, None)) if named else ():
        for index, (number, cells) in enumerate(table.body[:MAX_PREAMBLE_ROW_COUNT]):
            if any(cells[side]) and classifier.is_constant(cells[side]):
                table.constants += parse_constants(cells[side], number, classifier.vocabulary, classifier.mapped)
                cells = cells.copy()
                cells[side] = [""] * len(cells[side])
                table.body[index] = number, cells


def _rejoin_units(classifier: RowClassifier, header: list[str], data_width: int) -> list[str]:
    """Rejoin "Head, cm", which is two cells if it is typed without quotes in a file of commas."""
    joined: list[str] = []
    for cell in header:
        is_its_unit = joined and cell and classifier.vocabulary.accepts_unit(joined[-1], cell)
        joined.append(f"{joined.pop()}, {cell}" if is_its_unit else cell)
    return joined if len(joined) >= data_width else header


def _merge_header_rows(classifier: RowClassifier, table: SheetTable, rows: list[list[str]]) -> None:
    """Merge `rows` column by column. A header that spans several columns stands in the first of them."""
    spanning = ""
    for index, (top, *cells) in enumerate(zip_longest(*rows, fillvalue="")):
        lower = [cell for cell in cells if cell and cell != DITTO]
        if top or not lower:
            spanning = top
        elif is_units_row(lower[:1]):  # one quantity in two units, as from two gauges
            if classifier.find_quantities(f"{spanning} [{lower[0].strip('[]()')}]"):
                table.spanned_indices.add(index)
            else:
                spanning = ""
        first, *others = ([spanning, *lower] if spanning else lower) or [""]
        heading = parse_heading(first, classifier.vocabulary)
        for cell in others:
            heading = merge_heading(heading, cell, classifier.vocabulary)
        words = [first, *(cell for cell in others if cell[0] not in "[(±" and (cell.isdecimal() or not is_unit(cell)))]
        table.headers.append(" ".join(" ".join(words).split()))
        table.headings.append(heading)


def _is_upper_header(classifier: RowClassifier, cells: list[str], header: list[str]) -> bool:
    """Detect names above their symbols, or one name above several."""
    if not classifier.is_words(cells) or is_blank_constant(cells, classifier.vocabulary):
        return False
    agreements = [
        lower in ("", DITTO) or not set(classifier.find_readings(upper)).isdisjoint(classifier.find_readings(lower))
        for upper, lower in zip(cells, header, strict=False)
        if upper
    ]
    return (
        2 * sum(agreements) > len(agreements)
        and len(classifier.find_known_columns(cells)) > 1
        and not all(map(is_unit, filter(None, cells[1:])))
    )


def _is_lower_header(classifier: RowClassifier, cells: list[str], header: list[str]) -> bool:
    """Detect units, limits, symbols, or 1, 2, 3 under one name."""
    pairs = [
        (expand_cell_latex(cell), name)
        for cell, name in zip_longest(cells, header, fillvalue="")
        if cell and cell != DITTO
    ]
    texts = [text for text, _ in pairs]
    numbers = [text for text, _ in pairs if is_value(text)]
    if len(numbers) > 1 and _counts_from_one(numbers):
        first_name, *other_names = (name for text, name in pairs if is_value(text))
        return bool(first_name) and not any(other_names)
    if numbers and (
        set(numbers) != {"1"} or sum(any(map(str.isalpha, text)) for text in texts) < 2
    ):  # 1 is the unit of a count
        return False
    header_like_count = sum(
        is_units_row([text])
        or parse_heading(text, classifier.vocabulary).is_understood
        or bool(re.match(rf"\[.*\]|\S*\s*(?:{PLUS_MINUS_PATTERN})", text))
        for text in texts
    )
    is_label = len(pairs) == 1 and any(
        name in classifier.vocabulary.specimen_names for name in classifier.find_readings(pairs[0][1])
    )
    return 2 * header_like_count >= len(texts) and not is_label and cells != header


def _counts_from_one(cells: list[str]) -> bool:
    return cells == [str(index + 1) for index in range(len(cells))]
