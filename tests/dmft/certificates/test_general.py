"""Certificates of the general family, whose averages are integrated in ball arithmetic."""

import csv
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import pytest
from flint import arb

import dmft
from dmft._certificates.equations import BoxEquations
from dmft._certificates.subjects import charts
from dmft._model.model import resolve
from dmft._numerics.balls import precision
from dmft._theories.registry import theory_of

REFERENCE = Path(__file__).parents[2] / "reference"
RECTIFIED = dmft.Model(name="rectified", rate="1 - x + input", output="max(x, 0)")


def file_of(model):
    return REFERENCE / "models" / f"{model}.toml"


def row_of(table, model):
    with (REFERENCE / f"{table}.csv").open() as file:
        return [row for row in csv.DictReader(file) if row["model"] == model][-1]


def assert_within(certificate, row, names):
    for name in names:
        value, (low, high) = Fraction(row[name]), map(Fraction, certificate.decimals[name])
        rounding = Fraction(10) ** min(Decimal(row[name]).as_tuple().exponent, -11)
        assert low - rounding <= value <= high + rounding, name
        assert high - low <= abs(value) / 10**certificate.digits, name


def overlap(one, other):
    return max(map(Fraction, (one[0], other[0]))) <= min(map(Fraction, (one[1], other[1])))


@pytest.fixture(scope="module")
def crossing():
    return dmft.certify("instability", 0.5, (1, 1.5), 0.3, model="neural", digits=10)[0]


@pytest.mark.parametrize(
    ("model", "digits"),
    [("neural", 22), ("opinion_network", 22), ("capacities", 10), ("immigration", 4), ("theta_logistic", 4)],
)
def test_reference_points(model, digits):
    row = row_of("wide_points", model)
    where = row["mu"], row["sigma"], row["gamma"]
    (certificate,) = dmft.certify(None, *where, model=file_of(model), digits=digits)
    assert_within(certificate, row, ("m", "q", "chi", "variance", "phi"))
    assert certificate.inequalities[:2] == ("margin > 0", "decay > 0")


def test_a_reference_crossing_is_saved_and_proved_again(crossing, tmp_path):
    assert_within(crossing, row_of("wide_instability", "neural"), ["sigma"])
    dmft.save(crossing, tmp_path / "proof.nc")
    loaded = dmft.load(tmp_path / "proof.nc")
    loaded.check()
    assert str(loaded) == str(crossing)


def test_a_file_saved_earlier_is_proved_again():
    (saved,) = dmft.load(Path(__file__).with_name("opinion_network.json"))
    saved.check()
    assert_within(saved, row_of("wide_points", "opinion_network"), ["m"])


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"parameters": {"drive": Fraction("0.300000001")}}, "not within"),
        ({"decimals": {"<o>": ("0.2", "0.2")}}, "Krawczyk|not within"),
        ({"family": "symmetric"}, "does not fit"),
        ({"bits": 100_000}, "bits at most"),
    ],
    ids=["drive", "mean output", "family", "bits"],
)
def test_a_changed_certificate_is_rejected(crossing, changes, reason):
    merged = {
        name: {**getattr(crossing, name), **changes.get(name, {})} for name in ("parameters", "decimals")
    }
    with pytest.raises(dmft.ConvergenceError, match=reason):
        replace(crossing, **changes | merged).check()


def test_a_kinked_output_has_the_bounds_of_the_clipped_model_that_it_mimics():
    (kinked,) = dmft.certify(None, -1, 0.7, 0.3, model=RECTIFIED, digits=40)
    (clipped,) = dmft.certify(None, -1, 0.7, 0.3, model="lotka_volterra", digits=40)
    for own, other in (("q", "q"), ("chi", "chi"), ("<o>", "m")):
        assert overlap(kinked.decimals[own], clipped.decimals[other])


def test_a_curve_with_closed_forms():
    (line,) = dmft.certify("instability", (-1.1, -1), (1, 1.2), 0.3, model=RECTIFIED)
    assert "from the edge mu = -1.1 to the edge mu = -1" in line.statement
    assert all(box["sigma"][0] < 2**0.5 / 1.3 < box["sigma"][1] for box in line.boxes)


def test_a_silent_network_loses_its_stability_where_sompolinsky_says():
    neural = {"model": "neural", "parameters": {"drive": 0}}
    (point,) = dmft.certify("instability", 0, (0.5, 1), 0.5, **neural, digits=30)
    low, high = map(Fraction, point.decimals["sigma"])
    assert low < Fraction(2, 3) < high
    assert point.decimals["q"] == ("0", "0")


def equations_of(model, *parameters):
    chart = charts(theory_of(resolve(model)), "general")[0]
    return BoxEquations(chart, (), dict(enumerate(map(Fraction, parameters))))


@pytest.mark.parametrize(
    ("model", "own", "last", "first"),
    [
        ("neural", [0], 0.99, 1.01),
        (file_of("theta_logistic"), [1.5], 0, 1e-9),
        (file_of("capacities"), [], 0.55, 0.56),
    ],
    ids=["neural", "theta_logistic", "capacities"],
)
def test_no_proof_passes_the_onsager_reaction_at_which_some_individual_folds(model, own, last, first):
    """With Γσ² = 1 the reaction is the last unknown. It folds at 1, at 0, and at 1/K for the largest K."""
    equations = equations_of(model, 0, 1, 1, *own)
    with precision(64):
        assert not equations.doubt([arb(0.5), arb(0), arb(last)])
        assert "single state" in equations.doubt([arb(0.5), arb(0), arb(first)])


def test_a_box_across_a_jump_of_the_equations_has_no_jacobian():
    """With no disorder, the response drops to 0 where the input passes -1."""
    equations = equations_of(RECTIFIED, -2, 0, 0)
    with precision(64):
        assert equations.jacobian([arb(0.25, 0.01), arb(0), arb(1)]) is not None
        assert equations.jacobian([arb(0.5, 0.01), arb(0), arb(1)]) is None


@pytest.mark.parametrize(
    ("arguments", "model", "reason"),
    [
        ((None, -1, 0.5, 0.3), file_of("theta_logistic"), "two stable states"),
        (("instability", (0.4, 0.5), (1, 1.5), 0.3), "neural", "Give one range"),
        (
            (None, 0.5, 0.7, 0),
            dmft.Model(rate="b - x + input", output="tanh(x)", varied={"b": "uniform(0, 1)"}),
            "lies within another",
        ),
    ],
    ids=["fold", "curve", "nested"],
)
def test_what_cannot_be_proved_is_refused_with_its_reason(arguments, model, reason):
    with pytest.raises(dmft.ConvergenceError, match=f"Nothing is proved.*{reason}"):
        dmft.certify(*arguments, model=model)


def test_integrals_have_a_limit_on_the_digits():
    with pytest.raises(dmft.InputError, match="100 at most"):
        dmft.certify(None, 0.5, 0.7, 0.3, model="neural", digits=101)
