"""The response near one frequency as a linear function with a proved remainder, and far above all rates.

Let P be an individual's propagator and Z its impedance at a centre (ω, χ). A move by δ and Δχ changes 1/P by
e = iδ/g - κΓσ² gain Δχ, and the new propagator is exactly P - P²e + P²e² P'. While Δχ is small enough to
leave two thirds of the real part n of 1/P, |P'| ≤ 3/(2n). That holds down to ω = 0, and at a bound too.
"""

from sympy import Expr, S

from dmft._symbolic.complexes import Complex
from dmft._symbolic.functions import Formulas
from dmft._symbolic.special import IfPositive
from dmft._theories.base import Branch
from dmft._theories.process import GAMMA
from dmft._theories.response import FrequencyResponse, LinearisedDynamics, LinearisedIndividual, Weight
from dmft._theories.response_formulas import plain_at_frequency, plain_dynamics
from dmft._theories.spectrum import CommunityResponse, LinearisedCommunity
from dmft._theories.system import variables_of


def constants(branch: Branch) -> Formulas:
    """Return σ, χ(0), the share that responds, and the determinant at ω = 0."""
    dynamics = plain_dynamics(branch)
    outputs = (
        dynamics.sigma,
        dynamics.susceptibility,
        dynamics.responding_share,
        CommunityResponse(LinearisedCommunity.of_one(dynamics)).determinant.real,
    )
    return Formulas(dynamics.program, variables_of(branch), outputs)


def values(branch: Branch) -> Formulas:
    """Return ⟨κρ⟩ and then the entries of the loop, each in two parts."""
    return plain_at_frequency(
        branch, lambda at: [x for each in _weights(at.dynamics) for x in at.average(each).parts]
    )


def slopes(branch: Branch) -> Formulas:
    """Return the amplification, and the derivatives of `values` in ω and in χ. ω is in a given unit."""

    def outputs(at: FrequencyResponse, unit: Expr) -> list[Expr]:
        def delay(individual: LinearisedIndividual) -> Complex:
            turned = at.impedance(individual).inverse(at.program) * Complex(S.Zero, -unit)
            return (at.propagator(individual) * turned.named(at.program)).named(at.program)

        averages = [
            at.average(each, kernel)
            for kernel in (delay, at.propagator_slope)
            for each in _weights(at.dynamics)
        ]
        return [at.amplification, *(x for each in averages for x in each.parts)]

    return plain_at_frequency(branch, outputs, 1)


def remainders(branch: Branch) -> Formulas:
    """Return averages of the two parts of |P²e² P'|/2, which are factors of δ² and of |Δχ|².

    For each part: its average times 1, times the square of each weight, and times σ²κ² gain² |P'|.
    """

    def outputs(at: FrequencyResponse, unit: Expr) -> list[Expr]:
        dynamics, let = at.dynamics, at.program.let

        def most(individual: LinearisedIndividual) -> Expr:
            return let(3 / (2 * at.stiffness(individual).real))

        def of_part(part: Weight) -> list[Expr]:
            def average(weight: Weight, power: int = 1) -> Expr:
                return dynamics.average(
                    lambda individual: weight(individual) ** power * let(most(individual) * part(individual))
                )

            squares = (average(each, 2) for each in _weights(dynamics))
            bulk = average(lambda individual: dynamics.weighted_gain(individual) ** 2 * most(individual))
            return [average(lambda _: S.One), *squares, dynamics.sigma**2 * bulk]

        return [
            *of_part(lambda individual: unit**2 / at.impedance(individual).norm),
            *of_part(
                lambda individual: _reaction(dynamics, individual) ** 2 * at.propagator(individual).norm
            ),
        ]

    return plain_at_frequency(branch, outputs, 1)


def allows_change(branch: Branch) -> Formulas:
    """Return what is finite only if a given |Δχ| leaves everyone two thirds of a positive n.

    Then no impedance can wind round 0, so no part of the bulk lies wholly on the right.
    """

    def outputs(at: FrequencyResponse, change: Expr) -> list[Expr]:
        def holds(individual: LinearisedIndividual) -> Expr:
            stiffness, lost = at.stiffness(individual).real, 3 * _reaction(at.dynamics, individual) * change
            return IfPositive(stiffness - lost, IfPositive(stiffness + lost, 1, S.NaN), S.NaN)

        return [at.dynamics.average(holds)]

    return plain_at_frequency(branch, outputs, 1)


def mean_squares(branch: Branch) -> Formulas:
    """Return ⟨W²|P|²⟩ for each weight W. At χ = 0 they fall as ω grows."""
    return plain_at_frequency(branch, lambda at: [at.mean_square(each) for each in _weights(at.dynamics)])


def allows_far_change(branch: Branch) -> Formulas:
    """Return what is finite only if a given |χ| moves everyone's 1/P from that at χ = 0 by under a third."""

    def outputs(at: FrequencyResponse, change: Expr) -> list[Expr]:
        def holds(individual: LinearisedIndividual) -> Expr:
            spare = at.program.let(
                individual.restoring**2 - (3 * _reaction(at.dynamics, individual) * change) ** 2
            )
            return IfPositive(at.frequency**2 + individual.mobility**2 * spare, 1, S.NaN)

        return [at.dynamics.average(holds)]

    return plain_at_frequency(branch, outputs, 1)


def _weights(dynamics: LinearisedDynamics) -> list[Weight]:
    return [dynamics.weighted_gain, *(coupling for row in dynamics.couplings for coupling in row)]


def _reaction(dynamics: LinearisedDynamics, individual: LinearisedIndividual) -> Expr:
    """Return κΓσ² gain."""
    return dynamics.program.let(
        dynamics.program.let(GAMMA * dynamics.sigma**2) * dynamics.weighted_gain(individual)
    )
