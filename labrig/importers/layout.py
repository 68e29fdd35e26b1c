"""The segmentation of a grid into tables: at empty columns first, and then by the roles of the rows.

The scan from the top is a state machine with two states. In the state "data" it passes over rows of readings. Any other
row opens a *gap*, which the next row of readings closes. A gap that ends in a header starts a new table, and one that
holds only titles and constants starts a new section under the same header.
"""

import re
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress, groupby, pairwise, zip_longest

from labrig.core.diagnostics import InputError
from labrig.core.keywords import build_keyword_pattern, is_keyword
from labrig.core.messages import Message
from labrig.importers.cells import has_mostly_values, has_number_prefix, is_filled, is_summary_word, is_unit, is_value
from labrig.importers.grid import (
    MAX_PREAMBLE_ROW_COUNT,
    MAX_TABLE_COUNT,
    CellGrid,
    CellRange,
    Line,
    create_too_large_error,
)
from labrig.importers.headings import parse_heading
from labrig.importers.table import (
    SAMPLE_ROW_COUNT,
    RowClassifier,
    SheetTable,
    count_filled,
    count_values,
    is_limits_row,
    is_units_row,
)
from labrig.importers.table_context import distribute_context
from labrig.importers.table_parser import parse_header, parse_table, parse_transposed_table
from labrig.importers.vocabulary import MAX_SYMBOL_LENGTH
from labrig.model.values import extract_unit_text

_SPECIMEN_TOPICS = ("tables.pipe", "tables.specimen", "labels.run")
_MAX_HEADER_DISTANCE = 6  # in lines, from a header to its first readings
_MAX_HEADER_WORD_COUNT = 8  # of a header that labrig does not know
_MIN_HEADER_COVERAGE = 0.75  # the share of the values that an unknown header must stand above
_MIN_TRANSPOSED_POINT_COUNT = 3  # two numbers after a name may be a value and its uncertainty


def find_tables(grids: Sequence[CellGrid], classifier: RowClassifier, across: bool = False) -> list[SheetTable]:
    """Find the tables in reading order. A grid with no readings gives a table with only constants, and no number."""
    tables: list[SheetTable] = []
    for grid in grids:
        if not across and (runs := _find_logger_runs(classifier, grid)):
            tables += runs
            continue
        grid_tables = list(_Block(classifier, grid, grid.lines, (), across).iter_tables())
        if len(tables) + len(grid_tables) > MAX_TABLE_COUNT:
            raise create_too_large_error(Message("{count} tables", count=MAX_TABLE_COUNT))
        tables += distribute_context(classifier, grid_tables)
    numbered = [table for table in tables if table.has_content]
    title_counts = Counter(table.title for table in numbered)
    table_counts = Counter(table.grid for table in numbered)
    for number, table in enumerate(numbered, 1):
        table.number = number
        if len(table_counts) > 1 and (not table.title or title_counts[table.title] > 1):
            table.title = (
                table.grid.name if table_counts[table.grid] == 1 else f"{table.grid.name} {table.title or number}"
            )
    return tables


def parse_cell_range(
    cells: CellRange, grid: CellGrid, detected: Sequence[SheetTable], classifier: RowClassifier, across: bool
) -> SheetTable:
    """Parse the table in `cells`, which the user names. It has the constants of the `detected` table it overlaps."""
    columns = range(cells.left, min(cells.right + 1, max(map(len, grid.rows))))
    lines = _select_columns([line for line in grid.lines if cells.top <= line[0] <= cells.bottom], columns)
    if not lines:
        raise InputError("empty-range", "the cells {cells} are empty.", "Name the cells of a table.", cells=str(cells))
    overlaps = {table: table.get_cell_range().count_shared_cells(cells) for table in detected if table.grid is grid}
    host = max(overlaps, key=overlaps.__getitem__)
    if not overlaps[host] and len(overlaps) > 1:
        host = SheetTable(grid, shared_constants=host.shared_constants)
    if across or range(len(lines)) in _Block(classifier, grid, lines, columns, False).iter_transposed_spans():
        table = parse_transposed_table(classifier, grid, lines, columns, [])
    else:
        table = parse_table(classifier, grid, lines, columns)
    if not table.is_transposed and not table.header_row:
        host_indices = {host.get_grid_index(index): index for index in range(len(host.headers))}
        if not all(map(is_value, filter(None, lines[0][1]))) and not classifier.is_data(lines[0][1]):
            table = SheetTable(grid, columns)
            parse_header(classifier, table, lines, 0)
        elif not host.is_transposed and host_indices.keys() >= set(columns):  # the range leaves the header out
            table.headers = [host.headers[host_indices[column]] for column in columns]
            table.headings = [host.headings[host_indices[column]] for column in columns]
        table.body = table.body or lines[bool(table.header_row) :]
    own_names = {constant.heading.name for constant in host.constants}
    constants = [
        constant for constant in host.shared_constants if constant.heading.name not in own_names
    ] + host.constants
    table.shared_constants = [constant for constant in constants if not cells.top <= constant.row <= cells.bottom]
    table.number = host.number
    table.title = host.title if overlaps.get(host) else ""
    return table


@dataclass(frozen=True, slots=True)
class _Block:
    """Some lines of a grid, which hold its columns `grid_indices`. A line is given by its index in `lines`."""

    classifier: RowClassifier
    grid: CellGrid
    lines: list[Line]
    grid_indices: Sequence[int]
    is_across: bool  # the user says that the tables run across

    def iter_tables(self) -> Iterator[SheetTable]:
        bands = [] if self.is_across else self._find_separated_bands(0)
        for block in map(self._select_band, bands) if bands else [self]:
            yield from block._iter_stacked_tables(may_split=not bands)

    def iter_transposed_spans(self) -> Iterator[range]:
        """Yield the lines of each table that runs across. Unless the user says so, its first column must show it."""
        rows = [cells for _, cells in self.lines[: 2 * MAX_PREAMBLE_ROW_COUNT]]
        counts = [
            count_values(cells) if self.is_across or not has_number_prefix(next(filter(None, cells))) else 0
            for cells in rows
        ]
        stop, header = 0, list[str]()  # the header of the preceding lines, if they run down
        for start, count in enumerate(counts):
            if start < stop or count < (2 if self.is_across else _MIN_TRANSPOSED_POINT_COUNT):
                continue
            above = rows[start - 1] if start and not self._follows_blank(start) else []
            if not (above and start == stop and header):
                header = self._find_header_above(start) or above
            stop = start + 1
            for index in range(start + 1, len(rows)):
                names_repeat = not self.is_across and counts[index] and rows[index][0] == rows[start][0] != ""
                if (
                    self._follows_blank(index)
                    or names_repeat
                    or not (counts[index] or count_filled(rows[index]) > _MIN_TRANSPOSED_POINT_COUNT)
                ):
                    break
                stop = index + 1 if counts[index] > 1 else stop
            if self.is_across or self._are_quantity_rows(
                [rows[index] for index in range(start, stop) if counts[index] > 1], header
            ):
                header = []
                has_point_names = all(name for cell, name in zip_longest(rows[start], above) if cell and is_value(cell))
                yield range(start - (has_point_names and not counts[start - 1]), stop)

    # Tables one above another.

    def _iter_gaps(self) -> Iterator[range]:
        """Yield the stretches of lines that hold no readings and are followed by some."""
        gap_start = None  # None in the state "data"
        for index, (_, cells) in enumerate(self.lines):
            if not self.classifier.is_data(cells):
                gap_start = index if gap_start is None else gap_start
            elif gap_start is not None:
                yield range(gap_start, index)
                gap_start = None

    def _iter_stacked_tables(self, may_split: bool) -> Iterator[SheetTable]:
        """Yield the tables from the top down. With `may_split`, each may still be split into tables side by side."""
        lines = self.lines
        spans = list(self.iter_transposed_spans())
        gaps = [
            range(max([gap.start, *(span.stop for span in spans if span.stop <= gap.stop)]), gap.stop)
            for gap in self._iter_gaps()
            if not any(gap.stop in span for span in spans)
        ]
        starts = sorted({0, *self._iter_table_starts(gaps), *self._iter_transposed_starts(spans, gaps)})
        for start, stop in pairwise([*sorted({*starts, *self._iter_marked_starts(starts)}), len(lines)]):
            if span := next((span for span in spans if start <= span.start < stop), None):
                context_lines = lines[start : span.start] + lines[span.stop : stop]
                yield parse_transposed_table(
                    self.classifier, self.grid, lines[span.start : span.stop], self.grid_indices, context_lines
                )
            else:
                yield from replace(self, lines=lines[start:stop])._iter_tables_of_one_header(may_split)

    def _iter_table_starts(self, gaps: Sequence[range]) -> Iterator[int]:
        """Yield the lines at which a second table, a third and so on begin."""
        lines = self.lines
        previous_header = list[str]()
        first_data = 0
        for gap in gaps:
            header = self._find_header_in(gap, previous_header)
            if header is None:
                continue
            start = gap.start
            are_pairs_data = previous_header and _is_name_and_number(lines[first_data][1])
            while start > first_data + 1 and not are_pairs_data and self._may_introduce_table(lines[start - 1][1]):
                start -= 1
            if (
                start > first_data + 1
                and self._follows_blank(start - 1)
                and _is_name_and_number(lines[start - 1][1], may_have_words=True)
            ):
                start -= 1  # as in "Pump, 2, new impeller"
            is_numeric = (
                has_mostly_values(cells) and is_value(next(filter(None, cells)))
                for _, cells in lines[: min(start, MAX_PREAMBLE_ROW_COUNT)]
            )
            if previous_header or any(map(all, pairwise(is_numeric))):
                start = self._find_context_start(range(start, header))
                # A header is repeated at the top of each printed page, or in a long file between all its stretches.
                is_repeat = lines[header][1] == previous_header and start == header
                if not is_repeat or (self._follows_blank(header) and len(gaps) < MAX_TABLE_COUNT):
                    yield max(start, header - MAX_PREAMBLE_ROW_COUNT // 2)  # a header is sought only in HEAD_ROWS lines
            previous_header = lines[header][1]
            first_data = gap.stop

    def _iter_transposed_starts(self, spans: Sequence[range], gaps: Sequence[range]) -> Iterator[int]:
        """Yield where the block of each table that runs across begins, and where that of a table beneath it does."""
        previous_stop = 0
        for span in spans:
            start = span.start
            while start > previous_stop and not self.classifier.is_data(self.lines[start - 1][1]):
                start -= 1
            if previous_stop or any(count_values(cells) > 1 for _, cells in self.lines[:start]):
                yield self._find_context_start(range(start, span.start))
            previous_stop = span.stop
            for gap in gaps:
                if gap and gap.start == span.stop and count_values(self.lines[gap.stop][1]) > 1:
                    yield self._find_context_start(range(gap.start, gap.stop - 1))

    def _iter_marked_starts(self, starts: Sequence[int]) -> Iterator[int]:
        """Yield the start of each table of a document that is not among the sorted `starts`, as one with no header."""
        indices = {number: index for index, (number, _) in enumerate(self.lines)} if self.grid.marked_tables else {}
        tables = [
            [indices[number] for number, _ in lines if number in indices]
            for lines in self.grid.marked_tables
            if any(
                count_values(cells) > 1 and not self.classifier.is_constant(cells)
                for _, cells in lines[:SAMPLE_ROW_COUNT]
            )
        ]
        for upper, lower in pairwise(filter(None, tables)):
            if bisect_right(starts, upper[-1]) == bisect_right(starts, lower[-1]):
                yield self._find_context_start(range(upper[-1] + 1, lower[0]))

    def _find_header_in(self, gap: range, previous_header: list[str]) -> int | None:
        classifier = self.classifier
        data = self.lines[gap.stop][1]
        if is_limits_row(data) and gap.stop + 1 < len(self.lines):
            data = self.lines[gap.stop + 1][1]
        value_indices = {index for index, cell in enumerate(data) if is_value(cell)}
        is_set_apart = len(gap) > 1 or not gap.start or self._follows_blank(gap.start)
        unknown_header = None
        for index in reversed(gap[-_MAX_HEADER_DISTANCE:]):
            cells = classifier.drop_side_constants(self.lines[index][1])
            filled = {column: cell for column, cell in enumerate(cells) if is_filled(cell)}
            if (
                len(filled) < 2
                or not classifier.is_words(cells)
                or (is_units_row(filled.values()) and not is_set_apart)
            ):
                continue
            known = classifier.find_known_columns(cells)
            if cells == previous_header or (len(known) > 1 and classifier.is_data_under(data, cells)):
                return index
            covers_data = len(value_indices & filled.keys()) >= _MIN_HEADER_COVERAGE * len(value_indices) and (
                len(value_indices) > 1 or value_indices & known.keys()
            )
            is_terse = all(len(cell.split()) <= _MAX_HEADER_WORD_COUNT for cell in filled.values())
            if is_set_apart and covers_data and is_terse and index >= gap.stop - 2 and unknown_header is None:
                unknown_header = index
        return unknown_header

    def _find_context_start(self, between: range) -> int:
        """Find the first of the lines `between` two tables that belongs to the lower one."""
        paragraphs = [index for index in range(between.start, between.stop + 1) if self._follows_blank(index)]
        titles = [
            index
            for index in between
            if index >= min(paragraphs[:1], default=0) and self._is_title(self.lines[index][1])
        ]
        if not paragraphs:
            return next(iter(titles), between.start)
        return paragraphs[bisect_right(paragraphs, titles[0]) - 1] if titles else paragraphs[0]

    def _iter_tables_of_one_header(self, may_split: bool) -> Iterator[SheetTable]:
        lines = self.lines
        table = parse_table(self.classifier, self.grid, self.lines, self.grid_indices)
        header = (
            next((index for index, line in enumerate(lines) if line[0] == table.header_row), 0)
            if table.header_row
            else 0
        )
        bands = (
            (may_split and self._find_separated_bands(header)) or _find_repeated_bands(self.classifier, table)
            if table.header_row
            else []
        )
        for previous, band in pairwise([[], *bands]):
            # What begins in a column that several tables have belongs to the first of them.
            above = [line for line in lines[:header] if band[:1] != previous[:1] or not any(line[1][: band[0] + 1])]
            yield from (
                replace(self, lines=above + lines[header:])._select_band(band)._iter_stacked_tables(may_split=False)
            )
        if not bands:
            yield from replace(self, lines=table.body)._split_into_sections(table)

    def _split_into_sections(self, table: SheetTable) -> list[SheetTable]:
        """Split `table`, whose body this block is, where it has titles or constants between its rows."""
        body = self.lines
        gaps = [gap for gap in self._iter_gaps() if self._introduces_section(table, gap)]
        opens_with_gap = bool(gaps) and gaps[0].start == 0
        if not opens_with_gap < len(gaps) <= MAX_TABLE_COUNT:
            return [table]
        contexts = [self.classifier.parse_context(body[gap.start : gap.stop]) for gap in gaps]
        has_constants = any(
            self.classifier.vocabulary.find_quantities(constant.heading.name)
            for constants, _ in contexts
            for constant in constants
        )
        are_marked = all(
            titles or self._follows_blank(gap.start) for gap, (_, titles) in zip(gaps, contexts, strict=True)
        )
        # Under a header, a line of text may be a remark. A title differs from the table's own in one word.
        words = {*title.text.casefold().split() for title in table.titles[-1:]}
        are_titled = table.titles and all(
            titles and (not table.header_row or _differs_in_one_word(words, titles[-1].text)) for _, titles in contexts
        )
        if not (opens_with_gap or are_titled or (has_constants and are_marked)):
            return [table]
        table.is_continuation = not has_constants
        stops = [*(gap.start for gap in gaps[1:]), len(body)]
        sections = [
            replace(
                table,
                body=body[gap.stop : stop],
                constants=constants,
                titles=titles,
                warnings=[],
                shared_constants=table.constants if opens_with_gap else [],
            )
            for gap, stop, (constants, titles) in zip(gaps, stops, contexts, strict=True)
        ]
        if not opens_with_gap:
            return [replace(table, body=body[: gaps[0].start]), *sections]
        sections[0].titles[:0], sections[0].warnings = table.titles, table.warnings
        return sections

    def _introduces_section(self, table: SheetTable, gap: range) -> bool:
        classifier = self.classifier
        rows = [cells for _, cells in self.lines[gap.start : gap.stop]]
        first, header = next(((index, header) for index, header in enumerate(table.headers) if header), (0, ""))
        # A label alone in its own column begins a point, and a short word alone under a number's header may be a typo.
        is_label = any(name in classifier.vocabulary.tags for name in classifier.find_readings(header))
        texts = [cells for cells in rows if not classifier.is_constant(cells)]
        are_titles = all(
            sum(map(is_filled, cells)) == 1 and any(cells[: first + 1]) and not is_label and self._is_title(cells)
            for cells in texts
        )
        return are_titles and (
            len(texts) < len(rows) or any(sum(map(str.isalpha, "".join(cells))) > MAX_SYMBOL_LENGTH for cells in texts)
        )

    def _may_introduce_table(self, cells: list[str]) -> bool:
        return _is_name_and_number(cells) or _is_size(cells) or not self.classifier.is_data(cells)

    def _is_title(self, cells: list[str]) -> bool:
        if (count_values(cells) and not _is_size(cells)) or is_summary_word(next(filter(None, cells))):
            return False
        return bool(self.classifier.parse_context([(0, cells)])[1])

    def _follows_blank(self, index: int) -> bool:
        return index > 0 and self.grid.has_blank_row_between(self.lines[index - 1][0], self.lines[index][0])

    # Tables that run across.

    def _find_header_above(self, start: int) -> list[str]:
        """Find the line of words above the readings that lead down to `start`, whose first cell may be empty."""
        for index in reversed(range(start)):
            cells = self.lines[index][1]
            if self._follows_blank(index + 1) or (count_values(cells) and not has_number_prefix(cells[0])):
                break
            if not count_values(cells):
                return cells
        return []

    def _are_quantity_rows(self, rows: list[list[str]], header: list[str]) -> bool:
        """Return whether `rows` begin with the names of quantities, and `header` holds none but letters."""
        classifier = self.classifier
        header_names = [
            cell
            for cell in header[1:]
            if cell in classifier.mapped or (len(cell) > 1 and classifier.find_quantities(cell))
        ]
        if len(rows) < 2 or len(header_names) > 1:
            return False
        labels = [[cell for cell in cells if cell and not has_number_prefix(cell)][:3] for cells in rows[:50]]
        names = [
            next(iter(classifier.find_quantities(first)), first if first in classifier.mapped else "")
            for first, *_ in labels
        ]
        have_units = [
            any(is_unit(parse_heading(cell, classifier.vocabulary).unit or cell.strip("[]()")) for cell in cells)
            for cells in labels
        ]
        named = {cells[0] for cells, name, has_unit in zip(labels, names, have_units, strict=True) if name or has_unit}
        has_reading = any(name and not classifier.vocabulary.is_setup(name) for name in names)
        return (
            len(named) > 1 and 2 * len(named) >= len(labels) and (has_reading or (all(have_units) and not any(names)))
        )

    # Tables side by side.

    def _select_band(self, band: Sequence[int]) -> _Block:
        """Select the columns `band`, without those at its left that are empty."""
        lines = _select_columns(self.lines, band)
        left = next(index for index in range(len(band)) if any(cells[index] for _, cells in lines))
        grid_indices = [self.grid_indices[index] if self.grid_indices else index for index in band[left:]]
        return replace(self, lines=[(number, cells[left:]) for number, cells in lines], grid_indices=grid_indices)

    def _find_separated_bands(self, start: int) -> list[list[int]]:
        """Find the columns of each table, where columns that are empty from the line `start` down separate them."""
        sample = self.lines[: start + MAX_PREAMBLE_ROW_COUNT]
        filled = {index for _, cells in sample[start:] for index, cell in enumerate(cells) if cell}
        width = max((len(cells) for _, cells in sample), default=0)
        groups = [list(group) for is_used, group in groupby(range(width), filled.__contains__) if is_used]
        if not 1 < len(groups) <= MAX_TABLE_COUNT:
            return []
        tables = [self._parse_candidate_table(sample[start:], columns) for columns in groups]
        starts, left_table = [0], None  # each band takes the empty columns to its right, for the units of its constants
        for columns, table in zip(groups, tables, strict=True):
            if table and left_table and _are_separate(self.classifier, left_table, table):
                starts.append(columns[0])
                left_table = table
            left_table = left_table or table
        if len(starts) < 2:
            return []
        has_side_block = tables.count(None) == 1 and None in (tables[0], tables[-1])
        if (
            has_side_block
            and not parse_table(
                self.classifier, self.grid, _select_columns(sample, groups[tables.index(None)])
            ).has_content
        ):
            starts = sorted({*starts, groups[-1 if tables[0] else 1][0]})  # constants there belong to no one table
        return [list(range(left, right)) for left, right in pairwise([*starts, width])]

    def _parse_candidate_table(self, lines: list[Line], columns: list[int]) -> SheetTable | None:
        table = parse_table(
            self.classifier,
            self.grid,
            _select_columns(lines, columns),
            [self.grid_indices[index] for index in columns] if self.grid_indices else columns,
        )
        rows = [cells for _, cells in table.body[:SAMPLE_ROW_COUNT] if count_values(cells)]
        return (
            table
            if table.header_row and len(rows) > 1 and not any(map(self.classifier.is_constant, rows[:2]))
            else None
        )


def _select_columns(lines: Sequence[Line], columns: Sequence[int]) -> list[Line]:
    """Select `columns` of `lines`, and drop the lines that are then blank."""
    selected = ((number, [cells[index] if index < len(cells) else "" for index in columns]) for number, cells in lines)
    return [line for line in selected if any(line[1])]


def _are_separate(classifier: RowClassifier, left: SheetTable, right: SheetTable) -> bool:
    """Tell two tables from one with an empty column, whose parts are level and hold different things."""
    tables = (left, right)
    is_level = left.body[0][0] == right.body[0][0] or left.header_row == right.header_row
    are_wide = all(count_filled(table.headers) > 1 for table in tables)
    headers = set.intersection(*({header.casefold() for header in table.headers if header} for table in tables))
    names = set.intersection(
        *({*classifier.find_quantities(header)[:1] for header in table.headers} for table in tables)
    )

    # "Tube 1" and "Tube 2", or "Brass pipe" and "Glass pipe", name two specimens.
    titles = [table.get_text_above(0).casefold().split() for table in tables]
    are_specimens = titles[0] != titles[1] and any(
        word in titles[1] and is_keyword(word, topic) for word in titles[0] for topic in _SPECIMEN_TOPICS
    )
    if are_wide and (not is_level or are_specimens or len(left.dimensions & right.dimensions) > 1):
        return True
    return len(headers) > 1 or any(map(classifier.find_quantities, headers)) or len(names) > 1


def _find_repeated_bands(classifier: RowClassifier, table: SheetTable) -> list[list[int]]:
    """Find the columns of each table, where one header is written several times with no empty column between.

    Columns just before the first, such as one flow for several fittings, belong to them all. What stands apart, to the
    left or the right, is a band of its own.
    """
    names = [
        (heading.name.casefold(), heading.unit) if header else None
        for header, heading in zip(table.headers, table.headings, strict=True)
    ]
    indices_by_pair = defaultdict(list)
    for index, pair in enumerate(pairwise(names)):
        if all(pair) and pair[0] != pair[1]:
            indices_by_pair[pair].append(index)
    starts = next((indices for indices in indices_by_pair.values() if len(indices) > 1), [])
    if not starts:
        return []
    named = [index for index, name in enumerate(names) if name]
    left = max((index + 1 for index in range(starts[0]) if not names[index]), default=0)
    right = next((index for index in range(starts[-1], len(names)) if not names[index]), len(names))
    blocks = [list(filter(None, names[start:stop])) for start, stop in pairwise([*starts, right])]
    common_count = sum(len(set(column)) == 1 for column in zip(*blocks, strict=False))
    is_known = any(map(classifier.find_quantities, table.headers[starts[0] : starts[1]]))
    if len(blocks[-1]) > len(blocks[0]) or 2 * common_count <= len(blocks[0]) or not (is_known or starts[0] - left < 2):
        return []
    width = max([len(names), *(len(cells) for _, cells in table.body[:MAX_PREAMBLE_ROW_COUNT])])
    end = next((index for index in named if index > right), width)
    bands = [[*range(left, starts[0]), *range(start, stop)] for start, stop in pairwise([*starts, end])]
    return list(filter(None, [list(range(left if named[0] < left else 0)), *bands, list(range(end, width))]))


def _find_logger_runs(classifier: RowClassifier, grid: CellGrid) -> list[SheetTable]:
    """Find a table for each run, where every header names its run: "Run 1: Time (s)", or "Time (s) Run #1"."""
    index = next(
        (
            index
            for index, (_, cells) in enumerate(grid.lines[:MAX_PREAMBLE_ROW_COUNT])
            if count_values(cells) > 1 or _split_run_headers(cells)
        ),
        0,
    )
    number, cells = grid.lines[index]
    runs: dict[str, dict[int, str]] = defaultdict(dict)
    for column, (run, header) in zip(compress(range(len(cells)), cells), _split_run_headers(cells), strict=False):
        runs[run][column] = header
    tables = []
    constants, titles = classifier.parse_context(grid.lines[:index] if runs else [])
    for run, headers in runs.items():
        headings = [parse_heading(header, classifier.vocabulary) for header in headers.values()]
        if not any(
            heading.unit in ("s", "ms", "min", "h")
            or "time" in classifier.vocabulary.find_readings(heading.name, heading.unit)
            for heading in headings
        ):
            return []
        table = SheetTable(grid, list(headers), False, number, cells, [cells[column] for column in headers], headings)
        tables.append(
            replace(
                table,
                body=_select_columns(grid.lines[index + 1 :], list(headers)),
                titles=titles,
                shared_constants=constants,
                title=run,
            )
        )
    return tables


def _split_run_headers(cells: list[str]) -> list[tuple[str, str]]:
    """Split each header into its run and the rest. Vernier puts the run first, and PASCO last."""
    headers = list(filter(None, cells))
    if len(headers) < 2:
        return []
    numbered = rf"(?P<header>.+?) (?P<run>{build_keyword_pattern('series.run')} ?#? ?\d+)"
    for pattern in (r"(?P<run>[^:]+): ?(?P<header>.+)", numbered):
        matches = [re.fullmatch(pattern, header[:300], re.IGNORECASE) for header in headers]
        if all(matches):
            return [(match["run"].strip(), match["header"]) for match in matches if match]
    # A run that its user has named begins with its time, whose unit the name follows.
    prefix = headers[0].partition(") ")[0] + ") "
    pairs = []
    run = ""
    for header in headers:
        run = header.removeprefix(prefix) if header.startswith(prefix) else run
        if not run or not header.endswith(f" {run}"):
            return []
        pairs.append((run, header.removesuffix(f" {run}")))
    return pairs


def _is_name_and_number(cells: list[str], may_have_words: bool = False) -> bool:
    """Detect a row such as "Pipe no., 2", which `may_have_words` after the number."""
    name, number, *rest = [*filter(None, cells), "", ""]
    return (
        not has_number_prefix(name)
        and is_value(number)
        and not any(map(has_number_prefix if may_have_words else bool, rest))
    )


def _is_size(cells: list[str]) -> bool:
    """Detect a title such as "20 mm"."""
    text = "".join(cells)
    return count_filled(cells) == 1 and is_value(text) and bool(extract_unit_text(text))


def _differs_in_one_word(words: set[str], text: str) -> bool:
    other_words = set(text.casefold().split())
    return len(words) > 1 and len(words - other_words) == len(other_words - words) == 1
