"""Folds at a kink or a jump of the field, where a state vanishes while no eigenvalue is zero."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from sympy import Expr, S, Symbol

from dmft._symbolic.kinks import Side, kinks, on_side
from dmft._symbolic.program import Program
from dmft._symbolic.real import real_form
from dmft._symbolic.special import Choice, least_of
from dmft._theories.base import Branch, Condition, Formulation, Theory
from dmft._theories.clipped.branch import unknown
from dmft._theories.clipped.spread import TracedSpread
from dmft._theories.clipped.stationary import StationaryRelations
from dmft._theories.clipped.uniform import Uniform

AT_KINK = Condition(Symbol(".kink"))


class Kink(NamedTuple):
    """The field is not smooth where `place` vanishes. `fields` are its smooth forms that matter there.

    If the field is continuous they are the two sides, and a state folds if it is stable on one alone. At a
    jump there is one, and a stable state ends when it arrives from that side.
    """

    place: Expr
    fields: tuple[Expr, ...]


def kinks_of(relations: StationaryRelations) -> Iterator[Kink]:
    """Yield the kinks of the field in the mean. A continuous one at a centre at rest is no fold."""
    field, shift, seen = real_form(relations.field), relations.shift, set()
    jumps = {each.args[0] for each in field.atoms(Choice) if type(each) is Choice}
    for place in kinks(field):
        if place in seen or not place.has(shift):
            continue
        seen |= {place, -place}
        sides = tuple(on_side(field, Side(place, positive)) for positive in (True, False))
        if place in jumps:
            yield from (Kink(place, (side,)) for side in sides)
        elif relations.offset != 0 or place.xreplace({shift: S.Zero}) != 0:
            yield Kink(place, sides)


def at_kink(formulations: Sequence[Formulation], place: Expr) -> Formulation:
    """Return the state on the first side, with a `longitudinal` that is positive where it folds."""
    first, *other = formulations
    longitudinal = first.quantities["longitudinal"]
    if other:
        longitudinal *= -other[0].quantities["longitudinal"]
    quantities = {**first.quantities, "longitudinal": longitudinal, "kink": place}
    return replace(first, quantities=quantities, recovered=None)


class SpreadAtKink(TracedSpread):
    """A clipped Gaussian in the field of one side of a kink."""

    is_tabulated = False

    def __init__(self, theory: Theory, limits: dict[str, Branch], kink: Kink) -> None:
        super().__init__(theory, limits)
        self.kink = kink

    def __repr__(self) -> str:
        return f"{super().__repr__()}({self.kink})"

    def formulate(self) -> Formulation:
        """Derive the equations, and the longitudinal eigenvalue on each side."""
        self._state, unknowns = self.gaussian()
        sides = [self.in_field(self._state, unknowns, field, divided=False) for field in self.kink.fields]
        return at_kink(sides, self._state.evaluate(self.kink.place))

    @property
    def _gain(self) -> Expr:
        """The stable state arrives from the side on which the field is less steep."""
        return least_of([field.diff(self.relations.shift) for field in self.kink.fields])


class UniformAtKink(Uniform):
    """A population with no noise in the field of one side of a kink."""

    def __init__(self, theory: Theory, kink: Kink) -> None:
        super().__init__(theory)
        self.kink = kink

    def __repr__(self) -> str:
        return f"{super().__repr__()}({self.kink})"

    def formulate(self) -> Formulation:
        """Derive the equation, and the longitudinal eigenvalue on each side."""
        program, y = Program(), unknown()
        sides = [self.in_field(program, y, field, divided=False) for field in self.kink.fields]
        return at_kink(sides, self.kink.place.xreplace({self.relations.shift: y}))
