"""The points at which formulas are compared. They are the same on every run."""

from __future__ import annotations

import random
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import cycle, islice, product, repeat, zip_longest

import sympy
from sympy import Expr, Rational, Symbol

from dmft._numerics.balls import precision
from dmft._theories.process import GAMMA, MU, SIGMA
from verification._formula.balls import Evaluator
from verification._formula.reference import ClosedForms, Reference
from verification._formula.solutions import SEED, Fixed, Valuation, own_parameters, phases
from verification._formula.symbols import COUNTS, Arbitrary, Count

_ROUND = [
    ("1.2", "1.5"),
    ("-1.2", "1.5"),
    ("0.3", "0.5"),
    ("-0.3", "0.5"),
    ("0", "1"),
    ("1", "1"),
    ("-1", "1"),
]
_BULK, _TAILS = 40, 24
_FAR = ("1e-12", "1e-4", "0.9", "70", "1e3", "1e6", "1e12")
_MAX_PROBES = 200
_IDENTITY_POINTS = 80
_SIGN_BITS = (256, 2048)


@dataclass(frozen=True)
class Restriction:
    """Where an equation is claimed to hold: some symbols are `fixed`, and some expressions are `positive`."""

    fixed: Fixed = ()
    positive: tuple[Expr, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """The conditions as text."""
        return (
            *(f"{symbol} = {value}" for symbol, value in self.fixed),
            *(f"{each} > 0" for each in self.positive),
        )

    def concerning(self, symbols: set[Symbol]) -> Restriction:
        """Return those of the conditions that are about these symbols."""
        fixed = tuple(pair for pair in self.fixed if pair[0] in symbols)
        return Restriction(fixed, tuple(each for each in self.positive if each.free_symbols <= symbols))

    def admits(self, point: Valuation) -> bool:
        """Tell whether a point obeys the inequalities that can be evaluated there."""
        known = (each for each in self.positive if each.free_symbols <= point.meanings.keys())
        return _are_positive(point, *known)


EVERYWHERE = Restriction()


def points(theory: Reference, expression: Expr, restriction: Restriction = EVERYWHERE) -> Iterator[Valuation]:
    """Yield the points at which to compare the sides of an equation.

    With closed forms these are round points, then the bulk and the tails, then far corners and
    any kinks. If the expression mentions μ or Γ, only stable self-consistent solutions count.
    """
    fixed, whole = dict(restriction.fixed), sympy.Tuple(expression, *restriction.positive)
    are_solutions = whole.has(MU, GAMMA) or GAMMA in fixed
    found: Iterator[Valuation]
    if not expression.free_symbols & theory.known:
        found = repeat(Valuation({}), _IDENTITY_POINTS)
    elif isinstance(theory, ClosedForms) and MU not in fixed and not (SIGMA in fixed and are_solutions):
        found = _from_closed_forms(theory, expression, restriction.fixed, are_solutions)
    else:
        found = _from_solver(theory, restriction.fixed)
    return filter(
        restriction.admits, with_others(found, expression.free_symbols - theory.known, restriction.fixed)
    )


def with_others(found: Iterator[Valuation], others: set[Symbol], fixed: Fixed = ()) -> Iterator[Valuation]:
    """Give values to the symbols that are not the theory's: between 0 and 1, unless they are arbitrary."""
    draw = random.Random(SEED)

    def value(symbol: Symbol, number: int) -> Rational:
        if isinstance(symbol, Count):
            return Rational(COUNTS[number % len(COUNTS)])
        if not isinstance(symbol, Arbitrary):
            return _decimal(draw.uniform(0.05, 0.95), 3)
        sign = 1 if symbol.is_positive or number == 0 else draw.choice((1, -1))
        return sign * _decimal(10 ** draw.uniform(-0.8, 0.5), 3)

    def extended(point: Valuation | None, values: dict[Symbol, Rational]) -> Valuation | None:
        refined = point and point.refined
        return point and replace(
            point,
            meanings={**point.meanings, **values},
            required=point.required and not any(isinstance(symbol, Arbitrary) for symbol in values),
            refined=(lambda: extended(refined(), values)) if refined else None,
        )

    for number, point in enumerate(found):
        values = {
            symbol: dict(fixed).get(symbol, value(symbol, number)) for symbol in sorted(others, key=str)
        }
        yield from filter(None, [extended(point, values)])


def _from_solver(theory: Reference, fixed: Fixed) -> Iterator[Valuation]:
    """Yield solutions of each phase in turn. Unstable, symmetric and uniform ones are a last resort."""
    places = phases(theory, tuple(pair for pair in fixed if pair[0] in theory.parameters))
    if any(symbol in theory.coordinates for symbol, _ in fixed) or not places:
        return
    ranks = [(place.is_uniform, place.is_symmetric, not place.is_stable) for place in places]
    best = [place.points for place, rank in zip(places, ranks, strict=True) if rank == min(ranks)]
    yield from (point for row in zip_longest(*best) for point in row if point)


def _from_closed_forms(
    theory: ClosedForms, expression: Expr, fixed: Fixed, are_solutions: bool
) -> Iterator[Valuation]:
    draw, owns = random.Random(SEED), cycle(own_parameters(theory.model))
    for number, (first, second, required) in enumerate(_coordinates(draw, expression)):
        own = {theory.symbols[name]: Rational(value) for name, value in next(owns).items()}
        values = {**dict(zip(theory.coordinates, (first, second), strict=True)), **own}
        if are_solutions:
            gamma = Rational(1, 2) if number < 2 else _decimal(draw.uniform(-0.99, 0.99))
            yield from _solutions(theory, tuple((values | {GAMMA: gamma} | dict(fixed)).items()), required)
        else:
            sigma = Rational(3, 5) if number < 2 else _decimal(10 ** draw.uniform(-2, 1))
            yield Valuation({**theory.forms, **values, SIGMA: sigma, **dict(fixed)}, required)


@lru_cache(maxsize=4096)
def _solutions(theory: ClosedForms, values: Fixed, required: bool) -> list[Valuation]:
    """Return the stable solutions with these unknowns and this Γ."""
    found = []
    for stiffness, sigma in theory.disorders:
        point = Valuation({**theory.forms, **dict(values), SIGMA: sigma, MU: theory.implied[MU]}, required)
        if _are_positive(point, stiffness, sigma, theory.margin, theory.implied[MU] ** 2 + 1):
            found.append(point)
    return found


def _coordinates(draw: random.Random, expression: Expr) -> Iterator[tuple[Expr, Expr, bool]]:
    for first, second in _ROUND:
        yield Rational(first), Rational(second), False
    for _ in range(_BULK):
        yield _decimal(draw.uniform(-4, 4)), _decimal(10 ** draw.uniform(-1, 0.7)), True
    for number in range(_TAILS):
        size = 10 ** draw.uniform(-6, -1) if number % 3 == 0 else draw.uniform(4, 40)
        width = 10 ** draw.uniform(-6, 0) if number % 4 < 2 else draw.uniform(4, 40)
        yield _decimal(size * (-1) ** number), _decimal(width), True
    for first, second, sign in product(_FAR, _FAR, (1, -1)):
        yield sign * Rational(first), Rational(second), False
    for place in islice(_kinks(expression), _MAX_PROBES):
        yield place, Rational(13, 10), False
        yield Rational(7, 10), abs(place), False


def _kinks(expression: Expr) -> Iterator[Rational]:
    """Yield values at and beside the numbers within an abs, a step or a maximum, where an error may hide."""
    kinks = expression.atoms(sympy.Abs, sympy.sign)
    for number in sorted({abs(n) for kink in kinks for n in kink.atoms(Rational)} - {0}):
        if Rational(1, 10**100) < number < 10**100:
            for sign, factor in product(
                (1, -1), (1, Rational(10**9 + 1, 10**9), Rational(10**9 - 1, 10**9), 2)
            ):
                yield sign * factor * number


def _are_positive(point: Valuation, *expressions: Expr) -> bool:
    for bits in _SIGN_BITS:
        with precision(bits):
            values = list(map(Evaluator(point.meanings), expressions))
        if all(value.is_finite() and value.imag.is_zero() and value.real > 0 for value in values):
            return True
    return False


def _decimal(value: float, digits: int = 6) -> Rational:
    return Rational(f"{value:.{digits}g}")
