"""Singular and heavy-tailed distributions, weighted choices, `Phi` and `softplus`, against mpmath."""

import pickle

import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import dmft
from sim._populations.draws import Sampler

POINT = ("-0.5", "0.4", "0.3")
DEFAULTS = {"a": 3, "b": 1}


def species(law):
    return dmft.Model(
        lower=0, rate="x*(K - 0.5 - x + input)", output="x", varied={"K": law}, parameters=DEFAULTS
    )


def average(law, a, b, f):
    """Integrate the density over the logarithm of the value, or its logit, in which it is not singular."""
    a, b = mp.mpf(str(a)), mp.mpf(str(b))
    if law.startswith("choice"):
        return (a * f(0) + b * f(2) + f(1)) / (a + b + 1)
    if law.startswith("pareto"):
        return mp.quad(lambda u: mp.exp(-u) * f(b * mp.exp(u / a)), [0, 5, 30, 200, 1500])
    if law.startswith("exponential"):
        a, b = mp.mpf(1), a
    cuts = [-80 / min(a, 1), *(each / mp.sqrt(max(a, 1)) for each in (-12, -3, 0, 3, 8))]
    if law.startswith("beta"):
        cuts = [mp.log(a / b) + each for each in (*cuts, 20, 80 / min(b, 1))]
        whole = mp.quad(lambda u: mp.exp(a * u) / (1 + mp.exp(u)) ** (a + b) * f(1 / (1 + mp.exp(-u))), cuts)
        return whole / mp.beta(a, b)
    cuts = [mp.log(a) + each for each in cuts]
    return mp.quad(lambda u: mp.exp(a * u - mp.exp(u) - mp.loggamma(a)) * f(b * mp.exp(u)), cuts)


def mismatch(point, law, a, b):
    """Return by how much m, q and phi miss the equations of Lotka–Volterra."""
    mu, sigma, gamma = map(mp.mpf, POINT)
    m, q, chi, phi = (mp.mpf(each) for each in (point.m, point.q, point.chi, point.phi))
    spread, stiffness = sigma * mp.sqrt(q), 1 - gamma * sigma**2 * chi

    def moments(K):
        d = (K - 0.5 + mu * m) / spread
        share, density = (mp.ncdf(d), mp.npdf(d)) if d < 50 else (1, 0)
        return share, d * share + density, (1 + d**2) * share + d * density

    known = {}
    found = [
        average(law, a, b, lambda K, n=n: (known.get(K) or known.setdefault(K, moments(K)))[n])
        for n in range(3)
    ]
    expected = [phi, m * stiffness / spread, q * (stiffness / spread) ** 2]
    return max(abs(x / y - 1) for x, y in zip(found, expected, strict=True))


@pytest.mark.parametrize(
    ("law", "cases"),
    [
        ("gamma(a, b)", [(0.3, 4), (0.05, 20), (400, 0.005)]),
        ("beta(a, b)", [(0.5, 0.2), (60, 2)]),
        ("exponential(a)", [(1.5, 1)]),
        ("pareto(a, b)", [(5, 1), (2.3, 0.4)]),
        ("choice(0: a, 2: b, 1: 1)", [(0.2, 3)]),
    ],
)
def test_fixed_points_obey_their_equations(law, cases):
    for a, b in cases:
        point = dmft.solve(*POINT, model=species(law), parameters={"a": a, "b": b})
        assert mismatch(point, law, a, b) < 1e-10


@pytest.mark.parametrize(("law", "a", "b"), [("gamma(a, b)", 0.5, 2), ("pareto(a, b)", 5, 1)])
def test_digits(law, a, b):
    point = dmft.solve(*POINT, model=species(law), parameters={"a": a, "b": b}, digits=20)
    with mp.workdps(24):
        assert mismatch(point, law, a, b) < 1e-19


def test_a_certificate_holds_the_moments_of_a_singular_density():
    model = dmft.Model(rate="K - x + input", output="x", varied={"K": "gamma(0.5, 2)"})
    (state,) = dmft.certify(None, 0, "0.5", 0, model=model, digits=4)
    low, high = map(float, state.decimals["q"])
    assert low <= 3 / (1 - 0.5**2) <= high < low + 1e-3


def test_gamma_degrees_set_the_instability_by_their_second_moment():
    model = dmft.Model(rate="input - x", output="tanh(x)", network={"degree": "gamma(0.5, 7)"})
    (line,) = dmft.locate("instability", 0, (0.1, 1), 0, model=model)
    assert line.sigma == pytest.approx(3**-0.5, abs=1e-10)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (
            {"output": "tanh(x)", "network": {"degree": "pareto(2, 1)"}},
            "second moment of the degrees diverges",
        ),
        ({"rate": "K - x + input", "varied": {"K": "pareto(2, 1)"}}, "variance of x diverges.* above 2,"),
        ({"rate": "K/10^12 + 1 - x + input", "varied": {"K": "pareto(1.9, 1)"}}, "variance of x diverges"),
        (
            {"output": "K^2*tanh(x)", "varied": {"K": "pareto(3, 1)"}},
            "mean square output diverges.* above 4,",
        ),
        ({"network": {"degree": "pareto(2.5, 1)"}}, "network.degree.*mean square output diverges.* above 3,"),
    ],
)
def test_a_moment_that_diverges_is_refused_with_its_cause(keys, cause):
    model = dmft.Model(**{"rate": "1 - x + input", "output": "x"} | keys)
    with pytest.warns(UserWarning, match=cause):
        point = dmft.solve(-0.1, 0.1, 0, model=model)
    assert (point.phase, np.isnan(point.m)) == ("undetermined", True)
    with pytest.raises(dmft.InputError, match=cause):
        dmft.evolve(-0.1, 0.1, 0, model=model)


def test_a_heavy_tail_that_the_rate_tames_is_solved():
    model = dmft.Model(rate="1 - K*x + input", output="x", varied={"K": "pareto(1.5, 2)"})
    assert dmft.solve(0, 0.5, 0, model=model).m == pytest.approx(1.5 / 2.5 / 2, abs=1e-12)


def test_evolve_says_when_a_tail_is_too_heavy_for_standard_errors():
    with pytest.warns(UserWarning, match="has no standard error.* above 4,"):
        dmft.evolve(0, 0.1, 0, model=species("pareto(a, b)"), t_max=0.1, samples=1024, seed=1, response=False)


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        ("gamma(0.4, 3)", stats.gamma(0.4, scale=3)),
        ("beta(0.5, 2)", stats.beta(0.5, 2)),
        ("exponential(3)", stats.expon(scale=3)),
        ("pareto(3, 2)", stats.pareto(3, scale=2)),
        ("choice(4: 1, 0: 6, 1: 3)", stats.rv_discrete(values=([0, 1, 4], [0.6, 0.3, 0.1]))),
    ],
)
def test_simulation_and_evolve_draw_from_the_distribution(law, exact):
    model = dmft.Model(rate="K/(1 + K) - x + input", output="x", varied={"K": law})
    (distribution,) = model.symbolic.varied.values()
    assert float(distribution.mean) == pytest.approx(exact.mean())
    expected = exact.expect(lambda K: K / (1 + K))
    drawn = Sampler.of(distribution).draw(100_000, np.random.default_rng(1))
    assert np.mean(drawn / (1 + drawn)) == pytest.approx(expected, abs=3e-3)
    run = dmft.evolve(0, 0, 0, model=model, x0=0, t_max=1, samples=8192, batches=2, seed=1, response=False)
    assert run.M[-1] == pytest.approx(expected * (1 - np.exp(-1)), abs=3e-4)


@pytest.mark.parametrize(
    ("law", "is_symmetric"),
    [
        ("beta(2, 2)", True),
        ("beta(2, 3)", False),
        ("gamma(2, 1)", False),
        ("choice(0: 1, 1: 5, 2: 1)", True),
        ("choice(0: 1, 2: 3)", False),
    ],
)
def test_only_a_symmetric_distribution_is_mirrored(law, is_symmetric):
    plain = dmft.Model(rate="K - x + input", output="x", varied={"K": law})
    (distribution,) = plain.symbolic.varied.values()
    centred = dmft.Model(rate=f"K - {distribution.mean} - x + input", output="x", varied={"K": law})
    assert centred.symbolic.mirrored == is_symmetric


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ("gamma(0, 1)", "positive arguments"),
        ("beta(a, b - 1)", "positive arguments"),
        ("exponential(1, 2)", r"Write exponential\(mean\)"),
        ("pareto(1, 1)", "infinite mean"),
        ("pareto(a - 2, 1)", "infinite mean"),
        ("choice(1: 2, 3)", "give each value one weight"),
        ("choice(1, 3, weights=(1, 2))", "give each value one weight"),
        ("choice(1: -1, 3: 2)", "weights of 0 or more"),
        ("choice(1: b - 1, 3: 0)", "one above 0"),
    ],
)
def test_bad_arguments_are_refused(law, message):
    with pytest.raises(dmft.InputError, match=message):
        species(law)


def test_parameters_may_have_the_names_of_distributions_and_functions():
    model = dmft.Model(
        rate="Phi*Phi(beta) + softplus*softplus(exponential) - x + input",
        output="x",
        parameters={"Phi": 2, "softplus": 3, "pareto": 1},
        varied={"beta": "choice(0: pareto, 1: 3)", "exponential": "choice(pareto)"},
    )
    expected = 2 * (0.5 + 3 * stats.norm.cdf(1)) / 4 + 3 * np.log1p(np.e)
    assert dmft.solve(0, 0.3, 0, model=pickle.loads(pickle.dumps(model))).m == pytest.approx(expected)


def test_the_derivation_names_the_distributions():
    model = dmft.Model(
        rate="K + s - x + input", output="x", varied={"K": "gamma(2, 1)", "s": "choice(0: 1, 1: 3)"}
    )
    derivation = dmft.derive(model)
    assert "s ~ choice(0: 1, 1: 3)" in str(derivation)
    assert r"\operatorname{gamma}" in derivation.latex()


@pytest.mark.parametrize(
    ("name", "function"), [("Phi", mp.ncdf), ("softplus", lambda x: mp.log1p(mp.exp(x)))]
)
def test_functions_in_floats_digits_and_certificates(name, function):
    given = {"model": dmft.Model(rate="0.3 - x + input", output=f"{name}(x)")}
    point = dmft.solve(0, "0.6", 0, digits=18, **given)
    with mp.workdps(22):
        spread = mp.mpf("0.6") * mp.sqrt(point.q)
        q = mp.quad(lambda z: mp.npdf(z) * function(mp.mpf("0.3") + spread * z) ** 2, [-12, -4, 0, 4, 12])
        assert abs(q - point.q) < 1e-17
    assert dmft.solve(0, 0.6, 0, **given).q == pytest.approx(float(q), abs=1e-12)
    low, high = map(float, dmft.certify(None, 0, "0.6", 0, digits=8, **given)[0].decimals["q"])
    assert low <= q <= high < low + 1e-6


def test_softplus_does_not_overflow():
    model = dmft.Model(rate="1000 - x + input", output="softplus(x)")
    point = dmft.solve(0.5, 0.01, 0.5, model=model)
    linear = dmft.solve(0.5, 0.01, 0.5, model=dmft.Model(rate="1000 - x + input", output="x"))
    assert (point.m, point.chi) == pytest.approx((linear.m, linear.chi), rel=1e-10)
    run = dmft.evolve(0.5, 0.01, 0, model=model, x0=2000, t_max=2, samples=1024, seed=1)
    assert run.G[-1, 0] == pytest.approx(np.exp(-2), rel=1e-3)
