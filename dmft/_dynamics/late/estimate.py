"""The late state at one point, in the limit of a small step, with everything that it may be off by.

A pilot finds the window. Independent batches at a coarse step, half of them in a window twice as long, give
the state and its errors from sampling, from the window and from drift. A ladder of ever finer steps, driven
by one noise, gives the correction for the step and the error of that.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dmft._dynamics.batch_mean import BatchMean
from dmft._dynamics.late.iteration import Array, Iteration, NoState, Sums, improve_together
from dmft._dynamics.late.observables import PLACES, correlation, take_means
from dmft._dynamics.late.process import ScaledLateProcess

DEFAULT_TOL = 3e-3

# A pass with n paths has a bias of order 1/n. It is below 3e-4 with these, and cancels in the ladder.
_PATHS, _LADDER_PATHS = 128, 64
_BATCHES = 8
_PILOT_PASSES, _FIRST_PASSES, _LADDER_BLOCKS = 64, 32, 4
_RISING_PASSES = 256
_COARSE_STEP, _FIRST_STEPS = 0.4, 64
# The bias of a window is below 3e-4 from this many steps on, if it also spans `_CORRELATION_TIMES`.
_LEAST_SAMPLED_STEPS = 128
# The longest window has this many steps of twice the coarse size. A step beyond 1 would lose the debts.
_MOST_COARSE_STEPS = 2048
_STEPS_BEFORE_COARSENING = 512
_MOST_FINE_STEPS = 2**16
_CORRELATION_TIMES = 20
# Fluctuations with less than this share of the power move nothing that is reported, however slow they are.
_NEGLIGIBLE = 3e-4
# Steps of all paths that the batches, and the ladder, may spend on the default `tol`: ten seconds or so each.
_MOST_WORK = 4e8
_MOST_WORK_FACTOR = 30
# Sampling moves q by a tenth at most from pass to pass. A mean over larger swings would solve nothing.
_LARGEST_SWING = 0.4
# Fluctuations have settled if their power changes by less than the first share, or is less than the second
# share of q, which leaves 4e-4 in φ.
_STEADY, _CALM, _MOST_SETTLING_WORK = 0.04, 4e-6, 1e8
_SHARES = [PLACES[name] for name in ("phi", "phi0", "phi1")]
_TARGETS = [PLACES[name] for name in ("m", "q", "phi")]


@dataclass(frozen=True)
class Estimate:
    """The observables and their errors, the bins of the density, and the finest step and the window used.

    `miss` is the largest error of m, q and φ, in units of the typical size of x.
    """

    value: Array
    error: Array
    edges: Array
    miss: float = 0.0
    step: float = math.nan
    window: float = math.nan


class Estimator:
    """Solves one process. `check_stopped` is called at every pass, and may raise to stop the work."""

    def __init__(
        self, process: ScaledLateProcess, seed: int, check_stopped: Callable[[], None], *, symmetric: bool
    ) -> None:
        self._process, self._check_stopped, self._work = process, check_stopped, 0
        self._rng = np.random.default_rng([seed, symmetric])
        self._pilot = Iteration(process, _COARSE_STEP, _FIRST_STEPS, symmetric=symmetric)
        if not process.mirrored:
            self._raise_sigma()
        self._find_window()
        self._unsettled = self._settle()
        # Between two bounds, the width is at least twice the root mean square too.
        self._size = 1.0 if process.closed else 2 * math.sqrt(correlation(self._pilot.sums)[0])

    @property
    def rough_chi(self) -> float:
        """The integral of the response according to the pilot, in the process's units."""
        sums = self._pilot.sums
        return float(sums.instant + sums.weights.sum()) / sums.passes

    def estimate(self, tol: float, bins: int) -> Estimate:
        """Work until the errors of m, q and φ are below `tol`, or until that would take too long."""
        process, pilot = self._process, self._pilot
        least, most = pilot.reach
        margin = (most - least) / 10 or 1.0
        low = process.low if math.isfinite(process.low) else least - margin
        pilot.edges = np.linspace(
            low, process.high if math.isfinite(process.high) else most + margin, bins + 1
        )
        allowance = _MOST_WORK * min((DEFAULT_TOL / tol) ** 2, _MOST_WORK_FACTOR)
        # The errors of the two parts add in squares.
        correction, step_error, step = self._extrapolate(tol / math.sqrt(2), allowance)
        left = math.sqrt(max(tol**2 - self._miss(step_error) ** 2, tol**2 / 2))
        steps = max(pilot.steps, _LEAST_SAMPLED_STEPS)
        coarse, coarse_error = self._sample(steps, left, allowance)
        error = np.hypot(coarse_error, step_error)
        error[_SHARES] = np.hypot(error[_SHARES], self._unsettled)
        edges = process.centre + process.unit * pilot.edges
        value = coarse + correction
        density = value[PLACES["density"]].clip(0)
        value[PLACES["density"]] = density * value[PLACES["phi"]] / (density @ np.diff(edges) or 1)
        return Estimate(value, error, edges, self._miss(error), step, 2 * steps * pilot.step)

    def _raise_sigma(self) -> None:
        """Come from small σ. Far from a bound, a poor first guess can run away from a state that exists."""
        full, pilot = self._process, self._pilot
        for share in np.linspace(0, 1, _RISING_PASSES + 1)[1:] ** 2:
            pilot.process = replace(full, noise=share * full.noise, memory=share * full.memory)
            self._run([pilot], 1, _PATHS)
            pilot.stir()  # or the stable phase on the way would calm it

    def _find_window(self) -> None:
        while True:
            pilot = self._pilot
            self._run([pilot], _PILOT_PASSES, _PATHS)
            pilot.sums = Sums()
            self._run([pilot], _PILOT_PASSES // 2, _PATHS)
            C, moving = correlation(pilot.sums), _moving(pilot.sums)
            if pilot.sums.squared_power / pilot.sums.passes > (1 + _LARGEST_SWING**2) * C[0] ** 2:
                raise NoState
            time = pilot.step * np.argmax(moving <= moving[0] / math.e)
            enough = pilot.window >= _CORRELATION_TIMES * time or moving[0] < _NEGLIGIBLE * C[0]
            if enough or pilot.steps >= _MOST_COARSE_STEPS:
                return
            if pilot.step == _COARSE_STEP and pilot.steps >= _STEPS_BEFORE_COARSENING:
                self._pilot = pilot.moved(2 * pilot.step, pilot.steps)
            else:
                self._pilot = pilot.moved(pilot.step, 2 * pilot.steps)

    def _settle(self) -> float:
        """Double the pilot's passes until its fluctuations keep their size, and else return φ's last change.

        Near the instability they relax only as a power of the passes, which no short run would reveal.
        """
        pilot, limit, passes = self._pilot, self._work + _MOST_SETTLING_WORK, _PILOT_PASSES
        while True:
            earlier, pilot.sums = pilot.sums, Sums()
            self._run([pilot], passes, _PATHS)
            before, now = _moving(earlier)[0], _moving(pilot.sums)[0]
            if abs(now - before) < _STEADY * now or now < _CALM * correlation(pilot.sums)[0]:
                return 0.0
            passes *= 2
            if self._work + passes * _PATHS * pilot.steps > limit:
                return float(abs(pilot.sums.shares / pilot.sums.passes - earlier.shares / earlier.passes)[1])

    def _sample(self, steps: int, tol: float, allowance: float) -> tuple[Array, Array]:
        """Return the state at the pilot's step. Each round is as long as all before it, which it drops."""
        pilot, limit = self._pilot, self._work + allowance
        batches = [pilot.moved(pilot.step, steps * (1 + index % 2)) for index in range(_BATCHES)]
        passes = _FIRST_PASSES // 2
        later = [self._measure([batch], passes, _PATHS)[0] for batch in batches]
        while True:
            passes, earlier, before = 2 * passes, later, self._work
            later = [self._measure([batch], passes, _PATHS)[0] for batch in batches]
            short, long = BatchMean.of(later[::2]), BatchMean.of(later[1::2])
            drift = BatchMean.of(np.subtract(later, earlier))
            sampling = np.hypot(short.error, long.error) / 2
            window = _beyond_chance((long.mean - short.mean) / 2, sampling)
            error = np.sqrt(sampling**2 + window**2 + _beyond_chance(drift.mean, drift.error) ** 2)
            if self._miss(error) <= tol or self._work + 2 * (self._work - before) > limit:
                return (short.mean + long.mean) / 2, error

    def _extrapolate(self, tol: float, allowance: float) -> tuple[Array, Array, float]:
        """Return what a vanishing step adds to the pilot's, its error, and the finest step."""
        pilot, limit = self._pilot, self._work + allowance
        rungs = [pilot.moved(pilot.step / 2**level, pilot.steps * 2**level) for level in range(4)]
        passes = _FIRST_PASSES // 2
        while True:
            before = self._work
            self._measure(rungs, passes, _LADDER_PATHS)
            earlier = _towards_zero(self._measure(rungs, passes, _LADDER_PATHS))[0]
            length = 2 * passes // _LADDER_BLOCKS
            blocks = [
                _towards_zero(self._measure(rungs, length, _LADDER_PATHS)) for _ in range(_LADDER_BLOCKS)
            ]
            correction, curvature, last = (BatchMean.of(part) for part in zip(*blocks, strict=True))
            # The error goes as the step to a power from 3/4 to 1, whence a third of the last change.
            truncation = np.hypot(curvature.mean, last.mean / 3)
            noise = np.hypot(correction.error, correction.mean - earlier)
            error, finest = np.hypot(truncation, noise), rungs[-1]
            if self._miss(error) <= tol or self._work + 2 * (self._work - before) > limit:
                return correction.mean, error, finest.step
            if self._miss(truncation) > self._miss(noise) and finest.steps < _MOST_FINE_STEPS:
                rungs = [rungs[0], *rungs[2:], finest.moved(finest.step / 2, 2 * finest.steps)]
            else:
                passes *= 2

    def _measure(self, iterations: Sequence[Iteration], passes: int, paths: int) -> list[Array]:
        self._run(iterations, passes, paths)
        return [take_means(each) for each in iterations]

    def _run(self, iterations: Sequence[Iteration], passes: int, paths: int) -> None:
        for _ in range(passes):
            self._check_stopped()
            improve_together(iterations, paths, self._rng)
        self._work += passes * paths * sum(each.steps for each in iterations)

    def _miss(self, error: Array) -> float:
        size = self._size * self._process.unit
        return float(np.max(error[_TARGETS] / [size, size**2, 1]))


def _moving(sums: Sums) -> Array:
    """Return C less its frozen part."""
    C = correlation(sums)
    return C - C[len(C) // 2 :].mean()


def _towards_zero(rungs: Sequence[Array]) -> tuple[Array, Array, Array]:
    """Extrapolate from the last three of halving steps.

    Returns
    -------
    correction, curvature, last
        The limit less the first rung; the change between two linear extrapolations, which is taken to be
        what the second still lacks; and the change between the last two rungs.
    """
    first, coarse, middle, fine = rungs
    last = fine - middle
    curvature = 2 * last - (middle - coarse)
    curvature[PLACES["density"]] = 0  # it would be mostly the noise of counting
    return fine + last + curvature - first, curvature, last


def _beyond_chance(difference: Array, error: Array) -> Array:
    """Return the size of a difference, less what its own sampling error would give it."""
    return np.sqrt(np.maximum(difference**2 - error**2, 0))
