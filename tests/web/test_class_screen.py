"""A class, from dropped files to its report, on the page alone. All the runs are synthetic."""

import io
import shutil
import socket
import sys
from contextlib import closing

import openpyxl
import pytest
from playwright.sync_api import expect

from labrig.api.engine import open_session
from labrig.core.resources import get_data_directory
from labrig.protocol.loader import load_protocol
from labrig.protocol.rig import load_rig
from labrig.web.sessions import SessionManager
from labrig.web.workspace import Workspace
from tests.assertions import expect_error
from tests.presentation.test_class_report import create_blasius_run
from tests.web.student import PHONE

SAMPLES = get_data_directory("sample_runs")
SESSION = SAMPLES / "air-friction-synthetic.jsonl"


def build_sheet(seed, *, named=True, **input_errors):
    return "\n".join(
        line for line in create_blasius_run(seed, **input_errors) if named or not line.startswith("protocol")
    )


def create_submissions(directory):
    """Every group has a run.csv. One has a wrong length, one names no experiment, and two runs are of other kinds."""
    sheets = {
        1: build_sheet(1),
        2: build_sheet(2),
        3: build_sheet(3, length="1.5 m"),
        4: build_sheet(4, named=False),
        10: build_sheet(5),
    }
    for number, text in sheets.items():
        (directory / f"group {number}").mkdir(parents=True)
        (directory / f"group {number}" / "run.csv").write_text(text, "utf-8")
    shutil.copy(SESSION, directory / "air.jsonl")
    shutil.copy(SAMPLES / "weir-synthetic.csv", directory / "weir.csv")
    (directory / "photo.jpg").write_bytes(b"no table")
    return directory


def drop_files(page, files):
    script = "all => all.reduce((it, [name, text]) => (it.items.add(new File([text], name)), it), new DataTransfer())"
    page.locator(".drop").dispatch_event("drop", {"dataTransfer": page.evaluate_handle(script, files)})


def reduce_class(client, name, **body):
    while "experiments" not in (view := client.post(f"/api/classes/{name}", json=body).raise_for_status().json()):
        assert view["done"] < view["total"]
    return view


def test_class_upload_review_correction_and_report(bench, visit, tmp_path):
    student = visit(bench)
    page, counts = student.page, student.page.locator(".counts")
    page.locator("[name=folder]").set_input_files(create_submissions(tmp_path / "Monday"))
    expect(counts).to_have_text("Files: 7in order: 5need a look: 1not read: 1")
    expect(page.locator(".experiment figure svg").first).to_be_visible()
    expect(page.locator(".experiment")).to_have_count(3)
    expect(page.locator(".left")).to_contain_text("photo.jpg")
    expect(page.locator(".doubts")).to_contain_text("l = 1.5 m, where most of the class has 1 m")

    page.locator(".unread a").click()
    page.get_by_label("Experiment").select_option("water-friction")
    expect(student.row(6)).to_be_visible()
    page.locator(".title").get_by_role("link", name="Monday").click()
    expect(counts).to_have_text("Files: 7in order: 6need a look: 1")

    with page.expect_download() as download:
        student.press("Table of the class")
    rows = list(openpyxl.load_workbook(download.value.path().rename(tmp_path / "table.xlsx")).active.values)
    assert [row[2] for row in rows[1:6]] == [f"group {number} - run.csv" for number in (1, 2, 3, 4, 10)]
    assert [row[2] for row in rows[1:] if row[9]] == ["group 3 - run.csv"]
    with page.expect_download(timeout=120_000) as download:
        student.press("Class report as PDF")
    assert download.value.suggested_filename == "Monday-report.pdf"
    assert download.value.path().read_bytes().startswith(b"%PDF")

    page.get_by_role("link", name="air.jsonl").click()
    expect(student.step).to_be_visible()


def test_uploaded_sheets_use_saved_recipe_and_single_session_opens(bench, visit):
    (bench.directory / "ours.toml").write_text(
        'protocol = "water-friction"\n[columns]\n"<b>p</b>" = "dp [Pa] ± 5"\n', "utf-8"
    )
    texts = [build_sheet(seed, named=False).replace("dp [Pa] ±5", "<b>p</b>") for seed in range(2)]
    student = visit(bench, **PHONE)
    page = student.page
    drop_files(
        page,
        [["<i>.csv", text] for text in texts] + [["weir.csv", (SAMPLES / "weir-synthetic.csv").read_text("utf-8")]],
    )
    expect(page.locator(".counts")).to_contain_text("not read: 2")
    page.get_by_label("Saved recipe for all the sheets").select_option("ours.toml")
    expect(page.locator(".counts")).to_have_text("Files: 3in order: 3")
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE["viewport"]["width"]
    page.get_by_role("link", name="_i_ (2).csv").click()
    expect(student.row(6)).to_be_visible()  # it opens with the class's recipe

    page.locator(".home").click()
    expect(page.get_by_role("button", name="Begin")).to_be_visible()
    drop_files(page, [["alone.jsonl", SESSION.read_text("utf-8")]])
    expect(student.step).to_be_visible()


def test_class_upload_never_replaces_a_file_or_escapes_the_workspace(bench, client):
    assert [client.put("/api/classes/A").json()["name"] for _ in range(2)] == ["A", "A (2)"]
    names = [client.put("/api/runs/A|x.jsonl", content=data).json()["name"] for data in (b"1", b"2", b"1")]
    assert names == ["A|x.jsonl", "A|x (2).jsonl", "A|x.jsonl"]
    for name in ("..|x.csv", "A|..\\x.csv", "A|A|x.csv", "A|rig.toml", "rig.toml"):
        assert client.put(f"/api/runs/{name}", content=b"1").status_code == 400, name
        assert client.get(f"/api/downloads/{name}").status_code == 400, name
    for name in ("%2E%2E", "nul", "a:b"):
        assert client.put(f"/api/classes/{name}").status_code == 400, name
    assert client.post("/api/classes/A", json={"recipe": "../r.toml"}).status_code == 400
    assert client.post("/api/classes/A", content=b" " * 100_001).status_code == 413
    assert [item["title"] for item in reduce_class(client, "A")["refused"]] == ["x (2).jsonl", "x.jsonl"]


@pytest.mark.skipif(sys.platform == "win32", reason="making a link needs a privilege there")
def test_symlink_out_of_class_is_not_followed(bench, client, tmp_path):
    client.put("/api/classes/L")
    (tmp_path / "secret.csv").write_text(build_sheet(1), "utf-8")
    (bench.directory / "labrig-classes" / "linked").symlink_to(tmp_path)
    (bench.directory / "labrig-classes" / "L" / "link.csv").symlink_to(tmp_path / "secret.csv")
    for name in ("linked|secret.csv", "L|link.csv"):
        assert client.put(f"/api/runs/{name}", content=b"1").status_code == 400, name
        assert client.get(f"/api/downloads/{name}").status_code == 400, name
    assert client.post("/api/classes/linked", json={}).status_code == 400
    assert not reduce_class(client, "L")["experiments"]


def test_changed_file_is_reduced_again_and_all_downloads_succeed(bench, client):
    client.put("/api/classes/B")
    for seed in range(2):
        client.put(f"/api/runs/B|={seed}.csv", content=build_sheet(seed))
    assert [run["doubts"] for run in reduce_class(client, "B")["experiments"][0]["runs"]] == [[], []]
    (bench.directory / "labrig-classes" / "B" / "=1.csv").write_text(build_sheet(1, misread=1.4), "utf-8")
    assert "point 3" in " ".join(reduce_class(client, "B")["experiments"][0]["runs"][1]["doubts"])
    table = openpyxl.load_workbook(io.BytesIO(client.post("/api/classes/B?format=table", json={}).content)).active
    assert (table["C2"].value, table["C2"].data_type) == ("=0.csv", "s")
    points = openpyxl.load_workbook(io.BytesIO(client.post("/api/classes/B?format=xlsx", json={}).content))
    assert points["Results"].max_row == 11
    assert client.post("/api/classes/B?format=study&of=water-friction", json={}).content.startswith(b"%PDF")


def test_uploaded_session_does_not_open_its_stored_port(directory, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as bridge:
        port = f"socket://127.0.0.1:{bridge.getsockname()[1]}"
        (rig := tmp_path / "rig.toml").write_text(f'[meters.testo-512]\nmeasures = "dp"\nport = "{port}"\n', "utf-8")
        with closing(open_session(directory / "own.jsonl", load_protocol("air-friction"), load_rig(rig), guided=False)):
            pass
        sessions = SessionManager(Workspace(directory), simulate=False)
        name = sessions.workspace.save_upload("foreign.jsonl", (directory / "own.jsonl").read_bytes(), (".jsonl",))
        assert sessions.get_port_options("own.jsonl").default_ports["testo-512"] == port
        assert sessions.get_port_options(name).default_ports["testo-512"] == "keyboard"
        with expect_error("port-not-available", meter="testo-512", port=port):
            sessions.connect_meters(name, {"testo-512": port})
