"""The options that override a file's contents, and their application to its Run, which logs each replacement."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from copy import copy
from dataclasses import replace
from itertools import compress
from os import PathLike
from pathlib import Path
from typing import Any, TypedDict, Unpack

import numpy as np

from labrig.core.diagnostics import Diagnostic, InputError, Location, add_error_location, combine_errors
from labrig.core.files import list_built_in_names
from labrig.core.fixes import PLACEHOLDER, MapColumn, Option, SetValue
from labrig.core.messages import Identifier, Message, join_messages
from labrig.experiments import get_experiment
from labrig.importers.recipe import REPEAT_SUFFIX, Recipe, load_recipe, save_recipe, select_labelled_rows
from labrig.model.quantities import split_member_name
from labrig.model.units import Unit, parse_any_unit
from labrig.model.values import Value, extract_unit_text, parse_tolerance_band
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.compiler import add_reading, compile_protocol
from labrig.protocol.loader import load_protocol
from labrig.protocol.rig import (
    ChannelBinding,
    ChannelBindings,
    Rig,
    build_default_bindings,
    build_explicit_bindings,
    build_rig_bindings,
    find_binding,
    get_rig_values,
    load_rig,
)
from labrig.protocol.schema import ReferenceDefinition, RigFormula
from labrig.runs.run import Column, DataChange, Run, RunFormula
from labrig.uncertainty.sources import Array, Mask
lazy from labrig.importers.files.opening import Sheet
lazy from labrig.importers.matching import count_sections, create_ambiguous_length_error
lazy from labrig.importers.reading import adapt_recipe, open_sheet
lazy from labrig.importers.vocabulary import get_vocabulary, resolve_name
lazy from labrig.protocol.validation import require_known_reference

type FilePath = str | PathLike[str]


class Options(TypedDict, total=False):
    """The keyword arguments of `reduce`, `compare` and `report`. A list of strings stands for a repeated flag."""

    protocol: FilePath | None
    rig: FilePath | None
    set: Mapping[str, str | float | Sequence[str]] | None  # {"diameter": "50 ± 0.05 mm"}
    instruments: Mapping[str, str] | None  # {"dp": "testo-512"}
    bands: Mapping[str, str] | None  # {"altshul": "15 %"}
    columns: Mapping[str, str | Sequence[str]] | None  # {"Mean velocity": "velocity [ft/min]"}
    sheet: str | None
    decimal: str | None
    encoding: str | None
    table: str | int | Sequence[str | int] | None  # 2, "Wide pipe", "B3:F20" or "all"
    rows: str | Iterable[int] | None  # "3-9,12"
    where: Mapping[str, str | Sequence[str]] | None  # {"pipe": "large"}
    across: bool | None
    from_time: str | float | None  # "30 s", "1:30", or seconds
    to_time: str | float | None
    steady: bool | None
    let: str | Sequence[str] | None  # "dp = 9.81 [Pa] * n * K"
    recipe: FilePath | Recipe | None
    save_recipe: FilePath | None
    force: bool | None  # overwrite output files that are not labrig's own unmodified output


class Overrides:
    """Options with their files loaded once, for any number of runs."""

    def __init__(self, **options: Unpack[Options]) -> None:
        if unknown_keys := options.keys() - Options.__optional_keys__:
            raise TypeError(f"unexpected keyword argument {unknown_keys.pop()!r}")
        recipe_options = {key: value for key, value in options.items() if key in Recipe.model_fields}
        self.explicit_recipe = Recipe.from_options(recipe_options)
        self.recipe_file_name = ""
        base_recipe = options.get("recipe")
        if base_recipe and not isinstance(base_recipe, Recipe):
            self.recipe_file_name = Path(base_recipe).name
            base_recipe = load_recipe(Path(base_recipe))
        self.base_recipe = base_recipe if isinstance(base_recipe, Recipe) else Recipe()
        self.recipe = self.base_recipe.override_with(self.explicit_recipe)
        self.protocol = load_protocol(Path(self.recipe.protocol)) if self.recipe.protocol else None
        self.rig = load_rig(Path(self.recipe.rig)) if self.recipe.rig else None
        self.formula_inputs = self.recipe.formula_inputs  # parsed here, so that a syntax error is raised once
        self.is_batch = bool(base_recipe)  # in a batch, a column mapping or a label need not match every sheet
        self.recipe_output_path = options.get("save_recipe")

    @property
    def sheet_reader_arguments(self) -> dict[str, Any]:
        """The keyword arguments of `open_sheet` and `read_sheet`."""
        rig_names = list(self.rig.geometry if self.rig else ())
        return {"recipe": self.recipe, "protocol": self.protocol, "given": rig_names, "on_bench": self.add_rig_formulas}

    def add_rig_formulas(self, protocol: CompiledProtocol) -> CompiledProtocol:
        """Compile `protocol` with the rig's formulas, whose readings a sheet may then contain."""
        with add_error_location(Location(self.recipe.rig or "")):
            return compile_protocol(protocol.file, self.rig)

    def adapt_to_sheet(self, source: Sheet) -> tuple[Overrides, list[Diagnostic]]:
        """Return the overrides for `source`, without what a saved recipe has typed for another file."""
        if not self.base_recipe.saved_for:
            return self, []
        base_recipe, warnings = adapt_recipe(self.base_recipe, open_sheet(source, **self.sheet_reader_arguments))
        adapted = copy(self)
        adapted.recipe = base_recipe.override_with(self.explicit_recipe)
        return adapted, warnings

    def write_recipe(self, protocol: CompiledProtocol | None, saved_for: str | None = None) -> None:
        """Save the recipe if `save_recipe` was given. A built-in `protocol` is stored if no option names one."""
        if self.recipe_output_path:
            built_in_name = protocol.name if protocol and protocol.name in list_built_in_names("protocols") else None
            recipe = self.recipe.model_copy(
                update={"protocol": self.recipe.protocol or built_in_name, "saved_for": saved_for}
            )
            save_recipe(recipe, Path(self.recipe_output_path))

    def apply_session_protocol(self, run: Run) -> Run:
        """Replace the protocol of the session `run`, keeping the instruments that it was recorded with."""
        if self.recipe.rows or self.recipe.where:
            cause = Message("A selection of rows is for sheets. In a session, exclude a point with a reason.")
            run.warnings.append(Diagnostic("unused-option", cause))
        protocol = self.protocol and compile_protocol(self.protocol.file, Rig(formulas=run.protocol.rig_formulas))
        if not protocol or protocol == run.protocol:
            return run
        with add_error_location(Location(run.source)):
            for name in run.columns:
                protocol.get_quantity(name)
        origin = _create_option_origin("protocol")
        _log_replacement(run, Message("protocol"), run.protocol.identifier, protocol.identifier, origin)
        return replace(run, protocol=protocol, channel_bindings=build_default_bindings(protocol) | run.channel_bindings)

    def apply_to_run(self, run: Run) -> Run:
        """Apply the options to `run` in place. The rig is first, so that instruments and values override it."""
        recipe = self.recipe
        if self.recipe_file_name:
            message = Message("The recipe {file} is used.", file=self.recipe_file_name)
            run.changes.insert(0, DataChange("replaced", message))
        if self.rig:
            _apply_rig(run, self.rig, str(recipe.rig))
        for name, driver in recipe.instruments.items():
            with add_option_location("instrument", f"{name}={driver}"):
                bindings = build_explicit_bindings(run.protocol, {_resolve_override_name(run, name, ""): driver})
                _set_bindings(run, bindings, _create_option_origin("instrument"))
        self._apply_values(run)
        for name, formula, label, text in recipe.formulas:
            with add_option_location("let", text):
                mask = self._select_rows(run, label)
                if mask is None or mask.any():
                    _add_formula(run, RunFormula(name, formula, mask, text))
        for name, band in recipe.bands.items():
            with add_option_location("band", f"{name}={band}"):
                _set_band(run, require_known_reference(name, run.protocol), band)
        return run

    def _apply_values(self, run: Run) -> None:
        """Apply counts first, since the section count decides what "section length" means, and labelled values last."""
        errors = []
        for name, text, label in sorted(self.recipe.values, key=lambda item: (bool(item[2]), not item[1].isdecimal())):
            try:
                with add_error_location(Location(option=SetValue(name, text, label=label).option)):
                    self._apply_value(run, name, text, label)
            except InputError as error:
                errors.append(error)
        if errors:
            raise combine_errors(errors)

    def _apply_value(self, run: Run, name: str, text: str, label: str) -> None:
        if PLACEHOLDER in text:
            raise InputError("unfilled-placeholder", "the value is not filled in.", "Write it in place of the dots.")
        if name in self.formula_inputs and not run.protocol.has_reading(name):  # its unit defines its dimension
            run.protocol = add_reading(run.protocol, name, parse_any_unit(extract_unit_text(text) or ""))
        else:
            name = _resolve_override_name(run, name, text)
        if name not in run.protocol.tags:
            mask = self._select_rows(run, label)
        else:
            try:
                mask = select_labelled_rows(label, run.tags) if label else None
            except InputError:  # "for" is part of the tag, as in "grid=spare for Monday"
                text = f"{text} for {label}"
                label = ""
                mask = None
        origin = join_messages(filter(None, [_create_option_origin("set"), label]))
        _set_value(run, name, text, origin, mask, self.recipe.decimal)

    def _select_rows(self, run: Run, label: str) -> Mask | None:
        """Select the rows with `label`. In a batch or a partial selection, an unknown label is only a warning."""
        try:
            return select_labelled_rows(label, run.tags) if label else None
        except InputError as error:
            if not (self.is_batch or self.recipe.table or self.recipe.rows or self.recipe.where):
                raise
            cause = Message('"for {label}" is not used: {why}', label=label, why=error.message)
            run.warnings += {Diagnostic("unused-option", cause)}.difference(run.warnings)
            return np.zeros(len(run), bool)


def add_option_location(name: str, value: str = "") -> AbstractContextManager[None]:
    """Locate any InputError that is raised inside the block at the option `name` with `value`."""
    return add_error_location(Location(option=Option(name, value)))


def _resolve_override_name(run: Run, name: str, value: str) -> str:
    """Resolve an alias. The unit in `value` decides, for example, whether "t" is a time or a temperature."""
    if name.strip().lower() in run.protocol.tags:
        return name.strip().lower()
    if not (value and get_vocabulary(run.protocol).is_ambiguous_length(name)):
        return resolve_name(name, run.protocol, value.lstrip("0123456789.,+-−±/ "))
    section_counts = run.columns.get("sections")
    if count_sections(run.columns) > 1 or (section_counts and (section_counts.values > 1).any()):
        raise create_ambiguous_length_error(Message("Write length for the whole, or section_length for one section."))
    return "length"


def _create_option_origin(option_name: str) -> Identifier:
    """Name an option as the origin of a change: by its flag in the terminal, and without one elsewhere."""
    return Identifier(f"--{option_name}", Message("typed in"))


def _log_replacement(run: Run, subject: str, old_text: str, new_text: str, origin: str) -> None:
    message = Message("{what}: {new} ({origin}).", what=subject, new=new_text, origin=origin)
    if old_text:
        message = Message(
            "{what}: {new} in place of {old} ({origin}).", what=subject, new=new_text, old=old_text, origin=origin
        )
    run.changes.append(DataChange("replaced", message))


def _apply_rig(run: Run, rig: Rig, rig_path: str) -> None:
    """Apply the rig's formulas, instruments and values. A component's values override the geometry in its rows."""
    old_formulas = run.protocol.rig_formulas
    with add_error_location(Location(rig_path)):
        run.protocol = compile_protocol(run.protocol.file, rig)
        geometry = get_rig_values(run.protocol, rig)
    for name, old_formula in old_formulas.items():
        new_formula = run.protocol.rig_formulas[name]
        if new_formula != old_formula:
            _log_replacement(run, name, _describe_constants(old_formula), _describe_constants(new_formula), rig_path)
    _set_bindings(run, build_rig_bindings(run.protocol, rig), rig_path)
    # Select all rows before any value changes, since a selection depends on the values.
    selections = []
    for component in get_experiment(run.protocol).get_rig_components(rig):
        with add_error_location(Location(rig_path, details=(component.table,))):
            selections.append((component, component.select_rows(run)))
    assigned_masks: dict[str, Mask] = {}
    for component, mask in selections:
        for name in filter(run.protocol.has_reading, component.values):
            with add_error_location(Location(rig_path, details=(component.table,))):
                _set_value(run, name, component.values[name], join_messages([rig_path, component.title]), mask)
            assigned_masks[name] = mask | assigned_masks.get(name, False)
    for name, text in geometry.items():
        with add_error_location(Location(rig_path, key=f"geometry.{name}")):
            _set_value(run, name, text, rig_path, ~assigned_masks.get(name, np.zeros(len(run), bool)))


def _set_value(run: Run, name: str, text: str, origin: str, mask: Mask | None, decimal: str | None = None) -> None:
    """Replace the reading or tag `name` in the rows of `mask`, or in all rows if it is None."""
    mask = np.ones(len(run), bool) if mask is None else mask
    if name not in run.protocol.tags:
        _set_reading(run, name, run.protocol.get_reading(name).parse(text, decimal=decimal), mask, origin)
        return
    old_tags = run.tags.get(name, [""] * len(run))
    old_text = ", ".join(filter(None, dict.fromkeys(compress(old_tags, mask))))
    run.tags[name] = [text if is_selected else tag for tag, is_selected in zip(old_tags, mask.tolist(), strict=True)]
    if old_text != text and mask.any():
        choice = run.protocol.choices.get(name)
        new_text = Identifier(text, choice.options.get(text) or text) if choice else text
        _log_replacement(run, run.protocol.get_identifier(name), old_text, new_text, origin)


def _add_formula(run: Run, formula: RunFormula) -> None:
    """Add `formula`, which replaces the file's values of the same name in its rows."""
    name = formula.name
    if name in formula.formula.names:
        raise InputError(
            "formula-cycle",
            "{name} is defined by itself.",
            "Read the column under a new name first.",
            alternatives=[MapColumn("HEADER", "raw", "UNIT")],
            name=name,
        )
    old_column = run.columns.get(name)
    if formula.rows is None:
        run.columns.pop(name, None)
    elif old_column:
        run.columns[name] = replace(old_column, values=np.where(formula.rows, np.nan, old_column.values))
    run.formulas.append(formula)
    subject: str = formula.text
    if old_column:
        subject = Message("{formula}, in place of the file's own values", formula=formula.text)
    message = Message("{subject} ({origin}).", subject=subject, origin=_create_option_origin("let"))
    run.changes.append(DataChange("replaced", message))


def _set_bindings(run: Run, bindings: ChannelBindings, origin: str) -> None:
    """Assign instruments to readings, and to the repeated columns of those readings."""
    base_names = {column: column.partition(REPEAT_SUFFIX)[0] for column in run.columns}
    measured_names = {*base_names.values(), *(split_member_name(column)[0] for column in run.columns)}
    for name, binding in bindings.items():
        old_binding = find_binding(run.channel_bindings, name)
        if old_binding and _has_same_accuracy(old_binding, binding):
            if old_binding.named:
                continue
            old_binding = None  # the default instrument, now named explicitly
        if name in measured_names:
            subject = Message("the instrument for {name}", name=run.protocol.get_identifier(name))
            old_text = _describe_binding(old_binding, binding) if old_binding else ""
            _log_replacement(run, subject, old_text, _describe_binding(binding, old_binding), origin)
    repeat_bindings = {column: bindings[name] for column, name in base_names.items() if name in bindings}
    run.channel_bindings = run.channel_bindings | repeat_bindings | bindings


def _set_band(run: Run, name: str, band: str) -> None:
    parse_tolerance_band(band)
    references = run.protocol.file.references
    definition = references.get(name, ReferenceDefinition()).model_copy(update={"band": band})
    run.protocol = compile_protocol(run.protocol.file, overrides={"references": references | {name: definition}})
    _log_replacement(run, Message("the band of {name}", name=name), "", band, _create_option_origin("band"))


def _set_reading(run: Run, name: str, value: Value, mask: Mask, origin: str) -> None:
    """Store `value` as one reading that all the rows of `mask` share."""
    if not mask.any():
        return
    column = run.columns.get(name) or Column(np.full(len(run), np.nan), value.unit, np.zeros(len(run), np.intp))
    limits = np.full(len(run), np.nan) if column.limits is None else column.limits
    old_pairs = np.transpose([column.values[mask], limits[mask]])
    new_pairs = np.array([[value.si, value.limit]], float)
    if not np.allclose(old_pairs, new_pairs, 1e-12, 0, equal_nan=True):
        old_text = _describe_values(old_pairs, column.unit)
        new_text = _describe_values(new_pairs, value.unit)
        _log_replacement(run, run.protocol.get_identifier(name), old_text, new_text, origin)
    if mask.all():
        run.columns[name] = replace(Column.from_constant(value, len(run)), zero=column.zero)
        return
    limits = np.where(mask, new_pairs[0, 1], limits)
    run.columns[name] = replace(
        column,
        values=np.where(mask, value.si, column.values),
        reading_indices=np.where(mask, column.reading_indices.max() + 1, column.reading_indices),
        limits=None if np.isnan(limits).all() else limits,
    )


def _describe_values(pairs: Array, unit: Unit) -> str:
    """Describe `pairs`, whose rows are a value and its limit of error."""
    pairs = pairs[~np.isnan(pairs[:, 0])]
    if len(np.unique(pairs[:, 0])) != 1:
        return Message("the file's own values") if len(pairs) else ""
    value, limit = pairs[0]
    if np.isnan(limit):
        return unit.format_value(value)
    return join_messages([unit.format_value(value), replace(unit, offset=0).format_value(limit)], " ± ")


def _describe_constants(formula: RigFormula) -> str:
    return ", ".join(f"{name} = {value}" for name, value in formula.constants.items()) or "…"


def _has_same_accuracy(first: ChannelBinding, second: ChannelBinding) -> bool:
    return (first.channel_spec, first.calibration) == (second.channel_spec, second.calibration)


def _describe_binding(binding: ChannelBinding, other: ChannelBinding | None) -> str:
    """Name the driver and its calibration. If `other` has the same driver, add the specifications that differ."""
    details = binding.calibration.model_dump(exclude_defaults=True) if binding.calibration else {}
    if other and other.instrument.name == binding.instrument.name:
        details |= {key: value for key, value in binding.channel_spec if value != getattr(other.channel_spec, key)}
    details_text = ", ".join(f"{key} {value}" for key, value in details.items() if key != "bands")
    return join_messages(filter(None, [binding.instrument.identifier, details_text and f"({details_text})"]), " ")
