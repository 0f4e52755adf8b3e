import csv
import math
from fractions import Fraction
from pathlib import Path

import mpmath
import pytest

import dmft
from dmft._boundaries import whole_window
from dmft._states.window import read_window

ABSOLUTE = ("m", "q", "chi", "phi", "phi0", "phi1", "variance")
FIELDS = (*ABSOLUTE, "delta0", "delta1", "phi_marginal")


def survey(mu, sigma, gamma, *, model="opinion", parameters=None, digits=None, points=200):
    return whole_window.all_boundaries(
        read_window(model, mu, sigma, gamma, parameters, free=2), points, digits
    )


def rows(name):
    with (Path(__file__).parents[1] / "reference" / name).open() as file:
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


@pytest.mark.parametrize("row", rows("boundaries.csv"))
def test_boundary_along_mu(row):
    line = (row["boundary"], (-1, 60), row["sigma"], row["gamma"])
    (rough,), (fine,) = dmft.locate(*line), dmft.locate(*line, digits=45)
    assert (rough.mu, rough.phi) == pytest.approx((float(row["mu"]), float(row["phi"])), rel=0, abs=1e-14)
    assert_45_digits(fine.mu, row["mu"])
    assert_45_digits(fine.phi, row["phi"])


@pytest.mark.parametrize("row", rows("boundaries.csv"))
@pytest.mark.parametrize(("axis", "span"), [("sigma", (0, 25)), ("gamma", (-0.9, 1))])
def test_boundary_along_other_axes(row, axis, span):
    given = {name: row[name] for name in ("mu", "sigma", "gamma")}
    if axis == "sigma" and float(row["mu"]) == 0:
        with pytest.raises(dmft.InputError, match="runs along"):
            dmft.locate(row["boundary"], **given | {axis: span})
        return
    if axis == "gamma" and row["gamma"] == "1":
        # The table's rounded mu may put the crossing just past the end of the domain, so move it inside.
        given["mu"] = Fraction(row["mu"]) + Fraction(1, 10**47) * (
            -1 if row["boundary"] == "instability" else 1
        )
    found = [
        getattr(point, axis) for point in dmft.locate(row["boundary"], **given | {axis: span}, digits=45)
    ]
    with mpmath.workdps(60):
        assert min(abs(value - mpmath.mpf(row[axis])) for value in found) < 1e-43


@pytest.mark.parametrize("row", rows("boundaries.csv"))
def test_boundary_as_the_end_of_a_trace(row):
    window = (row["boundary"], (-1, 60), (0, row["sigma"]), row["gamma"])
    rough, fine = dmft.trace(*window, points=3)[-1], dmft.trace(*window, points=3, digits=45)[-1]
    assert rough.attrs["end"] == "edge"
    assert rough.mu.values[-1] == pytest.approx(float(row["mu"]), rel=0, abs=1e-12)
    assert_45_digits(fine.mu.values[-1], row["mu"])


@pytest.mark.parametrize("gamma", ["0", "0.5", "1"])
def test_special_points(gamma):
    rough, fine = (survey((-1, 1), (0, 2), gamma, points=3, digits=digits)[1] for digits in (None, 45))
    expected = [
        row for row in (each.values[0] for each in rows("special_points.csv")) if row["gamma"] == gamma
    ]
    assert set(rough) == set(fine) == {row["point"] for row in expected}
    for row in expected:
        for name in ("mu", "sigma"):
            assert getattr(rough[row["point"]], name) == pytest.approx(float(row[name]), rel=0, abs=1e-14)
            assert_45_digits(getattr(fine[row["point"]], name), row[name])


@pytest.mark.parametrize(("mu", "sigma"), [(0, 1.4142135624), (-1, 1.7815432956), (-4, 2.4903171516)])
def test_lotka_volterra_lines(mu, sigma):
    (point,) = dmft.locate("divergence", mu, (0, 5), 0, model="lotka_volterra")
    assert point.sigma == pytest.approx(sigma, abs=1e-10)
    (point,) = dmft.locate("instability", mu - 1, (0, 5), 0.5, model="lotka_volterra")
    assert (point.sigma, point.phi) == pytest.approx((math.sqrt(2) / 1.5, 0.5), abs=1e-15)
