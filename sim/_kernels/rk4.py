"""The classical Runge-Kutta scheme with a fixed step and exact products, kept plain: it is the reference."""

import math

import numpy as np

from sim._kernels import Vector, stages
from sim._kernels.jit import address_of, helper, kernel
from sim._kernels.pool import ThreadPool
from sim._kernels.stages import Integration, combine, set_velocities, summed
from sim._kernels.system import CLOCK, FINISHED, STOP, STOPPED, TIME, UNBOUNDED, UNDEFINED
from sim._kernels.vectors import assign, dot

STAGES = 4
_TABLEAU = np.array([[0, 0, 0, 0], [3, 0, 0, 0], [0, 3, 0, 0], [0, 0, 6, 0], [1, 2, 2, 1]]) / 6
_NODES = _TABLEAU.sum(axis=1)
_WHOLE_STEPS = 1.0 - 1e-12  # so that rounding does not add a step


@kernel
def advance(
    pool: ThreadPool, run: Integration, longest_step: float, times: Vector, records: Vector, signals: Vector
) -> tuple[int, float, int]:
    """Advance `run.y` from time 0, and copy it to `records` at each of `times`.

    Returns how the run ended, the time reached and the number of steps taken.
    """
    run.state[0].context = address_of(run)
    t, steps = 0.0, 0
    for record in range(times.size):
        count = math.ceil((times[record] - t) / longest_step * _WHOLE_STEPS)
        step = (times[record] - t) / count
        for _ in range(count):
            for stage in range(STAGES):
                if signals[STOP] != 0.0:
                    return STOPPED, t, steps
                _set_weights(run, step, stage)
                run.state[0].stage, run.point.shared[TIME] = stage, t + step * _NODES[stage]
                set_velocities(pool, run, 0.0, 0)
                if summed(run.sums, stages.RUNAWAYS):
                    return UNBOUNDED, t, steps
                if not math.isfinite(dot(run.velocities[stage], run.velocities[stage])):
                    return UNDEFINED, t, steps
            _set_weights(run, step, STAGES)
            combine(pool, run, 0)
            assign(run.y, run.point.y)
            steps += 1
            t += step
            signals[CLOCK] = t
        t = times[record]
        assign(records[record], run.y)
    return FINISHED, t, steps


@helper
def _set_weights(run: Integration, step: float, stage: int) -> None:
    for k in range(STAGES):
        run.weights[0, k] = step * _TABLEAU[stage, k]
