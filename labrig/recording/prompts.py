"""Describe the pending step for any front end, and parse the answers to its fields."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import chain

from labrig.core.diagnostics import InputError
from labrig.core.messages import Message
from labrig.formula.parser import parse_formula
from labrig.formula.tree import FAMILY_SUFFIX
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.prompts import FieldKind, PromptField
from labrig.protocol.rig import find_binding
from labrig.protocol.steps import FAMILY_WILDCARD, strip_family_wildcard
from labrig.recording.meter_set import MeterSet
from labrig.recording.steps import LAP_FIELD_PREFIX, MARKS_FIELD, PendingStep, StepSequence
from labrig.recording.value_parser import ValueParser
from labrig.reduction.choices import parse_option
from labrig.session.file_format import Entry, EntryValues, get_entry, get_member_entries, get_si_value
from labrig.session.state import SessionState
from labrig.simulation.trial_evaluation import to_plain_values

TAG_TITLES = {"label": Message("label"), "pipe": Message("name of the pipe"), "note": Message("note")}

_RECENT_LINE_COUNT = 200
_MARK_TOLERANCE = 1e-9  # m
_HINTS_BY_KIND: dict[FieldKind, str] = {
    "bank": Message("All on one line, upstream first. Write a level that swings as 409..415."),
    "rise": Message("The level before and the level after, or the rise itself."),
    "stopwatch": Message("Use the stopwatch, or type a time such as 81.5 or 1:21.5."),
    "marks": Message("All on one line, highest first. The watch starts at the first."),
}


@dataclass(frozen=True, slots=True)
class Prompt:
    """The pending step as the terminal and the page show it."""

    position: int  # changes with every line that can change the prompt
    step_number: int  # from 1
    step_numbers: tuple[int, ...]  # of the steps that apply, given the answers so far
    kind: str  # of the step
    title: str
    instructions: str
    point_number: int | None  # of the draft; None during the set-up
    series_number: int | None  # of the draft, if the points are laps
    alternatives: tuple[tuple[PromptField, ...], ...]  # the default one first; answering a field selects its own

    @property
    def pending_fields(self) -> list[PromptField]:
        """The unanswered fields of the default alternative."""
        return [field for field in self.alternatives[0] if field.answer is None]

    def get_field(self, name: str) -> PromptField:
        """Return the unanswered field `name`, or raise InputError."""
        for field in chain(*self.alternatives):
            if field.name == name and field.answer is None:
                return field
        raise InputError(
            "unexpected-field",
            "this value is not asked for now.",
            "Go back, or amend the point, to change what is saved.",
        )

    def check_single_alternative(self, names: Iterable[str]) -> None:
        """Raise InputError if `names` are empty, or are fields of different alternatives."""
        answered_names = set(names)
        if not answered_names:
            raise InputError("missing-value", "Nothing was entered.")
        if not any(answered_names <= {field.name for field in fields} for fields in self.alternatives):
            raise InputError(
                "mixed-alternatives", "These values belong to different ways of taking this step. Give one way."
            )


def select_capturable_fields(fields: Iterable[PromptField]) -> list[PromptField]:
    """Return the leading unanswered `fields` that meters can read simultaneously, each on its own channel."""
    fields_by_channel: dict[tuple[str | None, str | None], PromptField] = {}
    for field in fields:
        if field.answer is None:
            if not field.meter or (field.meter, field.channel) in fields_by_channel:
                break
            fields_by_channel[field.meter, field.channel] = field
    return list(fields_by_channel.values())


class PromptBuilder:
    """Builds the prompt for one `state`, and parses the answers to it."""

    def __init__(self, state: SessionState, steps: StepSequence, parser: ValueParser, meter_set: MeterSet) -> None:
        self._state = state
        self._steps = steps
        self._parser = parser
        self._meter_set = meter_set
        self._protocol = state.protocol
        self._rig = state.header.rig
        self._compound_inputs = steps.compound_inputs
        self._last_values = state.last_included_point.values if state.last_included_point else state.settings

    def build_prompt(self, pending: PendingStep) -> Prompt:
        step = pending.step.definition
        state = self._state
        applicable_steps = list(self._steps.iter_applicable_steps(state, state.draft.values))
        has_laps = not step.is_setup and any(other.definition.kind == "laps" for other in applicable_steps)
        alternatives = sorted(
            pending.alternatives, key=lambda names: self._rank_alternative(names, pending), reverse=True
        )
        return Prompt(
            position=state.position,
            step_number=pending.step.number,
            step_numbers=tuple(other.number for other in applicable_steps),
            kind=step.kind,
            title=step.title,
            instructions=step.say,
            point_number=None if step.is_setup else state.next_point_number,
            series_number=state.next_series_number if has_laps else None,
            alternatives=tuple(tuple(self._build_field(name, pending) for name in names) for names in alternatives),
        )

    def parse_answer(self, field: PromptField, answer: str | Entry, *, zero: bool) -> EntryValues:
        """Convert `answer` to values. Marks become the members of the level's family."""
        if isinstance(answer, Entry):
            return {field.name: answer}
        compound_input = self._compound_inputs.get(field.name)
        text = answer.strip()
        if not text:
            if not field.optional:
                remedy = Message("Choose one.") if field.choices else Message("Type it.")
                raise InputError("missing-value", "this value is needed.", remedy)
            return {compound_input.marker if compound_input else strip_family_wildcard(field.name): None}
        if compound_input:
            return self._parser.parse(compound_input.parse_values(text, self._rig))
        if field.unit is None:
            return {field.name: parse_option(self._protocol, field.name, text) if field.kind == "choice" else text}
        name = self._get_quantity_name(field.name)
        if field.kind not in ("bank", "marks"):
            return {name: self._parser.parse_entry(name, text, field.unit, zero=zero)}
        members = self._parser.parse_members(name, text, field.unit, zero=zero)
        if field.kind == "bank" and not zero:
            self._check_member_count(name, len(members))
        return members

    def _check_member_count(self, family: str, count: int) -> None:
        """Require `count` to equal the size of a paired family, or else the earlier size of `family`."""
        state = self._state
        candidates = [
            *(
                get_member_entries(state.settings | state.draft.values, other)
                for other in _find_paired_families(family, self._protocol)
            ),
            get_member_entries(state.zeros, family),
            get_member_entries(self._last_values, family),
        ]
        expected_count = next(filter(None, map(len, candidates)), 0)
        remedy = Message("Type one value for each, with spaces between.")
        if count == 1 and not expected_count and self._protocol.get_reading(family).falling:
            raise InputError("member-count", "one level alone gives no loss of head.", remedy)
        if expected_count not in (0, count):
            raise InputError(
                "member-count",
                "{known} values are needed here, not {count}.",
                remedy,
                known=expected_count,
                count=count,
            )

    def _rank_alternative(self, field_names: list[str], pending: PendingStep) -> tuple[int, bool, bool, bool]:
        """Prefer the alternative that was used last, then one with a live meter, then one with a named instrument."""
        names = [
            name.replace(FAMILY_WILDCARD, "_1")
            for name in field_names
            if name not in (*self._protocol.tags, self._protocol.lap_quantities.time)
            and not all(name in other_names for other_names in pending.alternatives)
        ]
        first_name = next(iter(names), "")
        answer_seqs = [
            line["seq"]
            for line in self._state.lines[-_RECENT_LINE_COUNT:]
            if line.get("step") == pending.step.number and line.get("values", {}).get(first_name)
        ]
        bindings = [find_binding(self._parser.bindings, name) for name in names]
        return (
            max(answer_seqs, default=0),
            bool(self._last_values.get(first_name)),
            any(map(self._meter_set.get_live_binding, names)),
            any(binding and binding.named for binding in bindings),
        )

    def _build_field(self, name: str, pending: PendingStep) -> PromptField:
        step = pending.step
        state = self._state
        field = self._build_empty_field(name)
        is_zero = step.definition.kind == "zero"
        if is_zero:
            field = replace(field, title=Message("zero of the {title}", title=field.title))
        if is_zero or step.definition.can_skip(name):
            field = replace(field, optional=True)
        if name in pending.answered_names:
            saved_values = step.get_saved_values(state, state.draft.values)
            return replace(field, answer=self._format_answer(field, saved_values, state.draft.marks))
        if field.meter:
            return field
        if undone_answer := self._find_undone_answer(field, step.number):
            return replace(field, default=undone_answer, origin="taken-back")
        if is_zero:
            return field
        if self._is_persistent(field) and (
            previous_answer := self._format_answer(field, self._last_values, state.marks)
        ):
            field = replace(field, default=previous_answer, origin="before" if field.unit else "")
        if simulated_answer := self._get_simulated_answer(field):
            return replace(field, default=simulated_answer, origin="simulated" if field.unit else "")
        return field

    def _build_empty_field(self, name: str) -> PromptField:
        if compound_input := self._compound_inputs.get(name):
            options = dict(compound_input.get_presets(self._protocol, self._rig))
            for point in self._state.included_points[-_RECENT_LINE_COUNT:]:
                if text := compound_input.format_values(to_plain_values(point.readings), self._rig):
                    options.setdefault(text, text)
            return _attach_choices(PromptField(name, "word", compound_input.title, hint=compound_input.hint), options)
        if choice := self._protocol.choices.get(name):
            field = PromptField(name, "word" if choice.open else "choice", choice.title, default=choice.default)
            return _attach_choices(field, choice.options)
        if name in self._protocol.tags:
            return PromptField(name, "text", TAG_TITLES.get(name, name))
        return self._build_quantity_field(name)

    def _build_quantity_field(self, name: str) -> PromptField:
        quantity = self._protocol.get_reading(self._get_quantity_name(name))
        field = PromptField(
            name, "number", quantity.title, quantity.symbol, self._parser.get_prompt_unit(quantity.name)
        )
        if name.startswith(LAP_FIELD_PREFIX):
            level = self._get_mark(name).value
            mark = level.unit.format_value(level.si)
            if name == f"{LAP_FIELD_PREFIX}1":
                return replace(field, kind="lap", title=Message("start at {mark}", mark=mark), default="0")
            return replace(field, kind="lap", title=Message("time at {mark}", mark=mark), optional=True)
        if name == MARKS_FIELD:
            field = replace(field, kind="marks", title=Message("level marks"))
        elif name.endswith(FAMILY_WILDCARD):
            field = replace(field, kind="bank")
        elif quantity.dimension == "time":
            field = replace(field, kind="stopwatch")
        elif quantity.typed_as == "rise":
            field = replace(field, kind="rise")
        elif binding := self._meter_set.get_live_binding(name):
            field = replace(field, meter=binding.meter, channel=binding.channel)
        return replace(field, hint=_HINTS_BY_KIND.get(field.kind, ""))

    def _is_persistent(self, field: PromptField) -> bool:
        """Test whether `field` is a setting that carries over to the next point, unlike a measurement."""
        if field.kind in ("choice", "word", "marks"):
            return True
        quantity = self._protocol.get_reading(self._get_quantity_name(field.name)) if field.unit else None
        return bool(quantity and (quantity.geometry or quantity.whole))

    def _find_undone_answer(self, field: PromptField, step_number: int) -> str:
        """Return the text that `field` had before the user went back, or ""."""
        compound_input = self._compound_inputs.get(field.name)
        level_name = self._protocol.lap_quantities.level
        for values in self._state.get_undone_answers(step_number):
            if field.kind == "lap":
                level = get_si_value(values, level_name)
                if level is None or abs(level - self._get_mark(field.name).value.si) > _MARK_TOLERANCE:
                    continue
                values[field.name] = values.get(self._protocol.lap_quantities.time)
            if compound_input and compound_input.marker not in values:
                continue
            if text := self._format_answer(field, values, get_member_entries(values, level_name)):
                return text
        return ""

    def _get_simulated_answer(self, field: PromptField) -> str:
        simulation = self._meter_set.simulation
        compound_input = self._compound_inputs.get(field.name)
        if not simulation:
            return ""
        if not compound_input:
            return simulation.suggest_answer(field)
        text = compound_input.format_values(simulation.changed_settings, self._rig) if simulation.is_new_case else ""
        return text if text in field.choices else field.default or field.choices[0]  # a rig may have other presets

    def _format_answer(self, field: PromptField, values: EntryValues, marks: list[Entry]) -> str:
        """Return the answer to `field` that parses to its part of `values`, or to `marks`."""
        if compound_input := self._compound_inputs.get(field.name):
            return compound_input.format_values(to_plain_values(values), self._rig)
        if field.unit is None:
            return str(values.get(field.name) or "")
        name = strip_family_wildcard(field.name)
        suffix = f" {field.unit.symbol}"
        entries = marks if field.kind == "marks" else get_member_entries(values, name) if field.kind == "bank" else []
        if not entries and (entry := get_entry(values, name)):
            entries = [entry]
        texts = [entry.text or f"{field.unit.from_si(entry.value.si):.6g}{suffix}" for entry in entries]
        if all(text.endswith(suffix) for text in texts):
            texts = [text.removesuffix(suffix) for text in texts]
        return " ".join(texts).strip()

    def _get_quantity_name(self, field_name: str) -> str:
        if field_name == MARKS_FIELD:
            return self._protocol.lap_quantities.level
        return (
            self._protocol.lap_quantities.time
            if field_name.startswith(LAP_FIELD_PREFIX)
            else strip_family_wildcard(field_name)
        )

    def _get_mark(self, field_name: str) -> Entry:
        return self._state.draft.marks[int(field_name.removeprefix(LAP_FIELD_PREFIX)) - 1]


def _attach_choices(field: PromptField, titles: Mapping[str, str]) -> PromptField:
    return replace(field, choices=tuple(titles), choice_titles=tuple(titles.values()))


def _find_paired_families(family: str, protocol: CompiledProtocol) -> list[str]:
    """Return the other families that a formula or an input requirement combines with `family`, member by member."""
    member = family + FAMILY_SUFFIX
    name_groups = [parse_formula(rule.formula).names for rules in protocol.derivation_rules.values() for rule in rules]
    name_groups += [list(names) for requirement in protocol.inputs.values() for names in requirement.ways]
    return [
        name.removesuffix(FAMILY_SUFFIX)
        for names in name_groups
        if member in names
        for name in names
        if name != member and protocol.is_family(name)
    ]
