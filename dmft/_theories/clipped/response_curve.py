"""The column: every state that solves the response equation at one σ and Γ, whatever μ it would need.

The half plane of the unclipped mean y and the width r is covered by straight lines, each labelled by
a number τ. The response equation has one root at most on each line, and a `ResponseNode` is that root.
This turns the search for fixed points into a search for the roots of the mean equation in τ.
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
    """A state of the column, with rates of change in τ. If its line has no root, `miss` is not zero."""

    tau: Number
    shear: Number  # that of the column's lines
    y: Number
    r: Number
    r_rate: Number
    stretch: Number  # the rate of y at fixed r
    base: Number
    base_rate: Number
    shift: Number
    shift_rate: Number
    replicon: Number
    distance: Number
    growth: Number
    terms: Number
    room: Number
    error: Number  # relative, in r
    miss: Number


def evaluate(p: SearchProblem, y: Number, r: Number) -> Residuals:
    """Evaluate the equations."""
    p.values[0] = midpoint(y)
    p.values[1] = midpoint(r)
    return Residuals(*p.local(p.values))


def shear_of(p: SearchProblem) -> Number:
    """Return the tilt of the line τ = 0.

    Strong disorder makes the column lean over the bound nearer to the centre. The lines must lean further,
    or they would miss it or cross it twice.
    """
    s, shear = p.s, 0 * p.s.size
    if not is_strongly_disordered(s) or s.low == -s.high:
        return shear
    side = open_side(s)
    if side == 0:
        needed = s.memory > 0 or pinned_side(s) != 0
        lean = 1 + 2 * math.sqrt(math.log(1 + float(s.sigma / s.slope)))  # well past the tail that matters
        return shear + (0.0 if not needed else -lean if -s.low < s.high else lean)
    # With one bound, too much lean would cross the column's other flank. Find where it is just enough.
    r = (s.size + s.bias / s.slope) / p.t.inner
    while evaluate(p, (shear + side * _SHEAR_STEP) * r, r).response > 0 and abs(shear) < p.t.reach:
        shear = shear - side * _SHEAR_STEP
    return shear


def line(s: Coefficients, shear: Number, tau: Number) -> tuple[Number, Number, Number, Number]:
    """Return the line y = origin + tilt r of `tau`, as origin, tilt, and the rate of each in τ.

    Towards a bound the lines fan out, so that a wide state keeps its Δ0. Lines of constant y would
    cross the stable states twice when Γ is near 1.
    """
    side = 1 if tau >= 0 else -1
    pivot = s.low if s.low > 0 else s.high if s.high < 0 else 0 * tau
    if side == open_side(s):
        return pivot + tau * s.size, shear, s.size, 0.0
    rate = ((s.high - pivot) if side > 0 else (pivot - s.low)) / (_TAU_AT_BOUND + max(-side * shear, 0 * tau))
    fan = 0.0 if is_noiseless(s) else 1.0
    return pivot + tau * rate, shear + fan * tau, rate, fan


def typical_width(s: Coefficients, distance: Number) -> Number:
    """Return the width of a population at this distance from the centre, without the others' response."""
    return s.size if is_noiseless(s) else (s.sigma * distance + s.bias) / s.slope


def solve_node(p: SearchProblem, shear: Number, tau: Number, guess: Number) -> ResponseNode:
    """Solve the response equation on one line, from a guess of r."""
    tau = midpoint(tau)
    origin, tilt, origin_rate, tilt_rate = line(p.s, shear, tau)
    f, found = _root_on_line(p, origin, tilt, guess)
    slope, stretch = f.response_y * tilt + f.response_r, origin_rate + tilt_rate * f.r
    step = r_rate = 0 * f.r
    error = 1 + step
    if found and slope < 0:
        r_rate, error = -f.response_y * stretch / slope, _response_noise(p, f) / (-slope * f.r)
        if abs(f.response) < -slope * f.r * _LARGEST_CORRECTION:
            step = -f.response / slope
        if abs((f.base_y * tilt + f.base_r) * step) > abs(f.base) / 2 + p.s.slope * f.r:
            step = 0 * f.r  # a field such as exp(m) is far from linear even over this step
    y_rate = stretch + tilt * r_rate
    return ResponseNode(
        tau,
        shear,
        f.y + tilt * step,
        f.r + step,
        r_rate,
        stretch,
        f.base + (f.base_y * tilt + f.base_r) * step,
        f.base_y * y_rate + f.base_r * r_rate,
        f.shift + (f.shift_y * tilt + f.shift_r) * step,
        f.shift_y * y_rate + f.shift_r * r_rate,
        f.replicon if found else -1 + step,
        f.distance,
        f.growth,
        f.terms,
        f.room,
        error,
        0.0 if found else abs(f.response) / p.s.slope + p.t.eps,
    )


def _response_noise(p: SearchProblem, f: Residuals) -> Number:
    return 4 * p.t.eps * p.s.slope * f.growth


def _root_on_line(p: SearchProblem, origin: Number, tilt: Number, r: Number) -> tuple[Residuals, bool]:
    """Run Newton's method within a bracket. Return the last point tried, and whether it is a root."""
    s, t = p.s, p.t
    least = t.eps * typical_width(s, abs(origin) + s.size * t.inner)
    most = 4 * t.widest * typical_width(s, abs(origin) + s.size)
    if open_side(s) != 0:
        most = most / t.inner  # nothing cancels with one bound, and the column can be far wider than its mean
    low, high, low_tried, high_tried = least, most, False, False
    r = min(r, most) if r > least else least
    for _ in range(_MOST_STEPS):
        f = evaluate(p, origin + tilt * r, r)
        r, slope = f.r, f.response_y * tilt + f.response_r
        if abs(f.response) <= _response_noise(p, f) or abs(f.response) < -slope * r * t.converged:
            return f, True
        if f.response > 0:
            low, low_tried = r, True
        else:
            high, high_tried = r, True
        if not high > low * (1 + 16 * t.eps):
            break
        # The equation is nearly linear in 1/r. A step changes r by a factor of ten at most.
        shrink = 1 + f.response / (slope * r) if slope < 0 else 0.0 if f.response > 0 else 10.0
        r = r / max(shrink, 0.1)
        if not low < r:
            r = (low * high) ** 0.5 if low_tried else least
        elif not r < high:
            r = (low * high) ** 0.5 if high_tried else most
    return f, low_tried and high_tried


def next_node(p: SearchProblem, start: ResponseNode, tau: Number) -> ResponseNode:
    """Solve at `tau`, guessing that r follows the power of τ that it has at `start`."""
    r = start.r
    if tau * start.tau > 0:
        r = r * (tau / start.tau) ** max(-3.0, min(3.0, start.tau * start.r_rate / r))
    return solve_node(p, start.shear, tau, r)


def build(p: SearchProblem, complete: bool, haste: float) -> list[ResponseNode]:
    """Return the column in ascending τ. Unless `complete`, its unstable middle may be left out.

    The strides are `haste` times those that resolve every feature.
    """
    s, shear = p.s, shear_of(p)
    # Without noise nobody is past a bound, and neither is anybody when the bound is the centre.
    still = is_noiseless(s)
    if pinned_side(s) > 0 or (still and s.high <= 0):
        return _march(p, shear, -1, complete, haste)
    upper = _march(p, shear, 1, complete, haste)[::-1]
    if s.mirrored > 0 or pinned_side(s) < 0 or (still and s.low >= 0):
        return upper
    return _march(p, shear, -1, complete, haste) + upper


def _march(p: SearchProblem, shear: Number, side: int, complete: bool, haste: float) -> list[ResponseNode]:
    """March from far out on one side to the centre.

    A mirrored model grows less stable all the way in, so unless `complete` the march stops once unstable.
    """
    s, t = p.s, p.t
    if side == open_side(s):
        tau = t.inner**-2
        r = typical_width(s, tau * s.size)
    else:
        # Start where the tail inside the bound is lost in rounding.
        r, rate = typical_width(s, abs(s.high if side > 0 else s.low)), line(s, shear, side + 0 * shear)[2]
        tails = 0 * r if is_noiseless(s) else (t.reach - _TAU_AT_BOUND) * r / (rate + r)
        tau = _TAU_AT_BOUND + max(-side * shear, 0 * r) + tails
    node = solve_node(p, shear, side * tau, r)
    nodes = [node]
    while tau > t.inner and (complete or s.mirrored == 0 or not node.replicon < PLAINLY_UNSTABLE):
        stride = _stride(p, node, side)
        if node.miss == 0 and _BY_FEATURE * node.room < stride * abs(node.shift_rate):
            stride = max(_BY_FEATURE * node.room / abs(node.shift_rate), 1e4 * t.eps * tau)
        tau = tau - haste * stride
        if not tau > t.inner:
            tau = t.inner
        node = next_node(p, node, side * tau)
        nodes.append(node)
    return nodes


def _stride(p: SearchProblem, node: ResponseNode, side: int) -> Number:
    """Return a step in τ over which neither the tails nor the model's field can change much."""
    s, tau = p.s, abs(node.tau)
    cells = _LINEAR_CELLS if s.linear > 0 else _NONLINEAR_CELLS
    # A field can have its features at any small distance from the centre, as an Allee threshold does.
    by_scale = tau if s.linear > 0 else tau * (0.4 if tau > 1 / _FAR**2 else 0.9)
    if side == open_side(s):
        return tau * 0.75 if tau > _FAR else min(by_scale, max(tau * 3 / cells, 0.1 / cells))
    if node.miss > 0:
        return max(0.25, tau / 8)
    by_field = min(by_scale, s.size / cells / node.stretch)
    by_tails = node.r * max(0.5, node.distance / 4) / node.stretch
    if is_noiseless(s) or (s.low < node.y < s.high and node.distance > p.t.reach):
        return by_field
    if not s.low < node.y < s.high and node.distance > 2:
        return by_tails
    by_width = node.r / (4 * abs(node.r_rate) + p.t.eps)
    return max(min(by_field, by_tails, by_width), p.t.inner * node.r / node.stretch)
