"""The rows of a Markdown or LaTeX document, in the form that both readers give.

There is a row for each line of the file, so that row numbers are the editor's:

- A row of a table is its cells, as plain text. One that runs over several lines stands on the first.
- `[RULE]` is a line that is only markup within a table: a rule, a comment, the rest of a long row. It is to be passed
  over as if it were not there, so it neither ends a table nor is a point.
- `[Caption]` is a caption or a heading.
- `[Prose]` is a short line, or a sentence that gives a value, such as "d = 20 mm", or says that the readings are
  synthetic.
- `[]` is a blank line or other prose. At least one follows every table.

A caption written under its table is moved above it. Where one line holds several rows, the later ones move down, and
the numbers come right again at the next rules or blank lines.
"""

import re
from collections.abc import Iterable

from labrig.core.keywords import build_keyword_pattern
from labrig.importers.cells import Caption, Prose

RULE = "───"

IndexedRow = tuple[int, list[str]]  # a row, and the index of the line that it was written on

_MAX_TITLE_LENGTH = 80
_MAX_SENTENCE_LENGTH = 2000
_ASSIGNMENT_PATTERN = re.compile(r"[=:]\s*\(?[-−]?\d")


def create_prose_row(text: str, is_title: bool = False) -> list[str]:
    """The row for a line of plain text outside the tables."""
    is_short = len(text) <= _MAX_TITLE_LENGTH and not (text[:1].islower() and text.count(" ") > 5)  # a wrapped sentence
    is_relevant = (
        is_title
        or is_short
        or _ASSIGNMENT_PATTERN.search(text)
        or re.search(build_keyword_pattern("cells.synthetic"), text, re.I)
    )
    if (
        not is_relevant
        or len(text) > _MAX_SENTENCE_LENGTH
        or not any(map(str.isalnum if is_title else str.isalpha, text))
    ):
        return []
    return [Caption(text) if is_title else Prose(text)]


def align_rows_to_lines(indexed_rows: Iterable[IndexedRow]) -> list[list[str]]:
    """Return the rows in order, padded so that each has its line index where possible."""
    rows: list[list[str]] = []
    in_table = False
    for line, row in indexed_rows:
        is_optional = row == [RULE] or (not row and not in_table)
        if not (is_optional and len(rows) > line):
            rows += [[RULE] if in_table else [] for _ in range(line - len(rows))]
            rows.append(row)
            in_table = len(row) > 1 or row == [RULE] or (in_table and bool(row))
    return rows
