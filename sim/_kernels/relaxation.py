"""An iteration for the stationary state: everyone moves to where they would rest, given their input.

Newton's method would converge to unstable states as readily as to stable ones. This iteration is repelled by
them, like the dynamics, and three things make it fast: momentum fitted to the ellipse that holds the
eigenvalues, an implicit step for the mean, and a leap along a single slow direction when one is left.

Auxiliary variables are always at rest. Multipliers change with each move, so that it ends on the constraints.
"""

import math
from typing import Any, NamedTuple

from sim._kernels import Vector
from sim._kernels.constraints import STEER, ConstraintSolver, constrain
from sim._kernels.jit import address_of, helper, kernel, summation
from sim._kernels.pool import ThreadPool, share
from sim._kernels.products import Indices, Matrix, add_exact_product, add_quick_product, list_moved, span_of
from sim._kernels.rests import set_gaps
from sim._kernels.system import (
    AT_REST,
    DRIFT,
    FINISHED,
    GAIN,
    OUTPUT,
    OUTPUT_SLOPE,
    STALLED,
    STIFFNESS,
    STOP,
    STOPPED,
    UNBOUNDED,
    UNDEFINED,
    Configuration,
    EquationsOfMotion,
    QuenchedDisorder,
    evaluate,
    length_scale,
    set_means,
    set_moments,
)
from sim._kernels.vectors import any_beyond, assign, dot, square, total

SCRATCH_ROWS = 7

_EXACT = -1  # the job of a whole product in float64. Any other is the number of those who moved.

# Rounding in the float32 products builds up, so the inputs are recomputed after this gain or this many steps.
_GAIN_PER_REFRESH = 1e-6
_STEPS_PER_REFRESH = 200
# The residual need not be smaller than this share of the typical x.
_ROUNDING = 1e-13
# Leaps and shifts of the mean go at most this share of the length scale, so as to stay in the same basin.
_REACH = 0.02
# A residual below this share of the length scale is a slow approach rather than chaos, and worth waiting for.
_CLOSE = 0.01
# Moves are worth a leap at this cosine and ratio, if the ratio changes by less than this share of 1 - ratio.
_ALIGNED, _SLOW, _STEADY = 0.997, 0.7, 0.03
_SHIFT_ACCURACY = 1e-4
_LARGEST_MOMENTUM = 0.92
_TINY = 1e-300


class CouplingMoments(NamedTuple):
    """The statistics of the couplings. They only speed the iteration up."""

    mu: float
    sigma: float
    gamma: float
    degrees: Vector  # relative to their mean


class InputUpdate(NamedTuple):
    """What the threads share: `inputs` follows the `change` in the outputs."""

    matrix: Matrix
    inputs: Vector
    change: Vector
    moved: Indices


class Attempt(NamedTuple):
    """How to iterate. It gives up when the residual has not halved in `patience` steps."""

    damping: float  # 0 asks for momentum, and any other for plain steps of that length
    patience: int
    accuracy: float
    ceiling: float
    first_scale: float
    lengths: Vector  # of the groups at the start
    floors: Vector  # of the stiffness, for `set_gaps`
    moments: Vector  # scratch space


@kernel
def relax(
    pool: ThreadPool,
    products: InputUpdate,
    equations: EquationsOfMotion,
    disorder: QuenchedDisorder,
    moments: CouplingMoments,
    attempt: Attempt,
    solver: ConstraintSolver,
    point: Configuration,
    box: Vector,
    table: Vector,
    scratch: Vector,
    signals: Vector,
) -> tuple[int, float, float]:
    """Move `point`, whose inputs are those of `products`, to a stationary state within each one's `box`.

    Returns how it ended, the residual, and the mean cosine between its last few moves.
    """
    gaps, move, last_move, pattern, spare = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    outputs, loops, x, inputs, n = scratch[5], scratch[6], point.x, point.inputs, point.x.size
    varied = disorder.varied
    for i in range(n):
        outputs[i] = last_move[i] = 0.0
    assign(inputs, disorder.bias)
    best, refresh_below = math.inf, _GAIN_PER_REFRESH * attempt.first_scale
    ratio = reaction = smoothness = 0.0
    steps = best_at = refreshed_at = 0
    exact = snapped = False
    while True:
        if equations.auxiliaries:
            evaluate(equations, varied, AT_REST, (0, n), point, point.y)
        set_means(equations, varied, point)
        evaluate(equations, varied, OUTPUT, (0, n), point, spare)
        _update_inputs(pool, products, disorder.bias, outputs, spare, exact)
        scale, tolerance = scale_and_tolerance(equations, x, attempt)
        set_gaps(equations, varied, point, spare, box, attempt.floors, scale or 1.0, table, gaps)
        if not math.isfinite(dot(gaps, gaps)):
            return UNDEFINED, math.nan, smoothness
        residual = _residual(x, gaps, box)
        if residual <= tolerance and not snapped:
            snapped = True
            if _snap(x, gaps, box):
                exact = True
                continue
        if exact:
            if residual <= tolerance:
                return FINISHED, residual, smoothness
            exact, refresh_below, refreshed_at = False, _GAIN_PER_REFRESH * residual, steps
        elif residual <= max(refresh_below, 0.9 * tolerance) or steps - refreshed_at > _STEPS_PER_REFRESH:
            exact = True
            continue

        if residual < 0.5 * best or residual > 1e3 * best:  # the second is an escape from a saddle
            best, best_at = residual, steps
        close = attempt.damping > 0.0 and residual < _CLOSE * scale
        if steps - best_at > (20 if close else 1) * attempt.patience or steps > 200 * attempt.patience:
            return STALLED, residual, smoothness
        if signals[STOP] != 0.0:
            return STOPPED, residual, smoothness

        _plan(moments, attempt.damping, reaction, table, gaps, last_move, move, pattern, loops)
        if equations.multipliers:
            shift = 0.0
            _steer(solver, equations, varied, point, table, attempt.damping or 1.0, move, spare)
        else:
            shift = _mean_shift(x, move, pattern, _REACH * scale, box)
        reaction = moments.gamma * square(moments.sigma) * _move(x, move, shift, pattern, box, loops, spare)
        leap, ratio, cosine = _leap(move, last_move, ratio, _REACH * scale)
        smoothness += 0.1 * (cosine - smoothness)
        assign(last_move, move)
        assign(x, spare)
        if leap > 0.0:
            for i in range(n):
                x[i] = min(max(x[i] + leap * move[i], box[0, i]), box[1, i])
                last_move[i] *= 1.0 + leap * (ratio - 1.0) / ratio
            ratio = 0.0
        if any_beyond(x, attempt.ceiling):
            return UNBOUNDED, residual, smoothness
        steps += 1


@kernel
def scale_and_tolerance(equations: EquationsOfMotion, x: Vector, attempt: Attempt) -> tuple[float, float]:
    """Return the length scale, and the residual to reach: less in small units, more if rounding demands."""
    set_moments(equations, (0, x.size), x, attempt.moments)
    scale = length_scale(equations, attempt.moments, attempt.lengths, attempt.first_scale)
    mean_square = total(attempt.moments[1::2]) / x.size
    return scale, max(attempt.accuracy * min(1.0, scale), _ROUNDING * math.sqrt(mean_square))


def work(context: Any, job: int, block: int) -> None:
    """Do one block's part of a product. `context` points to the `InputUpdate`."""
    products = context[0]
    first, stop = span_of(products.matrix, products.inputs.size, block)
    if job == _EXACT:
        add_exact_product(products.matrix, block, products.change, products.inputs[first:stop])
    else:
        add_quick_product(
            products.matrix, block, products.change, products.moved[:job], products.inputs[first:stop]
        )


@helper
def _update_inputs(
    pool: ThreadPool, products: InputUpdate, bias: Vector, outputs: Vector, new: Vector, exact: bool
) -> None:
    if exact:
        assign(products.inputs, bias)
    for i in range(new.size):
        products.change[i] = new[i] if exact else new[i] - outputs[i]
    assign(outputs, new)
    share(pool, address_of(products), _EXACT if exact else list_moved(products.change, products.moved))


@helper
def _steer(
    solver: ConstraintSolver,
    equations: EquationsOfMotion,
    varied: Vector,
    point: Configuration,
    table: Vector,
    length: float,
    move: Vector,
    spare: Vector,
) -> None:
    """Change the multipliers, and with them a `move` of this `length`, so that it ends on the constraints."""
    for c in range(equations.multipliers):
        pushes = table[DRIFT + 1 + equations.means + c]
        for i in range(move.size):
            solver.directions[c, i] = length * pushes[i] / table[STIFFNESS, i]
    for i in range(move.size):
        point.y[i] = point.x[i] + move[i]
    constrain(solver, equations, varied, Configuration(spare, point.y, point.shared, point.inputs), STEER)
    for i in range(move.size):
        move[i] = point.y[i] - point.x[i]


@helper
def _residual(x: Vector, gaps: Vector, box: Vector) -> float:
    largest = 0.0
    for i in range(x.size):
        largest = max(largest, abs(min(max(gaps[i], box[0, i] - x[i]), box[1, i] - x[i])))
    return largest


@helper
def _snap(x: Vector, gaps: Vector, box: Vector) -> bool:
    """Put exactly those at a bound who rest there, and tell whether anyone had to move."""
    count = 0
    for i in range(x.size):
        low, high = box[0, i], box[1, i]
        if gaps[i] <= low - x[i]:
            rest = low
        elif gaps[i] >= high - x[i]:
            rest = high
        else:
            rest = x[i] + gaps[i]
        if rest != x[i] and (rest in (low, high) or x[i] in (low, high)):
            x[i] = rest
            count += 1
    return count > 0


@summation
def _plan(
    moments: CouplingMoments,
    damping: float,
    reaction: float,
    table: Vector,
    gaps: Vector,
    last_move: Vector,
    move: Vector,
    pattern: Vector,
    loops: Vector,
) -> None:
    """Set `move`, the `pattern` in which it follows a change in m, and each one's term in χ.

    `reaction` is the Onsager reaction Γσ²χ of the step before.
    """
    gain, drift, slope, degrees = table[GAIN], table[DRIFT], table[OUTPUT_SLOPE], moments.degrees
    mean_slope = 0.0
    for i in range(gaps.size):
        loops[i] = slope[i] if math.isfinite(slope[i]) else 0.0
        mean_slope += degrees[i] * loops[i] / gaps.size
    for i in range(gaps.size):
        loop = degrees[i] * gain[i] * loops[i]
        # The missing diagonal takes mu/n off everyone's pull on themselves, which matters if mu is large.
        own = max(1.0 + moments.mu / gaps.size * loop, 0.5)
        # Chebyshev's recurrence for an ellipse of eigenvalues, whose foci follow from the reciprocity.
        softness = (
            damping if damping else 1.0 / max(1.0 - reaction * loop / own, 1.0 / (1.0 + _LARGEST_MOMENTUM))
        )
        length = softness / own
        move[i] = length * gaps[i] + (0.0 if damping else softness - 1.0) * last_move[i]
        feedback = moments.mu * mean_slope * degrees[i] * gain[i] + drift[i]
        pattern[i] = length * feedback if math.isfinite(feedback) else 0.0
        loops[i] = length * loop


@summation
def _move(
    x: Vector, move: Vector, shift: float, pattern: Vector, box: Vector, loops: Vector, end: Vector
) -> float:
    """Set `end` to where the shifted move leads, and `move` to the way there. Return the χ of this step."""
    free = 0.0
    for i in range(x.size):
        end[i] = min(max(x[i] + (move[i] + shift * pattern[i]), box[0, i]), box[1, i])
        move[i] = end[i] - x[i]
        free += loops[i] if (box[0, i] < end[i]) & (end[i] < box[1, i]) else 0.0
    return free / x.size


@summation
def _clipped_move(x: Vector, move: Vector, shift: float, pattern: Vector, box: Vector) -> tuple[float, float]:
    """Return the change in m if all move by ``move + shift * pattern``, and its slope in `shift`."""
    change = slope = 0.0
    for i in range(x.size):
        wanted, least, most = move[i] + shift * pattern[i], box[0, i] - x[i], box[1, i] - x[i]
        change += min(max(wanted, least), most)
        slope += pattern[i] if (least < wanted) & (wanted < most) else 0.0
    return change / x.size, slope / x.size


@helper
def _mean_shift(x: Vector, move: Vector, pattern: Vector, reach: float, box: Vector) -> float:
    """Return the change in m that comes about if everyone allows for it."""
    change, slope = _clipped_move(x, move, 0.0, pattern, box)
    feedback = total(pattern) / x.size
    if feedback >= 0.0:
        # There may be no solution, or a far one in another basin, so take one short, damped Newton step.
        limit = reach / (feedback + _TINY)
        return min(max(change / max(1.0 - slope, 0.5), -limit), limit)
    low, high, shift = min(change, 0.0), max(change, 0.0), 0.0
    for _ in range(60):
        excess = shift - change
        if abs(excess) <= _SHIFT_ACCURACY * abs(shift):
            break
        low, high = (low, shift) if excess > 0.0 else (shift, high)
        shift -= excess / (1.0 - slope)
        if not low <= shift <= high:
            shift = 0.5 * (low + high)
        change, slope = _clipped_move(x, move, shift, pattern, box)
    return shift


@helper
def _leap(move: Vector, last_move: Vector, last_ratio: float, reach: float) -> tuple[float, float, float]:
    """Return how many more times to repeat `move`, if the moves form a geometric series.

    Their ratio and the cosine of their angle come with it.
    """
    size = math.sqrt(dot(move, move))
    last_size = math.sqrt(dot(last_move, last_move))
    cosine = dot(move, last_move) / (size * last_size + _TINY)
    ratio = size / (last_size + _TINY)
    if cosine < _ALIGNED or ratio < _SLOW or abs(ratio - last_ratio) >= _STEADY * abs(1.0 - ratio):
        return 0.0, ratio, cosine
    # A straight leap off a spiral must not land further out than it began.
    straight = 0.5 * abs(1.0 - ratio) / max(1.0 - cosine * cosine, _TINY)
    return min(ratio / abs(1.0 - ratio), straight, reach * math.sqrt(move.size) / size), ratio, cosine
