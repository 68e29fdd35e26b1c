import shutil

from playwright.sync_api import expect

import labrig
from labrig.core.resources import get_data_directory
from labrig.presentation.charts.builder import charts_of
from labrig.web.views.results import build_results_view

DRAIN_DOWN = get_data_directory("sample_runs") / "grid-study-synthetic" / "drain-down.jsonl"


def test_page_has_all_report_figures_and_opens_the_verdict_reference(bench, visit):
    shutil.copy(DRAIN_DOWN, bench.directory)
    result = labrig.reduce(DRAIN_DOWN)
    student = visit(bench, "#/session/drain-down.jsonl", viewport={"width": 360, "height": 740})
    page, law = student.page, build_results_view(result)["rows"][-1]["verdicts"][0]["reference"]
    expect(page.locator(f".plot .curve[data-name='{law}']").first).to_be_visible()
    charts, pills = charts_of(result), page.locator(".plot .pill")
    expect(pills).to_have_count(len(charts))
    for pill, chart in zip(pills.all(), charts, strict=True):
        pill.click()
        expect(page.locator(".panels .point")).to_have_count(sum(panel.point_count for panel in chart.panels))
        expect(page.locator(".panels .curve")).to_have_count(sum(len(panel.curves) for panel in chart.panels))
        assert "NaN" not in page.locator(".panels").inner_html()
        assert student.is_within_screen_width()
