"""A table under a recipe and a protocol: each column and each row with its role. Its cells are still text."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress

from labrig.core.diagnostics import Diagnostic, InputError
from labrig.core.keywords import normalize_name
from labrig.core.messages import Message
from labrig.importers.body_rows import BodyRows, classify_body_rows
from labrig.importers.cells import DITTO, Caption, find_prose, has_mostly_values, is_filled, parse_bare_numbers
from labrig.importers.columns import SAMPLE_SIZE, ColumnMap, Role, SheetColumn, build_columns, build_constant_column
from labrig.importers.constants import Constant, format_constant_value, parse_title_constants, qualify_constant
from labrig.importers.headings import Heading, parse_heading
from labrig.importers.matching import match_columns
from labrig.importers.recipe import LABEL_SEPARATOR, Recipe, matches_label
from labrig.importers.table import RowClassifier, SheetTable
from labrig.importers.vocabulary import Vocabulary, get_vocabulary
from labrig.model.quantity_traits import get_traits
from labrig.model.units import find_unit_dimensions
from labrig.model.values import extract_unit_text
from labrig.protocol.compiled import CompiledProtocol


@dataclass(frozen=True, eq=False)
class ImportContext:
    """A recipe and the protocol that it is applied under, with the lookups that follow from them."""

    recipe: Recipe
    protocol: CompiledProtocol | None
    rig_names: Collection[str] = ()  # the quantities that a rig will replace

    @cached_property
    def vocabulary(self) -> Vocabulary:
        return get_vocabulary(self.protocol)

    @cached_property
    def column_map(self) -> ColumnMap:
        return ColumnMap(self.recipe.columns, self.vocabulary)

    @cached_property
    def classifier(self) -> RowClassifier:
        return RowClassifier(self.vocabulary, self.column_map)

    @cached_property
    def formula_inputs(self) -> frozenset[str]:
        return self.recipe.formula_inputs

    def find_missing_inputs(self, names: Iterable[str], tags: Mapping[str, Sequence[str]] | None = None) -> list[str]:
        """Find what the protocol needs besides `names`, under the choices that the recipe or else `tags` fix."""
        texts = {**(tags or {}), **self.recipe.set}
        choices = [
            (name, option)
            for name, choice in self.vocabulary.choices.items()
            for option in choice.options
            if set(map(str.lower, texts.get(name, ()))) == {option}
        ]
        return self.protocol.find_missing_inputs(names, choices=choices) if self.protocol else []

    def find_overridden_names(
        self, sources: list[SheetColumn], group_names: Sequence[str] | None = None, all_labels: Collection[str] = ()
    ) -> set[str]:
        """Find the quantities that the rig and the recipe replace: in any group, or in the one with `group_names`.

        `all_labels` holds the normalized labels of all groups. A whole label wins: "2" is then not "Tube 2".
        """

        def applies(label: str) -> bool:
            if group_names is None or not label:
                return True
            if normalize_name(label) in all_labels:
                parts = (*((name, *name.split(LABEL_SEPARATOR))) for name in group_names)
                return normalize_name(label) in map(normalize_name, parts)
            return any(matches_label(label, name) for name in group_names)

        values = [*((name, "", "") for name in self.rig_names), *self.recipe.values]
        names = {*self.resolve_value_name(text, value, sources) for text, value, label in values if applies(label)}
        return names | {
            name for name, formula, label, _ in self.recipe.formulas if name not in formula.names and applies(label)
        }

    def resolve_value_name(self, text: str, value: str, sources: list[SheetColumn]) -> list[str]:
        """Resolve the name of a typed value. A t with no unit must not excuse an error in the column of times."""
        vocabulary = self.vocabulary
        names = vocabulary.find_readings(parse_heading(text, vocabulary).name)
        if len(names) > 1 and (unit := extract_unit_text(value)):
            dimensions = find_unit_dimensions(unit)
            names = [
                name
                for name in vocabulary.find_quantities(text)
                if vocabulary.get_quantity(name).dimension in dimensions
            ] or names
        if text in names or text in self.formula_inputs:
            return [text]
        column_names = {source.name for source in sources if not source.is_constant}
        return names if len(names) == 1 else [name for name in names if name not in column_names]

    def match_constants(self, table: SheetTable, constants: Iterable[Constant]) -> tuple[list[SheetColumn], list[str]]:
        sources = [
            build_constant_column(table, constant)
            for constant in constants
            if not self.vocabulary.is_protocol_keyword(constant.header)
        ]
        return match_columns(sources, self.vocabulary, self.column_map, self.formula_inputs)

    def iter_title_constants(self, table: SheetTable, text: str, row: int) -> Iterator[SheetColumn]:
        """Yield what a title or a label such as "Brass tube (d = 4 mm)" states."""
        for source in self.match_constants(table, parse_title_constants(text, row, self.vocabulary))[0]:
            if source.is_used and get_traits(source.name).is_in_titles:
                yield source


@dataclass(eq=False, repr=False)
class MatchedTable:
    table: SheetTable
    sources: list[SheetColumn]  # its columns and constants
    rows: BodyRows
    unmatched_keys: list[str]  # of the recipe's `columns`
    warnings: list[Diagnostic] = field(default_factory=list)
    joined_tables: list[MatchedTable] = field(default_factory=list)  # whose columns are among `sources`

    @property
    def columns(self) -> list[SheetColumn]:
        return [source for source in self.sources if not source.is_constant]

    @property
    def constants(self) -> list[SheetColumn]:
        return [source for source in self.sources if source.is_constant]

    @property
    def unread_columns(self) -> list[SheetColumn]:
        """The columns of numbers whose header or unit is not understood."""
        unread = [column for column in self.columns if column.error and (column.role is Role.UNKNOWN or column.name)]
        return [
            column for column in unread if has_mostly_values(column.cells[:50]) or parse_bare_numbers(column.cells[:1])
        ]

    @property
    def names(self) -> set[str]:
        """What the table gives, or would give if its errors were corrected."""
        return {source.name for source in self.sources if source.name and not source.is_empty}

    @property
    def width(self) -> int:
        return max((source.index + 1 for source in self.sources if source.index is not None), default=0)

    @property
    def last_row(self) -> int:
        is_data = self.rows.is_data
        last = next((index for index in reversed(range(len(is_data))) if is_data[index]), None)
        return 0 if last is None else self.table.body[self.rows.limit_indices.get(last, last)][0]


def match_table(table: SheetTable, context: ImportContext) -> MatchedTable:
    vocabulary = context.vocabulary
    constants = [
        build_constant_column(table, constant)
        for constant in table.constants
        if not vocabulary.is_protocol_keyword(constant.header)
    ]
    sources, unmatched_keys = match_columns(
        [*build_columns(table), *constants], vocabulary, context.column_map, context.formula_inputs
    )
    rows = classify_body_rows(table, sources, vocabulary)
    trailing, unmatched_in_trailing = context.match_constants(table, rows.constants)
    shared, unmatched_in_shared = context.match_constants(table, table.shared_constants)
    own_names = {source.name for source in sources + trailing if source.name and not (source.is_empty or source.label)}
    sources += trailing + [source for source in shared if source.name not in own_names]
    unmatched_keys = [key for key in unmatched_keys if key in unmatched_in_trailing and key in unmatched_in_shared]
    matched = MatchedTable(table, sources, rows, unmatched_keys)
    for column in matched.columns:
        if column.is_used and column.is_text and column.name != "note":
            _add_group_constants(matched, column, context)
        elif (
            column.name
            and not column.label
            and vocabulary.is_setup(column.name)
            and column.name not in vocabulary.specimen
        ):
            _fill_down_single_value(column, rows.is_data)
    _resolve_prose_constants(matched, context)
    return matched


def _fill_down_single_value(column: SheetColumn, is_data: list[bool]) -> None:
    """Apply a bore or a temperature that is written only in the first row to all the rows."""
    cells = list(compress(column.cells, is_data))
    if len(cells) > 1 and is_filled(cells[0]) and not any(cells[1:]):
        start = is_data.index(True) + 1
        column.cells = (*column.cells[:start], *[DITTO] * (len(column.cells) - start))
        vars(column).pop("text", None)


def _add_group_constants(matched: MatchedTable, labels: SheetColumn, context: ImportContext) -> None:
    """Turn the values of single groups into a column: from a label "d=25 mm", or a constant "Pipe 2 diameter"."""
    distinct_labels = list(dict.fromkeys(filter(is_filled, labels.cells)))[:SAMPLE_SIZE]
    stated = [
        (label, source)
        for label in distinct_labels
        if "=" in label
        for source in context.iter_title_constants(matched.table, label, labels.row)
    ]
    labels_by_key = {normalize_name(label): label for label in distinct_labels}
    for source in matched.constants:
        if source.constant and not source.mapping:
            key, constant = qualify_constant(source.constant, labels_by_key, context.vocabulary)
            if key:
                matched.sources.remove(source)
                stated += [(labels_by_key[key], own) for own in context.match_constants(matched.table, [constant])[0]]
    column_names = {column.name for column in matched.columns}
    for name in dict.fromkeys(source.name for _, source in stated if source.name not in column_names):
        values = {
            label: format_constant_value(source.cells[0], source.heading)
            for label, source in stated
            if source.name == name
        }
        defaults = [source for source in matched.constants if source.name == name]
        default = format_constant_value(defaults[0].cells[0], defaults[0].heading) if len(defaults) == 1 else "-"
        cells = [values.get(cell, default) if is_filled(cell) and cell != DITTO else cell for cell in labels.cells]
        matched.sources = [source for source in matched.sources if source not in defaults]
        matched.sources.append(
            replace(labels, heading=Heading(name), cells=cells, role=Role.READING, name=name, mapping="")
        )
        matched.warnings.append(
            Diagnostic(
                "borrowed-constant",
                Message(
                    "Each group has its own {name}, as its label or a constant for it says.",
                    name=context.vocabulary.get_identifier(name),
                ),
                location=labels.location,
            )
        )


def _resolve_prose_constants(matched: MatchedTable, context: ImportContext) -> None:
    """Of the values in a document's text after the table, which may be results, use only the needed ones."""
    prose = [
        source for source in matched.constants if source.constant and source.constant.is_in_prose and source.is_used
    ]
    prose = [source for source in prose if not (source.mapping or source.is_text)]
    overridden_names = context.find_overridden_names(matched.sources) if prose else set()
    trailing = [source for source in prose if 0 < matched.last_row < source.row]
    other_names = {source.name for source in matched.sources if source not in trailing and not source.is_empty}
    missing_names = context.find_missing_inputs(other_names | overridden_names) if trailing else []
    for source in trailing:
        is_needed = any(name in missing_names for name in (source.name, *get_traits(source.name).substitutes))
        if not is_needed and not isinstance(find_prose(source.table.grid.rows[source.row - 1]), Caption):
            cause = Message("it stands in the text beneath the table, and may be a result.")
            source.role = Role.UNUSED
            source.name = ""
            source.error = InputError("unused-constant", cause, "To have it read, give it as a value.")
