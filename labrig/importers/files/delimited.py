"""Parsing of text that is delimited by commas, semicolons, tabs or vertical bars."""

import csv
import io
import math
import re
from collections.abc import Iterator
from itertools import islice

from labrig.core.diagnostics import InputError, Location
from labrig.importers.cells import has_number_prefix, is_unit, is_value
from labrig.importers.files.decoding import create_unsupported_file_error
from labrig.importers.files.spaced import is_row_of_readings, split_at_spaces, split_fields
from labrig.importers.grid import MAX_PREAMBLE_ROW_COUNT, CellGrid, check_size, create_too_wide_error, trim_wide_rows
from labrig.importers.headings import parse_heading
from labrig.importers.vocabulary import Vocabulary

_SEPARATORS = "\t;,|"
_MAX_LINE_LENGTH = 200_000
_NO_SEPARATOR = "\x1f"  # the separator of a file with a single column


def parse_delimited_text(text: str, vocabulary: Vocabulary, min_width: int = 0) -> CellGrid:
    """Detect the separator and split `text`. `min_width` is the highest column number in the user's options."""
    if re.match(r"\s*(<[?!a-zA-Z]|%PDF|\{\\rtf|[\[{]\s*[{\"])", text):
        raise create_unsupported_file_error()
    check_size(text.count("\n"), max(map(text.count, _SEPARATORS + " ")) // 2)
    if any(_has_no_line_end(text, start) for start in range(0, len(text), _MAX_LINE_LENGTH // 2)):
        raise create_too_wide_error()
    if declared := re.match(r'"?sep=(.)"?[;,\t ]*(?=\n)', text, re.IGNORECASE):
        separator = declared[1]
        text = text[declared.end() :]
    else:
        separator = _detect_separator(text, vocabulary, min_width)
    check_size(0, text.count(separator) if separator != " " else 0)
    rows = split_at_spaces(text, vocabulary) if separator == " " else _split(text, separator)
    trim_wide_rows(rows)
    return CellGrid(rows, separator=separator, lacks_final_newline=bool(text[text.rfind("\n") + 1 :].strip()))


def _has_no_line_end(text: str, start: int) -> bool:
    chunk = text[start : start + _MAX_LINE_LENGTH // 2]
    return len(chunk) == _MAX_LINE_LENGTH // 2 and "\n" not in chunk


def _split(text: str, separator: str) -> list[list[str]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = list(reader)
    except csv.Error:
        raise InputError(
            "unclosed-quote",
            "a cell is far too long, or a quotation mark is never closed.",
            "Correct it.",
            Location(row=reader.line_num),
        ) from None
    body = text.split("\n", MAX_PREAMBLE_ROW_COUNT)[-1]
    padded = not body.isascii() or any(character in body for character in ' \t"\f\v'.replace(separator, ""))
    for row in rows if padded else rows[:MAX_PREAMBLE_ROW_COUNT]:
        row[:] = map(str.strip, row)
    if reader.line_num != len(rows):
        _check_quotes(rows, separator)
    if not text.endswith("\n") and re.search(rf'(?:^|{re.escape(separator)}) *"[^"]*$', text[text.rfind("\n") + 1 :]):
        rows[-1][-1] = ""  # truncated inside a quoted cell
    return rows


def _check_quotes(rows: list[list[str]], separator: str) -> None:
    """Raise if an unbalanced quotation mark has merged several rows into one cell."""
    for number, row in enumerate(rows, 1):
        for line in (*cell.split("\n")[1:] for cell in row if "\n" in cell):
            cells = [cell.strip() for cell in line.split(separator)]
            if len(cells) >= len(row) - 1 and 2 * sum(map(is_value, cells)) >= max(2, len(row) - 2):
                raise InputError(
                    "unclosed-quote",
                    "a quotation mark opens here and takes in the rows below.",
                    "Close it or remove it.",
                    Location(row=number),
                )


def _detect_separator(text: str, vocabulary: Vocabulary, min_width: int) -> str:
    """Return the separator that yields the most numeric rows, and then the most recognised headers."""
    lines = [line[:5000] for line in islice(filter(str.strip, text[:200_000].split("\n")), MAX_PREAMBLE_ROW_COUNT + 20)]
    sample = "\n".join(lines)
    splits = {character: list(_iter_rows(lines, character)) for character in _SEPARATORS if character in sample}
    scores = {character: _score_rows(rows) for character, rows in splits.items()}
    splits[_NO_SEPARATOR] = [[line.strip().strip('"')] for line in lines]
    scores[_NO_SEPARATOR] = _score_rows(splits[_NO_SEPARATOR], min_score=max(scores.values(), default=-math.inf))
    if max(scores.values()) < len(lines) / 2 and not _is_tabbed(splits, scores):
        splits[" "] = [[field for field, _ in split_fields(line)] for line in lines]
        scores[" "] = sum(map(is_row_of_readings, splits[" "])) or -len(lines)
    best = [character for character, score in scores.items() if score == max(scores.values())]
    if len(best) == 1:
        return best[0]
    return max(best, key=lambda character: _rank_separator(splits[character], character, vocabulary, min_width))


def _is_tabbed(splits: dict[str, list[list[str]]], scores: dict[str, int]) -> bool:
    """Whether tabs are separators, and not padding in a space-aligned table."""
    return scores.get("\t", 0) > 0 and any(sum(map(is_value, row)) > 1 for row in splits["\t"])


def _iter_rows(lines: list[str], separator: str) -> Iterator[list[str]]:
    for line in lines:
        yield [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def _score_rows(rows: list[list[str]], min_score: float = -math.inf) -> int:
    """Count the numeric rows that fit the header, with a penalty for rows whose numbers are still unsplit.

    Stops early once `min_score` is unreachable.
    """
    score = header_width = 0
    in_text = False
    for index, row in enumerate(rows):
        if score + len(rows) - index < min_score:
            return score
        numeric = [cell for cell in row if has_number_prefix(cell)]
        values = sum(map(is_value, numeric))
        unsplit_count = sum(not is_value(cell) and bool(re.search(r"[;,|]|\d +-?\d(?!\d?:)", cell)) for cell in numeric)
        if not numeric:
            header_width = max(header_width * in_text, len(row))
        elif unsplit_count >= max(values, 1) or any("\t" in cell for cell in numeric):
            score -= 2
        elif values and not (0 < header_width < values):
            score += 1
        in_text = not numeric
    return score


def _rank_separator(
    rows: list[list[str]], character: str, vocabulary: Vocabulary, min_width: int
) -> tuple[bool, int, bool]:
    headings = [
        parse_heading(cell, vocabulary)
        for row in rows
        for cell in row
        if not (has_number_prefix(cell) or is_unit(cell))
    ]
    recognized_count = sum(1 + bool(heading.unit) for heading in headings if heading.is_understood)
    return max(map(len, rows), default=0) >= min_width, recognized_count, character != ","
