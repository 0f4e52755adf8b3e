"""The linear response of a population at rest to a perturbation e^(iωt).

With g the mobility and f the bracket, an individual between the bounds changes its output by ρ δh, where

    ρ = a/(iω + d - κΓσ²χ a)      a = o' g ∂f/∂input      d = -g ∂f/∂x      χ = ⟨κρ⟩

One at a bound does not respond. The bulk of the spectrum holds iω where σ²⟨κ²|ρ|²⟩ exceeds 1. Two roots χ
obey Γ² σ²⟨κ²|ρ₁|²⟩ σ²⟨κ²|ρ₂|²⟩ ≥ 1, by Cauchy and Schwarz, so one at most lies outside the bulk.

An outlier is a collective mode. With s the spread of the field and z its normal variable, it has

    δh = κμ δM + (κσz/s) u + Γ (κσo) v
    δM = ⟨κ δo⟩      u = ⟨κσo δo⟩      v = ⟨(κσz/s) δo⟩ - u ⟨(κσ/s)² ρ⟩      δm = ⟨δx⟩

u widens the field, and v changes the Onsager reaction. Both vanish where the field has no spread.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import sympy
from sympy import Expr, S

from dmft._symbolic.complexes import Complex, determinant
from dmft._symbolic.kinks import seamed
from dmft._symbolic.special import Seam
from dmft._theories.general.population import Population
from dmft._theories.general.rest import Piece
from dmft._theories.process import GAMMA, SIGMA

_ZERO, _ONE = Complex(S.Zero), Complex(S.One)


class Slopes(NamedTuple):
    """An individual's dynamics near its state: δx' = mobility (drive δinput + pull δm - restoring δx)."""

    mobility: Expr
    restoring: Expr
    drive: Expr
    pull: Expr
    #: δo/δx.
    output: Expr

    @property
    def gain(self) -> Expr:
        """What the individual makes of its own output, if that comes back to it."""
        return self.output * self.drive


class Channel(NamedTuple):
    """One amplitude of a collective mode: the force that it exerts, and the weight of δx in it."""

    force: Callable[[Piece], Expr]
    weight: Callable[[Piece], Expr]


class Linearised:
    """A population's individuals near their states, and the channels through which they act together."""

    def __init__(self, people: Population) -> None:
        self.people, self.program, self.degree = people, people.program, people.draws.degree
        self.slopes = {
            piece: slopes
            for piece in people.rest.pieces
            if not piece.bound and ((slopes := self._slopes(piece)).output != 0 or people.mean_is_felt)
        }
        #: κσ/s, and 0 where the field has no spread.
        self.noise = S.Zero
        if (spread := people.field.spread) != 0:
            self.noise = self.program.let(Seam(spread, self.degree * people.sigma / spread, 0))

    def _slopes(self, piece: Piece) -> Slopes:
        people, one, let = self.people, piece.individual, self.program.let
        assert one is not None
        felt = let(piece.field + people.field.feedback * piece.output)
        place = {**people.draws.values, one.x: piece.x, one.input: felt}
        pull = one.bracket.diff(people.mean_is_felt) if people.mean_is_felt else S.Zero
        slopes = -one.bracket.diff(one.x), one.bracket.diff(one.input), pull, one.output.diff(one.x)
        return Slopes(*(let(each.xreplace(place)) for each in (seamed(one.mobility), *slopes)))

    def average(self, integrand: Callable[[Piece], Expr | int]) -> Expr:
        """Return the part of an average that comes from those who respond."""
        return self.people.average(lambda piece: integrand(piece) if piece in self.slopes else 0)

    def stiffness(self, piece: Piece) -> Expr:
        """Return the restoring slope of the bracket, with the Onsager reaction at zero frequency."""
        slopes = self.slopes[piece]
        return self.program.let(slopes.restoring - self.people.field.feedback * slopes.gain)

    def rate(self, piece: Piece) -> Expr:
        """Return the rate at which an individual relaxes by itself."""
        return self.program.let(self.slopes[piece].mobility * self.stiffness(piece))

    def normal(self, piece: Piece) -> Expr:
        """Return z."""
        field = self.people.field
        return self.program.let((piece.field - field.mean) / field.spread) if piece.along else field.z

    @cached_property
    def channels(self) -> dict[str, Channel]:
        """The amplitudes δM, u, v and δm, as far as the population has them."""
        people, degree, slopes = self.people, self.degree, self.slopes

        def through_input(field: Callable[[Piece], Expr], weight: Callable[[Piece], Expr]) -> Channel:
            return Channel(lambda p: slopes[p].drive * field(p), lambda p: slopes[p].output * weight(p))

        def sent(piece: Piece) -> Expr:
            return self.program.let(degree * people.sigma * piece.output)

        def received(piece: Piece) -> Expr:
            return self.program.let(self.noise * self.normal(piece))

        channels = {"signal": through_input(lambda _: degree * people.mu, lambda _: degree)}
        if self.noise != 0:
            channels["width"] = through_input(received, sent)
            channels["reaction"] = through_input(lambda piece: GAMMA * sent(piece), received)
        if people.mean_is_felt:
            channels["mean"] = Channel(lambda piece: slopes[piece].pull, lambda _: S.One)
        return channels


class Response:
    """The response at one frequency, given the susceptibility χ there. With neither, it is the static one."""

    def __init__(self, linear: Linearised, frequency: Expr = S.Zero, susceptibility: Complex | None = None):
        self.linear, self.program, self.frequency = linear, linear.program, frequency
        people = linear.people
        self._reaction = Complex(people.field.feedback)
        if susceptibility is not None:
            echo = (susceptibility * (GAMMA * people.sigma**2)).named(self.program)
            self._reaction = (echo * linear.degree).named(self.program)

    def impedance(self, piece: Piece) -> Complex:
        """Return iω + d - κΓσ²χa."""
        slopes = self.linear.slopes[piece]
        stiffness = Complex(slopes.restoring) - self._reaction * self.program.let(slopes.gain)
        return (stiffness * self._mobility(piece) + Complex(S.Zero, self.frequency)).named(self.program)

    def _mobility(self, piece: Piece) -> Expr:
        """Return g. At zero frequency it cancels, and must not make 0/0 at a bound."""
        return S.One if self.frequency == 0 else self.linear.slopes[piece].mobility

    def _propagator(self, piece: Piece) -> Complex:
        """Return δx for a unit force in the bracket."""
        return (self.impedance(piece).inverse(self.program) * self._mobility(piece)).named(self.program)

    def _sent(self, piece: Piece) -> Complex:
        """Return κρ."""
        gain = self.program.let(self.linear.degree * self.linear.slopes[piece].gain)
        return (self._propagator(piece) * gain).named(self.program)

    def _average(self, integrand: Callable[[Piece], Complex]) -> Complex:
        average = self.linear.average
        return Complex(average(lambda p: integrand(p).real), average(lambda p: integrand(p).imag))

    @cached_property
    def susceptibility(self) -> Complex:
        """⟨κρ⟩, which must reproduce χ."""
        return self._average(self._sent)

    @cached_property
    def slope(self) -> Complex:
        """Γσ²⟨κ²ρ²⟩, the derivative of that in χ."""
        square = self._average(lambda piece: self._sent(piece) * self._sent(piece))
        return square * (GAMMA * self.linear.people.sigma**2)

    @cached_property
    def amplification(self) -> Expr:
        """σ²⟨κ²|ρ|²⟩, which is 1 on the edge of the bulk."""
        power = self.linear.average(lambda piece: self._sent(piece).norm)
        return self.program.let(Seam(SIGMA, self.linear.people.sigma**2 * power, 0))

    @cached_property
    def loop(self) -> list[list[Complex]]:
        """What each amplitude of a collective mode (a row) receives from each (a column)."""
        linear, channels = self.linear, self.linear.channels

        def entry(row: str, column: str) -> Complex:
            def coupling(piece: Piece) -> Expr:
                product = channels[row].weight(piece) * channels[column].force(piece)
                is_counted_twice = (row, column) == ("reaction", "width")
                return product - linear.noise**2 * linear.slopes[piece].gain if is_counted_twice else product

            return self._average(lambda piece: self._propagator(piece) * self.program.let(coupling(piece)))

        return [[entry(row, column) for column in channels] for row in channels]

    @cached_property
    def determinant(self) -> Complex:
        """det(1 - loop), whose zeros outside the bulk are the outliers."""
        return determinant(self.program, self._from_identity(lambda entry: entry))

    @cached_property
    def scale(self) -> Expr:
        """The sum of the sizes of the determinant's terms. It exceeds 1 by more than they differ from 1."""
        sizes = self._from_identity(lambda entry: Complex(-sympy.sqrt(entry.norm)))
        return determinant(self.program, sizes, sign=1).real

    def _from_identity(self, taken: Callable[[Complex], Complex]) -> list[list[Complex]]:
        return [
            [((_ONE if i == j else _ZERO) - taken(entry)).named(self.program) for j, entry in enumerate(row)]
            for i, row in enumerate(self.loop)
        ]

    def lag(self, piece: Piece) -> Expr:
        """Return what rises from 0 to 1 as the frequency passes the individual's own rate."""
        return self.program.let(self.frequency**2 / (self.frequency**2 + self.linear.rate(piece) ** 2))
