"""Steps and simulated rigs, as protocol files give them or leave them out."""

import math
import re
from pathlib import Path

import numpy as np
import pytest

from labrig.api.engine import open_session, reduce_run
from labrig.core.diagnostics import InputError
from labrig.core.files import list_built_in_names
from labrig.protocol.loader import load_protocol
from labrig.protocol.rig import load_rig
from labrig.protocol.simulation_model import SimulationModel
from labrig.recording.commands import Answer
from labrig.reduction.comparisons import AGREES, DISAGREES, VERDICTS
from labrig.simulation.runs import simulate_run, with_errors
from tests.assertions import expect_error
from tests.recording.helpers import get_next_field, get_result_values, record_simulated_point, submit_answers

OPENING = re.search(
    r"```toml\n(.*?)```", (Path(__file__).parents[2] / "docs/protocol-simulation.md").read_text("utf-8"), re.S
)[1]
JUMP = """
format = 2
title = "Hydraulic jump"
quantities = ["flow"]
[own]
width = { title = "width", symbol = "b", unit = "mm", geometry = true }
before = { title = "depth before", symbol = "y_1", unit = "mm" }
after = { title = "depth after", symbol = "y_2", unit = "mm" }
froude = { title = "Froude number", symbol = "Fr", formula = "flow / (width * before * sqrt(gravity * before))" }
ratio = { title = "ratio of depths", symbol = "r", formula = "after / before" }
[references.belanger]
quantity = "ratio"
formula = "(sqrt(1 + 8 * froude^2) - 1) / 2"
band = "5 %"
ranges = { froude = [1.7, 9] }
"""


@pytest.fixture
def protocol_file(tmp_path):
    def write(text):
        (tmp_path / "own.toml").write_text(text, "utf-8")
        return tmp_path / "own.toml"

    return write


def get_verdicts(result):
    return {VERDICTS[verdict] for comparison in result.comparisons for verdict in comparison.verdict_indices}


@pytest.mark.parametrize("name", list_built_in_names("protocols"))
def test_built_in_protocol_is_simulated_in_memory_and_in_session(tmp_path, name):
    simulated = simulate_run(load_protocol(name))
    assert not simulated.guessed_names and DISAGREES not in get_verdicts(reduce_run(simulated.true))
    model = SimulationModel(simulated.true.protocol)
    with open_session(tmp_path / "run.jsonl", name, simulate=True, period=0.002, samples=4) as session:
        for _ in range(len(model.sweep) + (len(model.cases) > 1)):
            record_simulated_point(session)
        result = session.get_result()
    assert DISAGREES not in get_verdicts(result)
    assert not {"implausible", "incomplete-row", "no-result", "uncertainty-incomplete"} & {
        x.code for x in result.warnings
    }


def test_choice_selects_steps_and_simulated_readings(tmp_path, protocol_file):
    for word, coefficient, more in (("Short Tube", 0.82, ["tube_length"]), ("sharp", 0.62, [])):
        with open_session(tmp_path / f"{word}.jsonl", protocol_file(OPENING), simulate=True) as session:
            assert get_next_field(session).choice_titles == ("sharp-edged hole", "short tube")
            assert "sharp" in session.execute(Answer({"opening": "shrap"})).errors[0].message
            submit_answers(session, word, "20")
            assert [field.name for field in session.get_prompt().pending_fields][: len(more) + 1] == (more or ["head"])
            record_simulated_point(session)
            assert get_result_values(session, "outflow_coefficient") == pytest.approx([coefficient], rel=0.02)


def test_rig_and_caller_override_model(tmp_path, protocol_file):
    (tmp_path / "rig.toml").write_text('[geometry]\nopening = "tube"\ndiameter = "20 ± 0.1 mm"\n', "utf-8")
    protocol, rig = load_protocol(protocol_file(OPENING)), load_rig(tmp_path / "rig.toml")
    simulated = simulate_run(protocol, rig, sweep={"head": "1..2 m"}, points=3)
    volumes = [30 * 0.82 * math.pi * 0.01**2 * math.sqrt(2 * 9.80665 * head) for head in (1, 1.5, 2)]
    assert simulated.true.columns["volume"].values == pytest.approx(volumes)
    (bore,) = set(simulated.run.columns["diameter"].values)
    assert 0 < abs(bore - 0.02) <= 1e-4


def test_drawn_errors_match_stated_uncertainty():
    true = simulate_run(load_protocol("constant-head"), given={"holes": "0"}).true
    stated = reduce_run(true).to_columns()
    runs = [with_errors(true, seed).columns for seed in range(1500)]
    actual = [
        x["volume"].values / x["time"].values / x["diameter"].values ** 2 / np.sqrt(x["head"].values) for x in runs
    ]
    scatter = (np.std(actual, axis=0) / np.mean(actual, axis=0))[:3]
    assert scatter == pytest.approx((stated["discharge_coefficient_u"] / stated["discharge_coefficient"])[:3], rel=0.06)


def test_guessed_model_satisfies_reference(tmp_path, protocol_file):
    with open_session(tmp_path / "run.jsonl", protocol_file(JUMP), simulate=True) as session:
        assert "are guesses" in session.get_notices()[0].message
        submit_answers(session, get_next_field(session).default)
        for _ in range(3):
            record_simulated_point(session)
        froude, ratio = (np.array(get_result_values(session, name)) for name in ("froude", "ratio"))
        assert get_verdicts(session.get_result()) == {AGREES}
    assert len(set(froude)) == 3 and ratio == pytest.approx((np.sqrt(1 + 8 * froude**2) - 1) / 2, rel=0.005)


def test_unguessable_reading_is_reported(tmp_path, protocol_file):
    levels = protocol_file(
        'format = 2\ntitle = "Levels"\nquantities = ["h"]\n'
        'own.drop = { title = "drop", symbol = "D", unit = "mm", formula = "first(h_i) - last(h_i)" }\n'
    )
    with pytest.raises(InputError, check=lambda error: error.code == "simulation-incomplete"):
        simulate_run(load_protocol(levels))
    with open_session(tmp_path / "run.jsonl", levels, simulate=True) as session:
        assert "no value for h_*" in session.get_notices()[0].message and not get_next_field(session).default
        submit_answers(session, "400 350 300")
        assert get_result_values(session, "drop") == pytest.approx([0.1])


def test_subset_alternative_is_taken_by_skipping(tmp_path, protocol_file):
    steps = OPENING.replace('instead = [["head", "flow"]]', 'instead = [["head", "flow"], ["head", "flow", "note"]]')
    with open_session(tmp_path / "run.jsonl", protocol_file(steps)) as session:
        submit_answers(session, "sharp", "10", "30")
        assert not session.execute(Answer({"flow": "0.12"})).point_numbers
        assert get_next_field(session).optional and submit_answers(session, "").point_numbers == [1]


def test_true_result_determines_its_reading(protocol_file):
    model = '[simulation]\nrig = { width = "80 mm", before = "10 mm" }\nsweep.flow = "1..2 L/s"\nformulas.ratio = "5"\n'
    simulated = simulate_run(load_protocol(protocol_file(JUMP + model)))
    assert not simulated.guessed_names and simulated.true.columns["after"].values == pytest.approx([0.05] * 6)


@pytest.mark.parametrize(
    ("old", "new", "expectation"),
    [
        (
            'diameter = "10 mm"',
            'diameter = "10 s"',
            expect_error("wrong-unit-dimension", {"key": "simulation.rig.diameter"}, other="time"),
        ),
        (
            'diameter = "10 mm"',
            'diamter = "10 mm"',
            expect_error("unknown-quantity", {"key": "simulation.rig.diamter"}, suggestion="diameter"),
        ),
        (
            'opening = "sharp"',
            'opening = "shrap"',
            expect_error("unknown-name", {"key": "simulation.rig.opening"}, suggestion="sharp"),
        ),
        ('"30..90 cm"', '"30 cm"', expect_error("invalid-range", {"key": "simulation.sweep.head"})),
        ('"30..90 cm"', "[]", expect_error("invalid-point-count", {"key": "simulation.sweep"})),
        ("points = 5", "points = 5000000", expect_error("invalid-value", {"key": "simulation.points"})),
        (
            'flow = "true_coefficient * pi',
            'flow = "true_coefficient * head * pi',
            expect_error("dimension-mismatch", {"key": "simulation.formulas.flow"}),
        ),
        (
            'formula = "0.82"',
            'formula = "2 * true_coefficient"',
            expect_error("circular-formulas", {"key": "simulation.formulas.true_coefficient"}),
        ),
        (
            "when = 'opening == \"tube\"'\nread",
            "when = 'opening == \"tub\"'\nread",
            expect_error("unknown-name", {"key": "steps.2"}, suggestion="tube"),
        ),
    ],
)
def test_invalid_model_or_step_reports_key(protocol_file, old, new, expectation):
    assert old in OPENING
    with expectation:
        load_protocol(protocol_file(OPENING.replace(old, new)))
