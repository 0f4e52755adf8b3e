"""Averages and their derivatives, against closed forms and mpmath's quadrature."""

import math

import mpmath
import numpy as np
import pytest
import sympy
from flint import arb
from sympy import Abs, Max, erf, exp, oo, sign, sqrt, tanh

from dmft._averages.nodes import GridMinimum, NormalAverage, Root, Sum, UniformAverage
from dmft._core.cache import cached_module
from dmft._numerics.balls import precision
from dmft._symbolic.functions import Formulas, source
from dmft._symbolic.program import Program

a, b, x, z, t = sympy.symbols("a b x z t", real=True)
A, B = sympy.Rational(3, 8), sympy.Rational(5, 4)


def normal(value):
    return (1 + erf(value / sqrt(2))) / 2


def compiled(outputs, backend, program=None):
    return cached_module(source(Formulas(program or Program(), [a, b], outputs), backend)).evaluate


CLOSED = [
    (NormalAverage(erf(a + b * z), z), erf(a / sqrt(1 + 2 * b**2))),
    (NormalAverage(exp(4 * b * z), z), exp(8 * b**2)),
    (NormalAverage(exp(b * z), z, a, oo), exp(b**2 / 2) * normal(b - a)),
    (NormalAverage(sign(a - b * z), z), 2 * normal(a / b) - 1),
    (
        NormalAverage(Max(a + b * z, 0), z),
        a * normal(a / b) + b * exp(-(a**2) / b**2 / 2) / sqrt(2 * sympy.pi),
    ),
    (NormalAverage(sign(z**2 - b) * a, z), a * (3 - 4 * normal(sqrt(b)))),
    (UniformAverage(Abs(exp(t) - b), t), 2 * b * sympy.log(b) - 3 * b + 1 + sympy.E),
    (UniformAverage(NormalAverage(exp(a * t + sqrt(b) * z), z), t), exp(b / 2) * (exp(a) - 1) / a),
    (Sum(NormalAverage(sympy.cos(t * b * z), z), t, 1, 3), exp(-(b**2) / 2) + exp(-2 * b**2)),
]


@pytest.mark.parametrize(("node", "closed"), CLOSED, ids=range(len(CLOSED)))
def test_an_average_and_its_derivatives_match_the_closed_form(node, closed):
    program = Program()
    outputs = [node, program.diff(node, a), program.diff(node, b), program.diff(program.diff(node, b), b)]
    exact = [e.subs({a: A, b: B}).n(50) for e in (closed, closed.diff(a), closed.diff(b), closed.diff(b, 2))]
    expected = pytest.approx(list(map(float, exact)), rel=1e-12, abs=1e-14)
    assert compiled(outputs, "scalar", program)([float(A), float(B)]) == expected
    grid = compiled(outputs, "array", program)([np.linspace(float(A), 1, 300), float(B)])
    assert [np.ravel(column)[0] for column in grid] == expected
    with precision(130):
        found = compiled(outputs, "ball", program)([arb(float(A)), arb(float(B))])
        for value, truth in zip(found, exact, strict=True):
            assert value.overlaps(arb(str(truth), 1e-42))
            assert value.rad() < 1e-27 * (1 + abs(value))


def test_compiled_code_can_call_an_average():
    (value,) = compiled([CLOSED[0][0]], "native")(np.array([0.5, 2.0]))
    assert value == pytest.approx(math.erf(0.5 / 3), rel=1e-13)


def test_sympy_differentiates_the_node_too():
    (slope,) = compiled([NormalAverage(sign(a + b * z), z).diff(a)], "scalar")([0.0, 2.0])
    assert slope == pytest.approx(1 / math.sqrt(2 * math.pi))


@pytest.mark.parametrize("width", [0.0, 1e-300, 1e-9])
def test_a_width_may_vanish(width):
    program, node = Program(), NormalAverage(tanh(Max(a + b * z, 0)), z)
    evaluate = compiled([node, program.diff(node, a), program.diff(node, b)], "scalar", program)
    assert evaluate([0.5, width]) == pytest.approx([math.tanh(0.5), math.cosh(0.5) ** -2, 0], abs=1e-8)
    assert evaluate([-0.5, width]) == (0, 0, 0)


def test_a_steep_integrand_keeps_its_digits():
    shifts = np.linspace(-4, 4, 201)
    (found,) = compiled([NormalAverage(erf(b * (a + z)), z)], "array")([shifts, 1e7])
    assert found == pytest.approx([math.erf(shift / math.sqrt(2)) for shift in shifts], abs=2e-11)


@pytest.mark.parametrize("bad", [1 / (z - a) ** 2, exp(z**2 / 2), sqrt(z)], ids=str)
def test_what_does_not_converge_is_nan_and_spares_its_neighbours(bad):
    outputs = [NormalAverage(bad, z), NormalAverage(sympy.cos(z), z)]
    for backend, number in (("scalar", float), ("ball", arb)):
        lost, kept = compiled(outputs, backend)([number(0.3), number(1)])
        assert math.isnan(lost)
        assert float(kept) == pytest.approx(math.exp(-0.5), rel=1e-8)


def test_an_oscillation_is_never_mistaken_for_a_constant():
    rates = np.linspace(10, 400, 1500)
    (found,) = compiled([NormalAverage(1 + sympy.cos(b * z + a), z)], "array")([0.3, rates])
    assert found[rates < 30] == pytest.approx(1, abs=1e-10)
    assert found[np.isfinite(found)] == pytest.approx(1, abs=1e-10)


def test_an_average_of_a_root_and_its_slope():
    program = Program()
    root = Root.of(program, x * (a + z - x) + b, x, 0, oo, 1)
    node = NormalAverage(root, z)
    outputs = [node, program.diff(node, a)]
    for arrivals in (1.0, 1e-12):
        with mpmath.workdps(25):
            cuts = [-12, *(s * mpmath.mpf(10) ** -k for s in (-1, 1) for k in range(0, 8, 2)), 12]
            expected = [
                float(mpmath.quad(lambda u, f=f: f(u) * mpmath.npdf(u - 0.5), sorted(cuts)))
                for f in (
                    lambda u, c=arrivals: (u + mpmath.sqrt(u * u + 4 * c)) / 2,
                    lambda u, c=arrivals: (1 + u / mpmath.sqrt(u * u + 4 * c)) / 2,
                )
            ]
        assert compiled(outputs, "scalar", program)([0.5, arrivals]) == pytest.approx(expected, rel=1e-11)
        with precision(80):
            balls = compiled(outputs, "ball", program)([arb(0.5), arb(arrivals)])
        assert list(map(float, balls)) == pytest.approx(expected, rel=1e-13)


def test_the_least_value_on_a_grid_has_a_slope():
    program = Program()
    least = GridMinimum.value(program, b * (t - a) ** 2 + a, t, 0, 1, 5)
    for backend, number in (("scalar", float), ("ball", arb)):
        found = compiled([least, program.diff(least, b)], backend, program)([number(2), number(3)])
        assert list(map(float, found)) == [5, 1]
