"""The coloured noise and the memory term, built in one pass through time.

The outputs of all paths at one time form a vector. Gram–Schmidt on these vectors, in the order in which they
occur, gives output(t) = Σ_k L[t, k] u_k with <u_j u_k> = δ_jk, so L is a Cholesky factor of C. With one
standard normal z_k for each direction u_k,

    noise(t)                   = σ Σ_k L[t, k] z_k,
    ∫ G(t, t') output(t') dt'  = Σ_k L[t, k] Σ_(j<k) <z_j u_k> u_j / σ.

The second line is Gaussian integration by parts. It needs no inverse of C, since the paths on which G acts
lie in the range of C. An output that the known directions already span adds none, so a singular C is the
cheap case.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from dmft._core.errors import ConvergenceError

# The bias of a batch grows with directions per path, and its standard error does not show it.
_LEAST_PATHS_PER_DIRECTION = 4


class RandomField:
    """Noise plus memory on each path, as a linear function of the paths' outputs.

    Parameters
    ----------
    paths
        The number of paths.
    noise, memory
        The factors of C in the noise covariance (σ²) and of the memory integral (Γσ²).
    normals
        Yields independent standard normal vectors, one entry for each path.
    tol, floor
        An output adds a direction if its unspanned part exceeds both `tol` of its size and `floor`.
    """

    def __init__(
        self,
        paths: int,
        noise: float,
        memory: float,
        normals: Iterator[NDArray[np.float64]],
        tol: float,
        floor: float,
    ) -> None:
        self.rank = 0
        self._paths = paths
        self._noise = noise
        self._memory = memory
        self._normals = normals
        self._tol = tol
        self._floor = floor
        self._directions = np.empty((64, paths))
        self._fields = np.empty((64, paths))

    def __call__(self, output: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the field on each path. Calls must follow the order of cause and effect."""
        if self._noise == 0:
            return np.zeros(self._paths)
        weights = self._overlaps(self._directions, output)
        size = float(output @ output) / self._paths
        if size - weights @ weights > max(self._tol**2 * size, self._floor**2):
            weights = np.append(weights, self._extend(output - weights @ self._directions[: self.rank]))
        return weights @ self._fields[: self.rank]

    def _overlaps(self, rows: NDArray[np.float64], vector: NDArray[np.float64]) -> NDArray[np.float64]:
        return rows[: self.rank] @ vector / self._paths

    def _extend(self, remainder: NDArray[np.float64]) -> float:
        """Add the direction of `remainder` with the field that it causes, and return its length."""
        self._make_room()
        known = self._directions[: self.rank]
        # One pass of Gram–Schmidt leaves a small remainder far from orthogonal.
        remainder -= self._overlaps(known, remainder) @ known
        length = float(np.sqrt(remainder @ remainder / self._paths))
        direction = remainder / length
        field = np.sqrt(self._noise) * next(self._normals)
        if self._memory:
            # The field of direction j is σ z_j plus older directions, so this overlap is σ <z_j u_k>.
            field += self._memory / self._noise * self._overlaps(self._fields, direction) @ known
        self._directions[self.rank], self._fields[self.rank] = direction, field
        self.rank += 1
        return length

    def _make_room(self) -> None:
        if (self.rank + 1) * _LEAST_PATHS_PER_DIRECTION > self._paths:
            raise ConvergenceError(
                f"A batch of {self._paths} paths is too small for so long a history (C has rank above "
                f"{self.rank}). Raise samples or tol, or lower t_max."
            )
        if self.rank == len(self._directions):
            self._directions = _doubled(self._directions)
            self._fields = _doubled(self._fields)


def _doubled(rows: NDArray[np.float64]) -> NDArray[np.float64]:
    # The new rows take no memory until they are written.
    larger = np.empty((2 * len(rows), rows.shape[1]))
    larger[: len(rows)] = rows
    return larger
