"""Averages over the paths of each batch, and their standard errors from the scatter between batches."""

from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from dmft._core.progress import progress
from dmft._dynamics.batch_mean import BatchMean
from dmft._dynamics.interval import Array
from dmft._dynamics.paths import PathBatch
from dmft._dynamics.problem import InitialValueProblem
from dmft._dynamics.response import LinearisedPaths, response, step_error
from dmft._dynamics.settings import Settings
from dmft._numerics.compilation import REORDERED, compile_function

# Rows are measured in blocks of about this many numbers, which stay in the processor's cache.
_BLOCK = 2**14


@dataclass
class RunAverages:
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
    averages: dict[str, BatchMean] = field(default_factory=dict)
    edges: Array = field(default_factory=lambda: np.empty(0))
    rank: int = 0
    work: int = 0
    step_error: float = float("nan")


def sample(problem: InitialValueProblem, settings: Settings, seed: int) -> RunAverages:
    """Solve the process once for each batch, with independent random numbers."""
    times = settings.times
    totals = RunAverages(reached=len(times))
    # The batches share these, since fresh memory would cost a tenth of their time.
    record, spare = np.empty((len(times), settings.paths)), np.empty((2, len(times), settings.response_pool))
    with progress(settings.batches * settings.steps, f"{settings.batches * settings.paths:,} paths") as bar:
        for rng in np.random.default_rng(seed).spawn(settings.batches):
            batch = PathBatch(problem, settings.paths, settings.tol, rng)
            y = batch.integrate(times, record, settings.most_steps, bar.update)
            totals.reached = min(totals.reached, len(y))
            totals.rank = max(totals.rank, batch.field.rank)
            totals.work += batch.evaluations * (batch.field.rank + 10) * settings.paths
            _add(_measure(problem, settings, batch, y, spare, rng, totals), settings, totals)
            del batch
    return totals


def _measure(
    problem: InitialValueProblem,
    settings: Settings,
    batch: PathBatch,
    y: Array,
    spare: Array,
    rng: np.random.Generator,
    totals: RunAverages,
) -> dict[str, Array]:
    """Return the observables of one batch. `y` is overwritten with the outputs, and `spare` is work space."""
    process, interval, pool = problem.process, problem.process.interval, settings.response_pool
    first = not totals.averages
    if first:
        totals.edges = _edges(problem, interval.offset(np.array([y.min(), y.max()])), settings.bins)
    shift, variance = np.empty((2, len(y)))
    phi, density = np.empty((len(y), len(settings.cutoffs))), np.empty((len(y), settings.bins))
    mobility, places = spare[:, : len(y)]
    low, width = totals.edges[0] - interval.origin, totals.edges[1] - totals.edges[0]
    rows = max(1, _BLOCK // settings.paths)
    for some in (slice(top, top + rows) for top in range(0, len(y), rows)):
        block = y[some]
        for index, cutoff in enumerate(settings.cutoffs):
            phi[some, index] = list(map(np.count_nonzero, interval.clear_of_bounds(block, cutoff)))
        offsets = interval.offset(block)
        if pool:
            mobility[some] = process.mobility(block[:, :pool])
        if not process.linear:
            places[some] = offsets[:, :pool]
        shift[some] = batch.mean(offsets)
        _spread_kernel()(offsets, shift[some], low, width, variance[some], density[some])
        block[:] = process.output(offsets)

    C = y @ y.T / settings.paths
    measured = {
        "M": interval.origin + shift,
        "q": C.diagonal(),
        "variance": variance,
        "phi": phi / settings.paths,
        "density": (density + density[:, ::-1]) / 2 if problem.symmetric else density,
        "C": C,
    }
    if settings.response:
        traits = batch.traits.of(slice(pool))
        inputs = 0.0 if process.additive else batch.past_inputs(y, pool)
        places = interval.within(np.zeros(1) if process.linear else places)
        slopes = process.slopes(places, shift[:, None], inputs, traits.varied)
        on_x, on_input, output = (np.broadcast_to(each, mobility.shape) for each in slopes)
        linear = LinearisedPaths(mobility, on_x, on_input, output, np.broadcast_to(traits.degree, pool))
        alike = process.linear and process.additive and not process.trait_count
        G = response(linear, settings.dt, process.memory, settings.response_paths, rng, alike=alike)
        measured["G"] = G
        measured["chi"] = settings.dt * (G.sum(axis=1) - (G[:, 0] + G.diagonal()) / 2)
        if first:
            totals.step_error = step_error(linear, settings.dt, process.memory)
    return measured


def _add(measured: dict[str, Array], settings: Settings, totals: RunAverages) -> None:
    for name, value in measured.items():
        if missing := settings.steps + 1 - len(value):
            time_axes = 2 if name in ("C", "G") else 1
            padding = [(0, missing)] * time_axes + [(0, 0)] * (value.ndim - time_axes)
            value = np.pad(value, padding, constant_values=np.nan)
        totals.averages.setdefault(name, BatchMean()).add(value)


def _edges(problem: InitialValueProblem, extremes: Array, bins: int) -> Array:
    interval = problem.process.interval
    if interval.free and not problem.symmetric:
        margin = np.ptp(extremes) / 20 or 1.0
        return interval.origin + np.linspace(extremes[0] - margin, extremes[1] + margin, bins + 1)
    furthest = np.abs(extremes + interval.origin - interval.anchor).max()
    return np.linspace(*interval.span(1.1 * furthest or 1.0), bins + 1)


@cache
def _spread_kernel() -> Any:
    return compile_function(
        _spread, "void(f8[:, ::1], f8[::1], f8, f8, f8[::1], f8[:, ::1])", fastmath=REORDERED
    )


def _spread(offsets: Array, means: Array, low: float, width: float, variance: Array, density: Array) -> None:
    """Fill in each row's variance and histogram. With no bound, the last bin takes the few paths beyond."""
    paths, bins = offsets.shape[1], density.shape[1]
    # Most paths are in the same bin, so counting them in one place would make each wait for the last.
    places, counts = np.empty(paths, np.uint32), np.empty((4, bins), np.uint32)
    for now in range(len(offsets)):
        row, mean, squares = offsets[now], means[now], 0.0
        for p in range(paths):
            squares += (row[p] - mean) ** 2
            place = (row[p] - low) * (1 / width)
            places[p] = np.int32(min(place, bins - 1.0) if place > 0 else 0.0)
        counts[:] = 0
        for p in range(paths):
            counts[p & 3, places[p]] += 1
        variance[now] = squares / paths
        for k in range(bins):
            density[now, k] = (counts[0, k] + counts[1, k] + counts[2, k] + counts[3, k]) / (paths * width)
