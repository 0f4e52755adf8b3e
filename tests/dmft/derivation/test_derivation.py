import math

import mpmath
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

import dmft
from dmft._averages.gaussian import cumulant, partial_moment
from dmft._symbolic.special import NormalDensity, Tail

THEORY = dmft.derive()
a, b, mu, sigma, gamma = (THEORY.symbols[name] for name in ("Delta0", "Delta1", "mu", "sigma", "gamma"))
z = sympy.Symbol("z", real=True)


def n(t):
    return sympy.exp(-(t**2) / 2) / sympy.sqrt(2 * sympy.pi)


def cdf(t):
    return (1 + sympy.erf(t / sympy.sqrt(2))) / 2


def is_zero(expression):
    return sympy.expand(expression.replace(sympy.erf, lambda t: sympy.erf(sympy.expand(t)))) == 0


@pytest.mark.parametrize("order", range(4))
@pytest.mark.parametrize("limits", [(a, b), (-sympy.oo, a), (-sympy.oo, sympy.oo)])
def test_moments_match_integrate(order, limits):
    integral = sympy.integrate(z**order * n(z), (z, *limits)).rewrite(sympy.erf)
    assert is_zero(partial_moment(order, *limits) - integral)


def test_cumulant_matches_integrate():
    assert sympy.simplify(
        sympy.integrate(sympy.exp(a * z + 3) * n(z), (z, -sympy.oo, sympy.oo))
    ) == sympy.exp(cumulant(a * z + 3, (z,)))


@pytest.mark.parametrize("order", [1, 2])
def test_tails_match_their_definition(order):
    lowered = Tail(order, a)
    for _ in range(order):
        lowered = lowered.replace(Tail, lambda k, t: Tail(k, t).lowered() if k else Tail(k, t))
    value = lowered.replace(NormalDensity, n).replace(Tail, lambda _, t: cdf(t)).subs(a, -1.25)
    assert float(value) == pytest.approx(quad(lambda t: (t - 1.25) ** order * mpmath.npdf(t), 1.25, 30)[0])


def test_closed_forms_of_the_opinion_model():
    phi1, phi0 = cdf(a - b), cdf(-a - b)
    phi = 1 - phi0 - phi1
    first = a * phi + n(a + b) - n(a - b) + b * (phi1 - phi0)
    second = (1 + a**2) * phi + (a - b) * n(a + b) - (a + b) * n(a - b) + b**2 * (phi0 + phi1)
    expected = {
        "m": sympy.S.Half + first / (2 * b),
        "q": second / (4 * b**2),
        "phi": phi,
        "phi0": phi0,
        "phi1": phi1,
    }
    for name, form in expected.items():
        assert is_zero(THEORY.closed_forms[name] - form), name


def test_effective_process():
    process = THEORY.process
    assert (process.memory, process.noise) == (gamma * sigma**2, sigma**2)
    assert is_zero(process.mean_force - (process.M - process.x + mu * (process.M - sympy.S.Half)))


def test_the_consensus_line_is_the_limit_of_the_equations():
    assert is_zero(THEORY.boundaries["consensus"].lhs - (mu * (1 + mu) + gamma * sigma**2))
    # Far from both bounds, the full equations hold on the line at Delta0 = sqrt((1 + mu)²/sigma² - 1).
    on_line = {mu: sympy.Rational(-1, 5), sigma: sympy.Rational(2, 5), gamma: 1, a: sympy.sqrt(3), b: 30}
    for equation in THEORY.equations.values():
        assert abs(equation.lhs.subs(on_line).evalf(20, maxn=400)) < 1e-150


def residual(equation, point):
    values = {a: point.delta0, b: point.delta1, mu: point.mu, sigma: point.sigma, gamma: point.gamma}
    return abs(
        float((equation.lhs - equation.rhs).xreplace({k: sympy.Float(v, 30) for k, v in values.items()}))
    )


@pytest.mark.parametrize("name", ["consensus", "instability", "half", "majority", "polarisation"])
def test_located_points_satisfy_the_printed_equations(name):
    (point,) = dmft.locate(name, 0.1 if name in ("half", "majority") else -0.1, (0, 2), 0.5)
    assert residual(THEORY.boundaries[name], point) < 1e-13
    if point.variance > 0:
        assert max(residual(equation, point) for equation in THEORY.equations.values()) < 1e-13
        assert residual(sympy.Eq(THEORY.closed_forms["chi"], point.chi), point) < 1e-13


quarters = st.integers(-8, 8).map(lambda count: count / 4)


@settings(max_examples=8)
@given(
    quarters,
    st.sampled_from([0.5, 3, math.inf]),
    st.booleans(),
    quarters,
    st.floats(-2, 2),
    st.floats(0.3, 3),
)
def test_closed_forms_follow_the_model(bound, length, upwards, centre, delta0, scale):
    low, high = (bound, bound + length) if upwards else (bound - length, bound)
    mobility = "*".join([f"(x - ({low}))"] * (low > -math.inf) + [f"(({high}) - x)"] * (high < math.inf))
    field = f"tanh(m)/2 - {1 + abs(centre)}*x"
    model = dmft.Model(
        lower=low, upper=high, mobility=mobility, field=field, output=f"x - ({centre})", bias=0.25
    )
    theory = dmft.derive(model)
    if length < math.inf:
        width = length / (2 * scale)
        mean = (low + high) / 2 + delta0 * width
    else:
        width, mean = scale, bound + (1 if upwards else -1) * delta0 * scale
    edges = [min(12, max(-12, (end - mean) / width)) for end in (low, high)]

    def average(function):
        def weighted(t):
            return function(min(high, max(low, mean + width * t))) * math.exp(-t * t / 2)

        return quad(weighted, -13, 13, points=edges)[0] / math.sqrt(2 * math.pi)

    q, phi = average(lambda x: (x - centre) ** 2), average(lambda x: low < x < high)
    expected = {"m": average(lambda x: x), "q": q, "phi": phi, "phi0": average(lambda x: x == low)}
    expected |= {"phi1": average(lambda x: x == high), "chi": phi * width / math.sqrt(0.49 * q + 0.0625)}
    if length == math.inf:
        expected |= {"phi0": 1 - phi, "phi1": 0}
    values = dict(zip(theory.symbols.values(), map(sympy.Float, (delta0, scale, 0.1, 0.7, 0.5)), strict=True))
    for name, value in expected.items():
        assert float(sympy.S(theory.closed_forms[name]).xreplace(values)) == pytest.approx(value, abs=1e-8), (
            name
        )


def test_assumed_steps_are_marked_in_every_form():
    assumed = [step.title for step in THEORY.steps if step.assumed]
    assert assumed == ["The saddle point", "A fixed point", "The polarisation line", "The late state"]
    for text in (str(THEORY), THEORY.latex(), THEORY._repr_latex_()):
        assert text.count("(assumed)") == 4


def test_a_parameter_may_share_a_name_with_a_symbol_of_the_derivation():
    model = dmft.Model(
        lower=0,
        upper=1,
        mobility="x*(1 - x)",
        field="v*(m - x)",
        output="x - 1/2",
        bias="z",
        parameters={"v": 2, "z": 0.2},
    )
    assert "v'" in str(dmft.derive(model))
    assert dmft.solve(0.6, 1, 0.5, model=model).m == pytest.approx(
        dmft.solve(0.3, 0.5, 0.5, model="biased").m, abs=1e-13
    )
