"""The limits of a spread-out state: no output at all, or an infinite one."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
import sympy
from numpy.typing import NDArray
from sympy import S, Symbol

from dmft._averages.nodes import NORMAL_REACH
from dmft._symbolic.program import Program
from dmft._symbolic.special import IfPositive, least_of
from dmft._theories.base import REPLICON, Condition, DomainConstraint, Formulation, Theory
from dmft._theories.general.branch import RestingBranch, longitudinal, new_unknowns, vanishing_means
from dmft._theories.general.individual import IndividualDynamics
from dmft._theories.general.population import MeanFields, couplings
from dmft._theories.general.starts import uncoupled_states
from dmft._theories.general.structure import ModelStructure

#: A divergent state's mean field and mean, in units of its size, as certificates name them.
_DRIVE, _MEAN = Symbol("<h>/size"), Symbol("m/size")


class GeneralConsensus(RestingBranch):
    """Everyone rests at the centre, where there is no output. The susceptibility is the one unknown."""

    name = role = mean_line = "consensus"
    is_central, count = True, 1

    def formulate(self) -> Formulation:
        """Derive χ = ⟨κ ∂o/∂h⟩, and the response to a small shift of the mean."""
        structure, program, (susceptibility,) = self.structure, Program(), new_unknowns(1)
        means = vanishing_means(program, structure)
        m = means[1] if structure.has_own_mean else structure.mean_from(means[0])
        mu, _ = couplings(self.parts)
        population = self._populate(
            program, MeanFields(m, drive=mu * means[0], susceptibility=susceptibility)
        )
        found_means = population.mean_output, population.mean
        of_means = [mean - found for mean, found in zip(means, found_means, strict=False)]
        equation = program.let(susceptibility - population.susceptibility)
        quantities = {
            "longitudinal": longitudinal(program, of_means, means),
            # Of the two roots, the physical one is that which stays finite as Γσ² goes to 0.
            "membership": program.diff(equation, susceptibility),
            "m": self.individual.origin,
            "q": S.Zero,
            "variance": S.Zero,
            **self._to_certify(susceptibility=susceptibility),
        }
        recovered = [self._from_certificate("susceptibility")]
        return self._formulation([susceptibility], [equation], quantities, recovered, [self.parts.bias])

    def starts(self, parameters: Sequence[float]) -> Iterable[Sequence[float]]:
        """Return the susceptibility of individuals that feel no Onsager reaction."""
        return uncoupled_states(self.structure, self, parameters, means=())

    def exists(self, parameters: Sequence[float]) -> bool:
        """Return whether there is no bias."""
        return self.structure.bias(parameters) == 0

    def index(self, watched: NDArray[np.float64]) -> NDArray[np.float64]:
        """Past its instability, consensus has passed its index on to the states that are born there."""
        replicon, eigenvalue, *_ = watched
        return np.where(replicon >= 0, np.sign(eigenvalue), 0.0)

    def domain_constraints(
        self, parameters: Sequence[float], condition: Condition | None
    ) -> Sequence[DomainConstraint]:
        """Leave out the meeting of the two roots on the instability line, which at Γ = 1 runs along it."""
        if condition == REPLICON:
            return self._one_state_each
        return super().domain_constraints(parameters, condition)


class Silent(RestingBranch):
    """Everyone rests in one piece that has no output: extinct at a bound, or below a threshold.

    The mean is an unknown if the rate feels it and no bound fixes it.
    """

    name = "silent"

    def __init__(self, theory: Theory, structure: ModelStructure, piece: int, bound: int) -> None:
        super().__init__(theory, structure)
        self._piece, self._bound = piece, bound
        if bound:
            self.role, self.mean_line, self.count = "extinct", "extinction", 0
        else:
            self.role, self.mean_line, self.count = "stable", "threshold", int(self.individual.feels_mean)

    def __repr__(self) -> str:
        return f"{super().__repr__()}({self._piece})"

    def formulate(self) -> Formulation:
        """Derive the equation of the mean, and how far the nearest individual is from leaving the piece."""
        program, unknowns = Program(), new_unknowns(self.count)
        m = self.individual.bound(self._bound) if self._bound else sympy.Add(*unknowns)
        population = self._populate(program, MeanFields(m))
        sides = population.rest.pieces[self._piece].sides
        distance = least_of([population.draws.least(side.inward, NORMAL_REACH) for side in sides])
        equations = [program.let(unknown - population.mean) for unknown in unknowns]
        quantities = {
            "longitudinal": least_of([distance, *map(program.diff, equations, unknowns)]),
            "membership": distance,
            "replicon": S.One,
            "q": S.Zero,
            "chi": S.Zero,
        }
        if self._bound:
            quantities |= {"m": self.individual.origin + population.units.x * m, "variance": S.Zero}
        recovered = [self._from_certificate("m") for _ in unknowns]
        return self._formulation(unknowns, equations, quantities, recovered, [self.parts.bias])

    def starts(self, parameters: Sequence[float]) -> Iterable[Sequence[float]]:
        """Return every mean that reproduces itself."""
        return uncoupled_states(self.structure, self, parameters, means=tuple(range(self.count)))

    def exists(self, parameters: Sequence[float]) -> bool:
        """Return whether there is no bias, which would rouse some."""
        return self.structure.bias(parameters) == 0

    def domain_constraints(
        self, parameters: Sequence[float], condition: Condition | None
    ) -> Sequence[DomainConstraint]:
        """Leave out the edge of the piece for a curve, which is that edge."""
        if condition is not None:
            return self._one_state_each
        return super().domain_constraints(parameters, condition)


class GeneralDivergent(RestingBranch):
    """The limit of a state whose size √⟨κo²⟩ grows without limit, in units of that size.

    The unknowns are the mean field that keeps the size at 1, χ, and the mean if the rate feels it. If the
    population sends back a larger μ⟨κo⟩ than that field, it grows.
    """

    name, role, mean_line, is_state = "divergent", "unbounded", "divergence", False
    can_oscillate = False

    def __init__(self, theory: Theory, structure: ModelStructure, limit: IndividualDynamics) -> None:
        super().__init__(theory, structure)
        self.individual = limit
        self.count = 3 if limit.feels_mean else 2

    def formulate(self) -> Formulation:
        """Derive the equations."""
        program, unknowns = Program(), new_unknowns(self.count)
        drive, susceptibility, *means = unknowns
        mu, sigma = couplings(self.parts)
        fields = MeanFields(sympy.Add(*means), drive=drive, noise=sigma, susceptibility=susceptibility)
        population = self._populate(program, fields)
        equations = [
            sympy.log(population.second_moment) / 2,
            susceptibility - population.susceptibility,
            *(m - population.mean for m in means),
        ]
        direction = IfPositive(population.mean_output, 1, -1)
        quantities = {
            "longitudinal": program.let(direction * (drive - mu * population.mean_output)),
            "m": IfPositive(population.mean, S.Infinity, -S.Infinity),
            "q": S.Infinity,
            "variance": S.Infinity,
            **self._to_certify(susceptibility=susceptibility),
            _DRIVE.name: drive,
        }
        if means:
            quantities[_MEAN.name] = means[0]
        recovered = [_DRIVE, self._from_certificate("susceptibility"), _MEAN][: self.count]
        return self._formulation(unknowns, equations, quantities, recovered)

    @cached_property
    def certified(self) -> tuple[str, ...]:
        """The order parameters that stay finite, and the unknowns."""
        names = ("chi", "phi", "phi0", "phi1", self._names["susceptibility"], _DRIVE.name, _MEAN.name)
        return tuple(name for name in dict.fromkeys(names) if name in self.formulation.quantities)

    def starts(self, parameters: Sequence[float]) -> Iterable[Sequence[float]]:
        """Return the shapes without disorder, which μ does not change."""
        means = (0, 2) if self.individual.feels_mean else (0,)
        return uncoupled_states(self.structure, self, parameters, means)
