"""Clipped states that oscillate: in every solver, against the general theory and a finite population."""

import numpy as np
import pytest

import dmft
from dmft._theories import registry, stability
from dmft._theories.clipped.linearised import can_oscillate
from tests.dmft.drawn.gaussians import clearances

UNEVEN = "x*(1 - x)*exp(12*x)"
OPINIONS = {"lower": 0, "upper": 1, "mobility": "x*(1 - x)", "field": "m - x", "output": "x - 1/2"}
SPECIES = {"lower": 0, "mobility": "x", "field": "1 - x", "output": "x"}
#: Of its pair of ordered states, the upper one can oscillate.
PAIRED = dmft.Model(**OPINIONS | {"mobility": UNEVEN})
#: It has the upper state alone, so that nothing rests where that oscillates.
TILTED = dmft.Model(**OPINIONS | {"mobility": UNEVEN, "field": "m + 0.02 - x"})
SWINGING, RESTING = (0.76, 1.5, -0.8), (1.1, 1.5, -0.8)


@pytest.mark.parametrize(
    ("keys", "can"),
    [
        (OPINIONS | {"bias": 0.1}, False),
        ({"lower": -2, "upper": 2, "mobility": "12 - 3*x^2", "field": "m - 3*x", "output": "x"}, False),
        (OPINIONS | {"mobility": "x*(1 - x)*exp((x - 1/2)^2)"}, True),
        (OPINIONS | {"field": "m + 0.1 - x"}, True),
        (SPECIES | {"field": "tanh(m) - x"}, False),
        (SPECIES | {"output": "x - 3"}, True),
        (SPECIES | {"mobility": "x*(1 + x)"}, True),
        (SPECIES | {"bias": 0.1}, True),
    ],
)
def test_only_two_forms_are_exempt(keys, can):
    assert can_oscillate(dmft.Model(**keys)) == can


@pytest.mark.parametrize("name", ["opinion", "biased", "lotka_volterra"])
def test_the_built_ins_do_not_list_the_boundary(name):
    with pytest.raises(dmft.InputError, match="has no boundary"):
        dmft.locate("oscillation", (0, 1), 1, -0.5, model=name)


def test_no_drawn_state_of_the_opinion_model_oscillates():
    assert (clearances("x*(1 - x)", 400) >= 0).all()
    assert (clearances(UNEVEN, 400) < 0).any(), "the survey would not notice"


def test_no_state_of_the_scale_free_form_oscillates():
    """The theorem, for a field that gives its states any slope in the mean."""
    theory = registry.theory_of(dmft.Model(**SPECIES | {"field": "3*m^2/(1 + m^2) - 0.1 - x"}))
    points = np.random.default_rng(0).uniform([-2, 0.1, -0.95], [0.9, 1.4, 1], (150, 3))
    points[:, 1] /= 1 + points[:, 2]
    found = theory.search.sweep(points, False)
    states = np.hstack([found.unknowns, points])[found.branch == 0].T
    assert states.shape[1] > 20
    assert (stability.modes(found.branches[0], states).clearance > 0).all()


def test_a_state_that_oscillates_gives_way_to_its_mirror_image():
    point = dmft.solve(0.369, 1, -0.5, model=PAIRED)
    low, centre, high = dmft.solutions(0.369, 1, -0.5, model=PAIRED)
    assert (low.stable, centre.stable, high.stable) == (True, False, False)
    assert (point.m, 1 - high.m) == pytest.approx((low.m, low.m), abs=1e-12)
    assert (point.stable, point.multiplicity, point.fluctuating) == (True, 1, True)


def test_an_uneven_mobility_breaks_the_mirror_in_any_family():
    rates = (f"(input - x - x^3)*{mobility}" for mobility in ("exp(x^2)", "exp(x)"))
    assert [dmft.Model(rate=rate, output="tanh(x)").symbolic.mirrored for rate in rates] == [True, False]


def test_the_late_state_does_not_name_an_oscillation():
    point, formal = dmft.solve(*SWINGING, model=TILTED), dmft.solve(*SWINGING, model=TILTED, formal=True)
    assert (point.phase, point.stable, point.multiplicity, point.fluctuating) == ("unstable", False, 0, True)
    assert np.isnan([point.m, point.phi_marginal]).all()
    assert (formal.m > 0.5, formal.stable) == (True, False)
    assert not dmft.solve(*SWINGING, model=TILTED, digits=20).stable
    with pytest.warns(UserWarning, match="no bounded late state"):
        assert np.isnan(dmft.late(*SWINGING, model=TILTED).m)


def test_a_state_that_cannot_be_tested_is_undetermined(monkeypatch):
    monkeypatch.setattr(stability, "_MOST_NODES", 0)
    with pytest.warns(UserWarning, match="tested at every frequency"):
        point = dmft.solve(*SWINGING, model=TILTED)
    assert (point.phase, point.stable) == ("undetermined", False)


@pytest.mark.parametrize(("model", "low"), [(PAIRED, 0.9), (TILTED, 0.6)], ids=["paired", "tilted"])
def test_the_general_theory_finds_the_same_modes(model, low, use_general_theory):
    grid = np.sort(np.random.default_rng(1).uniform(low, 1.05, 12)), 1.5, -0.8
    clipped, onsets = (
        dmft.scan(*grid, model=model),
        dmft.locate("oscillation", (0.5, 1.2), 1.5, -0.8, model=model),
    )
    use_general_theory()
    general = dmft.scan(*grid, model=model)
    assert general.delta0.isnull().all(), "the general theory was not used"
    assert set(clipped.fluctuating.values) == {True, False}
    for name in ("stable", "phase", "multiplicity", "fluctuating"):
        assert (general[name] == clipped[name]).all()
    np.testing.assert_allclose(general.m, clipped.m, atol=1e-10)
    last = np.flatnonzero(clipped.fluctuating)[-1]
    assert clipped.mu[last] < onsets[-1].mu < clipped.mu[last + 1]


@pytest.mark.filterwarnings("ignore:2 solutions are stable")
@pytest.mark.parametrize("point", [SWINGING, RESTING])
def test_a_finite_population_has_the_same_verdict(point):
    """The population is brought to rest with equal speeds, and then given its own."""
    (mu, sigma, gamma), size = point, 600
    even, odd = np.random.default_rng(0).standard_normal((2, size, size))
    noise = np.sqrt(1 + gamma) * (even + even.T) + np.sqrt(1 - gamma) * (odd - odd.T)
    field = (1 + mu) / size + sigma * noise / np.sqrt(4 * size) - np.eye(size)
    output = np.full(size, 0.2)
    for _ in range(4000):
        output = np.clip(output + 0.1 * (force := field @ output + 0.02), -0.5, 0.5)
    x, is_free = output + 0.5, abs(output) < 0.5
    assert abs(force[is_free]).max() < 1e-9
    jacobian = ((x * (1 - x) * np.exp(12 * x))[:, None] * field)[np.ix_(is_free, is_free)]
    leading = max(np.linalg.eigvals(jacobian), key=np.real)
    assert (leading.real < 0) == dmft.solve(*point, model=TILTED).stable == (point == RESTING)
    assert leading.real < 0 or abs(leading.imag) > 1


def test_the_instability_ends_on_the_oscillation():
    window = (1.15, 1.25), (2.06, 2.15), -0.5
    (swing,) = dmft.trace("oscillation", *window, model=PAIRED, points=5)
    lines = dmft.trace("instability", *window, model=PAIRED, points=5)
    (cut,) = (line for line in lines if line.attrs["start"] == "oscillation_end")
    assert swing.attrs["end"] == "oscillation_end"
    assert abs(cut.mu[0] - swing.mu[-1]) + abs(cut.sigma[0] - swing.sigma[-1]) < 1e-9
    mu, sigma = float(swing.mu[2]), float(swing.sigma[2])
    assert dmft.scan([mu - 1e-6, mu + 1e-6], sigma, -0.5, model=PAIRED).multiplicity.values.tolist() == [1, 2]


def test_the_late_state_names_no_oscillating_region():
    with pytest.warns(UserWarning, match="A state oscillates"):
        diagram = dmft.diagram((0.8, 1.5), (1.48, 1.52), -0.8, model=TILTED, points=20, late=True, seed=1)
    assert {"stable", "unstable"} <= set(diagram.phases)
    assert not diagram.bands
