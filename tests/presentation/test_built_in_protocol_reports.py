"""For every built-in protocol: a copy of its file behaves like it, and its report cites only what the run used."""

import json
import shutil

import pytest

import labrig
from labrig.core.files import list_built_in_names
from labrig.core.resources import get_data_directory
from labrig.presentation.charts.builder import charts_of
from labrig.presentation.charts.model import as_json
from labrig.presentation.report.context import load_bibliography
from labrig.protocol.loader import load_protocol
from labrig.session.header import SessionSetup, build_header_fields
from tests.assertions import expect_error

SAMPLE_DIRECTORY = get_data_directory("sample_runs")
WATER_WORKS = {"gum", "tanaka-2001", "patek-2009"}
FRICTION_WORKS = {"idelchik", "colebrook-1939", "blasius-1913"}
GRID_WORKS = WATER_WORKS | {"latukhina-2016", "latukhina-2017", "idelchik"}
WATER_PIPE = ("protocol,water-friction", "d,20 mm", "l,1 m", "t,20 °C", "flow [L/s],dp [Pa]", "0.5,1500", "0.6,2100")


@pytest.fixture
def get_sample(write_sheet):
    def get_value(name):
        if name == "water-friction":
            return write_sheet(*WATER_PIPE)
        return next(
            SAMPLE_DIRECTORY.glob(f"{name}-synthetic.*"), SAMPLE_DIRECTORY / f"grid-study-synthetic/{name}.jsonl"
        )

    return get_value


@pytest.fixture
def get_cited_works(tmp_path, read_report_text, no_figures):
    def get_value(path):
        text = read_report_text(labrig.report(path, tmp_path / "report.html"))
        return {key for key, work in load_bibliography().items() if work["en"] in text}, "The method follows" in text

    return get_value


def copy_protocol(name, directory):
    return shutil.copy(get_data_directory("protocols") / f"{name}.toml", directory / "lab-copy.toml")


@pytest.mark.parametrize("name", list_built_in_names("protocols"))
@pytest.mark.usefixtures("no_figures")
def test_copy_gives_the_same_results_figures_and_report(name, get_sample, tmp_path):
    outputs = []
    for protocol in (name, copy_protocol(name, tmp_path)):
        result = labrig.reduce(get_sample(name), protocol=protocol)
        # These only say that the protocol was replaced.
        result.run.changes.clear()
        result.warnings[:] = [warning for warning in result.warnings if "lab-copy" not in warning.message]
        report = labrig.report(result, tmp_path / "report.html").read_text("utf-8")
        texts = json.dumps(result.to_dict(), indent=1), json.dumps([*map(as_json, charts_of(result))], indent=1), report
        outputs.append([text.replace("lab-copy", name).splitlines() for text in texts])
    assert outputs[0] == outputs[1]


@pytest.mark.parametrize("name", list_built_in_names("protocols"))
def test_copy_keeps_its_calculation_in_a_session_header(name, tmp_path):
    protocol = load_protocol(copy_protocol(name, tmp_path))
    stored = json.dumps(build_header_fields(SessionSetup(protocol=protocol, gauges={}), synthetic=True)["setup"])
    restored = SessionSetup.model_validate(json.loads(stored)).protocol
    assert restored == protocol
    assert restored.include_order == load_protocol(name).include_order


def test_edits_to_a_copy_apply(get_sample, tmp_path):
    path = copy_protocol("jet-impact", tmp_path)
    text = path.read_text("utf-8").replace('"force / force_theory"', '"2 * force / force_theory"')
    addition = '[own]\nhalf = { title = "half", symbol = "k", unit = "1", formula = "force_ratio / 2" }'
    path.write_text(text.replace("[own]", addition), "utf-8")
    expected = labrig.reduce(get_sample("jet-impact")).points["force_ratio"].value
    assert labrig.reduce(get_sample("jet-impact"), protocol=path).points["half"].value == pytest.approx(expected)
    path.write_text(text.replace('"flow / area"', '"flow * area"'), "utf-8")
    with expect_error("dimension-mismatch", {"key": "formulas.velocity"}):
        labrig.reduce(get_sample("jet-impact"), protocol=path)


# The works in each sample's report, and whether it says that the method follows one of them.
EXPECTED_WORKS = {
    "air-friction": (FRICTION_WORKS | {"gum", "cipm-2007", "karpov-2023"}, True),
    "bernoulli": ({"gum"}, False),
    "constant-head": (GRID_WORKS, True),
    "drain-down": (GRID_WORKS, True),
    "flow-meter": (WATER_WORKS | {"iso-5167-4"}, True),
    "jet-impact": ({"gum", "tanaka-2001"}, False),
    "local-loss": (WATER_WORKS | {"crane-410", "idelchik"}, False),
    "permeameter": (WATER_WORKS | {"ergun-1952"}, True),
    "pitot-traverse": (WATER_WORKS | {"schlichting-1979"}, False),
    "porous-wall": (WATER_WORKS | {"grabovsky"}, True),
    "pump": ({"gum", "tanaka-2001"}, False),
    "tube-viscosity": (WATER_WORKS, False),
    "water-friction": (WATER_WORKS | FRICTION_WORKS, False),
    "weir": ({"gum", "shen-1981"}, False),
}


@pytest.mark.parametrize("name", EXPECTED_WORKS)
def test_sample_report_cites_only_what_it_used(name, get_sample, get_cited_works):
    assert get_cited_works(get_sample(name)) == EXPECTED_WORKS[name]


def test_elbow_cites_no_grid_paper(write_sheet, get_cited_works):
    preamble = ("protocol,local-loss", "fitting,elbow", "diameter,20 mm", "temperature,20 °C")
    sheet = write_sheet(*preamble, "flow [L/s],dp [Pa]", "0.5,950", "0.6,1400")
    assert get_cited_works(sheet) == (WATER_WORKS | {"crane-410"}, False)


def test_air_in_a_water_protocol_cites_the_air_formulas(write_sheet, get_cited_works):
    preamble = ("protocol,flow-meter", "fluid,air", "meter,orifice", "diameter,80 mm", "throat_diameter,40 mm")
    sheet = write_sheet(*preamble, "temperature,20 °C", "flow [L/s],dp [Pa]", "20,380", "30,860")
    assert get_cited_works(sheet) == ({"gum", "karpov-2023", "iso-5167-2"}, True)
