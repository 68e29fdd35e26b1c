"""Advice during recording, on a point that is too uncertain to test its reference and can still be repeated."""

from dataclasses import replace
from functools import partial

import numpy as np

from labrig.core.diagnostics import InputError
from labrig.core.messages import Message, join_messages
from labrig.planning.advice import Advice, build_advice
from labrig.planning.targets import UncertaintyTarget
from labrig.planning.working_range import PlannedRig, format_given_value, sweep_working_range
from labrig.reduction.comparisons import INCONCLUSIVE, INCONCLUSIVE_BAND_FACTOR, OUT_OF_RANGE
from labrig.reduction.pipeline import reduce_run
from labrig.reduction.result import Result


def build_point_advice(result: Result, row_index: int) -> list[Message]:
    """Build the advice for one row of the run. It is empty unless the row is too uncertain for all its references."""
    target = _find_missed_target(result, row_index)
    if not target or not target.reference:
        return []
    first_rows = result.evaluated.repeats.row_indices  # a whole series of laps is one point
    point_index = max(int(first_rows.searchsorted(row_index, "right")) - 1, 0)
    band_target = replace(target, max_uncertainty=target.max_uncertainty / INCONCLUSIVE_BAND_FACTOR)
    advice, _ = build_advice(result, target, np.arange(len(first_rows)) == point_index, collection_target=band_target)
    if not advice:
        return []
    opening = Message(
        "To test {law}, this point needs {symbol} to ± {size}.",
        law=target.reference.title,
        symbol=target.quantity.symbol,
        size=target.display_text,
    )
    if advice[-1].kind == "instrument":
        advice[-1:-1] = _suggest_usable_range(result, point_index, target)
    else:
        opening = join_messages([opening, Message("It can be had by repeating the point.")], " ")
    return [opening, *(item.text for item in advice)]


def _suggest_usable_range(result: Result, point_index: int, target: UncertaintyTarget) -> list[Advice]:
    """Find the range in which the instruments suffice, from a plan for this point's rig that includes the point."""
    run = result.run
    table = result.evaluated.repeats
    tags = {name: table.get_tag_values(name)[point_index] for name in run.tags if name != "note"}
    given_values = {name: text for name, text in tags.items() if text}
    for name, column in run.columns.items():
        quantity = run.protocol.get_quantity(name)
        value = float(table.get_nominal_values(name)[point_index])
        is_constant = quantity.geometry or (len(run) > 1 and not column.reading_indices.any())
        if is_constant and not np.isnan(value):
            limit = np.nan if column.limits is None else column.limits[table.row_indices[point_index]]
            given_values[name] = format_given_value(value, quantity, limit)
    reduce = partial(reduce_run, experiment=result.experiment)
    rig = PlannedRig(run.protocol, reduce, None, given_values, run.channel_bindings)
    try:
        planned, x_quantity, guessed_names = sweep_working_range(rig, None)
        if guessed_names or not x_quantity or not table.get_present_mask(x_quantity.name)[point_index]:
            return []
        planned_x = planned.evaluated.repeats.get_nominal_values(x_quantity.name)
        x = table.get_nominal_values(x_quantity.name)[point_index]
        if not np.nanmin(planned_x) <= x <= np.nanmax(planned_x):
            bounds = (
                format_given_value(get_bound([x, *planned_x]), x_quantity) for get_bound in (np.nanmin, np.nanmax)
            )
            planned = sweep_working_range(rig, (x_quantity.name, "..".join(bounds)))[0]
    except InputError:
        return []
    advice, _ = build_advice(planned, target, np.ones(len(planned.evaluated.repeats), bool), x_quantity)
    return [item for item in advice if item.kind == "range"]


def _find_missed_target(result: Result, row_index: int) -> UncertaintyTarget | None:
    """Find the widest band among the references of a quantity for which all checks of the row are inconclusive."""
    targets = []
    tested_names = set()
    for point_index in np.flatnonzero(result.points.row_indices == row_index)[:1]:
        for check, comparison in result.find_checks(int(point_index)):
            if comparison.band and check.verdict == INCONCLUSIVE:
                quantity = result.protocol.get_quantity(check.quantity)
                limit = INCONCLUSIVE_BAND_FACTOR * comparison.band
                targets.append(UncertaintyTarget(quantity, limit, reference=comparison.reference))
            elif comparison.band and check.verdict != OUT_OF_RANGE:
                tested_names.add(check.quantity)
    untested = (target for target in targets if target.quantity.name not in tested_names)
    return max(untested, key=lambda target: target.max_uncertainty, default=None)
