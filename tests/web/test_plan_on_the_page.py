"""The plan before the first point, and the advice after a poor one, in a real browser."""

from playwright.sync_api import expect


def test_advice_replaces_the_plan_after_an_uncertain_point(bench, visit):
    student = visit(bench)
    page, plan = student.page, student.page.locator(".plan")
    student.begin("weir", "planned")
    student.answer("Notch")
    student.answer("Angle of the notch")
    expect(plan).to_be_hidden()
    student.answer("Zero of the gauge")
    expect(plan).to_contain_text("will run from 2.3 % at H = 50 mm to 4.5 % at H = 20 mm")
    expect(plan.locator("figure")).to_be_hidden()
    plan.locator("summary").click()
    expect(plan.locator("figcaption")).to_contain_text("target", ignore_case=True)

    student.answer("Head over the crest", head="50")
    student.step.get_by_text("Type the time instead").click()
    student.answer("Flow rate", time="0.6")
    student.answer("Flow rate", volume="0.48")
    expect(page.locator(".advice")).to_contain_text("Collect for at least 2 s")
    expect(plan).to_be_hidden()
    student.answer("Head over the crest", head="50")
    if student.step.locator("details:not([open])").count():
        student.step.get_by_text("Type the time instead").click()
    student.answer("Flow rate", time="30")
    student.answer("Flow rate", volume="24")
    expect(page.locator(".headline")).to_contain_text("agrees")
    expect(page.locator(".advice")).to_be_hidden()
