"""`check`: one formula against the derivation."""

from __future__ import annotations

import math
from dataclasses import replace
from numbers import Real

from dmft._core.errors import InputError
from dmft._core.expressions import MAX_LENGTH
from dmft._core.text import quoted, suggestion
from dmft._model.model import ModelLike, resolve
from verification._formula import names
from verification._formula.compare import TIME_LIMIT, compare_readings
from verification._formula.notation import Context
from verification._formula.reading import readings
from verification._formula.reference import Reference, reference
from verification._formula.tokens import Token, tidy, tokenize, unbroken
from verification._formula.verdict import Verdict

_DELIMITERS = ("\\[", "\\]", "\\(", "\\)")


def check(
    name: str,
    formula: str,
    *,
    model: ModelLike = "opinion",
    time_limit: float = TIME_LIMIT,
) -> Verdict:
    """Compare a formula for an order parameter with the derived one.

    Parameters
    ----------
    name
        One of m, q, chi, phi, phi0, phi1 and variance.
    formula
        Plain text or LaTeX, in Delta0 and Delta1 (Delta0 and width for a model with one bound) and the
        parameters. An order parameter in it stands for the derived one. It is never executed.
    model
        A built-in's name, the path of a model file, or a `Model`.
    time_limit
        The seconds that simplification may take. A proof that needs more gives "agrees".

    Returns
    -------
    Verdict
        Its `verdict` is "proved", "agrees" or "refuted".

    Raises
    ------
    InputError
        If the formula cannot be read, or is too long, too deep or too large.
    ConvergenceError
        If it can be neither refuted nor evaluated to fifty digits.
    """
    if not isinstance(formula, str):
        raise InputError(f"The formula must be text, such as '1 - phi0 - phi1', not {quoted(formula)}.")
    if len(formula) > MAX_LENGTH:
        raise InputError(
            f"The formula has {len(formula):,} characters; the limit is {MAX_LENGTH:,}. Shorten it."
        )
    time_limit = read_time_limit(time_limit)
    theory = reference(resolve(model))
    name = _order_parameter(name, theory)
    latex = any(mark in formula for mark in "\\{$")
    try:
        tokens = tidy(tokenize(formula.replace("\r\n", "\n").replace("\r", "\n"), latex=latex))
        right_side = _right_side([token for token in tokens if token.text not in _DELIMITERS], name, theory)
        found = readings(right_side, Context(theory.vocabulary, latex), theory)
    except InputError as error:
        raise InputError(f"Cannot read {quoted(formula)}: {error}") from None
    return replace(compare_readings(name, found, theory, time_limit), source=formula)


def read_time_limit(seconds: object) -> float:
    """Return a time limit, or refuse it."""
    if isinstance(seconds, bool) or not isinstance(seconds, Real) or not 0 <= float(seconds) < math.inf:
        raise InputError(
            f"The time limit must be a finite number of seconds, from 0 up, not {quoted(seconds)}."
        )
    return min(float(seconds), 86_400)


def _order_parameter(name: object, theory: Reference) -> str:
    if isinstance(name, str) and len(name) < 40:
        key = names.key_of("".join(token.text for token in tokenize(name) if token.text not in " {}$"))
        if (found := theory.vocabulary.symbols.get(key)) in names.ORDER_PARAMETERS:
            return str(found)
    raise InputError(
        f"There is no order parameter {quoted(name)}.{suggestion(name, names.ORDER_PARAMETERS)} "
        f"Choose from {', '.join(names.ORDER_PARAMETERS)}."
    )


def _right_side(tokens: list[Token], name: str, theory: Reference) -> list[Token]:
    """Drop the left side of a formula that was pasted with it."""
    *left, right = names.split_at(unbroken(tokens), ["="])
    if left:
        head = names.read_head(left[0])
        if len(left) > 1 or head is None or theory.vocabulary.symbols.get(head[0]) != name:
            raise InputError(f"it is not of the form {name} = ... Give the right side alone.")
        if any(argument not in theory.vocabulary.symbols for argument in head[1]):
            raise InputError(
                f"the arguments of {name} must be symbols of the theory. Give the right side alone."
            )
    return list(right)
