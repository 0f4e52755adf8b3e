"""Costly values along runs of neighbours, taken only where they change."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from dmft._numerics.newton import Indices


def probed(
    run: Indices, visit: Callable[[Indices], None], agree: Callable[[Indices], NDArray[np.bool_]]
) -> Indices:
    """Visit the ends and the middle of each run, and halve it until those three `agree`.

    Items with the same `run` stand together. `agree` gets the three in rows.

    Returns
    -------
    ndarray
        For each item, a visited one that stands for it.
    """
    is_visited = np.zeros(len(run), bool)
    first = np.flatnonzero(np.diff(run, prepend=np.nan) != 0)
    last = np.append(first[1:], len(run))[: len(first)] - 1
    while len(first):
        middle = (first + last) // 2
        probes = np.array([first, middle, last])
        new = np.unique(probes[~is_visited[probes]])
        if len(new):
            visit(new)
            is_visited[new] = True
        is_mixed = ~agree(probes) & (last - first > 2)
        first, last = (np.append(a[is_mixed], b[is_mixed]) for a, b in ((first, middle), (middle, last)))
    return np.maximum.accumulate(np.where(is_visited, np.arange(len(run)), 0))
