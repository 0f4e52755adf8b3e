"""What the proofs rest on: Krawczyk's test, outward rounding, and enclosures across a change of formula."""

import re
from fractions import Fraction

import pytest
from flint import arb, arb_mat, fmpq
from hypothesis import given
from hypothesis import strategies as st

from dmft._certificates import decimals, formulas
from dmft._certificates.equations import BoxEquations, CurveEquations
from dmft._certificates.subjects import charts
from dmft._core.numbers import exact
from dmft._model.model import resolve
from dmft._numerics import krawczyk
from dmft._numerics.balls import ball, precision
from dmft._symbolic.functions import source
from dmft._theories import system
from dmft._theories.base import EIGENVALUES, REPLICON
from dmft._theories.clipped.theory import HALF_AT
from dmft._theories.registry import theory_of


def chart(model, family):
    return charts(theory_of(resolve(model)), family)[0]


class Parabola:
    """x² = t, with t = 2 unless it is a variable."""

    def residuals(self, box):
        return [box[0] * box[0] - (box[1] if len(box) > 1 else 2)]

    def jacobian(self, box):
        return arb_mat([[2 * box[0], -1][: len(box)]])


def passes(box, driver=None):
    inner = krawczyk.image(Parabola(), box, driver)
    return inner is not None and krawczyk.is_inside(inner, box, driver)


def test_krawczyk_accepts_one_root_and_neither_none_nor_two():
    assert passes([arb(1.4, 0.1)])
    assert not passes([arb(1.6, 0.1)])
    assert not passes([arb(0.1, 2)])
    assert krawczyk.isolate(Parabola(), [arb(0.1, 2)]) is None


def test_contraction_keeps_the_root():
    with precision(200):
        (root,) = krawczyk.contract(Parabola(), [arb(1.4, 0.1)])
    with precision(1000):
        assert root.contains(arb(2).sqrt())
    assert root.rad() < 1e-55


def test_an_arc_must_cross_the_whole_box_and_may_turn_only_with_the_right_driver():
    assert passes([arb(1, 0.1), arb(1, 0.1)], driver=1)
    assert not passes([arb(1, 0.04), arb(1, 0.1)], driver=1)
    assert passes([arb(0.01, 0.1), arb(0, 0.1)], driver=0)
    assert not passes([arb(0.01, 0.1), arb(0, 0.1)], driver=1)


@given(st.fractions(), st.integers(-400, 400), st.integers(1, 60))
def test_rounding_is_outward_and_tight(fraction, exponent, places):
    number = fraction * Fraction(10) ** min(exponent, 200)
    with precision(400):
        bounds = decimals.outward(ball(number), places)
    low, high = map(Fraction, bounds)
    assert all(map(decimals.DECIMAL.fullmatch, bounds))
    assert low <= number <= high
    assert high - low <= 2 * abs(number) / 10 ** (places - 1)
    if abs(number) < 1e300:
        below, above = (exact(end, "a bound") for end in decimals.as_mpf(bounds))
        assert below <= low
        assert high <= above


def test_rounding_of_a_far_tail():
    with precision(200):
        assert decimals.outward(arb(10) ** -(10**20) / 3, 3) == (f"3.33e-{10**20 + 1}", f"3.34e-{10**20 + 1}")


@pytest.mark.parametrize(("name", "firsts"), [("opinion", (11.7,)), ("lotka_volterra", (-0.5,))])
def test_both_sides_of_every_branch_are_the_same_function(name, firsts):
    """A ball across t = 0 takes the branch of t < 0 throughout, so that branch must hold for t > 0 too."""
    spread, branch = chart(name, "general"), re.compile(r"(x\d+) > small\[0\]")
    builds = [system._derivatives(spread, (REPLICON,), (0, 1, 3), order) for order in (0, 1)]
    for built in (*builds, formulas.quantities(spread, (*spread.reported, *EIGENVALUES))):
        text, taken = source(built, "ball"), []
        assert not re.search("[<>]|==|abs|real_root", branch.sub("", text))
        plain, forced = {}, {"never": lambda t, taken=taken: taken.append(t > 0) or False}
        exec(text, plain)
        exec(branch.sub(r"never(\1)", text), forced)
        for first in firsts:
            taken.clear()
            with precision(300):
                point = [arb(x) for x in (first, -0.3, 0.2, 0.7, 0.5)]
                pairs = list(zip(plain["evaluate"](point), forced["evaluate"](point), strict=True))
            assert any(taken)
            assert all(
                one.overlaps(other) and other.rad() < 1e-60 for one, other in pairs if not one.is_nan()
            )


@pytest.mark.parametrize("enclosed", [BoxEquations, CurveEquations])
def test_the_jacobian_of_a_box_across_a_branch_holds_the_slopes_at_its_corners(enclosed):
    arguments = chart("opinion", "general"), (HALF_AT[1],), {2: Fraction(1, 2)}
    with precision(300):
        centre, step = [arb(50_000).asinh().mid(), arb(-0.2), arb(0.14), arb(0.5)], arb(fmpq(1, 2**100))
        jacobian = enclosed(*arguments).jacobian([arb(x, 0.011) for x in centre])
        residuals = BoxEquations(*arguments).residuals
        for corner in range(16):
            point = [x + (0.01 if corner >> index & 1 else -0.01) for index, x in enumerate(centre)]
            for column in range(4):
                moved = [x + step * (index == column) for index, x in enumerate(point)]
                for row, (after, before) in enumerate(zip(residuals(moved), residuals(point), strict=True)):
                    assert jacobian[row, column].overlaps((after - before) / step)


def test_a_box_across_the_kink_of_a_noiseless_state_is_refused():
    held = dict(enumerate([Fraction(0), Fraction(0), Fraction(0)]))
    equations = BoxEquations(chart("opinion", "noiseless"), (), held)
    assert equations.jacobian([arb(0.4, 0.05)]) is not None
    assert equations.jacobian([arb(0.49, 0.05)]) is None
