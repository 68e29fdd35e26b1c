"""The summary that opens every output."""

import re

import openpyxl
import pandas as pd

import labrig
from labrig.core.messages import translate
from labrig.presentation.formatting import format_fit_parameters
from labrig.presentation.summary import build_summary

PIPE = ("protocol,water-friction", "diameter,20 mm", "length,1 m", "temperature,20 °C")
GATE = """format = 2
title = "Gate"
quantities = ["head", "flow"]
show = ["gate_coefficient"]
constant_results = ["gate_coefficient"]
own.gate_area = { title = "opening", symbol = "a", unit = "cm2", geometry = true }
own.gate_coefficient = { title = "coefficient", symbol = "C_d", formula = "flow / (gate_area * sqrt(2 * gravity * head))" }
references.jet = { title = "the free jet", quantity = "gate_coefficient", formula = "0.61", band = "5 %" }
"""  # noqa: E501


def test_lower_bound_note_names_readings_and_scatter(samples):
    summary = build_summary(labrig.reduce(samples / "stanton-pannell-1914.csv"))
    assert summary.result[0].endswith("λ runs from 0.0210 at Re = 47800 to 0.0312 at Re = 10400.")
    assert summary.agreement == [
        "The results agree with Altshul's law, the Colebrook–White law and Blasius's law, to within 3.8 %."
    ]
    limitations = " ".join(summary.limitations)
    assert all(fragment in limitations for fragment in ("at least 0.19 %", "velocity, dp", "scatter by 0.82 %"))
    assert "What limits it" not in limitations  # the tape's error is nothing beside that scatter


def test_custom_protocol_gets_mean_verdict_and_dominant_error(reduced, tmp_path):
    (tmp_path / "gate.toml").write_text(GATE, "utf-8")
    rows = [
        f"{head},{coefficient * (2 * 9.80665 * head) ** 0.5:.5f}"
        for head, coefficient in ((0.1, 0.69), (0.2, 0.70), (0.3, 0.71))
    ]
    result = reduced("protocol,gate.toml", "gate_area,10 ± 0 cm2", "head [m] ±0,flow [L/s] ±1 %", *rows)
    text = str(build_summary(result))
    assert re.search(r"C_d = 0\.70\d* ± [\d.]+, as the mean of 3 points", text)
    assert "disagree with the free jet for all 3 points, with differences from +13.1 to +16.4 %" in text
    assert "What limits it most: the measurement of Q, with 100 % of the variance." in text
    assert "от +13,1 до +16,4 %" in translate(build_summary(result).agreement[0], "ru")


def test_protocol_can_name_fit_as_main_result(samples):
    (result,) = build_summary(labrig.reduce(samples / "porous-wall-synthetic.csv")).result
    assert result.startswith("The fit") and "m = 1." in result


def test_unbounded_fit_parameter_has_no_value(samples, reduced):
    lines = (samples / "pump-synthetic.csv").read_text("utf-8").replace("30.04,50.74", "30.04,507").splitlines()
    one_speed = reduced(*lines[:17])
    for result in (one_speed, reduced(*lines)):
        assert "These data do not determine η_max and Q_opt" in build_summary(result).result[-1]
        assert "∞" not in str(build_summary(result))
    assert all(alert.location.row == 17 for alert in one_speed.alerts)
    assert format_fit_parameters(one_speed.fits[-1], one_speed.protocol)[0] == "these data do not determine η_max"
    assert "η_max = " in build_summary(result).result[0]  # the other speed's curve still stands


def test_unread_piezometers_are_reported_once(reduced):
    result = reduced(*PIPE, "flow [L/s],Left tube [mm],Right tube [mm]", "0.5,512,360")
    assert str(build_summary(result)).count("No loss was measured") == 1
    assert {"h_1", "h_2"} <= {fix.name for alert in result.alerts for fix in alert.alternatives}


def test_alert_precedes_results(cli, write_sheet):
    lines = cli("reduce", write_sheet(*PIPE, "flow [L/min],dp [Pa]", "0.5,1500", "0.6,2100")).stdout.splitlines()
    assert lines[2].startswith("Check this first:")
    assert "flow in L/s, not L/min" in " ".join(map(str.strip, lines[2:5]))


def test_disagreement_with_incomplete_uncertainty_is_qualified(reduced):
    result = reduced(*PIPE, "flow [L/s],dp [Pa]", "0.5,2500")
    assert "might vanish" in build_summary(result).agreement[-1]


def test_spreadsheets_mark_lower_bounds_and_asymmetric_intervals(samples, tmp_path):
    runs = [samples / "stanton-pannell-1914.csv", samples / "air-friction-synthetic.jsonl"]
    labrig.reduce_each(runs, csv=tmp_path / "r.csv", xlsx=tmp_path / "r.xlsx")
    assert pd.read_csv(tmp_path / "r.csv").friction_factor_lower_bound[0] == 1
    cells = {head.value: first for head, first, *_ in openpyxl.load_workbook(tmp_path / "r.xlsx")["Results"].columns}
    assert ["≥" in cells[name].number_format for name in ("friction_factor_U95", "friction_factor")] == [True, False]
    fits = pd.read_excel(tmp_path / "r.xlsx", "Fits", engine="openpyxl")
    assert fits.query("parameter == 'roughness'").low.tolist()[0] == 0
