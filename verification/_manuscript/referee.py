"""Giving each statement of a manuscript its verdicts."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import chain, islice, pairwise

from sympy import Expr, S, Symbol

from dmft._core.errors import ConvergenceError, InputError
from dmft._core.progress import progress
from verification._formula.claim import Assertion
from verification._formula.judge import Judge
from verification._formula.notation import DYNAMICS
from verification._formula.options import Expand, with_notation
from verification._formula.reading import value_of
from verification._formula.reference import Reference
from verification._formula.scope import Definition, NameScope
from verification._formula.solutions import Fixed
from verification._formula.symbols import Free
from verification._formula.verdict import UNJUDGED, Verdict, sentence
from verification._latex.display import shown
from verification._latex.names import lone_name, names_in, read_head
from verification._latex.tokens import EQUALITIES, INEQUALITIES, Token, is_number
from verification._manuscript.context import circumstances, with_declarations
from verification._manuscript.glossary import Glossary, Term
from verification._manuscript.passages import Passage

_MAX_SOURCE = 2000


class Referee:
    """Reads a manuscript in one notation."""

    def __init__(
        self,
        text: str,
        entries: Sequence[Passage],
        theory: Reference,
        notation: Mapping[str, str],
        expand: Expand,
        fixed: Fixed,
        time_limit: float,
    ) -> None:
        self.entries, self.theory, self.notation = entries, theory, notation
        self._text, self._expand, self.fixed, self._time_limit = text, expand, fixed, time_limit
        scope = with_notation(NameScope.of_manuscript(theory), notation, expand)
        self.glossary = Glossary(entries, with_declarations(scope, text, entries))
        self._used: set[tuple[str, int]] = set()
        self._settled: set[str] = set()
        self._judge = cache(self._new_judge)
        self._adopt_rivals()

    def in_notation(self, notation: Mapping[str, str]) -> Referee:
        """Return the referee for the same text in another notation."""
        return Referee(
            self._text, self.entries, self.theory, notation, self._expand, self.fixed, self._time_limit
        )

    def _adopt_rivals(self) -> None:
        """Take the author's definition of one of our names, if that makes more of the text true."""
        for key, entry in self.glossary.rivals.items():
            try:
                if self._judge(entry, 0, 1, False).seems_true:
                    continue
            except InputError:
                continue
            ours, judge, true = self.glossary, self._judge, self.seemingly_true()
            scope = replace(ours.scope, symbols={k: v for k, v in ours.scope.symbols.items() if k != key})
            self.glossary, self._judge = Glossary(self.entries, scope), cache(self._new_judge)
            if len(self.seemingly_true()) <= len(true):
                self.glossary, self._judge = ours, judge

    def judges(self, *, only_marked: bool = False) -> Iterator[tuple[Passage, int, Judge]]:
        """Yield the judge of each displayed equality that can be read, with the number of its link."""
        for entry in self.entries:
            terms = [
                each for each in self.glossary.terms(entry) if each.is_marked or each.definition.parameters
            ]
            is_defining = bool(terms if only_marked else self.glossary.terms(entry))
            for link, relation in enumerate(entry.statement.relations, 1):
                if (
                    not (entry.is_inline or entry.problem)
                    and relation in EQUALITIES
                    and not (is_defining and link == 1)
                ):
                    with suppress(InputError):
                        yield entry, link, self._judge(entry, link - 1, link, only_marked)

    def seemingly_true(self) -> set[tuple[Passage, int]]:
        """Return the links that hold in floats."""
        return {(entry, link) for entry, link, judge in self.judges() if judge.seems_true}

    def spellings_of(self, symbol: Symbol) -> dict[str, Expr]:
        """Return the names in the text that stand for something with one of our symbols in it."""
        scope = self.glossary.scope
        found: dict[str, tuple[str, Expr]] = {}
        for entry in self.entries:
            with suppress(InputError):
                for name, *_ in names_in(scope.prepared(entry.tokens)):
                    if name.key in scope.symbols and scope.symbols[name.key].has(symbol):
                        found.setdefault(name.key, (name.spelling, scope.symbols[name.key]))
        return dict(found.values())

    def _new_judge(self, entry: Passage, left: int, right: int, only_marked: bool) -> Judge:
        scope, statement = self.glossary.scope_at(entry, only_marked=only_marked), entry.statement
        if only_marked and scope is self.glossary.scope_at(entry):
            return self._judge(entry, left, right, False)
        relation = statement.relations[min(left, right)]
        sides = (scope.prepared(statement.sides[side]) for side in (left, right))
        said = circumstances(entry, scope, self.fixed)
        is_value = all(is_number(token.text) for token in statement.sides[right])
        if left > 0 and is_value and lone_name(scope.prepared(statement.sides[0])):
            said = replace(said, caveats=(*said.caveats, "a chain that ends in a number may fix a scale."))
        for term in self.glossary.departures:
            if term.entry.display < entry.display:
                line, name = term.definition.line, term.definition.name.spelling
                other = f"line {line} takes another {name} than the notation."
                said = replace(said, caveats=(*said.caveats, other))
        claim = Assertion(next(sides), next(sides), scope, said, "=" if relation in EQUALITIES else relation)
        return Judge(claim, self._time_limit, self._settled)

    def verdicts(self) -> list[tuple[Passage, Verdict]]:
        """Return the verdicts in the order of the text."""
        for *_, judge in self.judges():
            context = judge.usual.context
            ours = [context.scope.symbols[key] for key in context.plain & context.scope.symbols.keys()]
            names_ours = not all(value.is_number for value in ours) and not judge.usual.unknown
            if context.caveats and names_ours and judge.seems_true:
                self._settled.update(context.caveats)
        claims = {}
        with progress(len(self.entries), "comparing with the model") as bar:
            for entry in self.entries:
                claims[entry] = list(self._claims(entry))
                bar.update()
        return [
            (entry, verdict)
            for entry, verdicts in claims.items()
            for verdict in (*self._defined(entry), *verdicts)
        ]

    def _claims(self, entry: Passage) -> Iterator[Verdict]:
        if entry.problem:
            yield self._placed(Verdict("?", "unread", sentence(entry.problem)), entry.tokens)
            return
        subject = None
        with suppress(InputError):  # a broken bracket, which the verdict on its link reports
            subject = self._subject(entry)
        try:
            if not entry.is_inline:
                yield from self._chain(entry, subject)
            elif subject is not None and not self.glossary.terms(entry):
                yield from self._inline(entry, subject)
        except InputError as error:
            if not entry.is_inline:
                yield self._placed(Verdict("?", "unread", sentence(str(error))), entry.tokens)

    def _subject(self, entry: Passage) -> int | None:
        """Return the first side that is an order parameter alone."""
        places = range(len(entry.statement.sides))
        return next((place for place in places if self._is_order_parameter(entry, place)), None)

    def _is_order_parameter(self, entry: Passage, place: int) -> bool:
        scope = self.glossary.scope
        head = read_head(scope.prepared(entry.statement.sides[place]))
        return head is not None and scope.symbols.get(head[0].key) in self.theory.order.values()

    def _inline(self, entry: Passage, subject: int) -> Iterator[Verdict]:
        """Judge formulas in running text. It is full of special values, so only one in Δ0 or Δ1 can fail."""
        scope = self.glossary.scope_at(entry)
        for place, side in enumerate(entry.statement.sides):
            meanings = {scope.symbols.get(name.key) for name, *_ in names_in(scope.prepared(side))}
            is_defined = any(name.key in scope.definitions for name, *_ in names_in(scope.prepared(side)))
            value = self._value(entry, place) if is_defined else None
            meanings |= value.free_symbols if value is not None else set()
            if place == subject or not set(entry.statement.between(subject, place)) <= set(EQUALITIES):
                continue
            if meanings & set(self.theory.coordinates):
                yield self._link(entry, subject, place)
            elif meanings & set(self.theory.order.values()):
                with suppress(InputError):
                    if self._judge(entry, subject, place, False).seems_true:
                        yield self._link(entry, subject, place)

    def _chain(self, entry: Passage, subject: int | None) -> Iterator[Verdict]:
        """Compare each side with the order parameter if there is one, and else with its neighbour."""
        statement = entry.statement
        places = [place for place in range(len(statement.sides)) if not self._is_defined_by(entry, place)]
        is_static = not any(term.definition.is_in_time for term in self.glossary.terms(entry))
        if is_static and len(places) < len(
            statement.sides
        ):  # the definitions that cannot be read are only said in words
            places = [place for place in places if self._is_known(entry, place)] or places[:1]
        if len(places) < 2:
            return
        broken = 0
        for before, after in pairwise(places):
            earlier = (place for place in reversed(places) if place < before and self._is_known(entry, place))
            pairs = [(before, after), *((place, after) for place in islice(earlier, 1))]
            if subject in places:
                pairs.insert(0, (subject, before if after <= subject else after))
            attempts = (self._link(entry, *pair) for pair in dict.fromkeys(pairs))
            first = next(attempts)
            verdict = next((each for each in chain([first], attempts) if each.verdict not in UNJUDGED), first)
            if len(statement.sides) > 2:
                verdict = replace(verdict, link=after)
                if verdict.verdict == "refuted":
                    broken = broken or after
                    line = (statement.sides[broken] or entry.tokens)[0].line
                    place = f"link {broken} of {len(statement.relations)}, on line {line}"
                    verdict = replace(verdict, note=f"{verdict.note} The chain first fails at {place}.")
            yield verdict

    def _link(self, entry: Passage, subject: int, other: int) -> Verdict:
        statement, (left, right) = entry.statement, sorted((subject, other))
        between = statement.between(left, right)
        relation = next((each for each in between if each not in EQUALITIES), "=")
        name = self._name(entry, subject)
        try:
            if relation != "=" and (relation not in INEQUALITIES or len(between) > 1):
                verdict = Verdict(name, "skipped", "It is an approximation, a limit or a bound.")
            else:
                judge = self._judge(entry, left, right, False)
                if (verdict := judge.equation()).verdict not in UNJUDGED:
                    self._used |= {(each.key, each.line) for each in judge.usual.context.used}
        except (InputError, ConvergenceError) as error:
            verdict = Verdict(name, "unread", sentence(str(error)))
        except Exception as error:  # one odd equation must not end the run
            verdict = Verdict(name, "unread", f"It could not be evaluated: {type(error).__name__}.")
        first, second = statement.sides[left], statement.sides[right]
        return self._placed(verdict, [*first, Token(f" {relation} "), *second], entry.tokens)

    def _name(self, entry: Passage, place: int) -> str:
        scope = self.glossary.scope
        side = scope.prepared(entry.statement.sides[place])
        with suppress(InputError):
            if (head := read_head(side)) and (
                meaning := scope.symbols.get(head[0].key)
            ) in self.theory.order.values():
                return str(meaning)
        return shown(side, 40) or "?"

    def _placed(self, verdict: Verdict, tokens: Sequence[Token], start: Sequence[Token] = ()) -> Verdict:
        first, source = (start or tokens)[0], shown(self.glossary.scope.prepared(tokens[:_MAX_SOURCE]))
        return replace(verdict, source=source, file=first.file, line=first.line)

    def _value(self, entry: Passage, place: int) -> Expr | None:
        scope = self.glossary.scope_at(entry)
        with suppress(InputError):
            return value_of(scope.prepared(entry.statement.sides[place]), scope)
        return None

    def _is_known(self, entry: Passage, place: int) -> bool:
        return self._value(entry, place) is not None

    def _is_defined_by(self, entry: Passage, place: int) -> bool:
        return any(term.side == place for term in self.glossary.terms(entry))

    def _defined(self, entry: Passage) -> Iterator[Verdict]:
        terms = self.glossary.terms(entry)
        if terms and not entry.is_inline:
            name = shown(self.glossary.scope.prepared(entry.statement.sides[terms[0].side]), 40)
            yield self._placed(Verdict(name, *self._standing(terms)), entry.tokens)

    def _standing(self, terms: Sequence[Term]) -> tuple[str, str]:
        """Return the verdict on a definition. One that is neither marked nor used may be a claim."""
        term, definition = terms[0], terms[0].definition
        scope, name = self.glossary.scope_at(term.entry), definition.name.spelling
        try:
            value = _body(definition, scope)
        except InputError as error:
            return "unread", sentence(DYNAMICS if definition.is_in_time else str(error))
        is_used = any((each.definition.key, each.definition.line) in self._used for each in terms)
        is_pure = definition.parameters and not value.free_symbols & self.theory.known and not value.has(Free)
        if term.is_marked or is_used or (is_pure and not definition.is_in_time):
            differs = (
                definition.key in NameScope.of_manuscript(self.theory).symbols and not definition.parameters
            )
            return "defined", f"It defines {name}, in place of our own." if differs else f"It defines {name}."
        if definition.is_in_time:
            return "unread", sentence(DYNAMICS)
        return "unread", f"Unknown name '{name}': the text does not say that this defines it."


def _body(definition: Definition, scope: NameScope) -> Expr:
    """Return what a definition stands for, with 1 for an index and a symbol of its own for each argument."""
    names = {each.key: Symbol(f"#{each.key}", real=True) for each in definition.parameters}
    names, errors = names | {definition.index: S.One}, []
    for body in definition.bodies:
        try:
            return value_of(body, scope, names)
        except InputError as error:
            errors.append(error)
    raise errors[-1]
