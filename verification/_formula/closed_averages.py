"""Closed forms of averages over a standard normal variable, where they exist.

They exist for a polynomial times the exponential of a quadratic, on any interval, and for that times one
error function on the whole line. Kinks and steps with linear arguments cut the line into such intervals.
"""

from functools import lru_cache, reduce

import sympy
from sympy import Expr, S, Symbol

from dmft._averages.gaussian import partial_moment

_MAX_DEGREE = 24  # the closed form grows with its square
_MAX_KINKS = 8  # each can double the number of pieces


class _NoClosedForm(Exception):
    pass


def larger(*values: Expr) -> Expr:
    """Return the maximum, written with Abs."""
    return reduce(lambda x, y: (x + y + sympy.Abs(x - y)) / 2, values)


def smaller(*values: Expr) -> Expr:
    """Return the minimum, written with Abs."""
    return reduce(lambda x, y: (x + y - sympy.Abs(x - y)) / 2, values)


def step(x: Expr, at_zero: Expr = S.Zero) -> Expr:
    """Return the unit step, written with sign."""
    return (sympy.sign(x) + (1 - 2 * at_zero) * sympy.Abs(sympy.sign(x))) / 2 + at_zero


def with_plain_kinks(expression: Expr) -> Expr:
    """Write maxima, minima and steps with Abs and sign, so that nothing else need know other kinks."""
    return expression.replace(sympy.Max, larger).replace(sympy.Min, smaller).replace(sympy.Heaviside, step)


@lru_cache(maxsize=4096)
def closed_form(integrand: Expr, z: Symbol, low: Expr = -S.Infinity, high: Expr = S.Infinity) -> Expr | None:
    """Return the integral of `integrand` times the normal density, or None if no closed form is known."""
    integrand = with_plain_kinks(integrand)
    kinks = _kinks(integrand, z)
    try:
        if len(kinks) > _MAX_KINKS:
            return None
        if kinks and not _is_below(low, high):  # pieces are cut from left to right
            return _pieces(integrand, z, -S.Infinity, high) - _pieces(integrand, z, -S.Infinity, low)
        return _pieces(integrand, z, low, high)
    except _NoClosedForm:
        return None


def _kinks(integrand: Expr, z: Symbol) -> list[Expr]:
    """Return the arguments of the kinks in z, the innermost first."""
    arguments = {kink.args[0] for kink in integrand.atoms(sympy.Abs, sympy.sign) if kink.has(z)}
    return sorted(sympy.ordered(arguments), key=lambda argument: argument.count(sympy.Function))


def _pieces(integrand: Expr, z: Symbol, low: Expr, high: Expr) -> Expr:
    if low == high:
        return S.Zero
    inner = [argument for argument in _kinks(integrand, z) if not _kinks(argument, z)]
    if not inner:
        return _smooth(integrand, z, low, high)
    argument = inner[0]
    offset, slope = _coefficients(argument, z, 1)

    def where_sign_is(sign: Expr) -> Expr:
        return integrand.xreplace({sympy.Abs(argument, evaluate=False): sign * argument}).xreplace(
            {sympy.sign(argument, evaluate=False): sign}
        )

    if slope == 0:
        return _pieces(integrand.xreplace({argument: offset}), z, low, high)
    cut = _clamped(sympy.expand(-offset / slope), low, high)
    total = S.Zero
    for sign in (S.One, S.NegativeOne):
        if (weight := (1 + sign * sympy.sign(slope)) / 2) != 0:
            left, right = where_sign_is(-sign), where_sign_is(sign)
            total += weight * (_pieces(left, z, low, cut) + _pieces(right, z, cut, high))
    return total


def _is_below(first: Expr, second: Expr) -> bool:
    if first.is_infinite or second.is_infinite:
        return first == -S.Infinity or second == S.Infinity
    return bool(sympy.expand(second - first).is_nonnegative)


def _clamped(place: Expr, low: Expr, high: Expr) -> Expr:
    if _is_below(place, low) or _is_below(high, place):
        return low if _is_below(place, low) else high
    above = place if _is_below(low, place) else larger(low, place)
    return above if _is_below(place, high) else smaller(above, high)


def _coefficients(polynomial: Expr, z: Symbol, degree: int) -> list[Expr]:
    """Return the coefficients from the constant up, by Taylor's formula, which expands nothing."""
    if not polynomial.is_polynomial(z):
        raise _NoClosedForm
    found = []
    for order in range(degree + 1):
        found.append(polynomial.xreplace({z: S.Zero}) / sympy.factorial(order))
        polynomial = polynomial.diff(z)
    if sympy.expand(polynomial) != 0:
        raise _NoClosedForm
    return [S.Zero if sympy.expand(each) == 0 else each for each in found]


def _smooth(integrand: Expr, z: Symbol, low: Expr, high: Expr) -> Expr:
    return sympy.Add(*(_term(*key, factor, z, low, high) for key, factor in _terms(integrand, z).items()))


#: A term is z**power * exp(exponent) * erf(argument), where an argument of None stands for no erf.
_Shape = tuple[int, Expr, Expr | None]


def _terms(expression: Expr, z: Symbol) -> dict[_Shape, Expr]:
    """Multiply out in z alone, and return the factor of each shape."""
    if not expression.has(z):
        return {(0, S.Zero, None): expression}
    if expression == z:
        return {(1, S.Zero, None): S.One}
    if expression.is_Add:
        total: dict[_Shape, Expr] = {}
        for term in expression.args:
            for shape, factor in _terms(term, z).items():
                total[shape] = total.get(shape, S.Zero) + factor
        return {shape: factor for shape, factor in total.items() if factor != 0}
    if expression.is_Mul:
        return reduce(_product, (_terms(factor, z) for factor in expression.args))
    if isinstance(expression, sympy.exp):
        return {(0, expression.exp, None): S.One}
    if isinstance(expression, sympy.erf):
        return {(0, S.Zero, expression.args[0]): S.One}
    if isinstance(expression, sympy.erfc):
        return _terms(1 - sympy.erf(expression.args[0]), z)
    if isinstance(expression, sympy.sinh | sympy.cosh):
        return _terms(expression.rewrite(sympy.exp, deep=False), z)
    if expression.is_Pow and expression.exp.is_Integer and 0 < expression.exp <= _MAX_DEGREE:
        return reduce(_product, [_terms(expression.base, z)] * int(expression.exp))
    raise _NoClosedForm


def _product(first: dict[_Shape, Expr], second: dict[_Shape, Expr]) -> dict[_Shape, Expr]:
    total: dict[_Shape, Expr] = {}
    for (power, exponent, argument), factor in first.items():
        for (other_power, other_exponent, other_argument), other_factor in second.items():
            if (argument is not None and other_argument is not None) or power + other_power > _MAX_DEGREE:
                raise _NoClosedForm
            either = other_argument if argument is None else argument
            shape = (power + other_power, exponent + other_exponent, either)
            total[shape] = total.get(shape, S.Zero) + factor * other_factor
    return total


def _term(
    power: int, exponent: Expr, argument: Expr | None, factor: Expr, z: Symbol, low: Expr, high: Expr
) -> Expr:
    """Complete the square, which leaves another normal variable: z = mean + width u."""
    constant, linear, square = _coefficients(exponent, z, 2)
    sharpness = 1 - 2 * square
    if sharpness.is_nonpositive or not (argument is None or (low, high) == (-S.Infinity, S.Infinity)):
        raise _NoClosedForm
    mean, width = linear / sharpness, 1 / sympy.sqrt(sharpness)

    def moment(order: int) -> Expr:
        if argument is not None:
            return _erf_moment(order, argument.xreplace({z: mean + width * z}), z)
        return partial_moment(
            order, *(end if end.is_infinite else (end - mean) / width for end in (low, high))
        )

    weights = (sympy.binomial(power, k) * mean ** (power - k) * width**k for k in range(power + 1))
    moments = sympy.Add(*(weight * moment(order) for order, weight in enumerate(weights) if weight != 0))
    return factor * width * sympy.exp(constant + linear * mean / 2) * moments


def _erf_moment(order: int, argument: Expr, z: Symbol) -> Expr:
    """Return the average of z**order erf(argument). Integrating by parts lowers the order."""
    offset, slope = _coefficients(argument, z, 1)
    if order == 0:
        return sympy.erf(offset / sympy.sqrt(1 + 2 * slope**2))
    bell = _term(order - 1, -(argument**2), None, 2 * slope / sympy.sqrt(S.Pi), z, -S.Infinity, S.Infinity)
    return bell + ((order - 1) * _erf_moment(order - 2, argument, z) if order > 1 else 0)
