"""The parser of quantities that hold for a whole table: "diameter, 25, mm", "Diameter (mm), 25" or "d = 25 mm"."""

import re
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, dropwhile, islice, pairwise
from operator import not_

from labrig.core.keywords import build_keyword_pattern, normalize_name
from labrig.importers.cells import Prose, find_prose, has_number_prefix, is_filled, is_unit, is_value
from labrig.importers.headings import Heading, merge_heading, parse_heading
from labrig.importers.vocabulary import MAX_SYMBOL_LENGTH, Vocabulary
from labrig.model.quantities import BUILT_IN_TAGS
from labrig.model.quantity_traits import get_traits
from labrig.model.values import PLUS_MINUS_PATTERN, extract_unit_text, to_half_width

VALUE_SEPARATOR = "; "  # between several numbers that follow one name

_MAX_CELL_COUNT = 60
_MAX_STATEMENT_LENGTH = 500
_MAX_NAME_WORD_COUNT = 8
_TITLE_STATEMENT_PATTERN = re.compile(r"(?<!\w)[^\W\d]\w{0,20}\s*=\s*\d(?:[^,;()=]|,\d){0,30}(?=[,;()]|$)")
_STATEMENT_END_PATTERN = re.compile(r";|[,.:]\s+(?=[^=,;]*=)(?:(?<=\S\S..)|(?<=\d \w..))")


@dataclass(frozen=True, slots=True)
class Constant:
    row: int
    header: str  # as written
    heading: Heading
    value: str
    is_in_prose: bool = False


def parse_constants(
    cells: Sequence[str], row: int, vocabulary: Vocabulary, mapped: Container[str] = ()
) -> list[Constant]:
    """Parse every name with a value in one row. A name may be unknown if it is `mapped`, has a unit or is a typo."""
    if is_blank_constant(cells, vocabulary):
        return []
    tokens = _tokenize(move_name_first(_drop_remarks(cells)[:_MAX_CELL_COUNT], vocabulary), vocabulary)
    constants: list[Constant] = []
    while tokens:
        header = tokens.pop(0)
        if not has_number_prefix(header) and is_filled(header):
            constants += _parse_value(
                Constant(row, header, parse_heading(header, vocabulary), ""), tokens, not constants, vocabulary, mapped
            )
    if find_prose(cells):
        constants = [_drop_zero_subscript(constant, vocabulary) for constant in constants]
        return [
            replace(constant, is_in_prose=True)
            for constant in constants
            if constant.header in mapped or _is_credible_in_prose(constant, vocabulary)
        ]
    return constants


def parse_title_constants(text: str, row: int, vocabulary: Vocabulary) -> list[Constant]:
    """Parse the statements within a text such as "Brass tube (d = 4 mm)"."""
    statements = _TITLE_STATEMENT_PATTERN.findall(text[:_MAX_STATEMENT_LENGTH])
    return [
        constant
        for statement in statements
        for constant in parse_constants([Prose(statement)], row, vocabulary)
        if is_value(constant.value)
    ]


def qualify_constant(constant: Constant, keys: Container[str], vocabulary: Vocabulary) -> tuple[str, Constant]:
    """Split "Pipe 2 diameter" into the one of the normalized `keys` that it names, "pipe 2" or "2", and the rest.

    The key is "" if `constant` names none.
    """
    name = constant.heading.name
    words = re.findall(r"[^\s,:()_]+", name)[:_MAX_NAME_WORD_COUNT]
    if vocabulary.find_quantities(name) and not any(map(str.isdigit, name)):
        return "", constant
    for start, stop in combinations(range(len(words) + 1), 2):
        qualifier = normalize_name(" ".join(words[start:stop]))
        rest = " ".join(words[:start] + words[stop:])
        numbered = re.fullmatch(rf"{build_keyword_pattern('tables.pipe')} ?[#№]? ?(\w)", qualifier)
        key = qualifier if qualifier in keys and not qualifier.isdecimal() else numbered[1] if numbered else ""
        if key and key in keys and any(map(vocabulary.is_setup, vocabulary.find_quantities(rest))):
            return key, replace(constant, heading=replace(constant.heading, name=rest, is_understood=True))
    return "", constant


def format_constant_value(value: str, heading: Heading) -> str:
    """Format `value` with the limit and the unit of `heading`, unless it has its own."""
    unit = "" if extract_unit_text(value) else heading.unit
    return " ".join(filter(None, [value, unit, heading.limit and f"± {heading.limit}"]))


def move_name_first(cells: list[str], vocabulary: Vocabulary) -> list[str]:
    """Put the cells of "16 mm, diameter" in the usual order. A symbol is not enough: "2 m, L" may be a point."""
    filled = list(islice(filter(None, cells), 4))
    if not 1 < len(filled) < 4 or has_number_prefix(filled[-1]):
        return cells
    *others, name = filled
    if vocabulary.is_protocol_keyword(name) and re.fullmatch(r"[a-z][a-z.-]+", " ".join(others)):
        return [name, *others]
    value, *units = sorted(others, key=is_value, reverse=True)
    if not is_value(value) or not all(map(is_unit, units)):
        return cells
    heading = parse_heading(name, vocabulary)
    unit = "".join(units) or extract_unit_text(value) or heading.unit
    is_constant = len(heading.name) > MAX_SYMBOL_LENGTH and unit and vocabulary.accepts_unit(heading.name, unit)
    return [name, value, *units] if is_constant else cells


def is_blank_constant(cells: Sequence[str], vocabulary: Vocabulary) -> bool:
    """Detect a name whose value was never filled in, as in a template: "roughness, , mm"."""
    name, value, unit, *rest = [*dropwhile(not_, cells), "", "", ""]
    if value or not name or any(map(has_number_prefix, rest)):
        return False
    return vocabulary.accepts_unit(name, unit) and sum(map(bool, rest)) < 2


def _parse_value(
    constant: Constant, tokens: list[str], is_first: bool, vocabulary: Vocabulary, mapped: Container[str]
) -> Iterator[Constant]:
    """Consume the `tokens` that give the value of `constant`, and yield it if they do."""
    heading = constant.heading
    name = next(iter(vocabulary.find_readings(heading.name)), "")
    if vocabulary.is_protocol_keyword(constant.header) or name in BUILT_IN_TAGS or _is_choice(name, tokens, vocabulary):
        if tokens and is_first:
            count = len(tokens) if name == "note" else 1
            yield replace(constant, value=", ".join(tokens[:count]))
            del tokens[:count]
        return
    while tokens and not has_number_prefix(tokens[0]) and _is_unit_or_symbol(tokens[0], heading, vocabulary):
        heading = merge_heading(heading, tokens.pop(0), vocabulary)
    if tokens and has_number_prefix(tokens[0]):
        value, heading = _consume_number(tokens, heading, vocabulary)
        # Titles over groups of columns, such as "750 W drive 1", are no values.
        are_titles = VALUE_SEPARATOR in value and not any(map(is_value, value.split(VALUE_SEPARATOR)))
        is_measured = is_value(value) and (
            is_unit(heading.unit or extract_unit_text(value) or "") or vocabulary.find_near_miss(heading.name)
        )
        if not are_titles and (vocabulary.is_known(heading.name) or constant.header in mapped or is_measured):
            yield replace(constant, heading=heading, value=value)
    elif name and len(heading.name) > MAX_SYMBOL_LENGTH and is_first and _is_invalid_value(tokens, vocabulary):
        yield replace(constant, heading=heading, value=tokens.pop(0))


def _consume_number(tokens: list[str], heading: Heading, vocabulary: Vocabulary) -> tuple[str, Heading]:
    """Consume a value with the ± and the unit that follow it. A second number stays in the value."""
    value = tokens.pop(0)
    needs_unit = any(
        vocabulary.get_quantity(name).dimension != "number" for name in vocabulary.find_quantities(heading.name)
    )
    while tokens:
        token = tokens.pop(0)
        unit = token.strip("[]()") if token[0] in "[(" else token
        is_unknown_unit = (
            needs_unit and not tokens and not heading.unit and (" " not in unit or re.match(r"[^\s/]+ ?/", unit))
        )
        if sign := re.match(PLUS_MINUS_PATTERN, token):
            limit = token[sign.end() :].strip() or (tokens.pop(0) if tokens else "")
            limit_unit = "" if extract_unit_text(value) else extract_unit_text(limit) or ""
            heading = replace(heading, limit=limit, unit=heading.unit or limit_unit)
        elif re.search(f"(?:{PLUS_MINUS_PATTERN})$", value):
            value = f"{value} {token}"
        elif has_number_prefix(token) and not re.match(r"10[\^⁻]", token):
            value += VALUE_SEPARATOR + token
        elif extract_unit_text(value.rpartition(VALUE_SEPARATOR)[2]) == "" and (is_unit(unit) or is_unknown_unit):
            heading = heading if unit == "-" else replace(heading, unit=unit)
        else:
            tokens.insert(0, token)
            break
    return value, heading


def _drop_remarks(cells: Sequence[str]) -> list[str]:
    """Return the filled cells, without a sentence that stands apart from a value and begins with a digit."""
    kept: list[str] = []
    for previous, cell in pairwise(["", *cells]):
        is_remark = not previous and cell.count(" ") > 2 and has_number_prefix(cell) and not is_value(cell)
        if cell and not (is_remark and any(map(is_value, kept))):
            kept.append(cell)
    return kept


def _tokenize(cells: list[str], vocabulary: Vocabulary) -> list[str]:
    """Split the cells that hold both a name and a value."""
    tokens = [
        token
        for cell in cells
        for token in ([cell] if has_number_prefix(cell) else map(str.strip, _split_statements(cell)))
        if token
    ]
    if len(tokens) == 1:
        match = re.fullmatch(r"(?:#\s*)?(protocol)[\s,;]+(.+)", tokens[0], re.IGNORECASE)
        return list(match.groups()) if match else _split_name_and_value(tokens[0], vocabulary)
    # "bore 4 mm" beside "length 50 cm" are constants, but "Flow 1 L/s" and "Tap 2 cm" may head columns.
    pairs = []
    for token in tokens:
        pair = _split_name_and_value(token, vocabulary)
        quantities = map(vocabulary.get_quantity, vocabulary.find_quantities(pair[0]) if len(pair) == 2 else ())
        if (
            not any(quantity.geometry and not quantity.numbered for quantity in quantities)
            or not extract_unit_text(pair[1])
            or re.match(r"\d\s", pair[1])
        ):
            return tokens
        pairs += pair
    return pairs


def _split_name_and_value(text: str, vocabulary: Vocabulary) -> list[str]:
    for gap in re.finditer(r"\s*[,;\t]\s*|\s+[-–—]\s+|\s+", text[:_MAX_STATEMENT_LENGTH]):
        name = text[: gap.start()]
        value = text[gap.end() :]
        is_certain = is_value(value) and (extract_unit_text(value) or len(name) > MAX_SYMBOL_LENGTH)
        if is_certain and vocabulary.find_quantities(parse_heading(name, vocabulary).name):
            return [name, value]
    return [text]


def _split_statements(cell: str) -> Iterator[str]:
    if len(cell) > _MAX_STATEMENT_LENGTH:
        yield cell
        return
    cell = re.sub("[：＝]", lambda sign: to_half_width(sign[0]), cell)
    if "=" not in cell:
        yield from re.split(r":(?![^\[(]*[\])])(?![\\/])", cell, maxsplit=1)
        return
    for statement in _STATEMENT_END_PATTERN.split(cell) if cell.count("=") > 1 else [cell]:
        name, *values = statement.split("=")
        yield re.split(r": |\d\. ", name)[-1] if values else name
        for value in values:  # without the punctuation of its sentence, as in "d = 4, mm."
            text = value.strip().rstrip(",;").removesuffix(".")
            number, comma, unit = text.rpartition(", ")
            yield f"{number} {unit}" if comma and is_unit(unit) and extract_unit_text(number) == "" else text


def _drop_zero_subscript(constant: Constant, vocabulary: Vocabulary) -> Constant:
    """Read t_0 = 22 °C as the temperature. Only a condition of the room or the fluid is so sure to be the run's."""
    symbol = re.sub("_?[0₀]$", "", constant.heading.name)
    unit = extract_unit_text(constant.value) or ""
    names = [] if vocabulary.is_known(constant.heading.name) else vocabulary.find_readings(symbol, unit)
    if names and get_traits(names[0]).is_condition and unit:
        return replace(constant, heading=replace(constant.heading, name=symbol))
    return constant


def _is_credible_in_prose(constant: Constant, vocabulary: Vocabulary) -> bool:
    """Accept a symbol only with a fitting unit: a report is full of letters that are something else, as in K = 0.2."""
    name = constant.heading.name
    value = constant.value
    names = vocabulary.find_readings(name)
    if vocabulary.is_protocol_keyword(constant.header) or (names and names[0] in vocabulary.tags):
        return True
    if len(name) > MAX_SYMBOL_LENGTH and ("_" not in constant.header or name in vocabulary.quantities):
        return has_number_prefix(value) and (bool(names) or ", " not in name)  # and not the end of a clause
    if not is_value(value) or (constant.header == f"{name}_{constant.heading.unit}" and extract_unit_text(value)):
        return False  # the "unit" is a subscript
    unit = extract_unit_text(value) or constant.heading.unit
    return vocabulary.accepts_unit(name, unit) or (
        not unit and any(get_traits(other).is_fluid_property for other in names)
    )


def _is_choice(name: str, tokens: list[str], vocabulary: Vocabulary) -> bool:
    """Detect "Meter: Venturi", as opposed to a row of headers such as "Fluid, Density, Viscosity"."""
    if name not in vocabulary.tags or not tokens or is_value(tokens[0]):
        return False
    return bool(vocabulary.find_choice(tokens[:1])) or not vocabulary.find_quantities(
        parse_heading(tokens[0], vocabulary).name
    )


def _is_unit_or_symbol(token: str, heading: Heading, vocabulary: Vocabulary) -> bool:
    return is_unit(token.strip("[]()")) or vocabulary.is_known(
        f"{heading.name} {parse_heading(token, vocabulary).name}"
    )


def _is_invalid_value(tokens: list[str], vocabulary: Vocabulary) -> bool:
    """Detect text where the number should be, as opposed to the next header."""
    return (
        bool(tokens)
        and is_filled(tokens[0])
        and all(map(is_unit, tokens[1:]))
        and not vocabulary.is_known(parse_heading(tokens[0], vocabulary).name)
    )
