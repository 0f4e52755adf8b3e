import json
import shlex
from fractions import Fraction
from pathlib import Path

import pytest
from click.testing import CliRunner

import dmft
from dmft._cli.main import main

CROSSING = "instability --mu -1:1 --sigma 0.8 --gamma 0.5 --digits 30"
STRETCH = "half --mu -1:1 --sigma 0.3:0.4 --gamma 0.5"


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def certify(line, exits=0):
    result = CliRunner().invoke(main, ["certify", *shlex.split(line)], catch_exceptions=False)
    assert result.exit_code == exits, result.output
    return result


def edit(old, new):
    text = Path("proof.json").read_text()
    assert old in text
    Path("proof.json").write_text(text.replace(old, new, 1))


def test_printed_bounds_are_rounded_outward():
    printed = certify("instability --mu -1:1 --sigma 0.8 --gamma 0.5 --digits 3").stdout
    (record,) = json.loads(certify(f"{CROSSING} --json").stdout)
    low, high = (Fraction(line.split()[-1]) for line in printed.split("\n\n")[1].splitlines()[:2])
    assert low < Fraction(record["bounds"]["mu"][0]) < Fraction(record["bounds"]["mu"][1]) < high
    assert record["bounds"]["mu"][0] == "-0.094683829468418479888803364697053"


@pytest.mark.parametrize(
    "line", [CROSSING, STRETCH, "--mu 0.57233 --sigma 1 --gamma -0.9", "half_end --gamma 1"]
)
def test_a_saved_certificate_is_proved_again_without_solving(line, monkeypatch):
    made = certify(f"{line} -o proof.json").stdout
    for solver in (
        "_theories.clipped.solver.ClippedSearch.at_point",
        "_boundaries.plane.Plane.__init__",
        "_certificates.points._polished",
    ):
        monkeypatch.setattr(f"dmft.{solver}", pytest.fail)
    assert certify("--check proof.json").stdout == made


@pytest.mark.parametrize("suffix", ["json", "csv", "nc"])
def test_round_trip(suffix):
    (stretch,) = dmft.certify("consensus", mu=(-1, 1), sigma=("1/3", 2), gamma=0.5)
    dmft.save(stretch, f"proof.{suffix}")
    loaded = dmft.load(f"proof.{suffix}")
    loaded.check()
    assert (str(loaded), loaded.boxes, loaded.parameters) == (str(stretch), stretch.boxes, stretch.parameters)


@pytest.mark.parametrize(
    ("old", "new", "exits", "message"),
    [
        ('"sigma": "0.8"', '"sigma": "0.80000000000000000001"', 1, "rejected"),
        ("-0.0946838294684184798888033646970", "-0.0946838294684184798888033646960", 1, "rejected"),
        ('"instability"', '"majority"', 1, "rejected"),
        ('"phase": null', '"phase": "majority"', 1, "rejected"),
        ('"-0.09', '"about -0.09', 2, "decimal number"),
        ('"bits": ', '"bits": 99999', 2, "bits must be"),
        ('"model": "opinion"', '"model": "biased"', 2, "damaged"),
        ('"family"', '"kin"', 2, "damaged"),
    ],
)
def test_an_edited_file_fails(old, new, exits, message):
    certify(f"{CROSSING} -o proof.json")
    edit(old, new)
    result = certify("--check proof.json", exits)
    assert message in result.stderr
    assert not result.stdout


def test_a_model_that_borrows_a_built_in_name_is_pointed_out():
    model = dmft.Model(
        name="opinion", lower=0, upper=1, mobility="x*(1 - x)", field="m - x", output="x - 1/2"
    )
    assert "not the built-in" in dmft.certify(mu=-1, sigma=0.1, gamma=0, model=model)[0].caveats[0]


def test_check_refuses_other_files_and_other_options():
    dmft.save([], "proof.json")
    assert "holds no certificate" in certify("--check proof.json", 2).stderr
    assert "Leave out" in certify("--check proof.json --gamma 0.5", 2).stderr


def test_nothing_is_saved_without_a_proof():
    assert "Nothing is proved" in certify("--mu -1 --sigma 0.5 --gamma 1 -o proof.json", 1).stderr
    assert "nothing is proved" in certify("half --mu 1:2 --sigma 0.5 --gamma 0.5 -o proof.json").stdout
    assert not Path("proof.json").exists()


def test_a_notebook_shows_the_statement_and_the_bounds():
    (proof,) = dmft.certify(mu=0.3, sigma=0.8, gamma=0.5)
    shown = proof._repr_html_()
    assert "exactly one fixed point" in shown
    assert f"&lt;= {proof.decimals['m'][1]}" in shown
