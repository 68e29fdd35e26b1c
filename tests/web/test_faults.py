"""Nothing confirmed is lost and nothing is recorded twice, whatever happens between the page and the disk."""

import sys
import time

import pytest
from playwright.sync_api import expect

from labrig.api.engine import open_session
from labrig.recording.commands import Answer

if sys.platform == "linux":
    import resource

# Presses with the browser's own time stamps, some seconds apart, of which the page hears all at once.
PRESSES = """seconds => {
    const start = performance.now();
    for (const second of seconds) {
        const press = new PointerEvent("pointerdown", {button: 0});
        Object.defineProperty(press, "timeStamp", {value: start + 1000 * second});
        document.querySelector(".watch").dispatchEvent(press);
    }
}"""


def open_stopwatch(bench, visit, name):
    with open_session(bench.directory / f"{name}.jsonl", "drain-down") as session:
        for answers in (
            {"temperature": "18"},
            {"diameter": "25", "thickness": ""},
            {"tank_area": "0.09"},
            {"head": ""},
            {"grid": "bare"},
            {"marks": "80 70 60 50"},
        ):
            assert session.execute(Answer(answers)).saved
    student = visit(bench, f"#/session/{name}.jsonl")
    expect(student.page.locator(".watch")).to_contain_text("Start")
    return student


def read_point_times(bench, name):
    return [line["values"]["time"]["si"] for line in bench.read_entries(name, "point")]


def test_offline_laps_are_sent_later_with_original_times(bench, visit):
    student, other = open_stopwatch(bench, visit, "offline"), visit(bench, "#/session/offline.jsonl")
    student.page.context.set_offline(True)
    student.page.evaluate(PRESSES, [0, 0.1, 6.5, 13.75, 21.6])  # the second is a bounce
    expect(student.step.locator("li.waiting")).to_have_count(4)
    expect(student.step.locator(".status")).to_contain_text("Not saved yet")
    expect(student.page.locator(".banner")).to_contain_text("to be sent: 4")
    assert read_point_times(bench, "offline") == []

    other.press("Set-up")  # a correction meanwhile does not cost the laps
    other.correct("Amend", "misread", temperature="19")
    expect(other.page.locator("dialog")).to_have_count(0)
    student.page.context.set_offline(False)
    student.expect_step("Grid")
    other.expect_step("Grid")
    assert read_point_times(bench, "offline") == [0, 6.5, 13.75, 21.6]
    expect(student.page.locator(".banner")).to_be_empty()


def test_delayed_laps_never_join_another_drain_down(bench, visit):
    student, other = open_stopwatch(bench, visit, "rivals"), visit(bench, "#/session/rivals.jsonl")
    student.run_and_wait_for_step(student.click_stopwatch)
    expect(other.page.locator(".watch")).to_be_disabled()
    student.page.context.set_offline(True)
    student.page.evaluate(PRESSES, [6, 13])
    taken = student.step.locator("li.waiting b").all_inner_texts()
    other.run_and_wait_for_step(lambda: other.press("Back"))
    other.run_and_wait_for_step(other.click_stopwatch)
    student.page.context.set_offline(False)
    expect(student.step).to_contain_text("moved on")
    expect(student.step.locator(".notice.bad")).to_contain_text(taken[1])
    expect(student.get_field("lap_2")).to_have_value(taken[0])
    assert read_point_times(bench, "rivals") == [0, 0]


def test_lost_response_does_not_duplicate_a_record(bench, visit):
    student = open_stopwatch(bench, visit, "twice")
    sent = []

    def drop_first_reply(route):
        if route.request.method != "POST":
            return route.continue_()
        sent.append(route.request.post_data_json["request"])
        reply = route.fetch()
        return route.abort() if sent.count(sent[-1]) == 1 else route.fulfill(response=reply)

    student.page.route("**/api/sessions/*", drop_first_reply)
    student.page.evaluate(PRESSES, [0, 6.5])
    expect(student.step.locator(".status")).to_have_text("Saved")
    student.press("Back")
    expect(student.step.locator(".status")).to_contain_text("taken back")
    assert len(sent) == 6
    assert read_point_times(bench, "twice") == [0, 6.5]
    assert len(bench.read_entries("twice", "undo")) == 1


def test_server_kill_and_page_close_lose_no_lap(serve, visit):
    bench = serve()
    student = open_stopwatch(bench, visit, "killed")
    student.page.evaluate(PRESSES, [0])
    expect(student.step.locator("li.saved")).to_have_count(2)
    bench.kill()
    student.page.evaluate(PRESSES, [7, 14])
    expect(student.page.locator(".banner")).to_contain_text("No connection")
    taken = [float(text.split()[0]) for text in student.step.locator("li.waiting b").all_inner_texts()]
    student.page.goto("about:blank")
    bench.start()
    student.page.goto(bench.url)
    student.page.get_by_role("link", name="to be sent: 2").click()
    expect(student.step.locator("li.saved")).to_have_count(4)
    assert read_point_times(bench, "killed") == [0, *taken]
    assert taken[1] - taken[0] == pytest.approx(7, abs=0.011)

    bench.kill()
    bench.start()
    student.page.evaluate(PRESSES, [21])  # with no reload
    student.expect_step("Grid")
    assert len(read_point_times(bench, "killed")) == 4


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can limit the file size of a running process")
def test_disk_error_marks_lap_unsaved_and_allows_retry(serve, visit):
    bench = serve()
    student = open_stopwatch(bench, visit, "full")
    student.run_and_wait_for_step(student.click_stopwatch)
    room = (bench.directory / "full.jsonl").stat().st_size + 20
    usual = resource.prlimit(bench.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(bench.process.pid, resource.RLIMIT_FSIZE, (room, usual[1]))
    student.click_stopwatch()
    expect(student.step.locator(".notice.bad")).to_contain_text("Free some disk space")
    expect(student.step.locator("li.saved")).to_have_count(2)
    taken = float(student.get_field("lap_2").input_value().split()[0])
    resource.prlimit(bench.process.pid, resource.RLIMIT_FSIZE, usual)
    student.answer("Drain-down")
    assert read_point_times(bench, "full") == [0, taken]


def test_concurrent_pages_stay_synchronized_and_keep_drafts(bench, visit):
    one = visit(bench)
    one.begin("constant-head", "two", thermometer="keyboard")
    two = visit(bench, "#/session/two.jsonl")
    one.answer("Water")
    two.expect_step("Pipe and plates")
    two.get_field("diameter").fill("26,5")
    one.press("Set-up")
    one.correct("Amend", "misread", temperature="19")
    expect(two.page.locator(".below")).to_contain_text("misread")
    expect(two.get_field("diameter")).to_be_focused()
    two.page.reload()
    expect(two.get_field("diameter")).to_have_value("26,5")
    two.answer("Pipe and plates")
    one.answer("Datum")
    one.expect_step("Grid")
    one.step.locator("form > button").dblclick(delay=150)  # must not accept the head that comes next
    two.expect_step("Head")
    one.page.wait_for_timeout(300)
    assert [list(line["values"]) for line in bench.read_entries("two", "reading")] == [["holes", "hole_diameter"]]


def test_terminal_and_page_alternate_on_one_session(bench, visit, cli):
    path = bench.directory / "turns.jsonl"
    with open_session(path, "porous-wall") as session:
        session.execute(Answer({"temperature": "18"}))
        student = visit(bench, "#/session/turns.jsonl")
        expect(student.page.get_by_role("alert").first).to_contain_text("another labrig is recording")
    student.answer("Sample", wall_area="50")
    student.page.get_by_role("link", name="Start page").click()
    deadline = time.monotonic() + 60
    while (done := cli("record", "porous-wall", path, input="120\n30\n2\n")).returncode and time.monotonic() < deadline:
        time.sleep(0.2)  # until the server has let go of it
    assert "Saved point 1" in done.stdout, done.stderr
    student.page.get_by_role("link", name="turns.jsonl").click()
    expect(student.row(1)).to_contain_text("120")


def test_strip_chart_window_is_bounded(bench, visit):
    kept = visit(bench).page.evaluate("""async () => {
        const {Strip} = await import("/static/js/strip.js");
        const strip = new Strip(0.1);
        for (let second = 0; second < 4 * 3600; second += 10)
            strip.add(Array.from({length: 100}, (_, i) => [second + i / 10, Math.sin(i)]), second + 10);
        return strip.chart.data[0];
    }""")
    assert len(kept) == 600
    assert kept[0] == 4 * 3600 - 60
