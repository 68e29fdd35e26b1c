"""Open a session when a page requests it, and release its file and ports when no page does."""

import threading
import time
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from labrig.api.engine import open_session
from labrig.core.diagnostics import InputError, Location
from labrig.recording.auto_capture import AutoCapture
from labrig.recording.setup import create_session_setup
from labrig.session.reader import read_state
from labrig.web.ports import (
    KEYBOARD_PORT,
    SIMULATOR_PORT,
    VIRTUAL_PORTS,
    JsonIndex,
    PortAssignments,
    PortOptions,
    build_port_options,
    get_rig_file,
)
from labrig.web.views.localization import View, localize_view
from labrig.web.views.session import build_session_view
from labrig.web.workspace import SESSION_SUFFIXES, Workspace

IDLE_TIMEOUT_SECONDS = 5.0  # long enough that reloading a page keeps the meters connected


class OpenSession:
    """A session that the server has open, with its ports and the state of its pages."""

    def __init__(self, path: Path, ports: PortAssignments, name: str) -> None:
        self.name = name
        self.ports = dict(ports)
        overrides = {
            meter: None if port == KEYBOARD_PORT else port for meter, port in ports.items() if port != SIMULATOR_PORT
        }
        self.recording = open_session(path, ports=overrides)
        self.closed = False
        self.auto_capture: AutoCapture | None = None
        self.active_captures: set[str] = set()  # request ids
        self.unplugged_meters: set[str] = set()  # simulated ones
        self._page_states: dict[str, View] = {}  # the latest, by language
        self.touch()

    @property
    def idle_seconds(self) -> float:
        return 0.0 if self.active_captures else time.monotonic() - self._last_access_time

    @property
    def revision(self) -> int:
        return len(self.recording.state.lines)

    def touch(self) -> None:
        self._last_access_time = time.monotonic()

    def localize_view(self, view: Any, language: str) -> Any:
        return localize_view(view, language, self.recording.protocol)

    def get_page_state(self, language: str) -> View:
        """Return the page's view of the saved lines. The live readings and the analysis are separate views."""
        with self.recording.journal.lock:
            if self._page_states.get(language, {}).get("revision") != self.revision:
                view = {"name": self.name, "revision": self.revision, "ports": self.ports}
                self._page_states[language] = self.localize_view(view | build_session_view(self.recording), language)
            return self._page_states[language]

    def close(self) -> None:
        self.closed = True
        self.recording.close()


class SessionManager:
    """Holds the open sessions of `workspace`, and assigns each port to at most one of them."""

    def __init__(self, workspace: Workspace, *, simulate: bool) -> None:
        self.workspace = workspace
        self.simulate = simulate
        self._sessions: dict[str, OpenSession] = {}
        self._lock = threading.RLock()
        # A restarted server finds each session's ports by its name, and its rig file by its id.
        self._port_index = JsonIndex(workspace.root / ".labrig-ports.json", TypeAdapter(dict[str, dict[str, str]]))
        self._rig_index = JsonIndex(workspace.root / ".labrig-rigs.json", TypeAdapter(dict[str, str]))

    @property
    def ports_in_use(self) -> dict[str, str]:
        """The name of the session that has each port."""
        sessions = list(self._sessions.values())
        return {
            port: session.name for session in sessions for port in session.ports.values() if port not in VIRTUAL_PORTS
        }

    def get_new_session_ports(self, protocol: str, rig: str | None) -> PortOptions:
        library = self.workspace.load_library()
        setup = create_session_setup(library.get_protocol(protocol), library.get_rig(rig))
        rig_file = get_rig_file(self.workspace, library, rig) if rig else None
        return build_port_options(self.workspace, setup.gauges, setup.rig, rig_file, synthetic=self.simulate)

    def get_port_options(self, name: str) -> PortOptions:
        state, scan = read_state(self._get_path(name))
        header = state.header
        rig_file = self._rig_index.load().get(scan.session_id)
        uploaded = self.workspace.was_uploaded(name)
        return build_port_options(
            self.workspace, header.channel_bindings, header.rig, rig_file, synthetic=header.synthetic, uploaded=uploaded
        )

    def create_session(self, name: str, protocol: str, rig: str | None, assignments: PortAssignments) -> None:
        path = self._get_path(name)
        library = self.workspace.load_library()
        self.get_new_session_ports(protocol, rig).resolve_assignments(assignments)
        with self._lock:
            if path.exists():
                raise InputError(
                    "session-exists",
                    "a session of this name exists already.",
                    "Choose another name, or open that session from the list.",
                    Location(name),
                )
            self._close_session(name)  # its file may have been removed while it was open
            with open_session(
                path, library.get_protocol(protocol), library.get_rig(rig), guided=False, simulate=self.simulate
            ) as session:
                if rig and not self.simulate:
                    self._rig_index.save_item(
                        session.state.lines[0]["session"], get_rig_file(self.workspace, library, rig)
                    )
            self.connect_meters(name, assignments)

    def get_session(self, name: str) -> OpenSession:
        """Return the session `name`, opening it if necessary without taking a port from another open session."""
        with self._lock:
            if name not in self._sessions:
                default_ports = self.get_port_options(name).default_ports
                self.close_idle(1.0)
                saved_ports = self._port_index.load().get(name, {})
                ports = {meter: saved_ports.get(meter, port) for meter, port in default_ports.items()}
                ports |= {meter: KEYBOARD_PORT for meter, port in ports.items() if port in self.ports_in_use}
                self._sessions[name] = OpenSession(self._get_path(name), ports, name)
            self._sessions[name].touch()
            return self._sessions[name]

    def connect_meters(self, name: str, assignments: PortAssignments) -> None:
        """Reopen the session `name` with `assignments`. Another session that had one of the ports uses the keyboard."""
        with self._lock:
            options = self.get_port_options(name)
            ports = options.resolve_assignments(assignments)
            self._port_index.save_item(name, dict(ports.items() - options.default_ports.items()))
            for other_name in {name, *filter(None, map(self.ports_in_use.get, ports.values()))}:
                self._close_session(other_name)
            self._sessions[name] = OpenSession(self._get_path(name), ports, name)

    def close_idle(self, timeout: float = IDLE_TIMEOUT_SECONDS) -> None:
        with self._lock:
            for session in list(self._sessions.values()):
                if session.idle_seconds > timeout:
                    self._close_session(session.name)

    def close(self) -> None:
        self.close_idle(timeout=-1.0)

    def _get_path(self, name: str) -> Path:
        return self.workspace.resolve_path(name, SESSION_SUFFIXES)

    def _close_session(self, name: str) -> None:
        if session := self._sessions.pop(name, None):
            session.close()
