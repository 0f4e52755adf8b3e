"""The steps of the derivation that test stability at every frequency, read off the solvers' own response."""

from collections.abc import Callable, Sequence
from functools import partial

import sympy
from sympy import Expr, S

from dmft._theories.base import Claim
from dmft._theories.general.linearised import slopes
from dmft._theories.general.rest import RestPiece
from dmft._theories.general.written import WrittenPopulation, by_cases
from dmft._theories.process import GAMMA, MU, SIGMA, fresh
from dmft._theories.response import LinearisedDynamics, LinearisedIndividual
from dmft._theories.steps import AngleBrackets, DerivationStep, Verbatim, equal

_RATE = Verbatim("lambda", r"\lambda")
_SUSCEPTIBILITY = Verbatim("chi(lambda)", r"\chi(\lambda)")
_CHANGE = Verbatim("dx", r"\delta x")
_AMPLITUDES = {
    "signal": Verbatim("dO", r"\delta O"),
    "width": Verbatim("dW", r"\delta W"),
    "reaction": Verbatim("dR", r"\delta R"),
    "mean": Verbatim("dm", r"\delta m"),
}


class _Told(LinearisedDynamics):
    """One individual whose slopes are symbols, with the mobility taken into them."""

    def __init__(self, people: WrittenPopulation) -> None:
        degree, feels_mean = (
            people.written(people.draws.degree),
            people.model.symbolic.force.has(people.one.m),
        )
        noise = degree * SIGMA / people.spread
        super().__init__(people.program, MU, SIGMA, degree, S.Zero, noise, feels_mean)
        names = (fresh(people.model, name, real=True) for name in ("D", "B", "F", "o_x"))
        self.member = LinearisedIndividual._make([S.One, *names, Verbatim("o(x)", "o(x)"), people.z])

    def average(self, integrand: Callable[[LinearisedIndividual], Expr | int]) -> Expr:
        """Return an average in angle brackets."""
        return AngleBrackets(self.program.written_out(S(integrand(self.member))))

    def claims(self, reaction: Expr) -> Sequence[Claim]:
        """Return nothing, since nothing is proved here."""
        return ()


def frequency_steps(people: WrittenPopulation) -> list[DerivationStep]:
    """Return the steps of the bulk and of the outliers."""
    linear, propagator = _Told(people), fresh(people.model, "P")
    one, written = linear.member, linear.program.written_out
    sent = linear.average(lambda member: linear.strength(member) * propagator)
    reaction = GAMMA * SIGMA**2 * _SUSCEPTIBILITY * written(linear.strength(one))
    power = linear.average(lambda member: linear.strength(member) ** 2 * sympy.Abs(propagator) ** 2)
    amplitudes = [_AMPLITUDES[name] for name in linear.channels]
    forces = [written(channel.force(one)) for channel in linear.channels.values()]
    equations = [equal(_CHANGE, propagator * sympy.Add(*map(sympy.Mul, forces, amplitudes)))]
    for amplitude, channel, row in zip(amplitudes, linear.channels.values(), linear.couplings, strict=True):
        weight = written(channel.weight(one))
        # What a coupling holds besides the weight of δx.
        extras = (sympy.expand(written(each(one)) - weight * f) for each, f in zip(row, forces, strict=True))
        others = (
            -AngleBrackets(-extra * propagator) * y
            for extra, y in zip(extras, amplitudes, strict=True)
            if extra != 0
        )
        equations.append(equal(amplitude, AngleBrackets(weight * _CHANGE) + sympy.Add(*others)))
    return [
        DerivationStep(
            "The bulk at every frequency",
            "The first lines are the slopes of the rate and of the output at rest, where the input is H plus "
            "R times the output. P is the response of x to a force that grows at a complex rate, and is 0 at "
            "a bound. One root of the equation of the susceptibility at most obeys the inequality. There "
            "must be one at every imaginary rate.",
            (
                *_slopes(people, linear),
                equal(propagator, 1 / (_RATE + one.restoring - reaction)),
                equal(_SUSCEPTIBILITY, sent),
                sympy.Gt(1 - SIGMA**2 * power, 0, evaluate=False),
            ),
        ),
        DerivationStep(
            "Collective modes",
            "Such a mode shifts the field, widens it, and changes the feedback. Each rate at which these "
            "linear equations have a solution is an outlier, and none may have a positive real part. One at "
            "0 is a fold or a pitchfork, and an imaginary pair is an oscillation.",
            tuple(equations),
        ),
    ]


def _slopes(people: WrittenPopulation, linear: _Told) -> list[sympy.Eq]:
    """Return the definitions of an individual's slopes, case by case."""
    m, pieces = people.one.m, [piece for piece in people.rest.pieces if piece.individual]

    def slope(index: int, piece: RestPiece) -> Expr:
        one = piece.individual
        assert one is not None
        mobility, restoring, drive, pull, steepness = slopes(one, m)
        pull += sum(one.force.diff(name) * kink.diff(m) for name, kink in people.constants.items())
        return (mobility * restoring, mobility * drive, mobility * pull, steepness)[index]

    return [
        equal(name, by_cases(people, pieces, partial(slope, index)))
        for index, name in enumerate(linear.member[1:5])
        if linear.feels_mean or name != linear.member.pull
    ]
