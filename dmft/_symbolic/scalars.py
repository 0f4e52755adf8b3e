"""The names that generated code uses for single floats."""

import math
from collections.abc import Callable
from math import (
    acos,
    acosh,
    asin,
    asinh,
    atan,
    atanh,
    cos,
    cosh,
    erf,
    erfc,
    gamma,
    inf,
    log,
    nan,
    sin,
    sinh,
    sqrt,
    tan,
    tanh,
)
from math import pow as power
from types import FunctionType
from typing import Any

ROOT_HALF = math.sqrt(0.5)
PEAK = 1 / math.sqrt(2 * math.pi)


def exp(x: float) -> float:
    """Return the exponential, which overflows to infinity and does not raise."""
    return inf if x > 709.78 else math.exp(x)


def density(t: float) -> float:
    """Return the standard normal density."""
    return PEAK * math.exp(-0.5 * t * t)


def normal_weighted(t: float, factor: float) -> float:
    """Return `factor` times the normal density, or 0 where that vanishes."""
    weight = density(t)
    return 0.0 if weight == 0 else weight * factor


def tail0(t: float) -> float:
    """Return the standard normal distribution function."""
    return 0.5 * math.erfc(-ROOT_HALF * t)


def softplus(x: float) -> float:
    """Return log(1 + exp(x))."""
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


def real_root(x: float) -> float:
    """Return the real part of the square root."""
    return math.sqrt(max(x, 0.0))


def power_log(x: float, exponent: float, count: int) -> float:
    """Return x**exponent log(x)**count, with its limit at 0."""
    return 0.0 if x == 0 and exponent > 0 else power(x, exponent) * log(x) ** count


def choose(t: float, above: float, below: float) -> float:
    """Return one of two values by the sign of t."""
    if t > 0:
        return above
    return below if t <= 0 else nan


def quiet(evaluate: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Where Python's floats raise, run the same code on NumPy's, which give infinity or NaN."""

    def guarded(values: Any) -> Any:
        try:
            return evaluate(values)
        except (ArithmeticError, ValueError):
            from dmft._symbolic import arrays

            forgiving = FunctionType(evaluate.__code__, evaluate.__globals__ | vars(arrays))
            return arrays.in_floats(forgiving)(values)

    return guarded
