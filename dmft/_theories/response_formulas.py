"""The response of a branch as `Formulas` of its variables, for the tests of stability and for proofs."""

from collections.abc import Callable, Sequence

import sympy
from sympy import Expr, S

from dmft._symbolic.complexes import Complex
from dmft._symbolic.functions import Formulas
from dmft._symbolic.special import IfPositive, least_of
from dmft._theories import passivity
from dmft._theories.base import Branch
from dmft._theories.process import GAMMA
from dmft._theories.response import FrequencyResponse, LinearisedDynamics, LinearisedIndividual
from dmft._theories.system import variables_of


def linearised(branch: Branch) -> LinearisedDynamics:
    """Return the dynamics of a branch that is known to have them."""
    assert branch.linearised is not None
    return branch.linearised


def typical_rate(branch: Branch) -> Formulas:
    """Return the share that responds, and ⟨√rate⟩². The root keeps the fastest few from setting that."""
    dynamics = linearised(branch)

    def root_of_rate(individual: LinearisedIndividual) -> Expr:
        rate = dynamics.relaxation_rate(individual)
        return IfPositive(rate, sympy.sqrt(rate), 0)

    root, share = dynamics.average(root_of_rate), dynamics.responding_share
    return Formulas(dynamics.program, variables_of(branch), [share, (root / share) ** 2])


def at_frequency(branch: Branch, outputs: Callable[..., Sequence[Expr]], more: int = 0) -> Formulas:
    """Return formulas of a state's variables, of ω and the two parts of χ, and of `more` numbers."""
    frequency, real, imag, *others = inputs = [sympy.Dummy(real=True) for _ in range(3 + more)]
    response = FrequencyResponse(linearised(branch), frequency, Complex(real, imag))
    return Formulas(response.program, (*variables_of(branch), *inputs), outputs(response, *others))


def static_response(branch: Branch) -> Formulas:
    """Return σ and Γ, and at ω = 0 the susceptibility, the amplification, the determinant and its scale."""
    dynamics = linearised(branch)
    static = FrequencyResponse(dynamics)
    outputs = dynamics.susceptibility, static.amplification, static.determinant.real, static.determinant_scale
    return Formulas(static.program, variables_of(branch), [dynamics.sigma, GAMMA, *outputs])


def passivity_bounds(branch: Branch) -> Formulas:
    """Return for each of `passivity.ENDS` the amplification, and then the entries of the supply."""
    dynamics, outputs = linearised(branch), []
    for end in passivity.ENDS:
        outputs += [passivity.response_at(dynamics, end).amplification, *passivity.supply(dynamics, end)]
    return Formulas(dynamics.program, variables_of(branch), outputs)


def passivity_test(branch: Branch) -> Formulas:
    """Return for each end the share that breaks the theorems' hypotheses, and then `passivity_bounds`."""
    shares = [passivity.exceptions(linearised(branch), end) for end in passivity.ENDS]
    bounds = passivity_bounds(branch)
    return Formulas(bounds.program, bounds.inputs, [*shares, *bounds.outputs])


def susceptibility_equation(branch: Branch) -> Formulas:
    """Return ⟨κρ⟩ and its derivative in χ, each in two parts."""
    return at_frequency(branch, lambda at: [*at.susceptibility.parts, *at.susceptibility_slope.parts])


def full_response(branch: Branch) -> Formulas:
    """Return ⟨κρ⟩ and the determinant in two parts each, the amplification, the scale, and the mean lag."""

    def outputs(at: FrequencyResponse) -> list[Expr]:
        lag = at.dynamics.average(at.lag)
        return [*at.susceptibility.parts, *at.determinant.parts, at.amplification, at.determinant_scale, lag]

    return at_frequency(branch, outputs)


def resonant_shares(branch: Branch) -> Formulas:
    """Return about the shares whose impedance is near 0, and has both parts negative.

    The first can make a peak too narrow for the nodes. The second may be circling 0, and then they make a
    part of the bulk that lies wholly on the right, which no frequency shows.
    """

    def share_below(edge: Expr, at: FrequencyResponse) -> Expr:
        def depth(individual: LinearisedIndividual) -> Expr:
            gaps = (edge - part / at.frequency for part in at.impedance(individual).parts)
            within = at.program.let(least_of([1, *gaps]))
            return IfPositive(within, within, 0)

        return at.dynamics.average(depth)

    return at_frequency(branch, lambda at: [share_below(S.Half, at), share_below(S.Zero, at)])
