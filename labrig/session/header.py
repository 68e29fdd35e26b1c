"""Build and read the first line of a session, which holds everything that reducing the session needs."""

import re
from dataclasses import dataclass
from datetime import date
from functools import lru_cache

import orjson

from labrig.core.diagnostics import InputError
from labrig.core.files import TomlTable, validate_table
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.loader import StoredProtocol, load_protocol
from labrig.protocol.rig import ChannelBinding, ChannelBindings, Rig, build_default_bindings
from labrig.session.file_format import JournalLine
from labrig.session.lost_entries import HEADER_SEQ, LostEntries
from labrig.session.migration import HEADER_PREFIX_LENGTH, SESSION_FORMAT_VERSION, is_built_in_protocol
from labrig.session.scan import JournalScan
from labrig.version import __version__


class SessionSetup(TomlTable):
    """The protocol, the instruments and the rig that a session is recorded with."""

    protocol: StoredProtocol
    gauges: dict[str, ChannelBinding]
    rig: Rig | None = None


@dataclass(frozen=True, slots=True)
class SessionHeader:
    protocol: CompiledProtocol
    channel_bindings: ChannelBindings
    rig: Rig | None
    synthetic: bool
    recording_date: date


def build_header_fields(setup: SessionSetup, *, synthetic: bool) -> JournalLine:
    """Serialize `setup` as the fields of a "session" line."""
    stored = setup.model_dump(mode="json", exclude_defaults=True)
    return {"format": SESSION_FORMAT_VERSION, "labrig": __version__, "synthetic": synthetic, "setup": stored}


def read_header(scan: JournalScan) -> SessionHeader:
    """Return the header from the first line or from its repair, or else a fallback."""
    if not scan.lines:
        raise InputError(
            "not-a-session",
            "this is not a labrig session, or none of its lines is intact.",
            "Check that it is the right file, or restore it from a copy.",
        )
    recording_date = date.fromisoformat(scan.lines[0]["time"][:10])
    for line in scan.lines:
        if line["kind"] in ("session", "repair") and "setup" in line:
            setup = _parse_setup(orjson.dumps(line["setup"]))
            return SessionHeader(
                setup.protocol, dict(setup.gauges), setup.rig, bool(line.get("synthetic")), recording_date
            )
    return _build_fallback_header(scan, recording_date)


def get_meter_identifier(binding: ChannelBinding) -> str:
    """Return the name that a rig gives the meter, or else the identifier of its instrument."""
    return binding.instrument.identifier if binding.meter == binding.instrument.name else binding.meter


@lru_cache(maxsize=16)  # the sessions of a class share one setup
def _parse_setup(text: bytes) -> SessionSetup:
    return validate_table(SessionSetup, orjson.loads(text))


def _build_fallback_header(scan: JournalScan, recording_date: date) -> SessionHeader:
    """Use the built-in protocol that the damaged first line names, for recording and repair but never for reducing."""
    name = re.search(r'"protocol":\s*\{\s*"name":\s*"([^"]*)"', scan.first_line)
    if not name or not is_built_in_protocol(name[1], scan.first_line):
        raise InputError(
            "damaged-header",
            "the first line, which holds the protocol, is damaged or missing.",
            "Undo the edit, or restore the file from a copy.",
        )
    protocol = load_protocol(name[1])
    scan.lost.insert(0, LostEntries(HEADER_SEQ))
    is_synthetic = not re.search(r'"synthetic":\s*false', scan.first_line[:HEADER_PREFIX_LENGTH])
    return SessionHeader(protocol, build_default_bindings(protocol), None, is_synthetic, recording_date)
