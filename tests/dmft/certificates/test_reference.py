"""Every row of the reference tables lies within its certified bounds."""

import csv
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import pytest

import dmft

TABLES = Path(__file__).parents[2] / "reference"
VALUES = ("m", "q", "chi", "phi", "phi0", "phi1", "variance", "delta0", "delta1", "phi_marginal")


def rows(table):
    with (TABLES / f"{table}.csv").open() as file:
        return [pytest.param(row, id=",".join(list(row.values())[:4])[:40]) for row in csv.DictReader(file)]


def assert_within(certificate, row, names):
    for name in filter(row.get, names):
        value, (low, high) = Fraction(row[name]), map(Fraction, certificate.decimals[name])
        rounding = abs(value) / 10**49
        assert low - rounding <= value <= high + rounding, name
        assert high - low <= (abs(value) or 1) / Fraction(10**50), name


@pytest.mark.parametrize("row", rows("fixed_points"))
def test_fixed_points(row):
    (certificate,) = dmft.certify(mu=row["mu"], sigma=row["sigma"], gamma=row["gamma"], digits=50)
    assert_within(certificate, row, VALUES)
    if row["phi_marginal"]:
        assert certificate.phase is None
        assert f"The phase is {row['phase']} if" in certificate.caveats[-1]
    else:
        assert certificate.phase == row["phase"]


@pytest.mark.parametrize("row", rows("other_models"))
def test_other_models(row):
    where = {name: row[name] for name in ("mu", "sigma", "gamma", "model")}
    where["parameters"] = {"spread": row["spread"]} if row["spread"] else None
    (certificate,) = dmft.certify(**where, digits=50)
    assert_within(certificate, row, VALUES)
    assert certificate.phase == dmft.solve(**where).phase


@pytest.mark.parametrize("row", rows("boundaries"))
def test_crossings(row):
    (certificate,) = dmft.certify(row["boundary"], (-1, 60), row["sigma"], row["gamma"], digits=50)
    assert_within(certificate, row, ("mu", "phi"))
    assert not certificate.caveats


@pytest.mark.parametrize("row", rows("special_points"))
def test_special_points(row):
    (certificate,) = dmft.certify(row["point"], gamma=row["gamma"], digits=50)
    assert_within(certificate, row, ("mu", "sigma"))


def test_the_manual_lists_the_special_points_as_they_are_certified():
    page = (TABLES.parents[1] / "docs" / "certificates.md").read_text(encoding="utf-8")
    listed = [line.replace("−", "-").split("|")[1:5] for line in page.splitlines() if "_end` | " in line]
    assert len(listed) == 9
    for name, gamma, *values in listed:
        (certificate,) = dmft.certify(name.strip(" `"), gamma=gamma, digits=40)
        for axis, text in zip(("mu", "sigma"), values, strict=True):
            half_unit = Fraction(10) ** (Decimal(text).adjusted() - 29) / 2
            assert all(abs(Fraction(text) - Fraction(end)) < half_unit for end in certificate.decimals[axis])
