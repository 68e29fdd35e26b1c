"""No screen shows a command-line flag or, in Russian, an English identifier. All the readings are synthetic."""

import json
import re
import shutil

import pytest

from labrig.core.files import list_built_in_names
from labrig.core.messages import LANGUAGES
from labrig.core.resources import get_data_directory
from labrig.protocol.quantities import load_all_quantities

SAMPLES = get_data_directory("sample_runs")
CONSTANTS = "D,20 mm\nL,2 m\nT,20 °C\n\n"
TABLE = "Q [L/s],Δp [Pa]\n0.2,600\n0.3,1230\n0.4,2050\n"
FRICTION = {"protocol": "water-friction"}
# The sheets and recipes contain no English word, so any that a message shows is labrig's own.
SHEETS = {
    "valid": (CONSTANTS + TABLE, FRICTION),
    "no protocol": (CONSTANTS + TABLE, {}),
    "missing constants": (TABLE, FRICTION),
    "missing column": (CONSTANTS + "Q [L/s],Ж\n0.2,6\n0.3,7\n", FRICTION),
    "unused column": (CONSTANTS + "Q [L/s],Δp [Pa],Ж\n0.2,600,6\n0.3,1230,9\n", FRICTION),
    "missing unit": (CONSTANTS + TABLE.replace(" [Pa]", ""), FRICTION),
    "wrong unit": (CONSTANTS + TABLE.replace("L/s", "L/min"), FRICTION),
    "invalid cell": (CONSTANTS + TABLE.replace("1230", "1ж30"), FRICTION),
    "negative constant": (CONSTANTS.replace("20 mm", "-20 mm") + TABLE, FRICTION),
    "duplicate column": (CONSTANTS + "Q [L/s],Δp [Pa],Δp [kPa]\n0.2,600,1\n0.3,1230,2\n", FRICTION),
    "two tables": (f"{CONSTANTS}А\n{TABLE}\n\nБ\n{TABLE}", FRICTION),
    "ambiguous comma": (CONSTANTS + 'Q [L/s],Δp [Pa]\n1,"1,230"\n2,"4,050"\n', FRICTION),
    "no rows left": (CONSTANTS + TABLE, FRICTION | {"rows": "90"}),
    "not a series": (CONSTANTS + TABLE, FRICTION | {"steady": True}),
    "wrong experiment": (CONSTANTS + TABLE, {"protocol": "pump"}),
    "weir": (TABLE, {"protocol": "weir"}),
}
FLAG_PATTERN = re.compile(r"(?<![\w-])--[a-z]|\blabrig (?:list|template|inspect|meter|session|reduce|explain|plan)\b")
TEXT_KEYS = {"message", "place", "problem", "problems", "error", "warnings", "alerts", "assumptions", "summary"}
TEXT_KEYS |= {"lower_bound", "all_verdicts", "last_verdicts", "doubts", "refusals", "questions", "words", "title"}
IDENTIFIERS = {*load_all_quantities(), *list_built_in_names("drivers"), *list_built_in_names("protocols")} - {"dp"}


def iter_texts(node, *, is_text=False):
    """Yield the strings that the page displays as prose. The others are keys for its scripts."""
    if isinstance(node, dict):
        for key, value in node.items():
            yield from iter_texts(value, is_text=is_text or key in TEXT_KEYS)
    elif isinstance(node, list):
        for item in node:
            yield from iter_texts(item, is_text=is_text)
    elif isinstance(node, str) and is_text:
        yield re.sub(r"\{\w+\}|\S+\.(?:csv|jsonl|toml)", "", node)  # without placeholders and file names


def assert_no_code_names(view, language):
    texts = list(iter_texts(view))
    assert any(texts)
    assert [text for text in texts if FLAG_PATTERN.search(text)] == []
    if language == "ru":
        assert [text for text in texts if IDENTIFIERS & set(re.findall(r"[a-z][\w-]+", text))] == []


@pytest.mark.parametrize("language", LANGUAGES)
@pytest.mark.parametrize("case", SHEETS)
def test_sheet_screen_shows_no_code_names(client, case, language):
    content, recipe = SHEETS[case]
    name = client.put("/api/sheets/1.csv", content=content).json()["name"]
    view = client.get(f"/api/sheets/{name}", params={"recipe": json.dumps(recipe), "lang": language}).json()
    assert_no_code_names(view, language)


@pytest.mark.parametrize("language", LANGUAGES)
def test_other_screens_show_no_code_names(bench, client, language):
    class_name = client.put("/api/classes/1").json()["name"]
    for index, (content, _) in enumerate(SHEETS.values()):
        client.put(f"/api/runs/{class_name}|{index}.csv", content=content)
    session = shutil.copy(SAMPLES / "air-friction-synthetic.jsonl", bench.directory / "1.jsonl")
    client.params = {"lang": language}
    class_view = {}
    while "experiments" not in class_view:
        class_view = client.post(f"/api/classes/{class_name}", json=FRICTION).json()
    rig = {
        "geometry": {"diameter": "-1 mm", "length": "900 m"},
        "meters": {"1": {"driver": "tape", "measures": ["time"]}},
    }
    design = {"keys": {"mode": "collect", "length": "3 m", "diameter": "-2 mm", "flow": "4", "wall_exponent": "2"}}
    responses = [
        client.get("/api/page"),
        client.get("/api/folder"),
        client.get(f"/api/findings/{session.name}"),
        client.post("/api/rigs/1.toml", json=FRICTION | {"rig": rig}),
        client.post("/api/designs", json={"design": design}),
    ]
    assert_no_code_names([class_view, *(response.raise_for_status().json() for response in responses)], language)


def test_warning_names_the_control_for_its_fix(client):
    content, recipe = SHEETS["unused column"]
    name = client.put("/api/sheets/2.csv", content=content).json()["name"]
    view = client.get(f"/api/sheets/{name}", params={"recipe": json.dumps(recipe)}).json()
    (warning,) = (text for text in view["results"]["warnings"] if '"Ж"' in text)
    assert "Press the column's header" in warning
