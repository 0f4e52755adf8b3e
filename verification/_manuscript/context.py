"""From what a manuscript says in passing to what its symbols are, and where an equation is meant to hold."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice, pairwise, product, takewhile
from typing import Any

import sympy
from sympy import Expr, Symbol

from dmft._core.errors import InputError
from dmft._theories.process import GAMMA
from verification._formula.claim import Circumstances
from verification._formula.functions import call
from verification._formula.points import Restriction
from verification._formula.population import DENSITIES
from verification._formula.reading import value_of
from verification._formula.scope import NameScope
from verification._formula.solutions import Fixed
from verification._formula.symbols import STATE, Free
from verification._latex.names import (
    CRITICAL,
    Name,
    differential_at,
    lone_name,
    names_in,
    read_head,
    read_law,
    read_power,
)
from verification._latex.tokens import INEQUALITIES, Token, group, spell, split_at, texts
from verification._manuscript import prose
from verification._manuscript.passages import Passage
from verification._manuscript.statements import Statement, statements

_MAX_CASES = 4
_IS_AVERAGED, _MOVES, _IS_MEAN = range(3)  # the signs that a symbol is the state, from weak to sure
_LIMITS = ("\\to", "\\ll", "\\gg")


def with_declarations(scope: NameScope, text: str, entries: Sequence[Passage]) -> NameScope:
    """Add what the text says of its symbols: which are arbitrary, which normal, and which is the state."""
    text = " ".join([*text.split(), *(entry.beside for entry in entries if not entry.is_inline)])
    variables: set[str] = set()
    normals = prose.normal_variables(text)
    for tokens in (scope.prepared(entry.tokens) for entry in entries if "\\int" in texts(entry.tokens)):
        for index in range(len(tokens)):
            with suppress(InputError):
                if found := differential_at(tokens, index):
                    (normals if found[1] else variables).add(found[0].key)
    unsure = {key: f"{key} was taken to be standard normal." for key in scope.normals & variables - normals}
    laws = {key: law for key, law in _laws(entries, scope) if key not in normals | scope.symbols.keys()}
    normals |= scope.normals | laws.keys()
    scope = replace(
        scope,
        caveats={**unsure, **scope.caveats},
        declared={
            key: is_real for key, is_real in prose.arbitrary_symbols(text).items() if key not in scope.given
        },
        arrays=frozenset(prose.arrays(text) - scope.symbols.keys() - {"x"}),
        variables=frozenset(variables | normals),
        normals=frozenset(normals - scope.symbols.keys()),
        laws=laws,
    )
    x = Symbol("#x", real=True)
    named = {key: sympy.Lambda(x, call(ours, x)) for key, ours in prose.named_functions(text).items()}
    defined = {head[0].key for entry in entries if not entry.is_inline and (head := _head(entry, scope))}
    functions = {key: value for key, value in named.items() if key not in defined | scope.given}
    scope = _with_state(replace(scope, functions={**functions, **scope.functions}), entries)
    return replace(scope, densities=frozenset(_densities(scope, entries)))


def _laws(entries: Sequence[Passage], scope: NameScope) -> Iterator[tuple[str, Sequence[Sequence[Token]]]]:
    """Yield the key, the mean and the variance of each variable that is said to be normal."""
    for statement in (entry.statement for entry in entries if entry.statement.relations == ["\\sim"]):
        with suppress(InputError):
            left, right = map(scope.prepared, statement.sides)
            if (name := lone_name(left)) and not name.subscript and (law := read_law(right)):
                yield name.key, law


def _head(entry: Passage, scope: NameScope) -> tuple[Name, tuple[Name, ...]] | None:
    """Return the function that an equation has alone on its left."""
    with suppress(InputError):
        head = read_head(scope.prepared(entry.statement.sides[0]))
        return head if head and head[1] else None
    return None


def _densities(scope: NameScope, entries: Sequence[Passage]) -> Iterator[str]:
    """Yield the functions of the state that are announced as its distribution, in terms of the theory."""
    order = set(scope.theory.order.values())
    ours = {key for key, value in scope.symbols.items() if value.free_symbols & order}
    for entry in entries:
        with suppress(InputError):
            tokens = scope.prepared(entry.statement.sides[0])
            name, named = lone_name(tokens) or read_power(tokens)[0], names_in(scope.prepared(entry.tokens))
            ours |= {name.key} if name and any(each.key in ours for each, *_ in named) else set()
    for entry in entries:
        head = _head(entry, scope) if prose.is_about_a_distribution(entry.before) else None
        if head and head[0].stem in DENSITIES and scope.symbols.get(head[1][0].key) == STATE:
            named = names_in(scope.prepared(entry.tokens))
            if any(name.key in ours for name, *_ in named):
                yield head[0].key


def _with_state(scope: NameScope, entries: Sequence[Passage]) -> NameScope:
    """Take for the state what m is the average of, or else what moves, or else what is averaged."""
    is_given = any(scope.symbols[key].has(STATE) for key in scope.given & scope.symbols.keys())
    if is_given or len(scope.theory.groups) > 1:  # only the user can tell which group a symbol is for
        return scope
    candidates: list[tuple[int, str]] = []
    for entry in entries:
        with suppress(InputError):
            candidates += _state_in(entry.statement, scope)
    candidates = [
        each for each in candidates if each[1] == "x" or each[1] not in scope.symbols.keys() | scope.normals
    ]
    rank, key = max(candidates, key=lambda each: each[0], default=(0, "x"))
    if key == "x":
        return scope
    guess = {} if rank == _IS_MEAN else {key: f"{key} was taken for the state of an individual."}
    return replace(
        scope, symbols={**scope.symbols, key: STATE}, caveats={**scope.caveats, **guess}, remarks=guess
    )


def _state_in(statement: Statement, scope: NameScope) -> Iterator[tuple[int, str]]:
    sides = [scope.prepared(side) for side in statement.sides]
    is_mean = any(
        (name := lone_name(side)) and scope.symbols.get(name.key) == scope.theory.order["m"] for side in sides
    )
    for side in sides:
        for start in (at for at, text in enumerate(texts(side)) if text == "\\langle"):
            inside, end = group(side, start, "\\langle")
            if (head := read_head(split_at(inside, ["^"])[0])) and head[0].label in ("", "i", "0"):
                is_whole = is_mean and start == 0 and end >= len(side) - 2 and read_head(inside)
                if is_whole or not head[1]:
                    yield _IS_MEAN if is_whole else _IS_AVERAGED, head[0].stem
    marks = texts(sides[0])
    if statement.relations[:1] == ["="] and (
        "\\dot" in marks or (marks.count("t") and {"d", "\\partial"} & set(marks))
    ):
        stems = (name.stem.removeprefix("dot ") for name, *_ in names_in(sides[0]))
        if stem := next((stem for stem in stems if stem not in ("d", "t", "tau") and " " not in stem), None):
            yield _MOVES, stem


def circumstances(entry: Passage, scope: NameScope, fixed: Fixed) -> Circumstances:
    """Return what the text around an entry says of where it holds."""
    near = f"{entry.before} {entry.beside}"
    said = _Assumptions(scope)
    said.read(entry.beside, is_tag=True)
    if not prose.is_general(entry.before):
        said.read(entry.before)
        said.read_choices(entry)
        said.read(entry.standing, is_standing=True)
    if words := prose.approximation_in(near):
        said.caveats.append(f'the text says "{words}", so it may not be meant exactly.')
    choices = [[(symbol, value) for value in values] for symbol, values in said.values.items()]
    cases = ({**dict(case), **dict(fixed)} for case in islice(product(*choices), _MAX_CASES))
    return Circumstances(
        fixed,
        tuple(Restriction(tuple(case.items()), tuple(said.positive)) for case in cases),
        tuple(said.caveats),
        prose.words(f"{near} {entry.standing}"),
        prose.is_about_a_transition(near),
        prose.is_general_result(f"{entry.standing} {entry.paragraph}"),
    )


class _Assumptions:
    """The values and the inequalities that some sentences state. Those that are read first prevail."""

    def __init__(self, scope: NameScope) -> None:
        self.scope, self.theory = scope, scope.theory
        self.values: dict[Symbol, list[sympy.Rational]] = {}
        self.subjects: set[Symbol] = set()
        self.positive: list[Expr] = []
        self.caveats: list[str] = []

    def read(self, sentence: str, *, is_tag: bool = False, is_standing: bool = False) -> None:
        settled = set(self.values)
        for tokens in prose.formulas(prose.with_values_written(sentence)):
            with suppress(InputError):
                for statement in statements(tokens):
                    self._take(statement, settled, is_tag, is_standing)
        if GAMMA not in self.values and (found := prose.reciprocities(sentence)):
            self.values[GAMMA] = list(map(sympy.Integer, found))
        for name in prose.vanishing_couplings(sentence):
            self.values.setdefault(self.theory.symbols[name], [sympy.S.Zero])

    def read_choices(self, entry: Passage) -> None:
        """Add the values that the section has chosen, unless it has spoken of the same symbol since."""
        closed, own = set(self.values), set(texts(self.scope.prepared(entry.tokens)))
        for sentence in takewhile(lambda each: not prose.lifts_all_choices(each), entry.choices):
            said = _Assumptions(self.scope)
            said.read(sentence, is_standing=True)
            for symbol in (each for each in said.values if each not in closed and prose.chooses(sentence)):
                if not isinstance(symbol, Free) or symbol.name.partition("_")[0] in own:
                    self.values[symbol] = said.values[symbol]
            closed |= said.values.keys() | said.subjects

    def _take(self, statement: Statement, settled: set[Symbol], is_tag: bool, is_standing: bool) -> None:
        if (name := lone_name(statement.sides[0])) and name.label in CRITICAL:
            return
        sides: list[Any] = [self._value(side) for side in statement.sides]
        if name and sides[0] is not None and len(sides[0].free_symbols) == 1:
            self.subjects |= sides[0].free_symbols
        relations = statement.relations
        if set(relations) <= {"=", "\\to"} and relations and sides[-1] is not None and sides[-1].is_Rational:
            applied = [self._fix(side - sides[-1], settled) for side in sides[:-1] if side is not None]
            if all(applied):
                return
        elif relations and set(relations) <= set(INEQUALITIES) and None not in sides:
            for relation, (left, right) in zip(relations, pairwise(sides), strict=True):
                gap = (right - left) * (1 if relation in ("<", "\\le") else -1)
                if not gap.is_positive and (is_tag or gap.has(Free)):
                    self.positive.append(gap)
            return
        first = sides[0]
        is_ours = first is not None and (first.has(*self.theory.known) or (is_tag and first.has(Free)))
        is_value = is_tag or set(relations) & set(_LIMITS) or (sides[-1] is not None and sides[-1].is_number)
        is_parameter = is_ours and first.is_Symbol and first in self.theory.parameters and relations == ["="]
        if (
            is_ours
            and relations
            and (is_value or is_parameter)
            and not {"\\in", "\\ne"} & set(relations)
            and not is_standing
        ):
            self.caveats.append(f"the condition {spell(statement.tokens)[:60]} could not be applied.")

    def _fix(self, zero: Expr, settled: set[Symbol]) -> bool:
        """Record the value that makes an expression vanish, and tell whether nothing is lost."""
        if len(zero.free_symbols) != 1:
            return not zero.free_symbols & self.theory.known
        (symbol,) = zero.free_symbols
        if symbol in self.theory.states:  # the text speaks of a bound
            return True
        is_free = isinstance(symbol, Free) or symbol in (*self.theory.parameters, *self.theory.coordinates)
        if not is_free or not zero.is_polynomial(symbol) or not zero.diff(symbol).is_Rational:
            return isinstance(symbol, Free)
        value = -zero.xreplace({symbol: sympy.S.Zero}) / zero.diff(symbol)
        if not value.is_Rational or not self.theory.allows(
            {symbol: value} if symbol in self.theory.known else {}
        ):
            return False
        if symbol not in settled and value not in self.values.setdefault(symbol, []):
            self.values[symbol].append(value)
        return True

    def _value(self, side: Sequence[Token]) -> Expr | None:
        with suppress(InputError):
            return value_of(self.scope.prepared(side), self.scope)
        return None
