"""One stage of a step: the velocities at y plus a combination of earlier velocities."""

import math
from typing import Any, NamedTuple

import numpy as np

from sim._kernels import Vector, subspace
from sim._kernels.constraints import BALANCE, PROJECT, ConstraintSolver, constrain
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
from sim._kernels.system import (
    MEAN,
    MEANS,
    OTHER_MEANS,
    OUTPUT,
    Configuration,
    EquationsOfMotion,
    QuenchedDisorder,
    evaluate,
    members,
    set_moments,
    set_positions,
)
from sim._kernels.vectors import any_beyond, assign, clear, dot, square

# What a job of the pool can hold. The threads wait for each other after a job, so it holds all it can.
COMBINE, _PLACE, _NOTE, _PROJECT, _ABSORB, _AIM, _MULTIPLY, _FROM_IMAGES, _EXTEND, _MOVE, JUDGE, ACCEPT = (
    1 << bit for bit in range(12)
)
# The columns of `Integration.sums`. From MOMENTS on come two for each group, and one for each mean but m.
RUNAWAYS, SPEEDS, _CHANGE, _LOWER_ERRORS, ERRORS, _HIGHER_ERRORS, MOMENTS = range(7)
# The rows of `Integration.weights`. The first makes the trial, and the others serve Adams's method.
_TRIAL, RESCALINGS, INTEGRALS = range(3)

#: What the leader keeps, and tells the pool. Its kernel sets `context` to `address_of(run)`.
STEP_STATE = np.dtype(
    [
        (name, np.int64)
        for name in ("context", "stage", "order", "differences", "directions", "moved", "bytes_read")
    ]
    + [(name, np.float64) for name in ("slack", "allowed", "left", "rounding")]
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
    solver: ConstraintSolver
    ceiling: float
    y: Vector
    point: Configuration  # whose y is the trial
    outputs: Vector
    units: Vector  # of the errors in y, by variable and group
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
def combine(pool: ThreadPool, run: Integration, then: int) -> None:
    """Set the trial, on the constraints, and do the job `then`."""
    if run.equations.multipliers:
        run_job(pool, run, COMBINE)
        constrain(run.solver, run.equations, run.disorder.varied, run.point, PROJECT)
    else:
        then |= COMBINE
    run_job(pool, run, then)


@helper
def set_velocities(pool: ThreadPool, run: Integration, leeway: float, then: int) -> None:
    """Set the stage's velocities at the trial, and do the job `then`.

    The outputs may be off by `leeway` times the slack.
    """
    state, space, exact = run.state[0], run.space, leeway == 0.0
    if state.directions == space.weights.size:
        _restart_basis(run)
    combine(pool, run, _PLACE | (0 if exact else _NOTE | _PROJECT))
    _gather_means(run)
    if exact:
        product = _MULTIPLY
        state.bytes_read += exact_bytes(run.matrix)
        state.rounding = 0.0
        clear(space.unchecked)
    elif not summed(run.sums, _CHANGE) < _LARGEST_SQUARE:
        # A trial step that overflowed must leave the basis as it is. NaN velocities will have it rejected.
        for i in range(run.y.size):
            run.velocities[state.stage, i] = math.nan
        run_job(pool, run, then)
        return
    elif _is_spanned(pool, run, leeway):
        product = _FROM_IMAGES
    else:  # the matrix is read for what is left, which becomes a new direction
        product = _FROM_IMAGES | _EXTEND
        state.moved = list_moved(space.direction, space.moved)
        is_quick = _is_single(space)
        state.bytes_read += quick_bytes(run.matrix, state.moved) if is_quick else exact_bytes(run.matrix)
    if run.equations.multipliers:
        run_job(pool, run, product)
        constrain(run.solver, run.equations, run.disorder.varied, run.point, BALANCE)
    else:
        then |= product
    run_job(pool, run, _MOVE | then)
    if product & _EXTEND:
        space.travelled[state.directions] = space.unchecked[state.directions] = state.slack * state.left
        state.directions += 1


@helper
def _gather_means(run: Integration) -> None:
    groups, m = run.equations.lower.size, 0.0
    for group in range(groups):
        m += summed(run.sums, MOMENTS + 2 * group)
    run.point.shared[MEAN] = m / run.outputs.size
    for k in range(run.equations.means):
        run.point.shared[OTHER_MEANS + k] = summed(run.sums, MOMENTS + 2 * groups + k)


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
    distance = math.sqrt(dot(run.space.unchecked, run.space.unchecked) / run.outputs.size)
    return math.hypot(run.state[0].rounding, np.finfo(run.space.rest.dtype).eps * distance)


@helper
def _is_spanned(pool: ThreadPool, run: Integration, leeway: float) -> bool:
    """Take from the outputs' change what the basis spans, and tell whether little enough is left."""
    state, space, n = run.state[0], run.space, run.outputs.size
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
def _is_single(space: Subspace) -> bool:
    return space.rest.itemsize == 4


def work(context: Any, job: int, block: int) -> None:
    """Do one block's part of a job. `context` points to the `Integration`."""
    run = context[0]
    state, space, sums = run.state[0], run.space, run.sums[block]
    equations, point, varied, n = run.equations, run.point, run.disorder.varied, run.outputs.size
    first, stop = span = span_of(run.matrix, n, block)
    newest, rescalings = run.velocities[state.stage], run.weights[RESCALINGS]
    outputs, inputs, known = run.outputs[first:stop], point.inputs[first:stop], space.known[first:stop]
    rest, order, movers = space.rest[block], space.order[block], space.movers[block]
    size, slack, combined = state.directions, state.slack, space.combined[block]
    scratch = space.scratch[first:stop]

    if job & COMBINE:
        for start in range(first, run.y.size, n):  # of the block's part of each variable
            trial = point.y[start : start + stop - first]
            assign(trial, run.y[start:])
            _add_velocities(trial, 1.0, run.weights[_TRIAL], run.velocities, start)
    if job & _PLACE:
        set_positions(equations, span, point.y, point.x)
        evaluate(equations, varied, OUTPUT, span, point, run.outputs)
        sums[RUNAWAYS] = any_beyond(point.x[first:stop], run.ceiling)
        set_moments(equations, span, point.x, sums[MOMENTS:])
        if equations.means:
            means = sums[MOMENTS + 2 * equations.lower.size :]
            clear(means)
            evaluate(equations, varied, MEANS, span, point, means)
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
        evaluate(equations, varied, run.formula, span, point, newest)
        y, moving = run.y[first:stop], newest[first:stop]
        for i in range(y.size):  # whoever starts at a bound stays there, whatever the formula gives
            moving[i] = 0.0 if abs(y[i]) == math.inf else moving[i]
    if job & JUDGE:
        _judge(run, span, sums[_LOWER_ERRORS : _HIGHER_ERRORS + 1])
    if job & ACCEPT:
        sums[SPEEDS] = 0.0
        for start in range(first, run.y.size, n):
            moving = newest[start : start + stop - first]
            assign(run.y[start : start + stop - first], point.y[start:])
            sums[SPEEDS] += dot(moving, moving)
            _update_differences(moving, rescalings[: state.differences], run.velocities, start)


@helper
def _judge(run: Integration, span: tuple[int, int], errors: Vector) -> None:
    """Turn the newest velocities into corrections, and set the three sums of their squared errors."""
    order, velocities, rescalings = run.state[0].order, run.velocities, run.weights[RESCALINGS]
    clear(errors)
    for variable in range(len(run.units)):
        for group in range(run.equations.lower.size):
            first, stop = members(run.equations, group, span)
            first, stop = first + variable * run.outputs.size, stop + variable * run.outputs.size
            newest = velocities[run.state[0].stage, first:stop]
            _add_velocities(newest, -1.0, rescalings[:order], velocities, first)
            last, following = velocities[order - 1, first:], velocities[order, first:]
            lower, same, higher = _squared_errors(
                newest,
                last,
                following,
                rescalings[order - 1 :],
                run.y[first:stop],
                run.units[variable, group],
            )
            errors[0], errors[1], errors[2] = errors[0] + lower, errors[1] + same, errors[2] + higher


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
