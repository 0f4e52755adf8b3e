"""Evaluating an expression in ball arithmetic, where a result that excludes zero is certainly not zero."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import reduce
from operator import add, mul

import sympy
from flint import acb, fmpq

from dmft._core.errors import InputError

_METHODS = frozenset({"exp", "log", "erf", "erfc", "sin", "cos", "tan", "sinh", "cosh", "tanh", "atan"})


class Evaluator:
    """Evaluates expressions at one point. A symbol may stand for an expression in the others."""

    def __init__(self, meanings: Mapping[sympy.Symbol, sympy.Expr]) -> None:
        self._meanings = meanings
        self._known: dict[sympy.Expr, acb] = {}

    def __call__(self, expression: sympy.Expr) -> acb:
        """Return a ball that holds the value."""
        if expression not in self._known:
            self._known[expression] = self._evaluate(expression)
        return self._known[expression]

    def _evaluate(self, expression: sympy.Expr) -> acb:
        if expression.is_Symbol:
            return self(self._meanings[expression])
        if expression.is_Rational:
            return acb(fmpq(expression.p, expression.q))
        if expression.is_Atom:
            constants = {sympy.pi: acb.pi(), sympy.E: acb(1).exp(), sympy.I: acb(0, 1)}
            return constants.get(expression, acb(math.nan))
        values = [self(argument) for argument in expression.args]
        if expression.is_Add or expression.is_Mul:
            return reduce(add if expression.is_Add else mul, values)
        if expression.is_Pow:
            if expression.exp.is_Rational and expression.exp.q == 2:
                return values[0].sqrt() ** expression.exp.p
            return values[0] ** (int(expression.exp) if expression.exp.is_Integer else values[1])
        name = type(expression).__name__
        if name == "Abs":
            return acb(abs(values[0]))
        if name == "sign":
            return values[0].sgn()
        if name not in _METHODS:
            raise InputError(f"Cannot evaluate {name}, which arises from the formula. Is the formula real?")
        return getattr(values[0], name)()


def decimal(ball: acb, digits: int = 20) -> str:
    """Return those of the first `digits` digits that are certain."""
    if not ball.is_finite():
        return "undefined"
    if not ball.imag.contains(0):
        return "not real"
    if ball.real.contains(0):
        return "0"
    certain = max(1, min(digits, int(ball.real.rel_accuracy_bits() * math.log10(2)) - 1))
    mantissa, _, exponent = ball.real.mid().str(certain, radius=False).partition("e")
    mantissa = mantissa.rstrip("0").rstrip(".") if "." in mantissa else mantissa
    return f"{mantissa}e{exponent}" if exponent else mantissa
