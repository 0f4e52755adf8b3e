"""Adams's method with a variable step and order: predict, evaluate, correct, evaluate.

It suits projected products. It evaluates only on the trajectory, whereas the stages of a Runge-Kutta step
stray from it in ever new directions, each of which costs a product.

The velocities of past steps are kept as Newton's divided differences, scaled so that the j-th is the j-th
backward difference if the steps are equal.
"""

import math
from typing import NamedTuple

import numpy as np

from sim._kernels import Vector, stages
from sim._kernels.jit import address_of, helper, kernel
from sim._kernels.pool import ThreadPool
from sim._kernels.stages import Integration, combine, rounding_error, set_velocities, summed
from sim._kernels.system import (
    CLOCK,
    FINISHED,
    PAUSED,
    STALLED,
    STOP,
    STOPPED,
    TIME,
    UNBOUNDED,
    UNDEFINED,
    length_scale,
)
from sim._kernels.vectors import assign

_HIGHEST_ORDER = 12  # of the predictor
_NEWEST = _HIGHEST_ORDER + 2
ROWS = _NEWEST + 1  # of velocities: the differences, and the newest evaluation

# Growth to infinity in finite time takes some steps too short to move the clock. A singular field
# would take them for ever.
_VANISHING_STEP, _MAX_VANISHING_STEPS = 1e-12, 10_000
_SAFETY, _LARGEST_GROWTH, _LARGEST_CUT = 0.75, 1.5, 0.2
# An error in the predictor's inputs has only a small weight in the step.
_PREDICTOR_SLACK = 3.0
_RECIPROCALS = 1.0 / np.arange(1, ROWS + 1)
_TINY = 1e-300
_LEAST_SLACK = 1e-150  # its square is a number


class AdamsScheme(NamedTuple):
    """The accuracy to keep."""

    tolerance: float  # of one step, in y
    slack: float  # of a projected product, as a share of the length scale
    first_scale: float  # the length scale at the start
    lengths: Vector  # those of the groups
    units: Vector  # by variable and group: its size over the length scale, or 0 for a logarithm
    longest_step: float  # finite if the rates hold t
    stiffness: float  # the typical -dF/dx at the start
    most_steps: int
    ages: Vector  # scratch space: how long ago each step ended
    polynomial: Vector  # scratch space
    moments: Vector  # scratch space


@kernel
def advance(
    pool: ThreadPool, run: Integration, scheme: AdamsScheme, times: Vector, records: Vector, signals: Vector
) -> tuple[int, float, int]:
    """Advance `run.y` from time 0, and set `records` to its value at each of `times`.

    Returns how the run ended, the time reached and the number of steps taken.
    """
    state, ages, n = run.state[0], scheme.ages, run.y.size
    state.slack = max(scheme.slack * scheme.first_scale, _LEAST_SLACK)
    state.rounding, state.stage, state.order = math.inf, _NEWEST, 1
    state.context = address_of(run)
    t = step = taken = 0.0
    recorded = steps = vanishing = 0
    if times[0] == 0.0:
        assign(records[0], run.y)
        recorded = 1
    while recorded < times.size:
        run.point.shared[TIME] = t
        set_velocities(pool, run, 0.0 if rounding_error(run) > state.slack else 1.0, stages.ACCEPT)
        state.differences = min(state.differences, state.order + 1) + 1
        for j in range(state.differences - 1, 0, -1):
            ages[j] = ages[j - 1] + taken
        if summed(run.sums, stages.RUNAWAYS):
            return UNBOUNDED, t, steps
        speed = math.sqrt(summed(run.sums, stages.SPEEDS) / n)
        if not math.isfinite(speed):
            return UNDEFINED, t, steps
        if steps == scheme.most_steps:
            return PAUSED, t, steps
        unit = _set_scales(run, scheme)
        if steps == 0:
            step = math.sqrt(scheme.tolerance) / (speed / unit + scheme.stiffness + _TINY)

        error, order = math.inf, state.order
        while not error <= 1.0:
            if signals[STOP] != 0.0:
                return STOPPED, t, steps
            vanishing += step <= _VANISHING_STEP * t
            if vanishing > _MAX_VANISHING_STEPS:
                return STALLED, t, steps
            if scheme.longest_step < math.inf:  # at rest, steps would grow until they leapt over a pulse
                interval = times[recorded] - (times[recorded - 1] if recorded else 0.0)
                step = min(step, scheme.longest_step, interval)
            taken, order = min(step, times[-1] - t), state.order
            _set_weights(run.weights, scheme, state.differences, order, taken, 1.0)
            run.weights[0, _NEWEST], run.point.shared[TIME] = 0.0, t + taken
            set_velocities(pool, run, _PREDICTOR_SLACK, stages.JUDGE)
            error, growth = _choose_order(run, scheme.tolerance)
            step = taken * growth

        end = times[-1] if taken == times[-1] - t else t + taken
        while recorded < times.size and times[recorded] <= end:
            _set_weights(run.weights, scheme, state.differences, order, taken, (times[recorded] - t) / taken)
            combine(pool, run, 0)
            assign(records[recorded], run.point.y)
            recorded += 1
            _set_weights(run.weights, scheme, state.differences, order, taken, 1.0)
        run.weights[0, _NEWEST] = run.weights[stages.INTEGRALS, order]
        signals[CLOCK] = t = end
        steps += 1
    assign(run.y, records[-1])
    return FINISHED, t, steps


@helper
def _set_scales(run: Integration, scheme: AdamsScheme) -> float:
    """Fit the slack and the units of the errors to the size that x has now. Return the smallest unit."""
    for column in range(scheme.moments.size):
        scheme.moments[column] = summed(run.sums, stages.MOMENTS + column)
    scale = length_scale(run.equations, scheme.moments, scheme.lengths, scheme.first_scale)
    run.state[0].slack = max(scheme.slack * scale, _LEAST_SLACK)
    smallest = 1.0
    for variable in range(run.units.shape[0]):
        for group in range(run.units.shape[1]):
            size = scheme.units[variable, group] * max(scale, scheme.first_scale)
            run.units[variable, group] = size if 0.0 < size < 1.0 else 1.0
            smallest = min(smallest, run.units[variable, group])
    return smallest


@helper
def _set_weights(
    weights: Vector, scheme: AdamsScheme, known: int, order: int, step: float, share: float
) -> None:
    """Make the next trial the corrected y after a `share` of the step, from the `known` differences."""
    ages, polynomial, rescaling = scheme.ages, scheme.polynomial, 1.0
    for j in range(ROWS):
        weights[0, j] = polynomial[j] = 0.0
    polynomial[0] = 1.0  # Newton's j-th basis polynomial, in powers of the share of the step
    for j in range(known + 1):
        integral = 0.0
        for power in range(j, -1, -1):
            integral = share * (integral + polynomial[power] * _RECIPROCALS[power])
        weights[stages.INTEGRALS, j] = step * integral
        if j == known:
            break
        if j:
            rescaling *= (step + ages[j - 1]) / ages[j]
        weights[stages.RESCALINGS, j] = rescaling
        weights[0, j] = step * integral * rescaling if j < order else 0.0
        slope = step / (step + ages[j])
        for power in range(j + 1, 0, -1):
            polynomial[power] += slope * (polynomial[power - 1] - polynomial[power])
        polynomial[0] *= 1.0 - slope
    weights[0, _NEWEST] = weights[stages.INTEGRALS, order]


@helper
def _choose_order(run: Integration, tolerance: float) -> tuple[float, float]:
    """Take the order that allows the longest step. Return this step's error, and the factor for the next.

    The error is the whole correction, over the tolerance. Unlike the usual smaller estimate, that holds at
    a kink too.
    """
    state = run.state[0]
    order, error, best = state.order, math.inf, 0.0
    for other in range(max(order - 1, 1), min(order + 1, state.differences, _HIGHEST_ORDER) + 1):
        size = math.sqrt(summed(run.sums, stages.ERRORS + other - order) / run.y.size)
        estimate = run.weights[stages.INTEGRALS, other] * size / tolerance
        if other == order:
            error = estimate
        growth = _SAFETY * (estimate + _TINY) ** (-1.0 / (other + 1))
        if growth > best and (other <= order or error <= 1.0):
            state.order, best = other, growth
    return error, min(max(best, _LARGEST_CUT), _LARGEST_GROWTH if error <= 1.0 else _SAFETY)
