"""`labrig.save_to_rig` writes a run's calibrations into a rig file."""

from pathlib import Path
from typing import Any

import tomlkit

from labrig.api.overrides import FilePath
from labrig.core.diagnostics import InputError, Location, add_error_location, convert_os_errors
from labrig.core.escaping import replace_surrogates
from labrig.core.files import DEFAULT_FORMAT_VERSION, decode_text, read_toml, write_atomically
from labrig.core.messages import Message
from labrig.protocol.includes import list_part_names, load_part
from labrig.protocol.rig import load_rig
from labrig.protocol.schema import RigFormula
from labrig.reduction.calibration import build_calibration_formulas
from labrig.reduction.result import Result

_NON_RIG_KEYS = {"title", "steps", "protocol"}
_IMPLAUSIBILITY_CODES = ("implausible", "far-from-reference")


def save_to_rig(result: Result, rig: FilePath) -> dict[str, RigFormula]:
    """Add the calibrations of `result` to the file `rig`, creating it if necessary, and return them by name.

    A calibration of the same name is replaced. The rest of the file is preserved, including its comments.
    """
    with add_error_location(Location(result.run.source)):
        formulas = _require_calibration_formulas(result)
    path = Path(rig)
    document = tomlkit.parse(_read_rig_text(path))
    tables = document.setdefault("formulas", tomlkit.table(is_super_table=True))
    for name, formula in formulas.items():
        _update_table(tables.setdefault(name, {}), formula.model_dump(mode="json", exclude_defaults=True))
    with write_atomically(path) as temporary_path:
        temporary_path.write_text(replace_surrogates(tomlkit.dumps(document)), "utf-8")
        load_rig(temporary_path)
    return formulas


def _read_rig_text(path: Path) -> str:
    remedy = Message("Choose another name.")
    location = Location(str(path))
    if path.suffix.lower() != ".toml":
        raise InputError("unsupported-file-type", "the name of a rig file ends in .toml.", remedy, location)
    if not path.exists():
        return f"format = {DEFAULT_FORMAT_VERSION}\n"
    if _NON_RIG_KEYS & read_toml(path, max_format_version=None).keys():
        raise InputError("not-a-rig", "this file exists, and is not a rig file.", remedy, location)
    load_rig(path)
    with convert_os_errors(path):
        return decode_text(path.read_bytes())


def _require_calibration_formulas(result: Result) -> dict[str, RigFormula]:
    if not result.protocol.saves:
        names = ", ".join(name for name in list_part_names() if "saves" in load_part(name))
        raise InputError(
            "no-calibration",
            "the protocol {name} calibrates nothing.",
            "These do: {names}.",
            name=result.protocol.name,
            names=names,
        )
    for warning in result.warnings:
        if warning.code in _IMPLAUSIBILITY_CODES:
            raise InputError(
                "implausible-calibration",
                "a result that is not plausible is not saved. {warning}",
                "Correct the readings first.",
                warning=warning.message,
            )
    formulas = build_calibration_formulas(result)
    if not formulas:
        raise InputError(
            "no-calibration", "the points of this run give no calibration.", "Take more points, over a wider range."
        )
    return formulas


def _update_table(table: Any, values: dict[str, Any], *, is_nested: bool = False) -> None:
    """Assign `values` key by key, which preserves the comments in and after `table`."""
    for key in table.keys() - values.keys():
        del table[key]
    for key, value in values.items():
        if isinstance(value, dict) and is_nested:
            inline_table = tomlkit.inline_table()
            inline_table.update(value)
            table[key] = inline_table
        elif isinstance(value, dict):
            _update_table(table.setdefault(key, {}), value, is_nested=True)
        elif key == "formula" and not is_nested:
            table[key] = value[0] if len(value) == 1 else tomlkit.item(value).multiline(True)
        elif key == "when" and not is_nested:
            table[key] = tomlkit.string(value, literal="'" not in value)
        else:
            table[key] = value
