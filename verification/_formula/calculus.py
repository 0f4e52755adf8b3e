"""The top layer of the reader: integrals, derivatives, sums and limits."""

from __future__ import annotations

from collections.abc import Sequence

import sympy
from sympy import Expr, S, Symbol

from dmft._core.errors import InputError
from verification._formula.algebra import is_zero
from verification._formula.arithmetic import UNIT, quotient, unexpected, whole_number
from verification._formula.functions import gaussian_average, integral, normal_density
from verification._formula.notation import AVERAGING, DYNAMICS
from verification._formula.population import SIZES, PopulationReader
from verification._formula.scope import MEASURE
from verification._formula.symbols import NORMAL, Free
from verification._latex.names import (
    TIMES,
    Name,
    differential_at,
    is_name,
    key_of,
    lone_name,
    names_in,
    read_name,
    without_outer_braces,
)
from verification._latex.tokens import (
    CASES,
    INEQUALITIES,
    Token,
    argument,
    group,
    split_at,
    text_at,
    texts,
    written,
)

_DIFFERENTIALS = ("d", "\\partial")


class Reader(PopulationReader):
    """Reads all that a formula may hold."""

    def term_of_its_own(self) -> Expr:
        text = self.next
        if derivative := self.fraction_of_differentials() or self.slash_of_differentials():
            return self.differentiated(*derivative)
        if self.accept("\\frac"):
            return quotient(self.argument(), self.argument())
        if self.accept("\\partial") and self.accept("_"):
            variable, self.index = argument(self.tokens, self.index)
            order = whole_number(self.superscript()) if self.accept("^") else 1
            return self.differentiated([], [self.variable_in(variable)] * order)
        if text == "\\iint":
            self.tokens[self.index : self.index + 1] = written(self.tokens[self.index], "\\int \\int")
        if self.accept("\\int"):
            return self.integral()
        if self.accept("\\sum"):
            return self.series()
        if self.accept("\\lim"):
            return self.limit()
        if self.accept(CASES):
            return self.cases(self.bracket())
        if (statistic := self.statistic()) is not None:
            return statistic
        if is_name(text) and self.at_density():
            return self.density()
        if text == "\\infty" and text in self.bound:
            return self.bound[self.accept(text)]
        if not (is_name(text) or text == "\\sqrt"):
            raise unexpected(text)
        return self.named()

    def at_density(self) -> bool:
        name, end = read_name(self.tokens, self.index)
        is_called = [text_at(self.tokens, end), name.key in self.scope.densities] == ["(", True]
        return is_called and self.is_state(key_of(text_at(self.tokens, end + 1)))

    def raised(self, base: Expr, exponent: Expr) -> Expr:
        if base.atoms(sympy.Dummy) and exponent.has(Free) and not exponent.atoms(sympy.Dummy):
            whole_number(exponent)  # a moment of any order
        return super().raised(base, exponent)

    def limits(self) -> dict[str, Sequence[Token]]:
        found = {}
        while mark := self.accept("_", "^"):
            found[mark], self.index = argument(self.tokens, self.index)
        return found

    def integral(self) -> Expr:
        """Read an integral, whose integrand is the product that follows and holds dz or Dz as a factor."""
        limits, self.context.has_calculus = self.limits(), True
        if "mathbb" in "".join(texts(limits.get("_", []))):
            limits = {}
        if list(limits) == ["_"] and (name := lone_name(limits["_"])) and name.key in self.scope.normals:
            limits = {}  # some write ∫_z for ∫Dz
            if not any(differential_at(self.tokens, at) for at in range(self.index, len(self.tokens))):
                self.tokens[self.index : self.index] = written(name.tokens[0], "D", name.tokens)
        variable = None
        if list(limits) == ["_"] and (ranged := _as_range(limits["_"])):
            variable, limits = ranged
        if len(limits) == 1:
            raise InputError("an integral has one limit only.")
        ends = [self.reader(limits[mark], {"\\infty": S.Infinity}).whole() for mark in "_^" if limits]
        if any(end.has(S.Infinity, -S.Infinity, S.NaN) and not end.is_Atom for end in ends):
            raise InputError("a limit of an integral does arithmetic with infinity.")
        low, high = ends or (-S.Infinity, S.Infinity)
        name, is_measure = self.take_differential()
        if variable is not None and variable != name.key:
            raise InputError(f"the range of an integral is not given for {name.spelling}.")
        if not is_measure and name.key in ("t", "t'", "tau") and not self.mentions_exponential():
            raise InputError(DYNAMICS)
        if not is_measure and (mean := self.weighted_average(name)) is not None:
            return mean
        if is_measure and differential_at(self.tokens, self.index + 1) and self.next == UNIT and not limits:
            self.tokens[self.index : self.index + 1] = written(self.tokens[self.index], "\\int")  # ∫Dx Dy
        is_of_state = self.holds_state_of(name)
        z, theory = self.fresh_variable(), self.scope.theory
        integrand = self.product_with({name.key: z})
        # A definition may hold the variable too.
        for symbol in {self.scope.met(name.key), self.scope.symbols.get(name.key)}:
            integrand = integrand.xreplace({symbol: z} if isinstance(symbol, Free) else {})
        integrand = theory.with_simple_kinks(integrand)
        if is_measure and integrand.has(*theory.states) and is_of_state:
            sign, group = self.context.direction(z), theory.group_of(integrand)
            if AVERAGING in self.bound and len(group.symbols) > 1 and not limits:
                return integrand.xreplace({z: sign * NORMAL})  # the average around it takes in this one
            return group.over_normal(integrand, z, sign, low, high)
        if is_measure and MEASURE not in self.scope.definitions:
            return gaussian_average(integrand, z, low, high)
        if is_measure:
            measure = self.scope.definitions[MEASURE]
            weight = self.reader(measure.bodies[0], {measure.parameters[0].key: z}).whole()
            if not is_zero(weight - normal_density(z)):
                self.context.remarks.append(
                    f"The measure on line {measure.line} is not the standard normal one."
                )
            integrand *= weight
        return integral(integrand, z, low, high, may_be_plain=self.scope.as_printed)

    def holds_state_of(self, variable: Name) -> bool:
        """Tell whether the state in the term is a function of this variable, and no symbol of an identity."""
        term = self.term()
        return any(
            self.is_state(name.stem)
            and (
                name.stem != "x"
                or texts(term[end : end + 2]) == ["(", variable.spelling]
                or {"*", "\\star"} & set(texts(term[start:end]))
            )
            for name, start, end in names_in(term)
        )

    def mentions_exponential(self) -> bool:
        return bool({"e", "\\exp"} & set(texts(self.tokens[self.index :])))

    def take_differential(self) -> tuple[Name, bool]:
        """Find the first dz or Dz of the term, and leave a 1 in its place."""
        index = self.index + 1 if self.next in ("+", "-") else self.index
        stop = index + len(split_at(self.tokens[index:], ("+", "-"))[0])
        while index < stop:
            ahead = self.reader(self.tokens[index:])
            if ahead.fraction_of_differentials():
                index += ahead.index
            elif found := differential_at(self.tokens, index):
                name, is_measure, end = found
                self.tokens[index:end] = written(self.tokens[index], UNIT)
                return name, is_measure
            else:
                index += 1
        raise InputError("an integral has no dz or Dz.")

    def fraction_of_differentials(self) -> tuple[Sequence[Token], list[Name]] | None:
        """Read d^n f over dx^n, and return f and the variables."""
        if self.next != "\\frac" or text_at(self.tokens, self.index + 1) != "{":
            return None
        above, middle = group(self.tokens, self.index + 1)
        below, end = group(self.tokens, middle)
        above, variables = without_outer_braces(above), _variables(below)
        if text_at(above, 0) not in _DIFFERENTIALS or not variables:
            return None
        self.index = end
        start = argument(above, 2)[1] if text_at(above, 1) == "^" else 1
        return above[start:], variables

    def slash_of_differentials(self) -> tuple[Sequence[Token], list[Name]] | None:
        """Read df/dx."""
        if self.next not in _DIFFERENTIALS or text_at(self.tokens, self.index + 1) in ("_", "^"):
            return None
        above, *rest = split_at(split_at(self.tokens[self.index + 1 :], ("+", "-"))[0], ["/"])
        if not rest or text_at(rest[0], 0) != self.next or not is_name(text_at(rest[0], 1)):
            return None
        name, self.index = read_name(self.tokens, self.index + len(above) + 3)
        return above, [name]

    def variable_in(self, tokens: Sequence[Token]) -> Name:
        if (name := lone_name(tokens)) is None:
            raise InputError("a derivative is not in a single symbol.")
        return name

    def differentiated(self, operand: Sequence[Token], variables: Sequence[Name]) -> Expr:
        """Differentiate the operand, or without one the product that follows."""
        meanings = {name.key: self.inner(name.tokens) for name in variables}
        stand_ins = {
            key: Symbol(f"#{key}", real=True) for key, value in meanings.items() if not value.is_Symbol
        }
        outside, self.bound = self.bound, {**self.bound, **stand_ins}
        value = self.inner(operand) if operand else self.product()
        self.bound = outside
        for name in variables:
            variable = stand_ins.get(name.key, meanings[name.key])
            if not value.has(variable) and name.key == "t":
                raise InputError(DYNAMICS)
            has_state = value.has(*self.scope.theory.states)
            if has_state and self.is_normal(variable):
                value = self.derivative(value, variable)
            elif has_state and AVERAGING in self.bound and self.may_be_a_field(variable, value):
                value = self.response(value, name)
            else:
                value = self.derivative(
                    self.scope.theory.explicit_in(value, variable, name.spelling), variable
                )
        return value.xreplace({variable: meanings[key] for key, variable in stand_ins.items()})

    def limit(self) -> Expr:
        """Read a limit of late times or of a large population, which leaves a fixed point as it is."""
        variables, *goal = split_at(self.limits().get("_", []), ["\\to"])
        keys = {name.key for name, *_ in names_in(variables)}
        times = {key: Symbol(f"#{key}", real=True) for key in keys & TIMES}
        if texts(goal[0] if goal else [])[-1:] != ["\\infty"] or not keys <= {*times, *SIZES}:
            raise unexpected("\\lim")
        value = self.product_with(times)
        if value.free_symbols & {*times.values(), *map(self.scope.met, keys)}:
            raise unexpected("\\lim")
        return value

    def series(self) -> Expr:
        limits = self.limits()
        start = split_at(limits.get("_", []), ["="])
        index = next((name for name, *_ in names_in(start[0])), None)
        if index and (total := self.population_sum(index, limits.get("^", []))) is not None:
            return total
        if len(limits) < 2 or len(start) != 2 or (name := lone_name(start[0])) is None:
            raise InputError("it holds a sum that is no average of the state, and has no value to compare.")
        first, last = whole_number(self.inner(start[1])), whole_number(self.inner(limits["^"]))
        terms, end = [], self.index
        for count in range(first, max(first, last) + 1):
            reader = self.reader(self.tokens[self.index :], {name.key: S(count)})
            terms.append(reader.product())
            end = len(self.tokens) - (len(reader.tokens) - reader.index)
        self.index = end
        return sympy.Add(*terms) if last >= first else S.Zero


def _as_range(condition: Sequence[Token]) -> tuple[str, dict[str, Sequence[Token]]] | None:
    """Return the variable and the limits in z > a, z < b or a < z < b, if a subscript is one of these."""
    sides = split_at(condition, INEQUALITIES)
    rises = {text in ("<", "\\le") for text in texts(condition) if text in INEQUALITIES}
    if len(rises) != 1 or len(sides) > 3 or not (name := lone_name(sides[-2])):
        return None
    is_rising = rises.pop()
    first = sides[0] if len(sides) == 3 else written(condition[0], "- \\infty" if is_rising else "\\infty")
    return name.key, dict(zip("_^" if is_rising else "^_", (first, sides[-1]), strict=True))


def _variables(denominator: Sequence[Token]) -> list[Name]:
    """Return the variables of ∂x²∂y, each as often as its power says, or nothing for another denominator."""
    first, *parts = split_at(without_outer_braces(denominator), _DIFFERENTIALS)
    variables: list[Name] = []
    for part in parts:
        base, *power = split_at(part, ["^"])
        order = "".join(texts(without_outer_braces(power[0]))) if power else "1"
        name = lone_name(part) or (lone_name(base) if order in ("1", "2", "3", "4") else None)
        if first or name is None:
            return []
        variables += [name] * (1 if lone_name(part) else int(order))
    return variables
