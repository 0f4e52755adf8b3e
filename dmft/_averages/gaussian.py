"""Averages over a standard normal variable."""

import sympy
from sympy import Expr, S, Symbol

from dmft._symbolic.special import Tail


def partial_moment(order: int, low: Expr, high: Expr) -> Expr:
    """Return the integral of z**order times the normal density from `low` to `high`, in erf and exp."""
    if order == 0:
        return (_erf(high) - _erf(low)) / 2

    def edge(z: Expr) -> Expr:
        return S.Zero if z.is_infinite else z ** (order - 1) * _density(z)

    by_parts = (order - 1) * partial_moment(order - 2, low, high) if order > 1 else 0
    return edge(low) - edge(high) + by_parts


def average(polynomial: Expr, z: Symbol, low: Expr = -S.Infinity, high: Expr = S.Infinity) -> Expr:
    """Return the part of the average of a polynomial in z that comes from `low` < z < `high`."""
    terms = sympy.Poly(polynomial, z).terms()
    return sympy.Add(*(factor * partial_moment(order, low, high) for (order,), factor in terms))


def tail_average(polynomial: Expr, excess: Symbol, t: Expr) -> Expr:
    """Return the part of the average of a polynomial in `excess` = t + z that comes from `excess` > 0."""
    return sympy.Add(
        *(factor * Tail(order, t) for (order,), factor in sympy.Poly(polynomial, excess).terms())
    )


def cumulant(exponent: Expr, normals: tuple[Symbol, ...]) -> Expr:
    """Return log <exp(exponent)> for an exponent linear in independent normal variables."""
    constant = exponent.xreplace(dict.fromkeys(normals, S.Zero))
    return sympy.expand(constant + sum(exponent.diff(normal) ** 2 for normal in normals) / 2)


# SymPy leaves the sign inside both functions. Taking it out gives each of them one spelling.
def _erf(z: Expr) -> Expr:
    return -_erf(-z) if z.could_extract_minus_sign() else sympy.erf(z / sympy.sqrt(2))


def _density(z: Expr) -> Expr:
    return _density(-z) if z.could_extract_minus_sign() else sympy.exp(-(z**2) / 2) / sympy.sqrt(2 * S.Pi)
