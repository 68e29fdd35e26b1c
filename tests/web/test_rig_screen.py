"""A rig, set up on the page alone, with simulated meters on real ports."""

from datetime import date

from playwright.sync_api import expect

from labrig.instruments.simulated_meter import SimulatedMeter
from labrig.protocol.instrument import load_instrument
from labrig.protocol.rig import load_rig
from tests.web.student import PHONE


def test_new_rig_on_a_phone_starts_a_pump_session(bench, visit):
    student = visit(bench, **PHONE)
    page = student.page
    student.press("Set up a new rig")
    page.get_by_label("Name of the rig").fill("Pump stand")
    page.get_by_label("Experiment").select_option("pump")
    student.get_field("geometry.suction_diameter").fill("-32")
    student.get_field("geometry.discharge_diameter").fill("25")
    expect(student.get_error_message("geometry.suction_diameter")).to_contain_text("must be greater than 0")
    assert page.get_by_alt_text("Diagram of the rig").evaluate("image => image.naturalWidth") > 0
    student.get_field("geometry.suction_diameter").fill("32")
    student.get_field("geometry.suction_diameter limit").fill("0,1")
    student.get_field("geometry.gauge_height").fill("25 cm")
    page.locator("[name='instrument torque']").select_option(label="Another instrument…")
    student.get_field("meters.meter-1.channels.torque.accuracy").fill("0.02 N·m")
    page.locator("[name='instrument volume']").select_option('["driver","volumetric-tank","volume"]')
    page.locator("[data-meter=volumetric-tank] summary").click()
    scale = "meters.volumetric-tank.calibration.volume.scale"
    student.get_field(scale).fill("102")
    student.get_field("meters.volumetric-tank.calibration.volume.due").fill("2035-03-01")
    expect(student.get_error_message(scale)).to_contain_text("usually close to 1")
    page.reload()
    student.press("Save the rig")
    student.press("Correct it")
    expect(student.get_field(scale)).to_be_focused()
    assert student.is_within_screen_width()
    assert not (bench.directory / "pump-stand.toml").exists()
    student.get_field(scale).fill("1,02")
    student.press("Save the rig")
    student.press("Record with this rig")

    rig = load_rig(bench.directory / "pump-stand.toml")
    assert rig.geometry == {"suction_diameter": "32 ± 0,1 mm", "discharge_diameter": "25 mm", "gauge_height": "25 cm"}
    calibration = rig.meters["volumetric-tank"].calibration["volume"]
    assert (calibration.scale, calibration.due) == (1.02, date(2035, 3, 1))
    assert rig.meters["meter-1"].instrument.channels["torque"].accuracy == "0.02 N·m"
    expect(page.get_by_role("button", name="Begin")).to_be_focused()
    page.keyboard.press("Enter")
    expect(page.locator(".title")).to_contain_text("pump")
    student.expect_step("Water")
    [session] = bench.directory.glob("pump-*.jsonl")
    assert "Pump stand" in session.read_text("utf-8").splitlines()[0]


def test_meter_detection_and_live_test_preserve_file_comments(serve, directory, visit):
    with SimulatedMeter(load_instrument("thermometer"), lambda _: 18.5, transport="socket") as meter:
        (directory / "ports.toml").write_text(f"[meters.thermometer]\nport = '{meter.port}'\n")
        (directory / "mine.toml").write_text("# by the window\n[geometry]\n")
        student = visit(serve(), "#/rig/mine.toml")
        page = student.page
        page.get_by_label("Experiment").select_option("water-friction")
        student.press("Find out what is on a port")
        page.locator("dialog [name=port]").select_option(meter.port)
        student.press("Listen")
        expect(page.locator("dialog .trial")).to_contain_text("18.5 °C")
        student.press("Add this meter")
        expect(page.locator("[data-meter]")).to_contain_text("measures nothing")
        page.locator("[name='instrument temperature']").select_option(label="Instrument 1")
        expect(page.locator("[data-meter]")).not_to_contain_text("measures nothing")
        student.press("Test the meter")
        expect(page.locator(".trial")).to_contain_text("18.5 °C")
        student.press("Save the rig")
        student.press("Record with this rig")
        student.press("Begin")
        expect(student.step.locator(".value").first).to_have_text("18.5")
    assert (directory / "mine.toml").read_text("utf-8").startswith("# by the window\n")
