"""Roots of a function of one variable, in floats or in balls. SciPy's root finders take floats only."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

Number = Any
Sample = tuple[Number, Number]

_GOLDEN = 0.3819660112501051
_MOST_DIP_STEPS = 80  # enough golden sections to shrink a dip to rounding


def midpoint(number: Any) -> Any:
    """Return a float as it is, and a ball without its radius."""
    return number if isinstance(number, float) else number.mid()


def brackets(function: Callable[[Number], Number], samples: Sequence[Sample]) -> list[tuple[Sample, Sample]]:
    """Return a bracket for each root, given ascending samples (x, f(x)).

    Where the samples dip towards zero and turn back, the dip is searched for a pair of roots.
    """
    found = [(a, b) for a, b in pairwise(samples) if a[1] * b[1] < 0 or (b[1] == 0 and a[1] != 0)]
    for a, b, c in zip(samples, samples[1:], samples[2:], strict=False):
        if a[1] * b[1] > 0 and b[1] * c[1] > 0 and (inside := _search_dip(function, a, b, c)):
            found += [(a, inside), (inside, c)]
    if len(samples) > 1 and samples[0][1] == 0 and samples[1][1] != 0:
        found.append((samples[0], samples[1]))
    return found


def _search_dip(function: Callable[[Number], Number], a: Sample, b: Sample, c: Sample) -> Sample | None:
    """Return a sample of the other sign between `a` and `c`, if a golden-section search finds one."""
    for _ in range(_MOST_DIP_STEPS):
        (start, at_start), (middle, at_middle), (end, at_end) = a, b, c
        left, right, depth = middle - start, end - middle, abs(at_middle)
        if not (left > 0 and right > 0):
            break
        drops = (abs(at_start) - depth) * right / left, (abs(at_end) - depth) * left / right
        if not (min(drops) > 0 and depth < 2 * max(drops)):
            break
        x = midpoint(middle + _GOLDEN * (right if right > left else -left))
        value = function(x)
        if value * at_middle < 0:
            return x, value
        if abs(value) < depth:
            a, b, c = (b, (x, value), c) if x > middle else (a, (x, value), b)
        else:
            a, c = (a, (x, value)) if x > middle else ((x, value), c)
    return None


def root(
    function: Callable[[Number], Number], a: Sample, b: Sample, tolerance: Number, small: Number = 0
) -> Number:
    """Close a bracket to within `tolerance`, or until the value is `small`.

    The steps are those of the Illinois method, and halve the bracket whenever that is slow.
    """
    (old, old_value), (new, new_value) = a, b
    if old_value == 0:
        return old
    width, slow = abs(new - old), 0
    while abs(new_value) > small and abs(new - old) > tolerance and new_value != old_value:
        x = midpoint(new - new_value * (new - old) / (new_value - old_value))
        if abs(x - new) < tolerance / 2:
            x = midpoint(new + (tolerance if old > new else -tolerance) / 2)
        if slow > 3 or not min(old, new) < x < max(old, new):
            x = midpoint((old + new) / 2)
            if not min(old, new) < x < max(old, new):
                break
        value = function(x)
        old, old_value = (new, new_value) if value * new_value < 0 else (old, old_value / 2)
        new, new_value = x, value
        width, slow = (abs(new - old), 0) if abs(new - old) <= width / 2 else (width, slow + 1)
    return new
