"""The model under test, with the scales that the experiments take from it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy

import dmft
from dmft._model.model import Model
from verification._verify.statistics import Array


class Point(NamedTuple):
    """The statistics of the couplings."""

    mu: float
    sigma: float
    gamma: float


@dataclass(frozen=True)
class Subject:
    """A model at fixed values of its own parameters."""

    model: Model
    parameters: Mapping[str, Fraction]

    @property
    def keywords(self) -> dict[str, Any]:
        """The arguments that name this subject to any function of `dmft` or `sim`."""
        return {"model": self.model, "parameters": self.parameters}

    @cached_property
    def lower(self) -> float:
        """The lower bound."""
        return self._value(self.model.symbolic.lower)

    @cached_property
    def upper(self) -> float:
        """The upper bound."""
        return self._value(self.model.symbolic.upper)

    @cached_property
    def centre(self) -> float:
        """The position whose output is zero."""
        return self._value(self.model.symbolic.centre)

    @cached_property
    def slope(self) -> float:
        """The restoring force k, which is the natural unit of mu and sigma."""
        return self._value(self.model.symbolic.slope)

    @property
    def closed(self) -> bool:
        """Whether both bounds are finite."""
        return math.isfinite(self.upper - self.lower)

    @property
    def bound(self) -> float:
        """The lower bound, or the only one."""
        return self.lower if math.isfinite(self.lower) else self.upper

    @cached_property
    def size(self) -> float:
        """The distance between the bounds, or a typical distance from the only one."""
        if self.closed:
            return self.upper - self.lower
        symbolic = self.model.symbolic
        rest = self._value(symbolic.drive, self.bound) / self.slope
        uncoupled = [state.m for state in dmft.solutions(0, 0, 0, **self.keywords) if state.stable]
        lengths = [place - self.bound for place in (rest, self.centre, *uncoupled)]
        lengths.append(self._value(symbolic.bias) / self.slope)
        return max((abs(length) for length in lengths if math.isfinite(length)), default=0.0) or 1.0

    @cached_property
    def time(self) -> float:
        """The time in which an individual far from the bounds relaxes."""
        return 1 / (self.slope * self._value(self.model.symbolic.mobility, self.position(0.5)))

    def position(self, share: float) -> float:
        """Return the position that lies this share of `size` inside from `bound`."""
        return self.bound + share * (self.size if math.isfinite(self.lower) else -self.size)

    def around(self, mean: float) -> tuple[float, float]:
        """Return a wide range of starts with this mean, or with the nearest one that keeps off the bounds."""
        room = 0.02 * self.size
        mean = min(max(mean, self.lower + room), self.upper - room)
        reach = 0.8 * min(mean - self.lower, self.upper - mean)
        return mean - reach, mean + reach

    def feedback(self, mean: Any) -> Array:
        """Return u'(m), by which the field answers a shift of the mean, for a number or an array."""
        places = np.asarray(mean, float)
        symbolic = self.model.symbolic
        derivative = symbolic.drive.diff(symbolic.m)
        values = [self._value(derivative, place) for place in places.flat]
        return np.reshape(values, places.shape)

    def _value(self, formula: sympy.Expr, place: float = 0.0) -> float:
        symbolic = self.model.symbolic
        numbers = dict(zip(symbolic.parameters, map(sympy.Rational, self.parameters.values()), strict=True))
        value = formula.xreplace(numbers | dict.fromkeys((symbolic.x, symbolic.m), sympy.Float(place)))
        return float(value) if value.is_extended_real else math.nan
