"""The rig screen: a form that saves an ordinary rig file, and tests the rig's meters."""

import base64
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from starlette.responses import Response

from labrig.core.diagnostics import NO_LOCATION, InputError, Location, convert_os_errors
from labrig.core.files import TomlTable, list_built_in_names
from labrig.core.messages import Message
from labrig.core.resources import get_data_directory
from labrig.instruments.detection import UNKNOWN_UNIT, detect_meter
from labrig.instruments.live_meter import LiveMeter
from labrig.model.quantities import Quantity, load_built_in_quantities
from labrig.model.units import Unit
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.compiler import compile_protocol
from labrig.protocol.instrument import Instrument
from labrig.protocol.rig import Rig, build_default_bindings, build_rig_bindings
from labrig.protocol.schema import RigFormula
from labrig.protocol.steps import FAMILY_WILDCARD, strip_family_wildcard
from labrig.web.requests import (
    Endpoint,
    JSONResponse,
    PageRequest,
)
from labrig.web.rig_form import (
    RigFile,
    RigRequest,
    ShortText,
    list_available_ports,
    require_available_port,
    validate_rig_form,
)
from labrig.web.sessions import SessionManager
from labrig.web.views.localization import View, add_control_hints, localize_view
from labrig.web.views.results import build_quantity_view
from labrig.web.workspace import TOML_SUFFIXES, Library, Workspace, check_version, create_file_exists_error, write_file

_IDLE_TIMEOUT_SECONDS = 2.0  # a tested port closes this long after the last request
_MAX_SAMPLE_AGE_SECONDS = 10.0
_MAX_DIAGRAM_BYTES = 500_000
_IMAGE_SUBTYPES = {".svg": "svg+xml", ".png": "png", ".jpg": "jpeg"}
_GRID_NAMES = ("holes", "hole_diameter")
_save_lock = threading.Lock()


class DetectionRequest(TomlTable):
    port: ShortText
    ask: bool = False  # permits sending requests to the meter


class ConnectionTester:
    """Tests one meter at a time. The port stays open between requests, since opening it resets many boards."""

    def __init__(self) -> None:
        self._live_meter: LiveMeter | None = None
        self._close_timer: threading.Timer | None = None
        self._lock = threading.RLock()

    def read_live_values(self, request: PageRequest) -> View:
        """Send the latest values of the form's meter that the query parameter `meter` names."""
        file, body = _open_form(request)
        protocol = request.library.get_protocol(body.protocol)
        name = request.query.get("meter", "")
        validation = validate_rig_form(file, body.rig, protocol, request.library)
        meter = validation.meters.get(name)
        if not meter or not meter.port:
            cause = validation.field_errors.get(f"meters.{name}") or Message("Choose the meter's port first.")
            raise InputError("invalid-meter", cause)
        port = require_available_port(request.library, meter.port)
        with self._reserve_port(request.sessions, port):
            live_meter = self._live_meter
            if not live_meter or (live_meter.instrument, live_meter.port) != (meter.instrument, port):
                self._stop_meter()
                self._live_meter = live_meter = LiveMeter(name, meter.instrument, port)
                live_meter.start()
            if self._close_timer:
                self._close_timer.cancel()
            self._close_timer = threading.Timer(_IDLE_TIMEOUT_SECONDS, self._stop_meter)
            self._close_timer.daemon = True
            self._close_timer.start()
        values = {
            channel: _format_live_value(channel_spec.display_unit, sample.value)
            for channel, channel_spec in meter.instrument.channels.items()
            for sample in live_meter.get_recent_samples(channel)[-1:]
            if live_meter.state == "live" and sample.monotonic_time > time.monotonic() - _MAX_SAMPLE_AGE_SECONDS
        }
        return {"state": live_meter.state, "problem": live_meter.error_message, "values": values}

    def post_detection(self, request: PageRequest) -> View:
        """Detect the meter on the requested port, and send it in the structure of the form."""
        body = request.parse_body(DetectionRequest)
        port = require_available_port(request.library, body.port)
        try:
            with self._reserve_port(request.sessions, port):
                self._stop_meter()
                detection = detect_meter(port, send_requests=body.ask)
        except InputError as error:
            explanation = error.with_changes(location=NO_LOCATION).message
            raise InputError(error.code, add_control_hints(explanation, error)) from None
        channels = {
            name: {key: "" if value == UNKNOWN_UNIT else str(value) for key, value in settings.items()}
            for name, settings in detection.channels.items()
        }
        link = {key: str(value) for key, value in detection.link.items()}
        values = {name: _format_live_value(reading.unit, reading.value) for name, reading in detection.readings.items()}
        meter = {"driver": detection.driver or "", "port": port, "link": link, "channels": channels}
        return {"meter": meter, "values": values}

    @contextmanager
    def _reserve_port(self, sessions: SessionManager, port: str) -> Iterator[None]:
        sessions.close_idle(1.0)
        if session := sessions.ports_in_use.get(port):
            raise InputError(
                "port-in-use",
                "{port} is in use by the session {session}.",
                "Close that session's pages, and try again.",
                port=port,
                session=session,
            )
        if not self._lock.acquire(timeout=_IDLE_TIMEOUT_SECONDS + 1):
            raise InputError(
                "detection-running", "another meter is being looked for.", "Try again when that has ended."
            )
        try:
            yield
        finally:
            self._lock.release()

    def _stop_meter(self) -> None:
        with self._lock:
            if self._live_meter:
                self._live_meter.stop()
            self._live_meter = None


def _get_form(request: PageRequest) -> Response:
    library = request.library
    protocol_name = request.query.get("protocol", "")
    file = _load_existing_file(request) if request.name else RigFile(request.workspace.root)
    protocol = _compile_protocol(file, library, protocol_name)
    driver_names = list_built_in_names("drivers")
    view = _build_experiment_view(protocol, file) | {
        "rig": file.form.model_dump(),
        "version": file.version,
        "diagram": _build_diagram_url(request.workspace, protocol_name, protocol),
        "drivers": {key: _build_instrument_view(library.get_driver(key)) for key in (*library.drivers, *driver_names)},
        "ports": [{"name": port, "about": description} for port, description in list_available_ports(library).items()],
    }
    return JSONResponse(localize_view(view, request.language, protocol))


def _open_form(request: PageRequest) -> tuple[RigFile, RigRequest]:
    """Return the file version that the form was opened from, and the form."""
    body = request.parse_body(RigRequest)
    if not body.version:
        return RigFile(request.resolve_path(TOML_SUFFIXES)), body
    file = _load_existing_file(request)
    check_version(file.path, body.version)
    return file, body


def _validate_form(request: PageRequest) -> View:
    file, body = _open_form(request)
    protocol = _compile_protocol(file, request.library, body.protocol)
    validation = validate_rig_form(file, body.rig, protocol, request.library)
    channels_by_quantity: dict[str, list[str]] = {}
    for name, meter in validation.meters.items():
        with suppress(InputError):  # already in `field_errors`
            bindings = build_rig_bindings(protocol, Rig(meters={name: meter}))
            channels_by_quantity |= {quantity: [name, binding.channel] for quantity, binding in bindings.items()}
    view = {
        "refusals": validation.field_errors,
        "questions": validation.field_warnings,
        "instruments": {name: _build_instrument_view(meter.instrument) for name, meter in validation.meters.items()},
        "measured": channels_by_quantity,
    }
    return dict(localize_view(view, request.language, protocol))


def _save_form(request: PageRequest) -> View:
    file, body = _open_form(request)
    view = _validate_form(request)
    with _save_lock:
        check_version(file.path, body.version)
        if not body.version and file.path.name in request.library.sources:  # the default rig, outside the workspace
            raise create_file_exists_error(file.path.name)
        if view["refusals"] or (view["questions"] and not body.confirmed):
            return view | {"saved": False}
        write_file(file.path, file.apply_form(body.rig).encode())
        return view | {"saved": True, "version": RigFile.read(file.path).version}


def _load_existing_file(request: PageRequest) -> RigFile:
    path = request.resolve_path(TOML_SUFFIXES)
    library = request.library
    name = request.name
    library.get_rig(name)
    if library.sources[name].resolve() != path.resolve():
        raise InputError(
            "file-outside-workspace",
            "this rig file lies outside the bench's folder, so the page cannot change it.",
            "Copy it into the folder.",
            Location(name),
        )
    return RigFile.read(path)


def _compile_protocol(file: RigFile, library: Library, name: str) -> CompiledProtocol:
    """Compile the protocol `name` with the rig's formulas, whose readings a meter may also measure."""
    return compile_protocol(library.get_protocol(name).file, library.rigs[file.path.name] if file.version else None)


def _build_experiment_view(protocol: CompiledProtocol, file: RigFile) -> View:
    """List the form's fields for `protocol`. `asked` marks a dimension that the steps request if the rig lacks it."""
    steps = protocol.steps
    default_bindings = build_default_bindings(protocol)
    step_patterns = [*alternative for step in steps for alternative in step.alternatives]
    step_names = list(map(strip_family_wildcard, step_patterns))
    required_names = {strip_family_wildcard(name) for step in steps for name in step.read}
    setup_names = {strip_family_wildcard(name) for step in steps if step.is_setup for name in step.read + step.optional}
    measurable_names = {*default_bindings, *step_names, *(*item.readings for item in protocol.rig_formulas.values())}
    ordered_names = dict.fromkeys([*step_names, *protocol.readings])
    readings = [protocol.get_quantity(name) for name in ordered_names if name in protocol.readings]
    constants = [quantity for quantity in readings if _is_rig_constant(quantity, protocol)]
    for name in file.form.geometry:
        with suppress(InputError):  # a dimension of another experiment
            if protocol.get_quantity(name) not in constants and protocol.get_family(name) not in constants:
                constants.append(protocol.get_quantity(name))
    grid_names = (*_GRID_NAMES, "thickness") if protocol.has_reading("holes") else ()
    return {
        "geometry": [
            _build_field_view(
                quantity,
                asked=quantity.name in setup_names,
                numbered=quantity.numbered,
                family=quantity.name + FAMILY_WILDCARD in step_patterns,
            )
            for quantity in constants
        ],
        "grid": {name: build_quantity_view(protocol.get_quantity(name)) for name in grid_names} or None,
        "readings": [
            _build_field_view(
                quantity,
                usual=default_bindings[quantity.name].instrument.title if quantity.name in default_bindings else None,
                often=quantity.name in required_names and not quantity.geometry,
            )
            for quantity in readings
            if quantity.name in measurable_names and not quantity.whole
        ],
        "formulas": {name: _build_formula_view(formula, protocol) for name, formula in protocol.rig_formulas.items()},
        "usual": [binding.instrument.name for binding in default_bindings.values()],
    }


def _is_rig_constant(quantity: Quantity, protocol: CompiledProtocol) -> bool:
    """Check for a dimension, or a protocol's own set-up value such as a pump's rated speed. Grids have own fields."""
    setup_names = (*alternative for step in protocol.steps if step.kind == "setup" for alternative in step.alternatives)
    is_own_setup_value = quantity.name in setup_names and quantity.name not in load_built_in_quantities()
    return (quantity.geometry or is_own_setup_value) and quantity.name not in _GRID_NAMES


def _build_field_view(quantity: Quantity, **extra_keys: object) -> View:
    return build_quantity_view(quantity) | {"name": quantity.name, "dimension": quantity.dimension} | extra_keys


def _build_formula_view(formula: RigFormula, protocol: CompiledProtocol) -> View:
    quantity = protocol.known_quantities.get(formula.quantity)
    lines = [
        *(f"{formula.quantity} = {text}" for text in formula.formula),
        *(f"{name} = {value}" for name, value in formula.constants.items()),
        *(f"{low} ≤ {name} ≤ {high}" for name, (low, high) in formula.ranges.items()),
    ]
    return {"title": quantity.title if quantity else formula.quantity, "lines": lines, "source": formula.source}


def _build_instrument_view(instrument: Instrument) -> View:
    channels = {
        name: {"dimension": spec.dimension, "unit": spec.display_unit.localizable_symbol, "accuracy": spec.accuracy}
        for name, spec in instrument.channels.items()
    }
    link = instrument.link
    return {"title": instrument.title, "wired": bool(link), "bus": bool(link and link.unit_id), "channels": channels}


def _build_diagram_url(workspace: Workspace, protocol_name: str, protocol: CompiledProtocol) -> str | None:
    """Embed the diagram beside a lab's protocol, or else that of a built-in base. Scripts in an image do not run."""
    paths = [path for path in workspace.list_files(tuple(_IMAGE_SUBTYPES)) if f"{path.stem}.toml" == protocol_name]
    paths += [get_data_directory("protocols") / f"{name}.svg" for name in (protocol_name, *protocol.include_order)]
    for path in paths:
        with convert_os_errors(path):
            if path.is_file() and path.stat().st_size <= _MAX_DIAGRAM_BYTES:
                data = base64.b64encode(path.read_bytes()).decode()
                return f"data:image/{_IMAGE_SUBTYPES[path.suffix.lower()]};base64,{data}"
    return None


def _format_live_value(unit: Unit, value: float | None) -> Message:
    return Message("no value") if value is None else unit.format_value(value)


_tester = ConnectionTester()

ENDPOINTS = [
    Endpoint("GET", "/api/rigs", _get_form),
    Endpoint("GET", "/api/rigs/{name}", _get_form),
    Endpoint("POST", "/api/rigs/{name}", _validate_form),
    Endpoint("PUT", "/api/rigs/{name}", _save_form),
    Endpoint("POST", "/api/trials/{name}", _tester.read_live_values),
    Endpoint("POST", "/api/detection", _tester.post_detection),
]
