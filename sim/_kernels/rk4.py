"""The classical Runge-Kutta scheme with a fixed step, kept plain: it is the reference."""

import math

from sim._kernels import Vector
from sim._kernels.jit import kernel
from sim._kernels.products import add_multiple, assign, dot
from sim._kernels.system import (
    CLOCK,
    FINISHED,
    STOP,
    STOPPED,
    UNBOUNDED,
    UNDEFINED,
    Equations,
    Population,
    has_run_away,
    multiply_by_rates,
    set_exact_pull,
    set_forces,
    set_positions,
)

_NODES = (0.0, 0.5, 0.5, 1.0)
_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


@kernel
def advance(
    equations: Equations,
    population: Population,
    longest_step: float,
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
    x, pull, trial, start, velocity = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    t, steps = 0.0, 0
    for record in range(times.size):
        count = math.ceil((times[record] - t) / longest_step * (1.0 - 1e-12))
        step = (times[record] - t) / count
        for _ in range(count):
            assign(start, y)
            for stage in range(4):
                if signals[STOP] != 0.0:
                    return STOPPED, t, steps
                assign(trial, start)
                if stage > 0:
                    add_multiple(trial, _NODES[stage] * step, velocity)
                set_positions(equations, trial, x)
                if has_run_away(equations, x, ceiling):
                    return UNBOUNDED, t, steps
                set_exact_pull(equations, population.z, x, pull, trial)
                set_forces(equations, population.bias, x, pull, velocity)
                multiply_by_rates(equations, x, velocity)
                if not math.isfinite(dot(velocity, velocity)):
                    return UNDEFINED, t, steps
                add_multiple(y, _WEIGHTS[stage] * step, velocity)
            steps += 1
            t += step
            signals[CLOCK] = t
        t = times[record]
        assign(records[record], y)
    return FINISHED, t, steps
