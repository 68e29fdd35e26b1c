"""A correction gets the checks that typing gets, in the terminal, on the page's route and in Python."""

import anyio
import httpx
import pytest
from starlette.applications import Starlette

import labrig
from labrig.api.engine import open_session
from labrig.recording.commands import Amend, Exclude
from labrig.session.reader import read_session
from labrig.web.routes import Routes
from labrig.web.sessions import SessionManager
from labrig.web.workspace import Workspace
from tests.assertions import expect_error
from tests.recording.helpers import submit_answers

# The point, the name, the value, the error code, and a part of the rendered message.
IMPOSSIBLE_CORRECTIONS = [
    (2, "time", "20 s", "lap-order", "not later"),
    (3, "time", "5 s", "lap-order", "not later"),
    (2, "head", "50 cm", "rising-level", "must fall"),
    (1, "time", "3 s", "lap-start", "first mark"),
    (None, "temperature", "180 °C", "frozen-or-boiling", "not liquid"),
]


@pytest.fixture(autouse=True)
def drain_down(path):
    """Record one series, with laps at 0, 6.7 and 13.9 s."""
    with open_session(path, "drain-down") as session:
        submit_answers(session, "18", "25", "", "0.09", "", "bare", "80 70 60", "0", "6.7", "13.9")


@pytest.fixture
def post_action(path):
    sessions = SessionManager(Workspace(path.parent), simulate=False)
    transport = httpx.ASGITransport(Starlette(routes=Routes(sessions, None, bool).build_routes()))

    async def send_action(action):
        async with httpx.AsyncClient(transport=transport, base_url="http://localhost") as client:
            return (await client.post(f"/api/sessions/{path.name}", json={"request": "a", **action})).json()

    yield lambda **action: anyio.run(send_action, action)
    sessions.close()


def read_diameter(path):
    return read_session(path).columns["diameter"].values[0]


@pytest.mark.parametrize(("point", "name", "value", "code", "text"), IMPOSSIBLE_CORRECTIONS)
def test_impossible_correction_is_rejected_by_every_front_end(path, cli, post_action, point, name, value, code, text):
    original_bytes = path.read_bytes()
    with labrig.record(path) as session, expect_error(code):
        session.amend(point, reason="typo", **{name: value})
    command = cli(
        "session",
        "amend",
        path,
        f"{name}={value}",
        "--reason",
        "typo",
        "--force",
        *(["--point", point] if point else []),
    )
    dialog = cli("record", "drain-down", path, input=f"amend {point or ''} {name}={value}\ntypo\n")
    for process in (command, dialog):
        assert process.returncode == 2 and text in process.stderr
    reply = post_action(action="amend", point=point, values={name: value}, reason="typo", confirmed=True)
    assert not reply["saved"] and text in reply["refusals"][""]
    assert path.read_bytes() == original_bytes


def test_python_warns_of_implausible_correction(path):
    with labrig.record(path) as session, pytest.warns(UserWarning, match="0.016 mm is unusual"):
        session.amend(diameter="0.016 mm", reason="typo")
    assert read_diameter(path) == pytest.approx(0.016e-3)


def test_amend_command_saves_implausible_value_only_with_force(path, cli):
    arguments = "session", "amend", path, "diameter=0.016 mm", "--reason", "typo"
    process = cli(*arguments)
    assert process.returncode == 2 and "0.016 mm is unusual" in process.stderr and "--force" in process.stderr
    assert read_diameter(path) == 0.025
    assert cli(*arguments, "--force").returncode == 0
    assert read_diameter(path) == pytest.approx(0.016e-3)


@pytest.mark.parametrize(("answers", "expected"), [("no\n", 0.025), ("yes\ntypo\n", 0.016e-3)])
def test_dialog_questions_implausible_correction(path, cli, answers, expected):
    process = cli("record", "drain-down", path, input=f"amend diameter=0.016\n{answers}")
    assert process.returncode == 0 and "0.016 mm is unusual" in process.stdout
    assert read_diameter(path) == pytest.approx(expected)


@pytest.mark.parametrize("action", ["amend", "set"])
def test_route_saves_implausible_value_only_when_confirmed(post_action, action):
    request = {"action": action, "values": {"diameter": "0.016"}, "reason": "typo"}
    reply = post_action(**request)
    assert not reply["saved"] and "0.016 mm is unusual" in reply["questions"][0]
    assert reply["state"]["settings"]["diameter"] == ["25", "mm"]
    assert post_action(**request, confirmed=True)["state"]["settings"]["diameter"] == ["0.016", "mm"]


def test_restoring_lap_out_of_order_is_rejected(path):
    with open_session(path) as session:
        assert session.execute(Exclude(2, reason="late press")).saved
        assert session.execute(Amend({"time": "5 s"}, 3, reason="misread")).saved
        assert session.execute(Exclude(2, restore=True, reason="it was right")).error_codes == {"": "lap-order"}


def test_existing_fault_does_not_block_correction(path):
    with open_session(path) as session:
        faulty_values = session.parser.parse({"time": "60 s"})
        session.journal.append("amend", {"point": 2, "values": faulty_values, "reason": "saved without checks"})
        assert session.execute(Amend({"temperature": "19 °C"}, reason="misread")).saved
        assert session.execute(Amend({"time": "6.8 s"}, 2, reason="misread")).saved
        assert session.get_result()


def test_amended_zero_and_piezometer_are_questioned(tmp_path):
    with open_session(tmp_path / "water.jsonl", "water-friction") as session:
        submit_answers(session, "18", "16", "", "2", "", "400 350 300", "30", "6")
        assert [item.code for item in session.execute(Amend({"h_3": "380 mm"}, 1, reason="typo")).questions] == [
            "rising-line"
        ]
    with open_session(tmp_path / "air.jsonl", "air-friction") as session:
        assert [item.code for item in session.execute(Amend({"dp": "90 Pa"}, zero=True, reason="typo")).questions] == [
            "large-zero"
        ]
