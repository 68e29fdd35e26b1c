"""Parsing of space-separated text."""

import re
from collections.abc import Iterator
from itertools import islice, pairwise

from labrig.core.diagnostics import InputError, Location
from labrig.importers.cells import has_mostly_values, has_number_prefix, is_unit, is_value
from labrig.importers.constants import parse_constants
from labrig.importers.grid import MAX_COLUMN_COUNT, MAX_PREAMBLE_ROW_COUNT, MAX_TABLE_COUNT, create_too_wide_error
from labrig.importers.headings import parse_heading
from labrig.importers.vocabulary import Vocabulary
from labrig.model.values import PLUS_MINUS_PATTERN

Field = tuple[str, range]  # its text, and where in the line it stands

_WORD_PATTERN = re.compile(r'"[^"]*"|(?:\[[^\[\]]*\]|\([^()]*\)|[^ \t])+')
_NUMERIC_ROW_PATTERN = re.compile(r"\s*(?:\w+ )?[\d .,eE-]*")  # bare numbers, after a label at most
_TWO_NUMBERS_PATTERN = re.compile(r"(?:^|\s)-?[\d.,]+\s+-?[\d.,]+(?:\s|$)")
_PHRASE_PATTERN = re.compile(r"[^ \t]+(?: [^ \t]+)*")


def split_fields(line: str) -> list[Field]:
    """Split `line` at spaces, keeping each number with its unit and its ±."""
    fields: list[Field] = []
    for word in _WORD_PATTERN.finditer(line):
        last = fields[-1][0] if fields else ""
        unit = is_value(last) and last[-1].isdigit() and word[0] != "-" and not word[0][0].isdigit()
        if last and (
            re.match(PLUS_MINUS_PATTERN, word[0])
            or re.search(f"(?:{PLUS_MINUS_PATTERN})$", last)
            or (unit and is_unit(word[0]))
        ):
            fields[-1] = _join_fields([fields[-1], (word[0], range(*word.span()))])
        else:
            fields.append((word[0].strip('"'), range(*word.span())))
    return fields


def is_row_of_readings(cells: list[str]) -> bool:
    """Numbers, with at most a label before them and a note after them."""
    if any(cell.endswith((",", ";", "=")) for cell in cells if has_number_prefix(cell) or len(cell) == 1):
        return False
    values = list(map(is_value, cells))
    return sum(values) >= 2 and (has_mostly_values(cells) or values[0] or all(values[1:3]))


def split_at_spaces(text: str, vocabulary: Vocabulary) -> list[list[str]]:
    """Lines above a table stay whole. In a table, an empty cell shows only by the alignment of the others."""
    lines = [line.rstrip().expandtabs() for line in text.split("\n")]
    starts = [0, *_iter_table_starts(lines, vocabulary), len(lines)]
    return [*_split(lines[start:end], start, end == len(lines), vocabulary) for start, end in pairwise(starts)]


def _iter_table_starts(lines: list[str], vocabulary: Vocabulary) -> Iterator[int]:
    """Yield the start index of each table after the first; each has its own width and alignment."""
    text_indices = (index for index, line in enumerate(lines) if not line or line.strip("0123456789 .,eE-"))
    text_indices = (index for index in text_indices if not _TWO_NUMBERS_PATTERN.search(lines[index]))
    end = 0
    for start in islice(text_indices, 10 * MAX_TABLE_COUNT):
        if start <= end or not _is_readings(lines[start - 1], vocabulary) or _is_readings(lines[start], vocabulary):
            continue
        end = next((i for i in range(start, len(lines)) if _is_readings(lines[i], vocabulary)), len(lines))
        if end == len(lines):
            return
        width = len(split_fields(lines[end]))
        is_separated = end - start > 1
        for line in [line for line in lines[start:end] if line][-3:]:
            header = _get_texts(_parse_header(line, width, vocabulary))
            recognized_count = sum(parse_heading(text, vocabulary).is_understood for text in header)
            if (recognized_count > 1 or (is_separated and len(header) == width)) and not any(map(is_value, header)):
                yield start
                break


def _is_readings(line: str, vocabulary: Vocabulary) -> bool:
    return is_row_of_readings(_get_texts(split_fields(line))) and not parse_constants([line.strip()], 0, vocabulary)


def _split(lines: list[str], offset: int, is_last: bool, vocabulary: Vocabulary) -> list[list[str]]:
    """The rows of one table and of the lines around it. `offset` lines of the file come before them."""
    filled = [index for index, line in enumerate(lines) if line][: MAX_PREAMBLE_ROW_COUNT + 20]
    readings = [index for index in filled if _is_readings(lines[index], vocabulary)]
    if not readings:
        return [[line.strip()] for line in lines]
    width = sorted(len(split_fields(lines[index])) for index in readings)[len(readings) // 2]
    above = [index for index in filled if index < readings[0]][-3:]
    if width > MAX_COLUMN_COUNT:
        raise create_too_wide_error()
    headers = {index: _parse_header(lines[index], width, vocabulary) for index in above}
    recognized_counts = {
        index: sum(parse_heading(text, vocabulary).is_understood for text, _ in headers[index]) for index in above
    }
    candidates = [
        i
        for i in above
        if (recognized_counts[i] > 1 or len(headers[i]) == width) and not parse_constants([lines[i]], 0, vocabulary)
    ]
    start = max(candidates, key=lambda index: (recognized_counts[index], index), default=readings[0])
    header = headers.get(start) or max((split_fields(lines[index]) for index in readings), key=len)
    table = _Table(header, [lines[index] for index in readings], vocabulary)
    rows = [[line.strip()] for line in lines[:start]] + [_get_texts(header)] * (start in headers)
    return rows + [
        table.split_row(lines[index], offset + index + 1, is_last and index + 1 == len(lines))
        for index in range(len(rows), len(lines))
    ]


class _Table:
    def __init__(self, header: list[Field], sample: list[str], vocabulary: Vocabulary) -> None:
        self.spans = [span for _, span in header]
        self.width = len(header)
        self.has_notes = "note" in vocabulary.find_readings(header[-1][0])
        self.aligned = all(map(self._split_aligned, sample))

    def split_row(self, line: str, number: int, unfinished: bool) -> list[str]:
        if len(tokens := line.split()) == self.width and _NUMERIC_ROW_PATTERN.fullmatch(line):
            return tokens
        if self.aligned and (aligned_cells := self._split_aligned(line)):
            return aligned_cells
        cells = _get_texts(split_fields(line))
        phrases = _get_texts(_split_phrases(line))
        last = self.width - 1
        if len(cells) > self.width and len(phrases) == self.width:
            return phrases
        if self.has_notes and len(cells) >= last and not any(map(is_value, cells[last : last + 1])):
            return [*cells[:last], " ".join(cells[last:])]
        if len(cells) == self.width or (unfinished and len(cells) < self.width):
            return cells
        if not cells or not (is_value(cells[0]) or has_mostly_values(cells) or all(map(is_unit, cells))):
            return [line.strip()]
        if cells[0].rstrip(":").isalpha() and not is_unit(cells[0]) and len(cells) < self.width:
            return [line.strip()]
        raise InputError(
            "row-width",
            "the row has {found} cells under {width} headers.",
            "Write a dash for an empty cell, or save the table as CSV.",
            Location(row=number),
            found=len(cells),
            width=self.width,
        )

    def _split_aligned(self, line: str) -> list[str] | None:
        return self._assign_columns(split_fields(line)) or self._assign_columns(_split_phrases(line))

    def _assign_columns(self, fields: list[Field]) -> list[str] | None:
        """Assign each field to the single header that it overlaps, or return None."""
        cells = [""] * self.width
        for text, span in fields:
            overlaps = [i for i, head in enumerate(self.spans) if head.start < span.stop and span.start < head.stop]
            if len(overlaps) != 1 or cells[overlaps[0]]:
                return None
            cells[overlaps[0]] = text
        return cells


def _parse_header(line: str, width: int, vocabulary: Vocabulary) -> list[Field]:
    """Split a header line at wide gaps, or else into the longest recognised headings."""
    if len(_split_phrases(line)) != width:
        line = re.sub(r"^\s*#(?= )", lambda mark: " " * len(mark[0]), line)
    fields: list[Field] = []
    for field in split_fields(line):
        if fields and (field[0].startswith(("[", "(", "/", "shared")) or fields[-1][0].endswith((",", "/"))):
            field = _join_fields([fields.pop(), field])
        fields.append(field)
    phrases = [[field for field in fields if field[1].start in span] for _, span in _split_phrases(line)]
    headers: list[Field] = []
    for phrase in filter(None, phrases):
        runs = _group_headings(phrase, vocabulary)
        all_recognized = all(parse_heading(text, vocabulary).is_understood for text, _ in runs)
        headers += runs if all_recognized or 2 * len(phrases) <= width else [_join_fields(phrase)]
    return headers


def _group_headings(fields: list[Field], vocabulary: Vocabulary) -> list[Field]:
    runs = []
    while fields:
        sizes = (n for n in range(min(6, len(fields)), 1, -1) if _is_one_heading(fields[:n], vocabulary))
        size = next(sizes, 1)
        runs.append(_join_fields(fields[:size]))
        fields = fields[size:]
    return runs


def _is_one_heading(run: list[Field], vocabulary: Vocabulary) -> bool:
    """ "Q L/s" is one heading, and "Q h" two."""
    heading = parse_heading(_join_fields(run)[0], vocabulary)
    if not heading.is_understood or any(text.endswith(("]", ")")) for text, _ in run[:-1]):
        return False
    if heading.unit and not run[-1][0].endswith(("]", ")")):
        return vocabulary.accepts_unit(heading.name, heading.unit)
    return any(len(word) > 2 for word in heading.name.split())


def _split_phrases(line: str) -> list[Field]:
    return [(phrase[0], range(*phrase.span())) for phrase in _PHRASE_PATTERN.finditer(line)]


def _join_fields(parts: list[Field]) -> Field:
    return " ".join(_get_texts(parts)), range(parts[0][1].start, parts[-1][1].stop)


def _get_texts(fields: list[Field]) -> list[str]:
    return [text for text, _ in fields]
