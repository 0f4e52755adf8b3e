"""Formulas cut at their kinks and jumps into pieces that are smooth."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import sympy
from sympy import Expr, S, Symbol

from dmft._symbolic.special import Choice, IfPositive, Jump, Magnitude


class Side(NamedTuple):
    """The region where t is positive, or else the region where it is not."""

    t: Expr
    positive: bool

    @property
    def inward(self) -> Expr:
        """What is positive within the region."""
        return self.t if self.positive else -self.t


def kinks(expression: Expr) -> Iterator[Expr]:
    """Yield each t at whose zeros an expression in real form is not smooth, after the kinks of that t."""
    if isinstance(expression, IfPositive):
        parts = expression.args[1:]
    elif isinstance(expression, Choice | Magnitude):
        yield from kinks(expression.args[0])
        yield expression.args[0]
        parts = expression.args[1:]
    else:
        parts = expression.args
    for part in parts:
        yield from kinks(part)


def on_side(expression: Expr, side: Side) -> Expr:
    """Return the smooth form that `expression` has on one side of a kink."""

    def resolved(part: Expr) -> Expr:
        if isinstance(part, Jump):
            return S.Zero
        positive = side.positive == (part.args[0] == side.t)
        if isinstance(part, Magnitude):
            return part.args[0] if positive else -part.args[0]
        return part.args[1 if positive else 2]

    return expression.replace(
        lambda part: isinstance(part, Choice | Magnitude | Jump) and part.args[0] in (side.t, -side.t),
        resolved,
    )


def smooth_pieces(
    expressions: Sequence[Expr], variables: set[Symbol]
) -> Iterator[tuple[tuple[Side, ...], Sequence[Expr]]]:
    """Yield the regions in which the expressions are smooth in `variables`, each with their forms there."""
    t = next((t for t in kinks(sympy.Tuple(*expressions)) if t.free_symbols & variables), None)
    if t is None:
        yield (), expressions
        return
    for side in (Side(t, True), Side(t, False)):
        for sides, piece in smooth_pieces([on_side(each, side) for each in expressions], variables):
            yield (side, *sides), piece


def unsplit(expression: Expr) -> Expr:
    """Return the same values, with each kink as an `IfPositive`, at which no average is split."""
    expression = expression.replace(Magnitude, lambda t: IfPositive(t, t, -t))
    return expression.replace(lambda part: isinstance(part, Choice), lambda part: IfPositive(*part.args))
