"""Markdown deletes no character of a student's formulas, paths and comparisons."""

import pytest

import labrig
from labrig.core.diagnostics import InputError
from labrig.presentation.document import Emphasis, to_plain_text
from labrig.presentation.report.discussion import parse_markdown
from labrig.presentation.writers.latex import escape_text as escape_latex

LITERAL_TEXTS = [
    "sqrt(2*9.81*0.164)",
    "(a+b)*(c+d)*(e+f)",
    "x**2 + y**2",
    "2 * g * h and Q* or H*",
    "rho*g*h_1 - (p)_1 + v_(2)",
    "one mark (*) and another (*)",
    r"$\bar{v}_1 \, + \{v\}_{2}$ and 5 \%",
    r"C:\runs\_old\*.csv and \\server\share",
    "<x> <m:s> <a@b.org> a<b>c",
    "R&D &amp; &copy; &#42;",
    "k[1](x+2) and Q[L/s](t)",
    "[1]: Idelchik",
    "> 4000 is turbulent",
    ">= 5 points",
    "3) third",
    "2023. A year",
    "- 5 mm",
    "+ 3 Pa",
    "a -- b --- c << d",
]


def parse_text(text):
    return parse_markdown(text, {}.__getitem__)


def get_lines(text):
    return [to_plain_text(block.phrase).replace("\u00a0", " ") for block in parse_text(text)]


@pytest.mark.parametrize("text", LITERAL_TEXTS)
def test_text_is_unchanged(text):
    assert get_lines(text) == [text]


@pytest.mark.parametrize("suffix", [".html", ".docx", ".pdf", ".tex"])
@pytest.mark.usefixtures("no_figures")
def test_all_formats_render_text(cases, tmp_path, read_report_text, suffix):
    path = labrig.report(cases["wall"], tmp_path / f"report{suffix}", discussion_text="\n\n".join(LITERAL_TEXTS))
    printed = path.read_text("utf-8") if suffix == ".tex" else read_report_text(path)
    for word in " ".join(LITERAL_TEXTS).split():
        assert (escape_latex(word) if suffix == ".tex" else word) in printed


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("it is *not* 2*g*h", Emphasis("not", bold=False, italic=True)),
        ("(**very**), then", Emphasis("very", bold=True, italic=False)),
        ("***both***.", Emphasis("both", bold=True, italic=True)),
        ("_word_ and h_1", Emphasis("word", bold=False, italic=True)),
        ("*v = 2*g*h*", Emphasis("v = 2*g*h", bold=False, italic=True)),
        ("the *Re*-dependence", Emphasis("Re", bold=False, italic=True)),
        ("这是*重点*内容", Emphasis("重点", bold=False, italic=True)),
    ],
)
def test_deliberate_emphasis_applies(text, expected):
    assert [span for span in parse_text(text)[0].phrase if isinstance(span, Emphasis)] == [expected]


def test_escapes_links_and_quotations_apply():
    assert get_lines(r"\*a\* and 2\*3, [notes](https://example.org/a)") == [
        "*a* and 2*3, notes (https://example.org/a)"
    ]
    assert parse_text("> quoted")[0].indent == 1


def test_list_numbers_are_kept():
    assert get_lines("1. a\n3. b\n7. c") == ["1. a", "3. b", "7. c"]
    assert get_lines("1. a\n1. b") == ["1. a", "2. b"]


def test_table_row_with_excess_cells_is_rejected():
    with pytest.raises(InputError) as error_info:
        parse_text("| a | b |\n|---|---|\n| 1 | |x| |")
    assert (error_info.value.code, error_info.value.diagnostics[0].parameters["number"]) == ("markdown-extra-cell", 3)
