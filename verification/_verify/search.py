"""Drawing points and shrinking them, with Hypothesis."""

import os
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from random import Random

from hypothesis import HealthCheck, Phase, Verbosity, find, settings
from hypothesis import strategies as st
from hypothesis.errors import NoSuchExample

from dmft._core.cache import cache_folder
from verification._verify.system import CouplingPoint

_STORAGE = "HYPOTHESIS_STORAGE_DIRECTORY"


def draw(points: Collection[CouplingPoint], count: int, seed: int) -> list[CouplingPoint]:
    """Return `count` different points, or all of them if there are no more."""
    seen: list[CouplingPoint] = []

    def note(point: CouplingPoint) -> bool:
        seen.append(point)
        return False

    _find(points, note, count, seed)
    # Hypothesis begins with the simplest point whatever the seed, so that one is only a reserve.
    return list(dict.fromkeys([*seen[1:], seen[0]]))[:count]


def shrink(
    points: Collection[CouplingPoint], fails: Callable[[CouplingPoint], bool], count: int, seed: int
) -> CouplingPoint | None:
    """Repeat the draws of `draw` until one fails, and return the simplest failing point that is found."""
    return _find(points, fails, count, seed)


def simplicity(value: float) -> tuple[int, float, float]:
    """Rank numbers by their digits, and then by their size."""
    return len(f"{abs(value):g}"), abs(value), -value


@st.composite
def _points(choose: st.DrawFn, points: Collection[CouplingPoint]) -> CouplingPoint:
    """Choose one coordinate at a time, so that each shrinks by itself and every gamma is as likely."""
    remaining = list(points)
    for axis in ("gamma", "sigma", "mu"):
        value = choose(st.sampled_from(sorted({getattr(point, axis) for point in remaining}, key=simplicity)))
        remaining = [point for point in remaining if getattr(point, axis) == value]
    return remaining[0]


def _find(
    points: Collection[CouplingPoint], wanted: Callable[[CouplingPoint], bool], count: int, seed: int
) -> CouplingPoint | None:
    options = settings(
        max_examples=count + 1,
        phases=(Phase.generate, Phase.shrink),
        database=None,
        deadline=None,
        derandomize=False,
        suppress_health_check=list(HealthCheck),
        verbosity=Verbosity.quiet,
    )
    with _notes_in_cache(), suppress(NoSuchExample):
        return find(_points(points), wanted, settings=options, random=Random(seed))
    return None


@contextmanager
def _notes_in_cache() -> Iterator[None]:
    """Keep Hypothesis from leaving its notes in the working folder, unless it already has a place."""
    if _STORAGE in os.environ:
        yield
        return
    os.environ[_STORAGE] = str(cache_folder() / "hypothesis")
    try:
        yield
    finally:
        del os.environ[_STORAGE]
