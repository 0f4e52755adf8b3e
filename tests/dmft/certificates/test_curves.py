from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest

import dmft

WINDOW = {"mu": (-1, 1), "sigma": (0, 2), "gamma": 0.5}


@pytest.fixture(scope="module")
def half():
    (stretch,) = dmft.certify("half", **WINDOW)
    return stretch


@pytest.fixture(scope="module")
def short():
    (stretch,) = dmft.certify("half", mu=(-1, 1), sigma=(0.3, 0.5), gamma=0.5)
    return stretch


def covers(stretch, **point):
    return any(all(box[name][0] <= x <= box[name][1] for name, x in point.items()) for box in stretch.boxes)


def test_half_is_proved_through_its_fold_up_to_its_special_point(half):
    start, end = half.ends
    assert start.parameters["sigma"] < Fraction(1, 1000)
    assert end.boundary == "half_end"
    assert half.bounds["mu"][1] > 0.1799 > 0.16 > end.bounds["mu"][1]
    curve = dmft.trace("half", **WINDOW | {"sigma": (0.001, 2)})[0]
    assert all(
        covers(half, mu=mu, sigma=s) for mu, s in zip(curve.mu.values, curve.sigma.values, strict=True)
    )
    assert not covers(half, mu=0.17, sigma=0.8)
    for first, second in pairwise(half.boxes):
        assert all(first[name][0] < second[name][1] and second[name][0] < first[name][1] for name in first)


def test_it_says_where_it_stops_short_of_a_singular_end(half):
    place = f"sigma = {float(half.ends[0].parameters['sigma'])}"
    assert f"from {place} to half_end" in half.statement
    assert f"Beyond {place} the trace goes on towards the edge. That is not proved." in half.caveats


def test_the_instability_has_a_regular_and_a_singular_piece_at_the_end_of_consensus():
    straight, curved = dmft.certify("instability", mu=(-1, -0.333), sigma=(0, 2), gamma=0.5)
    assert "from the edge mu = -1 to consensus_end" in straight.statement
    assert 2 / 3 < curved.ends[0].bounds["sigma"][0] < 2 / 3 + 1e-4
    assert "on towards consensus_end" in curved.caveats[0]


def test_a_stretch_between_two_edges_is_whole(short):
    assert "from the edge sigma = 0.3 to the edge sigma = 0.5" in short.statement
    assert short.ends[1].decimals["mu"][0].startswith("0.143021672201585")
    assert not any("Beyond" in caveat for caveat in short.caveats)


def test_a_curve_of_another_model():
    (line,) = dmft.certify("divergence", mu=(-5, 1), sigma=(1, 2), gamma=0, model="lotka_volterra")
    assert covers(line, mu=-1, sigma=1.7815432956)
    assert covers(line, mu=0, sigma=2**0.5)


def rejects(stretch, reason, **changes):
    with pytest.raises(dmft.ConvergenceError, match=reason):
        replace(stretch, _chain=replace(stretch._chain, **changes)).check()


def test_a_shifted_box_is_rejected(short):
    centres = short._chain.centres.copy()
    centres[2, -2] += 2 * short._chain.radii[2, -2]
    rejects(short, "Boxes 2 and 3|box 3", centres=centres)


def test_a_box_too_wide_to_hold_only_one_arc_is_rejected(short):
    radii = short._chain.radii.copy()
    radii[-1, 0] = 30  # wide enough to take in the mirror image of the curve
    rejects(short, "holds one arc", radii=radii)


def test_a_gap_between_boxes_is_rejected(short):
    names = ("centres", "radii", "drivers", "joints")
    rejects(
        short, "share a solution", **{name: np.delete(getattr(short._chain, name), 2, 0) for name in names}
    )


def test_a_stretch_cannot_claim_an_end_that_its_boxes_do_not_reach(short, half):
    with pytest.raises(dmft.ConvergenceError, match="not within the box"):
        replace(short, ends=(short.ends[0], half.ends[1])).check()


def test_a_changed_parameter_is_rejected(short):
    with pytest.raises(dmft.ConvergenceError, match="other equations"):
        replace(short, parameters={**short.parameters, "gamma": Fraction("0.5001")}).check()
