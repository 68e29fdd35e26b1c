"""The presentation model: blocks of content that the terminal, a notebook, the page and the report writers render.

A section builder puts untranslated Messages into the blocks. The terminal and a notebook print them unchanged. For
the page and for reports, `ReportLocalizer.localize` translates them and typesets their symbols.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, Self

from labrig.core.messages import Message

TEXT_WIDTH_POINTS = 482  # the width of an A4 page without its margins


@dataclass(frozen=True)
class Symbol:
    """A typeset symbol. Each item of `letters` is a run of characters and whether it is italic."""

    letters: tuple[tuple[str, bool], ...]
    subscript: str = ""


@dataclass(frozen=True)
class Number:
    text: str


@dataclass(frozen=True)
class Sign:
    text: str


@dataclass(frozen=True)
class Word:
    """Upright text in a formula: a unit, or the name of a function."""

    text: str


@dataclass(frozen=True)
class Fraction:
    above: MathRow
    below: MathRow


@dataclass(frozen=True)
class Root:
    inner: MathRow


@dataclass(frozen=True)
class Power:
    base: MathRow
    exponent: MathRow


@dataclass(frozen=True)
class Brackets:
    """A bracketed part of a formula. `left` or `right` is empty if a line break separates the pair."""

    inner: MathRow
    left: str = "("
    right: str = ")"


type MathNode = Symbol | Number | Sign | Word | Fraction | Root | Power | Brackets
type MathRow = tuple[MathNode, ...]

EQUALS = Sign("=")
PLUS = Sign("+")
MINUS = Sign("−")
TIMES = Sign("·")
THIN_SPACE = Sign("\u2009")  # implicit multiplication


@dataclass(frozen=True)
class Strong:
    """Bold text."""

    text: str


@dataclass(frozen=True)
class Emphasis:
    """Text that the author of a discussion has marked as bold or italic."""

    text: str
    bold: bool
    italic: bool


@dataclass(frozen=True)
class Maths:
    row: MathRow
    inline: bool = False  # within a sentence


@dataclass(frozen=True)
class Bar:
    """A horizontal bar that fills `share` of a table cell's width."""

    share: float


class Capitalized(Message):
    """A Message whose translation starts with a capital letter, unless it starts with a symbol or a user's text."""


type Span = str | Strong | Emphasis | Symbol | Maths | Bar  # a str is never markup
type Phrase = tuple[Span, ...]


@dataclass(frozen=True)
class SectionHeading:
    text: str
    level: int = 1
    numbered: bool = True
    number: str = ""
    new_page: bool = False


@dataclass(frozen=True)
class Paragraph:
    """A paragraph. A "lead" stays with the next block, "typed" keeps its line breaks, and an "alert" has a frame."""

    phrase: Phrase
    style: Literal["body", "lead", "note", "typed", "alert"] = "body"
    indent: int = 0


@dataclass(frozen=True)
class ItemList:
    items: list[Phrase]
    numbered: bool = False


@dataclass(frozen=True)
class Equation:
    """A chain of equal `sides`. `lines` is the same chain, wrapped to the width of a printed page."""

    label: Phrase
    lines: list[MathRow]
    remark: Phrase = ()
    wide: bool = False  # the equation needs the full line, so its label goes above it
    sides: Sequence[MathRow] = ()


@dataclass(frozen=True)
class Equations:
    equations: list[Equation]
    columns: int = 1


@dataclass(frozen=True)
class TableColumn:
    heading: Phrase
    cells: list[Phrase]
    numeric: bool = False  # the cells are aligned, and never wrapped
    is_attached_to_previous: bool = False  # a split must not separate it from the previous column


@dataclass(frozen=True)
class Table:
    """A table of any width. If a writer splits it, each part repeats the first `key_column_count` columns."""

    caption: Phrase
    columns: list[TableColumn]
    key_column_count: int = 1
    note: Phrase = ()
    is_foldable: bool = True  # a long, narrow table may be printed as several parts side by side
    is_abridged: bool = False  # it has only the minimum, the median and the maximum of each result

    @classmethod
    def from_rows(cls, rows: Sequence[Sequence[str]], left_column_count: int = 1) -> Self:
        """Create a table whose headings are `rows[0]`, and whose first `left_column_count` columns are text."""
        columns = [
            TableColumn((heading,), [(cell,) for cell in cells], numeric=index >= left_column_count)
            for index, (heading, *cells) in enumerate(zip(*rows, strict=True))
        ]
        return cls((), columns)


@dataclass(frozen=True)
class ReportTable:
    """A Table, or one part of it, fitted to a printed page."""

    caption: Phrase
    headings: list[Phrase]
    rows: list[list[Phrase]]
    widths: list[float]  # in points
    numeric: list[bool]
    note: Phrase = ()
    continued: bool = False  # it holds further columns of the previous table
    folds: tuple[int, ...] = ()  # the column indices at which the side-by-side parts start


@dataclass(frozen=True)
class Picture:
    name: str  # the stem of a chart's file name; empty for other pictures
    caption: Phrase
    images: dict[str, bytes]  # by format
    width: float = 1.0  # as a fraction of the text width

    def get_image(self, *formats: str) -> tuple[str, bytes]:
        """Return the first of `formats` that is available, and its data."""
        return next((name, self.images[name]) for name in formats if name in self.images)


@dataclass(frozen=True)
class WritingSpace:
    """Blank lines for handwriting."""

    lines: int


type Block = SectionHeading | Paragraph | ItemList | Equations | Table | ReportTable | Picture | WritingSpace


@dataclass(frozen=True)
class TitlePage:
    """The parts of a title page, from top to bottom. The document's title follows `course`."""

    head: list[str]
    kind: list[str]
    course: str
    people: list[tuple[str, str]]  # role and name, with a signature line between them
    signature: str  # the caption of that line
    date: str
    foot: str


@dataclass(frozen=True)
class Document:
    """A complete report, translated into `language` and with its tables fitted to the page."""

    language: str
    pretitle: str  # above the title
    title: str
    subtitle: str
    author: str
    byline: list[tuple[str, str]]
    banner: str  # a warning on the first page
    footer: str
    blocks: list[Block]
    title_page: TitlePage | None = None  # replaces `pretitle` and `byline`
    gost: bool = False  # use the margins, font sizes and headings of GOST 7.32
    contents: str = ""  # the heading of a table of contents after the summary, for writers that paginate


def capitalize(text: str) -> Capitalized:
    """Mark `text` as the start of a sentence."""
    return Capitalized("{text}", text=text)


def build_paragraph(*spans: Span, style: Literal["body", "lead", "note", "alert"] = "body") -> Paragraph:
    return Paragraph(spans, style)


def build_text_column(heading: str, cells: Iterable[Span]) -> TableColumn:
    return TableColumn((heading,), [(cell,) for cell in cells])


def build_number_column(heading: str, cells: Iterable[str]) -> TableColumn:
    return TableColumn((heading,), [(cell,) for cell in cells], numeric=True)


def join_phrases(phrases: Iterable[Phrase], separator: str = ", ") -> Phrase:
    return tuple(*(separator, *phrase) for phrase in phrases)[1:]


def to_plain_text(phrase: Phrase) -> str:
    """Return the text and the symbols of `phrase`, without formatting, formulas and bars."""
    return "".join(map(_get_span_text, phrase))


def _get_span_text(span: Span) -> str:
    match span:
        case str():
            return span
        case Strong(text) | Emphasis(text):
            return text
        case Symbol(letters, subscript):
            return "".join(run for run, _ in letters) + subscript
    return ""
