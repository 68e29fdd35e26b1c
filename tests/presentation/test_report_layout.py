"""The conclusions, rig diagram, title page and discussion of a report, and its LaTeX output."""

import io
import re
import shutil
import subprocess
import zipfile

import docx
import pytest
from lxml import html
from PIL import Image
from pypdf import PdfReader

import labrig
from tests.assertions import expect_error

TITLE = {"institution": "Институт", "department": "Кафедра", "course": "Гидравлика", "supervisor": "Фамилия"}
TITLE |= {"city": "Город", "group": 2301}
MARKUP = r"\input{none} $x^2$ <b>&</b> #panic(1) 5% ^^5c {{7*7}} << 1 >> ~ [1] a--b"
SVG = '<svg xmlns="http://www.w3.org/2000/svg" width="40" height="20">{}<rect width="40" height="20" fill="red"/></svg>'


def create_image(image_format="PNG"):
    Image.new("RGB", (300, 200), "teal").save(file := io.BytesIO(), image_format)
    return file.getvalue()


@pytest.fixture
def custom_protocol_run(cases, tmp_path):
    for suffix in (".csv", ".toml"):
        shutil.copy(cases["venturi"].with_suffix(suffix), tmp_path)
    return tmp_path / "venturi.csv"


def test_fluid_formulas_are_only_in_appendix(analyze_case, tmp_path, read_report_text, no_figures):
    body, _, appendix = read_report_text(labrig.report(analyze_case("moist-air"), tmp_path / "r.html")).partition(
        "Appendix."
    )
    assert ("8.314472" in body, "8.314472" in appendix) == (False, True)


def test_conclusions_compare_fits_with_published_values(analyze_case, tmp_path, read_report_text, no_figures):
    conclusions = read_report_text(labrig.report(analyze_case("study"), tmp_path / "r.html")).partition("Conclusions")[
        2
    ]
    inside, _, outside = conclusions.partition("lies outside")
    assert re.search(r"lies within.* m = 1\.66 ± 0\.42 against 1\.6", inside)
    assert "a = 188.6 ± 2.3 against 220" in outside


def test_report_lists_recipe_changes(write_sheet, tmp_path, read_report_text, no_figures):
    sheet = write_sheet("protocol,porous-wall", "wall_area,1 m2", "flow [L/s],Gauge [mm]", "1,10", "2,25")
    text = read_report_text(labrig.report(sheet, tmp_path / "r.html", columns={"Gauge": "head_loss"}))
    assert re.search("How the file was read .*Gauge.* is read as (the )?(head loss|loss of head)", text)


def test_custom_diagram_is_rasterized(custom_protocol_run, tmp_path, no_figures):
    (tmp_path / "venturi.svg").write_text(SVG.format("<script>alert(1)</script>"))
    (url,) = html.parse(labrig.report(custom_protocol_run, tmp_path / "r.html")).xpath("//img/@src")
    assert url.startswith("data:image/png")
    with zipfile.ZipFile(labrig.report(custom_protocol_run, tmp_path / "r.docx")) as package:
        assert Image.open(package.open("word/media/image1.png")).getpixel((9, 9)) == (255, 0, 0)


@pytest.mark.parametrize(
    ("content", "code"), [('<image href="p.png"/>', "image-external-link"), ("<g>", "invalid-image")]
)
def test_invalid_diagram_error_names_file(content, code, custom_protocol_run, tmp_path, no_figures):
    (tmp_path / "venturi.svg").write_text(SVG.format(content))
    with pytest.raises(labrig.InputError) as error_info:
        labrig.report(custom_protocol_run, tmp_path / "r.html")
    assert (error_info.value.code, error_info.value.location.file) == (code, str(tmp_path / "venturi.svg"))


def test_protocol_rejects_diagram_key(custom_protocol_run, tmp_path):
    path = tmp_path / "venturi.toml"
    path.write_text('diagram = "p.png"\n' + path.read_text("utf-8"), "utf-8")
    with expect_error("invalid-value", {"key": "diagram"}, match="needs no key"):
        labrig.reduce(custom_protocol_run)


def test_russian_title_page_follows_gost(analyze_case, tmp_path, no_figures):
    options = {"lang": "ru", "title_page": TITLE | {"year": 2025}, "author": "Автор"}
    first, second, third, fourth, *_ = PdfReader(
        labrig.report(analyze_case("wall"), tmp_path / "r.pdf", **options)
    ).pages
    order = "Институт.*Кафедра.*ОТЧЁТ.*Гидравлика.*2301.*Автор.*Руководитель.*Фамилия.*Город 2025$"
    assert re.search(order, first.extract_text(), re.DOTALL)  # and so it has no page number
    assert "РЕФЕРАТ" in second.extract_text()
    assert re.match(r"СОДЕРЖАНИЕ\s+1\sЦель[^\n]*4\n.*ЗАКЛЮЧЕНИЕ", third.extract_text(), re.DOTALL)
    assert re.match(r"1\sЦель", fourth.extract_text())
    page = docx.Document(labrig.report(analyze_case("wall"), tmp_path / "r.docx", **options)).sections[0]
    assert (round(page.left_margin.mm), round(page.right_margin.mm)) == (30, 15)


def test_options_override_title_file_and_unknown_key_is_rejected(cli, cases, tmp_path, read_report_text):
    (tmp_path / "t.toml").write_text('course = "Fluids"\nsupervisor = "Old"\ndate = 2025-03-07', "utf-8")
    cli("report", cases["predicted"], "-o", "r.html", "--title-page", "t.toml", "--supervisor", "New")
    assert re.search("Course: Fluids.*New Date of the work: 2025-03-07 2025 ", read_report_text(tmp_path / "r.html"))
    with expect_error("unknown-key", suggestion="supervisor"):
        labrig.report(cases["predicted"], tmp_path / "r.html", title_page={"superviser": "x"})


@pytest.mark.parametrize("suffix", [".pdf", ".html", ".docx"])
def test_markdown_structure_is_applied_and_text_is_literal(
    suffix, analyze_case, tmp_path, read_report_text, no_figures
):
    text = f"# Why\n\n**Much** {MARKUP}\n\n3. third\n   - inner\n\n![Our rig](a%20b.jpg)\n\n| h | k |\n|-|-|\n| 7 | 8 |"
    path = labrig.report(
        analyze_case("wall"), tmp_path / f"r{suffix}", discussion_text=text, pictures={"a b.jpg": create_image("JPEG")}
    )
    discussion = read_report_text(path).partition("Discussion")[2].partition("Conclusions")[0].replace(" ", "")
    parts = ["author's own", "Why", f"Much {MARKUP}", "3. third", "• inner", "Figure 2. Our rig", "h k 7 8"]
    assert [part for part in parts if part.replace(" ", "") not in discussion] == []


@pytest.mark.parametrize(
    ("text", "expectation"),
    [
        ("![](../outside.png)", expect_error("picture-outside-directory")),
        ("![](https://example.invalid/p.png)", expect_error("picture-outside-directory")),
        ("![](none.png)", expect_error("picture-not-found", {"details": ('picture "none.png"',)})),
        ("![](notes.md)", expect_error("invalid-image")),
        ("![](p.png)" * 31, expect_error("discussion-too-large", match="30 pictures")),
        (">" * 60 + " deep", expect_error("discussion-too-nested")),
        ("a\n" * 5001, expect_error("discussion-too-large", match="5000 lines")),
    ],
    ids=range(7),
)
def test_discussion_beyond_limits_is_rejected(text, expectation, analyze_case, tmp_path):
    (tmp_path / "own").mkdir()
    (tmp_path / "outside.png").write_bytes(create_image())
    (tmp_path / "own" / "notes.md").write_text(text)
    with expectation:
        labrig.report(analyze_case("wall"), tmp_path / "r.html", discussion=tmp_path / "own" / "notes.md")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="TeX is not installed")
@pytest.mark.parametrize(
    ("lang", "required_file", "word"), [("en", "lmodern.sty", "Conclusions"), ("ru", "russianb.ldf", "")]
)
def test_latex_compiles_and_escapes_user_text(lang, required_file, word, analyze_case, tmp_path, read_report_text):
    if not subprocess.run(["kpsewhich", required_file], capture_output=True).stdout:
        pytest.skip(f"TeX lacks {required_file}")
    discussion = {"discussion_text": f"{MARKUP} 水 ζ²\n\n![](p.png)", "pictures": {"p.png": create_image()}}
    path = labrig.report(
        analyze_case("wall"), tmp_path / "my lab.tex", lang=lang, title_page={"course": MARKUP}, **discussion
    )
    figures = sorted(file.name for file in (tmp_path / "my-lab-figures").glob("[!.]*"))
    assert figures == ["figure-1.pdf", "figure-2.pdf", "figure-3.png"]
    # Without cm-super, a Russian PDF would have to wait for its fonts to be drawn.
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", *["-draftmode"] * (not word), path.name]
    process = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL)
    assert process.returncode == 0, process.stdout[-800:]
    if word:
        text = read_report_text(path.with_suffix(".pdf")).replace(" ", "")
        assert (word in text, text.count(MARKUP.replace(" ", "")), "[U+6C34]" in text) == (True, 2, True)


def test_zip_contains_latex_and_figures(analyze_case, tmp_path, no_figures):
    with zipfile.ZipFile(labrig.report(analyze_case("wall"), tmp_path / "r.zip")) as archive:
        assert archive.namelist() == ["report.tex", "figures/figure-1.pdf"]
        assert b"{figures/figure-1.pdf}" in archive.read("report.tex")


def test_label_equal_to_quantity_name_is_unchanged(write_sheet, tmp_path, read_report_text, no_figures):
    pipe = ("protocol,water-friction", "diameter,20 mm", "length,1 m", "temperature,20 °C")
    sheet = write_sheet(*pipe, "label,flow [L/s],dp [Pa]", "dp,0.5,1500", "flow,0.6,2100")
    assert "agrees for dp, flow (" in read_report_text(labrig.report(sheet, tmp_path / "r.html"))
