"""The one rule for parameters: a number is fixed, a tuple is a range, a list or an array is a grid."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from dmft._core.edge import warn
from dmft._core.errors import InputError
from dmft._core.numbers import as_text, exact, read_count, read_digits, read_seed
from dmft._core.text import quoted, suggestion

__all__ = [
    "Fixed",
    "Grid",
    "Parameter",
    "Range",
    "exact",
    "read_count",
    "read_digits",
    "read_parameter",
    "read_parameters",
    "read_seed",
]

MAX_GRID_POINTS = 10_000_000
_NEARLY_ANTISYMMETRIC = Fraction(-999, 1000)


class Model(Protocol):
    """What reading parameters needs of a model."""

    @property
    def name(self) -> str:
        """Its name."""

    @property
    def parameters(self) -> Mapping[str, Fraction]:
        """Its own parameters, with their defaults."""

    def check(self, values: Mapping[str, Fraction]) -> None:
        """Raise `InputError` unless it makes sense at these values."""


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


def read_parameters(
    model: Model,
    mu: Any,
    sigma: Any,
    gamma: Any,
    parameters: Mapping[str, Any] | None,
    *,
    allow: tuple[type, ...],
    antisymmetric: bool = False,
) -> dict[str, Any]:
    """Read and check mu, sigma, gamma and then the model's own parameters, with their defaults filled in.

    Parameters
    ----------
    model, mu, sigma, gamma, parameters
        As the user gave them, except that `model` is resolved.
    allow
        The kinds that the caller can use, among `Fixed`, `Range` and `Grid`.
    antisymmetric
        Whether gamma = -1 is allowed.

    Returns
    -------
    dict
        A `Fixed`, `Range` or `Grid` for each name.
    """
    given = {"mu": mu, "sigma": sigma, "gamma": gamma, **model.parameters, **_own(model, parameters)}
    read = {name: read_parameter(value, name, allow) for name, value in given.items()}
    if not antisymmetric:
        read["gamma"] = _short_of_antisymmetry(read["gamma"])
    _check_domains(read["sigma"], read["gamma"], antisymmetric)
    size = math.prod(len(each.values) for each in read.values() if isinstance(each, Grid))
    if size > MAX_GRID_POINTS:
        raise InputError(
            f"The grid has {size:,} points; the limit is {MAX_GRID_POINTS:,}. Use a coarser one."
        )
    if model.parameters:
        _check_model(model, {name: read[name] for name in model.parameters})
    return read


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


def _extremes(parameter: Parameter) -> tuple[Fraction, Fraction]:
    if isinstance(parameter, Fixed):
        return parameter.value, parameter.value
    if isinstance(parameter, Range):
        return parameter.low, parameter.high
    if isinstance(parameter.source, tuple):
        return min(parameter.source), max(parameter.source)
    return parameter.exact_at(int(parameter.values.argmin())), parameter.exact_at(
        int(parameter.values.argmax())
    )


def _own(model: Model, parameters: Mapping[str, Any] | None) -> Mapping[str, Any]:
    if parameters is None:
        return {}
    if not isinstance(parameters, Mapping):
        raise InputError(f"parameters must be a dict from names to values, not {quoted(parameters)}.")
    for name in parameters:
        if name not in model.parameters:
            known = (
                f"It has: {', '.join(model.parameters)}." if model.parameters else "It has none of its own."
            )
            hint = suggestion(name, model.parameters)
            if name in ("mu", "sigma", "gamma"):
                hint = f" Give {name} directly."
            raise InputError(f"The model {model.name!r} has no parameter {quoted(name)}. {known}{hint}")
    return parameters


def _short_of_antisymmetry(gamma: Parameter) -> Parameter:
    """Let a range start at -1, where the theory is singular, by starting it just above."""
    if not (isinstance(gamma, Range) and gamma.low == -1 and gamma.high <= 1):
        return gamma
    low = min(_NEARLY_ANTISYMMETRIC, -1 + (gamma.high + 1) / 100)
    warn(f"The theory is singular at gamma = -1, so the range of gamma starts at {as_text(low)}.")
    return Range(low, gamma.high)


def _check_domains(sigma: Parameter, gamma: Parameter, antisymmetric: bool) -> None:
    if (least := _extremes(sigma)[0]) < 0:
        raise InputError(f"sigma is a standard deviation: it must be 0 or more, not {as_text(least)}.")
    for value in _extremes(gamma):
        if not (-1 < value <= 1 or (antisymmetric and value == -1)):
            domain = "from -1 to 1" if antisymmetric else "above -1 and at most 1"
            raise InputError(f"gamma is a correlation: it must be {domain}, not {as_text(value)}.")


def _check_model(model: Model, own: Mapping[str, Parameter]) -> None:
    if sum(not isinstance(each, Fixed) for each in own.values()) > 4:
        raise InputError("At most four of the model's own parameters can vary at once. Fix the others.")
    for values in itertools.product(*map(_probes, own.values())):
        model.check(dict(zip(own, values, strict=True)))


def _probes(parameter: Parameter) -> list[Fraction]:
    """Return the values at which a model most often stops making sense: the ends, and zero."""
    if isinstance(parameter, Fixed):
        return [parameter.value]
    low, high = _extremes(parameter)
    takes_zero = low < 0 < high and (isinstance(parameter, Range) or not parameter.values.all())
    return [low, high, Fraction(0)] if takes_zero else [low, high]
