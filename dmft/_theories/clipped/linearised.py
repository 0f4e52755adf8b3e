"""The dynamics of a clipped Gaussian near its state, and the models in which it cannot oscillate.

All moderates have the same d/a, so the bulk fails first at ω = 0, for any mobility and any Γ: see
`passivity`. The outliers need not. The moderates' mobilities differ, and a state that is stable at zero
frequency can oscillate just before a fold or the consensus line, where μ + u'(m) is positive.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache

import numpy as np
import sympy
from numpy.typing import NDArray
from sympy import Expr, S

from dmft._averages.nodes import NormalAverage
from dmft._model.identities import vanishes
from dmft._model.model import Model
from dmft._symbolic.kinks import unsplit
from dmft._symbolic.real import real_form
from dmft._theories import stability
from dmft._theories.base import Branch, Modes
from dmft._theories.claim import Claim
from dmft._theories.clipped.branch import ClippedBranch
from dmft._theories.clipped.moments import ClippedGaussian
from dmft._theories.clipped.stationary import stationary
from dmft._theories.onsets import OutlierOnset
from dmft._theories.process import GAMMA, SIGMA
from dmft._theories.response import LinearisedDynamics, LinearisedIndividual
from dmft._theories.spectrum import LinearisedCommunity


@lru_cache(maxsize=64)
def can_oscillate(model: Model) -> bool:
    """Return whether a state can oscillate. Two forms are exempt, and docs/theory.md gives the grounds.

    In both, the mobility is a constant times the distance from each bound. With one bound, which is the
    centre, and no bias, it is proved for any field. With two, and a linear mirrored field, it rests on a
    survey of the states, so a certificate still proves it for its own.
    """
    relations, parts = stationary(model), model.symbolic
    if relations.open_side:
        has_form = relations.edges[-relations.open_side] == 0 and parts.bias == 0
    else:
        has_form = parts.mirrored and relations.is_linear
    speed = parts.mobility / sympy.Mul(*(parts.x - bound for bound in parts.bounds.values()))
    return not has_form or (speed.has(parts.x) and not vanishes(sympy.together(speed.diff(parts.x))))


class GaussianBranch(ClippedBranch):
    """A family of clipped Gaussians. Its moderates differ in speed, so a collective mode can oscillate."""

    #: The state of `formulation`, once that is made.
    _state: ClippedGaussian

    @property
    @abstractmethod
    def _gain(self) -> Expr:
        """The slope of the field in the mean, μ + u'(m)."""

    @cached_property
    def linearised(self) -> LinearisedCommunity:
        """The dynamics of the moderates."""
        _ = self.formulation
        return LinearisedCommunity.of_one(LinearisedGaussian(self._state, self._gain))

    @cached_property
    def onsets(self) -> Mapping[str, Branch]:
        """The bulk has none."""
        return {"oscillation": OutlierOnset(self)} if can_oscillate(self.theory.model) else {}

    def modes(self, variables: NDArray[np.float64]) -> Modes | None:
        """Test the outliers at every frequency."""
        if not self.onsets:
            return None
        clearance, onset = stability.modes(self, variables)
        return Modes(clearance[[stability.OUTLIERS]], onset[[stability.OUTLIERS]])


class LinearisedGaussian(LinearisedDynamics):
    """The moderates respond. They feel the mean as an input, so `gain`, which is μ + u'(m), stands for μ.

    All is in the model's natural units.
    """

    def __init__(self, state: ClippedGaussian, gain: Expr) -> None:
        relations, program, parts = state.relations, state.program, state.relations.parts
        let, output_unit, unit = program.let, parts.units.output, parts.units.output / parts.units.input
        sigma, susceptibility = let(SIGMA * unit), state.evaluate(relations.susceptibility / unit)
        super().__init__(
            program,
            mu=state.evaluate(gain * unit),
            sigma=sigma,
            gamma=GAMMA,
            degree=S.One,
            susceptibility=susceptibility,
            reaction=let(susceptibility * GAMMA * sigma**2),
            noise_ratio=let(SIGMA * output_unit / (state.r * state.v)),
        )
        z = sympy.Dummy(real=True)
        output = let(state.y + state.r * z)
        mobility = unsplit(real_form(parts.mobility)).xreplace({parts.x: parts.centre + output})
        self._moderate = LinearisedIndividual(
            mobility=let(mobility / unit),
            restoring=let(parts.slope * unit),
            input_slope=S.One,
            output_slope=S.One,
            shared_slopes=(),
            observed_slopes=(),
            output=let(output / output_unit),
            z=z,
        )
        self._limits = [-side * state.beyond.get(side, -S.Infinity) for side in (-1, 1)]

    def average(self, integrand: Callable[[LinearisedIndividual], Expr | int]) -> Expr:
        """Return the part of an average that comes from the moderates."""
        return self.program.let(NormalAverage(S(integrand(self._moderate)), self._moderate.z, *self._limits))

    def claims(self, reaction: Expr) -> Sequence[Claim]:
        """Return the one inequality that is the same for all."""
        return [Claim(self.program.let(self._moderate.restoring - reaction), {}, "all are restored")]
