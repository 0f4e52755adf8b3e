"""The linear response of a population at rest to a perturbation e^(iωt).

With g the mobility and f the force, an individual between the bounds changes its output by ρ δh, where

    ρ = a/(iω + d - κΓσ²χ a)      a = o' g ∂f/∂input      d = -g ∂f/∂x      χ = ⟨κρ⟩

One at a bound does not respond. The bulk of the spectrum holds iω where σ²⟨κ²|ρ|²⟩ exceeds 1. Two roots χ
obey Γ² σ²⟨κ²|ρ₁|²⟩ σ²⟨κ²|ρ₂|²⟩ ≥ 1, by Cauchy and Schwarz, so one at most lies outside the bulk.

An outlier is a collective mode. With s the spread of the field and z its normal variable, it has

    δh = κμ δM + (κσz/s) u + Γ (κσo) v
    δM = ⟨κ δo⟩      u = ⟨κσo δo⟩      v = ⟨(κσz/s) δo⟩ - u ⟨(κσ/s)² ρ⟩      δm = ⟨δx⟩

u widens the field, and v changes the Onsager reaction. Both vanish where the field has no spread.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import sympy
from sympy import Expr, S

from dmft._symbolic.complexes import Complex, determinant
from dmft._symbolic.functions import Formulas
from dmft._symbolic.program import Program
from dmft._symbolic.special import IfPositive
from dmft._theories.base import Branch, Claim
from dmft._theories.process import GAMMA, SIGMA
from dmft._theories.system import variables_of

_ZERO, _ONE = Complex(S.Zero), Complex(S.One)


class LinearisedIndividual(NamedTuple):
    """An individual near its state: δx' = mobility (drive δinput + pull δm - restoring δx), δo = slope δx."""

    mobility: Expr
    restoring: Expr
    drive: Expr
    pull: Expr
    slope: Expr
    #: Its output at rest, and its z.
    output: Expr
    normal: Expr

    @property
    def gain(self) -> Expr:
        """What the individual makes of its own output, if that comes back to it."""
        return self.slope * self.drive


Weight = Callable[[LinearisedIndividual], Expr]


class ModeAmplitude(NamedTuple):
    """One amplitude of a collective mode: the force that it exerts, and the weight of δx in it."""

    force: Weight
    weight: Weight


@dataclass(eq=False)
class LinearisedDynamics(ABC):
    """The dynamics of a population near a fixed point, as steps of its branch's program."""

    program: Program
    mu: Expr
    sigma: Expr
    degree: Expr
    #: χ at zero frequency.
    susceptibility: Expr
    #: κσ/s, and 0 where the field has no spread.
    noise: Expr
    feels_mean: bool = False
    #: Whether s² is proportional to κ. It is, unless there is a bias on a network.
    is_noise_even: bool = True

    @abstractmethod
    def average(self, integrand: Callable[[LinearisedIndividual], Expr | int]) -> Expr:
        """Return the part of an average that comes from those who respond."""

    @abstractmethod
    def claims(self, reaction: Expr) -> Sequence[Claim]:
        """Return what proves that everyone has gain ≥ 0 and restoring ≥ `reaction` × gain."""

    def stiffness(self, member: LinearisedIndividual) -> Expr:
        """Return the restoring slope of the force, with the Onsager reaction at zero frequency."""
        return FrequencyResponse(self).stiffness(member).real

    def rate(self, member: LinearisedIndividual) -> Expr:
        """Return the rate at which an individual relaxes by itself."""
        return self.program.let(member.mobility * self.stiffness(member))

    @cached_property
    def share(self) -> Expr:
        """Of those who respond."""
        return self.average(lambda _: 1)

    @cached_property
    def channels(self) -> dict[str, ModeAmplitude]:
        """The amplitudes δM, u, v and δm, as far as the population has them."""
        degree, let = self.degree, self.program.let

        def through_input(field: Weight, weight: Weight) -> ModeAmplitude:
            return ModeAmplitude(lambda one: one.drive * field(one), lambda one: one.slope * weight(one))

        def sent(member: LinearisedIndividual) -> Expr:
            return let(degree * self.sigma * member.output)

        def received(member: LinearisedIndividual) -> Expr:
            return let(self.noise * member.normal)

        channels = {"signal": through_input(lambda _: degree * self.mu, lambda _: degree)}
        if self.noise != 0:
            channels["width"] = through_input(received, sent)
            channels["reaction"] = through_input(lambda member: GAMMA * sent(member), received)
        if self.feels_mean:
            channels["mean"] = ModeAmplitude(lambda member: member.pull, lambda _: S.One)
        return channels

    def strength(self, member: LinearisedIndividual) -> Expr:
        """Return κρ over the individual's δx for a unit force."""
        return self.program.let(self.degree * member.gain)

    @cached_property
    def couplings(self) -> list[list[Weight]]:
        """The same for what each amplitude (a row) receives from each (a column)."""

        def coupling(row: str, column: str) -> Weight:
            # The normal variable of one individual does not change as the field widens.
            is_reduced = int((row, column) == ("reaction", "width"))
            weight, force = self.channels[row].weight, self.channels[column].force
            return lambda one: self.program.let(
                weight(one) * force(one) - is_reduced * self.noise**2 * one.gain
            )

        return [[coupling(row, column) for column in self.channels] for row in self.channels]


class FrequencyResponse:
    """The response at one frequency, given the susceptibility χ there. With neither, it is the static one."""

    def __init__(
        self, linear: LinearisedDynamics, frequency: Expr = S.Zero, susceptibility: Complex | None = None
    ):
        self.linear, self.program, self.frequency = linear, linear.program, frequency
        reaction = (susceptibility or Complex(linear.susceptibility)) * (GAMMA * linear.sigma**2)
        self._reaction = (reaction.named(self.program) * linear.degree).named(self.program)

    def stiffness(self, member: LinearisedIndividual) -> Complex:
        """Return (d - κΓσ²χa)/g."""
        return (Complex(member.restoring) - self._reaction * self.program.let(member.gain)).named(
            self.program
        )

    def impedance(self, member: LinearisedIndividual) -> Complex:
        """Return iω + d - κΓσ²χa."""
        return (self.stiffness(member) * member.mobility + Complex(S.Zero, self.frequency)).named(
            self.program
        )

    def propagator(self, member: LinearisedIndividual) -> Complex:
        """Return δx for a unit force in the force."""
        if self.frequency == 0:  # the mobility cancels, and must not make 0/0 at a bound
            return self.stiffness(member).inverse(self.program)
        return (self.impedance(member).inverse(self.program) * member.mobility).named(self.program)

    def average(
        self, weight: Weight, kernel: Callable[[LinearisedIndividual], Complex] | None = None
    ) -> Complex:
        """Return the average of a weight times the propagator, or times another kernel."""
        value, average = kernel or self.propagator, self.linear.average
        return Complex(
            average(lambda one: weight(one) * value(one).real),
            average(lambda one: weight(one) * value(one).imag),
        )

    def rebound(self, member: LinearisedIndividual) -> Complex:
        """Return the derivative of the propagator in χ."""
        square = (self.propagator(member) * self.propagator(member)).named(self.program)
        factor = self.program.let(GAMMA * self.linear.sigma**2) * self.linear.strength(member)
        return (square * factor).named(self.program)

    @cached_property
    def susceptibility(self) -> Complex:
        """⟨κρ⟩, which must reproduce χ."""
        return self.average(self.linear.strength)

    @cached_property
    def slope(self) -> Complex:
        """Γσ²⟨κ²ρ²⟩, the derivative of that in χ."""
        return self.average(self.linear.strength, self.rebound)

    @cached_property
    def amplification(self) -> Expr:
        """σ²⟨κ²|ρ|²⟩, which is 1 on the edge of the bulk."""
        power = self.linear.average(lambda one: self.linear.strength(one) ** 2 * self.propagator(one).norm)
        return self.program.let(IfPositive(SIGMA, self.linear.sigma**2 * power, 0))

    @cached_property
    def loop(self) -> list[list[Complex]]:
        """The matrix that takes the amplitudes of a collective mode once round the population."""
        return [[self.average(coupling) for coupling in row] for row in self.linear.couplings]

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

    def lag(self, member: LinearisedIndividual) -> Expr:
        """Return what rises from 0 to 1 as the frequency passes the individual's own rate."""
        return self.program.let(self.frequency**2 / (self.frequency**2 + self.linear.rate(member) ** 2))


def linearised(branch: Branch) -> LinearisedDynamics:
    """Return the dynamics of a branch that is known to have them."""
    assert branch.linearised is not None
    return branch.linearised


def rates(branch: Branch) -> Formulas:
    """Return the share that responds, and its typical rate. A root keeps the fastest few from setting it."""
    linear = linearised(branch)
    root = linear.average(lambda member: IfPositive(rate := linear.rate(member), sympy.sqrt(rate), 0))
    return Formulas(linear.program, variables_of(branch), [linear.share, (root / linear.share) ** 2])


def at_frequency(branch: Branch, outputs: Callable[..., Sequence[Expr]], more: int = 0) -> Formulas:
    """Return formulas of a state's variables, of ω and the two parts of χ, and of `more` numbers."""
    frequency, real, imag, *others = inputs = [sympy.Dummy(real=True) for _ in range(3 + more)]
    response = FrequencyResponse(linearised(branch), frequency, Complex(real, imag))
    return Formulas(response.program, (*variables_of(branch), *inputs), outputs(response, *others))
