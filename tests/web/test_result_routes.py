"""Worked calculations, reports and findings over HTTP. All the readings are synthetic."""

import io
import json
import math
import shutil
import zipfile

import pytest
from PIL import Image

import labrig
from labrig.core.resources import get_data_directory

SHEET = (
    "protocol,water-friction\ndiameter,20 ± 0.2 mm\nlength,2 ± 0.02 m\ntemperature,20 ± 0 °C\n\n"
    "flow [L/s],dp [Pa]\n0.2 ± 0,600 ± 0\n0.3 ± 0,1230 ± 0\n0.4 ± 0,2050 ± 0\n"
)


@pytest.fixture(scope="module", autouse=True)
def sheet(bench):
    (bench.directory / "pipe.csv").write_text(SHEET, "utf-8")


def create_picture():
    Image.new("RGB", (40, 30), "teal").save(data := io.BytesIO(), "PNG")
    return data.getvalue()


def test_budget_shares_follow_the_exponents(client):
    """λ goes as d⁵/l, and both are known to 1 %."""
    view = client.get("/api/worked/pipe.csv", params={"line": 1}).json()
    (budget,) = view["budgets"]
    assert view["quantity"] == "friction_factor"
    assert [item["share"] for item in budget["sources"][:2]] == pytest.approx([25 / 26, 1 / 26], abs=1e-3)
    velocity = client.get("/api/worked/pipe.csv", params={"line": 1, "quantity": "velocity"}).json()
    numbers = [node.get("text") for node in velocity["blocks"][-1]["equations"][-1]["lines"][-1]]
    assert f"{0.3e-3 / (math.pi * 0.01**2):.5g}" in numbers


def test_listed_results_have_worked_examples(client):
    names = [name for name, _ in client.get("/api/worked/pipe.csv").json()["quantities"]]
    assert any(":" in name for name in names)  # a fit's parameter
    for name in names:
        view = client.get("/api/worked/pipe.csv", params={"quantity": name, "lang": "ru"}).json()
        assert view["blocks"]
        assert view["budgets"][0]["notes"]


def test_lap_budget_includes_the_grid_mean(bench, client):
    path = shutil.copy(get_data_directory("sample_runs") / "grid-study-synthetic" / "drain-down.jsonl", bench.directory)
    last = len(labrig.reduce(path).points) - 1
    point, mean = client.get("/api/worked/drain-down.jsonl", params={"line": last}).json()["budgets"]
    assert (point["title"], mean["title"]) == ("This point", "The mean for 4x3")
    assert sum(item["share"] for item in mean["sources"]) == pytest.approx(1)


@pytest.mark.parametrize("query", [{"line": 3}, {"line": -1}, {"line": "x"}, {"line": "9" * 5000}, {"quantity": "x"}])
def test_unknown_point_or_result_is_rejected(client, query):
    reply = client.get("/api/worked/pipe.csv", params=query)
    assert (reply.status_code, "no such point" in reply.text or "no result" in reply.text) == (400, True)


def test_discussion_and_picture_are_escaped_in_every_format(client):
    name = client.post("/api/pictures", content=create_picture()).json()["name"]
    draft = {"title_page": {"institution": "Hill College"}, "discussion": f"<b>air</b> bubbles\n\n![Our rig]({name})"}

    def post_report(form):
        return client.post("/api/reports/pipe.csv", params={"format": form}, json=draft)

    html, word, latex = (
        post_report("html").text,
        *(zipfile.ZipFile(io.BytesIO(post_report(x).content)) for x in ("docx", "zip")),
    )
    assert "&lt;b&gt;air&lt;/b&gt;" in html
    tex = next(name for name in latex.namelist() if name.endswith(".tex"))
    for text in (html, word.read("word/document.xml").decode(), latex.read(tex).decode()):
        assert all(words in text for words in ("Hill College", "bubbles", "Our rig"))


@pytest.mark.parametrize(
    ("draft", "expected_text"),
    [
        ({"discussion": "![x](other.png)"}, 'Discussion, picture "other.png": no picture of this name'),
        ({"discussion": "![x](../picture-0123456789ab.png)"}, "no picture of this name"),
        ({"discussion": "x" * 1_000_001}, "at most 1 MB"),
        ({"title_page": {"author": "x" * 301}}, "author"),
        ({"title_page": {"colour": "red"}}, "colour"),
        ({"uncertainty": "none"}, "uncertainty"),
    ],
)
def test_invalid_report_draft_is_rejected(bench, client, draft, expected_text):
    (bench.directory / "other.png").write_bytes(create_picture())
    reply = client.post("/api/reports/pipe.csv", json=draft)
    assert reply.status_code == 400
    assert expected_text in reply.json()["error"]


def test_result_routes_enforce_size_limits_and_origin(bench, client):
    before = sorted(bench.directory.iterdir())
    assert client.post("/api/pictures", content=b"no picture").status_code == 400
    assert client.post("/api/pictures", content=bytes(20_000_001)).status_code == 413
    assert client.post("/api/reports/pipe.csv", json={"discussion": "x" * 2_000_000}).status_code == 413
    assert client.post("/api/reports/pipe.csv", params={"format": "exe"}, json={}).status_code == 400
    assert client.post("/api/reports/..%5Cpipe.csv", json={}).status_code == 400
    assert client.get("/api/worked/..%5Cpipe.csv").status_code == 400
    assert client.get("/api/findings/none.jsonl").status_code == 400
    assert (
        client.post("/api/pictures", content=create_picture(), headers={"Origin": "http://lab.example"}).status_code
        == 403
    )
    assert sorted(bench.directory.iterdir()) == before


def test_state_and_findings_are_translated(bench, client):
    with labrig.record(bench.directory / "pump.jsonl", "pump", temperature="20 °C") as session:
        for flow, head, label in (("1 L/s", "15 m", ""), ("2 L/s", "9 m", ""), ("1 L/s", "8 m", "2200 rpm")):
            session.add(flow=flow, head=head, speed="2850 rpm", **({"label": label} if label else {}))
    amend = {"action": "amend", "request": "a", "point": 1, "values": {"flow": "1.1"}, "reason": "flow"}
    state = client.post("/api/sessions/pump.jsonl", params={"lang": "ru"}, json=amend).json()["state"]
    findings = client.get("/api/findings/pump.jsonl", params={"lang": "ru"}).json()["findings"]
    assert findings["figures"] and "figures" not in state["results"]
    assert (state["results"] | findings)["labels"] == {"2850 rpm": "2850 об/мин"}  # and not the one that the user wrote
    (change,) = state["changes"]
    assert (change["message"].partition(" — ")[0], change["reason"]) == ("Исправлено: расход в точке 1", "flow")


@pytest.mark.parametrize("tables", [["1", "2"], ["2"]])
def test_report_contains_no_flags_and_no_table_title_as_subtitle(bench, client, tables):
    rows = "flow [L/s],n,Logger\n0.2,60,1\n0.3,123,2\n0.4,205,3\n"
    (bench.directory / "two.csv").write_text(f"Old pipe\n{rows}\n\nNew pipe\n{rows}", "utf-8")
    recipe = {"protocol": "water-friction", "table": tables, "columns": {"n": "n [1]"}, "let": ["dp = 10 [Pa] * n"]}
    recipe["set"] = {
        "diameter": "20 mm for New pipe" if tables == ["2"] else "20 mm",
        "length": "2 m",
        "temperature": "20 °C",
    }
    html = client.post("/api/reports/two.csv", params={"format": "html", "recipe": json.dumps(recipe)}, json={}).text
    assert "20 mm (typed in" in html
    assert "Logger" in html
    assert not [item for item in ("--set", "--let", "--column", "Press the column", ">Old pipe</p>") if item in html]
