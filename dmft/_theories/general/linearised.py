"""A resting population's dynamics near its state, from the pieces in which its individuals rest."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from sympy import Expr, S, Symbol

from dmft._symbolic.kinks import unsplit
from dmft._symbolic.special import IfPositive
from dmft._theories.claim import Claim
from dmft._theories.general.individual import IndividualDynamics
from dmft._theories.general.population import RestingPopulation
from dmft._theories.general.rest import RestPiece
from dmft._theories.response import LinearisedDynamics, LinearisedIndividual


class LinearCoefficients(NamedTuple):
    """The first fields of a `LinearisedIndividual`, as formulas in x and the input."""

    mobility: Expr
    restoring: Expr
    input_slope: Expr
    mean_slope: Expr
    output_slope: Expr

    @classmethod
    def of(cls, individual: IndividualDynamics, mean: Symbol | None) -> "LinearCoefficients":
        """Differentiate smooth formulas, in which `mean` stands for m."""
        return cls(
            mobility=unsplit(individual.mobility),
            restoring=-individual.force.diff(individual.x),
            input_slope=individual.force.diff(individual.input),
            mean_slope=individual.force.diff(mean) if mean else S.Zero,
            output_slope=individual.output.diff(individual.x),
        )


class LinearisedPopulation(LinearisedDynamics):
    """Those between the bounds respond, unless nobody feels their x."""

    def __init__(self, population: RestingPopulation, *, has_bias: bool) -> None:
        program, degree, spread = population.program, population.draws.degree, population.field.spread
        noise_ratio = S.Zero
        if spread != 0:
            noise_ratio = program.let(IfPositive(spread, degree * population.sigma / spread, 0))
        super().__init__(
            program,
            population.mu,
            population.sigma,
            degree,
            population.fields.susceptibility,
            noise_ratio,
            feels_mean=population.felt_mean is not None,
            is_noise_even=degree == 1 or not has_bias,
        )
        self._population = population
        self._responding = {}
        for piece in population.rest.pieces:
            if piece.individual:
                linearised = self._linearised(piece, piece.individual)
                if linearised.output_slope != 0 or self.feels_mean:
                    self._responding[piece] = linearised

    def _linearised(self, piece: RestPiece, individual: IndividualDynamics) -> LinearisedIndividual:
        population, field, let = self._population, self._population.field, self.program.let
        at_rest = {
            **population.draws.values,
            individual.x: piece.x,
            individual.input: let(piece.field + field.onsager_reaction * piece.output),
        }
        z = let((piece.field - field.mean) / field.spread) if piece.substitution else field.z
        coefficients = LinearCoefficients.of(individual, population.felt_mean)
        return LinearisedIndividual._make(
            [*(let(each.xreplace(at_rest)) for each in coefficients), piece.output, z]
        )

    def average(self, integrand: Callable[[LinearisedIndividual], Expr | int]) -> Expr:
        """Return the part of an average that comes from those who respond."""
        responding = self._responding
        return self._population.average(
            lambda piece: integrand(responding[piece]) if piece in responding else 0
        )

    def claims(self, reaction: Expr) -> Sequence[Claim]:
        """Return both signs, for every x between the bounds and all that can be drawn."""
        population, claims = self._population, []
        for piece in population.rest.smooth:
            gain = piece.output.diff(piece.x) * piece.force.diff(piece.input)
            claims.append(population.claim(piece, gain, "all respond with one sign"))
        return [*claims, *population.single_state_claims(reaction)]
