"""Where an equation is claimed to hold, where it does, and which small change would make it."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import sympy

from dmft._core.errors import InputError
from dmft._theories.process import GAMMA
from verification._formula.claim import Assertion
from verification._formula.deadline import within
from verification._formula.points import Restriction
from verification._formula.reading import Reading, reading, readings
from verification._formula.regions import Region
from verification._formula.symbols import Instances
from verification._latex.names import names_in
from verification._latex.repairs import Repair, repairs
from verification._latex.tokens import texts

CLAIM_SECONDS = 45  # for all the work on one claim, but for simplifying it
_REPAIR_SECONDS = 3.0
_TIE = 1e-6
_SYMMETRIC = re.compile(
    r"\b(symmetric|paramagnetic|disordered) (\w+ )?(phase|state|solution|branch|fixed point)"
)
_STABILITY = re.compile(r"stab|chao|marginal|gives way|multiple attractors")


@dataclass(frozen=True)
class Mended:
    """A repair, and where it makes the equation true."""

    repair: Repair
    region: Region


class Validity:
    """The facts about one claim, each found when first needed. An InputError says why it cannot be read."""

    def __init__(self, claim: Assertion) -> None:
        self.claim, self.said, self.theory = claim, claim.circumstances, claim.scope.theory
        self.repair_seconds = _REPAIR_SECONDS
        self.readings = readings(claim.left, claim.right, claim.scope)
        self.usual = usual = self.readings[0]
        for symbol, reason in usual.context.opaque.items():
            # Taken for a factor, such a name may have dropped out of an integral.
            if not reason or symbol not in usual.unknown:
                raise InputError(reason or f"unknown function '{symbol}'.")
        self.everywhere = Region(
            self.theory, sympy.Tuple(*(side for each in self.readings for side in each.sides))
        )
        self.has_theory = bool(usual.sides.free_symbols & self.theory.known)
        self.on_boundary = self.has_theory and (self.said.on_boundary or bool(usual.context.critical))
        self.has_phase = self.has_theory and bool(
            re.search("phase|state|solution|consensus", self.said.words)
        )
        self.quantities = usual.sides.free_symbols & set(self.theory.order.values())

    @cached_property
    def cases(self) -> list[Region]:
        """The special cases to which the text or the user restricts it."""
        symbols = self.everywhere.sides.free_symbols | (self.theory.known if self.has_theory else set())
        found = (each.concerning(symbols) for each in (*self.said.restrictions, Restriction(self.said.fixed)))
        return [self.everywhere.restricted(each) for each in dict.fromkeys(found) if each.names]

    @cached_property
    def claimed(self) -> Region:
        """The narrowest region for which it is claimed, of those that have any points."""
        return next((case for case in self.cases if case.sample.points), self.everywhere)

    @cached_property
    def named(self) -> tuple[str, ...]:
        """The boundary that the text speaks of, if that is plain."""
        return ("instability",) if self.on_boundary and _STABILITY.search(self.said.words) else ()

    @cached_property
    def claimed_boundaries(self) -> list[Region]:
        found = self.claimed.boundaries(self.named) if self.on_boundary else ()
        return sorted(found, key=lambda region: (region.is_degenerate, region.names[0] != "instability"))

    def is_named(self, region: Region) -> bool:
        """Tell whether the text calls a place by its name."""
        is_symmetric = region.place is not None and region.place.is_symmetric
        words = (word for word in region.names[0].split("_") if len(word) > 6)
        return any(word in self.said.words for word in words) or bool(
            is_symmetric and _SYMMETRIC.search(self.said.words)
        )

    @cached_property
    def seems_true(self) -> bool:
        """Tell in floats whether it holds everywhere, or where it is claimed to."""
        return self._holds_where_claimed(Region.seems_to_hold)

    def is_true(self) -> bool:
        """Tell the same to many digits."""
        return self._holds_where_claimed(Region.holds)

    def _holds_where_claimed(self, holds: Callable[[Region, Reading], bool]) -> bool:
        def search() -> bool:
            regions = [*self.cases, self.everywhere, *self.claimed_boundaries]
            return any(holds(region, each) for region in regions for each in self.readings)

        with suppress(TimeoutError):
            return within(CLAIM_SECONDS, search)
        return False

    def places_where_true(self) -> list[tuple[Region, Reading]]:
        """Return the boundaries and phases on which it holds."""

        def holding(regions: Iterable[Region]) -> list[tuple[Region, Reading]]:
            found = ((region, next(filter(region.holds, self.readings), None)) for region in regions)
            return [(region, each) for region, each in found if each]

        is_quick = self.theory.forms  # otherwise each boundary costs seconds
        for region in dict.fromkeys([self.everywhere, self.claimed] if is_quick else [self.claimed]):
            named = [] if is_quick or not self.named else holding(region.boundaries(self.named))
            if found := named or holding(region.phases()) + holding(region.boundaries()):
                return found
        return []

    @cached_property
    def special_cases(self) -> list[Region]:
        """The first special value of a parameter at which it holds, in a list."""
        has_parameter = self.theory.written_out(self.usual.sides).has(*self.theory.parameters)
        if not self.has_theory or (self.theory.forms and not has_parameter):
            return []
        for case in self.claimed.special_cases():
            added = dict(set(case.restriction.fixed) - set(self.claimed.restriction.fixed))
            is_cheap = added.keys() == {GAMMA} and bool(self.theory.forms or added[GAMMA] == 0)
            is_likely = not any(added.values()) if self.on_boundary else not self.is_slip
            if is_cheap or is_likely:
                for region in case.boundaries(self.named) if self.on_boundary else [case]:
                    if (self.on_boundary or not region.is_degenerate) and any(
                        map(region.holds, self.readings)
                    ):
                        return [region]
        return []

    def closest(self, region: Region) -> Reading:
        """Return the reading that is nearest to being true. Of those that tie, it is the most usual."""
        if len(self.readings) == 1:
            return self.usual
        gaps = np.array([float(region.sample.mismatch(each.left, each.right)) for each in self.readings])
        return self.readings[int(np.argmax(gaps <= gaps.min() * (1 + _TIE) + _TIE**2))]

    @property
    def is_slip(self) -> bool:
        """Whether one of the commonest changes makes it true, which shows that it was read rightly."""
        return bool(self.mended and self.mended.repair.is_slip)

    @cached_property
    def mended(self) -> Mended | None:
        regions = [
            each for each in self.claimed_boundaries if not each.is_degenerate or len(self.quantities) < 2
        ] or [self.claimed, *filter(self.is_named, self.claimed.phases() if self.has_phase else ())]
        ways = dict.fromkeys(each.context.swapped for each in (self.closest(regions[0]), self.usual))
        names, scope = names_of(self.claim), self.claim.scope
        for region in regions:  # the solvers' time is not the search's
            _ = [point.refined() for point in region.sample.points if point.refined]

        def defined(each: Reading) -> int:
            return int(np.isfinite(regions[0].sample.value(each.difference) + np.zeros(count)).sum())

        count = len(regions[0].sample.points)
        least = defined(self.closest(regions[0]))  # a repair must not work by making a side undefined

        def search() -> Mended | None:
            for repair, swapped in product(
                repairs(self.claim.left, self.claim.right, scope.latex, scope.spellings()), ways
            ):
                with suppress(InputError):
                    changed = reading(repair.left, repair.right, scope, swapped)
                    if not _is_empty(changed, repair, names) and defined(changed) >= least:
                        for region in filter(lambda each: each.holds(changed), regions):
                            return Mended(repair, region)
            return None

        with suppress(TimeoutError, RecursionError, InputError):
            return within(self.repair_seconds, search)
        return None


def names_of(sides: Assertion | Repair) -> set[str]:
    """Return the keys of all names in an equation."""
    return {name.key for side in (sides.left, sides.right) for name, *_ in names_in(side)}


def _is_empty(changed: Reading, repair: Repair, names: set[str]) -> bool:
    """Tell whether a repair makes an equation true by leaving nothing of it, as φ = φ does of φ = φ²."""
    if len(names_of(repair)) < len(names):
        return True
    left, right = ({name.key for name, *_ in names_in(side)} for side in (repair.left, repair.right))
    is_same = changed.left == changed.right and not isinstance(changed.left, Instances)
    return is_same and left == right and ("\\int" in texts(repair.left)) == ("\\int" in texts(repair.right))
