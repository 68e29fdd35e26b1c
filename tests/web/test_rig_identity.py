"""A session reads the meters of its own rig file, even if another file has the same `name`."""

from contextlib import closing

import pytest

from labrig.api.engine import open_session
from labrig.instruments.simulated_meter import SimulatedMeter
from labrig.protocol.instrument import load_instrument
from labrig.protocol.rig import load_rig
from labrig.web.sessions import SessionManager
from labrig.web.workspace import Workspace
from tests.instruments.helpers import TIMEOUT_SECONDS


@pytest.fixture
def ports(tmp_path):
    """Two benches named "Duct": a.toml shows 10 Pa, and b.toml shows 20 Pa."""
    instrument = load_instrument("testo-512")
    with (
        SimulatedMeter(instrument, {"dp": 10}.get) as first,
        SimulatedMeter(instrument, {"dp": 20}.get) as second,
    ):
        write_rig(tmp_path / "a.toml", first.port)
        write_rig(tmp_path / "b.toml", second.port)
        yield first.port, second.port


def write_rig(path, port):
    path.write_text(f"name = 'Duct'\n[meters.testo-512]\nmeasures = 'dp'\nport = '{port}'\n", "utf-8")


def read_pressure(directory):
    """Open the session on a new server, and return its reading, or None if the meter is on the keyboard."""
    with closing(SessionManager(Workspace(directory), simulate=False)) as sessions:
        live = sessions.get_session("run.jsonl").recording.meter_set.meters.get("testo-512")
        return live and live.read_burst("dp", 1, TIMEOUT_SECONDS).mean


def test_page_session_follows_rig_file(tmp_path, ports):
    with closing(SessionManager(Workspace(tmp_path), simulate=False)) as sessions:
        assert sessions.get_new_session_ports("air-friction", "b.toml").default_ports["testo-512"] == ports[1]
        sessions.create_session("run.jsonl", "air-friction", "b.toml", {})
    assert read_pressure(tmp_path) == 20
    write_rig(tmp_path / "a.toml", ports[1])
    write_rig(tmp_path / "b.toml", ports[0])
    assert read_pressure(tmp_path) == 10


def test_external_session_keeps_port_or_prompts(tmp_path, ports):
    open_session(tmp_path / "run.jsonl", "air-friction", load_rig(tmp_path / "b.toml"), guided=False).close()
    assert read_pressure(tmp_path) == 20
    (tmp_path / "b.toml").unlink()
    assert read_pressure(tmp_path) is None
    assert (
        set(ports)
        <= SessionManager(Workspace(tmp_path), simulate=False).get_port_options("run.jsonl").available_ports.keys()
    )


def test_external_rig_differs_from_local_rig_with_same_name(tmp_path, ports):
    (tmp_path / "other").mkdir()
    write_rig(tmp_path / "other" / "a.toml", ports[1])
    with closing(SessionManager(Workspace(tmp_path, tmp_path / "other" / "a.toml"), simulate=False)) as sessions:
        sessions.create_session("run.jsonl", "air-friction", "a.toml", {})
    assert read_pressure(tmp_path) == 20
