"""The editable part of a rig file as a form, and its validation by field.

Saving a form preserves the file's comments, order and other keys.
"""

import re
import tomllib
from collections.abc import Iterator, MutableMapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Self
lazy from difflib import SequenceMatcher

from pydantic import BeforeValidator, Field, ValidationError
lazy import tomlkit

from labrig.core.diagnostics import NO_LOCATION, InputError, Location, add_error_location
from labrig.core.files import DEFAULT_FORMAT_VERSION, TomlTable, ensure_list, read_toml, validate_table
from labrig.core.messages import Message
from labrig.instruments.codecs.registry import create_codec
from labrig.instruments.connections import check_port
from labrig.instruments.ports import list_ports
from labrig.model.quantities import Quantity
from labrig.model.values import parse_number
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.compiler import compile_protocol
from labrig.protocol.instrument import MODBUS_FORMATS, Channel
from labrig.protocol.rig import Calibration, MeterConfig, Rig, build_rig, build_rig_bindings, get_channel, load_rig
from labrig.recording.validation import check_usual_range, reject_impossible_values
from labrig.session.file_format import Entry, EntryValues
from labrig.web.workspace import RIG_KEYS, Library, read_versioned_text

_INTEGER_KEYS = {"holes", "baud", "unit_id", "columns", "column", "display", "occurrence"}
_FLOAT_KEYS = {"scale", "coverage_factor"}

# A rig file also has numbers and dates, which the form holds as text.
ShortText = Annotated[str, Field(max_length=500), BeforeValidator(lambda value: None if value is None else str(value))]
NameText = Annotated[str, Field(min_length=1, max_length=100)]


class CalibrationForm(TomlTable):
    """The keys as the user typed them. An empty value is omitted from the file."""

    scale: ShortText = ""
    offset: ShortText = ""
    uncertainty: ShortText = ""
    coverage_factor: ShortText = ""
    due: ShortText = ""


class LinkForm(TomlTable):
    """The settings that detection finds. A custom request or pattern can be set only in the file."""

    format: ShortText = ""
    baud: ShortText = ""
    framing: ShortText = ""
    unit_id: ShortText = ""
    columns: ShortText = ""


class ChannelForm(TomlTable):
    unit: ShortText = ""
    accuracy: ShortText = ""
    label: ShortText = ""
    column: ShortText = ""
    display: ShortText = ""
    occurrence: ShortText = ""


class MeterForm(TomlTable):
    driver: ShortText = ""
    measures: Annotated[list[NameText], Field(max_length=200), BeforeValidator(ensure_list)] = []
    port: ShortText = ""
    link: LinkForm = LinkForm()
    channels: Annotated[dict[NameText, ChannelForm], Field(max_length=100)] = {}
    calibration: Annotated[dict[NameText, CalibrationForm], Field(max_length=100)] = {}


class GridForm(TomlTable):
    name: ShortText = ""
    holes: ShortText = ""
    hole_diameter: ShortText = ""
    thickness: ShortText = ""


class RigForm(TomlTable):
    name: ShortText = ""
    pipe: ShortText = ""
    geometry: Annotated[dict[NameText, ShortText], Field(max_length=500)] = {}
    grids: Annotated[list[GridForm], Field(max_length=200)] = []
    meters: Annotated[dict[NameText, MeterForm], Field(max_length=50)] = {}
    formulas: Annotated[list[NameText], Field(max_length=200)] = []  # the names to keep; the form cannot add any


class RigRequest(TomlTable):
    """A form, its experiment, and the `version` of the file that it was opened from."""

    protocol: ShortText
    rig: RigForm
    version: ShortText = ""
    confirmed: bool = False  # the user has accepted the warnings


@dataclass(frozen=True, slots=True)
class RigFile:
    """A rig file. The defaults represent a file that does not exist yet."""

    path: Path
    text: str = f"format = {DEFAULT_FORMAT_VERSION}\n"
    version: str = ""
    form: RigForm = field(default_factory=RigForm)

    @classmethod
    def read(cls, path: Path) -> Self:
        load_rig(path)
        tables = read_toml(path)
        tables["formulas"] = list(tables.get("formulas", {}))
        try:
            return cls(path, *read_versioned_text(path), RigForm.model_validate(tables, extra="ignore"))
        except ValidationError:
            raise InputError(
                "rig-too-large", "this rig file is too large for the form.", "Edit it as text.", Location(path.name)
            ) from None

    def apply_form(self, form: RigForm) -> str:
        """Return the file's text with the changes in `form`."""
        document = tomlkit.parse(self.text)
        old_values = self.form.model_dump()
        new_values = form.model_dump()
        _update_grids(document, old_values.pop("grids"), new_values.pop("grids"))
        for name in set(old_values.pop("formulas")).difference(new_values.pop("formulas")):
            del document["formulas"][name]
        _update_table(document, old_values, new_values, ())
        if not document.keys() & RIG_KEYS:
            document["geometry"] = {}  # identifies the file as a rig
        return tomlkit.dumps(document)


def to_toml_value(key: str, form_value: Any) -> Any:
    """Convert `form_value` to the type that a rig file has for `key`."""
    with add_error_location(Location(key=key)):
        if key in _FLOAT_KEYS:
            return parse_number(form_value)
        if key in _INTEGER_KEYS:
            if not re.fullmatch(r"[0-9]{1,9}", form_value.strip()):
                raise InputError("not-an-integer", '"{text}" is not a whole number.', "Correct it.", text=form_value)
            return int(form_value)
        if key == "due":
            with suppress(ValueError):
                return date.fromisoformat(form_value)
            raise InputError("invalid-date", '"{text}" is not a date.', "Write it as 2035-03-01.", text=form_value)
    return form_value[0] if key == "measures" and len(form_value) == 1 else form_value


def _update_table(
    table: MutableMapping[str, Any], old_values: dict[str, Any], new_values: dict[str, Any], key_path: tuple[str, ...]
) -> None:
    """Apply the differences between `old_values` and `new_values` to `table`, which is at `key_path` in the file."""
    for key in new_values | old_values:
        old_value = old_values.get(key)
        new_value = new_values.get(key)
        if old_value == new_value:
            continue
        if isinstance(new_value, dict) and key in table:
            _update_table(table[key], old_value or {}, new_value, (*key_path, key))
            if not table[key] and key_path not in ((), ("meters",)):
                del table[key]
        elif isinstance(new_value, dict):
            subtable: dict[str, Any] = {}
            _update_table(subtable, {}, new_value, (*key_path, key))
            if subtable:
                table[key] = subtable
        elif new_value:
            table[key] = new_value if key_path == ("geometry",) else to_toml_value(key, new_value)
        elif key in table:
            del table[key]


def _update_grids(
    document: MutableMapping[str, Any], old_grids: list[dict[str, str]], new_grids: list[dict[str, str]]
) -> None:
    """Match the grids by a diff, so that each keeps its comments when another is inserted or removed."""
    if old_grids == new_grids:
        return
    tables = document.setdefault("grids", tomlkit.aot())
    matcher = SequenceMatcher(None, list(map(repr, old_grids)), list(map(repr, new_grids)), autojunk=False)
    for _, old_start, old_end, new_start, new_end in reversed(matcher.get_opcodes()):
        for index in reversed(range(old_start + new_end - new_start, old_end)):
            del tables[index]
        for index, grid in enumerate(new_grids[new_start:new_end], old_start):
            if index < old_end:
                _update_table(tables[index], old_grids[index], grid, ("grids",))
            else:
                tables.insert(index, {key: to_toml_value(key, text) for key, text in grid.items() if text})
    if not new_grids:
        del document["grids"]


_WHOLE_FORM_KEY = ""
_CUSTOM_METER_PATTERN = re.compile(r"meter-\d{1,3}")  # without a driver, any other name would be loaded as a file
_MAX_RELATIVE_LIMIT = 0.2
_MIN_TYPICAL_SCALE = 0.5
_MAX_TYPICAL_SCALE = 2.0


@dataclass
class FormValidation:
    """The valid meters, and the errors and warnings by field key, such as "geometry.diameter"."""

    meters: dict[str, MeterConfig] = field(default_factory=dict)
    field_errors: dict[str, Message] = field(default_factory=dict)
    field_warnings: dict[str, str] = field(default_factory=dict)

    @contextmanager
    def capture_field_error(self, key: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.field_errors[key] = error.with_changes(location=NO_LOCATION).message

    def check_values(
        self,
        prefix: str,
        texts: dict[str, str],
        old_texts: dict[str, str],
        protocol: CompiledProtocol,
        base: EntryValues,
    ) -> EntryValues:
        """Run the recorder's checks on `texts`, and return `base` with the valid ones. Warn only of changed values."""
        values = dict(base)
        for name in filter(texts.get, texts):
            with self.capture_field_error(f"{prefix}.{name}"):
                quantity = protocol.get_quantity(name)
                entry = Entry(quantity.parse(texts[name]), text=texts[name])
                if protocol.has_reading(name):
                    reject_impossible_values(values | {name: entry}, protocol)
                    values[name] = entry
                warning = _check_plausibility(entry, quantity)
                if warning and texts[name] != old_texts.get(name):
                    self.field_warnings[f"{prefix}.{name}"] = warning
        return values

    def check_calibration(self, prefix: str, form: CalibrationForm, channel: Channel, *, is_changed: bool) -> None:
        for key, text in form.model_dump(exclude_defaults=True).items():
            with self.capture_field_error(f"{prefix}.{key}"):
                value = to_toml_value(key, text)
                if isinstance(value, float) and value <= 0:
                    raise InputError("value-out-of-range", "It must be greater than zero.")
                calibration = validate_table(Calibration, {key: value})
                calibration.parse_offset(channel)
                calibration.parse_uncertainty(channel)
                if is_changed and not _MIN_TYPICAL_SCALE <= calibration.scale <= _MAX_TYPICAL_SCALE:
                    warning = Message("A scale is usually close to 1, such as 1.02 for 2 % more.")
                    self.field_warnings[f"{prefix}.{key}"] = warning

    def check_shared_ports(self) -> None:
        """Reject two meters on one port, unless all of them use Modbus."""
        for name, meter in self.meters.items():
            links = [other.instrument.link for other in self.meters.values() if meter.port and other.port == meter.port]
            if len(links) > 1 and not all(link and link.format in MODBUS_FORMATS for link in links):
                with self.capture_field_error(f"meters.{name}"):
                    raise InputError(
                        "port-shared", "two meters are on {port}.", "Give each its own port.", port=meter.port
                    )


def list_available_ports(library: Library) -> dict[str, str]:
    """List the serial ports, and the ports that rig files name. The page can open no other address."""
    rig_ports = {meter.port: rig.name for rig in library.rigs.values() for meter in rig.meters.values() if meter.port}
    return rig_ports | dict(list_ports())


def require_available_port(library: Library, port: str) -> str:
    if port not in list_available_ports(library):
        raise InputError(
            "unknown-port",
            'there is no port "{port}" here.',
            "Choose from the list. A network bridge must stand in a rig file.",
            port=port,
        )
    return port


def validate_rig_form(file: RigFile, form: RigForm, protocol: CompiledProtocol, library: Library) -> FormValidation:
    validation = FormValidation()
    geometry = validation.check_values("geometry", form.geometry, file.form.geometry, protocol, {})
    for index, grid in enumerate(form.grids):
        texts = grid.model_dump(exclude={"name"})
        validation.check_values(f"grids.{index}", texts, texts if grid in file.form.grids else {}, protocol, geometry)
        for key in ("holes", "hole_diameter"):
            with validation.capture_field_error(f"grids.{index}.{key}"):
                if not texts[key]:
                    raise InputError("missing-value", "This value is needed.")
                to_toml_value(key, texts[key])
    for name, meter_form in form.meters.items():
        with validation.capture_field_error(f"meters.{name}"):
            validation.meters[name] = meter = _build_meter(file, name, meter_form, library)
            old_calibrations = file.form.meters.get(name, MeterForm()).calibration
            for channel, calibration in meter_form.calibration.items():
                prefix = f"meters.{name}.calibration.{channel}"
                is_changed = calibration != old_calibrations.get(channel)
                channel_spec = get_channel(meter.instrument, channel)
                validation.check_calibration(prefix, calibration, channel_spec, is_changed=is_changed)
    validation.check_shared_ports()
    if not validation.field_errors:
        with validation.capture_field_error(_WHOLE_FORM_KEY):
            rig = _build_edited_rig(file, form)
            build_rig_bindings(compile_protocol(protocol.file, rig), rig)
    return validation


def _build_edited_rig(file: RigFile, form: RigForm) -> Rig:
    tables = tomllib.loads(file.apply_form(form))
    tables.pop("format", None)
    return build_rig(tables, file.path)


def _check_plausibility(entry: Entry, quantity: Quantity) -> str | None:
    value = entry.value
    if value.limit and value.limit > _MAX_RELATIVE_LIMIT * abs(value.si) > 0 and quantity.above == 0:
        return Message("The limit of error is large beside the value. Check that both are in one unit.")
    return next((warning.message for warning in check_usual_range(entry, quantity)), None)


def _build_meter(file: RigFile, name: str, form: MeterForm, library: Library) -> MeterConfig:
    """Build the meter without its calibrations. A changed driver or port must be in `library`."""
    old_form = file.form.meters.get(name, MeterForm())
    if form.driver not in ("", old_form.driver):
        library.get_driver(form.driver)
    if not form.driver:
        if old_form.driver or not (name in file.form.meters or _CUSTOM_METER_PATTERN.fullmatch(name)):
            raise InputError("missing-key", 'the key "driver" is missing.')
        if any(not channel.unit for key, channel in form.channels.items() if key not in old_form.channels):
            raise InputError("missing-unit", "Give the unit. labrig never assumes one.")
    if form.port not in ("", old_form.port):
        require_available_port(library, form.port)
    meter = _build_edited_rig(file, RigForm(meters={name: form.model_copy(update={"calibration": {}})})).meters[name]
    if meter.port:
        check_port(create_codec(meter.instrument), meter.port)
    return meter
