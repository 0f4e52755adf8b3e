"""Comparing the values of two sides, in ball arithmetic."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from flint import acb, arb
from sympy import Basic, Expr

from dmft._core.errors import ConvergenceError
from dmft._numerics.balls import precision
from dmft._symbolic.program import Binder
from verification._formula.balls import Evaluator
from verification._formula.deadline import within
from verification._formula.solutions import Valuation
from verification._formula.symbols import Free, PopulationMean

DIGITS = 50
_BITS = (384, 1536, 6144, 12288)
_MIN_POINTS = 12
# An integral with no closed form takes a thousand times as long, so it gets fewer digits and fewer points.
_INTEGRAL_DIGITS, _INTEGRAL_BITS, _INTEGRAL_POINTS, _INTEGRAL_TRIES = 25, 128, 8, 24
_LOST_DIGITS = 8  # of a solver's, through the rounding in a formula
_SEARCH_SECONDS = 60


@dataclass
class Agreement:
    """The outcome of comparing values. `are_solutions` says that the points came from a solver."""

    counterexample: Valuation | None = None
    agreeing: int = 0
    undecided: int = 0
    digits: int = DIGITS
    needed: int = _MIN_POINTS
    are_solutions: bool = False

    @property
    def is_defined(self) -> bool:
        """Whether the sides agree at enough points."""
        return self.agreeing >= self.needed

    @property
    def holds(self) -> bool:
        """Whether they do, and at every point at which they must."""
        return self.is_defined and not self.undecided and not self.counterexample


def bits_for(expression: Basic, point: Valuation) -> tuple[int, ...]:
    """Return the precisions to try in turn."""
    if expression.has(Binder, PopulationMean):
        return (_INTEGRAL_BITS,)
    return _BITS if point.required else _BITS[:1]


def search(difference: Expr, scale: Expr, places: Iterable[Valuation]) -> Agreement:
    """Evaluate at every point, with more bits wherever fewer leave the digits in doubt."""
    found, is_slow = Agreement(), difference.has(Binder)
    may_be_undefined = difference.has(Free)  # the range of a symbol is seldom stated in full
    if is_slow:
        found.digits, found.needed = _INTEGRAL_DIGITS, _INTEGRAL_POINTS // 2

    def visit(point: Valuation) -> None:
        if point.digits:
            found.digits = min(found.digits, point.digits - _LOST_DIGITS)
            found.are_solutions, found.needed = True, 1
        for bits in bits_for(difference, point):
            with precision(bits):
                value = Evaluator(point.meanings)
                error, size = value(difference), value(scale)
                if not error.is_finite() or (may_be_undefined and not (_is_real(error) and _is_real(size))):
                    continue
                if not error.contains(0):
                    found.counterexample = point
                    return
                is_absolute = (
                    point.digits or is_slow or (size.contains(0) and bits == bits_for(difference, point)[-1])
                )
                bound = size.abs_lower() + (1 if is_absolute or scale == 0 else 0)
                if error.abs_upper() <= bound / arb(10) ** found.digits:
                    found.agreeing += 1
                    return
        if point.required and not (is_slow or may_be_undefined):
            found.undecided += 1

    def visit_all() -> None:
        for number, rough in enumerate(places):
            if point := rough.refined() if rough.refined else rough:
                visit(point)
            if found.counterexample or (
                is_slow and (found.agreeing >= _INTEGRAL_POINTS or number > _INTEGRAL_TRIES)
            ):
                return

    try:
        within(_SEARCH_SECONDS, visit_all)
    except TimeoutError:
        raise ConvergenceError(
            f"Evaluating the formula took over {_SEARCH_SECONDS} s. Simplify it."
        ) from None
    return found


def _is_real(value: acb) -> bool:
    return bool(value.imag.contains(0))
