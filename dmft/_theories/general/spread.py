"""The fixed points with some output: the self-consistent equations of docs/general.md, "Equations"."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray
from sympy import Expr, S, Symbol

from dmft._symbolic.program import Program
from dmft._symbolic.special import IfPositive, least_of
from dmft._theories.base import LONGITUDINAL, Branch, Condition, DomainConstraint, Formulation, Theory
from dmft._theories.constraints import above, below, watching
from dmft._theories.general.branch import RestingBranch, longitudinal, new_unknowns, vanishing_means
from dmft._theories.general.population import MeanFields, couplings
from dmft._theories.general.starts import Ansatz, spread_states
from dmft._theories.general.structure import ModelStructure
from dmft._theories.process import SIGMA

#: Of a symmetric state: a shift of its mean is marginal, or a change of its width.
ORDERING, WIDTH_FOLD = (replace(LONGITUDINAL, mode=mode) for mode in ("mean", "width"))


class _Thresholds(NamedTuple):
    """The least values at which a solution is told from the family that it turns into."""

    size: float
    asymmetry: float
    nonlinearity: float


_FOR_STATES, _FOR_CURVES = _Thresholds(1e-13, 1e-7, 1e-12), _Thresholds(1e-5, 1e-3, 1e-6)
#: With no quiet state a curve can still fade, as a drive goes to 0. It stops just above rounding.
_FADING_NONLINEARITY = 4e-7
#: From the first size on, a state in a linear range is diverging and not fading. At the second, curves stop.
_LARGE, _VAST = 1e3, 1e6


class Neighbours(NamedTuple):
    """The families into which a spread-out state can turn."""

    quiet: Sequence[Branch]
    divergent: Branch | None
    symmetric: Branch | None = None


class GeneralSpread(RestingBranch):
    """A state with some output, of the size W = √⟨κo²⟩.

    The unknowns stay finite where W fades or diverges. They are ⟨κo⟩/W, the mean if the rate feels it apart
    from the output, ln W, and χ. With `noiseless`, the field has no spread, and the draws are split at the
    kinks in its place. It also watches these:

    size
        W.
    asymmetry
        In a mirrored model, ⟨κo⟩/W with the sign of the mean.
    nonlinearity
        How much the equations feel W. Where all individuals are in a linear range, any W solves them.
    """

    watched = (*RestingBranch.watched, "size", "asymmetry", "nonlinearity")

    def __init__(
        self, theory: Theory, structure: ModelStructure, neighbours: Neighbours, *, noiseless: bool
    ) -> None:
        super().__init__(theory, structure)
        self.neighbours, self.ansatz = neighbours, Ansatz(self._count_means(), noiseless)
        self.count = self.ansatz.means + 2
        if len(self.individual.held) == 2:
            self.role, self.majorities = self._split_roles()

    def _count_means(self) -> int:
        return 2 if self.structure.has_own_mean else 1

    def _split_roles(self) -> tuple[str, dict[str, str]]:
        return "split", {"phi": "stable", "phi0": "majority", "phi1": "majority"}

    def __repr__(self) -> str:
        return f"{super().__repr__()}({self.ansatz})"

    def formulate(self) -> Formulation:
        """Derive the equations, with the longitudinal eigenvalue from their Jacobian."""
        program, (log_size, susceptibility, *means) = Program(), new_unknowns(self.count)
        of_means, of_width, quantities = self._self_consistency(program, means, log_size, susceptibility)
        unknowns = [*means, log_size, susceptibility]
        quantities["longitudinal"] = longitudinal(program, [*of_means, *of_width], unknowns)
        if self.parts.mirrored:
            # The symmetric state solves the same equations. Divided out, it cannot capture a search.
            of_means = [equation / means[0] for equation in of_means]
            quantities["asymmetry"] = means[0] * IfPositive(self.population.mean * means[0], 1, -1)
        return self._formulation(
            unknowns, [*of_means, *of_width], quantities, self._recovered, self._premises
        )

    def _self_consistency(
        self, program: Program, means: Sequence[Symbol], log_size: Symbol, susceptibility: Symbol
    ) -> tuple[list[Expr], list[Expr], dict[str, Expr]]:
        """Return the equations of the means, those of W and χ, and some quantities."""
        structure, let = self.structure, program.let
        size = let(sympy.exp(log_size))
        mean_output = let(means[0] * size)
        if structure.has_own_mean:
            m = means[1] * (size if structure.is_centred else 1)
        else:
            m = structure.mean_from(mean_output)
        mu, sigma = couplings(self.parts)
        fields = MeanFields(m=m, drive=mu * mean_output, susceptibility=susceptibility)
        if not self.ansatz.noiseless:
            fields = fields._replace(noise=sigma * size, bias=self.parts.bias / self.parts.units.input)

        population = self._populate(program, fields)
        found_size = let(sympy.sqrt(population.second_moment))
        found_means = (
            population.mean_output / found_size,
            population.mean / (found_size if structure.is_centred else 1),
        )
        of_means = [let(mean - found) for mean, found in zip(means, found_means, strict=False)]
        of_width = [let(log_size - sympy.log(found_size)), let(susceptibility - population.susceptibility)]

        changes = sum(program.diff(equation, log_size) ** 2 for equation in (*of_means, *of_width))
        # If only the force of the mean is curved, the shape does not depend on the size, even at a fold.
        nonlinearity = let(sympy.sqrt(changes + _curvature_in_mean(program, structure, m) / size**2))
        averages = self._to_certify(
            mean_output=S.Zero if self.is_central else mean_output,
            second_moment=size**2,
            susceptibility=susceptibility,
        )
        return (
            of_means,
            of_width,
            {"size": size, "asymmetry": S.One, "nonlinearity": nonlinearity, **averages},
        )

    @property
    def _recovered(self) -> list[Expr]:
        """The unknowns, in what a certificate bounds."""
        second_moment = self._from_certificate("second_moment")
        size = sympy.sqrt(second_moment)
        means = [
            self._from_certificate("mean_output") / size,
            self._from_certificate("m") / (size if self.structure.is_centred else 1),
        ]
        return [
            *means[: self.ansatz.means],
            sympy.log(second_moment) / 2,
            self._from_certificate("susceptibility"),
        ]

    @property
    def _premises(self) -> tuple[Expr, ...]:
        return (SIGMA, self.parts.bias) if self.ansatz.noiseless else ()

    @property
    def can_oscillate(self) -> bool:
        """True, since the field alone makes the individuals differ."""
        return True

    def starts(self, parameters: Sequence[float]) -> Iterable[Sequence[float]]:
        """Return the roots of the equation in the mean, on a ladder of noises."""
        return spread_states(self.structure, self.ansatz, parameters)

    def index(self, watched: NDArray[np.float64]) -> NDArray[np.float64]:
        """Count the mirror image too."""
        return np.sign(watching(self, "longitudinal")(watched)) * (2 if self.parts.mirrored else 1)

    def scales(self, parameters: Sequence[float]) -> Sequence[tuple[float, float]]:
        """Return the sizes of large changes."""
        of_means = [(0.0, 0.5), (1.0, 1.0)]
        return [*of_means[: self.ansatz.means], (0.1, 1.0), (0.5, 0.5)]

    def exists(self, parameters: Sequence[float]) -> bool:
        """Return whether the theory applies, and this is the form for the noise that there is."""
        if self.theory.objection(parameters):
            return False
        if not self.structure.has_continuous_draws:
            return True
        return self.ansatz.noiseless == self.structure.is_noiseless(parameters)

    def is_sharp(self, parameters: Sequence[float]) -> bool:
        """Return whether no noise rounds the kinks, or these parameters let a bound hold for once."""
        needs_noise = not self.ansatz.noiseless and bool(self.individual.kinks or self.individual.held)
        lacks_noise = needs_noise and self.structure.is_noiseless(parameters)
        return lacks_noise or self.structure.starts_to_hold(parameters)

    def domain_constraints(
        self, parameters: Sequence[float], condition: Condition | None
    ) -> Sequence[DomainConstraint]:
        """Add the edges at which the family turns into a symmetric, a quiet or a divergent one."""
        is_curve, constraints = condition is not None, []
        least = _FOR_CURVES if is_curve else _FOR_STATES
        if symmetric := self.neighbours.symmetric:
            constraints.append(above(self, "asymmetry", least.asymmetry, singular=True, beyond=symmetric))
        if quiet := next((branch for branch in self.neighbours.quiet if branch.exists(parameters)), None):
            constraints.append(above(self, "size", least.size, singular=True, beyond=quiet))
            constraints.append(_not_fading(self, least.nonlinearity, quiet))
        elif is_curve:
            constraints.append(_not_fading(self, _FADING_NONLINEARITY, None))
        constraints += super().domain_constraints(parameters, condition)
        if is_curve:
            constraints.append(below(self, "size", _VAST, singular=True, beyond=self.neighbours.divergent))
        return constraints


class GeneralSymmetric(GeneralSpread):
    """The same, with the mean at the centre of a mirrored model. The unknowns are ln W and χ."""

    name, role, mean_line, is_central = "symmetric", "symmetric", "ordering", True
    watched = (*GeneralSpread.watched, "mean_longitudinal", "width_longitudinal")

    def _count_means(self) -> int:
        return 0

    def _split_roles(self) -> tuple[str, dict[str, str]]:
        return "symmetric_split", {"phi": "symmetric"}

    def formulate(self) -> Formulation:
        """Derive the equations. By symmetry, the mean and the width have an eigenvalue each."""
        program, unknowns = Program(), new_unknowns(2)
        means = vanishing_means(program, self.structure)
        of_means, of_width, quantities = self._self_consistency(program, means, *unknowns)
        eigenvalues = {
            "mean_longitudinal": longitudinal(program, of_means, means),
            "width_longitudinal": longitudinal(program, of_width, unknowns),
        }
        least = program.let(least_of(list(eigenvalues.values())))
        quantities |= {**eigenvalues, "longitudinal": least, "m": self.parts.centre}
        return self._formulation(unknowns, of_width, quantities, self._recovered, self._premises)

    def index(self, watched: NDArray[np.float64]) -> NDArray[np.float64]:
        """Count both eigenvalues."""
        of_mean, of_width = watching(self, "mean_longitudinal"), watching(self, "width_longitudinal")
        return np.sign(of_mean(watched) * of_width(watched))

    def domain_constraints(
        self, parameters: Sequence[float], condition: Condition | None
    ) -> Sequence[DomainConstraint]:
        """Keep the line of each of the two eigenvalues to where the other is positive."""
        constraints = list(super().domain_constraints(parameters, condition))
        if condition and condition.mode:
            other = "width_longitudinal" if condition.mode == "mean" else "mean_longitudinal"
            constraints.append(above(self, other))
        return constraints


@lru_cache(maxsize=256)
def _not_fading(branch: Branch, least: float, quiet: Branch | None) -> DomainConstraint:
    """Return the constraint that a state is either nonlinear or large."""
    nonlinearity, size = watching(branch, "nonlinearity"), watching(branch, "size")

    def height(values: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.maximum(nonlinearity(values) - least, size(values) - _LARGE)

    return DomainConstraint(height, singular=True, beyond=quiet)


def _curvature_in_mean(program: Program, structure: ModelStructure, m: Expr) -> Expr:
    """Return the square of m² ∂²force/∂m² for a typical individual, or 0 where that has no value."""
    individual, mean = structure.individual, program.variable(m)
    typical = {individual.m: mean, individual.x: program.let(m), individual.input: S.Zero}
    force = program.let(individual.force.xreplace(typical | structure.typical_draws))
    square = program.let((m**2 * program.diff(program.diff(force, mean), mean)) ** 2)
    return IfPositive(square, square, 0) if square != 0 else S.Zero
