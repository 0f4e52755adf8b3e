"""All groups as a derivation writes them: the unknowns, the fields that they make, and their equations."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import sympy
from sympy import Expr, Rel, S, Symbol

from dmft._model.model import Model
from dmft._model.names import GROUP_QUANTITIES
from dmft._model.symbolic import Symbolic
from dmft._theories.couplings import product
from dmft._theories.general.individual import zero_of
from dmft._theories.general.population import MeanFields
from dmft._theories.general.structure import with_normal_draws_as_bias
from dmft._theories.general.written import WrittenAverages, WrittenPopulation
from dmft._theories.process import InputTerms, effective_processes
from dmft._theories.steps import equal
from dmft._theories.symbols import fresh, labelled, labelled_community


class SelfConsistency(NamedTuple):
    """An equation `left` = `right`, with the unknown that it fixes."""

    unknown: Symbol
    left: Expr
    right: Expr


class _GroupUnknowns(NamedTuple):
    """What the others feel of a group. If its output is linear, the first is the mean of x."""

    first_moment: Symbol
    second_moment: Symbol
    susceptibility: Symbol
    mean_output: Expr

    @classmethod
    def of(cls, model: Model, group: Symbolic) -> "_GroupUnknowns":
        output, weighted = group.static.output, "_kappa" if group.degree else ""
        first = mean_output = fresh(model, "O", group.name, real=True)
        if not (group.degree or output.has(*group.varied)) and zero_of(output, group.x) is not None:
            first = labelled("m", group.name, real=True)
            mean_output = output.xreplace({group.x: first})
        second = fresh(model, f"q{weighted}", group.name, positive=True)
        return cls(first, second, fresh(model, f"chi{weighted}", group.name, real=True), mean_output)


class WrittenCommunity:
    """The groups at rest in each other's fields, which are those of their effective processes.

    Attributes
    ----------
    community
        The model in the symbols of the derivation.
    has_merged_draws
        Whether a varied parameter has become a part of the bias.
    couplings
        Each of the `InputTerms` as a matrix, for an individual of the mean degree.
    groups, averages
        Each group, and what writes its averages.
    equations
        The self-consistent equations, under their keys in `Derivation.equations`.
    """

    def __init__(self, model: Model) -> None:
        as_typed, processes = labelled_community(model), effective_processes(model)
        self.model, self.community = model, with_normal_draws_as_bias(as_typed)
        groups = self.community.groups
        self.has_merged_draws = [each.varied for each in groups] != [each.varied for each in as_typed.groups]
        self.couplings = InputTerms._make(
            [[getattr(terms, name) / each.kappa for terms in each.sources.values()] for each in processes]
            for name in InputTerms._fields
        )
        unknowns = [_GroupUnknowns.of(model, group) for group in groups]
        drives = product(self.couplings.mean, [each.mean_output for each in unknowns])
        variances = product(self.couplings.noise, [each.second_moment for each in unknowns])
        reactions = product(self.couplings.memory, [each.susceptibility for each in unknowns])
        self.groups = []
        for a, group in enumerate(groups):
            noise = sympy.sqrt(sympy.factor_terms(variances[a]))
            fields = MeanFields({}, drives[a], noise, group.bias, reactions[a], unknowns[a].susceptibility)
            self.groups.append(WrittenPopulation(model, self.community, a, fields, processes[a].kappa))
        self.averages = [WrittenAverages(group) for group in self.groups]
        self.equations = self._equations(unknowns)

    def _equations(self, unknowns: Sequence[_GroupUnknowns]) -> dict[str, SelfConsistency]:
        averages = {}
        for index, mean in enumerate(self.community.means):
            value = sympy.Add(*(group.weights[index] * group.observed(index) for group in self.groups))
            averages["mean" if mean.symbol.name == "m" else mean.symbol.name] = mean.symbol, value
        for group, own in zip(self.groups, unknowns, strict=True):
            found = {"mean": (own.first_moment, group.mean)}
            if own.first_moment != labelled("m", group.label, real=True):
                found = {"signal": (own.first_moment, group.mean_output)}
            found["power"] = own.second_moment, group.second_moment
            found["response"] = own.susceptibility, group.susceptibility
            averages |= {labelled(key, group.label).name: each for key, each in found.items()}
        equations = {key: SelfConsistency(symbol, symbol, value) for key, (symbol, value) in averages.items()}
        return equations | {
            f"constraint_{multiplier}": SelfConsistency(multiplier, S.Zero, constraint)
            for multiplier, constraint in self.community.constraints.items()
        }

    def quantity(self, name: str, label: str = "") -> Symbol:
        """Return the symbol of an order parameter, which may be one of the unknowns."""
        symbol, unknowns = labelled(name, label), (each.unknown for each in self.equations.values())
        return next((each for each in unknowns if each.name == symbol.name), symbol)

    def over_everyone(
        self, of_groups: Sequence[Mapping[str, Expr]], m: Expr | None = None
    ) -> dict[str, Expr]:
        """Return the order parameters of everyone, given those of each group, and perhaps a name for m."""
        shares = [[group.share for group in self.community.groups]]
        found = {name: product(shares, [each[name] for each in of_groups])[0] for name in GROUP_QUANTITIES}
        centre = found["m"] if m is None else m
        found["variance"] += product(shares, [(each["m"] - centre) ** 2 for each in of_groups])[0]
        return found

    def amplification(self, mean_squares: Sequence[Expr]) -> list[list[Expr]]:
        """Return by how much the variance of one group's field (a column) raises another's."""
        return [list(map(sympy.Mul, row, mean_squares)) for row in self.couplings.noise]

    def damping(self, mean_squares: Sequence[Expr]) -> list[Rel]:
        """Return the condition that the largest eigenvalue of `amplification` is below 1."""
        matrix = self.amplification(mean_squares)
        if len(matrix) == 1:
            return [sympy.Gt(1 - matrix[0][0], 0, evaluate=False)]
        largest = fresh(self.model, "Lambda", real=True)
        vector = [fresh(self.model, "v", group.label, real=True) for group in self.groups]
        rows = map(equal, (largest * each for each in vector), product(matrix, vector))
        return [*rows, sympy.Gt(1 - largest, 0, evaluate=False)]

    def short(self, formula: Expr) -> Expr:
        """Return a formula with each average in angle brackets."""
        for averages in self.averages:
            formula = averages.short(formula)
        return formula

    def long(self, formula: Expr) -> Expr:
        """Return a formula with each average over z in closed form or as an integral."""
        for averages in self.averages:
            formula = averages.long(formula)
        return formula
