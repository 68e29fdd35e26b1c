"""The steps of a protocol: those that its file states, and generated ones for the readings that they omit."""

from collections.abc import Collection, Iterable, Iterator
from itertools import chain

from labrig.core.diagnostics import InputError, Location
from labrig.core.messages import Message
from labrig.formula.parser import parse_condition, parse_formula
from labrig.formula.tree import FAMILY_SUFFIX
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.schema import InputDefinition, Step

FAMILY_WILDCARD = "_*"  # h_* in a step stands for all members of the family h
SETUP_STEP_TITLE = Message("The rig")
READINGS_STEP_TITLE = Message("Readings")

_READ_ONCE_DIMENSIONS = ("temperature", "density", "viscosity", "kinematic viscosity", "acceleration")
_MAX_DERIVATION_DEPTH = 4


def build_steps(protocol: CompiledProtocol) -> list[Step]:
    """Build the steps of `protocol` in the order of execution: the setup, and then those of a point."""
    file = protocol.file
    steps = list(protocol.steps)
    names = [*file.choices, *(name for name in protocol.readings if name in file.own)]
    required_names: list[str] = []
    input_steps: list[Step] = []
    if all(step.is_setup for step in steps):
        required_names, input_steps = _generate_input_steps(protocol)
        alternative_names = {
            strip_family_wildcard(name)
            for definition in protocol.inputs.values()
            for alternative in _list_alternatives(protocol, definition)
            for name in alternative
        }
        names += [name for name in file.quantities if name not in alternative_names or _is_read_once(protocol, name)]
    covered_names = {"fluid", *list_prompted_names(steps + input_steps), *map(strip_family_wildcard, required_names)}
    names = [name for name in dict.fromkeys(names) if name not in covered_names]
    optional_names = [_add_family_wildcard(protocol, name) for name in names if _is_optional(protocol, name)]
    other_names = [_add_family_wildcard(protocol, name) for name in names if not _is_optional(protocol, name)]
    last_steps: list[Step] = []
    for title, is_setup in ((SETUP_STEP_TITLE, True), (READINGS_STEP_TITLE, False)):
        required, other, optional = (
            tuple(name for name in candidates if _is_read_once(protocol, name) == is_setup)
            for candidates in (required_names, other_names, optional_names)
        )
        if required or other or optional:
            step = Step(title=title, kind="setup" if is_setup else "point", read=required + other, optional=optional)
            (steps if required else last_steps).append(step)
    steps += input_steps + last_steps
    if all(step.is_setup for step in steps):
        raise InputError("no-point-step", "no step reads a point.", "Add one under [[steps]].", Location(protocol.name))
    return sorted(steps, key=lambda step: (not step.is_setup, step.kind == "laps"))


def check_step(step: Step, protocol: CompiledProtocol, extra_names: Collection[str] = ()) -> None:
    """Raise InputError if `step` reads nothing, or a name that is neither in `protocol` nor in `extra_names`."""
    names = list(chain(*step.alternatives))
    if step.kind == "laps":
        names = [protocol.lap_quantities.level, protocol.lap_quantities.time]
    if not names:
        raise InputError("empty-step", "the step reads nothing.", 'List its quantities under "read".')
    for name in names:
        if name not in extra_names and (name not in protocol.tags or step.kind == "zero"):
            protocol.get_reading(name.replace(FAMILY_WILDCARD, "_1"))


def strip_family_wildcard(name: str) -> str:
    return name.removesuffix(FAMILY_WILDCARD)


def list_prompted_names(steps: Iterable[Step]) -> list[str]:
    """List the names in all alternatives of `steps`, with each family under its own name."""
    return [strip_family_wildcard(name) for step in steps for name in chain(*step.alternatives)]


def _generate_input_steps(protocol: CompiledProtocol) -> tuple[list[str], list[Step]]:
    """Return the names that every run reads, and a step for each input that has alternatives or a condition."""
    prompted_names = [*chain(*step.alternatives) for step in protocol.steps]
    plain_names: list[str] = []
    steps: list[Step] = []
    for name, definition, alternatives in _iter_inputs(protocol):
        read_names = {*prompted_names, *plain_names, *(*step.read for step in steps)}
        if not alternatives or any(map(read_names.issuperset, alternatives)):
            continue
        default = alternatives[0]
        is_selected_by_choice = definition.when and set(parse_condition(definition.when).names) <= set(protocol.choices)
        if definition.when and not is_selected_by_choice:
            members = (reading.replace(FAMILY_WILDCARD, suffix) for reading in read_names for suffix in ("_1", "_2"))
            if default[0].replace(FAMILY_WILDCARD, "_1") not in protocol.find_missing_inputs(members):
                continue
        is_skippable = definition.optional and not definition.absent
        if len(alternatives) == 1 and not is_selected_by_choice and not is_skippable:
            plain_names += default
            continue
        subject = protocol.choices.get(name) or protocol.get_quantity(strip_family_wildcard(default[0]))
        step = Step(
            title=definition.title or subject.title,
            kind="setup" if all(_is_read_once(protocol, reading) for reading in default) else "point",
            when=definition.when if is_selected_by_choice else "",
        )
        names = {"optional": default} if is_skippable else {"read": default, "instead": tuple(alternatives[1:])}
        steps.append(step.model_copy(update=names))
    choice_names = [name for name in protocol.file.choices if name != "fluid" and name not in prompted_names]
    return list(dict.fromkeys(choice_names + plain_names)), steps


def _iter_inputs(protocol: CompiledProtocol) -> Iterator[tuple[str, InputDefinition, list[tuple[str, ...]]]]:
    """Yield the name, definition and usable alternatives of each input that the file requires or mentions.

    An alternative is unusable if it depends on a reading that no step prompts for, as a velocity does on the bore.
    """
    names = list(protocol.required_inputs)
    for reference in reversed(protocol.file.references.values()):
        names += protocol.find_dependencies([*parse_formula(reference.formula or "0").names, *reference.ranges])
    names += [name for name in protocol.file.quantities if name in protocol.inputs]
    definitions = {name: protocol.inputs.get(name, InputDefinition()) for name in names}
    alternatives = {name: _list_alternatives(protocol, definition, name) for name, definition in definitions.items()}
    available_names = set(list_prompted_names(protocol.steps))
    for candidates in filter(None, alternatives.values()):
        available_names.update(map(strip_family_wildcard, candidates[0]))
    for name, definition in definitions.items():
        usable = [
            alternative
            for alternative in alternatives[name]
            if _is_derivable(protocol, name, available_names - {name} | set(map(strip_family_wildcard, alternative)))
        ]
        yield name, definition, usable or alternatives[name]


def _list_alternatives(
    protocol: CompiledProtocol, definition: InputDefinition, name: str = ""
) -> list[tuple[str, ...]]:
    """List the alternatives of the input `name` as a step names them, those that the file itself lists first."""
    alternatives = []
    fallbacks = [entries for entries in definition.otherwise if entries == ("temperature",)]
    for entries in (*(definition.ways or [(name,)]), *fallbacks):
        operands = [*parse_formula(entry).names for entry in entries if entry]
        families = {operand.removesuffix(FAMILY_SUFFIX) for operand in operands if protocol.is_family(operand)}
        readings = []
        for operand in operands:
            family = operand.rpartition("_")[0]
            readings.append(family + FAMILY_WILDCARD if family in families else operand)
        is_readable = (item in protocol.tags or protocol.has_reading(strip_family_wildcard(item)) for item in readings)
        if readings and all(is_readable):
            alternatives.append(tuple(dict.fromkeys(readings)))
    return sorted(alternatives, key=lambda names: strip_family_wildcard(names[0]) not in protocol.file.quantities)


def _is_derivable(
    protocol: CompiledProtocol, name: str, available_names: set[str], depth: int = _MAX_DERIVATION_DEPTH
) -> bool:
    if name.removesuffix(FAMILY_SUFFIX) in available_names:
        return True
    return depth > 0 and any(
        all(_is_derivable(protocol, operand, available_names, depth - 1) for operand in rule.operands)
        for rule in protocol.derivation_rules.get(name, ())
    )


def _is_read_once(protocol: CompiledProtocol, name: str) -> bool:
    if name in protocol.tags:
        return True
    name = strip_family_wildcard(name)
    quantity = protocol.get_quantity(name)
    is_constant = quantity.whole or quantity.dimension in _READ_ONCE_DIMENSIONS
    return quantity.geometry or (is_constant and name not in protocol.file.own)


def _is_optional(protocol: CompiledProtocol, name: str) -> bool:
    is_optional_choice = name in protocol.file.choices and name not in protocol.required_inputs
    has_default = name in protocol.derivation_rules and name not in protocol.inputs
    return protocol.is_optional(name) or is_optional_choice or has_default


def _add_family_wildcard(protocol: CompiledProtocol, name: str) -> str:
    """Return h_* for the family h if the formulas use its members, and else `name`."""
    family = name + FAMILY_SUFFIX
    rules = chain(*protocol.derivation_rules.values())
    is_used = protocol.is_family(family) and any(family in rule.operands for rule in rules)
    return name + FAMILY_WILDCARD if is_used else name
