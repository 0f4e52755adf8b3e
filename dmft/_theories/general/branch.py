"""What the families of fixed points of the general theory share."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import sympy
from numpy.typing import NDArray
from sympy import Expr, S, Symbol

from dmft._averages.settings import quadrature_settings
from dmft._symbolic.complexes import Complex, determinant
from dmft._symbolic.functions import Formulas, function
from dmft._symbolic.program import Program
from dmft._theories import stability
from dmft._theories.base import EIGENVALUES, Branch, Condition, DomainConstraint, Formulation, Modes, Theory
from dmft._theories.constraints import above, watching
from dmft._theories.general import limitations
from dmft._theories.general.linearised import LinearisedPopulation
from dmft._theories.general.population import MeanFields, RestingPopulation
from dmft._theories.general.structure import ModelStructure
from dmft._theories.onsets import BulkOnset, OutlierOnset
from dmft._theories.system import variables_of

_MOST_LOST = 1e-8  # of the population, which the pieces of the state may fail to account for
_TINY = 1e-300  # a stiffness of exactly 0 is no fold
#: What certificates call ⟨κo⟩, ⟨κo²⟩ and ⟨κ ∂o/∂h⟩, on a network and without one.
_ON_NETWORK = {"mean_output": "<kappa o>", "second_moment": "<kappa o^2>", "susceptibility": "<kappa do/dh>"}
_ALL_TO_ALL = {"mean_output": "<o>", "second_moment": "q", "susceptibility": "chi"}


class RestingBranch(Branch):
    """A population at rest in mean fields that some unknowns describe.

    Each equation says that an unknown equals what the population makes of it. Besides the eigenvalues,
    every branch watches these:

    single_state
        Negative if an individual has two stable states, or none.
    total_share
        φ + φ0 + φ1, which is 1 unless some have no state.
    membership
        Positive where a solution of the equations belongs to this family.
    """

    watched: tuple[str, ...] = (*EIGENVALUES, "single_state", "total_share", "membership")
    reported = ("m", "q", "chi", "phi", "phi0", "phi1", "variance")
    #: The population of `formulation`, once that is made.
    population: RestingPopulation

    def __init__(self, theory: Theory, structure: ModelStructure) -> None:
        super().__init__(theory)
        self.structure, self.individual, self.parts = structure, structure.individual, theory.model.symbolic
        self._names = _ON_NETWORK if self.parts.degree else _ALL_TO_ALL
        units = self.parts.units
        self._units = {
            "mean_output": units.output,
            "second_moment": units.output**2,
            "susceptibility": units.output / units.input,
        }

    def _populate(self, program: Program, fields: MeanFields) -> RestingPopulation:
        self.population = RestingPopulation(program, self.parts, self.individual, fields)
        return self.population

    def _formulation(
        self,
        unknowns: Sequence[Symbol],
        equations: Sequence[Expr],
        quantities: Mapping[str, Expr],
        recovered: Sequence[Expr],
        premises: Sequence[Expr] = (),
    ) -> Formulation:
        """Return the equations with all that the population gives. `quantities` add to its own."""
        population, program = self.population, self.population.program
        quantities = {**population.quantities(), "membership": S.One, **quantities}
        return Formulation(
            tuple(unknowns),
            tuple(map(program.let, equations)),
            quantities,
            program=program,
            density=population.density(),
            recovered=tuple(recovered),
            premises=tuple(premises),
            domain=(quantities["membership"], population.convergence),
            claims=tuple(population.single_state_claims(population.field.onsager_reaction)),
        )

    @cached_property
    def certified(self) -> tuple[str, ...]:
        """The order parameters, and the averages that it takes besides to fix the unknowns."""
        names = dict.fromkeys((*self.reported, *self._names.values()))
        return tuple(name for name in names if name in self.formulation.quantities)

    def _to_certify(self, **averages: Expr) -> dict[str, Expr]:
        """Return averages under their names in certificates, unless they are order parameters already."""
        named = {self._names[key]: self._units[key] * value for key, value in averages.items()}
        return {name: value for name, value in named.items() if name not in self.reported}

    def _from_certificate(self, average: str) -> Expr:
        """Return "m" or one of those averages in natural units, in the symbol that a certificate bounds."""
        if average == "m":
            return (Symbol("m") - self.individual.origin) / self.parts.units.x
        return Symbol(self._names[average]) / self._units[average]

    def domain_constraints(
        self, parameters: Sequence[float], condition: Condition | None
    ) -> Sequence[DomainConstraint]:
        """Keep to the family's own solutions, in which everyone has exactly one state."""
        return (above(self, "membership"), *self._one_state_each)

    @cached_property
    def _one_state_each(self) -> tuple[DomainConstraint, ...]:
        total_share = watching(self, "total_share")

        def accounted_for(values: NDArray[np.float64]) -> NDArray[np.float64]:
            return _MOST_LOST + quadrature_settings.get().tolerance - abs(total_share(values) - 1)

        no_fold = above(
            self, "single_state", -_TINY, reason=limitations.FOLDS, is_unstable_beyond=self._starts_to_fold
        )
        return no_fold, DomainConstraint(accounted_for)

    def _starts_to_fold(self, variables: Sequence[float]) -> bool:
        """Return whether the Onsager reaction is about to fold the rest states of a finite share of all.

        Their susceptibility then diverges, and the stability sum too, so the replicon turns negative first.
        """
        if not self.structure.has_bounded_stiffness:
            return False
        return function(_least_stiffness, self, "scalar")(variables)[0] >= 0

    @property
    def can_oscillate(self) -> bool:
        """Whether a mode of finite frequency can be the first to grow.

        None can with no unknown, when nothing is coupled, or if all individuals are alike. The bulk is then
        an ellipse, and the one outlier real.
        """
        return bool(self.count and (self.parts.varied or self.parts.degree))

    @cached_property
    def onsets(self) -> Mapping[str, Branch]:
        """The onsets of the bulk and of an outlier at a finite frequency."""
        if not self.can_oscillate:
            return {}
        return {"instability": BulkOnset(self), "oscillation": OutlierOnset(self)}

    @cached_property
    def linearised(self) -> LinearisedPopulation | None:
        """The dynamics of `population`, if it can oscillate."""
        if not self.can_oscillate:
            return None
        _ = self.formulation
        return LinearisedPopulation(self.population, has_bias=self.parts.bias != 0)

    def modes(self, variables: NDArray[np.float64]) -> Modes | None:
        """Test the bulk and the outliers at every frequency."""
        return stability.modes(self, variables) if self.can_oscillate else None


def _least_stiffness(branch: RestingBranch) -> Formulas:
    return Formulas(branch.formulation.program, variables_of(branch), [branch.population.least_stiffness()])


def new_unknowns(count: int) -> list[Symbol]:
    """Return symbols for unknowns."""
    return [sympy.Dummy(real=True) for _ in range(count)]


def vanishing_means(program: Program, structure: ModelStructure) -> list[Symbol]:
    """Return ⟨κo⟩, and m if that is apart from it, as steps that are 0 and can still be varied."""
    return [program.variable(S.Zero) for _ in range(2 if structure.has_own_mean else 1)]


def longitudinal(program: Program, equations: Sequence[Expr], unknowns: Sequence[Symbol]) -> Expr:
    """Return det(1 - ∂average/∂unknown), which stands for the longitudinal eigenvalue.

    It changes sign whenever a shift starts to grow. Where two grow, the test at every frequency tells.
    """
    jacobian = [[Complex(program.diff(equation, unknown)) for unknown in unknowns] for equation in equations]
    return determinant(program, jacobian).real
