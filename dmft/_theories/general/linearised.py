"""A resting population's dynamics near its state, from the pieces in which its individuals rest."""

from collections.abc import Callable, Sequence

from sympy import Expr, S, Symbol

from dmft._symbolic.kinks import unsplit
from dmft._symbolic.special import IfPositive
from dmft._theories.base import Claim
from dmft._theories.general import validity
from dmft._theories.general.individual import IndividualDynamics
from dmft._theories.general.population import RestingPopulation
from dmft._theories.general.rest import RestPiece
from dmft._theories.response import LinearisedDynamics, LinearisedIndividual


class LinearisedPopulation(LinearisedDynamics):
    """Those between the bounds respond, unless nobody feels their x."""

    def __init__(self, people: RestingPopulation, *, has_bias: bool) -> None:
        program, degree, spread = people.program, people.draws.degree, people.field.spread
        noise = S.Zero if spread == 0 else program.let(IfPositive(spread, degree * people.sigma / spread, 0))
        feels_mean, is_noise_even = people.mean_is_felt is not None, degree == 1 or not has_bias
        super().__init__(
            program, people.mu, people.sigma, degree, people.susceptibility, noise, feels_mean, is_noise_even
        )
        self._people = people
        members = {
            piece: self._member(piece, piece.individual) for piece in people.rest.pieces if piece.individual
        }
        self._members = {piece: one for piece, one in members.items() if one.slope != 0 or feels_mean}

    def _member(self, piece: RestPiece, one: IndividualDynamics) -> LinearisedIndividual:
        people, field, let = self._people, self._people.field, self.program.let
        place = {
            **people.draws.values,
            one.x: piece.x,
            one.input: let(piece.field + field.feedback * piece.output),
        }
        normal = let((piece.field - field.mean) / field.spread) if piece.along else field.z
        found = (let(each.xreplace(place)) for each in slopes(one, people.mean_is_felt))
        return LinearisedIndividual._make([*found, piece.output, normal])

    def average(self, integrand: Callable[[LinearisedIndividual], Expr | int]) -> Expr:
        """Return the part of an average that comes from those who respond."""
        members = self._members
        return self._people.average(lambda piece: integrand(members[piece]) if piece in members else 0)

    def claims(self, reaction: Expr) -> Sequence[Claim]:
        """Return both signs, for every x between the bounds and all that can be drawn."""
        people, found = self._people, []
        for one in people.rest.smooth:
            where = self.program, people.individual, one
            gain = one.output.diff(one.x) * one.force.diff(one.input)
            found.append(validity.claim_on(*where, gain, people.draws.ranges, "all respond with one sign"))
            found += validity.single_state_claims(*where, reaction, people.draws.ranges)
        return found


def slopes(one: IndividualDynamics, mean: Symbol | None) -> tuple[Expr, ...]:
    """Return the first fields of a `LinearisedIndividual`, in x and the input. `mean` stands for m."""
    pull = one.force.diff(mean) if mean else S.Zero
    return (
        unsplit(one.mobility),
        -one.force.diff(one.x),
        one.force.diff(one.input),
        pull,
        one.output.diff(one.x),
    )
