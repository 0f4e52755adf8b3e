"""Roots and minima in float64, at all the nodes of a quadrature at once."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from dmft._averages.nodes import MOST_SIGN_CHANGES
from dmft._averages.quadrature import Floats, Integrand, batches, flattened, picked
from dmft._averages.settings import FULL, quadrature_settings

#: A root at 0 has no relative accuracy, so a step of the size of rounding in numbers near 1 will do too.
_ROUNDING = 2e-16
_PLAIN_STEPS, _BRACKETED_STEPS = 10, 200
#: From the first distance on a search outwards gathers speed, and at the second it gives up.
_FAR, _NOWHERE = 30, 1e100
_BISECTIONS = 52
_NO_SLOPE = 1e-12  # a slope at the end of a positive range, relative to the largest value
_WIDE = 16  # about the ratio of the ends of a wide bracket


def falling_root(function: Integrand, numbers: Sequence[Any], captured: Sequence[Any]) -> tuple[Any]:
    """Return where a function falls through 0 between two limits, or the limit beyond which it does.

    Plain Newton steps from the guess settle most roots. The others get a search that keeps a bracket.
    """
    low, high, x = numbers
    is_bounded = np.isfinite(low).any() or np.isfinite(high).any()
    last_step = quadrature_settings.get().last_step
    for _ in range(_PLAIN_STEPS):
        value, slope = function(x, *captured)
        # Where the slope nearly vanishes, a full step would land far out, and take many to come back.
        reach = 1 + abs(x)
        step = np.minimum(np.maximum(value / abs(slope), -reach), reach)
        x, before = x + step, x
        if is_bounded:
            x = np.minimum(np.maximum(x, low), high)
        unsettled = abs(x - before) > last_step * abs(x) + _ROUNDING
        if not unsettled.any():
            break
    good = ~unsettled & (slope < 0) & np.isfinite(x + slope)
    if np.all(good):
        return (x,)
    shape, flat = flattened([x, good, *numbers, *captured])
    x, good = (np.array(each + np.zeros(shape).ravel()) for each in flat[:2])
    rest = np.flatnonzero(good == 0)
    low, high, guess, *values = picked(flat[2:], rest)
    low, high, guess, _ = np.broadcast_arrays(low, high, guess, rest)
    x[rest] = _bracketed_search(function, low, high, guess, values)
    return (x.reshape(shape),)


def _bracketed_search(
    function: Integrand, low: Floats, high: Floats, x: Floats, values: Sequence[Any]
) -> Floats:
    """Search by Newton's steps where they are quick and stay in the bracket, and else by cutting it."""
    roots, active = np.full(len(x), np.nan), np.arange(len(x))
    x, before = np.clip(x, low, high), np.full(len(x), np.inf)
    # A limit is tried once, since a root on it, or just beyond, would take many cuts to approach.
    untried = np.ones(len(x), dtype=bool)
    for _ in range(_BRACKETED_STEPS):
        value, slope = (each + np.zeros(len(x)) for each in function(x, *values))
        low, high = np.where(value > 0, x, low), np.where(value < 0, x, high)
        step = np.where(value == 0, 0, np.where(np.isfinite(slope) & (slope < 0), -value / slope, np.nan))
        target, tolerance = x + step, _ROUNDING * np.maximum(abs(x), FULL.last_step)
        settled = abs(step) <= quadrature_settings.get().last_step * abs(x) + _ROUNDING
        finished = settled | (high - low <= 2 * tolerance)
        roots[active[finished]] = np.where(settled, np.clip(target, low, high), x)[finished]
        going = ~finished & (~np.isnan(value) | ~untried & ((x == low) | (x == high))) & (abs(x) < _NOWHERE)
        if not going.any():
            break
        quick = (low < target) & (target < high) & (abs(step) < 0.8 * before)
        end = np.where(value > 0, high, low)
        to_end = ~quick & untried & np.isfinite(end)
        stride = 2 * (1 + abs(x)) * np.sqrt(np.maximum(1, abs(x) / _FAR))
        cut = np.where(np.isfinite(high - low), _between(low, high), x + np.sign(value) * stride)
        new = np.where(quick, target, np.where(to_end, end, cut))
        before, untried = np.where(quick, abs(step), np.inf), untried & ~to_end
        active, x, low, high, before, untried, *values = picked(
            [active, new, low, high, before, untried, *values], going
        )
    return roots


def _between(low: Floats, high: Floats) -> Floats:
    """Return the middle, on a logarithmic scale if the bracket is wide. Roots can crowd towards 0."""
    total, product = low + high, low * high
    is_wide = (product > 0) & (_WIDE * product < total**2)
    middle = np.where(is_wide, np.copysign(np.sqrt(abs(product)), total), total / 2)
    return np.where((low == 0) | (high == 0), total / 16, middle)


def sign_change(function: Integrand, numbers: Sequence[Any], captured: Sequence[Any]) -> tuple[Any]:
    """Return the k-th change of sign between two limits: -∞ for k = 0, and ∞ after the last."""
    grid = sign_change_grid(numbers[0], numbers[1], quadrature_settings.get().samples)
    shape, values = flattened(captured)
    # A row for each point, and a column for each k.
    places = np.full((math.prod(shape), MOST_SIGN_CHANGES + 2), np.inf)
    for part in batches(len(places), len(grid) // 4):
        samples = function(grid, *picked(values, (part, None)))[0] + np.zeros((len(places[part]), 1))
        changes = np.diff(samples > 0, axis=1)
        is_lost = (changes.sum(axis=1) > MOST_SIGN_CHANGES) | np.isnan(samples[:, len(grid) // 2])
        rows, cell = np.nonzero(changes & ~is_lost[:, None])
        if len(rows):
            low, high = grid[cell], grid[cell + 1]
            first, second = samples[rows, cell], samples[rows, cell + 1]
            guess = low + (high - low) * np.nan_to_num(first / (first - second), nan=0.5)
            arguments = np.where(first > 0, 1.0, -1.0), *picked(picked(values, part), rows)
            k = 1 + np.arange(len(rows)) - np.searchsorted(rows, rows)
            (roots,) = falling_root(partial(signed, function), (low, high, guess), arguments)
            level = np.flatnonzero((first == 0) | (second == 0))
            if len(level):
                own = picked(arguments[1:], level)
                roots[level] = _level_edges(function, grid, samples[rows[level]], cell[level], own)
            places[part][rows, k] = roots
        places[part][:, 0] = -np.inf
        places[part][is_lost] = np.nan
    wanted = np.minimum(numbers[2], MOST_SIGN_CHANGES + 1).astype(int)
    return (places[np.arange(len(places)).reshape(shape), wanted],)


def _level_edges(
    function: Integrand, grid: Floats, samples: Floats, cells: Any, values: Sequence[Any]
) -> Floats:
    """Return where each row of samples turns to 0 in its cell, on the side where it still has a slope."""
    rows = np.arange(len(cells))
    falls = samples[rows, cells] > 0
    inner, outer = np.where(falls, [grid[cells], grid[cells + 1]], [grid[cells + 1], grid[cells]])
    end = np.where(falls, -1, 0)
    for _ in range(_BISECTIONS):
        middle = (inner + outer) / 2
        is_positive = function(middle, *values)[0] > 0
        inner, outer = np.where(is_positive, middle, inner), np.where(is_positive, outer, middle)
    # What fades to 0 and stays there, as 1 + tanh does, has only been rounded to it.
    is_rounded = abs(function(inner, *values)[1]) < _NO_SLOPE * np.fmax.reduce(samples, axis=1)
    return np.where(is_rounded & (samples[rows, end] == 0), grid[end], inner)


def signed(function: Integrand, x: Any, sign: Any, *captured: Any) -> list[Any]:
    """Return a function and its slope, times `sign`."""
    return [sign * each for each in function(x, *captured)]


def sign_change_grid(low: float, high: float, count: int = FULL.samples) -> Floats:
    """Return where to look for changes of sign: most closely in the middle, where a normal variable is."""
    return (low + high) / 2 + (high - low) / 2 * np.sinh(np.linspace(-3, 3, count)) / np.sinh(3)


def grid_minimum(function: Integrand, numbers: Sequence[Any], captured: Sequence[Any]) -> tuple[Any]:
    """Return the point of an even grid at which a function has its least finite value."""
    shares = np.linspace(0, 1, int(numbers[2]))
    shape, flat = flattened([*numbers[:2], *captured])
    # What is the same at all points, as the Onsager reaction is at Γ = 0, is evaluated once.
    flat = [each[0] if each.size > 1 and (each == each[0]).all() else each for each in flat]
    places = np.empty(np.broadcast_shapes(1, *{each.shape for each in flat}))
    for part in batches(len(places), len(shares)):
        low, high, *values = picked(flat, (part, None))
        (samples,) = function(low + (high - low) * shares, *values)
        best = np.where(np.isfinite(samples), samples, np.inf).argmin(axis=-1)
        places[part] = np.ravel(low) + np.ravel(high - low) * shares[best]
    return (places.reshape(shape) if len(places) != 1 else np.full(shape, places[0]),)
