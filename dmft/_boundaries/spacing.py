"""Evenly spaced points along a path, all brought onto the curve at once."""

import numpy as np
from numpy.typing import NDArray

from dmft._boundaries.plane import Plane
from dmft._numerics.continuation import Path, Vector, spline

#: A point whose error in float64 is larger is solved again with more digits.
TOLERANCE = 2e-12
_SAMPLES = 16  # for each step of a path, to measure its length


def spread(plane: Plane, path: Path, count: int) -> tuple[Vector, NDArray[np.intp]]:
    """Return the variables of evenly spaced points near the path, and the axis that each best crosses."""
    window, first, steps = plane.window, plane.first, len(path.nodes) - 1
    at = spline(path.nodes, plane.curve.scale)
    places = np.arange(steps * _SAMPLES + 1) / _SAMPLES
    widths = [window.spans[axis][1] - window.spans[axis][0] for axis in window.axes]
    samples = at(places)[:, first:]
    moves = samples[1:] - samples[:-1]
    lengths = np.concatenate([[0], np.hypot(*(moves / widths).T).cumsum()])
    chosen = np.interp(np.arange(count) * (lengths[-1] / (count - 1)), lengths, places)
    x = at(chosen)
    variables = np.empty((count, plane.system.width))
    variables[:, first:] = window.at({})
    variables[:, plane.system.free(window.held)] = x
    rates = (
        abs(moves[np.minimum(chosen * _SAMPLES, len(moves) - 1).astype(np.intp)])
        / plane.curve.scale(x)[:, first:]
    )
    return variables, np.where(rates[:, 0] > rates[:, 1], *window.axes)


def converge(plane: Plane, variables: Vector, held_axes: NDArray[np.intp]) -> tuple[Vector, Vector]:
    """Move each row of `variables` onto the curve with its axis held, by Newton's method.

    Returns
    -------
    tuple
        For each row, the error that is left, and the error that a unit residual would mean.
    """
    system, first, count = plane.system, plane.first, len(variables)
    free, holds_first = system.free(plane.window.held), held_axes == plane.window.axes[0]
    evaluate, entries = system.on_plane("array", plane.window.held), system.entries(free)
    scale = plane.curve.scale(variables[:, free]).T
    scale = np.vstack([scale[:first], np.where(holds_first, scale[-1], scale[-2])])
    # Fixed parameters stay single numbers, which saves array operations.
    x = [
        variables[:, index].copy() if index in free else variables[0, index] for index in range(system.width)
    ]
    table, previous = np.empty((system.rows, system.rows + 2, count)), 0.0
    with np.errstate(all="ignore"):
        for _ in range(10):
            output = evaluate(x)
            for row, indices in enumerate(entries):
                for column, index in enumerate([*indices, row]):
                    table[row, column] = output[index]
            np.copyto(table[:, first], table[:, first + 1], where=holds_first)
            inverse = _inverses(table[:, : system.rows])
            step = np.einsum("ijn,jn->in", inverse, table[:, -1])
            for index in range(first):
                x[index] -= step[index]
            x[free[-1]] -= step[first] * holds_first
            x[free[-2]] -= step[first] * ~holds_first
            sizes = abs(step / scale).max(axis=0)
            largest = sizes.max()
            # Convergence is quadratic, until rounding stops the steps from shrinking.
            errors = sizes * min(1.0, 10 * (largest / previous) ** 2) if previous > 0 else sizes
            if errors.max() < TOLERANCE / 10 or 0 < previous / 4 < largest < 1e-6:
                break
            previous = largest
        sensitivity = (abs(inverse).sum(axis=1) / scale).max(axis=0)
    # Beside a singular end rounding can keep a row from settling. It keeps its guess, and needs more digits.
    settled = errors < 1e-6
    for index in free:
        np.copyto(variables[:, index], x[index], where=settled)
    return np.where(settled, errors, np.inf), sensitivity


def _inverses(matrices: Vector) -> Vector:
    """Invert matrices that are stacked along the last axis. A singular one gives NaN."""
    if len(matrices) == 3:
        # Cofactors take a tenth of the time of a stack of LAPACK calls.
        after, last = matrices[[1, 2, 0]], matrices[[2, 0, 1]]
        cofactors = after[:, [1, 2, 0]] * last[:, [2, 0, 1]] - after[:, [2, 0, 1]] * last[:, [1, 2, 0]]
        return cofactors.transpose(1, 0, 2) / (cofactors[0] * matrices[0]).sum(axis=0)
    try:
        return np.asarray(np.linalg.inv(matrices.transpose(2, 0, 1)), np.float64).transpose(1, 2, 0)
    except np.linalg.LinAlgError:
        return np.full_like(matrices, np.nan)
