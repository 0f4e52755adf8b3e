import mpmath
import numpy as np
import pytest
import sympy
from flint import arb, ctx

import dmft
from dmft._core.cache import cached_module
from dmft._model.model import resolve
from dmft._numerics.balls import precision, refine
from dmft._symbolic import arrays
from dmft._symbolic.functions import Formulas, source
from dmft._symbolic.program import Program
from dmft._theories.base import LONGITUDINAL
from dmft._theories.registry import theory_of
from dmft._theories.system import System


def compiled(expression, symbol, backend):
    return cached_module(source(Formulas(Program(), [symbol], [expression]), backend)).evaluate


def test_constants_are_made_at_the_working_precision():
    x = sympy.Symbol("x")
    expression = sympy.pi * x / 3 + sympy.E + sympy.sqrt(2) / 7 + x ** sympy.Rational(1, 3) + x**-3
    with precision(400):
        (value,) = compiled(expression, x, "ball")([arb(5)])
        assert abs(value - arb(str(expression.subs(x, 5).evalf(120)))) < 1e-110


def test_no_name_of_the_users_reaches_the_generated_code():
    symbol = sympy.Symbol("__import__('os').abort()")
    assert "abort" not in source(Formulas(Program(), [symbol], [symbol + 1]), "scalar")
    assert compiled(symbol + 1, symbol, "scalar")([2.0]) == (3.0,)


@pytest.mark.parametrize("order", [1, 2])
def test_far_tails_keep_their_relative_accuracy(order):
    places = np.array([3, 0, -2, -4.99, -5.01, -8, -20, -36.0])
    with mpmath.workdps(60):
        tails = [(mpmath.mpf(t), mpmath.ncdf(t), mpmath.npdf(t)) for t in places]
        expected = [float(n + t * p if order == 1 else (1 + t * t) * p + t * n) for t, p, n in tails]
    assert (arrays.tail1, arrays.tail2)[order - 1](places) == pytest.approx(expected, rel=3e-12, abs=0)


@pytest.mark.parametrize("model", ["opinion", "lotka_volterra"])
@pytest.mark.parametrize("first", [-13.0, 9.0, 12.5])
def test_the_jacobian_matches_differences(model, first):
    system = System(theory_of(resolve(model)).branches[0], (LONGITUDINAL,), (0, 1, 2))
    evaluate = system.linearised("ball")
    with precision(300):
        point, step = [arb(value) for value in (first, -0.7, 0.3, 0.8, 0.5)], arb(2) ** -100
        output = evaluate(point)
        for column in range(5):
            moved = evaluate([value + step * (index == column) for index, value in enumerate(point)])
            for row in range(3):
                derivative = output[system.entries([column])[row][0]]
                assert abs((moved[row] - output[row]) / step - derivative) < 1e-15 * (1 + abs(derivative))


def test_refine_adds_the_digits_that_cancellation_takes():
    def square_root(x):
        return [x[0] * x[0] - 2], [[2 * x[0]]]

    _, (excess, zero), _ = refine(
        square_root,
        lambda x: [(x[0] + arb(10) ** -70) - arb(2).sqrt(), x[0] - arb(2).sqrt()],
        [1.4],
        40,
        input_bits=8,
    )
    with precision(400):
        assert abs(excess * arb(10) ** 70 - 1) < 1e-40
    assert zero == 0


def test_refine_raises_without_a_root():
    with pytest.raises(dmft.ConvergenceError):
        refine(lambda x: ([x[0] * x[0] + 1], [[2 * x[0]]]), list, [0.3], 20, input_bits=8)
    assert ctx.prec == 53
