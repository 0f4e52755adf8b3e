"""The response curve: every state that solves v = k - Γσ²φ/v at one σ and Γ, whatever μ it would need.

The half plane of the unclipped mean y and the width r is covered by straight lines, each labelled by a
number τ. The response equation has one root at most on each line, and a `ResponseNode` is that root. This
turns the search for fixed points into a search for the roots of the mean equation in τ.
"""

import math
from typing import NamedTuple

from dmft._numerics.roots import midpoint
from dmft._theories.base import Number
from dmft._theories.clipped.coefficients import Coefficients, Residuals, SearchProblem
from dmft._theories.clipped.regimes import is_noiseless, is_strongly_disordered, open_side, pinned_side

#: A march, or a search for stable states, gives up below this replicon.
PLAINLY_UNSTABLE = -1e-3
_TAU_AT_BOUND = 5.0  # the line that starts at a bound
_LINEAR_CELLS, _NONLINEAR_CELLS = 12, 96  # between two bounds; they resolve the model's field
_FAR = 1e3  # beyond this many sizes the field is taken to have no features, and the strides grow
_BY_FEATURE = 0.3  # the share of the way to a feature of the field that one stride covers
_SHEAR_STEP = 0.25
_MOST_STEPS = 400  # enough to halve any bracket down to rounding
_LARGEST_CORRECTION = 1e-3  # of r, for the last Newton step to be applied without a new evaluation


class ResponseNode(NamedTuple):
    """A state on the response curve. A `_rate` is a derivative in τ, and the rest is as in `Residuals`."""

    tau: Number
    shear: Number  # the tilt of the line τ = 0
    y: Number
    r: Number
    r_rate: Number
    line_rate: Number  # that of y at fixed r
    force: Number
    force_rate: Number
    shift: Number
    shift_rate: Number
    replicon: Number
    distance: Number
    rounding_growth: Number
    force_terms: Number
    feature_distance: Number
    error: Number  # relative, in r
    miss: Number  # 0, or if the line has no root, how far the equation is from holding


def evaluate(problem: SearchProblem, y: Number, r: Number) -> Residuals:
    """Evaluate the equations."""
    problem.values[0] = midpoint(y)
    problem.values[1] = midpoint(r)
    return Residuals(*problem.residuals(problem.values))


def shear_of(problem: SearchProblem) -> Number:
    """Return the tilt of the line τ = 0.

    Strong disorder tilts the curve over the bound that is nearer to the centre. The lines must tilt further,
    or they would miss it or cross it twice.
    """
    coeffs = problem.coeffs
    shear, side = 0 * coeffs.size, open_side(coeffs)
    if not is_strongly_disordered(coeffs) or coeffs.low == -coeffs.high:
        return shear
    if side == 0:
        if not (coeffs.memory > 0 or pinned_side(coeffs) != 0):
            return shear
        tilt = 1 + 2 * math.sqrt(math.log(1 + float(coeffs.sigma / coeffs.slope)))  # well past any tail
        return shear - tilt if -coeffs.low < coeffs.high else shear + tilt
    # With one bound, too much tilt would cross the curve's other flank. Find where it is just enough.
    r = (coeffs.size + coeffs.bias / coeffs.slope) / problem.tol.inner
    while (
        evaluate(problem, (shear + side * _SHEAR_STEP) * r, r).response > 0 and abs(shear) < problem.tol.reach
    ):
        shear = shear - side * _SHEAR_STEP
    return shear


def line(coeffs: Coefficients, shear: Number, tau: Number) -> tuple[Number, Number, Number, Number]:
    """Return the line y = origin + tilt r of `tau`, as origin, tilt, and the rate of each in τ.

    Towards a bound the lines fan out, so that a wide state keeps its Δ0. Lines of constant y would
    cross the stable states twice when Γ is near 1.
    """
    side, pivot = 1 if tau >= 0 else -1, 0 * tau
    if coeffs.low > 0:
        pivot = coeffs.low
    elif coeffs.high < 0:
        pivot = coeffs.high
    if side == open_side(coeffs):
        return pivot + tau * coeffs.size, shear, coeffs.size, 0.0
    to_bound = coeffs.high - pivot if side > 0 else pivot - coeffs.low
    rate = to_bound / (_TAU_AT_BOUND + max(-side * shear, 0 * tau))
    fan = 0.0 if is_noiseless(coeffs) else 1.0
    return pivot + tau * rate, shear + fan * tau, rate, fan


def typical_width(coeffs: Coefficients, distance: Number) -> Number:
    """Return the width of a population at this distance from the centre, with no Onsager reaction."""
    return coeffs.size if is_noiseless(coeffs) else (coeffs.sigma * distance + coeffs.bias) / coeffs.slope


def solve_node(problem: SearchProblem, shear: Number, tau: Number, guess: Number) -> ResponseNode:
    """Solve the response equation on one line, from a guess of r."""
    tau = midpoint(tau)
    origin, tilt, origin_rate, tilt_rate = line(problem.coeffs, shear, tau)
    at, found = _root_on_line(problem, origin, tilt, guess)
    line_rate = origin_rate + tilt_rate * at.r
    # Derivatives in r along the line.
    response_slope, force_slope = at.response_y * tilt + at.response_r, at.force_y * tilt + at.force_r
    step = r_rate = 0 * at.r
    error = 1 + step
    if found and response_slope < 0:
        r_rate = -at.response_y * line_rate / response_slope
        error = _response_rounding(problem, at) / (-response_slope * at.r)
        if abs(at.response) < -response_slope * at.r * _LARGEST_CORRECTION:
            step = -at.response / response_slope
        if abs(force_slope * step) > abs(at.force) / 2 + problem.coeffs.slope * at.r:
            step = 0 * at.r  # a field such as exp(m) is far from linear even over this step
    y_rate = line_rate + tilt * r_rate
    replicon = at.replicon if found else -1 + step
    miss = 0.0 if found else abs(at.response) / problem.coeffs.slope + problem.tol.eps
    return ResponseNode(
        tau=tau,
        shear=shear,
        y=at.y + tilt * step,
        r=at.r + step,
        r_rate=r_rate,
        line_rate=line_rate,
        force=at.force + force_slope * step,
        force_rate=at.force_y * y_rate + at.force_r * r_rate,
        shift=at.shift + (at.shift_y * tilt + at.shift_r) * step,
        shift_rate=at.shift_y * y_rate + at.shift_r * r_rate,
        replicon=replicon,
        distance=at.distance,
        rounding_growth=at.rounding_growth,
        force_terms=at.force_terms,
        feature_distance=at.feature_distance,
        error=error,
        miss=miss,
    )


def _response_rounding(problem: SearchProblem, at: Residuals) -> Number:
    return 4 * problem.tol.eps * problem.coeffs.slope * at.rounding_growth


def _root_on_line(problem: SearchProblem, origin: Number, tilt: Number, r: Number) -> tuple[Residuals, bool]:
    """Run Newton's method within a bracket. Return the last point tried, and whether it is a root."""
    coeffs, tol = problem.coeffs, problem.tol
    least = tol.eps * typical_width(coeffs, abs(origin) + coeffs.size * tol.inner)
    most = 4 * tol.widest * typical_width(coeffs, abs(origin) + coeffs.size)
    if open_side(coeffs) != 0:
        most = most / tol.inner  # nothing cancels with one bound, and a state can be far wider than its mean
    low, high, low_tried, high_tried = least, most, False, False
    r = min(r, most) if r > least else least
    for _ in range(_MOST_STEPS):
        at = evaluate(problem, origin + tilt * r, r)
        r, slope = at.r, at.response_y * tilt + at.response_r
        if (
            abs(at.response) <= _response_rounding(problem, at)
            or abs(at.response) < -slope * r * tol.converged
        ):
            return at, True
        if at.response > 0:
            low, low_tried = r, True
        else:
            high, high_tried = r, True
        if not high > low * (1 + 16 * tol.eps):
            break
        # The equation is nearly linear in 1/r. A step changes r by a factor of ten at most.
        if slope < 0:
            r = r / max(1 + at.response / (slope * r), 0.1)
        else:
            r = r / (0.1 if at.response > 0 else 10.0)
        if not low < r:
            r = (low * high) ** 0.5 if low_tried else least
        elif not r < high:
            r = (low * high) ** 0.5 if high_tried else most
    return at, low_tried and high_tried


def next_node(problem: SearchProblem, start: ResponseNode, tau: Number) -> ResponseNode:
    """Solve at `tau`, guessing that r follows the power of τ that it has at `start`."""
    r = start.r
    if tau * start.tau > 0:
        r = r * (tau / start.tau) ** max(-3.0, min(3.0, start.tau * start.r_rate / r))
    return solve_node(problem, start.shear, tau, r)


def tabulate(problem: SearchProblem, complete: bool, coarseness: float) -> list[ResponseNode]:
    """Return the curve in ascending τ. Unless `complete`, its unstable middle may be left out.

    The strides are `coarseness` times those that resolve every feature.
    """
    coeffs, shear = problem.coeffs, shear_of(problem)
    # Without noise nobody is past a bound, and neither is anybody when the bound is the centre.
    noiseless = is_noiseless(coeffs)
    if pinned_side(coeffs) > 0 or (noiseless and coeffs.high <= 0):
        return _march(problem, shear, -1, complete, coarseness)
    upper = _march(problem, shear, 1, complete, coarseness)[::-1]
    if coeffs.mirrored > 0 or pinned_side(coeffs) < 0 or (noiseless and coeffs.low >= 0):
        return upper
    return _march(problem, shear, -1, complete, coarseness) + upper


def _march(
    problem: SearchProblem, shear: Number, side: int, complete: bool, coarseness: float
) -> list[ResponseNode]:
    """March from far out on one side to the centre.

    A mirrored model grows less stable all the way in, so unless `complete` the march stops once unstable.
    """
    coeffs, tol = problem.coeffs, problem.tol
    if side == open_side(coeffs):
        tau = tol.inner**-2
        r = typical_width(coeffs, tau * coeffs.size)
    else:
        # Start where the tail inside the bound is lost in rounding.
        r = typical_width(coeffs, abs(coeffs.high if side > 0 else coeffs.low))
        _, _, rate, _ = line(coeffs, shear, side + 0 * shear)
        tails = 0 * r if is_noiseless(coeffs) else (tol.reach - _TAU_AT_BOUND) * r / (rate + r)
        tau = _TAU_AT_BOUND + max(-side * shear, 0 * r) + tails
    node = solve_node(problem, shear, side * tau, r)
    nodes = [node]
    while tau > tol.inner and (complete or coeffs.mirrored == 0 or not node.replicon < PLAINLY_UNSTABLE):
        stride, most_shift = _stride(problem, node, side), _BY_FEATURE * node.feature_distance
        if node.miss == 0 and most_shift < stride * abs(node.shift_rate):
            stride = max(most_shift / abs(node.shift_rate), 1e4 * tol.eps * tau)
        tau = tau - coarseness * stride
        if not tau > tol.inner:
            tau = tol.inner
        node = next_node(problem, node, side * tau)
        nodes.append(node)
    return nodes


def _stride(problem: SearchProblem, node: ResponseNode, side: int) -> Number:
    """Return a step in τ over which neither the tails nor the model's field can change much."""
    coeffs, tol, tau = problem.coeffs, problem.tol, abs(node.tau)
    cells, by_scale = _LINEAR_CELLS, tau
    if not coeffs.linear > 0:
        # A field can have its features at any small distance from the centre, as an Allee threshold does.
        cells, by_scale = _NONLINEAR_CELLS, tau * (0.4 if tau > 1 / _FAR**2 else 0.9)
    if side == open_side(coeffs):
        return tau * 0.75 if tau > _FAR else min(by_scale, max(tau * 3 / cells, 0.1 / cells))
    if node.miss > 0:
        return max(0.25, tau / 8)
    by_field = min(by_scale, coeffs.size / cells / node.line_rate)
    by_tails = node.r * max(0.5, node.distance / 4) / node.line_rate
    is_between_bounds = coeffs.low < node.y < coeffs.high
    if is_noiseless(coeffs) or (is_between_bounds and node.distance > tol.reach):
        return by_field
    if not is_between_bounds and node.distance > 2:
        return by_tails
    by_width = node.r / (4 * abs(node.r_rate) + tol.eps)
    return max(min(by_field, by_tails, by_width), tol.inner * node.r / node.line_rate)
