"""Conversion of a Run whose rows are logs to a Run whose rows are points."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from labrig.core.diagnostics import Diagnostic, InputError, Location, add_error_location
from labrig.core.messages import Message
from labrig.model.quantities import split_member_name
from labrig.model.quantity_traits import get_traits, is_setup_quantity
from labrig.model.units import get_si_unit
from labrig.protocol.rig import find_binding
from labrig.runs.datum import is_datum_stated
from labrig.runs.run import Column, DataChange, Run, Samples, SeriesSegment, SeriesSummary
from labrig.timeseries import messages
from labrig.timeseries.clock import SeriesOptions, Span, parse_time_range
from labrig.timeseries.estimators import (
    Estimate,
    FallCurve,
    apply_median_filter,
    drop_held_samples,
    estimate_increase,
    estimate_mean,
    estimate_resolution,
    estimate_sigma,
    is_unsteady,
    reduce_for_plot,
    select_subsample,
)
from labrig.timeseries.falls import (
    Fall,
    estimate_tare,
    find_falls,
    is_outlet_level,
    is_significant_fall,
    is_zero_at_origin,
    measure_fall,
    split_at_time_steps,
)
from labrig.timeseries.signals import CUMULATIVE_QUANTITIES, Level, evaluate_level, evaluate_signals, get_logged_samples
from labrig.timeseries.steady import (
    add_short_plateaus,
    compute_intersection,
    compute_min_duration,
    detect_direction,
    find_constant_rate_spans,
    find_steady_spans,
)
from labrig.uncertainty.sources import Array, Indices, Mask

_MAX_MARKS = 12  # per fall
_MIN_SEGMENT_SAMPLES = 10  # needed to test a signal within one segment


@dataclass
class _Point:
    row: int  # the index of its log
    time: float  # within that log
    estimates: dict[str, Estimate]


class _PointExtractor:
    """Extracts the points of one log, and records its segments, spikes and diagnostics."""

    def __init__(self, run: Run, row: int, options: SeriesOptions) -> None:
        self.run = run
        self.row = row
        self.options = options
        self.points: list[_Point] = []
        self.segments: list[SeriesSegment] = []
        self.spikes: dict[str, list[tuple[Array, Array]]] = defaultdict(list)
        self.warnings: list[Diagnostic] = []
        self.errors: list[InputError] = []  # deferred, so that the log can still be plotted
        logged = get_logged_samples(run, row)
        if not logged:
            raise InputError(
                "no-samples",
                "nothing that was logged is left to use.",
                "Do not replace the logged quantities with constants.",
            )
        times = [samples.time for samples in logged.values()]
        self.sample_count = max(map(len, times))
        self.span = min(time[0] for time in times), max(time[-1] for time in times)
        self.selected_span = parse_time_range(options, self.span, run.logs[row].clock_origin)
        self.directions: dict[str, int] = {}
        if not run.protocol.laps:
            logged = {name: drop_held_samples(samples) for name, samples in logged.items()}
            self.directions = {name: detect_direction(logged[name]) for name in CUMULATIVE_QUANTITIES & logged.keys()}
        self.logged = logged
        self.selected = {name: samples.slice_by_time(*self.selected_span) for name, samples in logged.items()}
        self.has_samples = any(self.selected.values())
        self.resolutions = {name: estimate_resolution(samples.values) for name, samples in logged.items()}
        self.full_scales = {
            name: float(np.abs(apply_median_filter(select_subsample(samples.values, 500), 5)).max())
            for name, samples in logged.items()
        }
        self.level = evaluate_level(run, row, self.selected) if run.protocol.laps and self.has_samples else None
        self.falls = find_falls(self.level.samples) if self.level else []

    def extract_means(self) -> None:
        """Add one point for the selected span, or one for each steady segment."""
        signals = evaluate_signals(self.run, self.row, self.selected)
        signals = {name: samples for name, samples in signals.items() if not self._is_setup(name)} or signals
        if not self.options.steady:
            self._add_mean_point(self.selected_span, signals)
            if names := [name for name in signals if name not in CUMULATIVE_QUANTITIES and is_unsteady(signals[name])]:
                self.errors.append(messages.create_unsteady_error(names, self.selected_span))
            return
        spans = self._find_steady_spans(signals)
        stuck_spans = self._find_stuck_spans(spans, signals)
        for span in spans:
            if span in stuck_spans:
                self._exclude_span(*span, messages.STUCK)
            else:
                self._add_mean_point(span, signals)
        self._check_gaps()

    def _is_setup(self, name: str) -> bool:
        protocol = self.run.protocol
        is_optional_reading = name in protocol.readings and name not in protocol.required_inputs
        return protocol.has_quantity(name) and is_setup_quantity(protocol.get_quantity(name), is_optional_reading)

    def _exclude_span(self, start: float, end: float, label: str) -> None:
        self.segments.append(SeriesSegment(start, end, False, label))

    def _find_steady_spans(self, signals: dict[str, Samples]) -> list[Span]:
        """Intersect the steady spans of `signals`, skipping those that are sampled too slowly to resolve them."""
        if not signals:
            return []
        spans = [self.selected_span]
        max_count = max(map(len, signals.values()))
        steady_spans: dict[str, list[Span]] = {}
        for name, samples in sorted(signals.items(), key=lambda item: -len(item[1])):
            is_slow = len(samples) < max_count / 2
            if is_slow and spans and np.median(np.diff(samples.time.searchsorted(spans))) < _MIN_SEGMENT_SAMPLES:
                continue
            steady_spans[name] = (
                find_constant_rate_spans(samples)
                if name in CUMULATIVE_QUANTITIES
                else find_steady_spans(samples.time, samples.values)
            )
            spans = compute_intersection(spans, steady_spans[name])
        spans = [(start, end) for start, end in spans if end - start >= compute_min_duration(self.selected_span) / 2]
        return add_short_plateaus(spans, signals, steady_spans) if CUMULATIVE_QUANTITIES.isdisjoint(signals) else spans

    def _check_gaps(self) -> None:
        """Warn of gaps that are long enough for another steady segment and its transition."""
        used = [(segment.start, segment.end) for segment in self.segments if segment.used]
        if not used:
            return
        gaps = [(segment.start, segment.end) for segment in self._list_segments() if segment.what == messages.CHANGING]
        duration = float(np.median(np.diff(used)))
        transition = min([duration, *(end - start for start, end in gaps if used[0][0] < start < used[-1][0])])
        if long_gaps := [(start, end) for start, end in gaps if end - start > duration + transition]:
            self.warnings.append(messages.create_gap_warning(long_gaps))

    def _find_stuck_spans(self, spans: list[Span], signals: dict[str, Samples]) -> set[Span]:
        """Return the spans in which a sensor is constant, although it has noise at a lower reading."""
        result: set[Span] = set()
        for name in sorted(signals.keys() & self.logged.keys() - CUMULATIVE_QUANTITIES):
            constant_levels = {}
            min_noisy_level = np.inf
            for span in spans:
                values = self.logged[name].slice_by_time(*span).values[:500]
                if len(values) < _MIN_SEGMENT_SAMPLES:
                    continue
                if not np.ptp(values):
                    constant_levels[span] = abs(values[0])
                elif estimate_sigma(np.diff(values, 2)) > 3 * self.resolutions[name]:
                    min_noisy_level = min(min_noisy_level, abs(values[0]))
            if stuck_spans := [span for span, level in constant_levels.items() if level > min_noisy_level]:
                self.warnings.append(messages.create_stuck_sensor_warning(name, stuck_spans))
                result.update(stuck_spans)
        return result

    def _add_mean_point(self, span: Span, signals: dict[str, Samples]) -> None:
        estimates = {name: self._estimate_quantity(name, span) for name in self.logged}
        if any(math.isnan(estimate.value) for estimate in estimates.values()):
            return
        if not CUMULATIVE_QUANTITIES.isdisjoint(estimates):
            estimates["time"] = Estimate(span[1] - span[0])
        zero_names = [name for name in signals if name in estimates and self._is_zero(name, span, estimates[name])]
        zero_flows = {name: Estimate(0.0) for name in zero_names if get_traits(name).measures == "flow"}
        flow_input = self.run.protocol.inputs.get("flow")
        needs_flow = not (flow_input and flow_input.zero == "keep")  # a pump's shut-off is a point
        if self.options.steady and zero_names and (len(zero_names) == len(signals) or (needs_flow and zero_flows)):
            self._exclude_span(*span, messages.NO_FLOW)
            return
        self.points.append(_Point(self.row, span[0], estimates | zero_flows))
        self.segments.append(SeriesSegment(*span, True, messages.STEADY if self.options.steady else messages.SELECTED))
        if drifting_names := [name for name in estimates if estimates[name].is_drifting]:
            self.warnings.append(messages.create_drift_warning(drifting_names, span))

    def _estimate_quantity(self, name: str, span: Span) -> Estimate:
        """Return the mean or the increase in `span`. A setup quantity with no sample in `span` is interpolated."""
        logged = self.logged[name]
        samples = logged.slice_by_time(*span)
        if not samples:
            value = float(np.interp(sum(span) / 2, logged.time, logged.values))
            return Estimate(value if self._is_setup(name) else math.nan)
        if name in CUMULATIVE_QUANTITIES:
            estimate, spikes = estimate_increase(samples, self.resolutions[name], span[1] - span[0])
            estimate = replace(estimate, value=estimate.value * self.directions.get(name, 1))
        else:
            estimate, spikes = estimate_mean(samples, self.resolutions[name])
        self._record_spikes(name, samples, spikes)
        return estimate

    def _is_zero(self, name: str, span: Span, estimate: Estimate) -> bool:
        """Whether `estimate` is small relative to full scale and within the noise, or negligible."""
        magnitude = abs(estimate.value)
        resolution = self.resolutions[name]
        full_scale = self.full_scales[name]
        if name in CUMULATIVE_QUANTITIES:
            return magnitude <= 4 * estimate.error + 2 * resolution
        if magnitude > 0.1 * full_scale:
            return False
        noise = estimate_sigma(self.logged[name].slice_by_time(*span).values - estimate.value)
        return magnitude <= max(2 * noise, resolution, 0.002 * full_scale)

    def extract_marks(self, level: Level, reference_size: tuple[int, float]) -> None:
        """Add the marks of each fall that is significant relative to `reference_size` (sample count, height)."""
        falls = [fall for fall in self.falls if is_significant_fall(fall, level.samples, *reference_size)]
        end = self.selected_span[0]
        resolution = estimate_resolution(level.samples.values)
        for fall in falls:
            filling_start, filling_end = fall.filling
            tare_start = self.span[0]
            if filling_end > filling_start:
                self._exclude_span(end, filling_start, messages.WAITING)
                self._exclude_span(*fall.filling, messages.FILLING)
                end = tare_start = filling_end
            self._exclude_span(end, fall.spans[0][0], messages.WAITING)
            name = level.cumulative_name
            tares = {name: self._determine_tare(name, tare_start, fall)} if name else {}
            spans, time_steps = split_at_time_steps(level.samples, fall.spans, resolution)
            for step in time_steps:
                self._exclude_span(*step.span, messages.describe_time_step(step))
            marks = None
            for span in spans:
                marks = self._add_marks(span, level.sources, tares)
            tail_start = fall.spans[-1][1]
            end = min([self.selected_span[1], *(other.filling[0] for other in falls if other.filling[0] >= tail_start)])
            self._exclude_span(tail_start, end, messages.TAIL)
            if not level.is_head or not marks or fall.rest_level is None or is_datum_stated(self.run, self.row):
                continue
            if is_outlet_level(fall.rest_level, marks):
                self.errors.append(messages.create_rest_level_error(self.run, fall.rest_level, level.samples.unit))

    def _determine_tare(self, name: str, start: float, fall: Fall) -> float:
        """Return the stable reading between `start` and `fall`, or 0. An unexplained offset is an error."""
        samples = self.logged[name]
        resolution = self.resolutions[name]
        (fall_start, fall_end) = fall.spans[0]
        before = samples.slice_by_time(start, fall_start)
        rising = samples.slice_by_time(fall_start, fall_end)
        tare, is_stable = estimate_tare(before.values, rising.values, resolution)
        if tare and is_stable:
            self.warnings.append(messages.create_tare_warning(name, tare, samples.unit))
            return tare
        if tare and not is_zero_at_origin(samples.slice_by_time(start, fall_end), resolution):
            self.errors.append(messages.create_missing_tare_error(name, tare, samples.unit))
        return 0.0

    def _add_marks(self, span: Span, sources: list[str], tares: dict[str, float]) -> Samples | None:
        """Add as many marks in `span` as keep the level strictly decreasing, and return their levels."""
        samples = {name: self.logged[name].slice_by_time(*span) for name in sources}
        if min(map(len, samples.values())) < 2:
            return None
        curves = {name: FallCurve(samples[name], self.resolutions[name]) for name in sources}
        primary_curve = curves[sources[0]]
        for count in range(min(_MAX_MARKS, len(primary_curve.time)), 1, -1):
            edges, centres = primary_curve.compute_bins(count)
            marks = {name: curve.estimate_marks(edges, centres) for name, curve in curves.items()}
            means = {
                name: replace(samples[name], time=centres, values=np.array([mark.value for mark in marks[name]]))
                for name in sources
            }
            level = evaluate_level(self.run, self.row, means)
            if level and len(centres) > 1 and (np.diff(level.samples.values) < 0).all():
                break
        else:
            return None
        shared = {name: self._estimate_quantity(name, span) for name in self.logged if name not in marks}
        for index, time in enumerate(centres.tolist()):
            estimates = {
                name: replace(values[index], value=values[index].value - tares.get(name, 0))
                for name, values in marks.items()
            }
            self.points.append(_Point(self.row, time, shared | estimates | {"time": Estimate(time - centres[0])}))
        for name, curve in curves.items():
            self._record_spikes(name, samples[name], curve.spikes)
        self.segments.append(SeriesSegment(*span, True, messages.FALLING))
        return level.samples

    def _record_spikes(self, name: str, samples: Samples, spikes: Mask) -> None:
        if spikes.any():
            self.spikes[name].append((samples.time[spikes], samples.values[spikes]))

    def build_summary(self) -> SeriesSummary:
        spikes = {}
        spike_count = 0
        for name, chunks in self.spikes.items():
            time, values = np.hstack(chunks)
            spikes[name] = reduce_for_plot(Samples(time, values, self.logged[name].unit))
            spike_count += len(time)
        return SeriesSummary(
            self.run.tags["label"][self.row] if "label" in self.run.tags else "",
            {name: reduce_for_plot(samples) for name, samples in self.logged.items()},
            self.sample_count,
            self._list_segments(),
            spikes,
            spike_count,
        )

    def _list_segments(self) -> list[SeriesSegment]:
        """Return the recorded segments and the gaps between them, which together cover the log."""
        gap_label = messages.UNEVEN if self.run.protocol.laps else messages.CHANGING
        (start, end) = self.span
        segments = [SeriesSegment(start, min(self.selected_span[0], end), False, messages.NOT_SELECTED)]
        last = SeriesSegment(max(self.selected_span), end, False, messages.NOT_SELECTED)
        for segment in [*sorted(self.segments, key=lambda segment: segment.start), last]:
            segments += [SeriesSegment(segments[-1].end, min(segment.start, end), False, gap_label), segment]
        return [
            replace(segment, start=float(segment.start), end=float(segment.end))
            for segment in segments
            if segment.end > segment.start
        ]


def summarize_series(run: Run, options: SeriesOptions) -> list[SeriesSummary]:
    """Return the segments of each log, even if `convert_logs_to_points` would reject them."""
    return [extractor.build_summary() for extractor in _run_extractors(run, options)]


def convert_logs_to_points(run: Run, options: SeriesOptions) -> Run:
    """Return `run` with points instead of logs. A run without logs is returned unchanged."""
    if not run.logs:
        return run
    extractors = _run_extractors(run, options)
    points = [*extractor.points for extractor in extractors]
    with add_error_location(Location(run.source)):
        for extractor in extractors:
            if extractor.errors:
                raise extractor.errors[0]
        if not points:
            has_samples = any(extractor.has_samples for extractor in extractors)
            raise messages.create_no_points_error(run, options, extractors[0].span, has_samples)
    rows = np.array([point.row for point in points], np.intp)
    cache: dict[int, Column] = {}
    columns = {name: _select_rows(column, rows, cache) for name, column in run.columns.items()}
    bindings = dict(run.channel_bindings)
    for name in dict.fromkeys(*point.estimates for point in points):
        columns[name] = _build_column(name, columns.get(name), points, run)
        binding = find_binding(bindings, name)
        # A protocol's default stopwatch or piezometer models manual reading errors, which a logger does not have.
        if binding and not binding.named and not binding.channel_spec.accuracy:
            bindings.pop(name, None)
            bindings.pop(split_member_name(name)[0], None)
    summaries = [extractor.build_summary() for extractor in extractors]
    changes = [DataChange("note", messages.describe_summary(summary, len(summaries) > 1)) for summary in summaries]
    if "time" in points[0].estimates and "time" not in bindings:
        columns["time"] = replace(columns["time"], limits=np.zeros(len(points)))
        changes.append(DataChange("note", Message("The logger's clock is taken as exact.")))
    warnings = [*extractor.warnings for extractor in extractors]
    return replace(
        run,
        row_numbers=[_find_row_number(run, point, number) for number, point in enumerate(points, 1)],
        columns=columns,
        channel_bindings=bindings,
        tags={name: [texts[point.row] for point in points] for name, texts in run.tags.items()},
        formulas=[replace(entry, rows=None if entry.rows is None else entry.rows[rows]) for entry in run.formulas],
        changes=run.changes + changes,
        warnings=run.warnings + messages.truncate_warnings(warnings),
        logs=[],
        series=summaries,
    )


def _run_extractors(run: Run, options: SeriesOptions) -> list[_PointExtractor]:
    """Extract the points of each log. The reference fall is the one with most samples among logs with equal tags."""
    with add_error_location(Location(run.source)), np.errstate(all="ignore"):
        extractors = [_PointExtractor(run, row, options) for row in range(len(run))]
        groups: dict[tuple[str, ...], list[_PointExtractor]] = defaultdict(list)
        for extractor in extractors:
            groups[tuple(texts[extractor.row] for texts in run.tags.values())].append(extractor)
        for group in groups.values():
            sizes = [measure_fall(fall, log.level.samples) for log in group if log.level for fall in log.falls]
            reference_size = max(sizes, key=lambda size: size[0], default=(0, 0.0))
            for extractor in group:
                if extractor.level:
                    extractor.extract_marks(extractor.level, reference_size)
                elif extractor.has_samples and not run.protocol.laps:
                    extractor.extract_means()
    return extractors


def _select_rows(column: Column, rows: Indices, cache: dict[int, Column]) -> Column:
    """Index `column` by `rows`. `cache` preserves the identity of columns that several others refer to."""
    if id(column) not in cache:
        inherited = column.inherited
        cache[id(column)] = replace(
            column,
            values=column.values[rows],
            reading_indices=column.reading_indices[rows],
            limits=None if column.limits is None else column.limits[rows],
            bursts={index: burst for index, burst in column.bursts.items() if index in column.reading_indices[rows]},
            zero=column.zero and _select_rows(column.zero, rows, cache),
            inherited=inherited and (_select_rows(inherited[0], rows, cache), inherited[1][rows]),
        )
    return cache[id(column)]


def _build_column(name: str, column: Column | None, points: list[_Point], run: Run) -> Column:
    """Write the estimates of `name` into a copy of `column`. Points that share an Estimate share one reading."""
    column = column or Column(np.full(len(points), np.nan), get_si_unit("time"), np.zeros(len(points), np.intp))
    values, errors, dofs, limits = np.full((4, len(points)), [[np.nan], [0], [np.inf], [np.nan]])
    values[:] = column.values
    if column.limits is not None:
        limits[:] = column.limits
    keys: list[object] = [(index,) for index in column.reading_indices.tolist()]
    for index, point in enumerate(points):
        if estimate := point.estimates.get(name):
            samples = run.logs[point.row].samples.get(name)
            absolute, relative = samples.limit if samples and samples.limit else (np.nan, 0)
            values[index], errors[index], dofs[index] = estimate.value, estimate.error, estimate.dof
            limits[index], keys[index] = absolute + relative * abs(estimate.value), id(estimate)
    reading_indices: dict[object, int] = {}
    return replace(
        column,
        values=values,
        reading_indices=np.array([reading_indices.setdefault(key, len(reading_indices)) for key in keys], np.intp),
        limits=None if np.isnan(limits).all() else limits,
        bursts={},
        noise=(errors, dofs),
    )


def _find_row_number(run: Run, point: _Point, default: int) -> int:
    """Return the number of the file row at the time of `point`."""
    rows = run.logs[point.row].rows
    return int(rows[1].take(rows[0].searchsorted(point.time), mode="clip")) if rows else default
