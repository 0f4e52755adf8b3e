"""Products with the couplings, recalled from earlier ones where possible.

A trajectory visits few directions. We keep an orthonormal basis of the displacements from an anchor, and the
image of each under z. The pull at a new position is then a combination of those images, and the matrix is
read only when the position lies further than a set distance from their span. That product skips everyone
who has not moved, so people at a bound cost nothing, and count again as soon as they leave it.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sim._kernels import Vector
from sim._kernels.jit import helper
from sim._kernels.products import add_multiple, add_product, assign, dot, exact_product
from sim._kernels.system import Equations, Population, set_exact_pull

# The slots of `Memory.counts`.
SIZE, ROWS_READ, ROWS_AT_REFRESH = range(3)

# Even a tiny displacement is followed to this share of itself: it may be the seed of an instability.
_RELATIVE_SLACK = 1e-3

# The anchor's pull is recomputed in float64 after this many passes over the float32 matrix.
_PASSES_PER_REFRESH = 30


class Memory(NamedTuple):
    """What is remembered of earlier products, and scratch space."""

    anchor: Vector
    anchor_pull: Vector
    basis: Vector
    images: Vector
    weights: Vector  # of the last position in the basis
    rest: Vector
    moved: NDArray[np.intp]
    counts: NDArray[np.int64]
    single_precision: bool


def empty_memory(n: int, capacity: int, single_precision: bool) -> Memory:
    """Allocate room for `capacity` directions."""
    return Memory(
        anchor=np.empty(n),
        anchor_pull=np.empty(n),
        basis=np.empty((capacity, n)),
        images=np.empty((capacity, n)),
        weights=np.empty(capacity),
        rest=np.empty(n),
        moved=np.empty(n, np.intp),
        counts=np.zeros(3, np.int64),
        single_precision=single_precision,
    )


@helper
def anchor_at(equations: Equations, population: Population, memory: Memory, x: Vector) -> None:
    """Forget every direction, and start from an exact product at `x`."""
    assign(memory.anchor, x)
    set_exact_pull(equations, population.z, x, memory.anchor_pull, memory.rest)
    memory.counts[SIZE] = 0
    memory.counts[ROWS_READ] += 2 * x.size
    memory.counts[ROWS_AT_REFRESH] = memory.counts[ROWS_READ]


@helper
def move_anchor(equations: Equations, population: Population, memory: Memory, x: Vector) -> None:
    """Forget every direction, and move the anchor to `x`, the position of the last `recall_pull`."""
    if memory.counts[ROWS_READ] - memory.counts[ROWS_AT_REFRESH] > _PASSES_PER_REFRESH * x.size:
        anchor_at(equations, population, memory, x)
        return
    for k in range(memory.counts[SIZE]):
        add_multiple(memory.anchor, memory.weights[k], memory.basis[k])
        add_multiple(memory.anchor_pull, memory.weights[k], memory.images[k])
    memory.counts[SIZE] = 0


@helper
def recall_pull(population: Population, memory: Memory, x: Vector, slack: float, pull: Vector) -> None:
    """Set `pull` to ``z @ (x - c)``, as if `x` were off by at most `slack` in root mean square.

    There must be room for one more direction.
    """
    n, size, rest, weights = x.size, memory.counts[SIZE], memory.rest, memory.weights
    for i in range(n):
        rest[i] = x[i] - memory.anchor[i]
    distance = math.sqrt(dot(rest, rest))
    if not math.isfinite(distance):  # a trial step that overflowed, and will be rejected
        for i in range(n):
            pull[i] = math.nan
        return
    allowed = min(slack * math.sqrt(n), _RELATIVE_SLACK * distance)
    negligible = 0.5 * allowed / math.sqrt(n)
    for i in range(n):
        rest[i] = 0.0 if abs(rest[i]) < negligible else rest[i]

    for k in range(size):
        weights[k] = 0.0
    left = distance
    for _ in range(2):  # Gram-Schmidt, repeated if cancellation has spoilt a new direction
        for k in range(size):
            weight = dot(memory.basis[k], rest)
            add_multiple(rest, -weight, memory.basis[k])
            weights[k] += weight
        left = math.sqrt(dot(rest, rest))
        if left <= allowed or left > 1e-4 * distance:
            break

    if left > allowed:
        direction, image = memory.basis[size], memory.images[size]
        for i in range(n):
            direction[i] = rest[i] / left
            image[i] = 0.0
        if memory.single_precision:
            memory.counts[ROWS_READ] += add_product(population.pulls, direction, image, memory.moved)
        else:
            exact_product(population.z, direction, image)
            memory.counts[ROWS_READ] += 2 * n
        weights[size] = left
        size += 1
        memory.counts[SIZE] = size

    assign(pull, memory.anchor_pull)
    for k in range(size):
        add_multiple(pull, weights[k], memory.images[k])
