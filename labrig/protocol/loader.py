"""Loading a built-in protocol or a lab's protocol file, with the protocol that it extends."""

import os
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import PlainSerializer, PlainValidator

from labrig.core.diagnostics import InputError, Location, add_error_location
from labrig.core.files import is_built_in, list_built_in_names, locate_data_file, read_toml, validate_table
from labrig.core.messages import Message
from labrig.model.quantities import split_member_name
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.compiler import compile_protocol
from labrig.protocol.includes import Tables, find_shadowed_names, load_part
from labrig.protocol.migration import check_v1_keys, extend_base_tables, migrate_copy, migrate_v1
from labrig.protocol.schema import PROTOCOL_FORMAT_VERSION, Calculation, ProtocolFile
from labrig.protocol.steps import strip_family_wildcard
from labrig.protocol.validation import check_declarations, check_protocol


def load_protocol(name: str | Path, referring_file: Path | None = None) -> CompiledProtocol:
    """Load and compile a built-in protocol by its name, or a lab's protocol by its path."""
    path = locate_data_file(name, "protocols", referring_file)
    tables = _load_tables(path, ())
    with add_error_location(Location(str(path))):
        file = validate_table(ProtocolFile, tables)
        if is_built_in(path):  # the tests validate these
            return compile_protocol(file)
        file = _remove_shadowed_names(file, read_toml(path, max_format_version=PROTOCOL_FORMAT_VERSION))
        protocol = compile_protocol(file)
        if file.format < PROTOCOL_FORMAT_VERSION:
            check_declarations(protocol, file)
            return protocol
        if file.copied and not protocol.shadowed_names:  # else the copied names have changed their meaning
            check_protocol(protocol, file.copied)
        check_protocol(protocol)
        return protocol


def _deserialize_protocol(value: Any) -> CompiledProtocol:
    if isinstance(value, CompiledProtocol):
        return value
    return compile_protocol(validate_table(ProtocolFile, migrate_copy(value)))


def _serialize_protocol(protocol: CompiledProtocol) -> Tables:
    """Serialize the file with its name first, for a damaged header, and with each stated key even at its default."""
    return {"name": protocol.name} | protocol.file.model_dump(mode="json", exclude_unset=True)


# The type of a field that stores a protocol in a session file.
StoredProtocol = Annotated[
    CompiledProtocol, PlainValidator(_deserialize_protocol), PlainSerializer(_serialize_protocol)
]


def find_diagram_file(path: Path) -> Path | None:
    """Find the image that has the name of the protocol file at `path`."""
    candidates = (path.absolute().with_suffix(suffix) for suffix in (".svg", ".png", ".jpg"))
    return next(filter(os.path.isfile, candidates), None)


def group_by_topic(protocols: Mapping[str, CompiledProtocol]) -> dict[str, dict[str, CompiledProtocol]]:
    """Group `protocols` by topic: a lab's own first, and then the topics with the most protocols."""
    lab_topic = Message("Your own")
    topics: dict[str, dict[str, CompiledProtocol]] = defaultdict(dict)
    for name, protocol in protocols.items():
        topics[protocol.topic if name in list_built_in_names("protocols") else lab_topic][name] = protocol
    return dict(sorted(topics.items(), key=lambda item: (item[0] != lab_topic, -len(item[1]), item[0])))


def _load_tables(path: Path, visited_paths: tuple[Path, ...]) -> Tables:
    """Load the tables at `path`, merged over those of the protocol that the key `extends` names."""
    if is_built_in(path):  # it includes its calculation by name, so a session's copy is short and gets corrections
        excluded_keys = {*Calculation.model_fields, "translations", "origin"}
        header = {key: value for key, value in load_part(path.stem).items() if key not in excluded_keys}
        return header | {"name": path.stem, "include": [path.stem]}
    tables: Tables = {"name": path.stem, "format": 1} | read_toml(path, PROTOCOL_FORMAT_VERSION, keep_format=True)
    with add_error_location(Location(str(path))):
        check_v1_keys(tables)
        if path.resolve() in visited_paths:
            raise InputError("circular-extends", "the protocol extends itself.", 'Correct the key "extends".')
        drivers: Any = tables.get("instruments")
        for name, driver in drivers.items() if isinstance(drivers, dict) else ():
            if isinstance(driver, str) and ".toml" in driver:
                drivers[name] = str(path.parent / driver)
        if diagram := find_diagram_file(path):
            tables["diagram"] = diagram
        if "extends" not in tables:
            return migrate_copy(tables)
        base_path = locate_data_file(str(tables.pop("extends")), "protocols", path)
        return extend_base_tables(_load_tables(base_path, (*visited_paths, path.resolve())), tables)


def _remove_shadowed_names(file: ProtocolFile, file_tables: Tables) -> ProtocolFile:
    """Remove from the keys that `file` inherits by `extends` each quantity whose name it declares again."""
    shadowed_names = find_shadowed_names(migrate_v1(file)) if "extends" in file_tables else ()
    if not shadowed_names:
        return file

    def filter_names(names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(
            name
            for name in names
            if strip_family_wildcard(name) not in shadowed_names and split_member_name(name)[0] not in shadowed_names
        )

    steps = []
    for step in file.steps:
        instead = tuple(names for names in step.instead if filter_names(names) == names)
        steps.append(step.model_copy(update={"optional": filter_names(step.optional), "instead": instead}))
    inherited = {
        "quantities": filter_names(file.quantities),
        "show": filter_names(file.show),
        "steps": tuple(step for step in steps if any(step.alternatives) or step.kind == "laps"),
    }
    keys: Tables = {key: value for key, value in inherited.items() if key not in file_tables}
    kept_names = {*file_tables.get("instruments", ()), *filter_names(tuple(file.instruments))}
    keys["instruments"] = {name: driver for name, driver in file.instruments.items() if name in kept_names}
    return file.model_copy(update=keys)
