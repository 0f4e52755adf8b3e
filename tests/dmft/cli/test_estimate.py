"""Wherever a command gives the estimate of phi, it says how good the estimate is."""

import json
import re
from pathlib import Path

import pytest

FINDING = "too high by 0.03-0.04"
LINE = "scan --mu -1:1:3 --sigma 0.8"
ESTIMATES = [
    "solve --mu 0 --sigma 1.2",
    "solve --mu 0 --sigma 1.2 --all --digits 20",
    LINE,
    f"{LINE} --digits 20",
    f"{LINE} --show phase",
    f"{LINE} -o line.csv",
    f"{LINE} -o line.svg",
    "locate polarisation --mu -0.5 --sigma 0:2",
    "trace polarisation --mu -1:0 --sigma 0:2 --points 3",
    "diagram --mu -1:-0.5 --sigma 0.8:1 --points 5",
    "certify polarisation --mu -0.5 --sigma 0:2",
    "certify --mu 0 --sigma 1.2",
]


@pytest.mark.parametrize("line", ESTIMATES)
def test_the_finding_stands_once_beside_an_estimate(run, line):
    assert run(f"{line} --gamma 0.5").stdout.count(FINDING) == 1
    as_json = run(f"{line} --gamma 0.5 --json")
    assert json.loads(as_json.stdout)
    assert as_json.stderr.count(FINDING) == 1


@pytest.mark.parametrize(
    "line",
    [
        "solve --mu 0.3 --sigma 0.8",
        "scan --mu 0:1:3 --sigma 0.8",
        f"{LINE} --show m",
        "locate instability --mu -1:1 --sigma 0.8",
        "trace instability --mu -1:1 --sigma 0:2 --points 3",
        "diagram --mu -1:-0.5 --sigma 0.1:0.5 --points 5",
        "diagram --mu -1:-0.5 --sigma 1.5:2 --points 5",
        "certify --mu 0.3 --sigma 0.8",
    ],
)
def test_exact_results_have_no_such_remark(run, line):
    assert "estimate" not in run(f"{line} --gamma 0.5").output


def test_the_figures_are_not_claimed_for_another_model(run):
    printed = run("solve --mu 0 --sigma 1.2 --gamma 0.5 --model biased").stdout
    assert "Test it in this one" in printed
    assert FINDING not in printed


def test_the_figures_are_those_of_the_documented_measurement(run):
    page = (Path(__file__).parents[3] / "docs/corrections.md").read_text("utf-8")
    documented = page.partition("**In populations of")[2].partition("**")[0]
    printed = run("solve --mu 0 --sigma 1.2 --gamma 0.5").stdout.partition("In populations of")[2]
    numbers = re.compile(r"1600|0\.\d+").findall
    assert numbers(printed) == numbers(documented) != []


def test_an_estimated_curve_shows_the_estimate_rather_than_empty_columns(run):
    lines = run("trace polarisation --mu -1:0 --sigma 0:2 --gamma 0.5 --points 3").stdout.splitlines()
    assert [line.split()[2:] for line in lines[1:5]] == [["phi_marginal"], ["0.5"], ["0.5"], ["0.5"]]
