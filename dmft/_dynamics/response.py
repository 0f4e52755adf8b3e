"""The response function G(t, t'), from the linearised process along sampled paths.

A field in the bracket at t' moves x(t) by g(t) r(t, t'), where g is the mobility along the path and

    -∂r(t, t')/∂t' = g(t') [-k r(t, t') + Γσ² ∫ r(t, s) G(s, t') ds],      r(t, t) = 1,

with s from t' to t. G is the mean of g r. Each row of G needs only earlier rows, and is solved backwards in
t' by the trapezoidal rule: second order, stable, and exact for the integral of G at a fixed point.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

_BLOCK = 24
_PATHS_FOR_STEP_ERROR = 32


def response(
    mobility: NDArray[np.float64],
    dt: float,
    slope: float,
    memory: float,
    count: int,
    rng: np.random.Generator,
) -> NDArray[np.float64]:
    """Return G on the grid of `mobility` (time, path), solving each row on `count` paths of its own.

    The mobility must be positive. A row costs time² for each path, so the paths are chosen with care: those
    stuck at a bound are seldom picked, and the picks are spread evenly over how long a path remembers.
    """
    times = len(mobility)
    G = np.zeros((times, times))
    recall = np.zeros(mobility.shape[1])
    for now, g in enumerate(mobility):
        # Roughly the integral of r without the memory term. It only steers the sampling.
        recall = (recall + dt) / (1 + dt * slope * g)
        gain = 1 + recall * g.sum() / (g @ recall)
        picks = _spread_picks(g * gain, recall, count, rng.random())
        weights = 1 / gain[picks]
        weights *= g.mean() / weights.sum()
        _row_kernel()(G, mobility[: now + 1].take(picks, axis=1), weights, dt, slope, memory)
    return G


def step_error(mobility: NDArray[np.float64], dt: float, slope: float, memory: float) -> float:
    """Estimate the error that the time step leaves in G, as a share of its peak, by doubling the step."""
    if len(mobility) < 3:
        return float("nan")
    # Both grids end at the last time, and the fastest paths, which suffer most, are the likeliest picks.
    mobility = mobility[(len(mobility) - 1) % 2 :]
    peaks = mobility.max(axis=0)
    picks = _spread_picks(peaks, peaks, _PATHS_FOR_STEP_ERROR, 0.5)
    shares = peaks.mean() / (len(picks) * peaks[picks])

    def solve(stride: int) -> NDArray[np.float64]:
        few = mobility[::stride].take(picks, axis=1)
        G = np.zeros((len(few), len(few)))
        for now, g in enumerate(few):
            _row_kernel()(G, few[: now + 1], shares * g, stride * dt, slope, memory)
        return G

    fine = solve(1)[::2, ::2]
    return float(np.abs(fine - solve(2)).max() / (3 * fine.diagonal().max()))


def _spread_picks(
    chance: NDArray[np.float64], key: NDArray[np.float64], count: int, offset: float
) -> NDArray[np.intp]:
    """Pick paths in proportion to `chance`, at even intervals along the order of `key`."""
    order = np.argsort(key)
    cumulative = np.cumsum(chance[order])
    return order[np.searchsorted(cumulative, (np.arange(count) + offset) / count * cumulative[-1])]


@cache
def _row_kernel() -> Callable[..., None]:
    import numba

    signature = "void(f8[:, ::1], f8[:, ::1], f8[::1], f8, f8, f8)"
    # Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
    jit = partial(numba.njit, signature, error_model="numpy", fastmath={"reassoc", "contract"})
    try:
        return jit(cache=True)(_fill_row)
    except Exception:  # the cache is damaged, or there is nowhere to write it
        return jit()(_fill_row)


def _fill_row(
    G: NDArray[np.float64],
    g: NDArray[np.float64],
    weights: NDArray[np.float64],
    dt: float,
    slope: float,
    memory: float,
) -> None:
    """Fill the row of G for the last time in `g`, as the weighted sum of r over the paths of `g`."""
    now, paths = g.shape[0] - 1, g.shape[1]
    half = dt / 2
    r = np.empty((now + 1, paths))
    rate = np.empty(paths)
    gain = np.empty(paths)
    G[now, now] = 0.0
    for p in range(paths):
        r[now, p] = 1.0
        rate[p] = -slope * g[now, p]
        G[now, now] += weights[p]

    for stop in range(now, 0, -_BLOCK):
        first = max(stop - _BLOCK, 0)
        # The memory integral over the times beyond this block is one matrix product.
        if memory != 0 and stop < now:
            kernel = np.empty((now - stop, stop - first))
            for s in range(stop, now):
                for j in range(first, stop):
                    kernel[s - stop, j - first] = G[s, j]
            sums = np.dot(kernel.T, r[stop:now])
        else:
            sums = np.zeros((stop - first, paths))

        for j in range(stop - 1, first - 1, -1):
            inner, here, later, mobility = sums[j - first], r[j], r[j + 1], g[j]
            if memory != 0:
                for s in range(j + 1, stop):
                    entry, row = G[s, j], r[s]
                    for p in range(paths):
                        inner[p] += entry * row[p]

            # The integral's ends hold the unknowns r[j] and G[now, j]. Both enter linearly.
            damping = slope - memory * half * G[j, j]
            direct, feedback = 0.0, 0.0
            for p in range(paths):
                scale = 1 / (1 + half * mobility[p] * damping)
                here[p] = scale * (later[p] + half * (rate[p] + mobility[p] * memory * dt * inner[p]))
                gain[p] = scale * mobility[p] * memory * half**2
            for p in range(paths):
                direct += weights[p] * here[p]
                feedback += weights[p] * gain[p]
            entry = G[now, j] = direct / (1 - feedback)
            for p in range(paths):
                here[p] += gain[p] * entry
                rate[p] = mobility[p] * (memory * (dt * inner[p] + half * entry) - damping * here[p])
