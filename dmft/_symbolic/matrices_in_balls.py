"""The routines of `matrices` in ball arithmetic. Every result is an enclosure."""

from collections.abc import Sequence
from itertools import permutations
from typing import Any

from flint import acb, acb_mat, arb, ctx


def real_determinant(_: Any, numbers: Sequence[arb], __: Any) -> tuple[arb]:
    """Return the real part of a determinant, or of its derivative in some directions."""
    return (_determinant(numbers).real,)


def imaginary_determinant(_: Any, numbers: Sequence[arb], __: Any) -> tuple[arb]:
    """Return the imaginary part."""
    return (_determinant(numbers).imag,)


def spectral_radius(_: Any, numbers: Sequence[arb], __: Any) -> tuple[arb]:
    """Bisect for each end: λ exceeds the radius exactly if all pivots of λ - B are positive."""
    rows = [[entry.real for entry in row] for row in _matrices(numbers)[0]]
    largest = sum((entry.abs_upper() for row in rows for entry in row), arb(0)).abs_upper()
    if not largest.is_finite() or largest == 0:
        return (largest,)

    def edge(below: set[int]) -> tuple[arb, arb]:
        low, high = arb(0), (2 * largest).mid()
        for _ in range(ctx.prec):
            middle = ((low + high) / 2).mid()
            low, high = (middle, high) if _side(rows, middle) in below else (low, middle)
        return low, high

    return (edge({-1})[0].union(edge({-1, 0})[1]),)


def _side(matrix: list[list[arb]], shift: arb) -> int:
    """Return 1 if `shift` is surely above the radius, -1 if it is surely not, and else 0."""
    rows = [
        [shift - entry if i == j else -entry for j, entry in enumerate(row)] for i, row in enumerate(matrix)
    ]
    while rows:
        (pivot, *first), *others = rows
        if not pivot > 0:
            return -1 if pivot <= 0 else 0
        rows = [[x - lead * y / pivot for x, y in zip(row, first, strict=True)] for lead, *row in others]
    return 1


def _matrices(numbers: Sequence[arb]) -> list[list[list[acb]]]:
    size, parts = int(float(numbers[0])), numbers[2:]
    entries = list(map(acb, parts[::2], parts[1::2])) if numbers[1] > 0 else list(map(acb, parts))
    rows = [entries[start : start + size] for start in range(0, len(entries), size)]
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def _determinant(numbers: Sequence[arb]) -> acb:
    """Sum over the ways in which each direction replaces a row of its own."""
    matrix, *directions = _matrices(numbers)
    total = acb(0)
    for places in permutations(range(len(matrix)), len(directions)):
        replaced = {place: direction[place] for place, direction in zip(places, directions, strict=True)}
        total += acb_mat([replaced.get(place, row) for place, row in enumerate(matrix)]).det()
    return total
