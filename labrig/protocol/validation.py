"""Validating a lab's protocol file when it is loaded. Each error has the key of the fault as its location."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

from labrig.core.diagnostics import InputError, format_name_suggestion
from labrig.formula.dimension_analysis import check_dimension, infer_dimension
from labrig.formula.parser import parse_condition, parse_formula
from labrig.formula.tree import FAMILY_OPERATIONS, Formula
from labrig.model.quantities import BUILT_IN_TAGS
from labrig.model.units import parse_any_unit, parse_unit
from labrig.model.values import parse_tolerance_band
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.includes import (
    build_rig_formula_tables,
    collect_built_in_entries,
    list_removable_names,
    merge_includes,
)
from labrig.protocol.schema import (
    GROUP_BY_NONE,
    GROUP_BY_RUN,
    PLACEHOLDER_PATTERN,
    Calculation,
    CalibrationDefinition,
    ChoiceDefinition,
    ConditionalMessage,
    DerivationRule,
    FigureDefinition,
    FitDefinition,
    InputDefinition,
    ReferenceDefinition,
    RigFormula,
    add_key_location,
    check_membership,
    check_range,
)
from labrig.protocol.simulation_model import SimulationModel, create_cycle_error
from labrig.protocol.steps import check_step

MAX_FORMULA_COUNT = 300
MAX_FIT_PARAMETER_COUNT = 8
MAX_FIGURE_COUNT = 30
MAX_Y_QUANTITY_COUNT = 6

_QUANTITY_LIST_KEYS = (
    *("instruments", "show", "quantities", "not_read", "results", "main", "group_results", "constant_results"),
    *("on_record", "member_rows", "specimen"),
)
# A fit or a reference is drawn as a curve, so it cannot use other points or other members of a family.
_NON_POINTWISE_OPERATIONS = ("group_", "u95", "covariance", "first", "last", "previous", "count", "sum")


def check_protocol(protocol: CompiledProtocol, keys: Calculation | None = None) -> None:
    """Raise InputError for a fault in `keys`, which default to those of the file. Included parts are not checked."""
    keys = keys or protocol.file
    check_declarations(protocol, keys)
    _check_formulas(protocol, keys)
    _check_top_level_keys(protocol, keys)
    for table_name, check_entry in _ENTRY_CHECKS.items():
        merged_entries = getattr(protocol, table_name)
        for name in filter(merged_entries.__contains__, getattr(keys, table_name)):  # `without` may remove one
            with add_key_location(table_name, name):
                check_entry(protocol, name, merged_entries[name])
    if keys.simulation.model_fields_set:
        simulated_protocol = SimulationModel(protocol).protocol
        for name, rules in keys.simulation.formulas.items():
            with add_key_location("simulation", "formulas", name):
                _check_rules(simulated_protocol, name, rules)
        for name, text in keys.simulation.counters.items():
            with add_key_location("simulation", "counters", name):
                _check_formula(simulated_protocol, "", text)
    for number, step in enumerate(protocol.steps, 1):
        with add_key_location("steps", number):
            check_step(step, protocol)
            _check_conditions(protocol, step.when)
    for index, figure in enumerate(keys.figures):
        with add_key_location("figures", index + 1):
            _check_figure_limits(figure, [previous.name for previous in keys.figures[:index]])
            _check_figure(protocol, figure)


def check_declarations(protocol: CompiledProtocol, keys: Calculation) -> None:
    """Check the size, units, quantity names and reference ranges of `keys`. Format 1 gets no other check."""
    protocol.known_quantities  # noqa: B018 (building it checks the units)
    if len(keys.own) + sum(map(len, keys.formulas.values())) > MAX_FORMULA_COUNT:
        raise InputError(
            "too-many-formulas",
            "the file has more than {most} quantities and formulas.",
            "Make two experiments of it.",
            most=MAX_FORMULA_COUNT,
        )
    for name, declaration in keys.own.items():
        with add_key_location("own", name, "formula"):
            _check_quantities_exist(protocol, parse_formula(declaration.formula or "0").names)
    for key in _QUANTITY_LIST_KEYS:
        with add_key_location(key):
            _check_quantities_exist(protocol, getattr(keys, key, ()))
    for name in filter(protocol.references.__contains__, keys.references):
        with add_key_location("references", name):
            for reference in protocol.references[name].expand_variants():
                _check_reference_ranges(protocol, name, reference)


def check_rig_formula(protocol: CompiledProtocol, name: str, rig_formula: RigFormula) -> None:
    """Check the names, dimensions and ranges of a rig formula that `protocol` was compiled with.

    Its condition is not checked, because it may name a fluid that is not one of the protocol's options.
    """
    for reading in rig_formula.readings:
        _check_quantity_name(protocol, reading)
    tables = build_rig_formula_tables(name, rig_formula.model_copy(update={"when": ""}))
    _check_rules(protocol, rig_formula.quantity, Calculation(**tables).formulas[rig_formula.quantity])
    for quantity_name, bounds in rig_formula.ranges.items():
        with add_key_location("formulas", name, "ranges", quantity_name):
            for bound in bounds:
                protocol.get_quantity(quantity_name).parse(bound)


def require_known_reference(name: str, protocol: CompiledProtocol | None = None) -> str:
    """Return `name` if `protocol` or any built-in protocol has such a reference or claim, or raise InputError."""
    names: dict[str, object] = {**protocol.references, **protocol.claims} if protocol else {}
    if name not in names:
        names |= collect_built_in_entries("references") | collect_built_in_entries("claims")
    if name not in names:
        raise InputError(
            "unknown-reference",
            '"{name}" is not a reference that labrig knows.',
            format_name_suggestion(name, names),
            name=name,
        )
    return name


def _check_formulas(protocol: CompiledProtocol, keys: Calculation) -> None:
    for name, declaration in keys.own.items():
        with add_key_location("own", name):
            _check_quantity_name(protocol, name)
        if declaration.formula:
            with add_key_location("own", name, "formula"):
                _check_formula(protocol, name, declaration.formula)
    for name, rules in keys.formulas.items():
        with add_key_location("formulas", name):
            protocol.get_quantity(name)
            _check_rules(protocol, name, rules)
    # A result with several rules may break a cycle with another of them.
    rules_by_name = {name: protocol.derivation_rules[name] for name in protocol.declared_results}
    graph = {name: rules[0].operands for name, rules in rules_by_name.items() if len(rules) == 1}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        raise create_cycle_error(name for name in graph if name in error.args[1]) from None


def _check_top_level_keys(protocol: CompiledProtocol, keys: Calculation) -> None:
    quantity_lists = {
        "show": protocol.show,
        "group_by": [name for name in keys.group_by or () if name not in protocol.tags],
        "settings": keys.settings,
        "repeated": [keys.repeated],
        "needs": [name for name in keys.needs if name not in (*protocol.inputs, *protocol.tags)],
        "report": [*table.quantities for table in keys.report.tables],
    }
    for key, names in quantity_lists.items():
        with add_key_location(key):
            _check_names_defined(protocol, names)
    for key in ("group_within", "setting_within"):
        with add_key_location(key):
            parse_tolerance_band(getattr(keys, key))
    with add_key_location("constant_when"):
        _check_conditions(protocol, keys.constant_when)
    with add_key_location("without"):
        included = merge_includes(protocol.file.include, protocol.file.copied)
        check_membership(keys.without, sorted(list_removable_names(included), key=lambda name: "." in name))
    with add_key_location("report"):
        check_membership(filter(None, [keys.report.fit]), protocol.fits)


def _check_quantity_name(protocol: CompiledProtocol, name: str) -> None:
    if not name.isidentifier() or name in (*BUILT_IN_TAGS, *protocol.choices, "pi"):
        raise InputError("invalid-name", "a formula could not use this name.", "Choose another, such as gate_width.")


def _check_quantities_exist(protocol: CompiledProtocol, names: Iterable[str]) -> None:
    """Check that `protocol` or any built-in protocol defines each of `names`."""
    for name in names:
        protocol.get_quantity(name)


def _check_names_defined(protocol: CompiledProtocol, names: Iterable[str]) -> None:
    """Check that `protocol` reads or computes each of `names` that is not empty."""
    for name in filter(None, names):
        if not protocol.has_quantity(name):
            protocol.get_quantity(name)  # a misspelling is the more likely fault
            raise InputError(
                "undefined-quantity",
                "this protocol neither reads nor computes {name}.",
                'List it under "quantities", or give it a formula.',
                name=name,
            )


def _check_required_keys(**values: object) -> None:
    for key, value in values.items():
        if not value:
            raise InputError("missing-key", 'the key "{key}" is missing.', "Add it.", key=key)


def _check_operands(protocol: CompiledProtocol, formula: Formula, parameters: Collection[str] = ()) -> None:
    """Check the names in `formula`. A choice may only be compared with one of its options, or passed to given()."""
    tag_names = set()
    for node in formula.iter_nodes():
        if node.args and node.args[-1].op == "text":
            name = node.args[0].name
            check_membership([name], protocol.tags)
            if name in protocol.choices:
                check_membership([node.args[1].text], protocol.choices[name].options)
            tag_names.add(name)
        elif node.op == "given" and node.args[0].name in protocol.tags:
            tag_names.add(node.args[0].name)
    _check_names_defined(protocol, [name for name in formula.names if name not in (*tag_names, *parameters)])


def _check_formula(protocol: CompiledProtocol, name: str, text: str) -> None:
    """Check the formula `text` for the quantity `name`, or for a plain number if `name` is empty."""
    formula = parse_formula(text)
    _check_operands(protocol, formula)
    for node in formula.iter_nodes():
        if node.op in FAMILY_OPERATIONS and len(node.args) == 1 and not any(map(protocol.is_family, node.names)):
            raise InputError(
                "family-required",
                "{name} of one value needs numbered readings, such as dp_i.",
                "Over the points of a group, use group_mean, group_sum, group_min or group_max.",
                name=node.op,
            )
    check_dimension(formula, name, lambda operand: protocol.get_dimension(operand) if operand else "number")


def _check_conditions(protocol: CompiledProtocol, *texts: str, parameters: Collection[str] = ()) -> None:
    for condition in map(parse_condition, filter(None, texts)):
        _check_operands(protocol, condition, parameters)
        if not parameters:  # the dimensions of a fit's parameters are unknown
            infer_dimension(condition, protocol.get_dimension)


def _check_rules(protocol: CompiledProtocol, name: str, rules: Iterable[DerivationRule]) -> None:
    for rule in rules:
        for text in filter(None, [rule.formula, rule.limit]):
            _check_formula(protocol, name, text)
        _check_conditions(protocol, rule.when)


def _check_pointwise(formula: Formula) -> None:
    for operation in sorted(formula.ops):
        if operation.startswith(_NON_POINTWISE_OPERATIONS):
            raise InputError(
                "model-not-pointwise",
                "a model cannot use {name}.",
                "Give that part a name and a formula.",
                name=operation,
            )


def _check_choice(_protocol: CompiledProtocol, _name: str, choice: ChoiceDefinition) -> None:
    _check_required_keys(title=choice.title, options=choice.options)
    check_membership(filter(None, [choice.default, *choice.words]), choice.options)


def _check_input(protocol: CompiledProtocol, name: str, definition: InputDefinition) -> None:
    for alternative in definition.list_alternatives(name):
        for entry in alternative:
            _check_names_defined(protocol, () if entry in protocol.tags else parse_formula(entry).names)
    _check_conditions(protocol, definition.when)
    _check_required_keys(title=definition.title or name in protocol.tags or protocol.has_quantity(name))


def _check_message(
    protocol: CompiledProtocol, _name: str, definition: ConditionalMessage, parameters: Collection[str] = ()
) -> None:
    _check_required_keys(message=definition.message)
    _check_conditions(protocol, definition.when, parameters=parameters)
    for name, units in definition.written_in.items():
        for unit in units:
            parse_unit(unit, protocol.get_reading(name).dimension)
    names = [*PLACEHOLDER_PATTERN.findall(definition.message), *definition.unused, definition.at]
    _check_names_defined(protocol, [name for name in names if name not in (*protocol.tags, *parameters)])
    if re.search("[{}]", PLACEHOLDER_PATTERN.sub("", definition.message)):
        raise InputError("invalid-placeholder", "braces in a message must hold the name of a quantity.", "Correct it.")


def _check_fit(protocol: CompiledProtocol, _name: str, fit: FitDefinition) -> None:
    _check_required_keys(model=fit.model)
    quantity_name, formula, parameters = protocol.parse_fit_model(fit)
    _check_names_defined(protocol, [quantity_name])
    check_membership(fit.parameters, formula.names)
    if not 0 < len(parameters) <= MAX_FIT_PARAMETER_COUNT or len(parameters) == len(formula.names):
        raise InputError(
            "invalid-fit-model",
            "a model needs a quantity to vary, and from 1 to {most} parameters. This one has the parameters: {names}.",
            'Write it like "flow = C * head^n", and check the spelling of its quantities.',
            most=MAX_FIT_PARAMETER_COUNT,
            names=", ".join(parameters) or "–",
        )
    _check_pointwise(formula)
    for parameter in fit.parameters.values():
        protocol.get_quantity(parameter.quantity or quantity_name)
        _check_names_defined(protocol, [*parse_formula(text).names for text in parameter.formulas])
    _check_names_defined(protocol, [name for name in fit.for_each if name not in protocol.tags])
    _check_conditions(protocol, *fit.when)
    _check_conditions(protocol, fit.only_if, parameters=parameters)
    for name, warning in fit.warnings.items():
        _check_message(protocol, name, warning, parameters)


def _check_reference_ranges(protocol: CompiledProtocol, name: str, reference: ReferenceDefinition) -> None:
    if reference.band:
        parse_tolerance_band(reference.band)
    if not reference.formula and not reference.quantity:  # it only sets the band of a claim
        require_known_reference(name)
    for quantity_name, bounds in reference.ranges.items():
        check_range(bounds, quantity_name)
    _check_quantities_exist(protocol, reference.ranges)


def _check_reference(protocol: CompiledProtocol, _name: str, definition: ReferenceDefinition) -> None:
    for reference in definition.expand_variants() if definition.formula or definition.quantity else ():
        _check_required_keys(quantity=reference.quantity, formula=reference.formula)
        _check_names_defined(protocol, [reference.quantity, *reference.ranges])
        _check_formula(protocol, reference.quantity, reference.formula)
        _check_pointwise(parse_formula(reference.formula))
        _check_conditions(protocol, reference.when, reference.valid)


def _check_calibration(protocol: CompiledProtocol, _name: str, calibration: CalibrationDefinition) -> None:
    check_membership(filter(None, [calibration.fit]), protocol.fits)
    protocol.get_quantity(calibration.quantity)
    _check_names_defined(protocol, calibration.ranges)
    formulas = [rule.formula for rule in calibration.formula]
    for text in (calibration.name, calibration.applies, *calibration.readings, *formulas):
        check_membership(PLACEHOLDER_PATTERN.findall(text), protocol.choices)
    _check_conditions(protocol, calibration.when, *(rule.when for rule in calibration.formula))
    parameters = protocol.parse_fit_model(protocol.fits[calibration.fit])[2] if calibration.fit else []
    for name, constant in calibration.constants.items():
        _check_operands(protocol, parse_formula(constant.formula), parameters)
        parse_any_unit(constant.unit)
        parameters.append(name)


def _check_figure_limits(figure: FigureDefinition, previous_names: Collection[str]) -> None:
    if len(previous_names) >= MAX_FIGURE_COUNT or len(figure.y) > MAX_Y_QUANTITY_COUNT:
        raise InputError(
            "too-many-figures",
            "a file may have {figures} figures, each with {most} quantities as y.",
            "Leave some out.",
            figures=MAX_FIGURE_COUNT,
            most=MAX_Y_QUANTITY_COUNT,
        )
    if figure.name and (figure.name in previous_names or not re.fullmatch(r"[^\W_][\w-]{0,59}", figure.name)):
        raise InputError(
            "invalid-name",
            "a figure's name becomes that of a file, so it must be plain and unlike the others.",
            "Use up to 60 letters, digits and hyphens, such as rating-curve.",
        )


def _check_figure(protocol: CompiledProtocol, figure: FigureDefinition) -> None:
    _check_required_keys(x=figure.x, y=figure.y)
    plotted_names = [figure.x, *figure.y, *filter(None, [figure.outline])]
    _check_names_defined(protocol, [*plotted_names, *{figure.by} - {GROUP_BY_NONE, GROUP_BY_RUN, *protocol.tags}])
    is_family = [protocol.is_family(name) for name in plotted_names]
    if (any(is_family) or figure.outline) and not all(is_family):
        raise InputError(
            "invalid-figure",
            "x, y and outline must all be numbered readings, or none of them.",
            'Write them like x = "tap_i" and y = "h_i".',
        )
    _check_conditions(protocol, *figure.conditions)
    check_membership(figure.fit, protocol.fits)
    check_membership(figure.references or (), protocol.references)
    for name in figure.fit:
        _check_curve_is_plotted(name, protocol.parse_fit_model(protocol.fits[name])[0], plotted_names)
    for name in figure.references or ():
        _check_curve_is_plotted(name, protocol.references[name].quantity, figure.y)
    if figure.span:
        check_range(figure.span, "span")
    if figure.log == "beside" and (len(figure.y) > 1 or any(is_family)):
        raise InputError("invalid-figure", 'log = "beside" is for a single quantity as y.', "Make two figures of it.")


def _check_curve_is_plotted(name: str, quantity_name: str, plotted_names: Collection[str]) -> None:
    if quantity_name not in plotted_names:
        raise InputError(
            "invalid-figure",
            "{name} gives {quantity}, which this figure does not show.",
            'Make that quantity its "y", or leave {name} out.',
            name=name,
            quantity=quantity_name,
        )


# By table of the file, the check of one merged entry. Each takes the protocol, the entry's name and the entry.
_ENTRY_CHECKS: Mapping[str, Callable[[CompiledProtocol, str, Any], None]] = {
    "choices": _check_choice,
    "references": _check_reference,
    "plausibility": lambda protocol, _name, rules: _check_rules(protocol, "", rules),
    "inputs": _check_input,
    "refusals": _check_message,
    "warnings": _check_message,
    "assumptions": _check_message,
    "fits": _check_fit,
    "saves": _check_calibration,
    "cite_when": lambda protocol, _name, condition: _check_conditions(protocol, condition),
}
