"""The roots of the mean equation in a cell, which lies between two neighbouring nodes of the response curve.

The force on the mean is the residual of that equation, u(m) - kc + μ(m - c) - vy. Where the curve is
`centred`, the root that the force has at the centre is divided out.
"""

import math
from typing import NamedTuple

from dmft._theories.base import Number
from dmft._theories.clipped.coefficients import Residuals, SearchProblem
from dmft._theories.clipped.response_curve import PLAINLY_UNSTABLE, ResponseNode, evaluate, next_node

#: The kinds of state. At a bound, everyone is either merely there or extinct.
NONE, SPREAD, SYMMETRIC, CONSENSUS, UNIFORM, AT_LOW, AT_HIGH, EXTINCT_LOW, EXTINCT_HIGH = range(9)
LAST_FLOAT_TAIL = 40.0  # standard deviations
_BLUR = 100  # a force below this many rounding errors has no sure sign
_IDLE_HALVINGS = 3  # of a cell whose force is steep but shows no sign of turning back
_MOST_NODES = 3000  # in one cell; more mean that the field oscillates without end
_POLISH_STEPS = 10
_NO_STEP = 1e300  # stands for a Newton step that points the wrong way
_NEAR_MARGINAL = 1e-6  # a replicon this small is evaluated again after the last Newton step
_NO_ROOT, _ONE_ROOT, _STEEP, _UNCLEAR = range(4)


class ClippedState(NamedTuple):
    """A fixed point. It is stable unless `replicon` or `longitudinal` is negative. `error` is relative.

    The longitudinal eigenvalue is a positive multiple of the Jacobian's determinant in y and r.
    """

    kind: int
    y: Number
    r: Number
    shift: Number
    replicon: Number
    longitudinal: Number
    error: Number


def force(node: ResponseNode, mu: Number) -> Number:
    """Return the force on the mean."""
    return node.force + mu * node.shift


def is_number(value: Number) -> bool:
    """Return whether a value is neither infinite nor NaN."""
    return abs(value) < math.inf


def changes_sign(left: ResponseNode, right: ResponseNode, mu: Number) -> bool:
    """Return whether the force vanishes between two nodes. One that has overflowed has no sure sign."""
    start, end = force(left, mu), force(right, mu)
    return start * end <= 0 and is_number(start) and is_number(end)


def is_blurred(problem: SearchProblem, node: ResponseNode, mu: Number, centred: bool) -> bool:
    """Return whether the sign at a node could be rounding, or could change between it and the centre."""
    blur = _BLUR * _force_rounding(problem, node, mu)
    if centred and abs(node.tau) <= problem.tol.inner:
        truncation = 100 * problem.tol.inner**2 if problem.coeffs.mirrored > 0 else 10 * problem.tol.inner
        blur += abs(node.shift) * problem.coeffs.slope * truncation
    return node.miss == 0 and abs(force(node, mu)) < blur and is_number(blur)


def _force_rounding(problem: SearchProblem, at: ResponseNode | Residuals, mu: Number) -> Number:
    """Return the rounding error of the force."""
    return problem.tol.eps * at.rounding_growth * (at.force_terms + abs(mu) * (abs(at.shift) + at.r))


def _target(node: ResponseNode, mu: Number, centred: bool) -> tuple[Number, Number]:
    """Return the function whose roots are sought, and its rate in τ."""
    value, rate = force(node, mu), node.force_rate + mu * node.shift_rate
    return (value / node.tau, (rate - value / node.tau) / node.tau) if centred else (value, rate)


def _shape(left: ResponseNode, right: ResponseNode, mu: Number, centred: bool) -> int:
    """Judge a cell by the values and slopes at its ends."""
    (start, start_rate), (end, end_rate) = _target(left, mu, centred), _target(right, mu, centred)
    width = right.tau - left.tau
    if not (is_number(start) and is_number(end)):
        # The field's domain ends within the cell, and a root can lie just short of that.
        return _UNCLEAR if is_number(start) or is_number(end) else _NO_ROOT
    if start * end > 0:
        reaches_zero = start * (start + start_rate * width) < 0 or end * (end - end_rate * width) < 0
        if not reaches_zero or left.miss > 0 or right.miss > 0:
            return _NO_ROOT
        return _UNCLEAR if start * start_rate < 0 < end * end_rate else _STEEP
    if start == 0:
        return _NO_ROOT
    # With slopes from 0 to 3 times that of the chord, the cubic through the ends is monotone.
    first, second = start_rate * width / (end - start), end_rate * width / (end - start)
    return _UNCLEAR if min(first, second) < -0.01 or max(first, second) > 3 else _ONE_ROOT


def is_empty(left: ResponseNode, right: ResponseNode, mu: Number, centred: bool) -> bool:
    """Return whether a cell plainly holds no root."""
    return _shape(left, right, mu, centred) == _NO_ROOT


def search_cell(
    problem: SearchProblem,
    left: ResponseNode,
    right: ResponseNode,
    mu: Number,
    centred: bool,
    complete: bool,
    states: list[ClippedState],
) -> bool:
    """Halve a cell until each part has one root or none, add the roots to `states`, and return any doubt."""
    tol, doubt, pending = problem.tol, False, [right]
    idle_width = (right.tau - left.tau) / 2**_IDLE_HALVINGS
    for _ in range(_MOST_NODES):
        if len(pending) == 0:
            return doubt
        right = pending[-1]
        shape, width = _shape(left, right, mu, centred), right.tau - left.tau
        can_halve = width > 10 * _BLUR * tol.eps * max(abs(right.tau), tol.inner)
        if can_halve and (shape == _UNCLEAR or (shape == _STEEP and width > 1.5 * idle_width)):
            middle = next_node(problem, right, (left.tau + right.tau) / 2)
            if is_blurred(problem, middle, mu, centred):
                middle = next_node(
                    problem, right, left.tau + 0.382 * width
                )  # it may have hit a root by chance
            if not is_blurred(problem, middle, mu, centred):
                pending.append(middle)
                continue
            doubt = True
        if shape != _NO_ROOT and changes_sign(left, right, mu):
            root, is_root = _root(problem, left, right, mu, centred)
            if root.miss > 0:
                doubt = doubt or (complete and root.miss < tol.near_miss)
            elif is_root and (complete or root.replicon > PLAINLY_UNSTABLE):
                states.append(polish(problem, mu, root.y, root.r))
        left = pending.pop()
    states.append(_unsolved(left.y, left.r, left.shift, left.replicon))
    return True


def _root(
    problem: SearchProblem, left: ResponseNode, right: ResponseNode, mu: Number, centred: bool
) -> tuple[ResponseNode, bool]:
    """Close in on a change of sign, by Newton steps while they help and by halving if not.

    The second result is false if it turns out to be a pole or a jump of the field.
    """
    start, end = _target(left, mu, centred)[0], _target(right, mu, centred)[0]
    low, high = left.tau, right.tau
    node, last = left if abs(start) < abs(end) else right, 2 * (high - low)
    for _ in range(int(problem.tol.reach**2) + 100):
        value, rate = _target(node, mu, centred)
        if value * start > 0:
            low = node.tau
        else:
            high = node.tau
        # Across τ = 0 the lines can close up by many orders, so the wider side sets the scale.
        scale = min(node.r, problem.coeffs.size + abs(node.y)) / max(
            node.line_rate, left.line_rate, right.line_rate
        )
        tolerance = problem.tol.bracketed * (min(scale, abs(node.tau)) if centred else scale)
        tolerance += 8 * problem.tol.eps * abs(node.tau)
        step = -value / rate if rate * start < 0 else _NO_STEP + 0 * value
        if value == 0 or abs(step) < tolerance:
            return node, True
        if high - low < tolerance:
            return node, abs(step) < _BLUR * tolerance or is_blurred(problem, node, mu, centred)
        tau = node.tau + step
        if not (low < tau < high and abs(step) < last / 2):
            tau = (low + high) / 2
        last = abs(tau - node.tau)
        node = next_node(problem, node, tau)
    return node, True


def polish(problem: SearchProblem, mu: Number, y: Number, r: Number) -> ClippedState:
    """Solve both equations from a close guess. If that fails, the error of the result is 1."""
    coeffs, tol = problem.coeffs, problem.tol
    for _ in range(_POLISH_STEPS):
        at = evaluate(problem, y, r)
        mean, mean_y, mean_r = (
            at.force + mu * at.shift,
            at.force_y + mu * at.shift_y,
            at.force_r + mu * at.shift_r,
        )
        if coeffs.mirrored > 0:
            mean_y -= mean / at.y  # divides out the root at y = 0
        determinant = mean_y * at.response_r - mean_r * at.response_y
        if not abs(determinant) > 0:
            break
        step_y = (mean * at.response_r - at.response * mean_r) / determinant
        step_r = (at.response * mean_y - mean * at.response_y) / determinant
        y, r = at.y - step_y, at.r - step_r
        if not r > 0 or (coeffs.mirrored > 0 and not y > 0):
            break
        # A tail magnifies an error in its argument by its distance, until it is too far out to be a float.
        is_tail_lost = at.distance > LAST_FLOAT_TAIL and at.distance > tol.reach
        scale = max(abs(y), r) if is_tail_lost else r
        scale = min(scale, y) if coeffs.mirrored > 0 else scale
        force_rounding, response_rounding = (
            _force_rounding(problem, at, mu),
            tol.eps * coeffs.slope * at.rounding_growth,
        )
        error = (
            (force_rounding * abs(at.response_r) + response_rounding * abs(mean_r)) / scale
            + (force_rounding * abs(at.response_y) + response_rounding * abs(mean_y)) / r
        ) / abs(determinant)
        if abs(step_y) / scale + abs(step_r) / r < max(tol.converged, 4 * error):
            at = evaluate(problem, y, r) if abs(at.replicon) < _NEAR_MARGINAL else at
            longitudinal = determinant * r / coeffs.slope
            return ClippedState(
                SPREAD,
                y,
                r,
                at.shift,
                at.replicon,
                longitudinal,
                error * (1 if is_tail_lost else 1 + at.distance),
            )
    return _unsolved(y, r, at.shift, at.replicon)


def _unsolved(y: Number, r: Number, shift: Number, replicon: Number) -> ClippedState:
    """Return a state whose error is 1."""
    return ClippedState(SPREAD, y, r, shift, replicon, 0 * r, 1 + 0 * r)
