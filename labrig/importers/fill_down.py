"""Stacked repeats: a row whose first cell is empty takes its other empty cells from the row above."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from labrig.core.keywords import is_keyword
from labrig.importers.cells import DITTO_MARKS
from labrig.importers.vocabulary import Vocabulary
from labrig.model.quantity_traits import get_traits
from labrig.uncertainty.sources import Array, Indices, Mask

type ColumnKey = tuple[str, str]  # a name, and the label that it is read for

_ZERO_PATTERN = re.compile(r"0+(?:[.,]0*)?(?: ?[^\W\d]+)?")
_REPEAT_TOLERANCE = 0.15  # as a fraction of the larger of the two values


def find_origin_rows(
    cells: Mapping[ColumnKey, Sequence[str]],
    first_column: Sequence[str],
    block_starts: Collection[int],
    vocabulary: Vocabulary,
) -> tuple[dict[ColumnKey, Indices], dict[ColumnKey, Mask]]:
    """Find, for each column, the row that each row takes its value from, and the rows where that is ambiguous.

    A column whose own first cell is empty may have each value beside the middle of the rows that it spans, so its
    empty cells take nothing.
    """
    is_continuation = _match_cells(first_column, {"", *DITTO_MARKS})
    is_continuation[[0, *block_starts]] = False
    is_switch = _find_specimen_switches(
        {name: column for (name, _), column in cells.items()}, is_continuation, vocabulary
    )
    origins = {}
    ambiguous = {}
    for key, column in cells.items():
        is_specimen = key[0] in vocabulary.specimen_names
        is_taken = _match_cells(column, DITTO_MARKS)
        is_empty = _match_cells(column, {""})
        is_repeated = is_empty & is_continuation & ~(is_switch & is_specimen)
        if is_empty[0] and not is_specimen and (is_repeated[1:] & ~is_empty[:-1]).any():
            ambiguous[key] = is_repeated
        else:
            is_taken |= is_repeated
        origins[key] = _find_last_unmarked(is_taken)
    return origins, ambiguous


def clear_forgotten_cells(
    values: Mapping[ColumnKey, Array],
    inherited: Mapping[ColumnKey, Mask],
    tags: Mapping[ColumnKey, Sequence[str]],
    row_count: int,
) -> Mask:
    """Set an `inherited` reading to NaN where its row would be a repeat far from the original, and return those rows.

    A row with another label, specimen or position is no repeat.
    """
    readings = {
        key: array.copy() for key, array in values.items() if get_traits(key[0]).measures or key[0] in ("time", "head")
    }
    conditions = [array for key, array in values.items() if key not in readings and key[0] != "temperature"]
    compared = dict(readings)
    for key in readings if ("time", "") in readings else ():
        if get_traits(key[0]).is_accumulated and not key[1]:  # a repeat may collect another amount
            with np.errstate(divide="ignore", invalid="ignore"):
                compared[key] = readings[key] / readings["time", ""]
            compared.pop(("time", ""), None)
    is_cleared = np.zeros(row_count, bool)
    for key in (key for key in readings if key in inherited and inherited[key].any()):
        origins = _find_last_unmarked(inherited[key])
        with np.errstate(invalid="ignore"):
            is_far = np.any(
                [
                    abs(array - array[origins]) > _REPEAT_TOLERANCE * np.maximum(abs(array), abs(array[origins]))
                    for array in compared.values()
                ],
                axis=0,
            )
        for array in conditions:
            is_far &= np.isclose(array, array[origins], 1e-9, 0, equal_nan=True)
        for texts in (np.array(texts) for (name, _), texts in tags.items() if name != "note"):
            is_far &= texts == texts[origins]
        values[key][is_far] = np.nan
        is_cleared |= is_far
    return is_cleared


def _find_last_unmarked(mask: Mask) -> Indices:
    return np.maximum.accumulate(np.where(mask, 0, np.arange(len(mask))))


def _match_cells(cells: Sequence[str], texts: Collection[str]) -> Mask:
    matching = {cell for cell in set(cells) if cell.lower() in texts}
    return np.fromiter(map(matching.__contains__, cells), bool, len(cells))


def _find_specimen_switches(cells: Mapping[str, Sequence[str]], is_continuation: Mask, vocabulary: Vocabulary) -> Mask:
    """Find the rows that go from a specimen to the bare rig or back, and so take nothing of the specimen from above."""
    is_switch = np.zeros(len(is_continuation), bool)
    columns = {name: cells[name] for name in vocabulary.specimen_names if name in cells}
    was_bare = None
    for row in range(len(is_switch)) if columns and is_continuation.any() else ():
        is_bare = _detect_bare_rig({name: column[row] for name, column in columns.items()}, vocabulary.specimen[:2])
        is_switch[row] = is_bare is not None and is_bare != bool(was_bare)
        if is_bare is not None or not is_continuation[row]:
            was_bare = is_bare
    return is_switch


def _detect_bare_rig(row: Mapping[str, str], size_names: Sequence[str]) -> bool | None:
    """Detect the bare rig by a zero in one of `size_names`, or by a word. Return None if `row` does not say."""
    for name in size_names:
        if row.get(name, "")[:1].isdigit():
            return bool(_ZERO_PATTERN.fullmatch(row[name]))
    return any(is_keyword(text, "cells.bare") or is_keyword(text, "cells.none") for text in row.values()) or None
