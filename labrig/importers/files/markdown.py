"""The tables of a Markdown document, with its headings and captions, as rows of cells."""

import html
import re
from collections.abc import Iterator
from itertools import pairwise

from labrig.core.keywords import build_keyword_pattern
from labrig.importers.files.markup import RULE, IndexedRow, align_rows_to_lines, create_prose_row
from labrig.importers.grid import check_size, trim_wide_rows
from labrig.importers.latex_text import STRUCK, convert_latex_to_text

_RULE_PATTERN = re.compile(r"^(?=[^\n|+]*+[|+])(?=[^\n=_-]*+[=_-])[ \t>|+:=_-]{3,}+$", re.MULTILINE)
_BAR_PATTERN = re.compile(r"(?<!\\)\|")
_MAX_CELL_LENGTH = 2000
# Inline Markdown and HTML, each with the text that it leaves.
_INLINE_REPLACEMENTS = (
    (r"~~(?=\S)[^~]{1,500}~~|<(s|del|strike)>.{0,500}?</\1>", STRUCK),
    (r"<br ?/?>", " "),
    (r"<sup>([^<]*)</sup>", r"$^{\1}$"),
    (r"<sub>([^<]*)</sub>", r"_\1"),
    (r"</?(?:b|i|u|em|strong|span|div|p|center|font|small|code)\b[^<>]*>|\[\^\w+\]|!\[[^\[\]]*\]\([^()]*\)|`", ""),
    (r"\[([^\[\]]+)\]\((?:https?:|#|\.)[^()]*\)", r"\1"),
    (r"(?<![\w*])(\*{1,3}|_{1,3})(?![\s*_])([^*]{1,200}?)(?<!\s)\1(?![\w*])", r"\2"),
    (r"\\([|*\[\]<>.])", r"\1"),
)


def parse_markdown(text: str) -> list[list[str]] | None:
    r"""Return the rows in the format of markup.py, or None if `text` has no table with a header rule.

    >>> parse_markdown("# Pipe A\n\n| Q | **h** |\n|---|--:|\n| 1 | 2 |")
    [['Pipe A'], [], ['Q', 'h'], ['───'], ['1', '2'], []]
    """
    if "|" not in text or not _RULE_PATTERN.search(text):
        return None
    lines = _strip_comments(text).split("\n")
    if not any("|" in above and _RULE_PATTERN.match(line) for above, line in pairwise(lines)):
        return None
    check_size(len(lines), text.count("|"))
    rows = align_rows_to_lines(_move_captions_above(list(_iter_rows(lines))))
    trim_wide_rows(rows)
    return rows


def _strip_comments(text: str) -> str:
    """Each line of a comment becomes a rule, so that a row that is commented out does not end its table."""
    first, *parts = text.split("<!--")
    for index, part in enumerate(parts):
        comment, end, rest = part.partition("-->")
        parts[index] = "\0" + "\n\0" * comment.count("\n") + rest if end else part
    return re.sub(r"(?m)^ *\0 *$", RULE, "".join([first, *parts])).replace("\0", "")


def _iter_rows(lines: list[str]) -> Iterator[IndexedRow]:
    in_table = False
    width = 0
    bare_width = 0
    for index, line in enumerate(lines):
        line = line.strip().removeprefix("> ")
        cells = _BAR_PATTERN.split(line.removeprefix("|").removesuffix("|")) if "|" in line else []
        is_header = bool(cells) and index + 1 < len(lines) and bool(_RULE_PATTERN.match(lines[index + 1]))
        if not in_table:
            bare_width = 0 if line.startswith("|") else len(_BAR_PATTERN.split(line))
        elif line.startswith("|") and len(_BAR_PATTERN.split(line)) == bare_width:
            cells.insert(0, "")  # the header has no bar at its left, so this one ends an empty cell
        if line == RULE or (_RULE_PATTERN.match(line) and (in_table or "+" in line)):
            yield index, [RULE] if in_table else []
        elif cells and (in_table or is_header or line.startswith("|") or len(cells) == width):
            in_table = True
            width = len(cells)
            yield index, [_render_inline(cell) for cell in cells]
        else:
            if in_table:
                yield index, []
            heading = re.match(r"#{1,6} +", line)
            text = _render_inline(
                line[heading.end() :].rstrip("# ") if heading else re.sub(r"^(?:[-*+]|\d+\.) +", "", line)
            )
            in_table = False
            yield (
                index,
                [] if line.startswith(("```", "~~~")) else create_prose_row(text, bool(heading) or _is_caption(text)),
            )
    if in_table:
        yield len(lines), []


def _render_inline(cell: str) -> str:
    cell = cell.strip()
    if len(cell) <= _MAX_CELL_LENGTH and re.search(r"[~<*_`\[\\&]", cell):
        for pattern, text in _INLINE_REPLACEMENTS:
            cell = re.sub(pattern, text, cell)
        cell = html.unescape(cell).strip()
    return convert_latex_to_text(cell)


def _is_caption(text: str) -> bool:
    return bool(re.match(rf"(?:{build_keyword_pattern('cells.table')}\.? ?(?:№ ?)?[\d:]|: )", text, re.IGNORECASE))


def _move_captions_above(indexed_rows: list[IndexedRow]) -> list[IndexedRow]:
    """Move the captions above their tables, unless the first table already has one above it."""
    filled = [index for index, (_, row) in enumerate(indexed_rows) if row]
    moved: dict[int, IndexedRow] = {}
    start = None
    for before, index in zip([None, *filled], filled, strict=False):
        row = indexed_rows[index][1]
        if len(row) > 1 or row == [RULE]:
            if start is None or before != index - 1:
                start = index
                if not moved and before is not None and _is_caption(indexed_rows[before][1][0]):
                    return indexed_rows
        elif start is not None:
            if _is_caption(row[0]):
                moved[start], indexed_rows[index] = (indexed_rows[start][0] - 1, row), (indexed_rows[index][0], [])
            start = None
    rows: list[IndexedRow] = []
    for index, row_on_line in enumerate(indexed_rows):
        if index in moved:
            if len(rows) > 1 and not rows[-1][1] and len(rows[-2][1]) < 2:
                rows.pop()
            rows.append(moved[index])
        rows.append(row_on_line)
    return rows
