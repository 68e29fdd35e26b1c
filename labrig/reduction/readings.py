"""Convert readings to uncertain inputs: apply calibration and zero, attach every error source, and check them."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from datetime import date
from itertools import pairwise

import numpy as np

from labrig.core.diagnostics import InputError, Location, add_error_location
from labrig.core.messages import Identifier, Message, join_messages
from labrig.model.quantities import Quantity
from labrig.model.resolution import infer_resolution
from labrig.model.units import Unit
from labrig.protocol.rig import ChannelBinding, find_binding
from labrig.reduction.evaluation_table import EvaluationTable
from labrig.runs.run import Column, DataChange, Run
from labrig.uncertainty.components import Components, ComponentsBySource
from labrig.uncertainty.scatter import compute_type_a_uncertainty
from labrig.uncertainty.sources import SQRT_3, Array, ErrorSource, Indices, Mask
from labrig.uncertainty.uncertain import Uncertain, select_where

type SharedErrorSources = dict[object, ErrorSource]  # shared between quantities, and between the runs on one pipe

_MIN_GEOMETRY_DIGITS = 3  # bores of 12 and 17 mm are nominal sizes
_MAX_SHARED_VALUE_COUNT = 20  # distinct values of one geometry quantity that get a shared error source each

_MAX_MEMBER_COUNT = 200


def build_uncertain_inputs(run: Run, shared: SharedErrorSources) -> dict[str, Uncertain]:
    """Return each column of `run` as calibrated, zeroed values with their errors. New sources are added to `shared`."""
    inputs = {}
    resolutions = find_coarse_resolutions(run)
    zeros: dict[int, Uncertain] = {}  # one zero may serve a whole family, and is then one input

    def get_zero_value(zero: Column, quantity: Quantity, binding: ChannelBinding | None) -> Uncertain:
        if id(zero) not in zeros:
            # A meter's accuracy is specified after zeroing, so the zero has only its reading errors.
            name = Message("{name} (zero)", name=run.protocol.get_identifier(zero.heading or quantity.name))
            value = Uncertain(zero.values, _build_reading_errors(quantity, name, zero, binding, shared))
            if zero.inherited:
                family_zero, mask = zero.inherited
                value = select_where(mask, get_zero_value(family_zero, quantity, binding), value)
            zeros[id(zero)] = value
        return zeros[id(zero)]

    for name, column in run.columns.items():
        quantity = run.protocol.get_quantity(name)
        binding = find_binding(run.channel_bindings, name)
        errors = _build_reading_errors(quantity, quantity.identifier, column, binding, shared, resolutions.get(name, 0))
        if binding:
            errors |= _build_accuracy_errors(column, binding, shared)
        incomplete_mask = find_rows_without_uncertainty(quantity, column, binding)
        inputs[name] = value = _apply_calibration(Uncertain(column.values, errors, None, incomplete_mask), binding)
        if column.zero:
            zero_value = _apply_calibration(get_zero_value(column.zero, quantity, binding), binding)
            inputs[name] = select_where(column.zero.present_mask, value - zero_value, value)
    return inputs


def get_instrument_mask(column: Column, binding: ChannelBinding) -> Mask:
    """Return the rows that use the channel spec of `binding`. A stated ± replaces that of a default instrument."""
    return column.present_mask if binding.named else column.missing_limit_mask


def find_rows_without_uncertainty(quantity: Quantity, column: Column, binding: ChannelBinding | None) -> Mask | None:
    """Return the rows with no ± and no instrument spec, or None if there are none. Exact quantities need neither."""
    if quantity.whole or quantity.exact or (binding and _has_error_spec(binding)):
        return None
    return column.missing_limit_mask if column.missing_limit_mask.any() else None


def find_coarse_resolutions(run: Run) -> dict[str, float]:
    """Return the resolution in SI of each column that was read more coarsely than its default instrument allows.

    The members of a numbered family are analysed together, since one scale serves them all.
    """
    families: dict[tuple[str, Unit], list[tuple[str, Array, ChannelBinding]]] = defaultdict(list)
    for name, column in run.columns.items():
        binding = find_binding(run.channel_bindings, name)
        values = column.values[column.missing_limit_mask]
        if binding and not binding.named and column.padded_decimals is not None and len(values):
            families[run.protocol.get_family(name).name, column.unit].append((name, values, binding))
    resolutions = {}
    for (family, unit), members in families.items():
        resolution = unit.scale * infer_resolution(
            unit.from_si(np.concatenate([values for _, values, _ in members])),
            max(run.columns[name].padded_decimals or 0 for name, *_ in members),
            min_digits=_MIN_GEOMETRY_DIGITS if run.protocol.get_quantity(family).geometry else 1,
        )
        for name, values, binding in members:
            spec, nonzero = binding.channel_spec, values[values != 0]  # a limit relative to the reading is 0 at 0
            limits = np.hypot(spec.compute_accuracy_limit(nonzero), spec.compute_reading_error(nonzero))
            if np.any(resolution / 2 > limits * (1 + 1e-9)) and len(nonzero):
                resolutions[name] = resolution
    return resolutions


def check_readings(table: EvaluationTable) -> None:
    """Check the readings and their instruments before the calculation. `table` has all the rows of the run."""
    run = table.run
    for name, column in run.columns.items():
        if table.values[name].incomplete_mask.any():
            table.notes.names_without_uncertainty.append(name)
        binding = find_binding(run.channel_bindings, name)
        if column.zero or (binding and binding.calibration):
            check_value_bounds(table, name, Message("after its zero and calibration"))
        if binding and get_instrument_mask(column, binding).any():
            _check_instrument(table, name, binding)


def check_value_bounds(table: EvaluationTable, name: str, explanation: str) -> None:
    """Reject a value of `name` outside its bounds. `explanation` says which correction or formula produced it."""
    quantity = table.run.protocol.get_quantity(name)
    values = table.get_nominal_values(name)
    mask = (values <= quantity.above) | (values < quantity.least) | (values > quantity.most)
    if mask.any():
        with add_error_location(table.get_location(mask, name) | Location(details=(explanation,))):
            quantity.check_bounds(float(values[mask][0]), table.get_unit(name))


def check_used_readings(
    table: EvaluationTable, result_names: Collection[str], referenced_names: Collection[str]
) -> None:
    """Warn of unused readings, and of results that depend on a reading with no uncertainty."""
    run = table.run
    used_names = table.notes.used_names
    used_names.update(result_names)
    for name in dict.fromkeys([*run.columns, *(run_formula.name for run_formula in run.formulas)]):
        is_empty = name in run.columns and not run.columns[name].present_mask.any()
        if name not in used_names and name not in referenced_names and not is_empty:
            cause = Message(
                "{name} is given, but this calculation does not use it.", name=run.protocol.get_identifier(name)
            )
            table.add_warning("unused-column", cause)
    if any(table.values[name].lower_bound.any() for name in result_names):
        cause = Message(
            "The uncertainties are lower bounds, as these readings have no ± and no instrument: {names}.",
            names=join_messages(find_readings_without_uncertainty([table])),
        )
        remedy = Message("Write a ± after the value or in the header, or ± 0 for an exact one.")
        table.add_warning("uncertainty-incomplete", cause, remedy=remedy)


def find_readings_without_uncertainty(tables: Sequence[EvaluationTable]) -> list[Identifier]:
    """Return the readings that results depend on and that have no ± and no instrument."""
    families = (
        table.run.protocol.get_family(name).identifier
        for table in tables
        for name in table.notes.names_without_uncertainty
        if name in table.notes.used_names
    )
    return list(dict.fromkeys(families))


def collect_assumptions(tables: Sequence[EvaluationTable]) -> list[str]:
    """List the assumptions of `tables`, then their default instruments, resolutions and readings taken as exact."""
    families_by_meter: dict[str, list[str]] = defaultdict(list)
    resolution_notes = []
    for table in tables:
        resolutions = find_coarse_resolutions(table.run)
        for name, column in table.run.columns.items():
            binding = find_binding(table.run.channel_bindings, name)
            family = table.run.protocol.get_family(name)
            if name in table.notes.used_names and binding and not binding.named and column.missing_limit_mask.any():
                families_by_meter[_get_meter_identifier(binding)].append(family.identifier)
                if name in resolutions:
                    resolution_notes.append(_describe_resolution(family, column.unit, resolutions[name]))
    assumptions = [*table.notes.assumptions for table in tables]
    if families_by_meter:
        instruments = (
            Message("{meter} ({names})", meter=meter, names=join_messages(dict.fromkeys(families)))
            for meter, families in families_by_meter.items()
        )
        assumptions.append(Message("Default instruments: {instruments}.", instruments=join_messages(instruments, "; ")))
    assumptions += resolution_notes
    if exact_names := join_messages(find_readings_without_uncertainty(tables)):
        assumptions.append(Message("Taken as exact, having no ± and no instrument: {names}.", names=exact_names))
    return list(dict.fromkeys(assumptions))


def _describe_resolution(quantity: Quantity, unit: Unit, resolution: float) -> Message:
    unit = replace(unit, offset=0.0)  # a temperature difference has no offset
    return Message(
        "{name} was read to {resolution}, so each reading has a limit of error of ±{limit}, "
        "more than its default instrument's.",
        name=quantity.identifier,
        resolution=unit.format_value(resolution),
        limit=unit.format_value(resolution / 2),
    )


def _get_meter_identifier(binding: ChannelBinding) -> Identifier:
    return Identifier(binding.meter, binding.instrument.title)


def _has_error_spec(binding: ChannelBinding) -> bool:
    spec = binding.channel_spec
    calibration = binding.calibration
    return bool(spec.accuracy or spec.reading or (calibration and calibration.uncertainty))


def _check_instrument(table: EvaluationTable, name: str, binding: ChannelBinding) -> None:
    """Warn of an overdue calibration, a missing accuracy spec, and readings outside the instrument's range."""
    run = table.run
    column = table.run.columns[name]
    meter = _get_meter_identifier(binding)
    spec = binding.channel_spec
    due_date = binding.calibration and binding.calibration.due
    if due_date and due_date < (run.recording_date or date.today()):
        cause = Message("The calibration of {meter} was due on {date}.", meter=meter, date=due_date)
        table.add_warning("calibration-due", cause)
    if not _has_error_spec(binding) and column.limits is None:
        cause = Message("{meter} has no accuracy figures, so the uncertainties are too small.", meter=meter)
        table.add_warning("no-accuracy", cause, remedy=Message("Give them in a rig file."))
    mask = get_instrument_mask(column, binding) & spec.is_out_of_range(column.values)
    if mask.any():
        low, high = map(spec.display_unit.format_value, spec.bounds)
        cause = Message(
            "{name} is outside the range of {meter}, {low} to {high}.",
            name=run.protocol.get_identifier(name),
            meter=meter,
            low=low,
            high=high,
        )
        table.add_warning(
            "instrument-range", cause, mask, remedy=Message("Check the unit, or name the real instrument.")
        )


def _apply_calibration(reading: Uncertain, binding: ChannelBinding | None) -> Uncertain:
    if not binding or not binding.calibration:
        return reading
    return reading * binding.calibration.scale + binding.calibration.parse_offset(binding.channel_spec)


def _build_accuracy_errors(column: Column, binding: ChannelBinding, shared: SharedErrorSources) -> ComponentsBySource:
    """Build the one error that all readings of a channel share, with its magnitude at each reading."""
    name = f"{binding.meter}.{binding.channel}"
    calibration = binding.calibration
    meter = _get_meter_identifier(binding)
    if calibration and calibration.uncertainty:
        absolute, relative = calibration.parse_uncertainty(binding.channel_spec)
        coverage = calibration.coverage_factor
        title = Message("{meter}: calibration", meter=meter)
        u = (absolute + relative * np.abs(column.values)) / coverage / calibration.scale
        source = ErrorSource(f"{name}:calibration", distribution="normal", coverage=coverage, title=title, remedy=meter)
    else:
        u = binding.channel_spec.compute_accuracy_limit(column.values) / SQRT_3
        source = ErrorSource(f"{name}:accuracy", title=Message("{meter}: accuracy", meter=meter), remedy=meter)
    return _build_components(shared.setdefault(source.name, source), u * get_instrument_mask(column, binding))


def _build_reading_errors(
    quantity: Quantity,
    name: str,
    column: Column,
    binding: ChannelBinding | None,
    shared: SharedErrorSources,
    resolution: float = 0.0,
) -> ComponentsBySource:
    """Build the errors of the single readings and the stated ±. Half of `resolution` is the minimum reading error."""
    errors: ComponentsBySource = {}
    remedy = Message("the measurement of {name}", name=quantity.identifier)
    if binding:
        limits = binding.channel_spec.compute_reading_error(column.values)
        meter = _get_meter_identifier(binding)
        title = Message("{name}: reading error ({meter})", name=name, meter=meter)
        source = ErrorSource(f"{name}:reading", title=title, remedy=meter)
        if resolution:
            title = Message("{name}: resolution of the readings", name=name)
            source = ErrorSource(f"{name}:resolution", title=title, remedy=remedy)
        u = np.fmax(limits, resolution / 2) * get_instrument_mask(column, binding) / SQRT_3
        errors |= _assign_errors(source, u, quantity, column, shared)
    if column.limits is not None:
        source = ErrorSource(f"{name}:stated", title=Message("{name}: stated ±", name=name), remedy=remedy)
        u = column.limits / SQRT_3
        errors |= (
            _build_components(source, u) if column.is_shared else _assign_errors(source, u, quantity, column, shared)
        )
    if column.bursts or column.noise:
        u = np.zeros(column.reading_count)
        dof = np.full(column.reading_count, np.inf)
        if column.noise:
            u[column.reading_indices], dof[column.reading_indices] = column.noise
        for reading_index, samples in column.bursts.items():
            u[reading_index], dof[reading_index] = compute_type_a_uncertainty(samples)
        title = Message("{name}: scatter of the samples", name=name)
        remedy = Message("the length of the bursts")
        source = ErrorSource(f"{name}:samples", len(u), "student", dof, title=title, remedy=remedy)
        errors |= _build_components(source, u[column.reading_indices], column.reading_indices)
    return errors


def _assign_errors(
    source: ErrorSource, u: Array, quantity: Quantity, column: Column, shared: SharedErrorSources
) -> ComponentsBySource:
    """Give each reading its own error of `source`.

    Geometry is measured once, so equal values share one error: in all rows, and in all the runs on one pipe.
    """
    if not quantity.geometry:
        return _build_components(replace(source, size=column.reading_count), u, column.reading_indices)
    values, value_indices = np.unique(column.values, return_inverse=True)
    if len(values) > _MAX_SHARED_VALUE_COUNT:
        return _build_components(replace(source, size=len(values)), u, value_indices)
    errors: ComponentsBySource = {}
    for index, value in enumerate(values):
        value_source = shared.setdefault((source.name, f"{value:.12g}"), replace(source))
        errors |= _build_components(value_source, u * (value_indices == index))
    return errors


def _build_components(source: ErrorSource, u: Array, error_indices: Indices | None = None) -> ComponentsBySource:
    """Build the components of `source`, with 0 for NaN in `u`. Without `error_indices`, all rows share one error."""
    u = np.fmax(u, 0.0)
    indices = np.zeros(len(u), np.intp) if error_indices is None else error_indices
    return {source: Components(u, indices)} if u.any() else {}


def pivot_member_rows(run: Run) -> Run:
    """Gather the rows of `run` into points, if it has the first of the protocol's `member_rows` without a number."""
    families = run.protocol.member_rows
    if not families or families[0] not in run.columns:
        return run
    # Labels that change with every row name the taps, not the points.
    has_point_labels = any(previous == label != "" for previous, label in pairwise(run.tags.get("label", [])))
    tags = {name: texts for name, texts in run.tags.items() if name != "label" or has_point_labels}
    starts = _find_point_starts(run, np.array(tags.get("label", [""] * len(run))))
    sizes = np.diff([*starts, len(run)])
    is_invalid = (sizes != sizes[0]) | (sizes < 2) | (sizes > _MAX_MEMBER_COUNT)
    if is_invalid.any():
        raise InputError(
            "unequal-tap-counts",
            "each row is taken as one tap, and this point has {count}. All need the same number, from 2 to {most}.",
            "Give each point one flow and one label, or give a row to each point, with numbered columns.",
            run.get_location(int(starts[is_invalid][0]), families[0]),
            count=int(sizes[is_invalid][0]),
            most=_MAX_MEMBER_COUNT,
        )
    size = int(sizes[0])
    columns = dict[str, Column]()
    for name, column in run.columns.items():
        if name in families:
            columns |= {f"{name}_{offset + 1}": _select_rows(column, starts + offset) for offset in range(size)}
        else:  # the value may be in any row of the point
            columns[name] = _select_rows(column, starts + np.isnan(column.values).reshape(-1, size).argmin(axis=1))
    note = Message("Each row is taken as one tap, in the direction of flow: {count} to a point.", count=size)
    return replace(
        run,
        row_numbers=run.row_numbers[::size],
        columns=columns,
        tags={name: texts[::size] for name, texts in tags.items()},
        formulas=[each if each.rows is None else replace(each, rows=each.rows[starts]) for each in run.formulas],
        changes=[*run.changes, DataChange("note", note)],
    )


def _find_point_starts(run: Run, labels: np.ndarray) -> Indices:
    """Return the rows where the label changes, or a reading that does not belong to a single tap."""
    is_start = np.append(True, labels[1:] != labels[:-1])
    for name, column in run.columns.items():
        if name not in run.protocol.member_rows:
            row_indices = np.flatnonzero(~np.isnan(column.values))
            is_start[row_indices[1:]] |= np.diff(column.values[row_indices]) != 0
    return np.flatnonzero(is_start)


def _select_rows(column: Column, row_indices: Indices) -> Column:
    return replace(
        column,
        values=column.values[row_indices],
        reading_indices=np.unique(column.reading_indices[row_indices], return_inverse=True)[1],
        limits=None if column.limits is None else column.limits[row_indices],
    )
