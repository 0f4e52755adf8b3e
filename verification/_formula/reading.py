"""From tokens to SymPy expressions: one for each way in which the notation can be read."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, combinations, islice

import sympy

from dmft._core.errors import InputError
from dmft._core.expressions import parse
from dmft._core.text import quoted
from verification._formula.deadline import within
from verification._formula.functions import FUNCTIONS, INTEGRAL_SYMBOLS
from verification._formula.notation import Context, translate
from verification._formula.reference import Reference
from verification._formula.tokens import Token

_MAX_READINGS = 64
_SECONDS = 5


@dataclass(frozen=True)
class Reading:
    """An expression, and the choices that were made where its notation is ambiguous."""

    expression: sympy.Expr
    choices: tuple[str, ...] = ()


def readings(tokens: Sequence[Token], context: Context, theory: Reference) -> list[Reading]:
    """Return the readings of a formula, the usual one first. An InputError gives only the reason."""
    found: list[Reading] = []

    def read(context: Context) -> None:
        text = translate(tokens, context)
        try:
            expression = parse(text, {**theory.symbols, **INTEGRAL_SYMBOLS}, {**FUNCTIONS, "at": theory.at})
        except InputError as error:  # its message quotes the translation, which the user has never seen
            raise InputError(str(error).removeprefix(f"Cannot read {quoted(text)}: ")) from None
        if expression.has(*INTEGRAL_SYMBOLS.values(), sympy.oo, -sympy.oo):
            raise InputError("it is infinite.")
        found.append(Reading(expression, tuple(doubt[doubt in context.swapped] for doubt in context.doubts)))

    def read_all() -> None:
        read(context)
        for swapped in islice(_subsets(context.doubts), _MAX_READINGS - 1):
            with suppress(InputError):
                read(replace(context, swapped=frozenset(swapped), doubts=[], steps=0))

    try:
        within(_SECONDS, read_all)
    except (TimeoutError, RecursionError):
        if not found:
            raise InputError("it is too involved to read. Simplify it.") from None
    return found


def _subsets(doubts: Sequence[tuple[str, str]]) -> Iterator[tuple[tuple[str, str], ...]]:
    return chain.from_iterable(combinations(doubts, size) for size in range(1, len(doubts) + 1))
