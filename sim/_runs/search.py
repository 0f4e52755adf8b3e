"""The search for a stationary state: by relaxation, and failing that along the real dynamics.

Relaxation gives everyone the same speed. In the real dynamics those near a bound are slow, which can damp an
oscillation that relaxation never leaves, or start one about the state in which it ends.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dmft._core.errors import ConvergenceError
from sim._kernels import Vector, relaxation, system
from sim._kernels.pool import new_pool
from sim._populations.matrix import product_cost
from sim._populations.population import FinitePopulation, Scales, order_parameters, scales_of
from sim._runs.linearisation import MOST_DENSE, ForceJacobian
from sim._runs.settings import CUTOFF, DT, LONGEST_TIME, Stepping
from sim._runs.stability import StabilityTest, stability_of
from sim._runs.trajectory import Integrator
from sim._threads import Stopped, in_pool, one_blas_thread, threads_for

RESIDUAL = 1e-10

# (damping, patience): momentum first, then plain steps that come ever closer to a continuous flow.
_ATTEMPTS = ((0.0, 100), (0.5, 300), (0.1, 600), (0.02, 1500), (0.004, 4000), (0.0005, 10_000))
# Moves that turn this little already follow the flow, so shorter ones would end the same way.
_SMOOTH = 0.95

# The dynamics need only lead into the right basin. They are followed in legs of doubling length, up to a
# number of steps times individuals, and after each leg Newton's method is tried.
_ROUGH = Stepping("adaptive", 1e-4, DT, CUTOFF)
_FIRST_LEG, _LONGEST_LEG, _STEP_BUDGET = 150, 4800, 2_400_000
# A stable state was rarely found with the edge of the bulk of eigenvalues more than this over sqrt(n) past 1.
_EDGE_WIDTH = 4.0
_NEWTON_STEPS, _NEWTON_SETBACKS = 30, 3
# A start is at rest if nobody is further from there than this share of the largest x.
_ROUNDING = 1e-14


class StationaryPoint(NamedTuple):
    """A stationary state, with everyone's input there."""

    x: Vector
    inputs: Vector
    residual: float
    stability: StabilityTest = StabilityTest()


def measure_state(population: FinitePopulation, x: Vector) -> dict[str, Any]:
    """Return the order parameters of a stationary state, which need no cutoff."""
    measured = order_parameters(
        population, x, x == population.equations.lower, x == population.equations.upper
    )
    return {name: float(value) for name, value in measured.items()}


def find_state(population: FinitePopulation, signals: Vector) -> StationaryPoint:
    """Return a stationary state that the dynamics are not seen to leave, or raise `ConvergenceError`."""
    scales, box = scales_of(population), _box(population)
    outcome, last = _relax(population, scales, box, signals)
    if outcome == system.FINISHED and not _starts_at_rest(population, scales, last, box):
        last = last._replace(stability=stability_of(population, last.x, last.inputs, signals))
    if outcome == system.FINISHED and not last.stability.growing:
        return last
    growing, is_worth_pursuing = last.stability.growing, population.start.size <= MOST_DENSE
    if is_worth_pursuing and not (outcome == system.STALLED and _is_chaotic(population, scales, last, box)):
        with one_blas_thread(), np.errstate(all="ignore"):
            outcome, last = _pursue(population, scales, box, signals)
        if outcome == system.FINISHED:
            return last
    if growing:
        manner = f", in an oscillation of angular frequency {abs(growing.imag):.3g}" if growing.imag else ""
        raise ConvergenceError(
            f"No stable state was found: the population leaves its stationary state at the rate "
            f"{growing.real:.3g}{manner}. Follow its dynamics with integrate."
        )
    if outcome == system.UNBOUNDED:
        reason = "the population grows without bound"
    elif outcome == system.UNDEFINED:
        reason = f"the model's rate has no value at m = {last.x.mean():g}"
    else:
        reason = f"the residual stays near {last.residual:.0e}, so the population probably keeps moving"
    raise ConvergenceError(f"No stationary state was found: {reason}. Follow its dynamics with integrate.")


def find_any_state(population: FinitePopulation, signals: Vector) -> StationaryPoint | None:
    """Return the stationary state that relaxation finds, whether or not the dynamics leave it."""
    outcome, last = _relax(population, scales_of(population), _box(population), signals)
    return last if outcome == system.FINISHED else None


def _box(population: FinitePopulation) -> Vector:
    """Return each one's two bounds."""
    pinned = population.pinned()
    return np.array([np.where(pinned, population.start, bound) for bound in population.equations[:2]])


def _relax(
    population: FinitePopulation, scales: Scales, box: Vector, signals: Vector
) -> tuple[int, StationaryPoint]:
    n, threads = population.start.size, threads_for(product_cost(population.matrix))
    table, scratch = np.empty((system.LINEARISED_ROWS, n)), np.empty((relaxation.SCRATCH_ROWS, n))
    model = population.equations, population.disorder, population.moments
    products = relaxation.InputUpdate(population.matrix, np.empty(n), np.empty(n), np.empty(n, np.intp))
    for damping, patience in _ATTEMPTS:
        x, pool = population.start.copy(), new_pool(n, threads, relaxation.work, products)
        attempt = relaxation.Attempt(damping, patience, RESIDUAL, scales.ceiling, scales.length)
        outcome, residual, smoothness = in_pool(
            pool, relaxation.relax, products, *model, attempt, x, box, table, scratch, signals
        )
        if outcome == system.STOPPED:
            raise Stopped
        if outcome == system.FINISHED or (damping and smoothness > _SMOOTH):
            break
    return outcome, StationaryPoint(x, products.inputs, residual)


def _starts_at_rest(
    population: FinitePopulation, scales: Scales, found: StationaryPoint, box: Vector
) -> bool:
    """Tell whether the start itself is stationary to rounding. The dynamics stay there, stable or not."""
    rounding = _ROUNDING * abs(population.start).max()
    if abs(found.x - population.start).max() > rounding:
        return False
    return _moves(population, scales, population.start, box)[0].residual <= rounding


def _is_chaotic(population: FinitePopulation, scales: Scales, last: StationaryPoint, box: Vector) -> bool:
    """Tell whether the elliptic law's edge, σ(1 + Γ)√⟨κ²(∂o/∂input)²⟩, is far past 1 for this size."""
    n, (_, sigma, gamma, degrees) = last.x.size, population.moments
    table = population.evaluate(system.LINEARISED, last.x, last.inputs)
    is_free = (_moves(population, scales, last.x, box)[1] != box).all(axis=0)
    _, stiffness, gain, _, slope = table[:, is_free]
    if not (stiffness > 0).all():  # such individuals are held in place by others, which this cannot judge
        return False
    edge = sigma * (1 + gamma) * math.sqrt(np.sum((degrees[is_free] * gain * slope / stiffness) ** 2) / n)
    return edge > 1 + _EDGE_WIDTH / math.sqrt(n)


def _pursue(
    population: FinitePopulation, scales: Scales, box: Vector, signals: Vector
) -> tuple[int, StationaryPoint]:
    """Follow the dynamics until Newton's method finds a state in which they are stable."""
    n = population.start.size
    integrator, steps = Integrator(population, _ROUGH), _FIRST_LEG
    while True:
        outcome = integrator.advance(np.array([LONGEST_TIME]), np.empty((1, n)), signals, steps).outcome
        x = integrator.positions(integrator.y)
        if outcome not in (system.PAUSED, system.FINISHED):
            return system.UNDEFINED if outcome == system.STALLED else outcome, StationaryPoint(x, x, math.nan)
        is_root, last = _newton(population, scales, x, box)
        if is_root:
            stability = stability_of(population, last.x, last.inputs, signals)
            if not (stability.growing or stability.untested):
                return system.FINISHED, last
        steps *= 2
        if steps > min(_LONGEST_LEG, _STEP_BUDGET // n):
            return system.STALLED, _moves(population, scales, x, box)[0]


def _newton(
    population: FinitePopulation, scales: Scales, x: Vector, box: Vector
) -> tuple[bool, StationaryPoint]:
    """Solve for those whom their force does not take to a bound, who are chosen anew at each step."""
    best, setbacks = math.inf, 0
    for _ in range(_NEWTON_STEPS):
        here, rests = _moves(population, scales, x, box)
        held = (rests == box).any(axis=0)
        is_placed = (x[held] == rests[held]).all()
        if is_placed and here.residual <= relaxation.tolerance_at(
            population.equations, x, RESIDUAL, scales.length
        ):
            return True, here
        best, setbacks = min(best, here.residual), setbacks + (not here.residual < best)
        if setbacks > _NEWTON_SETBACKS:
            break
        x, free = np.where(held, rests, x), np.flatnonzero(~held)
        table = population.evaluate(system.LINEARISED, x, population.inputs_at(x))
        try:
            x[free] -= np.linalg.solve(
                ForceJacobian(population.z, free, table).jacobian(), table[system.FORCE, free]
            )
        except np.linalg.LinAlgError:
            break
        x = np.clip(x, *box)
    return False, here


def _moves(
    population: FinitePopulation, scales: Scales, x: Vector, box: Vector
) -> tuple[StationaryPoint, Vector]:
    """Return the residual at `x`, and where each one's own force would take it."""
    inputs = population.inputs_at(x)
    force, stiffness = population.evaluate(system.LINEARISED, x, inputs)[[system.FORCE, system.STIFFNESS]]
    stiffness = np.where((stiffness > 0) & np.isfinite(stiffness), stiffness, scales.stiffness or 1.0)
    rests = np.clip(x + force / stiffness, *box)
    return StationaryPoint(x, inputs, float(abs(rests - x).max())), rests
