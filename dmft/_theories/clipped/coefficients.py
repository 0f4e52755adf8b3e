"""What the search for fixed points evaluates, and how closely it looks at each precision.

The search uses arithmetic and comparisons only. The same code then runs on floats, compiled by numba,
and on the midpoints of balls. That is why it writes a zero as `0 * x`, which has the type of x.
"""

import math
from typing import Any, NamedTuple

import sympy
from sympy import Expr, S

from dmft._model.features import features
from dmft._model.model import Model
from dmft._numerics.roots import midpoint
from dmft._symbolic.functions import Formulas, Function
from dmft._symbolic.program import Program
from dmft._symbolic.special import RealRoot, least_of
from dmft._theories.base import Number
from dmft._theories.clipped.moments import ClippedGaussian
from dmft._theories.clipped.stationary import StationaryRelations, stationary
from dmft._theories.process import MU, SIGMA

#: The generated functions take y, r, and from this place on the parameters, of which μ is the first.
FIRST_PARAMETER = 2
_FINEST = S(10) ** -7  # of the model's size: how closely the search passes a singular place of the field


class Coefficients(NamedTuple):
    """What is known at a point of parameter space before any solving. The last three are flags, 0 or 1."""

    low: Number  # the bounds, measured from the centre
    high: Number
    size: Number  # a typical distance in x
    slope: Number  # k
    sigma: Number
    bias: Number  # s
    offset: Number  # the force on a population at the centre
    outward_low: Number  # the outward force on a population that sits at each bound
    outward_high: Number
    memory: Number  # Γσ²
    consensus_replicon: Number
    consensus_longitudinal: Number
    consensus_discriminant: Number
    mirrored: Number
    balanced: Number
    linear: Number


class Residuals(NamedTuple):
    """The two equations at one (y, r), each with its derivatives in y and in r.

    The residual of the response equation is `response`, and that of the mean equation `force` + μ `shift`.
    """

    y: Number
    r: Number
    response: Number
    response_y: Number
    response_r: Number
    force: Number
    force_y: Number
    force_r: Number
    shift: Number  # m - c
    shift_y: Number
    shift_r: Number
    replicon: Number
    distance: Number  # of y from the nearer bound, in standard deviations
    rounding_growth: Number  # the factor by which the averages magnify rounding errors
    force_terms: Number  # the size of what is added up in `force`
    feature_distance: Number  # of the mean from the nearest feature of the field, plus that feature's width


class Tolerances(NamedTuple):
    """What one working precision can resolve. All but `reach` are relative."""

    eps: Number  # a rounding error
    reach: Number  # the number of standard deviations beyond which a tail is below `eps`
    inner: Number  # the smallest τ, which balances rounding against truncation
    tie: Number  # the distance from a boundary within which the side is in doubt
    bracketed: Number  # a root is close enough for Newton's method in both unknowns
    converged: Number  # a Newton step after which the next would be rounding
    trusted: Number  # the largest error of a state that is not in doubt
    near_miss: Number  # a line that misses the response curve by less might meet it at a larger width
    widest: Number  # the largest width, over the model's size; rounding grows as its square


class SearchProblem(NamedTuple):
    """A search at one point. `residuals` takes `values`, which has room for y and r before the parameters."""

    residuals: Function
    values: Any
    coeffs: Coefficients
    tol: Tolerances


def tolerances(eps: Number, bits: int) -> Tolerances:
    """Return the tolerances of a precision of `bits`, whose rounding error is `eps`."""
    return Tolerances(
        eps=eps,
        reach=math.sqrt(2 * math.log(2) * bits) + 1,
        inner=midpoint(eps ** (1 / 3)),
        tie=midpoint(eps**0.58),
        bracketed=midpoint(eps**0.3),
        converged=midpoint(eps**0.5) / 8,
        trusted=midpoint(eps**0.4),
        near_miss=midpoint(eps**0.12),
        widest=midpoint(eps**-0.16),
    )


FLOAT_TOLERANCES = tolerances(2.0**-52, 52)


def coefficient_formulas(model: Model) -> Formulas:
    """Return the fields of `Coefficients`. The inputs are those of `residual_formulas`, to share an array."""
    relations, parts = stationary(model), model.symbolic
    edges, discriminant = relations.edges, relations.consensus_discriminant
    fields = Coefficients(
        low=edges.get(-1, -S.Infinity),
        high=edges.get(1, S.Infinity),
        size=relations.size,
        slope=parts.slope,
        sigma=SIGMA,
        bias=parts.bias,
        offset=relations.offset,
        outward_low=relations.outward_force(-1) if -1 in edges else -parts.slope,
        outward_high=relations.outward_force(1) if 1 in edges else -parts.slope,
        memory=relations.process.memory,
        consensus_replicon=relations.marginal[relations.v] - relations.consensus_marginal_stiffness,
        consensus_longitudinal=relations.consensus_root(RealRoot(discriminant)) - relations.gain,
        consensus_discriminant=discriminant,
        mirrored=int(parts.mirrored),
        balanced=int(relations.is_balanced),
        linear=int(relations.is_linear),
    )
    return Formulas(Program(), (sympy.Dummy(), sympy.Dummy(), *relations.parameters), fields)


def residual_formulas(model: Model, noiseless: bool) -> Formulas:
    """Return the fields of `Residuals`, given y, r and the parameters."""
    relations, program = stationary(model), Program()
    y, r = sympy.Dummy(real=True), sympy.Dummy(real=True)
    if noiseless:
        # Everyone is at y. The width changes no result, and is pinned so that the search needs no other code.
        v = relations.stiffness.xreplace({SIGMA: S.Zero})
        response, shift = v * (1 - r / relations.size), y
        replicon, distance, rounding_growth, shift_rounding = S.One, S.Infinity, S.One, sympy.Abs(y)
    else:
        state = ClippedGaussian(relations, program, y, r)
        v, response, shift = state.v, state.response_residual, state.shift
        replicon, distance = state.replicon, state.distance
        # Between close bounds the moments are small differences of tails, and rounding grows with (r/size)².
        rounding_growth = S.One if relations.open_side else 1 + (r / relations.size) ** 2
        # The shift is rounded on the scale of the width, unless it is all in a tail beside the centre.
        shift_rounding = sympy.Abs(shift) + r * sympy.sqrt(state.phi)

    # The mean equation is linear in μ, so one table of states serves every μ.
    without_mu = {relations.v: v, relations.shift: shift, relations.y: y, MU: S.Zero}
    force = program.let(relations.mean_equation.xreplace(without_mu))
    terms = sum(sympy.Abs(term.xreplace(without_mu)) for term in sympy.Add.make_args(relations.mean_equation))
    force_terms = terms + sympy.Abs(relations.slope_in_mean.xreplace(without_mu)) * shift_rounding
    outputs = [y, r]
    for quantity in (response, force, shift):
        outputs += [quantity, program.diff(quantity, y), program.diff(quantity, r)]
    outputs += [replicon, distance, rounding_growth, force_terms, _feature_distance(relations, shift)]
    return Formulas(program, (y, r, *relations.parameters), outputs)


def _feature_distance(relations: StationaryRelations, shift: Expr) -> Expr:
    parts = relations.parts
    distances = [
        abs(parts.centre + shift - centre) + width + _FINEST * relations.size
        for centre, width in features(parts.drive, parts.m, parts.parameters)
    ]
    return least_of(distances) if distances else S.Infinity
