"""List the ports that the page may assign to a session's meters, and store each session's assignments."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from pydantic import TypeAdapter

from labrig.core.diagnostics import InputError, Location
from labrig.instruments.ports import list_ports
from labrig.protocol.instrument import MODBUS_FORMATS
from labrig.protocol.rig import ChannelBindings, Rig
from labrig.simulation.instruments import find_connectable_meters
from labrig.web.workspace import Library, Workspace, write_file

KEYBOARD_PORT = "keyboard"
SIMULATOR_PORT = "simulator"
VIRTUAL_PORTS = (KEYBOARD_PORT, SIMULATOR_PORT)

type PortAssignments = Mapping[str, str]  # a port by meter


@dataclass(frozen=True, slots=True)
class PortOptions:
    """The meters of a session, their default ports, and the ports that may be selected."""

    titles: dict[str, str]  # of the meters that can have a port
    default_ports: dict[str, str]
    available_ports: dict[str, str]  # each with a description
    bus_meters: frozenset[str] = frozenset()  # the Modbus meters, which may share a port

    def resolve_assignments(self, assignments: PortAssignments) -> dict[str, str]:
        """Return the default ports overridden by `assignments`. Raise InputError for an unavailable or shared port."""
        ports = self.default_ports | dict(assignments)
        for meter, port in assignments.items():
            if meter not in self.titles or port not in self.available_ports:
                raise InputError(
                    "port-not-available",
                    "{meter} cannot be put on {port}.",
                    "Choose from the list. A network bridge must stand in a rig file.",
                    meter=meter,
                    port=port,
                )
            sharing_meters = {name for name in ports if ports[name] == port}
            if port not in VIRTUAL_PORTS and len(sharing_meters) > 1 and not sharing_meters <= self.bus_meters:
                raise InputError(
                    "shared-port",
                    "two meters are on {port}.",
                    "Give each its own port.",
                    Location(details=(meter,)),
                    port=port,
                )
        return ports


@dataclass(frozen=True)
class JsonIndex[T]:
    """A dictionary that is stored in the JSON file `path`. A missing or damaged file is empty."""

    path: Path
    adapter: TypeAdapter[dict[str, T]]

    def load(self) -> dict[str, T]:
        with suppress(OSError, ValueError, RecursionError):
            return self.adapter.validate_python(json.loads(self.path.read_bytes()))
        return {}

    def save_item(self, key: str, value: T) -> None:
        items = self.load()
        if (items.get(key) or None) != (value or None):
            write_file(self.path, json.dumps(items | {key: value}).encode())


def build_port_options(
    workspace: Workspace,
    bindings: ChannelBindings,
    rig: Rig | None,
    rig_file: str | None,
    *,
    synthetic: bool,
    uploaded: bool = False,
) -> PortOptions:
    """List the port options for `bindings`.

    `rig` is the session's copy of its rig, and `rig_file` is from `get_rig_file`, or None if it is unknown. An
    `uploaded` session comes from another computer, so the ports that it names are neither used nor listed.
    """
    meters = find_connectable_meters(bindings)
    titles = {name: binding.instrument.title for name, binding in meters.items()}
    if synthetic:
        return PortOptions(titles, dict.fromkeys(meters, SIMULATOR_PORT), {SIMULATOR_PORT: "", KEYBOARD_PORT: ""})
    library = workspace.load_library()
    current_rig = {get_rig_file(workspace, library, name): other for name, other in library.rigs.items()}.get(
        rig_file or ""
    )
    current_meters = {
        name: current_rig.meters.get(name, binding) if current_rig else binding for name, binding in meters.items()
    }
    ports = {name: KEYBOARD_PORT if uploaded else meter.port or KEYBOARD_PORT for name, meter in current_meters.items()}
    ambiguous_meters = _find_ambiguous_meters(rig, library) if rig and not current_rig else set()
    default_ports = {name: KEYBOARD_PORT if name in ambiguous_meters else port for name, port in ports.items()}
    rig_ports = {
        meter.port: name for name, other in library.rigs.items() for meter in other.meters.values() if meter.port
    }
    available_ports = dict.fromkeys([KEYBOARD_PORT, *ports.values()], "") | rig_ports | dict(list_ports())
    links = {name: meter.instrument.link for name, meter in current_meters.items()}
    bus_meters = frozenset(name for name, link in links.items() if link and link.format in MODBUS_FORMATS)
    return PortOptions(titles, default_ports, available_ports, bus_meters)


def get_rig_file(workspace: Workspace, library: Library, name: str) -> str:
    """Return the path that identifies the rig file `name`: relative inside `workspace`, and otherwise absolute."""
    path = library.sources[name].resolve()
    return path.name if path.parent == workspace.root.resolve() else str(path)


def _find_ambiguous_meters(rig: Rig, library: Library) -> set[str]:
    """Return the meters of `rig` whose port the user must select, because a rig file with its `name` has another.

    That file is either this bench's after a change of port, or another bench's.
    """
    differences = [
        {name for name, meter in rig.meters.items() if other.meters.get(name, meter).port != meter.port}
        for other in library.rigs.values()
        if other.name == rig.name
    ]
    return set[str]().union(*differences) if all(differences) else set()
