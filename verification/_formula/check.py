"""`check`: one formula against the derivation."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

from dmft._core.edge import public
from dmft._core.errors import ConvergenceError, InputError
from dmft._core.expressions import MAX_LENGTH
from dmft._core.text import quoted, suggestion
from dmft._model.model import ModelLike, resolve
from verification._formula.claim import Assertion, Circumstances
from verification._formula.compare import TIME_LIMIT
from verification._formula.judge import Judge
from verification._formula.options import (
    NotationLike,
    fixed_parameters,
    read_notation,
    unknown_name,
    with_notation,
)
from verification._formula.reference import reference
from verification._formula.scope import NameScope
from verification._formula.verdict import Verdict
from verification._latex.markup import unbroken, without_markup
from verification._latex.names import key_of, read_head
from verification._latex.tokens import EQUALITIES, Token, split_at, tokenize

_DELIMITERS = ("\\[", "\\]", "\\(", "\\)")


@public
def check(
    name: str,
    formula: str,
    *,
    model: ModelLike = "opinion",
    time_limit: float = TIME_LIMIT,
    notation: NotationLike = None,
    mu: Any = None,
    sigma: Any = None,
    gamma: Any = None,
    parameters: Mapping[str, Any] | None = None,
) -> Verdict:
    """Compare a formula for an order parameter with the derived one.

    Parameters
    ----------
    name
        One of m, q, chi, phi, phi0, phi1 and variance; that of a group, such as m_prey; or a multiplier.
    formula
        Plain text or LaTeX, in Delta0 and Delta1 (Delta0 and width for a model with one bound) and the
        parameters. An order parameter in it stands for the derived one. It is never executed.
    model
        A built-in's name, the path of a model file, or a `Model`.
    time_limit
        The seconds that simplification may take. A proof that needs more gives "agrees".
    notation, mu, sigma, gamma, parameters
        Other names for the symbols, and values to fix, as for `check_latex`.

    Returns
    -------
    Verdict
        Its `verdict` is "proved", "agrees" or "refuted", or "conditional" if it needs a fixed value.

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
    fixed = fixed_parameters(theory, parameters, mu=mu, sigma=sigma, gamma=gamma)
    latex = any(mark in formula for mark in "\\{$")
    scope = replace(with_notation(NameScope.of(theory, latex=latex), read_notation(notation)), caveats={})
    key = _order_parameter(name, scope)
    try:
        tokens = without_markup(tokenize(formula.replace("\r\n", "\n").replace("\r", "\n"), latex=latex))
        tokens = scope.prepared(unbroken([token for token in tokens if token.text not in _DELIMITERS]))
        left = Token(f"\\{key}" if latex and len(key) > 1 else key)
        judge = Judge(
            Assertion([left], _right_side(tokens, key, scope), scope, Circumstances(fixed)), time_limit
        )
        if judge.usual.unknown:
            raise InputError(unknown_name(str(judge.usual.unknown[0]), theory))
    except InputError as error:
        raise InputError(f"Cannot read {quoted(formula)}: {error}") from None
    if (verdict := judge.formula()).verdict == "unread":
        raise ConvergenceError(verdict.note)
    return replace(verdict, source=formula)


def read_time_limit(seconds: object) -> float:
    """Return a time limit, or refuse it."""
    if isinstance(seconds, bool) or not isinstance(seconds, Real) or not 0 <= float(seconds) < math.inf:
        raise InputError(
            f"The time limit must be a finite number of seconds, from 0 up, not {quoted(seconds)}."
        )
    return min(float(seconds), 86_400)


def _order_parameter(name: object, scope: NameScope) -> str:
    """Return the key of an order parameter, in our notation or the user's."""
    if isinstance(name, str) and len(name) < 40:
        key = key_of("".join(token.text for token in tokenize(name) if token.text not in " {}$"))
        if key in scope.symbols and scope.symbols[key].has(*scope.theory.order.values()):
            return key
    raise InputError(
        f"There is no order parameter {quoted(name)}.{suggestion(name, scope.theory.order)} "
        f"Choose from {', '.join(scope.theory.order)}."
    )


def _right_side(tokens: list[Token], key: str, scope: NameScope) -> list[Token]:
    """Drop the left side of a formula that was pasted with it."""
    *left, right = split_at(tokens, EQUALITIES)
    if left:
        head, name = read_head(left[0]), scope.symbols[key]
        if len(left) > 1 or head is None or scope.symbols.get(head[0].key) != name:
            raise InputError(f"it is not of the form {name} = ... Give the right side alone.")
        if any(argument.key not in scope.symbols for argument in head[1]):
            raise InputError(
                f"the arguments of {name} must be symbols of the theory. Give the right side alone."
            )
    return list(right)
