"""The steps of the derivation that test stability at every frequency, read off the solvers' own response."""

from collections.abc import Callable, Sequence
from functools import partial

import sympy
from sympy import Expr, S

from dmft._theories.claim import Claim
from dmft._theories.general.linearised import LinearCoefficients
from dmft._theories.general.rest import RestPiece
from dmft._theories.general.written import WrittenPopulation
from dmft._theories.process import GAMMA, MU, SIGMA, fresh
from dmft._theories.response import LinearisedDynamics, LinearisedIndividual
from dmft._theories.steps import AngleBrackets, DerivationStep, Verbatim, equal

_RATE = Verbatim("lambda", r"\lambda")
_SUSCEPTIBILITY = Verbatim("chi(lambda)", r"\chi(\lambda)")
_CHANGE = Verbatim("dx", r"\delta x")
_AMPLITUDES = {
    "mean_output": Verbatim("dO", r"\delta O"),
    "width": Verbatim("dW", r"\delta W"),
    "reaction": Verbatim("dR", r"\delta R"),
    "shared 0": Verbatim("dm", r"\delta m"),
}


class _WrittenDynamics(LinearisedDynamics):
    """One individual whose slopes are symbols, with the mobility taken into them."""

    def __init__(self, population: WrittenPopulation) -> None:
        degree = population.written(population.draws.degree)
        feels_mean = population.model.symbolic.force.has(population.formulas.m)
        noise_ratio = degree * SIGMA / population.spread
        super().__init__(
            population.program, MU, SIGMA, GAMMA, degree, S.Zero, S.Zero, noise_ratio, int(feels_mean)
        )
        restoring, gain, pull, slope = (
            fresh(population.model, name, real=True) for name in ("D", "B", "F", "o_x")
        )
        output = Verbatim("o(x)", "o(x)")
        self.individual = LinearisedIndividual(
            S.One, restoring, gain, slope, (pull,), (S.One,), output, population.z
        )

    def written(self, weight: Callable[[LinearisedIndividual], Expr | int]) -> Expr:
        """Return a function of the individual in those symbols."""
        return self.program.written_out(S(weight(self.individual)))

    def average(self, integrand: Callable[[LinearisedIndividual], Expr | int]) -> Expr:
        """Return an average in angle brackets."""
        return AngleBrackets(self.written(integrand))

    def claims(self, reaction: Expr) -> Sequence[Claim]:
        """Return nothing, since nothing is proved here."""
        return ()


def frequency_steps(population: WrittenPopulation) -> list[DerivationStep]:
    """Return the steps of the bulk and of the outliers."""
    dynamics, propagator = _WrittenDynamics(population), fresh(population.model, "P")
    gain = dynamics.written(dynamics.weighted_gain)
    reaction = GAMMA * SIGMA**2 * _SUSCEPTIBILITY * gain
    amplification = SIGMA**2 * AngleBrackets(gain**2 * sympy.Abs(propagator) ** 2)
    return [
        DerivationStep(
            "The bulk at every frequency",
            "The first lines are the slopes of the rate and of the output at rest, where the input is H plus "
            "R times the output. P is the response of x to a force that grows at a complex rate, and is 0 at "
            "a bound. One root of the equation of the susceptibility at most obeys the inequality. There "
            "must be one at every imaginary rate.",
            (
                *_slopes(population, dynamics),
                equal(propagator, 1 / (_RATE + dynamics.individual.restoring - reaction)),
                equal(_SUSCEPTIBILITY, AngleBrackets(gain * propagator)),
                sympy.Gt(1 - amplification, 0, evaluate=False),
            ),
        ),
        DerivationStep(
            "Collective modes",
            "Such a mode shifts the field, widens it, and changes the Onsager reaction. Each rate at which "
            "these linear equations have a solution is an outlier, and none may have a positive real part. "
            "One at 0 is a fold or a pitchfork, and an imaginary pair is an oscillation.",
            tuple(_mode_equations(dynamics, propagator)),
        ),
    ]


def _mode_equations(dynamics: _WrittenDynamics, propagator: Expr) -> list[sympy.Eq]:
    """Return δx in the amplitudes, and each amplitude in δx."""
    symbols = [_AMPLITUDES[name] for name in dynamics.forces]
    forces = [dynamics.written(force) for force in dynamics.forces.values()]
    equations = [equal(_CHANGE, propagator * sympy.Add(*map(sympy.Mul, forces, symbols)))]
    for symbol, name, row in zip(symbols, dynamics.forces, dynamics.couplings, strict=True):
        weight = dynamics.written(dynamics.weights[name])
        total = AngleBrackets(weight * _CHANGE)
        for coupling, force, source in zip(row, forces, symbols, strict=True):
            # What a coupling holds besides the weight of δx.
            extra = sympy.expand(dynamics.written(coupling) - weight * force)
            if extra != 0:
                total -= AngleBrackets(-extra * propagator) * source
        equations.append(equal(symbol, total))
    return equations


def _slopes(population: WrittenPopulation, dynamics: _WrittenDynamics) -> list[sympy.Eq]:
    """Return the definitions of an individual's slopes, case by case."""
    m, pieces = population.formulas.m, [piece for piece in population.rest.pieces if piece.individual]

    def slope(name: str, piece: RestPiece) -> Expr:
        assert piece.individual is not None
        coefficients = LinearCoefficients.of(piece.individual, [m])
        if name == "shared_slopes":
            force = piece.individual.force
            by_kinks = sum(force.diff(symbol) * kink.diff(m) for symbol, kink in population.constants.items())
            return coefficients.mobility * (coefficients.shared_slopes[0] + by_kinks)
        value = getattr(coefficients, name)
        return value if name == "output_slope" else coefficients.mobility * value

    individual = dynamics.individual
    symbols = {"restoring": individual.restoring, "input_slope": individual.input_slope}
    if dynamics.shared:
        symbols["shared_slopes"] = individual.shared_slopes[0]
    symbols["output_slope"] = individual.output_slope
    return [
        equal(symbol, population.by_cases(partial(slope, name), pieces)) for name, symbol in symbols.items()
    ]
