"""Newton's method at any precision, with balls to tell how many digits each result has."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

import mpmath
from flint import arb, arb_mat, ctx, fmpq

from dmft._core import mpf
from dmft._core.errors import ConvergenceError

BITS_PER_DIGIT = math.log2(10)
FLOAT_DIGITS = 17
#: Maps the unknowns to the residuals and to their Jacobian, as rows or as a matrix.
Linearise = Callable[[list[arb]], tuple[Sequence[arb], Any]]

_PRECISION_LOCK = threading.RLock()
_NEWTON_STEPS = 40
_SPARE_BITS = 16  # that an mpf holds beyond its digits
_ROUNDING_BITS = 10  # so that the last digit rounds correctly
_GUARD_BITS = 50  # for the rounding errors of a first try
_NOISE = 16  # rounding errors in a step
_SAFETY = 1000  # on the estimate of the next step
_MOST_FRUITLESS = 4  # times the first precision, for equations that have no finite value at the guess
_MOST_EXTRA_BITS = 40_000
_BELOW_FLOATS = arb(2) ** -1100
_HAS_ROUGH_ZEROS = ContextVar("has_rough_zeros", default=False)


@contextmanager
def precision(bits: int) -> Iterator[None]:
    """Work at `bits`. The setting is global, so threads take turns and the caller's own is put back."""
    with _PRECISION_LOCK:
        before, ctx.prec = ctx.prec, bits
        try:
            yield
        finally:
            ctx.prec = before


@contextmanager
def rough_zeros(allowed: bool = True) -> Iterator[None]:
    """Let `refine` give 0 for what vanishes to its digits. Making sure of a zero takes four times as many."""
    token = _HAS_ROUGH_ZEROS.set(allowed)
    try:
        yield
    finally:
        _HAS_ROUGH_ZEROS.reset(token)


def ball(number: Fraction | float | arb) -> arb:
    """Enclose a number at the working precision."""
    return arb(fmpq(number.numerator, number.denominator)) if isinstance(number, Fraction) else arb(number)


def length(numbers: Sequence[Fraction]) -> int:
    """Return the bits that it takes to write these numbers, which bounds how nearly they can miss a tie."""
    return sum(max(n.numerator.bit_length(), n.denominator.bit_length()) for n in numbers)


def rounded(number: arb | Fraction, digits: int | None) -> Any:
    """Return a float, or an mpf that holds `digits` and a few more. mpmath's own precision plays no part."""
    if digits is None:
        return float(number)
    bits = math.ceil(digits * BITS_PER_DIGIT) + _SPARE_BITS
    if not isinstance(number, arb):
        return mpf.from_fraction(number, bits)
    if not number.is_finite():
        return mpmath.mpf(float(number))
    mantissa, exponent = number.mid().man_exp()
    return mpf.from_binary(int(mantissa), int(exponent), bits)


class NewtonStep(NamedTuple):
    """One step of Newton's method: where it ends, what it subtracted, and the residuals where it began."""

    point: list[arb]
    moves: list[arb]
    residuals: Sequence[arb]
    size: arb
    noise: arb  # the size of a step that is all rounding


def newton_steps(linearise: Linearise, point: Sequence[arb]) -> Iterator[NewtonStep]:
    """Yield the steps at the working precision, until one is lost in rounding or is not finite."""
    point, ulp = [x.mid() for x in point], _power_of_two(-ctx.prec)
    for _ in range(_NEWTON_STEPS):
        moves: list[arb] = []
        residuals: Sequence[arb] = []
        if point:
            residuals, rows = linearise(point)
            matrix = rows if isinstance(rows, arb_mat) else arb_mat(rows).mid()
            moves = matrix.solve(arb_mat(len(point), 1, residuals), nonstop=True).entries()
        size = sum(map(abs, moves), arb(0))
        if not size.is_finite():
            return
        point = [(x - move).mid() for x, move in zip(point, moves, strict=True)]
        noise = _NOISE * (size.rad() + (1 + sum(map(abs, point))) * ulp)
        yield NewtonStep(point, moves, residuals, size.mid(), noise)
        if size.mid() <= noise:
            return


def refine(
    linearise: Linearise,
    observe: Callable[[list[arb]], Sequence[arb]],
    guess: Sequence[float | arb],
    digits: int | None,
    *,
    input_bits: int,
    start_bits: int = 0,
) -> tuple[list[arb], list[arb], arb]:
    """Solve from `guess` until every observable is right to `digits`, raising the precision as needed.

    The unknowns are enclosed in balls, and `observe` is evaluated on those. Their radius is twice the last
    Newton step, or a thousand times the next one if the steps shrink steadily, plus rounding. An observable
    that cannot be told from zero at a precision far beyond both `digits` and `input_bits` is zero.

    Returns
    -------
    tuple
        The unknowns, the observables, and the largest residual.
    """
    wanted = math.ceil((digits or FLOAT_DIGITS) * BITS_PER_DIGIT) + _ROUNDING_BITS
    bits = first_bits = max(wanted + _GUARD_BITS, start_bits)
    goal = _power_of_two(-wanted)
    zero = goal if _HAS_ROUGH_ZEROS.get() else _power_of_two(-3 * wanted - 4 * input_bits)
    point = list(map(arb, guess))
    while bits < first_bits + _MOST_EXTRA_BITS:
        with precision(bits):
            sizes = []
            for step in newton_steps(linearise, point):
                point = step.point
                sizes.append(step.size)
                left = _error_left(sizes)
                if not (step.size <= step.noise or left < goal):
                    continue
                observed = observe(_enclosure(step, left))
                results = [_settled(each, wanted, zero, as_float=digits is None) for each in observed]
                settled = [each for each in results if each is not None]
                if len(settled) == len(results):
                    return point, settled, max((each.abs_upper() for each in step.residuals), default=arb(0))
        # More bits cure rounding. They cure neither a singular point nor a poor guess.
        if len(sizes) == _NEWTON_STEPS:
            break
        if not sizes and bits >= _MOST_FRUITLESS * first_bits:
            raise ConvergenceError(
                "Newton's method cannot take a step at the precision asked for. The point may be singular, "
                "or an average may have no value to so many digits, as when very rare individuals have no "
                "single state."
            )
        bits *= 2
    raise ConvergenceError(
        "Newton's method fell short of the precision asked for. The point may be singular."
    )


def _error_left(sizes: Sequence[arb]) -> arb:
    """Estimate the error after Newton steps of these sizes."""
    if len(sizes) < 3:
        return 2 * sizes[-1]
    first, second, last = sizes[-3:]
    return _SAFETY * max(second / first, last / second) * last


def _enclosure(step: NewtonStep, left: arb) -> list[arb]:
    """Return balls around the end of a step that leaves this error."""
    ulp, most = _power_of_two(-ctx.prec), (left + step.noise).abs_upper()
    errors = (min(2 * move.abs_upper(), most) + ulp * ulp for move in step.moves)
    return [arb(x, error) for x, error in zip(step.point, errors, strict=True)]


@lru_cache(maxsize=256)
def _power_of_two(exponent: int) -> arb:
    return arb(2) ** exponent


def _settled(result: arb, wanted: int, zero: arb, *, as_float: bool) -> arb | None:
    """Return a result that has the wanted bits, or 0 for one that vanishes, or else None."""
    if result.rel_accuracy_bits() >= wanted or result.is_exact():
        return result
    bound = result.abs_upper()
    is_zero = bound < zero and result.contains(0) and not _is_far_tail(result)
    underflows = as_float and bound < _BELOW_FLOATS
    return arb(0) if is_zero or underflows else None


def _is_far_tail(result: arb) -> bool:
    """Return whether a ball is far smaller than rounding makes any: a tail of unknown exponent."""
    return bool(result.abs_upper() < _power_of_two(-8 * ctx.prec))
