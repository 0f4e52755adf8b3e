"""`check_latex`: every definition of an order parameter in a manuscript."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from dmft._core.errors import ConvergenceError, InputError
from dmft._core.text import quoted
from dmft._model.model import ModelLike, resolve
from verification._formula import names
from verification._formula.check import read_time_limit
from verification._formula.compare import TIME_LIMIT, compare_readings
from verification._formula.names import ORDER_PARAMETERS, Vocabulary
from verification._formula.notation import Context
from verification._formula.reading import readings
from verification._formula.reference import Reference, reference
from verification._formula.tokens import Token, spell, text_at, tidy
from verification._formula.verdict import Verdict
from verification._manuscript.abbreviations import with_abbreviations
from verification._manuscript.document import read_document
from verification._manuscript.statements import APPROXIMATIONS, Statement, statements

_MAX_TOKENS = 20_000
_MAX_SOURCE = 2000


def check_latex(
    path: str | os.PathLike[str],
    *,
    model: ModelLike = "opinion",
    time_limit: float = TIME_LIMIT,
) -> list[Verdict]:
    """Check the definitions of order parameters in a LaTeX file.

    Parameters
    ----------
    path
        The manuscript. Its own macros are expanded, and the files that it includes from its folder are read.
    model
        A built-in's name, the path of a model file, or a `Model`.
    time_limit
        The seconds that simplifying each formula may take.

    Returns
    -------
    list of Verdict
        One for each right side, in the order of the text, with its `name` and `line`. Beside "proved",
        "agrees" and "refuted", a verdict is "unread" if the right side could not be compared, and "skipped"
        if it is a special value or an approximation. Its `note` says why.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The manuscript must be given as a path, not {quoted(path)}.")
    time_limit = read_time_limit(time_limit)
    document = read_document(Path(path))
    theory = reference(resolve(model))
    found: list[tuple[Statement, bool] | Verdict] = []
    for piece in document:
        try:
            if piece.problem:
                raise InputError(piece.problem)
            if len(piece.tokens) > _MAX_TOKENS:
                raise InputError("The equation is too long. Is it never closed?")
            found += [(statement, piece.is_inline) for statement in statements(tidy(piece.tokens))]
        except InputError as error:
            found.append(_placed(Verdict("?", "unread", _sentence(str(error))), piece.tokens))
    vocabulary = with_abbreviations(theory.vocabulary, (item[0] for item in found if isinstance(item, tuple)))
    judge = _Judge(theory, vocabulary, time_limit)
    return [
        verdict
        for item in found
        for verdict in (judge.verdicts(*item) if isinstance(item, tuple) else [item])
    ]


@dataclass(frozen=True)
class _Judge:
    theory: Reference
    vocabulary: Vocabulary
    time_limit: float

    def verdicts(self, statement: Statement, is_inline: bool) -> Iterator[Verdict]:
        """Yield a verdict on each side that the statement equates with an order parameter."""
        sides = statement.sides
        subjects = [index for index, side in enumerate(sides) if self._head(side)]
        if not subjects:
            yield from self._near_miss(statement, is_inline)
            return
        place = subjects[0]
        name, arguments = self._head(sides[place]) or ("", ())
        for index, side in enumerate(sides):
            between = set(statement.relations[min(index, place) : max(index, place)])
            is_general = bool(arguments) or self._mentions_unknowns(side)
            is_implicit = index not in subjects and any(map(ORDER_PARAMETERS.__contains__, self._names(side)))
            if index == place or not between <= APPROXIMATIONS | {"="}:
                continue
            if is_inline and not (is_general or is_implicit):
                continue
            may_be_special = not is_general and (is_inline or not is_implicit)
            if between != {"="}:
                verdict = Verdict(name, "skipped", "It is an approximation or a limit.")
            else:
                verdict = self._compare(name, side, explain=not may_be_special)
            if verdict.verdict == "refuted" and may_be_special:
                unknowns = " or ".join(self.vocabulary.coordinates)
                note = (
                    f"It does not hold in general, but names no {unknowns}: it is taken for a special case."
                )
                verdict = Verdict(name, "skipped", note, given=verdict.given)
            elif verdict.verdict == "refuted" and statement.is_qualified:
                verdict = replace(verdict, note=f"{verdict.note} The condition after it was not applied.")
            yield _placed(verdict, [*sides[place], Token(f" {max(between)} "), *side])

    def _head(self, side: Sequence[Token]) -> tuple[str, tuple[str, ...]] | None:
        """Return the order parameter that a side consists of, and its arguments."""
        key, arguments = names.read_head(side) or ("", ())
        name = self.vocabulary.symbols.get(key)
        are_symbols = all(argument in self.vocabulary.symbols for argument in arguments)
        return (name, arguments) if name in ORDER_PARAMETERS and are_symbols else None

    def _compare(self, name: str, side: Sequence[Token], explain: bool) -> Verdict:
        try:
            found = readings(side, Context(self.vocabulary, latex=True, as_printed=True), self.theory)
            return compare_readings(name, found, self.theory, self.time_limit, explain)
        except (InputError, ConvergenceError) as error:
            return Verdict(name, "unread", _sentence(str(error)))

    def _near_miss(self, statement: Statement, is_inline: bool) -> Iterator[Verdict]:
        """List what looks like a definition, but has more than an order parameter on its left."""
        left, *others = statement.sides
        named = list(self._names(left))
        subject = next((name for name in named if name in ORDER_PARAMETERS), None)
        if subject is None or "=" not in statement.relations:
            return
        leads = not is_inline and named[0] == subject and text_at(left, 1) != "'"
        if leads or any(map(self._mentions_unknowns, statement.sides)):
            note = f"The left side is not {subject} alone, or with the theory's symbols as arguments."
            yield _placed(Verdict(subject, "unread", note), [*left, Token(" = "), *others[-1]])

    def _names(self, side: Sequence[Token]) -> Iterator[str]:
        """Yield the names in a side, as the theory calls them where it knows them."""
        symbols = self.vocabulary.symbols
        for index, token in enumerate(side):
            if names.is_name(token.text):
                key = names.read_name(side, index)[0]
                is_own = key in self.vocabulary.abbreviations
                yield key if is_own else symbols.get(key) or symbols.get(names.key_of(token.text), key)

    def _mentions_unknowns(self, side: Sequence[Token]) -> bool:
        """Tell whether a side names Δ0 or its partner, directly or through abbreviations."""
        named = set(self._names(side))
        pending = list(named)
        while pending:
            if abbreviation := self.vocabulary.abbreviations.get(pending.pop()):
                pending += (new := set(self._names(abbreviation.body)) - named)
                named |= new
        return any(name in self.vocabulary.coordinates or name.startswith("Delta") for name in named)


def _placed(verdict: Verdict, tokens: Sequence[Token]) -> Verdict:
    source = spell(tokens[:_MAX_SOURCE])
    return replace(verdict, source=source, file=tokens[0].file, line=tokens[0].line)


def _sentence(reason: str) -> str:
    return reason[:1].upper() + reason[1:] + "." * (not reason.endswith((".", "?")))
