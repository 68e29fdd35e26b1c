"""Fitting of translated tables to a printed page: a wide table is split, and a long, narrow one is folded."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from labrig.core.keywords import get_keywords
from labrig.presentation.document import (
    TEXT_WIDTH_POINTS,
    Bar,
    Maths,
    Phrase,
    ReportTable,
    Table,
    TableColumn,
    to_plain_text,
)
from labrig.presentation.typesetting import estimate_row_width

_EM_POINTS = 8.8
_CELL_PADDING_POINTS = 8.0
_WRAP_WIDTH_POINTS = 85.0
_MAX_TEXT_WIDTH_POINTS = 260.0
_BAR_WIDTH_POINTS = 80.0
_FORMULA_WIDTH_FACTOR = 1.5  # LibreOffice sets a formula this much wider than cell text, and clips any overflow
_MIN_FOLDED_ROW_COUNT = 7
_MAX_FOLD_COUNT = 3
_FIGURE_SPACE = "\u2007"
_PUNCTUATION_SPACE = "\u2008"  # as wide as a digit, and as a decimal mark
_NARROW_CHARACTER_PATTERN = re.compile("[ \u00a0\u2008.,·()ijlt]")
_WIDE_CHARACTER_PATTERN = re.compile(f"[A-Z\u0410-\u042f%{''.join(get_keywords('signs.wide'))}]")
_ALIGNED_NUMBER_PATTERN = re.compile(r"(−?\d+)((?:[.,]\d+)?(?:\s±\s≥?[\d.,]+)?)")


def fit_table(table: Table) -> list[ReportTable]:
    """Split `table` into the fewest parts that fit the page, or fold it."""
    columns = [_align_numbers(column) if column.numeric else column for column in table.columns]
    widths = [_estimate_min_column_width(column) for column in columns]
    row_count = len(columns[0].cells)
    key_count = table.key_column_count
    fold_count = min(int(TEXT_WIDTH_POINTS / sum(widths)), row_count // _MIN_FOLDED_ROW_COUNT, _MAX_FOLD_COUNT)
    if table.is_foldable and fold_count > 1:
        fold_length = math.ceil(row_count / fold_count)
        folded_columns = [
            replace(column, cells=[*column.cells, *[()] * fold_count][start : start + fold_length])
            for start in range(0, fold_count * fold_length, fold_length)
            for column in columns
        ]
        folded_table = _build_report_table(table.caption, folded_columns, table.note)
        return [replace(folded_table, folds=tuple(range(len(columns), len(folded_columns), len(columns))))]
    # Among the partitions with the fewest parts, that with the smallest width limit is the most even.
    max_widths = (TEXT_WIDTH_POINTS - sum(widths[:key_count])) * (np.arange(5, 11) / 10)
    parts = min((_partition_columns(columns, widths, key_count, max_width) for max_width in max_widths), key=len)
    tables: list[ReportTable] = []
    for part in parts:
        part_columns = [*columns[:key_count], *(columns[index] for index in part)]
        report_table = _build_report_table(table.caption, part_columns, table.note if part is parts[-1] else ())
        tables.append(replace(report_table, continued=bool(tables)))
    return tables


def _align_numbers(column: TableColumn) -> TableColumn:
    """Pad the numbers so that their decimal marks line up when the cells are centred."""
    texts = [to_plain_text(cell).replace(" ", "\u00a0") for cell in column.cells]
    matches = {index: match for index, match in enumerate(map(_ALIGNED_NUMBER_PATTERN.fullmatch, texts)) if match}
    sizes = [
        (len(match[1]), sum(map(str.isdigit, match[2])), len(re.findall("[.,]", match[2])))
        for match in matches.values()
    ]
    if sizes:
        paddings = (np.max(sizes, axis=0) - sizes).tolist()
        for index, (leading_count, digit_count, mark_count) in zip(matches, paddings, strict=True):
            trailing_spaces = _FIGURE_SPACE * digit_count + _PUNCTUATION_SPACE * mark_count
            texts[index] = _FIGURE_SPACE * leading_count + texts[index] + trailing_spaces
    return replace(column, cells=[(text,) for text in texts])


def _partition_columns(
    columns: Sequence[TableColumn], widths: Sequence[float], key_column_count: int, max_width: float
) -> list[list[int]]:
    """Partition the indices of the columns after the key columns into parts no wider than `max_width`."""
    parts: list[list[int]] = [[]]
    starts = [index for index in range(key_column_count, len(columns)) if not columns[index].is_attached_to_previous]
    for start, end in pairwise([*starts, len(columns)]):
        if parts[-1] and sum(widths[parts[-1][0] : end]) > max_width:
            parts.append([])
        parts[-1] += range(start, end)
    return parts


def _build_report_table(caption: Phrase, columns: Sequence[TableColumn], note: Phrase) -> ReportTable:
    """Set the column widths. Spare width goes first to text that would wrap, and then to all columns."""
    min_widths = np.array([_estimate_min_column_width(column) for column in columns])
    unwrapped_widths = [1.08 * _estimate_max_width([column.heading, *column.cells]) for column in columns]
    extra_widths = np.maximum(np.minimum(unwrapped_widths, _MAX_TEXT_WIDTH_POINTS) - min_widths, 0)
    spare_width = max(TEXT_WIDTH_POINTS - min_widths.sum(), 0)
    widths = min_widths + extra_widths * min(spare_width / max(extra_widths.sum(), 1), 1)
    widths *= TEXT_WIDTH_POINTS / widths.sum() if widths.sum() > 0.6 * TEXT_WIDTH_POINTS else 1.35
    rows = [list(row) for row in zip(*(column.cells for column in columns), strict=True)]
    headings = [column.heading for column in columns]
    numeric = [column.numeric for column in columns]
    return ReportTable(caption, headings, rows, widths.round(1).tolist(), numeric, note)


def _estimate_min_column_width(column: TableColumn) -> float:
    """Estimate the width in points at which no number or formula breaks, and text breaks only between words."""
    words = [(word,) for phrase in (column.heading, *column.cells) for word in to_plain_text(phrase).split(" ")]
    unbreakable_cells = [
        cell for cell in column.cells if column.numeric or any(isinstance(span, Maths | Bar) for span in cell)
    ]
    return max(
        min(1.08 * _estimate_max_width(words), 1.3 * _WRAP_WIDTH_POINTS),
        min(_estimate_max_width(column.cells), _WRAP_WIDTH_POINTS),
        _estimate_max_width(unbreakable_cells),
    )


def _estimate_max_width(phrases: Sequence[Phrase]) -> float:
    return _CELL_PADDING_POINTS + max(map(_estimate_phrase_width, phrases), default=0)


def _estimate_phrase_width(phrase: Phrase) -> float:
    text = to_plain_text(phrase)
    narrow_count = len(_NARROW_CHARACTER_PATTERN.findall(text))
    wide_count = len(_WIDE_CHARACTER_PATTERN.findall(text))
    ems = 0.5 * len(text) - 0.24 * narrow_count + 0.2 * wide_count
    ems += _FORMULA_WIDTH_FACTOR * sum(estimate_row_width(span.row) for span in phrase if isinstance(span, Maths))
    return _EM_POINTS * ems + (_BAR_WIDTH_POINTS if any(isinstance(span, Bar) for span in phrase) else 0)
