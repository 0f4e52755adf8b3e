"""The Gaussian averages of the stationary state in erf and exp, as a paper would print them."""

from dataclasses import dataclass

import sympy
from sympy import Expr, S, Symbol

from dmft._averages.gaussian import average
from dmft._theories.clipped.stationary import StationaryRelations
from dmft._theories.process import fresh
from dmft._theories.steps import CDF, PDF

DELTA0 = Symbol("Delta0", real=True)
DELTA1 = Symbol("Delta1", positive=True)


@dataclass(frozen=True)
class Chart:
    """The unclipped state is `mean` + `width` z, and is a moderate's for `low` < z < `high`."""

    unknowns: tuple[Symbol, Symbol]
    origin: Expr
    direction: int
    width: Expr
    low: Expr
    high: Expr

    @property
    def mean(self) -> Expr:
        """The unclipped mean, which lies Δ0 widths from `origin`."""
        return self.origin + self.direction * DELTA0 * self.width


def chart(theory: StationaryRelations) -> Chart:
    """Measure the state in standard deviations, from the middle of two bounds or inwards from one."""
    lower, upper = theory.parts.lower, theory.parts.upper
    if theory.outward:
        scale = width = theory.r
        origin, direction = lower if theory.outward > 0 else upper, theory.outward
    else:
        scale, width = DELTA1, (upper - lower) / (2 * DELTA1)
        origin, direction = (lower + upper) / 2, 1
    low, high = (
        bound if bound.is_infinite else sympy.cancel((bound - origin) / width) - direction * DELTA0
        for bound in (lower, upper)
    )
    return Chart((DELTA0, scale), origin, direction, width, low, high)


def closed_forms(theory: StationaryRelations) -> dict[str, Expr]:
    """Return the order parameters as functions of the chart's unknowns."""
    parts, z, at = theory.parts, theory.z, chart(theory)
    phi0, phi1 = average(S.One, z, high=at.low), average(S.One, z, low=at.high)
    phi = average(S.One, z, at.low, at.high)

    def moment(order: int) -> Expr:
        inside = average((at.mean - parts.centre + at.width * z) ** order, z, at.low, at.high)
        outside = sum(
            (bound - parts.centre) ** order * share
            for bound, share in ((parts.lower, phi0), (parts.upper, phi1))
            if not bound.is_infinite
        )
        return gathered(inside + outside)

    shift, q = moment(1), moment(2)
    v = sympy.sqrt(theory.noise).xreplace({theory.q: q}) / at.width
    return {
        "m": parts.centre + shift,
        "q": q,
        "chi": theory.response.xreplace({theory.phi: phi, theory.v: v}),
        "phi": phi,
        "phi0": phi0 + phi1 if theory.outward else phi0,  # with one bound, the share at that bound
        "phi1": S.Zero if theory.outward else phi1,
        "variance": q - shift**2,
    }


def short_forms(theory: StationaryRelations) -> dict[Symbol, Expr]:
    """Return the shares, m and q by way of two moments that depend only on the number of bounds."""
    parts, z, at = theory.parts, theory.z, chart(theory)
    # With one bound the moments are taken inwards from it, so z changes sign for an upper bound.
    low, high = (-DELTA0, S.Infinity) if theory.outward else (at.low, at.high)
    edges = {Symbol("phi0"): low} | ({} if theory.outward else {Symbol("phi1"): high})
    forms = {share: CDF(sign * edge) for (share, edge), sign in zip(edges.items(), (1, -1), strict=False)}
    forms[theory.phi] = 1 - sum(edges)
    densities = {
        sympy.exp(-(t**2) / 2): sympy.sqrt(2 * S.Pi) * PDF(t)
        for t in (-edge if edge.could_extract_minus_sign() else edge for edge in edges.values())
    }
    first, second = (fresh(theory.model, name) for name in ("w_1", "w_2"))
    for order, moment in enumerate((first, second), 1):
        power = (DELTA0 + z) ** order
        whole = average(power, z)
        from_edges = gathered(average(power, z, low, high) - whole * average(S.One, z, low, high))
        outside = sympy.factor(sum(power.xreplace({z: edge}) * share for share, edge in edges.items()))
        forms[moment] = whole * theory.phi + from_edges.xreplace(densities) + outside
    offset, shift = at.origin - parts.centre, at.direction * at.width * first
    forms[parts.m] = at.origin + shift
    forms[theory.q] = offset**2 + 2 * offset * shift + at.width**2 * second
    return forms


def gathered(expression: Expr) -> Expr:
    """Gather the terms of each erf and exp, and factor what multiplies it."""
    names = {function: sympy.Dummy() for function in sympy.ordered(expression.atoms(sympy.erf, sympy.exp))}
    collected = sympy.collect(sympy.expand(expression.xreplace(names)), list(names.values()), sympy.factor)
    return collected.xreplace({name: function for function, name in names.items()})
