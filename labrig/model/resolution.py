"""Inferring from a column's digits the resolution to which it was read."""

import re
from collections.abc import Iterable

import numpy as np

from labrig.uncertainty.sources import Array

_TRAILING_ZERO_PATTERN = re.compile(r"[.,](\d*0)(?!\d)(?:[eE]([-+]?\d{1,3}))?")
_MAX_SIGNIFICANT_DIGITS = 6  # values with more were computed, not read
_MIN_VALUES_FOR_TENS = 5  # distinct two-digit multiples of ten that show a resolution, as in 120, 180, 230, …


def count_padded_decimals(texts: Iterable[str]) -> int:
    """Return the largest decimal count among the numbers in `texts` that end in a zero, or 0 if none does.

    >>> count_padded_decimals(["2.320", "2.4713", "12"])
    3
    """
    matches = set(_TRAILING_ZERO_PATTERN.findall("\n".join(texts)))
    return max((len(digits) - int(exponent or 0) for digits, exponent in matches), default=0)


def infer_resolution(values: Array, padded_decimals: int = 0, *, min_digits: int = 1) -> float:
    """Return the power of ten to which `values` were read, in their written unit, or 0 if they show none.

    The finest digit of any value counts, since a workbook drops trailing zeros. A single value, round values and evenly
    spaced values are settings, as are values with fewer than `min_digits` significant digits.

    >>> infer_resolution(np.array([2.32, 2.4])), infer_resolution(np.array([10.0, 15.0, 20.0]))
    (0.01, 0.0)
    """
    values = np.unique(np.round(values[np.isfinite(values)], 12))
    if len(values) < 2:
        return 0.0
    exponent = _find_last_digit(values)
    if exponent is None:
        return 0.0
    counts = np.rint(values / 10.0**exponent).astype(np.int64)
    if _are_settings(counts) or np.abs(counts).max() < 10 ** (min_digits - 1):
        return 0.0
    if padded_decimals:
        exponent = min(exponent, -padded_decimals)
    if np.abs(counts).max() < 100 and len(counts) < _MIN_VALUES_FOR_TENS:
        exponent = min(exponent, 0)  # too few digits to tell that the zeros of 120 and 170 are not significant
    return float(10.0**exponent)


def _find_last_digit(values: Array) -> int | None:
    """Return the exponent of the largest power of ten that divides all `values`."""
    leading_exponent = int(np.log10(np.abs(values).max()) // 1)
    for exponent in range(leading_exponent + 1, leading_exponent - _MAX_SIGNIFICANT_DIGITS, -1):
        counts = values / 10.0**exponent
        if np.abs(counts - np.rint(counts)).max() < 1e-7:
            return exponent
    return None


def _are_settings(counts: np.ndarray) -> bool:
    """Return whether the sorted, distinct `counts` of the last digit look chosen rather than read."""
    magnitudes = np.abs(counts[counts != 0])
    leading_digits = magnitudes / 10.0 ** (np.log10(magnitudes) // 1 - 1)  # from 10 to 100
    if np.count_nonzero(leading_digits % 5 == 0) > len(magnitudes) / 2:  # such as 10, 15 and 250
        return True
    has_two_digits = magnitudes.max() < 100
    if has_two_digits and np.gcd.reduce(magnitudes) in (2, 4, 6) and magnitudes.max() <= 24:  # such as 1.2 and 1.6
        return True
    steps, frequencies = np.unique(np.diff(counts), return_counts=True)
    is_evenly_spaced = len(counts) > 2 and frequencies.max() > 0.7 * (len(counts) - 1)
    return bool(is_evenly_spaced and (has_two_digits or steps[frequencies.argmax()] % 5 == 0))
