"""Writing reports: users' text, failures, repeatability, and the command."""

import csv
import shutil
import zipfile
from concurrent.futures import ThreadPoolExecutor

import docx
import pytest
from lxml import html
from pypdf import PdfReader

import labrig
from tests.assertions import expect_error

FORMATS = pytest.mark.parametrize("suffix", [".pdf", ".html", ".docx"])
MARKUP = ["#panic(1)", "*a* _b_ $x^2$", "<b>&amp;</b>", "{{7*7}} {x}", "\\alpha $", "]] // @c", '"</w:t>', "_1 %s"]


@FORMATS
def test_user_text_is_not_interpreted(suffix, tmp_path, read_report_text):
    with (tmp_path / "run.csv").open("w", encoding="utf-8", newline="") as file:
        head = [["protocol", "constant-head"], ["diameter", "25 mm"], ["temperature", "18 °C"], []]
        rows = [[text, 60 + index, 1.1, f"n{text}"] for index, text in enumerate(MARKUP)]
        csv.writer(file).writerows([*head, ["label", "head [cm]", "flow [L/s]", "note"], *rows])
    (tmp_path / "notes.txt").write_text("\n\n".join(f"D{text}" for text in MARKUP) + "\x1b[2J\uffff", "utf-8")
    path = labrig.report(
        tmp_path / "run.csv",
        tmp_path / f"r{suffix}",
        title=f"T{MARKUP[0]}",
        author=f"A{MARKUP[2]}\x07\udc80",
        group=f"G{MARKUP[1]}",
        date=f"Y{MARKUP[3]}",
        discussion=tmp_path / "notes.txt",
    )
    text = read_report_text(path)
    expected = [f"T{MARKUP[0]}", f"A{MARKUP[2]}", f"G{MARKUP[1]}", f"Y{MARKUP[3]}"]
    for fragment in [*expected, *(prefix + markup for prefix in "nD" for markup in MARKUP)]:
        assert fragment in text
    assert "\x1b" not in text


@FORMATS
def test_protocol_symbols_and_titles_are_not_interpreted(suffix, tmp_path, read_report_text):
    (tmp_path / "odd.toml").write_text(
        """title = "{odd} #x"
        method = "formulas"
        quantities = ["mass"]
        [own]
        zero = { title = "nothing", symbol = "", formula = "mass - mass" }
        odd = { title = 'cost $ \\ <i>', symbol = '<$\\frac{_Ж#}', unit = "mmH2O", formula = "-mass^-2 * log(mass)" }
        """,
        "utf-8",
    )
    (tmp_path / "run.csv").write_text("protocol,odd.toml\n\nmass [kg] ±0.1\n2\n3\n", "utf-8")
    text = read_report_text(labrig.report(tmp_path / "run.csv", tmp_path / f"r{suffix}"))
    assert "{odd} #x" in text
    assert "Cost $ \\ <i>" in text


def test_long_words_are_broken(cases, tmp_path, no_figures):
    path = labrig.report(cases["wall"], tmp_path / "r.pdf", title="W" * 300, set={"label": "x" * 400})
    for page in PdfReader(path).pages:
        assert max(map(len, page.extract_text().replace("\u200b", "").split())) < 120


def test_html_is_self_contained(analyze_case, tmp_path):
    page = html.parse(labrig.report(analyze_case("wall"), tmp_path / "r.html")).getroot()
    assert [link[:26] for *_, link, _ in page.iterlinks()] == ["data:image/svg+xml;base64,"] * 2
    assert not page.xpath("//script")


def test_word_has_native_equations_pictures_and_repeating_headings(analyze_case, tmp_path):
    path = labrig.report(analyze_case("wall"), tmp_path / "r.docx", author="The author")
    document = docx.Document(path)
    assert document.core_properties.author == "The author"
    assert len(document.inline_shapes) == 2  # the rig and the wall law
    assert document.element.xpath("//m:oMath//m:f")
    assert len(document.element.xpath("//w:tblHeader")) == 5
    with zipfile.ZipFile(path) as package:
        assert package.testzip() is None


@FORMATS
def test_output_is_reproducible_across_directories_and_threads(suffix, cases, cli, tmp_path):
    shutil.copy(cases["wall"], tmp_path)
    assert cli("report", cases["wall"].name, "-o", f"first{suffix}").returncode == 0
    with ThreadPoolExecutor(3) as pool:
        others = list(pool.map(lambda number: labrig.report(cases["wall"], tmp_path / f"{number}{suffix}"), range(3)))
    assert {path.read_bytes() for path in others} == {(tmp_path / f"first{suffix}").read_bytes()}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1251"])
def test_discussion_encodings(encoding, analyze_case, tmp_path, no_figures):
    text = "Расход растёт\r\nс напором.\r\n- первое\r\n- второе\r\n\r\n\r\nВывод ясен.\r\n"
    (tmp_path / "notes.txt").write_bytes(text.encode(encoding))
    page = html.parse(labrig.report(analyze_case("wall"), tmp_path / "r.html", discussion=tmp_path / "notes.txt"))
    assert page.xpath("//p[@class='typed']/text()") == ["Расход растёт с напором.\n- первое\n- второе", "Вывод ясен."]


@pytest.mark.parametrize(
    ("options", "expectation"),
    [
        ({"output": "r.odt"}, expect_error("unknown-output-format")),
        ({"output": "nowhere/r.pdf"}, expect_error("file-not-found")),
        ({"lang": "de"}, expect_error("unknown-choice", names="en, ru")),
        ({"uncertainty": "limits"}, expect_error("unknown-choice", suggestion="limit")),
        ({"discussion": "missing.txt"}, expect_error("file-not-found", {"file": "missing.txt"})),
        ({"discussion": "notes.docx"}, expect_error("invalid-discussion")),
        ({"discussion": "r.pdf"}, expect_error("output-overwrites-input")),
        ({"figures": "notes.docx"}, expect_error("file-access")),
        ({"set": {"wall_area": "3 s"}}, expect_error("wrong-unit-dimension", other="time")),
    ],
)
def test_invalid_input_preserves_existing_report(options, expectation, cases, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "r.pdf").write_text("earlier")
    docx.Document().save("notes.docx")
    with expectation:
        labrig.report(cases["wall"], **{"output": "r.pdf", "force": True} | options)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["notes.docx", "r.pdf"]
    assert (tmp_path / "r.pdf").read_text() == "earlier"


def test_full_disk_preserves_existing_report(analyze_case, tmp_path, mocker, no_figures):
    (tmp_path / "r.html").write_text("earlier")
    mocker.patch("os.fsync", side_effect=OSError(28, "No space left on device"))
    with expect_error("file-access", reason="No space left on device"):
        labrig.report(analyze_case("wall"), tmp_path / "r.html", force=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_options_are_rejected_for_reduced_result(analyze_case, tmp_path):
    with pytest.raises(TypeError, match="already reduced"):
        labrig.report(analyze_case("wall"), tmp_path / "r.pdf", set={"wall_area": "1 m2"})


def test_command_forwards_options_and_prints_warnings(cli, cases, tmp_path, read_report_text):
    (tmp_path / "lab").mkdir()
    shutil.copy(cases["slow"], tmp_path / "lab")
    (tmp_path / "lab" / "notes.txt").write_text("Течение переходное.", "utf-8")
    process = cli(
        *("report", "lab", "-o", "r.html", "--lang", "ru", "--author", "Автор отчёта", "--uncertainty", "limit"),
        *("--discussion", "lab/notes.txt", "--set", "length=5 m", "--figures", "figures"),
    )
    assert (process.returncode, process.stdout) == (0, "Wrote r.html\n")
    assert "Warning (transitional)" in process.stderr
    text = read_report_text(tmp_path / "r.html")
    assert all(
        fragment in text for fragment in ("Автор отчёта", "предельная погрешность", "Течение переходное.", "l = 5 м")
    )
    assert (tmp_path / "figures" / "01-friction-factor.svg").exists()


def test_option_each_reports_invalid_file_and_writes_others(cli, cases, tmp_path):
    for directory in ("class/a", "class/b"):
        (tmp_path / directory).mkdir(parents=True)
        shutil.copy(cases["wall"], tmp_path / directory / "run.csv")
    (tmp_path / "class/a/broken.csv").write_text("protocol,porous-wall\n\nflow [L/s]\nmuch\n")
    process = cli("report", "class", "--each", "-o", "out", "--figures", "figures")
    assert process.returncode == 2
    assert "broken.csv" in process.stderr
    assert "1 of 3 reports could not be written" in process.stderr
    assert sorted(path.name for path in (tmp_path / "out").glob("[!.]*")) == ["a-run.pdf", "b-run.pdf"]
    assert (tmp_path / "figures" / "b-run" / "01-wall-law.png").exists()

    assert cli("report", "class/b", "--each", "-o", "word/lab2.docx").returncode == 0
    assert [path.name for path in (tmp_path / "word").glob("[!.]*")] == ["lab2-run.docx"]
