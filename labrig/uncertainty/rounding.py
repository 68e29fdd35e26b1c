"""Formatting of a value with its uncertainty: two significant digits, and the value rounded to match (GUM 7.2.6)."""

from dataclasses import dataclass
from decimal import ROUND_HALF_UP, Context, Decimal

SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
# The precision is sufficient to quantize any float to the last digit of any other.
_HIGH_PRECISION_CONTEXT = Context(prec=700, rounding=ROUND_HALF_UP)


@dataclass(frozen=True, slots=True)
class RoundedValue:
    """A number for display, as (value ± uncertainty)·10^exponent. An exact number has no uncertainty."""

    value: str
    uncertainty: str
    exponent: int = 0

    def format_value(self) -> str:
        """Format the value alone, rounded to its uncertainty."""
        return str(RoundedValue(self.value, "", self.exponent))

    def __str__(self) -> str:
        pair = f"{self.value} ± {self.uncertainty}" if self.uncertainty else self.value
        if not self.exponent:
            return pair
        return (f"({pair})" if self.uncertainty else pair) + "·10" + str(self.exponent).translate(SUPERSCRIPTS)


def round_to_uncertainty(value: float, uncertainty: float = 0.0, digits: int = 6) -> RoundedValue:
    """Round `value` to the second digit of `uncertainty`, or to `digits` significant digits if that is zero.

    >>> print(round_to_uncertainty(1.23456, 0.0996), round_to_uncertainty(1.8126e-5, 2.8e-8), sep="; ")
    1.23 ± 0.10; (1.8126 ± 0.0028)·10⁻⁵
    >>> print(round_to_uncertainty(-0.001, 0.5), round_to_uncertainty(0.1024), sep="; ")
    0.00 ± 0.50; 0.1024
    """
    if uncertainty > 1e-12 * abs(value):
        error = _round_significant(uncertainty, 2)
        number = _HIGH_PRECISION_CONTEXT.quantize(Decimal(repr(float(value))), error)
    else:
        error = Decimal(0)
        number = _round_significant(value, digits).normalize()
    return _build_rounded_value(number, error)


def format_significant(number: float, digits: int) -> str:
    """Format `number` to `digits` significant digits, keeping trailing zeros.

    >>> format_significant(1.036, 2), format_significant(0.031, 3), format_significant(2.465e-8, 2)
    ('1.0', '0.0310', '2.5·10⁻⁸')
    """
    return str(_build_rounded_value(_round_significant(number, digits) if number else Decimal(0), Decimal(0)))


def _build_rounded_value(number: Decimal, error: Decimal) -> RoundedValue:
    magnitude = max(abs(number), error)
    exponent = magnitude.adjusted() if magnitude and not -4 <= magnitude.adjusted() < 6 else 0
    return RoundedValue(_format_decimal(number, exponent), _format_decimal(error, exponent) if error else "", exponent)


def _round_significant(number: float, digits: int) -> Decimal:
    rounded = Context(prec=digits, rounding=ROUND_HALF_UP).create_decimal(repr(float(number)))
    return rounded.quantize(Decimal(1).scaleb(rounded.adjusted() - digits + 1))


def _format_decimal(number: Decimal, exponent: int) -> str:
    return format(number.scaleb(-exponent, _HIGH_PRECISION_CONTEXT), "zf").replace("-", "−")
