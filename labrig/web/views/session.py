"""The page's views of a session: its step, points and results, its live readings, its plan, and its advice."""

import math
import time

from labrig.api.engine import reduce_run
from labrig.core.diagnostics import InputError
from labrig.core.messages import FormattedNumber, Message, join_messages
from labrig.instruments.live_meter import Sample, has_drift
from labrig.planning.plan import build_plan
from labrig.planning.point_advice import build_point_advice
from labrig.planning.working_range import PlannedRig, format_given_value
from labrig.presentation.charts.model import as_json
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.prompts import PromptField
from labrig.protocol.rig import ChannelBinding
from labrig.recording.auto_capture import STALE_SAMPLE_SECONDS
from labrig.recording.prompts import TAG_TITLES, Prompt
from labrig.recording.session import RecordingSession
from labrig.session.file_format import Entry, EntryValues
from labrig.session.header import get_meter_identifier
from labrig.session.state import SessionState
from labrig.web.views.localization import UntranslatedView, View
from labrig.web.views.results import MAX_ROW_COUNT, build_points_view

_TREND_SAMPLE_COUNT = 20  # the latest samples, which classify a reading as settled or drifting
_MIN_TREND_SAMPLE_COUNT = 5


def build_session_view(session: RecordingSession) -> View:
    """Build the view of the current step, the saved values, and the results of each point."""
    state = session.state
    protocol = session.protocol
    points = list(state.points.values())[-MAX_ROW_COUNT:]
    try:
        result = session.get_result(brief=True)
        problem = None
    except InputError as error:
        result = None
        problem = error.message
    settings = _build_values_view(state.settings, protocol)
    zeros = _build_values_view(state.zeros, protocol)
    laps = {
        number: {"lap": {"series": series, "lap": lap}} for number, (series, lap) in state.get_lap_indices().items()
    }
    rows: list[View] = [
        {
            "number": point.number,
            "values": _build_values_view(point.readings, protocol),
            "excluded": point.exclusion and point.exclusion.reason,
            **laps.get(point.number, {}),
        }
        for point in points
    ]
    tables = [settings, zeros, *(row["values"] for row in rows)]
    changes = [*state.changes, *(point.exclusion for point in points if point.exclusion)]
    return {
        "id": state.lines[0]["session"],
        "title": protocol.title,
        "synthetic": state.header.synthetic,
        "alerts": [notice.message for notice in session.get_notices()],
        "steps": [{"title": step.definition.title, "once": step.definition.is_setup} for step in session.steps.steps],
        "step": _build_step_view(session.get_prompt(), state),
        "titles": {name: _get_field_title(name, session) for name in set().union(*tables)},
        "units": {unit: Message(unit) for unit in {unit for table in tables for _, unit in table.values()} if unit},
        "settings": settings,
        "zeros": zeros,
        "points": rows,
        "changes": [{"message": change.message, "reason": change.reason} for change in changes],
        "results": build_points_view(result) if result else None,
        "problem": problem,
    }


def build_plan_view(session: RecordingSession) -> View | None:
    """Build the plan for the session's instruments and settings, or return None if the model cannot predict them."""
    state = session.state
    protocol = session.protocol
    settings = {}
    for name, entry in dict(state.settings).items():
        if isinstance(entry, Entry):
            limit = math.nan if entry.value.limit is None else entry.value.limit
            settings[name] = format_given_value(entry.value.si, protocol.get_quantity(name), limit)
        elif entry:
            settings[name] = entry
    try:
        plan = build_plan(PlannedRig(protocol, reduce_run, None, settings, state.header.channel_bindings))
    except InputError:
        return None
    if plan.guessed_names:  # a prediction from guessed values would mislead
        return None
    advice_texts = [
        advice.text for outlook in plan.outlooks for advice in outlook.advice if advice.kind != "instrument"
    ]
    return {
        "lines": [plan.paragraphs[0], *advice_texts[:1]],
        "paragraphs": plan.paragraphs[1:],
        "figure": as_json(plan.chart) if plan.is_predicted else None,
    }


def build_advice_view(session: RecordingSession) -> str:
    """Return the advice on the last point."""
    result = session.get_result()
    return join_messages(build_point_advice(result, int(result.points.row_indices[-1])), " ") if result else ""


class LiveReadouts:
    """The live readings for one page, which receives each sample once."""

    def __init__(self, session: RecordingSession) -> None:
        self._session = session
        self._last_sent_times: dict[str, float] = {}  # by quantity

    def build_view(self) -> list[View]:
        return [self._build_readout(*item) for item in self._session.meter_set.get_live_channels().items()]

    def _build_readout(self, name: str, binding: ChannelBinding) -> View:
        meter = self._session.meter_set.meters[binding.meter]
        unit = binding.channel_spec.display_unit
        resolution = binding.channel_spec.si_resolution
        samples = meter.get_recent_samples(binding.channel)
        unsent = [sample for sample in samples if sample.monotonic_time > self._last_sent_times.get(name, -math.inf)]
        if unsent:
            self._last_sent_times[name] = unsent[-1].monotonic_time
        min_time = time.monotonic() - STALE_SAMPLE_SECONDS if meter.state == "live" else math.inf
        latest = [sample for sample in samples[-_TREND_SAMPLE_COUNT:] if sample.monotonic_time > min_time]
        value = latest[-1].value if latest else None
        format_spec = f"z.{max(0, math.ceil(-math.log10(resolution / unit.scale) - 1e-6))}f" if resolution else "z.5g"
        return {
            "key": f"{binding.meter}:{binding.channel}",
            "title": self._session.protocol.get_quantity(name).title,
            "meter": binding.meter,
            "instrument": get_meter_identifier(binding),
            "unit": unit.localizable_symbol,
            "step": resolution / unit.scale,
            "state": meter.state,
            "problem": meter.error_message,
            "value": None
            if value is None
            else FormattedNumber(format(unit.from_si(value), format_spec).replace("-", "−")),
            "trend": _classify_trend(latest, resolution),
            "samples": [
                (sample.monotonic_time, None if sample.value is None else unit.from_si(sample.value))
                for sample in unsent
            ],
        }


def _classify_trend(samples: list[Sample], resolution: float) -> str | None:
    if samples and samples[-1].value is None:
        return samples[-1].status
    values = [sample.value for sample in samples if sample.value is not None]
    if len(values) < _MIN_TREND_SAMPLE_COUNT:
        return None
    return "drifting" if has_drift(values, resolution) else "settled"


def _build_step_view(prompt: Prompt, state: SessionState) -> View:
    laps = state.draft.laps
    return {
        "position": prompt.position,
        "after": state.get_draft_line_id(),
        "started": state.get_draft_line_id(-len(laps)) if laps else None,  # the line that started the stopwatch
        "number": prompt.step_number,
        "kind": prompt.kind,
        "title": prompt.title,
        "say": prompt.instructions,
        "point": laps[0].number if laps else prompt.point_number,
        "series": prompt.series_number,
        "applying": prompt.step_numbers,
        "ways": [[_build_field_view(field, state.protocol) for field in fields] for fields in prompt.alternatives],
        "can_go_back": bool(state.undoable_seqs),
        "begun": bool(state.draft.line_seqs) and not laps,
    }


def _build_field_view(field: PromptField, protocol: CompiledProtocol) -> View:
    keys = "name", "kind", "title", "symbol", "hint", "default", "optional", "origin", "answer"
    is_reading = field.kind == "number" and protocol.has_reading(field.name)
    return {key: getattr(field, key) for key in keys} | {
        "unit": field.unit.localizable_symbol if field.unit else "",
        "signed": is_reading and not protocol.get_quantity(field.name).is_non_negative,
        "choices": [list(pair) for pair in zip(field.choices, field.choice_titles, strict=True)],
        "readout": f"{field.meter}:{field.channel}" if field.meter else None,
    }


def _build_values_view(values: EntryValues, protocol: CompiledProtocol) -> UntranslatedView:
    """Map each name to its value as typed, and the unit of a bare number. A skipped family is omitted."""
    view = UntranslatedView()
    for name, value in values.items():
        if isinstance(value, Entry):
            unit = value.value.unit
            view[name] = (
                value.text.removesuffix(unit.symbol).strip() or f"{unit.from_si(value.value.si):.6g}",
                unit.symbol,
            )
        elif name in protocol.tags:
            view[name] = value or "", None
        elif not (quantity := protocol.get_quantity(name)).numbered or quantity.counted_by:
            view[name] = "", quantity.unit.symbol
    return view


def _get_field_title(name: str, session: RecordingSession) -> str:
    protocol = session.protocol
    if definition := protocol.choices.get(name) or session.experiment.compound_inputs.get(name):
        return definition.title
    return TAG_TITLES.get(name, name) if name in protocol.tags else protocol.get_quantity(name).title
