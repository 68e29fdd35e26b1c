"""A messy sheet, taken to its results on the page alone. All the sheets are synthetic."""

import io
import math

import openpyxl
import pytest
from playwright.sync_api import expect

import labrig
from tests.web.student import PHONE

HEAD = "diameter,20 mm\nlength,2 m\ntemperature,20 °C\n\n"


def compute_friction_factor(flow, dp, bore=0.02):
    return dp * bore / 2 * 2 / (998.2 * (flow / (math.pi * bore**2 / 4)) ** 2)


def get_shown_value(student, row):
    return float(student.row(row).locator(".main").inner_text().split(" ± ")[0])


def get_cell_center(page, cell):
    box = page.locator(f"[data-cell={cell}]").bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def wait_until_idle(page):
    expect(page.locator(".sheet:not([aria-busy]) [data-cell]").first).to_be_visible()
    expect(page.locator("dialog")).to_have_count(0)


def open_sheet(bench, visit, name, text=None, protocol="water-friction", **device):
    if text:
        (bench.directory / name).write_text(text, "utf-8")
    student = visit(bench, f"#/sheet/{name}", **{"viewport": {"width": 1366, "height": 1000}, **device})
    student.page.get_by_label("Experiment").select_option(protocol)
    wait_until_idle(student.page)
    return student


def apply(student, **fields):
    """In the dialog that is open."""
    for name, text in fields.items():
        control = student.page.locator(f"dialog [name='{name}']")
        (control.select_option if name in ("meaning", "quantity", "repeats") else control.fill)(text)
    student.press("Apply")


def test_column_mapping_produces_a_recipe_that_the_command_accepts(bench, visit):
    table = "temperature;20 °C\nlength;2 m\n\nQ [L/s];Scale;who\n0,2;62;<b>x</b>\n0,3;l26;y\n0,4;210;y\n"
    student = visit(bench, viewport={"width": 1366, "height": 1000})
    page = student.page
    expect(page.locator(".drop").first).to_be_visible()
    files = page.evaluate_handle(
        "text => { const it = new DataTransfer(); it.items.add(new File([text], 'мой лист.csv')); return it }", table
    )
    page.locator(".drop").first.dispatch_event("drop", {"dataTransfer": files})
    expect(page.locator(".trouble")).to_contain_text("Choose the experiment")
    page.get_by_label("Experiment").select_option("water-friction")
    wait_until_idle(page)
    expect(page.locator("[data-cell=C5]")).to_have_text("<b>x</b>")

    page.mouse.click(*get_cell_center(page, "B4"))
    apply(student, meaning=" own", name="scale")
    expect(page.locator(".trouble")).to_contain_text("No formula uses scale yet")
    page.locator(".trouble button").click()
    apply(student, formula="dp = 9.81 [Pa] * n")
    expect(page.locator("dialog form > .refusal")).to_contain_text('no quantity "n"')
    student.get_field("formula").fill("drop = scale")
    expect(page.locator("dialog .notice")).to_contain_text("drop is no quantity")
    apply(student, formula="dp = 9.81 [Pa] * scale * sqrt(lenght / length)")  # told before the bad cell is
    expect(page.locator("dialog form > .refusal")).to_contain_text('Did you mean "length"?')
    expect(page.locator("dialog .notice")).to_be_hidden()
    apply(student, formula="dp = 9.81 [Pa] * scale")
    expect(page.locator("[data-cell=B6]")).to_have_class("cell fault")
    assert "--" not in page.locator("main").inner_text()
    student.press("Leave out this point")
    student.get_field("diameter").fill("-20")
    student.get_field("diameter limit").fill("0,05")
    student.press("Apply")
    expect(page.locator(".trouble .refusal")).to_contain_text("must be greater than 0")
    student.get_field("diameter").fill("20")
    page.keyboard.press("Enter")
    expect(student.row(5)).to_contain_text("agrees")

    student.press("dp = 9.81 [Pa] * scale")
    apply(student, formula="dp = 9.81 [Pa] * scael")
    expect(page.locator("dialog form > .refusal")).to_contain_text('Did you mean "scale"?')
    page.reload()
    assert get_shown_value(student, 5) == pytest.approx(compute_friction_factor(0.2e-3, 62 * 9.81), rel=0.01)
    assert student.download("Report as PDF").path().read_bytes().startswith(b"%PDF")
    workbook = openpyxl.load_workbook(io.BytesIO(student.download("Excel workbook").path().read_bytes()))
    head, *rows = workbook["Results"].values
    column = head.index("friction_factor")
    by_hand = [compute_friction_factor(0.2e-3, 62 * 9.81), compute_friction_factor(0.4e-3, 210 * 9.81)]
    assert [row[column] for row in rows] == pytest.approx(by_hand, rel=0.001)
    student.press("Back to the results")
    student.press("Save the recipe")
    apply(student, recipe="scales")
    expect(page.get_by_text("Saved as scales.toml")).to_be_visible()
    result = labrig.reduce(bench.directory / "мой лист.csv", recipe=bench.directory / "scales.toml")
    assert list(result.run.row_numbers) == [5, 7]
    assert (bench.directory / "мой лист.csv").read_text("utf-8") == table

    (bench.directory / "other.csv").write_text(table.replace("62", "70").replace("l26", "126"), "utf-8")
    page.goto(f"{bench.address}#/sheet/other.csv")
    expect(page.locator(".title")).to_contain_text("other.csv")
    page.get_by_label("Use a saved recipe").select_option("scales.toml")
    assert get_shown_value(student, 5) == pytest.approx(compute_friction_factor(0.2e-3, 70 * 9.81), rel=0.01)
    expect(student.row(6)).to_be_visible()  # it was left out of the first file only


def test_table_selection_by_mouse_and_keyboard_on_any_worksheet(bench, visit):
    book = openpyxl.Workbook()
    constants = [["diameter", "20 mm"], ["length", "2 m"], ["temperature", "20 °C"], []]
    for name, drop in [("Monday", 600), ("Tuesday", 700)]:
        sheet = book.create_sheet(name)
        for row in [*constants, ["flow [L/s]", "dp [Pa]"], [0.2, drop], [0.3, 1250], [0.4, 2050]]:
            sheet.append(row)
    book.save(bench.directory / "week.xlsx")
    student = open_sheet(bench, visit, "week.xlsx")
    page = student.page
    page.locator(".pill", has_text="Tuesday").click()
    expect(page.locator("[data-cell=B6]")).to_have_text("700")
    page.locator("[name='table 2']").click()
    assert get_shown_value(student, 6) == pytest.approx(compute_friction_factor(0.2e-3, 700), rel=0.01)

    page.mouse.move(*get_cell_center(page, "A5"))
    page.mouse.down()
    page.mouse.move(*get_cell_center(page, "B7"), steps=3)
    page.mouse.up()
    student.press("Read as the table")
    expect(page.locator("tr[data-point]")).to_have_count(2)
    page.locator(".cell-grid").focus()
    page.keyboard.press("Shift+ArrowDown")
    expect(student.get_field("range")).to_have_value("A5:B8")
    student.press("Read as the table")
    expect(page.locator("tr[data-point]")).to_have_count(3)
    page.locator(".cell-grid").press("ArrowDown")
    student.press("Leave out the rows")
    expect(student.row(6)).to_have_count(0)
    student.press("Put back the rows")
    expect(student.row(6)).to_have_count(1)
    student.press("Undo")
    expect(student.row(6)).to_have_count(0)


def test_transposed_table_selection_by_touch(bench, visit):
    text = HEAD + "flow [L/s],0.2,0.3,9\nGauge,600,1250,9\n"
    student = open_sheet(bench, visit, "across.csv", text, **PHONE)
    page = student.page
    page.locator(".cell-grid").scroll_into_view_if_needed()
    page.touchscreen.tap(*get_cell_center(page, "A6"))
    student.get_field("range").fill("A5")
    page.keyboard.press("Enter")
    handle = page.locator(".handle").bounding_box()
    path = [(handle["x"] + 20, handle["y"] + 20), get_cell_center(page, "B6"), get_cell_center(page, "C6")]
    touches = page.context.new_cdp_session(page)
    for kind, (x, y) in zip(["touchStart", "touchMove", "touchMove"], path, strict=True):
        touches.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [{"x": x, "y": y}]})
    touches.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    expect(student.get_field("range")).to_have_value("A5:C6")
    student.press("Read as the table")
    wait_until_idle(page)
    page.get_by_label("Points run across").click()
    page.locator("[name='source 6 Gauge']").click()
    apply(student, meaning="dp")
    expect(page.locator("dialog form > .refusal")).to_contain_text("Give the unit")
    apply(student, unit="Pa")
    wait_until_idle(page)
    expect(page.locator("tr[data-point]")).to_have_count(2)
    assert get_shown_value(student, 3) == pytest.approx(compute_friction_factor(0.3e-3, 1250), rel=0.01)
    assert student.is_within_screen_width()


def test_labelled_columns_and_row_filter(bench, visit):
    text = "d,20 mm\ntemperature,20 °C\n\nQ [L/s],Left,Right,Team\n0.3,0.41,2.96,red\n0.45,0.92,6.66,blue\n"
    student = open_sheet(bench, visit, "fittings.csv", text, "local-loss")
    page = student.page
    for column, label in [("B Left", "elbow"), ("C Right", "globe")]:
        page.locator(f"[name='source {column}']").click()
        page.locator("dialog [name=meaning]").select_option("dp")
        page.locator("dialog summary").click()
        apply(student, unit="kPa", label=label)
        wait_until_idle(page)
    expect(page.locator("tr[data-point] td.label")).to_have_text(["elbow", "elbow", "globe", "globe"])
    page.locator(".cell-grid").scroll_into_view_if_needed()
    page.mouse.click(*get_cell_center(page, "D6"))
    student.press("Only points with “blue”")
    expect(page.locator("tr[data-point] th")).to_have_text(["6", "6"])


def test_long_sheet_fetches_only_visible_cells(bench, visit):
    (bench.directory / "long.csv").write_text("a,b\n" + "".join(f"{n},x{n}\n" for n in range(2, 5001)))
    student = visit(bench, "#/sheet/long.csv")
    page, asked = student.page, []
    expect(page.locator("[data-cell=B2]")).to_have_text("x2")
    page.on("request", lambda item: asked.append(item.url))
    page.locator(".cell-grid").press("ArrowDown")
    page.keyboard.press("Control+End")
    expect(page.locator("[data-cell=B5000]")).to_have_text("x5000")
    assert len(asked) == 1
    assert page.locator("[data-cell]").count() < 50


def test_series_range_is_selected_on_the_plot(bench, visit):
    flows = [0.2 if second < 100 else 0.4 for second in range(201)]
    rows = "".join(f"{second},{flow},{15000 * flow**2:.0f}\n" for second, flow in enumerate(flows))
    student = open_sheet(bench, visit, "log.csv", HEAD + "time [s],flow [L/s],dp [Pa]\n" + rows)
    page = student.page
    box = page.locator(".series-plot .panels").bounding_box()
    page.mouse.move(box["x"] + 0.65 * box["width"], box["y"] + 60)
    page.mouse.down()
    page.mouse.move(box["x"] + 0.85 * box["width"], box["y"] + 60, steps=2)
    page.mouse.up()
    expect(page.locator("tr[data-point]")).to_have_count(1)
    assert 100 < float(student.get_field("from_time").input_value().removesuffix(" s")) < 150
    assert float(page.locator("td.main").inner_text().split()[0]) == pytest.approx(
        compute_friction_factor(0.4e-3, 2400), rel=0.01
    )
    student.get_field("from_time").fill("10")
    page.keyboard.press("Enter")
    expect(page.locator(".told")).to_contain_text("From: 10")
    page.get_by_label("Each steady stretch is a point").click()
    expect(page.locator("tr[data-point]")).to_have_count(2)
    assert "--" not in page.locator("main").inner_text()
