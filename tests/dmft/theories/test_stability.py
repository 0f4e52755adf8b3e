"""Stability at every frequency, against tables, closed forms and the Jacobians of finite populations."""

import csv
from fractions import Fraction
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import sympy
from flint import arb

import dmft
from dmft._model.model import resolve
from dmft._numerics.balls import precision
from dmft._states.refinement import refine
from dmft._states.table import search_at
from dmft._symbolic.complexes import Complex
from dmft._symbolic.functions import function
from dmft._symbolic.matrices import determinant
from dmft._theories import stability
from dmft._theories.base import LONGITUDINAL, ONSET, REPLICON
from dmft._theories.general.theory import GeneralTheory
from dmft._theories.response_formulas import at_frequency
from dmft._theories.system import System

REFERENCE = Path(__file__).parents[2] / "reference"
CONTRARIANS = resolve(REFERENCE / "models" / "contrarians.toml")
BULK, OUTLIERS = 0, 1
theory_of = cache(GeneralTheory)


def model(**keys):
    return dmft.Model(name="trial", **keys)


def state(of, *point, kind=""):
    """Return a branch and the variables of its state with the largest m, among those stable at ω = 0."""
    exact = [Fraction(str(value)) for value in (*point, *of.parameters.values())]
    found = []
    for each in search_at(theory_of(of), exact, True).solutions:
        point = refine(System(each.branch), [*each.unknowns, *exact], dict(enumerate(exact)), None)
        if kind in each.branch.name and not any(rate < 0 for rate in point.eigenvalues.values()):
            found.append(
                (float(point.quantities["m"]), each.branch, np.array([*map(float, point.variables)]))
            )
    return max(found, key=lambda each: each[0])[1:]


def clearance(branch, variables):
    return branch.modes(variables[:, None]).clearance[:, 0]


def onset(boundary, branch, variables, axis, digits=None):
    """Refine the guess that `modes` gives, with one parameter free."""
    guess = branch.modes(variables[:, None]).onset[list(branch.onsets).index(boundary), :, 0]
    unknowns, parameters = np.split(variables, [branch.count])
    held = {index: Fraction(str(value)) for index, value in enumerate(parameters) if index != axis}
    system = System(branch.onsets[boundary], (ONSET,), (axis,))
    return refine(system, [*unknowns, *guess, *parameters], held, digits)


@cache
def lambdified(of, formula):
    parts = of.symbolic
    numbers = dict(zip(parts.parameters, of.parameters.values(), strict=True))
    return sympy.lambdify([parts.x, parts.m, parts.input, *parts.varied], formula.subs(numbers), "numpy")


class Population:
    """A finite population at rest, found and linearised with nothing of the theory."""

    def __init__(self, of, mu, sigma, gamma, size, start, seed=0):
        parts, random = of.symbolic, np.random.default_rng(seed)
        numbers = dict(zip(parts.parameters, of.parameters.values(), strict=True))

        def drawn(law):
            return np.resize([float(each.subs(numbers)) for each in law.arguments], size)

        draws = [drawn(law) for law in parts.varied.values()]
        self.degree = drawn(parts.degree) / drawn(parts.degree).mean() if parts.degree else np.ones(size)
        symmetric, other = random.standard_normal((2, size, size))
        noise = np.sqrt(1 + gamma) * (symmetric + symmetric.T) + np.sqrt(1 - gamma) * (other - other.T)
        links = np.outer(self.degree, self.degree) / size
        couplings = mu * links + sigma * np.sqrt(links) * noise / 2
        bias = float(parts.bias.subs(numbers)) * random.standard_normal(size)

        def compiled(formula):
            made = lambdified(of, formula)
            return lambda x, felt=0.0: made(x, x.mean(), felt, *draws) + 0 * x

        output, force, restoring = map(compiled, (parts.output, parts.force, -parts.force.diff(parts.x)))
        x, bounds = np.full(size, float(start)), (float(parts.lower), float(parts.upper))
        for _ in range(3000):  # all at one speed, which rests even where the real dynamics swing
            felt = couplings @ output(x) + bias
            x, before = np.clip(x + 0.2 * force(x, felt) / restoring(x, felt), *bounds), x
            if abs(x - before).max() < 1e-7:
                break
        else:
            pytest.fail("the population did not come to rest")
        own, self.drive, pull = (
            compiled(parts.rate.diff(s))(x, felt) for s in (parts.x, parts.input, parts.m)
        )
        self.slope = compiled(parts.output.diff(parts.x))(x)
        self.jacobian = np.diag(own) + self.drive[:, None] * couplings * self.slope + pull[:, None] / size

    def leading(self):
        return max(np.linalg.eigvals(self.jacobian), key=lambda value: value.real)

    def transfer(self, frequency):
        """Return δ⟨κo⟩ under the field κ e^(iωt)."""
        matrix = 1j * frequency * np.eye(len(self.drive)) - self.jacobian
        return np.mean(self.degree * self.slope * np.linalg.solve(matrix, self.drive * self.degree))


def transfer(branch, variables, frequency):
    """Return the same from the theory: the first entry of the inverse of 1 - loop is 1 + μ times it."""

    def outputs(at):
        rest = [
            [Complex(sympy.S(int(i == j))) - x for j, x in enumerate(row)] for i, row in enumerate(at.loop)
        ]
        minor = determinant(at.program, [row[1:] for row in rest[1:]])
        return [*at.groups[0].susceptibility.parts, *minor.parts, *at.determinant.parts]

    evaluate, chi = function(lambda each: at_frequency(each, outputs), branch, "scalar"), 0j
    for _ in range(30):
        chi, minor, whole = np.array(evaluate([*variables, frequency, chi.real, chi.imag])).view(complex)
    return (minor / whole - 1) / variables[branch.count]


WITNESSED = {
    "speeds": (
        model(rate="(-x + 0.6 + input)*s", output="x + tanh(x)", varied={"s": "choice(1, 0.1)"}),
        -0.2,
        0.4,
        0.5,
    ),
    "bound": (model(lower=0, rate="x*(1 - x - m^2/2 + input)", output="x", bias="0.3"), 0.3, 0.6, 0.6),
    "network": (
        model(
            lower=0,
            upper=1,
            rate="x*(1 - x)*(0.4 + m/2 - x + input)",
            output="x^2",
            network={"degree": "choice(1, 3)"},
        ),
        -0.3,
        0.5,
        -0.7,
    ),
}


@pytest.mark.parametrize("name", WITNESSED)
def test_the_collective_response_is_that_of_a_finite_population(name):
    of, *point = WITNESSED[name]
    branch, variables = state(of, *point)
    witnesses = [Population(of, *point, 500, 0.5, seed) for seed in range(8)]
    for frequency in (0.03, 0.3):
        found = np.array([each.transfer(frequency) for each in witnesses])
        assert transfer(branch, variables, frequency) == pytest.approx(found.mean(), rel=0.03)


def test_contrarians_grow_where_zero_frequency_shows_nothing():
    assert clearance(*state(CONTRARIANS, 2, 0.3, 0)).min() > 0
    bulk, outliers = clearance(*state(CONTRARIANS, 3, 0.3, 0))
    assert outliers < 0 < bulk
    assert clearance(*state(CONTRARIANS, 0, 0.9, 0.9))[BULK] < 0


LINES = csv.DictReader((REFERENCE / "group_lines.csv").read_text().splitlines())


@pytest.mark.parametrize("row", [row for row in LINES if row["model"] == "contrarians"])
def test_reference_onsets(row):
    point = [row[name].split(":")[-1] for name in ("mu", "sigma", "gamma")]
    axis = int(":" in row["sigma"])
    point[axis] = round(float(row["crossing"]) * 1.03, 2)
    branch, variables = state(CONTRARIANS, *point)
    found = onset(row["boundary"], branch, variables, axis)
    crossing = float(found.variables[branch.count + 3 + axis])
    assert crossing == pytest.approx(float(row["crossing"]), abs=1e-9)
    assert float(found.quantities["frequency"]) == pytest.approx(float(row["frequency"]), abs=1e-4)
    # The fate changes at the same place, and a tie is stable.
    for shift, grows in ((-1e-7, False), (0, False), (1e-7, True)):
        point[axis] = crossing + shift
        assert (clearance(*state(CONTRARIANS, *point)) < 0).any() == grows


def test_an_onset_to_many_digits():
    """At Γ = 0 it is where (1 + iω)(0.1 + iω) = 0.45 μ iω."""
    found = onset("oscillation", *state(CONTRARIANS, 2.6, 0.3, 0), 0, digits=40)
    with precision(200):
        assert abs(found.variables[4] - arb(22) / 9) < 1e-39
        assert abs(found.quantities["frequency"] ** 2 - arb(1) / 10) < 1e-39


SPREAD = model(rate="(-x + 0.3 + s*input)/(5.5 - 4.5*s)", output="tanh(x)", varied={"s": "choice(-1, 1)"})


@pytest.mark.parametrize(
    ("boundary", "point", "axis"), [("oscillation", [3, 0.5, 0.3], 0), ("instability", [0, 0.95, 0.9], 1)]
)
def test_onsets_of_a_spread_state_are_those_of_a_finite_population(boundary, point, axis):
    branch, variables = state(SPREAD, *point)
    found = onset(boundary, branch, variables, axis)
    crossing = float(found.variables[branch.count + 3 + axis])
    for factor in (0.9, 1.1):
        point[axis] = round(crossing * factor, 3)
        leading = Population(SPREAD, *point, 600, 0.3).leading()
        assert (clearance(*state(SPREAD, *point)) < 0).any() == (leading.real > 0) == (factor > 1)
    assert abs(leading.imag) == pytest.approx(float(found.quantities["frequency"]), rel=0.3)


@pytest.mark.parametrize("fast", ["1e-7", "1", "1e7"])
@pytest.mark.parametrize("ratio", ["1e-1", "1e-9"])
def test_the_fate_holds_in_any_unit_of_time_and_for_any_gap_of_speeds(fast, ratio):
    """At σ = 0 the onset is at μ = 2 (1 + r)/(1 - r), with ω² = r times the square of the fast rate."""
    of = model(
        rate="fast*(-x + s*input)*(1 + s + r*(1 - s))/2",
        output="tanh(x)",
        varied={"s": "choice(-1, 1)"},
        parameters={"fast": 1, "r": 0.1},
    )
    branch, variables = state(of, 1, 0, 0)
    variables[-2:] = float(fast), (r := float(ratio))
    columns = np.repeat(variables[:, None], 2, axis=1)
    columns[1] = 2 * (1 + r) / (1 - r) * np.array([0.999, 1.001])
    found = branch.modes(columns)
    assert np.sign(found.clearance).tolist() == [[1, 1], [1, -1]]
    assert np.exp(found.onset[OUTLIERS, 0]) == pytest.approx(float(fast) * r**0.5, rel=0.5)


@pytest.mark.parametrize(
    ("condition", "point", "axis"), [(LONGITUDINAL, (1.7, 0.5, 0.3), 0), (REPLICON, (0, 1, 0.3), 1)]
)
def test_a_marginal_mode_at_zero_frequency_does_not_count(condition, point, axis):
    neural = resolve("neural")
    branch, variables = state(neural, *point)
    if condition is LONGITUDINAL:  # the state that leans against the drive
        variables[0] *= -1
    held = {i: Fraction(str(value)) for i, value in enumerate(variables[branch.count :]) if i != axis}
    found = refine(System(branch, (condition,), (axis,)), variables, held, None)
    columns = np.repeat([[float(each)] for each in found.variables], 3, axis=1)
    columns[branch.count + axis] += -1e-7, 0, 1e-7
    with np.errstate(all="ignore"):
        assert stability._FrequencySweep(branch, columns, False).run().clearance.min() > 0
    assert branch.modes(columns).clearance.min() > 0


def test_a_clipped_model_with_an_uneven_mobility_can_oscillate():
    keys = {"lower": 0, "upper": 1, "field": "m - x", "output": "x - 1/2"}
    for mobility, grows in (("x*(1 - x)", False), ("x*(1 - x)*exp(12*x)", True)):
        of = model(mobility=mobility, **keys)
        bulk, outliers = clearance(*state(of, 0.369, 1, -0.5, kind="general"))
        assert (of.symbolic.clipped, bulk > 0, outliers < 0) == (True, True, grows)


def test_real_modes_that_the_longitudinal_eigenvalue_misses_are_counted():
    """The variance t of the field solves t = σ²(t + 6t² + 15t³) + bias². At the larger root it runs away."""
    (branch,) = theory_of(model(rate="input - x", output="x + x^3", bias=0.13)).symmetric
    assert branch.count == 2
    narrow, wide = np.sort(np.roots([15 * 0.49, 6 * 0.49, -0.51, 0.13**2]))[1:]
    # At μ = 2 the mean runs away too, and the determinant at ω = 0 is positive again.
    t, mu = np.array([[narrow, wide, wide], [-1, -1, 2]])
    columns = np.array([np.log((t - 0.13**2) / 0.49) / 2, 1 + 3 * t, mu, 0.7 + 0 * t, 0 * t])
    assert np.abs(System(branch).residuals("array")(columns)).max() < 1e-10
    assert np.sign(branch.modes(columns).clearance).tolist() == [[1, 1, 1], [1, -1, -1]]


@pytest.mark.parametrize(("pull", "sign"), [(2.4, 1), (2.5, -1)])
def test_a_silent_population_can_swing_through_its_mean(pull, sign):
    """Below the threshold this is the mean mode of the contrarians, which sets in at 22/9."""
    rate = f"(-1 - x + {pull}*s*(m + 1) + input)/(5.5 - 4.5*s)"
    of = model(rate=rate, output="max(x, 0)", varied={"s": "choice(-1, 1)"})
    assert np.sign(clearance(*state(of, 0, 0.1, 0, kind="silent"))[OUTLIERS]) == sign


def test_a_part_of_the_bulk_wholly_on_the_right_is_never_called_stable():
    """One in fifty excites itself, and is held at ω = 0 only by the slow Onsager reaction of the rest."""
    varied = {"s": f"choice(1{', 0' * 49})"}
    of = model(rate="s*(0.4*x + input) + (1 - s)*(input - 0.4*x)/50", output="x", varied=varied)
    (branch,), chi = theory_of(of).quiet, 0.9
    for _ in range(400):
        chi += 0.2 * (0.98 / (0.99 * chi + 0.4) + 0.02 / (0.99 * chi - 0.4) - chi)
    variables = np.array([chi, 0, 1, -0.99])
    residual, replicon, longitudinal = System(branch).linearised("scalar")(variables)[:3]
    assert abs(residual) < 1e-12 < min(replicon, longitudinal)
    assert Population(of, 0, 1, -0.99, 200, 0).leading().real > 0.2
    assert np.isnan(clearance(branch, variables)).all()


def test_the_theorems_pass_only_states_that_the_frequencies_pass():
    of = model(lower=0, upper=1, mobility="x*(1 - x)*exp(12*x)", field="m - x", output="x - 1/2")
    states = [state(of, mu, 1, -0.5, kind="general") for mu in (0.369, 0.5, 0.8, 1.2)]
    branch, columns = states[0][0], np.transpose([variables for _, variables in states])
    with np.errstate(all="ignore"):
        swept = stability._FrequencySweep(branch, columns, False).run().clearance
    is_passive = stability._is_passive(branch, columns)
    assert (swept > 0).all(axis=0).tolist() == [False, True, True, True]
    assert is_passive[[0, -1]].tolist() == [False, True]
