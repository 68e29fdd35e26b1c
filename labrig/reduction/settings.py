"""Split groups into settings. Points are repeats only if they were taken at one setting."""

from collections.abc import Sequence

import numpy as np

from labrig.model.quantities import split_member_name
from labrig.model.values import parse_tolerance_band
from labrig.protocol.compiled import CompiledProtocol
from labrig.reduction.calculator import Calculator
from labrig.reduction.comparisons import get_references
from labrig.reduction.evaluation_table import EvaluationTable, StackedEvaluationTable
from labrig.reduction.grouping import Groups, Settings, assign_group_indices
from labrig.uncertainty.sources import Array, Indices

_COLLECTION_READINGS = {"volume", "mass", "level_rise", "time"}  # repeats of one flow may collect different amounts
_PHYSICAL_CONSTANTS = {"gravity", "density", "viscosity", "kinematic_viscosity"}
_ROUNDING_TOLERANCE = 1e-9


def find_settings(table: EvaluationTable, group_indices: Indices) -> Settings:
    """Find the settings within the groups of one run. Every point of a curve is a setting of its own."""
    protocol = table.run.protocol
    constant_mask = Calculator(table).evaluate_condition(protocol.constant_when)
    constant_masks = dict.fromkeys(protocol.constant_results, constant_mask)
    for result_name, name in protocol.constant_per.items():
        if result_name in table:
            indices = split_by_value(group_indices, table.get_nominal_values(name), protocol.group_within)
            is_uniform = np.bincount(indices)[indices] == np.bincount(group_indices)[group_indices]
            constant_masks[result_name] = constant_mask & is_uniform
    indices = np.arange(len(table)) if protocol.curves else split_by_setting(table, group_indices)
    return Settings(StackedEvaluationTable([table]), indices, constant_masks)


def combine_settings(
    table: StackedEvaluationTable, run_settings: Sequence[Settings], matched_groups: Groups | None
) -> Settings:
    """Combine the settings of the runs in `table`. Only `matched_groups` can have repeats in several runs."""
    constant_masks = {
        name: np.concatenate([settings.get_constant_mask(name) for settings in run_settings])
        for name in {*settings.constant_masks for settings in run_settings}
    }
    if matched_groups:
        indices = split_by_setting(table, matched_groups.group_indices)
        return Settings(table, indices, constant_masks, spans_runs=len(run_settings) > 1)
    pairs = [(run_index, index) for run_index, settings in enumerate(run_settings) for index in settings.indices]
    return Settings(table, assign_group_indices(pairs), constant_masks)


def split_by_setting(table: EvaluationTable, group_indices: Indices) -> Indices:
    """Return each point's setting index. Points share one if they share a group, tags and all setting quantities."""
    protocol = table.run.protocol
    tags = [table.get_tag_values(name) for name in protocol.tags if name not in ("label", "note")]
    indices = assign_group_indices(group_indices, *tags)
    for name in _list_setting_quantities(table):
        values = protocol.get_quantity(name).unit.from_si(table.get_nominal_values(name))
        indices = split_by_value(indices, values, protocol.setting_within)
    return assign_group_indices(indices)


def split_by_value(group_indices: Indices, values: Array, tolerance_text: str) -> Indices:
    """Split each group where its sorted `values` differ by more than the relative tolerance, such as "5 %".

    A chain of close values that spans over twice the tolerance is a fine sweep, and is split at every distinct value.
    """
    tolerance = parse_tolerance_band(tolerance_text)
    order = np.lexsort([values, group_indices])
    values = values[order]
    gaps = np.diff(values)
    magnitudes = np.maximum(np.abs(values[1:]), np.abs(values[:-1]))
    is_boundary = (np.diff(group_indices[order]) != 0) | np.diff(np.isnan(values)) | (gaps > tolerance * magnitudes)
    low = values[np.append(True, is_boundary)]
    high = values[np.append(is_boundary, True)]
    is_fine_sweep = high - low > 2 * tolerance * np.maximum(np.abs(low), np.abs(high))
    is_boundary |= is_fine_sweep[is_boundary.cumsum()] & (gaps > _ROUNDING_TOLERANCE * magnitudes)
    return np.asarray(np.append(0, is_boundary.cumsum())[order.argsort()])


def _list_setting_quantities(table: EvaluationTable) -> list[str]:
    """List the geometry and the quantities that the operator varies: declared, inferred, or else all the readings."""
    protocol = table.run.protocol
    geometry = [name for name in table.run.columns if protocol.get_quantity(name).geometry]
    varied = [name for name in protocol.settings or _list_independent_variables(protocol) if name in table]
    if not protocol.settings and set(varied) <= set(geometry):
        ignored = _COLLECTION_READINGS if "flow" in table else ()
        varied = [name for name in (*table.run.columns, "flow") if split_member_name(name)[0] not in ignored]
        varied = [name for name in varied if not protocol.get_quantity(name).ambient]
    return [name for name in dict.fromkeys([*geometry, *varied]) if name in table]


def _list_independent_variables(protocol: CompiledProtocol) -> list[str]:
    """List the arguments of the figures, fits and references of `protocol`, without their dependent variables."""
    abscissas = [figure.x for figure in protocol.figures]
    names = [*(protocol.group_by or ()), *abscissas]
    excluded = {protocol.repeated, *_PHYSICAL_CONSTANTS}
    for quantity, model, parameters in map(protocol.parse_fit_model, protocol.fits.values()):
        excluded.add(quantity)
        if quantity not in names:
            names += [name for name in model.names if name not in parameters]
    for reference in get_references(protocol):
        excluded.add(reference.quantity)
        names += [*reference.arguments, *reference.ranges]
    return [name for name in names if name in abscissas or name not in excluded]
