"""A projected iteration for the stationary state: x = clip(x + F/k).

Newton's method would converge to unstable states as readily as to stable ones. This iteration is repelled by
them, like the dynamics, and three things make it fast: momentum fitted to the ellipse that holds the
eigenvalues, an implicit step for the mean, and a leap along a single slow direction when one is left.
"""

import math

import numpy as np
from numpy.typing import NDArray

from sim._kernels import Vector
from sim._kernels.jit import evaluate, helper, kernel
from sim._kernels.products import add_product, assign, dot, mean
from sim._kernels.system import (
    FINISHED,
    STALLED,
    STOP,
    STOPPED,
    UNBOUNDED,
    UNDEFINED,
    Equations,
    Population,
    has_run_away,
    length_scale,
    set_exact_pull,
    set_forces,
)

SCRATCH_ROWS = 5

# Rounding in the float32 products builds up, so the pull is recomputed after this gain or this many steps.
_GAIN_PER_REFRESH = 1e-6
_STEPS_PER_REFRESH = 200
_ROUNDING = 1e-13


@helper
def _clipped_move(x: Vector, move: Vector, shift: float, box: Vector) -> tuple[float, float]:
    """Return the change in the mean if all move by ``move + shift``, and the share who stay inside."""
    total, inside = 0.0, 0
    for i in range(x.size):
        wanted, least, most = move[i] + shift, box[0, i] - x[i], box[1, i] - x[i]
        total += min(max(wanted, least), most)
        inside += (least < wanted) & (wanted < most)
    return total / x.size, inside / x.size


@helper
def _mean_shift(x: Vector, move: Vector, feedback: float, reach: float, box: Vector) -> tuple[float, float]:
    """Solve ``shift = feedback * (change in the mean)``. Return it with the share who stay inside."""
    change, inside = _clipped_move(x, move, 0.0, box)
    explicit = feedback * change
    if feedback >= 0.0:
        # There may be no solution, or a far one in another basin, so take one short, damped Newton step.
        shift = explicit / max(1.0 - feedback * inside, 0.5)
        return min(max(shift, -reach), reach), inside
    low, high, shift = min(explicit, 0.0), max(explicit, 0.0), 0.0
    for _ in range(60):
        excess = shift - feedback * change
        if abs(excess) <= 1e-4 * abs(shift):
            break
        low, high = (low, shift) if excess > 0.0 else (shift, high)
        shift -= excess / (1.0 - feedback * inside)
        if not low <= shift <= high:
            shift = 0.5 * (low + high)
        change, inside = _clipped_move(x, move, shift, box)
    return shift, inside


@helper
def _residual(x: Vector, force: Vector, slope: float, box: Vector) -> float:
    largest = 0.0
    for i in range(x.size):
        largest = max(largest, abs(min(max(force[i] / slope, box[0, i] - x[i]), box[1, i] - x[i])))
    return largest


@helper
def _leap(move: Vector, last_move: Vector, last_ratio: float, reach: float) -> tuple[float, float, float]:
    """Return how many more times to repeat `move`, if the moves form a geometric series.

    Their ratio and the cosine of their angle come with it.
    """
    size = math.sqrt(dot(move, move))
    last_size = math.sqrt(dot(last_move, last_move))
    cosine = dot(move, last_move) / (size * last_size + 1e-300)
    ratio = size / (last_size + 1e-300)
    if cosine < 0.997 or ratio < 0.7 or abs(ratio - last_ratio) >= 0.03 * abs(1.0 - ratio):
        return 0.0, ratio, cosine
    # A straight leap off a spiral must not land further out than it began.
    straight = 0.5 * abs(1.0 - ratio) / max(1.0 - cosine * cosine, 1e-16)
    return min(ratio / abs(1.0 - ratio), straight, reach * math.sqrt(move.size) / size), ratio, cosine


@kernel
def relax(
    equations: Equations,
    population: Population,
    x: Vector,
    box: Vector,
    damping: float,
    patience: int,
    accuracy: float,
    ceiling: float,
    scratch: Vector,
    moved: NDArray[np.intp],
    signals: Vector,
) -> tuple[int, int, float, float]:
    """Move `x` to a stationary state within `box`, which holds each person's two bounds.

    A `damping` of 0 asks for momentum, and any other for plain steps of that length. The iteration gives up
    when the residual has not halved in `patience` steps. Returns how it ended, its steps, the residual, and
    the mean cosine between its last few moves.
    """
    pull, force, move, last_move, change = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    # The missing diagonal takes mu/n off everyone's pull on themselves, which matters if mu is large.
    slope = stiffness = max(equations.slope + population.mu / x.size, 0.5 * equations.slope)
    for i in range(x.size):
        pull[i] = last_move[i] = 0.0
        change[i] = x[i] - equations.centre
    add_product(population.pulls, change, pull, moved)
    best, refresh_below, ratio = math.inf, _GAIN_PER_REFRESH * length_scale(equations, x), 0.0
    steps = best_at = 0
    refreshed_at, smoothness = -1, 0.0
    while True:
        set_forces(equations, population.bias, x, pull, force)
        if not math.isfinite(dot(force, force)):
            return UNDEFINED, steps, math.nan, smoothness
        residual = _residual(x, force, equations.slope, box)
        # Small units of x tighten the tolerance. Large ones loosen it only as far as rounding demands.
        rounding = _ROUNDING * math.sqrt(dot(x, x) / x.size)
        tolerance = max(accuracy * min(1.0, length_scale(equations, x)), rounding)
        if refreshed_at == steps:
            if residual <= tolerance:
                return FINISHED, steps, residual, smoothness
            refresh_below = _GAIN_PER_REFRESH * residual
        elif residual <= max(refresh_below, 0.9 * tolerance) or steps - refreshed_at > _STEPS_PER_REFRESH:
            set_exact_pull(equations, population.z, x, pull, change)
            refreshed_at = steps
            continue
        if residual < 0.5 * best or residual > 1e3 * best:  # the second is an escape from a saddle
            best, best_at = residual, steps
        # Chaos keeps the residual large. A small one is a slow approach, and worth waiting for.
        close = damping > 0.0 and residual < 0.01 * length_scale(equations, x)
        if steps - best_at > (20 * patience if close else patience) or steps > 200 * patience:
            return STALLED, steps, residual, smoothness
        if signals[STOP] != 0.0:
            return STOPPED, steps, residual, smoothness

        length = 1.0 / stiffness if damping == 0.0 else damping / slope
        momentum = slope / stiffness - 1.0
        for i in range(x.size):
            move[i] = length * force[i] + momentum * last_move[i]
        feedback = population.mu + evaluate(equations.drive_slope, mean(x), equations.parameters)
        reach = 0.02 * length_scale(equations, x)
        shift, inside = _mean_shift(
            x, move, length * feedback if math.isfinite(feedback) else 0.0, reach, box
        )
        if damping == 0.0:
            # Chebyshev's recurrence for an ellipse of eigenvalues with foci at ±2σ√(Γ inside).
            stiffness = max(slope - population.gamma * population.sigma**2 * inside / stiffness, 0.52 * slope)

        for i in range(x.size):
            force[i] = min(max(x[i] + move[i] + shift, box[0, i]), box[1, i])
            move[i] = force[i] - x[i]
        leap, ratio, cosine = _leap(move, last_move, ratio, reach)
        smoothness += 0.1 * (cosine - smoothness)
        assign(last_move, move)
        if leap > 0.0:
            for i in range(x.size):
                force[i] = min(max(force[i] + leap * move[i], box[0, i]), box[1, i])
                last_move[i] *= 1.0 + leap * (ratio - 1.0) / ratio
            ratio = 0.0
        for i in range(x.size):
            change[i] = force[i] - x[i]
            x[i] = force[i]
        if has_run_away(equations, x, ceiling):
            return UNBOUNDED, steps, residual, smoothness
        add_product(population.pulls, change, pull, moved)
        steps += 1
