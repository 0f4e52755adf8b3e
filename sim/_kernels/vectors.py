"""Loops over vectors. NumPy's own forms would allocate, or take numba seconds to compile."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from sim._kernels import Vector
from sim._kernels.jit import helper, summation

#: A cache line, in float64 numbers.
LINE = 8


def aligned(shape: tuple[int, ...], kind: DTypeLike = np.float64, make: Any = np.zeros) -> NDArray[Any]:
    """Return an array that begins on a cache line. No vector then straddles two, and no threads share one."""
    room = make(math.prod(shape) * np.dtype(kind).itemsize + 8 * LINE, np.uint8)
    return np.ndarray(shape, kind, room, -room.ctypes.data % (8 * LINE))


@helper
def square(value: float) -> float:
    """Return value². numba compiles `**` once, with the rounding rules of whichever kernel asks first."""
    return value * value


@summation
def dot(a: Vector, b: Vector) -> float:
    """Return the scalar product, in float64."""
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@summation
def total(vector: Vector) -> float:
    """Return the sum."""
    result = 0.0
    for i in range(vector.size):
        result += vector[i]
    return result


@helper
def assign(out: Vector, vector: Vector) -> None:
    """Copy `vector` into `out`."""
    for i in range(out.size):
        out[i] = vector[i]


@helper
def clear(out: Any) -> None:
    """Set `out` to zero."""
    for i in range(out.size):
        out[i] = 0.0


@helper
def any_beyond(x: Vector, ceiling: float) -> bool:
    """Tell whether any number is larger in size than `ceiling`."""
    count = 0
    for i in range(x.size):
        count += abs(x[i]) > ceiling
    return count > 0
