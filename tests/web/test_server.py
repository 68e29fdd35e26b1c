"""The routes, and what the server refuses, over real connections to this computer."""

import json
import os
import re
import socket
import struct
import sys
import tomllib
from pathlib import Path

import httpx
import pytest
from hypothesis import given
from hypothesis import strategies as st

import labrig
from labrig.api.loading import SHEET_SUFFIXES
from labrig.core.diagnostics import InputError
from labrig.instruments.simulated_meter import SimulatedMeter
from labrig.protocol.instrument import load_instrument
from labrig.web.screens import UI_TEXTS_PATH, load_ui_texts
from labrig.web.server import open_listener
from labrig.web.workspace import Workspace

STATIC = Path(labrig.__file__).parent / "web" / "static"
SHEET = "diameter,20 mm\nlength,2 m\ntemperature,20 °C\n\nflow [L/s],head_loss [mm]\n0.2,62\n"


def connect(bench):
    return httpx.Client(base_url=bench.url, trust_env=False, timeout=60)


def iter_events(client, name):
    with client.stream("GET", f"/api/sessions/{name}") as stream:
        lines = filter(None, stream.iter_lines())
        for event in lines:
            yield event.removeprefix("event: "), json.loads(next(lines).removeprefix("data: "))


def test_server_listens_on_loopback_only():
    with open_listener(0, share=False) as listener:
        assert listener.getsockname()[0] == "127.0.0.1"


def test_server_survives_aborted_connections(bench, client):
    for _ in range(30):
        with socket.create_connection(("127.0.0.1", bench.port)) as connection:  # closed with a reset
            linger = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
    assert client.get("/").status_code == 200


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "lab.example"},
        {"Host": "localhost.example"},
        {"Host": "192.0.2.1"},
        {"Origin": "http://lab.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
    ],
)
def test_cross_site_request_is_rejected(bench, client, headers):
    assert client.get("/api/folder", headers=headers).status_code == 403
    assert client.put("/api/sheets/foreign.csv", content=SHEET, headers=headers).status_code == 403
    assert not (bench.directory / "foreign.csv").exists()


def test_page_is_served_for_localhost_and_loopback_address(bench, client):
    for host in (f"localhost:{bench.port}", f"127.0.0.1:{bench.port}"):
        reply = client.get("/static/js/main.js", headers={"Host": host, "Origin": f"http://{host}"})
        assert reply.headers["content-type"].startswith("text/javascript")
        assert "default-src 'self'" in reply.headers["content-security-policy"]


def test_shared_server_requires_its_token(serve):
    bench = serve("--share")
    assert "█" in bench.output
    with connect(bench) as client:
        for path in ("/", "/?token=wrong", "/?token=я", "/static/js/main.js", "/api/page", "/api/sessions/a.jsonl"):
            assert client.get(path).status_code == 403
        assert client.put("/api/sheets/a.csv", content=SHEET).status_code == 403
        assert client.get(bench.address, follow_redirects=True).url == f"{bench.url}/"
        share = client.get("/api/page").json()["share"]
        assert share["address"].endswith(bench.address.partition("?")[2])
        assert share["code"].startswith("data:image/svg+xml")
        assert client.get("/api/folder", headers={"Origin": "http://lab.example"}).status_code == 403
        bench.stop()
        bench.start()
        assert client.get("/api/page").status_code == 403


def test_request_size_is_limited_without_content_length(bench, client):
    assert client.post("/api/sessions/a.jsonl", json={"action": "note", "text": "x" * 200_000}).status_code == 413
    assert client.put("/api/sheets/big.csv", content=(b"1" * 10**6 for _ in range(51))).status_code == 413
    assert not (bench.directory / "big.csv").exists()


@pytest.mark.parametrize("name", ["..%2Fout", "..%5Cout", "%2E%2E", ".hidden", "C:out", "nul", "a%00b", "x" * 300])
def test_file_name_cannot_escape_the_workspace(bench, client, name):
    before = sorted(bench.directory.parent.rglob("*"))
    replies = [
        client.put(f"/api/sheets/{name}.csv", content=SHEET),
        client.put(f"/api/sessions/{name}.jsonl", json={"protocol": "drain-down"}),
        client.get(f"/api/downloads/{name}.csv"),
    ]
    assert {reply.status_code for reply in replies} == {400}
    assert sorted(bench.directory.parent.rglob("*")) == before


@given(st.text() | st.text("./\\:~ a\0"))
def test_resolved_path_is_always_inside_the_workspace(name):
    try:
        path = Workspace(STATIC).resolve_path(f"{name}.csv", SHEET_SUFFIXES)
    except InputError:
        return
    assert path.resolve().parent == STATIC.resolve()


def test_recipe_and_sheet_cannot_reference_outside_files(bench, client):
    outside = bench.directory.parent / "other.toml"
    outside.write_text('extends = "water-friction"\ntitle = "elsewhere"')
    client.put("/api/sheets/names.csv", content=f"protocol,{outside}\n{SHEET}")
    client.put("/api/sheets/near.csv", content=f"protocol,../other.toml\n{SHEET}")
    for name, query in [
        ("names.csv", {}),
        ("near.csv", {}),
        ("near.csv", {"protocol": "../other.toml"}),
        ("near.csv", {"protocol": "water-friction", "rig": str(outside)}),
    ]:
        view = client.get(f"/api/sheets/{name}", params={"recipe": json.dumps(query)}).json()
        assert re.match("Choose the experiment|there is no (protocol|rig file)", view["problem"])
        assert (
            client.get(f"/api/downloads/{name}", params={"recipe": json.dumps(query), "format": "xlsx"}).status_code
            == 400
        )
    assert client.put("/api/sessions/out.jsonl", json={"protocol": str(outside)}).status_code == 400
    assert client.put("/api/sheets/rig.toml", content="[meters.a]").status_code == 400

    (bench.directory / "other.toml").write_text(outside.read_text())
    client.put("/api/sheets/own.csv", content=f"protocol,other.toml\n{SHEET}")
    assert client.get("/api/sheets/own.csv").json()["results"]["count"] == 1


@pytest.mark.skipif(sys.platform == "win32", reason="making a link needs a privilege there")
def test_symlink_out_of_workspace_is_not_followed(bench, client):
    (outside := bench.directory.parent / "private.csv").write_text(SHEET, "utf-8")
    (bench.directory / "link.csv").symlink_to(outside)
    assert client.get("/api/downloads/link.csv").status_code == 400
    assert client.put("/api/sheets/link.csv", content="new").status_code == 400
    assert "link.csv" not in client.get("/api/folder").text
    assert outside.read_text("utf-8") == SHEET


def test_upload_never_replaces_a_file(bench, client):
    names = [client.put("/api/sheets/same.csv", content=text).json()["name"] for text in ("a", "b", "a", "b")]
    assert names == ["same.csv", "same (2).csv"] * 2
    assert (bench.directory / "same.csv").read_text() == "a"
    replies = [client.put("/api/sessions/once.jsonl", json={"protocol": "drain-down"}) for _ in range(2)]
    assert [reply.status_code for reply in replies] == [201, 400]


def test_port_must_be_listed_and_moves_between_sessions(serve, directory):
    with SimulatedMeter(load_instrument("thermometer"), lambda _: 18.0) as meter, connect(serve()) as client:

        def begin(name, port):
            return client.put(f"/api/sessions/{name}", json={"protocol": "drain-down", "ports": {"thermometer": port}})

        def get_port(name):
            return next(data for event, data in iter_events(client, name) if event == "meters")["ports"]["thermometer"]

        for port in (meter.port, "simulator", str(directory / "file")):
            assert "cannot be put on" in begin("a.jsonl", port).json()["error"]
        assert list(directory.iterdir()) == []
        (directory / "rig.toml").write_text(f"[meters.thermometer]\nport = '{meter.port}'")
        assert begin("a.jsonl", meter.port).status_code == 201
        assert get_port("a.jsonl") == meter.port
        assert begin("b.jsonl", meter.port).status_code == 201
        watched = iter_events(client, "b.jsonl")
        next(watched)
        assert (get_port("a.jsonl"), get_port("b.jsonl")) == ("keyboard", meter.port)
        watched.close()


def test_actions_are_idempotent(bench, client):
    with labrig.record(bench.directory / "again.jsonl", "water-friction", diameter="20 mm", length="2 m") as session:
        session.add(flow="0.2 L/s", head_loss="62 mm", temperature="20 °C")
    actions = [
        {"action": "set", "values": {"length": "3"}},
        {"action": "set", "values": {"length": "4"}},
        {"action": "amend", "point": 1, "values": {"flow": "0,25"}, "reason": "misread"},
        {"action": "note", "text": "calm"},
        {"action": "exclude", "point": 1, "reason": "air"},
        {"action": "restore", "point": 1, "reason": "no air"},
        {"action": "redo"},
    ]
    replies = [
        client.post("/api/sessions/again.jsonl", json=action | {"request": f"r{i}"}).json()
        for _ in range(2)
        for i, action in enumerate(actions)
    ]
    assert all(reply["saved"] for reply in replies)
    revisions = [reply["state"]["revision"] for reply in replies]
    assert revisions == [*range(revisions[0], revisions[0] + 7), *[revisions[0] + 6] * 7]


def test_grid_correction_applies_to_all_laps_of_a_drain_down(bench, client):
    path = bench.directory / "laps.jsonl"
    with labrig.record(path, "drain-down", diameter="25 mm", tank_area="0.09 m²", temperature="18 °C") as session:
        for _ in range(2):
            for head, time in [(80, 0), (70, 53), (60, 110)]:
                session.add(holes=4, hole_diameter="4 mm", head=f"{head} cm", time=f"{time} s")
    action = {"action": "amend", "request": "1", "point": 5, "reason": "wrong plate"}
    reply = client.post("/api/sessions/laps.jsonl", json=action | {"values": {"hole_diameter": "5", "time": "54"}})
    assert [row["label"] for row in reply.json()["state"]["results"]["rows"]] == ["4x4", "4x4", "4x5", "4x5"]
    assert [point["values"]["time"][0] for point in reply.json()["state"]["points"][3:]] == ["0", "54", "110"]


def test_unit_override_preserves_the_column_limit(client):
    views = []
    for name, header, query in [("right", "mm", {}), ("wrong", "cm", {"columns": {"2": "head_loss [mm]"}})]:
        client.put(f"/api/sheets/{name}.csv", content=SHEET.replace("[mm]", f"[{header}] ±9"))
        views.append(
            client.get(
                f"/api/sheets/{name}.csv", params={"recipe": json.dumps(query | {"protocol": "water-friction"})}
            ).json()
        )
    assert views[0]["results"]["rows"] == views[1]["results"]["rows"]


@pytest.mark.parametrize(
    "body",
    [
        "",
        "[]",
        "{" * 5000,
        '{"action": "erase", "request": "1"}',
        '{"action": "note", "request": "1", "text": "\\ud800"}',
        '{"action": "answer", "request": "1", "values": {"temperature": 18}}',
        '{"action": "answer", "request": "1", "values": {"nothing": "18"}}',
        '{"action": "amend", "request": "1", "point": 9, "values": {"time": "1"}, "reason": "x"}',
        '{"action": "capture", "request": "1", "names": ["time"]}',
        '{"action": "unplug", "request": "1", "names": ["nothing"]}',
    ],
)
def test_invalid_action_reports_an_error_and_changes_nothing(bench, client, body):
    client.put("/api/sessions/bad.jsonl", json={"protocol": "drain-down"})
    before = (bench.directory / "bad.jsonl").read_bytes()
    reply = client.post("/api/sessions/bad.jsonl", content=body).json()
    assert reply.get("error") or (reply["refusals"] and not reply["saved"])
    assert (bench.directory / "bad.jsonl").read_bytes() == before


@pytest.mark.parametrize("name", ["protocol-format-1.toml", "protocol-format-2.toml"])
def test_custom_protocol_of_any_format_version_is_listed(tmp_path, name):
    (tmp_path / name).write_bytes((Path(__file__).parent.parent / "frozen" / name).read_bytes())
    (tmp_path / "driver-format-1.toml").write_bytes(
        (Path(__file__).parent.parent / "frozen/driver-format-1.toml").read_bytes()
    )
    library = Workspace(tmp_path).load_library()
    assert (name in library.protocols, library.load_errors) == (True, [])


def test_invalid_files_are_listed_with_localized_errors(bench, client):
    (bench.directory / "broken.toml").write_text("diameter = 25 mm")
    (bench.directory / "broken.jsonl").write_text("not a session")
    listing = client.get("/api/folder", params={"lang": "ru"}).json()
    (session,) = (item for item in listing["sessions"] if item["name"] == "broken.jsonl")
    assert re.match("broken.jsonl: [а-я]", session["problem"])
    assert re.match("broken.toml: [а-я]", listing["problems"][0])
    assert next(iter_events(client, "broken.jsonl"))[0] == "problem"


def test_ctrl_c_stops_the_server_with_an_open_stream(serve):
    bench = serve("--simulate")
    with connect(bench) as client:
        client.put("/api/sessions/run.jsonl", json={"protocol": "air-friction"})
        watched = iter_events(client, "run.jsonl")
        assert next(watched)[1]["step"]["title"] == "Room"
        assert bench.stop() == ""
        watched.close()
    assert bench.read_entries("run", "gap") == []


def test_busy_port_and_missing_rig_are_reported(bench, cli):
    busy, lacking = cli("bench", "--no-browser", "--port", bench.port), cli("bench", "--rig", "none.toml")
    assert (busy.returncode, lacking.returncode) == (2, 2)
    assert "--port" in busy.stderr
    assert "none.toml" in lacking.stderr


def test_ui_text_keys_match_the_scripts():
    scripts = "".join(path.read_text("utf-8") for path in (STATIC / "js").rglob("*.js"))
    words = load_ui_texts()
    assert len(words) == sum(map(len, tomllib.loads(UI_TEXTS_PATH.read_text("utf-8")).values()))
    assert set(re.findall(r'\bt\(\s*"(\w+)"', scripts)) <= words.keys()
    assert [key for key in words if f'"{key}"' not in scripts and not key.startswith("meter_")] == []
    assert "innerHTML" not in scripts


@pytest.mark.skipif(sys.platform != "linux", reason="other systems reject such file names")
def test_file_name_that_is_not_utf8_is_reported_and_reduced_with_its_class(serve, directory):
    (directory / os.fsdecode("Иванов.csv".encode("cp1251"))).write_text(SHEET, "utf-8")
    with connect(serve()) as client:
        (problem,) = client.get("/api/folder").json()["problems"]
        assert "\ufffd.csv" in problem
        view = {}
        while "experiments" not in view:
            view = client.post("/api/classes", json={"protocol": "water-friction"}).json()
        (run,) = view["experiments"][0]["runs"]
        assert client.get(f"/api/sheets/{run['name']}").json()["error"] == problem
        assert client.post("/api/classes?format=table", json={"protocol": "water-friction"}).status_code == 200
