"""From tokens to equations in SymPy: one for each way in which the notation can be read."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, combinations, islice
from typing import TypeVar

import sympy
from sympy import Expr, S

from dmft._averages.nodes import NormalAverage
from dmft._core.errors import InputError
from verification._formula.arithmetic import IndexNeeded
from verification._formula.calculus import Reader
from verification._formula.deadline import within
from verification._formula.scope import Context, NameScope
from verification._formula.symbols import COUNTS, STATE, Count, Free, Instances, Trait, Undefined
from verification._latex.names import key_of, with_and_without_star
from verification._latex.tokens import Token

T = TypeVar("T")
Tokens = Sequence[Token]
Swapped = frozenset[tuple[str, str]]

_MAX_READINGS = 64
_SECONDS = 5


@dataclass(frozen=True)
class Reading:
    """The two sides of an equation, and what was learnt and chosen in reading them."""

    left: Expr
    right: Expr
    context: Context

    @property
    def sides(self) -> sympy.Tuple:
        """Both sides."""
        return sympy.Tuple(self.left, self.right)

    @cached_property
    def difference(self) -> Expr:
        """The right side minus the left."""
        return self.right - self.left

    @cached_property
    def unknown(self) -> list[Free]:
        """The symbols that have no meaning."""
        return sorted((each for each in self.sides.free_symbols if isinstance(each, Free)), key=str)

    @property
    def choices(self) -> list[str]:
        """How ambiguous notation was taken."""
        return [
            other if (usual, other) in self.context.swapped else usual for usual, other in self.context.doubts
        ]


def value_of(tokens: Tokens, scope: NameScope, bound: Mapping[str, Expr] | None = None) -> Expr:
    """Return the usual reading of one side. An InputError gives only the reason."""
    return _in_time(lambda: _side(tokens, Context(scope), bound or {}))


def readings(left: Tokens, right: Tokens, scope: NameScope) -> list[Reading]:
    """Return the readings of an equation, the usual one first. An InputError gives only the reason."""
    found: list[Reading] = []
    usual = Context(scope)

    def read_all() -> None:
        errors = []
        try:
            found.append(_reading(left, right, usual))
        except InputError as error:
            errors.append(error)
        for swapped in islice(_subsets(usual.doubts), _MAX_READINGS - 1):
            with suppress(InputError):
                found.append(reading(left, right, scope, frozenset(swapped)))
        if not found:
            raise errors[0]

    try:
        _in_time(read_all)
    except InputError:
        if not found:
            raise
    return found


def reading(left: Tokens, right: Tokens, scope: NameScope, swapped: Swapped = frozenset()) -> Reading:
    """Return one reading, with no limit on the time."""
    return _reading(left, right, Context(scope, swapped))


def _in_time(work: Callable[[], T]) -> T:
    try:
        return within(_SECONDS, work)
    except (TimeoutError, RecursionError):
        raise InputError("it is too involved to read. Simplify it.") from None


def _reading(left: Tokens, right: Tokens, context: Context) -> Reading:
    known = context.scope.symbols.keys() | context.scope.definitions.keys()
    if both := with_and_without_star([*left, Token("="), *right]) - known:
        raise InputError(f"it holds both {min(both)} and {min(both)}*, and neither has a meaning.")
    try:
        sides = [_side(tokens, context, {}) for tokens in (left, right)]
    except IndexNeeded as need:
        sides = _instances(left, right, context, need.symbol)
    if both := context.critical & context.plain:
        raise InputError(f"it holds both {min(both)} and its critical value.")
    sides = [_without_spikes(side) for side in sides]
    scope, whole = context.scope, sympy.Tuple(*sides)
    normals = [each for each in whole.free_symbols if each in map(scope.met, scope.normals)]
    if whole.has(*scope.theory.states) and len(normals) == 1 and whole.free_symbols & scope.theory.known:
        (z,), context.is_at_rest = normals, True
        sign, group = context.direction(z), scope.theory.group_of(whole)
        is_clipped = bool(scope.theory.forms) and context.prefers(
            "the state of any individual", "the state of one between the bounds"
        )
        sides = [group.at_normal(side, z, sign, is_clipped) for side in sides]
    return Reading(sides[0], sides[1], context)


def _without_spikes(side: Expr) -> Expr:
    """Give each δ of a distribution a symbol, so that the weights of the spikes are compared too."""
    spikes = side.atoms(sympy.DiracDelta)
    if any(spike.args[0].diff(STATE) not in (1, -1) for spike in spikes):
        raise InputError("it holds a δ function outside an integral.")
    places = {spike: sympy.expand(STATE - spike.args[0] / spike.args[0].diff(STATE)) for spike in spikes}
    return side.xreplace({spike: Trait(f"δ(x - {x})", positive=True) for spike, x in places.items()})


def _side(tokens: Tokens, context: Context, bound: Mapping[str, Expr]) -> Expr:
    value = Reader([], context, bound).inner(tokens)
    if value.has(S.ComplexInfinity, S.NaN):
        raise InputError("it divides by zero or is otherwise undefined.")
    if value.has(S.Infinity, -S.Infinity, sympy.AccumBounds) and not value.has(NormalAverage):
        raise InputError("it is infinite.")
    return value


def _instances(left: Tokens, right: Tokens, context: Context, index: Free) -> list[Expr]:
    """Read an equation that holds for each whole number, once for each of the first few."""
    pairs, errors = [], []
    for count in COUNTS:
        try:
            pairs.append(
                [_side(side, context, {key_of(index.name): sympy.S(count)}) for side in (left, right)]
            )
        except InputError as error:
            errors.append(error)
            pairs.append([Undefined("undefined")] * 2)
    if len(errors) > len(COUNTS) // 2:
        raise InputError(str(errors[-1]))
    return [Instances(Count(index.name, positive=True), *column) for column in zip(*pairs, strict=True)]


def _subsets(doubts: Sequence[tuple[str, str]]) -> Iterator[tuple[tuple[str, str], ...]]:
    return chain.from_iterable(combinations(doubts, size) for size in range(1, len(doubts) + 1))
