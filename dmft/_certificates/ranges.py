"""The sign of a function on whole ranges, which may be infinite, proved by cutting them up."""

import math
from collections.abc import Sequence

from flint import arb
from mpmath import iv

from dmft._certificates import formulas
from dmft._symbolic.envelopes import Envelope, interval
from dmft._symbolic.functions import Function, function
from dmft._theories.base import Branch

_MOST_CELLS = 1000  # a claim that holds with room to spare takes a few
_CUT = 0.49  # a kink is often at the very middle


def unproved(branch: Branch, variables: Sequence[arb], end: int | None = None) -> str:
    """Return the meaning of the first of `formulas.claims` that is not proved, or else nothing."""
    for index, claim in enumerate(formulas.claims(branch, end)):
        limits = function(formulas.claim_ranges, branch, branch.proof_backend, end, index)(variables)
        evaluate = function(formulas.claimed, branch, "proof", end, index)
        if not is_never_negative(evaluate, list(zip(limits[::2], limits[1::2], strict=True)), variables):
            return claim.meaning
    return ""


def is_never_negative(function: Function, ranges: Sequence[tuple[arb, arb]], fixed: Sequence[arb]) -> bool:
    """Return whether that is proved of a function of a value in each range, and then of `fixed`."""
    waiting = [([(float(interval(low).a), float(interval(high).b)) for low, high in ranges], 0)]
    for _ in range(_MOST_CELLS):
        cell, depth = waiting.pop(0)
        (value,) = function([*_enclosed(cell), *fixed])
        if not -value <= 0:
            if value < 0 or not cell:
                return False
            axis = depth % len(cell)
            waiting += [([*cell[:axis], half, *cell[axis + 1 :]], depth + 1) for half in _halves(*cell[axis])]
        if not waiting:
            return True
    return False


def _enclosed(cell: Sequence[tuple[float, float]]) -> list[Envelope]:
    """Return the ranges as intervals. One half-line can be a multiple of t, which tells how terms compete."""
    values = [Envelope(iv.mpf(ends)) for ends in cell]
    for index, (low, high) in enumerate(cell):
        if (low > 0 or high < 0) and math.isinf(high - low):
            values[index] = Envelope(iv.mpf(low if low > 0 else high), 1)
            break
    return values


def _halves(low: float, high: float) -> tuple[tuple[float, float], tuple[float, float]]:
    if math.isfinite(high - low):
        cut = low + _CUT * (high - low)
    elif math.isfinite(low) or math.isfinite(high):
        cut = low + 1 + abs(low) if math.isfinite(low) else high - 1 - abs(high)
    else:
        cut = 0.0
    return (low, cut), (cut, high)
