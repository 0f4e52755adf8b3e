"""The functions that a formula may call, beyond the elementary ones."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import sympy

from dmft._core.errors import InputError

_MAX_MOMENT = 12
_Z, _DZ, _INFINITY = sympy.symbols("z dz infinity", real=True, cls=sympy.Dummy)
INTEGRAL_SYMBOLS: Mapping[str, sympy.Expr] = {"_z": _Z, "_dz": _DZ, "_infinity": _INFINITY}


def normal_density(x: sympy.Expr) -> sympy.Expr:
    """Return the density of the standard normal distribution."""
    return sympy.exp(-(x**2) / 2) / sympy.sqrt(2 * sympy.pi)


def normal_distribution(x: sympy.Expr) -> sympy.Expr:
    """Return Φ, the standard normal distribution function."""
    return (1 + sympy.erf(x / sympy.sqrt(2))) / 2


def gaussian_integral(integrand: sympy.Expr, low: sympy.Expr, high: sympy.Expr) -> sympy.Expr:
    """Integrate a polynomial times the standard normal density."""
    weight = sympy.powsimp(sympy.factor_terms(integrand / _DZ) / normal_density(_Z))
    weight = weight.replace(sympy.exp, lambda exponent: sympy.exp(sympy.expand(exponent)))
    if weight.has(_DZ) or not weight.is_polynomial(_Z):
        raise InputError("an integral is not that of a polynomial times the standard normal density.")
    total = sympy.S.Zero
    for power in range(_MAX_MOMENT + 1):  # Taylor's formula, which expands nothing
        coefficient = weight.subs(_Z, 0) / sympy.factorial(power)
        total += coefficient * (_moment_below(high, power) - _moment_below(low, power))
        if (weight := weight.diff(_Z)) == 0:
            return total
    raise InputError(f"an integrand has a degree above {_MAX_MOMENT}.")


def _moment_below(limit: sympy.Expr, power: int) -> sympy.Expr:
    """Return the integral of z^power times the normal density up to `limit`."""
    if limit == -_INFINITY:
        return sympy.S.Zero
    if limit == _INFINITY:
        return sympy.S.Zero if power % 2 else sympy.factorial2(power - 1)
    if limit.has(_INFINITY):
        raise InputError("a limit of an integral does arithmetic with infinity.")
    if power == 0:
        return normal_distribution(limit)
    lower_moment = (power - 1) * _moment_below(limit, power - 2) if power > 1 else 0
    return lower_moment - limit ** (power - 1) * normal_density(limit)


# Kinks and steps are written with Abs and sign alone, so that proofs and evaluation need know no others.
FUNCTIONS: Mapping[str, Callable[..., sympy.Expr]] = {
    "Phi": normal_distribution,
    "npdf": normal_density,
    "integral": gaussian_integral,
    "abs": lambda x: sympy.Abs(x),
    "sign": lambda x: sympy.sign(x),
    "max": lambda x, y: (x + y + sympy.Abs(x - y)) / 2,
    "min": lambda x, y: (x + y - sympy.Abs(x - y)) / 2,
    "Theta": lambda x: (sympy.sign(x) + sympy.Abs(sympy.sign(x))) / 2,
}
