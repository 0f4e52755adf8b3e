"""mpmath's numbers at a given precision.

mpmath rounds to a global precision by default, which belongs to the user and is shared by threads. These
functions never do. mpmath is imported late, because `--help` loads this module.
"""

import math
from fractions import Fraction
from functools import cache, lru_cache
from types import ModuleType
from typing import Any

FLOAT_BITS = 53


def is_mpf(value: Any) -> bool:
    """Return whether `value` is a real number that mpmath takes exactly, as its own and SymPy's are."""
    return hasattr(value, "_mpf_")  # the protocol by which libraries hand numbers to mpmath


def bits_of(value: Any) -> int:
    """Return a precision that holds an mpf exactly, and is at least a float's."""
    mantissa, _ = to_binary(value) or (0, 0)
    return max(mantissa.bit_length(), FLOAT_BITS)


def to_binary(value: Any) -> tuple[int, int] | None:
    """Return the signed mantissa and the exponent of an mpf, or None if it is not finite."""
    number = _mpmath().mpmathify(value)
    if not _mpmath().isfinite(number):
        return None
    mantissa, exponent = number.man_exp
    size = abs(int(mantissa))
    return -size if number < 0 else size, exponent


def from_binary(mantissa: int, exponent: int, bits: int = 0) -> Any:
    """Return mantissa * 2**exponent, rounded to the nearest number of `bits` bits, or else exactly."""
    return _mpmath().mpf((mantissa, exponent), prec=bits or mantissa.bit_length() or 1)


@lru_cache(maxsize=64)  # the fixed parameters recur at each point of a curve
def from_fraction(number: Fraction, bits: int) -> Any:
    """Return the nearest mpf of `bits` bits."""
    return _mpmath().fdiv(number.numerator, number.denominator, prec=bits)


def from_text(text: str, bits: int) -> Any:
    """Read a decimal to `bits` bits."""
    return _mpmath().mpf(text, prec=bits)


def to_text(value: Any, digits: int | None = None) -> str:
    """Write an mpf or a float to `digits` significant digits, or to as many as its bits justify."""
    digits = digits or round(bits_of(value) * math.log10(2)) - 1
    return _mpmath().nstr(_mpmath().mpmathify(value), digits).removeprefix("+")


@cache
def _mpmath() -> ModuleType:
    import mpmath

    return mpmath
