"""One batch of self-consistent paths, advanced once through time."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import RK45

from dmft._core.errors import ConvergenceError
from dmft._dynamics.draws import draw
from dmft._dynamics.field import RandomField
from dmft._dynamics.forecast import Forecast
from dmft._dynamics.interval import Array
from dmft._dynamics.problem import InitialValueProblem

# Growth counts as unbounded once the root mean square of x is this many times its typical size.
UNBOUNDED = 1e4

_ROUNDING = 1e-13
# A step may be off by the first of these shares of `tol`. While directions are added, the field is rough at
# the level of `tol`. The step may then be off by the second share of what that moves, up to the third.
_STEP_SHARE, _ROUGH_SHARE, _MOST_SHARE = 1 / 50, 0.15, 1 / 5
# Outputs below this many roundings are the integrator's noise, and add nothing to the field.
_NOISE = 10


class PathBatch:
    """Paths that feel each other through their averages, with their own random numbers."""

    def __init__(
        self, problem: InitialValueProblem, count: int, tol: float, rng: np.random.Generator
    ) -> None:
        process, interval = problem.process, problem.process.interval
        self._problem, self._count, self._tol = problem, count, tol
        uniforms, normals = draw(count, 1 + process.trait_count, rng)
        # In a symmetric run each path also stands for its mirror image, which feels the opposite noise.
        levels = (1 + uniforms[0]) / 2 if problem.symmetric else uniforms[0]
        self._start = interval.coordinate(problem.start.quantiles(levels))
        self.traits = process.traits(uniforms[1:])
        self._root_degree = np.sqrt(self.traits.degree)
        self._quenched = process.bias * next(normals) if process.bias else None
        self._shares = np.full(count, 0.0 if problem.symmetric else 1 / count)
        self._depth = problem.unit if interval.free else abs(interval.origin - interval.anchor)
        extent = abs(interval.origin) + (self._depth if interval.free else abs(interval.anchor))
        floor = _NOISE * _ROUNDING * problem.gain * extent
        self.field = RandomField(count, process.noise, process.memory, normals, tol, floor)
        self.evaluations = 0

    def integrate(
        self, times: Array, record: Array, most_steps: int, advance: Callable[[int], object]
    ) -> Array:
        """Fill `record` (time, path) with y, and return the part before any unbounded growth.

        With the field as a function of the paths' outputs, the process is an ordinary differential equation.
        Its steps are adaptive and of fifth order, and do not depend on `times`. After each, `advance` is
        called with the number of times passed.
        """
        problem, interval = self._problem, self._problem.process.interval
        record[0], done, rank = self._start, 1, 0
        forecast = Forecast(times[-1], most_steps, self.field.most_rank)
        # A trial step may overflow. The integrator rejects it.
        with np.errstate(all="ignore"):
            first_step = min(0.05 / problem.rate, times[-1])
            solver = RK45(self._velocity, 0.0, self._start, times[-1], rtol=_ROUNDING, first_step=first_step)
            for steps in itertools.count(1):
                offsets = interval.offset(solver.y)
                size = math.sqrt(offsets @ offsets / self._count)
                if done == len(times) or size > UNBOUNDED * (problem.unit + self._depth):
                    self.evaluations = solver.nfev
                    return record[:done]
                rough = problem.noise_rate * solver.step_size if self.field.rank > rank and steps > 1 else 0.0
                solver.atol, rank = self._step_tolerance(size, rough), self.field.rank
                if solver.step() is not None:
                    break
                forecast.check(steps, solver.t, self.field.rank)
                passed = int(np.searchsorted(times, solver.t, side="right"))
                if passed > done:
                    record[done:passed] = solver.dense_output()(times[done:passed]).T
                advance(passed - done)
                done = passed
        raise ConvergenceError(
            f"The paths change too fast to follow from t = {solver.t:.4g} to {times[-1]:g}. "
            "Lower t_max or weaken the couplings, and check that the model's field stays finite."
        )

    def mean(self, values: Array) -> Any:
        """Return the mean over the paths of something that is odd under the model's reflection, if any."""
        return values @ self._shares

    def past_inputs(self, outputs: Array, count: int) -> Array:
        """Return the inputs of the first `count` paths, from everyone's outputs (time, path) once run."""
        some, sent = slice(count), outputs * self._root_degree
        degree = self.traits.of(some).degree
        inputs = np.sqrt(degree) * self.field.replay(sent, count)
        inputs += degree * self._problem.process.mean * self.mean(sent * self._root_degree)[:, None]
        return inputs if self._quenched is None else inputs + self._quenched[some]

    def _velocity(self, _: float, y: Array) -> Array:
        process = self._problem.process
        offsets = process.interval.offset(y, inside=True)
        output = process.output(offsets)
        if process.degree:
            degree, root = self.traits.degree, self._root_degree
            input = root * self.field(root * output) + degree * (process.mean * self.mean(degree * output))
        else:
            input = self.field(output)
            input += process.mean * self.mean(output)
        if self._quenched is not None:
            input += self._quenched
        return process.speed(y) * process.force(offsets, self.mean(offsets), input, self.traits.varied)

    def _step_tolerance(self, size: float, rough: float) -> float:
        """Return the error allowed in y. It shrinks near the origin, to keep the digits of a small C.

        `rough` is how far the noise moves y in a step, if that step adds directions.
        """
        tol = self._tol * min(max(_STEP_SHARE, _ROUGH_SHARE * rough), _MOST_SHARE)
        if self._problem.process.interval.free:
            return max(tol * size, _ROUNDING * self._depth / 4)
        closeness = min(1.0, 2 * size / self._depth) if self._depth else 1.0
        return max(tol * closeness, _ROUNDING)
