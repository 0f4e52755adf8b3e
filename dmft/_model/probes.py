"""Formulas in floats, to look for a counterexample. A value here can disprove a claim, never prove one."""

import math
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from dmft._core.expressions import Max, Min, softplus

Floats = NDArray[np.float64]
Values = Mapping[sympy.Symbol, Any]

PROBES = 8
#: The relative error allowed to each operation: thousands of roundings, so that no true zero is ruled out.
_SLACK = 1e-12


def _special(name: str) -> Callable[[Floats], Floats]:
    def function(argument: Floats) -> Floats:
        from scipy import special

        return getattr(special, name)(argument)

    return function


_FUNCTIONS: Mapping[type, Callable[..., Any]] = {
    **{getattr(sympy, name): getattr(np, name) for name in ("exp", "log", "sign")},
    **{getattr(sympy, name): getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    sympy.cot: lambda value: 1 / np.tan(value),
    sympy.atan: np.arctan,
    sympy.erf: _special("erf"),
    sympy.erfc: _special("erfc"),
    softplus: lambda value: np.logaddexp(0, value),
    sympy.Abs: np.abs,
    sympy.Heaviside: np.heaviside,
    sympy.Pow: np.power,
    sympy.Mul: lambda *factors: math.prod(factors),
    **dict.fromkeys((sympy.Max, Max), lambda *values: reduce(np.maximum, values)),
    **dict.fromkeys((sympy.Min, Min), lambda *values: reduce(np.minimum, values)),
}


def generic(index: int) -> Floats:
    """Return `PROBES` numbers between 0 and 1 that have no relation to those of another index."""
    return (np.arange(1, PROBES + 1) * math.sqrt(2 + math.pi * index) + math.e * index) % 1


def estimate(expression: sympy.Expr, values: Values) -> tuple[Floats, Floats]:
    """Return a formula's value, which is NaN where it is not real, and a generous estimate of its error."""
    with np.errstate(all="ignore"):
        return _estimate(expression, values)


def may_vanish(expression: sympy.Expr, values: Values) -> NDArray[np.bool_]:
    """Return where a formula is not visibly different from zero."""
    value, error = estimate(expression, values)
    return ~(np.abs(value) > error)


def _estimate(expression: sympy.Expr, values: Values) -> tuple[Any, Any]:
    if expression.is_Symbol:
        return values[expression], _SLACK * np.abs(values[expression])
    if expression.is_Atom:
        number = np.float64(float(expression) if expression.is_extended_real else math.nan)
        return number, 0.0 if expression.is_Integer else _SLACK * abs(number)
    arguments, errors = zip(*(_estimate(part, values) for part in expression.args), strict=True)
    if expression.is_Add:
        return sum(arguments), sum(errors) + _SLACK * sum(map(np.abs, arguments))
    function = _FUNCTIONS.get(expression.func, lambda *_: np.float64(math.nan))
    value = function(*arguments)
    error = _SLACK * np.abs(value)
    for i, step in enumerate(errors):
        error = error + np.abs(function(*arguments[:i], arguments[i] + step, *arguments[i + 1 :]) - value)
    return value, error
