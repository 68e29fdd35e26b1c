import datetime
import hashlib
import re

import pytest
from lxml import html
from pypdf import PdfReader

import labrig
from labrig.core.files import list_built_in_names
from labrig.presentation.report.context import load_bibliography
from labrig.protocol.includes import collect_built_in_entries
from labrig.protocol.loader import load_protocol

pytestmark = pytest.mark.usefixtures("no_figures")
FORMATS = pytest.mark.parametrize("suffix", [".pdf", ".html", ".docx"])
HEAD = "protocol,water-friction\ndiameter,16 mm\nlength,1.5 m\ntemperature,15 °C\n\n"


@pytest.fixture
def get_report_text(tmp_path, read_report_text):
    return lambda runs, suffix=".html", **options: read_report_text(
        labrig.report(runs, tmp_path / f"r{suffix}", **options)
    )


@FORMATS
def test_all_formats_have_all_sections(suffix, get_report_text, cases):
    text = get_report_text(cases["air"], suffix, author="The author", group="2B", date=datetime.date(2024, 3, 7))
    parts = ["Friction loss of air", "The author", "2B", "2024-03-07", "Synthetic data", "Summary", "Aim", "The rig"]
    parts += ["Damper", "Method", "Instruments", "Readings", "Results", "One point worked"]
    parts += ["Uncertainty budget", "Against Altshul", "Assumptions", "Source files", "Discussion", "Conclusions"]
    assert re.search(".*?".join(f"(?:{part})" for part in [*parts, "References", "Karpov", "Appendix"]), text)
    digest = hashlib.sha256(cases["air"].read_bytes()).hexdigest()
    assert digest in text
    assert f"labrig {labrig.__version__} · SHA-256: {digest[:12]}" in text


def test_published_example_by_limits_and_by_gum(get_report_text, cases):
    by_limits, by_gum = get_report_text(cases["predicted"], uncertainty="limit"), get_report_text(cases["predicted"])
    assert "Δpth = 9.8 ± ≥1.0 Pa (≥10.6 %)" in by_limits  # the paper gives its roughness no ±
    assert "is a limit of error" in by_limits
    assert "Δpth = 9.8 ± ≥1.2 Pa" in by_gum
    assert "JCGM 100" in by_gum
    assert "Synthetic" not in by_gum
    assert "Date" not in by_gum  # a sheet has none, and the clock is never asked


@pytest.mark.parametrize("uncertainty_kind", ["gum", "limit"])
def test_budget_adds_up(uncertainty_kind, analyze_case, tmp_path):
    page = html.parse(labrig.report(analyze_case("air"), tmp_path / "r.html", uncertainty=uncertainty_kind))
    *sources, combined = page.xpath("//table[contains(caption, 'budget')]/tbody/tr")
    value = analyze_case("air").points.values["friction_factor"][1]  # the point with the median relative uncertainty
    assert [float(cell.text) for cell in combined[3:]] == pytest.approx([value.u[0], value.limit[0]], rel=0.05)
    assert sum(float(row[2].text) for row in sources) == pytest.approx(100, abs=0.3)
    errors = [float(row[3 if uncertainty_kind == "gum" else 4].text) for row in (sources[0], combined)]
    assert float(sources[0][2].text) == pytest.approx(100 * (errors[0] / errors[1]) ** 2, rel=0.06)
    assert sources[0][0].text_content() == "Testo 512 differential pressure meter: accuracy"
    assert sources[0][1][0].get("style") == f"width: {sources[0][2].text.strip()}%"


@pytest.mark.parametrize("uncertainty_kind", ["gum", "limit"])
def test_report_gives_one_answer_to_improve_first(case_name, uncertainty_kind, get_report_text, analyze_case):
    text = get_report_text(analyze_case(case_name), uncertainty=uncertainty_kind)
    answers = re.findall(r"(?:What limits it most|To improve first): (.+?), with (\d+) % of the variance", text)
    assert len(answers) == text.count("To improve first") + text.count("What limits it most")
    assert (len(answers), len(set(answers))) in ((0, 0), (3, 1))  # the summary, the budget and the conclusions


def test_advice_follows_budget_of_final_result(get_report_text, cases):
    """Random errors dominate a single lap, but the tank's area dominates the mean of the laps."""
    text = get_report_text(cases["drain-down"])
    assert re.findall("To improve first: (.+?), with", text) == ["the measurement of Ω"] * 2
    assert "The budget of a typical final result" in text


def test_unit_with_factor_is_translated(write_sheet, read_report_text, no_figures, tmp_path):
    pipe = ("protocol,water-friction", "diameter,20 mm", "length,1 m", "temperature,20 °C")
    sheet = write_sheet(*pipe, "flow [L/s],dp [1.961 Pa]", "0.2,150", "0.3,310")
    text = read_report_text(labrig.report(sheet, tmp_path / "r.html", lang="ru"))
    assert "1,961 Па" in text and "1.961" not in text


def test_readings_are_listed_with_corrections_and_reasons(get_report_text, tmp_path):
    path = tmp_path / "run.jsonl"
    with labrig.record(path, "constant-head", diameter="1 in", temperature="64.5 °F") as session:
        session.add(head="40 cm", volume="20 L", time="31.25 s", note="steady")
        session.add(head="50 cm", volume="20 L", time="99 s")
        session.add(head="60 cm", volume="20 L", time="2.55 s")
        session.amend(3, time="25.5 s", reason="a slip of the comma")
        session.exclude(2, reason="the tank overflowed")
    text = get_report_text(path)
    assert "d = 1 in; temperature t = 64.5 °F" in text
    assert "Point V, L τ, s H, cm Note 1 20 31.25 40 steady 3 20 25.50 60" in text
    assert "Reason: a slip of the comma" in text
    assert re.search(r"Left out point 2 .*Reason: the tank overflowed", text)
    assert re.search(r"Default instruments: [^.]*stopwatch \(time\)", text)


def test_study_lists_verdicts_and_published_constants(get_report_text, analyze_case):
    text = get_report_text(analyze_case("study"))
    assert re.search(r"\(2016\), with a band of 20 %: agrees for 4x4, 7x3, 4x5, 4x6, 4x3 \(.*?\); out of range", text)
    assert "disagrees for 7 of the 20 groups (differences from −24.5 to +22.8 %)" in text
    assert "The claim that μ does not depend on the head (band 10 %): supported for all 14 groups" in text
    assert "Not judged against Idelchik's plate in a pipe, which holds for Rei ≥ 100000" in text
    assert "(published: 220)" in text
    assert "is not tested: that needs one grid in two pipes" in text


def test_study_cites_formulas_of_each_fluid(get_report_text, analyze_case):
    assert "Tanaka" in get_report_text(analyze_case("two-fluids"))
    assert "Tanaka" not in get_report_text(analyze_case("sections"))
    assert "CIPM-2007" in get_report_text(analyze_case("moist-air"))


def test_custom_protocol_report(get_report_text, analyze_case):
    text = get_report_text(analyze_case("venturi"))
    # 12 L in 43.1 s, over π/4 · 0.016² · √(2 · 9.80665 · 0.088 / (1 − (16/26)⁴))
    assert "Result: Cd = 0.9755 ± " in text
    assert "The method follows [1, 2]" in text
    assert "Our own laboratory manual, exercise 4." in text
    assert "Градуировка расходомера Вентури" in get_report_text(analyze_case("venturi"), lang="ru")


def test_partly_synthetic_study_has_banner(get_report_text, cases):
    assert "Partly synthetic" in get_report_text([cases["air"], cases["sections"]])


def test_long_run_is_sampled(tmp_path, read_report_text):
    rows = "".join(f"{1 + index / 5000},{1400 * (1 + index / 5000) ** 1.75:.1f}\n" for index in range(5000))
    (tmp_path / "long.csv").write_text(f"{HEAD}velocity [m/s],dp [Pa]\n{rows}", "utf-8")
    path = labrig.report(tmp_path / "long.csv", tmp_path / "long.pdf")
    assert len(PdfReader(path).pages) < 10
    assert "Only 40 of the 5000 rows are printed" in read_report_text(path)
    assert "for all 5000 points" in read_report_text(path)


def test_long_table_repeats_heading(tmp_path):
    rows = "".join(f"run {index},{1 + index / 100},{1400 + 30 * index}\n" for index in range(100))
    (tmp_path / "run.csv").write_text(f"{HEAD}label,velocity [m/s],dp [Pa]\n{rows}", "utf-8")
    pages = [page.extract_text() for page in PdfReader(labrig.report(tmp_path / "run.csv", tmp_path / "r.pdf")).pages]
    with_rows = [page for page in pages if len(re.findall(r"run \d+ .*±", page)) > 3]
    assert len(with_rows) > 1
    assert all("Row Label" in page for page in with_rows)


def test_wide_table_is_split_without_losing_columns(tmp_path):
    names = [f"dp_{index} [Pa]" for index in range(1, 31)]
    drops = [f"{100 + index}.25" for index in range(30)]
    rows = "".join(f"{speed},{','.join(drops)}\n" for speed in (1, 2))
    (tmp_path / "run.csv").write_text(f"{HEAD}velocity [m/s],{','.join(names)}\n{rows}", "utf-8")
    page = html.parse(labrig.report(tmp_path / "run.csv", tmp_path / "r.html"))
    parts = page.xpath("//table[starts-with(caption, 'Table 2')]")
    assert len(parts) > 1
    assert [cell.text.strip() for part in parts for cell in part.xpath("tbody/tr[1]/td")[2:]] == ["1", *drops]


def test_built_in_citations_are_in_bibliography():
    cited = {key for name in list_built_in_names("protocols") for key in load_protocol(name).literature}
    assert (
        cited
        | {
            reference["source"]
            for reference in collect_built_in_entries("references").values()
            if "source" in reference
        }
        <= load_bibliography().keys()
    )


def test_point_numbers_sweeps_and_prediction_banner(write_sheet, tmp_path, read_report_text, no_figures):
    def get_sheet_report_text(*table):
        sheet = write_sheet("protocol,water-friction", "d,20 mm", "l,1 m", "t,20 °C", *table)
        return read_report_text(labrig.report(sheet, tmp_path / "r.html", lang="ru"))

    measured = get_sheet_report_text("flow [L/s],dp [Pa]", "0.5,1500", "0.6,2100")
    assert "1 6 0,5 1500 2 7 0,6 2100" in measured
    assert "результаты расчётные" not in measured
    predicted = get_sheet_report_text("label,flow [L/s]", "a,0.5", "a,1")
    assert "Средние по группам" not in predicted and "1,59" in predicted and "3,18" in predicted
    assert "результаты расчётные" in predicted.partition("Цель")[0]


def test_run_quantities_are_described_by_source(write_sheet, read_report_text, no_figures, tmp_path):
    pipe = ("protocol,water-friction", "diameter,20 mm", "length,2 m", "temperature,20 °C")
    sheet = write_sheet(*pipe, "Q [L/s],Scale", "0.2,62", "0.3,126")
    result = labrig.reduce(sheet, columns={"Scale": "x [1]"}, let=["dp = 9.81 [Pa] * x * K"], set={"K": "1.02"})
    text = read_report_text(labrig.report(result, tmp_path / "r.html"))
    assert 'x is read from the column "Scale"; K is a value given for this run' in text and "K K" not in text
