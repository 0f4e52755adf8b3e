"""The symbols and functions that a manuscript defines for its own use, such as Δ± = Δ0 ± Δ1."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from dmft._core.errors import InputError
from verification._formula.names import Abbreviation, Vocabulary, function_named, read_head
from verification._formula.notation import Context, translate
from verification._formula.tokens import Token, spell
from verification._manuscript.statements import Statement

_MAX_CHAIN = 5  # how many abbreviations may rest on each other
_REDEFINABLE = (None, "Phi")  # authors differ on Φ, but not on erf


def with_abbreviations(vocabulary: Vocabulary, statements: Iterable[Statement]) -> Vocabulary:
    """Add every name that the manuscript defines readably, and in one way only."""
    candidates: dict[str, list[list[Abbreviation]]] = defaultdict(list)
    for statement in statements:
        if set(statement.relations) == {"="} and not statement.is_qualified:
            for left, *rights in _for_each_sign(statement.sides):
                head = read_head(left)
                if head and head[0] not in vocabulary.symbols and function_named(head[0]) in _REDEFINABLE:
                    candidates[head[0]].append([Abbreviation(head[1], tuple(right)) for right in rights])
    unique = {
        key: definitions[0]
        for key, definitions in candidates.items()
        if len({spell(definition[-1].body) for definition in definitions}) == 1
    }
    for _ in range(_MAX_CHAIN):
        found = {key: known for key, chain in unique.items() if (known := _first_readable(chain, vocabulary))}
        if not found:
            break
        unique = {key: chain for key, chain in unique.items() if key not in found}
        vocabulary = replace(vocabulary, abbreviations={**vocabulary.abbreviations, **found})
    return vocabulary


def _first_readable(chain: Sequence[Abbreviation], vocabulary: Vocabulary) -> Abbreviation | None:
    for abbreviation in chain:
        with suppress(InputError):
            context = Context(vocabulary, latex=True, as_printed=True)
            translate(abbreviation.body, context, dict.fromkeys(abbreviation.parameters, "1"))
            return abbreviation
    return None


def _for_each_sign(sides: list[list[Token]]) -> Iterator[list[list[Token]]]:
    if not any(token.text == "\\pm" for token in sides[0]):
        yield sides
        return
    for signs in ({"\\pm": "+", "\\mp": "-"}, {"\\pm": "-", "\\mp": "+"}):
        yield [[token._replace(text=signs.get(token.text, token.text)) for token in side] for side in sides]
