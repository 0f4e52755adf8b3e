"""A theory that the solvers have never seen gets all that they offer: the Curie–Weiss magnet."""

from dataclasses import replace
from fractions import Fraction
from types import MappingProxyType

import mpmath
import numpy as np
import pytest
import shapely
import sympy
from flint import arb

import dmft
from dmft._certificates.checking import _is_unfolded
from dmft._certificates.equations import BoxEquations
from dmft._theories import registry
from dmft._theories.base import LONGITUDINAL

MAGNET = dmft.Model(name="magnet", parameters={"h": 0})


class Magnetised(dmft.Branch):
    """m = tanh(μm + h). The couplings have no disorder, so no fluctuation grows."""

    def formulate(self):
        mu, h, m = self.theory.symbols["mu"], self.theory.symbols["h"], sympy.Symbol("m", real=True)
        equation = m - sympy.tanh(mu * m + h)
        quantities = {"m": m, "q": m**2, "replicon": 1, "longitudinal": equation.diff(m)}
        return dmft.Formulation([m], [equation], quantities)

    def starts(self, parameters):
        at, grid = self.theory.named(parameters), np.linspace(-1.01, 1, 2001)
        return [(m, 0.0) for m in grid[:-1][np.diff(grid > np.tanh(at["mu"] * grid + at["h"]))]]


class CurieWeiss(dmft.Theory):
    branch_types = (Magnetised,)
    assumes = MappingProxyType({"sigma": 0, "gamma": 0})

    @staticmethod
    def covers(model):
        return model == MAGNET


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setattr(registry, "_registered", [CurieWeiss])


def where(mu, h):
    return {"mu": mu, "parameters": {"h": h}, "model": MAGNET}


def spinodal(mu):
    """The size of the field at which the state that opposes it vanishes."""
    return np.sqrt(mu * (mu - 1)) - np.arccosh(np.sqrt(mu))


def test_solutions():
    # At this coupling, m = tanh(μm) holds for m = 3/5, since atanh(3/5) = ln 2.
    down, middle, up = dmft.solutions(**where(np.log(2) / 0.6, 0))
    assert [down.m, middle.m, up.m] == pytest.approx([-0.6, 0, 0.6], abs=1e-14)
    assert [down.stable, middle.stable, up.stable] == [True, False, True]
    assert dmft.solve(**where(0.5, np.log(2) - 0.3)).m == pytest.approx(0.6, abs=1e-14)


def test_two_folds_meet_in_a_cusp():
    lower, upper = sorted(dmft.trace("fold", **where((0, 3), (-1, 1))), key=lambda fold: fold.h[0])
    assert (lower.h[0], lower.end, upper.start, upper.h[-1]) == (-1, "cusp", "cusp", 1)
    assert [upper.mu[0], upper.h[0], upper.m[0]] == pytest.approx([1, 0, 0], abs=1e-14)
    for fold in (lower, upper):
        np.testing.assert_allclose(abs(fold.h), spinodal(np.maximum(fold.mu, 1)), atol=1e-12)
        np.testing.assert_allclose(fold.q, 1 - 1 / fold.mu, atol=1e-12)


def test_the_diagram_has_two_stable_states_within_the_fold():
    diagram = dmft.diagram(**where((0, 2), (-1, 1)))
    (wedge,) = diagram.multistable
    assert shapely.union_all(diagram.phases["stable"]).area == pytest.approx(4)
    assert wedge.area == pytest.approx(2 * mpmath.quad(lambda mu: spinodal(float(mu)), [1, 2]), rel=1e-3)


def test_certificates():
    _, crossing = dmft.certify("fold", **where(2, (-1, 1)), digits=40)
    with mpmath.workdps(60):
        assert crossing.bounds["h"][0] < mpmath.sqrt(2) - mpmath.asinh(1) < crossing.bounds["h"][1]
    low, high = map(Fraction, crossing.decimals["m"])
    assert high**2 < Fraction(1, 2) < low**2 < high**2 + Fraction(1, 10**40)
    with pytest.raises(dmft.ConvergenceError, match="not within"):
        replace(crossing, parameters={**crossing.parameters, "mu": 2 + Fraction(1, 10**35)}).check()

    assert [state.phase for state in dmft.certify(**where(2, 0.1))] == ["stable", "stable"]
    (stretch,) = dmft.certify("fold", **where((1.5, 2), (0, 1)))
    assert "from the edge mu = 1.5 to the edge mu = 2" in stretch.statement
    assert any(
        box["mu"][0] < 1.7 < box["mu"][1] and box["h"][0] < spinodal(1.7) < box["h"][1]
        for box in stretch.boxes
    )


def test_the_cusp_is_proved_to_be_the_curie_point():
    (cusp,) = dmft.certify("cusp", **where((0, 1.1), (-0.1, 0.1)), digits=30)
    for name, exact in (("mu", 1), ("h", 0), ("m", 0)):
        low, high = map(Fraction, cusp.decimals[name])
        assert exact - Fraction(1, 10**30) < low <= exact <= high < exact + Fraction(1, 10**30)


@pytest.mark.parametrize(("axis", "unfolds"), [("h", True), ("mu", False)])
def test_only_the_field_unfolds_the_cusp(axis, unfolds):
    (branch,) = registry.theory_of(MAGNET).branches
    equations = BoxEquations(
        branch, (LONGITUDINAL, replace(LONGITUDINAL, along=axis)), {1: Fraction(0), 2: Fraction(0)}
    )
    assert _is_unfolded(equations, [arb(0, 1e-6), arb(1, 1e-6), arb(0, 1e-6)]) == unfolds
