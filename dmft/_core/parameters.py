"""The one rule for parameters: a number is fixed, a tuple is a range, a list or an array is a grid."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmft._core.errors import InputError
from dmft._core.numbers import as_text, exact, read_count, read_digits, read_seed
from dmft._core.text import quoted

__all__ = [
    "Fixed",
    "Grid",
    "Parameter",
    "Range",
    "exact",
    "extremes",
    "read_count",
    "read_digits",
    "read_parameter",
    "read_seed",
]

MAX_GRID_POINTS = 10_000_000


@dataclass(frozen=True)
class Fixed:
    """A parameter held at one value."""

    value: Fraction


@dataclass(frozen=True)
class Range:
    """A parameter left free between two values."""

    low: Fraction
    high: Fraction


@dataclass(frozen=True, eq=False)
class Grid:
    """A parameter that takes each of a list of values.

    `source` keeps what float64 cannot: the values as they were given, or the ends of an even grid.
    """

    values: NDArray[np.float64]
    source: tuple[Fraction, ...] | Range | None = field(default=None, repr=False)

    def exact(self) -> list[Fraction]:
        """Return the values as the user meant them."""
        return [self.exact_at(index) for index in range(len(self.values))]

    def exact_at(self, index: int) -> Fraction:
        """Return one value as the user meant it."""
        if isinstance(self.source, Range):
            return self.source.low + (self.source.high - self.source.low) * index / (len(self.values) - 1)
        return self.source[index] if self.source else exact(self.values[index], "a grid value")


Parameter = Fixed | Range | Grid

_KINDS = {Fixed: "a number", Range: "a range", Grid: "a grid"}
_EXAMPLES = {
    Fixed: "a number, such as 0.5",
    Range: "a range, such as (0, 1) or 0:1",
    Grid: "a grid, such as a list, an array or 0:1:101",
}
_AS_TEXT = {Range: "a range as low:high", Grid: "a grid as low:high:points"}


def read_parameter(value: Any, name: str, allow: tuple[type, ...] = (Fixed, Range, Grid)) -> Parameter:
    """Read one parameter, which must be of one of the kinds in `allow`."""
    if value is None:
        raise InputError(f"{name} is missing. Give {_examples(allow)}.")
    if isinstance(value, str) and "," in value and ":" not in value and allow != (Fixed,):
        forms = "".join(f", or {form}" for kind, form in _AS_TEXT.items() if kind in allow)
        raise InputError(
            f"{name} = {quoted(value)} has a comma. Write one number with a decimal point, as in 0.5{forms}."
        )
    parameter = _classify(value, name)
    if not isinstance(parameter, allow):
        raise InputError(f"{name} cannot be {_KINDS[type(parameter)]} here. Give {_examples(allow)}.")
    return parameter


def _examples(allow: tuple[type, ...]) -> str:
    return ", or ".join(_EXAMPLES[kind] for kind in allow)


def _classify(value: Any, name: str) -> Parameter:
    if isinstance(value, Fixed | Range | Grid):
        return value
    if isinstance(value, str) and ":" in value:
        parts = value.split(":")
        if len(parts) > 3:
            raise InputError(
                f"{name} = {quoted(value)} has too many colons. Write low:high or low:high:points."
            )
        ends = _range(parts[0], parts[1], name)
        if len(parts) == 2:
            return ends
        return _even_grid(ends, read_count(parts[2], f"The number of points of {name}", 2, MAX_GRID_POINTS))
    if isinstance(value, tuple):
        if len(value) != 2:
            raise InputError(
                f"{name} is a tuple of {len(value)}. A range is (low, high); for a grid, use a list."
            )
        return _range(value[0], value[1], name)
    if isinstance(value, list | range) or getattr(value, "ndim", 0) > 0:
        return _listed_grid(value, name)
    return Fixed(exact(value, name))


def _range(first: Any, second: Any, name: str) -> Range:
    low, high = exact(first, f"The lower end of {name}"), exact(second, f"The upper end of {name}")
    if low > high:
        raise InputError(f"The range of {name} is reversed. Write it as {as_text(high)}:{as_text(low)}.")
    if low == high:
        raise InputError(f"The range of {name} is empty. Give two different ends, or one number to fix it.")
    return Range(low, high)


def _even_grid(ends: Range, count: int) -> Grid:
    # One division of whole numbers rounds each value correctly: -1:1:21 holds 0.1, not 0.10000000000000009.
    step = (ends.high - ends.low) / (count - 1)
    scale = math.lcm(ends.low.denominator, step.denominator)
    start, stride = int(ends.low * scale), int(step * scale)
    if max(scale, abs(start) + stride * count) < 2**53:
        return Grid((start + stride * np.arange(count, dtype=np.float64)) / scale, ends)
    return Grid(np.fromiter(((start + stride * i) / scale for i in range(count)), np.float64, count), ends)


def _listed_grid(value: Any, name: str) -> Grid:
    if not 0 < len(value) <= MAX_GRID_POINTS:
        raise InputError(f"The grid of {name} has {len(value):,} values. Give 1 to {MAX_GRID_POINTS:,}.")
    if getattr(value, "ndim", 1) != 1:
        raise InputError(f"The grid of {name} must be one-dimensional. Give each axis alone, not a mesh.")
    if np.ma.is_masked(value):
        raise InputError(f"The grid of {name} has masked values. Leave them out.")
    if hasattr(value, "dtype") or all(isinstance(item, float) for item in value):
        value = np.asarray(value)
        if value.dtype == np.float64:
            if not np.isfinite(value).all():
                raise InputError(f"The grid of {name} holds NaN or infinity. Give finite numbers.")
            return Grid(value.copy())
    source = tuple(exact(item, f"Each value of {name}") for item in value)
    return Grid(np.array(source, dtype=np.float64), source)


def extremes(parameter: Parameter) -> tuple[Fraction, Fraction]:
    """Return the least and the largest value."""
    if isinstance(parameter, Fixed):
        return parameter.value, parameter.value
    if isinstance(parameter, Range):
        return parameter.low, parameter.high
    if isinstance(parameter.source, tuple):
        return min(parameter.source), max(parameter.source)
    least, largest = int(parameter.values.argmin()), int(parameter.values.argmax())
    return parameter.exact_at(least), parameter.exact_at(largest)
