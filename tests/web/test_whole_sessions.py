"""Experiments from the start page to the report, in a real browser."""

import io
import re
from itertools import cycle, repeat
from pathlib import Path

import openpyxl
import pytest
from playwright.sync_api import expect
from pypdf import PdfReader

import labrig
from labrig.instruments.simulated_meter import SimulatedMeter
from labrig.protocol.instrument import load_instrument
from tests.web.student import PHONE

WEIR = """
title = "Flow over a weir"
method = "formulas"
quantities = ["head", "volume", "time"]
show = ["flow", "weir_coefficient"]
instruments = { width = "tape", head = "piezometer", volume = "volumetric-tank", time = "stopwatch" }
own.width = { title = "width of the weir", symbol = "b", unit = "mm", geometry = true }
steps = [
    { title = "Weir", kind = "setup", read = ["width"] },
    { title = "Overflow", say = "Let it <i>settle</i>.", read = ["head", "time", "volume"] },
]
translations.ru = { "Overflow" = "Перелив" }

[own.weir_coefficient]
title = "weir coefficient"
symbol = "m_w"
formula = "flow / (width * sqrt(2 * gravity) * head^1.5)"
"""


def read_contents(download):
    return Path(download.path()).read_bytes()


def extract_pdf_text(download):
    return " ".join(page.extract_text() for page in PdfReader(download.path()).pages)


def test_air_friction_with_a_reload_and_an_unplug(bench, visit):
    student = visit(bench)
    page = student.page
    student.begin("air-friction", "air")
    expect(student.step.locator(".readout .value").first).to_have_text(re.compile(r"^20\.\d$"))
    expect(student.step.locator(".readout .chip").first).to_have_text("settled")
    student.capture()
    student.answer("Room", air_pressure="1013")
    student.save(section_length="0,5", sections="two")
    expect(student.get_error_message("sections")).to_contain_text('"two" is not a number')
    student.answer("Sections", sections="2")
    student.answer("Pipe")
    student.capture()

    student.answer("Damper")
    student.capture()
    student.capture()
    page.reload()
    expect(student.step.locator("li.saved")).to_contain_text("Pressure drop 1")
    student.capture()
    expect(student.row(1)).to_contain_text("±")

    student.answer("Damper")
    student.capture()
    student.step.get_by_role("button", name="Unplug").click()
    expect(student.step.locator(".readout .chip")).to_have_text("disconnected")
    expect(student.step.locator(".readout .value")).to_have_text("–")
    student.press("Capture")
    expect(student.get_error_message("dp_1")).to_contain_text("testo-512")
    student.answer("Pressure drop", dp_1="4,6 Pa")
    student.press("Plug in")
    expect(student.step.locator(".link-state")).to_have_text("connected")
    student.capture()

    expect(page.locator(".plot .point")).to_have_count(2)
    expect(page.locator(".plot figcaption")).to_contain_text("Altshul's law, ±10 %")
    expect(page.locator(".latest")).to_contain_text("Altshul's law")
    result = labrig.reduce(bench.directory / "air.jsonl")
    shown = [float(x) for x in student.row(2).locator(".main").inner_text().replace("≥", "").split(" ± ")]
    assert shown[0] == pytest.approx(result.table.friction_factor[1], abs=shown[1] / 10)
    assert shown[1] == pytest.approx(result.table.friction_factor_U95[1], rel=0.05)
    assert [line["state"] for line in bench.read_entries("air", "gap")] == ["lost", "back"]

    student.press("Report")
    page.get_by_label("Author").fill("A. Student")
    text = extract_pdf_text(student.download("Report as PDF"))
    assert "A. Student" in text
    assert "Friction loss of air" in text
    assert openpyxl.load_workbook(io.BytesIO(read_contents(student.download("Excel workbook"))))["Results"].max_row == 3
    assert read_contents(student.download("Session file")) == (bench.directory / "air.jsonl").read_bytes()


def test_drain_down_on_a_phone_with_a_reload_and_an_unplug(bench, visit):
    student = visit(bench, **PHONE)
    page = student.page
    assert student.is_within_screen_width()
    student.begin("drain-down", "drain")
    student.press("Unplug")
    expect(student.get_field("temperature")).to_be_visible()
    student.press("Plug in")
    expect(student.step.locator(".link-state")).to_have_text("connected")
    student.set_up_drain_down()
    student.record_drain_down("bare pipe")

    student.prepare_drain_down("4x6")  # timed far too quickly, and so repeated
    student.run_and_wait_for_step(page.locator(".watch").tap)
    page.reload()
    expect(page.locator(".watch")).to_have_class(re.compile("running"))
    for _ in range(3):
        page.wait_for_timeout(400)
        student.run_and_wait_for_step(page.locator(".watch").tap)
    student.expect_step("Grid")
    times = [line["values"]["time"]["si"] for line in bench.read_entries("drain", "point")[4:]]
    assert times[0] == 0 < times[1] < times[2] < times[3]
    expect(page.locator(".latest .notice").first).to_be_visible()
    student.press("Repeat the last point")
    expect(page.locator("tr.excluded")).to_have_count(4)

    student.record_drain_down("4x6")
    expect(student.row(12).locator(".chip")).to_contain_text("agrees")
    expect(page.locator(".plot figcaption")).to_contain_text("power law (2016)")
    assert student.is_within_screen_width()
    page.get_by_role("button", name="Русский").click()
    student.expect_step("Решётка")
    expect(student.row(12)).to_contain_text(re.compile(r"\d,\d ± ≥?\d,\d"))
    assert student.is_within_screen_width()
    student.press("Отчёт")
    assert "Сопротивление решёток" in extract_pdf_text(student.download("Отчёт в PDF"))


def test_custom_protocol_by_keyboard_only(bench, visit):
    (bench.directory / "weir.toml").write_text(WEIR, "utf-8")
    student = visit(bench)
    page, keys = student.page, student.page.keyboard
    expect(page.locator("input[value='weir.toml']")).to_be_checked()
    while page.evaluate("document.activeElement.type") != "text":
        keys.press("Tab")
    keys.type("lab 20/12\n")
    expect(page.locator("main")).to_contain_text('cannot have "/" in it')
    page.get_by_label("Name of the session").fill("weir")
    keys.press("Enter")
    student.expect_step("Weir")
    student.run_and_wait_for_step(lambda: keys.type("100\n"))
    expect(student.step).to_contain_text("Let it <i>settle</i>.")
    student.run_and_wait_for_step(lambda: keys.type("4\n"))
    keys.press("Space")
    page.wait_for_timeout(400)
    student.run_and_wait_for_step(lambda: keys.press("Space"))
    student.run_and_wait_for_step(lambda: keys.type("2\n"))

    (reading,) = (line["values"]["time"] for line in bench.read_entries("weir", "reading") if "time" in line["values"])
    coefficient = 2e-3 / reading["si"] / (0.1 * (2 * 9.80665) ** 0.5 * 0.04**1.5)
    value, error = map(float, student.row(1).locator(".main").inner_text().replace("≥", "").split(" ± "))
    assert value == pytest.approx(coefficient, abs=error / 10)
    student.run_and_wait_for_step(lambda: keys.type("5\n"))
    expect(page.locator(".watch")).to_be_focused()
    student.run_and_wait_for_step(lambda: keys.type("28,9\n"))
    assert bench.read_entries("weir", "reading")[-1]["values"]["time"]["si"] == 28.9
    student.run_and_wait_for_step(lambda: keys.type("2\n"))
    student.run_and_wait_for_step(lambda: keys.type("6\n"))
    expect(student.get_field("time")).to_be_focused()
    student.run_and_wait_for_step(lambda: keys.type("20\n"))
    student.run_and_wait_for_step(lambda: keys.type("2\n"))
    russian = visit(bench, "#/session/weir.jsonl", locale="ru-RU")
    russian.expect_step("Перелив")
    russian.answer("Перелив", head="4,125")  # not ambiguous where the comma is the decimal mark
    assert bench.read_entries("weir", "reading")[-1]["values"]["head"]["si"] == 0.04125


@pytest.mark.parametrize("protocol", ["water-friction", "constant-head", "local-loss", "porous-wall"])
def test_remaining_protocols_record_point(bench, visit, protocol):
    student = visit(bench)
    student.begin(protocol, protocol, thermometer="keyboard")
    for _ in range(12):
        if student.step.locator("details:not([open])").count():
            student.step.locator("summary").click()
        if student.step.get_by_role("button", name="4x4").count():
            student.press("4x4" if protocol == "local-loss" else "bare pipe")
        student.run_and_wait_for_step(student.save)
        if student.row(1).count():
            break
    expect(student.row(1)).to_contain_text("±")
    expect(student.page.locator(".panels > svg").first.locator(".point")).to_have_count(1)


def test_rig_meter_uses_its_port_and_can_switch_to_keyboard(serve, directory, visit):
    temperatures = repeat(23.4)

    def read(channel):
        return next(temperatures) if channel == "temperature" else 0.5

    with SimulatedMeter(load_instrument("testo-625"), read) as meter:
        rig = directory.parent / "duct.toml"
        rig.write_text(f"[meters.room]\ndriver = 'testo-625'\nport = '{meter.port}'\n")
        bench = serve("--rig", rig)
        student = visit(bench)
        expect(student.page.locator("select[name=room]")).to_have_value(meter.port)
        student.begin("air-friction")
        expect(student.step.locator(".value").first).to_have_text("23.4")
        meter.unplug()
        expect(student.step.locator(".link-state").first).to_have_text("disconnected")
        meter.plug_in()
        expect(student.step.locator(".value").first).to_have_text("23.4")

        temperatures = cycle(range(20, 60))
        expect(student.step.locator(".readout .chip").first).to_have_text("drifting")
        temperatures = repeat(500)
        expect(student.step.locator(".readout .chip").first).to_have_text("over range")
        expect(student.step.locator(".value").first).to_have_text("–")

        student.press("Meters")
        student.page.locator("select[name=room]").select_option("keyboard")
        student.press("Connect")
        expect(student.page.locator(".readout")).to_have_count(0)
        bench.kill()
        bench.start()
        student.page.reload()
        student.save(temperature="200")
        expect(student.step).to_contain_text("outside the range of room")
        assert bench.read_entries("run", "set") == []
        student.run_and_wait_for_step(lambda: student.press("It is right, keep it"))
        assert bench.read_entries("run", "set")[0]["values"]["temperature"]["si"] == 200
        assert not bench.read_entries("run", "session")[0]["synthetic"]


def test_corrections_require_reasons_and_are_escaped(bench, visit):
    markup = "<img src=x onerror=alert(1)>"
    with labrig.record(bench.directory / "fix.jsonl", "water-friction", diameter="20 mm", length="2 m") as session:
        for loss in ("62 mm", "620 mm"):
            session.add(flow="0.2 L/s", head_loss=loss, temperature="20 °C", label=f"{markup} {loss}")
    student = visit(bench)
    page = student.page
    page.get_by_role("link", name="fix.jsonl").click()
    expect(student.row(2)).to_contain_text("disagrees")
    student.press("Point 2")
    student.correct("Amend", "", head_loss="6x")
    expect(student.get_error_message("head_loss")).to_contain_text("is not a number")
    student.correct("Amend", "", head_loss="62,5")
    expect(page.locator("dialog")).to_contain_text("needs a reason")
    student.correct("Amend", markup)
    expect(student.row(2).locator(".chip")).to_have_text(re.compile("^agrees"))

    student.press("Point 1")
    student.correct("Exclude", markup)
    expect(student.row(1)).to_contain_text(f"left out {markup}")
    expect(page.locator(".plot .point")).to_have_count(1)
    student.press("Point 1")
    student.correct("Put back", "it was good")
    expect(page.locator(".plot .point")).to_have_count(2)
    student.press("Point 1")
    student.correct("Note", f"air in the tube {markup}")
    expect(page.locator(".below")).to_contain_text(f"Point 1: air in the tube {markup}")
    student.press("Set-up")
    student.correct("Amend", "misread", length="4")
    expect(student.row(1)).to_contain_text("disagrees")

    assert page.locator("main img").count() == 0
    assert [line["values"] for line in bench.read_entries("fix", "amend")] == [
        {"head_loss": {"si": 0.0625, "shown_in": "mm", "text": "62,5 mm"}},
        {"length": {"si": 4.0, "shown_in": "m", "text": "4 m"}},
    ]


def test_implausible_correction_is_saved_only_after_confirmation(bench, visit):
    labrig.record(bench.directory / "bore.jsonl", "water-friction", diameter="20 mm", length="2 m").close()
    student = visit(bench)
    student.page.get_by_role("link", name="bore.jsonl").click()
    student.press("Set-up")
    student.correct("Amend", "misread", diameter="0.016")
    dialog = student.page.locator("dialog")
    expect(dialog).to_contain_text("0.016 mm is unusual")
    assert bench.read_entries("bore", "amend") == []
    dialog.get_by_role("button", name="It is right, keep it").click()
    expect(dialog).to_have_count(0)
    assert [line["values"]["diameter"]["text"] for line in bench.read_entries("bore", "amend")] == ["0.016 mm"]
