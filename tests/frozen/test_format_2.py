"""Files of release 2.0 open whole, for ever. If one of these fails, mend the code and not the file."""

import math
import shutil
from pathlib import Path

from pytest import approx

import labrig
from labrig.api.engine import open_session
from labrig.protocol.instrument import load_instrument
from labrig.protocol.loader import load_protocol
from labrig.protocol.rig import load_rig
from labrig.session.reader import read_state

HERE = Path(__file__).parent
SESSION, PROTOCOL = HERE / "session-format-2.jsonl", HERE / "protocol-format-2.toml"
G, AREA = 9.80665, math.pi * 0.01**2 / 4


def test_reduction_uses_stored_protocol_and_rig_formula():
    result = labrig.reduce(SESSION)
    flows, heads = [0.005 / 39.2, 0.005 / 27.7, 0.44 * G**0.5 * 0.030**2.5], [0.2, 0.4, 0.6]
    expected = [flow / (AREA * math.sqrt(2 * G * head)) for flow, head in zip(flows, heads, strict=True)]
    assert result.table.outflow_coefficient.tolist() == approx(expected)
    assert result.groups.get_nominal_values("greatest_flow") == approx([flows[2]])
    assert {(check.reference, check.expected, check.verdict) for check in result.checks} == {
        ("handbook", 0.82, "agrees")
    }
    assert [(fit.name, fit.published) for fit in result.fits] == [("law", {"n": 0.5})]
    assert "low-head" in [alert.code for alert in result.alerts]
    assert "The water in the tank is at rest." in result.assumptions


def test_protocol_and_rig_match_session():
    header, protocol = read_state(SESSION)[0].header, load_protocol(PROTOCOL)
    of_rig = {"rig_formulas", "steps"}  # its formula adds a way to read the flow
    assert header.protocol.file.model_dump(exclude=of_rig) == protocol.file.model_dump(exclude=of_rig)
    assert [step.read for step in header.protocol.steps] == [step.read for step in protocol.steps]
    assert header.rig.formulas == load_rig(HERE / "rig-format-1-with-formulas.toml").formulas


def test_session_resumes_at_stored_step(tmp_path):
    with open_session(Path(shutil.copy(SESSION, tmp_path))) as session:
        assert (session.get_prompt().point_number, session.get_prompt().pending_fields[0].name) == (4, "head")


def test_driver_preserves_register_and_signal():
    driver = load_instrument(HERE / "driver-format-1-modbus.toml")
    channel = driver.channels["dp"]
    assert (driver.link.unit_id, channel.modbus.address, channel.signal.range) == (7, 1, ("4 mA", "20 mA"))


def test_repaired_session_applies_its_repair_and_its_damaged_exclusion():
    """The synthetic session has an edited amendment with its repair, and an exclusion with an edited reason."""
    path = Path(__file__).with_name("session-format-2-repaired.jsonl")
    pipe_area = math.pi * 0.025**2 / 4
    expected = [0.03 / time / (pipe_area * math.sqrt(2 * 9.80665 * 0.4)) for time in (31, 32)]
    assert labrig.reduce(path).table.discharge_coefficient.tolist() == approx(expected)
    assert not read_state(path)[0].lost
