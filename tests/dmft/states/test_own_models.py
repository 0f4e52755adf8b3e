"""Models that a user might write. The right values come from an independent quadrature."""

from pathlib import Path

import mpmath
import numpy as np
import pytest

import dmft

CASES = Path(__file__).parents[2] / "reference" / "cases"


def case(name):
    return CASES / f"{name}.toml"


def spins(field, **keys):
    return dmft.Model(lower=-1, upper=1, mobility="1 - x^2", field=field, output="x", **keys)


def species(field, **keys):
    return dmft.Model(lower=0, upper="inf", mobility="x", field=field, output="x", **keys)


@pytest.mark.parametrize(
    ("name", "point", "m"),
    [
        ("sink", (-2, 1.45, 0.5), 0.0497805762878),
        ("root", (0, 0.4, 0.5), 1.70972076554),
        ("resource", (0, 0.4, 0.5), 1.04770687735),
        ("runaway", (-0.5, 0.4, 0.5), 0.220999012802),
    ],
)
def test_the_stable_state(name, point, m):
    (listed,) = (each for each in dmft.solutions(*point, model=case(name)) if each.stable)
    precise = dmft.solve(*point, model=case(name), digits=30)
    found = [listed.m, dmft.solve(*point, model=case(name)).m, float(precise.m)]
    assert found == pytest.approx([m] * 3, rel=1e-11)


def test_a_mean_at_rest_is_unstable_and_not_unbounded():
    point = dmft.solve(-4, 1.5, 0, model=case("facilitation"), formal=True)
    assert (point.phase, point.m) == ("unstable", pytest.approx(0.265041572326, rel=1e-11))


def test_a_field_that_overflows_is_unbounded():
    assert set(dmft.scan(0, [0.9, 1, 1.05], 0.3, model=case("runaway")).phase.values) == {"unbounded"}
    # Past the instability of the diverging shape, the formal solution's runaway proves nothing.
    assert set(dmft.scan(-2.9, [1.7, 1.75, 1.8], 0.3, model=case("runaway")).phase.values) == {"unstable"}


def test_a_narrow_bump_breaks_the_mirror_symmetry():
    stable = [each.m for each in dmft.solutions(0, 0.05, 0, model=case("bump")) if each.stable]
    assert stable == pytest.approx([-0.7911, 0], abs=5e-5)


@pytest.mark.parametrize(
    ("name", "mu", "parameters", "sigma"),
    [
        ("tilted", -1.5, {}, 0.744096666437),
        ("tilted", -1.5, {"h": 1e-9}, 0.744096666437),
        ("capped", -1, {}, 1.01805547549),
    ],
)
def test_the_instability(name, mu, parameters, sigma):
    (point,) = dmft.locate("instability", mu, (0, 2), 0.5, model=case(name), parameters=parameters)
    assert point.sigma == pytest.approx(sigma, rel=1e-11)


def test_a_tilt_of_zero_is_the_symmetric_model():
    level = spins("tanh(m/2) - x", bias="1/5")
    grid = np.linspace(-1, 1.5, 6), [0.3, 0.9], 0.5
    tilted, expected = dmft.scan(*grid, model=case("tilted")), dmft.scan(*grid, model=level)
    assert tilted.phase.values.tolist() == expected.phase.values.tolist()
    (line,), (same,) = (dmft.locate("ordering", (0, 1), 0.3, 0.5, model=m) for m in (case("tilted"), level))
    assert line.mu == pytest.approx(same.mu, rel=1e-14)
    nearly = dmft.scan(*grid, model=case("tilted"), parameters={"h": 1e-9})
    np.testing.assert_allclose(nearly.m, expected.m, atol=1e-7)


@pytest.mark.parametrize(
    ("drive", "steeper_slope"),
    [("-min(1/3, 2*m)", -2), ("abs(m)/4", 0.25), ("min(max(m, -0.2), 0.3)/2", 0.5), ("max(m - 0.5, 0)", 0)],
)
def test_the_steeper_side_of_a_kink_ends_consensus(drive, steeper_slope):
    (point,) = dmft.locate("consensus", (-5, 5), 0.5, 0, model=spins(f"{drive} - x"))
    assert point.mu == pytest.approx(1 - steeper_slope, abs=1e-14)


def test_a_root_that_is_no_state_does_not_stop_the_search():
    model = spins("0.6*m + b*abs(m) + h - x", parameters={"b": 0, "h": 0.1})
    assert dmft.locate("instability", -2.984, 1.068, -0.883, model=model, parameters={"h": (-0.3, 0.3)}) == []


def test_no_share_exceeds_one():
    result = dmft.scan(np.linspace(-3, 1, 9), np.linspace(0, 2, 11), [-0.8, 0.5], model=case("facilitation"))
    shares = result[["phi", "phi0", "phi1", "phi_marginal"]].to_dataarray()
    assert result.phi_marginal.count() > 0
    assert 0 <= shares.min() <= shares.max() <= 1


def test_a_population_that_has_died_out_is_called_extinct():
    point = dmft.solve(0, 0.5, 0, model=species("-1/2 - x"))
    assert (point.phase, point.m, point.phi, point.phi0) == ("extinct", 0, 0, 1)


def test_a_centre_that_is_a_bound_and_exerts_no_force():
    # The last survivors have the shape of a diverging community, so the line is that of Lotka-Volterra.
    (line,) = dmft.locate("extinction", (0, 2), 0.7, 0.3, model=species("-x"), digits=25)
    (same,) = dmft.locate("divergence", (0, 2), 0.7, 0.3, model="lotka_volterra", digits=25)
    assert mpmath.almosteq(line.mu, same.mu, 1e-23)
    phases = dmft.scan([float(line.mu) - 0.01, float(line.mu) + 0.01], 0.7, 0.3, model=species("-x")).phase
    assert phases.values.tolist() == ["extinct", "unbounded"]


def test_a_scan_too_large_for_memory_is_refused_before_it_starts():
    axis = np.linspace(0, 1, 20_000)
    with pytest.raises(dmft.InputError, match=r"8,000,000,000,000 points|at most"):
        dmft.scan(axis, axis, axis)


@pytest.mark.parametrize(
    ("drive", "sigma", "m", "mu"),
    [
        # With little noise nobody is at a bound, and the mean rests where u(m) + mu m = m.
        ("max(-1/3, min(1/3, 12*m*abs(m)))", 0, 1 / 6, -1),
        ("0.1 + 2*min(m, 0.2)", 0.05, None, None),
        ("-0.1 + 2*min(m, 0.2)", 0.05, 0.2, -0.5),
        ("-0.1 + 2*min(m, 0.2)", 0, 0.2, -0.5),
        ("(1 + sign(m - 0.4))/4", 0.05, 0.4, -0.25),
    ],
)
def test_a_fold_at_a_kink_or_a_jump(drive, sigma, m, mu):
    folds = dmft.locate("fold", (-1.4, -0.1), sigma, 0, model=spins(f"{drive} - x"))
    expected = [] if m is None else [pytest.approx((m, mu), abs=1e-13)]
    assert [(each.m, each.mu) for each in folds if each.m > 0] == expected


@pytest.mark.parametrize(("b", "p", "shift"), [(0.3, 0.5, 0), (0.3, 1, -0.3), (-0.3, 2, None), (0, 2, 0)])
def test_a_power_decides_where_the_mean_diverges(b, p, shift):
    model = species("1 + b*m^p + tanh(p*m) - x", parameters={"b": b, "p": p})
    (linear,) = dmft.locate("divergence", (-1, 2), 0.7, 0.3, model="lotka_volterra")
    expected = [] if shift is None else [pytest.approx(linear.mu + shift, abs=1e-14)]
    assert [each.mu for each in dmft.locate("divergence", (-1, 2), 0.7, 0.3, model=model)] == expected


def test_a_range_of_means_that_are_all_at_rest_is_no_fold():
    model = spins("b*max(-1/3, min(1/3, 2*m)) - 1.714*x", bias="1e-6", parameters={"b": 0.7})
    folds = dmft.locate("fold", -1.904, 0.154, 1, model=model, parameters={"b": (-2, 2)})
    assert all(abs(each.m) == pytest.approx(1 / 6) for each in folds)


def test_a_population_that_only_a_faint_bias_sustains():
    point = dmft.solve(0.869, 1, 0, model=species("-1.392*x", bias="1e-6"))
    assert (point.phase, point.m) == ("stable", pytest.approx(6.10160801e-7, rel=1e-8))
