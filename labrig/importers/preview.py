"""How a sheet would be read, table by table and column by column, so that a person can correct it."""

from dataclasses import dataclass
from itertools import compress, islice

from labrig.importers.columns import SheetColumn
from labrig.importers.matched_table import MatchedTable
from labrig.importers.reading import OpenSheet

_MAX_CELL_COUNT = 5


@dataclass(frozen=True, slots=True)
class ColumnPreview:
    """How one column or constant is read."""

    key: str  # names it in a recipe's `columns`
    position: str  # a column's letter; the row's number of a constant, or in a table that runs across
    header: str
    cells: list[str]  # the first few, or the constant's value
    name: str  # the reading or tag that it is read as; "" if it is not read
    unit: str
    limit: str  # what follows the ± of its header
    label: str  # of the points that it makes, if it is one of a column for each fitting
    ignored: bool  # by the user
    problem: str  # why it is not read; "" if it is, or if the user has it ignored
    suggestion: str  # the reading that it may have been meant for
    error_of: str = ""  # the header of the column or constant whose uncertainty it gives


@dataclass(frozen=True, slots=True)
class TablePreview:
    """One table that was found, or that the recipe names by its cells."""

    number: int
    sheet: str
    range: str
    title: str
    across: bool
    rows: int  # that hold readings
    chosen: bool  # it is part of the run
    columns: list[ColumnPreview]
    constants: list[ColumnPreview]


def list_preview_tables(sheet: OpenSheet) -> list[MatchedTable]:
    """List the tables that the recipe names, or else all that were found."""
    return (
        sheet.selected_tables
        if sheet.context.recipe.table
        else [matched for matched in sheet.all_tables if matched.table.number]
    )


def build_table_preview(matched: MatchedTable, chosen: bool) -> TablePreview:
    table = matched.table
    is_data = matched.rows.is_data
    # The rows of a long series that are not held as cells, if this table runs on into them.
    extra_row_count = table.grid.unloaded_row_count if matched.last_row == len(table.grid.rows) else 0
    return TablePreview(
        number=table.number,
        sheet=table.grid.name,
        range=str(table.get_cell_range(matched.last_row + extra_row_count)),
        title=table.title,
        across=table.is_transposed,
        rows=sum(is_data) + extra_row_count,
        chosen=chosen,
        columns=[_build_column_preview(column, is_data) for column in matched.columns],
        constants=[_build_column_preview(constant, [True]) for constant in matched.constants],
    )


def _build_column_preview(source: SheetColumn, is_data: list[bool]) -> ColumnPreview:
    return ColumnPreview(
        key=source.header if source.index is None else source.number_key,
        position=str(source.row) if source.index is None else source.table.format_column_name(source.index),
        header=source.header,
        cells=[str(cell) for cell in islice(compress(source.cells, is_data), _MAX_CELL_COUNT)],
        name=source.name if source.is_used else "",
        unit="" if source.is_text else source.unit_text,
        limit=source.heading.limit,
        label=source.label,
        ignored=source.is_ignored,
        problem=source.error.cause if source.error else "",
        suggestion="" if source.is_used else source.name,
        error_of=source.uncertainty_of.header if source.uncertainty_of else "",
    )
