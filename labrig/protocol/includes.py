"""Merging the tables of a protocol file with those of the built-in parts that it includes, and with rig formulas."""

import math
import re
import tomllib
from collections.abc import Collection, Iterable
from functools import cache, reduce
from typing import Any

from labrig.core.diagnostics import InputError, format_name_suggestion
from labrig.core.files import list_built_in_names
from labrig.core.messages import Message
from labrig.core.resources import get_data_directory
from labrig.model.quantities import load_built_in_quantities
from labrig.model.units import get_dimension_exponents, parse_any_unit
from labrig.model.values import extract_unit_text, parse_tolerance_band, parse_value
from labrig.protocol.schema import Calculation, ProtocolFile, RigFormula, add_key_location, normalize_rules

type Tables = dict[str, Any]

SHADOWED_PREFIX = "builtin_"  # renames an included quantity whose name a lab's file declares again

_CONCATENATED_KEYS = ("quantities", "needs", "without", "on_record", "specimen", "group_results", "constant_results")
_NAMED_ENTRY_TABLES = ("fits", "references", "claims", "warnings", "refusals", "assumptions", "plausibility")
_REMOVABLE_KEYS = (*_NAMED_ENTRY_TABLES, "needs", "figures", "saves")
_QUANTITY_TABLES = ("own", "choices", "inputs", "formulas", "ranges", "written_in", "rig", "sweep")
_NON_FORMULA_KEY_PATTERN = re.compile(
    "title|why|assume|remedy|caption|say|source|names|words|options|symbol|unit|include|without|study|code"
    "|if_negative|default|name|fit|label|log|over|fixes|alternatives"
)


def list_part_names() -> tuple[str, ...]:
    """List the names that a file can include: the parts, and the built-in protocols."""
    return (*list_built_in_names("protocols/parts"), *list_built_in_names("protocols"))


@cache
def load_part(name: str) -> Tables:
    """Load the tables of a built-in part or protocol. The result is cached, so do not modify it."""
    if name not in list_part_names():
        raise InputError(
            "unknown-part",
            'there is no built-in part "{name}".',
            format_name_suggestion(name, list_part_names()),
            name=name,
        )
    directory_name = "protocols" if name in list_built_in_names("protocols") else "protocols/parts"
    return tomllib.loads((get_data_directory(directory_name) / f"{name}.toml").read_text("utf-8"))


@cache
def collect_built_in_entries(key: str) -> Tables:
    """Collect the entries under `key` of all built-in files. This reads every file, so call it only on a miss."""
    return {name: entry for part in reversed(list_part_names()) for name, entry in load_part(part).get(key, {}).items()}


def resolve_include_order(includes: Iterable[str]) -> list[str]:
    """List `includes` and all that they include, each before its dependencies."""
    names = [*((name, *resolve_include_order(load_part(name).get("include", ())))) for name in includes]
    return list(dict.fromkeys(reversed(names)))[::-1]


def merge_includes(includes: Iterable[str], copied: Calculation | None = None) -> Tables:
    """Merge the calculation tables of the parts in `includes`, and then those of `copied`."""
    with add_key_location("include"):
        parts = map(load_part, reversed(resolve_include_order(includes)))
    layers = [{key: value for key, value in part.items() if key in Calculation.model_fields} for part in parts]
    if copied:
        layers.append(copied.model_dump(mode="json", exclude_unset=True))
    return reduce(overlay_tables, layers, {})


def find_shadowed_names(file: ProtocolFile) -> frozenset[str]:
    """Find the quantities that `file` declares and whose names mean something else in the included parts."""
    included = merge_includes(file.include, file.copied)
    common_quantities = load_built_in_quantities()

    def is_shadowing(name: str) -> bool:
        if name not in common_quantities:
            return name in included.get("own", ()) or name in included.get("choices", ())
        with add_key_location("own", name):
            dimension = parse_any_unit(file.own[name].unit).dimension
        return get_dimension_exponents(dimension) != get_dimension_exponents(common_quantities[name].dimension)

    return frozenset(filter(is_shadowing, file.new_quantity_names))


def merge_file(file: ProtocolFile, shadowed_names: frozenset[str]) -> Tables:
    """Merge the included parts, the rig formulas and the calculation of `file`, in rising order of precedence."""
    tables = merge_includes(file.include, file.copied)
    if shadowed_names:
        tables = _rename_shadowed_quantities(tables, shadowed_names)
    for name, rig_formula in file.rig_formulas.items():
        tables = _merge_rig_formula(tables, name, rig_formula)
    for name in {"fluid", SHADOWED_PREFIX + "fluid"}.intersection(tables.get("choices", ())):
        tables = merge_recursively(tables, {"choices": {name: {"default": file.fluid}}})
    references = tables["references"] = dict(tables.get("references", {}))
    for name, reference in file.references.items():
        if "formula" in reference.model_fields_set:  # a lab's own, which inherits nothing from a built-in one
            references.pop(name, None)
        elif name not in references and name not in tables.get("claims", ()):
            references[name] = collect_built_in_entries("references").get(name, {})
    file_tables = file.model_dump(mode="json", include=set(Calculation.model_fields), exclude_unset=True)
    return remove_excluded_entries(overlay_tables(tables, file_tables))


def merge_recursively(base: Any, overrides: Any) -> Any:
    """Merge two tables key by key. Any other value in `overrides` replaces that in `base`."""
    if isinstance(base, dict) and isinstance(overrides, dict):
        return base | {key: merge_recursively(base.get(key), value) for key, value in overrides.items()}
    return overrides


def overlay_tables(base: Tables, overrides: Tables) -> Tables:
    """Merge two calculations. Lists of names are concatenated, and a figure replaces the one of the same name."""
    tables = _overlay_formulas(base, overrides)
    for key in (*_CONCATENATED_KEYS, "figures"):
        tables[key] = [*base.get(key, ()), *overrides.get(key, ())]
    figures = {figure.get("name") or index: figure for index, figure in enumerate(tables["figures"])}
    tables["figures"] = list(figures.values())
    if "simulation" in overrides and "simulation" in base:
        tables["simulation"] = _overlay_simulation(base["simulation"], overrides["simulation"])
    return tables


def remove_excluded_entries(tables: Tables) -> Tables:
    """Return `tables` without the entries that the key `without` names, as "name" or as "table.name"."""
    tables, excluded_names = dict(tables), set(tables.get("without", ()))
    for key in tables.keys() & _REMOVABLE_KEYS:
        entries = tables[key]
        kept = [entry for entry in entries if excluded_names.isdisjoint(_list_entry_names(key, entry))]
        tables[key] = {name: entries[name] for name in kept} if isinstance(entries, dict) else kept
    return tables


def list_removable_names(tables: Tables) -> list[str]:
    """List the names that the key `without` may hold."""
    return [*_list_entry_names(key, entry) for key in _REMOVABLE_KEYS for entry in tables.get(key, ())]


def describe_rig_formula(name: str) -> Message:
    """Describe the origin of a value that the rig formula `name` computed."""
    return Message('by the formula "{name}" of the rig', name=name)


def build_rig_formula_tables(name: str, rig_formula: RigFormula) -> Tables:
    """Convert a rig formula into the tables of a protocol file. Its constants get `name` as a prefix."""
    prefix = "rig_" + re.sub(r"\W", "_", name) + "_"
    declarations = {key: reading.model_dump(exclude_unset=True) for key, reading in rig_formula.readings.items()}
    rules = {rig_formula.quantity: [_build_rig_rule(name, rig_formula, text, prefix) for text in rig_formula.formula]}
    for key, text in rig_formula.constants.items():
        with add_key_location("formulas", name, "constants", key):
            unit = parse_any_unit(extract_unit_text(str(text)) or "")
            value = parse_value(str(text), unit.dimension)
        declarations[prefix + key] = {"title": f"{key} ({name})", "symbol": key, "unit": unit.symbol}
        unit_suffix = f" [{unit.symbol}]" if unit.symbol else ""
        rule = {"formula": f"{unit.from_si(value.si):.15g}{unit_suffix}", "why": "a constant of the rig"}
        if value.limit:
            rule |= {"limit": f"{unit.from_si(value.limit):.15g}{unit_suffix}", "limit_title": f"{name}: {key}"}
        rules[prefix + key] = [rule | {"limit_remedy": name}]
    return {"own": declarations, "quantities": list(rig_formula.readings), "formulas": rules}


def _list_entry_names(table_name: str, entry: str | Tables) -> list[str]:
    name = entry if isinstance(entry, str) else entry.get("name")
    return [name, f"{table_name}.{name}"] if name else []


def _overlay_formulas(base: Tables, overrides: Tables) -> Tables:
    """Merge two tables, with the derivation rules of `overrides` before those of `base`."""
    tables: Tables = merge_recursively(base, overrides)
    for name in overrides.get("formulas", {}).keys() & base.get("formulas", {}).keys():
        rules = normalize_rules(overrides["formulas"][name])
        tables["formulas"][name] = rules + normalize_rules(base["formulas"][name])
    return tables


def _overlay_simulation(base: Tables, overrides: Tables) -> Tables:
    """Merge two `[simulation]` tables. `base` no longer fixes a quantity that `overrides` sets, sweeps or computes."""
    overridden_names = {*overrides.get(key, ()) for key in ("rig", "sweep", "formulas")}
    inherited = {
        key: {name: value for name, value in base.get(key, {}).items() if name not in overridden_names}
        for key in ("rig", "sweep")
    }
    if "sweep" in overrides:
        inherited["sweep"] = {}
    return _overlay_formulas(base | inherited, overrides)


def _rename_shadowed_quantities(tables: Tables, names: frozenset[str]) -> Tables:
    for name in names & load_built_in_quantities().keys():
        quantity = load_built_in_quantities()[name]
        declaration = {key: getattr(quantity, key) for key in ("title", "symbol", "numbered")}
        tables = merge_recursively({"own": {name: declaration | {"unit": quantity.unit.symbol}}}, tables)
    return {key: _prefix_names(value, key, names) for key, value in tables.items()}


def _prefix_names(value: Any, key: str, names: Collection[str]) -> Any:
    """Prefix each of `names` in the formulas, lists, keys and placeholders under the schema key `key`."""
    if _NON_FORMULA_KEY_PATTERN.fullmatch(key):
        return value
    if isinstance(value, str):
        word = rf"\b(?:{'|'.join(map(re.escape, names))})(?=(?:_i|_[1-9]\d*)?\b)"
        pattern = rf"(?<=\{{){word}" if key == "message" else rf'(?<!["\[-]){word}(?![(-])'
        return re.sub(pattern, rf"{SHADOWED_PREFIX}\g<0>", value)
    if isinstance(value, list):
        return [_prefix_names(item, key, names) for item in value]
    if not isinstance(value, dict):
        return value
    has_schema_keys = key not in (*_QUANTITY_TABLES, *_NAMED_ENTRY_TABLES, "parameters")
    prefixed = {}
    for name, item in value.items():
        prefix = SHADOWED_PREFIX if key in _QUANTITY_TABLES and name in names else ""
        prefixed[prefix + name] = _prefix_names(item, name if has_schema_keys else "", names)
    return prefixed


def _merge_rig_formula(base: Tables, name: str, rig_formula: RigFormula) -> Tables:
    """Add a rig formula to `base`. Its rules are tried after a direct measurement and before an assumption."""
    tables = build_rig_formula_tables(name, rig_formula)
    quantity = rig_formula.quantity
    rules = normalize_rules(base.get("formulas", {}).get(quantity, ()))
    index = next((index for index, rule in enumerate(rules) if rule.get("assume")), len(rules))
    tables["formulas"][quantity] = [*rules[:index], *tables["formulas"][quantity], *rules[index:]]
    tables["quantities"] = [*base.get("quantities", ()), *tables["quantities"]]
    if alternatives := list(filter(None, map(rig_formula.get_formula_readings, rig_formula.formula))):
        fallbacks = base.get("inputs", {}).get(quantity, {}).get("otherwise", ())
        tables["inputs"] = {quantity: {"otherwise": [*fallbacks, *alternatives]}}
    return dict(merge_recursively(base, tables))


def _build_rig_rule(name: str, rig_formula: RigFormula, text: str, prefix: str) -> dict[str, str]:
    def qualify_constant(match: re.Match[str]) -> str:
        return prefix + match[0] if match[0] in rig_formula.constants else match[0]

    formula = re.sub(r"\[[^\]]*\]|\w+", qualify_constant, text)  # a unit in brackets is not a name
    conditions = [*(f"given({reading})" for reading in rig_formula.get_formula_readings(text)), rig_formula.when]
    condition = " and ".join(f"({condition})" for condition in conditions if condition)
    rule = {"formula": formula, "when": condition, "rig_formula": name}
    if rig_formula.scatter:
        limit = f"{math.sqrt(3) * parse_tolerance_band(rig_formula.scatter):.6g} * ({formula})"
        rule |= {"limit": limit, "limit_title": "scatter of the calibration", "limit_remedy": name}
    return rule
