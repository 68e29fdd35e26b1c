"""Templates: a blank sheet for a protocol's readings, or a protocol file to edit."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import product
from pathlib import Path

from labrig.api.overrides import add_option_location
from labrig.core.diagnostics import InputError, Location, add_error_location, format_name_suggestion
from labrig.core.escaping import replace_surrogates
from labrig.core.files import locate_data_file, write_output
from labrig.core.resources import get_data_directory
from labrig.experiments import get_experiment
from labrig.formula.parser import parse_condition
from labrig.importers.template import WRITERS, BlankSheet
from labrig.model.units import Unit
from labrig.model.values import Value
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.loader import load_protocol
from labrig.protocol.rig import get_rig_values, load_rig
from labrig.protocol.schema import Step
from labrig.protocol.simulation_model import SimulationModel
from labrig.protocol.steps import FAMILY_WILDCARD, build_steps, strip_family_wildcard
from labrig.reduction.choices import parse_option
from labrig.simulation.trial_evaluation import is_condition_met
from labrig.simulation.virtual_rig import VirtualRig, apply_overrides

_DEFAULT_MEMBER_COUNT = 4  # of a numbered family that the simulation model does not define
_EXTENDING_PROTOCOL_TEMPLATE = """\
# A protocol of your own that rests on another. Whatever you state here is laid over that one.
# For a commented file with every kind of key, run: labrig template -o start.toml

format = 2
extends = {base}
title = {title}
"""


def write_template(
    protocol_name: str | None, path: Path, choices: Mapping[str, str] | None = None, rig: Path | None = None
) -> None:
    """Write a sheet or a protocol file, depending on the suffix of `path`.

    A sheet omits the readings that `choices` make unnecessary, and is prefilled with the values of `rig`.
    """
    suffix = path.suffix.lower()
    location = Location(str(path))
    if suffix not in (*WRITERS, ".toml"):
        remedy = "End its name in .csv or .xlsx for a sheet, or in .toml for a protocol."
        raise InputError("unsupported-file-type", "a template is a sheet or a protocol file.", remedy, location)
    if suffix == ".toml":
        if rig:
            cause = "only a sheet can be fitted to a rig."
            raise InputError("unsupported-file-type", cause, "End its name in .csv or .xlsx.", location)
        content = _build_protocol_template(protocol_name, path)
    elif protocol_name is None:
        raise InputError("template-without-protocol", "a sheet needs a protocol.", "Name one.", location)
    else:
        protocol = load_protocol(protocol_name)
        reference = _build_protocol_reference(protocol_name, path)
        rig_options, dimensions = _load_rig_defaults(protocol, rig) if rig else ({}, {})
        selected_options = rig_options | _parse_choices(protocol, choices or {})
        content = WRITERS[suffix](build_blank_sheet(protocol, reference, selected_options, dimensions))
    with write_output(path) as temporary_path:
        temporary_path.write_bytes(content)


def build_blank_sheet(
    protocol: CompiledProtocol, reference: str, selected_options: Mapping[str, str], dimensions: Mapping[str, Value]
) -> BlankSheet:
    """Put the set-up readings above the table, and give each per-point reading a column."""
    compound_inputs = get_experiment(protocol).compound_inputs
    model = SimulationModel(protocol)
    steps = build_steps(protocol)
    settings = apply_overrides(model.rig_settings | model.cases[0] | model.sweep[0], dict(dimensions), steps)
    rig = VirtualRig(model, [settings])
    families = [name for step in steps for name in step.read if name.endswith(FAMILY_WILDCARD)]
    member_count = max((len(rig.get_member_names(name)) for name in families), default=0) or _DEFAULT_MEMBER_COUNT
    # By reading: the condition of each step that takes it, or "" if that step is unconditional.
    constants: dict[str, list[str]] = {name: [] for name in selected_options}
    columns: dict[str, list[str]] = {}
    hints: dict[str, None] = {}
    for step in steps:
        for name, condition in _iter_step_readings(step, protocol, selected_options, rig):
            if name in compound_inputs:
                hints[compound_inputs[name].sheet_hint] = None
                expanded_names = list(compound_inputs[name].columns)
            else:
                default_members = [f"{strip_family_wildcard(name)}_{index + 1}" for index in range(member_count)]
                expanded_names = list(rig.get_member_names(name) or default_members)
            for expanded_name in expanded_names:
                (constants if step.is_setup else columns).setdefault(expanded_name, []).append(condition)
    dimension_cells = {
        name: _format_cell(value, protocol.get_quantity(name).unit) for name, value in dimensions.items()
    }
    cells = {**selected_options, **dimension_cells}
    constants |= {name: [""] for name in dimensions}
    columns = {name: columns.get(name, []) for name in (*columns, "note") if name not in cells}
    constant_names = [name for name in constants if name not in (*columns, "label", "pipe", "note")]
    notes = {name: " or ".join(dict.fromkeys(texts)) for name, texts in (constants | columns).items() if all(texts)}
    return BlankSheet(protocol, reference, constant_names, list(columns), notes, cells, list(hints))


def _iter_step_readings(
    step: Step, protocol: CompiledProtocol, selected_options: Mapping[str, str], rig: VirtualRig
) -> Iterator[tuple[str, str]]:
    """Yield the name of each reading that `step` takes, with its condition in words."""
    condition = _describe_step_condition(step, protocol, selected_options)
    if step.kind == "zero" or condition is None:
        return
    required_names = step.read
    optional_names = step.optional
    if step.kind == "laps":
        laps = protocol.lap_quantities
        required_names = (
            (laps.start, laps.end, laps.time) if protocol.has_reading(laps.start) else (laps.level, laps.time)
        )
    elif step.is_setup and not all(
        rig.get_member_names(name) for name in optional_names if name.endswith(FAMILY_WILDCARD)
    ):
        optional_names = ()  # a family that the default rig lacks
    yield from ((name, condition) for name in required_names)
    yield from ((name, "optional") for name in optional_names)


def _describe_step_condition(step: Step, protocol: CompiledProtocol, selected_options: Mapping[str, str]) -> str | None:
    """Describe when `step` is taken. Return "" for always, and None for never under `selected_options`."""
    names = parse_condition(step.when).names if step.when else []
    if not set(names) <= protocol.choices.keys():
        return "optional"
    open_names = [name for name in names if name not in selected_options]
    cases = list(product(*(protocol.choices[name].options for name in open_names)))
    matching_cases = [
        case
        for case in cases
        if is_condition_met(step.when, protocol, {**selected_options, **dict(zip(open_names, case, strict=True))})
    ]
    if len(matching_cases) in (0, len(cases)):
        return "" if matching_cases else None
    return "only for " + ", ".join(map(" with ".join, matching_cases))


def _load_rig_defaults(protocol: CompiledProtocol, path: Path) -> tuple[dict[str, str], dict[str, Value]]:
    """Load the options and the dimensions that the rig file at `path` defines for `protocol`."""
    rig = load_rig(path)
    options = {}
    dimensions = {}
    with add_error_location(Location(str(path))):
        for name, text in get_rig_values(protocol, rig).items():
            with add_error_location(Location(key=f"geometry.{name}")):
                if name in protocol.choices:
                    options[name] = parse_option(protocol, name, text)
                elif name not in protocol.tags:
                    dimensions[name] = protocol.get_quantity(name).parse(text)
    return options, dimensions


def _format_cell(value: Value, unit: Unit) -> str:
    limit = "" if value.limit is None else f" ± {value.limit / unit.scale:.10g}"
    return f"{unit.from_si(value.si):.10g}{limit}"


def _parse_choices(protocol: CompiledProtocol, choices: Mapping[str, str]) -> dict[str, str]:
    choice_names = [name for name in protocol.choices if name in protocol.tags]
    with add_option_location("set"):
        for name in choices.keys() - choice_names:
            cause = f'{protocol.name} has no choice "{name}".'
            raise InputError("unknown-choice", cause, format_name_suggestion(name, choice_names))
        return {name: parse_option(protocol, name, text) for name, text in choices.items()}


def _build_protocol_template(base_name: str | None, output_path: Path) -> bytes:
    """Build a protocol that extends `base_name`, or the commented starter file if that is None."""
    if base_name is None:
        return Path(__file__).with_name("starter.toml").read_bytes()
    texts = (_build_protocol_reference(base_name, output_path), load_protocol(base_name).title)
    base, title = (json.dumps(text, ensure_ascii=False) for text in texts)
    return _EXTENDING_PROTOCOL_TEMPLATE.format(base=base, title=title).encode()


def _build_protocol_reference(protocol_name: str, output_path: Path) -> str:
    """Return the name of a built-in protocol, or the path of a lab's own relative to `output_path`."""
    file = locate_data_file(protocol_name, "protocols")
    if file.parent == get_data_directory("protocols"):
        return file.stem
    reference = file.resolve().as_posix()
    with suppress(ValueError):  # no relative path exists between two Windows drives
        reference = Path(os.path.relpath(file, output_path.parent)).as_posix()
    if reference != replace_surrogates(reference):
        cause = "the protocol's path is not valid UTF-8."
        raise InputError("invalid-file-name", cause, "Rename the file or directory.", Location(protocol_name))
    return reference
