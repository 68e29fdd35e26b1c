"""The routes of the screen of a sheet, as a script or another page would call them."""

import json

import pytest

HEAD = "diameter,20 mm\nlength,2 m\ntemperature,20 °C\n\n"
FRICTION = {"protocol": "water-friction"}


def get_sheet_view(client, name, text, lang="en", **recipe):
    name = client.put(f"/api/sheets/{name}", content=text).json()["name"]
    return client.get(f"/api/sheets/{name}", params={"recipe": json.dumps(FRICTION | recipe), "lang": lang}).json()


@pytest.mark.parametrize(
    ("text", "recipe", "cell"),
    [
        (HEAD + ",flow [L/s],dp [Pa]\n,0.2,600\n,0.3,l2oo\n,0.4,2000\n", {}, (7, 2)),
        (HEAD + "flow [L/s],dp\n0.2,600\n", {}, (5, 1)),
        (HEAD.replace("20 mm", "-20 mm") + "flow [L/s],dp [Pa]\n0.2,600\n", {}, (1, 1)),
        (HEAD + "flow [L/s],0.2,0.3,0.4\ndp [Pa],600,l2oo,2000\n", {"across": True}, (6, 2)),
    ],
)
def test_error_location_maps_to_its_cell(client, text, recipe, cell):
    [fault] = get_sheet_view(client, "fault.csv", text, **recipe)["faults"]
    assert (fault["cell"]["row"], fault["cell"]["column"]) == cell


def test_flag_like_cell_text_is_preserved_in_a_message(client):
    view = get_sheet_view(client, "dashes.csv", HEAD + "flow [L/s],dp [Pa]\n0.2,600\n0.3,--rows\n0.4,2000\n")
    assert '"--rows"' in view["problem"]


def test_tables_are_detected_under_an_invalid_recipe(client):
    view = get_sheet_view(client, "broken.csv", HEAD + "flow [L/s],n\n0.2,600\n", let=["dp = ("])
    assert [table["range"] for table in view["chosen"]] == ["A5:B6"]
    assert view["faults"][0]["entry"] == ["--let", "dp = ("]


def test_cells_are_served_by_range(client):
    client.put("/api/sheets/long.csv", content="a,b\n" + "".join(f"{n},{2 * n}\n" for n in range(2, 3001)))
    assert client.get("/api/cells/long.csv?range=B2999:D3100").json() == {"cells": [["5998"], ["6000"]]}
    for query in ("range=A1:Z3000", "range=A0:B2", "range=all", "range=A1:B2&worksheet=none", "range=A1:B2&recipe=["):
        assert client.get(f"/api/cells/long.csv?{query}").status_code == 400


def test_recipe_cannot_reference_outside_files(bench, client):
    outside = bench.directory.parent / "private.toml"
    outside.write_text('title = "elsewhere"\n[channels.dp]\nunit = "Pa"')
    for recipe in ({"protocol": str(outside)}, {"rig": "../private.toml"}, {"instruments": {"dp": f"{outside}:dp"}}):
        view = get_sheet_view(client, "plain.csv", HEAD + "flow [L/s],dp [Pa]\n0.2,600\n", **recipe)
        assert view["problem"].startswith("there is no")
        assert client.put("/api/recipes/outside.toml", json=recipe).status_code == 400
    assert not (bench.directory / "outside.toml").exists()


def test_recipe_replaces_only_a_recipe_and_only_on_request(bench, client):
    (bench.directory / "bench.toml").write_text(rig := '[geometry]\ndiameter = "20 mm"')
    recipe = FRICTION | {"rig": "bench.toml", "instruments": {"dp": "testo-512:dp"}}
    names = ["bench.toml?replace=true", "mine.csv", "mine.toml", "mine.toml", "mine.toml?replace=true"]
    assert [client.put(f"/api/recipes/{item}", json=recipe).status_code for item in names] == [400, 400, 201, 400, 201]
    assert client.put("/api/recipes/big.toml", json={"let": ["x" * 200_000]}).status_code == 413
    assert (bench.directory / "bench.toml").read_text() == rig
    assert client.get("/api/recipes").json()["recipes"]["mine.toml"] == recipe


def test_saved_recipe_keeps_typed_values_for_its_own_sheet_only(client):
    recipe = FRICTION | {"rows": "6", "set": {"diameter": ["21 mm"]}}
    for name, bore in (("first.csv", "20"), ("second.csv", "25")):
        client.put(f"/api/sheets/{name}", content=HEAD.replace("20 mm", f"{bore} mm") + "Q [L/s],dp [Pa]\n0.2,600\n")
    client.put("/api/recipes/typed.toml?sheet=first.csv", json=recipe)
    own, other = (
        client.get(f"/api/recipes?sheet={name}").json()["recipes"]["typed.toml"] for name in ("first.csv", "second.csv")
    )
    assert (own["rows"], own["set"]) == ("6", recipe["set"])
    assert other.keys().isdisjoint(["rows", "set", "saved_for"])


def test_column_key_names_only_one_of_two_tables_side_by_side(client):
    text = HEAD + "Q [L/s],dp [Pa],,Q [L/s],dp [Pa]\n0.3,1200,,0.5,3000\n0.4,2000,,0.6,4100\n"
    tables = get_sheet_view(client, "beside.csv", text)["chosen"]
    assert [column["key"] for table in tables for column in table["columns"]] == list("ABDE")
