"""Products with the coupling matrix, which is where the time goes. The diagonal never takes part."""

import numpy as np
from numpy.typing import NDArray

from sim._kernels import Vector
from sim._kernels.jit import helper, kernel, summation

_BAND = 16


@summation
def dot(a: Vector, b: Vector) -> float:
    """Return the scalar product."""
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@summation
def add_multiple(out: Vector, factor: float, vector: Vector) -> None:
    """Add ``factor * vector`` to `out`."""
    for i in range(out.size):
        out[i] += factor * vector[i]


@helper
def assign(out: Vector, vector: Vector) -> None:
    """Copy `vector` into `out`. Slice assignment takes numba seconds to compile."""
    for i in range(out.size):
        out[i] = vector[i]


@summation
def mean(vector: Vector) -> float:
    """Return the mean."""
    total = 0.0
    for i in range(vector.size):
        total += vector[i]
    return total / vector.size


@helper
def exact_product(z: Vector, vector: Vector, out: Vector) -> None:
    """Set `out` to ``z @ vector`` in float64."""
    for i in range(out.size):
        out[i] = dot(z[i, :i], vector[:i]) + dot(z[i, i + 1 :], vector[i + 1 :])


@summation
def add_product(pulls: NDArray[np.float32], vector: Vector, out: Vector, moved: NDArray[np.intp]) -> int:
    """Add ``z @ vector`` to `out` from the float32 transpose, and return the number of its rows read.

    Only the rows at which `vector` is not zero are read, eight at a time. `moved` is scratch space.
    """
    count = 0
    for j in range(vector.size):
        moved[count] = j
        count += vector[j] != 0.0
    whole = count - count % 8
    for k in range(0, whole, 8):
        j0, j1, j2, j3 = moved[k], moved[k + 1], moved[k + 2], moved[k + 3]
        j4, j5, j6, j7 = moved[k + 4], moved[k + 5], moved[k + 6], moved[k + 7]
        v0, v1 = np.float32(vector[j0]), np.float32(vector[j1])
        v2, v3 = np.float32(vector[j2]), np.float32(vector[j3])
        v4, v5 = np.float32(vector[j4]), np.float32(vector[j5])
        v6, v7 = np.float32(vector[j6]), np.float32(vector[j7])
        for i in range(out.size):
            first = v0 * pulls[j0, i] + v1 * pulls[j1, i] + v2 * pulls[j2, i] + v3 * pulls[j3, i]
            second = v4 * pulls[j4, i] + v5 * pulls[j5, i] + v6 * pulls[j6, i] + v7 * pulls[j7, i]
            out[i] += first + second
    for k in range(whole, count):
        j0 = moved[k]
        weight = vector[j0]
        for i in range(out.size):
            out[i] += weight * pulls[j0, i]
    return count


@summation
def _moments(row: Vector, column: NDArray[np.float32], shift: float) -> tuple[float, float, float]:
    total = squares = products = 0.0
    for j in range(row.size):
        total += row[j] - shift
        squares += (row[j] - shift) ** 2
        products += (row[j] - shift) * (column[j] - np.float32(shift))
    return total, squares, products


@kernel
def transpose_and_measure(z: Vector, pulls: NDArray[np.float32]) -> tuple[float, float, float]:
    """Fill `pulls` with the transpose of `z`. Return the mean, variance and covariance off the diagonal."""
    n = z.shape[0]
    for top in range(0, n, _BAND):
        for j in range(n):
            target, source = pulls[j, top : top + _BAND], z[top : top + _BAND, j]
            for i in range(target.size):
                target[i] = source[i]
    shift = z[0, 1]  # keeps the variance accurate when the mean is far larger than the spread
    total = squares = products = 0.0
    for i in range(n):
        pulls[i, i] = 0.0
        before = _moments(z[i, :i], pulls[i, :i], shift)
        after = _moments(z[i, i + 1 :], pulls[i, i + 1 :], shift)
        total += before[0] + after[0]
        squares += before[1] + after[1]
        products += before[2] + after[2]
    count = n * (n - 1.0)
    offset = total / count
    return shift + offset, squares / count - offset * offset, products / count - offset * offset
