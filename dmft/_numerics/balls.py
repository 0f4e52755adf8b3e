"""Newton's method at any precision, with balls to tell how many digits each result has."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from functools import lru_cache
from typing import Any

import mpmath
from flint import arb, arb_mat, ctx, fmpq

from dmft._core.errors import ConvergenceError

BITS_PER_DIGIT = math.log2(10)
FLOAT_DIGITS = 17
#: Maps the unknowns to the residuals and to their Jacobian, as rows or as a matrix.
Linearise = Callable[[list[arb]], tuple[Sequence[arb], Any]]

_PRECISION_LOCK = threading.RLock()
_NEWTON_STEPS = 40
_SAFETY = 1000
_MOST_EXTRA_BITS = 40_000
_BELOW_FLOATS = arb(2) ** -1100


@contextmanager
def precision(bits: int) -> Iterator[None]:
    """Work at `bits`. The setting is global, so threads take turns and the caller's own is put back."""
    with _PRECISION_LOCK:
        before, ctx.prec = ctx.prec, bits
        try:
            yield
        finally:
            ctx.prec = before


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
    bits = math.ceil(digits * BITS_PER_DIGIT) + 16
    if not isinstance(number, arb):
        return mpmath.mp.make_mpf(mpmath.libmp.from_rational(number.numerator, number.denominator, bits, "n"))
    if not number.is_finite():
        return mpmath.nan if number.is_nan() else mpmath.mpf(float(number))
    mantissa, exponent = map(int, number.mid().man_exp())
    exact = (int(mantissa < 0), mpmath.libmp.MPZ(abs(mantissa)), exponent, mantissa.bit_length())
    return mpmath.mp.make_mpf(mpmath.libmp.normalize(*exact, bits, "n"))


def newton_step(linearise: Linearise, point: list[arb]) -> tuple[list[arb], Sequence[arb]]:
    """Return what to subtract from `point`, and the residuals there."""
    if not point:
        return [], []
    residuals, rows = linearise(point)
    try:
        matrix = rows if isinstance(rows, arb_mat) else arb_mat(rows).mid()
        return matrix.solve(arb_mat(len(point), 1, residuals)).entries(), residuals
    except ZeroDivisionError:
        return [arb.nan()] * len(point), residuals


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
    wanted = math.ceil((digits or FLOAT_DIGITS) * BITS_PER_DIGIT) + 10
    bits = first_bits = max(wanted + 50, start_bits)
    zero, goal = _power_of_two(-3 * wanted - 4 * input_bits), _power_of_two(-wanted)
    point = [arb(value).mid() for value in guess]
    while bits < first_bits + _MOST_EXTRA_BITS:
        with precision(bits):
            ulp, sizes = _power_of_two(-bits), []
            for _ in range(_NEWTON_STEPS):
                step, residuals = newton_step(linearise, point)
                if not (size := sum(map(abs, step), arb(0))).is_finite():
                    break
                point = [(x - s).mid() for x, s in zip(point, step, strict=True)]
                size, noise = size.mid(), 16 * (size.rad() + (1 + sum(map(abs, point))) * ulp)
                sizes.append(size)
                left = (
                    2 * size
                    if len(sizes) < 3
                    else _SAFETY * max(sizes[-2] / sizes[-3], size / sizes[-2]) * size
                )
                at_noise = size <= noise
                if at_noise or left < goal:
                    errors = [min(2 * s.abs_upper(), (left + noise).abs_upper()) + ulp * ulp for s in step]
                    balls = [arb(x, error) for x, error in zip(point, errors, strict=True)]
                    results = [
                        _settled(each, wanted, zero, as_float=digits is None) for each in observe(balls)
                    ]
                    if len(settled := [each for each in results if each is not None]) == len(results):
                        return point, settled, max((each.abs_upper() for each in residuals), default=arb(0))
                    if at_noise:
                        break
            else:
                break
        bits *= 2
    raise ConvergenceError(
        "Newton's method fell short of the precision asked for. The point may be singular."
    )


@lru_cache(maxsize=256)
def _power_of_two(exponent: int) -> arb:
    return arb(2) ** exponent


def _settled(result: arb, wanted: int, zero: arb, *, as_float: bool) -> arb | None:
    if result.rel_accuracy_bits() >= wanted or result.is_exact():
        return result
    bound = result.abs_upper()
    if (bound < zero and result.contains(0) and not _lopsided(result)) or (
        as_float and bound < _BELOW_FLOATS
    ):
        return arb(0)
    return None


def _lopsided(result: arb) -> bool:
    """Return whether a ball is far smaller than rounding makes any: a tail of unknown exponent."""
    return bool(result.abs_upper() < _power_of_two(-8 * ctx.prec))
