"""Parsing of numbers and values as users type them: "3,86 m/s", "25 ± 0.05 mm", "1:21.5"."""

import math
import re
from dataclasses import dataclass
from functools import lru_cache

from labrig.core.diagnostics import InputError
from labrig.core.keywords import build_keyword_pattern, get_keywords, strip_accents
from labrig.core.messages import truncate_text
from labrig.model.units import (
    MULTIPLICATION_SIGNS,
    POWER_OF_TEN_PATTERN,
    Unit,
    find_unit,
    find_unit_dimensions,
    get_si_unit,
    parse_unit,
    to_exponent_suffix,
)

PLUS_MINUS_PATTERN = r"±|\+\s?/?\s?[-−–]"
_DIGIT_GROUP_SEPARATORS = " \u00a0\u202f\u2009'’"
_EXPONENT_LETTERS = "".join(get_keywords("signs.exponent"))
_SIGN_TRANSLATION = str.maketrans(dict.fromkeys("−–‐‑", "-") | dict.fromkeys(_EXPONENT_LETTERS, "e"))
_FULL_WIDTH_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_FULL_WIDTH_TO_ASCII |= str.maketrans("\u3000。【】〔〕", " .[][]")
_TIMES_TEN_PATTERN = rf"\s*[{MULTIPLICATION_SIGNS}]\s*({POWER_OF_TEN_PATTERN})"
_NUMBER_PATTERN = re.compile(
    rf"[-+−–‐‑]?(?:\d[\d.,:]*(?:[{_DIGIT_GROUP_SEPARATORS}]\d{{3}}(?!\d)[\d.,]*)*|[.,]\d+)(?:[{_EXPONENT_LETTERS}][-+−–]?\d+|{_TIMES_TEN_PATTERN})?"
)
_SHARED_EXPONENT_PATTERN = re.compile(
    rf"^\(\s*([^()\s]+?)\s*(?:{PLUS_MINUS_PATTERN})\s*([\d.,]+)\s*\)([{_EXPONENT_LETTERS}][-+−–]?\d+|{_TIMES_TEN_PATTERN})"
)
_CLOCK_TIME_PATTERN = re.compile(r"(?:(\d{1,4}):(?=[0-5]?\d:))?(\d{1,4}):([0-5]\d(?:[.,]\d+)?)")
_MINUTES_SECONDS_PATTERN = re.compile(
    rf"\s*(\d+)\s*(?!mm)(?:{build_keyword_pattern('in_unit.minutes')}|['′])\.?"
    rf"\s*([0-5]?\d(?:[.,]\d+)?)\s*(?:{build_keyword_pattern('in_unit.seconds')}|[\"″])\.?"
)
_FRACTION_PATTERN = re.compile(
    r"(?:(\d{1,3})(?:[ -]+|(?=[¼-¾⅛-⅞])))?(\d?[13579][/⁄](?:16|32|64|[248])|[¼-¾⅛-⅞])(?![\d.,/])"
)
_MALFORMED_SUFFIX_PATTERN = re.compile(rf"[\d.,:+-]|\w[.,]\d|[{MULTIPLICATION_SIGNS}]\s*\d")
_AMBIGUOUS_COMMA_PATTERN = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_NUMBER_PATTERNS_BY_DECIMAL_MARK = {
    decimal: re.compile(
        rf"[-+]?(?:(?=[{decimal}]?\d)\d*(?:[{decimal}]\d*)?(?:[eE][-+]?\d+)?"
        rf"|[1-9]\d{{0,2}}(?:(?:[{group}]\d{{3}})+|(?:[{_DIGIT_GROUP_SEPARATORS}]\d{{3}})+)(?:[{decimal}]\d*)?)"
    )
    for decimal, group in (".,", ",.")
}


@dataclass(frozen=True, slots=True)
class Value:
    """A value in SI, the unit it was written in, and its stated limit of error if it has one."""

    si: float
    unit: Unit
    limit: float | None = None


def parse_number(text: str, decimal: str | None = None) -> float:
    """Parse a finite number. `decimal` is the decimal mark if it is known; without it, "1,234" is ambiguous."""
    number = _normalize_number(text)
    if decimal is None and _AMBIGUOUS_COMMA_PATTERN.fullmatch(number):
        raise InputError(
            "ambiguous-comma",
            '"{text}" could have a decimal comma or a thousands comma.',
            "Write {decimal} or {whole}.",
            text=text.strip(),
            decimal=number.replace(",", "."),
            whole=number.replace(",", ""),
        )
    for mark in ",." if decimal == "," else ".,":
        if _NUMBER_PATTERNS_BY_DECIMAL_MARK[mark].fullmatch(number):
            return _require_finite(float(re.sub(rf"[^\d{mark}eE+-]", "", number).replace(",", ".")), text)
    raise _create_number_error(text)


def parse_value(text: str, dimension: str, unit: Unit | None = None, decimal: str | None = None) -> Value:
    """Parse a value with its unit and an optional ±. `unit` applies to a bare number, as under a header or a prompt."""
    _reject_parenthesized_number(text)
    amount, limit = _split_amount_and_limit(text)
    seconds = _parse_clock_time(amount, unit) if dimension == "time" else None
    if seconds is not None:
        unit = get_si_unit("time")
        si_value = seconds
    elif fraction := _FRACTION_PATTERN.match(amount):
        unit, si_value = _parse_inch_fraction(fraction, extract_unit_text(text) or "", dimension, unit)
    else:
        number, unit_text = _split_number_and_unit(amount, text)
        if limit is not None and not unit_text:  # "25 ± 0.05 mm", "25 ± 1 % mm"
            unit_text = _split_number_and_unit(limit, text)[1]
            if dimension != "fraction" and unit_text.startswith("%"):
                limit = limit[: limit.index("%") + 1]
                unit_text = unit_text[1:].strip()
        if unit and unit_text and not find_unit(unit_text, dimension) and not find_unit_dimensions(unit_text):
            raise _create_number_error(text)
        if unit_text or unit is None:
            unit = parse_unit(unit_text, dimension)
        si_value = _require_finite(unit.to_si(parse_number(number, decimal)), text)
    return Value(si_value, unit, None if limit is None else parse_limit(limit, unit, si_value, decimal))


def parse_limit(text: str, unit: Unit, si_value: float, decimal: str | None = None) -> float:
    """Parse the text after a ± to SI: a number in `unit`, a number with a unit, or a percentage of `si_value`."""
    number, unit_text = _split_number_and_unit(to_half_width(text).strip(), text)
    limit = parse_number(number, decimal)
    if limit < 0:
        raise InputError("negative-limit", "a limit of error cannot be negative.", "Remove the minus sign after the ±.")
    if unit_text == "%" and unit.dimension != "fraction":  # for humidity, % is the unit
        return _require_finite(limit / 100 * abs(si_value), text)
    return _require_finite(limit * (parse_unit(unit_text, unit.dimension) if unit_text else unit).scale, text)


def parse_tolerance_band(text: str) -> float:
    """Parse the allowed relative difference from a reference, such as "15 %", to a fraction."""
    band = parse_value(text, "number").si if text.strip().endswith("%") else 0
    if not 0 < band <= 1:
        raise InputError("invalid-band", '"{text}" is not a band.', 'Give it in per cent, such as "15 %".', text=text)
    return band


def find_decimal_marks(text: str) -> str:
    """Find the decimal marks with which `text` is a number: both for "12" and for "1,234", none for a word."""
    number = _normalize_number(text)
    return "".join(mark for mark, pattern in _NUMBER_PATTERNS_BY_DECIMAL_MARK.items() if pattern.fullmatch(number))


def extract_number_strings(text: str) -> list[str]:
    """Extract the leading number of a value and the number after its ±, as they are written."""
    matches = (_NUMBER_PATTERN.match(part.strip(" (")) for part in re.split(PLUS_MINUS_PATTERN, to_half_width(text)))
    return [match[0] for match in matches if match]


@lru_cache(1024)
def extract_unit_text(text: str) -> str | None:
    """Extract the unit of a value as it is written. Return "" for a bare number, and None if there is no number."""
    if _MINUTES_SECONDS_PATTERN.match(text):
        return "s"
    amount, limit = _split_amount_and_limit(text)
    match = _FRACTION_PATTERN.match(amount) or _NUMBER_PATTERN.match(amount)
    if not match:
        return None
    if ":" in match[0]:
        return "s" if _CLOCK_TIME_PATTERN.fullmatch(match[0]) else None
    after_limit = _NUMBER_PATTERN.sub("", limit or "", count=1).strip().removeprefix("%")
    return (amount[match.end() :] or after_limit).strip()


def to_half_width(text: str) -> str:
    """Convert the full-width digits and signs of a Chinese keyboard to ASCII."""
    return text.translate(_FULL_WIDTH_TO_ASCII)


def _reject_parenthesized_number(text: str) -> None:
    """Reject "(25)", which means a negative or a doubtful value. Parentheses may only group a value with its ±."""
    match = re.match(r"\(([^()]*)\)", to_half_width(text).strip())
    if match and _NUMBER_PATTERN.match(match[1].strip()) and not re.search(PLUS_MINUS_PATTERN, match[1]):
        raise InputError(
            "parenthesized-number",
            '"{text}" is in brackets, which may mean a negative number or a doubtful one.',
            "Write it without brackets, with a minus sign if it is negative, or leave it out.",
            text=truncate_text(text, 80),
        )


def _parse_inch_fraction(match: re.Match[str], unit_text: str, dimension: str, unit: Unit | None) -> tuple[Unit, float]:
    """Parse "1 1/4" as inches. With any other unit it is more likely a date or a pair of readings."""
    if unit_text or unit is None:
        unit = parse_unit(unit_text, dimension)
    numerator, denominator = map(int, re.split("[/⁄]", strip_accents(match[2])))
    if numerator > denominator or not re.match(r"in(?![/²³])", unit.symbol):
        raise _create_number_error(match.string)
    return unit, unit.to_si(int(match[1] or 0) + numerator / denominator)


def _parse_clock_time(text: str, unit: Unit | None) -> float | None:
    """Parse "1:21.5", "0:01:21.5" or "1 min 21.5 s" to seconds. If the unit is hours, "1:21" is hours and minutes."""
    if match := _MINUTES_SECONDS_PATTERN.fullmatch(text):
        return 60 * float(match[1]) + float(match[2].replace(",", "."))
    match = _CLOCK_TIME_PATTERN.match(text)
    if not match:
        return None
    if unit_text := text[match.end() :].strip():
        unit = find_unit(unit_text, "time")
        if not unit or unit_text[0].isdigit():
            return None
    hours, minutes, seconds = (float(part.replace(",", ".")) for part in match.groups("0"))
    is_hours_and_minutes = unit and unit.symbol == "h" and match[1] is None
    return (3600 * hours + 60 * minutes + seconds) * (60 if is_hours_and_minutes else 1)


@lru_cache(1024)
def _split_amount_and_limit(text: str) -> tuple[str, str | None]:
    """Split `text` at its ±. It may also have the forms "(25 ± 1) mm", "25 mm (± 1)" and "(2.1 ± 0.1)·10⁻⁵"."""
    text = _SHARED_EXPONENT_PATTERN.sub(r"\1\3 ± \2\3", to_half_width(text).strip())
    text = re.sub(rf"^\(([^()]*)\)|\(((?:{PLUS_MINUS_PATTERN})[^()]*)\)", r"\1\2", text)
    amount, *limit = re.split(PLUS_MINUS_PATTERN, text, maxsplit=1)
    return amount.strip(), limit[0].strip() if limit else None


def _split_number_and_unit(part: str, full_text: str) -> tuple[str, str]:
    match = _NUMBER_PATTERN.match(part)
    if not match:
        raise _create_number_error(full_text)
    number = match[0]
    unit_text = part[match.end() :].strip()
    # These suffixes are typos, not units with a factor: "3 5", "3l.2", "3.B6", "4x4 mm".
    if ":" in number or _MALFORMED_SUFFIX_PATTERN.match(unit_text) or (unit_text and number[-1] in ".,"):
        raise _create_number_error(full_text)
    return number, unit_text


def _normalize_number(text: str) -> str:
    """Convert the digits, the signs and the exponent of a number to ASCII."""
    number = re.sub(_TIMES_TEN_PATTERN + "$", lambda match: to_exponent_suffix(match[1]), to_half_width(text).strip())
    return number.translate(_SIGN_TRANSLATION)


def _require_finite(number: float, text: str) -> float:
    if not math.isfinite(number):
        raise _create_number_error(text)
    return number


def _create_number_error(text: str) -> InputError:
    return InputError("not-a-number", '"{text}" is not a number.', "Correct it.", text=truncate_text(text, 80))
