"""A plan against closed forms and simulated runs, and each kind of advice by following it."""

import json
import math

import numpy as np
import pytest

import labrig
from labrig.api.engine import reduce_run
from labrig.core.files import list_built_in_names
from labrig.core.messages import translate
from labrig.planning.point_advice import build_point_advice
from labrig.presentation.charts.model import as_json
from labrig.protocol.compiled import build_protocol
from labrig.protocol.loader import load_protocol
from labrig.protocol.rig import load_rig
from labrig.simulation.runs import simulate_run, with_errors

ORIFICE = """
format = 2
title = "Orifice"
include = ["flow"]
quantities = ["head"]
show = ["flow", "coefficient"]
instruments = { bore = "calipers", head = "piezometer", volume = "volumetric-tank", time = "stopwatch" }
own.bore = { title = "bore", symbol = "d", unit = "mm", geometry = true }
own.coefficient = { title = "ratio", symbol = "C", formula = "flow / (pi * bore^2 / 4 * sqrt(2 * gravity * head))" }
references.jet = { quantity = "coefficient", formula = "0.611", band = "2 %", source = "Kirchhoff 1869" }
steps = [{ title = "Hole", kind = "setup", read = ["bore"] }, { title = "Flow", read = ["head", "time", "volume"] }]

[simulation]
rig = { bore = "20 mm" }
sweep = { head = "150..400 mm" }
formulas.flow = "0.611 * pi * bore^2 / 4 * sqrt(2 * gravity * head)"
"""
GATE = """
format = 2
title = "Gate"
quantities = ["head", "flow"]
own.gap = { title = "area of the gap", symbol = "A", unit = "cm2", geometry = true }
own.coefficient = { title = "coefficient", symbol = "C", formula = "flow / (gap * sqrt(2 * gravity * head))" }
references.jet = { quantity = "coefficient", formula = "0.6", band = "5 %", source = "Henderson 1966" }
"""
K = 1.96 / math.sqrt(3)  # from a limit of error to U95


@pytest.fixture
def orifice(write_sheet):
    return write_sheet(ORIFICE, name="orifice.toml")


def get_advice_by_kind(plan):
    return {advice.kind: advice for advice in plan.outlooks[0].advice}


def get_relative_u95(result, name):
    values = result.points.values[name]
    return values.U95 / values.value


def simulate_relative_u95(protocol, name, rig=None, **options):
    """Return the relative U95 of a simulated run with instrument errors, computed without the planner."""
    protocol = protocol if hasattr(protocol, "steps") else load_protocol(protocol)
    return get_relative_u95(reduce_run(simulate_run(protocol, rig, seed=3, **options).run), name)


def test_prediction_matches_closed_form(orifice):
    plan = labrig.plan(orifice, set={"bore": "20 ± 0.1 mm", "time": "10 s"})
    for point in plan.to_dict()["points"]:
        head, actual = point["results"]["head"]["value"], point["results"]["coefficient"]
        expected = K * math.hypot(0.01, 0.2 / 10, 2 * 0.1 / 20, 0.5 * 0.001 / head)
        assert actual["U95"] / actual["value"] == pytest.approx(expected, rel=1e-3)
        assert (actual["limited_by"]["readings"], actual["limited_by"]["meter"]) == (["time"], "stopwatch")


@pytest.mark.parametrize("name", ["water-friction", "weir"])
def test_simulated_scatter_matches_prediction(name):
    plan = labrig.plan(name)
    main = plan.result_names[-1]
    predicted = plan.result.points.values[main]
    runs = [reduce_run(with_errors(plan.result.run, seed)).points.values[main] for seed in range(60)]
    errors = np.array([(value.value - predicted.value) / predicted.u for value in runs])
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(1, abs=0.15)
    assert np.array([value.U95 / predicted.U95 for value in runs]) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("name", list_built_in_names("protocols"))
def test_built_in_protocol_has_plan_in_both_languages(name):
    plan = labrig.plan(name, target="0.5 %")
    assert plan.is_predicted and json.dumps([plan.to_dict(), as_json(plan.chart, "ru")], allow_nan=False)
    assert bool(plan.outlooks[0].advice) == (np.nanmax(plan.compute_relative_errors(plan.result_names[-1]).U95) > 0.005)
    assert not any(" the " in translate(text, "ru") for text in plan.paragraphs)


def test_advised_duration_is_minimal(orifice):
    plan = labrig.plan(orifice, set={"time": "5 s"})
    [advice] = plan.outlooks[0].advice
    seconds = advice.figures["at_least"]
    assert advice.text.startswith(f"Collect for at least {seconds:.0f} s")
    assert simulate_relative_u95(orifice, "coefficient", given={"time": f"{seconds} s"}).max() <= 0.0202
    assert simulate_relative_u95(orifice, "coefficient", given={"time": f"{seconds - 2} s"}).max() > 0.02


def test_fixed_amount_determines_duration(orifice):
    points = labrig.plan(orifice, set={"volume": "5 ± 0.01 L"}).result.points
    assert points.get_nominal_values("volume") == pytest.approx(0.005) and points.values[
        "volume"
    ].limit == pytest.approx(1e-5)
    assert points.get_nominal_values("coefficient") == pytest.approx(0.611)


def test_fixed_duration_has_independent_errors_and_extends_to_bare_pipe():
    plan = labrig.plan("constant-head", set={"time": "2 s"}, target={"relative_flow": "3 %"})
    assert np.nanmin(plan.compute_relative_errors("relative_flow").U95) > K * 0.2 / 2
    assert set(get_advice_by_kind(plan)) == {"longer"}


def test_ineffective_advice_is_omitted():
    assert set(get_advice_by_kind(labrig.plan("bernoulli", range={"flow": "0.02..0.17 L/s"}))) == {
        "range",
        "instrument",
    }


def test_advised_collection_fits_tank(orifice, write_sheet):
    rig = write_sheet("[meters.volumetric-tank.channels.volume]", 'range = ["0 L", "5 L"]', name="rig.toml")
    plan = labrig.plan(orifice, rig=rig, set={"time": "5 s"})
    assert plan.outlooks[0].advised_result.points.get_nominal_values("volume").max() <= 0.005
    assert set(get_advice_by_kind(plan)) == {"longer", "instrument"}
    assert "V would be off the scale of volumetric-tank" in str(labrig.plan(orifice, rig=rig))


def test_alternative_reading_reaches_target_in_advised_range():
    plan = labrig.plan("air-friction", range={"velocity": "2..12 m/s"}, target="14 %")
    advice = get_advice_by_kind(plan)
    assert advice["way"].figures["read"] == ["dp"] and "testo-512" in advice["range"].text
    air, bound = load_protocol("air-friction"), advice["range"].figures["from"]
    whole = build_protocol(
        air.file, steps=(*air.steps[:-1], air.steps[-1].model_copy(update={"read": ("dp",), "instead": ()}))
    )
    sweep = {"velocity": [f"{0.9 * bound} m/s", f"{bound} m/s", "12 m/s"]}
    below, *within = get_relative_u95(reduce_run(simulate_run(whole, sweep=sweep).true), "friction_factor")
    assert max(within) <= 0.14 < below
    assert simulate_relative_u95(air, "friction_factor", sweep=sweep)[1] > 0.3


def test_advised_instrument_just_reaches_target(write_sheet):
    figures = get_advice_by_kind(labrig.plan("weir", target="3 %"))["instrument"].figures
    assert figures["meters"] == ["point-gauge"]
    binding = simulate_run(load_protocol("weir")).true.channel_bindings["head"]
    limit = binding.channel_spec.compute_reading_error(np.ones(1))[0] / figures["factor"]
    rig = write_sheet(f"[meters.point-gauge.channels.{binding.channel}]", f'reading = "{limit} m"', name="rig.toml")
    assert 0.028 < simulate_relative_u95("weir", "weir_coefficient", load_rig(rig)).max() < 0.0303


def test_readings_without_uncertainty_give_lower_bound_and_allowed_limit(write_sheet):
    gate = write_sheet(GATE, name="gate.toml")
    plan = labrig.plan(gate)
    actual = plan.to_dict()
    assert actual["lower_bound"] and not actual["targets"][0]["met"]
    assert set(actual["without_uncertainty"]) == {"gap", "head", "flow"}
    assert 2.9 < 5 / K / math.hypot(1, 1, 0.5) < 3 and "is good to 2.9 %" in str(plan)
    known = labrig.plan(gate, set=dict.fromkeys(["gap", "head", "flow"], "± 2.9 %"))
    assert known.outlooks[0].is_met and "lower bound" not in str(known)


@pytest.mark.parametrize(
    ("name", "text", "ends"), [("reynolds", "5000..40000", (5e3, 4e4)), ("diameter", "10..20 mm", (0.01, 0.02))]
)
def test_range_accepts_result_or_geometry(name, text, ends):
    plan = labrig.plan("water-friction", range={name: text})
    values = plan.result.points.get_nominal_values(name)
    assert plan.x_quantity.name == name and (values.min(), values.max()) == pytest.approx(ends, rel=0.003)
    assert plan.result.points.get_nominal_values("friction_factor") == pytest.approx(
        plan.result.points.get_nominal_values("friction_factor_theory")
    )


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"range": {"head": "20 mm"}}, "invalid-range"),
        ({"range": {"head": "20..20 mm"}}, "empty-range"),
        ({"range": {"hed": "20..30 mm"}}, "unknown-quantity"),
        ({"range": {"head": "20..30 s"}}, "wrong-unit-dimension"),
        ({"target": {"efficiency": "5 %"}}, "unknown-result"),
        ({"target": "0.05"}, "invalid-target"),
        ({"set": {"mass": "± 1 g"}}, "unused-reading"),
        ({"set": {"flow": "0.3 L/s"}}, "derived-value"),
        ({"set": {"head": "-3 s"}}, "wrong-unit-dimension"),
    ],
)
def test_invalid_option_is_rejected(options, code):
    with pytest.raises(labrig.InputError) as raised:
        labrig.plan("weir", **options)
    assert (raised.value.code, raised.value.location.option.name) == (code, *options)


@pytest.mark.parametrize("earlier_point_count", [0, 100])
def test_repeating_point_as_advised_makes_it_conclusive(orifice, write_sheet, earlier_point_count):
    def reduce_with_duration(seconds):
        rows = [f"300,{0.4656 * time:.4f},{time}" for time in [*[60.25] * earlier_point_count, seconds]]
        sheet = write_sheet("bore,20 mm", "", "head [mm],volume [L],time [s]", *rows)
        result = labrig.reduce(sheet, protocol=orifice)
        return result.checks[-1], build_point_advice(result, earlier_point_count)

    check, (_, advice) = reduce_with_duration(2)
    seconds = advice.parameters["part0"].parameters["seconds"]
    assert check.verdict == "inconclusive"
    check, advice = reduce_with_duration(seconds)
    assert (check.verdict, advice) == ("agrees", [])
    assert check.U95 <= 0.02 * check.expected < reduce_with_duration(seconds - 1)[0].U95


@pytest.mark.parametrize(
    ("durations", "limit"),
    [([60, 2], None), ([60, 5], None), ([45, 3], None), ([61, 2], 0.5), ([21, 7], 0.5), ([63, 7], 0.5)],
)
def test_advised_duration_uses_the_resolution_of_the_real_readings(orifice, write_sheet, durations, limit):
    def get_advised_seconds(times, limit_text=""):
        rows = [f"300,{0.4656 * time:.4f},{time}{limit_text}" for time in times]
        sheet = write_sheet("bore,20 mm", "", "head [mm],volume [L],time [s]", *rows)
        _, advice = build_point_advice(labrig.reduce(sheet, protocol=orifice), 1)
        return advice.parameters["part0"].parameters["seconds"]

    # No multiple of these durations looks like a reading to whole seconds.
    expected = get_advised_seconds([time + 0.013 for time in durations], f" ± {limit}" if limit else "")
    assert get_advised_seconds(durations) == expected


def test_unrepeatable_point_gets_range_advice():
    def simulate_velocities(*speeds):
        sweep = {"velocity": [f"{speed} m/s" for speed in speeds]}
        return reduce_run(simulate_run(load_protocol("water-friction"), given={"length": "0.5 m"}, sweep=sweep).true)

    _, where, instrument = build_point_advice(simulate_velocities(1, 0.25), 1)
    assert "cannot be reached below v" in where and "piezometer" in instrument
    bound = float(where.parameters["at"].split()[0])
    assert [
        check.verdict for check in simulate_velocities(0.9 * bound, bound).checks if check.reference == "altshul"
    ] == [
        "inconclusive",
        "agrees",
    ]


def test_terminal_prints_advice_after_uncertain_point(cli, orifice):
    output = cli("record", orifice, "run.jsonl", input="20\n300 mm\n2\n0.93\n300 mm\n30\n13.97\n").stdout
    assert output.count("Collect for at least 14 s") == 1


def test_command_prints_and_plots_plan(cli, tmp_path):
    process = cli("plan", "air-friction", "--plot", "plan.svg", "--lang", "ru")
    assert process.returncode == 0 and "Измеряйте Δp сразу целиком" in process.stdout
    assert (tmp_path / "plan.svg").stat().st_size


def test_default_target_is_five_percent():
    [target] = labrig.plan("pump").to_dict()["targets"]
    assert (target["quantity"], target["U95"], target["reference"], target["met"]) == ("efficiency", 0.05, None, True)
