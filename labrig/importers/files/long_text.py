"""A long text file: its first lines are read as any sheet is, and its samples by pandas' C reader."""

import csv
import io
import re
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray
lazy import pandas as pd

from labrig.core.diagnostics import InputError
from labrig.core.messages import Message
from labrig.importers.files.decoding import decode_sheet
from labrig.importers.grid import create_too_large_error

MAX_LOG_BYTES = 500_000_000
_MAX_SAMPLES = 20_000_000  # rows; a day at 10 Hz is 864 000

_MIN_LINES = 20_000  # for a shorter file, importing pandas costs more than it saves
_HEAD_LINES = 1000
_TEXT_LINE_PATTERN = re.compile(rb"\n[ \t\"#]*[A-Za-z\x80-\xff][^\n]{0,200}")


@dataclass(frozen=True, slots=True)
class LongText:
    head: str  # the first lines
    data: bytes  # the whole file; after the head it is ASCII or UTF-8
    end_of_head: int
    more_rows: int

    def find_text_lines(self) -> set[str]:
        """Return the lines after the head that begin with a letter, such as the constants of another table."""
        if not self.data[self.end_of_head :].translate(None, b'0123456789.,;:+-eE\t\r\n "/').strip(b"NnaTZ"):
            return set()
        return {
            line.decode(errors="replace").strip()
            for line in set(_TEXT_LINE_PATTERN.findall(self.data, self.end_of_head))
        }

    def read_columns(
        self, first_row: int, positions: Collection[int], separator: str, decimal: str
    ) -> dict[int, NDArray[Any]]:
        """Read the columns at `positions` from `first_row` on. A column that contains text has dtype object."""
        start = 0
        for _ in range(first_row - 1):
            start = self.data.index(b"\n", start) + 1
        header = separator.join(map(str, range(max(positions) + 1))).encode() + b"\n"
        try:
            with warnings.catch_warnings(action="ignore"):  # DtypeWarning for mixed columns
                frame = pd.read_csv(
                    io.BytesIO(header + memoryview(self.data)[start:]),
                    sep=r"\s+" if separator == " " else separator,
                    usecols=sorted(positions),
                    index_col=False,
                    decimal=decimal,
                    skipinitialspace=True,
                    skip_blank_lines=False,
                    quoting=csv.QUOTE_MINIMAL if b'"' in self.data[start : self.end_of_head] else csv.QUOTE_NONE,
                    encoding_errors="replace",
                )
        except pd.errors.ParserError:
            frame = pd.DataFrame()
        if len(frame) < self.head.count("\n") + self.more_rows - first_row:
            raise InputError(
                "unclosed-quote", "a cell is far too long, or a quotation mark is never closed.", "Correct it."
            )
        return {position: frame[str(position)].to_numpy() for position in positions}


def open_long_text(data: bytes, encoding: str | None) -> LongText | None:
    """Split `data` into a decoded head and a remainder, or return None if it is short."""
    if (lines := data.count(b"\n") or data.count(b"\r")) < _MIN_LINES:
        return None
    if lines > _MAX_SAMPLES + _HEAD_LINES:
        raise create_too_large_error(Message("{count} rows", count=_MAX_SAMPLES))
    end = _find_head_end(data)
    if not end or b"\0" in data or b"\r\r" in data[:end] or not data[end:].isascii():
        data = decode_sheet(data, encoding).encode()
        encoding = "utf-8"
        end = _find_head_end(data)
    remaining_count = data.count(b"\n", end) + (not data.endswith(b"\n"))
    return LongText(decode_sheet(data[:end], encoding), data, end, remaining_count) if end else None


def _find_head_end(data: bytes) -> int:
    end = 0
    for _ in range(_HEAD_LINES):
        if not (end := data.find(b"\n", end) + 1):
            break
    return end
