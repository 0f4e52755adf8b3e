"""Newton's method in float64, on many problems at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
#: Given variables (one row each, one column a problem) and which problems those are, returns a table:
#: for each equation, its derivatives and then its residual, along the problems.
Linearise = Callable[[Array, NDArray[np.intp]], Array]

#: A solution is done once its estimated error, relative to its scale, is below this.
ACCURACY = 2e-13
_ROUNDING_FLOOR = 1e-6  # steps this small that stop shrinking are rounding, and not divergence
_CURVATURE = 100.0  # a first step of size s is taken to leave an error of this times s²
_MOST_RETREATS = 8  # from beyond the equations' domain
_CYCLED = np.add.outer([3, 6, 0, 3], [1, 2, 0, 1])  # a 3 × 3 matrix, from its second row and column round


class Solved(NamedTuple):
    """The solutions, in columns. Where the method failed, `error` is infinite."""

    x: Array
    error: Array
    sensitivity: Array  # the error that a unit residual would mean


def newton(
    linearise: Linearise,
    guesses: Array,
    scale: Array | Callable[[Array], Array],
    steps: int = 30,
    *,
    enough: float = 0.0,
    too_long: float | None = None,
) -> Solved:
    """Solve from each column of `guesses`. With fewer equations than variables, take the shortest steps.

    Steps are relative to the scale. One shorter than `enough` is the last. They are cut to 1, unless
    `too_long` is given, at which a problem is dropped.
    """
    x, count = guesses.copy(), guesses.shape[1]
    error, sensitivity = np.full(count, np.inf), np.zeros(count)
    retreats = np.zeros(count, int)
    active, here = np.arange(count), x
    last_step, last_size = np.zeros_like(x), np.zeros_like(error)
    with np.errstate(all="ignore"):
        for _ in range(steps if count else 0):
            table, sizes = linearise(here, active), scale(here) if callable(scale) else scale[:, active]
            inverse = pseudo_inverses(table[:, :-1] * sizes)
            step = np.einsum("ijn,jn->in", inverse, table[:, -1])
            size = abs(step).max(axis=0, initial=0)
            # Convergence is quadratic, until rounding stops the steps from shrinking.
            # A step that was cut short, or that landed well by luck, says nothing of the curvature.
            curvature = np.where(last_size > 0, 10 * size / np.minimum(last_size, 1) ** 2, _CURVATURE)
            left = size * np.fmin(1, np.fmax(curvature, 1) * size)
            is_rounding = (size < _ROUNDING_FLOOR) & (4 * size > last_size) & (last_size > 0)
            done = (left < ACCURACY) | is_rounding | (size < enough)
            step *= sizes / np.maximum(1, size) if too_long is None else sizes
            lost = ~np.isfinite(size)
            if lost.any():
                # The last step left the equations' domain, so half of it is taken back.
                step, size = np.where(lost, -last_step / 2, step), np.where(lost, 0, size)
            here, last_step, last_size = here - step, np.where(lost, -step, step), size
            retreats[active] += lost
            going = ~done & ~(lost & ~last_step.any(axis=0)) & (retreats[active] <= _MOST_RETREATS)
            if too_long is not None:
                going &= size < too_long
            if not going.all():
                finished = active[done]
                x[:, finished], error[finished] = here[:, done], left[done]
                sensitivity[finished] = abs(inverse).sum(axis=1).max(axis=0, initial=0)[done]
                if not going.any():
                    break
                active, last_size = active[going], last_size[going]
                here, last_step = here[:, going], last_step[:, going]
    return Solved(x, error, sensitivity)


def pseudo_inverses(matrices: Array) -> Array:
    """Invert matrices of full row rank that are stacked along the last axis. A singular one gives NaN."""
    rows, columns, count = matrices.shape
    if rows < columns:
        return np.einsum(
            "kin,kjn->ijn", matrices, pseudo_inverses(np.einsum("ikn,jkn->ijn", matrices, matrices))
        )
    # For the small ones, cofactors take a tenth of the time of a stack of LAPACK calls.
    if rows <= 1:
        return 1 / matrices
    if rows == 2:
        (a, b), (c, d) = matrices
        return np.array([[d, -b], [-c, a]]) / (a * d - b * c)
    if rows == 3:
        cycled = matrices.reshape(9, count).take(_CYCLED, axis=0)
        cofactors = cycled[:3, :3] * cycled[1:, 1:] - cycled[:3, 1:] * cycled[1:, :3]
        return cofactors.transpose(1, 0, 2) / (cofactors[0] * matrices[0]).sum(axis=0)
    stack = matrices.transpose(2, 0, 1)
    regular = np.isfinite(stack.sum(axis=(1, 2)))
    regular[regular] = abs(np.linalg.det(stack[regular])) > 0
    inverses = np.full_like(stack, np.nan)
    inverses[regular] = np.linalg.inv(stack[regular])
    return inverses.transpose(1, 2, 0)
