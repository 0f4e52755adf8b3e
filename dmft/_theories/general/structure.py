"""What the search can know of a model from its formulas alone: its symmetries, bounds and scales."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import sympy
from sympy import Expr, S, Symbol

from dmft._model.model import Model
from dmft._model.units import scale_range
from dmft._numerics.newton import Array
from dmft._symbolic.functions import Formulas, function
from dmft._symbolic.program import Program
from dmft._theories.base import Theory
from dmft._theories.general.individual import IndividualDynamics, zero_of


class ModelStructure:
    """The facts that choose the unknowns of a branch, and the range in which to seek them.

    Attributes
    ----------
    coupling_unit
        The natural unit of μ and σ.
    is_centred
        Whether a state near the centre has a mean as small as its output.
    has_own_mean
        Whether the rate feels m, and m does not follow from the mean output. Then m is one more unknown.
    has_continuous_draws
        Whether the draws leave a density when the field has no spread.
    has_bounded_stiffness
        Whether all that decides an individual's stiffness is drawn from a bounded range.
    """

    def __init__(self, theory: Theory) -> None:
        self.model, self.parameters = theory.model, theory.parameters
        self.coupling_unit = theory.parameter_units[0]
        parts = self.model.symbolic
        self.individual = individual = IndividualDynamics.of(parts)
        self.is_centred = parts.mirrored or parts.resting

        is_output_linear = zero_of(individual.output, individual.x) is not None
        self.has_own_mean = individual.feels_mean and bool(parts.degree or not is_output_linear)

        degree = [parts.degree] if parts.degree else []
        self.has_continuous_draws = any(each.kind != "choice" for each in (*degree, *parts.varied.values()))
        slopes = sympy.Tuple(parts.force.diff(parts.x), parts.force.diff(parts.input))
        in_slopes = [each for symbol, each in parts.varied.items() if slopes.has(symbol)]
        self.has_bounded_stiffness = all(each.kind in ("choice", "uniform") for each in (*degree, *in_slopes))

    def __repr__(self) -> str:
        return f"ModelStructure({self.model!r})"

    @property
    def typical_draws(self) -> dict[Symbol, Expr]:
        """The mean of each varied parameter."""
        return {name: each.mean for name, each in self.model.symbolic.varied.items()}

    def mean_from(self, mean_output: Expr) -> Expr:
        """Return the m with o(m) = ⟨o⟩, where the rate feels the mean and the output is linear. Else 0."""
        individual = self.individual
        return zero_of(individual.output - mean_output, individual.x) if individual.feels_mean else S.Zero

    def bias(self, parameters: Sequence[float]) -> float:
        """Return the standard deviation of the quenched field."""
        if self.model.symbolic.bias == 0:
            return 0.0
        return function(_bias, self, "scalar")(parameters)[0]

    def is_noiseless(self, parameters: Sequence[float]) -> bool:
        """Return whether the field has no spread, whatever the state."""
        _, sigma, *_ = parameters
        return sigma == 0 and self.bias(parameters) == 0

    def starts_to_hold(self, parameters: Sequence[float]) -> bool:
        """Return whether the rate vanishes at a bound where it mostly does not, as with no immigration."""
        return 0 in function(_inflows, self, "scalar")(parameters)

    def scale_range(self, parameters: Sequence[float]) -> tuple[float, float]:
        """Return the least and the largest scale of the model's formulas, in its natural units."""
        _, _, _, *own = parameters
        return _scale_range(self.model, tuple(own))

    def bounds(self, parameters: Sequence[float]) -> Sequence[float]:
        """Return the bounds of x, from the origin."""
        return function(_bounds, self, "scalar")(parameters)

    def outputs(self, places: Array, parameters: Sequence[float]) -> Array:
        """Return the finite outputs at some values of x, from the origin."""
        (values,) = function(_output, self, "array")([places, *parameters])
        return values[np.isfinite(values)]


def _bias(structure: ModelStructure) -> Formulas:
    return Formulas(Program(), structure.parameters, [structure.model.symbolic.bias])


def _bounds(structure: ModelStructure) -> Formulas:
    return Formulas(Program(), structure.parameters, [structure.individual.lower, structure.individual.upper])


def _output(structure: ModelStructure) -> Formulas:
    return Formulas(Program(), (structure.individual.x, *structure.parameters), [structure.individual.output])


def _inflows(structure: ModelStructure) -> Formulas:
    """Return 1, and the force at each finite bound that does not hold, at a generic mean and input."""
    individual = structure.individual
    typical = structure.typical_draws | dict.fromkeys((individual.m, individual.input), 1 / S.Pi)
    bounds = (individual.bound(side) for side in (-1, 1) if side not in individual.held)
    forces = [individual.force.xreplace({**typical, individual.x: x}) for x in bounds if not x.is_infinite]
    return Formulas(Program(), structure.parameters, [S.One, *forces])


@lru_cache(maxsize=256)
def _scale_range(model: Model, own: tuple[float, ...]) -> tuple[float, float]:
    return scale_range(model.symbolic, dict(zip(model.parameters, own, strict=True)))
