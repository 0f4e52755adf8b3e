"""All groups at rest in the fields that they make for each other. See docs/general.md, "Groups".

With f_b the share of group b, and ⟨⟩_b an average over it,

    drive              Σ_b f_b μ_ab ⟨κo⟩_b
    variance of field  Σ_b f_b σ_ab² ⟨κo²⟩_b
    Onsager reaction   Σ_b f_b Γ_ab σ_ab σ_ba χ_b
    replicon           1 - the spectral radius of f_b σ_ab² ⟨κ²(∂o/∂h)²⟩_b

A single population is one group, with f = 1.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import sympy
from sympy import Expr, S

from dmft._model.community import Community
from dmft._model.names import GROUP_QUANTITIES, group_quantities
from dmft._symbolic.program import Program
from dmft._symbolic.special import IfPositive, least_of
from dmft._theories.couplings import product
from dmft._theories.general.individual import IndividualDynamics
from dmft._theories.general.population import MeanFields, RestingPopulation, root
from dmft._theories.general.structure import ModelStructure
from dmft._theories.process import SIGMA
from dmft._theories.spectrum import amplification


class RestingCommunity:
    """The groups, as steps of one program. All is in natural units, except `quantities` and `density`.

    Parameters
    ----------
    shared
        The value of each mean, from its origin, and then of each multiplier.
    drives, noises, susceptibilities
        For each group. Those left out are 0, and without noises there is no bias either.
    individuals
        The formulas of each group, if they are not the model's.
    """

    def __init__(
        self,
        program: Program,
        structure: ModelStructure,
        shared: Sequence[Expr],
        drives: Sequence[Expr] = (),
        noises: Sequence[Expr] = (),
        susceptibilities: Sequence[Expr] = (),
        *,
        individuals: Sequence[IndividualDynamics] = (),
        has_bias: bool = True,
    ) -> None:
        self.program, self.structure, self._model = program, structure, structure.community
        nothing = [S.Zero] * len(self._model.groups)
        susceptibilities = susceptibilities or nothing
        reactions = product(structure.couplings.memory, susceptibilities)
        self.shared = dict(zip(self._model.shared, map(program.field, shared), strict=True))
        self.groups = []
        for index, parts in enumerate(self._model.groups):
            fields = MeanFields(
                self.shared,
                drive=(drives or nothing)[index],
                noise=(noises or nothing)[index],
                bias=parts.bias / parts.units.input if noises and has_bias else S.Zero,
                reaction=reactions[index],
                susceptibility=susceptibilities[index],
            )
            individual = (individuals or structure.individuals)[index]
            self.groups.append(RestingPopulation(program, parts, individual, fields, structure.mean_degree))

    @property
    def mean_outputs(self) -> list[Expr]:
        """⟨κo⟩ of each group."""
        return [group.mean_output for group in self.groups]

    @cached_property
    def second_moment(self) -> Expr:
        """⟨κo²⟩ over everyone."""
        return self._over_everyone([group.second_moment for group in self.groups])

    @cached_property
    def means(self) -> list[Expr]:
        """The means that the rates and the constraints hold, from their origins."""
        indices = range(len(self._model.means))
        return [
            self.program.let(sympy.Add(*(group.observed(index) for group in self.groups)))
            for index in indices
        ]

    @cached_property
    def constraints(self) -> list[Expr]:
        """What each multiplier must make 0."""
        found = dict(zip(self._model.shared, self.means, strict=False))
        return [self.program.let(each.xreplace(found)) for each in self.structure.constraints]

    @cached_property
    def constraint_slopes(self) -> list[list[Expr]]:
        """The derivative of each constraint in each mean."""
        return [
            [self.program.let(each.diff(mean.symbol).xreplace(self.shared)) for mean in self._model.means]
            for each in self.structure.constraints
        ]

    @cached_property
    def convergence(self) -> Expr:
        """What is positive unless a stability sum diverges, which takes some disorder and no reciprocity."""
        couplings = self.structure.couplings
        of_groups = [
            IfPositive(sum(x**2 for x in reciprocities), 1, IfPositive(sum(sds), group.convergence, 1))
            for group, reciprocities, sds in zip(
                self.groups, couplings.reciprocity, couplings.sd, strict=True
            )
        ]
        return least_of(of_groups)

    @cached_property
    def replicon(self) -> Expr:
        """1 - σ²⟨κ²(∂o/∂h)²⟩ for one group, or -1 if that stability sum diverges."""
        squares = [group.mean_square_response for group in self.groups]
        radius = amplification(self.program, self.structure.couplings, squares)
        return self.program.let(IfPositive(self.convergence, 1 - radius, -1))

    def quantities(self, exact: Sequence[Mapping[str, Expr]] = ()) -> dict[str, Expr]:
        """Return what results hold, the replicon, and what the domain constraints look at.

        `exact` gives for each group the order parameters that are known without an average.
        """
        model, own = self._model, [group.quantities() for group in self.groups]
        for values, known in zip(own, exact, strict=False):
            values.update(known)
        found = {
            name: self._over_everyone([each[name] for each in own])
            for name in (*GROUP_QUANTITIES, "total_share")
        }
        if all(each["phi"] == 1 for each in own):
            found["phi"] = S.One
        if len(own) > 1 and found["variance"] != S.Infinity:
            found["variance"] += self._over_everyone([(each["m"] - found["m"]) ** 2 for each in own])
        by_name = {parts.name: values for parts, values in zip(model.groups, own, strict=True) if parts.name}
        found |= {key: by_name[group][name] for key, (name, group) in group_quantities(by_name).items()}
        for mean, value in zip(model.means, self.means, strict=True):
            found.setdefault(mean.symbol.name, mean.origin + mean.unit * value)
        found |= {symbol.name: self.shared[symbol] for symbol in model.constraints}
        return found | {
            "replicon": self.replicon,
            "single_state": least_of([each["single_state"] for each in own]),
        }

    def density(self) -> Expr:
        """Return the density of everyone at the model's x."""
        return self._over_everyone([group.density() for group in self.groups])

    def _over_everyone(self, values: Sequence[Expr]) -> Expr:
        if len(set(values)) == 1:
            return values[0]
        return self.program.let(
            sympy.Add(*(parts.share * x for parts, x in zip(self._model.groups, values, strict=True)))
        )


def all_second_moments(program: Program, community: Community, others: Sequence[Expr]) -> list[Expr]:
    """Return each group's ⟨κo²⟩ in units of that over everyone, given all but the first."""
    first, *shares = (group.share for group in community.groups)
    return [program.let((1 - sympy.Add(*map(sympy.Mul, shares, others))) / first), *others]


def noises(program: Program, structure: ModelStructure, second_moments: Sequence[Expr]) -> list[Expr]:
    """Return the standard deviation of each group's field. It is smooth at σ = 0, if it can be."""
    found = []
    for variance in product(structure.couplings.variance, second_moments):
        rest, of_sigma = sympy.factor_terms(variance).as_independent(SIGMA, as_Add=False)
        found.append(SIGMA * root(program.let(rest)) if of_sigma == SIGMA**2 else root(program.let(variance)))
    return found
