"""The response function G(t, t'), from the linearised process along sampled paths.

Let g be the mobility along a path, a and b the slopes of the force in x and in the input, and c that of the
output. A field in the input at t' moves the output at t by c(t) g(t) r(t, t') b(t'), where r(t, t) = 1 and

    -∂r(t, t')/∂t' = g(t') [a(t') r(t, t') + c(t') κ Γσ² ∫ r(t, s) b(s) K(s, t') ds],

with s from t' to t. G is the mean of that, and K its mean weighted by the degree κ. Each row needs only
earlier rows, and is solved backwards in t' by the trapezoidal rule: second order, stable, and exact for the
integral of G at a fixed point.
"""

import math
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numba import float64, intp, types
from numpy.typing import NDArray

from dmft._dynamics.interval import Array
from dmft._numerics.compilation import REORDERED, compile_function, compile_helper, jitable

_BLOCK = 16
# So many rows in succession may share their paths, since fetching those costs more than solving one row.
_ROWS = 4
_GOLDEN = (math.sqrt(5) - 1) / 2
_PATHS_FOR_STEP_ERROR = 32


class LinearisedPaths(NamedTuple):
    """g, a, b and c (time, path), and κ (path). Any of them may be a broadcast view."""

    mobility: Array
    on_x: Array
    on_input: Array
    output: Array
    degree: Array


def response(
    linear: LinearisedPaths, dt: float, memory: float, count: int, rng: np.random.Generator, *, alike: bool
) -> Array:
    """Return G on the grid of `linear`, solving each row on `count` paths.

    A row costs time² for each path, so the paths are chosen with care: those stuck at a bound are seldom
    picked, and the picks are spread evenly over how long a path remembers. If the paths are `alike` but for
    their mobility, that leaves little to chance, and neighbouring rows share their picks.
    """
    rows = _ROWS if alike else 1
    pick, solve = _kernels()
    # Each group's picks fall in the gaps that the last ones left, which helps sums over time.
    offsets = (rng.random() + _GOLDEN * np.arange(math.ceil(len(linear.mobility) / rows))) % 1
    picks, weights = pick(*linear[:4], dt, offsets, count, rows)
    return solve(*linear, picks, weights, dt, memory, rows)


def step_error(linear: LinearisedPaths, dt: float, memory: float) -> float:
    """Estimate the error that the time step leaves in G, as a share of its peak, by doubling the step."""
    times = len(linear.mobility)
    if times < 3:
        return float("nan")
    # Both grids end at the last time, and the fastest paths, which suffer most, are the likeliest picks.
    parts = [part[(times - 1) % 2 :] for part in linear[:4]]
    peaks = np.abs(parts[0] * parts[3]).max(axis=0)
    if not peaks.any():
        return 0.0
    order = np.argsort(peaks)
    levels = (np.arange(_PATHS_FOR_STEP_ERROR) + 0.5) / _PATHS_FOR_STEP_ERROR
    picks = order[np.searchsorted(np.cumsum(peaks[order]), levels * peaks.sum())]
    weights = parts[0][:, picks] * parts[3][:, picks] * peaks.mean() / (len(picks) * peaks[picks])

    def solve(stride: int) -> Array:
        few = np.ascontiguousarray(weights[::stride])
        return _kernels()[1](
            *(part[::stride] for part in parts),
            linear.degree,
            picks[None],
            few,
            stride * dt,
            memory,
            len(few),
        )

    fine = solve(1)[::2, ::2]
    return float(np.abs(fine - solve(2)).max() / (3 * np.abs(fine).max() or 1))


@cache
def _kernels() -> tuple[Any, Any]:
    view, row = (types.Array(float64, axes, "A", readonly=True) for axes in (2, 1))
    jitable(_sort_roughly)
    return (
        compile_function(_pick, (view, view, view, view, float64, row, intp, intp), fastmath=REORDERED),
        compile_function(
            _solve, (view, view, view, view, row, intp[:, ::1], float64[:, ::1], float64, float64, intp)
        ),
    )


def _pick(
    g: Array, a: Array, b: Array, c: Array, dt: float, offsets: Array, count: int, rows: int
) -> tuple[NDArray[np.intp], Array]:
    """Pick paths for each group of `rows` by how much they respond. Return them, and each row's weights."""
    times, paths = g.shape
    picks, weights = np.zeros((len(offsets), count), np.intp), np.empty((times, count))
    persistence, size, decay, chance = np.zeros(paths), np.empty(paths), np.empty(paths), np.empty(paths)
    order, totals = np.empty(paths, np.intp), np.empty(times)
    for group in range(len(offsets)):
        members = range(group * rows, min((group + 1) * rows, times))
        chance[:] = 0
        for now in members:
            total, lasting = 0.0, 0.0
            for p in range(paths):
                size[p], decay[p] = abs(g[now, p] * c[now, p]), abs(g[now, p] * a[now, p])
                persistence[p] += dt * abs(b[now, p])
            for p in range(paths):
                # Roughly the integral of r b without the memory term. It only steers the sampling.
                persistence[p] /= 1 + dt * decay[p]
                total += size[p]
                lasting += size[p] * persistence[p]
            totals[now] = total if 0 < lasting < np.inf else 0 * lasting
            if totals[now] > 0:  # or else nobody responds, or a slope is undefined
                for p in range(paths):
                    chance[p] += size[p] * (1 / total + persistence[p] * (1 / lasting))
        whole, place, passed = chance.sum(), -1, 0.0
        if whole > 0:
            _sort_roughly(np.where(np.isfinite(persistence), persistence, 0), order)
            for k in range(count):
                while place < paths - 1 and passed <= (k + offsets[group]) / count * whole:
                    place += 1
                    passed += chance[order[place]]
                picks[group, k] = order[place]
        for now in members:
            share = 0.0
            for k in range(count):
                p = picks[group, k]
                weights[now, k] = g[now, p] * c[now, p] / chance[p] if chance[p] else 0.0
                share += abs(weights[now, k])
            for k in range(count):
                weights[now, k] *= totals[now] / (paths * share) if share else totals[now]
    return picks, weights


def _sort_roughly(keys: Array, order: NDArray[np.intp]) -> None:
    """Order finite keys by counting them into as many equal bins, which is far quicker than a true sort."""
    count, low, high = len(keys), np.inf, -np.inf
    for key in keys:
        low, high = min(low, key), max(high, key)
    scale = (count - 1) / (high - low) if high > low else 0.0
    starts = np.zeros(count + 1, np.intp)
    for key in keys:
        starts[int((key - low) * scale) + 1] += 1
    for index in range(count):
        starts[index + 1] += starts[index]
    for index in range(count):
        place = int((keys[index] - low) * scale)
        order[starts[place]] = index
        starts[place] += 1


def _solve(
    g: Array,
    a: Array,
    b: Array,
    c: Array,
    degree: Array,
    picks: NDArray[np.intp],
    weights: Array,
    dt: float,
    memory: float,
    rows: int,
) -> Array:
    times, count = weights.shape
    G, K = np.zeros((times, times)), np.zeros((times, times))
    moved, slopes = np.empty((times, count)), np.empty((times, 4, count))
    kernel, sums = np.empty((times, _BLOCK)), np.zeros((_BLOCK, count))
    r, rate, gain, shares = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    for now in range(times):
        chosen = picks[now // rows]
        if now % rows == 0:
            for j in range(min(now + rows, times)):
                for k in range(count):
                    p = np.uintp(chosen[k])
                    slopes[j, 0, k], slopes[j, 1, k] = g[j, p] * a[j, p], b[j, p]
                    slopes[j, 2, k] = g[j, p] * c[j, p] * degree[p] * memory
        for k in range(count):
            shares[k] = weights[now, k] * degree[chosen[k]]
            r[k], rate[k], moved[now, k] = 1.0, slopes[now, 0, k], slopes[now, 1, k]
            G[now, now] += weights[now, k] * moved[now, k]
            K[now, now] += shares[k] * moved[now, k]
        # What the trapezoidal rule divides by needs the diagonal of K, and then serves the whole group.
        for j in range(now if now % rows else 0, now + 1):
            reaction = dt / 2 * K[j, j]
            for k in range(count):
                slopes[j, 0, k] += slopes[j, 2, k] * slopes[j, 1, k] * reaction
                slopes[j, 3, k] = 1 / (1 - dt / 2 * slopes[j, 0, k])
        for stop in range(now, 0, -_BLOCK):
            first = max(stop - _BLOCK, 0)
            # The memory integral over the times beyond this block is one matrix product.
            if memory and stop < now:
                for s in range(now - stop):
                    for i in range(_BLOCK):
                        kernel[s, i] = K[np.uintp(stop + s), np.uintp(first + i)]
                np.dot(kernel[: now - stop].T, moved[stop:now], sums)
            else:
                sums[:] = 0
            _fill(G, K, now, first, stop, slopes, sums, moved, r, rate, gain, weights, shares, dt)
    return G


@partial(compile_helper, fastmath=REORDERED)
def _fill(
    G: Array,
    K: Array,
    now: int,
    first: int,
    stop: int,
    slopes: Array,
    sums: Array,
    moved: Array,
    r: Array,
    rate: Array,
    gain: Array,
    weights: Array,
    shares: Array,
    dt: float,
) -> None:
    """Fill a block of one row of G and of K, as the sums of r b with `weights` and with `shares`.

    `moved` holds r b. `slopes` holds, at each time, the rate at which r grows by itself, b, the factor of the
    memory integral, and the implicit step's factor.
    """
    paths, half, last, own_weights = len(r), dt / 2, moved[now], weights[now]
    for j in range(stop - 1, first - 1, -1):
        own, b, f, scale = slopes[j, 0], slopes[j, 1], slopes[j, 2], slopes[j, 3]
        inner, here = sums[j - first], moved[j]
        # Four times at once, since storing the sum costs more than adding to it.
        fours = stop - (stop - j - 1) % 4
        for s in range(j + 1, fours, 4):
            k0, k1, k2, k3 = K[s, j], K[s + 1, j], K[s + 2, j], K[s + 3, j]
            r0, r1, r2, r3 = moved[s], moved[s + 1], moved[s + 2], moved[s + 3]
            for p in range(paths):
                inner[p] += k0 * r0[p] + k1 * r1[p] + k2 * r2[p] + k3 * r3[p]
        for s in range(fours, stop):
            entry, row = K[s, j], moved[s]
            for p in range(paths):
                inner[p] += entry * row[p]

        # The integral's ends hold the unknowns r[j] and K[now, j]. Both enter linearly.
        direct, implicit, plain = 0.0, 0.0, 0.0
        for p in range(paths):
            r[p] = scale[p] * (r[p] + half * (rate[p] + f[p] * dt * inner[p]))
            direct += shares[p] * b[p] * r[p]
        for p in range(paths):
            gain[p] = scale[p] * f[p] * last[p] * half**2
            implicit += shares[p] * b[p] * gain[p]
        entry = K[now, j] = direct / (1 - implicit)
        for p in range(paths):
            r[p] += gain[p] * entry
            here[p] = b[p] * r[p]
            plain += own_weights[p] * here[p]
        for p in range(paths):
            rate[p] = own[p] * r[p] + f[p] * (dt * inner[p] + half * entry * last[p])
        G[now, j] = plain
