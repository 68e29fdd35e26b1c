"""The result of a reduction, and its serialization as plain data in SI. The JSON keys are a public interface."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
lazy import pandas as pd

from labrig.core.diagnostics import Diagnostic
from labrig.protocol.compiled import CompiledProtocol
from labrig.reduction.comparisons import DISAGREES, Check, Comparison
from labrig.reduction.evaluation_table import EvaluatedRun, EvaluationTable
from labrig.reduction.experiment import Experiment
from labrig.reduction.fits import Fit
from labrig.reduction.grouping import SETTING, Groups
from labrig.runs.run import DataChange, Run
from labrig.uncertainty.fitting import compute_correlation
from labrig.uncertainty.monte_carlo import Distribution
from labrig.uncertainty.sources import Indices, Mask
from labrig.uncertainty.uncertain import Uncertain, compute_asymmetric_interval

JSON_FORMAT_VERSION = 1
_DISTRIBUTION_KEYS = ("u", "low", "high")


@dataclass(frozen=True, slots=True)
class _ResultRows:
    """The results of points or of groups, with the key columns that identify each row."""

    keys: Mapping[str, Sequence[Any]]
    results: Mapping[str, Uncertain]
    distributions: Mapping[str, Distribution]

    def to_columns(self) -> dict[str, Any]:
        return {**self.keys, **build_result_columns(self.results, self.distributions)}

    def serialize_rows(self, protocol: CompiledProtocol) -> list[dict[str, Any]]:
        """Return for each row its keys, and under "results" the results that apply to it."""
        rows: list[dict[str, Any]] = [
            dict(zip(self.keys, keys, strict=True), results={}) for keys in zip(*self.keys.values(), strict=True)
        ]
        for name, result in self.results.items():
            for index, estimate in enumerate(serialize_estimates(result, protocol.get_quantity(name).si_symbol)):
                if name in self.distributions:
                    estimate["monte_carlo"] = {
                        key: _to_json_number(getattr(self.distributions[name], key)[index])
                        for key in _DISTRIBUTION_KEYS
                    }
                if estimate["value"] is not None:
                    rows[index]["results"][name] = estimate
        return rows


@dataclass(kw_only=True, repr=False, eq=False)
class Analysis:
    """The fields that a single run and a study have in common."""

    result_names: list[str]  # in display order
    groups: Groups
    matched_groups: Groups | None  # the groups that the experiment matches across labels, protocols and pipes
    experiment: Experiment
    compute_fits: Callable[[], list[Fit]]  # deferred, as a batch summary and the recorder do not need fits
    comparisons: list[Comparison]
    assumptions: list[str]
    warnings: list[Diagnostic]
    groups_monte_carlo: dict[str, Distribution] = field(default_factory=dict)
    reported_monte_carlo: dict[str, Distribution] = field(default_factory=dict)  # of `reported_groups`
    render_html: Callable[[Any], str] | None = None  # set by the API, since presentation is a higher layer

    def _repr_html_(self) -> str | None:
        """Render the analysis for Jupyter."""
        return self.render_html(self) if self.render_html else None

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each point of a run or group of a study, with each result in SI and its _u, _U95 and _limit."""
        return pd.DataFrame(self.to_columns())

    @cached_property
    def fits(self) -> list[Fit]:
        return self.compute_fits()

    @cached_property
    def checks(self) -> list[Check]:
        return [*comparison for comparison in self.comparisons]

    @cached_property
    def reported_groups(self) -> Groups:
        """The rows of a table of means: the groups, with each sweep that has no result of its own split by setting."""
        groups = self.groups
        settings = self.groups.settings
        has_result = np.zeros(len(groups), bool)
        for name in (*settings.constant_masks, *settings.table.run.protocol.group_level_results) if settings else ():
            has_result |= ~np.isnan(groups.get_nominal_values(name))
        return groups.split_sweeps(~has_result[groups.group_indices])

    @cached_property
    def differing_keys(self) -> list[str]:
        """The keys, other than the label, that distinguish the groups of a study. The source implies the others."""
        keys = (self.matched_groups or self.groups).keys
        names = [name for name in ("source", "protocol", "pipe") if len(set(keys.get(name, ()))) > 1]
        return ["source"] if "source" in names else names

    @property
    def alerts(self) -> list[Diagnostic]:
        """The critical warnings, which are shown before the results."""
        return [warning for warning in self.warnings if warning.is_critical]

    @property
    def disagrees(self) -> bool:
        return any(DISAGREES in comparison.verdict_counts for comparison in self.comparisons)

    def estimate_scatter(self, name: str) -> tuple[float, Fit | None] | None:
        """Estimate the relative standard deviation of `name` about its closest fit, or else among the repeats."""
        scatters = [(fit.scatter, fit) for fit in self.fits if fit.quantity == name and fit.scatter is not None]
        if scatters:
            return min(scatters, key=lambda pair: pair[0])
        groups = self.groups.split_for(name)
        values = groups.values[name].value
        means = groups.get_nominal_values(name)[groups.group_indices]
        deviations = values / np.where(means == 0, np.nan, means) - 1
        is_present = ~np.isnan(values)
        dof = is_present.sum() - groups.has_any_point(is_present).sum()
        has_scatter = dof and (np.abs(deviations) > 1e-12).any()  # smaller deviations are rounding errors
        return (math.sqrt(np.nansum(deviations**2) / dof), None) if has_scatter else None

    def to_columns(self) -> dict[str, Any]:
        return self._build_group_rows(self.reported_groups, self.reported_monte_carlo).to_columns()

    def _build_group_rows(self, groups: Groups, distributions: Mapping[str, Distribution]) -> _ResultRows:
        keys: dict[str, Any] = {**groups.keys, "count": groups.counts.tolist()}
        return _ResultRows(keys, {name: groups[name] for name in self.result_names}, distributions)

    def _serialize_common_fields(self, protocol: CompiledProtocol) -> dict[str, Any]:
        means = {"groups": self._build_group_rows(self.groups, self.groups_monte_carlo).serialize_rows(protocol)}
        if self.reported_groups is not self.groups:
            rows = self._build_group_rows(self.reported_groups, self.reported_monte_carlo).serialize_rows(protocol)
            means["settings"] = [row for row in rows if row[SETTING]]
        return {
            **means,
            "fits": list(map(serialize_fit, self.fits)),
            "checks": list(map(serialize_check, self.checks)),
            "assumptions": list(map(str, self.assumptions)),
            "warnings": list(map(serialize_warning, self.warnings)),
        }


@dataclass(kw_only=True, repr=False, eq=False)
class Result(Analysis):
    """The reduction of one run."""

    run: Run
    evaluated: EvaluatedRun
    labels: list[str]  # of the points
    outlier_mask: Mask  # of the points
    points_monte_carlo: dict[str, Distribution] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<labrig.Result of {self.run.source}: {len(self.points)} points>"

    @property
    def protocol(self) -> CompiledProtocol:
        return self.run.protocol

    @property
    def points(self) -> EvaluationTable:
        return self.evaluated.points

    @cached_property
    def repeat_indices(self) -> Indices:
        return self.evaluated.repeat_indices

    def find_checks(self, point_index: int) -> list[tuple[Check, Comparison]]:
        """Find the checks against references that include a point, alone or as part of a mean."""
        checks = []
        for comparison in self.comparisons:
            if comparison.reference and (index := comparison.check_indices[self.repeat_indices[point_index]]) >= 0:
                checks.append((next(comparison.iter_checks([index])), comparison))
        return checks

    def find_mean(self, name: str, point_index: int) -> tuple[Groups, int]:
        """Return the partition over which the result `name` is averaged, and the index of the point's group in it."""
        groups = self.groups.split_for(name)
        return groups, int(groups.group_indices[self.repeat_indices[point_index]])

    def to_columns(self) -> dict[str, Any]:
        return self._build_point_rows().to_columns()

    def to_dict(self) -> dict[str, Any]:
        """Serialize the result as one item of "runs" in the JSON output."""
        return {
            "source": self.run.source,
            "protocol": self.protocol.name,
            "synthetic": self.run.synthetic,
            "sha256": self.run.sha256,
            "points": self._build_point_rows().serialize_rows(self.protocol),
            **self._serialize_common_fields(self.protocol),
            "changes": list(map(serialize_change, self.run.changes)),
            **({"series": [series.to_dict() for series in self.run.series]} if self.run.series else {}),
        }

    def _build_point_rows(self) -> _ResultRows:
        keys = {"label": self.labels, "row": np.take(self.run.row_numbers, self.points.row_indices).tolist()}
        if "note" in self.run.tags:
            keys["note"] = self.points.get_tag_values("note")
        return _ResultRows(
            keys, {name: self.points.values[name] for name in self.result_names}, self.points_monte_carlo
        )


@dataclass(kw_only=True, repr=False, eq=False)
class Study(Analysis):
    """The reduction of several runs: the groups of each, and the fits and claims over all."""

    results: list[Result]
    protocol: CompiledProtocol  # that of the first run, with the quantities of all

    def __repr__(self) -> str:
        return f"<labrig.Study of {len(self.results)} runs: {len(self.groups)} groups>"

    def to_dict(self) -> dict[str, Any]:
        """Serialize the study as its JSON output."""
        runs = [result.run for result in self.results]
        return {
            "format": JSON_FORMAT_VERSION,
            "sources": [run.source for run in runs],
            "synthetic": any(run.synthetic for run in runs),
            **self._serialize_common_fields(self.protocol),
            "changes": [{"source": run.source, **serialize_change(change)} for run in runs for change in run.changes],
        }


def build_result_columns(results: Mapping[str, Uncertain], distributions: Mapping[str, Distribution]) -> dict[str, Any]:
    """Return the table columns of `results`: each value in SI, with its uncertainties and Monte Carlo interval."""
    columns: dict[str, Any] = {}
    optional_columns = {}  # these come last, as only some runs have them
    for name, result in results.items():
        columns |= {
            name: result.value,
            f"{name}_u": result.u,
            f"{name}_U95": result.U95,
            f"{name}_limit": result.limit,
        }
        if name in distributions:
            columns |= {f"{name}_monte_carlo_{key}": getattr(distributions[name], key) for key in _DISTRIBUTION_KEYS}
        if ends := compute_asymmetric_interval(result):
            optional_columns[f"{name}_low"], optional_columns[f"{name}_high"] = ends
        if result.lower_bound.any():
            optional_columns[f"{name}_lower_bound"] = result.lower_bound.astype(float)
    return columns | optional_columns


def serialize_estimates(column: Uncertain, unit: str) -> list[dict[str, Any]]:
    """Serialize each value of `column` with its uncertainties. `unit` is the symbol of its SI unit."""
    arrays = (column.value, column.u, column.dof, column.U95, column.limit)
    estimates: list[dict[str, Any]] = [
        {"value": value, "unit": unit, "u": u, "dof": dof, "U95": u95, "limit": limit}
        for value, u, dof, u95, limit in zip(*(map(_to_json_number, array.tolist()) for array in arrays), strict=True)
    ]
    for index in np.flatnonzero(column.lower_bound):
        estimates[index]["lower_bound"] = True
    if ends := compute_asymmetric_interval(column):
        for index in np.flatnonzero(~np.isnan(ends[0])):
            estimates[index]["interval"] = [_to_json_number(end[index]) for end in ends]
    return estimates


def serialize_fit(fit: Fit) -> dict[str, Any]:
    values = list(fit.parameters.values())
    return {
        "name": fit.name,
        **fit.keys,
        "count": fit.point_count,
        "parameters": {
            name: serialize_estimates(value, fit.get_parameter_quantity(name).si_symbol)[0]
            for name, value in fit.parameters.items()
        },
        "correlation": _to_json_number(compute_correlation(*values[:2])) if len(values) > 1 else None,
        "published": dict(fit.published),
        "scatter": fit.scatter,
        "undetermined": list(fit.undetermined),
    }


def serialize_check(check: Check) -> dict[str, Any]:
    return {
        "reference": check.reference,
        "label": check.label,
        **check.keys,
        "quantity": check.quantity,
        **{name: _to_json_number(getattr(check, name)) for name in ("value", "expected", "U95")},
        "band": check.band,
        "verdict": check.verdict,
        **({"lower_bound": True} if check.lower_bound else {}),
    }


def serialize_warning(warning: Diagnostic) -> dict[str, Any]:
    """Serialize `warning`. Each fix and each alternative is the name and the value of an option."""
    options = {key: [fix.option._asdict() for fix in getattr(warning, key)] for key in ("fixes", "alternatives")}
    return {"code": warning.code, "message": str(warning.message), **options}


def serialize_change(change: DataChange) -> dict[str, str]:
    return {"kind": change.kind, "message": str(change.message), "reason": change.reason}


def _to_json_number(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None
