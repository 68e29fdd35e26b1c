"""Every message that can reach a report or the page has a Russian translation, and no translation is unused."""

import ast
import pickle
from functools import cache
from string import Formatter

import pytest

from labrig.core.files import TomlTable, list_built_in_names
from labrig.core.messages import LOCALE_DIRECTORY, FormattedNumber, Message, join_messages, load_catalogue, translate
from labrig.core.resources import PACKAGE_DIRECTORY
from labrig.model.quantities import load_built_in_quantities
from labrig.model.units import UNITS
from labrig.protocol.includes import list_part_names, load_part
from labrig.protocol.instrument import load_instrument
from labrig.protocol.schema import ProtocolFile
from tools.catalogue import extract_templates, list_domains, read_catalogue


def get_field_names(template):
    return {name for _, name, _, _ in Formatter().parse(template) if name}


def read_entries(domain):
    return [entry for entry in read_catalogue(LOCALE_DIRECTORY / "ru" / f"{domain}.po") if entry.id]


@cache
def get_required_templates():
    drivers = [load_instrument(name) for name in list_built_in_names("drivers")]
    titles = {quantity.title for quantity in load_built_in_quantities().values()}
    titles |= {text for driver in drivers for text in (driver.title, driver.basis) if text}
    return titles | {entry.id for domain in list_domains() for entry in read_entries(domain)}


def iter_messages(value):
    if isinstance(value, Message):
        yield value
    elif isinstance(value, dict | tuple | TomlTable):
        for inner in value if isinstance(value, tuple) else dict(value).values():
            yield from iter_messages(inner)


def list_protocol_messages(name):
    """List the messages of one built-in protocol or part."""
    tables = ProtocolFile(**{"name": name, "title": ""} | load_part(name))
    return [text for text in iter_messages(tables) if text]


def get_protocol_translations(name):
    return load_part(name).get("translations", {}).get("ru", {})


@pytest.mark.parametrize("name", list_part_names())
def test_protocol_translations_are_complete_and_consistent(name):
    translations, messages = get_protocol_translations(name), set(list_protocol_messages(name))
    assert sorted(messages - translations.keys() - get_required_templates()) == []
    assert sorted(translations.keys() - messages) == []
    assert {
        english: russian for english, russian in translations.items() if load_catalogue("ru")[english] != russian
    } == {}


@pytest.mark.parametrize("domain", list_domains())
def test_catalogue_matches_source(domain):
    entries = read_entries(domain)
    assert sorted(entry.id for entry in entries) == extract_templates(domain), "run python -m tools.catalogue"
    assert [entry.id for entry in entries if entry.fuzzy or not entry.string] == []


def test_data_titles_are_translated():
    assert sorted(get_required_templates() - load_catalogue("ru").keys()) == []


def test_data_catalogue_has_no_unused_entry():
    trees = [ast.parse(path.read_text("utf-8")) for path in PACKAGE_DIRECTORY.rglob("*.py")]
    literals = {node.value for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant)}
    units = {*UNITS, *(unit.symbol for table in UNITS.values() for unit in table.values())}
    assert sorted({entry.id for entry in read_entries("data")} - get_required_templates() - literals - units) == []


def test_translations_keep_their_parameters():
    pairs = load_catalogue("ru").items()
    assert [english for english, russian in pairs if get_field_names(english) != get_field_names(russian)] == []


def test_domains_agree_on_shared_templates():
    entries = [entry for domain in [*list_domains(), "data"] for entry in read_entries(domain)]
    assert [entry.id for entry in entries if entry.string != load_catalogue("ru")[entry.id]] == []


def test_decimal_mark_is_localized_outside_user_text():
    text = join_messages(
        [Message("density"), FormattedNumber("1.5 ± 0.2"), Message("{x:.2f}", x=0.5), "density 1.5 {x}"], " | "
    )
    assert text == "density | 1.5 ± 0.2 | 0.50 | density 1.5 {x}"
    assert translate(pickle.loads(pickle.dumps(text)), "ru") == "плотность | 1,5 ± 0,2 | 0,50 | density 1.5 {x}"
