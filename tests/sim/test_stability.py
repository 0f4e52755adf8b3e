"""`settle` returns no state that the real dynamics leave."""

import warnings

import numpy as np
import pytest
from scipy.linalg import block_diag

import sim
from dmft import ConvergenceError, Model
from sim._runs import search, stability

# Those who oppose are slower. x is measured in the unit X, and t in the unit T.
CONTRARIANS = Model(
    rate="(-x + s*input)/(T*(1 + slow + (1 - slow)*s)/2)",
    output="X*tanh(x/X)",
    varied={"s": "choice(-1, 1)"},
    parameters={"X": 1, "T": 1, "slow": 10},
)
SWINGING, RESTING = [(3, 0.3, 0), (0, 0.9, 0.9)], [(1.8, 0.3, 0), (0, 0.7, 0.9)]
# Three species whose coexistence would be stable if they all moved at one speed.
CYCLE = np.array([[0, -2, 2], [-0.8, 0, -1.8], [-1.7, -0.7, 0]])


def spectrum(z, state, slow=10):
    s = state.varied["s"]
    jacobian = s[:, None] * z / np.cosh(state.x) ** 2 - np.eye(s.size)
    return np.linalg.eigvals(np.where(s > 0, 1, 1 / slow)[:, None] * jacobian)


@pytest.fixture
def untested(monkeypatch):
    """Return `settle` as it would be without the test."""

    def settle(*arguments, **keywords):
        with monkeypatch.context() as patch:
            patch.setattr(search, "stability_of", lambda *_: stability.StabilityTest())
            return sim.settle(*arguments, **keywords)

    return settle


@pytest.mark.parametrize("point", SWINGING)
@pytest.mark.parametrize(("length", "time"), [(1, 1), (1e-6, 1e5), (1e7, 1e-6)])
def test_a_state_that_starts_to_swing_is_refused_in_any_units(point, length, time, untested):
    z = sim.couplings(200, *point, seed=1)
    leading = max(spectrum(z, untested(z, seed=1, model=CONTRARIANS)), key=np.real) / time
    with pytest.raises(ConvergenceError, match=f"frequency {abs(leading.imag):.3g}".replace("+", r"\+")):
        sim.settle(z, (-length, length), 1, model=CONTRARIANS, parameters={"X": length, "T": time})


@pytest.mark.parametrize("point", RESTING)
@pytest.mark.parametrize(("length", "time"), [(1e-6, 1e5), (1e7, 1e-6)])
def test_a_stable_state_is_returned_in_any_units(point, length, time):
    z = sim.couplings(200, *point, seed=1)
    state = sim.settle(z, (-length, length), 1, model=CONTRARIANS, parameters={"X": length, "T": time})
    assert abs(state.x).max() < 1e-8 * length


@pytest.mark.parametrize("network", [{}, {"mean_degree": 12}])
def test_the_verdict_is_that_of_the_eigenvalues_near_the_onset(network, untested):
    random, verdicts = np.random.default_rng(1), []
    for seed in range(24):
        point = (random.uniform(1.5, 2.5), 0.3, 0) if seed % 2 else (0, random.uniform(0.5, 0.8), 0.9)
        z, slow = sim.couplings(120, *point, seed=seed, **network), random.choice([10, 1e3, 1e7])
        settings = {"seed": seed, "model": CONTRARIANS, "parameters": {"slow": slow}}
        state = untested(z, **settings)
        grows = spectrum(z.toarray() if network else z, state, slow).real.max() > 0
        try:
            stays = np.array_equal(sim.settle(z, **settings).x, state.x)
        except ConvergenceError:
            stays = False
        assert stays != grows, seed
        verdicts.append(stays)
    assert 4 < sum(verdicts) < 20


@pytest.mark.parametrize("others", [0, 400])
def test_the_mobility_alone_can_start_an_oscillation(others, untested):
    z = block_diag(CYCLE, *[sim.couplings(others, -1, 0.5, 0, seed=1)] if others else ())
    x0 = np.r_[0.3, 0.5, 0.15, np.full(others, 0.5)]
    false = untested(z, x0, model="lotka_volterra")
    assert false.stability_margin < 0 < false.x[:3].min()
    late = sim.integrate(z, x0, times=[400], model="lotka_volterra").x[0]
    assert abs(late - false.x)[:3].max() > 0.05
    with pytest.raises(
        ConvergenceError, match=r"rate 0\.0291, in an oscillation of angular frequency 0\.376"
    ):
        sim.settle(z, x0, model="lotka_volterra")


def test_a_start_within_the_residual_of_an_unstable_state_leaves_it():
    z = sim.couplings(100, 0.3, 0.4, 0.5, seed=1)
    assert sim.settle(z, 0.5).q == 0
    assert sim.settle(z, (0.5, 0.5 + 1e-11), seed=1).q > 0.1


def test_a_line_of_neutral_states_is_not_left():
    averaging = Model(rate="m - x + input", output="x")
    state = sim.settle(np.zeros((30, 30)), np.linspace(0, 1, 30), model=averaging)
    assert state.variance < 1e-18


def test_a_large_network_is_tested_without_dense_algebra():
    settings = {"seed": 1, "model": CONTRARIANS}
    with pytest.raises(ConvergenceError, match="oscillation"):
        sim.settle(sim.couplings(5000, 3, 0.3, 0, seed=1, mean_degree=30), **settings)
    with warnings.catch_warnings(action="error"):
        assert sim.settle(sim.couplings(5000, 1.5, 0.3, 0, seed=1, mean_degree=30), **settings).q < 1e-18


def test_an_unfinished_test_is_never_silent(monkeypatch):
    monkeypatch.setattr(stability, "_MOST_STEPS", 20)
    monkeypatch.setattr(stability, "MOST_DENSE", 0)
    point = {"mu": -1, "sigma": 1.1, "gamma": 0, "seed": 1, "model": "lotka_volterra"}
    with pytest.warns(UserWarning, match="could not be tested"):
        sim.settle(sim.couplings(200, **point), seed=1, model="lotka_volterra")
    assert set(sim.ensemble(**point, n=200, trials=2, t_max=20).method.values) == {"integrate"}


def test_an_ensemble_follows_a_population_that_swings():
    settings = {"sigma": 0.3, "gamma": 0, "n": 200, "trials": 3, "seed": 1, "model": CONTRARIANS}
    result = sim.ensemble(mu=[1, 4], **settings, t_max=300)
    assert result.method.values.tolist() == [["settle"] * 3, ["integrate"] * 3]
    assert result.q[0].max() < 1e-18 < 0.01 < result.q[1].min()
    with pytest.warns(UserWarning, match="3 of 3 trials failed"):
        sim.ensemble(mu=4, **settings, method="settle")
