"""The HTTP routes of the page's frame and of a session. Each other screen adds its own. See docs/bench-routes.md."""

import json
import mimetypes
import time
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path

import anyio
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import FileResponse, Response, StreamingResponse
from starlette.routing import BaseRoute, Mount, Route
from starlette.staticfiles import StaticFiles

from labrig.api.loading import RUN_SUFFIXES, SHEET_SUFFIXES
from labrig.core.diagnostics import InputError, convert_os_errors
from labrig.protocol.loader import group_by_topic
from labrig.recording.session import RecordingSession
from labrig.session.reader import read_state
from labrig.web.actions import ActionRequest, NewSessionRequest, perform_action
from labrig.web.file_access import build_attachment_response, render_attachment
from labrig.web.requests import (
    Endpoint,
    JSONResponse,
    PageRequest,
    build_created_response,
    get_language,
    reduce_requested_file,
)
from labrig.web.screens import load_screens, load_ui_texts
from labrig.web.sessions import SessionManager
from labrig.web.views.localization import View, localize_view
from labrig.web.views.results import build_analysis_view
from labrig.web.views.session import LiveReadouts, build_advice_view, build_plan_view
from labrig.web.workspace import (
    MAX_CLASS_FILE_COUNT,
    SESSION_SUFFIXES,
    create_forbidden_character_error,
    get_modified_time,
)
lazy from labrig.presentation.spreadsheet_export import write_workbook

_STATIC_DIRECTORY = Path(__file__).with_name("static")
_STREAM_INTERVAL_SECONDS = 0.2


@dataclass
class Routes:
    """The routes, with the handlers that depend on the server."""

    sessions: SessionManager
    share: dict[str, str] | None  # the address for other devices, and its QR code
    should_stop: Callable[[], bool]

    def build_routes(self) -> list[BaseRoute]:
        # The Windows registry may give other types, which browsers reject.
        mimetypes.add_type("text/javascript", ".js")
        mimetypes.add_type("text/css", ".css")
        endpoints = [
            Endpoint("GET", "/api/page", self.get_page_config),
            Endpoint("GET", "/api/folder", _get_workspace),
            Endpoint("GET", "/api/meters", _get_meters),
            Endpoint("GET", "/api/sessions/{name}", self.stream_session),
            Endpoint("PUT", "/api/sessions/{name}", _create_session),
            Endpoint("POST", "/api/sessions/{name}", _post_action),
            Endpoint("GET", "/api/findings/{name}", partial(_send_session_view, "findings", _build_findings_view)),
            Endpoint("GET", "/api/plans/{name}", partial(_send_session_view, "plan", build_plan_view)),
            Endpoint("GET", "/api/advice/{name}", partial(_send_session_view, "advice", build_advice_view)),
            Endpoint("GET", "/api/downloads/{name}", _send_download),
            *(*screen.ENDPOINTS for screen in load_screens().values()),
        ]
        return [
            Route("/", lambda _: FileResponse(_STATIC_DIRECTORY / "index.html")),
            Mount("/static", StaticFiles(directory=_STATIC_DIRECTORY)),
            *(endpoint.build_route(self.sessions) for endpoint in endpoints),
        ]

    def get_page_config(self, request: PageRequest) -> View:
        return {
            "words": load_ui_texts(),
            "screens": list(load_screens()),
            "share": self.share,
            "simulate": self.sessions.simulate,
            "runs": RUN_SUFFIXES,
            "most_files": MAX_CLASS_FILE_COUNT,
        }

    def stream_session(self, request: PageRequest) -> Response:
        return StreamingResponse(self._iter_events(request.name, request.language), media_type="text/event-stream")

    async def _iter_events(self, name: str, language: str) -> AsyncIterator[str]:
        """Yield server-sent events: the state whenever it changes, and the meters at every interval."""
        try:
            while not self.should_stop():
                session = await run_in_threadpool(self.sessions.get_session, name)
                readouts = LiveReadouts(session.recording)
                revision = None
                while not session.closed and not self.should_stop():  # a change of ports reopens the session
                    session.touch()
                    if revision != session.revision:
                        state = await run_in_threadpool(session.get_page_state, language)
                        revision = state["revision"]
                        yield _format_event("state", state)
                    status = await run_in_threadpool(session.auto_capture.poll_status) if session.auto_capture else None
                    meters = {
                        "offer": status and {"message": status.message, "names": status.names, "due": status.is_due},
                        "clock": time.monotonic(),
                        "readouts": readouts.build_view(),
                        "capturing": bool(session.active_captures),
                        "unplugged": sorted(session.unplugged_meters),
                        "ports": session.ports,
                    }
                    yield _format_event("meters", session.localize_view(meters, language))
                    await anyio.sleep(_STREAM_INTERVAL_SECONDS)
        except InputError as error:
            yield _format_event("problem", {"error": localize_view(error.message, language)})


def _get_meters(request: PageRequest) -> View:
    """List the meters and the ports. An assigned port is listed even while it is unplugged."""
    sessions = request.sessions
    query = request.query
    if name := query.get("session"):
        options = sessions.get_port_options(name)
        assignments = sessions.get_session(name).ports
    else:
        options = sessions.get_new_session_ports(query.get("protocol", ""), query.get("rig"))
        assignments = options.default_ports
    owners = {port: owner for port, owner in sessions.ports_in_use.items() if owner != name}
    return {
        "meters": [
            {"name": meter, "title": title, "port": assignments[meter]} for meter, title in options.titles.items()
        ],
        "ports": [
            {"name": port, "about": options.available_ports.get(port, ""), "session": owners.get(port)}
            for port in dict.fromkeys([*options.available_ports, *assignments.values()])
        ],
    }


def _create_session(request: PageRequest) -> Response:
    body = request.parse_body(NewSessionRequest)
    request.sessions.create_session(request.name, body.protocol, body.rig, body.ports)
    return build_created_response(request.name)


def _post_action(request: PageRequest) -> Response:
    action = request.parse_body(ActionRequest)
    if action.action == "connect":
        request.sessions.connect_meters(request.name, action.ports)
    session = request.sessions.get_session(request.name)
    outcome = session.localize_view(perform_action(session, action), request.language)
    return JSONResponse(outcome | {"state": session.get_page_state(request.language)})


def _send_download(request: PageRequest) -> Response:
    """Send the run's own file, or its results if the query parameter `format` is "xlsx"."""
    path = request.resolve_path(RUN_SUFFIXES)
    if request.query.get("format") == "xlsx":
        result = reduce_requested_file(request)
        return render_attachment(
            request.workspace, f"{path.stem}-results.xlsx", lambda file: write_workbook(file, [result])
        )
    with convert_os_errors(path):
        return build_attachment_response(path.name, path.read_bytes())


def _send_session_view(key: str, build_view: Callable[[RecordingSession], object], request: PageRequest) -> Response:
    """Send a view that is not part of the session's state, so that no reading waits for it."""
    session = request.sessions.get_session(request.name)
    return JSONResponse({key: session.localize_view(build_view(session.recording), request.language)})


def _build_findings_view(recording: RecordingSession) -> View | None:
    result = recording.get_result()
    return build_analysis_view(result) if result else None


def handle_input_error(request: Request, error: Exception) -> Response:
    assert isinstance(error, InputError)
    status = 413 if error.code == "request-too-large" else 400
    return JSONResponse({"error": localize_view(error.message, get_language(request))}, status)


def handle_not_found(request: Request, _: Exception) -> Response:
    """Report a name with a slash, which matches no route, as invalid input."""
    match request.scope["path"].split("/"):
        case ["", "api", kind, _, _, *_] if any(route.path == f"/api/{kind}/{{name}}" for route in request.app.routes):
            return handle_input_error(request, create_forbidden_character_error("/"))
    return Response("Not Found", 404, media_type="text/plain")


def _format_event(name: str, data: object) -> str:
    return f"event: {name}\ndata: {json.dumps(data, allow_nan=False, separators=(',', ':'))}\n\n"


def _get_workspace(request: PageRequest) -> View:
    workspace = request.workspace
    library = request.library
    language = request.language
    return {
        "folder": workspace.root.resolve().name,
        "protocols": [
            localize_view(
                {"name": name, "title": protocol.title, "aim": protocol.aim, "topic": topic}, language, protocol
            )
            for topic, protocols in group_by_topic(library.protocols).items()
            for name, protocol in protocols.items()
        ],
        "rigs": [{"name": name, "title": rig.name} for name, rig in library.rigs.items()],
        "rig": workspace.rig.name if workspace.rig else None,
        "sessions": [
            _build_file_view(path) | _summarize_session_file(path, get_modified_time(path), language)
            for path in workspace.list_files(SESSION_SUFFIXES)
        ],
        "sheets": [_build_file_view(path) for path in workspace.list_files(SHEET_SUFFIXES)],
        "problems": [*library.load_errors, *workspace.check_file_names()],
    }


def _build_file_view(path: Path) -> View:
    return {"name": path.name, "changed": get_modified_time(path)}


@lru_cache(maxsize=2048)
def _summarize_session_file(path: Path, _modified_time: float, language: str) -> View:
    try:
        state, _ = read_state(path)
    except InputError as error:
        return {"problem": localize_view(error, language)}
    protocol = state.header.protocol
    return {
        "id": state.lines[0]["session"],
        "title": localize_view(protocol.title, language, protocol),
        "points": state.result_count,
        "synthetic": state.header.synthetic,
    }
