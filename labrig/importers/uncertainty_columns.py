"""Columns and constants such as σ_Q, u(Q), δQ, ± Q and "Q error", which give the uncertainty of another."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from labrig.core.diagnostics import InputError
from labrig.core.fixes import PLACEHOLDER, MapColumn
from labrig.core.keywords import build_keyword_pattern
from labrig.core.messages import Message
from labrig.importers.cells import expand_cell_latex
from labrig.importers.columns import Role, SheetColumn
from labrig.importers.headings import parse_heading
from labrig.importers.vocabulary import CHINESE_PATTERN, MAX_NAME_LENGTH, Vocabulary
from labrig.model.units import find_unit_dimensions
from labrig.model.values import PLUS_MINUS_PATTERN


class _Marker(NamedTuple):
    kind: str  # "standard", "expanded", "delta", "limit" or "error"
    subject: str  # the text that the marker is put on
    unit: str


def pair_uncertainty_columns(sources: Sequence[SheetColumn], vocabulary: Vocabulary) -> None:
    """Link each marked column to its quantity. An ambiguous one is read neither as uncertainties nor as readings."""
    unmapped = [source for source in sources if not source.mapping and not source.is_formula_input]
    markers = {source: marker for source in unmapped if (marker := _parse_marker(source, vocabulary))}
    unmarked = [source for source in sources if source not in markers and not source.is_text and not source.is_empty]
    subjects = {source: _find_subjects(source, marker, unmarked, vocabulary) for source, marker in markers.items()}
    marker_counts = Counter(*columns for columns in subjects.values())
    for source, marker in markers.items():
        owners = [subject for subject in subjects[source] if subject.is_used]
        if owners:
            source.heading = replace(source.heading, unit=marker.unit)
        if owners and all(marker_counts[owner] == 1 for owner in owners) and _is_unambiguous(source, marker, owners):
            source.role = Role.STANDARD_UNCERTAINTY if marker.kind == "standard" else Role.LIMIT
            source.name = ""
            source.error = None
            source.uncertainty_of = owners[0]
            for owner in owners:
                owner.uncertainty = source
        elif owners or (marker.kind != "delta" and vocabulary.accepts_unit(marker.subject, marker.unit)):
            cause = Message(
                "it looks like an error of {name}, but labrig cannot tell how to take it.", name=marker.subject
            )
            name, unit = (owners[0].heading.name, owners[0].unit_text) if owners else marker[1:]
            remedy = Message(
                'To have limits of error read, give one column of them a header such as "{header}".',
                header=f"± {name} [{unit or 1}]",
            )
            source.role = Role.UNUSED
            source.name = ""
            source.error = InputError("ambiguous-uncertainty", cause, remedy)
        elif subjects[source] and source.is_used and marker.kind == "delta":
            other = subjects[source][0]
            source.error = InputError(
                "ambiguous-uncertainty",
                'this could be a difference, or the error of "{header}".',
                "Say which of the two is the reading.",
                source.location,
                [MapColumn(PLACEHOLDER, source.name, marker.unit)],
                answers=[[MapColumn(column.key, source.name, column.unit_text)] for column in (source, other)],
                header=other.header,
            )


def drop_uncertainty_columns(columns: Sequence[SheetColumn]) -> None:
    """Unlink the uncertainty columns of a logged series, whose samples have no errors of their own."""
    for column in columns:
        if uncertainty := column.uncertainty:
            cause = Message("the uncertainty of a logged series is found from its scatter.")
            uncertainty.role = Role.UNUSED
            uncertainty.error = InputError("unused-column", cause)
            column.uncertainty = uncertainty.uncertainty_of = None


@cache
def _compile_marker_patterns() -> list[tuple[str, re.Pattern[str]]]:
    """Compile the pattern of each kind of marker. Its one group is the subject."""
    patterns = [
        ("standard", r"(?:σ|[sS]igma)[\s_]*\(?(.+?)\)?"),
        ("standard", r"u[_(](.+?)\)?"),
        ("expanded", r"U[_(](.+?)\)?"),
        ("delta", r"δ[\s_]*\(?(.+?)\)?"),
        ("limit", rf"(?:{PLUS_MINUS_PATTERN})\s*(\D.*|)"),
        ("limit", rf"(.+?)[\s_(]*(?:{PLUS_MINUS_PATTERN})\)?"),
    ]
    gap = rf"(?:[\s_(]+|(?<={CHINESE_PATTERN})|(?={CHINESE_PATTERN}))"
    link = build_keyword_pattern("errors.of")
    for kind, topic in (("limit", "errors.uncertainty"), ("error", "errors.error")):
        word = build_keyword_pattern(topic)
        patterns += [(kind, rf"(?i){word}{gap}(?:{link}\s+)?(.+?)\)?"), (kind, rf"(?i)(.+?){gap}{word}\)?")]
    return [(kind, re.compile(pattern)) for kind, pattern in patterns]


def _parse_marker(source: SheetColumn, vocabulary: Vocabulary) -> _Marker | None:
    """Parse the header as a marker. The brackets of u(t) hold no unit, while those of U(V) may."""
    heading = source.heading
    spellings = [(heading.name, source.unit_text)]
    if not vocabulary.accepts_unit(heading.name, heading.unit):
        spellings.append((expand_cell_latex(source.header), ""))
    for text, unit in spellings if len(source.header) < MAX_NAME_LENGTH else ():
        for kind, pattern in _compile_marker_patterns():
            if match := pattern.fullmatch(text.strip()):
                return _Marker(kind, match[1].strip(), unit)
    return None


def _find_subjects(
    source: SheetColumn, marker: _Marker, columns: Sequence[SheetColumn], vocabulary: Vocabulary
) -> list[SheetColumn]:
    """Find the `columns` that `source` may be the uncertainty of: by their symbol as written, or else by meaning."""
    if marker.unit not in ("", "%"):
        dimensions = set(find_unit_dimensions(marker.unit))
        columns = [column for column in columns if dimensions.intersection(find_unit_dimensions(column.unit_text))]
    if not marker.subject:  # a bare ± follows its column
        return [column for column in columns if source.index and column.index == source.index - 1]
    symbols = {_strip_separators(marker.subject)}
    if marker.kind == "delta":
        symbols |= {f"Δ{marker.subject}", f"∆{marker.subject}"}
    by_symbol = [
        column
        for column in columns
        if symbols.intersection(
            map(_strip_separators, (column.heading.name, parse_heading(column.header, vocabulary).name))
        )
    ]
    names = [source.name] if marker.kind == "delta" and source.is_used else vocabulary.find_quantities(marker.subject)
    return by_symbol or [column for column in columns if column.is_used and column.name in names]


def _strip_separators(name: str) -> str:
    return re.sub(r"[\s_]", "", name)


def _is_unambiguous(source: SheetColumn, marker: _Marker, owners: Sequence[SheetColumn]) -> bool:
    """Rule out a signed or per cent "error", which is a departure from theory, and a δ with no unit, a fraction."""
    owner = owners[0]
    kind = marker.kind
    unit = source.unit_text
    if kind == "expanded" or (kind == "error" and unit == "%") or (kind in ("error", "delta") and not unit):
        return False
    if owner.heading.limit or re.search(PLUS_MINUS_PATTERN, owner.text) or min(source.sample_numbers, default=0) < 0:
        return False
    is_one_column = all((other.index, other.constant) == (owner.index, owner.constant) for other in owners)
    return is_one_column and (source.is_constant or not owner.is_constant)
