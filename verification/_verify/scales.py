"""One group of the model under test, with the scales that the experiments take from it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy

from dmft._model.model import Model, specialised
from dmft._model.names import of_group
from dmft._model.symbolic import Symbolic
from dmft._symbolic.functions import Formulas, function
from dmft._symbolic.program import Program
from dmft._symbolic.real import real_form
from verification._verify.statistics import Array


class SingleSite(NamedTuple):
    """A typical individual with no input, in a population whose mean is its own position."""

    output: Array
    mobility: Array
    force: Array
    stiffness: Array
    feedback: Array  # (∂F/∂m)/(∂F/∂input), which adds to μ


@dataclass(frozen=True)
class BoundedGroup:
    """A group at fixed values of the model's own parameters. A model without groups has one."""

    model: Model
    parameters: Mapping[str, Fraction]
    index: int

    @cached_property
    def symbolic(self) -> Symbolic:
        """The formulas, with the structure that they have at these values."""
        return specialised(self.model, self.parameters).community.groups[self.index]

    @cached_property
    def lower(self) -> float:
        """The lower bound."""
        return self.value(self.symbolic.lower)

    @cached_property
    def upper(self) -> float:
        """The upper bound."""
        return self.value(self.symbolic.upper)

    @cached_property
    def centre(self) -> float:
        """The position whose output is zero, or NaN if the model singles out none."""
        return math.nan if self.symbolic.centre is None else self.value(self.symbolic.centre)

    @property
    def closed(self) -> bool:
        """Whether both bounds are finite."""
        return math.isfinite(self.upper - self.lower)

    @property
    def saturates(self) -> bool:
        """Whether the rate is not linear in the input, and so may all but ignore a change in it."""
        return bool(real_form(self.symbolic.static.force).diff(self.symbolic.input).has(self.symbolic.input))

    @property
    def origin(self) -> float:
        """The lower bound, or the only one. With none, it is the centre or else zero."""
        return next(filter(math.isfinite, (self.lower, self.upper, self.centre, 0.0)))

    def key(self, quantity: str) -> str:
        """Return what results call one of the group's quantities."""
        return of_group(quantity, self.symbolic.name)

    def single_site(self, place: Any) -> SingleSite:
        """Return what acts on a typical member at a position, or at an array of them."""
        evaluate = function(_single_site, self.model, "array", self.index)
        return SingleSite(*evaluate([np.asarray(place, float), *map(float, self.parameters.values())]))

    def output(self, x: Array, varied: Mapping[str, Array], auxiliary: Mapping[str, Array]) -> Array:
        """Return the outputs of members, given all their own variables and parameters."""
        group, own = self.model.community.groups[self.index], {**varied, **auxiliary}
        values = (own.get(symbol.name, np.zeros_like(x)) for symbol in (*group.varied, *group.auxiliary))
        evaluate = function(_output, self.model, "array", self.index)
        return evaluate([x, *values, *map(float, self.parameters.values())])[0]

    def value(self, formula: sympy.Expr) -> float:
        """Return the value of a formula in the model's own parameters."""
        values = map(sympy.Rational, self.parameters.values())
        return float(formula.xreplace(dict(zip(self.symbolic.parameters, values, strict=True))))


@dataclass(frozen=True)
class ScaledGroup(BoundedGroup):
    """A group, with the `slope` k of the model and the `means` that the group has when nobody is coupled."""

    slope: float
    means: Sequence[float]

    @cached_property
    def size(self) -> float:
        """The distance between the bounds, or a typical distance from the origin."""
        if self.closed:
            return self.upper - self.lower
        lengths = [place - self.origin for place in (self.centre, *self.means)]
        lengths += [
            force / self.slope
            for force in (float(self.single_site(self.origin).force), self.value(self.symbolic.bias))
        ]
        # With no bound, a state may lie at the origin by chance, and the formulas bend over a length of one.
        lengths.append(0 if self.symbolic.bounds else 1)
        return float(max(abs(length) for length in lengths if math.isfinite(length))) or 1.0

    @cached_property
    def output_size(self) -> float:
        """The change of the output across `size`."""
        return float(np.ptp(self.single_site([self.origin, self.position(1)]).output)) or self.size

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


def _single_site(model: Model, index: int) -> Formulas:
    symbolic = model.community.isolated(model.community.groups[index])
    x, force = symbolic.x, real_form(symbolic.force)
    gain = force.diff(symbolic.input)
    feedback = force.diff(symbolic.m) / gain if gain != 0 else sympy.S.Zero
    typical = {symbolic.m: x, symbolic.input: sympy.S.Zero}
    typical |= {symbol: distribution.mean for symbol, distribution in symbolic.varied.items()}
    parts = (symbolic.output, symbolic.mobility, force, -force.diff(x), feedback)
    return Formulas(Program(), (x, *symbolic.parameters), [part.xreplace(typical) for part in parts])


def _output(model: Model, index: int) -> Formulas:
    group = model.community.groups[index]
    return Formulas(Program(), (group.x, *group.varied, *group.auxiliary, *group.parameters), [group.output])
