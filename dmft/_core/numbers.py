"""Users' numbers as exact fractions, and back as text."""

import numbers
import re
import secrets
import sys
from decimal import Decimal
from fractions import Fraction
from typing import Any

from dmft._core.errors import InputError
from dmft._core.mpf import is_mpf, to_binary
from dmft._core.text import plain, quoted

MAX_DIGITS = 1000
_MAX_LENGTH = 4000
_MAX_EXPONENT = 2000
_LARGEST = int(sys.float_info.max)
_DECIMAL = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE](?P<exponent>[+-]?[0-9]+))?")


def exact(value: Any, name: str) -> Fraction:
    """Return a finite real number as a fraction. A float means the decimal that it prints as.

    Parameters
    ----------
    value
        An int, float, Fraction, Decimal, mpf or NumPy scalar, or text such as "0.8" or "1/3".
    name
        What to call the value in an error message.
    """
    if getattr(value, "ndim", None) == 0 and hasattr(value, "dtype"):
        value = getattr(value, "values", value)[()]
    if isinstance(value, bool):
        raise InputError(f"{name} must be a number, not {value}.")
    if isinstance(value, float | str | Decimal):
        number = _from_text(str(value), name)
    elif isinstance(value, numbers.Rational):
        number = Fraction(int(value.numerator), int(value.denominator))
    elif is_mpf(value):
        number = _from_binary(value, name)
    elif isinstance(value, numbers.Real):
        number = _from_text(str(value), name)
    else:
        raise InputError(f"{name} must be a number, such as 0.5 or '1/3', not {quoted(value)}.")
    if abs(number.numerator) > _LARGEST * number.denominator:
        raise InputError(f"{name} is too large: keep it below 1e308.")
    return number


def _from_text(text: str, name: str) -> Fraction:
    if len(text) > _MAX_LENGTH:
        raise InputError(f"{name} is too long: write it in at most {_MAX_LENGTH} characters.")
    top, slash, bottom = (text if text.isascii() else plain(text)).partition("/")
    number = _from_decimal(top.strip(), text, name)
    if not slash:
        return number
    if divisor := _from_decimal(bottom.strip(), text, name):
        return number / divisor
    raise InputError(f"{name} = {quoted(text)} divides by zero. Give a finite number.")


def _from_decimal(part: str, text: str, name: str) -> Fraction:
    if match := _DECIMAL.fullmatch(part):
        if abs(int(match["exponent"] or 0)) > _MAX_EXPONENT:
            raise InputError(
                f"{name} = {quoted(text)} is out of range: the exponent limit is ±{_MAX_EXPONENT}."
            )
        return Fraction(Decimal(part))
    if part.lower().lstrip("+-") in {"nan", "inf", "infinity", "∞"}:
        raise InputError(f"{name} must be a finite number, not {part}.")
    if "," in part:
        raise InputError(
            f"{name} = {quoted(text)} has a comma. Write one number with a decimal point, as in 0.5."
        )
    raise InputError(f"{name} must be a number, such as 0.5, 1e-3 or 1/3, not {quoted(text)}.")


def _from_binary(value: Any, name: str) -> Fraction:
    if (binary := to_binary(value)) is None:
        raise InputError(f"{name} must be a finite number, not {value}.")
    mantissa, exponent = binary
    if abs(exponent + mantissa.bit_length()) > 4 * _MAX_EXPONENT:
        raise InputError(f"{name} is out of range: the exponent limit is ±{_MAX_EXPONENT}.")
    return mantissa * Fraction(2) ** exponent


def as_text(number: Fraction) -> str:
    """Write a fraction so that `exact` reads it back: as a short decimal if it is one, else as p/q."""
    if number.denominator == 1 and abs(number) < 10**16:
        return str(number)
    decimal = repr(float(number))
    return decimal if Fraction(decimal) == number else str(number)


def read_count(value: Any, name: str, low: int, high: int) -> int:
    """Return `value` as a whole number from `low` to `high`."""
    number = exact(value, name)
    if number.denominator != 1 or not low <= number <= high:
        raise InputError(f"{name} must be a whole number from {low:,} to {high:,}, not {quoted(value)}.")
    return int(number)


def read_between(value: Any, name: str, low: float, high: float) -> float:
    """Read a positive number within limits."""
    number = float(exact(value, name))
    if number <= 0:
        raise InputError(f"{name} must be positive, not {number:g}.")
    if not low <= number <= high:
        raise InputError(f"{name} must be from {low:g} to {high:g}, not {number:g}.")
    return number


def read_digits(digits: Any) -> int | None:
    """Return the number of significant digits asked for, or None for float64."""
    return None if digits is None else read_count(digits, "digits", 1, MAX_DIGITS)


def read_seed(seed: Any) -> int:
    """Return the seed of a random run. Without one, draw one, so that the run can still be repeated."""
    if seed is None:
        # Fifteen digits stay a number in JSON, and a spreadsheet keeps them all.
        return secrets.randbelow(10**15)
    number = exact(seed, "seed")
    if number.denominator != 1 or number < 0:
        raise InputError(f"seed must be a whole number, 0 or more, not {quoted(seed)}.")
    return int(number)
