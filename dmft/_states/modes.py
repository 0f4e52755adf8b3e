"""The test at every frequency, for states that lie along arcs."""

import numpy as np

from dmft._numerics.newton import Array, Indices, Mask
from dmft._numerics.runs import probed
from dmft._theories.base import Branch, Modes

#: No mode sets in between neighbours this far from an onset, or so many times further than they differ.
_CLEAR, _STEADY = 0.15, 4


def modes_along(branch: Branch, variables: Array, run: Indices, tested: Mask) -> Modes:
    """Return the modes of the `tested` columns, which stand in runs of neighbours. The others' are NaN.

    Without `Branch.onsets` every clearance is 1.
    """
    count, further = (
        len(run),
        max((onset.count - branch.count for onset in branch.onsets.values()), default=0),
    )
    rows = len(branch.onsets) or 1
    found = Modes(np.where(tested, np.ones((rows, count)), np.nan), np.full((rows, further, count), np.nan))
    columns = np.flatnonzero(tested)

    def visit(items: Indices) -> None:
        if (modes := branch.modes(variables[:, columns[items]])) is not None:
            found.clearance[:, columns[items]], found.onset[..., columns[items]] = modes

    def agree(three: Indices) -> Mask:
        least = least_clearance(found.clearance[:, columns[three]])
        margin = np.minimum(_CLEAR, _STEADY * np.ptp(least, axis=0))
        return (least.min(axis=0) > margin) | (least.max(axis=0) < -margin)

    if branch.onsets:
        # A gap among the tested ones ends a run too.
        breaks = (np.diff(columns, prepend=-2) > 1) | (np.diff(run[columns], prepend=-1) != 0)
        found.clearance[:, columns] = found.clearance[:, columns[probed(breaks.cumsum(), visit, agree)]]
    return found


def least_clearance(clearance: Array) -> Array:
    """Return the least row of `Modes.clearance`. One growing mode is enough, if the other is unknown."""
    least = np.fmin.reduce(clearance)
    return np.where(least < 0, least, clearance.min(axis=0))
