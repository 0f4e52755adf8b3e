"""Dormand and Prince's adaptive scheme of order 8, on recalled products."""

import math
from typing import NamedTuple

import numpy as np

from sim._kernels import Vector
from sim._kernels.jit import helper, kernel
from sim._kernels.products import add_multiple, assign, dot
from sim._kernels.recall import SIZE, Memory, anchor_at, move_anchor, recall_pull
from sim._kernels.system import (
    CLOCK,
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
    multiply_by_rates,
    set_forces,
    set_positions,
)

STAGES = 12
SCRATCH_ROWS = STAGES + 3

# Growth to infinity in finite time takes some steps too short to move the clock. A singular field
# would take them for ever.
_MAX_VANISHING_STEPS = 10_000


class Scheme(NamedTuple):
    """The Butcher tableau, its two error estimators, and the accuracy to keep."""

    a: Vector
    b: Vector
    fifth_order_error: Vector
    third_order_error: Vector
    tolerance: float  # of one step, in y
    slack: float  # of a recalled product, as a share of the length scale


@helper
def _combine(out: Vector, step: float, weights: Vector, velocities: Vector) -> None:
    for stage in range(weights.size):
        if weights[stage] != 0.0:
            add_multiple(out, step * weights[stage], velocities[stage])


@helper
def _squared_error(weights: Vector, velocities: Vector, y: Vector, error: Vector) -> float:
    for i in range(y.size):
        error[i] = 0.0
    _combine(error, 1.0, weights, velocities)
    for i in range(y.size):
        error[i] /= 1.0 + abs(y[i])
    return dot(error, error) / y.size


@kernel
def advance(
    equations: Equations,
    population: Population,
    scheme: Scheme,
    memory: Memory,
    y: Vector,
    times: Vector,
    records: Vector,
    ceiling: float,
    scratch: Vector,
    signals: Vector,
) -> tuple[int, float, int]:
    """Advance `y` from time 0, and copy it to `records` at each of `times`.

    Returns how the run ended, the time reached and the number of steps taken.
    """
    velocities = scratch[:STAGES]
    x, pull, trial = scratch[STAGES], scratch[STAGES + 1], scratch[STAGES + 2]
    set_positions(equations, y, x)
    anchor_at(equations, population, memory, x)
    t = step = slack = 0.0
    last_error, largest_growth = 1.0, 6.0
    recorded = steps = vanishing = 0
    while True:
        if t >= times[recorded]:
            assign(records[recorded], y)
            recorded += 1
            if recorded == times.size:
                return FINISHED, t, steps

        remaining = times[recorded] - t
        taken = 0.0
        for stage in range(STAGES):
            if signals[STOP] != 0.0:
                return STOPPED, t, steps
            assign(trial, y)
            _combine(trial, taken, scheme.a[stage, :stage], velocities)
            set_positions(equations, trial, x)
            if stage == 0:
                slack = scheme.slack * length_scale(equations, x)
            recall_pull(population, memory, x, slack, pull)
            set_forces(equations, population.bias, x, pull, velocities[stage])
            multiply_by_rates(equations, x, velocities[stage])
            if stage == 0:
                if has_run_away(equations, x, ceiling):
                    return UNBOUNDED, t, steps
                speed = math.sqrt(dot(velocities[0], velocities[0]) / y.size)
                if not math.isfinite(speed):
                    return UNDEFINED, t, steps
                if memory.counts[SIZE] + STAGES > memory.weights.size:
                    move_anchor(equations, population, memory, x)
                if step == 0.0:
                    step = 0.05 / (speed + equations.slope * length_scale(equations, x) + 1e-300)
                # Equal steps up to the next record: a last sliver would be a wasted step.
                taken = remaining / max(1.0, np.ceil(remaining / step))
        assign(trial, y)
        _combine(trial, taken, scheme.b, velocities)

        fifth = _squared_error(scheme.fifth_order_error, velocities, y, pull)
        third = _squared_error(scheme.third_order_error, velocities, y, pull)
        error = taken * fifth / math.sqrt(fifth + 0.01 * third + 1e-300) / scheme.tolerance
        if error <= 1.0:
            assign(y, trial)
            t = times[recorded] if taken == remaining else t + taken
            signals[CLOCK] = t
            steps += 1
            # The memory of the last error steadies the step where stability, not accuracy, limits it.
            growth = min(largest_growth, 0.85 * (error + 1e-300) ** -0.11 * last_error**0.04)
            step = max(step, taken * growth) if growth == 6.0 else taken * growth
            last_error, largest_growth = max(error, 1e-4), 6.0
        else:
            step = taken * (max(0.2, 0.85 * error**-0.125) if math.isfinite(error) else 0.2)
            largest_growth = 1.0
        vanishing += step <= 1e-12 * t
        if vanishing > _MAX_VANISHING_STEPS:
            return STALLED, t, steps
