"""The parts of a header: "Flow rate Q, L/s ±0.02 shared" is a name, a unit and a limit of error."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

from labrig.core.keywords import build_keyword_pattern, is_keyword
from labrig.importers.cells import expand_cell_latex, has_number_prefix, is_unit
from labrig.importers.vocabulary import CHINESE_PATTERN, Vocabulary
from labrig.model.values import PLUS_MINUS_PATTERN, to_half_width

_MAX_HEADER_LENGTH = 200
_LIMIT_PATTERN = re.compile(
    rf"(?:{PLUS_MINUS_PATTERN})\s*(?P<size>[-−]?[\d.,]*\d(?:[eE][-+]?\d+)?)(?P<unit>[^\[\](),;]*?)"
    rf"(?P<shared>[\s,]*\(?\b{build_keyword_pattern('cells.shared')}\b\)?)?\s*(?=$|[\[\](),;])",
    re.IGNORECASE,
)
_NAMED_LIMIT_PATTERN = re.compile(r"(?<=\w) ?± ?[^\W\d]\w*(?:\(\w+\)(?=[ ,]))?")  # the cells of "Δp ± σ" have their own
_BRACKETS_PATTERN = re.compile(r"\[([^\[\]]*)\]|\{([^{}]*)\}|\(((?:[^()]|\([^()]*\))*)\)")
_MULTIPLIER_PATTERN = re.compile(r"(.+?) ?[x×*·⋅∙] ?10(?:\^\(?(\d)\)?|([¹²³⁴⁵⁶⁷⁸⁹]))")


@dataclass(frozen=True, slots=True)
class Heading:
    name: str  # as written
    unit: str = ""
    limit: str = ""  # what follows the ±
    is_shared: bool = False
    is_understood: bool = False  # the name is known, and the unit is known or absent


@lru_cache(4096)
def parse_heading(text: str, vocabulary: Vocabulary) -> Heading:
    """Split `text` into a name and a unit in the way that leaves most of both known."""
    if len(text) > _MAX_HEADER_LENGTH:
        return Heading(text)
    text, heading = _split_limit(
        " ".join(to_half_width(expand_cell_latex(text)).split()).lstrip("#'").strip(" :=") or text
    )

    def rank_split(split: tuple[str, str]) -> tuple[bool, ...]:
        name, unit = split
        is_known = vocabulary.is_known(name)
        is_understood = is_known and (not unit or is_unit(unit))
        has_unit = is_understood and bool(unit)
        if has_unit and vocabulary.accepts_unit(name, unit):
            return (True,) * 5
        is_bracketed = has_unit and text.endswith(f"({unit})")  # H (m) is not H_m
        return is_understood, is_known, is_bracketed, not is_known and is_unit(unit), False

    splits = [_apply_multiplier(*split) for split in _iter_splits(text) if not _is_subscript(text, *split, vocabulary)]
    name, unit = max(splits, key=rank_split)
    return replace(heading, name=name, unit=unit or heading.unit, is_understood=rank_split((name, unit))[0])


def merge_heading(upper: Heading, lower: str, vocabulary: Vocabulary) -> Heading:
    """Merge a heading with the cell `lower` beneath it, which holds its unit, its ±, its symbol or its number."""
    text, limit = _split_limit(to_half_width(expand_cell_latex(lower)))
    if limit.limit:
        upper = replace(upper, unit=upper.unit or limit.unit, limit=limit.limit, is_shared=limit.is_shared)
    unbracketed = re.sub(r"^[\[({](.*)[\])}]$", r"\1", text).strip()
    if not unbracketed:
        return upper
    name, unit = _apply_multiplier(upper.name, unbracketed)
    if not text.isdecimal() and vocabulary.accepts_unit(name, unit):
        return replace(upper, name=name, unit=unit)
    below = parse_heading(text, vocabulary)
    combined = f"{upper.name} {below.name}".strip()
    is_name = below.is_understood and not is_unit(unbracketed)
    if (
        vocabulary.is_known(combined)
        or text.isdecimal()
        or (is_name and (below.unit or not vocabulary.find_quantities(upper.name)))
    ):
        name = combined if vocabulary.is_known(combined) or not is_name else below.name
        return replace(upper, name=name, unit=below.unit or upper.unit, is_understood=vocabulary.is_known(name))
    return upper if upper.unit or is_name else replace(upper, unit=unbracketed)


def _apply_multiplier(name: str, unit: str) -> tuple[str, str]:
    """Move the factor of "Q×10⁴" into the unit. A negative power is left unknown, since writers mean it either way."""
    match = _MULTIPLIER_PATTERN.fullmatch(name)
    if not match or not is_unit(unit):
        return name, unit
    return match[1], f"10^-{match[2] or '⁰¹²³⁴⁵⁶⁷⁸⁹'.index(match[3])} {unit}"


def _is_subscript(text: str, name: str, unit: str, vocabulary: Vocabulary) -> bool:
    """Detect a subscript that looks like a unit: the h of e_h, or a word for "mean" that resembles cP."""
    if not unit or text not in (f"{name}_{unit}", f"{name} {unit}"):
        return False
    return is_keyword(unit, "cells.mean") or (
        len(name) < 3 and len(unit) == 1 and not vocabulary.accepts_unit(name, unit)
    )


def _split_limit(text: str) -> tuple[str, Heading]:
    """Split `text` into the rest, and a nameless heading with its limit."""
    match = _LIMIT_PATTERN.search(text)
    if not match:
        return _NAMED_LIMIT_PATTERN.sub("", text), Heading("")
    unit = match["unit"].strip()
    rest = re.sub(r"[\s,;]*(?=[\])]|$)", "", text[: match.start()] + text[match.end() :])
    limit = Heading("", "" if unit == "%" else unit, f"{match['size']} {unit}".strip(), bool(match["shared"]))
    return re.sub(r"\(\)|\[\]", "", rest).strip(" ,;"), limit


def _iter_splits(text: str) -> Iterator[tuple[str, str]]:
    """Yield the ways to split `text` into a name and a unit, the likeliest first."""
    if "[" not in text:
        yield text, ""
    for brackets in reversed(list(_BRACKETS_PATTERN.finditer(text))):
        name = f"{text[: brackets.start()]} {text[brackets.end() :]}".strip(" ,")
        yield name, brackets[0][1:-1].strip().removeprefix("in ")
    for separator in re.finditer(rf"\s*(?:[,;/]|\s{build_keyword_pattern('cells.in_unit')}\s)\s*", text):
        unit = text[separator.end() :]
        if not re.fullmatch(r"[1-9]\s*\D*", unit):
            yield text[: separator.start()], unit[1:-1] if _BRACKETS_PATTERN.fullmatch(unit) else unit
    for gap in re.finditer(rf"[ _]|(?=[°%℃])|(?<={CHINESE_PATTERN})(?=[a-zA-Z])", text):
        unit = text[gap.end() :].replace("_per_", "/").replace("_", "/")
        unit = re.sub(r"^(c?m3|m?[lL])(s|min|h)$", r"\1/\2", unit)  # Q_m3h
        if gap.start() and not has_number_prefix(unit) and not is_keyword(unit[:1], "signs.times") and is_unit(unit):
            yield text[: gap.start()], unit
    if len(text) > 4 and is_unit(text):  # "seconds"
        yield text, text
    yield text, ""
