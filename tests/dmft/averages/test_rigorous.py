"""Proved enclosures of averages, against closed forms and against the quadrature that only estimates."""

import random

import pytest
import sympy
from flint import arb
from mpmath import iv
from sympy import Abs, Max, cosh, erf, exp, log, oo, sign, sqrt, tanh

from dmft._averages.nodes import NormalAverage, Root, Sum, UniformAverage
from dmft._core.cache import cached_module
from dmft._numerics.balls import precision
from dmft._symbolic import proof_functions as P
from dmft._symbolic.envelopes import Envelope, interval
from dmft._symbolic.functions import Formulas, source
from dmft._symbolic.program import Program

a, b, x, z, t = sympy.symbols("a b x z t", real=True)


def compiled(outputs, backend="proof", program=None):
    return cached_module(source(Formulas(program or Program(), [a, b], outputs), backend)).evaluate


def neuron(program):
    return NormalAverage(tanh(Root.of(program, a + b * z - x + tanh(x) / 3, x, -oo, oo, 0)), z)


def immigrant(program):
    return NormalAverage(Root.of(program, x * (a + b * z - x) + sympy.Rational(1, 10), x, 0, oo, 1), z)


NODES = {
    "erf": lambda _: NormalAverage(erf(a + b * z) ** 2, z),
    "growing": lambda _: NormalAverage(exp(4 * b * z) * tanh(z), z, a, oo),
    "log cosh": lambda _: NormalAverage(log(2 * cosh(a + b * z)), z),
    "sigmoid": lambda _: NormalAverage(z / (1 + exp(-a - b * z)), z),
    "kink": lambda _: NormalAverage(tanh(Max(a + b * z, 0)), z),
    "curved step": lambda _: NormalAverage(sign(z**2 - b) * tanh(a + z), z),
    "flat": lambda _: UniformAverage(Abs(exp(t) - b) * NormalAverage(Max(a * t + z, 0), z), t),
    "sum": lambda _: Sum(NormalAverage(sympy.cos(t * b * z + a), z), t, 1, 3),
    "neuron": neuron,
    "immigrant": immigrant,
}


@pytest.mark.parametrize("name", NODES)
def test_a_ball_of_parameters_encloses_the_values_at_its_corners(name):
    program = Program()
    node = NODES[name](program)
    outputs = [node, program.diff(node, a)]
    radius = 2.0**-40
    with precision(80):
        found = compiled(outputs, "proof", program)([arb(0.375, radius), arb(1.25, radius)])
        for shift in (-radius, radius):
            corner = compiled(outputs, "ball", program)([arb(0.375 + shift), arb(1.25 + shift)])
            assert all(ball.contains(value.mid()) for ball, value in zip(found, corner, strict=True))
    assert all(ball.rad() < 1e-8 * (1 + abs(ball)) for ball in found)


def test_exact_parameters_give_nearly_all_digits():
    with precision(200):
        (found,) = compiled([NormalAverage(erf(a + b * z), z)])([arb(0.5), arb(2)])
        assert found.overlaps((arb(1) / 6).erf())
        assert found.rad() < 1e-52


@pytest.mark.parametrize(
    "node",
    [
        NormalAverage(1 / (z - a) ** 2, z),
        NormalAverage(sqrt(z + 30), z),  # not real, but only far out
        NormalAverage(exp(z**4 / 10**6), z),  # divergent, but only far out
        UniformAverage(NormalAverage(tanh(t + z), z), t),
    ],
    ids=str,
)
def test_what_cannot_be_proved_has_no_value(node):
    with precision(64):
        assert not compiled([node])([arb(0.25), arb(1)])[0].is_finite()


def test_a_narrow_peak_is_not_stepped_over():
    with precision(64):
        (found,) = compiled([NormalAverage(exp(-(10**8) * (z - a) ** 2), z)])([arb(0.3), arb(1)])
        assert float(found) == pytest.approx(6.75989e-5, rel=1e-5)


@pytest.mark.parametrize(
    "formula",
    [
        log(2 * cosh(a)) * a**3,
        exp(a / 3) - a**2,
        sqrt(1 + a**2) / (b + Abs(a)),
        log(1 / (1 + a**2)),
        sympy.atan(a) * sympy.sinh(a / 9) + sympy.erfc(a),
        Max(a, b) ** b * sympy.cos(a),
    ],
    ids=str,
)
@pytest.mark.parametrize("edge", [-3, 3])
def test_an_envelope_holds_along_its_half_line(formula, edge):
    evaluate = compiled([formula])
    (far,) = evaluate([Envelope(iv.mpf(edge), 1), arb(1.5)])
    size, rate, bell = far.growth()
    assert size < 1e6
    assert not bell
    for stretch in (1, 1.5, 4, 30, 200):
        value = float(evaluate([arb(edge * stretch), arb(1.5)])[0])
        assert value in far.span
        assert abs(value) <= size * arb(rate * (stretch - 1)).exp()


def drawn_function(rng, depth):
    """A random composition of the functions that generated code calls."""
    if depth == 0:
        constant = arb(rng.choice([0, 0.3, -0.7, 1, 2]))
        return rng.choice([lambda v: v, lambda v: v, lambda v: v * v / -8, lambda _: constant])
    f, g = drawn_function(rng, depth - 1), drawn_function(rng, rng.randrange(depth))
    outer, exponent = (
        rng.choice([P.exp, P.log, P.sqrt, P.tanh, P.cosh, P.abs, P.softplus]),
        arb(rng.randint(-20, 30)) / 10,
    )
    return rng.choice(
        [
            lambda v: f(v) + g(v),
            lambda v: f(v) - g(v),
            lambda v: f(v) * g(v),
            lambda v: f(v) / g(v),
            lambda v: outer(f(v)),
            lambda v: P.exp(f(v)),
            lambda v: P.power(P.abs(f(v)), exponent),
            lambda v: P.choose(g(v), f(v), -g(v)),
        ]
    )


def test_drawn_envelopes_hold_on_both_sides():
    rng, compared = random.Random(1), 0
    for _ in range(400):
        function, edge = drawn_function(rng, 3), rng.choice([-2, 0.5, 3])
        far = function(Envelope(iv.mpf(edge), 1))
        for stretch in (1, 1.25, 3, 7) if isinstance(far, Envelope) else ():
            if (value := function(arb(edge * stretch))).is_finite():
                (power, rate, bell), place = far.scale, iv.mpf(stretch)
                size = iv.exp(power * iv.log(place) + rate * (place - 1) + bell * (place**2 - 1))
                for bounds in (far.span, far.factor * size):
                    assert interval(value).a <= bounds.b
                    assert bounds.a <= interval(value).b
                compared += 1
    assert compared > 1000


def test_a_tail_that_only_the_density_tames():
    with precision(64):
        (found,) = compiled([NormalAverage(exp(a * z**2), z)])([arb(0.375), arb(1)])
    assert found.contains(2)
    assert found.rad() < 1e-12
