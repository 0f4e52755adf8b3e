import csv
import math
from pathlib import Path

import mpmath
import pytest

import dmft

ABSOLUTE = ("m", "q", "chi", "phi", "phi0", "phi1", "variance")
FIELDS = (*ABSOLUTE, "delta0", "delta1", "phi_marginal")


def rows(name):
    with (Path(__file__).parents[2] / "reference" / name).open() as file:
        return [pytest.param(row, id=",".join(list(row.values())[:4])) for row in csv.DictReader(file)]


def assert_45_digits(value, expected):
    assert isinstance(value, mpmath.mpf)
    with mpmath.workdps(60):
        assert abs(value - mpmath.mpf(expected)) <= abs(mpmath.mpf(expected)) * mpmath.mpf("1e-45")


@pytest.mark.parametrize("row", rows("fixed_points.csv"))
def test_fixed_point_in_float64(row):
    point = dmft.solve(float(row["mu"]), float(row["sigma"]), float(row["gamma"]))
    assert point.phase == row["phase"]
    assert point.stable == bool(row["m"])
    assert math.isnan(point.phi_marginal) == point.stable
    for name in FIELDS:
        if not row[name]:
            assert name not in ABSOLUTE or math.isnan(getattr(point, name))
            continue
        expected = float(row[name])
        # Tighter than the table allows: an ill-conditioned point is solved again for its exact decimals.
        assert getattr(point, name) == pytest.approx(expected, rel=min(float(row["rtol"]), 1e-9), abs=1e-300)
        if name in ABSOLUTE:
            assert abs(getattr(point, name) - expected) <= float(row["atol"])


@pytest.mark.parametrize("row", rows("fixed_points.csv"))
def test_fixed_point_to_45_digits(row):
    point = dmft.solve(row["mu"], row["sigma"], row["gamma"], digits=45)
    assert point.phase == row["phase"]
    for name in FIELDS:
        if row[name]:
            assert_45_digits(getattr(point, name), row[name])


@pytest.mark.parametrize("row", rows("other_models.csv"))
def test_other_models(row):
    options = {"model": row["model"], "parameters": {"spread": row["spread"]} if row["spread"] else None}
    rough = dmft.solve(row["mu"], row["sigma"], row["gamma"], **options)
    fine = dmft.solve(row["mu"], row["sigma"], row["gamma"], digits=45, **options)
    assert rough.stable
    for name in ABSOLUTE[:-1]:
        assert getattr(rough, name) == pytest.approx(float(row[name]), rel=1e-11, abs=0)
        assert_45_digits(getattr(fine, name), row[name])
