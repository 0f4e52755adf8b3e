"""One batch of self-consistent paths, advanced once through time."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.integrate import RK45

from dmft._core.errors import ConvergenceError, InputError
from dmft._dynamics.constraints import PathConstraints
from dmft._dynamics.draws import draw
from dmft._dynamics.equations import PathEquations
from dmft._dynamics.field import OutputBasis, RandomField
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
_REPLAYED_TIMES = 16


class PathBatch:
    """Paths that feel each other through their averages, with their own random numbers."""

    def __init__(
        self, problem: InitialValueProblem, count: int, tol: float, rng: np.random.Generator
    ) -> None:
        process = problem.process
        self._problem, self._tol = problem, tol
        starts, draws, bases, supplies = [], [], [], []
        for scales, start, factor in zip(problem.scales, problem.starts, process.path_factors, strict=True):
            group, interval, paths = scales.group, scales.group.interval, factor * count
            uniforms, normals = draw(paths, 1 + group.trait_count, rng)
            starts.append(start.quantiles((1 + uniforms[0]) / 2 if problem.symmetric else uniforms[0]))
            quenched = group.bias * next(normals) if group.bias else None
            draws.append((group.traits(uniforms[1:]), quenched, paths))
            extent = abs(interval.origin) + (scales.depth if interval.free else abs(interval.anchor))
            bases.append(OutputBasis(paths, tol, _NOISE * _ROUNDING * scales.gain * extent))
            supplies.append(normals)
        self.equations = PathEquations(process, draws, symmetric=problem.symmetric)
        self.field = RandomField(bases, process.noise, process.memory, supplies)
        self._constraints = PathConstraints(self.equations)
        with np.errstate(all="ignore"):
            start_state = self._constraints.started(self.equations.state_of(starts))
            self._start = self.equations.at_rest(start_state, self.field)
        if not np.isfinite(self._start).all():
            raise InputError(
                "An auxiliary variable has no finite value at rest at the start. Choose another x0."
            )
        #: The least and the largest value that each auxiliary variable has had, by the start of its row.
        self._ranges: dict[int, tuple[float, float]] = {}
        self._lengths = [paths.count for paths in self.equations.groups for _ in paths.rows]
        self.evaluations = 0

    def integrate(
        self, times: Array, record: Array, most_steps: int, advance: Callable[[int], object]
    ) -> Array:
        """Fill `record` (time, state) with the states, and return the part before any unbounded growth.

        With the field as a function of the paths' outputs, the process is an ordinary differential equation.
        Its steps are adaptive and of fifth order, and do not depend on `times`. After each, `advance` is
        called with the number of times passed.
        """
        problem, turns = self._problem, [math.inf, *self._problem.turns[::-1]]
        limits = [UNBOUNDED * (each.unit + each.depth) for each in problem.scales]
        record[0], done, rank = self._start, 1, 0
        forecast = Forecast(times[-1], most_steps, self.field.most_rank)
        # A trial step may overflow. The integrator rejects it.
        with np.errstate(all="ignore"):
            first_step = min(0.05 / problem.rate, times[-1])
            solver = RK45(self._velocity, 0.0, self._start, times[-1], rtol=_ROUNDING, first_step=first_step)
            for steps in itertools.count(1):
                sizes = [
                    _root_mean_square(paths.group.interval.offset(solver.y[paths.rows[0]]))
                    for paths in self.equations.groups
                ]
                if done == len(times) or any(size > most for size, most in zip(sizes, limits, strict=True)):
                    self.evaluations = solver.nfev
                    return record[:done]
                rough = (
                    problem.noise_rate * solver.step_size if self.field.total > rank and steps > 1 else 0.0
                )
                solver.atol, rank = self._step_tolerances(solver.y, sizes, rough), self.field.total
                while turns[-1] <= solver.t * (1 + _ROUNDING):
                    turns.pop()
                solver.max_step = turns[-1] - solver.t
                if solver.step() is not None:
                    break
                forecast.check(steps, solver.t, self.field.rank)
                passed = int(np.searchsorted(times, solver.t, side="right"))
                if passed > done:
                    record[done:passed] = solver.dense_output()(times[done:passed]).T
                advance(passed - done)
                done = passed
        held = " and that the constraints can be held" if problem.process.community.constraints else ""
        raise ConvergenceError(
            f"The paths change too fast to follow from t = {solver.t:.4g} to {times[-1]:g}. "
            f"Lower t_max or weaken the couplings, and check that the model's field stays finite{held}."
        )

    def hold_constraints(self, times: Array, record: Array) -> Array:
        """Take the steps' error in the constraints out of a record. Return the multipliers (which, time)."""
        equations, constraints = self.equations, PathConstraints(self.equations)
        multipliers = np.empty((len(constraints.multipliers), len(record)))
        if not multipliers.size:
            return multipliers
        with np.errstate(all="ignore"):
            for top in range(0, len(record), _REPLAYED_TIMES):
                block = record[top : top + _REPLAYED_TIMES]
                past = self.past_inputs(equations.observe(block).outputs, None)
                for now, state in enumerate(block):
                    inputs = [np.broadcast_to(each, (len(block), np.size(each, -1)))[now] for each in past]
                    moment = (times[top + now], state, equations.observe(state), inputs)
                    multipliers[:, top + now] = constraints.solve(*moment)
                    state[:] = constraints.projected(*moment)
        if not (np.isfinite(multipliers).all() and np.isfinite(record).all()):
            raise ConvergenceError("The multipliers lose their hold on the constraints. Lower t_max.")
        return multipliers

    def past_inputs(self, outputs: Sequence[Array], count: int | None) -> list[Array]:
        """Return the inputs of each group's first `count` paths, from all outputs (time, path) once run."""
        inputs = self.equations.inputs(outputs, partial(self.field.replay, count=count), count)
        return [np.atleast_1d(each) for each in inputs]

    def _velocity(self, t: float, state: Array) -> Array:
        seen = self.equations.observe(state)
        inputs = self.equations.inputs(seen.outputs, self.field)
        multipliers = self._constraints.solve(t, state, seen, inputs, self._problem.rate)
        return self.equations.velocity(state, seen, inputs, t, *seen.means, *multipliers)

    def _step_tolerances(self, state: Array, sizes: Sequence[float], rough: float) -> Array:
        """Return the errors allowed in the state. They shrink near the origin, to keep a small C's digits.

        `sizes` are those of x in each group. `rough` is how far the noise moves y in a step, if that step
        adds directions.
        """
        tol, allowed = self._tol * min(max(_STEP_SHARE, _ROUGH_SHARE * rough), _MOST_SHARE), []
        for paths, scales, size in zip(self.equations.groups, self._problem.scales, sizes, strict=True):
            if paths.group.interval.free:
                allowed.append(max(tol * size, _ROUNDING * scales.depth / 4))
            else:
                closeness = min(1.0, 2 * size / scales.depth) if scales.depth else 1.0
                allowed.append(max(tol * closeness, _ROUNDING))
            for row in paths.rows[1:]:
                low, high = self._ranges.get(row.start, (math.inf, -math.inf))
                low, high = self._ranges[row.start] = min(low, state[row].min()), max(high, state[row].max())
                reach = min(high - low, _root_mean_square(state[row]))
                allowed.append(max(tol * reach, _ROUNDING * (max(-low, high) or scales.unit)))
        return np.repeat(allowed, self._lengths)


def _root_mean_square(values: Array) -> float:
    return math.sqrt(values @ values / len(values))
