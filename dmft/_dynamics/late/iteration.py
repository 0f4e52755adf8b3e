"""The self-consistent iteration of the late process, at one step and in one periodic window of s.

Noise with the present spectrum drives a set of paths, and their outputs give the next spectrum, response and
mean. The noise is fresh each time, so the iteration never settles, and its answer is a mean over passes.
"""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from dmft._core.errors import ConvergenceError
from dmft._dynamics.draws import stratified_normals
from dmft._dynamics.late.kernel import follow
from dmft._dynamics.late.process import ScaledLateProcess
from dmft._dynamics.paths import UNBOUNDED

Array = NDArray[np.float64]

# G is a sum of exponentials. Their rates go from this many a step to this many a window, in this ratio.
_FASTEST, _SLOWEST, _RATE_RATIO = 2.0, 12.0, 2.2
# A mode's response is known the better the less of its power is nonlinear, up to this share.
_LEAST_NONLINEAR = 0.03
# A mode keeps this share of the power, so that its response stands out from the rounding of float32.
_LEAST_POWER = 1e-13
# The first guess: the mean and the root mean square of the output in units, and its correlation time.
_FIRST_MEAN, _FIRST_SIZE, _FIRST_TIME = 0.3, 0.4, 2.0
_STIRRED = 0.1
# The passes by which these lag under strong competition, and the ratio at which χ is out of date.
_SPECTRUM_WAITS, _RESPONSE_WAITS = 3, 12
_STALE = 1.3
# Counting every step in the histogram would cost a third more, and add little.
_HISTOGRAM_STRIDE = 4


class NoState(ConvergenceError):
    """Raised when the outputs grow without limit, or swing from pass to pass."""

    def __init__(self) -> None:
        super().__init__("The iteration found no late state. Keep to smaller values of sigma.")


@dataclass
class Sums:
    """What some passes have measured, added up."""

    passes: int = 0
    mean: float = 0.0
    spectrum: Any = 0.0
    squared_power: float = 0.0
    instant: float = 0.0
    weights: Any = 0.0
    shares: Any = 0.0
    histogram: Any = 0.0


class Iteration:
    """The present guess of the late state. A `symmetric` one has its mean held at the centre.

    Attributes
    ----------
    spectrum
        The power of the output in each Fourier mode. The first holds the frozen part.
    instant, weights, rates
        The response to a field in the same step, and the integral and the decay of each exponential after it.
    field
        The drive of the mean.
    edges
        The bins of the moderates' histogram. Until they are set, `reach` keeps the range of the last outputs.
    """

    def __init__(self, process: ScaledLateProcess, step: float, steps: int, *, symmetric: bool) -> None:
        self.process, self.symmetric = process, symmetric
        self._lay_out(step, steps)
        self.spectrum = _FIRST_SIZE**2 * self._first_shape()
        self.instant = 0.3 / max(1.0, math.sqrt(process.noise))
        self.weights = np.zeros(len(self.rates))
        self.field = 0.0 if symmetric else _first_field(process)
        self.edges: Array | None = None
        self.reach = (0.0, 0.0)
        self.sums = Sums()

    @property
    def window(self) -> float:
        """The period in s."""
        return self.step * self.steps

    def moved(self, step: float, steps: int) -> Self:
        """Return the same guess at another step, or in another window."""
        other = copy(self)
        other._lay_out(step, steps)
        old, new = self._frequencies, other._frequencies
        # The outputs jump, so their power falls as the inverse square of the frequency.
        density = np.interp(new, old[1:], self.spectrum[1:]) * (old[-1] / np.maximum(new, old[-1])) ** 2
        other.spectrum = density * self.window / other.window
        other.spectrum[0] = max(
            other.spectrum[0] + self.spectrum[0] - self.spectrum[1], other.spectrum[0] / 2
        )
        other.weights = other._fit(np.interp(new, old, self._basis @ self.weights), other._multiplicity)
        other.sums = Sums()
        return other

    def stir(self) -> None:
        """Keep up some fluctuations, which would be slow to grow from nothing."""
        self.spectrum = np.maximum(self.spectrum, _STIRRED * self.spectrum[0] * self._first_shape())

    def improve(self, normals: NDArray[np.complex64]) -> None:
        """Make one pass with standard normal Fourier modes (mode, path), and add it to `sums`."""
        process, sums, paths = self.process, self.sums, normals.shape[1]
        normals = normals[: self.steps // 2 + 1].copy()
        normals[-1] = math.sqrt(2) * normals[-1].real
        power = process.noise * self.spectrum
        power[0] += process.bias**2
        amplitude = np.sqrt(power)
        modes = normals * amplitude.astype(np.float32)[:, None]
        modes[0] += self.field
        stiffness = 1 - process.memory * self.instant
        memory = process.memory * self.weights if process.memory else np.empty(0)
        output, moderate, shares = follow(
            fft.irfft(modes, axis=0, norm="forward", overwrite_x=True),
            *(process.low, process.high, math.exp(-self.step), memory, self.rates, stiffness),
        )
        self._count(output, moderate)

        modes = fft.rfft(output, axis=0, norm="forward")
        mean = 0.0 if self.symmetric else float(modes[0].real.mean())
        modes[0] -= mean
        # The part of the output that is linear in the noise is known, so its sampling error is taken out.
        known = self.instant + self._basis @ self.weights
        excess = np.vecdot(normals, normals).real / paths - 1
        with np.errstate(over="ignore", invalid="ignore"):
            spectrum = np.vecdot(modes, modes).real / paths - abs(known) ** 2 * power * excess
        spectrum[0] += mean**2
        if not spectrum[0] < UNBOUNDED**2:
            raise NoState
        # Gaussian integration by parts gives the response without a second, linearised process.
        response = np.vecdot(normals, modes) / (paths * amplitude) - known * excess
        instant = shares[0] / stiffness
        trust = self._multiplicity / np.maximum(1 - process.noise * abs(known) ** 2, _LEAST_NONLINEAR)
        weights = self._fit(response - instant, trust)

        sums.passes += 1
        sums.mean += mean
        sums.spectrum += spectrum
        sums.squared_power += (self._multiplicity @ spectrum) ** 2
        sums.instant += instant
        sums.weights += weights
        sums.shares += shares
        self._take(mean, spectrum, instant, weights)

    def _first_shape(self) -> Array:
        shape = 1 / (1 + (_FIRST_TIME * self._frequencies) ** 2)
        return shape / (self._multiplicity @ shape)

    def _take(self, mean: float, spectrum: Array, instant: float, weights: Array) -> None:
        process = self.process
        restraint = 1.0 if self.symmetric else self._move_field(mean, instant + max(weights.sum(), 0.0))
        # Under competition the mean must settle first, then the spectrum, and last the response, or they
        # chase each other.
        share = 1 / (1 + _SPECTRUM_WAITS * (1 - 1 / restraint))
        least = np.maximum(self.spectrum / 2, _LEAST_POWER * spectrum.max())
        self.spectrum = np.maximum(self.spectrum + share * (spectrum - self.spectrum), least)
        reaction = max(0.0, 2 * process.memory * self.instant) * (1 - 1 / restraint)
        # A negative memory makes the response overshoot, by a factor of at most -Γ.
        share = 1 / (1 + max(0.0, -process.memory / process.noise) + _RESPONSE_WAITS * reaction)
        self.weights = self.weights + share * (weights - self.weights)
        self.instant += share * (instant - self.instant)
        if process.memory > 0:  # beyond this lies the unphysical root of χ = φ/(1 - Γσ²χ)
            self.instant = min(self.instant, 1 / (2 * process.memory))

    def _move_field(self, mean: float, fresh: float) -> float:
        """Take Newton's step if the mean restrains itself, and else a plain one. Return their ratio."""
        process, chi = self.process, self.instant + self.weights.sum()
        # This pass's own χ is correlated with its mean, and so serves only while the old one is far off.
        chi = fresh if fresh > _STALE * chi else chi
        drive, gain = process.drive(mean)
        restraint = max(1.0, 1 - gain * chi)
        change = (drive - self.field) / restraint
        # With everyone at a bound there would be no response to steer by, so go at most half the way.
        room = abs(mean - (process.high if change > 0 else process.low)) / 2
        self.field += change if abs(change) * chi <= room else math.copysign(room / chi, change)
        self.field = abs(self.field) if process.mirrored else self.field
        return restraint

    def _count(self, output: NDArray[np.float32], moderate: NDArray[np.bool_]) -> None:
        some = slice(None, None, _HISTOGRAM_STRIDE)
        if self.edges is None:
            self.reach = (float(output[some].min()), float(output[some].max()))
        else:
            bins = len(self.edges) - 1
            places = (output[some][moderate[some]] - self.edges[0]) / (self.edges[1] - self.edges[0])
            self.sums.histogram += np.bincount(places.clip(0, bins - 1).astype(np.intp), minlength=bins)

    def _lay_out(self, step: float, steps: int) -> None:
        self.step, self.steps = step, steps
        self._frequencies = 2 * np.pi * fft.rfftfreq(steps, step)
        # Each mode but the first and the last also stands for its negative frequency.
        self._multiplicity = np.full(steps // 2 + 1, 2.0)
        self._multiplicity[[0, -1]] = 1.0
        count = int(math.log(_FASTEST * steps / _SLOWEST, _RATE_RATIO)) + 1
        self.rates = -np.expm1(-np.geomspace(_FASTEST, _SLOWEST / steps, count))
        delay = np.exp(-1j * step * self._frequencies)[:, None]
        self._basis = self.rates * delay / (1 - (1 - self.rates) * delay)

    def _fit(self, response: Any, trust: Array) -> Array:
        """Return the weights of the causal exponentials that come closest to a response in frequency."""
        adjoint = self._basis.conj().T * trust
        return np.linalg.solve((adjoint @ self._basis).real, (adjoint @ response).real)


def _first_field(process: ScaledLateProcess) -> float:
    """Return a drive that puts the mean a little to one side of the centre, or a little inside a bound."""
    if process.mirrored:
        return _FIRST_MEAN
    return process.low + _FIRST_MEAN if math.isfinite(process.low) else process.high - _FIRST_MEAN


def improve_together(iterations: Sequence[Iteration], paths: int, rng: np.random.Generator) -> None:
    """Make one pass of each with the same noise, so that their differences have little sampling error."""
    modes = max(each.steps for each in iterations) // 2 + 1
    normals = (rng.standard_normal((modes, 2 * paths), np.float32) * math.sqrt(0.5)).view(np.complex64)
    normals[0] = stratified_normals(paths, rng)
    for each in iterations:
        each.improve(normals)
