"""The state of one individual at a fixed point, and averages over all of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import sympy
from sympy import Expr, S, Symbol
from sympy.solvers.solveset import invert_real

from dmft._core.errors import InputError
from dmft._model.model import Model
from dmft._model.names import GROUP_QUANTITIES, of_group
from dmft._model.symbolic import inside
from dmft._theories.clipped.closed_forms import Chart
from dmft._theories.general.structure import with_normal_draws_as_bias
from dmft._theories.process import InputTerms, effective_processes
from verification._formula.closed_averages import larger, smaller, step, with_plain_kinks
from verification._formula.functions import gaussian_average, normal_density
from verification._formula.symbols import (
    DEGREE,
    NORMAL,
    RESPONSE,
    STATE,
    PopulationMean,
    Trait,
    averaged_trait,
    trait,
)


class IndividualStates:
    """Those of one group. The state is known only as a root, so the normal variable is written in the state.

    A `sign` of -1 says that the author's normal variable is the negative of ours.

    Attributes
    ----------
    label
        The name of the group, if there are several.
    order
        Its own order parameters, under the names that those of everyone have.
    symbols
        What differs between its members, but for the normal variable. The first is the `state`.
    """

    def __init__(
        self, model: Model, index: int, order: Mapping[str, Symbol], groups: Sequence[IndividualStates]
    ) -> None:
        # The normal variable is the solver's, which takes in any draw that only shifts the input.
        community = with_normal_draws_as_bias(model.community)
        self.parts = parts = community.groups[index].static
        self.label = parts.name if len(community.groups) > 1 else ""
        self.order = {name: order[of_group(name, self.label)] for name in GROUP_QUANTITIES}
        self.state = trait(STATE.name, self.label)
        self._own = {parts.x: self.state, **{each: trait(each.name, self.label) for each in parts.varied}}
        self._degree = trait(DEGREE.name, self.label) if parts.degree else S.One
        self._mean_degree = parts.degree.mean / community.mean_degree if parts.degree else S.One
        self.symbols: tuple[Symbol, ...] = (*self._own.values(), *self._degree.free_symbols)
        self._model, self._index, self._groups = model, index, groups

    @cached_property
    def is_between(self) -> Expr:
        """1 between the bounds, and 0 at either."""
        bounds = self.parts.bounds.items()
        return sympy.Mul(*(step((self.state - x) * (1 if end == "lower" else -1)) for end, x in bounds))

    @cached_property
    def response(self) -> Expr:
        """The derivative of the state in the field, with the individual's own feedback included."""
        return self.is_between / self._field.diff(self.state)

    @property
    def second_moment(self) -> Expr:
        """The average of the square of the state."""
        return self.order["variance"] + self.order["m"] ** 2

    def at_normal(self, value: Expr, z: Symbol, sign: int, is_clipped: bool) -> Expr:
        """Return a value of one individual, with the state and the normal variable tied to each other."""
        value = value.xreplace({z: sign * self._normal})
        lower, upper = self.parts.lower, self.parts.upper
        if lower.is_extended_nonpositive and (upper - 1).is_extended_nonnegative:  # where x is drawn from
            return value
        return value.xreplace({self.state: inside(Trait("share of the range", real=True), lower, upper)})

    def along_normal(self, value: Expr, z: Symbol, sign: int) -> Expr:
        """Return the derivative in the normal variable, which the state follows."""
        return value.diff(z) + sign * self._spread * self.response * value.diff(self.state)

    def over_normal(self, value: Expr, z: Symbol, sign: int, low: Expr, high: Expr) -> Expr:
        """Return the part of an average from a range of the normal variable."""
        gaps = [gap for gap in (z - low, high - z) if not gap.has(S.Infinity, -S.Infinity)]
        return self.average(sympy.Mul(value, *map(step, gaps)).xreplace({z: sign * NORMAL}), z)

    def average(self, function: Expr, z: Symbol) -> Expr:
        """Return the average of a function of `symbols`. `z` is free for an integral to use."""
        m, terms = self.order["m"], []
        moments = {
            S.One: S.One,
            self._degree: self._mean_degree,
            self.state: m,
            self.state**2: self.second_moment,
            RESPONSE: self.order["chi"],
        }
        is_short = function.is_polynomial(self.state) and not function.has(sympy.Function)
        for term in sympy.Add.make_args(sympy.expand(function) if is_short else function):
            factor, rest = term.as_independent(*self.symbols, NORMAL, RESPONSE, as_Add=False)
            terms.append(factor * (moments[rest] if rest in moments else self._mean(rest, z)))
        return sympy.Add(*terms)

    def density(self) -> Expr:
        """Return the density of `state` between the bounds."""
        if len(self.symbols) > 1:
            raise InputError("this model has no closed form for the distribution of the state.")
        return normal_density(self._normal) * self._normal.diff(self.state)

    def atoms(self) -> Expr:
        """Return the spikes of the distribution at the bounds."""
        shares = zip(self.parts.bounds.values(), ("phi0", "phi1"), strict=False)
        return sympy.Add(*(self.order[name] * sympy.DiracDelta(self.state - x) for x, name in shares))

    def _mean(self, function: Expr, z: Symbol | None = None) -> Expr:
        members = {each: averaged_trait(each.name) for each in self.symbols}
        members |= {each: averaged_trait(each.name, self.label) for each in (NORMAL, RESPONSE)}
        return PopulationMean(function.xreplace(members), self.order["m"])

    @cached_property
    def _output(self) -> Expr:
        return with_plain_kinks(self.parts.output.xreplace(self._own))

    @cached_property
    def _input(self) -> Expr:
        """The input in which an individual between the bounds rests at `state`."""
        bracket, given = with_plain_kinks(self.parts.force.xreplace(self._own)), self.parts.input
        slope = bracket.diff(given)
        if slope != 0 and not slope.has(given):
            return -bracket.xreplace({given: S.Zero}) / slope
        rest, roots = invert_real(bracket, 0, given)
        found = [root for each in roots.atoms(sympy.FiniteSet) for root in each]
        if rest != given or len(found) != 1:
            raise InputError("this model has no closed form for the state of an individual.")
        return found[0]

    @cached_property
    def _normal(self) -> Expr:
        """The normal variable of an individual between the bounds."""
        if self._spread == 0:
            raise InputError(f"the field of the group {self.parts.name} holds no normal variable.")
        drive = sum(
            terms.mean * source.average(source._degree * source._output, NORMAL)
            for source, terms in self._sources
        )
        return (self._field - drive) / self._spread

    @cached_property
    def _spread(self) -> Expr:
        variance = sum(terms.noise * source._mean_square_output for source, terms in self._sources)
        return sympy.sqrt(variance + self.parts.bias**2)

    @cached_property
    def _field(self) -> Expr:
        """The input, less what comes back of the individual's own output."""
        reaction = sum(terms.memory * source._susceptibility for source, terms in self._sources)
        return self._input - reaction * self._output

    @cached_property
    def _sources(self) -> list[tuple[IndividualStates, InputTerms]]:
        """Each group, with what it adds to the input of this one."""
        process = effective_processes(self._model)[self._index]
        return [
            (source, InputTerms._make(self._degree * term / process.kappa for term in terms))
            for source, terms in zip(self._groups, process.sources.values(), strict=True)
        ]

    @property
    def _mean_square_output(self) -> Expr:
        return self._mean(self._degree * self._output**2) if self.parts.degree else self.order["q"]

    @property
    def _susceptibility(self) -> Expr:
        return self._mean(self._degree * RESPONSE) if self.parts.degree else self.order["chi"]


class ClippedStates(IndividualStates):
    """Those whose state is a clipped normal variable, whose mean and width `chart` gives."""

    def __init__(self, model: Model, order: Mapping[str, Symbol], chart: Chart) -> None:
        super().__init__(model, 0, order, [self])
        self._chart = chart

    @cached_property
    def response(self) -> Expr:
        """The derivative of the state in the field, with the individual's own feedback included."""
        return self.is_between * self.order["chi"] / self.order["phi"]

    @property
    def second_moment(self) -> Expr:
        """The average of the square of the state, whose output is its distance from the centre."""
        centre = self.parts.centre
        return self.order["q"] + centre * (2 * self.order["m"] - centre)

    def at_normal(self, value: Expr, z: Symbol, sign: int, is_clipped: bool = True) -> Expr:
        """Return a value of one individual, with the state written in the normal variable."""
        state = sympy.expand(self._chart.mean + self._chart.width * sign * z)
        for bound, clip in ((self.parts.upper, smaller), (self.parts.lower, larger)):
            state = clip(state, bound) if is_clipped and not bound.is_infinite else state
        return value.xreplace({STATE: state})

    def along_normal(self, value: Expr, z: Symbol, sign: int) -> Expr:
        """Return the derivative in the normal variable, which the state follows."""
        return self.at_normal(value, z, sign).diff(z)

    def over_normal(self, value: Expr, z: Symbol, sign: int, low: Expr, high: Expr) -> Expr:
        """Return the part of an average from a range of the normal variable."""
        return gaussian_average(self.at_normal(value, z, sign), z, low, high)

    def density(self) -> Expr:
        """Return the density of `STATE` between the bounds."""
        return normal_density((STATE - self._chart.mean) / self._chart.width) / self._chart.width

    def _mean(self, function: Expr, z: Symbol | None = None) -> Expr:
        function, low, high = function.xreplace({RESPONSE: self.response}), self._chart.low, self._chart.high
        pieces = (
            (self.parts.lower, -sympy.oo, low),
            (self.at_normal(STATE, z, 1, is_clipped=False), low, high),
            (self.parts.upper, high, sympy.oo),
        )
        return sympy.Add(
            *(
                gaussian_average(function.xreplace({STATE: x}), z, *ends)
                for x, *ends in pieces
                if not x.is_infinite
            )
        )
