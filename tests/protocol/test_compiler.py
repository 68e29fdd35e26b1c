"""Compiling a protocol: merged keys, caching, missing inputs, and the files of earlier releases."""

import re

import pytest
from pydantic import TypeAdapter, ValidationError

from labrig.core.files import list_built_in_names
from labrig.core.resources import get_data_directory
from labrig.protocol.compiler import compile_protocol
from labrig.protocol.includes import list_part_names, load_part
from labrig.protocol.loader import StoredProtocol, load_protocol

FORMAT_1 = """
title = "Old"
method = "constant-head"
quantities = ["diameter", "head", "flow", "temperature"]
references.grid-2016 = {}
"""


def read_release_2_0_copy(name):
    """Return the text of a built-in protocol without the top-level keys that were added after release 2.0."""
    text = (get_data_directory("protocols") / f"{name}.toml").read_text("utf-8")
    return re.sub(r"(?m)^(origin|constant_\w+) = .*\n", "", text)


def test_compiled_protocol_is_merged_immutable_and_cached():
    protocol = load_protocol("water-friction")
    assert "friction-law" in protocol.fits and not protocol.file.fits
    assert compile_protocol(protocol.file) is protocol
    assert compile_protocol(protocol.file, overrides={"without": ("friction-law",)}).fits.keys() < protocol.fits.keys()
    with pytest.raises(ValidationError):
        protocol.title = "Other"


def test_missing_inputs_complete_the_started_alternative():
    protocol = load_protocol("water-friction")
    assert protocol.find_missing_inputs(["diameter", "length", "temperature", "volume"]) == ["time"]
    assert protocol.find_missing_inputs(["diameter", "flow"], targets=["reynolds"]) == ["temperature"]


def test_format_1_reads_and_checks_only_what_it_lists(write_sheet):
    protocol = load_protocol(write_sheet(FORMAT_1, name="old.toml"))
    assert list(protocol.readings) == ["diameter", "head", "flow", "temperature"]
    assert list(protocol.references) == ["grid-2016"]
    assert "permeability" in protocol.fits  # an unlisted reference has this name too
    adapter = TypeAdapter(StoredProtocol)
    assert adapter.validate_python(adapter.dump_python(protocol, mode="json")) == protocol


@pytest.mark.parametrize("name", list_built_in_names("protocols"))
def test_release_2_0_copy_is_recognised(name, write_sheet):
    copy, original = load_protocol(write_sheet(read_release_2_0_copy(name), name="ours.toml")), load_protocol(name)
    assert (copy.origin, copy.readings.keys()) == (name, original.readings.keys())
    assert (copy.constant_results, copy.constant_when) == (original.constant_results, original.constant_when)


def test_release_2_0_session_of_a_copy_has_its_mean():
    new_keys = ("origin", "constant_results")
    stored = {"name": "ours"} | {key: value for key, value in load_part("jet-impact").items() if key not in new_keys}
    assert TypeAdapter(StoredProtocol).validate_python(stored).constant_results == ("force_ratio",)


def test_own_protocol_with_the_same_parts_is_not_a_copy(write_sheet):
    lines = ("format = 2", 'title = "Ours"', 'include = ["friction"]')
    assert load_protocol(write_sheet(*lines, name="ours.toml")).origin == ""


@pytest.mark.parametrize("name", list_part_names())
def test_built_in_messages_name_no_flag(name):
    assert not re.findall(r"--[a-z]+", repr(load_part(name)))
