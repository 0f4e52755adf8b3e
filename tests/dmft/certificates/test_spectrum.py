"""A certificate names a phase only if it proves stability at every frequency."""

from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from flint import acb, arb, arb_mat

import dmft
from dmft._certificates import checking, spectrum
from dmft._certificates.subjects import charts
from dmft._numerics.balls import precision

CONTRARIANS = Path(__file__).parents[2] / "reference" / "models" / "contrarians.toml"


def certify(*arguments, **options):
    (certificate,) = dmft.certify(*arguments, model=CONTRARIANS, **options)
    return certificate


@pytest.mark.parametrize(
    ("point", "phase"),
    [
        ((2.444, 0.3, 0), "consensus"),
        ((2.445, 0.3, 0), None),
        ((0, 0.8, 0.9), "consensus"),
        ((0, 0.834, 0.9), None),
    ],
)
def test_the_proof_itself_tells_the_two_sides_of_an_onset(point, phase, monkeypatch):
    monkeypatch.setattr(spectrum._EnclosedState, "seems_to_grow", lambda _: False)
    assert certify(None, *point).phase == phase


def test_an_oscillating_state_is_bounded_and_given_no_phase(tmp_path):
    certificate = certify(None, 3, 0.3, 0)
    assert (certificate.phase, certificate.inequalities) == (None, ("margin > 0", "decay > 0"))
    assert "exactly one fixed point" in certificate.statement
    assert "at zero frequency only" in certificate.caveats[-1]
    dmft.save(certificate, tmp_path / "proof.json")
    dmft.load(tmp_path / "proof.json").check()
    with pytest.raises(dmft.ConvergenceError, match="at zero frequency only"):
        replace(certificate, phase="consensus").check()


def test_an_oscillation_is_certified_with_its_frequency(tmp_path):
    """At Γ = 0 it is where (1 + iω)(0.1 + iω) = 0.45 μ iω."""
    dmft.save(certify("oscillation", (1, 3), 0.3, 0, digits=30), tmp_path / "proof.json")
    loaded = dmft.load(tmp_path / "proof.json")
    loaded.check()
    mu, frequency = ([*map(Fraction, loaded.decimals[name])] for name in ("mu", "frequency"))
    assert mu[0] < Fraction(22, 9) < mu[1]
    assert frequency[0] ** 2 < Fraction(1, 10) < frequency[1] ** 2
    with pytest.raises(dmft.ConvergenceError):
        replace(loaded, boundary="instability").check()


def test_an_instability_at_a_finite_frequency_is_certified():
    bounds = certify("instability", 0, (0.3, 0.95), 0.9).bounds
    assert float(bounds["sigma"][0]) == pytest.approx(0.8329495239, abs=1e-9)
    assert float(bounds["frequency"][0]) == pytest.approx(0.118430, abs=1e-6)


def test_an_expansion_holds_the_true_determinant(monkeypatch):
    """Here 1 - μχ is the determinant, with χ = ⟨s/(1 + iω(5.5 - 4.5 s) - Γσ²χs)⟩."""
    certificate = certify(None, 2, 0.6, 0.7)
    equations, box = checking.solution_of(certificate, charts(certificate._theory, certificate.family))
    balls = []
    monkeypatch.setattr(spectrum, "_clear_of_zero", lambda loop, radii: balls.append((*loop, *radii)))

    def chi(frequency, root=0j):
        for _ in range(200):
            root = np.mean([s / (1 + 1j * frequency * (5.5 - 4.5 * s) - 0.252 * root * s) for s in (-1, 1)])
        return complex(root)

    with precision(53):
        state = spectrum._EnclosedState(equations.branch, equations.variables(box))
        expansion = spectrum._Expansion(state, arb("0.6"), arb(0.25), acb(chi(0.25) + 0.01), 1.0)
        for offset in (-0.05, 0, 0.05):
            expansion._disc(arb(offset))
            loop, radius = balls.pop()
            assert abs(loop - 2 * chi(0.25 + offset)) < radius < 0.3


@pytest.mark.parametrize(
    ("eigenvalues", "holds"), [((0.9, -50, 0), True), ((1.1, 0, 0), False), ((2, 3, 0), False)]
)
def test_a_supply_is_below_one_only_if_every_eigenvalue_is(eigenvalues, holds):
    basis = arb_mat([[1, 2, 0], [0, 1, 3], [1, 0, 1]])
    matrix = basis * arb_mat(np.diag(eigenvalues).tolist()) * basis.inv()
    assert spectrum._is_below_one(matrix.entries()) == holds


def test_a_clipped_state_that_oscillates_is_not_passive():
    uneven = dmft.Model(lower=0, upper=1, mobility="x*(1 - x)*exp(12*x)", field="m - x", output="x - 1/2")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spectrum, "_has_no_winding", lambda _: False)
        phases = [dmft.certify(None, mu, 1, -0.5, model=uneven)[0].phase for mu in (0.369, 1.2)]
    assert phases == [None, "majority"]
