"""The tables of a LaTeX document, with its captions and headings, as rows of cells."""

import re
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field

from labrig.core.diagnostics import InputError, Location
from labrig.importers.cells import DITTO
from labrig.importers.files.markup import RULE, IndexedRow, align_rows_to_lines, create_prose_row
from labrig.importers.grid import MAX_COLUMN_COUNT, check_size, create_too_wide_error
from labrig.importers.latex_text import render_latex

_GROUP = r"\{(?:[^{}]|\{(?:[^{}]|\{[^{}]{0,500}\}){0,500}+\}){0,1000}+\}"  # braces, up to three deep
_OPTION = r"(?:\[[^\[\]]{0,200}\])?"
_TABLE = r"\{(?:tabular[*xy]?|longtable|xltabular|supertabular|longtblr|tblr|(?:long)?tabu|NiceTabular)\}"
_WIDTH = r"\{[^{}]{0,20}(?:width|\dcm|\dmm|\din)\}|(?:to|spread)[^{}\[&]{1,30}"
_BEGIN = rf"\\begin{_TABLE}\s*{_OPTION}(?:\s*(?:{_WIDTH}){_OPTION})?\s*({_GROUP})?"
_RULES = (
    rf"\\(?:hline|hdashline|toprule|midrule|bottomrule|addlinespace|endfirsthead|endhead|endfoot|endlastfoot)\b{_OPTION}"
    rf"|\\(?:cline|cmidrule|hhline|rowcolor|noalign|Xhline|specialrule|label){_OPTION}(?:\(\w*\))?(?:{_GROUP}){{1,3}}"
)
_ROW_END = r"(?:\\\\\*?|\\tabularnewline\b|\\cr\b)(?:\s*\[\s*-?[\d.,]+\s*(?:pt|mm|cm|em|ex|in|\\[a-z]+)\s*\])?"
_PARTS = rf"(?P<begin>\\begin{_TABLE})|(?P<end>\\end{_TABLE})|(?P<row>{_ROW_END})|(?P<rule>{_RULES})|\\.|[{{}}&]"
_TITLE = rf"\\(?:caption|captionof\{{table\}}|(?:sub){{0,2}}section|paragraph|chapter|title)\*?{_OPTION}\s*({_GROUP})"
_LAYOUT = rf"\\begin\{{\w+\*?\}}{_OPTION}|{_ROW_END}|(?<!\\)&"
_MACRO = rf"\\(?:(?:re)?newcommand\*?|def)\s*\{{?(\\[a-zA-Z]+)\}}?(\[1\])?({_GROUP})"
_MAX_MACRO_TEXT_LENGTH = 1_000_000
_HIDDEN = {
    r"\begin{comment}": r"\end{comment}",
    r"\begin{verbatim}": r"\end{verbatim}",
    r"\begin{figure}": r"\end{figure}",
    r"\iffalse": r"\fi",
}


def parse_latex(text: str) -> list[list[str]] | None:
    r"""Return the rows in the format of markup.py, or None if `text` has no LaTeX table.

    A \multicolumn has its text in its first cell, and a \multirow has DITTO under its text, as in a workbook.

    >>> parse_latex("\\begin{tabular}{cc}\n$Q$ & $h_1$ \\\\ \\hline\n0{,}3 & 5\n\\end{tabular}")
    [['───'], ['Q', 'h_1'], ['0,3', '5'], []]
    """
    if "\\" not in text or "&" not in text:
        return None
    if "\\begin{" not in text and _is_table_body(text):
        text = "\\begin{tabular}{}" + text + "\\end{tabular}"
    if not re.search(rf"\\begin{_TABLE}", text) or not re.search(rf"\\begin{_TABLE}", text := _strip_hidden_text(text)):
        return None
    check_size(text.count("\n") + text.count("\\\\") // 2, text.count("&"))
    return align_rows_to_lines(_Document(text).iter_rows())


def find_latex_inputs(text: str) -> list[str]:
    """Return the names of the files that the document includes."""
    return list(dict.fromkeys(re.findall(r"\\(?:input|include)\s*\{([^{}\n]{1,200})\}", _strip_hidden_text(text))))


def _is_table_body(text: str) -> bool:
    r"""Whether `text` consists of bare rows, as in a file for \input."""
    lines = [line for line in text[:5000].split("\n") if line.strip()]
    return 2 * sum("&" in line and "\\\\" in line for line in lines) >= max(len(lines), 3)


def _strip_hidden_text(text: str) -> str:
    """Remove comments, the preamble and figures, preserving line numbers."""
    text = re.sub(r"(\\.)|%.*", r"\1", text)
    text = _expand_macros(text) if len(text) < _MAX_MACRO_TEXT_LENGTH else text
    preamble, begin, body = text.rpartition("\\begin{document}")
    text = "\n" * preamble.count("\n") + body.partition("\\end{document}")[0] if begin else text
    for opening, closing in _HIDDEN.items():
        first, *parts = text.split(opening)
        for index, part in enumerate(parts):
            hidden, terminator, rest = part.partition(closing)
            if terminator and not ("figure" in opening and re.search(_TABLE, hidden)):
                parts[index] = "\n" * hidden.count("\n") + rest
        text = "".join([first, *parts])
    return text


def _expand_macros(text: str) -> str:
    r"""Expand, non-recursively, the short macros that have no argument or are aliases of a command."""
    macros = {}
    for name, has_argument, body in re.findall(_MACRO, text):
        alias = re.fullmatch(r"\{(\\[a-zA-Z]+)\{#1\}\}", body)
        if len(body) <= 60 and "\n" not in body and (alias or not has_argument):
            macros[name] = alias[1] if alias else body[1:-1] + " " * body[-2].isalpha()
    if not macros:
        return text
    text = re.sub(_MACRO, lambda definition: "\n" * definition[0].count("\n"), text)
    return re.sub(r"\\(?:[a-zA-Z]+|.)", lambda command: macros.get(command[0], command[0]), text)


class _Document:
    def __init__(self, text: str) -> None:
        self.text = text
        self.line_ends = [end.start() for end in re.finditer("\n", text)]

    def get_line_index(self, position: int) -> int:
        return bisect_right(self.line_ends, position - 1)

    def iter_rows(self) -> Iterator[IndexedRow]:
        position = 0
        begin = re.compile(_BEGIN)
        while opening := begin.search(self.text, position):
            table = _Tabular(self, _parse_column_joiners(opening[1] or ""))
            end = table.read(opening.end())
            above = list(self._iter_prose(position, opening.start()))
            caption, position = self._read_caption_below(end)
            if caption:
                while above and not above[-1][1]:
                    above.pop()
                above.append((self.get_line_index(opening.start()) - 1, caption))
            yield from above
            if table.rows and table.rows[0][0] > self.get_line_index(opening.start()):
                yield self.get_line_index(opening.start()), [RULE]
            yield from table.rows
            yield self.get_line_index(end), []
        yield from self._iter_prose(position, len(self.text))

    def _read_caption_below(self, end: int) -> tuple[list[str], int]:
        """Return the caption between a table and the end of its float, and the position after it."""
        between = rf"(?:[\s}}]|\\end\{{(?:center|adjustbox)\}}|\\(?:label|vspace){_GROUP}|\\centering|\\\\){{0,200}}+"
        closing = r"(?:(?!\\begin)[^&]){0,100}?\\end\{(?:table|subtable|minipage|center)"
        after = rf"(?![^&]{{0,100}}?\\begin{_TABLE})|(?={closing})"
        below = re.compile(rf"{between}(?=\\caption){_TITLE}(?:{after})").match(self.text, end)
        return (create_prose_row(render_latex(below[1]), is_title=True), below.end()) if below else ([], end)

    def _iter_prose(self, start: int, end: int) -> Iterator[IndexedRow]:
        for match in re.compile(rf"[ \t]*{_TITLE}|(?:(?!\\caption)[^\n])+").finditer(self.text, start, end):
            text = render_latex(match[1] or re.sub(_LAYOUT, " ", match[0][:3000]))
            if row := create_prose_row("" if text.startswith("\\") else text, is_title=bool(match[1])):
                yield self.get_line_index(match.start()), row


def _parse_column_joiners(columns: str) -> dict[int, str]:
    r"""Return the joiner of each column that continues the previous one, as in r@{.}l and r@{$\pm$}l."""
    for repeat in list(re.finditer(rf"\*\{{(\d\d?)\}}({_GROUP})", columns))[::-1]:
        columns = columns[: repeat.start()] + repeat[2][1:-1] * int(repeat[1]) + columns[repeat.end() :]
    joints = {}
    count = 0
    for part in re.finditer(rf"[@!]({_GROUP})|{_GROUP}|\[[^\[\]]*\]|([a-zA-Z])", columns[1:-1][:5000]):
        count += bool(part[2])
        if part[1] and (joiner := render_latex(part[1])) in (".", ",", "±", ":"):
            joints[count] = joiner.replace("±", " ± ")
    return joints


@dataclass
class _Tabular:
    """One table, read from after its list of columns."""

    document: _Document
    joints: dict[int, str]
    rows: list[IndexedRow] = field(default_factory=list)
    spans: dict[int, int] = field(default_factory=dict)  # column -> rows that a \multirow above still covers
    head_count: int = 0  # the rows before a longtable's repeated head or foot

    def read(self, start: int) -> int:
        """Fill `rows`, and return the position after the table."""
        text = self.document.text
        cells = [""]
        first = None
        braces = 0
        tables = 0
        for part in re.compile(_PARTS, re.DOTALL).finditer(text, start):
            before = text[start : part.start()]
            kind = part.lastgroup
            start = part.end()
            if first is None and (before.strip() or kind in (None, "begin")):
                first = part.start() - len(before.lstrip())
            cells[-1] += before
            if kind == "end" and not tables and braces:
                break
            if braces or tables or (kind in (None, "begin") and part[0] != "&"):
                braces = max(0, braces + (part[0] == "{") - (part[0] == "}"))  # TeX also ignores an unmatched }
                tables += (kind == "begin") - (kind == "end")
                cells[-1] += part[0] if len(cells[-1]) < 5000 else ""
            elif part[0] == "&":
                cells.append("")
            elif kind != "rule" or part[0].startswith("\\end"):
                if first is not None:
                    self._add_row(self.document.get_line_index(first), cells)
                if kind == "end":
                    return start
                self._drop_repeats(part[0])
                cells = [""]
                first = None
        raise InputError(
            "unclosed-brace",
            "a brace or a table that opens here is never closed.",
            "Correct it.",
            Location(row=self.document.get_line_index(first or start) + 1),
        )

    def _drop_repeats(self, command: str) -> None:
        """Drop the repeated head and the feet of a longtable."""
        if command in ("\\endfoot", "\\endlastfoot") or (command == "\\endhead" and self.head_count):
            del self.rows[self.head_count :]
        elif command.startswith("\\end"):
            self.head_count = len(self.rows)

    def _add_row(self, line: int, sources: list[str]) -> None:
        if caption := re.match(rf"\s*{_TITLE}", sources[0]):
            self.rows.append((line, create_prose_row(render_latex(caption[1]), is_title=True) or [RULE]))
            return
        cells: list[str] = []
        for source in sources:
            cells += self._expand_cell(source.strip(), len(cells))
            if len(cells) > MAX_COLUMN_COUNT:
                raise create_too_wide_error()
        check_size(len(self.rows), len(self.rows) * len(cells))
        for column in sorted(self.joints.keys() & range(1, len(cells)), reverse=True):
            cells[column - 1] = self.joints[column].join(filter(None, cells[column - 1 : column + 1]))
            del cells[column]
        self.rows.append((line, cells if any(cells) else [RULE]))

    def _expand_cell(self, source: str, column: int) -> list[str]:
        """Return the cell's text, and an empty cell for each further column that it spans."""
        width = height = 1
        if source.startswith("\\multi"):
            if multicolumn := re.match(rf"\\multicolumn\s*\{{?(\d{{1,4}})\}}?\s*(?:{_GROUP}|\w)\s*\{{?", source):
                width = int(multicolumn[1])
                source = source[multicolumn.end() :].strip()
            if multirow := re.match(
                rf"\\multirow{_OPTION}\{{(-\d\d?|\d{{1,4}})\}}{_OPTION}(?:{_GROUP}|\*){_OPTION}", source
            ):
                height = int(multirow[1])
                source = source[multirow.end() :]
        text = render_latex(source)
        covered = self.spans.pop(column, 0)
        if height < 0 and not self.joints:  # written in the last of its rows
            for _, row in self.rows[height + 1 :] if height < -1 else ():
                if row[column : column + 1] == [""]:
                    row[column], text = text, DITTO
        elif text and height > 1:
            self.spans[column] = height - 1
        elif covered and not text:
            text = DITTO
            self.spans[column] = covered - 1
        return [text, *[""] * (width - 1)]
