"""The Gaussian averages of the stationary state in erf and exp, as Eq. (C5) prints them."""

from dataclasses import dataclass

import sympy
from sympy import Expr, S, Symbol

from dmft._averages.gaussian import average
from dmft._theories.clipped.stationary import StationaryRelations
from dmft._theories.steps import CDF, PDF
from dmft._theories.symbols import fresh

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


def chart(relations: StationaryRelations) -> Chart:
    """Measure the state in standard deviations, from the middle of two bounds, Eq. (C2), or from one."""
    lower, upper = relations.parts.lower, relations.parts.upper
    if relations.open_side:
        scale = width = relations.r
        origin, direction = lower if relations.open_side > 0 else upper, relations.open_side
    else:
        scale, width = DELTA1, (upper - lower) / (2 * DELTA1)
        origin, direction = (lower + upper) / 2, 1
    low, high = (
        bound if bound.is_infinite else sympy.cancel((bound - origin) / width) - direction * DELTA0
        for bound in (lower, upper)
    )
    return Chart((DELTA0, scale), origin, direction, width, low, high)


def closed_forms(relations: StationaryRelations) -> dict[str, Expr]:
    """Return the order parameters as functions of the chart's unknowns."""
    parts, z, coords = relations.parts, relations.z, chart(relations)
    phi0, phi1 = average(S.One, z, high=coords.low), average(S.One, z, low=coords.high)
    phi = average(S.One, z, coords.low, coords.high)

    def moment(order: int) -> Expr:
        inside = average((coords.mean - parts.centre + coords.width * z) ** order, z, coords.low, coords.high)
        outside = sum(
            (bound - parts.centre) ** order * share
            for bound, share in ((parts.lower, phi0), (parts.upper, phi1))
            if not bound.is_infinite
        )
        return gathered(inside + outside)

    shift, q = moment(1), moment(2)
    v = sympy.sqrt(relations.noise).xreplace({relations.q: q}) / coords.width
    return {
        "m": parts.centre + shift,
        "q": q,
        "chi": relations.susceptibility.xreplace({relations.phi: phi, relations.v: v}),
        "phi": phi,
        "phi0": phi0 + phi1 if relations.open_side else phi0,  # with one bound, the share at that bound
        "phi1": S.Zero if relations.open_side else phi1,
        "variance": q - shift**2,
    }


def short_forms(relations: StationaryRelations) -> dict[Symbol, Expr]:
    """Return the shares, m and q by way of two moments that depend only on the number of bounds."""
    parts, z, coords = relations.parts, relations.z, chart(relations)
    # With one bound the moments are taken inwards from it, so z changes sign for an upper bound.
    low, high = (-DELTA0, S.Infinity) if relations.open_side else (coords.low, coords.high)
    phi0, phi1 = Symbol("phi0"), Symbol("phi1")
    edges, forms = {phi0: low}, {phi0: CDF(low)}
    if not relations.open_side:
        edges[phi1], forms[phi1] = high, CDF(-high)
    forms[relations.phi] = 1 - sum(edges)
    densities = {
        sympy.exp(-(t**2) / 2): sympy.sqrt(2 * S.Pi) * PDF(t)
        for t in (-edge if edge.could_extract_minus_sign() else edge for edge in edges.values())
    }
    first, second = (fresh(relations.model, name) for name in ("w_1", "w_2"))
    for order, moment in enumerate((first, second), 1):
        power = (DELTA0 + z) ** order
        whole = average(power, z)
        from_edges = gathered(average(power, z, low, high) - whole * average(S.One, z, low, high))
        outside = sympy.factor(sum(power.xreplace({z: edge}) * share for share, edge in edges.items()))
        forms[moment] = whole * relations.phi + from_edges.xreplace(densities) + outside
    offset, shift = coords.origin - parts.centre, coords.direction * coords.width * first
    forms[parts.m] = coords.origin + shift
    forms[relations.q] = offset**2 + 2 * offset * shift + coords.width**2 * second
    return forms


def gathered(expression: Expr) -> Expr:
    """Gather the terms of each erf and exp, and factor what multiplies it."""
    names = {function: sympy.Dummy() for function in sympy.ordered(expression.atoms(sympy.erf, sympy.exp))}
    collected = sympy.collect(sympy.expand(expression.xreplace(names)), list(names.values()), sympy.factor)
    return collected.xreplace({name: function for function, name in names.items()})
