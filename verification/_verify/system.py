"""The model under test, with the scales that the experiments take from it."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy
from scipy import sparse

import dmft
import sim
from dmft._core.errors import ConvergenceError, InputError
from dmft._model.model import Model, specialised
from dmft._model.symbolic import Symbolic
from dmft._states.point import FixedPoint
from dmft._symbolic.functions import Formulas, function
from dmft._symbolic.program import Program
from dmft._symbolic.real import real_form
from dmft._theories.base import Theory
from dmft._theories.registry import theory_of
from sim._runs.state import State
from verification._verify.statistics import Array

# The mean degree is a share of the population, so that its bias falls with the size like any other. The
# share is such that two of the best connected are linked with this chance, but no less than the least.
_CHANCE_BETWEEN_HUBS, _LEAST_CONNECTANCE = 0.6, 0.05
_SAMPLE = 1000


def unwarned() -> warnings.catch_warnings:
    """Return a context without dmft's remarks, which would be about points that the user did not choose."""
    return warnings.catch_warnings(action="ignore", category=UserWarning)


class CouplingPoint(NamedTuple):
    """The statistics of the couplings."""

    mu: float
    sigma: float
    gamma: float


class SingleSite(NamedTuple):
    """A typical individual with no input, in a population whose mean is its own position."""

    output: Array
    mobility: Array
    force: Array
    stiffness: Array
    feedback: Array  # (∂F/∂m)/(∂F/∂input), which adds to μ


@dataclass(frozen=True)
class ModelSystem:
    """A model at fixed values of its own parameters."""

    model: Model
    parameters: Mapping[str, Fraction]

    @property
    def keywords(self) -> dict[str, Any]:
        """The arguments that name this system to any function of `dmft` or `sim`."""
        return {"model": self.model, "parameters": self.parameters}

    @cached_property
    def symbolic(self) -> Symbolic:
        """The formulas, with the structure that they have at these values."""
        return specialised(self.model, self.parameters).symbolic

    @cached_property
    def theory(self) -> Theory:
        """The model's theory. It is asked only what it offers: its predictions come from `Predictions`."""
        return theory_of(self.model, self.parameters)

    @cached_property
    def is_linear(self) -> bool:
        """Whether all moderates have one linear response, between bounds that hold the others."""
        return self.symbolic.is_linear and self.symbolic.bounds_hold and self._stiffness > 0

    @cached_property
    def ages(self) -> bool:
        """Whether the theory has a late state, which an unstable population approaches in ln t."""
        try:
            return self.theory.late_process() is not None
        except InputError:  # it offers none
            return False

    @cached_property
    def lower(self) -> float:
        """The lower bound."""
        return self._value(self.symbolic.lower)

    @cached_property
    def upper(self) -> float:
        """The upper bound."""
        return self._value(self.symbolic.upper)

    @cached_property
    def centre(self) -> float:
        """The position whose output is zero, or NaN if the model singles out none."""
        return math.nan if self.symbolic.centre is None else self._value(self.symbolic.centre)

    @cached_property
    def slope(self) -> float:
        """The input that moves an uncoupled individual's output by one: the natural unit k of μ and σ."""
        if self.is_linear:
            return self._stiffness
        slopes = (state.phi / abs(state.chi) for state in self._uncoupled if 0 < abs(state.chi) < math.inf)
        return float(f"{self._slope_of_mixed_signs() or next(slopes, 1.0):.2g}")

    @property
    def closed(self) -> bool:
        """Whether both bounds are finite."""
        return math.isfinite(self.upper - self.lower)

    @property
    def divided_phases(self) -> tuple[str, ...]:
        """The names of the unstable phases with a late φ above and below a half, if they are two."""
        names = self.model.phases["unstable"], self.model.phases["unstable_split"]
        return names if self.closed and names[0] != names[1] and self.ages else ()

    @property
    def saturates(self) -> bool:
        """Whether the rate is not linear in the input, and so may all but ignore a change in it."""
        return bool(real_form(self.symbolic.force).diff(self.symbolic.input).has(self.symbolic.input))

    @property
    def origin(self) -> float:
        """The lower bound, or the only one. With none, it is the centre or else zero."""
        return next(filter(math.isfinite, (self.lower, self.upper, self.centre, 0.0)))

    @cached_property
    def size(self) -> float:
        """The distance between the bounds, or a typical distance from the origin."""
        if self.closed:
            return self.upper - self.lower
        means = [state.m for state in self._uncoupled or filter(None, [self._sample])]
        lengths = [place - self.origin for place in (self.centre, *means)]
        lengths += [
            force / self.slope
            for force in (self.single_site(self.origin).force, self._value(self.symbolic.bias))
        ]
        # With no bound, a state may lie at the origin by chance, and the formulas bend over a length of one.
        lengths.append(0 if self.symbolic.bounds else 1)
        return float(max(abs(length) for length in lengths if math.isfinite(length))) or 1.0

    @cached_property
    def output_size(self) -> float:
        """The change of the output across `size`."""
        return float(np.ptp(self.single_site([self.origin, self.position(1)]).output)) or self.size

    @cached_property
    def time(self) -> float:
        """The time in which an individual far from the bounds relaxes."""
        single_site = self.single_site(self.position(0.5))
        rate = float(single_site.mobility * single_site.stiffness)
        if rate < 0 and self._sample:  # it lies between two states, and runs to one
            at_rest = self.single_site(self._sample.x)
            rate = float(np.mean(at_rest.mobility * at_rest.stiffness))
        return 1 / max(float(single_site.mobility) * self.slope / 4, rate)

    def position(self, share: float) -> float:
        """Return the position that lies this share of `size` inside from `origin`."""
        return self.origin + share * (-self.size if self.origin == self.upper else self.size)

    def around(self, mean: float, width: float = 1) -> tuple[float, float]:
        """Return a range of starts with this mean, or with the nearest one that keeps off the bounds.

        `width` is its share of the widest such range.
        """
        room = 0.02 * self.size
        mean = min(max(mean, self.lower + room), self.upper - room)
        reach = 0.8 * (min(mean - self.lower, self.upper - mean) if self.symbolic.bounds else self.size / 2)
        return mean - width * reach, mean + width * reach

    def single_site(self, place: Any) -> SingleSite:
        """Return what acts on a typical individual at a position, or at an array of them."""
        values = map(float, self.parameters.values())
        return SingleSite(*function(_single_site, self.model, "array")([np.asarray(place, float), *values]))

    def mean_degree(self, n: int) -> float | None:
        """Return the mean degree in a population of `n`, or None if all pairs are coupled."""
        if (degree := self.symbolic.degree) is None:
            return None
        largest = max(map(self._value, degree.typical())) / self._value(degree.mean)
        return (n - 1) * max(_CHANCE_BETWEEN_HUBS / largest**2, _LEAST_CONNECTANCE)

    @cached_property
    def _stiffness(self) -> float:
        """The k of a linear force."""
        return self._value(-self.symbolic.force.diff(self.symbolic.x))

    @cached_property
    def _uncoupled(self) -> list[FixedPoint]:
        with unwarned():
            return [state for state in dmft.solutions(0, 0, 0, **self.keywords) if state.stable]

    @cached_property
    def _sample(self) -> State | None:
        """An uncoupled population at rest, for the scales that the theory does not give."""
        try:
            with unwarned():
                return sim.settle(sparse.csr_array((_SAMPLE, _SAMPLE)), seed=0, **self.keywords)
        except (ConvergenceError, InputError):
            return None

    def _slope_of_mixed_signs(self) -> float | None:
        """Return `slope` if some follow their input and some oppose it. These cancel in χ."""
        if not (self.symbolic.varied and self._sample):
            return None
        linear = self._sample._linearised()
        slope, gain, stiffness = linear.slopes, linear.gains, -linear.diagonal
        responses = (slope * gain)[stiffness > 0] / stiffness[stiffness > 0]
        return 1 / abs(responses).mean() if responses.min(initial=0) < 0 < responses.max(initial=0) else None

    def _value(self, formula: sympy.Expr) -> float:
        values = map(sympy.Rational, self.parameters.values())
        return float(formula.xreplace(dict(zip(self.symbolic.parameters, values, strict=True))))


def _single_site(model: Model) -> Formulas:
    symbolic = model.symbolic
    x, force = symbolic.x, real_form(symbolic.force)
    feedback = force.diff(symbolic.m) / force.diff(symbolic.input)
    typical = {symbolic.m: x, symbolic.input: sympy.S.Zero}
    typical |= {symbol: distribution.mean for symbol, distribution in symbolic.varied.items()}
    parts = (symbolic.output, symbolic.mobility, force, -force.diff(x), feedback)
    return Formulas(Program(), (x, *symbolic.parameters), [part.xreplace(typical) for part in parts])
