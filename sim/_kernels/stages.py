"""One stage of a step: the velocities at y plus a combination of earlier velocities."""

import math
from typing import Any, NamedTuple

import numpy as np

from sim._kernels import Vector, subspace
from sim._kernels.jit import helper, summation
from sim._kernels.pool import ThreadPool, share
from sim._kernels.products import (
    Matrix,
    add_exact_product,
    add_quick_product,
    exact_bytes,
    list_moved,
    quick_bytes,
    span_of,
)
from sim._kernels.subspace import Subspace
from sim._kernels.system import OUTPUT, EquationsOfMotion, QuenchedDisorder, evaluate, set_positions
from sim._kernels.vectors import LINE, any_beyond, assign, clear, dot, square, total

# What a job of the pool can hold. The threads wait for each other after a job, so it holds all it can.
COMBINE, _PLACE, _NOTE, _PROJECT, _ABSORB, _AIM, _MULTIPLY, _FROM_IMAGES, _EXTEND, _MOVE, JUDGE, ACCEPT = (
    1 << bit for bit in range(12)
)
# The columns of `Integration.sums`, which fill a cache line.
SUM, SQUARES, RUNAWAYS, SPEEDS, _CHANGE, _LOWER_ERRORS, ERRORS, _HIGHER_ERRORS = range(LINE)
# The rows of `Integration.weights`. The first makes the trial, and the others serve Adams's method.
_TRIAL, RESCALINGS, INTEGRALS = range(3)

#: What the leader keeps, and tells the pool. Its kernel sets `context` to `address_of(run)`.
STEP_STATE = np.dtype(
    [
        (name, np.int64)
        for name in ("context", "stage", "order", "differences", "directions", "moved", "bytes_read")
    ]
    + [(name, np.float64) for name in ("m", "unit", "slack", "allowed", "left", "rounding")]
)

# Even a tiny displacement is followed to this share of itself: it may be the seed of an instability.
_RELATIVE_SLACK = 1e-3
_LARGEST_SQUARE = 1e36  # that float32 holds, with room to spare


class Integration(NamedTuple):
    """Everything that the threads of one run share."""

    equations: EquationsOfMotion
    formula: int  # VELOCITY, or RATE if y is x
    disorder: QuenchedDisorder
    matrix: Matrix
    space: Subspace
    ceiling: float
    y: Vector
    trial: Vector
    x: Vector
    outputs: Vector
    inputs: Vector
    velocities: Vector  # by stage
    weights: Vector  # of the velocities
    sums: Vector  # by block
    state: np.ndarray  # one STEP_STATE


@helper
def run_job(pool: ThreadPool, run: Integration, job: int) -> None:
    """Have a job done for every block."""
    share(pool, run.state[0].context, job)


@helper
def summed(sums: Vector, column: int) -> float:
    """Return a sum over the whole population."""
    result = 0.0
    for block in range(len(sums)):
        result += sums[block, column]
    return result


@helper
def set_velocities(pool: ThreadPool, run: Integration, leeway: float, then: int) -> None:
    """Set the stage's velocities at the trial, and do the job `then`.

    The outputs may be off by `leeway` times the slack.
    """
    state, exact = run.state[0], leeway == 0.0
    if state.directions == run.space.weights.size:
        _restart_basis(run)
    run_job(pool, run, COMBINE | _PLACE | (0 if exact else _NOTE | _PROJECT))
    state.m = summed(run.sums, SUM) / run.y.size
    if exact:
        run_job(pool, run, _MULTIPLY | _MOVE | then)
        state.bytes_read += exact_bytes(run.matrix)
        state.rounding = 0.0
        clear(run.space.unchecked)
    elif not summed(run.sums, _CHANGE) < _LARGEST_SQUARE:
        # A trial step that overflowed must leave the basis as it is. NaN velocities will have it rejected.
        for i in range(run.y.size):
            run.velocities[state.stage, i] = math.nan
        run_job(pool, run, then)
    elif _is_spanned(pool, run, leeway):
        run_job(pool, run, _FROM_IMAGES | _MOVE | then)
    else:
        _extend(pool, run, then)


@helper
def _restart_basis(run: Integration) -> None:
    """Begin a new basis."""
    state, space = run.state[0], run.space
    state.directions, state.rounding = 0, rounding_error(run)
    clear(space.movers[:, 0])
    clear(space.weights)
    clear(space.travelled)
    clear(space.unchecked)


@helper
def rounding_error(run: Integration) -> float:
    """Return the error in the outputs that would account for the rounding since the last exact product."""
    distance = math.sqrt(dot(run.space.unchecked, run.space.unchecked) / run.y.size)
    return math.hypot(run.state[0].rounding, np.finfo(run.space.rest.dtype).eps * distance)


@helper
def _is_spanned(pool: ThreadPool, run: Integration, leeway: float) -> bool:
    """Take from the outputs' change what the basis spans, and tell whether little enough is left."""
    state, space, n = run.state[0], run.space, run.y.size
    size, change = state.directions, summed(run.sums, _CHANGE)
    distance = math.sqrt(dot(space.travelled, space.travelled) / square(state.slack) + change)
    state.allowed = min(1.0, _RELATIVE_SLACK * distance / math.sqrt(n))
    clear(space.owed)
    for repeated in range(2):  # Gram-Schmidt, and again if what is left may be only its rounding error
        if repeated:
            run_job(pool, run, _PROJECT)
        for k in range(size):
            weight = 0.0
            for block in range(pool.blocks):
                weight += space.overlaps[block, k]
            space.weights[k] = weight
            space.owed[k] += weight
            space.travelled[k] += state.slack * weight
            space.unchecked[k] += state.slack * weight
        run_job(pool, run, _ABSORB | (_AIM if repeated else 0))
        state.left = math.sqrt(summed(run.sums, _CHANGE))
        if state.left <= leeway * state.allowed * math.sqrt(n):
            return True
    return False


@helper
def _extend(pool: ThreadPool, run: Integration, then: int) -> None:
    """Read the matrix for what is left, which becomes a new direction, and finish the stage."""
    state, space = run.state[0], run.space
    state.moved = list_moved(space.direction, space.moved)
    run_job(pool, run, _FROM_IMAGES | _EXTEND | _MOVE | then)
    state.bytes_read += quick_bytes(run.matrix, state.moved) if _is_single(space) else exact_bytes(run.matrix)
    space.travelled[state.directions] = space.unchecked[state.directions] = state.slack * state.left
    state.directions += 1


@helper
def _is_single(space: Subspace) -> bool:
    return space.rest.itemsize == 4


def work(context: Any, job: int, block: int) -> None:
    """Do one block's part of a job. `context` points to the `Integration`."""
    run = context[0]
    state, space, sums = run.state[0], run.space, run.sums[block]
    first, stop = span = span_of(run.matrix, run.y.size, block)
    y, trial, x = run.y[first:stop], run.trial[first:stop], run.x[first:stop]
    point, varied = (run.x, run.trial, state.m, run.inputs), run.disorder.varied
    newest, rescalings = run.velocities[state.stage, first:stop], run.weights[RESCALINGS]
    outputs, inputs, known = run.outputs[first:stop], run.inputs[first:stop], space.known[first:stop]
    rest, order, movers = space.rest[block], space.order[block], space.movers[block]
    size, slack, combined = state.directions, state.slack, space.combined[block]
    scratch = space.scratch[first:stop]

    if job & COMBINE:
        assign(trial, y)
        _add_velocities(trial, 1.0, run.weights[_TRIAL], run.velocities, first)
    if job & _PLACE:
        set_positions(run.equations, trial, x)
        evaluate(run.equations, varied, OUTPUT, span, point, run.outputs)
        sums[SUM], sums[SQUARES], sums[RUNAWAYS] = total(x), dot(x, x), any_beyond(x, run.ceiling)
    if job & _NOTE:
        subspace.gather(scratch, outputs, order)
        movers[0], sums[_CHANGE] = subspace.note_change(
            rest, scratch, known, order, movers[0], slack, 0.5 * state.allowed
        )
    reach = subspace.reach(movers[0])
    if job & _PROJECT:
        subspace.project(rest[:reach], space.basis[block], size, space.overlaps[block])
    if job & _ABSORB:
        subspace.add_combination(known, slack, space.weights, size, space.basis[block], combined[:reach])
        sums[_CHANGE] = subspace.subtract(rest[:reach], combined)
    if job & _AIM:
        subspace.scatter(space.direction[first:stop], rest, order)
    if job & _MULTIPLY:
        subspace.gather(known, outputs, order)
        assign(inputs, run.disorder.bias[first:stop])
        add_exact_product(run.matrix, block, run.outputs, inputs)
    if job & _FROM_IMAGES:
        subspace.add_combination(inputs, slack, space.owed, size, space.images[block], combined)
    if job & _EXTEND:
        clear(scratch)
        if _is_single(space):
            add_quick_product(run.matrix, block, space.direction, space.moved[: state.moved], scratch)
        else:
            add_exact_product(run.matrix, block, space.direction, scratch)
        subspace.append_direction(space.basis[block, size], rest, state.left, known, slack)
        subspace.append_direction(space.images[block, size], scratch, state.left, inputs, slack)
    if job & _MOVE:
        evaluate(run.equations, varied, run.formula, span, point, run.velocities[state.stage])
        for i in range(y.size):  # whoever starts at a bound stays there, whatever the formula gives
            newest[i] = 0.0 if abs(y[i]) == math.inf else newest[i]
    if job & JUDGE:
        _add_velocities(newest, -1.0, rescalings[: state.order], run.velocities, first)
        last, following = run.velocities[state.order - 1, first:], run.velocities[state.order, first:]
        sums[_LOWER_ERRORS], sums[ERRORS], sums[_HIGHER_ERRORS] = _squared_errors(
            newest, last, following, rescalings[state.order - 1 :], y, state.unit
        )
    if job & ACCEPT:
        assign(y, trial)
        sums[SPEEDS] = dot(newest, newest)
        _update_differences(newest, rescalings[: state.differences], run.velocities, first)


@summation
def _add_velocities(out: Vector, sign: float, weights: Vector, velocities: Vector, first: int) -> None:
    for stage in range(weights.size):
        weight, velocity = sign * weights[stage], velocities[stage, first:]
        if weight != 0.0:
            for i in range(out.size):
                out[i] += weight * velocity[i]


@summation
def _update_differences(newest: Vector, rescalings: Vector, differences: Vector, first: int) -> None:
    for j in range(rescalings.size):
        rescaling, difference = rescalings[j], differences[j, first:]
        for i in range(newest.size):
            difference[i], newest[i] = newest[i], newest[i] - rescaling * difference[i]
    assign(differences[rescalings.size, first : first + newest.size], newest)


@summation
def _squared_errors(
    correction: Vector, last: Vector, following: Vector, rescalings: Vector, y: Vector, unit: float
) -> tuple[float, float, float]:
    """Return the squared surprise in the velocities, for a predictor of a lower, this and a higher order."""
    lower = same = higher = 0.0
    for i in range(y.size):
        weight = 1.0 / (unit + abs(y[i]))
        lower += square(weight * (correction[i] + rescalings[0] * last[i]))
        same += square(weight * correction[i])
        higher += square(weight * (correction[i] - rescalings[1] * following[i]))
    return lower, same, higher
