"""One implicit step of a population in ln t: the outputs that solve output = clip(push)."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmft._numerics.compilation import REORDERED, compile_function
from sim._kernels.jit import summation

Singles = NDArray[np.float32]

# A step has converged once nobody moves by this share of the root mean square output.
_TOL = 1e-3
# In consensus the outputs vanish. Below this share of the way to a bound they count as settled.
_LEAST_SIZE = 1e-12
# Those pushed into a bound by more than this share of it seldom move, and are left out of the sweeps.
_MARGIN = 1.0
# An avalanche that outlasts these sweeps goes on in the next step.
_MOST_SWEEPS, _SWEEPS_AT_ONCE = 300, 100
# Whole moves would be unstable in every direction of the spectrum, and not only in the one that the model is.
_RELAXATION, _LEAST_RELAXATION = 0.5, 0.02


def relaxation_of(pulls: Singles) -> float:
    """Return the share of each move to make. It is less for antisymmetric couplings, which spiral."""
    centred = pulls - pulls.mean()
    gamma = min(0.0, float(np.vdot(centred, centred.T) / (np.vdot(centred, centred) or 1)))
    return max(_LEAST_RELAXATION, _RELAXATION * ((1 + gamma) / (1 - gamma)) ** 2)


def balance(
    pulls: Singles, gain: float, low: float, high: float, relaxation: float, push: Singles, output: Singles
) -> bool:
    """Change `push` and `output` until they agree, and return whether they came to.

    A move of j changes every push by row j of `pulls`, and through the mean by `gain`.
    """
    return _kernel()(pulls, gain, low, high, relaxation, push, output)


@cache
def _kernel() -> Any:
    return compile_function(_balance, "b1(f4[:, ::1], f4, f4, f4, f4, f4[::1], f4[::1])", fastmath=REORDERED)


def _balance(
    pulls: Singles, gain: float, low: float, high: float, relaxation: float, push: Singles, output: Singles
) -> bool:
    n, squares, left = len(output), 0.0, _MOST_SWEEPS
    for value in output:
        squares += value * value
    size = max((squares / n) ** 0.5, _LEAST_SIZE * min(abs(low), abs(high)))
    near = np.empty(n, np.uint32)
    while True:
        count, settled = 0, True
        for j in range(n):
            wanted = min(max(push[j], low), high)
            inside = low < wanted < high
            settled &= abs(wanted - output[j]) <= _TOL * size * inside
            if wanted != output[j] or abs(push[j] - wanted) < _MARGIN * size:
                near[count] = j
                count += 1
        if settled or left <= 0:
            return settled
        # Their block of the matrix is a small part of it, and mostly fits in the cache.
        block, pushes = np.empty((count, count), np.float32), np.empty(count, np.float32)
        outputs = np.empty(count, np.float32)
        for a in range(count):
            row, pushes[a], outputs[a] = pulls[near[a]], push[near[a]], output[near[a]]
            for b in range(count):
                block[a, b] = row[near[b]] + gain
        for _ in range(_SWEEPS_AT_ONCE):
            left -= 1
            # Stopping short of the test above keeps rounding from failing it.
            if _sweep(block, low, high, relaxation, 0.9 * _TOL * size, pushes, outputs):
                break
        for a in range(count):
            row, move = pulls[near[a]], outputs[a] - output[near[a]]
            if move:
                output[near[a]] = outputs[a]
                for i in range(n):
                    push[i] += move * (row[i] + gain)


@summation
def _sweep(
    pulls: Singles, low: float, high: float, relaxation: float, tol: float, push: Singles, output: Singles
) -> bool:
    """Make one sweep of Gauss–Seidel, and return whether nobody had to move."""
    settled = True
    for j in range(len(output)):
        wanted = min(max(push[j], low), high)
        move = wanted - output[j]
        if abs(move) > tol:
            move *= relaxation
            output[j] += move
        elif move == 0 or low < wanted < high:
            continue
        else:
            output[j] = wanted
        settled = False
        for i in range(len(push)):
            push[i] += move * pulls[j, i]
    return settled
