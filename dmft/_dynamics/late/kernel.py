"""The implicit step of the late process, on many paths at once."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Singles = NDArray[np.float32]

_SIGNATURE = "f8[::1](f4[:, ::1], f4, f4, f4, f4, f4[::1], f4[::1], f4[:, ::1], u1[:, ::1])"


def follow(
    field: Singles, low: float, high: float, decay: float, weights: Any, rates: Any, stiffness: float
) -> tuple[Singles, NDArray[np.bool_], NDArray[np.float64]]:
    """Follow periodic fields (step, path), after half a period in which the paths forget their start.

    The memory term is the sum of `weights` times running means of the output, which forget at `rates`.

    Returns
    -------
    output, moderate, shares
        The last holds the shares of those not clipped, of moderates, and of those held at `high`.
    """
    output, moderate = np.empty_like(field), np.empty(field.shape, np.uint8)
    memory = (weights / stiffness).astype(np.float32), rates.astype(np.float32)
    shares = _compiled()(field, 1 / stiffness, low, high, decay, *memory, output, moderate)
    return output, moderate.view(np.bool_), shares


@cache
def _compiled() -> Any:
    from dmft._numerics.compilation import REORDERED, compile_function

    return compile_function(_follow, _SIGNATURE, fastmath=REORDERED)


def _follow(
    field: Singles,
    compliance: float,
    low: float,
    high: float,
    decay: float,
    weights: Singles,
    rates: Singles,
    output: Singles,
    moderate: NDArray[np.uint8],
) -> NDArray[np.float64]:
    steps, paths = field.shape
    debt, push = np.zeros(paths, np.float32), np.empty(paths, np.float32)
    means = np.zeros((len(weights), paths), np.float32)
    counts = np.zeros(3)
    for now in range(-(steps // 2), steps):
        here, out, flags = field[now], output[now], moderate[now]
        for p in range(paths):
            push[p] = compliance * here[p] + debt[p]
        for j in range(len(weights)):
            weight, mean = weights[j], means[j]
            for p in range(paths):
                push[p] += weight * mean[p]
        free, settled, above = np.float32(0), np.float32(0), np.float32(0)
        for p in range(paths):
            wanted, owed = push[p], debt[p]
            given = low if wanted < low else wanted
            given = high if given > high else given
            out[p], debt[p] = given, decay * (wanted - given)
            # One who lands in this step still counts as at the bound that they left.
            inside = given == wanted
            flags[p] = inside & (owed == 0)
            free += np.float32(inside)
            settled += np.float32(inside & (owed == 0))
            above += np.float32((wanted > high) | (inside & (owed > 0)))
        for j in range(len(weights)):
            rate, mean = rates[j], means[j]
            for p in range(paths):
                mean[p] += rate * (out[p] - mean[p])
        if now >= 0:
            counts[0] += free
            counts[1] += settled
            counts[2] += above
    return counts / (steps * paths)
