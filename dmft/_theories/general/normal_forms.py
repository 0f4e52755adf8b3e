"""Each unbounded or singular distribution as a rising function of a standard normal variable t.

The quantiles of the gamma and beta distributions have no closed form. An elementary function that is close to
them takes their place, and a weight makes up the difference exactly. Both are analytic, so a singular density
or a heavy tail costs the quadrature nothing, and t still tells how rare a value is.
"""

from typing import NamedTuple

import sympy
from sympy import Expr, S, Symbol

from dmft._model.distributions import Distribution
from dmft._symbolic.program import Program
from dmft._symbolic.special import EitherForm


class NormalForm(NamedTuple):
    """The average of f is that of f(`value`) times `weight` over t, divided by that of `weight`."""

    value: Expr
    weight: Expr = S.One


class _GammaQuantile(NamedTuple):
    """A gamma variable over its mean, the logarithm u of that, and du/dt."""

    ratio: Expr
    log: Expr
    slope: Expr


def normal_form(program: Program, distribution: Distribution, t: Symbol) -> NormalForm:
    """Return a distribution other than `uniform` and `choice`, in steps of `program`."""
    match distribution.kind, distribution.arguments:
        case "normal", (mean, sd):
            return NormalForm(mean + sd * t)
        case "lognormal", (mean, sd):
            return NormalForm(sympy.exp(mean + sd * t))
        case "gamma", (shape, scale):
            return _gamma(program, shape, scale, t)
        case "exponential", (mean,):
            return _gamma(program, S.One, mean, t)
        case "pareto", (shape, low):
            log, weight = _gamma(program, S.One, 1 / shape, t)
            return NormalForm(low * sympy.exp(log), weight)
    return _beta(program, *distribution.arguments, t=t)


def _gamma(program: Program, shape: Expr, scale: Expr, t: Symbol) -> NormalForm:
    ratio, log, slope = _gamma_quantile(program, shape, t)
    return NormalForm(
        shape * scale * ratio, slope * sympy.exp(t**2 / 2 + shape * program.let(1 + log - ratio))
    )


def _beta(program: Program, a: Expr, b: Expr, *, t: Symbol) -> NormalForm:
    """Take the share of a rising gamma variable in its sum with a falling one."""
    rising, falling = _gamma_quantile(program, a, t), _gamma_quantile(program, b, -t)
    total = program.let((a * rising.ratio + b * falling.ratio) / (a + b))
    log_density = a * rising.log + b * falling.log - (a + b) * sympy.log(total)
    weight = (rising.slope + falling.slope) * sympy.exp(t**2 / 2 + log_density)
    return NormalForm(a * rising.ratio / ((a + b) * total), weight)


def _gamma_quantile(program: Program, shape: Expr, t: Expr) -> _GammaQuantile:
    """Nearly solve shape (exp(u) - 1 - u) = t²/2, which would make the density of u that of t.

    The numbers match that to within 4% at t = 0, to second order, and in both tails.
    """
    let = program.let
    pace = let(sympy.sqrt(2 / (3 * shape)))
    s = let(pace * t)
    root = let(sympy.sqrt(4 + s**2))
    ramp = let(EitherForm(s, (root + s) / 2, 2 / (root - s)))  # s far above 0, and -1/s far below
    bend = let(1 / ramp - 3 / (4 * ramp**2) - S.One / 4)
    return _GammaQuantile(
        let(ramp**2 * sympy.exp(bend)),
        let(2 * sympy.log(ramp) + bend),
        let(pace * (2 - 1 / ramp + 3 / (2 * ramp**2)) / root),
    )
