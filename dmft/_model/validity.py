"""What must hold of a model once its parameters have values."""

import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import lru_cache

import sympy

from dmft._core.errors import InputError
from dmft._model.symbolic import Symbolic

_SAMPLES = 1000
_ZERO = 1e-40


def check_values(model: Symbolic, values: Mapping[str, Fraction]) -> None:
    """Raise `InputError` unless the model belongs to the family at these values of its parameters."""
    numbers = {symbol: sympy.Rational(values[symbol.name]) for symbol in model.parameters}
    lower, upper = (
        bound if bound.is_infinite else _real(bound.xreplace(numbers), name)
        for name, bound in (("lower", model.lower), ("upper", model.upper))
    )
    if not lower < upper:
        raise InputError(f"The lower bound, {lower}, must be below the upper bound, {upper}.")
    if not (slope := _real(model.slope.xreplace(numbers), "The slope of the field")) > 0:
        raise InputError(f"The field must fall as x grows: in u(m) - k*x, k must be positive, not {slope}.")
    if (bias := _real(model.bias.xreplace(numbers), "bias")) < 0:
        raise InputError(f"The bias is a standard deviation: it must be 0 or more, not {bias}.")
    _real(model.centre.xreplace(numbers), "The constant in output")
    if model.drive.xreplace(numbers).has(sympy.zoo, sympy.nan, sympy.I):
        raise InputError("The field is not a finite real number. Look for a division by zero or a bad root.")
    _check_mobility(model.mobility.xreplace(numbers), model.x, lower, upper)


def _real(value: sympy.Expr, name: str) -> sympy.Expr:
    if not (value.is_Rational or value.evalf().is_real):
        raise InputError(f"{name} must be a finite real number, not {value}.")
    return value


@lru_cache(maxsize=256)
def _check_mobility(mobility: sympy.Expr, x: sympy.Symbol, lower: sympy.Expr, upper: sympy.Expr) -> None:
    for bound in (lower, upper):
        if bound.is_infinite:
            continue
        if _size_at(mobility, x, bound) != 0:
            raise InputError(
                f"The mobility {mobility} does not vanish at the bound x = {bound}, so x would cross it. "
                f"Give it a factor that is zero there."
            )
        if not 0 < _size_at(mobility.diff(x), x, bound) < math.inf:
            raise InputError(
                f"The mobility {mobility} must have a simple zero at x = {bound}: "
                "its slope there must be finite and not zero."
            )
    if not _positive_between(mobility, x, lower, upper):
        raise InputError(f"The mobility {mobility} must be finite and positive between {lower} and {upper}.")


def _size_at(function: sympy.Expr, x: sympy.Symbol, point: sympy.Expr) -> float:
    value = function.xreplace({x: point})
    if value.is_Rational:
        return float(abs(value))
    size = abs(value.evalf(50))
    if not size.is_finite:
        return math.inf
    return float(size) if size > _ZERO else 0.0


def _positive_between(mobility: sympy.Expr, x: sympy.Symbol, lower: sympy.Expr, upper: sympy.Expr) -> bool:
    def inside(fraction: sympy.Expr) -> sympy.Expr:
        if upper.is_infinite:
            return lower + fraction / (1 - fraction)
        return upper - fraction / (1 - fraction) if lower.is_infinite else lower + (upper - lower) * fraction

    ends = [None if bound.is_infinite else bound for bound in (lower, upper)]
    finite = [end for end in ends if end is not None]
    if all(end.is_Rational for end in finite) and mobility.is_rational_function(x):
        top, bottom = (sympy.Poly(part, x) for part in mobility.as_numer_denom())
        if all(part.domain.is_ZZ or part.domain.is_QQ for part in (top, bottom)):
            no_others = top.count_roots(*ends) == len(finite) and bottom.count_roots(*ends) == 0
            return bool(no_others and mobility.xreplace({x: inside(sympy.S.Half)}) > 0)
    # mpmath rather than floats, so that x*exp(-x) does not underflow to zero far out.
    return _positive_on_samples(sympy.lambdify(x, mobility.xreplace({x: inside(x)}), "mpmath"))


def _positive_on_samples(function: Callable[[float], float]) -> bool:
    """Test a function on (0, 1), and follow each dip and peak in case it is a double zero or pole."""
    from mpmath import log, mpf
    from scipy.optimize import minimize_scalar

    def height(point: float, sign: float = 1) -> float:
        value = function(mpf(point))
        if not value > 0:
            raise ArithmeticError
        return sign * float(log(value))

    points = [(1 - math.cos(math.pi * i / _SAMPLES)) / 2 for i in range(1, _SAMPLES)]
    try:
        heights = [height(point) for point in points]
        for i in range(1, len(points) - 1):
            for sign in (1, -1):
                rim = min(sign * heights[i - 1], sign * heights[i + 1])
                if sign * heights[i] < rim and 0.01 < points[i] < 0.99:
                    bracket = tuple(points[i - 1 : i + 2])
                    dip = minimize_scalar(height, bracket, args=(sign,), method="golden", tol=1e-14)
                    if dip.fun < rim - 25:
                        return False
    except (ArithmeticError, TypeError):  # comparing a complex value raises TypeError
        return False
    return True
