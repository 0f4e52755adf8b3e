"""What `evolve` returns, says and refuses."""

import re
import tracemalloc
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import xarray as xr

import dmft

POINT = (0.1, 0.7, 0.6)
QUICK = {"t_max": 10, "dt": 0.5, "x0": (0.5, 1), "seed": 1, "samples": 1024, "batches": 2}


def quick(*point, **changes):
    return dmft.evolve(*point or POINT, **QUICK | changes)


def set_free_memory(monkeypatch, free):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=free))


def test_observables_are_consistent():
    run = quick(0.3, 2, 0.5, cutoff=[1e-2, 1e-6], dt=0.25)
    np.testing.assert_allclose(run.q, np.diag(run.C))
    np.testing.assert_allclose(run.variance, run.q - (run.M - 0.5) ** 2, atol=1e-4)
    np.testing.assert_allclose(run.density.mean("x"), 1)
    np.testing.assert_allclose((run.x * run.density).mean("x"), run.M, atol=0.01)
    np.testing.assert_allclose(np.diag(run.G), 0.25 - run.q)
    assert not np.triu(run.G, 1).any()
    assert run.phi.sel(t=0, cutoff=1e-2) == pytest.approx(0.98, abs=0.002)
    assert run.phi.sel(t=10, cutoff=1e-2) < run.phi.sel(t=10, cutoff=1e-6)


def test_a_drawn_seed_repeats_the_run():
    first = quick(seed=None)
    xr.testing.assert_identical(first, quick(seed=first.attrs["seed"]))
    assert not first.M.equals(quick(seed=first.attrs["seed"] + 1).M)


def test_the_grid_and_the_response_leave_the_paths_alone():
    fine, coarse = quick(dt=0.1), quick(dt=5, response=False)
    assert "G" not in coarse
    assert fine.sel(t=0.3).t == 0.3
    xr.testing.assert_allclose(fine.C.sel(t=coarse.t, t_prime=coarse.t_prime), coarse.C, rtol=1e-12)


@pytest.mark.parametrize("x0", [None, (0.3, 0.7), [0.1, 0.9, 0.5], 0.5])
def test_a_symmetric_start_stays_symmetric_and_says_so(x0):
    with pytest.warns(UserWarning, match="finite population would drift"):
        run = quick(2, 0.5, 0.5, x0=x0, t_max=100, dt=10, response=False)
    assert run.attrs["symmetric"]
    assert (run.M == 0.5).all()
    np.testing.assert_array_equal(run.density, run.density[:, ::-1])


def test_a_slightly_lopsided_start_breaks_the_symmetry():
    assert quick(2, 0.5, 0.5, x0=(0.02, 1), t_max=100, dt=10, response=False).M[-1] > 0.95


def test_a_lopsided_mobility_moves_the_mean_of_a_symmetric_start():
    model = dmft.Model(lower=0, upper=1, mobility="x*(1 - x)*(1 + 4*x)", field="m - x", output="x - 1/2")
    run = quick(0, 0, 0, x0=(0, 1), model=model, response=False)
    assert not run.attrs["symmetric"]
    assert run.M[-1] < 0.45


def test_those_who_start_on_a_bound_stay_there():
    run = quick(x0=[0, 1, 1, 0.6])
    assert (run.phi == 0.25).all()
    assert np.isfinite(run.G).all()
    assert quick(x0=1).M.values.tolist() == [1] * 21


def test_a_model_with_only_an_upper_bound_mirrors_one_with_a_lower():
    mirror = dmft.Model(lower="-inf", upper=0, mobility="-x", field="-1 - x", output="x")
    common = {"t_max": 3, "dt": 0.1, "samples": 8192}
    up = quick(-1, 0.5, 0.5, model="lotka_volterra", **common)
    down = quick(-1, 0.5, 0.5, model=mirror, x0=(-1, -0.5), **common)
    np.testing.assert_allclose(down.M, -up.M, atol=1e-3)
    np.testing.assert_allclose(down.G, up.G, atol=0.02)
    np.testing.assert_allclose((down.x * down.density).sum("x") / down.density.sum("x"), down.M, atol=0.01)


def test_a_huge_start_is_forgotten_and_the_noise_is_not():
    common = {"t_max": 30, "model": "lotka_volterra", "response": False}
    end, fixed = (
        quick(-1, 0.4, 0, x0=1e15, **common).isel(t=-1),
        dmft.solve(-1, 0.4, 0, model=common["model"]),
    )
    assert end.variance == pytest.approx(fixed.variance, abs=0.002)


def test_the_units_of_x_do_not_matter():
    mobility = "(x - 1000)*(1100 - x)/10000"
    model = dmft.Model(lower=1000, upper=1100, mobility=mobility, field="m - x", output="x - 1050")
    plain, scaled = quick(), quick(model=model, x0=(1050, 1100))
    np.testing.assert_allclose(scaled.M, 1000 + 100 * plain.M, atol=0.05)
    np.testing.assert_allclose(scaled.G, plain.G, atol=2e-3)


def test_unbounded_growth_is_reported_at_the_right_time():
    # dx/dt = x (1 + x) from x = 1 diverges at t = log 2.
    with pytest.warns(UserWarning, match="Growth is unbounded"):
        run = quick(2, 0, 0, x0=1, t_max=1, dt=0.01, model="lotka_volterra", response=False)
    assert run.attrs["unbounded_at"] == 0.7
    assert run.M.sel(t=0.5) == pytest.approx(1 / (2 * np.exp(-0.5) - 1), rel=1e-3)
    assert (run.M.isnull() == (run.t >= 0.7)).all()


def test_a_step_too_coarse_for_the_response_is_reported():
    with pytest.warns(UserWarning, match="G is off by"):
        quick(t_max=40, dt=8)


def test_a_missed_target_is_reported(monkeypatch):
    monkeypatch.setattr("dmft._dynamics.evolve._MOST_WORK", 0)
    with pytest.warns(UserWarning, match="Set samples higher"):
        quick(3, 2, 0.5, x0=(0.001, 1), samples=None, response=False, t_max=20)


def test_too_few_paths_for_a_long_history_fail():
    with pytest.raises(dmft.ConvergenceError, match="Raise samples"):
        quick(0.3, 2, 0.5, t_max=100, samples=256)


def test_a_field_that_loses_its_value_fails():
    model = dmft.Model(lower=0, upper=1, mobility="x*(1 - x)", field="sqrt(m - 1/4) - 1 - x", output="x")
    with pytest.raises(dmft.ConvergenceError, match="field stays finite"):
        quick(0, 0.1, 0, model=model)
    with pytest.raises(dmft.InputError, match="another x0"):
        quick(0, 0.1, 0, model=model, x0=0.1)


@pytest.mark.parametrize("suffix", [".nc", ".json", ".csv"])
def test_a_result_survives_saving(tmp_path, suffix):
    run = quick(model="biased", parameters={"spread": 0.2})
    dmft.save(run, tmp_path / f"run{suffix}")
    loaded = dmft.load(tmp_path / f"run{suffix}")
    xr.testing.assert_equal(loaded, run)
    assert loaded.attrs["parameters"] == {"spread": 0.2}


@pytest.mark.parametrize(
    ("point", "changes", "message"),
    [
        ((0, 1, -1), {}, "gamma"),
        (((0, 1), 1, 0), {}, "mu cannot be a range"),
        ((0, 1e200, 0), {}, "overflows"),
        (POINT, {"t_max": 0}, "t_max must be positive"),
        (POINT, {"t_max": float("inf")}, "t_max must be a finite"),
        (POINT, {"dt": 11}, "dt must be from"),
        (POINT, {"dt": 1e-90}, "would fit"),
        (POINT, {"x0": (0.5, 1.5)}, "outside the model's bounds"),
        (POINT, {"x0": [0.5, float("nan")]}, "x0"),
        (POINT, {"x0": 1e200, "model": "lotka_volterra"}, "Change x0"),
        (POINT, {"x0": []}, "x0"),
        (POINT, {"samples": 10}, "samples must be"),
        (POINT, {"batches": 1}, "batches must be"),
        (POINT, {"cutoff": 0.6}, "cutoff must be"),
        (POINT, {"cutoff": []}, "cutoff has 0"),
        (POINT, {"tol": 1}, "tol must be"),
    ],
)
def test_bad_input_is_refused(point, changes, message):
    with pytest.raises(dmft.InputError, match=message):
        quick(*point, **changes)


def test_a_refusal_names_settings_that_fit(monkeypatch):
    set_free_memory(monkeypatch, 20e6)
    quick()
    with pytest.raises(dmft.InputError, match="GB are free") as refusal:
        quick(dt=1e-3, samples=10**6)
    dt, samples = re.search(r"dt=(\S+) with samples=(\d+)", str(refusal.value)).groups()
    tracemalloc.start()
    try:
        quick(dt=dt, samples=samples)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_a_thousand_steps_with_twenty_thousand_samples_are_accepted_in_two_gigabytes(monkeypatch):
    set_free_memory(monkeypatch, 2e9)
    assert quick(dt=0.01, samples=20_000, response=False).C.shape == (1001, 1001)
