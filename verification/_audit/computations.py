"""Tests of the paper's claims about phases and transitions. Each asks whether the paper is right."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from decimal import Decimal
from functools import cache
from itertools import groupby, pairwise
from typing import Any

import numpy as np
import sympy
import xarray as xr
from matplotlib.figure import Figure

import dmft
import sim
from dmft._model.model import resolve
from dmft._plots.style import label
from dmft._theories.process import GAMMA, MU, SIGMA
from verification._audit.finding import AuditEvidence
from verification._audit.identities import opinion_theory
from verification._report.content import Plot

_ROUNDING = 1e-12

# Two runs have reached one state if no opinion differs by more. The slowest are still nearing a bound.
_SAME_STATE = 1e-3


def _computed(holds: object, summary: str, table: Sequence[Mapping[str, Any]] = ()) -> AuditEvidence:
    verdict, method = ("agrees", "computation") if holds else ("refuted", "counterexample")
    return AuditEvidence(verdict, method, summary, table=table)


def _place(state: Any) -> str:
    return f"(μ, σ, Γ) = ({float(state.mu):.6g}, {float(state.sigma):.6g}, {float(state.gamma):.6g})"


@cache
def _grid_of_states() -> xr.Dataset:
    """Solve on a grid over the paper's range of parameters."""
    return dmft.scan(mu=np.linspace(-0.6, 1, 81), sigma=np.linspace(0.1, 1.6, 31), gamma=np.linspace(0, 1, 6))


def phases_are(expected: Mapping[tuple[float, float, float], str]) -> AuditEvidence:
    """Compare the phases at some points (μ, σ, Γ) with the expected ones."""
    states = [dmft.solve(*point) for point in expected]
    summary = "; ".join(f"{state.phase} at {_place(state)}" for state in states)
    return _computed(
        [state.phase for state in states] == list(expected.values()), f"The theory gives {summary}."
    )


def mobility_is_immaterial() -> AuditEvidence:
    """Integrate one population in a stable phase under two mobilities, and compare the ends."""
    other = dmft.Model(**{**resolve("opinion").to_dict(), "mobility": "sin(pi*x)"})
    couplings = sim.couplings(100, mu=0.3, sigma=0.5, gamma=0.5, seed=1)
    ends = [
        sim.integrate(couplings, x0=(0.5, 1), t_max=1e5, seed=1, model=model).x.values[-1]
        for model in ("opinion", other)
    ]
    gap = np.abs(ends[0] - ends[1]).max()
    summary = f"With g = x(1 − x) and g = sin(πx), 100 simulated opinions end at most {gap:.1e} apart."
    return AuditEvidence("agrees" if gap < _SAME_STATE else "refuted", "measurement", summary)


def in_consensus(name: str, value: float) -> AuditEvidence:
    """Test the value of an order parameter wherever the map finds consensus."""
    grid = _grid_of_states()
    found = grid[name].values[grid.phase.values == "consensus"]
    worst = found[np.abs(found - value).argmax()]
    summary = f"Of {found.size} points in consensus, the furthest from the claim has {name} = {worst:g}."
    return _computed(abs(worst - value) < _ROUNDING, summary)


def five_phases_cover() -> AuditEvidence:
    """Look for a stable state that meets none of the paper's definitions."""
    grid = _grid_of_states()
    room = np.minimum(0.5 - grid.phi, 0.5 - np.maximum(grid.phi0, grid.phi1)).where(grid.stable)
    state = grid.isel(room.argmax(...))
    summary = (
        f"At {_place(state)} the fixed point is stable, with φ = {float(state.phi):.4f}, "
        f"φ0 = {float(state.phi0):.4f} and φ1 = {float(state.phi1):.4f}."
    )
    return _computed(room.max() <= 0, summary)


def sequence_is(strengths: Sequence[float], expected: Sequence[str]) -> AuditEvidence:
    """Follow the phases along falling μ, at some values of σ(1 + Γ).

    The phase split is tested elsewhere, and so is the estimate by which the paper names its unstable phases.
    """
    table = []
    for gamma in (0.0, 0.5, 1.0):
        for strength in strengths:
            line = dmft.scan(mu=np.linspace(3, -1, 2001), sigma=strength / (1 + gamma), gamma=gamma)
            estimated = np.where(line.phi_marginal < 0.5, "polarisation", "dynamic_coexistence")
            met = [
                name for name, _ in groupby(np.where(line.stable, line.phase, estimated)) if name != "split"
            ]
            table.append({"Γ": gamma, "σ(1 + Γ)": float(strength), "phases": ", ".join(met)})
    wrong = [row for row in table if row["phases"] != ", ".join(expected)]
    summary = (
        f"{len(table) - len(wrong)} of {len(table)} scans from μ = 3 to −1 meet these phases, split aside."
    )
    return _computed(not wrong, summary, wrong)


def consensus_is_reached_by_a_jump() -> AuditEvidence:
    """Approach the line in Fig. 4, where Δ1 grows without limit, and take that limit of m."""
    theory, half = opinion_theory(), sympy.S.Half
    line = dmft.derive().boundaries["consensus"].subs({SIGMA: half, GAMMA: half})
    critical = max(sympy.solve(line, MU))
    table = []
    for power in (2, 6, 12, 20, 50, 100):
        mu = (critical + sympy.Integer(10) ** -power).evalf(power + 20)
        state = dmft.solve(str(mu), "0.5", "0.5", digits=12)
        values = {"m": state.m, "variance": state.variance, "Δ0": state.delta0, "Δ1": state.delta1}
        table.append({"μ − μc": 10.0**-power, **{name: float(value) for name, value in values.items()}})
    limits = [
        sum(
            sympy.limit(term, theory.symbols["Delta1"], sympy.oo)
            for term in sympy.Add.make_args(theory.forms[theory.symbols[name]])
        )
        for name in ("m", "q")
    ]
    diverges = all(b["Δ1"] > a["Δ1"] + 1 and abs(b["Δ0"] - a["Δ0"]) < 0.2 for a, b in pairwise(table))
    summary = (
        f"At σ = Γ = 0.5, Δ1 grows to {table[-1]['Δ1']:.1f} at μ − μc = 1e-100 while Δ0 settles at "
        f"{table[-1]['Δ0']:.5f}, and m has fallen to {table[-1]['m']:.5f}. As Δ1 → ∞, m → {limits[0]} and "
        f"q → {limits[1]}."
    )
    verdict = "refuted" if diverges and limits == [half, 0] else "inconclusive"
    return AuditEvidence(verdict, "computation", summary, table=table, draw=lambda: [_approach_plot(table)])


def _approach_plot(table: Sequence[Mapping[str, float]]) -> Plot:
    figure = Figure(figsize=(4.2, 2.7))
    panel = figure.subplots()
    distances = [(-np.log(row["μ − μc"])) ** -0.5 for row in table]
    panel.plot(distances, [row["m"] for row in table], "o-")
    panel.set(xlim=(0, None), ylim=(0.5, None), ylabel=label("m"), xlabel=r"$1/\sqrt{-\ln(\mu - \mu_c)}$")
    return Plot(figure, "The mean opinion heads for 1/2, its value in consensus.")


def variance_peaks(sigma: float, gamma: float) -> AuditEvidence:
    """Look for a maximum of the variance along μ that lies within the ordered phases."""
    line = dmft.scan(mu=np.linspace(-0.5, 1, 1501), sigma=sigma, gamma=gamma)
    ordered = line.variance[line.phase != "consensus"]
    peak = int(ordered.argmax("mu"))
    summary = f"The variance is largest, {float(ordered[peak]):.5f}, at μ = {float(ordered.mu[peak]):.3f}."
    return _computed(0 < peak < ordered.size - 1, summary)


def is_monotonic(name: str, parameter: str, sign: int) -> AuditEvidence:
    """Test that an order parameter never moves against `sign` between neighbouring stable points."""
    steps = sign * _grid_of_states()[name].diff(parameter)
    summary = f"Of {int(steps.count())} steps between stable points of a grid with 0 ≤ Γ ≤ 1, "
    against = int((steps < -_ROUNDING).sum())
    if not against:
        return _computed((steps > _ROUNDING).any(), summary + "none goes the other way.")
    worst = steps.isel(steps.argmin(...))
    return _computed(
        False, summary + f"{against} go the other way, the largest by {-float(worst):.2g} to {_place(worst)}."
    )


def without_heterogeneity() -> AuditEvidence:
    """Solve at σ = 0 on both sides of μ = 0."""
    means = [dmft.solve(mu, 0, 0.5).m for mu in (-1, -1e-6, 1e-6, 1)]
    return _computed(
        means == [0.5, 0.5, 1, 1], f"At μ = −1, −1e-6, 1e-6 and 1, m = {', '.join(map(str, means))}."
    )


def line_is_at(boundary: str, printed: str) -> AuditEvidence:
    """Compare a value of σ that is read off Fig. 6a with the line, to the digits that are printed."""
    (crossing,) = dmft.locate(boundary, mu=-0.1, sigma=(0.1, 1.5), gamma=0.5)
    rounded = Decimal(crossing.sigma).quantize(Decimal(printed))
    return _computed(rounded == Decimal(printed), f"The line is at σ = {crossing.sigma:.6f}.")


def majority_needs_positive_mu() -> AuditEvidence:
    """Find the largest share at one extreme among the stable states of the map that have μ < 0."""
    grid = _grid_of_states().sel(mu=slice(None, -0.01))
    state = grid.isel(grid.phi1.argmax(...))
    return _computed(
        state.phi1 <= 0.5, f"At {_place(state)} the state is stable with φ1 = {float(state.phi1):.5f}."
    )


def consensus_needs_negative_mu() -> AuditEvidence:
    """Prove that the condition of the consensus line cannot be met for μ > 0 and Γ ≥ 0."""
    line = dmft.derive().boundaries["consensus"]
    signs = {MU: sympy.Dummy(positive=True), GAMMA: sympy.Dummy(nonnegative=True)}
    if (line.lhs - line.rhs).xreplace(signs).is_nonzero and dmft.solve(0.1, 0.3, 0.5).phase != "consensus":
        summary = "The condition of the consensus line has one sign there, so the line stays in μ ≤ 0."
        return AuditEvidence("proved", "proof", summary, formulas={"consensus line": line})
    return AuditEvidence(
        "inconclusive", "proof", "The sign of the condition of the consensus line is not fixed."
    )


def denominator_diverges() -> AuditEvidence:
    """Evaluate the inverse of the derived fluctuations on the instability."""
    theory = opinion_theory().theory
    value = sympy.simplify(sympy.cancel(1 / theory.fluctuation[1]).xreplace(theory.marginal))
    return AuditEvidence(
        "proved" if value.is_infinite else "refuted", "proof", f"On the instability it equals {value}."
    )
