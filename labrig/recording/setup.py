"""Build the setup of a new session, and check that a resumed session is the intended one."""

from pathlib import Path

from labrig.core.diagnostics import InputError, Location, add_error_location
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.compiler import compile_protocol
from labrig.protocol.loader import load_protocol
from labrig.protocol.rig import Rig, build_default_bindings, build_rig_bindings, get_rig_values
from labrig.session.header import SessionHeader, SessionSetup

type ProtocolSource = CompiledProtocol | str | Path  # a protocol, a built-in name, or a file


def create_session_setup(source: ProtocolSource, rig: Rig | None) -> SessionSetup:
    protocol_file = _resolve_protocol(source).file
    with add_error_location(Location(rig.name if rig else "")):
        protocol = compile_protocol(protocol_file, rig)
    rig_bindings = build_rig_bindings(protocol, rig) if rig else {}
    return SessionSetup(protocol=protocol, gauges=build_default_bindings(protocol) | rig_bindings, rig=rig)


def check_resumed_session(
    header: SessionHeader, source: ProtocolSource | None, rig: Rig | None, *, simulate: bool
) -> None:
    """Raise InputError if `source`, `rig` or `simulate` contradicts `header`."""
    protocol = header.protocol
    name = protocol.name if source is None or str(source) == protocol.name else _resolve_protocol(source).name
    if name != protocol.name:
        raise InputError(
            "protocol-mismatch",
            "this session follows {its}, not {other}.",
            "Name that protocol, or give a new session another name.",
            its=protocol.name,
            other=name,
        )
    if simulate and not header.synthetic:
        raise InputError(
            "real-session",
            "this session holds real readings, so simulated ones cannot be added.",
            "Resume it without simulation, or give a new session another name.",
        )
    if rig and _build_rig_fingerprint(protocol, rig) != _build_rig_fingerprint(protocol, header.rig or Rig()):
        raise InputError(
            "rig-mismatch",
            "this session began with other geometry, instruments or calibrations than {rig}.",
            "Resume it without the rig file. To correct its results, reduce it with the rig file.",
            rig=rig.name,
        )


def _resolve_protocol(source: ProtocolSource) -> CompiledProtocol:
    return source if isinstance(source, CompiledProtocol) else load_protocol(source)


def _build_rig_fingerprint(protocol: CompiledProtocol, rig: Rig) -> tuple[object, ...]:
    """Return all of `rig` that affects results. Ports and their settings may change between days."""
    instruments = {
        name: (binding.meter, binding.channel, binding.channel_spec.model_dump(), binding.calibration)
        for name, binding in build_rig_bindings(protocol, rig).items()
    }
    return get_rig_values(protocol, rig), instruments, {name: rig.formulas.get(name) for name in protocol.rig_formulas}
