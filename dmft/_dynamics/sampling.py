"""Averages over the paths of each batch, and their standard errors from the scatter between batches."""

from dataclasses import dataclass, field

import numpy as np

from dmft._core.progress import progress
from dmft._dynamics.paths import integrate
from dmft._dynamics.problem import Problem
from dmft._dynamics.process import Array
from dmft._dynamics.response import response, step_error
from dmft._dynamics.settings import Settings


class Average:
    """The running mean of one array from each batch, by Welford's method."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.mean = np.zeros(shape)
        self._squares = np.zeros(shape)
        self._count = 0

    def add(self, value: Array) -> None:
        """Take in one batch."""
        self._count += 1
        change = value - self.mean
        self.mean += change / self._count
        self._squares += change * (value - self.mean)

    @property
    def error(self) -> Array:
        """The standard error of the mean."""
        return np.sqrt(self._squares / (self._count * (self._count - 1)))


@dataclass
class Tally:
    """What the batches of a run have measured.

    Attributes
    ----------
    averages, edges
        The observables by name, and the edges of the histogram's bins.
    reached
        How many times every batch reached. It is all of them unless growth is unbounded.
    rank, work
        The largest rank of C, and the multiplications spent on the field.
    step_error
        The error that the grid leaves in G, as a share of its peak.
    """

    reached: int
    averages: dict[str, Average] = field(default_factory=dict)
    edges: Array = field(default_factory=lambda: np.empty(0))
    rank: int = 0
    work: int = 0
    step_error: float = float("nan")


def sample(problem: Problem, settings: Settings, seed: int) -> Tally:
    """Solve the process once for each batch, with independent random numbers."""
    times = settings.times
    tally = Tally(reached=len(times))
    with progress(settings.batches * settings.steps, f"{settings.batches * settings.paths:,} paths") as bar:
        for rng in np.random.default_rng(seed).spawn(settings.batches):
            paths = integrate(problem, times, settings.paths, settings.tol, rng, bar.update)
            tally.reached = min(tally.reached, len(paths.y))
            tally.rank = max(tally.rank, paths.rank)
            tally.work += paths.evaluations * (paths.rank + 10) * settings.paths
            _measure(problem, settings, paths.y, rng, tally)
            del paths
    return tally


def _measure(problem: Problem, settings: Settings, y: Array, rng: np.random.Generator, tally: Tally) -> None:
    """Add one batch to the tally. To save memory, `y` is overwritten."""
    process = problem.process
    phi = np.empty((len(y), len(settings.cutoffs)))
    mobility = np.empty((len(y), settings.response_pool))
    for now, row in enumerate(y):
        phi[now] = [np.count_nonzero(process.interval.clear_of_bounds(row, c)) for c in settings.cutoffs]
        if settings.response:
            mobility[now] = process.mobility(row[: settings.response_pool])
        row[:] = process.interval.offset(row, process.centre)
    output = y

    first = not tally.averages
    if first:
        tally.edges = _edges(problem, output, settings.bins)
    shift = np.zeros(len(output)) if problem.symmetric else output.mean(axis=1)
    C = output @ output.T / settings.paths
    measured = {
        "M": process.centre + shift,
        "q": C.diagonal(),
        "variance": np.array([np.mean((row - mean) ** 2) for row, mean in zip(output, shift, strict=True)]),
        "phi": phi / settings.paths,
        "density": _density(problem, output, tally.edges),
        "C": C,
    }
    if settings.response:
        linear = (settings.dt, process.slope, process.memory)
        G = measured["G"] = response(mobility, *linear, settings.response_paths, rng)
        measured["chi"] = settings.dt * (G.sum(axis=1) - (G[:, 0] + G.diagonal()) / 2)
        if first:
            tally.step_error = step_error(mobility, *linear)

    for name, value in measured.items():
        time_axes = 2 if name in ("C", "G") else 1
        padding = [(0, settings.steps + 1 - len(y))] * time_axes + [(0, 0)] * (value.ndim - time_axes)
        whole = np.pad(value, padding, constant_values=np.nan)
        tally.averages.setdefault(name, Average(whole.shape)).add(whole)


def _edges(problem: Problem, output: Array, bins: int) -> Array:
    interval = problem.process.interval
    if interval.closed:
        return np.linspace(interval.lower, interval.upper, bins + 1)
    furthest = np.abs(np.array([output.min(), output.max()]) + problem.process.centre - interval.anchor).max()
    return np.sort(interval.inside(np.linspace(0, 1.1 * furthest or 1.0, bins + 1)))


def _density(problem: Problem, output: Array, edges: Array) -> Array:
    """Return a histogram for each time. With one bound, the last bin also takes the few paths beyond it."""
    bins, width = len(edges) - 1, edges[1] - edges[0]
    counts = np.empty((len(output), bins))
    for now, row in enumerate(output):
        position = (row + (problem.process.centre - edges[0])) / width
        counts[now] = np.bincount(position.clip(0, bins - 1).astype(np.intp), minlength=bins)
    if problem.symmetric:
        counts = (counts + counts[:, ::-1]) / 2
    return counts / (output.shape[1] * width)
