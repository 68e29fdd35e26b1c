"""The routes of the rig's form: what they write, what they keep, and what they refuse."""

import tomllib

import pytest

import labrig
from labrig.core.messages import LANGUAGES, translate
from labrig.core.resources import get_data_directory
from labrig.model.units import UNITS, find_unit
from labrig.protocol.rig import load_rig

OLD = """\
# Room 12, by the window
name = "Old rig"

[geometry]
diameter = "20 mm"  # by calipers, in March
sections = 4
tank_area = "0.09 m²"

# the coarse one
[[grids]]
holes = 1
hole_diameter = "8 mm"

[[grids]]
holes = 4  # drilled here
hole_diameter = "4 mm"

# lent by the workshop
[meters.testo-512]
measures = "dp"
port = "COM77"
link = { timeout = "9 s" }
channels.dp = { reading = "0.3 Pa" }

[meters.tank]
driver = "volumetric-tank"

[meters.tank.calibration.volume]
scale = 1.012  # weighed
"""


def open_form(client, name):
    view = client.get(f"/api/rigs/{name}", params={"protocol": "water-friction"}).json()
    return {"protocol": "water-friction", "rig": view["rig"], "version": view["version"]}


def build_request(**rig):
    return {"protocol": "water-friction", "rig": rig}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_rig_edit_preserves_comments_and_unknown_keys(bench, client, encoding):
    (path := bench.directory / "old.toml").write_text(OLD, encoding)
    assert client.put("/api/rigs/old.toml", json=open_form(client, "old.toml")).json()["saved"]
    assert path.read_text("utf-8") == OLD

    body = open_form(client, "old.toml")
    rig = body["rig"]
    rig["geometry"] |= {"diameter": "20.1 ± 0.05 mm", "length": "2 m"}
    rig["grids"] = [rig["grids"][1], {"holes": "7", "hole_diameter": "3 mm"}]
    rig["meters"]["tank"]["calibration"]["volume"] |= {"scale": "1,02", "due": "2035-03-01"}
    rig["meters"]["testo-512"]["link"]["baud"] = "19200"
    rig["meters"]["testo-512"]["calibration"] = {"dp": {"offset": "0.1 Pa"}}
    rig["meters"]["watch"] = {"driver": "stopwatch"}
    rig["pipe"] = "brass"
    assert client.put("/api/rigs/old.toml", json=body).json()["saved"]
    text, saved = path.read_text("utf-8"), load_rig(path)
    for kept in (
        "by the window",
        '0.05 mm"  # by calipers',
        "sections = 4\n",
        "drilled here",
        "lent by",
        "1.02  # weighed",
    ):
        assert kept in text
    meter = saved.meters["testo-512"]
    assert (meter.instrument.link.timeout, meter.instrument.link.baud) == ("9 s", 19200)
    assert (meter.instrument.channels["dp"].reading, meter.calibration["dp"].offset) == ("0.3 Pa", "0.1 Pa")
    assert ([grid.holes for grid in saved.grids], saved.pipe, len(saved.meters)) == ([4, 7], "brass", 3)
    assert "has changed since" in client.put("/api/rigs/old.toml", json=body).json()["error"]


@pytest.mark.parametrize(
    ("rig", "field_key"),
    [
        ({"geometry": {"diameter": "20"}}, "geometry.diameter"),
        ({"geometry": {"diametr": "20 mm"}}, "geometry.diametr"),
        ({"grids": [{"holes": "1.5", "hole_diameter": "3 mm"}]}, "grids.0.holes"),
        ({"meters": {"m": {"driver": "../private.toml"}}}, "meters.m"),
        ({"meters": {"../private": {}}}, "meters.../private"),
        ({"meters": {"m": {"driver": "thermometer", "port": "unlisted"}}}, "meters.m"),
        ({"meters": {"m": {"driver": "thermometer", "link": {"baud": "fast"}}}}, "meters.m"),
        ({"meters": {"meter-1": {"link": {"format": "text"}, "channels": {"a": {"column": "1"}}}}}, "meters.meter-1"),
        (
            {"meters": {"m": {"driver": "tape", "calibration": {"length": {"scale": "0"}}}}},
            "meters.m.calibration.length.scale",
        ),
        ({"meters": {"m": {"driver": "tape", "measures": ["time"]}}}, ""),
    ],
)
def test_invalid_rig_field_is_reported_and_nothing_is_written(bench, client, rig, field_key):
    (bench.directory.parent / "private.toml").write_text('title = "elsewhere"\n[channels.dp]\nunit = "Pa"')
    reply = client.put("/api/rigs/refused.toml", json=build_request(**rig)).json()
    assert (reply["saved"], list(reply["refusals"])) == (False, [field_key])
    assert not (bench.directory / "refused.toml").exists()


def test_unlisted_port_is_not_opened(client):
    assert "there is no port" in client.post("/api/detection", json={"port": "unlisted"}).json()["error"]
    body = build_request(meters={"m": {"driver": "thermometer", "port": "unlisted"}})
    assert "there is no port" in client.post("/api/trials/any.toml?meter=m", json=body).json()["error"]


def test_new_rig_replaces_no_file_and_escapes_user_text(bench, client):
    (bench.directory / "own.toml").write_text(protocol := 'extends = "water-friction"\ntitle = "ours"')
    body = build_request(name='a"\n[meters.x]\nport = "b')
    for name in ("own.toml", "notes.txt", "..%5Cout.toml", "..%2Fout.toml"):
        assert client.put(f"/api/rigs/{name}", json=body).status_code == 400
    assert client.get("/api/rigs/own.toml?protocol=water-friction").status_code == 400
    assert (bench.directory / "own.toml").read_text() == protocol
    assert client.put("/api/rigs/big.toml", json=build_request(name="x" * 200_000)).status_code == 413
    assert client.put("/api/rigs/quoted.toml", json=body).json()["saved"]
    assert tomllib.loads((bench.directory / "quoted.toml").read_text()) == {
        "format": 1,
        "geometry": {},
        "name": body["rig"]["name"],
    }


def test_saved_calibration_is_listed_preserved_and_removable(bench, client):
    path = bench.directory / "calibrated.toml"
    labrig.save_to_rig(labrig.reduce(get_data_directory("sample_runs") / "flow-meter-synthetic.csv"), path)
    [(name, stated)] = load_rig(path).formulas.items()
    view = client.get("/api/rigs/calibrated.toml?protocol=water-friction").json()
    assert view["formulas"][name]["source"] == stated.source
    assert stated.readings.keys() <= {reading["name"] for reading in view["readings"]}
    for kept in ([name], []):
        body = open_form(client, path.name)
        body["rig"] |= {"formulas": kept, "geometry": {"diameter": "16 mm"}}
        assert client.put(f"/api/rigs/{path.name}", json=body).json()["saved"]
        assert load_rig(path).formulas == dict.fromkeys(kept, stated)


def test_implausible_value_requires_confirmation(bench, client):
    body = build_request(geometry={"diameter": "0.016 mm", "length": "2 ± 1 m", "roughness": "0 mm"})
    reply = client.put("/api/rigs/slip.toml", json=body).json()
    assert (reply["saved"], list(reply["questions"])) == (False, ["geometry.diameter", "geometry.length"])
    assert client.put("/api/rigs/slip.toml", json=body | {"confirmed": True}).json()["saved"]
    assert client.post("/api/rigs/slip.toml", json=open_form(client, "slip.toml")).json()["questions"] == {}


def test_oversized_holes_are_reported_at_their_grid(client):
    body = build_request(geometry={"diameter": "20 mm"}, grids=[{"holes": "7", "hole_diameter": "30 mm"}])
    reply = client.post("/api/rigs/holes.toml", json=body | {"protocol": "drain-down"}).json()
    assert list(reply["refusals"]) == ["grids.0.hole_diameter"]


@pytest.mark.parametrize("language", LANGUAGES)
def test_offered_units_round_trip(language):
    units = [unit for table in UNITS.values() for unit in table.values() if unit.symbol]
    assert [
        item.symbol for item in units if find_unit(translate(item.localizable_symbol, language), item.dimension) != item
    ] == []
