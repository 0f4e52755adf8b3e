import json
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

import dmft
import verification
from dmft._cli.main import main
from verification._audit import computations
from verification._audit.conservation import weigh
from verification._audit.formulas import FORMULAS
from verification._audit.series import CUTOFFS, CountedPoint, CountSeries

WRONG = {
    "response_definition",
    "q_average",
    "density",
    "rate_at_zero",
    "rate_at_one",
    "m_closed_form",
    "q_closed_form",
    "consensus_q",
    "five_phases",
    "discontinuous_consensus",
    "figure_6_consensus",
    "no_majority_for_negative_mu",
    "denominator",
    "phi_conserved",
}


@pytest.fixture(scope="module")
def findings():
    return {finding.name: finding for finding in verification.audit()}


@pytest.fixture
def run(findings, monkeypatch):
    """Run the command on the findings of the one audit that these tests can afford."""

    def run(*arguments, **changes):
        monkeypatch.setattr(verification, "audit", lambda level, seed: list((findings | changes).values()))
        return CliRunner().invoke(main, ["audit", *arguments], catch_exceptions=False)

    return run


def test_verdicts(findings):
    assert {name for name, finding in findings.items() if finding.verdict == "refuted"} == WRONG
    assert {finding.verdict for name, finding in findings.items() if name not in WRONG} == {
        "proved",
        "agrees",
        "note",
    }
    for formula in FORMULAS:
        assert findings[formula.name].verdict == ("refuted" if formula.corrected else "proved")
        assert findings[formula.name].correction_holds
    assert all(findings[name].correction for name in WRONG)


def test_the_approach_to_consensus_is_logarithmic(findings):
    table = findings["discontinuous_consensus"].evidence.table
    assert [row["m"] for row in table[:4]] == pytest.approx([0.70825, 0.61746, 0.58406, 0.56592], abs=5e-6)
    critical = (np.sqrt(0.5) - 1) / 2
    assert table[-1]["Δ0"] == pytest.approx(np.sqrt((1 + critical) ** 2 / 0.25 - 1))


def test_a_smaller_cutoff_counts_more_moderates_at_every_size(findings):
    table = findings["phi_conserved"].evidence.table
    assert {"inf"} < {row["N"] for row in table}
    for row in table:
        shares = [row[f"phi({cutoff:.0e})"] for cutoff in CUTOFFS]
        assert shares == sorted(shares)


def test_the_late_state_is_part_of_the_evidence(findings):
    evidence = findings["phi_conserved"].evidence
    assert "The late state misses it at 2 of the 2 points" in evidence.summary
    assert "late state 0.08" in evidence.details["(-0.5, 2.5, 0)"]


def test_verdicts_follow_the_data():
    formulas = {formula.name: formula for formula in FORMULAS}
    wrong, right = formulas["q_average"], formulas["chi_equation"]
    mended = replace(wrong, printed=wrong.corrected).claim().judge()
    assert (mended.verdict, mended.correction) == ("proved", "")
    assert replace(right, printed="phi/(1 - sigma^2*chi)").claim().judge().verdict == "refuted"
    assert not replace(wrong, corrected="average(x)").claim().judge().correction_holds
    assert computations.in_consensus("q", 0).verdict == "agrees"
    assert computations.line_is_at("consensus", "0.424").verdict == "agrees"
    assert computations.is_monotonic("phi", "mu", 1).verdict == "refuted"
    assert computations.phases_are({(0.6, 0.5, 0.5): "consensus"}).verdict == "refuted"
    assert computations.sequence_is([1.2], ["majority", "polarisation"]).verdict == "refuted"


def case(small, earlier, last, is_stable=False):
    def series(size, *shares):
        values = np.outer(shares, np.ones(len(CUTOFFS)))
        return CountSeries(size, 20, (1000, 10_000), values, np.full_like(values, 0.002))

    return CountedPoint(
        (0, 2, 0),
        is_stable,
        0.25,
        [series(100, small, small), series(400, earlier, last)],
        series(None, 1, 1),
    )


@pytest.mark.parametrize(
    ("measured", "control", "verdict"),
    [
        (case(0.25, 0.25, 0.252), 0.25, "agrees"),
        (case(0.24, 0.21, 0.20), 0.25, "refuted"),
        (case(0.30, 0.30, 0.30), 0.25, "refuted"),
        (case(0.24, 0.21, 0.20), 0.19, "agrees"),  # the count is as far out where φ is known
        (case(0.35, 0.28, 0.28), 0.25, "inconclusive"),  # shrinks with N
        (case(0.28, 0.35, 0.28), 0.25, "inconclusive"),  # shrinks with time
        (replace(case(0.28, 0.35, 0.28), late=(0.2, 0.002)), 0.25, "refuted"),
        (replace(case(0.28, 0.35, 0.28), late=(0.245, 0.002)), 0.25, "inconclusive"),
        (replace(case(0.25, 0.25, 0.252), late=(0.2, 0.002)), 0.25, "inconclusive"),  # the two disagree
    ],
)
def test_how_a_measurement_is_weighed(measured, control, verdict):
    assert weigh([case(control, control, control, is_stable=True), measured]).verdict == verdict


@pytest.mark.parametrize("arguments", [{"level": "slow"}, {"seed": -1}, {"model": "biased"}])
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(dmft.InputError):
        verification.audit(**arguments)


def test_exit_codes(run, findings):
    result = run()
    assert result.exit_code == 0
    assert "The last term is (Erf₊ + Erf₋)/4" in result.stdout
    assert run("--strict").exit_code == 1
    mistaken = replace(next(formula for formula in FORMULAS if formula.corrected), corrected="1")
    assert run(**{mistaken.name: mistaken.claim().judge()}).exit_code == 1


def test_json_and_report(run, findings, tmp_path):
    result = run("--json", "-o", str(tmp_path / "audit.html"))
    assert [row["name"] for row in json.loads(result.stdout)] == list(findings)
    page = (tmp_path / "audit.html").read_text(encoding="utf-8")
    assert page.count("<article") == len(findings)
    assert page.count("<img") >= 4
    assert "<code>" not in page  # every formula is typeset
    assert "--seed 1" in page
