import re
import zipfile
from functools import cache
from html.parser import HTMLParser
from pathlib import Path

import pytest
from pypdf import PdfReader

from labrig.api.loading import find_run_files
from labrig.api.overrides import Overrides
from labrig.api.reports import analyze_files
from labrig.core.resources import get_data_directory

SAMPLES, RUNS = get_data_directory("sample_runs"), Path(__file__).parent / "runs"
CASES = {
    "air": SAMPLES / "air-friction-synthetic.jsonl",
    "study": SAMPLES / "grid-study-synthetic",
    "drain-down": SAMPLES / "grid-study-synthetic" / "drain-down.jsonl",
    "taps": SAMPLES / "grid-study-synthetic" / "local-loss.jsonl",
    "predicted": SAMPLES / "worked-example-2023.csv",
    "stanton": SAMPLES / "stanton-pannell-1914.csv",
    "wall": SAMPLES / "porous-wall-synthetic.csv",
    **{path.stem: path for path in RUNS.glob("*.csv")},
    "two-fluids": (RUNS / "sections.csv", RUNS / "slow.csv", RUNS / "piezometers.csv"),
    "borrowed": (RUNS / "study-steady.csv", RUNS / "study-drain.csv"),
}


def pytest_generate_tests(metafunc):
    if "case_name" in metafunc.fixturenames:
        metafunc.parametrize("case_name", sorted(CASES))


@pytest.fixture(scope="session")
def cases():
    return CASES


@pytest.fixture(scope="session")
def analyze_case():
    """Return a cached function that gives the Result or Study of a case."""
    return cache(lambda case: analyze_files(find_run_files(CASES[case]), Overrides()))


@pytest.fixture
def no_figures(mocker):
    """Skip the charts, which take most of the time of a report."""
    mocker.patch("labrig.presentation.report.builder.build_figures_section", return_value=[])


@pytest.fixture(scope="session")
def read_report_text():
    """Return a function that extracts the visible text of a report, with whitespace collapsed."""

    def read_text(path):
        if path.suffix == ".pdf":
            text = " ".join(page.extract_text() for page in PdfReader(path).pages)
        elif path.suffix == ".html":
            text = _extract_text(path.read_text("utf-8").partition("<body>")[2])
        else:
            with zipfile.ZipFile(path) as package:
                parts = [package.read(f"word/{name}.xml").decode() for name in ("document", "footer1")]
            text = _extract_text("".join(parts))
        return re.sub(r"\s+", " ", text.replace("\u200b", ""))

    return read_text


def _extract_text(markup):
    fragments, parser = [], HTMLParser()
    parser.handle_data = fragments.append
    parser.handle_endtag = lambda tag: fragments.append(" " * (tag in ("td", "th", "w:p")))
    parser.feed(markup)
    return "".join(fragments)
