"""The features of a formula: where it can change faster than any fixed spacing of samples would show.

A polynomial has none. Any other function changes quickly only near where its argument is small, and that is
read from the innermost polynomials, as m = 0.7 is in exp(-((m - 0.7)/w)^2).
"""

from collections.abc import Collection
from typing import NamedTuple

import sympy
from sympy import Expr, S, Symbol

_ORDERS = 4  # of an argument's derivatives. One that is flatter is taken to be arbitrarily sharp
_TINY = S(10) ** -200


class Feature(NamedTuple):
    """A place, and the distance from it within which a formula changes. At a singular place that is 0."""

    centre: Expr
    width: Expr


def features(formula: Expr, variable: Symbol, constants: Collection[Symbol]) -> list[Feature]:
    """Return a formula's features in a variable, unless they lie at 0 or move with more than `constants`."""
    found = []
    for call in sympy.ordered(formula.atoms(sympy.Function, sympy.Pow, sympy.Max, sympy.Min)):
        if call.is_Pow and call.exp.is_Integer and call.exp > 0:
            continue
        for argument in call.args:
            # A power or a logarithm responds to the relative change of its argument.
            is_relative = isinstance(call, sympy.log) or (call.is_Pow and argument == call.base)
            for centre in _centres(argument, variable):
                width = _width(argument, variable, centre, is_relative=is_relative)
                found.append(Feature(centre, width))
    known = set(constants)
    return [
        each for each in dict.fromkeys(found) if each.centre != 0 and sympy.Tuple(*each).free_symbols <= known
    ]


def _centres(argument: Expr, variable: Symbol) -> list[Expr]:
    """Return the mean of the roots of each sum in an argument that is a polynomial in the variable."""
    centres = []
    for piece in sympy.ordered(argument.atoms(sympy.Add)):
        if (
            piece.has(variable)
            and piece.is_polynomial(variable)
            and (poly := piece.as_poly(variable)).degree() > 0
        ):
            first, second, *_ = poly.all_coeffs()
            centres.append(-second * first / _positive(poly.degree() * first**2))
    return centres


def _width(argument: Expr, variable: Symbol, centre: Expr, *, is_relative: bool) -> Expr:
    """Return how far from the centre the first term of the argument's series has changed it by 1."""
    term = argument.replace(sympy.Abs, lambda inner: inner)
    size = abs(term.xreplace({variable: centre})) if is_relative else S.One
    for order in range(1, _ORDERS + 1):
        term = term.diff(variable) / order
        if (rate := term.xreplace({variable: centre})) != 0:
            width = (size / _positive(abs(rate))) ** (S.One / order)
            return (
                S.Zero
                if width.has(S.NaN, S.ComplexInfinity, S.Infinity, sympy.DiracDelta, sympy.Heaviside)
                else width
            )
    return S.Zero


def _positive(divisor: Expr) -> Expr:
    """Keep a divisor that is not negative from 0, which a parameter could make it."""
    return divisor if divisor.is_number else divisor + _TINY
