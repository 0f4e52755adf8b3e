from decimal import Decimal
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from dmft import InputError, Model
from dmft._core.numbers import as_text, exact, read_digits, read_seed
from dmft._core.parameters import Fixed, Grid, Range, read_parameter
from dmft._model.model import resolve
from dmft._model.values import read_parameters

ANY = (Fixed, Range, Grid)


def read(mu=0, sigma=1, gamma=0, parameters=None, model="biased", allow=ANY, **options):
    return read_parameters(resolve(model), mu, sigma, gamma, parameters, allow=allow, **options)


@pytest.mark.parametrize(
    "value",
    [
        *(-0.15, "−0.15", "\u00a0–.15 ", "-3/20", "-1.5e−1", Decimal("-0.150"), Fraction(-3, 20)),
        *(np.float32(-0.15), np.array(-0.15), xr.DataArray(-0.15)),
    ],
)
def test_every_spelling_of_a_number_means_the_same(value):
    assert read_parameter(value, "mu") == Fixed(Fraction(-3, 20))


def test_an_mpf_keeps_all_its_bits():
    with mpmath.workprec(300):
        value = -1 - mpmath.ldexp(1, -200)
    assert exact(value, "mu") == -1 - Fraction(1, 2**200)


@given(st.fractions(-(10**20), 10**20) | st.floats(allow_nan=False, allow_infinity=False).map(Fraction))
def test_a_number_reads_back_from_its_text(number):
    assert exact(as_text(number), "mu") == number


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        ({"mu": float("nan")}, "mu must be a finite number"),
        ({"mu": mpmath.inf}, "finite"),
        ({"mu": "0,5"}, "decimal point"),
        ({"mu": "1/0"}, "divides by zero"),
        ({"mu": "1e999999999"}, "exponent limit"),
        ({"mu": "1e400"}, "too large"),
        ({"mu": True}, "must be a number"),
        ({"mu": 1j}, "must be a number"),
        ({"mu": None}, "mu is missing"),
        ({"mu": (1, -1)}, "reversed. Write it as -1:1"),
        ({"mu": "1:1"}, "empty"),
        ({"mu": (0, 1, 2)}, "use a list"),
        ({"mu": "0:1:2.5"}, "whole number"),
        ({"mu": "0:1:1e12"}, "10,000,000"),
        ({"mu": range(10**12)}, "10,000,000"),
        ({"mu": "0:1:4000", "sigma": "0:1:4000"}, "16,000,000 points"),
        ({"mu": []}, "0 values"),
        ({"mu": np.zeros((2, 2))}, "one-dimensional"),
        ({"mu": [0.0, np.nan]}, "NaN"),
        ({"mu": (0, 1), "allow": (Fixed, Grid)}, "cannot be a range"),
        ({"sigma": [1, "-1e-400"]}, "0 or more"),
        ({"gamma": -1}, "above -1"),
        ({"gamma": "0:1.5:4"}, "not 1.5"),
        ({"parameters": {"sprad": 1}}, "Did you mean 'spread'"),
        ({"parameters": {"spread": "-1:1"}}, "With spread = -1.*0 or more"),
        ({"parameters": [1]}, "must be a dict"),
    ],
)
def test_bad_parameters_are_explained(given, reason):
    with pytest.raises(InputError, match=reason):
        read(**given)


def test_defaults_follow_the_three_couplings():
    assert list(read(gamma=-1, antisymmetric=True).items()) == [
        ("mu", Fixed(0)),
        ("sigma", Fixed(1)),
        ("gamma", Fixed(-1)),
        ("spread", Fixed(Fraction(1, 10))),
    ]


@pytest.mark.parametrize("text", ["-1:1:21", "0:1/3:7", "1e-30:0.7:11"])
def test_an_even_grid_is_rounded_once(text):
    low, high, count = map(Fraction, text.split(":"))
    expected = [low + (high - low) * i / (count - 1) for i in range(int(count))]
    grid = read_parameter(text, "mu")
    assert grid.exact() == expected
    assert grid.values.tolist() == [float(value) for value in expected]


@pytest.mark.parametrize(
    "values", [[0.1, 2.0], ["1/10", 2], np.array([0.1, 2], np.float32), xr.DataArray([0.1, 2])]
)
def test_a_listed_grid_means_its_decimals(values):
    grid = read_parameter(values, "mu")
    assert (grid.values.tolist(), grid.exact()) == ([0.1, 2.0], [Fraction(1, 10), 2])


def test_a_range_may_not_pass_through_a_zero_slope():
    model = Model(lower=0, upper="inf", mobility="x", field="1 - a**2*x", output="x", parameters={"a": 1})
    with pytest.raises(InputError, match="With a = 0"):
        read(model=model, parameters={"a": (-1, 1)})


def test_digits_and_seeds():
    assert (read_digits(None), read_digits("50"), read_seed(2**128 - 1)) == (None, 50, 2**128 - 1)
    assert read_seed(None) != read_seed(None)
    assert all(float(f"{seed:.15g}") == seed for seed in map(read_seed, [None] * 20))
    for reader, value in ((read_digits, 0), (read_digits, 1001), (read_seed, -1), (read_seed, 0.5)):
        with pytest.raises(InputError, match="whole number"):
            reader(value)
