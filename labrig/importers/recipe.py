"""A Recipe, which says how to read a sheet as plain data, and the syntax of its row lists and labels."""

import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import groupby
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator
lazy import tomlkit

from labrig.core.diagnostics import InputError, Location, add_error_location
from labrig.core.files import (
    DEFAULT_FORMAT_VERSION,
    TomlTable,
    list_built_in_names,
    read_toml,
    validate_table,
    write_output,
)
from labrig.core.fixes import PLACEHOLDER, MapColumn, Option
from labrig.core.keywords import normalize_name
from labrig.core.messages import Message
from labrig.formula.parser import parse_equation
from labrig.formula.tree import Formula
from labrig.importers.cells import parse_bare_numbers
from labrig.importers.grid import parse_column_letters
from labrig.uncertainty.sources import Mask

REPEAT_SUFFIX = "_repeat"  # dp_repeat2 is the second in a range of columns whose mean is dp
LABEL_SEPARATOR = " / "  # between a table's title and a label within the table
MAX_LISTED_COUNT = 20  # of names in a message

_LABEL_PATTERN = re.compile(r"(.*?\S)\s+for\s+(\S.*)", re.DOTALL)
_TABLE_PREFIX_PATTERN = re.compile(r"([0-9]{1,4})!(.+)", re.DOTALL)
_ROW_SPAN_PATTERN = re.compile(r"([0-9]{1,9}|[A-Z]{1,3})(-)?([0-9]{1,9}|[A-Z]{1,3})?")
_LAST_ROW = "999999999"


def _convert_to_text(value: object) -> object:
    return str(value) if isinstance(value, int | float | os.PathLike) else value


def _convert_to_texts(value: object) -> object:
    return tuple(map(_convert_to_text, value if isinstance(value, list | tuple) else [value]))


def _convert_to_row_list(value: object) -> object:
    return ",".join(map(str, value)) if isinstance(value, list | tuple | range) else _convert_to_text(value)


Text = Annotated[str, BeforeValidator(_convert_to_text)]
Texts = Annotated[tuple[str, ...], BeforeValidator(_convert_to_texts)]  # one text, or a list of them


class Recipe(TomlTable):
    """Each field is the option of that name. A value in `columns`, `set` or `let` may end in "for LABEL"."""

    protocol: Text | None = None
    rig: Text | None = None
    sheet: Text | None = None
    encoding: str | None = None
    decimal: str | None = None
    table: Texts = ()  # a number, part of a title, cells such as B3:F20, or "all"
    across: bool = False
    rows: Annotated[str, BeforeValidator(_convert_to_row_list)] | None = None  # "3-9,12", or "2!3-9" in table 2 alone
    from_time: Text | None = None  # where the part of a logged series begins, as "30 s" or "1:30"
    to_time: Text | None = None
    steady: bool = False  # each steady stretch of a logged series is a point
    saved_for: str | None = None  # the SHA-256 of the one sheet that `rows` and `set` were typed for
    let: Texts = ()  # "dp = 9.81 [Pa] * n * K"
    where: dict[Text, Texts] = {}  # header -> the text of the rows to keep
    columns: dict[Text, Texts] = {}  # header -> "NAME [UNIT]" or "ignore"
    set: dict[str, Texts] = {}  # name -> "VALUE UNIT"
    instruments: dict[str, str] = {}
    bands: dict[str, Text] = {}

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self:
        """Build a recipe from keyword arguments, skipping those that are None or empty."""
        given = {name: value for name, value in options.items() if value or value == 0}
        return validate_table(
            cls, {name: dict(value) if isinstance(value, Mapping) else value for name, value in given.items()}
        )

    @property
    def values(self) -> list[tuple[str, str, str]]:
        """Each name of `set` with its value and its label. A note is prose, in which "for" is only a word."""
        return [
            (name, *((text, "") if name.strip().lower() == "note" else split_label(text)))
            for name, texts in self.set.items()
            for text in texts
        ]

    @property
    def formulas(self) -> list[tuple[str, Formula, str, str]]:
        """Each name of `let` with its formula, its label and the whole text."""
        formulas = []
        for text in self.let:
            equation, label = split_label(text)
            with add_error_location(Location(option=Option("let", text))):
                reject_placeholder(equation)
                formulas.append((*parse_equation(equation), label, text))
        return formulas

    @property
    def formula_inputs(self) -> frozenset[str]:
        return frozenset(*formula.names for _, formula, _, _ in self.formulas)

    @property
    def asks_for_series(self) -> bool:
        return bool(self.steady or self.from_time or self.to_time)

    @property
    def labels(self) -> list[str]:
        """The labels that `set` and `let` name."""
        return [label for _, _, label in self.values if label] + [label for _, _, label, _ in self.formulas if label]

    def override_with(self, other: Recipe) -> Recipe:
        """Merge the recipes, with `other` taking precedence."""
        fields = {name: value for name, value in other if value}
        for name in ("where", "instruments", "bands"):
            fields[name] = getattr(self, name) | getattr(other, name)
        remapped = {_parse_target(text) for texts in other.columns.values() for text in texts} - {("ignore", "")}
        columns = {
            key: [text for text in texts if _parse_target(text) not in remapped] for key, texts in self.columns.items()
        }
        fields["columns"] = {key: texts for key, texts in columns.items() if texts} | other.columns
        fields["set"] = values = dict(self.set)
        for name, texts in other.set.items():
            labels = {split_label(text)[1] for text in texts}
            kept = [text for text in values.pop(name, ()) if labels.isdisjoint(["", split_label(text)[1]])]
            values[name] = (*kept, *texts)
        redefined = {*map(_parse_target, other.let), *((name, label) for name, _, label in other.values)}
        formulas = [
            text for text in self.let if redefined.isdisjoint([_parse_target(text), (_parse_target(text)[0], "")])
        ]
        return Recipe.from_options(dict(self) | fields | {"let": [*formulas, *other.let]})


def load_recipe(path: Path) -> Recipe:
    """Load a recipe. The files that it names are relative to its directory."""
    tables = read_toml(path)
    with add_error_location(Location(str(path))):
        return _convert_paths(validate_table(Recipe, tables), lambda file: path.parent / file)


def save_recipe(recipe: Recipe, path: Path) -> None:
    document = tomlkit.document()
    document.add(tomlkit.comment("How labrig reads a sheet. Use it with: labrig reduce FILE --recipe THIS_FILE"))
    document["format"] = DEFAULT_FORMAT_VERSION
    for name, value in _convert_paths(recipe, lambda file: _make_relative(file, path.parent)):
        if value:
            document[name] = _serialize_value(value)
    with write_output(path) as temporary_path:
        temporary_path.write_text(tomlkit.dumps(document), "utf-8")


def reject_placeholder(text: str) -> None:
    if PLACEHOLDER in text:
        raise InputError("unfilled-placeholder", "the value is not filled in.", "Write it in place of the dots.")


def split_label(text: str) -> tuple[str, str]:
    """Split off the "for LABEL" of `text`.

    >>> split_label("26 mm for large"), split_label("26 mm")
    (('26 mm', 'large'), ('26 mm', ''))
    """
    match = _LABEL_PATTERN.fullmatch(text.strip())
    return (match[1], match[2]) if match else (text.strip(), "")


def split_table_prefix(text: str) -> tuple[int | None, str]:
    """Split off the number of the one table that a column key or a row list addresses.

    >>> split_table_prefix("2!Q"), split_table_prefix("Q")
    ((2, 'Q'), (None, 'Q'))
    """
    match = _TABLE_PREFIX_PATTERN.fullmatch(text)
    return (int(match[1]), match[2]) if match else (None, text)


def parse_row_filter(text: str | None, table_number: int | None = None) -> Callable[[int], bool]:
    """Parse a list such as "3-9,12" or "20-" into a test of the row numbers of the table `table_number`.

    A table that the list says nothing about keeps all its rows.
    """
    spans_by_table = _parse_row_spans(text) if text else {}
    spans = spans_by_table.get(table_number) or spans_by_table.get(None) or [range(int(_LAST_ROW))]
    single_numbers = {span.start for span in spans if len(span) == 1}
    long_spans = [span for span in spans if len(span) > 1]
    return lambda number: number in single_numbers or any(number in span for span in long_spans)


def format_row_list(numbers: Iterable[int]) -> str:
    """Format rising row numbers.

    >>> format_row_list([3, 4, 5, 9])
    '3-5,9'
    """
    spans = ([number for _, number in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]))
    return ",".join(f"{span[0]}-{span[-1]}" if len(span) > 1 else str(span[0]) for span in spans)


def find_matching_cells(cells: Iterable[str], texts: Sequence[str]) -> set[str]:
    """Find the `cells` that equal one of `texts`. Case and spacing do not matter, and 2 is 2.0."""
    names = set(map(normalize_name, texts))
    numbers = set(parse_bare_numbers(map(str.strip, texts)))
    return {
        cell
        for cell in set(cells)
        if normalize_name(cell) in names or (numbers and numbers & {*parse_bare_numbers([cell])})
    }


def matches_label(label: str, group_name: str) -> bool:
    """Return whether `label` is `group_name`, or whole words of it."""
    pattern = rf"(?<![\w.,]){re.escape(normalize_name(label))}(?!\w|[.,]\d)"
    return bool(re.search(pattern, normalize_name(group_name)))


def select_labelled_rows(label: str, tags: Mapping[str, Sequence[str]]) -> Mask:
    """Select the rows with a tag that is `label`, or else those of the one group whose name contains it."""
    columns = [texts for name, texts in tags.items() if name != "note"]
    texts = dict.fromkeys(text for column in columns for text in column if text)
    names = list(dict.fromkeys(*text.split(LABEL_SEPARATOR) for text in texts))
    matches = [name for name in [*texts, *names] if normalize_name(name) == normalize_name(label)]
    if not matches:
        matches = [name for name in names if matches_label(label, name)]
        if len(matches) != 1:
            raise _create_label_error(label, matches, names)
    selected = {text for text in texts if not {text, *text.split(LABEL_SEPARATOR)}.isdisjoint(matches)}
    return np.array([not selected.isdisjoint(row) for row in zip(*columns, strict=True)])


def _create_label_error(label: str, matches: list[str], names: list[str]) -> InputError:
    remedy = Message(
        "Use one of: {names}.", names=", ".join(f'"{name}"' for name in (matches or names)[:MAX_LISTED_COUNT])
    )
    if matches:
        return InputError("ambiguous-label", '"{label}" fits several groups.', remedy, label=label)
    cause = Message('no row has the label "{label}".', label=label)
    if names:
        return InputError("unknown-label", cause, remedy)
    return InputError(
        "unknown-label",
        cause,
        "This run has no labels. Name the column that holds them.",
        fixes=[MapColumn(PLACEHOLDER, "label")],
    )


@lru_cache(16)
def _parse_row_spans(text: str) -> dict[int | None, list[range]]:
    """Parse the spans of each table. A prefix "TABLE!" holds until the next one, and letters are column numbers."""
    spans: dict[int | None, list[range]] = {}
    table_number = None
    for part in re.split(r"[,;\s]+", re.sub(r"\s*([-–:])\s*", "-", text.strip(" ,;"))):
        prefix, span_text = split_table_prefix(part)
        table_number = prefix or table_number
        match = _ROW_SPAN_PATTERN.fullmatch(span_text)
        ends = (match[1], match[3] or (_LAST_ROW if match[2] else match[1])) if match else ("1", "0")
        first, last = (int(end) if end.isdecimal() else parse_column_letters(end) + 1 for end in ends)
        if first > last:
            raise InputError(
                "invalid-row-list",
                '"{text}" is not a list of rows.',
                "Write their numbers as the spreadsheet shows them, as in 3-9,12.",
                Location(option=Option("rows", text)),
                text=text,
            )
        spans.setdefault(table_number, []).append(range(first, last + 1))
    return spans


def _parse_target(text: str) -> tuple[str, str]:
    """Parse the name that a formula or a mapping gives, and its label."""
    body, label = split_label(text)
    return re.split(r"[\s=\[]", body)[0], label


def _serialize_value(value: object) -> object:
    if isinstance(value, dict):
        return {key: _serialize_value(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return value[0] if len(value) == 1 else list(value)
    return value


def _make_relative(file: Path, directory: Path) -> Path:
    try:
        return Path(os.path.relpath(file, directory))
    except ValueError:  # on another drive
        return file.absolute()


def _convert_paths(recipe: Recipe, convert: Callable[[Path], Path]) -> Recipe:
    def convert_name(name: str | None, built_in_directory: str) -> str | None:
        normalized = "-".join((name or "").partition(":")[0].lower().replace("_", " ").split())
        return (
            name
            if not name or normalized in list_built_in_names(built_in_directory)
            else convert(Path(name)).as_posix()
        )

    paths = {
        "protocol": convert_name(recipe.protocol, "protocols"),
        "rig": recipe.rig and convert(Path(recipe.rig)).as_posix(),
        "instruments": {name: convert_name(driver, "drivers") for name, driver in recipe.instruments.items()},
    }
    return recipe.model_copy(update=paths)
