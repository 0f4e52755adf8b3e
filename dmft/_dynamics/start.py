"""The distribution of x at t = 0."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmft._core.errors import InputError
from dmft._core.parameters import Fixed, Range, read_parameter
from dmft._core.text import quoted, suggestion
from dmft._dynamics.interval import Array, Interval
from dmft._dynamics.process import NumericGroup


@dataclass(frozen=True, eq=False)
class InitialDistribution:
    """Equal weights on the ascending `values`, or, if `uniform`, an even spread between the two of them."""

    values: Array
    uniform: bool = False

    def quantiles(self, levels: Array) -> Array:
        """Return the values below which the shares `levels` of the population lie."""
        if self.uniform:
            return self.values[0] + levels * (self.values[1] - self.values[0])
        return self.values[(levels * len(self.values)).astype(np.intp)]

    def even_count(self, least: int) -> int:
        """Return a number of evenly spaced quantiles, at least `least`, that has the distribution's mean."""
        return len(self.values) * math.ceil(least / len(self.values))

    def symmetric_about(self, centre: float) -> bool:
        """Return whether the distribution is its own mirror image, up to rounding."""
        asymmetry = np.abs(self.values + self.values[::-1] - 2 * centre).max()
        return bool(asymmetry <= 4 * np.spacing(np.abs(self.values).max()))

    def describe(self) -> Any:
        """Return the start as plain numbers, to store with a result."""
        if self.uniform:
            return tuple(self.values.tolist())
        return self.values.tolist() if len(self.values) > 1 else float(self.values[0])


def read_starts(x0: Any, groups: Sequence[NumericGroup]) -> list[InitialDistribution]:
    """Read one start for everyone, or a dict of starts by group, in which a missing one has the default."""
    names = [group.name for group in groups if group.name]
    if not isinstance(x0, Mapping):
        x0 = {group.name: x0 for group in groups}
    elif unknown := [name for name in x0 if name not in names]:
        known = f"The groups are: {', '.join(names)}." if names else "The model has none: give one start."
        raise InputError(
            f"x0 names {quoted(unknown[0])}, which is no group.{suggestion(unknown[0], names)} {known}"
        )
    return [_read_start(x0.get(group.name), group.interval, group.name) for group in groups]


def _read_start(x0: Any, interval: Interval, group: str) -> InitialDistribution:
    """Read a number, a range or an array. The default is the interval, or within 1 of one bound or of 0."""
    if x0 is None:
        return InitialDistribution(
            np.array((-1.0, 1.0) if interval.free else interval.span(1.0)), uniform=True
        )
    given = read_parameter(x0, "x0")
    if isinstance(given, Fixed):
        start = InitialDistribution(np.array([float(given.value)]))
    elif isinstance(given, Range):
        start = InitialDistribution(np.array([float(given.low), float(given.high)]), uniform=True)
    else:
        start = InitialDistribution(np.sort(given.values))
    bounds = f"the bounds of {group}" if group else "the model's bounds"
    for value in start.values[[0, -1]]:
        if not interval.lower <= value <= interval.upper:
            raise InputError(
                f"x0 reaches {value:g}, outside {bounds}. "
                f"Keep it between {interval.lower:g} and {interval.upper:g}."
            )
    return start
