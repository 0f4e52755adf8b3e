"""One group at rest in given mean fields, and the averages that must reproduce those fields.

The equations are those of docs/general.md, "Equations". With o the output and κ the relative degree,

    mean output      ⟨κo⟩
    second moment    ⟨κo²⟩
    susceptibility   χ = ⟨κ ∂o/∂h⟩
    cavity field     h = κμ⟨κo⟩ + √(κσ²⟨κo²⟩ + s²) z
    Onsager reaction R = κΓσ²χ
    stability sum    σ²⟨κ²(∂o/∂h)²⟩

`community` makes the fields from the averages of all groups.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import sympy
from sympy import Expr, S, Symbol

from dmft._averages.nodes import RARE
from dmft._model.symbolic import Symbolic
from dmft._symbolic.kinks import Side, unsplit
from dmft._symbolic.program import Program
from dmft._symbolic.special import IfPositive, least_of
from dmft._theories.claim import Claim
from dmft._theories.general import validity
from dmft._theories.general.bistability import FoldDistance
from dmft._theories.general.draws import Draws
from dmft._theories.general.individual import IndividualDynamics
from dmft._theories.general.rest import CavityField, RestPiece, RestState

#: Where states end there is a pole. It must lie so many standard deviations out, where averages can omit it.
_REACHED = RARE + 1
_FAR_OUT = S(10) ** 300


class MeanFields(NamedTuple):
    """What an individual of the mean degree feels of the others. The comments hold at a fixed point."""

    shared: Mapping[Symbol, Expr]  # the means, such as m = ⟨x⟩, and the multipliers
    drive: Expr = S.Zero  # μ⟨κo⟩
    noise: Expr = S.Zero  # σ√⟨κo²⟩
    bias: Expr = S.Zero  # s
    reaction: Expr = S.Zero  # Γσ²χ
    susceptibility: Expr = S.Zero  # the group's own χ = ⟨κ ∂o/∂h⟩


class RestingPopulation:
    """Individuals at rest in their cavity fields, as steps of a program.

    All is in the model's natural units, except `quantities` and `density`.

    Attributes
    ----------
    typical_reaction
        The step that holds the Onsager reaction of an individual of the mean degree.
    degree_evenness
        Negative if the second moment of the degrees comes from hubs too rare for any population.
    """

    def __init__(
        self,
        program: Program,
        parts: Symbolic,
        individual: IndividualDynamics,
        fields: MeanFields,
        mean_degree: Expr | None = None,
    ) -> None:
        self.program, self.fields, self.units, self._x = program, fields, parts.units, parts.x
        self.draws = Draws(program, parts, mean_degree)
        self.degree_evenness = S.One
        if parts.degree and parts.degree.kind == "lognormal":
            self.degree_evenness = RARE - 2 * parts.degree.width
        values = {**self.draws.values, **fields.shared}
        self.individual = individual.with_formulas(lambda formula: formula.xreplace(values))
        self.typical_reaction = self._as_field(fields.reaction)
        self.field = self._cavity_field()
        self.rest = RestState(program, self.individual, self.field)

    def _as_field(self, value: Expr) -> Expr:
        return value if S(value).is_number else self.program.field(value)

    def _cavity_field(self) -> CavityField:
        """Return h = κ drive + √(κ noise² + bias²) z, and the Onsager reaction R = κΓσ²χ."""
        fields, let, degree = self.fields, self.program.let, self.draws.degree
        drive, noise = self._as_field(fields.drive), self._as_field(fields.noise)
        if fields.bias == 0:
            spread = noise * root(degree)
        else:
            spread = root(let(degree * let(noise**2) + fields.bias**2))
        return CavityField(
            z=sympy.Dummy(real=True),
            mean=let(degree * drive),
            spread=spread if spread == 0 else self.program.variable(spread, nonnegative=True),
            onsager_reaction=let(degree * self.typical_reaction),
        )

    def average(self, integrand: Callable[[RestPiece], Expr | int]) -> Expr:
        """Return the average of a function of the state over z, the varied parameters and the degree."""
        terms = ((piece.sides, [piece.part(S(integrand(piece)))]) for piece in self.rest.pieces)
        return self.draws.average(terms, self.field.z)[0]

    @cached_property
    def mean(self) -> Expr:
        """⟨x⟩, from the origin."""
        return self.average(lambda piece: piece.x)

    @cached_property
    def mean_output(self) -> Expr:
        """⟨κo⟩."""
        return self.average(lambda piece: self.draws.degree * piece.output)

    @cached_property
    def second_moment(self) -> Expr:
        """⟨κo²⟩."""
        return self.average(lambda piece: self.draws.degree * piece.output**2)

    @cached_property
    def susceptibility(self) -> Expr:
        """⟨κ ∂o/∂h⟩."""
        return self.average(lambda piece: self.draws.degree * piece.response)

    @cached_property
    def mean_square_response(self) -> Expr:
        """⟨κ²(∂o/∂h)²⟩."""
        return self.average(lambda piece: (self.draws.degree * piece.response) ** 2)

    def observed(self, index: int) -> Expr:
        """Return what the group adds to one of the model's means."""
        at_bounds = self.individual.with_formulas(unsplit)
        return self.average(
            lambda piece: (piece.individual or at_bounds).observed[index].xreplace({at_bounds.x: piece.x})
        )

    @cached_property
    def convergence(self) -> Expr:
        """What is positive unless the stability sum diverges where there is no Onsager reaction."""
        at_places = (validity.convergence(self.program, *singularity) for singularity in self.rest.singular)
        return self.draws.least(self.program.let(least_of([S.One, *at_places])), RARE)

    def least_stiffness(self, reaction: Expr | None = None) -> Expr:
        """Return what is negative if an individual's rest states fold, under its own reaction or another."""
        if reaction is None:
            curve = self._curve
        else:
            curve = validity.rest_curve(self.program, self.individual, reaction, either_sign=True)
        return self.draws.least(curve.least, _REACHED)

    def single_state(self) -> Expr:
        """Return what is negative if an individual has two stable states, or none, in a likely field."""
        curve = self._curve
        if curve.least == curve.stiffness:
            return self.least_stiffness()
        extremes = [self.field.mean + side * _REACHED * self.field.spread for side in (-1, 1)]
        # With no fold, an individual comes to rest unless it is pushed outward however far out it is.
        single = least_of([curve.least, *(self.confinement(side, extremes) for side in (-1, 1))])
        # A few values of a continuous draw do not show all the fields that it brings.
        if self.draws.are_discrete:
            distance = FoldDistance(
                curve.field, curve.t, curve.stiffness, curve.least, curve.weakest, *extremes
            )
            single = IfPositive(-curve.least, distance, single)
        return self.draws.least(self.program.let(single), _REACHED)

    def confinement(self, side: int, fields: Sequence[Expr | int]) -> Expr:
        """Return 1, or -1 if in one of these fields an individual runs off to infinity on one side."""
        confined = S.One
        if self.individual.bound(side).is_infinite:
            for field in fields:
                force = self.individual.force_in(side * _FAR_OUT, S(field), self.field.onsager_reaction)
                confined = IfPositive(side * unsplit(force), -1, confined)
        return confined

    @cached_property
    def _curve(self) -> validity.RestCurve:
        return validity.rest_curve(self.program, self.individual, self.field.onsager_reaction)

    def single_state_claims(self, reaction: Expr) -> list[Claim]:
        """Return what a proof must show in the place of `least_stiffness`, which looks only at a grid."""
        return [
            self.claim(piece, sign, "every individual has a single state in each field")
            for piece in self.rest.smooth
            for sign in validity.single_state_signs(piece, reaction)
        ]

    def claim(self, piece: IndividualDynamics, sign: Expr, meaning: str) -> Claim:
        """Return the claim that `sign` is not negative on one smooth piece, whatever the input and draws."""
        whole = self.individual
        if piece.lower != whole.lower:
            sign = IfPositive(piece.lower - piece.x, 1, sign)
        if piece.upper != whole.upper:
            sign = IfPositive(piece.x - piece.upper, 1, sign)
        ranges = {piece.x: (whole.lower, whole.upper), piece.input: (-S.Infinity, S.Infinity)}
        sources = self.program.sources(sign)
        used = {symbol: ends for symbol, ends in (ranges | self.draws.ranges).items() if symbol in sources}
        return Claim(self.program.let(sign), used, meaning)

    def quantities(self) -> dict[str, Expr]:
        """Return the order parameters, and what the domain constraints look at."""
        individual, units = self.individual, self.units
        phi0, phi, phi1 = (self._share(bound) for bound in (-1, 0, 1))
        if individual.lower.is_infinite:  # with one bound, phi0 is the share at that bound
            phi0, phi1 = phi1, S.Zero
        return {
            "m": individual.origin + units.x * self.mean,
            "q": units.output**2 * self.average(lambda piece: piece.output**2),
            "chi": units.output / units.input * self.average(lambda piece: piece.response),
            "phi": S.One if phi0 == 0 and phi1 == 0 else phi,
            "phi0": phi0,
            "phi1": phi1,
            "variance": units.x**2 * self._variance(),
            "single_state": self.single_state(),
            "total_share": IfPositive(-self.degree_evenness, 0, phi0 + phi + phi1),
        }

    def _share(self, bound: int) -> Expr:
        return self.average(lambda piece: int(piece.bound == bound))

    def _variance(self) -> Expr:
        """Return ⟨(x - a)²⟩ - (m - a)², with a near the mean so that a small variance keeps its digits."""
        (piece, *others), near = self.rest.pieces, self.mean
        are_alike = not self.draws.values and self.draws.degree.is_number
        if are_alike and not others:
            # This one is known before the mean is, so both come from one pass over the nodes.
            near = self.program.at(piece.x, self.field.z, S.Zero)
        variance = self.program.let(
            self.average(lambda piece: (piece.x - near) ** 2) - (self.mean - near) ** 2
        )
        # With no noise, what is left may be rounding.
        without_noise = 0 if are_alike else IfPositive(variance, variance, 0)
        return IfPositive(self.fields.noise + self.fields.bias, variance, without_noise)

    def density(self) -> Expr:
        """Return the density at the model's x, which is -d/dx of the share who rest above x."""
        individual = self.individual
        place = self.program.variable((self._x - individual.origin) / self.units.x)
        (above,) = self.draws.average([([Side(self.rest.force_at(place), True)], [S.One])], self.field.z)
        density = -self.program.diff(above, place) / self.units.x
        return IfPositive(individual.lower - place, 0, IfPositive(place - individual.upper, 0, density))


def root(square: Expr) -> Expr:
    """Return a square root that has a derivative at 0 too."""
    return IfPositive(square, sympy.sqrt(square), 0)
