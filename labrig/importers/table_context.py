"""The distribution of a worksheet's titles and constants: which belong to one of its tables, and which to all."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise
from string import ascii_lowercase, digits

from labrig.core.keywords import normalize_name
from labrig.importers.cells import Caption, Prose, find_prose, is_unit, is_value, parse_bare_numbers
from labrig.importers.constants import Constant, qualify_constant
from labrig.importers.table import MAX_TITLE_LENGTH, SAMPLE_ROW_COUNT, RowClassifier, SheetTable, TitleLine

_QUALIFIERS = frozenset(digits + ascii_lowercase)
_MAX_PROSE_TITLE_DISTANCE = 8  # in lines; a document's plain text that is farther above a table does not name it


def distribute_context(classifier: RowClassifier, blocks: list[SheetTable]) -> list[SheetTable]:
    """Return the tables among the `blocks` of one grid in reading order, each with its title and its constants."""
    loose_constants = [*block.constants for block in blocks if not block.has_content]
    tables = [block for block in blocks if block.has_content]
    for table in tables:
        table.shared_constants = table.shared_constants + loose_constants
    tables = _merge_tables_of_constants(classifier, _sort_in_reading_order(tables or blocks[:1]))
    candidates = [_list_title_candidates(classifier, table) for table in tables]
    counts = Counter(*({title.text for title in titles}) for titles in candidates)
    for table, titles in zip(tables, candidates, strict=True):  # the nearest title that tells it from the others
        table.title = next((title.text for title in titles if counts[title.text] == 1), "")
    if len(tables) > 1:
        first = tables[0]
        if not any(candidates[1:]) and first.titles and first.titles[0].text == first.title:
            first.title = ""  # it is the whole sheet's
        _share_constants(
            classifier, tables, next((title.row for title in candidates[0] if title.text == first.title), 0)
        )
        _assign_qualified_constants(classifier, tables)
    return tables


def _sort_in_reading_order(tables: list[SheetTable]) -> list[SheetTable]:
    """Sort from the top down, and from left to right among tables that have rows in common."""
    keys = {}
    level = 0
    bottom = 0
    for cells, table in sorted(((table.get_cell_range(), table) for table in tables), key=lambda pair: pair[0].top):
        level, bottom = (level, min(bottom, cells.bottom)) if cells.top <= bottom else (level + 1, cells.bottom)
        keys[table] = level, cells.left, cells.right
    return sorted(tables, key=keys.__getitem__)


def _merge_tables_of_constants(classifier: RowClassifier, tables: list[SheetTable]) -> list[SheetTable]:
    """Turn a table of one row into constants of the table beneath it, or else of the one above."""
    kept: list[SheetTable] = []
    for index, table in enumerate(tables):
        target = next(iter(tables[index + 1 : index + 2] or kept[-1:]), None)
        lines = [line for line in table.body[:SAMPLE_ROW_COUNT] if classifier.is_data(line[1])]
        if not (
            target
            and table.headers
            and lines
            and lines == table.body[:1]
            and _holds_constants_for(classifier, table, target)
        ):
            kept.append(table)
            continue
        number, values = lines[0]
        constants = [
            Constant(number, *parts) for parts in zip(table.headers, table.headings, values, strict=False) if all(parts)
        ]
        constants += classifier.parse_context(table.body[1:SAMPLE_ROW_COUNT])[0]
        target.constants = sorted(table.constants + constants + target.constants, key=lambda constant: constant.row)
        target.titles = sorted(target.titles + [title for title in table.titles if title.row < target.top])
    return kept


def _holds_constants_for(classifier: RowClassifier, table: SheetTable, target: SheetTable) -> bool:
    names = {*classifier.find_quantities(header)[:1] for header in table.headers}
    if {heading.name for heading in target.headings if heading.name} & {heading.name for heading in table.headings}:
        return False
    return table.top <= target.top or (bool(names) and all(map(classifier.vocabulary.is_setup, names)))


def _share_constants(classifier: RowClassifier, tables: list[SheetTable], title_row: int) -> None:
    """Share the constants above the first table's title, in `title_row`, and those apart beneath the last."""
    first = tables[0]
    last = max(tables, key=lambda table: table.body[-1][0] if table.body else 0)
    own_row = _find_first_own_row(classifier, first, tables[1:], title_row)
    shared = [constant for constant in first.constants if constant.row < own_row]
    first.constants = [constant for constant in first.constants if constant.row >= own_row]
    trailing = _extract_trailing_constants(classifier, last)
    other_names = {constant.heading.name for table in tables if table is not last for constant in table.constants}
    (last.constants if any(constant.heading.name in other_names for constant in trailing) else shared).extend(trailing)
    for above, table in pairwise(tables):
        if table.headers == above.headers and not (table.titles or table.constants) and table.top > above.top:
            table.is_continuation = True
            table.constants = above.constants
    for table in tables:
        table.shared_constants = shared + table.shared_constants
    first.is_continuation |= all(table.is_continuation for table in tables[1:])


def _assign_qualified_constants(classifier: RowClassifier, tables: list[SheetTable]) -> None:
    """Move a constant such as "Pipe 2 diameter" to the table that it names, by its title or else by its position."""
    by_key = {str(number): table for number, table in enumerate(tables, 1) if not any(map(str.isdigit, table.title))}
    for table in tables:
        words = normalize_name(table.title).replace(":", "").replace(",", "").split()
        by_key |= {
            " ".join(key): table
            for key in (words, words[:2], words[1:2] if len(words) > 1 and len(words[1]) == 1 else [])
            if key
        }
    constants = dict.fromkeys(*(table.shared_constants + table.constants) for table in tables)
    moves = {
        constant: move
        for constant in constants
        if (move := qualify_constant(constant, by_key, classifier.vocabulary))[0]
    }
    for table in tables if moves else ():
        table.constants = [constant for constant in table.constants if constant not in moves]
        table.shared_constants = [constant for constant in table.shared_constants if constant not in moves]
    for key, constant in moves.values():
        by_key[key].constants.append(constant)
        by_key[key].is_continuation = False


def _find_first_own_row(
    classifier: RowClassifier, first: SheetTable, others: Sequence[SheetTable], title_row: int
) -> int:
    """Find the row from which the constants above the first table are its own."""
    rows = (
        *(
            (
                table.top,
                *(title.row for title in table.titles if not is_unit(title.text)),
                *(constant.row for constant in table.constants),
            )
        )
        for table in others
    )
    if (neighbour_row := min(rows)) <= first.top:
        return neighbour_row
    beneath = [constant for constant in first.constants if 0 < title_row <= constant.row]
    if not beneath or any(classifier.vocabulary.is_protocol_keyword(constant.header) for constant in beneath):
        return len(first.grid.rows) + 1
    titles_sheet = title_row == first.grid.lines[0][0] and first.grid.has_blank_row_between(beneath[-1].row, first.top)
    return len(first.grid.rows) + 1 if titles_sheet and not any(table.constants for table in others) else title_row


def _extract_trailing_constants(classifier: RowClassifier, table: SheetTable) -> list[Constant]:
    """Remove from the body, and return, the constants that end it after a blank row."""
    body = table.body
    start = len(table.body)
    while start > 1 and not table.is_transposed and not classifier.is_data(body[start - 1][1]):
        start -= 1
    start = next(
        (
            index
            for index in range(start, len(body))
            if table.grid.has_blank_row_between(body[index - 1][0], body[index][0])
        ),
        len(body),
    )
    constants = [
        constant
        for constant in classifier.parse_context(body[start:])[0]
        if classifier.vocabulary.find_quantities(constant.heading.name) or constant.header in classifier.mapped
    ]
    if constants:
        table.body = body[:start]
    return constants


def _list_title_candidates(classifier: RowClassifier, table: SheetTable) -> list[TitleLine]:
    """List the possible titles, the likeliest first. One may head an empty first column, or precede a constant."""
    # "Pipe 1 diameter" and "Pipe 2 diameter" above one table are constants of several, and name none.
    rows = {
        constant.row
        for constant in table.constants
        if qualify_constant(constant, _QUALIFIERS, classifier.vocabulary)[0]
    }
    ranked = []
    for title in (title for title in reversed(table.titles) if len(rows) < 2 or title.row not in rows):
        text = title.text.rstrip(": ")
        kind = type(find_prose(table.grid.rows[title.row - 1]))
        is_header = not title.is_one_cell and text.count(", ") > 1
        is_distant = kind is Prose and table.top - title.row > _MAX_PROSE_TITLE_DISTANCE
        if 0 < len(text) <= MAX_TITLE_LENGTH and not (
            title.is_sentence or is_header or is_distant or parse_bare_numbers([text])
        ):
            ranked.append((text.endswith(".") and kind is not Caption, title._replace(text=text)))
    titles = [title for _, title in sorted(ranked, key=lambda pair: pair[0])]
    corner, header = next(((index, header) for index, header in enumerate(table.headers) if header), (0, ""))
    if (
        header
        and not classifier.find_readings(header)
        and not any(any(cells[corner : corner + 1]) for _, cells in table.body[:5])
    ):
        titles.insert(0, TitleLine(table.top, header.rstrip(": ")))
    naming_tags = set(classifier.vocabulary.tags) - {"label", "note", "fluid"}
    titles += [
        TitleLine(constant.row, constant.value)
        for constant in table.constants
        if naming_tags.intersection(classifier.find_readings(constant.header))
    ]
    return sorted([*titles, *_iter_constant_prefixes(table)], key=lambda title: not title.is_one_cell)


def _iter_constant_prefixes(table: SheetTable) -> Iterator[TitleLine]:
    """Yield the titles of rows such as "Brass pipe: d = 20 mm"."""
    for constant in reversed(table.constants):
        cells = table.grid.rows[constant.row - 1][0 if table.is_transposed else table.get_grid_index(0) :]
        prefix = next(filter(None, cells), "").rpartition(f": {constant.header}")[0].strip("# ")
        if 0 < len(prefix) <= MAX_TITLE_LENGTH and not is_value(prefix) and "=" not in prefix:
            yield TitleLine(constant.row, prefix)
