"""Files that an earlier version wrote must keep loading. Those in saved/ are never written again."""

import shutil
from pathlib import Path

import mpmath
import numpy as np
import pytest

import dmft
import sim

SAVED = Path(__file__).with_name("saved")
SUFFIXES = [".csv", ".json", ".nc"]


@pytest.fixture(params=SUFFIXES)
def saved(request):
    return lambda name: dmft.load(SAVED / f"{name}{request.param}")


def test_a_precise_point(saved):
    point = saved("point")
    assert mpmath.nstr(point.m, 30) == "0.722431500235279434445881793432"
    assert (point.phase, point.stable, point.digits, point.model.field) == (
        "stable_coexistence",
        True,
        30,
        "m - x",
    )


def test_a_scan(saved):
    scan = saved("scan")
    assert scan.phase.values.tolist() == [["consensus", "polarisation"], ["majority", "polarisation"]]
    assert scan.m.sel(mu=0.6, sigma=0.5) == pytest.approx(0.985000467552127, abs=1e-14)


def test_curves(saved):
    (curve,) = saved("curves")
    assert (curve.boundary, curve.end, curve.axes) == ("consensus", "consensus_end", ("mu", "sigma"))
    assert (curve.mu * (1 + curve.mu)).values == pytest.approx(-0.5 * curve.sigma.values**2, abs=1e-14)


def test_a_diagram(saved):
    diagram = saved("diagram")
    assert diagram.shares() == pytest.approx({"consensus": 2 / 3, "dynamic_coexistence": 1 / 3})


def test_the_theory_in_time(saved):
    result = saved("evolve")
    assert result.M.values == pytest.approx([0.74996948, 0.75350897, 0.75686011], abs=1e-8)
    assert (result.G.dims, result.density.dims, result.seed) == (("t", "t_prime"), ("t", "x"), 1)
    assert result.G.sel(t=0, t_prime=0.5) == 0 < result.G.sel(t=0.5, t_prime=0)


def test_a_run(saved):
    run = saved("run")
    assert run.x.sel(t=1).values == pytest.approx([0.62720478, 0.71291481, 0.79023788], abs=1e-8)
    assert (run.x0, run.outcome) == ([0.6, 0.7, 0.8], "finished")


def test_a_state(saved):
    state = saved("state")
    assert (type(state), state.seed, state.bias.shape) == (sim.State, 1, (6,))
    assert (state.m, state.chi) == pytest.approx((0.6586330783782, 1.0708196572943), abs=1e-12)
    assert (state.x.mean(), state.x.var()) == pytest.approx((state.m, state.variance), abs=1e-15)


def test_an_ensemble(saved):
    trials = saved("ensemble")
    np.testing.assert_allclose(trials.m, [[0.85790315, 0.96536532], [0.973781, 0.95524327]], atol=1e-8)
    assert trials.mirrored.values.tolist() == [[False, True], [True, False]]
    assert trials["seed"].sel(mu=0.3, trial=0).item() == 2748569939288449


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_finished_ensemble_is_recognised_by_the_call_that_made_it(tmp_path, suffix):
    out = shutil.copy(SAVED / f"ensemble{suffix}", tmp_path)
    assert sim.ensemble([0.3, 0.6], 0.8, 0.5, n=20, trials=2, out=out).identical(dmft.load(out))


def test_a_certificate_of_a_point_is_proved_again(saved):
    (proof,) = saved("certificate")
    assert proof.decimals["mu"] == ("-0.09468382946841847988881", "-0.0946838294684184798888")
    proof.check()


def test_a_certificate_of_a_curve_is_proved_again(saved):
    (proof,) = saved("stretch")
    assert (len(proof.boxes), proof.ends[0].decimals["mu"]) == (14, ("-0.005025254", "-0.005025253"))
    proof.check()


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_points_of_several_models_share_a_file_that_needs_no_model_file(tmp_path, suffix):
    model_file = tmp_path / "mine.toml"
    model_file.write_text(
        (Path(dmft.__file__).parent / "_model/builtin/biased.toml").read_text().replace("biased", "mine")
    )
    points = [
        dmft.solve(0, 1.5, 0.5),
        dmft.solve(-0.5, 0.5, 0.5),
        dmft.solve("1/3", 0.5, 0.5, model=model_file, parameters={"spread": 0.3}, digits=40),
    ]
    dmft.save(points, tmp_path / f"points{suffix}")
    model_file.unlink()
    loaded = dmft.load(tmp_path / f"points{suffix}")
    assert repr(loaded) == repr(points)
    assert (loaded[2].model, loaded[2].density(0.7)) == (points[2].model, points[2].density(0.7))


def test_a_late_diagram():
    diagram = dmft.load(SAVED / "late_diagram.json")  # thinned to a few points
    assert (diagram.seed, set(diagram.bands)) == (1, {"late_half", "late_ordering"})
    assert diagram.shares()["ordered_polarisation"] == pytest.approx(0.073, abs=0.005)
    assert diagram.curves[0]["sigma"][0].item() == pytest.approx(0.896, abs=0.001)
    assert diagram.curves[0]["sigma_error"][0].item() == pytest.approx(0.002, abs=0.001)


def test_what_a_file_does_not_say_is_not_made_up(saved, tmp_path):
    dmft.save(saved("point"), tmp_path / "again.csv")
    for point in (saved("point"), dmft.load(tmp_path / "again.csv")):
        assert (point.fluctuating, point.borderline, point.quantities["m"]) == (None, None, point.m)
