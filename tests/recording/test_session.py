"""RecordingSession: the commands that the terminal and the page execute."""

import math
import threading
import time
from pathlib import Path

import pytest

from labrig.api.engine import open_session
from labrig.api.recording import record
from labrig.instruments.simulated_meter import SimulatedMeter
from labrig.protocol.instrument import load_instrument
from labrig.protocol.rig import load_rig
from labrig.recording.commands import Amend, Answer, Capture, RedoPoint, SetValues, UndoAnswer
from labrig.session.reader import read_session
from tests.assertions import expect_error
from tests.recording.helpers import get_next_field, get_result_values, record_simulated_point, submit_answers

SETUP_ANSWERS = ["18", "25", "", ""]  # temperature, bore, no thickness, no datum


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def open_simulated_session(path, protocol, **options):
    return open_session(path, protocol, simulate=True, period=0.002, **options)


@pytest.mark.parametrize("name", ["air-friction", "water-friction"])
def test_simulated_rig_follows_friction_law(path, name):
    with open_simulated_session(path, name) as session:
        for _ in range(3):
            record_simulated_point(session)
        assert get_result_values(session, "friction_factor") == pytest.approx(
            get_result_values(session, "friction_factor_theory"), 0.08
        )
    assert read_session(path).synthetic


def test_simulated_porous_wall_recovers_exponent(path):
    with open_simulated_session(path, "porous-wall") as session:
        for _ in range(5):
            record_simulated_point(session)
        (fit,) = session.get_result().fits
    assert fit.parameters["m"].value[0] == pytest.approx(1.4, abs=0.03)


def test_session_resumes_at_every_field(path):
    script = [*SETUP_ANSWERS, "bare", "40", "30", "29.5", "4x4", "41", "31", "3.8"]
    names = []
    for text in script:
        with open_session(path, "constant-head") as session:
            names.append(get_next_field(session).name)
            submit_answers(session, text)
    assert names == ["temperature", "diameter", "thickness", "head", *["grid", "head", "time", "volume"] * 2]
    with open_session(path) as session:
        assert (get_next_field(session).default, get_next_field(session).choices[:2]) == ("4x4", ("bare", "1x8"))
        mu = 0.0295 / 30 / (math.pi * 0.025**2 / 4 * math.sqrt(2 * 9.80665 * 0.4))
        assert get_result_values(session, "discharge_coefficient")[0] == pytest.approx(mu)


def test_scripted_session_resumes_at_next_point(path):
    with record(path, "constant-head", diameter="25 mm", temperature="18 °C") as session:
        session.add(head="40 cm", mass="30 kg", time="30 s")
    with open_session(path) as session:
        submit_answers(session, "bare")
        assert get_next_field(session).default == ""
        submit_answers(session, "40", "30")
        assert get_next_field(session).name == "mass"  # the way of the last_answers point


def test_datum_is_subtracted_with_uncertainty(tmp_path):
    results = []
    for datum, head in (("", "40"), ("12", "52")):
        with open_session(tmp_path / f"{head}.jsonl", "constant-head") as session:
            submit_answers(session, *SETUP_ANSWERS[:3], datum, "bare", head, "30", "29.5")
            results.append(
                [get_result_values(session, name)[0] for name in ("discharge_coefficient", "discharge_coefficient_u")]
            )
    (mu, u), (mu_zeroed, u_zeroed) = results
    assert mu_zeroed == pytest.approx(mu)
    assert u_zeroed**2 - u**2 == pytest.approx((mu / 2 * 0.001 / math.sqrt(3) / 0.4) ** 2)


def test_errors_and_unconfirmed_questions_save_nothing(path):
    with open_session(path, "constant-head") as session:
        submit_answers(session, "18")
        before = path.read_bytes()
        assert set(session.execute(Answer({"diameter": "25 s", "thickness": "1"})).error_codes) == {"diameter"}
        assert set(session.execute(Answer({"diameter": "", "volume": "1"})).error_codes) == {"diameter", "volume"}
        assert [question.code for question in session.execute(Answer({"diameter": "250"})).questions] == [
            "instrument-range"
        ]
        assert path.read_bytes() == before
        assert session.execute(Answer({"diameter": "250", "thickness": ""}, confirmed=True)).saved
        submit_answers(session, "")
        assert "larger than the pipe" in session.execute(Answer({"grid": "4x200"})).errors[0].message
        submit_answers(session, "bare", "40")
        assert session.execute(Answer({"time": "0"})).error_codes == {"time": "zero-duration"}
        assert session.execute(Answer({"time": "30", "volume": "2", "mass": "2"})).error_codes
        assert session.execute(
            Answer({"time": "30", "level_rise": "100 300", "measuring_tank_area": "0.04"})
        ).point_numbers == [1]
        assert get_result_values(session, "flow") == pytest.approx([0.2 * 0.04 / 30])


def test_impossible_setup_is_rejected_at_its_field(path):
    with open_session(path, "drain-down") as session:
        assert "not liquid" in session.execute(Answer({"temperature": "180"}, confirmed=True)).errors[0].message
        assert [question.code for question in session.execute(Answer({"temperature": "81"})).questions] == [
            "unusual-value"
        ]
        submit_answers(session, "18")
        assert "0.016 mm is unusual" in session.execute(Answer({"diameter": "0.016"})).questions[0].message
        submit_answers(session, "25", "")
        assert "no wider than the pipe" in session.execute(Answer({"tank_diameter": "20"})).errors[0].message
        assert "not liquid" in session.execute(SetValues({"temperature": "180 °C"})).errors[0].message
    with open_session(path.with_stem("other"), "water-friction") as session:
        submit_answers(session, "18")
        assert set(session.execute(Answer({"diameter": "16", "roughness": "10"})).error_codes) == {"roughness"}


def test_script_may_supply_fluid_properties_after_high_temperature(path):
    with pytest.warns(UserWarning, match="unusual"), record(path, "water-friction", diameter="16 mm") as session:
        session.set(temperature="150 °C", length="2 m")
        session.add(density="917 kg/m3", viscosity="0.18 mPa s", flow="0.3 L/s", dp="2 kPa")
    assert len(read_session(path)) == 1


def test_impossible_result_raises_alarm(path):
    with open_session(path, "water-friction") as session:
        assert not submit_answers(session, "18", "16", "", "2", "", "400 100", "30", "8").alarms
        assert [alarm.code for alarm in submit_answers(session, "400 100", "30", "0.8").alarms] == ["implausible"]


def test_captured_point_raises_alarm(tmp_path, path):

    with SimulatedMeter(load_instrument("testo-512"), lambda _: 1.0, period=0.002) as meter:  # far too small a drop
        (tmp_path / "rig.toml").write_text(f"[meters.testo-512]\nport = '{meter.port}'\n")
        with open_session(path, "air-friction", load_rig(tmp_path / "rig.toml")) as session:
            submit_answers(session, "20", "", "", "0.5", "1", "25", "", "", "", "7.8")
            outcome = session.execute(Capture(["dp"]))
    assert outcome.point_numbers == [1]
    assert [alarm.code for alarm in outcome.alarms] == ["implausible"]


def test_undo_offers_typed_answer_as_default(path):
    with open_session(path, "air-friction") as session:
        submit_answers(session, "20", "", "", "0.5", "8", "75", "", "", "", "7.8")
        assert get_next_field(session).name == "dp_1"
        assert session.execute(Answer({"dp": "0.31 ± 0.01"})).point_numbers == [1]
        session.execute(UndoAnswer())
        session.execute(UndoAnswer())
    with open_session(path) as session:
        assert (get_next_field(session).default, get_next_field(session).origin) == ("7.8", "taken-back")
        submit_answers(session, "7.9")
        assert (get_next_field(session).name, get_next_field(session).default) == ("dp", "0.31 ± 0.01")
        submit_answers(session, "0.31", "")
        assert (get_next_field(session).name, get_next_field(session).default) == ("centre_velocity", "")
        session.execute(RedoPoint())
        submit_answers(session, "", "7.9")
        assert (get_next_field(session).name, get_next_field(session).default) == ("dp", "")


def test_rising_levels_are_questioned_and_short_list_is_rejected(path):
    with open_session(path, "water-friction") as session:
        submit_answers(session, "18", "16", "", "2", "")
        assert "piezometer 2 to 3" in session.execute(Answer({"h_*": "400 350 360"})).questions[0].message
        submit_answers(session, "400 348..352 300", "30", "6")
        assert get_next_field(session).default == ""
        assert session.execute(Answer({"h_*": "400 300"})).errors[0].parameters == {"known": 3, "count": 2}


def test_undo_of_finished_point_is_logged(path):
    with open_session(path, "constant-head") as session:
        assert session.execute(UndoAnswer()).error_codes
        submit_answers(session, *SETUP_ANSWERS, "bare", "40", "30", "92.5")
        session.execute(UndoAnswer())
        session.execute(UndoAnswer())
    with open_session(path) as session:
        assert (session.get_prompt().point_number, get_next_field(session).name) == (1, "time")
        submit_answers(session, "31", "29.5")
    run = read_session(path)
    assert (run.row_numbers, run.columns["time"].values[0], run.columns["volume"].values[0]) == ([1], 31, 0.0295)
    assert "92.5 L" in run.changes[0].message and not run.warnings


def test_redo_discards_draft_or_excludes_last_point(path):
    with open_session(path, "constant-head") as session:
        submit_answers(session, *SETUP_ANSWERS, "4x4", "40")
        session.execute(RedoPoint())
        submit_answers(session, "bare", "40", "30", "29.5")
        session.execute(RedoPoint())
        submit_answers(session, "bare", "40", "30", "29.6")
    run = read_session(path)
    assert (run.row_numbers, [change.kind for change in run.changes]) == ([2], ["excluded"])


def test_outlier_is_flagged_and_kept(path):
    with open_session(path, "constant-head") as session:
        submit_answers(session, *SETUP_ANSWERS)
        for volume in ("29.5", "29.6", "29.4", "29.5", "29.55", "22"):
            submit_answers(session, "bare", "40", "30", volume)
        assert session.get_result().outlier_mask.tolist() == [False] * 5 + [True]


def test_laps_are_saved_individually_in_order(path):
    with open_session(path, "drain-down") as session:
        submit_answers(session, *SETUP_ANSWERS[:3], "0.09", "", "bare")
        assert session.execute(Answer({"marks": "60 70"})).error_codes == {"marks": "rising-level"}
        submit_answers(session, "80 70 60 50")
        assert session.execute(Answer({"lap_1": "5"})).error_codes
        submit_answers(session, "0")
        assert session.get_result() is None
        submit_answers(session, "6.7")
    with open_session(path) as session:
        assert get_next_field(session).title == "time at 60 cm"
        assert (
            session.execute(Answer({"lap_4": "20"})).error_codes and session.execute(Answer({"lap_3": "6"})).error_codes
        )
        assert submit_answers(session, "13.9", "").point_numbers == [1, 2, 3]
        assert (session.get_prompt().series_number, session.get_prompt().point_number) == (2, 4)
        submit_answers(session, "4x4")
        submit_answers(session, get_next_field(session).default, "0", "")  # a start alone is dropped
        submit_answers(session, "0", "53")
        session.execute(UndoAnswer())
        assert (get_next_field(session).default, session.get_prompt().series_number) == ("53", 2)
        submit_answers(session, "53")
        session.execute(RedoPoint())
    run = read_session(path)
    assert run.columns["time"].values.tolist() == [0, 6.7, 13.9]
    assert run.columns["head"].values.tolist() == [0.8, 0.7, 0.6]


def test_lap_series_amendment_is_atomic(path):
    with open_session(path, "drain-down") as session:
        submit_answers(session, *SETUP_ANSWERS[:3], "0.09", "", "4x4", "80 70 60 50", "0", "53", "109")
        before = path.read_bytes()
        assert session.execute(Amend({"hole_diameter": "5 mm", "time": "54 s"}, 2, reason="another grid")).saved
        after = path.read_bytes()
        submit_answers(session, "171")
        live_groups = session.get_result().to_dict()["groups"]
    run = read_session(path)
    assert run.columns["hole_diameter"].values.tolist() == [0.005] * 4  # the lap that came later too
    assert run.columns["time"].values.tolist() == [0, 54, 109, 171]
    assert run.changes[0].message == "Changed hole_diameter of points 1, 2, 3 from 4 mm to 5 mm."
    with open_session(path) as session:
        assert session.get_result().to_dict()["groups"] == live_groups
    for size in range(len(before), len(after) + 1, 20):
        path.write_bytes(after[:size])
        assert len(set(read_session(path).columns["hole_diameter"].values)) == 1


def test_amendment_copies_for_release_1_are_ignored(path):
    path.write_bytes((Path(__file__).parents[1] / "frozen" / "session-format-1.jsonl").read_bytes())
    change_count = len(read_session(path).changes)
    with open_session(path) as session:
        assert session.execute(Amend({"pipe_length": "52 cm"}, 7, reason="measured again")).saved
        line = session.state.lines[-1]
        session.journal.append(
            "amend", {"point": 6, "copy_of": line["seq"], "values": line["values"], "reason": "copy"}
        )
    run = read_session(path)
    assert len(run.changes) == change_count + 1 and "damaged-line" not in [warning.code for warning in run.warnings]


def test_point_with_damaged_part_is_omitted(path):
    with open_session(path, "constant-head") as session:
        submit_answers(session, *SETUP_ANSWERS, "bare", "40", "30", "29.5", "4x4", "40", "31", "3.8")
    path.write_bytes(path.read_bytes().replace(b'"4 mm"', b'"5 mm"'))
    run = read_session(path)
    assert run.row_numbers == [1] and "Point 2 is not used" in run.warnings[-1].message


def test_request_id_makes_command_idempotent(path):
    with open_session(path, "constant-head") as session:
        submit_answers(session, *SETUP_ANSWERS, "bare", "40")
        stale_position = session.get_prompt().position
        last_answers = {"time": "30", "volume": "29.5"}
        threads = [
            threading.Thread(target=lambda: session.execute(Answer(last_answers, request="a"))) for _ in range(6)
        ]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        submit_answers(session, "bare", "40")
    with open_session(path) as session:
        assert session.execute(Answer(last_answers, request="a")).saved
        assert session.execute(Answer(last_answers, request="b", position=stale_position)).error_codes == {
            "": "stale-position"
        }
        session.execute(UndoAnswer(request="c"))
        session.execute(UndoAnswer(request="c"))
        assert (list(session.state.points), get_next_field(session).name) == ([1], "head")


def test_meter_outage_is_recorded_and_typing_continues(path):
    events = []
    with open_simulated_session(path, "air-friction", on_event=events.append) as session:
        record_simulated_point(session)
        submit_answers(session, "")
        meter = session.meter_set.simulation.meters["testo-425"]
        meter.unplug()
        wait_until(lambda: events)
        assert "centre_velocity" in session.execute(Capture(["centre_velocity"])).error_codes
        submit_answers(session, "7.8")
        assert session.execute(Capture(["dp"])).point_numbers == [2]  # the other meters go on
        meter.plug_in()
        wait_until(lambda: len(events) == 2)
        record_simulated_point(session)
    run = read_session(path)
    assert [event.kind for event in events] == ["lost", "back"]
    assert [warning.code for warning in run.warnings if warning.code != "drift"] == ["meter-gap"]
    assert sorted(run.columns["centre_velocity"].bursts) == [0, 2]


def test_failed_meter_does_not_block_simultaneous_capture(tmp_path, path):
    (tmp_path / "both.toml").write_text(
        'extends = "air-friction"\n[[steps]]\ntitle = "Both"\nread = ["centre_velocity", "dp", "length"]\n'
    )
    with open_simulated_session(path, tmp_path / "both.toml") as session:
        session.meter_set.simulation.meters["testo-425"].unplug()
        assert session.execute(Capture(["length"])).error_codes
        outcome = session.execute(Capture(["centre_velocity", "dp"]))
        assert (set(outcome.error_codes), set(outcome.values)) == ({"centre_velocity"}, {"dp"})


def test_drifting_burst_warns_at_capture_and_in_results(tmp_path, path):

    rising = (n * 0.2 for n in range(10**6))
    with SimulatedMeter(load_instrument("testo-512"), lambda _: next(rising) % 190, period=0.02) as meter:
        (tmp_path / "rig.toml").write_text(f"[meters.testo-512]\nport = '{meter.port}'\n")
        with open_session(path, "air-friction", load_rig(tmp_path / "rig.toml")) as session:
            submit_answers(session, "20", "", "", "0.5", "1", "75", "", "", "", "7.8")
            assert [warning.code for warning in session.execute(Capture(["dp"])).warnings] == ["drift"]
    run = read_session(path)
    assert "dp of point 1 was drifting" in run.warnings[-1].message and not run.synthetic


def test_protocol_without_steps_gets_generated_steps(tmp_path, path):
    (tmp_path / "weir.toml").write_text(
        'title = "Weir"\nmethod = "formulas"\nquantities = ["head", "flow"]\nshow = ["c"]\n'
        '[own.width]\ntitle = "width"\nsymbol = "b"\nunit = "cm"\ngeometry = true\n'
        '[own.c]\ntitle = "coefficient"\nsymbol = "C"\nformula = "flow / (width * head^1.5)"\n'
    )
    with open_session(path, tmp_path / "weir.toml") as session:
        submit_answers(session, "50", "4", "8")
        assert get_result_values(session, "c") == pytest.approx([2.0])


def test_invalid_step_is_rejected_before_file_creation(tmp_path, path):
    (tmp_path / "own.toml").write_text('extends = "constant-head"\n[[steps]]\ntitle = "T"\nread = ["haed"]\n')
    with expect_error("unknown-quantity", {"details": ("step 1",)}, suggestion="head"):
        open_session(path, tmp_path / "own.toml")
    assert not path.exists()
