"""Bumps and steps that are narrower than any spacing of samples."""

import math

import pytest
import sympy

import dmft
from dmft._model.features import features

m, w = sympy.symbols("m w", real=True)


@pytest.mark.parametrize(
    ("formula", "found"),
    [
        (sympy.exp(-(((m - 2) * 100) ** 2)), [(2, 0.01)]),
        (sympy.exp(-(((m - 2) * 100) ** 4)), [(2, 0.01)]),
        (sympy.tanh(50 * m + 25), [(-0.5, 0.02)]),
        (1 / (m**2 - 6 * m + 9 + w**2), [(3, 0.1)]),
        ((m - 1) ** 3 + sympy.tanh(1000 * m), []),
    ],
)
def test_a_feature_is_read_from_the_formula(formula, found):
    numbers = [[float(each.subs(w, 0.1)) for each in feature] for feature in features(formula, m, [w])]
    assert numbers == [pytest.approx(each) for each in found]


@pytest.mark.parametrize(
    "keys",
    [
        {"lower": -5, "upper": 5, "output": "x", "mobility": "25 - x^2", "field": "{} - x"},
        {"output": "tanh(x)", "rate": "{} - x + input"},
    ],
)
def test_a_narrow_bump_in_the_mean_brings_two_states(keys):
    bump = "0.3 + 0.5*exp(-((m - 0.7)/0.001)^2)"
    model = dmft.Model(
        **{key: each.format(bump) if each == str(each) else each for key, each in keys.items()}
    )
    gap = 0.001 * math.sqrt(math.log(0.5 / 0.4))
    found = dmft.solutions(0, 0.1, 0, model=model)
    assert [each.m for each in found] == pytest.approx([0.3, 0.7 - gap, 0.7 + gap], abs=2e-6)
    assert [each.stable for each in found] == [True, False, True]


def test_a_bump_too_narrow_to_resolve_is_named():
    model = dmft.Model(output="tanh(x)", rate="0.3 + 0.5*exp(-((m - 0.7)/1e-5)^2) - x + input")
    with pytest.warns(UserWarning, match="ten-thousandth"):
        dmft.solutions(0, 0.1, 0, model=model)


def test_a_narrow_fold_of_an_individual_is_seen():
    model = dmft.Model(output="tanh(x)", rate="0.3 + 0.003*tanh((x - 0.4)/0.001) - x + input")
    with pytest.warns(UserWarning, match="two stable states"):
        assert dmft.solve(0, 0.5, 0.3, model=model).phase == "undetermined"


def test_the_stability_sum_feels_a_narrow_bump_in_the_input():
    """Few feel it, but it responds so steeply that its share of the sum grows as one over its width."""
    model = dmft.Model(output="tanh(x)", rate="0.3 + 0.5*exp(-((input - 0.7)/1e-5)^2) - x")
    assert dmft.solve(2, 0.5, 0, model=model).phase == "unstable"
