"""Means over independent batches, and their standard errors."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray


class BatchMean:
    """The running mean of one array from each batch, by Welford's method."""

    def __init__(self) -> None:
        self.mean: Any = 0.0
        self._squares: Any = 0.0
        self._count = 0

    @classmethod
    def of(cls, values: Iterable[NDArray[np.float64]]) -> Self:
        """Return the average of all the batches at once."""
        average = cls()
        for value in values:
            average.add(value)
        return average

    def add(self, value: NDArray[np.float64]) -> None:
        """Take in one batch."""
        self._count += 1
        change = value - self.mean
        self.mean += change / self._count
        self._squares += change * (value - self.mean)

    @property
    def error(self) -> NDArray[np.float64]:
        """The standard error of the mean."""
        return np.sqrt(self._squares / (self._count * (self._count - 1)))
