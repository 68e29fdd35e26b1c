"""Choices, slips and going back, on the page of a real bench."""

from playwright.sync_api import expect

from labrig.session.reader import read_session
from tests.web.student import PHONE


def test_unmeasured_values_are_not_recorded(serve, visit, directory):
    student = visit(serve(), **PHONE)
    student.begin("flow-meter")
    student.save(temperature="180")
    expect(student.get_error_message("temperature")).to_contain_text("not liquid")
    student.run_and_wait_for_step(lambda: student.save(temperature="18"))

    student.save()
    expect(student.step.locator(".refusal:visible")).to_have_count(1)
    student.press("Venturi tube")
    student.run_and_wait_for_step(lambda: student.page.keyboard.press("Enter"))
    student.save(diameter="0.026", throat_diameter="0.016")
    expect(student.step.locator(".question")).to_contain_text("0.026 mm is unusual")
    student.run_and_wait_for_step(lambda: student.save(diameter="26", throat_diameter="16"))

    student.run_and_wait_for_step(lambda: student.save(h_1="400", h_2="150"))
    student.step.get_by_text("Type the time instead").click()
    student.run_and_wait_for_step(lambda: student.save(time="30"))
    student.get_field("volume").fill("140")
    student.save()
    expect(student.step.locator(".status")).to_have_text("Saved, but the result cannot be right")
    expect(student.get_field("h_1")).to_have_value("")
    student.run_and_wait_for_step(lambda: student.press("Back"))
    expect(student.get_field("volume")).to_have_value("140")
    student.run_and_wait_for_step(lambda: student.save(volume="14"))
    student.press("Finish")
    expect(student.page.locator("main")).to_contain_text("Every reading is saved in run.jsonl")
    student.press("Back to the results")
    for _ in range(3):
        student.get_field("h_2").press("Enter")
    expect(student.get_error_message("h_1")).not_to_be_empty()
    run = read_session(directory / "run.jsonl")
    assert (run.tags["meter"], run.columns["volume"].values.tolist()) == (["venturi"], [0.014])


def test_options_are_shown_in_the_language_of_the_page(serve, visit, directory):
    student = visit(serve("--simulate"), locale="ru-RU")
    student.page.locator("input[value='weir']").check()
    student.page.locator("form:has(input[value='weir']) button.primary").click()
    options = student.step.locator(".field .pill")
    expect(options).to_have_count(2)
    assert not any(text.isascii() for text in options.all_inner_texts())
    options.first.click()
    student.run_and_wait_for_step(student.save)
    expect(student.get_field("width")).to_have_value("50")


def test_last_experiment_is_visible_on_a_phone(bench, visit):
    student = visit(bench, **PHONE)
    student.begin("porous-wall", "last-time")
    student.page.locator("a.home").click()
    expect(student.page.locator(".option:visible")).to_contain_text("porous wall")
    expect(student.page.locator(".option:visible")).to_be_in_viewport()
    student.begin("weir", "this-time")


def test_result_and_verdict_fit_a_narrow_viewport(serve, visit):
    student = visit(serve(), locale="ru-RU", **PHONE | {"viewport": {"width": 360, "height": 740}})
    student.page.locator("input[value='water-friction']").check()
    student.page.locator("form:has(.options) button.primary").click()
    for values in [{"temperature": "18"}, {"diameter": "16"}, {"length": "2"}, {}, {"h_*": "400 100"}]:
        student.run_and_wait_for_step(lambda values=values: student.save(**values))
    student.step.locator(".pill").last.click()
    student.run_and_wait_for_step(lambda: student.save(flow="0,27"))
    expect(student.step.locator(".status .chip").first).to_be_visible()
    assert student.is_within_screen_width()


def test_sign_button_enters_a_negative_reading(serve, visit):
    student = visit(serve(), **PHONE)
    student.begin("pump", "signs")
    student.run_and_wait_for_step(lambda: student.save(temperature="18"))
    expect(student.step.locator(".entry:has([name='suction_diameter']) .sign")).to_have_count(0)
    student.run_and_wait_for_step(
        lambda: student.save(suction_diameter="32", discharge_diameter="25", gauge_height="0.2")
    )
    sign, suction = student.step.locator(".sign").first, student.get_field("suction_pressure")
    sign.tap()
    student.page.keyboard.type("4")
    expect(suction).to_have_value("-4")
    sign.tap()
    expect(suction).to_have_value("4")
    sign.dblclick()  # two quick presses are two presses: only what saves takes them for one
    expect(suction).to_have_value("4")
