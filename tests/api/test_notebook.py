import base64
import io

import lxml.html
import pytest
from PIL import Image

import labrig

MARKUP = "<script>$x$</script>"
SHEET = ("protocol,water-friction", "diameter,16 mm", "length,1.5 m", "temperature,15 °C", "")


def parse_html(displayed):
    page = lxml.html.fromstring(displayed._repr_html_())
    assert not page.findall(".//script") and "mathjax_ignore" in page.classes
    (picture,) = page.findall(".//img")
    assert Image.open(io.BytesIO(base64.b64decode(picture.get("src").partition(",")[2]))).width > 700
    return page.text_content(), [[cell.text_content() for cell in row] for row in page.iter("tr")]


@pytest.fixture
def sheet(write_sheet):
    rows = ("label,velocity [m/s] ±1 %,dp [Pa] ±5", f"{MARKUP},1,1400", "fast,2,4700")
    return write_sheet(*SHEET, *rows, name="class/a&b.csv")


def test_result_html_matches_the_terminal_and_escapes_labels(sheet, cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")  # or the table comes in parts
    text, rows = parse_html(labrig.reduce(sheet))
    terminal = " ".join(cli("reduce", sheet).stdout.split())
    assert [row[0] for row in rows] == ["Point", MARKUP, "fast"]
    assert all(" ".join(row) in terminal for row in rows)
    assert "a&b.csv" in text and "Altshul's law" in text and "± is U95" in text


def test_study_html_is_marked_synthetic(samples):
    study = labrig.compare(samples / "grid-study-synthetic")
    text, rows = parse_html(study)
    assert "SYNTHETIC" in text and len(rows) == 1 + len(study.table)
    assert study.results[0].render_html


def test_class_html_lists_failed_files(sheet, write_sheet):
    write_sheet("nothing", name="class/bad.csv")
    text, rows = parse_html(labrig.reduce_each(sheet.parent))
    assert "1 of 2 files" in text and "bad.csv was not reduced" in text
    assert rows[1][:3] == ["1", str(sheet), "water-friction"]


def test_porous_result_html():
    keys = {"length": "3 m", "diameter": "0.2 m", "flow": "40 L/s", "wall_coefficient": 600, "wall_exponent": 2}
    text, rows = parse_html(labrig.solve_porous(mode="collect", title=MARKUP, friction_factor=0, **keys))
    assert MARKUP in text and ["Non-uniformity, q max / q min", "1.322", ""] in rows


def test_plan_html():
    plan = labrig.plan("weir")
    text, rows = parse_html(plan)
    assert plan.paragraphs[0] in text and rows[0][-1] == "C_d is limited by"
