"""Typed changes to a run's options that resolve a diagnostic.

A fix holds no wording. The terminal renders it as a flag, the page as a control, and a report omits it.
"""

from dataclasses import dataclass
from typing import NamedTuple

PLACEHOLDER = "…"  # stands for a part of a fix that only the user can supply


class Option(NamedTuple):
    """One user option: the name of its flag without dashes, and its value as text. A switch has no value."""

    name: str
    value: str = ""


@dataclass(frozen=True, slots=True)
class SetValue:
    """Give a quantity or a choice one value, in all rows or in those with `label`."""

    name: str
    value: str = PLACEHOLDER
    unit: str = ""
    label: str = ""

    @property
    def option(self) -> Option:
        return Option("set", _append_label(f"{self.name}={self.value} {self.unit}".strip(), self.label))


@dataclass(frozen=True, slots=True)
class MapColumn:
    """Read the column with this header, letter or number as the quantity `name`."""

    column: str
    name: str
    unit: str = ""
    label: str = ""

    @property
    def option(self) -> Option:
        unit = f" [{self.unit}]" if self.unit else ""
        return Option("column", _append_label(f"{self.column}={self.name}{unit}", self.label))


@dataclass(frozen=True, slots=True)
class IgnoreColumn:
    column: str

    @property
    def option(self) -> Option:
        return Option("column", f"{self.column}=ignore")


@dataclass(frozen=True, slots=True)
class AddFormula:
    """Compute the quantity `name` from the run's other quantities."""

    name: str
    formula: str

    @property
    def option(self) -> Option:
        return Option("let", f"{self.name} = {self.formula}")


@dataclass(frozen=True, slots=True)
class SelectTable:
    """Read the table with this number, title or cell range."""

    table: str

    @property
    def option(self) -> Option:
        return Option("table", self.table)


@dataclass(frozen=True, slots=True)
class SetOption:
    """Set an option that takes one plain value or none, such as `decimal`, `steady` or `force`."""

    name: str
    value: str = ""

    @property
    def option(self) -> Option:
        return Option(self.name, self.value)


type Fix = SetValue | MapColumn | IgnoreColumn | AddFormula | SelectTable | SetOption


def _append_label(text: str, label: str) -> str:
    return f"{text} for {label}" if label else text
