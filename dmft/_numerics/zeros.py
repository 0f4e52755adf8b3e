"""All the zeros of a few equations, bracketed on a grid in one or two of their variables."""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from dmft._numerics.newton import Array, Indices, Linearise, newton, pseudo_inverses

_ROUNDS, _PARTS = 6, 4  # a cell that brackets a zero which was not found is cut so often, into so many
_MOST_CELLS = 200  # at once: two equations can change their signs together all along a curve
_STEPS, _INNER_STEPS = 14, 6
_SETTLED, _INNER_SETTLED = 3e-4, 3e-2  # relative steps after which Newton's method has done enough
_SAME = 1e-4


def zeros(
    linearise: Linearise, grids: Sequence[Array], guesses: Array, scale: Callable[[Array], Array]
) -> tuple[Array, Indices]:
    """Return the zeros of several problems in columns, and the problem of each.

    The first variables run through `grids`. At each node the others follow from the last equations, starting
    from `guesses`, which has a column for each problem. A zero is sought in every cell across which all the
    first equations change their signs, and from every node whose Newton step stays within the cells beside
    it, which finds the close pairs. A cell that has brought no zero is cut, and searched again.
    """
    problem, count = np.arange(guesses.shape[1]), len(grids)
    axes = [np.broadcast_to(grid, (len(problem), len(grid))) for grid in grids]
    roots, owners = np.empty((count + len(guesses), 0)), problem[:0]
    with np.errstate(all="ignore"):
        for _ in range(_ROUNDS):
            shape = (len(problem), *(axis.shape[1] for axis in axes))
            nodes = [_along(axis, index, shape) for index, axis in enumerate(axes)]
            widths = [_along(np.gradient(axis, axis=1), index, shape) for index, axis in enumerate(axes)]
            which = np.repeat(problem, np.prod(shape[1:], dtype=int))
            x, residuals, steps = _eliminated(
                linearise, np.vstack([*nodes, guesses[:, which]]), which, count, scale
            )
            reach = np.reshape(widths, (count, len(which)))
            near = np.isfinite(steps).all(axis=0) & (abs(steps[:count]) <= reach).all(axis=0)
            found, theirs = _converged(linearise, (x - steps)[:, near], which[near], scale)
            roots, owners = _distinct(np.hstack([roots, found]), np.append(owners, theirs), scale, _SAME)
            if not count:
                break
            box, *corner = _brackets(residuals[:count].reshape(count, *shape))
            low, high = (
                np.array([a[box, c + side] for a, c in zip(axes, corner, strict=True)]) for side in (0, 1)
            )
            gaps = np.maximum(low[..., None] - roots[:count, None], roots[:count, None] - high[..., None])
            holds = (
                gaps <= (high - low)[..., None] / 2 * (count - 1) + 1e-9 * scale(roots)[:count, None]
            ).all(axis=0)
            left = np.flatnonzero(~(holds & (problem[box, None] == owners)).any(axis=1))[:_MOST_CELLS]
            if not len(left):
                break
            problem = problem[box[left]]
            axes = list(np.linspace(low[:, left], high[:, left], _PARTS + 1, axis=2))
    return roots, owners


def _distinct(
    x: Array, owners: Indices, scale: Callable[[Array], Array], tolerance: float
) -> tuple[Array, Indices]:
    """Keep one of each owner's columns that agree to a relative `tolerance`."""
    kept = firsts(x, owners, scale(x) * tolerance)
    return x[:, kept], owners[kept]


def firsts(x: Array, owners: Indices, tolerances: Array) -> Indices:
    """Return the columns that are not within their `tolerances` of an earlier one of the same owner."""
    pending, kept = np.argsort(owners, kind="stable"), [owners[:0]]
    while len(pending):
        leads = np.append(True, np.diff(owners[pending]) != 0)
        kept.append(pending[leads])
        leader, pending = kept[-1][leads.cumsum() - 1][~leads], pending[~leads]
        pending = pending[(abs(x[:, pending] - x[:, leader]) > tolerances[:, pending]).any(axis=0)]
    return np.sort(np.concatenate(kept))


def _along(values: Array, index: int, shape: tuple[int, ...]) -> Array:
    """Spread the values of one variable, a row for each box, over all the nodes."""
    others = [1 + each for each in range(len(shape) - 1) if each != index]
    return np.broadcast_to(np.expand_dims(values, others), shape).ravel()


def _eliminated(
    linearise: Linearise, x: Array, which: Indices, count: int, scale: Callable[[Array], Array]
) -> tuple[Array, Array, Array]:
    """Solve the last equations at each node. Return the variables, the residuals and Newton's step in all."""
    table, sizes = np.empty((len(x), len(x) + 1, len(which))), scale(x)

    def last_equations(others: Array, nodes: Indices) -> Array:
        x[count:, nodes] = others
        table[:, :, nodes] = rows = linearise(x[:, nodes], which[nodes])
        sizes[:, nodes] = scale(x[:, nodes])
        return rows[count:, count:]

    solved = newton(
        last_equations, x[count:], sizes[count:], _INNER_STEPS, enough=_INNER_SETTLED, too_long=np.inf
    )
    table[:, :, ~np.isfinite(solved.error)] = np.nan
    # The table is that before the last step, so the residuals take that step to first order.
    last_step = np.where(np.isfinite(solved.error), x[count:] - solved.x, np.nan)
    residuals = table[:, -1] - np.einsum("ijn,jn->in", table[:, count:-1], last_step)
    return x, residuals, np.einsum("ijn,jn->in", pseudo_inverses(table[:, :-1]), table[:, -1])


def _converged(
    linearise: Linearise, x: Array, which: Indices, scale: Callable[[Array], Array]
) -> tuple[Array, Indices]:
    """Return the zeros to which Newton's method leads, to a few digits."""
    x, which = _distinct(x, which, scale, _SAME)
    solved = newton(
        lambda at, columns: linearise(at, which[columns]), x, scale, _STEPS, enough=_SETTLED, too_long=1
    )
    has_converged = np.isfinite(solved.error)
    return solved.x[:, has_converged], which[has_converged]


def _brackets(residuals: Array) -> tuple[Indices, ...]:
    """Return the box and the first corner of each cell at whose corners every residual has both signs."""
    sides = product((slice(None, -1), slice(1, None)), repeat=len(residuals))
    corners = np.array([residuals[:, :, *side] for side in sides])
    return np.nonzero(((corners > 0).any(axis=0) & (corners < 0).any(axis=0)).all(axis=0))
