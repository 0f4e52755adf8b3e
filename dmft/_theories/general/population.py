"""A population at rest in given mean fields, and the averages that must reproduce those fields."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import sympy
from sympy import Expr, S

from dmft._averages.nodes import RARE
from dmft._model.symbolic import Symbolic
from dmft._symbolic.kinks import Side, unsplit
from dmft._symbolic.program import Program
from dmft._symbolic.special import IfPositive, least_of
from dmft._theories.base import Claim
from dmft._theories.general import validity
from dmft._theories.general.bistability import FoldDistance
from dmft._theories.general.draws import Draws
from dmft._theories.general.individual import IndividualDynamics
from dmft._theories.general.rest import CavityField, RestPiece, RestState
from dmft._theories.process import GAMMA, MU, SIGMA

#: Where states end there is a pole. It must lie so many standard deviations out, where averages can omit it.
_REACHED = RARE + 1
_FAR_OUT = S(10) ** 300


class RestingPopulation:
    """Individuals of relative degree κ in a normal field.

    The field has the mean κ `drive` and the variance κ `noise`² + `bias`². An individual's own output comes
    back to it with the factor κΓσ² `echo`. In a fixed point, `drive` is μ⟨κo⟩, `noise` is σ√⟨κo²⟩ and `echo`
    is ⟨κ ∂o/∂h⟩. All is in the model's natural units, except `quantities` and `density`.
    """

    def __init__(
        self,
        program: Program,
        parts: Symbolic,
        individual: IndividualDynamics,
        *,
        m: Expr,
        drive: Expr,
        noise: Expr,
        bias: Expr,
        echo: Expr,
    ) -> None:
        self.program, self._x, self._noise = program, parts.x, noise + bias
        self.units, self.draws = parts.units, Draws(program, parts)
        (self.mu, self.sigma), self.susceptibility = couplings(parts), echo
        #: The step that stands for m in the formulas, or None if the rate does not feel the mean.
        self.mean_is_felt = program.variable(m) if individual.force.has(individual.m) else None
        #: Negative if the second moment of the degrees comes from hubs too rare for any population.
        self.evenness = (
            RARE - 2 * parts.degree.width if parts.degree and parts.degree.kind == "lognormal" else S.One
        )
        force = individual.force.xreplace({**self.draws.values, individual.m: self.mean_is_felt or m})
        self.individual, let, degree = replace(individual, force=force), program.let, self.draws.degree
        spread = let(noise) * _root(degree) if bias == 0 else _root(let(degree * let(noise**2) + bias**2))
        self.field = CavityField(
            z=sympy.Dummy(real=True),
            mean=let(degree * let(drive)),
            spread=spread if spread == 0 else program.variable(spread, nonnegative=True),
            feedback=let(degree * let(GAMMA * self.sigma**2 * echo)),
        )
        self.rest = RestState(program, self.individual, self.field)

    def average(self, integrand: Callable[[RestPiece], Expr | int]) -> Expr:
        """Return the average of a function of the state."""
        terms = ((piece.sides, [piece.part(S(integrand(piece)))]) for piece in self.rest.pieces)
        return self.draws.average(terms, self.field.z)[0]

    @cached_property
    def mean(self) -> Expr:
        """⟨x⟩, from the origin."""
        return self.average(lambda piece: piece.x)

    @cached_property
    def signal(self) -> Expr:
        """⟨κo⟩."""
        return self.average(lambda piece: self.draws.degree * piece.output)

    @cached_property
    def power(self) -> Expr:
        """⟨κo²⟩."""
        return self.average(lambda piece: self.draws.degree * piece.output**2)

    @cached_property
    def echo(self) -> Expr:
        """⟨κ ∂o/∂h⟩."""
        return self.average(lambda piece: self.draws.degree * piece.response)

    @cached_property
    def convergence(self) -> Expr:
        """What is positive unless the stability sum diverges."""
        each = (validity.convergence(self.program, one, *place) for *place, one in self.rest.singular)
        least = self.draws.least(self.program.let(least_of([S.One, *each])), RARE)
        return IfPositive(GAMMA**2, 1, IfPositive(SIGMA, least, 1))

    def stiffness(self, feedback: Expr | None = None) -> Expr:
        """Return what is negative if an individual's rest states fold, under its own or another feedback."""
        curve = (
            self._curve
            if feedback is None
            else validity.rest_curve(self.program, self.individual, feedback, either_sign=True)
        )
        return self.draws.least(curve.least, _REACHED)

    def single(self) -> Expr:
        """Return what is negative if an individual has two stable states, or none, in a likely field."""
        curve = self._curve
        fields = [self.field.mean + side * _REACHED * self.field.spread for side in (-1, 1)]
        if curve.least == curve.stiffness:
            return self.stiffness()
        # With no fold, an individual comes to rest unless it is pushed outward however far out it is.
        single = least_of([curve.least, *(self.confinement(side, fields) for side in (-1, 1))])
        # A few values of a continuous draw do not show all the fields that it brings.
        if self.draws.are_discrete:
            distance = FoldDistance(
                curve.field, curve.t, curve.stiffness, curve.least, curve.weakest, *fields
            )
            single = IfPositive(-curve.least, distance, single)
        return self.draws.least(self.program.let(single), _REACHED)

    def confinement(self, side: int, fields: Sequence[Expr | int]) -> Expr:
        """Return 1, or -1 if in one of these fields an individual runs off to infinity on one side."""
        one, confined = self.individual, S.One
        for field in fields if one.bound(side).is_infinite else ():
            confined = IfPositive(
                side * unsplit(one.force_in(side * _FAR_OUT, S(field), self.field.feedback)), -1, confined
            )
        return confined

    @cached_property
    def _curve(self) -> validity.RestCurve:
        return validity.rest_curve(self.program, self.individual, self.field.feedback)

    def claims(self) -> tuple[Claim, ...]:
        """Return what a proof must show in the place of `stiffness`, which looks only at a grid."""
        whole, feedback, draws = self.individual, self.field.feedback, self.draws.ranges
        each = (
            validity.single_state_claims(self.program, whole, one, feedback, draws)
            for one in self.rest.smooth
        )
        return tuple(claim for claims in each for claim in claims)

    def quantities(self) -> dict[str, Expr]:
        """Return the order parameters, the stability replicon, and what the guards look at."""
        one, degree, units = self.individual, self.draws.degree, self.units
        shares = {side: self._share(side) for side in (-1, 0, 1)}
        is_clipped = shares[-1] != 0 or shares[1] != 0
        if one.lower.is_infinite:  # with one bound, phi0 is the share at that bound
            shares[-1], shares[1] = shares[1], S.Zero
        amplified = self.sigma**2 * self.average(lambda piece: (degree * piece.response) ** 2)
        return {
            "m": one.origin + units.x * self.mean,
            "q": units.output**2 * self.average(lambda piece: piece.output**2),
            "chi": units.output / units.input * self.average(lambda piece: piece.response),
            "phi": shares[0] if is_clipped else S.One,
            "phi0": shares[-1],
            "phi1": shares[1],
            "variance": units.x**2 * self._variance(),
            "replicon": self.program.let(
                IfPositive(self.convergence, 1 - IfPositive(SIGMA, amplified, 0), -1)
            ),
            "single": self.single(),
            "counted": IfPositive(-self.evenness, 0, sympy.Add(*shares.values())),
        }

    def _share(self, bound: int) -> Expr:
        return self.average(lambda piece: int(piece.bound == bound))

    def _variance(self) -> Expr:
        """Return the variance of x, from a place near the mean so that a small one keeps its digits."""
        (piece, *others), near = self.rest.pieces, self.mean
        are_alike = not self.draws.values and self.draws.degree == 1
        if are_alike and not others:
            # This one is known before the mean is, so both come from one pass over the nodes.
            near = self.program.at(piece.x, self.field.z, S.Zero)
        variance = self.program.let(
            self.average(lambda piece: (piece.x - near) ** 2) - (self.mean - near) ** 2
        )
        # With no noise, what is left may be rounding.
        return IfPositive(self._noise, variance, 0 if are_alike else IfPositive(variance, variance, 0))

    def density(self) -> Expr:
        """Return the density at the model's x: the slope of the share who rest above it."""
        one = self.individual
        place = self.program.variable((self._x - one.origin) / self.units.x)
        (above,) = self.draws.average([([Side(self.rest.push(place), True)], [S.One])], self.field.z)
        density = -self.program.diff(above, place) / self.units.x
        return IfPositive(one.lower - place, 0, IfPositive(place - one.upper, 0, density))


def couplings(parts: Symbolic) -> tuple[Expr, Expr]:
    """Return μ and σ in the model's natural units."""
    gain = parts.units.output / parts.units.input
    return gain * MU, gain * SIGMA


def _root(square: Expr) -> Expr:
    """Return a square root that has a derivative at 0 too."""
    return IfPositive(square, sympy.sqrt(square), 0)
