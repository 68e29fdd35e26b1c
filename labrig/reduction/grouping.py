"""Groups of points and their means.

A group holds the points that share their keys: a label, and in a study also a file, protocol and pipe. An experiment
may supply other keys ("matched groups"). A setting holds the points of one group that were taken under equal
conditions, and only those are repeats. A group with several settings is a sweep.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePath

import numpy as np

from labrig.core.messages import Message, join_messages
from labrig.formula.tree import REPEAT_SCATTER
from labrig.reduction.evaluation_table import StackedEvaluationTable, format_row_list, mask_values
from labrig.uncertainty.scatter import compute_group_means
from labrig.uncertainty.sources import Array, Indices, Mask
from labrig.uncertainty.uncertain import Uncertain

SETTING = "setting"  # the group key that lists the rows of one setting; it is empty for a whole group
_MAX_LISTED_ROW_COUNT = 3


def assign_group_indices(*columns: Iterable[Hashable]) -> Indices:
    """Number the distinct rows of `columns` from 0, in order of first appearance.

    >>> assign_group_indices("abab", [1, 1, 1, 2]).tolist()
    [0, 1, 0, 2]
    """
    indices: dict[Hashable, int] = {}
    return np.array([indices.setdefault(row, len(indices)) for row in zip(*columns, strict=True)], np.intp)


@dataclass(frozen=True, eq=False)
class Settings:
    """The setting of each point of `table`, and the points in which each result is independent of the setting."""

    table: StackedEvaluationTable
    indices: Indices
    constant_masks: Mapping[str, Mask]
    spans_runs: bool = False  # a setting may hold points of several runs

    def get_constant_mask(self, name: str) -> Mask:
        return self.constant_masks.get(name, np.zeros(len(self.indices), bool))

    @cached_property
    def point_names(self) -> list[Message]:
        names = []
        for run, row_index in zip(self.table.point_runs, self.table.row_indices.tolist(), strict=True):
            name = run.format_row_name(row_index)
            names.append(join_messages([PurePath(run.source).name, name]) if self.spans_runs else name)
        return names


class Groups:
    """A partition of the points of `values`. Indexing by a quantity's name gives its mean for each group.

    With `settings`, a sweep has a mean only of the quantities that are constant over it.
    """

    def __init__(
        self,
        values: Mapping[str, Uncertain],
        point_keys: Mapping[str, Sequence[str]],
        point_counts: Indices | None = None,
        settings: Settings | None = None,
        group_indices: Indices | None = None,
    ) -> None:
        """Group by `point_keys`, unless `group_indices` is given. `point_counts` weights a series of laps."""
        self.values = values
        self.point_keys = point_keys
        self.point_counts = point_counts
        self.settings = settings
        self.group_indices = assign_group_indices(*point_keys.values()) if group_indices is None else group_indices
        self.first_point_indices = np.unique(self.group_indices, return_index=True)[1]
        self.keys = _select_keys(point_keys, self.first_point_indices)
        self.counts = np.bincount(self.group_indices, point_counts).astype(np.intp)
        self.is_sweep = np.zeros(len(self), bool)
        if settings:
            first_settings = settings.indices[self.first_point_indices]
            self.is_sweep = self.has_any_point(settings.indices != first_settings[self.group_indices])
        self._means: dict[str, Uncertain] = {}
        self._mean_masks: dict[str, Mask] = {}

    def __len__(self) -> int:
        return len(self.counts)

    def __contains__(self, name: str) -> bool:
        return name in self.values

    def __iter__(self) -> Iterator[str]:
        return iter(self.values)

    def __getitem__(self, name: str) -> Uncertain:
        if name not in self._means:
            self._means[name] = mask_values(self.compute_mean(self.values[name]), self.has_mean(name))
        return self._means[name]

    @property
    def labels(self) -> list[str]:
        return self.keys["label"]

    def get_keys(self, group_index: int) -> dict[str, str]:
        return {name: column[group_index] for name, column in self.keys.items()}

    def get_nominal_values(self, name: str) -> Array:
        if name not in self:
            return np.full(len(self), np.nan)
        return np.where(self.has_mean(name), self.compute_nominal_mean(self.values[name].value), np.nan)

    def compute_mean(self, point_values: Uncertain) -> Uncertain:
        if len(self) == len(self.group_indices):
            return point_values
        return compute_group_means(point_values, self.group_indices, len(self), REPEAT_SCATTER)

    def compute_nominal_mean(self, point_values: Array) -> Array:
        """Average the `point_values` of each group, ignoring NaN."""
        is_present = ~np.isnan(point_values)
        counts = np.bincount(self.group_indices, is_present)
        sums = np.bincount(self.group_indices, np.where(is_present, point_values, 0.0))
        return sums / np.where(counts, counts, np.nan)

    def has_any_point(self, mask: Mask) -> Mask:
        """Return for each group whether it has a point in `mask`."""
        return np.bincount(self.group_indices, mask) > 0

    def has_mean(self, name: str) -> Mask:
        """Return for each group whether it is one setting, or `name` is declared constant or has one value in it."""
        if not (self.settings and name in self and self.is_sweep.any()):
            return np.ones(len(self), bool)
        if name not in self._mean_masks:
            values = self.values[name].value
            protocol = self.settings.table.run.protocol
            is_present = ~np.isnan(values)
            varies = ~np.isclose(values, self.compute_nominal_mean(values)[self.group_indices], rtol=1e-12, atol=0)
            if name in (*protocol.show[-1:], *protocol.main) and name not in protocol.group_level_results:
                varies[:] = True  # equal values of the main result are a coincidence
            is_variable = self.has_any_point(is_present & ~self.settings.get_constant_mask(name))
            self._mean_masks[name] = ~(self.is_sweep & is_variable & self.has_any_point(is_present & varies))
        return self._mean_masks[name]

    def with_settings(self, settings: Settings) -> Groups:
        return Groups(self.values, self.point_keys, self.point_counts, settings, self.group_indices)

    def split_sweeps(self, mask: Mask) -> Groups:
        """Move the points in `mask` out of their sweeps, into one group for each setting."""
        mask = mask & self.is_sweep[self.group_indices]
        if not (self.settings and mask.any()):
            return self
        indices = assign_group_indices(self.group_indices, np.where(mask, self.settings.indices, -1))
        members: dict[int, list[int]] = {}
        for point_index in np.flatnonzero(mask).tolist():
            members.setdefault(indices[point_index], []).append(point_index)
        get_name = self.settings.point_names.__getitem__
        names = {index: format_row_list(points, get_name, _MAX_LISTED_ROW_COUNT) for index, points in members.items()}
        point_keys = {**self.point_keys, SETTING: [names.get(index, "") for index in indices]}
        return Groups(self.values, point_keys, self.point_counts, self.settings, indices)

    def split_for(self, name: str) -> Groups:
        """Return the coarsest partition in which every group has a mean of `name`."""
        return self.split_sweeps(~self.has_mean(name)[self.group_indices])

    def select_keys(self, group_indices: Indices) -> dict[str, list[str]]:
        return _select_keys(self.keys, group_indices)


def _select_keys(keys: Mapping[str, Sequence[str]], indices: Indices) -> dict[str, list[str]]:
    return {name: [column[index] for index in indices.tolist()] for name, column in keys.items()}
