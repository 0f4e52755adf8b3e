"""The dynamics of a clipped Gaussian near its state.

All moderates have the same d/a, so the bulk fails first at ω = 0, for any mobility and any Γ: see
`passivity`. The outliers need not. The moderates' mobilities differ, and a state that is stable at zero
frequency can oscillate just before a fold or the consensus line, where μ + u'(m) is positive. That takes a
mobility that is uneven about the centre: x (1 - x) exp(12 x) in the opinion model does it at
(μ, σ, Γ) = (0.369, 1, -0.5), and so can x with the centre well above 0. Among thousands of drawn states, with
any u(m) and any bias, none oscillated with the mobility and the centre of `opinion` or of `lotka_volterra`.
That is no proof, so a certificate proves it for its own state.
"""

from collections.abc import Callable, Sequence

import sympy
from sympy import Expr, S

from dmft._averages.nodes import Average
from dmft._symbolic.kinks import seamed
from dmft._symbolic.real import real_form
from dmft._theories.base import Claim
from dmft._theories.clipped.moments import ClippedGaussian
from dmft._theories.process import SIGMA
from dmft._theories.response import Linearised, Member


class LinearisedGaussian(Linearised):
    """The moderates respond. They feel the mean as an input, so `gain`, which is μ + u'(m), stands for μ."""

    def __init__(self, state: ClippedGaussian, gain: Expr) -> None:
        relations, program, parts = state.relations, state.program, state.relations.parts
        noise = program.let(SIGMA / (state.r * state.v))
        super().__init__(program, state.put(gain), SIGMA, S.One, state.put(relations.response), noise)
        self._z = z = sympy.Dummy(real=True)
        output = program.let(state.y + state.r * z)
        mobility = program.let(seamed(real_form(parts.mobility)).xreplace({parts.x: parts.centre + output}))
        self._member = Member(mobility, program.let(parts.slope), S.One, S.Zero, S.One, output, z)
        self._limits = [-side * state.beyond.get(side, -S.Infinity) for side in (-1, 1)]

    def average(self, integrand: Callable[[Member], Expr | int]) -> Expr:
        """Return the part of an average that comes from the moderates."""
        return self.program.let(Average(S(integrand(self._member)), self._z, *self._limits))

    def claims(self, reaction: Expr) -> Sequence[Claim]:
        """Return the one inequality that is the same for all."""
        return [Claim(self.program.let(self._member.restoring - reaction), {}, "all are restored")]
