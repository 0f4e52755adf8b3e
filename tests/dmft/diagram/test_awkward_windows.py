"""Diagrams with cusps, singular edges and curves that touch, nest or cross. None may fall back on a grid."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.stats import norm

import dmft

CASES = Path(__file__).parents[2] / "reference" / "cases"
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# At mu = 0 and gamma = 0, consensus ends where the factor of m is one.
SHAPES = dmft.Model(
    lower=-1,
    upper=1,
    mobility="1 - x^2",
    field="(1 + c + u*a^2 + v*b^2 + w*(a^2 + b^2)^2)*m - x",
    output="x",
    parameters=dict.fromkeys("abcuvw", 0),
)


def names(diagram):
    return sorted((curve.boundary, curve.start, curve.end) for curve in diagram.curves)


@pytest.mark.parametrize(
    ("shape", "a", "b", "pieces", "area"),
    [
        pytest.param((-1, 1, 1, 0), (-1, 1), (-1, 1), 1, math.pi, id="tangent to all edges"),
        pytest.param((-1, 1, 1, 0), (-2, 2), (1, 2), 0, 0, id="tangent from outside"),
        pytest.param((0.25, -1.25, -1.25, 1), (-1.3, 1.2), (-1.2, 1.4), 2, 0.75 * math.pi, id="nested"),
        pytest.param((0, 1, -1, 0), (-1, 1.3), (-1, 1), 2, 2, id="crossing"),
        pytest.param((0, -1, 1, 1), (-1.2, 1.3), (-0.8, 0.7), 1, 1, id="figure of eight"),
    ],
)
def test_curves_that_touch_nest_or_cross(shape, a, b, pieces, area):
    diagram = dmft.diagram(
        0, 0.3, 0, model=SHAPES, parameters=dict(zip("cuvw", shape, strict=True), a=a, b=b)
    )
    assert sum(curve.boundary == "consensus" for curve in diagram.curves) == pieces
    assert sum(each.area for each in diagram.phases.get("consensus", [])) == pytest.approx(area, rel=2e-3)


@pytest.mark.parametrize(("sigma", "spread"), [(0.2, 0.2), (0, 0)])
def test_a_cusp_with_both_folds(sigma, spread):
    def width_is_off(r):
        q = quad(lambda z: min(1, (r * z) ** 2) * norm.pdf(z), -12, 12, points=[-1 / r, 1 / r], epsabs=1e-14)
        return sigma**2 * q[0] + spread**2 - r**2

    # A small mean reproduces itself once beta times the share of moderates is one.
    phi = 2 * norm.cdf(1 / brentq(width_is_off, 0.1, 1, xtol=1e-15)) - 1 if spread else 1
    parameters = {"h": (-0.5, 0.5), "beta": (0.5, 2), "spread": spread}
    diagram = dmft.diagram(0, sigma, 0, model=CASES / "tilted.toml", parameters=parameters)
    assert [each for each in names(diagram) if each[0] == "fold"] == [
        ("fold", "cusp", "edge"),
        ("fold", "edge", "cusp"),
    ]
    cusp = diagram.points["cusp"]
    assert cusp.parameters["beta"] == pytest.approx(1 / phi, rel=1e-12)
    assert (cusp.parameters["h"], cusp.m) == (0, 0)
    assert len(diagram.multistable) == 1


@pytest.mark.parametrize(
    ("model", "shares"),
    [
        ("opinion", {"consensus": 1 / 3, "majority": 2 / 3}),
        ("lotka_volterra", {"unique_equilibrium": 2 / 3, "unbounded_growth": 1 / 3}),
    ],
)
def test_no_disorder(model, shares):
    assert dmft.diagram((-1, 2), 0, model=model).shares() == pytest.approx(shares)


def test_a_range_of_gamma_stops_short_of_minus_one():
    with pytest.warns(UserWarning, match="singular at gamma = -1"):
        diagram = dmft.diagram(-0.5, gamma=(-1, 1))
    (line,) = (curve for curve in diagram.curves if curve.boundary == "instability")
    np.testing.assert_allclose(line.sigma * (1 + line.gamma), 1, rtol=1e-13)


def test_the_instability_of_lotka_volterra_on_its_divergence():
    (line,) = dmft.trace("instability", 0, (0, 3), (0, 1), model="lotka_volterra")
    np.testing.assert_allclose(line.sigma * (1 + line.gamma), math.sqrt(2), rtol=1e-13)


def test_a_centre_that_is_a_bound():
    model = dmft.Model(lower=0, upper=1, mobility="x*(1 - x)", field="-x", output="x")
    diagram = dmft.diagram((-1, 2), (0, 2), 0.3, model=model)
    assert set(diagram.phases) == {"extinct", "stable", "split", "majority", "unstable"}
    corner = diagram.points["extinction_end"]
    assert (corner.mu, corner.sigma) == pytest.approx((0, math.sqrt(2) / 1.3), abs=1e-13)
    # Beside extinction every mean is nearly at rest, which is not a fold.
    assert "fold" not in {curve.boundary for curve in diagram.curves}


def test_a_mean_that_diverges_as_a_root():
    diagram = dmft.diagram((-3, 1.5), (0, 2), 0.3, model=CASES / "resource.toml")
    assert names(diagram) == [
        ("divergence", "edge", "instability_divergence"),
        ("divergence", "instability_divergence", "edge"),
        ("instability", "edge", "instability_divergence"),
        ("runaway_instability", "instability_divergence", "edge"),
    ]
    estimates = [curve.attrs["start"] for curve in diagram.curves if curve.attrs["estimate"]]
    assert estimates == ["instability_divergence"]


@pytest.mark.parametrize(
    ("model", "where"),
    [
        ("opinion", {"mu": -0.15}),
        ("biased", {"mu": -0.2, "gamma": 0.3, "parameters": {"spread": (0, 0.5)}}),
    ],
)
def test_ordered_states_that_fill_a_sliver_at_a_fixed_mu(model, where):
    diagram = dmft.diagram(model=model, **where)
    assert "stable_coexistence" in diagram.phases
    assert sum(curve.boundary == "instability" for curve in diagram.curves) == 2
