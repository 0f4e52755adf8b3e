"""No conversion depends on mpmath's global precision."""

from fractions import Fraction

import mpmath
import pytest

from dmft._core import mpf


@pytest.fixture(autouse=True)
def low_global_precision():
    with mpmath.workprec(5):
        yield


def test_binary_numbers_are_exact_unless_rounded():
    value = mpf.from_binary(-(2**200) - 3, -7)
    assert (mpf.is_mpf(value), mpf.is_mpf(0.5), mpf.bits_of(value)) == (True, False, 201)
    assert mpf.to_binary(value) == (-(2**200) - 3, -7)
    assert mpf.to_binary(mpf.from_binary(2**200 - 1, 0, bits=100)) == (1, 200)


def test_only_finite_numbers_have_a_mantissa():
    assert [mpf.to_binary(mpmath.mpf(x)) for x in ("0", "inf", "-inf", "nan")] == [(0, 0), None, None, None]


def test_decimals_and_fractions_are_rounded_to_the_nearest():
    third = mpf.from_fraction(Fraction(2, 3), 100)
    assert mpf.to_binary(third) == (round(Fraction(2**101, 3)), -100)
    assert mpf.from_text("0." + "6" * 50, 100) == third
    assert [mpf.to_text(third, 4), mpf.to_text(third), mpf.to_text(float("inf"))] == [
        "0.6667",
        "0." + "6" * 28 + "7",
        "inf",
    ]
