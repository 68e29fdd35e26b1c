"""Segment labels, notes, warnings and errors of the conversion of a series to points."""

from collections import defaultdict
from collections.abc import Sequence

from labrig.core.diagnostics import Diagnostic, InputError, Severity
from labrig.core.fixes import PLACEHOLDER, AddFormula, MapColumn, SetOption
from labrig.core.messages import FormattedNumber, Message, join_messages
from labrig.model.units import Unit
from labrig.runs.datum import create_missing_datum_error
from labrig.runs.run import Run, SeriesSummary
from labrig.timeseries.clock import SeriesOptions, Span
from labrig.timeseries.falls import TimeStep
from labrig.timeseries.steady import MAX_DRIFT, MIN_STEADY_SECONDS

STEADY = Message("steady")
FALLING = Message("falling")
SELECTED = Message("chosen")
NOT_SELECTED = Message("not chosen")
CHANGING = Message("changing")
NO_FLOW = Message("no flow")
FILLING = Message("filling")
WAITING = Message("waiting")
TAIL = Message("end of the fall")
STUCK = Message("sensor stuck")
UNEVEN = Message("no even fall")

_MAX_LISTED_ITEMS = 8
_RANGE_OPTIONS = tuple(SetOption(name, PLACEHOLDER) for name in ("from", "to", "plot"))
_SELECT_RANGE_REMEDY = Message("Look at the plot of the log, and choose a part whose mean is the point.")


def describe_summary(summary: SeriesSummary, include_label: bool) -> Message:
    """Describe the used and the excluded segments of a series."""
    groups: dict[tuple[bool, str], list[Span]] = defaultdict(list)
    for segment in summary.stretches:
        groups[segment.used, segment.what].append((segment.start, segment.end))
    used: list[Message] = []
    excluded: list[Message] = []
    for (is_used, label), spans in groups.items():
        (used if is_used else excluded).append(Message("{spans} ({what})", spans=_format_spans(spans), what=label))
    if summary.spike_count:
        excluded.append(Message("spikes ({count})", count=summary.spike_count))
    count = summary.sample_count
    if used:
        message = Message(
            "Of a series of {count} samples, this is used: {used}.", count=count, used=join_messages(used, "; ")
        )
    else:
        message = Message("Of a series of {count} samples, nothing is used.", count=count)
    if excluded:
        message = join_messages(
            [message, Message("Left out: {stretches}.", stretches=join_messages(excluded, "; "))], " "
        )
    return join_messages([summary.label, message], ": ") if include_label and summary.label else message


def _format_span(span: Span) -> Message:
    """Format `span` with enough decimals to distinguish its ends."""
    duration = span[1] - span[0]
    decimals = 1 if duration >= 0.5 else 3 if duration >= 0.005 else 6
    start, end = (FormattedNumber(f"{time:.{decimals}f}") for time in span)
    return Message("{start} to {end} s", start=start, end=end)


def _format_spans(spans: Sequence[Span]) -> Message:
    text = join_messages(map(_format_span, spans[:_MAX_LISTED_ITEMS]))
    omitted_count = len(spans) - _MAX_LISTED_ITEMS
    return Message("{rows} and {count} more", rows=text, count=omitted_count) if omitted_count > 0 else text


def describe_time_step(step: TimeStep) -> Message:
    delay = abs(step.delay)
    seconds = FormattedNumber(format(delay, ".2g" if delay < 10 else ".0f"))
    if step.cause == "clock":
        return Message("clock step of {seconds} s", seconds=seconds)
    if step.cause == "pause":
        return Message("pause of {seconds} s", seconds=seconds)
    return Message("level jump or clock step of {seconds} s", seconds=seconds)


def create_drift_warning(names: Sequence[str], span: Span) -> Diagnostic:
    return Diagnostic(
        "drift",
        Message(
            "From {span}, this was still drifting: {names}. Its mean is used, and the drift counts as scatter.",
            span=_format_span(span),
            names=", ".join(names),
        ),
    )


def create_tare_warning(name: str, tare: float, unit: Unit) -> Diagnostic:
    return Diagnostic(
        "tare",
        Message(
            "{name} stood at {tare} before the flow began, and counts from there.",
            name=name,
            tare=unit.format_value(float(f"{tare:.4g}")),
        ),
    )


def create_gap_warning(spans: Sequence[Span]) -> Diagnostic:
    cause = Message("No point comes from {spans}, though there was time for one.", spans=_format_spans(spans))
    return Diagnostic("not-steady", cause, _SELECT_RANGE_REMEDY, alternatives=_RANGE_OPTIONS)


def create_stuck_sensor_warning(name: str, spans: Sequence[Span]) -> Diagnostic:
    cause = Message(
        "{name} has noise elsewhere, but does not change at all from {spans}. Its sensor may be stuck or beyond its "
        "range. Those stretches are left out.",
        name=name,
        spans=_format_spans(spans),
    )
    return Diagnostic("stuck-sensor", cause, severity=Severity.CRITICAL_WARNING)


def truncate_warnings(warnings: Sequence[Diagnostic]) -> list[Diagnostic]:
    """Return the first distinct `warnings`, followed by a count of the omitted ones."""
    distinct = list(dict.fromkeys(warnings))
    if omitted := distinct[_MAX_LISTED_ITEMS:]:
        message = Message("There are {count} more warnings like these.", count=len(omitted))
        distinct[_MAX_LISTED_ITEMS:] = [Diagnostic(omitted[0].code, message)]
    return distinct


def create_unsteady_error(names: Sequence[str], span: Span) -> InputError:
    return InputError(
        "unsteady-part",
        "from {span}, this changes too much for its mean to be one point: {names}.",
        "Make a point of each steady stretch, or choose a level part on the plot of the log.",
        fixes=[SetOption("steady")],
        alternatives=_RANGE_OPTIONS,
        span=_format_span(span),
        names=", ".join(names),
    )


def create_rest_level_error(run: Run, level: float, unit: Unit) -> InputError:
    return create_missing_datum_error(
        run,
        Message(
            "the level slows and comes to rest at {level}, not at 0, so the heads may not count from the outlet.",
            level=unit.format_value(float(f"{level:.2g}")),
        ),
    )


def create_missing_tare_error(name: str, first_value: float, unit: Unit) -> InputError:
    return InputError(
        "missing-tare",
        "{name} is already {first} when the flow is first logged. That may be the vessel, or water that was collected "
        "earlier.",
        "Subtract what it read when the level was at its start, even if that is 0.",
        fixes=[MapColumn(name, "gross", unit.symbol), AddFormula(name, f"gross - {PLACEHOLDER} [{unit.symbol}]")],
        name=name,
        first=unit.format_value(float(f"{first_value:.4g}")),
    )


def create_no_points_error(run: Run, options: SeriesOptions, span: Span, has_samples: bool) -> InputError:
    if not has_samples:
        return InputError(
            "no-samples",
            "no sample lies in the selected part.",
            "The series runs from {span}.",
            span=_format_span(span),
        )
    if run.protocol.laps:
        return InputError(
            "no-fall",
            "the level never falls evenly by more than its noise.",
            "Look at the plot of the log. If a sensor above the water logged its distance, read that column under a "
            "new name, and subtract it from the sensor's height.",
            alternatives=[
                SetOption("plot", PLACEHOLDER),
                MapColumn(PLACEHOLDER, "gap", PLACEHOLDER),
                AddFormula("head", f"{PLACEHOLDER} [cm] - gap"),
            ],
        )
    if not options.steady:
        return InputError("no-samples", "a logged quantity has no sample in this part.", "Choose a longer one.")
    return InputError(
        "no-steady-stretch",
        "the series has no steady stretch: none of {seconds:g} s in which every reading drifts by less than {drift:g} "
        "%.",
        _SELECT_RANGE_REMEDY,
        alternatives=_RANGE_OPTIONS,
        seconds=MIN_STEADY_SECONDS,
        drift=100 * MAX_DRIFT,
    )
