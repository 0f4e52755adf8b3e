"""Whether an individual has two stable states in a field that it can meet.

It has exactly where an unstable state of rest lies between them. So the fields that hold it at rest with a
negative stiffness are compared with those that occur.
"""

from collections.abc import Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from flint import arb
from sympy import Expr, S, Symbol

from dmft._averages.nodes import Root
from dmft._averages.quadrature import Floats, Integrand, batches, flattened, picked
from dmft._symbolic.program import Program

#: The curve of rest states has a parameter that runs this far either way.
REACH = S(7) / 2
#: It is sampled evenly, and closely around its least stiffness.
_EVERYWHERE, _NEARBY = np.linspace(-1, 1, 281) * float(REACH), np.linspace(-0.03, 0.03, 61)
_ROUNDING = 1e-12  # a field this close to a fold is in it


class FoldDistance(Root):
    """FoldDistance(h, t, stiffness, least, place, low, high) is positive unless a fold lies among the fields.

    Those run from `low` to `high`, and h(t) is the field at rest. `least` is the least stiffness, which is at
    `place`. Where that is not negative it is the result, and nothing is evaluated.
    """

    routine = "fold_distance"
    modules = MappingProxyType(dict.fromkeys(("array", "ball"), __name__))

    def derivative(self, program: Program, variable: Symbol) -> Expr:
        """Return 0, since only its sign has a meaning."""
        return S.Zero


def fold_distance(function: Integrand, numbers: Sequence[Any], captured: Sequence[Any]) -> tuple[Any]:
    """Return the value of a `FoldDistance`, in floats or in balls."""
    if not isinstance(numbers[0], arb):
        return (_distance(function, numbers, captured),)

    def in_floats(places: Floats) -> list[Floats]:
        rows = [list(map(float, function(arb(t), *captured))) for t in places[0]]
        return list(np.array(rows).T[:, None])

    return (arb(float(_distance(in_floats, list(map(float, numbers)), ()))),)


def _distance(function: Integrand, numbers: Sequence[Any], captured: Sequence[Any]) -> Any:
    if not np.any(numbers[0] < 0):
        return numbers[0]
    shape, flat = flattened([*numbers, *captured])
    result = flat[0] + np.zeros(shape).ravel()
    folded = np.flatnonzero(result < 0)
    for part in batches(len(folded), len(_EVERYWHERE)):
        _, place, low, high, *values = picked(flat, (folded[part], None))
        blank = np.zeros((len(folded[part]), 1))
        places = np.sort(
            np.hstack([_EVERYWHERE + blank, (place + _NEARBY + blank).clip(*_EVERYWHERE[[0, -1]])])
        )
        field, stiffness = (each + 0 * places for each in function(places, *values))
        ends = field[:, :-1], field[:, 1:]
        gaps = np.maximum(np.fmin(*ends) - high, low - np.fmax(*ends)) - _ROUNDING
        is_unstable = np.fmin(stiffness[:, :-1], stiffness[:, 1:]) < 0
        result[folded[part]] = np.nan_to_num(
            np.fmin.reduce(np.where(is_unstable, gaps, np.nan), axis=1), nan=-1
        )
    return result.reshape(shape)
