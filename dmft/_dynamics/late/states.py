"""Which late state there is at a point: the fixed point, or a symmetric, ordered or unbounded one."""

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from dmft._core.errors import InputError
from dmft._core.memory import usable_cores
from dmft._core.progress import progress
from dmft._dynamics.late.estimate import Estimate, Estimator
from dmft._dynamics.late.iteration import NoState
from dmft._dynamics.late.observables import LAGS, PLACES, SCALARS
from dmft._dynamics.late.process import ScaledLateProcess, late_process_of, process_at
from dmft._model.model import Model
from dmft._model.names import ORDERED
from dmft._model.schema import as_arguments
from dmft._states.phases import is_tabulated
from dmft._states.point import FixedPoint
from dmft._states.solve import solve_at
from dmft._states.table import search_at
from dmft._states.window import read_window
from dmft._theories.base import Theory
from dmft._theories.late import BAND_ERRORS
from dmft._theories.search import Fate

#: Below this range the step that is needed is too fine, and above it the window is too long.
GAMMAS = (-0.5, 0.9)

# A pilot's χ is good to a few hundredths, so a larger growth of the mean needs no closer look.
_PLAINLY_ORDERED = 0.08
# An error this large, in units of the size of x, means that the state was still growing.
_STILL_GROWING = 0.1
_POINTS_PER_BIN = 64
_POLL_SECONDS = 0.2

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class LateState:
    """A late state with its phase.

    It is `undecided` if too close to ordering to tell on which side it is, and `near_half` if the same is
    true of φ = 1/2 and that changes the name.
    """

    phase: str
    estimate: Estimate
    stable: bool = False
    undecided: bool = False
    near_half: bool = False

    @property
    def is_borderline(self) -> bool:
        """Whether the name of the phase is in doubt."""
        return bool(self.undecided or self.near_half)


def ageing_phase(model: Model, *, split: bool, ordered: bool) -> str:
    """Return the name of an ageing state. It is `split` if most are at a bound."""
    name = model.phases["unstable_split" if split else "unstable"]
    return ORDERED + name if ordered else name


def require_gamma(gamma: float) -> None:
    """Refuse an unstable point at which the late state cannot be found."""
    if gamma > GAMMAS[1]:
        cause = "its correlation time, which diverges at 1, outgrows the longest window"
    elif gamma < GAMMAS[0]:
        cause = "its fastest fluctuations outrun the finest step"
    else:
        return
    raise InputError(
        f"The late state of an unstable phase is found for gamma from {GAMMAS[0]:g} to {GAMMAS[1]:g}. "
        f"At {gamma:g} {cause}. Use `evolve` there, or a simulation."
    )


class Solver:
    """Finds late states of one theory. Every point gets the same seed, whatever the others are."""

    def __init__(self, theory: Theory, seed: int, tol: float, bins: int) -> None:
        late_process_of(theory)
        self.theory, self._seed, self._tol, self._bins = theory, seed, tol, bins
        self._stopped = threading.Event()
        # A symmetric state does not depend on the drive, so one serves every μ.
        self._locks: dict[ScaledLateProcess, threading.Lock] = {}
        self._pilots: dict[ScaledLateProcess, tuple[Estimator, float]] = {}
        self._symmetric: dict[ScaledLateProcess, Estimate] = {}

    def states(self, points: Sequence[Sequence[Any]]) -> list[LateState]:
        """Return the late state at each point. Bad points are refused before the work on any begins."""
        states, unstable = {}, {}
        for index, point in enumerate(points):
            fixed, process = self.fixed_point(point), self.process(point)
            if fixed.stable:
                states[index] = self._at_rest(process, fixed)
            elif process.noise == 0 or self._oscillates(point):  # nothing ages, so the fate is all there is
                states[index] = self._missing(fixed.phase)
            else:
                require_gamma(float(self.theory.model.schema.named(point)["gamma"]))
                unstable[index] = process
        phases = self.theory.model.phases
        for index, state in zip(unstable, self._map(self._ageing, list(unstable.values())), strict=True):
            grows = state.phase == phases["undetermined"] and self._diverges(points[index])
            states[index] = replace(state, phase=phases["unbounded"]) if grows else state
        return [states[index] for index in range(len(points))]

    def _oscillates(self, point: Sequence[Any]) -> bool:
        """Return whether only the mobility, which the late process lacks, keeps a state from resting."""
        return (
            "oscillation" in self.theory.boundaries
            and search_at(self.theory, [Fraction(str(x)) for x in point], False).fate == Fate.OSCILLATING
        )

    def _diverges(self, point: Sequence[Any]) -> bool:
        """Return whether an iteration that ran away means unbounded growth. Alone it proves nothing.

        The late line decides if the model has one, and else the formal solution must have diverged too.
        """
        formal = self.fixed_point(point, formal=True)
        if formal.phase == self.theory.model.phases["unbounded"]:
            return True
        is_lost = bool(formal.fluctuating) and math.isnan(formal.m)
        return is_lost and not is_tabulated(self.theory, point) and not self.process(point).closed

    def orderings(self, points: Sequence[Sequence[Any]]) -> list[tuple[float, float]]:
        """Return u'(m) χ - 1 in the symmetric state, which is positive if it orders, and its error.

        That state is taken to be ageing, unless it is the stable fixed point.
        """
        gains, unstable = {}, {}
        for index, point in enumerate(points):
            fixed, process = self.fixed_point(point), self.process(point)
            if fixed.stable and fixed.m == process.centre:
                gains[index] = process.drive(0)[1] * process.slope * fixed.chi - 1, 0.0
            else:
                unstable[index] = process
        gains.update(zip(unstable, self._map(self._ordering, list(unstable.values())), strict=True))
        return [gains[index] for index in range(len(points))]

    def fixed_point(self, point: Sequence[Any], *, formal: bool = False) -> FixedPoint:
        """Return what `solve` gives at a point."""
        model = self.theory.model
        return solve_at(read_window(model, **as_arguments(model.schema.named(point)), free=0), None, formal)

    def process(self, point: Sequence[Any]) -> ScaledLateProcess:
        """Return the late process at a point."""
        return process_at(self.theory, [float(value) for value in point])

    def _at_rest(self, process: ScaledLateProcess, fixed: FixedPoint) -> LateState:
        """Return a stable fixed point as a late state."""
        ends = process.centre + process.unit * np.array([process.low, process.high])
        # With no bound on one side, the bins end six standard deviations beyond the mean.
        field = process.slope * math.sqrt(process.noise * fixed.q + (process.bias * process.unit) ** 2)
        spread = field * fixed.chi / fixed.phi if fixed.phi else 0.0
        far = 6 * spread + abs(fixed.m - ends[np.isfinite(ends)][0]) / 10
        ends = np.where(np.isfinite(ends), ends, fixed.m + np.array([-1, 1]) * (far or process.unit))
        edges = np.linspace(ends[0], ends[1], self._bins + 1)
        width = edges[1] - edges[0]
        if fixed.variance > (width / _POINTS_PER_BIN) ** 2:
            within = width * (np.arange(_POINTS_PER_BIN) + 0.5) / _POINTS_PER_BIN
            density = fixed.density(edges[:-1, None] + within).mean(axis=1)
        else:
            density = np.histogram([fixed.m], edges)[0] * fixed.phi / width
        scalars = [getattr(fixed, "chi" if name == "chi0" else name) for name in SCALARS]
        value = np.concatenate([scalars, np.full(len(LAGS), fixed.q), np.zeros(len(LAGS)), density])
        return LateState(fixed.phase, Estimate(value, np.zeros(len(value)), edges), stable=True)

    def _ageing(self, process: ScaledLateProcess) -> LateState:
        """Return the late state where no fixed point is stable. A symmetric one counts if it is stable."""
        try:
            return self._found(process)
        except NoState:
            return self._missing(self.theory.model.phases["undetermined"])

    def _found(self, process: ScaledLateProcess) -> LateState:
        growth, error = math.inf, 0.0
        if process.mirrored and process.drive(0)[1] * self._pilot(process)[1] - 1 < _PLAINLY_ORDERED:
            growth, error = self._ordering(process)
        undecided = abs(growth) <= BAND_ERRORS * error
        if growth < 0 and not undecided:
            estimate = self._symmetric_state(process)
        else:
            estimate = self._estimator(process, symmetric=False).estimate(self._tol, self._bins)
            if not process.closed and estimate.miss > _STILL_GROWING:
                raise NoState
        if undecided:
            errors, mean = estimate.error.copy(), PLACES["m"]
            errors[mean] = max(errors[mean], estimate.value[mean] - process.centre)
            estimate = replace(estimate, error=errors)
        excess, names = estimate.value[PLACES["phi"]] - 0.5, self.theory.model.phases
        is_named = process.closed and names["unstable"] != names["unstable_split"]
        split, near_half = is_named and excess < 0, abs(excess) < BAND_ERRORS * estimate.error[PLACES["phi"]]
        phase = ageing_phase(self.theory.model, split=split, ordered=process.mirrored and growth > 0)
        return LateState(phase, estimate, undecided=undecided, near_half=is_named and near_half)

    def _missing(self, phase: str) -> LateState:
        """Return a state with no numbers."""
        nothing = np.full(len(SCALARS) + 2 * len(LAGS) + self._bins, np.nan)
        return LateState(phase, Estimate(nothing, nothing, np.full(self._bins + 1, np.nan)))

    def _ordering(self, process: ScaledLateProcess) -> tuple[float, float]:
        gain, estimate = process.drive(0)[1] * process.slope, self._symmetric_state(process)
        return gain * estimate.value[PLACES["chi"]] - 1, abs(gain) * estimate.error[PLACES["chi"]]

    def _symmetric_state(self, process: ScaledLateProcess) -> Estimate:
        """Return the late state with the mean held at the centre."""
        estimator, _ = self._pilot(process)
        with self._locks[process]:
            if process not in self._symmetric:
                self._symmetric[process] = estimator.estimate(self._tol, self._bins)
        return self._symmetric[process]

    def _map(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Do `work` on each item, on every core. The main thread waits, so that it hears Ctrl-C."""
        bar = progress(len(items), "late states")
        with bar, threadpool_limits(1, "blas"), ThreadPoolExecutor(usable_cores()) as pool:
            futures = [pool.submit(work, item) for item in items]
            try:
                pending = set(futures)
                while pending:
                    done, pending = wait(pending, _POLL_SECONDS, FIRST_COMPLETED)
                    bar.update(len([future.result() for future in done]))
            except BaseException:
                self._stopped.set()
                pool.shutdown(cancel_futures=True)
                raise
        return [future.result() for future in futures]

    def _pilot(self, process: ScaledLateProcess) -> tuple[Estimator, float]:
        with self._locks.setdefault(process, threading.Lock()):
            if process not in self._pilots:
                estimator = self._estimator(process, symmetric=True)
                self._pilots[process] = estimator, estimator.rough_chi
        return self._pilots[process]

    def _estimator(self, process: ScaledLateProcess, *, symmetric: bool) -> Estimator:
        return Estimator(process, self._seed, self._check_stopped, symmetric=symmetric)

    def _check_stopped(self) -> None:
        if self._stopped.is_set():
            raise CancelledError
