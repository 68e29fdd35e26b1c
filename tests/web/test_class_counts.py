"""A run has the same verdict counts in every front end. The readings are synthetic."""

import re

import lxml.html

import labrig
from tests.presentation.test_class_report import create_blasius_run

VERDICTS = ("agrees", "inconclusive", "disagrees")


def test_verdict_counts_are_equal_in_terminal_api_report_and_page(bench, client, cli, tmp_path, monkeypatch):
    monkeypatch.setenv("COLUMNS", "400")
    path = bench.directory / "run.csv"
    path.write_text("\n".join(create_blasius_run(0, misread=1.4)), "utf-8")
    verdicts = [check.verdict for check in labrig.reduce(path).checks]
    expected = [verdicts.count(verdict) for verdict in VERDICTS]
    assert sum(expected) > 5, "several laws must apply to each of the 5 points"

    (summary,) = labrig.reduce_each(bench.directory).runs
    assert [summary.agree, summary.inconclusive, summary.disagree] == expected

    terminal_row = re.search(r".*run\.csv.*", cli("reduce", bench.directory).stdout)[0]
    assert list(map(int, terminal_row.split()[-4:-1])) == expected

    report = lxml.html.parse(labrig.report_class(bench.directory, tmp_path / "class.html").path)
    (report_row,) = (row for row in report.iter("tr") if "run.csv" in row.text_content())
    assert [int(cell.text_content()) for cell in report_row[-3:]] == expected

    (run_view,) = client.post("/api/classes", json={}).json()["experiments"][0]["runs"]
    assert [run_view["verdicts"][verdict] for verdict in VERDICTS] == expected
