"""Render editable LaTeX source, which needs only common packages and compiles with pdfLaTeX or XeLaTeX."""

import re
import unicodedata
from pathlib import Path

from jinja2 import Environment, StrictUndefined

from labrig.presentation.document import (
    TEXT_WIDTH_POINTS,
    Bar,
    Brackets,
    Document,
    Emphasis,
    Fraction,
    MathNode,
    MathRow,
    Maths,
    Number,
    Phrase,
    Picture,
    Power,
    Root,
    Sign,
    Span,
    Strong,
    Symbol,
    Word,
)
from labrig.presentation.images import convert_svg

IMAGE_FORMAT = "svg"

_TEXT_ESCAPES = {
    **{mark: "\\" + mark for mark in "{}$&#%_"},
    **{mark: f"{{{mark}}}" for mark in "[]*"},  # after a line break they would be taken as its option
    "\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}", '"': r"\textquotedbl{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}", "•": r"\textbullet{}",
    "\n": "\\leavevmode\\newline\n", "\t": " ", "\u00a0": "~", "\u2002": r"\enspace{}",
    "\u2009": r"\,", "\u202f": r"\,", "\u2007": r"\digit{}", "\u2008": r"\phantom{.}",
}  # fmt: skip
_MATH_ESCAPES = {
    "±": r"\pm", "−": "-", "·": r"\cdot", "×": r"\times", "≤": r"\le", "≥": r"\ge", "≈": r"\approx", "≠": r"\ne",
    "∞": r"\infty", "√": r"\surd", "→": r"\to", "∝": r"\propto", "∑": r"\Sigma", "∂": r"\partial", "′": "'",
    "µ": r"\mu", "λ": r"\lambda", "Λ": r"\Lambda", "ε": r"\varepsilon", "φ": r"\varphi", "∆": r"\Delta",
    **{letter: "\\" + unicodedata.name(letter).split()[-1].lower() for letter in "αβγδζηθικμνξπρστυχψω"},
    **{letter: "\\" + unicodedata.name(letter).split()[-1].title() for letter in "ΓΔΘΞΠΣΦΨΩ"},
}  # fmt: skip
_TEXT_TRANSLATION = str.maketrans(
    {sign: f"\\({command}\\)" for sign, command in _MATH_ESCAPES.items()} | _TEXT_ESCAPES | {"\u200b": ""}
)
_SCRIPT_DIGITS_PATTERN = re.compile("([⁰¹²³⁴-⁹⁻⁺]+)|([₀-₉]+)")
_CYRILLIC_PATTERN = re.compile("[\u0401\u0404\u0406\u0407\u0410-\u044f\u0451\u0454\u0456\u0457]")
_SUPPORTED_CHARACTERS = "«»“”„‘’–—…°№§ßæÆøØ"
_SUPPORTED_ACCENT_PATTERN = re.compile("[A-Za-z][\u0300-\u0303\u0308\u030a\u030c\u0327]")


def render(document: Document, figure_directory: str = "figures") -> bytes:
    """Render `document`. `figure_directory` is the relative path of the files from `build_figure_files`."""
    environment = Environment(
        "<%", "%>", "<<", ">>", "<#", "#>", undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(
        kind=lambda node: type(node).__name__, text=escape_text, phrase=render_phrase, maths=render_maths
    )
    source = environment.from_string(Path(__file__).with_name("report.tex").read_text("utf-8"))
    fields = {"doc": document, "text_width": TEXT_WIDTH_POINTS, "figure_directory": figure_directory}
    body = "".join(source.blocks["body"](source.new_context(fields | {"files": iter(_assign_figure_names(document))})))
    fields |= {"cyrillic": _CYRILLIC_PATTERN.search(body), "rare": find_unsupported_characters(body)}
    return source.render(fields, files=iter(_assign_figure_names(document))).encode()


def build_figure_files(document: Document) -> dict[str, bytes]:
    return {
        name: convert_svg(picture.images["svg"], "pdf")
        if "svg" in picture.images
        else picture.get_image("png", "jpg")[1]
        for name, picture in _assign_figure_names(document).items()
    }


def escape_text(source_text: str) -> str:
    """Escape `source_text`, so that none of its characters can start a command."""
    escaped = source_text.translate(_TEXT_TRANSLATION)
    escaped = re.sub(r"([-',])(?=\1)", r"\1{}", escaped)  # or two would be set as a dash or a quotation mark
    escaped = re.sub(r"[^\W_]{30}(?=[^\W_])", r"\g<0>\\allowbreak{}", escaped)
    return _SCRIPT_DIGITS_PATTERN.sub(_render_script_digits, escaped)


def render_phrase(spans: Phrase) -> str:
    return "".join(map(_render_span, spans))


def render_maths(row: MathRow) -> str:
    return " ".join(map(_render_math_node, row))


def find_unsupported_characters(source: str) -> list[str]:
    """Return the hexadecimal codes of the characters in `source` that pdfLaTeX's fonts lack."""
    return [
        f"{ord(character):04X}"
        for character in sorted(set(source))
        if not (character.isascii() or character in _SUPPORTED_CHARACTERS or _CYRILLIC_PATTERN.match(character))
        and not (character < "\u0180" and _SUPPORTED_ACCENT_PATTERN.fullmatch(unicodedata.normalize("NFD", character)))
    ]


def _render_script_digits(match: re.Match[str]) -> str:
    digits = unicodedata.normalize("NFKC", match[0]).replace("−", r"\(-\)")
    return f"\\text{'super' if match[1] else 'sub'}script{{{digits}}}"


def _render_span(span: Span) -> str:
    match span:
        case str():
            return escape_text(span)
        case Strong(text):
            return f"\\textbf{{{escape_text(text)}}}"
        case Emphasis(text, bold, italic):
            escaped = f"\\emph{{{escape_text(text)}}}" if italic else escape_text(text)
            return f"\\textbf{{{escaped}}}" if bold else escaped
        case Symbol():
            return f"\\({_render_math_node(span)}\\)"
        case Maths(row, inline):
            return f"\\({render_maths(row)}\\)" if inline else f"\\formula{{{render_maths(row)}}}"
        case Bar(share):
            return f"\\textcolor{{accent}}{{\\rule{{{share:.3f}\\linewidth}}{{1.3ex}}}}"


def _render_letters(run: str, *, italic: bool = False) -> str:
    if run in _MATH_ESCAPES:
        return f"{{{_MATH_ESCAPES[run]}}}"
    if run.isascii() and run.isalnum():
        return run if italic else f"\\mathrm{{{run}}}"
    return f"\\text{{{escape_text(run)}}}"


def _render_math_node(node: MathNode) -> str:
    match node:
        case Symbol(letters, subscript):
            base = "".join(_render_letters(run, italic=italic) for run, italic in letters) or "{}"
            return f"{base}_{{{_render_letters(subscript)}}}" if subscript else base
        case Number(digits):
            return digits.replace(",", "{,}")
        case Sign(sign):
            return _MATH_ESCAPES.get(sign) or _TEXT_ESCAPES.get(sign, sign)
        case Word(text):
            return f"\\text{{{escape_text(text)}}}"
        case Fraction(numerator, denominator):
            return f"\\frac{{{render_maths(numerator)}}}{{{render_maths(denominator)}}}"
        case Root(inner):
            return f"\\sqrt{{{render_maths(inner)}}}"
        case Power(base, exponent):
            return f"{{{render_maths(base)}}}^{{{render_maths(exponent)}}}"
        case Brackets(inner, left, right):
            return f"\\left{left or '.'} {render_maths(inner)} \\right{right or '.'}"


def _assign_figure_names(document: Document) -> dict[str, Picture]:
    pictures = [block for block in document.blocks if isinstance(block, Picture)]
    return {
        f"figure-{number}.{picture.get_image('svg', 'png', 'jpg')[0].replace('svg', 'pdf')}": picture
        for number, picture in enumerate(pictures, 1)
    }
