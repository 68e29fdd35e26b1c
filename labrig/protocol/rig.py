"""A rig file: the geometry, grids, meters and calibrations of one bench, and the channel for each quantity."""

import re
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from labrig.core.diagnostics import InputError, Location, add_error_location, format_name_suggestion
from labrig.core.files import NameList, TomlTable, list_built_in_names, locate_data_file, read_toml, validate_table
from labrig.core.messages import Identifier, Message
from labrig.model.quantities import Quantity, split_member_name
from labrig.model.values import parse_value
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.includes import collect_built_in_entries
from labrig.protocol.instrument import Channel, Instrument, load_instrument, merge_link_settings, parse_error_spec
from labrig.protocol.schema import RigFormula, add_key_location, convert_number_to_text

NumberOrText = Annotated[str, BeforeValidator(convert_number_to_text)]

_ADDRESS_KEYS = {"column", "label", "modbus"}  # the keys of a channel that say nothing about its accuracy


class Calibration(TomlTable):
    """true value = scale × reading + offset. The `uncertainty` of a certificate replaces the channel's accuracy."""

    offset: str | None = None
    scale: float = Field(default=1.0, gt=0)
    uncertainty: str | None = None  # expanded, written like a channel's accuracy
    coverage_factor: float = Field(default=2.0, gt=0)
    due: date | None = None

    def parse_offset(self, channel: Channel) -> float:
        """Parse `offset` into SI, as a difference: 1 K is 1 °C."""
        value = parse_value(self.offset, channel.dimension) if self.offset else None
        return value.si - value.unit.offset if value else 0.0

    def parse_uncertainty(self, channel: Channel) -> tuple[float, float]:
        """Parse `uncertainty` into its fixed part in SI and its fraction of the reading."""
        return parse_error_spec(self.uncertainty or "", channel.display_unit, channel.bounds[1] - channel.bounds[0])


class MeterConfig(TomlTable):
    """One instrument of the rig."""

    instrument: Instrument
    measures: NameList = ()  # "quantity" or "quantity:channel"; by default, what the protocol uses this driver for
    port: str | None = None  # None for the keyboard
    calibration: dict[str, Calibration] = {}  # by channel

    @model_validator(mode="after")
    def _validate_calibrations(self) -> Self:
        for name, calibration in self.calibration.items():
            with add_key_location("calibration", name):
                channel = get_channel(self.instrument, name)
                calibration.parse_offset(channel)
                calibration.parse_uncertainty(channel)
        return self


class Grid(TomlTable):
    name: str | None = None
    holes: int = Field(gt=0)
    hole_diameter: str
    thickness: str | None = None


class Rig(TomlTable):
    name: str = ""
    pipe: str | None = None  # distinguishes pipes of one bore in a study
    geometry: dict[str, NumberOrText] = {}  # quantity -> value, as it would be typed
    grids: tuple[Grid, ...] = ()
    meters: dict[str, MeterConfig] = {}
    formulas: dict[str, RigFormula] = {}


class ChannelBinding(TomlTable):
    """The channel of an instrument that measures a quantity."""

    meter: str  # readings with the same meter and channel share its accuracy
    instrument: Instrument
    channel: str
    named: bool = False  # selected by the user, so a stated ± adds to its errors instead of replacing them
    port: str | None = None
    calibration: Calibration | None = None

    @property
    def channel_spec(self) -> Channel:
        return self.instrument.channels[self.channel]

    @property
    def identifier(self) -> Identifier:
        """The meter's name, with the title of its driver unless the rig has named the meter differently."""
        return Identifier(self.meter, self.instrument.title if self.meter == self.instrument.name else self.meter)


ChannelBindings = dict[str, ChannelBinding]  # by quantity


def load_rig(path: str | Path) -> Rig:
    """Load a rig file with its drivers, so that a session can store it without references to other files."""
    path = Path(path)
    tables = read_toml(path)
    with add_error_location(Location(str(path))):
        return build_rig(tables, path)


def build_rig(tables: dict[str, Any], path: Path) -> Rig:
    """Build the rig from the `tables` of a file at `path`, which need not exist yet."""
    tables = {"name": path.stem} | tables
    if isinstance(tables.get("meters"), dict):
        meters = tables["meters"] = dict(tables["meters"])
        for name, table in meters.items():
            try:
                meters[name] = _build_meter_config(name, table, path)
            except InputError as error:
                if error.location.file:  # the fault is in another file, such as a driver
                    raise
                key = f"meters.{name}.{error.location.key}".rstrip(".")
                raise error.with_changes(location=error.location | Location(key=key)) from None
    return validate_table(Rig, tables)


def get_rig_values(protocol: CompiledProtocol, rig: Rig | None) -> dict[str, str]:
    """Return the values in `rig` of the quantities and choices of `protocol`. The rest are for other protocols."""
    values = {"pipe": rig.pipe} if rig and rig.pipe else {}
    for name, text in rig.geometry.items() if rig else ():
        if name in protocol.tags or protocol.has_reading(name):
            values[name] = text
        elif name not in collect_built_in_entries("choices"):
            with add_key_location("geometry", name):
                protocol.get_quantity(name)  # rejects a misspelt name
    return values


def get_channel(instrument: Instrument, name: str) -> Channel:
    if name not in instrument.channels:
        raise InputError(
            "unknown-channel",
            '{instrument} has no channel "{name}".',
            format_name_suggestion(name, instrument.channels),
            instrument=instrument.identifier,
            name=name,
        )
    return instrument.channels[name]


def find_binding(bindings: Mapping[str, ChannelBinding], name: str) -> ChannelBinding | None:
    """Find the binding of the quantity `name`, or else that of its family."""
    return bindings.get(name) or bindings.get(split_member_name(name)[0])


def build_default_bindings(protocol: CompiledProtocol) -> ChannelBindings:
    """Bind the readings of `protocol` to the drivers under its key `instruments`."""
    drivers = {name: driver for name, driver in protocol.instruments.items() if protocol.has_reading(name)}
    return build_explicit_bindings(protocol, drivers, is_explicit=False)


def build_explicit_bindings(
    protocol: CompiledProtocol, drivers: Mapping[str, str], *, is_explicit: bool = True
) -> ChannelBindings:
    """Bind each quantity in `drivers` to its "driver" or "driver:channel"."""
    bindings = {}
    for name, driver_spec in drivers.items():
        driver, channel = _split_driver_spec(driver_spec)
        instrument = load_instrument(driver)
        channel = _select_channel(instrument, channel, protocol.get_reading(name))
        bindings[name] = ChannelBinding(
            meter=instrument.name, instrument=instrument, channel=channel, named=is_explicit
        )
    return bindings


def build_rig_bindings(protocol: CompiledProtocol, rig: Rig) -> ChannelBindings:
    """Bind the readings of `protocol` to the meters of `rig` that measure them."""
    bindings: ChannelBindings = {}
    default_drivers = {name: _split_driver_spec(spec) for name, spec in protocol.instruments.items()}
    formula_readings = {*formula.readings for formula in rig.formulas.values()}
    for meter_name, meter in rig.meters.items():
        instrument = meter.instrument
        default_entries = [
            f"{name}:{channel}"
            for name, (driver, channel) in default_drivers.items()
            if driver in (instrument.name, instrument.replaces)
        ]
        with add_error_location(Location(rig.name, key=f"meters.{meter_name}")):
            for entry in meter.measures or default_entries:
                name, _, channel = entry.partition(":")
                if not protocol.has_reading(name if name in formula_readings else protocol.get_quantity(name).name):
                    continue
                if name in bindings:
                    identifier = protocol.get_identifier(name)
                    raise InputError(
                        "duplicate-meter",
                        "{other} measures {name} too.",
                        'Give each meter its own list of "measures".',
                        other=bindings[name].meter,
                        name=identifier,
                    )
                channel = _select_channel(instrument, channel, protocol.get_quantity(name))
                bindings[name] = ChannelBinding(
                    meter=meter_name,
                    instrument=instrument,
                    channel=channel,
                    named=True,
                    port=meter.port,
                    calibration=meter.calibration.get(channel),
                )
    return bindings


def _build_meter_config(name: str, table: Any, path: Path) -> MeterConfig:
    """Build a meter from its `table`, which may override any key of its driver's `link` and `channels`."""
    if not isinstance(table, dict):
        raise InputError("invalid-value", "a meter must be a table.", 'Put driver = "NAME" under that heading.')
    driver_name = table.pop("driver", None)
    link = table.pop("link", {})
    channels = table.pop("channels", {})
    try:
        driver = _load_driver_tables(name, driver_name, path, is_inline=bool(channels) and "format" in link)
        if link:
            driver["link"] = merge_link_settings(driver.get("link") or {}, link)
        for channel_name, overrides in channels.items():
            channel = driver["channels"].setdefault(channel_name, {})
            if "accuracy" in overrides:
                channel["bands"] = ()
            register = {"modbus": channel.get("modbus", {}) | overrides["modbus"]} if "modbus" in overrides else {}
            channel.update(overrides | register)
            if not overrides or overrides.keys() - _ADDRESS_KEYS:
                driver["assumed"] = False
    except TypeError, AttributeError:
        raise InputError("invalid-value", '"link" and each of "channels" must be tables.', "Correct it.") from None
    return validate_table(MeterConfig, table | {"instrument": validate_table(Instrument, driver)})


def _load_driver_tables(meter_name: str, driver_name: object, path: Path, *, is_inline: bool) -> dict[str, Any]:
    """Load the driver `driver_name`, or else the one named like the meter. A meter that `is_inline` needs none."""
    if driver_name is None:
        try:
            locate_data_file(meter_name, "drivers", path)
        except InputError:
            if is_inline:
                return {"name": meter_name, "title": meter_name, "channels": {}}
            raise InputError(
                "missing-key",
                'the key "driver" is missing.',
                'Under [meters.{name}], add driver = "NAME", with your own file or one of: {names}.',
                name=meter_name,
                names=", ".join(list_built_in_names("drivers")),
            ) from None
    return load_instrument(meter_name if driver_name is None else str(driver_name), path).model_dump(exclude_unset=True)


def _split_driver_spec(driver_spec: str) -> tuple[str, str]:
    match = re.fullmatch(r"(.{2,}):(\w+)", driver_spec)  # not the colon of C:\drivers
    return (match[1], match[2]) if match else (driver_spec, "")


def _select_channel(instrument: Instrument, channel_name: str, quantity: Quantity) -> str:
    """Select `channel_name`, or else the channel named like `quantity`, or else the only one of its dimension."""
    channels = {channel_name: get_channel(instrument, channel_name)} if channel_name else instrument.channels
    candidates = [name for name, channel in channels.items() if channel.dimension == quantity.dimension]
    family = split_member_name(quantity.name)[0]
    if family in candidates:
        return family
    if len(candidates) == 1:
        return candidates[0]
    names = {"instrument": instrument.identifier, "name": quantity.identifier}
    if candidates:
        raise InputError(
            "ambiguous-channel",
            Message("{instrument} has several channels for {name}.", **names),
            'Name one after a colon, such as ":{channel}".',
            channel=candidates[0],
        )
    raise InputError(
        "no-matching-channel",
        Message("{instrument} cannot measure {name}.", **names),
        "Choose an instrument that measures {dimension}.",
        dimension=Message(quantity.dimension),
    )
