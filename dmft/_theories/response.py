"""The linear response of a population at rest to a perturbation e^(iωt). See docs/general.md, "Stability".

With g the mobility and f the force, an individual between the bounds changes its output by ρ δh, where

    ρ = a/(iω + d - κΓσ²χ a)      a = o' g ∂f/∂input      d = -g ∂f/∂x      χ = ⟨κρ⟩

For the opinion model that is Eq. (D2) of Baron (2021). One at a bound does not respond. The bulk of the
spectrum holds iω where σ²⟨κ²|ρ|²⟩ exceeds 1. Two roots χ obey Γ² σ²⟨κ²|ρ₁|²⟩ σ²⟨κ²|ρ₂|²⟩ ≥ 1, by Cauchy and
Schwarz, so one at most lies outside the bulk.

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
from dmft._symbolic.program import Program
from dmft._symbolic.special import IfPositive
from dmft._theories.claim import Claim
from dmft._theories.process import GAMMA, SIGMA


class LinearisedIndividual(NamedTuple):
    """An individual near its state of rest.

    d(δx)/dt = mobility (input_slope δinput + mean_slope δm - restoring δx), and δo = output_slope δx.
    """

    mobility: Expr  # g
    restoring: Expr  # -∂f/∂x
    input_slope: Expr  # ∂f/∂input
    mean_slope: Expr  # ∂f/∂m
    output_slope: Expr  # o'
    output: Expr  # o
    z: Expr

    @property
    def gain(self) -> Expr:
        """a/g: the force that a shift of x brings, if the output comes back as an input."""
        return self.output_slope * self.input_slope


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
    noise_ratio: Expr
    feels_mean: bool = False
    #: Whether s² is proportional to κ. It is, unless there is a bias on a network.
    is_noise_even: bool = True

    @abstractmethod
    def average(self, integrand: Callable[[LinearisedIndividual], Expr | int]) -> Expr:
        """Return the part of an average that comes from those who respond."""

    @abstractmethod
    def claims(self, reaction: Expr) -> Sequence[Claim]:
        """Return what proves that everyone has gain ≥ 0 and restoring ≥ `reaction` × gain."""

    def relaxation_rate(self, individual: LinearisedIndividual) -> Expr:
        """Return d - κΓσ²χ(0) a, the rate at which an individual relaxes by itself."""
        return self.program.let(individual.mobility * FrequencyResponse(self).stiffness(individual).real)

    def weighted_gain(self, individual: LinearisedIndividual) -> Expr:
        """Return κa/g. Times the propagator it is κρ."""
        return self.program.let(self.degree * individual.gain)

    @cached_property
    def responding_share(self) -> Expr:
        """The share of the population that responds."""
        return self.average(lambda _: 1)

    @cached_property
    def amplitudes(self) -> dict[str, ModeAmplitude]:
        """δM, u, v and δm, as far as the population has them."""
        degree, let = self.degree, self.program.let

        def through_input(field: Weight, weight: Weight) -> ModeAmplitude:
            return ModeAmplitude(
                force=lambda individual: individual.input_slope * field(individual),
                weight=lambda individual: individual.output_slope * weight(individual),
            )

        def sent(individual: LinearisedIndividual) -> Expr:
            return let(degree * self.sigma * individual.output)

        def received(individual: LinearisedIndividual) -> Expr:
            return let(self.noise_ratio * individual.z)

        amplitudes = {"mean_output": through_input(lambda _: degree * self.mu, lambda _: degree)}
        if self.noise_ratio != 0:
            amplitudes["width"] = through_input(received, sent)
            amplitudes["reaction"] = through_input(lambda individual: GAMMA * sent(individual), received)
        if self.feels_mean:
            amplitudes["mean"] = ModeAmplitude(lambda individual: individual.mean_slope, lambda _: S.One)
        return amplitudes

    @cached_property
    def couplings(self) -> list[list[Weight]]:
        """What each amplitude (a row) receives from each (a column), as a weight of the propagator."""

        def coupling(row: str, column: str) -> Weight:
            def weight(individual: LinearisedIndividual) -> Expr:
                value = self.amplitudes[row].weight(individual) * self.amplitudes[column].force(individual)
                if (row, column) == ("reaction", "width"):  # an individual keeps its z as the field widens
                    value -= self.noise_ratio**2 * individual.gain
                return self.program.let(value)

            return weight

        return [[coupling(row, column) for column in self.amplitudes] for row in self.amplitudes]


class FrequencyResponse:
    """The response at one frequency, given the susceptibility χ there. With neither, it is the static one."""

    def __init__(
        self, dynamics: LinearisedDynamics, frequency: Expr = S.Zero, susceptibility: Complex | None = None
    ) -> None:
        self.dynamics, self.program, self.frequency = dynamics, dynamics.program, frequency
        reaction = (susceptibility or Complex(dynamics.susceptibility)) * (GAMMA * dynamics.sigma**2)
        #: κΓσ²χ(iω).
        self.onsager_reaction = (reaction.named(self.program) * dynamics.degree).named(self.program)

    def stiffness(self, individual: LinearisedIndividual) -> Complex:
        """Return (d - κΓσ²χa)/g."""
        returned = self.onsager_reaction * self.program.let(individual.gain)
        return (Complex(individual.restoring) - returned).named(self.program)

    def impedance(self, individual: LinearisedIndividual) -> Complex:
        """Return iω + d - κΓσ²χa."""
        relaxation = self.stiffness(individual) * individual.mobility
        return (relaxation + Complex(S.Zero, self.frequency)).named(self.program)

    def propagator(self, individual: LinearisedIndividual) -> Complex:
        """Return P = g/(iω + d - κΓσ²χa), the δx that a unit force brings."""
        if self.frequency == 0:  # the mobility cancels, and must not make 0/0 at a bound
            return self.stiffness(individual).inverse(self.program)
        return (self.impedance(individual).inverse(self.program) * individual.mobility).named(self.program)

    def propagator_slope(self, individual: LinearisedIndividual) -> Complex:
        """Return ∂P/∂χ = P² κΓσ²a/g."""
        square = (self.propagator(individual) * self.propagator(individual)).named(self.program)
        factor = self.program.let(GAMMA * self.dynamics.sigma**2) * self.dynamics.weighted_gain(individual)
        return (square * factor).named(self.program)

    def average(
        self, weight: Weight, kernel: Callable[[LinearisedIndividual], Complex] | None = None
    ) -> Complex:
        """Return the average of a weight times the propagator, or times another kernel."""
        value, average = kernel or self.propagator, self.dynamics.average
        return Complex(
            average(lambda individual: weight(individual) * value(individual).real),
            average(lambda individual: weight(individual) * value(individual).imag),
        )

    def mean_square(self, weight: Weight) -> Expr:
        """Return the average of |weight × P|²."""
        return self.dynamics.average(
            lambda individual: weight(individual) ** 2 * self.propagator(individual).norm
        )

    @cached_property
    def susceptibility(self) -> Complex:
        """⟨κρ⟩, which must reproduce χ."""
        return self.average(self.dynamics.weighted_gain)

    @cached_property
    def susceptibility_slope(self) -> Complex:
        """Γσ²⟨κ²ρ²⟩, the derivative of that in χ."""
        return self.average(self.dynamics.weighted_gain, self.propagator_slope)

    @cached_property
    def amplification(self) -> Expr:
        """σ²⟨κ²|ρ|²⟩, which is 1 on the edge of the bulk. At ω = 0 it is 1 minus the replicon."""
        mean_square = self.mean_square(self.dynamics.weighted_gain)
        return self.program.let(IfPositive(SIGMA, self.dynamics.sigma**2 * mean_square, 0))

    @cached_property
    def loop(self) -> list[list[Complex]]:
        """The matrix that takes the amplitudes of a collective mode once round the population."""
        return [[self.average(coupling) for coupling in row] for row in self.dynamics.couplings]

    @cached_property
    def determinant(self) -> Complex:
        """det(1 - loop), whose zeros outside the bulk are the outliers."""
        return determinant(self.program, self._identity_minus(self.loop))

    @cached_property
    def determinant_scale(self) -> Expr:
        """The sum of the sizes of the determinant's terms. It exceeds 1 by more than they differ from 1."""
        sizes = [[Complex(-sympy.sqrt(entry.norm)) for entry in row] for row in self.loop]
        return determinant(self.program, self._identity_minus(sizes), sign=1).real

    def _identity_minus(self, matrix: list[list[Complex]]) -> list[list[Complex]]:
        return [
            [(Complex(sympy.KroneckerDelta(i, j)) - entry).named(self.program) for j, entry in enumerate(row)]
            for i, row in enumerate(matrix)
        ]

    def lag(self, individual: LinearisedIndividual) -> Expr:
        """Return ω²/(ω² + rate²), which rises from 0 to 1 as ω passes the individual's own rate."""
        rate = self.dynamics.relaxation_rate(individual)
        return self.program.let(self.frequency**2 / (self.frequency**2 + rate**2))
