"""The statistics, the draws, the command and other models. The quick level itself has its own file."""

import json
import math
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import dmft
import verification
from dmft._cli.main import main
from dmft._theories import registry
from verification._verify import search
from verification._verify.predictions import Predictions
from verification._verify.statistics import Comparison, Limit, Noise, Rule
from verification._verify.system import CouplingPoint

CHEAP = {"n": 256, "trials": 18, "seed": 1, "workers": 1}
POINT = {"mu": 0.6, "sigma": 0.6, "gamma": 0.5}
BUILT_IN = Path(dmft.__file__).parent / "_model" / "builtin"
BISTABLE = """
name = "threshold"
lower = 0
upper = 1
mobility = "x*(1 - x)"
field = "1/2 + tanh(steepness*(m - 1/2))/3 + push - x"
output = "x - 1/2"

[parameters]
steepness = 6
push = 0.05
"""
LATTICE = [
    CouplingPoint(mu / 20, sigma / 20, gamma / 4)
    for mu in range(21)
    for sigma in range(21)
    for gamma in range(5)
]


def run(*arguments):
    return CliRunner().invoke(main, ["verify", *map(str, arguments)], catch_exceptions=False)


def miss_rate(decay, risk=0.05, repeats=1500):
    random = np.random.default_rng(1)
    claims = (
        Limit("x", 0.0, random.normal(2 * 4**decay, 2, 24), random.normal(2, 1, 12)) for _ in range(repeats)
    )
    return np.mean([not claim.compare(risk).passed for claim in claims])


@pytest.mark.parametrize("decay", [2 / 3, 1, 2])
def test_an_interval_keeps_its_error_rate_under_a_large_bias(decay):
    assert miss_rate(decay) <= 0.05


def test_an_interval_is_no_wider_than_its_error_rate_needs():
    assert miss_rate(2 / 3) == pytest.approx(0.025, abs=0.01)
    assert miss_rate(1 / 5) > 0.5


def test_a_bias_of_one_over_n_is_extrapolated_away():
    assert Limit("x", 1.0, np.full(4, 1.4), np.full(4, 1.1)).compare(0.01).simulation == pytest.approx(1)


def test_the_noise_of_the_theory_counts():
    comparison = Limit("x", 0.0, np.zeros(5), np.zeros(5), noise=Noise(0.1, 7)).compare(0.01)
    assert comparison.high == pytest.approx(0.1 * stats.t.isf(0.005, 7))


def test_a_rule_fails_exactly_where_the_binomial_tail_is_below_the_risk():
    for hits in range(25):
        passed = Rule("x", np.arange(24) < hits).compare(1e-5).passed
        assert passed == (stats.binom.cdf(hits, 24, 0.75) >= 1e-5)


@pytest.mark.parametrize(
    "comparison",
    [
        Comparison("x", math.nan, 0, -1, 1),
        Limit("x", 0.0, np.zeros(5), np.full(5, math.nan)).compare(0.01),
        Limit("x", 1e-9, np.zeros(5), np.zeros(5)).compare(0.01),
    ],
)
def test_what_is_missing_or_has_no_room_fails(comparison):
    assert not comparison.passed
    assert comparison.deviation == math.inf


def test_draws_follow_the_seed_and_leave_no_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    draws = [tuple(search.draw(LATTICE, 3, seed)) for seed in (1, 1, 2, 3)]
    assert draws[0] == draws[1]
    assert len(set(draws)) == 3
    assert all(len(set(each)) == 3 for each in draws)
    assert list(tmp_path.iterdir()) == []


def test_a_new_process_leaves_no_notes_of_hypothesis_in_the_working_folder(tmp_path):
    program = (
        "from verification._verify import search as s\n"
        "s.draw([s.CouplingPoint(i, 1, 0) for i in range(99)], 9, 1)"
    )
    checkout = {"PYTHONPATH": str(Path(verification.__file__).parents[1])}
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, env=os.environ | checkout, check=True)
    assert list(tmp_path.iterdir()) == []


def test_shrinking_starts_from_the_failing_draw():
    (drawn,) = search.draw(LATTICE, 1, seed=5)
    assert search.shrink(LATTICE, lambda point: point == drawn, 1, seed=5) == drawn
    assert search.shrink(LATTICE, lambda point: point.mu == drawn.mu, 1, seed=5) == (drawn.mu, 0, 0)


def test_threads_and_a_cluster_give_the_same_numbers():
    distributed = pytest.importorskip("distributed")
    settings = CHEAP | POINT | {"check": "state"}
    alone = verification.verify(**settings).outcomes
    assert verification.verify(**settings | {"workers": 3}).outcomes == alone
    with distributed.Client(
        processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None
    ) as client:
        assert verification.verify(**settings | {"workers": None}, client=client).outcomes == alone
    assert verification.verify(**settings | {"seed": 2}).outcomes[0].comparisons != alone[0].comparisons


def test_the_command_prints_a_table_and_saves_the_same_as_json(tmp_path):
    options = [word for name, value in (CHEAP | POINT).items() for word in (f"--{name}", value)]
    printed = run(*options, "-o", tmp_path / "result.json")
    assert printed.exit_code == 0
    assert "Passed: 3 of 3 cases" in printed.stdout
    saved = json.loads((tmp_path / "result.json").read_text())
    assert [outcome["check"] for outcome in saved["outcomes"]] == ["state", "fate", "dynamics"]
    compared = {each["quantity"]: each for each in saved["outcomes"][0]["comparisons"]}
    assert compared["m"]["theory"] == pytest.approx(0.97255, abs=1e-5)
    assert compared["m"]["low"] > 0.95
    assert json.loads(run(*options, "--json").stdout) == saved


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--level quik", "'quick'"),
        ("--check stat", "'state'"),
        ("--n 10", "n must be a whole number from 256"),
        ("--trials 2", "trials must be"),
        ("--workers 0", "workers must be"),
        ("--mu 0.3", "sigma is missing"),
        ("--model biased --set spread=0:1", "spread cannot be a range"),
        ("-o result.txt", ".html"),
        ("--check state --mu 0.3 --sigma 2 --gamma 0.5", "No state is stable"),
        ("--check half --mu 1 --sigma 0.3 --gamma 0.5", "does not pass near"),
        ("--model lotka_volterra --check mirror", "no point that suits"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    result = run(*arguments.split())
    assert result.exit_code == 2
    assert message in result.stderr


def test_a_misplaced_line_fails(monkeypatch):
    crossing = Predictions.crossing

    def at_a_larger_sigma(self, boundary, point, axis):
        return crossing(self, boundary, point._replace(sigma=1.25 * point.sigma), axis)

    settings = CHEAP | {"check": "consensus", "mu": -0.15, "sigma": 0.5, "gamma": 0.5, "n": 512, "trials": 36}
    assert verification.verify(**settings)
    monkeypatch.setattr(Predictions, "crossing", at_a_larger_sigma)
    assert not verification.verify(**settings)


def test_a_line_that_the_theory_cannot_find_fails(monkeypatch):
    monkeypatch.setattr(Predictions, "crossing", lambda *_: None)
    result = verification.verify(**CHEAP, check="half")
    assert not result
    assert "contradicts its own map" in str(result)


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("biased", ["--check=state"], {"phase symmetric_coexistence", "ordering line"}),
        ("lotka_volterra", [], {"phase unbounded_growth", "phase multiple_attractors", "divergence line"}),
        ("bistable", ["--check=state"], {"several stable states", "fold line"}),
    ],
)
def test_other_models_pass_from_their_files(name, options, expected, tmp_path):
    path = tmp_path / "my model.toml"
    path.write_text(BISTABLE if name == "bistable" else (BUILT_IN / f"{name}.toml").read_text())
    printed = run("--model", path, "--json", *options, *(f"--{key}={value}" for key, value in CHEAP.items()))
    result = json.loads(printed.stdout)
    assert [outcome["command"] for outcome in result["outcomes"] if not outcome["passed"]] == []
    assert printed.exit_code == 0
    assert {outcome["stratum"] for outcome in result["outcomes"]} >= expected
    assert result["outcomes"][0]["command"].startswith(f"dmft verify --model '{path}' --check")


def test_a_model_without_a_file_is_repeated_in_python():
    model = dmft.Model(
        lower="-inf", upper=2, mobility="2 - x", field="a - 3*x", output="x", parameters={"a": 1}
    )
    settings = {"model": model, "parameters": {"a": "9/2"}, "check": "state", **POINT, "sigma": 1.5}
    (outcome,) = verification.verify(**CHEAP, **settings).outcomes
    assert outcome.passed
    assert eval(outcome.command, {"verification": verification, "Model": dmft.Model}).outcomes == (outcome,)


class Decaying(dmft.Branch):
    def formulate(self):
        return dmft.Formulation([], [], {"m": 0, "q": 0, "replicon": 1, "longitudinal": 1})

    def states(self, parameters):
        return [()]


class OnlyMoments(dmft.Theory):
    branch_types = (Decaying,)
    covers = staticmethod(lambda model: True)


@pytest.mark.parametrize(
    ("model", "has_dynamics", "message"),
    [
        (dmft.Model(name="equations alone"), False, "no dynamics"),
        (dmft.Model(rate="input - x", output="x"), False, "offers no dynamics"),
        (dmft.Model(rate="input - x", output="x"), True, "offers no variance, chi, phi, phi0, phi1"),
    ],
)
def test_a_theory_that_lacks_what_populations_show_is_refused(monkeypatch, model, has_dynamics, message):
    monkeypatch.setattr(registry, "_registered", [OnlyMoments])
    monkeypatch.setattr(OnlyMoments, "has_dynamics", has_dynamics)
    with pytest.raises(dmft.InputError, match=message):
        verification.verify(model=model, seed=1)
