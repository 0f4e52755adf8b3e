"""Where one individual comes to rest, as smooth pieces in a normal field.

The individual has one stable state in each field, which `guards` checks. So it rests above a place x exactly
when the force at x is positive, and no root has to be found to tell the pieces apart.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import sympy
from sympy import Expr, S, Symbol

from dmft._averages.nodes import NORMAL_REACH, NormalAverage, Root
from dmft._symbolic.kinks import Side, unsplit
from dmft._symbolic.program import Program
from dmft._symbolic.special import IfPositive, Magnitude, NormalWeighted
from dmft._theories.general.individual import IndividualDynamics, zero_of


@dataclass(frozen=True)
class CavityField:
    """An individual's input is `mean` + `spread` z + `feedback` times its own output."""

    z: Symbol
    mean: Expr
    spread: Expr
    feedback: Expr


@dataclass(frozen=True)
class RestPiece:
    """The state, its output and the output's response to the field, wherever all of `sides` hold."""

    sides: tuple[Side, ...]
    x: Expr
    output: Expr
    response: Expr
    #: -1 or 1 for those who sit at the lower or the upper bound.
    bound: int = 0
    #: If the piece is an integral along x, its variable and what multiplies each integrand.
    along: tuple[Symbol, Expr, Expr] | None = None
    #: Off the bounds: the smooth formulas that hold, and the field h. The input is h + feedback × output.
    individual: IndividualDynamics | None = None
    field: Expr = None

    def part(self, integrand: Expr) -> Expr:
        """Return what the piece contributes to an average over the field, within its sides."""
        if self.along is None:
            return integrand
        y, weight, is_used = self.along
        return IfPositive(is_used, NormalAverage(integrand * weight, y, 0, S.Infinity), 0)


class _Landmark(Root):
    """A place at which an integral is cut in two. The sum does not depend on it."""

    def derivative(self, program: Program, variable: Symbol) -> Expr:
        return S.Zero


class RestState:
    """The pieces of an individual's state."""

    def __init__(self, program: Program, individual: IndividualDynamics, field: CavityField) -> None:
        self._program, self._field = program, field
        self._h = program.variable(field.mean + field.spread * field.z)
        self._whole = replace(individual, force=unsplit(individual.force), output=unsplit(individual.output))
        #: The places at which the state is singular in the field, with the direction and the formulas there.
        self.singular: list[tuple[Expr, int, IndividualDynamics]] = []
        #: The formulas of each piece that is not at a bound, with the range of x on which they hold.
        self.smooth: list[IndividualDynamics] = []
        pushes = {side: Side(self.push(individual.bound(side)), side > 0) for side in individual.held}
        self.pieces = [self._at_bound(side, (push,)) for side, push in pushes.items()]
        inside = tuple(Side(t, not positive) for t, positive in pushes.values())
        self.pieces += self._cut(individual, inside, ())

    def push(self, x: Expr) -> Expr:
        """Return what is positive when the individual rests above `x`."""
        return self._program.let(self._whole.force_in(x, self._h, self._field.feedback))

    def _at_bound(self, side: int, sides: tuple[Side, ...]) -> RestPiece:
        bound = self._whole.bound(side)
        return RestPiece(sides, bound, self._whole.output.xreplace({self._whole.x: bound}), S.Zero, side)

    def _cut(
        self, one: IndividualDynamics, sides: tuple[Side, ...], later: tuple[Side, ...]
    ) -> Iterator[RestPiece]:
        """Yield the pieces of `one`. The sides in `later` still hold x or the input."""
        x, let = one.x, self._program.let
        if not one.kinks:
            if (
                one.lower.is_extended_negative
                and one.upper.is_extended_positive
                and one.is_singular_at(S.Zero)
            ):
                for half, side in self._halves(one, S.Zero):
                    yield from self._cut(half, (*sides, *side), later)
            else:
                yield from self._smooth(one, sides, later)
            return
        t = one.kinks[0]
        for positive in (True, False):
            smooth = one.on_side(Side(t, positive))
            if not t.has(x, one.input):
                yield from self._cut(smooth, (*sides, Side(let(t), positive)), later)
            elif t.has(one.input) or (place := zero_of(t, x)) is None:
                yield from self._cut(smooth, sides, (*later, Side(t, positive)))
            else:
                slope = t.diff(x)
                for half, side in self._halves(smooth, place):
                    above = side[0].positive if side else bool((place - one.lower).is_nonpositive)
                    rises = above == positive
                    if not slope.is_number or bool(slope > 0) == rises:
                        known = () if slope.is_number else (Side(let(slope), rises),)
                        yield from self._cut(half, (*sides, *side, *known), later)

    def _halves(
        self, one: IndividualDynamics, place: Expr
    ) -> list[tuple[IndividualDynamics, tuple[Side, ...]]]:
        """Return the individual above and below a place, each with the side on which it rests there."""
        if (place - one.lower).is_nonpositive or (one.upper - place).is_nonpositive:
            return [(one, ())]
        place = IfPositive(one.lower - place, one.lower, IfPositive(place - one.upper, one.upper, place))
        halves = replace(one, lower=place), replace(one, upper=place)
        return [
            (half, (Side(self.push(place), above),))
            for half, above in zip(halves, (True, False), strict=True)
        ]

    def _smooth(
        self, one: IndividualDynamics, sides: tuple[Side, ...], later: tuple[Side, ...]
    ) -> Iterator[RestPiece]:
        program, h, feedback = self._program, self._h, self._field.feedback
        self.smooth.append(one)
        others = tuple(side for side in sides if self._field.z not in program.sources(side.t))
        for direction, end in ((1, one.lower), (-1, one.upper)):
            if not end.is_infinite and one.is_singular_at(end):
                felt = replace(one, output=self._whole.output) if later else one
                self.singular.append((end, direction, felt))
                if not later and self._field.spread != 0:
                    near, cut = self._near(one, end, direction, others)
                    yield near
                    one = replace(one, **{"lower" if direction > 0 else "upper": cut})
                    sides = (
                        *(s for s in sides if s.t != self.push(end)),
                        Side(self.push(cut), direction > 0),
                    )
        explicit = self._explicit(one.force_in(one.x, h, feedback), one.x)
        # Away from its own region a smooth form can have other roots, so the whole one points the way.
        whole = self._root(self._whole) if later and explicit is None else None
        x = self._root(one, whole) if explicit is None else program.let(explicit)
        sides += tuple(Side(self._test(t, x if whole is None else whole), positive) for t, positive in later)
        if explicit in (self._whole.lower, self._whole.upper):
            yield self._at_bound(1 if explicit == self._whole.upper else -1, sides)
        else:
            output = program.let(one.output.xreplace({one.x: x}))
            yield RestPiece(sides, x, output, program.diff(output, h), individual=one, field=h)

    def _explicit(self, force: Expr, x: Symbol) -> Expr | None:
        """Return the root of a force that is linear in x. Like any other, it is NaN unless it attracts."""
        if zero_of(force, x) is None:
            return None
        stiffness = self._program.let(-sympy.expand(force.diff(x)))
        return force.xreplace({x: S.Zero}) / self._program.let(IfPositive(stiffness, stiffness, S.NaN))

    def _test(self, t: Expr, state: Expr) -> Expr:
        """Return what has the sign of a kink's t, which holds x or the input, at the state."""
        whole = self._whole
        if not t.has(whole.x) and (threshold := zero_of(t, whole.input)) is not None:
            # The input grows with the field, so the state at the kink itself decides, and that is linear.
            at_kink = zero_of(whole.force.xreplace({whole.input: threshold}), whole.x)
            state = state if at_kink is None else at_kink
        felt = self._h + self._field.feedback * whole.output
        return self._program.let(t.xreplace({whole.input: felt}).xreplace({whole.x: state}))

    def _root(self, one: IndividualDynamics, guess: Expr | None = None) -> Expr:
        x = sympy.Dummy(real=True)
        force = one.force_in(x, self._h, self._field.feedback)
        bare = one.force_in(x, self._h, S.Zero)
        if guess is None:
            guess = zero_of(bare, x)
        for each in (force, bare):
            if guess is None and each.is_polynomial(x) and sympy.degree(each, x) == 2:
                c, b, a = (each.diff(x, order).xreplace({x: S.Zero}) for order in range(3))
                root = self._program.let(sympy.sqrt(b**2 - 2 * a * c))
                guess = IfPositive(b, -(b + root) / a, 2 * c / (root - b))
        return Root.of(self._program, force, x, one.lower, one.upper, one.middle if guess is None else guess)

    def _near(
        self, one: IndividualDynamics, end: Expr, direction: int, sides: tuple[Side, ...]
    ) -> tuple[RestPiece, Expr]:
        """Return the piece within a standard deviation of a singular end, and the place at which it stops.

        It is integrated along x, which approaches the end like exp(-y²/2). There nothing is singular.
        """
        program, field = self._program, self._field
        x, y = sympy.symbols("x y", cls=sympy.Dummy, real=True)
        holding = one.resting_input() - field.feedback * one.output
        at_end = program.let(holding.xreplace({one.x: end}))
        is_used = program.let(NORMAL_REACH * field.spread - Magnitude(at_end - field.mean))
        gain = one.force.diff(one.input).xreplace({one.x: end})
        moved = one.force_in(x, at_end, field.feedback) + direction * field.spread * unsplit(Magnitude(gain))
        middle = one.middle
        limits = (end, middle)[::direction]
        cut = program.let(IfPositive(is_used, _Landmark.of(program, moved, x, *limits, middle), end))
        state = program.variable(end + (cut - end) * sympy.exp(-(y**2) / 2))
        h, output = (program.let(formula.xreplace({one.x: state})) for formula in (holding, one.output))
        slope = program.diff(h, state)
        stretch = (
            slope
            * IfPositive(gain, 1, -1)
            * direction
            * (cut - end)
            * y
            * sympy.sqrt(2 * S.Pi)
            / field.spread
        )
        weight = program.let(NormalWeighted((h - field.mean) / field.spread, stretch))
        response = program.let(program.diff(output, state) / slope)
        return RestPiece(
            sides, state, output, response, along=(y, weight, is_used), individual=one, field=h
        ), cut
