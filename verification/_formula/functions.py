"""The functions that a formula may call, and its integrals."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import lru_cache

import sympy
from sympy import Expr, S, Symbol

from dmft._averages.nodes import NormalAverage, UniformAverage
from dmft._core import expressions
from dmft._core.errors import InputError
from dmft._core.text import quoted
from verification._formula.closed_averages import closed_form, larger, smaller, step

MAX_COUNT = 40  # of the terms of a sum, and of what a factorial or an index counts


def normal_density(x: Expr) -> Expr:
    """Return the density of the standard normal distribution."""
    return sympy.exp(-(x**2) / 2) / sympy.sqrt(2 * sympy.pi)


def normal_distribution(x: Expr) -> Expr:
    """Return Φ, the standard normal distribution function."""
    return (1 + sympy.erf(x / sympy.sqrt(2))) / 2


# Kinks and steps are written with Abs and sign alone, so that proofs and evaluation need know no others.
_OWN: Mapping[str, Callable[..., Expr]] = {
    "Phi": normal_distribution,
    "npdf": normal_density,
    "Theta": lambda x: step(x),
    "delta": lambda x: sympy.DiracDelta(x),
    "abs": lambda x: sympy.Abs(x),
    "sign": lambda x: sympy.sign(x),
    "max": lambda x, y, *more: larger(x, y, *more),
    "min": lambda x, y, *more: smaller(x, y, *more),
    "relu": lambda x: larger(x, S.Zero),
    "clip": lambda x, low, high: larger(low, smaller(x, high)),
    "sech": lambda x: 1 / sympy.cosh(x),
    "coth": lambda x: 1 / sympy.tanh(x),
    "cot": lambda x: 1 / sympy.tan(x),
    **{name: getattr(sympy, name) for name in ("asin", "acos", "asinh", "atanh")},
}


@lru_cache(maxsize=4096)
def guarded(template: str, *values: Expr) -> Expr:
    """Work out a template such as a0^a1, within the limits that every formula of a user's has."""
    try:
        return expressions.parse(template, {f"a{place}": value for place, value in enumerate(values)}, _OWN)
    except InputError as error:  # its message quotes the template, which the user has never seen
        raise InputError(str(error).removeprefix(f"Cannot read {quoted(template)}: ")) from None


def call(function: str, *arguments: Expr) -> Expr:
    """Apply the function of this name."""
    if function not in _OWN and function not in expressions.FUNCTIONS:
        raise InputError(f"it holds {function}, which the theory's formulas do not.")
    return guarded(f"{function}({','.join(f'a{place}' for place in range(len(arguments)))})", *arguments)


@lru_cache(maxsize=1024)
def gaussian_average(integrand: Expr, z: Symbol, low: Expr = -S.Infinity, high: Expr = S.Infinity) -> Expr:
    """Integrate with the standard normal measure: in closed form, or else as an `Average`."""
    if low == S.Infinity or high == -S.Infinity:
        return S.Zero if low == high else -gaussian_average(integrand, z, high, low)
    if spikes := [spike for spike in integrand.atoms(sympy.DiracDelta) if spike.has(z)]:
        return _with_spike(integrand, next(sympy.ordered(spikes)), z, low, high)
    factor, integrand = integrand.as_independent(z, as_Add=False)
    if (form := closed_form(integrand, z, low, high)) is not None:
        return factor * form
    if integrand.has(NormalAverage):
        raise InputError("it holds a double integral with no closed form.")
    backwards = S.Zero if low.is_infinite or high.is_infinite else NormalAverage(integrand, z, high, low)
    return factor * (NormalAverage(integrand, z, low, high) - backwards)


def _with_spike(integrand: Expr, spike: Expr, z: Symbol, low: Expr, high: Expr) -> Expr:
    """Integrate what is linear in one δ function of a linear argument."""
    mark, slope = sympy.Dummy(), spike.args[0].diff(z)
    weight = integrand.xreplace({spike: mark}).diff(mark)
    if len(spike.args) > 1 or slope.has(z) or weight.has(mark, sympy.DiracDelta, sympy.sign):
        raise InputError("it holds a δ function that cannot be integrated.")
    place = -spike.args[0].xreplace({z: S.Zero}) / slope
    inside = sympy.Mul(*(step(gap) for gap in (place - low, high - place) if not gap.has(S.Infinity)))
    rest = gaussian_average(integrand.xreplace({spike: S.Zero}), z, low, high)
    return rest + inside * (weight * normal_density(z)).xreplace({z: place}) / sympy.Abs(slope)


def integral(integrand: Expr, z: Symbol, low: Expr, high: Expr, *, may_be_plain: bool) -> Expr:
    """Integrate what holds a Gaussian of any mean and width as a factor, or anything over a finite range."""
    factors = sympy.Mul.make_args(sympy.factor_terms(integrand) if integrand.is_Add else integrand)
    bells = [each for each in factors if isinstance(each, sympy.exp) and each.exp.is_polynomial(z)]
    exponent = sympy.Add(*(bell.exp for bell in bells))
    curvature = sympy.factor_terms(sympy.expand(exponent.diff(z, 2), deep=False))
    is_finite = not (low.is_infinite or high.is_infinite or integrand.has(NormalAverage, sympy.DiracDelta))
    if (
        may_be_plain
        and is_finite
        and (curvature == 0 or len(bells) < sum(each.has(sympy.exp) for each in factors))
    ):
        return UniformAverage(integrand, z, low, high) - UniformAverage(integrand, z, high, low)
    if curvature == 0 or curvature.has(z) or curvature.is_positive:
        if (form := closed_form(integrand / normal_density(z), z, low, high)) is None:
            raise InputError("an integral has no normal density in it.")
        return form
    mean, width = -exponent.diff(z).xreplace({z: S.Zero}) / curvature, 1 / sympy.sqrt(-curvature)
    rest = sympy.Mul(*(each for each in factors if each not in bells)).xreplace({z: mean + width * z})
    ends = (end if end.is_infinite else (end - mean) / width for end in (low, high))
    height = sympy.exp(sympy.expand(exponent.xreplace({z: mean})))
    return height * width * sympy.sqrt(2 * sympy.pi) * gaussian_average(rest, z, *ends)
