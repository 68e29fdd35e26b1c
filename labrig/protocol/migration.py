"""Converting the protocol files of earlier releases, and their copies in sessions, to the current format."""

from typing import Any

from labrig.core.diagnostics import InputError, Location
from labrig.core.files import list_built_in_names, load_v1_names, validate_table
from labrig.core.messages import Message
from labrig.core.resources import get_data_directory
from labrig.formula.parser import parse_formula
from labrig.protocol.compiled import CompiledProtocol, build_protocol
from labrig.protocol.includes import Tables, load_part, merge_includes, merge_recursively, remove_excluded_entries
from labrig.protocol.schema import (
    PROTOCOL_FORMAT_VERSION,
    Calculation,
    ProtocolFile,
    Step,
    add_key_location,
    check_membership,
)
from labrig.protocol.steps import READINGS_STEP_TITLE, SETUP_STEP_TITLE, list_prompted_names

# In these tables of a copy, an entry that the built-in file lacks is the lab's own addition.
_EXTENSIBLE_TABLES = ("own", "formulas", "fits", "references")
_KEYS_ADDED_AFTER_2_0 = ("constant_results", "constant_per", "constant_when")
_MIN_COPIED_ENTRY_COUNT = 4
_MIN_COPIED_FRACTION = 0.75


def migrate_v1(file: ProtocolFile) -> ProtocolFile:
    """Return `file` in the current format, with the implicit rules of format 1 stated as keys.

    A format 1 file reads only the quantities that it lists, checks only against the references that it lists, and
    omits a result if an indirect input of it is missing.
    """
    if file.method:  # a format 2 file inherits this key if it extends one of format 1
        file = file.model_copy(update={"method": "", "include": tuple(load_v1_names()["methods"][file.method])})
    if file.format == PROTOCOL_FORMAT_VERSION:
        return file
    merged = build_protocol(file, rig_formulas={})
    keys: dict[str, Any] = {
        "format": PROTOCOL_FORMAT_VERSION,
        "infer_needs": False,
        "not_read": tuple(name for name in dict.fromkeys(merged.quantities) if name not in file.new_quantity_names),
        "without": tuple(f"references.{name}" for name in merged.references if name not in file.references),
        "formulas": {name: rules for name, rules in merged.formulas.items() if name in merged.declared_results},
    }
    if not merged.needs:
        keys["needs"] = _find_v1_needs(build_protocol(file, **keys))
    keys["steps"] = _build_v1_steps(build_protocol(file, **keys))
    if file.name in load_v1_names()["protocols"]:
        keys["diagram"] = file.diagram or get_data_directory("protocols") / f"{file.name}.svg"
    return file.model_copy(update=keys)


def check_v1_keys(tables: Tables) -> None:
    """Raise InputError for an unknown `method`, or for a format 1 file that is written like one of format 2."""
    if "method" in tables:
        with add_key_location("method"):
            check_membership([str(tables["method"])], load_v1_names()["methods"])
    if tables["format"] == PROTOCOL_FORMAT_VERSION:
        return
    remedy = Message("Write format = 2 at the top of the file.")
    for key in tables:
        if key in (*Calculation.model_fields, "include") and key not in load_v1_names()["protocol_keys"]:
            raise InputError("unknown-key", "format 1 has no such key.", remedy, Location(key=key))
    if "method" not in tables and tables.keys() <= ProtocolFile.model_fields.keys():  # else report the misspelt key
        raise InputError("missing-key", "this key is missing.", remedy, Location(key="method"))


def extend_base_tables(base: Tables, tables: Tables) -> Tables:
    """Merge `tables` over those of the protocol that they extend. Format 1 lists all its readings and references."""
    if tables["format"] < base["format"]:
        included = remove_excluded_entries(merge_includes(base.get("include", ())))
        references: Tables = {name: {} for name in included.get("references", ())}
        base = merge_recursively({"quantities": included["quantities"], "references": references}, base)
    return dict(merge_recursively(base, tables))


def migrate_copy(tables: Tables) -> Tables:
    """Move the keys that a lab's copy of a built-in protocol has from that file, edited or not, under `copied`.

    They then count as an included part: a lab's own formula would make its quantity a result that cannot be read.
    A copy from release 2.0 has no key `origin`, and is recognised by its content. Other files are returned unchanged.
    """
    file = validate_table(ProtocolFile, tables)  # first, so that an error names the key as the file has it
    if file.copied:
        return tables
    if "origin" not in tables:
        origin = next((name for name in list_built_in_names("protocols") if _is_copy(tables, load_part(name))), None)
        if origin is None:
            return tables
        added_keys = {key: value for key, value in load_part(origin).items() if key in _KEYS_ADDED_AFTER_2_0}
        tables = added_keys | tables | {"origin": origin}
    with add_key_location("origin"):
        check_membership([tables["origin"]], list_built_in_names("protocols"))
    copied = {key: value for key, value in tables.items() if key in Calculation.model_fields}
    own_tables = {key: value for key, value in tables.items() if key not in copied}
    for key in copied.keys() & _EXTENSIBLE_TABLES:
        original = load_part(tables["origin"]).get(key, {})
        own_tables[key] = {name: entry for name, entry in tables[key].items() if name not in original}
        copied[key] = {name: entry for name, entry in tables[key].items() if name in original}
    return own_tables | {"copied": copied}


def _is_copy(tables: Tables, original: Tables) -> bool:
    """Return whether `tables` include the same parts as `original`, and define most of its named entries."""
    if tables.get("include") != original["include"]:
        return False
    keys = (*_EXTENSIBLE_TABLES, "inputs", "refusals", "warnings", "instruments")
    is_present = [name in tables.get(key, ()) for key in keys for name in original.get(key, ())]
    has_same_title = tables.get("title") == original["title"]
    has_calculation = len(original.get("formulas", ())) >= _MIN_COPIED_ENTRY_COUNT
    return (has_same_title or has_calculation) and sum(is_present) >= _MIN_COPIED_FRACTION * len(is_present)


def _find_v1_needs(protocol: CompiledProtocol) -> tuple[str, ...]:
    """Find the inputs that a format 1 file requires: the flow, and the readings that its formulas use directly."""
    operands = set[str]()
    for name, declaration in protocol.file.own.items():
        with add_key_location("own", name):
            operands.update(parse_formula(declaration.formula or "0").names)
    readings = {name for name in operands - protocol.derivation_rules.keys() if protocol.has_reading(name)}
    dependencies = protocol.find_dependencies(protocol.declared_results, through=protocol.declared_results)
    return tuple(name for name in dependencies if name == "flow" or name in readings)


def _build_v1_steps(protocol: CompiledProtocol) -> tuple[Step, ...]:
    """Add steps for the readings that a format 1 file declares, and for those that it lists if it has no steps."""
    file = protocol.file
    steps = list(protocol.steps)
    listed_names = set(file.own)
    if all(step.is_setup for step in steps):
        listed_names.update(file.quantities, protocol.required_inputs)
    listed_names.difference_update(list_prompted_names(steps))
    quantities = [quantity for name, quantity in protocol.readings.items() if name in listed_names]
    if names := tuple(quantity.name for quantity in quantities if quantity.geometry):
        steps.append(Step(title=SETUP_STEP_TITLE, kind="setup", read=names))
    if names := tuple(quantity.name for quantity in quantities if not quantity.geometry):
        steps.append(Step(title=READINGS_STEP_TITLE, read=names))
    return tuple(steps)
