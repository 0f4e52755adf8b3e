"""Products with the couplings, by projection onto the subspace of earlier ones where possible.

A trajectory visits few directions. We keep an orthonormal basis of the recent changes in the outputs, and
the image of each under z. The change in the inputs is then a combination of those images, and the matrix is
read only when a change lies further than a set distance from their span. That product skips everyone who has
not moved, so people at a bound cost nothing, and count again as soon as they leave it.

Within a block, those who have moved since the basis was begun are put first, and the basis ends with them.

Each function does one block's part. `stages.py` says in what order.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sim._kernels import Vector
from sim._kernels.jit import helper, summation
from sim._kernels.pool import VECTOR_LANES, blocks_of
from sim._kernels.products import Indices
from sim._kernels.vectors import LINE, aligned, clear

Floats = NDArray[np.floating[Any]]

_GROUP = 4  # directions that are handled in one loop
_LEAST_CHANGE = 1e-15  # in the unit of the slack; its square does not underflow in float32


class Subspace(NamedTuple):
    """The directions of earlier products, and their images. `Floats` are float32 unless `tol` is tight."""

    order: NDArray[np.uint32]  # by block: who stands at each place of `known`, `rest` and `basis`
    movers: NDArray[np.int64]  # by block: the first is their number
    known: Vector  # the outputs to which the inputs belong
    rest: Floats  # by block: what is left of the outputs' change, in the unit of the slack
    basis: Floats  # by block, then by direction
    images: Floats
    overlaps: Floats  # by block: of `rest` with each direction
    weights: Floats  # their sums over the blocks
    owed: Floats  # the weights that the inputs have yet to follow
    travelled: Vector  # along each direction since the basis was begun
    unchecked: Vector  # the part of that since the last exact product
    combined: Floats  # by block: scratch space
    direction: Floats  # `rest` in the order of the matrix
    scratch: Vector
    moved: Indices


def empty_subspace(n: int, capacity: int, kind: type) -> Subspace:
    """Allocate room for about `capacity` directions."""
    (blocks, width), capacity = blocks_of(n), math.ceil(capacity / _GROUP) * _GROUP
    return Subspace(
        order=np.arange(blocks * width, dtype=np.uint32).reshape(blocks, width) % np.uint32(width),
        movers=aligned((blocks, LINE), np.int64),
        known=aligned((n,)),
        rest=aligned((blocks, width), kind),
        basis=aligned((blocks, capacity, width), kind),
        images=aligned((blocks, capacity, width), kind),
        overlaps=aligned((blocks, capacity + -capacity % (2 * LINE)), kind),
        weights=np.zeros(capacity, kind),
        owed=np.zeros(capacity, kind),
        travelled=np.zeros(capacity),
        unchecked=np.zeros(capacity),
        combined=aligned((blocks, width), kind),
        direction=aligned((n,), kind),
        scratch=aligned((n,)),
        moved=np.zeros(n, np.intp),
    )


@helper
def reach(movers: int) -> int:
    """Return the length of the whole vectors that hold so many numbers."""
    return (movers + VECTOR_LANES - 1) // VECTOR_LANES * VECTOR_LANES


@summation
def note_change(
    rest: Floats, outputs: Vector, known: Vector, order: Any, movers: int, unit: float, negligible: float
) -> tuple[int, float]:
    """Set `rest` to the change in the gathered outputs of the movers. Return their number and its square."""
    scale, least = 1.0 / unit, rest.dtype.type(_LEAST_CHANGE)
    for k in range(outputs.size):
        rest[k] = (outputs[k] - known[k]) * scale
    others, limit, newcomers = rest[movers:], rest.dtype.type(negligible + _LEAST_CHANGE), 0
    for k in range(others.size):
        newcomers += not abs(others[k]) <= limit
    for k in range(movers, outputs.size if newcomers else 0):
        if not abs(rest[k]) <= limit:
            order[k], order[movers] = order[movers], order[k]
            known[k], known[movers] = known[movers], known[k]
            rest[movers] = rest[k]
            movers += 1
    clear(rest[movers:])
    squares = zero = rest.dtype.type(0)
    for k in range(reach(movers)):
        rest[k] = change = zero if abs(rest[k]) <= least else rest[k]
        squares += change * change
    return movers, np.float64(squares)


@helper
def gather(out: Vector, vector: Vector, order: Any) -> None:
    """Copy `vector` into `out`, with the movers first."""
    for k in range(out.size):
        out[k] = vector[order[k]]


@helper
def scatter(out: Floats, vector: Floats, order: Any) -> None:
    """Undo `gather`."""
    for k in range(out.size):
        out[order[k]] = vector[k]


@summation
def project(rest: Floats, basis: Floats, size: int, overlaps: Floats) -> None:
    """Set the overlaps of `rest` with the first `size` directions."""
    for k in range(0, size, _GROUP):
        a = b = c = d = rest.dtype.type(0)
        for i in range(rest.size):
            a += rest[i] * basis[k, i]
            b += rest[i] * basis[k + 1, i]
            c += rest[i] * basis[k + 2, i]
            d += rest[i] * basis[k + 3, i]
        overlaps[k], overlaps[k + 1], overlaps[k + 2], overlaps[k + 3] = a, b, c, d


@summation
def add_combination(
    out: Vector, unit: float, weights: Floats, size: int, rows: Floats, combined: Floats
) -> None:
    """Set `combined` to ``weights @ rows``, and add it to `out` in `unit`. Weights past `size` are zero."""
    for i in range(combined.size):
        combined[i] = 0.0
    for k in range(0, size, _GROUP):
        a, b, c, d = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
        for i in range(combined.size):
            combined[i] += a * rows[k, i] + b * rows[k + 1, i] + c * rows[k + 2, i] + d * rows[k + 3, i]
    for i in range(min(out.size, combined.size)):
        out[i] += unit * combined[i]


@summation
def subtract(rest: Floats, combined: Floats) -> Any:
    """Take `combined` from `rest`, and return the squared length of what is left."""
    squares = rest.dtype.type(0)
    for i in range(rest.size):
        rest[i] -= combined[i]
        squares += rest[i] * rest[i]
    return squares


@helper
def append_direction(row: Floats, vector: Any, length: float, out: Vector, unit: float) -> None:
    """Keep ``vector / length`` as a row of the basis or images, and add `vector` to `out` in `unit`."""
    scale = 1.0 / length
    for i in range(out.size):
        row[i] = scale * vector[i]
        out[i] += unit * vector[i]
