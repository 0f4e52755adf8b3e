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
from dmft._theories.response import (
    FrequencyResponse,
    LinearisedDynamics,
    LinearisedIndividual,
    Weight,
    at_frequency,
    linearised,
)
from dmft._theories.system import variables_of


def constants(branch: Branch) -> Formulas:
    """Return σ, χ(0), the share that responds, and the determinant at ω = 0."""
    linear = linearised(branch)
    outputs = linear.sigma, linear.susceptibility, linear.share, FrequencyResponse(linear).determinant.real
    return Formulas(linear.program, variables_of(branch), outputs)


def values(branch: Branch) -> Formulas:
    """Return ⟨κρ⟩ and then the entries of the loop, each in two parts."""
    return at_frequency(
        branch, lambda at: [x for each in _weights(at.linear) for x in at.average(each).parts]
    )


def slopes(branch: Branch) -> Formulas:
    """Return the amplification, and the derivatives of `values` in ω and in χ. ω is in a given unit."""

    def outputs(at: FrequencyResponse, unit: Expr) -> list[Expr]:
        def delay(one: LinearisedIndividual) -> Complex:
            turned = at.impedance(one).inverse(at.program) * Complex(S.Zero, -unit)
            return (at.propagator(one) * turned.named(at.program)).named(at.program)

        averages = [
            at.average(each, kernel) for kernel in (delay, at.rebound) for each in _weights(at.linear)
        ]
        return [at.amplification, *(x for each in averages for x in each.parts)]

    return at_frequency(branch, outputs, 1)


def remainders(branch: Branch) -> Formulas:
    """Return averages of the two parts of |P²e² P'|/2, which are factors of δ² and of |Δχ|².

    For each part: its average times 1, times the square of each weight, and times σ²κ² gain² |P'|.
    """

    def outputs(at: FrequencyResponse, unit: Expr) -> list[Expr]:
        linear, let = at.linear, at.program.let

        def most(one: LinearisedIndividual) -> Expr:
            return let(3 / (2 * at.stiffness(one).real))

        def of_part(part: Weight) -> list[Expr]:
            def average(weight: Weight, power: int = 1) -> Expr:
                return linear.average(lambda one: weight(one) ** power * let(most(one) * part(one)))

            squares = (average(each, 2) for each in _weights(linear))
            bulk = average(lambda one: linear.strength(one) ** 2 * most(one))
            return [average(lambda _: S.One), *squares, linear.sigma**2 * bulk]

        return [
            *of_part(lambda one: unit**2 / at.impedance(one).norm),
            *of_part(lambda one: _reaction(linear, one) ** 2 * at.propagator(one).norm),
        ]

    return at_frequency(branch, outputs, 1)


def room(branch: Branch) -> Formulas:
    """Return what is finite only if a given |Δχ| leaves everyone two thirds of a positive n.

    Then no impedance can wind round 0, so no part of the bulk lies wholly on the right.
    """

    def outputs(at: FrequencyResponse, change: Expr) -> list[Expr]:
        def holds(one: LinearisedIndividual) -> Expr:
            stiffness, lost = at.stiffness(one).real, 3 * _reaction(at.linear, one) * change
            return IfPositive(stiffness - lost, IfPositive(stiffness + lost, 1, S.NaN), S.NaN)

        return [at.linear.average(holds)]

    return at_frequency(branch, outputs, 1)


def powers(branch: Branch) -> Formulas:
    """Return ⟨W²|P|²⟩ for each weight W. At χ = 0 they fall as ω grows."""

    def outputs(at: FrequencyResponse) -> list[Expr]:
        def power(weight: Weight) -> Expr:
            return at.linear.average(lambda one: weight(one) ** 2 * at.propagator(one).norm)

        return [*map(power, _weights(at.linear))]

    return at_frequency(branch, outputs)


def far_room(branch: Branch) -> Formulas:
    """Return what is finite only if a given |χ| moves everyone's 1/P from that at χ = 0 by under a third."""

    def outputs(at: FrequencyResponse, change: Expr) -> list[Expr]:
        def holds(one: LinearisedIndividual) -> Expr:
            spare = at.program.let(one.restoring**2 - (3 * _reaction(at.linear, one) * change) ** 2)
            return IfPositive(at.frequency**2 + one.mobility**2 * spare, 1, S.NaN)

        return [at.linear.average(holds)]

    return at_frequency(branch, outputs, 1)


def _weights(linear: LinearisedDynamics) -> list[Weight]:
    return [linear.strength, *(coupling for row in linear.couplings for coupling in row)]


def _reaction(linear: LinearisedDynamics, one: LinearisedIndividual) -> Expr:
    """Return κΓσ² gain."""
    return linear.program.let(linear.program.let(GAMMA * linear.sigma**2) * linear.strength(one))
