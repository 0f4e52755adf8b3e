"""The integration of a population, in the variables that send the bounds to infinity."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dmft._core.errors import ConvergenceError
from sim._kernels import Vector, adaptive, rk4, stages, system
from sim._kernels.pool import blocks_of, new_pool
from sim._kernels.subspace import empty_subspace
from sim._kernels.system import EquationsOfMotion
from sim._kernels.vectors import LINE, aligned
from sim._populations.matrix import product_cost
from sim._populations.population import FinitePopulation, Scales, order_parameters, scales_of
from sim._runs.settings import Stepping
from sim._threads import Stopped, in_pool, threads_for

# Errors add up over steps, and the worst individual's is well above the mean, so each step and each projected
# product gets a share of the tolerance.
_STEP_SHARE = 0.2
_STEP_SHARE_WITHOUT_LOGIT = 0.03  # the logit shrinks an error at least fourfold on its way to x
_SLACK_SHARE = 0.02
# Below this tolerance the rounding of the couplings to float32 would show.
_SINGLE_PRECISION_TOL = 2e-7
# Projection must cost far less than a product: the subspace has one direction for this many of the
# entries in a row, within these limits.
_ENTRIES_PER_DIRECTION, _FEWEST_DIRECTIONS, _MOST_DIRECTIONS = 48, 12, 96
# Whoever starts at a bound that repels, starts this share of the tolerance and the length scale inside it.
_NUDGE = 1e-3


@dataclass(frozen=True)
class Trajectory:
    """Positions and order parameters at each time. They are NaN after the time `unbounded_at`, if any."""

    x: Vector
    measured: dict[str, Vector]
    steps: int
    matrix_bytes_read: int
    unbounded_at: float | None


class Leg(NamedTuple):
    """How a kernel ended, when, and after how many steps."""

    outcome: int
    clock: float
    steps: int


class Integrator:
    """A population on its way."""

    def __init__(self, population: FinitePopulation, stepping: Stepping) -> None:
        self._population, self._stepping, self._scales = population, stepping, scales_of(population)
        # Near a bound that repels, y moves too fast for a fixed step. x itself does not.
        repelling = np.isfinite(population.equations[:2]) & ~np.array(population.compiled.holds)
        self._in_x = stepping.method == "rk4" and repelling.any()
        unbounded = population.equations._replace(lower=-math.inf, upper=math.inf)
        self._chart = unbounded if self._in_x else population.equations
        self.y = aligned(population.start.shape)
        self.y[:] = _first_y(self._chart, population, _NUDGE * stepping.tol * (self._scales.length or 1.0))
        self.bytes_read = 0

    def advance(self, times: Vector, records: Vector, signals: Vector, most_steps: int = -1) -> Leg:
        """Go on from `y`, as if from time 0, and set `records` to its value at each of `times`."""
        run = self._integration()
        threads = threads_for(product_cost(run.matrix))
        pool = new_pool(run.y.size, threads, stages.work, run, run.space.rest.dtype)
        if self._stepping.method == "rk4":
            leg = in_pool(pool, rk4.advance, run, self._stepping.dt, times, records, signals)
        else:
            scheme = _scheme(self._population, self._scales, self._stepping.tol, most_steps)
            leg = in_pool(pool, adaptive.advance, run, scheme, times, records, signals)
        if leg[0] == system.STOPPED:
            raise Stopped
        self.bytes_read += int(run.state["bytes_read"][0])
        return Leg(*leg)

    def positions(self, y: Vector) -> Vector:
        """Return x, given y."""
        x = np.empty_like(y)
        system.set_positions(self._chart, y.reshape(-1), x.reshape(-1))
        return x

    def at_bounds(self, y: Vector) -> tuple[Any, Any]:
        """Tell who is held at each bound. Judging by y allows cutoffs below the spacing of floats."""
        equations, cutoff = self._population.equations, self._stepping.cutoff
        if self._in_x:
            y = _to_unbounded(equations, np.clip(y, equations.lower, equations.upper))
        if math.isfinite(equations.upper - equations.lower):
            edge = math.log1p(-cutoff) - math.log(cutoff)
            near_lower, near_upper = y < -edge, y > edge
        else:
            near_lower = near_upper = y < math.log(cutoff)
        lower_holds, upper_holds = self._population.compiled.holds
        return near_lower & lower_holds, near_upper & upper_holds

    def _integration(self) -> stages.Integration:
        population, n = self._population, self.y.size
        cost = product_cost(population.matrix)
        directions = min(max(cost // n // _ENTRIES_PER_DIRECTION, _FEWEST_DIRECTIONS), _MOST_DIRECTIONS)
        capacity = 0 if self._stepping.method == "rk4" else directions
        kind = np.float32 if self._stepping.tol >= _SINGLE_PRECISION_TOL else np.float64
        return stages.Integration(
            self._chart,
            system.RATE if self._in_x else system.VELOCITY,
            population.disorder,
            population.matrix,
            empty_subspace(n, capacity, kind),
            self._scales.ceiling,
            self.y,
            trial=aligned((n,)),
            x=aligned((n,)),
            outputs=aligned((n,)),
            inputs=aligned((n,)),
            velocities=aligned((adaptive.ROWS, n + -n % LINE)),
            weights=np.zeros((3, adaptive.ROWS)),
            sums=aligned((blocks_of(n)[0], LINE)),
            state=aligned((1,), stages.STEP_STATE),
        )


def follow(population: FinitePopulation, stepping: Stepping, times: Vector, signals: Vector) -> Trajectory:
    """Integrate a population, and measure it at `times`."""
    integrator = Integrator(population, stepping)
    records = np.full((times.size, population.start.size), np.nan)
    outcome, clock, steps = integrator.advance(times, records, signals)
    if outcome in (system.STALLED, system.UNDEFINED):
        cure = "Use a smaller dt, or check" if stepping.method == "rk4" else "Check"
        m = integrator.positions(integrator.y).mean()
        raise ConvergenceError(
            f"The integration cannot pass t = {clock:g}, where m = {m:g}. "
            f"{cure} that the model's rate is finite there."
        )
    x, at_bounds = integrator.positions(records), integrator.at_bounds(records)
    del records
    if times[0] == 0:
        x[0] = population.start
    measured = order_parameters(population, x, *at_bounds)
    for series in measured.values():
        series[np.isnan(x[:, 0])] = np.nan
    return Trajectory(
        x, measured, steps, integrator.bytes_read, clock if outcome == system.UNBOUNDED else None
    )


def _scheme(
    population: FinitePopulation, scales: Scales, tol: float, most_steps: int
) -> adaptive.AdamsScheme:
    mu, sigma = population.moments.mu, population.moments.sigma
    # An error in the outputs moves the rests by up to `push / stiffness` times as much.
    push = scales.gain * math.hypot(sigma, mu / math.sqrt(population.start.size))
    slack = _SLACK_SHARE * tol * (scales.stiffness / push if push > scales.stiffness > 0 else 1.0)
    is_logit = math.isfinite(population.equations.upper - population.equations.lower)
    tolerance = tol * (_STEP_SHARE if is_logit else _STEP_SHARE_WITHOUT_LOGIT)
    scratch = np.zeros((2, adaptive.ROWS))
    return adaptive.AdamsScheme(tolerance, slack, scales.length, scales.stiffness, most_steps, *scratch)


def _first_y(chart: EquationsOfMotion, population: FinitePopulation, nudge: float) -> Vector:
    """Return y at the start. It is infinite, and stays so, for those who are pinned at a bound."""
    y = _to_unbounded(chart, population.start)
    if (repelled := np.isinf(y) & ~population.pinned()).any():
        width = chart.upper - chart.lower
        y[repelled] = np.sign(y[repelled]) * math.log((width if math.isfinite(width) else 1.0) / nudge)
    return y


def _to_unbounded(equations: EquationsOfMotion, x: Vector) -> Vector:
    lower, upper = equations.lower, equations.upper
    with np.errstate(divide="ignore"):
        if math.isinf(lower):
            return x.copy() if math.isinf(upper) else np.log(upper - x)
        return np.log(x - lower) - (0.0 if math.isinf(upper) else np.log(upper - x))
