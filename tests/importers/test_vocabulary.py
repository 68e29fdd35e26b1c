import pytest

from labrig.core.diagnostics import InputError
from labrig.core.files import list_built_in_names
from labrig.core.keywords import KEYWORD_LANGUAGES, load_keyword_table
from labrig.importers.headings import parse_heading
from labrig.importers.preview import build_table_preview
from labrig.importers.reading import open_sheet, read_sheet
from labrig.importers.recipe import Recipe
from labrig.importers.vocabulary import get_vocabulary, resolve_name, resolve_result
from labrig.protocol.loader import load_protocol
from tests.assertions import expect_error


@pytest.mark.parametrize(
    "protocol", [*map(load_protocol, list_built_in_names("protocols"))], ids=lambda protocol: protocol.name
)
def test_quantities_resolve_by_name_title_and_symbol(protocol):
    for name, quantity in protocol.readings.items():
        for text in (name, name.upper() if len(name) > 1 else name, quantity.title, quantity.symbol):
            assert resolve_name(text, protocol, quantity.unit.symbol) == name
    for name in protocol.show:
        assert resolve_result(name, protocol) == resolve_result(protocol.get_quantity(name).symbol, protocol) == name


@pytest.mark.parametrize(
    ("protocol", "text", "unit", "name"),
    [
        ("water-friction", "t", "s", "time"),
        ("water-friction", "T", "с", "time"),
        ("water-friction", "t", "C", "temperature"),
        ("water-friction", "V", "m/s", "velocity"),
        ("water-friction", "v", "L", "volume"),
        ("water-friction", "Flowrate", "", "flow"),
        ("water-friction", "Расход воды Q", "", "flow"),
        ("water-friction", "Потеря напора", "мм", "head_loss"),
        ("water-friction", "Head loss", "kPa", "dp"),
        ("water-friction", "∆р", "", "dp"),
        ("water-friction", "Δp₃", "", "dp_3"),
        ("water-friction", "Пьезометр №2", "", "h_2"),
        ("water-friction", "H1", "mm", "h_1"),
        ("water-friction", "viscosity", "cSt", "kinematic_viscosity"),
        ("water-friction", "Comments", "", "note"),
        ("drain-down", "H1", "cm", "head_start"),
        ("drain-down", "Напор H2", "cm", "head_end"),
        ("drain-down", "D", "mm", "tank_diameter"),
        ("constant-head", "D", "mm", "diameter"),
        ("air-friction", "Room temperature", "", "temperature"),
        ("air-friction", "Centerline velocity", "", "centre_velocity"),
    ],
)
def test_unit_and_the_protocol_choose(protocol, text, unit, name):
    assert resolve_name(text, load_protocol(protocol), unit) == name


@pytest.mark.parametrize(
    ("protocol", "text"),
    [
        ("water-friction", "air temperature"),
        ("air-friction", "water density"),
        ("air-friction", "pressure"),
        ("air-friction", "v²"),
        ("air-friction", "time error"),
        ("air-friction", "name"),
        ("constant-head", "h1"),
    ],
)
def test_similar_header_does_not_resolve_to_reading(protocol, text):
    with pytest.raises(InputError):
        resolve_name(text, load_protocol(protocol))


@pytest.mark.parametrize(("text", "name"), [("temprature", "temperature"), ("Расхд", "flow"), ("piezomter 2", "h_2")])
def test_near_miss(text, name):
    with expect_error("unknown-quantity", suggestion=name):
        resolve_name(text, load_protocol("water-friction"))


@pytest.mark.parametrize(
    ("protocol", "text", "name"),
    [
        ("air-friction", "lambda", "friction_factor"),
        ("air-friction", "re", "reynolds"),
        ("air-friction", "mu", "viscosity"),
        ("constant-head", "mu", "discharge_coefficient"),
        ("constant-head", "zeta", "zeta_c"),
        ("constant-head", "ζ0", "zeta_0"),
        ("constant-head", "k", "filtration_coefficient"),
    ],
)
def test_results(protocol, text, name):
    assert resolve_result(text, load_protocol(protocol)) == name


def test_preview_says_how_each_column_is_read_and_can_be_corrected(tmp_path):
    path = tmp_path / "run.csv"
    path.write_text("Bench 2\ndiameter,25\nH (cm),volum [L],time\n60,5,30\nmean,5,30\n")
    protocol = load_protocol("constant-head")
    preview = build_table_preview(open_sheet(path, Recipe(), protocol).selected_tables[0], True)
    assert [
        (entry.key, entry.name, entry.unit, entry.suggestion, entry.cells)
        for entry in preview.columns + preview.constants
    ] == [
        ("1", "head", "cm", "", ["60"]),
        ("2", "", "L", "volume", ["5"]),
        ("3", "", "", "time", ["30"]),
        ("diameter", "", "", "diameter", ["25"]),
    ]
    assert "unit is missing" in preview.columns[2].problem
    columns = {"2": "volume", "3": "time [s]", "diameter": "diameter [mm]"}
    corrected = read_sheet(path, protocol=protocol, columns=columns)
    assert (len(corrected), corrected.title) == (1, "Bench 2")


@pytest.mark.parametrize(
    ("header", "name", "unit"),
    [
        ("Débit volumique Q (L/mn)", "flow", "L/mn"),
        ("DEBIT [l/h]", "flow", "l/h"),
        ("Pertes de charge (mCE)", "dp", "mCE"),
        ("Perte de charge (mm)", "head_loss", "mm"),
        ("Température de l'eau (°C)", "temperature", "°C"),
        ("Temps (s)", "time", "s"),
        ("Diámetro interno de la tubería (pulg)", "diameter", "pulg"),
        ("Caida de presion, kPa", "dp", "kPa"),
        ("Piezómetro 2 (mm)", "h_2", "mm"),
        ("Vazao (m3/h)", "flow", "m3/h"),
        ("Tempo t (seg)", "time", "seg"),
        ("Wassertemperatur in °C", "temperature", "°C"),
        ("Rohrinnendurchmesser d / mm", "diameter", "mm"),
        ("Druckverlust [mmWS]", "dp", "mmWS"),
        ("流量Q/（L/h）", "flow", "L/h"),
        ("水温t/℃", "temperature", "℃"),
        ("直管压差（千帕）", "dp", "千帕"),
        ("管道的内径mm", "diameter", "mm"),
        ("测压管２【毫米】", "h_2", "毫米"),
    ],
)
def test_headers_in_other_languages(header, name, unit):
    words = get_vocabulary(load_protocol("water-friction"))
    heading = parse_heading(header, words)
    assert (words.require_reading(heading.name, heading.unit), heading.unit) == (name, unit)


@pytest.mark.parametrize(
    "text", ["Température de l'air", "Lufttemperatur", "室温", "Druck", "erreur temps", "Drehzahl"]
)
def test_other_things_in_other_languages_are_no_readings(text):
    assert get_vocabulary(load_protocol("water-friction")).find_readings(text) == []


@pytest.mark.parametrize("language", KEYWORD_LANGUAGES)
def test_vocabulary_entries_resolve_to_quantities(language):
    """So none is hidden by the same word in another language, or by a shortcut."""
    words = get_vocabulary(None)
    for table in ("readings", "tags", "results"):
        for name, spellings in load_keyword_table(table, language).items():
            assert [spelling for spelling in spellings if name not in words._get_meanings(spelling)] == [], name


def test_labs_own_quantities_win_over_listed_words(tmp_path):
    (tmp_path / "own.toml").write_text(
        'extends = "water-friction"\n'
        '[own.leak]\ntitle = "discharge"\nsymbol = "q_l"\nunit = "L/s"\n'
        '[own.current]\ntitle = "river speed"\nsymbol = "c"\nunit = "m/s"\n'
        '[own.tip]\ntitle = "tip speed"\nsymbol = "u"\nunit = "m/s"\nformula = "2 * velocity"\n'
    )
    words = get_vocabulary(load_protocol(tmp_path / "own.toml"))
    assert [words.find_readings(text) for text in ("Discharge", "u", "U")] == [["leak"], [], ["velocity"]]
    assert [words.find_readings(text) for text in ("current", "amperage")] == [["current"], []]


KINDS = """
format = 2
name = "kinds"
title = "Kinds of meter"
quantities = ["flow", "dp"]

[choices.device]
title = "measuring device"
names = ["Drosselgerät"]
options = { venturi = "Venturi tube", orifice = "orifice plate" }
words.orifice = ["Blende"]

[translations.ru]
"measuring device" = "сужающее устройство"
"""


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Device: Venturi\nQ [L/s],dp [Pa]\n1,20\n2,80\n", ["Venturi"] * 2),
        ("Drosselgerät;Blende\nQ [L/s];dp [Pa]\n1;20\n2;80\n", ["Blende"] * 2),
        ("Сужающее устройство,Q [L/s],dp [Pa]\nventuri,1,20\norifice,2,80\n", ["venturi", "orifice"]),
        ("Typ,Q [L/s],dp [Pa]\nVenturi,1,20\nBlende,2,80\n", ["Venturi", "Blende"]),
        ("Typ,Q [L/s],dp [Pa]\nVenturi,1,20\nsomething else,2,80\n", None),
    ],
)
def test_choice_is_known_by_its_names_or_by_its_options(tmp_path, load, text, expected):
    (tmp_path / "kinds.toml").write_text(KINDS, "utf-8")
    assert load(text, protocol=tmp_path / "kinds.toml").tags.get("device") == expected
