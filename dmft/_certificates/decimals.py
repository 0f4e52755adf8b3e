"""Bounds as decimal text, rounded outward, and back."""

import math
import re
from typing import Any

from flint import arb, ctx, fmpz

from dmft._core.mpf import from_binary
from dmft._numerics.balls import BITS_PER_DIGIT, precision

Decimals = tuple[str, str]

#: A far tail can have an exponent that is itself thousands of digits long.
DECIMAL = re.compile(r"-?[0-9]{1,40000}(\.[0-9]{1,40000})?(e-?[0-9]{1,4200})?")
_GUARD_BITS = 64


def outward(value: arb, places: int) -> Decimals:
    """Return decimals of `places` significant digits with `value` between them."""
    return _directed(value.lower(), places, up=False), _directed(value.upper(), places, up=True)


def enclosure(decimals: Decimals) -> arb:
    """Return a ball that holds the decimals, and their values `as_mpf` too."""
    low, high = (arb((int(man), int(exp))) for man, exp in _binary(decimals))
    return low.union(high)


def holds(decimals: Decimals, value: arb) -> bool:
    """Return whether all of `value` is proved to lie between the decimals."""
    return arb(decimals[0]) <= value and value <= arb(decimals[1])


def as_mpf(decimals: Decimals) -> tuple[Any, Any]:
    """Return the decimals as binary numbers, rounded outward, whatever mpmath's own precision is."""
    low, high = (from_binary(int(man), int(exp)) for man, exp in _binary(decimals))
    return low, high


def _binary(decimals: Decimals) -> list[tuple[fmpz, fmpz]]:
    with precision(math.ceil(max(map(len, decimals)) * BITS_PER_DIGIT) + _GUARD_BITS):
        return [arb(decimals[0]).lower().man_exp(), arb(decimals[1]).upper().man_exp()]


def _directed(number: arb, places: int, *, up: bool) -> str:
    if number == 0:
        return "0"
    with precision(ctx.prec + _GUARD_BITS + number.man_exp()[1].bit_length()):
        shift = places - 1 - _whole(abs(number).log_base(10).mid().floor())
        scaled = number * arb(10) ** shift if shift >= 0 else number / arb(10) ** -shift
        whole = _whole(scaled.upper().ceil() if up else scaled.lower().floor())
    digits = str(abs(whole))
    text = _written(digits.rstrip("0"), len(digits) - 1 - shift)
    return f"-{text}" if whole < 0 else text


def _whole(number: arb) -> fmpz:
    mantissa, exponent = number.man_exp()
    return mantissa << int(exponent)


def _written(digits: str, exponent: fmpz) -> str:
    """Write digits whose first stands at 10**exponent."""
    if not -5 <= exponent < 16:
        return f"{digits[0]}.{digits[1:]}".rstrip(".") + f"e{exponent}"
    if exponent < 0:
        return "0." + "0" * (-1 - int(exponent)) + digits
    point = int(exponent) + 1
    return f"{digits[:point].ljust(point, '0')}.{digits[point:]}".rstrip(".")
