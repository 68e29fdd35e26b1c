"""Parse typed values: a single value, a fluctuating level, a list of levels, or a rise of level."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from labrig.core.diagnostics import InputError, Location, combine_errors
from labrig.core.messages import Message
from labrig.importers.vocabulary import resolve_name
from labrig.model.quantities import Quantity
from labrig.model.units import Unit
from labrig.model.values import Value, parse_value
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.rig import ChannelBinding, ChannelBindings, find_binding
from labrig.reduction.choices import parse_option
from labrig.session.file_format import Entry, EntryValues, build_member_values

type RawValues = Mapping[str, object]  # by name: text with a unit, a number, an Entry, a list for a family, or None
type UnitLookup = Callable[[str], Unit]  # gives the unit of a bare number for a quantity's name

_RANGE_SEPARATOR_PATTERN = re.compile(r"\s*(?:\.{2,3}|…|~|÷)\s*|(?<=\d)[-–](?=\d)")
_PLUS_MINUS_PATTERN = re.compile(r"\s*(?:±|\+/?[-−])\s*")
_UNIT_PATTERN = re.compile(r'[^\W\deE_]|["°]')
_COMMA_SEPARATED_PATTERN = re.compile(r"(?:\d{3}(?:,\d{3}){2,}|\d+\.\d+(?:,\d+\.\d+)+)\D*")  # 412,398,380 or 41.2,39.8
_NUMBER_START_PATTERN = re.compile(r"[-+−–]?[.,]?\d")
_SINGLE_VALUE_REMEDY = Message("Type one value, or a level that swings as low..high.")
_LIST_REMEDY = Message("Type the values on one line, with spaces between.")


@dataclass(frozen=True)
class ValueParser:
    """Converts names and values, as users give them, to the values of a session."""

    protocol: CompiledProtocol
    bindings: ChannelBindings

    def parse(
        self, raw_values: RawValues, get_default_unit: UnitLookup | None = None, *, zero: bool = False
    ) -> EntryValues:
        """Parse `raw_values`, or raise InputError with a diagnostic for each invalid one."""
        values: EntryValues = {}
        errors = []
        for key, raw_value in raw_values.items():
            try:
                parsed = self._parse_item(self.resolve_name(key, raw_value), raw_value, get_default_unit, zero)
                for name in parsed.keys() & values.keys():
                    raise InputError(
                        "duplicate-value",
                        "{name} is given twice.",
                        "Give it once.",
                        name=self.protocol.get_identifier(name),
                    )
                values |= parsed
            except InputError as error:
                errors.append(error.with_changes(location=Location(header=key)))
        if errors:
            raise combine_errors(errors)
        return values

    def resolve_name(self, key: str, raw_value: object = None) -> str:
        """Return the quantity or tag that `key` stands for. The unit of `raw_value` resolves an ambiguous symbol."""
        if key in self.protocol.tags or self.protocol.has_reading(key):
            return key
        unit = raw_value.lstrip("0123456789+-−±.,: ") if isinstance(raw_value, str) else ""
        return resolve_name(key, self.protocol, unit)

    def get_prompt_unit(self, name: str) -> Unit:
        """Return the display unit of the instrument for `name`, or else the quantity's own unit."""
        binding = find_binding(self.bindings, name)
        if binding and not binding.instrument.assumed:
            return binding.channel_spec.display_unit
        return self.protocol.get_reading(name).unit

    def parse_entry(self, name: str, text: str, unit: Unit | None, *, zero: bool) -> Entry:
        """Parse one reading of `name`. A `zero` may lie outside the quantity's bounds."""
        quantity = self._get_quantity(name, zero)
        parse = parse_level_rise if quantity.typed_as == "rise" else parse_single_value
        return parse(text, quantity, find_binding(self.bindings, name), unit)

    def parse_members(self, family: str, text: str, unit: Unit | None, *, zero: bool) -> EntryValues:
        """Parse a list as the members of `family`. A single `zero` applies to the whole family."""
        entries = parse_value_list(text, self._get_quantity(family, zero), find_binding(self.bindings, family), unit)
        return {family: entries[0]} if zero and len(entries) == 1 else build_member_values(family, entries)

    def _get_quantity(self, name: str, zero: bool) -> Quantity:
        quantity = self.protocol.get_reading(name)
        return _remove_bounds(quantity) if zero else quantity

    def _parse_item(self, name: str, raw_value: object, get_default_unit: UnitLookup | None, zero: bool) -> EntryValues:
        if raw_value is None:
            return {name: None}
        if name in self.protocol.tags:
            text = str(raw_value).strip()
            if text and name in self.protocol.choices:
                parse_option(self.protocol, name, text)  # rejects an unknown option
            return {name: text or None}
        if isinstance(raw_value, list | tuple | np.ndarray):
            members = {
                self.protocol.get_reading(f"{name}_{number}").name: item for number, item in enumerate(raw_value, 1)
            }
            return self.parse(members, get_default_unit, zero=zero)
        quantity = self._get_quantity(name, zero)
        if isinstance(raw_value, Entry):
            _check_entry(raw_value, quantity)
            return {name: raw_value}
        unit = get_default_unit(name) if get_default_unit else None
        if quantity.typed_as == "list" and quantity.numbered:
            return self.parse_members(name, str(raw_value), unit, zero=zero)
        return {name: self.parse_entry(name, str(raw_value), unit, zero=zero)}


def parse_single_value(text: str, quantity: Quantity, binding: ChannelBinding | None, unit: Unit | None) -> Entry:
    """Parse one value, or a range "low..high". A bare number is in `unit`, and is rejected if that is None."""
    text = text.strip()
    if quantity.dimension == "length" and re.search(r"\d\s+\d", text):  # "412 418" is not 412,418
        raise InputError("multiple-values", '"{text}" looks like two values.', _SINGLE_VALUE_REMEDY, text=text)
    ends = [text] if quantity.whole or quantity.dimension == "time" else _RANGE_SEPARATOR_PATTERN.split(text)
    value = _parse_range_midpoint(ends, quantity, binding, unit) if len(ends) == 2 else quantity.parse(text, unit)
    return _create_entry(value, text)


def parse_value_list(text: str, quantity: Quantity, binding: ChannelBinding | None, unit: Unit | None) -> list[Entry]:
    """Parse values that are separated by spaces or semicolons. A final unit or ± applies to all."""
    line, *limits = _PLUS_MINUS_PATTERN.split(text.strip())
    if len(limits) == 1 and len(_split_items(limits[0])) == 1:
        items = [f"{item} ± {limits[0]}" for item in _propagate_unit(_split_items(line))]
    else:
        items = _propagate_unit(_split_items(_PLUS_MINUS_PATTERN.sub("±", text)))
    if not items:
        raise InputError("missing-value", "no value was given.", _LIST_REMEDY)
    return [parse_single_value(item, quantity, binding, unit) for item in items]


def parse_level_rise(text: str, quantity: Quantity, binding: ChannelBinding | None, unit: Unit | None) -> Entry:
    """Parse a rise of level: the levels before and after, or their difference."""
    text = text.strip()
    levels = parse_value_list(_RANGE_SEPARATOR_PATTERN.sub(" ", text), _remove_bounds(quantity), binding, unit)
    if len(levels) == 1:
        return parse_single_value(text, quantity, binding, unit)
    before = levels[0].value
    after = levels[1].value
    if len(levels) > 2 or after.si <= before.si:
        raise InputError(
            "invalid-rise",
            '"{text}" is not a level and then a higher one.',
            "Type the level before, a space, and the level after.",
            text=text,
        )
    value = Value(after.si - before.si, after.unit)
    if before.limit is not None and after.limit is not None:
        value = replace(value, limit=math.hypot(before.limit, after.limit))
    elif binding:  # the scale is read twice
        value = _widen_limit(
            value, float(binding.channel_spec.compute_reading_error(np.array([before.si]))[0]), binding
        )
    return _create_entry(value, text)


def _remove_bounds(quantity: Quantity) -> Quantity:
    return replace(quantity, above=-math.inf, least=-math.inf, most=math.inf)


def _check_entry(entry: Entry, quantity: Quantity) -> None:
    unit = entry.value.unit
    if unit.dimension != quantity.dimension:
        raise InputError(
            "wrong-dimension",
            '"{unit}" is a unit of {other}.',
            "Check the value and its unit.",
            unit=unit.symbol,
            other=Message(unit.dimension),
        )
    quantity.check_bounds(entry.value.si, unit)


def _parse_range_midpoint(
    ends: Sequence[str], quantity: Quantity, binding: ChannelBinding | None, unit: Unit | None
) -> Value:
    low, high = (parse_value(end, quantity.dimension, unit) for end in _propagate_unit(ends))
    if low.si > high.si or low.limit is not None or high.limit is not None:
        raise InputError(
            "invalid-range",
            '"{text}" is not a low value and then a high one.',
            _SINGLE_VALUE_REMEDY,
            text="..".join(ends),
        )
    midpoint = Value((low.si + high.si) / 2, high.unit)
    quantity.check_bounds(midpoint.si, midpoint.unit)
    return _widen_limit(midpoint, (high.si - low.si) / 2, binding)


def _widen_limit(value: Value, limit: float, binding: ChannelBinding | None) -> Value:
    """Give `value` the `limit`, combined with that of a default instrument, which a stated limit would replace."""
    if binding and not binding.named:
        spec = binding.channel_spec
        readings = np.array([value.si])
        limit = math.hypot(limit, spec.compute_accuracy_limit(readings)[0], spec.compute_reading_error(readings)[0])
    return replace(value, limit=limit) if limit else value


def _split_items(line: str) -> list[str]:
    line = _RANGE_SEPARATOR_PATTERN.sub("..", line)
    if _COMMA_SEPARATED_PATTERN.fullmatch(line.strip()):
        line = line.replace(",", " ")
    elif re.search(r",[\d.]+,\d", line.replace("..", " ")):
        raise InputError(
            "ambiguous-commas", "the commas could be decimal ones, or stand between the values.", _LIST_REMEDY
        )
    items: list[str] = []
    for token in filter(None, re.split(r",?\s+|;", line)):
        if items and not _NUMBER_START_PATTERN.match(token):
            items[-1] += f" {token}"
        else:
            items.append(token)
    return items


def _propagate_unit(items: Sequence[str]) -> list[str]:
    """Append the unit of the last of `items` to the others, if none of them has a unit."""
    has_unit = [bool(_UNIT_PATTERN.search(item)) for item in items]
    if all(has_unit) or not any(has_unit):
        return list(items)
    if any(has_unit[:-1]):
        raise InputError(
            "inconsistent-units",
            "some of the values have a unit, and some have none.",
            "Write the unit once at the end, or after every value.",
        )
    unit = re.sub(r"^[-+−–\d\s.,±]*(?:[eE][-+]?\d+)?", "", items[-1])
    return [*(f"{item} {unit}" for item in items[:-1]), items[-1]]


def _create_entry(value: Value, text: str) -> Entry:
    """Create an entry whose text states its unit, even if `text` is a bare number."""
    has_unit = _UNIT_PATTERN.search(text) or "%" in text or ":" in text
    return Entry(value, text=text if has_unit else f"{text} {value.unit.symbol}".strip())
