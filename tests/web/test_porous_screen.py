"""A porous pipe, designed on the page alone."""

import math
import shutil

import pytest
from playwright.sync_api import expect

import labrig
from labrig.core.resources import get_data_directory
from tests.web.student import PHONE
from tests.web.test_class_screen import drop_files

SAMPLES = get_data_directory("sample_runs")
KEYS = {"mode": "collect", "length": "3 m", "diameter": "200 mm", "flow": "40 L/s"}
KEYS |= {"wall_coefficient": "600", "wall_exponent": "2", "friction_factor": "0"}


def locate_result(page, name):
    return page.locator(f".answers [data-name={name}] dd")


def test_design_form_validates_solves_and_saves(bench, visit):
    student = visit(bench, **PHONE)
    page = student.page
    student.press("Design a pipe")
    for name, text in {"length": "3", "diameter": "-200", "wall_coefficient": "600", "wall_exponent": "7"}.items():
        student.get_field(name).fill(text)
    student.press("Solve")
    expect(student.get_error_message("flow")).to_have_text("This value is needed.")
    expect(student.get_error_message("diameter")).to_contain_text("nner diameter")
    expect(student.get_error_message("wall_exponent")).to_be_visible()
    for name, text in {"flow": "40", "diameter": "200", "wall_exponent": "2", "friction_factor": "0"}.items():
        student.get_field(name).fill(text)
    student.press("Solve")
    # With m = 2 and no friction, a collector has q max / q min = cosh(4 L / (d √(g A))).
    expected = math.cosh(4 * 3 / 0.2 / math.sqrt(9.80665 * 600))
    expect(locate_result(page, "nonuniformity")).to_have_text(f"{expected:.3f}")
    expect(page.locator(".answer .panels > svg")).to_have_count(3)
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE["viewport"]["width"]

    student.get_field("length").fill("4")
    expect(page.get_by_text("The design has changed")).to_be_visible()
    student.press("Save the design")
    student.get_field("file").fill("mine")
    student.press("Save")
    expect(page.locator(".notice.good")).to_contain_text("mine.toml")
    longer = math.cosh(4 * 4 / 0.2 / math.sqrt(9.80665 * 600))
    assert labrig.solve_porous(bench.directory / "mine.toml").nonuniformity == pytest.approx(longer, 1e-4)


def test_uploaded_design_is_sized_and_preserves_comments(bench, visit):
    shutil.copy(SAMPLES / "porous-wall-synthetic.csv", bench.directory)
    text = (SAMPLES / "porous-collector.toml").read_text("utf-8")
    student = visit(bench)
    page = student.page
    drop_files(page, [["collector.toml", text]])
    expect(locate_result(page, "wall_exponent")).to_contain_text("±")
    page.get_by_text("Find the size for a target").click()
    student.get_field("target_nonuniformity").fill("1.2")
    student.press("Solve")
    expect(locate_result(page, "diameter")).to_contain_text("mm")
    student.press("Save the design")
    student.press("Save")
    expect(page.locator(".notice.good")).to_be_visible()
    assert (bench.directory / "collector.toml").read_text("utf-8") == f"{text}target_nonuniformity = 1.2\n"
    with page.expect_download() as download:
        student.press("Profile as CSV")
    assert download.value.path().read_text("utf-8-sig").startswith("position [m]")


@pytest.mark.parametrize(
    ("change", "field", "expected_text"),
    [
        ({"outlet_depth": "250 mm"}, "", "труба заполняется: «глубина на выходе»"),
        ({"chezy": "45"}, "chezy", "уже задаёт трение"),
        ({"segments": "5001"}, "segments", "5000"),
        ({"wall_coefficient": "", "wall_exponent": "", "wall_run": "../wall.csv"}, "wall_run", "в папке нет"),
    ],
)
def test_design_error_is_localized_and_assigned_to_its_field(client, change, field, expected_text):
    reply = client.post("/api/designs?lang=ru", json={"design": {"keys": KEYS | change}}).json()
    assert (list(reply["refusals"]), reply["solution"]) == ([field], None)
    assert expected_text in reply["refusals"][field]


def test_piezometers_are_saved_and_other_files_are_not_replaced(bench, client):
    levels = [{"position": "0.2 m", "level": "500 mm"}, {"position": "2.8 m", "level": "400 mm"}]
    design = {"keys": KEYS, "measured": {"piezometers": levels}}
    version = client.put("/api/designs/built.toml", json={"design": design}).json()["version"]
    levels[1]["level"] = "410 mm"
    assert client.put("/api/designs/built.toml", json={"design": design, "version": version}).json()["saved"]
    result = labrig.solve_porous(bench.directory / "built.toml").to_dict()["measured"]["piezometers"]
    assert [item["level"] for item in result] == pytest.approx([0.5, 0.41])
    assert len(client.post("/api/designs", json={"design": design}).json()["solution"]["piezometers"][0]["cells"]) == 2
    for stale in ("", version):
        assert client.put("/api/designs/built.toml", json={"design": design, "version": stale}).status_code == 400
    assert client.put("/api/design-files/rig.toml", content=(SAMPLES / "rig.toml").read_bytes()).status_code == 400
    assert (
        client.put("/api/design-files/both.toml", content=b'mode = "x"\n[meters.a]\nport = "COM1"').status_code == 400
    )
    assert client.put("/api/design-files/big.toml", content=b"#" * 100_001).status_code == 413
    assert client.put("/api/designs/..\\x.toml", json={"design": design}).status_code == 400
