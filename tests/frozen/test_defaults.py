"""Sessions omit defaults, so a changed default would change the meaning of stored files."""

import json
from pathlib import Path

from labrig.protocol.instrument import Instrument
from labrig.protocol.rig import Rig
from labrig.protocol.schema import ProtocolFile


def collect_defaults():
    """Return the default of each key of the stored models, by `Model.key`."""
    defaults = {}
    for model in (Instrument, ProtocolFile, Rig):
        schema = model.model_json_schema()
        for name, definition in {model.__name__: schema, **schema["$defs"]}.items():
            keys = definition.get("properties", {})
            defaults |= {f"{name}.{key}": value["default"] for key, value in keys.items() if "default" in value}
    return defaults


def test_defaults_of_stored_keys_are_unchanged():
    expected = json.loads(Path(__file__).with_name("defaults.json").read_text("utf-8"))
    actual = collect_defaults()
    assert {key: actual.get(key, "<missing>") for key in expected} == expected
