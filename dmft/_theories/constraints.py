"""Domain constraints that name the quantity they look at.

Each is the same object every time, so that searches under the same constraints can share their arcs.
"""

from collections.abc import Callable
from functools import lru_cache
from operator import itemgetter
from typing import Any

from dmft._theories.base import Branch, DomainConstraint


def watching(branch: Branch, name: str) -> Callable[[Any], Any]:
    """Return the function that picks one quantity from the values of `Branch.watched`."""
    return itemgetter(branch.watched.index(name))


@lru_cache(maxsize=1024)
def above(branch: Branch, name: str, least: float = 0.0, **options: Any) -> DomainConstraint:
    """Return the constraint that a watched quantity exceeds `least`."""
    quantity = watching(branch, name)
    return DomainConstraint(lambda values: quantity(values) - least, **options)


@lru_cache(maxsize=1024)
def below(branch: Branch, name: str, most: float, **options: Any) -> DomainConstraint:
    """Return the constraint that a watched quantity stays under `most`."""
    quantity = watching(branch, name)
    return DomainConstraint(lambda values: most - quantity(values), **options)


@lru_cache(maxsize=1024)
def away_from_zero(branch: Branch, name: str, least: float, **options: Any) -> DomainConstraint:
    """Return the constraint that a watched quantity, of either sign, exceeds `least` in size."""
    quantity = watching(branch, name)
    return DomainConstraint(lambda values: abs(quantity(values)) - least, **options)
