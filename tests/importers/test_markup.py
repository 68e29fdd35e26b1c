import random
from contextlib import suppress

import pytest

from labrig.core.diagnostics import InputError
from labrig.importers.cells import DITTO
from labrig.importers.files.latex import parse_latex
from labrig.importers.files.markdown import parse_markdown
from labrig.importers.files.markup import RULE
from labrig.importers.latex_text import convert_latex_to_text
from tests.assertions import expect_error


def index_rows(rows):
    return {number: row for number, row in enumerate(rows, 1) if row and row != [RULE]}


@pytest.mark.parametrize(
    ("source", "text"),
    [
        (r"$\Delta P$, Па", "ΔP, Па"),
        (r"$Q \cdot 10^{-3}$, м$^3$/с", "Q·10⁻³, м³/с"),
        (r"$Q, \frac{\text{л}}{\text{мин}}$", "Q, л/мин"),
        (r"$\eta$, $\frac{kg}{m \cdot s}$", "η, kg/(m·s)"),
        (r"$3{,}90\pm0{,}05$", "3,90 ± 0,05"),
        (r"$1.2 \times 10^5$", "1.2 ×10⁵"),
        (r"$t$, $^\circ$C", "t, °C"),
        (r"$t, ^{\circ} C$", "t, °C"),
        (r"\textbf{$d_\text{in}$} [$\mu$m]", "d_in [μm]"),
        (r"$h$ (mm H$_2$O)", "h (mm H₂O)"),
        (r"$\rho$ / \si{\kilo\gram\per\cubic\metre}", "ρ / kg/m³"),
        (r"\unit{\metre\cubed\per\hour}", "m³/h"),
        (r"\si{\gram\per\centi\metre\per\second}", "g/(cm·s)"),
        (r"\qty[mode=text]{1,23(4)}{mm^2/s}", "1,23 ± 0,04 mm²/s"),
        (r"$1\frac{1}{4}$ in", "1 1/4 in"),
        (r"12\,500", "12 500"),
        (r"D\'ebit $Q$", "Débit Q"),
        (r"\makecell[c]{Flow\\ (L/s)}", "Flow (L/s)"),
        (r"$\lambda$\footnote{Darcy's}", "λ"),
        (r"$\unknown{5}$", r"\unknown{5}"),
    ],
)
def test_latex_as_its_text(source, text):
    assert convert_latex_to_text(source) == text


@pytest.mark.parametrize("cell", ["Q {L/s}", "m^3/s", "costs $5", r"C:\data\run", "h_1", r"in\out", "5 ~ 6"])
def test_other_cells_are_left_alone(cell):
    assert convert_latex_to_text(cell) == cell


REPORT = r"""\documentclass{article}
\newcommand{\bore}{d = 99 mm}
\begin{document}
\section{Narrow tube}
$d = 3{,}9 \pm 0{,}1$ mm % d = 5 mm
\begin{table}[h]
\centering
\begin{tabular}{l*{2}{S[table-format=1.2]}}
\toprule
\multirow{2}{*}{Tube} & \multicolumn{2}{c}{Readings} \\ \cmidrule(lr){2-3}
 & {$Q$, \si{\litre\per\second}} & \begin{tabular}[c]{@{}c@{}}$\Delta p$,\\ Pa\end{tabular} \\
\midrule

A \& B & 0.30(2) & 11 \\[2pt]
% A & 0.35 & 99 \\
\rowcolor{gray} A & 0.40
  & 19 \\ \hline
\end{tabular}
\caption{First run, 5 \% open}
\end{table}
\begin{tabularx}{\textwidth}{r@{.}lX} \multicolumn{2}{c}{Q} & h \\ 1 & 25 & 3 \\ 2 & 50 & 4
\end{tabularx}


Done.
\end{document}
"""


def test_latex_report():
    rows = parse_latex(REPORT)
    assert index_rows(rows) == {
        4: ["Narrow tube"],
        5: ["d = 3,9 ± 0,1 mm"],
        7: ["First run, 5 % open"],
        10: ["Tube", "Readings", ""],
        11: [DITTO, "Q, L/s", "Δp, Pa"],
        14: ["A & B", "0.30 ± 0.02", "11"],
        16: ["A", "0.40", "19"],
        21: ["Q", "h"],
        22: ["1.25", "3"],
        23: ["2.50", "4"],
        25: ["Done."],
    }
    assert all(rows[9:17]) and rows[17] == rows[23] == []


def test_longtable_has_one_head_and_no_foot():
    text = r"""\begin{longtable}{cc} \caption{Long}\label{a} \\
    Q & h \\ \endfirsthead
    Q & h \\ \endhead
    \multicolumn{2}{r}{continued} \\ \endfoot
    & 2 \\
    \multirow{-2}{*}{1} & 3 \\
    \end{longtable}"""
    assert list(index_rows(parse_latex(text)).values()) == [["Long"], ["Q", "h"], ["1", "2"], [DITTO, "3"]]


def test_stray_closing_brace_is_passed_over():
    rows = parse_latex("\\begin{tabular}{cc}\n$\\bar v}$ & h \\\\\n1 & 2\n\\end{tabular}")
    assert index_rows(rows) == {2: ["v̄", "h"], 3: ["1", "2"]}


def test_documents_own_macros():
    text = r"""\newcommand{\bore}{3{,}9} \newcommand{\w}[1]{\text{#1}} \def\x{\cdot} \def\loop{\loop\loop}
    \begin{tabular}{cc} $d_\w{in}$ & Pa$\x$s \\[0,5 cm]
    \bore & \loop \end{tabular}"""
    assert index_rows(parse_latex(text)) == {2: ["d_in", "Pa·s"], 3: ["3,9", "\\loop\\loop"]}


def test_prose_is_kept_only_where_it_may_matter():
    kept = ["Brass pipe", "As before, " * 9 + "d = 20 mm.", "As before, " * 9 + "the readings are synthetic."]
    dropped = ["As before, " * 9 + "we bled it.", "and then we bled the pipe at both ends"]
    rows = parse_markdown("\n".join([*kept, *dropped, "", "a|b", "-|-"]))
    assert rows[:5] == [*([line] for line in kept), [], []]


def test_rows_without_their_table():
    assert index_rows(parse_latex("Q & h \\\\\n1 & 2 \\\\\n")) == {1: ["Q", "h"], 2: ["1", "2"]}


@pytest.mark.parametrize("end", ["3 & 4", "3 & {4 \\\\\n5 & 6 \\\\\n\\end{tabular}"])
def test_open_brace_or_table_swallows_no_rows(end):
    with expect_error("unclosed-brace", {"row": 3}):
        parse_latex("\\begin{tabular}{cc}\n1 & 2 \\\\\n" + end)


def test_markdown_report():
    text = """## Wide pipe ##
- **d** = 20 mm

| *Q*, m<sup>3</sup>/h | h<sub>1</sub><br>mm | note |
|:--|--:|:-:|
| 1 | **2** | a \\| b |
<!-- | 9 | 9 | | -->
| 2*10^3 | | |
Table 1: cold

Q | $\\Delta p$
--- | ---
5 | 6

*Table 2: warm*
"""
    rows = parse_markdown(text)
    assert index_rows(rows) == {
        1: ["Wide pipe"],
        2: ["d = 20 mm"],
        3: ["Table 1: cold"],
        4: ["Q, m³/h", "h_1 mm", "note"],
        6: ["1", "2", "a | b"],
        8: ["2*10^3", "", ""],
        10: ["Table 2: warm"],
        11: ["Q", "Δp"],
        13: ["5", "6"],
    }
    assert all(rows[3:8]) and rows[8] == []


@pytest.mark.parametrize("text", ["Q|h\n1|2\n", "Q,h\n---,---\n1,2", "R&D, C:\\runs\n1,2", "% \\begin{tabular} &"])
def test_text_with_no_such_table(text):
    assert parse_markdown(text) is None
    assert parse_latex(text) is None


def test_any_jumble_is_read_or_refused():
    pieces = r"{ } $ & \\ ^ _ [ ] | |---| * <!-- --> % 1 a \frac \si \SI \' \multicolumn{2} \multirow{-3}{*} \caption"
    pieces = [*pieces.split(), "\n", "\\", "\\begin{tabular}", "\\end{tabular}", "\\endhead", "Table 1", "\\cubed"]
    chance = random.Random(1)
    for _ in range(1500):
        text = "".join(chance.choices(pieces, k=chance.randrange(40)))
        assert isinstance(convert_latex_to_text(text), str)
        assert ["a", "b"] in parse_markdown(f"a|b\n-|-\n{text}")
        with suppress(InputError):
            assert ["a", "b"] in parse_latex(f"\\begin{{tabular}}{{cc}}a&b\\\\ \\end{{tabular}}{text}")
    assert convert_latex_to_text("$" + "{" * 900 + "$").startswith("${{{")
