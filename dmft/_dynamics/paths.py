"""One batch of self-consistent paths, advanced once through time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import RK45

from dmft._core.errors import ConvergenceError
from dmft._dynamics.draws import draw
from dmft._dynamics.field import RandomField
from dmft._dynamics.problem import Problem
from dmft._dynamics.process import Array

# Growth counts as unbounded once the root mean square of x is this many times its typical size.
UNBOUNDED = 1e4

_ROUNDING = 1e-13
_STEP_SHARE = 1 / 50
_TIMES_AT_ONCE = 16
_MOST_STEPS = 200_000
_STEPS_BEFORE_JUDGING = 2_000


@dataclass(frozen=True)
class Paths:
    """The coordinate y (time, path), cut short by unbounded growth, with the rank of C and the work done."""

    y: Array
    rank: int
    evaluations: int


def integrate(
    problem: Problem,
    times: Array,
    count: int,
    tol: float,
    rng: np.random.Generator,
    advance: Callable[[int], object],
) -> Paths:
    """Advance `count` paths together, and call `advance` with each number of `times` passed.

    With the field as a function of the paths' outputs, the process is an ordinary differential equation. Its
    steps are adaptive and of fifth order, and do not depend on `times`.
    """
    process, interval = problem.process, problem.process.interval
    levels, normals = draw(count, rng)
    if problem.symmetric:
        # Each path stands for itself and for its mirror image, which feels the opposite noise.
        levels = (1 + levels) / 2
    quenched = process.bias * next(normals) if process.bias else 0.0
    floor = _ROUNDING * (abs(process.centre) + abs(interval.anchor))
    field = RandomField(count, process.noise, process.memory, normals, tol, floor)

    def velocity(_: float, y: Array) -> Array:
        output = interval.offset(y, process.centre)
        drive = 0.0 if problem.symmetric else process.drive(process.centre + output.mean())
        return process.speed(y) * (field(output) - process.slope * output + (drive + quenched))

    record = np.empty((len(times), count))
    record[0] = interval.coordinate(problem.start.quantiles(levels))
    done, depth = 1, abs(process.centre - interval.anchor)
    # A trial step may overflow. The integrator rejects it.
    with np.errstate(all="ignore"):
        first_step = min(0.05 / problem.rate, times[-1])
        solver = RK45(velocity, 0.0, record[0].copy(), times[-1], rtol=_ROUNDING, first_step=first_step)
        for steps in range(_MOST_STEPS):
            size = np.sqrt(np.mean(interval.offset(solver.y, process.centre) ** 2))
            if done == len(times) or size > UNBOUNDED * (problem.unit + depth):
                return Paths(record[:done], field.rank, solver.nfev)
            # Near the centre the tolerance shrinks with the outputs, so that C keeps its relative accuracy.
            closeness = min(1.0, 2 * size / depth) if depth else 1.0
            solver.atol = max(_STEP_SHARE * tol * closeness, _ROUNDING)
            hopeless = steps > _STEPS_BEFORE_JUDGING and solver.t / times[-1] < steps / _MOST_STEPS
            if hopeless or solver.step() is not None:
                break
            passed = int(np.searchsorted(times, solver.t, side="right"))
            interpolate = solver.dense_output()
            for first in range(done, passed, _TIMES_AT_ONCE):
                some = slice(first, min(first + _TIMES_AT_ONCE, passed))
                record[some] = interpolate(times[some]).T
            advance(passed - done)
            done = passed
    raise ConvergenceError(
        f"The paths change too fast to follow from t = {solver.t:.4g} to {times[-1]:g}. "
        "Lower t_max or weaken the couplings, and check that the model's field stays finite."
    )
