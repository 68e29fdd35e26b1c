"""On the page, a point is offered when the simulated meters have settled, and is then taken with no press."""

from playwright.sync_api import expect

from labrig.api.engine import open_session
from labrig.recording.commands import Answer


def test_page_captures_automatically(bench, visit):
    with open_session(bench.directory / "free.jsonl", "air-friction", simulate=True) as session:
        room = {"temperature": "20", "humidity": "", "air_pressure": ""}
        for answers in (room, {"length": "4"}, {"diameter": "75", "roughness": ""}, {"dp": ""}, {"label": ""}):
            assert session.execute(Answer(answers)).saved
    student = visit(bench, "#/session/free.jsonl")
    student.expect_step("Velocity")
    student.page.get_by_label("Hands-free").check()
    expect(student.page.locator(".hands-free")).to_contain_text("All meters have settled", timeout=20_000)
    expect(student.row(1)).to_be_visible(timeout=40_000)
    assert len(bench.read_entries("free", "point")) == 1
    assert bench.read_entries("free", "log")
