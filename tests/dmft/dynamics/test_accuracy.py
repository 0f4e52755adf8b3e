"""The solution in time against exact results, the fixed point and simulation."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import iv

import dmft
import sim

pytestmark = pytest.mark.filterwarnings("ignore:The start is symmetric")

NEAR_CENTRE = (0.4999, 0.5001)
LOPSIDED = (0.5, 1)


def response_error_near_centre(sigma, gamma, **settings):
    run = dmft.evolve(
        -0.5, sigma, gamma, t_max=20, x0=NEAR_CENTRE, seed=1, samples=1024, batches=2, **settings
    )
    lag = np.subtract.outer(run.t.values, run.t.values) / 4
    w = sigma * np.sqrt(complex(gamma)) * lag + 1e-30
    exact = np.where(lag >= 0, (np.exp(-lag) * iv(1, 2 * w) / (4 * w)).real, 0)
    return np.abs(run.G.values - exact).max() / exact.max()


@pytest.mark.parametrize(("sigma", "gamma"), [(0.5, 0.5), (0.45, 1), (0.8, 0), (0.9, -0.8)])
def test_response_near_the_centre_is_exact(sigma, gamma):
    assert response_error_near_centre(sigma, gamma) < 1e-3


def test_response_is_of_second_order():
    coarse, middle, fine = (response_error_near_centre(0.5, 0.8, dt=dt) for dt in (1, 0.5, 0.25))
    assert (coarse / middle, middle / fine) == pytest.approx((4, 4), rel=0.05)


def test_step_error_of_the_response_is_estimated():
    run = dmft.evolve(-0.5, 0.5, 0.8, t_max=20, x0=NEAR_CENTRE, seed=1, samples=1024, dt=1)
    assert run.attrs["G_step_error"] == pytest.approx(response_error_near_centre(0.5, 0.8, dt=1), rel=0.2)


@pytest.mark.parametrize("sigma", [0.5, 1.1])
def test_correlation_near_the_centre_is_exact(sigma):
    run = dmft.evolve(0.2, sigma, 0, t_max=20, x0=NEAR_CENTRE, seed=1, response=False)
    tau = run.t.values / 4
    exact = 2e-4**2 / 12 * np.exp(-np.add.outer(tau, tau)) * iv(0, 2 * sigma * np.sqrt(np.outer(tau, tau)))
    assert np.abs(run.C.values - exact).max() < 1e-3 * exact.max()


@pytest.mark.parametrize(
    ("lower", "upper", "text", "mobility"),
    [
        (0, 1, "x*(1 - x)", lambda x: x * (1 - x)),
        (0, 1, "sin(pi*x)*(1 + x)", lambda x: np.sin(np.pi * x) * (1 + x)),
        (-1, "inf", "(x + 1)/(x + 2)", lambda x: (x + 1) / (x + 2)),
        ("-inf", 2, "3*(2 - x)", lambda x: 3 * (2 - x)),
    ],
)
@pytest.mark.parametrize(("tol", "allowed"), [(3e-3, 1e-4), (1e-6, 1e-7)])
def test_without_disorder_the_paths_solve_an_ordinary_equation(lower, upper, text, mobility, tol, allowed):
    model = dmft.Model(lower=lower, upper=upper, mobility=text, field="tanh(3*m) - 2*x", output="x - 1/4")
    x0 = [0.1, 0.2, 0.6, 0.95]
    run = dmft.evolve(-0.7, 0, 0, t_max=5, x0=x0, seed=1, samples=256, batches=2, model=model, tol=tol)

    def velocity(_, x):
        return mobility(x) * (np.tanh(3 * x.mean()) - 2 * x - 0.7 * (x.mean() - 0.25))

    x = solve_ivp(velocity, (0, 5), x0, t_eval=run.t.values, rtol=1e-11, atol=1e-12).y
    assert np.abs(run.M.values - x.mean(axis=0)).max() < allowed
    assert np.abs(run.C.values - (x - 0.25).T @ (x - 0.25) / 4).max() < allowed


@pytest.mark.parametrize(
    ("model", "point", "t_max", "dt"),
    [
        ("opinion", (-0.15, 0.6, 0.5), 300, 1.5),
        ("opinion", (0.6, 0.6, 0.5), 300, 1.5),
        ("opinion", (0.1, 0.7, 0.6), 300, 1.5),
        ("opinion", (-0.5, 0.4, 1), 100, 1),
        ("biased", (-0.3, 0.5, -0.5), 200, 1),
        ("lotka_volterra", (-1, 0.5, 0.3), 50, 0.2),
    ],
)
@pytest.mark.filterwarnings("ignore:With dt")
def test_long_times_approach_the_fixed_point(model, point, t_max, dt):
    run = dmft.evolve(*point, t_max=t_max, dt=dt, x0=LOPSIDED, seed=1, samples=8192, batches=4, model=model)
    end, fixed = run.isel(t=-1), dmft.solve(*point, model=model)
    assert (end.M, end.q, end.variance) == pytest.approx((fixed.m, fixed.q, fixed.variance), abs=0.005)
    assert float(run.chi[-20:].mean()) == pytest.approx(fixed.chi, abs=0.02)
    # The state has frozen, so C is singular.
    assert run.attrs["rank"] < run.sizes["t"] / 2


def test_response_is_the_effect_of_a_field_in_the_chaotic_phase():
    # C is even in the push, so to first order it moves M through G alone.
    model = dmft.Model(
        lower=0,
        upper=1,
        mobility="x*(1 - x)",
        field="push + 1/2 - x",
        output="x - 1/2",
        parameters={"push": 0},
    )
    common = {"t_max": 12, "seed": 1, "samples": 32768, "model": model}
    free = dmft.evolve(0, 2, 0.8, **common)
    pushed = dmft.evolve(0, 2, 0.8, parameters={"push": 0.05}, response=False, **common)
    np.testing.assert_allclose((pushed.M - 0.5) / 0.05, free.chi, atol=0.025)


@pytest.mark.parametrize(
    ("model", "point", "t_max"),
    [("opinion", (0.3, 2, 0.5), 20), ("biased", (0.1, 0.9, -0.5), 20), ("lotka_volterra", (-3, 1, 0.4), 4)],
)
def test_agrees_with_unmirrored_simulation(model, point, t_max):
    common = {"x0": LOPSIDED, "t_max": t_max, "model": model}
    run = dmft.evolve(*point, dt=t_max / 4, seed=1, samples=16384, response=False, **common)
    centre = 0 if model == "lotka_volterra" else 0.5
    trials = [
        sim.integrate(
            sim.couplings(600, *point, seed=seed), times=run.t.values, tol=1e-4, seed=seed, **common
        )
        for seed in range(24)
    ]
    x = np.array([trial.x.values for trial in trials])
    measured = {"M": x.mean(axis=2), "C": (x - centre) @ (x - centre).transpose(0, 2, 1) / 600}
    for name, values in measured.items():
        error = np.hypot(values.std(axis=0, ddof=1) / np.sqrt(len(values)), run[f"{name}_error"].values)
        assert error.max() < 0.01
        assert (np.abs(values.mean(axis=0) - run[name].values) < 4 * error).all()


def test_standard_errors_match_the_scatter_between_seeds():
    settings = {"t_max": 16, "dt": 1, "x0": LOPSIDED, "samples": 1024, "batches": 4}
    ends = [dmft.evolve(0.3, 1.5, 0.5, seed=seed, **settings).isel(t=-1, t_prime=8) for seed in range(40)]
    for name in ("M", "C", "G", "phi", "variance"):
        scatter = np.std([end[name] for end in ends], ddof=1)
        stated = np.sqrt(np.mean([end[f"{name}_error"] ** 2 for end in ends]))
        assert 0.7 < stated / scatter < 1.4


def test_default_samples_grow_until_the_errors_are_small():
    run = dmft.evolve(0.3, 2, 0.5, t_max=24, x0=LOPSIDED, seed=1, dt=4, response=False)
    assert run.attrs["samples"] > 8 * 4096
    assert max(run.M_error.max(), run.C_error.max()) <= 7.5e-4
