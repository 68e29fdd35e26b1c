"""What a student does on the page, by the words that it shows."""

import re

from playwright.sync_api import expect

expect.set_options(timeout=30_000)

PHONE = {"viewport": {"width": 390, "height": 844}, "has_touch": True, "is_mobile": True}


class Student:
    def __init__(self, page):
        self.page = page
        self.step = page.locator(".step")

    def begin(self, protocol, name="run", **ports):
        expect(self.page.locator(".options")).to_be_visible()
        if self.page.locator(".folded").count():
            self.page.locator(".unfold").click()
        self.page.locator(f"input[value='{protocol}']").check()
        for meter, port in ports.items():
            self.page.locator(f"select[name='{meter}']").select_option(port)
        self.page.get_by_label("Name of the session").fill(name)
        self.press("Begin")
        expect(self.step).to_be_visible()

    def press(self, name):
        dialog = self.page.locator("dialog[open]")
        (dialog if dialog.count() else self.page).get_by_role("button", name=name, exact=True).click()

    def expect_step(self, title):
        expect(self.step.locator("h2")).to_have_text(title)

    def get_field(self, name):
        return self.page.locator(f"input[name='{name}']:visible")

    def get_error_message(self, name):
        return self.page.locator(f".field:has(input[name='{name}']) .refusal:visible")

    def save(self, **values):
        for name, text in values.items():
            self.get_field(name).fill(text)
        self.step.locator("form > button").click()

    def answer(self, title, **values):
        """Save a step, with what it offers unless `values` say otherwise."""
        self.expect_step(title)
        self.run_and_wait_for_step(lambda: self.save(**values))

    def capture(self):
        self.run_and_wait_for_step(lambda: self.press("Capture"))

    def run_and_wait_for_step(self, do):
        """Do something that is saved, and wait for what comes next."""
        heading = self.step.locator("h2").element_handle()
        do()
        heading.wait_for_element_state("hidden")
        expect(self.step.locator(".status")).to_have_attribute("data-kind", re.compile("good|alarm"))

    def click_stopwatch(self):
        """The stopwatch takes two presses in quick succession for one."""
        self.page.wait_for_timeout(400)
        self.page.locator(".watch").click()

    def correct(self, how, reason=None, **values):
        """In the dialog that is open."""
        dialog = self.page.locator("dialog[open]")
        dialog.locator(".pill", has_text=how).click()
        for name, text in values.items():
            self.get_field(name).fill(text)
        if reason is not None:
            dialog.get_by_role("textbox").last.fill(reason)
        dialog.locator("form > button:visible").click()

    def row(self, number):
        return self.page.locator(f"tr[data-point='{number}']")

    def download(self, label):
        if "#/report/" not in self.page.url:
            self.press("Report")
        with self.page.expect_download(timeout=120_000) as coming:
            self.press(label)
        return coming.value

    def is_within_screen_width(self):
        return self.page.evaluate("document.documentElement.scrollWidth <= screen.width")

    def set_up_drain_down(self):
        self.capture()
        self.answer("Pipe and plates")
        self.answer("Tank")
        self.answer("Datum")

    def prepare_drain_down(self, grid):
        self.expect_step("Grid")
        self.press(grid)
        self.answer("Grid")
        self.answer("Drain-down", marks="80 70 60 50")

    def record_drain_down(self, grid):
        """With the simulator's times."""
        self.prepare_drain_down(grid)
        if self.step.locator("details:not([open])").count():
            self.step.get_by_text("Type the time instead").click()
            expect(self.get_field("lap_1")).to_be_focused()
        for _ in range(4):
            self.answer("Drain-down")
