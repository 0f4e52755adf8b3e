"""Finding the entries of a notation that would make more of a manuscript true. They are never applied."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import sympy
from sympy import Expr, Symbol

from dmft._averages.nodes import NormalAverage
from dmft._core.errors import InputError
from dmft._theories.process import GAMMA, MU, SIGMA
from verification._formula.deadline import within
from verification._formula.floats import FloatSample
from verification._formula.judge import Judge
from verification._formula.points import Restriction
from verification._formula.reading import value_of
from verification._formula.regions import Region
from verification._formula.scope import bare_greek
from verification._formula.symbols import Arbitrary, Count, Free, Trait
from verification._formula.verdict import TRUE, Verdict
from verification._latex.names import names_in
from verification._latex.tokens import text_at
from verification._manuscript.passages import Passage
from verification._manuscript.referee import Referee
from verification._manuscript.summary import let_line

_SECONDS = 8
_MOST_UNKNOWNS = 4  # in one equation, beyond those that others have settled
_MOST_GUESSES = 10**6  # for one equation
_BEAM = 12
_OUTPUTS = ("phi", "varphi", "f", "F", "S", "r", "psi")  # what authors call the output
_MOST_SOLUTIONS = 40  # an equation that more guesses satisfy tells nothing
_LEAST_FOR_A_SIGN = 2  # one equation with the wrong sign is a slip, and not a convention

#: The meaning of each unknown symbol by its spelling, and of μ or Γ if its sign is the other one.
Guess = Mapping[str | Symbol, Expr]


@dataclass(frozen=True)
class _Clue:
    """An equation that fails or holds unknown symbols, with some points at which it should hold."""

    left: Expr
    right: Expr
    sample: FloatSample

    @property
    def unknown(self) -> list[Free]:
        found = sympy.Tuple(self.left, self.right).atoms(Free)
        return sorted((each for each in found if not isinstance(each, Count | Trait)), key=str)


def with_hints(
    referee: Referee, found: Sequence[tuple[Passage, Verdict]]
) -> Sequence[tuple[Passage, Verdict]]:
    """Add a `suggestion` to the verdicts that other names or signs would turn true."""
    found = [(entry, _with_spelling_hint(verdict, entry)) for entry, verdict in found]
    if not any(each.verdict == "refuted" or "nknown " in each.note for _, each in found):
        return found
    with suppress(TimeoutError, InputError):
        hint, mended = within(_SECONDS, lambda: _best_hint(referee))
        return [
            (entry, _hinted(verdict, hint, referee))
            if entry in mended and verdict.verdict not in TRUE and (verdict.link or 1) in mended[entry]
            else (entry, verdict)
            for entry, verdict in found
        ]
    return found


def _with_spelling_hint(verdict: Verdict, entry: Passage) -> Verdict:
    if verdict.verdict not in ("unread", "refuted") or not (words := bare_greek(entry.tokens)):
        return verdict
    commands = ", ".join(f"\\{word}" for word in words)
    hint = f"Without a backslash, {words[0]} is a product of letters. Did you mean {commands}?"
    return replace(verdict, note=f"{verdict.note} {hint}")


def _hinted(verdict: Verdict, hint: dict[str, str], referee: Referee) -> Verdict:
    is_sign_only = all(value.lstrip("-(").startswith(("mu", "gamma")) for value in hint.values())
    if verdict.verdict == "refuted" and not is_sign_only:
        note = "It does not hold as it was read, but some names of the text have no meaning yet."
        verdict = Verdict(
            verdict.name, "unread", note, **{k: getattr(verdict, k) for k in ("source", "file", "line")}
        )
    return replace(verdict, note=f"{verdict.note} It would hold with {let_line(hint)}.", suggestion=hint)


def _best_hint(referee: Referee) -> tuple[dict[str, str], dict[Passage, set[int]]]:
    """Return the guess under which most equations turn true and none false, and those that turn."""
    hints = [functions] if (functions := _output_function(referee)) else []
    reader = referee.in_notation({**referee.notation, **functions}) if functions else referee
    guesses = (guess for marked in (True, False) for guess in _guesses(reader, marked))
    hints += [functions | _as_notation(guess, reader) for guess in guesses]
    best: tuple[dict[str, str], set[tuple[Passage, int]]] = ({}, set())
    true = referee.seemingly_true() if any(hints) else set()
    for hint in (hint for place, hint in enumerate(hints) if hint and hint not in hints[:place]):
        other = referee.in_notation({**referee.notation, **hint})
        now = {
            (entry, link)
            for entry, link, judge in other.judges()
            if judge.seems_true and ((entry, link) in true or judge.is_true())
        }
        is_sign_only = all(
            key in referee.notation or key.lstrip("\\") in referee.glossary.scope.symbols for key in hint
        )
        least = _LEAST_FOR_A_SIGN if is_sign_only else 0
        if "1" in hint.values():  # it fits much
            least = len(hint)
        if true <= now and len(now - true) >= max(len(best[1]) + 1, least):
            best = hint, now - true
    mended: dict[Passage, set[int]] = {}
    for entry, link in best[1]:
        mended.setdefault(entry, set()).add(link)
    return best[0], mended


def _output_function(referee: Referee) -> dict[str, str]:
    """Guess that the function which a text uses most and never defines is the model's output."""
    (parts, *others), calls = (group.parts for group in referee.theory.groups), Counter[str]()
    is_common = all(each.output == parts.output for each in others) and not parts.output.has(*parts.varied)
    if is_common and parts.output.has(sympy.Function):
        for entry in referee.entries:
            scope = referee.glossary.scope_at(entry)
            known = {*scope.symbols, *scope.functions, *scope.definitions, *scope.variables}
            with suppress(InputError):
                tokens = scope.prepared(entry.tokens)
                calls.update(
                    name.tokens[0].text
                    for name, _, end in names_in(tokens)
                    if name.stem in _OUTPUTS
                    and name.stem not in known
                    and text_at(tokens, end) in ("(", "[", "^")
                )
    return {f"{name}({parts.x})": str(parts.output).replace("**", "^") for name, _ in calls.most_common(1)}


def _guesses(referee: Referee, only_marked: bool) -> Iterator[Guess]:
    """Yield the best guess for each choice of the signs of μ and Γ."""
    judges = [judge for *_, judge in referee.judges(only_marked=only_marked) if not judge.on_boundary]
    clues = [*filter(None, map(_clue, judges)), *_definitions(referee)]
    used = {symbol for clue in clues for symbol in sympy.Tuple(clue.left, clue.right).free_symbols}
    theory = referee.theory
    named = used - set(theory.coordinates) - {*theory.order.values()} | {
        value for key, value in referee.glossary.scope.symbols.items() if key in referee.glossary.scope.given
    }
    meanings = [*theory.order.values(), *theory.coordinates, *theory.parameters, -MU, -GAMMA, SIGMA**2]
    meanings = [each for each in meanings if not each.free_symbols & sympy.Tuple(*named).free_symbols]
    sample = Region(theory, sympy.Tuple(GAMMA), Restriction(referee.fixed)).sample
    meanings = [*(each for each in meanings if not np.isin(sample.exactly(each), (0, 1)).all()), sympy.S.One]
    signs: list[Guess] = [{}, *({symbol: -symbol} for symbol in (MU, GAMMA) if symbol in used)]
    scored = [_search(clues, meanings, flipped) for flipped in signs]
    score, guess = max(scored, key=lambda each: each[0])
    if score:
        yield guess


def _clue(judge: Judge) -> _Clue | None:
    usual, scope = judge.usual, judge.claim.scope
    if {*map(scope.met, scope.normals), *usual.context.opaque} & set(usual.unknown):
        return None
    if judge.seems_true or (usual.unknown and all(isinstance(each, Arbitrary) for each in usual.unknown)):
        return None if usual.unknown else _Clue(usual.left, usual.right, judge.claimed.sample)
    restriction = next(iter(judge.said.restrictions), Restriction(judge.said.fixed)).concerning(
        judge.theory.known
    )
    return _Clue(usual.left, usual.right, Region(judge.theory, sympy.Tuple(GAMMA), restriction).sample)


def _definitions(referee: Referee) -> Iterator[_Clue]:
    """Yield the definitions as equations, since a symbol that the text defines may be one of ours."""
    sample = Region(referee.theory, sympy.Tuple(GAMMA)).sample
    for term in referee.glossary.terms():
        definition = term.definition
        if not (definition.parameters or definition.index) and (term.entry.is_inline or not term.is_marked):
            with suppress(InputError):
                value = value_of(definition.name.tokens, referee.glossary.scope_at(term.entry))
                symbol = Free(definition.name.spelling, positive=True)
                if value != symbol:
                    yield _Clue(symbol, value, sample)


def _search(clues: Sequence[_Clue], meanings: Sequence[Expr], flipped: Guess) -> tuple[int, Guess]:
    """Go through the equations, those with the fewest open symbols first, and keep the best few guesses."""
    beam: list[tuple[int, Guess]] = [(0, flipped)]
    pending = list(clues)
    while pending:
        clue = min(pending, key=lambda each: sum(str(symbol) not in beam[0][1] for symbol in each.unknown))
        pending.remove(clue)
        grown = [(score + 1, more) for score, guess in beam for more in _extensions(clue, guess, meanings)]
        ranked = sorted([*grown, *beam], key=lambda each: (-each[0], len(each[1])))
        beam = list({tuple(sorted(map(str, each[1].items()))): each for each in reversed(ranked)}.values())
        beam = sorted(beam, key=lambda each: (-each[0], len(each[1])))[:_BEAM]
    return beam[0]


def _extensions(clue: _Clue, guess: Guess, meanings: Sequence[Expr]) -> Iterator[Guess]:
    """Yield each way to give the open symbols of an equation different meanings so that it holds."""
    taken = sympy.Tuple(*(value for key, value in guess.items() if isinstance(key, str))).free_symbols
    choices = [each for each in meanings if not each.free_symbols & taken and each not in guess.values()]
    open_symbols = [each for each in clue.unknown if str(each) not in guess]
    integrals = sympy.Tuple(clue.left, clue.right).atoms(NormalAverage)  # their nodes are one more axis
    is_large = any(len(each.free_symbols & set(open_symbols)) >= _MOST_UNKNOWNS for each in integrals)
    is_large |= len(choices) ** len(open_symbols) > _MOST_GUESSES
    if is_large or len(open_symbols) > _MOST_UNKNOWNS or not choices or not clue.sample.points:
        return
    given = {each: clue.sample.exactly(guess[str(each)]) for each in clue.unknown if str(each) in guess}
    given |= {key: clue.sample.exactly(value) for key, value in guess.items() if isinstance(key, Symbol)}
    table = np.array([clue.sample.exactly(each) for each in choices])
    for axis, symbol in enumerate(open_symbols):
        given[symbol] = table.reshape(-1, *[1] * (len(open_symbols) - axis - 1), table.shape[-1])
    holds = np.broadcast_to(
        clue.sample.holds(clue.left, clue.right, given), (len(choices),) * len(open_symbols)
    )
    rows = [[choices[index] for index in row] for row in np.argwhere(holds)[: 10 * _MOST_SOLUTIONS]]
    rows = [row for row in rows if len(sympy.Tuple(*row).free_symbols) + (1 in row) == len(row)]
    if len(rows) <= _MOST_SOLUTIONS:
        for row in rows:
            yield {**guess, **dict(zip(map(str, open_symbols), row, strict=True))}


def _as_notation(guess: Guess, referee: Referee) -> dict[str, str]:
    notation, defined = (
        {},
        {term.definition.name.spelling for term in referee.glossary.terms() if term.is_marked},
    )
    for key, value in guess.items():
        if isinstance(key, str):
            if key in defined and value in referee.theory.coordinates:  # it will follow from the others
                continue
            notation[key] = str(value).replace("**", "^")
            continue
        for spelling, meaning in referee.spellings_of(key).items():
            notation[spelling] = str(meaning.xreplace({key: value})).replace("**", "^")
    return notation
