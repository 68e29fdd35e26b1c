"""From readings to an understood result and a report, in a real browser. All the readings are synthetic."""

import io
import math
import re
import shutil

import pytest
from PIL import Image
from playwright.sync_api import expect
from pypdf import PdfReader

from labrig.core.resources import get_data_directory
from tests.web.student import PHONE

LAPTOP = {"viewport": {"width": 1366, "height": 768}}


def test_pump_session_on_a_phone(serve, visit):
    student = visit(serve(), **PHONE)
    page = student.page
    student.begin("pump")
    student.answer("Water", temperature="20")
    student.answer("Pump", suction_diameter="25", discharge_diameter="25", gauge_height="0")

    def record_point(pressure, torque, volume):
        student.answer("Pressures", suction_pressure="-10", discharge_pressure=str(pressure))
        student.answer("Drive", speed="2850", torque=str(torque))
        if student.step.locator("details:not([open])").count():
            student.step.get_by_text("Type the time instead").tap()
        student.answer("Flow rate", time="30")
        student.save(volume=str(volume))
        student.expect_step("Pressures")

    record_point(170, 0.64, 0)
    record_point(150, 0.8, 21)
    record_point(120, 0.09, 36)  # a slip for 0.9
    expect(student.step.locator(".status")).to_have_attribute("data-kind", "alarm")
    page.reload()
    expect(page.locator(".alerts .bad")).to_contain_text("more power than is put in")
    student.press("Point 3")
    student.correct("Amend", "misread", torque="0.9")
    expect(page.locator(".alerts .bad")).to_have_count(0)
    record_point(70, 0.9, 48)
    expect(page.locator(".summary")).to_contain_text("best efficiency")

    student.row(3).locator(".main button").tap()
    efficiency = 130e3 * 36e-3 / 30 / (0.9 * 2850 * math.tau / 60)
    shown = page.locator("dialog .headline").inner_text()
    assert float(re.search(r"η = ([\d.]+)", shown)[1]) == pytest.approx(100 * efficiency, abs=0.1)
    expect(page.locator(".bars li").first).to_be_visible()
    assert page.locator("dialog").evaluate("it => it.scrollWidth <= it.clientWidth")
    student.press("Close")
    assert student.is_within_screen_width()

    student.press("Finish")
    page.get_by_label("Author").fill("A. Student")
    assert student.is_within_screen_width()
    text = " ".join(item.extract_text() for item in PdfReader(student.download("Report as PDF").path()).pages)
    assert all(words in text for words in ("A. Student", "Characteristics of a pump", "misread"))


def test_lower_bound_is_shown_and_result_opens_by_keyboard(bench, visit):
    shutil.copy(get_data_directory("sample_runs") / "air-friction-synthetic.jsonl", bench.directory / "air.jsonl")
    head = "protocol,water-friction\ndiameter,20 ± 0.2 mm\nlength,2 ± 0 m\ntemperature,20 ± 0 °C\n\n"
    (bench.directory / "bare.csv").write_text(head + "flow [L/s],dp [Pa]\n0.2,600\n0.3,1230\n", "utf-8")
    student = visit(bench, "#/session/air.jsonl", **LAPTOP)
    page, keys = student.page, student.page.keyboard
    expect(page.locator(".plot .band").first).to_be_visible()
    assert page.locator(".points .scroller").evaluate("it => it.scrollWidth <= it.clientWidth")
    page.get_by_text("Each law and claim").click()
    expect(page.locator(".below li", has_text="Against Altshul's law")).to_have_count(1)

    page.goto(f"{bench.url}/#/sheet/bare.csv")
    expect(student.row(7).locator(".main .at-least")).to_contain_text("± ≥")
    expect(page.locator(".points .notice")).to_contain_text(re.compile("only a lower bound.*flow rate"))
    page.locator(".points .scroller").focus()
    keys.press("Tab")
    keys.press("Enter")
    expect(page.locator("dialog .headline")).to_contain_text(re.compile("λ = .*lower bound"))
    expect(page.locator(".bars li").first).to_contain_text(re.compile("Pipe bore.*100.0 %"))
    keys.press("Tab")
    keys.type("Reynolds")
    expect(page.locator("dialog .headline")).to_contain_text("Re = ")
    expect(page.locator("dialog mfrac").first).to_be_visible()
    keys.press("Escape")
    expect(student.row(7).locator(".main button")).to_be_focused()


def test_discussion_and_title_page_persist_in_the_browser(bench, visit):
    for name in ("wall.csv", "next.csv"):
        shutil.copy(get_data_directory("sample_runs") / "porous-wall-synthetic.csv", bench.directory / name)
    student = visit(bench, "#/sheet/wall.csv", **LAPTOP)
    page = student.page
    student.press("Report")
    page.get_by_text("Title page", exact=True).click()
    page.get_by_label("Institution").fill("Hill College")
    page.get_by_label("Your discussion").fill("The flow is *not* <laminar>.")
    file = page.locator("input[type=file]")
    file.set_input_files({"name": "notes.png", "mimeType": "image/png", "buffer": b"text"})
    expect(page.locator(".writing .refusal")).to_contain_text("notes.png: this is not a PNG")
    Image.new("RGB", (40, 30), "teal").save(photo := io.BytesIO(), "JPEG")
    file.set_input_files({"name": "rig.jpg", "mimeType": "image/jpeg", "buffer": photo.getvalue()})
    expect(page.get_by_label("Your discussion")).to_have_value(re.compile("picture-"))
    page.keyboard.type("Our sample")

    page.reload()
    student.press("Show the report")
    expect(page.locator(".pages img").first).to_have_js_property("naturalWidth", 992)
    html = student.download("Report as HTML").path().read_text("utf-8")
    assert all(item in html for item in ("Hill College", "<em>not</em>", "&lt;laminar&gt;", "Our sample", "image/jpeg"))

    page.goto(f"{bench.url}/#/report/next.csv")
    expect(page.get_by_label("Your discussion")).to_have_value("")
    expect(page.get_by_label("Institution")).to_have_value("Hill College")
