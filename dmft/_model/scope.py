"""The names that a model's formulas can hold, and the averages that they turn out to."""

from collections.abc import Collection, Mapping, Sequence
from fractions import Fraction

import sympy
from sympy import Expr, S, Symbol

from dmft._core.errors import InputError
from dmft._core.expressions import degree, parse
from dmft._core.text import quoted
from dmft._model.community import SharedMean
from dmft._model.definition import GroupText
from dmft._model.identities import MAX_TERMS, terms
from dmft._model.schema import COUPLINGS
from dmft._model.symbolic import TIME

MAX_MEANS = 24
_MAX_DEGREE = 50


class FormulaScope:
    """Parses formulas. Each `mean(...)` in them becomes a symbol, the same one wherever it is written.

    Attributes
    ----------
    symbols
        The parameters, varied parameters, auxiliary variables and multipliers, by name.
    shares
        The share of everyone that each group holds.
    used
        The symbols that the formulas have held so far.
    """

    def __init__(
        self, defaults: Mapping[str, Fraction], groups: Sequence[GroupText], constraints: Mapping[str, str]
    ) -> None:
        self.x, self.m = sympy.symbols("x m", real=True)
        # No parameter's name can end in an underscore.
        self.input = Symbol("input_" if "input" in defaults else "input", real=True)
        individual = [name for group in groups for name in (*group.varied, *group.auxiliary)]
        self.symbols = {name: Symbol(name, real=True) for name in (*defaults, *individual, *constraints)}
        self.parameters = tuple(self.symbols[name] for name in defaults)
        self.multipliers = tuple(self.symbols[name] for name in constraints)
        self.used: set[Symbol] = set()
        self._groups, self._constraints = groups, constraints
        self._individual = {self.x, *(self.symbols[name] for name in individual)}
        self._group_names = {group.name: Symbol(group.name) for group in groups if group.name}
        self._means: dict[tuple[Expr, ...], SharedMean] = {}
        sizes = {group.name: self.formula(f"groups.{group.name}.size", group.size) for group in groups}
        self.shares = {name: size / sum(sizes.values()) for name, size in sizes.items()}
        for name, size in sizes.items():
            if size.is_number and not size > 0:
                raise InputError(f"groups.{name}.size must be above 0, not {size}. Or leave the group out.")
        self._shared(self.x, None, self.m)

    def formula(self, key: str, text: str, allowed: Collection[Symbol] = ()) -> Expr:
        """Parse a formula in the parameters and the `allowed` variables. With m, it may hold any mean."""
        expression = self._parsed(key, text, {})
        means = {mean.symbol for mean in self._means.values()} if self.m in allowed else set()
        for symbol in sympy.ordered(expression.free_symbols - {*self.parameters, *allowed, *means}):
            raise InputError(f"{key} = {quoted(text)} cannot depend on {self._refusal(symbol, allowed)}")
        return expression

    def coupling(self, key: str, text: str) -> Expr:
        """Parse a formula in μ, σ, Γ and the model's own parameters."""
        couplings = {each.name: each.symbol for each in COUPLINGS}
        expression = self._parsed(key, text, couplings)
        for symbol in sympy.ordered(expression.free_symbols - {*self.parameters, *couplings.values()}):
            raise InputError(
                f"{key} = {quoted(text)} cannot depend on {symbol}. Use parameters and numbers only."
            )
        return expression

    def constraint(self, name: str) -> Expr:
        """Return what a multiplier keeps at 0."""
        key, text = f"constraints.{name}", self._constraints[name]
        sides = text.replace("==", "=").split("=")
        if len(sides) == 2:
            left, right = (self.formula(key, side, [self.m]) for side in sides)
            if (left - right).free_symbols - {*self.parameters}:
                return left - right
        raise InputError(f'{key} = {quoted(text)} must be an equation for an average, such as "mean(x) = 1".')

    def means(self) -> tuple[SharedMean, ...]:
        """Return the averages that the formulas have held."""
        return tuple(mean for mean in self._means.values() if mean.symbol in self.used)

    def _parsed(self, key: str, text: str, more: Mapping[str, Symbol]) -> Expr:
        variables = {"x": self.x, "m": self.m, "input": self.input, "t": TIME}
        try:
            expression = parse(
                text, variables | self.symbols | self._group_names | {**more}, {"mean": self._mean}
            )
        except InputError as error:
            hint = " Declare your own under [parameters]." if "unknown symbol" in str(error) else ""
            raise InputError(f"{key}: {error}{hint}") from None
        _check_size(key, expression)
        self.used |= expression.free_symbols
        return expression

    def _refusal(self, symbol: Symbol, allowed: Collection[Symbol]) -> str:
        if symbol in self._group_names.values():
            return f"{symbol}, which is a group. For its mean, write mean(x, {symbol})."
        if symbol in self._individual - {self.x} and self.input in allowed:
            return (
                f"{symbol}, which only another group has. Give it to this one too, or average it with mean."
            )
        if symbol in self.multipliers:
            return f"the multiplier {symbol}. That goes in the rate of x."
        name = next((mean.text for mean in self._means.values() if mean.symbol == symbol != self.m), symbol)
        return (
            f"{name}. Leave {name} out: only a rate can hold x, m, input and the varied parameters together."
        )

    def _mean(self, integrand: Expr, group: Expr | None = None) -> Expr:
        """Return mean(integrand, group) in symbols. What all share comes out of it, as m does of (x - m)²."""
        if group is not None and group not in self._group_names.values():
            known = f"one of {', '.join(self._group_names)}" if self._group_names else "a key of [groups]"
            raise InputError(f"mean takes a formula, and then perhaps a group: {known}, not {group}.")
        if integrand.has(self.input):
            raise InputError("mean cannot hold input. To keep an average fixed, use [constraints].")
        _check_size("An average", integrand)
        if integrand.free_symbols <= self._individual | {*self.parameters}:
            return self._shared(integrand, group)
        value = S.Zero
        for term in sympy.Add.make_args(sympy.expand(integrand)):
            factor, own = term.as_independent(*self._individual, as_Add=False)
            for symbol in sympy.ordered(own.free_symbols - self._individual - {*self.parameters}):
                raise InputError(
                    f"Within mean, {symbol} can stand only in a polynomial, as in mean((x - m)^2)."
                )
            value += factor * self._shared(own, group)
        return value

    def _shared(self, integrand: Expr, group: Expr | None, symbol: Symbol | None = None) -> Expr:
        if not integrand.free_symbols & self._individual:
            return integrand
        text = f"mean({integrand})" if group is None else f"mean({integrand}, {group})"
        integrands = []
        for each in self._groups:
            if group is not None and each.name != group.name:
                integrands.append(S.Zero)
                continue
            own = {self.x, *(self.symbols[name] for name in (*each.varied, *each.auxiliary))}
            for lacking in sympy.ordered(integrand.free_symbols & self._individual - own):
                raise InputError(
                    f"{text} runs over the group {each.name}, which has no {lacking}. "
                    "Name the group that has it."
                )
            integrands.append(integrand * (self.shares[each.name] if group is None else 1))
        if (key := tuple(integrands)) not in self._means:
            if len(self._means) > MAX_MEANS:
                raise InputError(
                    f"The model has more than {MAX_MEANS} different averages, which is the limit."
                )
            origins, name = (S.Zero,) * len(key), None if group is None else group.name
            self._means[key] = SharedMean(symbol or self._next_symbol(), key, text, origins, group=name)
            self.used |= integrand.free_symbols
        return self._means[key].symbol

    def _next_symbol(self) -> Symbol:
        name = f"mean_{len(self._means)}"
        if name in self.symbols:
            raise InputError(f"Results call an average {name}. Give your {name} another name.")
        return Symbol(name, real=True)


def _check_size(key: str, expression: Expr) -> None:
    if degree(expression) > _MAX_DEGREE or terms(expression) > MAX_TERMS:
        raise InputError(f"{key} is too large: the limits are degree {_MAX_DEGREE} and {MAX_TERMS} terms.")
