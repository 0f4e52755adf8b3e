import math
import warnings
from contextlib import suppress
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dmft
from dmft._boundaries import whole_window
from dmft._states.window import read_window

pytestmark = pytest.mark.filterwarnings("ignore:.*solutions are stable")
BISTABLE = dmft.Model(lower=0, upper=1, mobility="x*(1 - x)", field="m + 0.05 - x", output="x - 1/2")


def survey(mu, sigma, gamma, *, model="opinion", parameters=None, digits=None, points=200):
    return whole_window.all_boundaries(
        read_window(model, mu, sigma, gamma, parameters, free=2), points, digits
    )


def ends(curves):
    return [(curve.attrs["start"], curve.attrs["end"]) for curve in curves]


@st.composite
def windows(draw):
    """Draw a window of any plane, and a line across it."""
    window = {}
    for name, (low, high) in {"mu": (-100, 100), "sigma": (0, 200), "gamma": (-90, 100)}.items():
        start = draw(st.just(low) | st.integers(low, high - 20))
        window[name] = (start / 100, draw(st.just(high) | st.integers(start + 20, high)) / 100)
    fixed, across, along = draw(st.permutations(list(window)))

    def inside(name):
        return window[name][0] + draw(st.integers(1, 96)) / 97 * (window[name][1] - window[name][0])

    window[fixed] = inside(fixed)
    return window, across, inside(across), along


@settings(max_examples=30)
@given(windows(), st.sampled_from(["opinion", "opinion", "opinion", "biased", "lotka_volterra"]))
def test_the_phase_changes_across_every_curve_and_nowhere_else(drawn, model):
    window, across, place, along = drawn
    line, (low, high) = window | {across: place}, window[along]
    curves, _ = survey(**window, model=model, points=400)
    traced, located = [], []
    for curve in curves:
        x, offset = curve[along].values, curve[across].values - place
        for k in np.flatnonzero(offset[:-1] * offset[1:] < 0):
            traced.append(x[k] + (x[k + 1] - x[k]) * offset[k] / (offset[k] - offset[k + 1]))
    for name in {curve.attrs["boundary"] for curve in curves}:
        located += [(name, point) for point in dmft.locate(name, **line, model=model)]
    assert sorted(traced) == pytest.approx(sorted(getattr(point, along) for _, point in located), abs=2e-3)

    # The estimated lines name no phase, and the late ones do.
    located = [
        getattr(point, along)
        for name, point in located
        if name != "polarisation" and (name != "divergence" or point.sigma * (1 + point.gamma) < math.sqrt(2))
    ]
    late = "late_divergence" if model == "lotka_volterra" else "late_half"
    with suppress(dmft.ConvergenceError), warnings.catch_warnings(action="ignore"):
        located += [getattr(point, along) for point in dmft.locate(late, **line, model=model)]
    grid = np.linspace(low, high, 201)[1:]
    phases = dmft.scan(**line | {along: grid}, model=model).phase.values
    is_divided = phases != "unstable"  # where the late lines' table ends, no boundary runs
    for k in np.flatnonzero((phases[1:] != phases[:-1]) & is_divided[1:] & is_divided[:-1]):
        assert any(grid[k] <= crossing <= grid[k + 1] for crossing in located)
    for crossing in located:
        if low + 1e-9 < crossing < high - 1e-9:
            sides = dmft.scan(**line | {along: [crossing - 1e-9, crossing + 1e-9]}, model=model).phase.values
            assert sides[0] != sides[1]


def test_each_curve_says_why_it_ends():
    window = {"mu": (-1, 3), "sigma": (0, 2), "gamma": 0.5}
    assert ends(dmft.trace("consensus", **window)) == [("edge", "consensus_end")]
    assert ends(dmft.trace("instability", **window)) == [("edge", "consensus_end"), ("consensus_end", "edge")]
    assert ends(dmft.trace("half", **window)) == [("edge", "half_end")]
    assert ends(dmft.trace("majority", **window)) == [("edge", "majority_end")]
    (estimate,) = dmft.trace("polarisation", **window)
    assert ends([estimate]) == [("edge", "half_end")]
    assert estimate.attrs["estimate"]
    assert dmft.trace("half", mu=(1, 2), sigma=(0, 2), gamma=0.5) == []


@pytest.mark.parametrize(
    "window",
    [((-1, 1), (0, 2), 0.5), ((-1, 1), 0.8, (-0.5, 1)), (-0.2, (0, 2), (-0.5, 1)), (0.2, (0, 2), (-0.5, 1))],
)
def test_traced_lines_obey_their_closed_forms(window):
    (line,) = dmft.trace("consensus", *window)
    assert line.mu.values == pytest.approx(
        (np.sqrt(1 - 4 * line.gamma * line.sigma**2).values - 1) / 2, abs=1e-13
    )
    for line in dmft.trace("instability", *window):
        assert abs(line.phi * (line.sigma * (1 + line.gamma)) ** 2 - 1).max(skipna=False) < 1e-12
    (line,) = dmft.trace("polarisation", *window)
    assert abs(line.sigma * (1 + line.gamma) - math.sqrt(2)).max(skipna=False) < 1e-14


@pytest.mark.parametrize("name", ["instability", "half", "majority"])
def test_every_traced_point_is_accurate_and_evenly_spaced(name):
    rough, fine = (
        dmft.trace(name, (-1, 3), (0, 2), 0.5, points=30, digits=digits)[-1] for digits in (None, 40)
    )
    for field in ("mu", "sigma", "m", "phi", "variance"):
        assert rough[field].values == pytest.approx(fine[field].values.astype(float), rel=1e-11, abs=1e-13)
    steps = np.hypot(np.diff(rough.mu) / 4, np.diff(rough.sigma) / 2)
    assert steps.max() < 1.03 * steps.min()
    (check,) = dmft.locate(name, (-1, 3), fine.sigma.values[11], 0.5, digits=60)
    assert abs(check.mu - fine.mu.values[11]) < 1e-40


def test_half_starts_at_the_origin_with_its_limiting_state():
    start = dmft.trace("half", (-1, 1), (0, 2), 0.5)[0].isel(point=0)
    assert [start[name].item() for name in ("mu", "sigma", "m", "phi", "phi0", "delta1")] == [
        0,
        0,
        1,
        0.5,
        0,
        math.inf,
    ]


def test_half_is_crossed_twice_where_it_folds():
    assert [round(point.phi, 14) for point in dmft.locate("half", 0.17, (0, 2), 0.5)] == [0.5, 0.5]
    assert ends(dmft.trace("half", (0.1, 0.17), (0, 2), 0.5)) == [("edge", "edge"), ("edge", "half_end")]
    top = dmft.trace("half", (0.18, 0.19), (0, 2), 0.5, points=4001)[0].mu.max().item()
    assert len(dmft.locate("half", top - 1e-10, (0, 2), 0.5)) == 2
    assert dmft.locate("half", top + 1e-8, (0, 2), 0.5) == []


@pytest.mark.parametrize("gap", ["1e-6", "1e-9", "1e-25"])
def test_locate_beside_the_junction(gap):
    sigma = Fraction(2, 3) + Fraction(gap)
    (point,) = dmft.locate("instability", (-1, 1), sigma, 0.5, digits=50)
    assert 0 < point.mu + mpmath.fdiv(1, 3, dps=60) < 3 * float(gap)
    (back,) = dmft.locate("instability", point.mu, (0, 2), 0.5, digits=40)
    assert abs(back.sigma - point.sigma) < 1e-40


@pytest.mark.parametrize("mu", ["1e-5", "1e-9", "1e-30"])
def test_locate_at_tiny_sigma(mu):
    (point,) = dmft.locate("majority", mu, (0, 2), 0.5)
    assert point.sigma == pytest.approx(float(mu) * math.sqrt(2 * math.pi), rel=1e-4)


@pytest.mark.parametrize(
    "line",
    [
        ("consensus", (-1, 2), 0.5, 1),
        ("consensus", -0.5, (0, 1.1), 1),
        ("instability", -0.5, 0.5, (0, 1)),
        ("instability", -0.5, (0, 2), 1),
    ],
)
def test_locate_at_the_very_end_of_a_line(line):
    (point,) = dmft.locate(*line)
    assert (point.mu, point.sigma, point.gamma) == (-0.5, 0.5, 1)


def test_the_ends_of_a_range_count_exactly():
    assert len(dmft.locate("consensus", (-0.2, 0), 0.4, 1)) == 1
    assert dmft.locate("consensus", ("-0.1999999999999999999999", 0), 0.4, 1) == []
    assert [point.sigma for point in dmft.locate("consensus", 0, (0, 1), 0.5)] == [0]
    assert [point.mu for point in dmft.locate("half", (-1, 1), 0, 0.5)] == [0]


def test_a_zoom_on_the_split_phase():
    curves, _ = survey((0.14302, 0.14303), (0.49999, 0.50001), 0.5)
    assert [curve.attrs["boundary"] for curve in curves] == ["half", "majority"]


def test_the_fold_of_the_opinion_model():
    (fold,), (line,) = (dmft.locate(name, (0, 1), 1, -0.9) for name in ("fold", "consensus"))
    assert line.mu - fold.mu == pytest.approx(8.8e-5, abs=1e-6)
    assert dmft.locate("fold", (-1, 1), 0.5, 0.5) == []


def test_a_pitchfork_is_not_taken_for_a_fold():
    assert dmft.locate("fold", (-2, 2), 1.29, -0.56, model="biased", digits=25) == []


def test_folds_bound_the_region_with_two_stable_states():
    (curve,) = dmft.trace("fold", (0, 1), (0.1, 0.5), 0.5, model=BISTABLE, points=5)
    for mu, sigma in zip(curve.mu.values, curve.sigma.values, strict=True):
        counts = dmft.scan([mu - 1e-8, mu + 1e-8], sigma, 0.5, model=BISTABLE).multiplicity
        assert counts.values.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("condition", "name", "value"),
    [("phi = 0.9", "phi", 0.9), ("m == 0.55", "m", 0.55), ("phi = 1e-40", "phi", 1e-40)],
)
def test_a_users_condition(condition, name, value):
    (point,) = dmft.locate(condition, (-1, 10), 0.5, 0.5, digits=80)
    assert float(getattr(dmft.solve(point.mu, 0.5, 0.5), name)) == pytest.approx(value, rel=1e-9)
    (curve,) = dmft.trace(condition, (-1, 10), (0.4, 0.5), 0.5, points=5)
    assert curve[name].values == pytest.approx(value, rel=1e-10)


def test_the_most_diverse_population():
    (best,) = dmft.locate("max variance", (-1, 1), 0.5, 0.5)
    grid = dmft.scan(np.linspace(-0.14, 1, 1141), 0.5, 0.5).variance
    assert best.mu == pytest.approx(grid.idxmax().item(), abs=1e-3)
    assert 0 <= best.variance - grid.max() < 1e-6
    assert dmft.locate("min variance", (-1, 1), 0.5, 0.5) == []
    (ridge,) = dmft.trace("max variance", (-1, 1), (0.3, 0.5), 0.5)
    assert ridge.mu.values[-1] == pytest.approx(best.mu, abs=1e-12)


def test_users_curves_across_the_whole_diagram():
    window = {"mu": (-1, 3), "sigma": (0, 2), "gamma": 0.5}
    assert ends(dmft.trace("max variance", **window)) == [("edge", "condition_end")]
    in_consensus, ordered = dmft.trace("chi = 1.2", **window)
    assert "condition_consensus" in ends([in_consensus])[0]
    assert "condition_consensus" in ends([ordered])[0]
    assert ordered.chi.values == pytest.approx(1.2, abs=1e-11)


@pytest.mark.parametrize(("mu", "count"), [("0.15733893220235711", 2), ("0.15733893220235709", 1)])
def test_a_crossing_just_short_of_the_end_of_half(mu, count):
    assert len(dmft.locate("half", mu, (0, 2), 0.5)) == count


def test_ordering_is_where_the_susceptibility_of_the_mean_diverges():
    (curve,) = dmft.trace("ordering", (-1, 1), 0.5, 0.5, model="biased", parameters={"spread": (0, 1)})
    assert abs((1 + curve.mu) * curve.chi - 1).max(skipna=False) < 1e-12
    assert (curve.spread[0], curve.mu[0]) == (0, pytest.approx((math.sqrt(0.5) - 1) / 2))


def test_both_branches_of_an_instability_that_meets_consensus_in_a_lopsided_model():
    model = dmft.Model(lower="-inf", upper=1, mobility="1 - x", field="m/2 - x", output="x")
    curves = dmft.trace("instability", (-1, 1.28), 1.771, (-0.5, 1), model=model)
    assert all("consensus_end" in pair for pair in ends(curves))
    for curve in curves:
        assert abs(curve.phi * (curve.sigma * (1 + curve.gamma)) ** 2 - 1).max(skipna=False) < 1e-10
    assert len(curves) >= 2


def test_a_fold_that_merges_with_the_divergence():
    model = dmft.Model(lower="-inf", upper=1, mobility="1 - x", field="m/2 - x", output="x")
    for curve in dmft.trace("fold", (0.09, 0.46), 0.401, (-0.5, 1), model=model, points=20):
        middle = curve.isel(point=10)
        found = dmft.locate("fold", (0, 1), 0.401, middle.gamma.item(), model=model)
        assert min(abs(point.mu - middle.mu.item()) for point in found) < 1e-12
    assert "unresolved" in ends([curve])[0]


def test_a_window_with_a_corner_free_of_all_noise():
    _, points = survey(0.5, (0, 2), 0.5, model="biased", parameters={"spread": (0, 1)})
    assert set(points) == {"ordering_end", "half_ordering", "majority_end"}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dmft.trace("instabilty", (0, 1), (0, 1), 0), "instability"),
        (lambda: dmft.trace("half", (0, 1), 1, 0), "Exactly two"),
        (lambda: dmft.locate("half", (0, 1), (0, 1), 0), "Exactly one"),
        (lambda: dmft.trace("half", (0, 1e-9), (0, 1), 0), "too narrow"),
        (lambda: dmft.trace("half", (0, 1), (0, 1), 0, points=1), "points"),
        (lambda: dmft.locate("instability", (-1, 1), "2/3", 0.5), "runs along"),
        (lambda: dmft.locate("consensus", 0, (0, 2), 0), "runs along"),
        (lambda: dmft.locate("mu = 1", (0, 2), 1, 0), "no order parameter"),
        (lambda: dmft.locate("psi = 1", (0, 2), 1, 0), "psi"),
        (lambda: dmft.locate("divergence", (0, 2), 1, 0), "no boundary"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(dmft.InputError, match=message):
        call()


def test_a_tail_that_underflows_is_no_extremum():
    assert dmft.locate("max variance", 0.1, (0, 3), 0.5) == []
