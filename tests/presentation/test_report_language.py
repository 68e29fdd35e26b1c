"""A Russian report contains no English identifier, and no report contains a command-line flag."""

import re

import pytest
from lxml import html

import labrig
from labrig.core.resources import get_data_directory

pytestmark = pytest.mark.usefixtures("no_figures")

SAMPLE_DIRECTORY = get_data_directory("sample_runs")
SAMPLE_PATHS = sorted([*SAMPLE_DIRECTORY.rglob("*.csv"), *SAMPLE_DIRECTORY.rglob("*.jsonl")])
FLAG_PATTERN = re.compile(r"--[a-z]|labrig (?:reduce|explain|inspect|template|list|meter)")
LATIN_WORDS = {"Testo", "GUM", "ISO", "SHA", "labrig", "exp", "cos", "sin", "tan", "min", "max"}
USER_LABELS = {"open", "pipe", "low", "high", "blocked"}  # typed in the test runs
USER_FORMULA = "length = 50 * diameter"  # a report quotes a typed formula unchanged

PIPE = ("protocol,water-friction", "diameter,20 mm", "length,1 m", "temperature,20 °C")
READINGS = ("flow [L/s],dp [Pa]", "0.5,1500", "0.6,2100")
PUMP = (SAMPLE_DIRECTORY / "pump-synthetic.csv").read_text("utf-8")
# The lines of a sheet, and the options with which it gives at least one warning.
WARNING_RUNS = {
    "wrong-unit": ([*PIPE, "flow [L/min],dp [Pa]", *READINGS[1:]], {}),
    "transitional": ([*PIPE, *READINGS, "0.05,27"], {}),
    "incomplete-row": ([*PIPE, *READINGS, ",2500"], {}),
    "negative-loss": ([*PIPE, *READINGS, "0.7,-2500"], {}),
    "unread-columns": ([*PIPE, "flow [L/s],Шкала А [mm],Шкала Б [mm]", "0.5,512,360"], {}),
    "outlier": ([*PIPE, "label,flow [L/s] ±0.001,dp [Pa] ±1", *["1,0.5,1500"] * 4, "1,0.5,1900"], {}),
    "set-value": ([*PIPE, *READINGS], {"set": {"diameter": "21 mm", "roughness": "0.01 mm"}}),
    "formula": ([*PIPE, *READINGS], {"let": [USER_FORMULA]}),
    "mapped-column": ([*PIPE, "flow [L/s],Шкала", "0.5,1500"], {"columns": {"Шкала": "dp [Pa]"}}),
    "instrument-range": ([*PIPE, *READINGS], {"instruments": {"dp": "testo-512"}}),
    "monte-carlo": ([*PIPE, "flow,0.5 ± 0.25 L/s", "dp,1500 Pa"], {"monte_carlo": 2000}),
    "pump-outlier": (PUMP.replace("30.04,50.74", "30.04,507").splitlines(), {}),
}


@pytest.fixture
def check_report_language(tmp_path):
    def check_language(analysis):
        assert not FLAG_PATTERN.search(extract_generated_text(labrig.report(analysis, tmp_path / "en.html")))
        text = extract_generated_text(labrig.report(analysis, tmp_path / "ru.html", lang="ru"))
        english_fragments = [
            text[max(match.start() - 40, 0) : match.end() + 40]
            for match in re.finditer(r"--[a-z]+|[A-Za-z]+_\w+|[A-Za-z]{3,}|\bdp\b", text)
            if match[0] not in LATIN_WORDS | USER_LABELS
        ]
        assert not english_fragments, "\n".join(english_fragments)
        assert not re.findall(r".{0,40}\d\.\d(?!\d*\u2002)", text)  # only the number of a heading has a point

    return check_language


def extract_generated_text(path):
    """Return the text of an HTML report without its references, subscripts, file names, hashes and dates."""
    page = html.parse(path).getroot()
    references = "//h2[starts-with(., 'Список')]/following::ol[1]"
    for element in page.xpath(f"{references} | //style | //title | //footer | //header/p/i | //sub | //msub/mtext"):
        element.drop_tree()
    text = " ".join(" ".join(page.itertext()).replace("\u00a0", " ").split(USER_FORMULA))
    return re.sub(r"[\w-]+\.(csv|jsonl)|labrig [\d.]+|[0-9a-f]{64}|\d\d\.\d\d\.\d{4}", "", text)


@pytest.mark.parametrize("path", SAMPLE_PATHS, ids=lambda path: path.name)
def test_sample_run_report(path, check_report_language):
    check_report_language(labrig.reduce(path))


def test_case_report(case_name, analyze_case, check_report_language):
    if case_name == "venturi":
        pytest.skip("its protocol translates only some of its own messages")
    check_report_language(analyze_case(case_name))


@pytest.mark.parametrize("name", WARNING_RUNS)
def test_report_with_warnings(name, write_sheet, check_report_language):
    lines, options = WARNING_RUNS[name]
    result = labrig.reduce(write_sheet(*lines), **options)
    assert result.warnings
    check_report_language(result)
