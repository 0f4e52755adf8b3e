"""The general theory against reference tables, published results, and the clipped theory."""

import csv
import math
from pathlib import Path

import mpmath
import numpy as np
import pytest
import sympy
from scipy.integrate import quad

import dmft
from dmft._averages import precise
from dmft._symbolic.special import Magnitude
from dmft._theories import registry

REFERENCE = Path(__file__).parents[2] / "reference"
NUMBERS = ("m", "q", "chi", "variance", "phi")
GROWTH = {"lower": 0, "rate": "x*(1 - x + input)", "output": "x"}
AT_REST = {"model": "neural", "parameters": {"drive": 0}}


def rows(table, *only):
    found = csv.DictReader((REFERENCE / f"{table}.csv").read_text().splitlines())
    return [pytest.param(row, id=row["model"]) for row in found if not only or row["model"] in only]


def file(name):
    return REFERENCE / "models" / f"{name}.toml"


def solve_row(row, **options):
    return dmft.solve(row["mu"], row["sigma"], row["gamma"], model=file(row["model"]), **options)


def model(**keys):
    return dmft.Model(name="trial", **keys)


def is_printed_as(value, text):
    with mpmath.workdps(40):
        return abs(value - mpmath.mpf(text)) <= mpmath.mpf(10) ** -len(text.partition(".")[2]) / 2


@pytest.mark.parametrize("row", rows("wide_points"))
def test_reference_points(row):
    point = solve_row(row)
    assert point.stable
    assert [getattr(point, name) for name in NUMBERS] == pytest.approx(
        [float(row[name]) for name in NUMBERS], abs=1e-10
    )


@pytest.mark.parametrize("row", rows("wide_points", "neural", "theta_logistic", "capacities"))
def test_reference_points_to_all_their_digits(row):
    point = solve_row(row, digits=28)
    assert all(is_printed_as(getattr(point, name), row[name]) for name in NUMBERS)


@pytest.mark.parametrize("row", rows("wide_instability"))
def test_reference_instabilities(row):
    digits = 28 if row["model"] == "neural" else None
    (point,) = dmft.locate(
        "instability", row["mu"], (0, 2), row["gamma"], model=file(row["model"]), digits=digits
    )
    assert (
        is_printed_as(point.sigma, row["sigma"]) if digits else abs(point.sigma - float(row["sigma"])) < 1e-10
    )


@pytest.mark.parametrize("gamma", [-0.5, 0, 0.5])
def test_neurons_leave_rest_where_sompolinsky_and_others_say(gamma):
    (point,) = dmft.locate("instability", 0, (0, 3), gamma, **AT_REST)
    assert point.sigma == pytest.approx(1 / (1 + gamma), abs=1e-12)
    assert (point.m, point.q) == (0, 0)


def test_a_food_web_without_disorder_diverges_at_the_second_moment_of_its_degrees():
    (point,) = dmft.locate("divergence", (0, 2), 0, 0, model=file("food_web"))
    assert point.mu == pytest.approx(12 / 13, abs=1e-10)


def test_threshold_linear_neurons_have_the_moments_of_lotka_volterra():
    ours = dmft.solve(-1, 0.7, 0.3, model=model(rate="1 - x + input", output="max(x, 0)"))
    theirs = dmft.solve(-1, 0.7, 0.3, model="lotka_volterra")
    assert (ours.q, ours.chi) == pytest.approx((theirs.q, theirs.chi), abs=1e-12)


@pytest.mark.parametrize("name", ["opinion", "biased", "lotka_volterra"])
def test_the_clipped_built_ins_come_out_the_same(name, use_general_theory):
    grid = np.linspace(-0.93, 0.9, 9), np.linspace(0, 1.9, 8), [-0.5, 0.5]
    clipped = dmft.scan(*grid, model=name)
    use_general_theory()
    general = dmft.scan(*grid, model=name)
    assert general.delta0.isnull().all(), "the general theory was not used"
    assert (general.stable == clipped.stable).all()
    assert (general.phase == clipped.phase).where(clipped.stable, True).all()
    for each in (*NUMBERS, "phi0", "phi1"):
        np.testing.assert_allclose(general[each], clipped[each], rtol=1e-10, atol=1e-10)


def test_a_fine_scan_agrees_with_single_points():
    mus = np.linspace(-1, 1, 700)
    found = dmft.scan(mus, 1.1, 0.3, model="neural")
    assert set(found.phase.values) == {"stable", "unstable"}
    assert found.residual.max() < 1e-11
    for index in (501, 555, 698):
        assert found.m[index] == pytest.approx(dmft.solve(mus[index], 1.1, 0.3, model="neural").m, abs=1e-11)


@pytest.mark.parametrize(("name", "low"), [("neural", -8), ("capacities", 0)])
def test_the_density_has_the_moments_of_its_point(name, low):
    point = dmft.solve(-1, 0.6, 0.4, model=file(name))
    share, mean = (quad(lambda x, n=n: x**n * point.density(x), low, 12)[0] for n in (0, 1))
    assert (share, mean) == pytest.approx((point.phi, point.m), abs=1e-8)


def test_without_disorder_all_rest_in_one_place():
    point = dmft.solve(0.5, 0, 0.3, model="neural")
    assert point.m == pytest.approx(0.3 + 0.5 * math.tanh(point.m), abs=1e-14)
    assert point.variance == 0


def test_the_width_of_a_distribution_is_an_axis():
    """Half survive on the instability line, so there σ² <K²> = 2."""
    varied = model(
        **GROWTH | {"rate": "x*(1 - x/K + input)"},
        varied={"K": "uniform(1 - w, 1 + w)"},
        parameters={"w": 0.5},
    )
    (curve,) = dmft.trace("instability", -1, (0, 2), 0, model=varied, parameters={"w": (0, 0.9)}, points=9)
    assert (curve.w.min(), curve.w.max()) == (0, 0.9)
    np.testing.assert_allclose(curve.sigma, np.sqrt(2 / (1 + curve.w**2 / 3)), atol=1e-10)


def test_a_diagram_has_only_what_the_model_has_and_is_saved(tmp_path):
    found = dmft.diagram(gamma=0.5, points=30, **AT_REST)
    assert set(found.phases) == {"consensus", "stable", "unstable"}
    end = found.points["consensus_end"]
    assert (end.mu, end.sigma) == pytest.approx((2 / 3, 2 / 3), abs=1e-12)
    found.save(tmp_path / "neural.nc")
    assert dmft.load(tmp_path / "neural.nc").shares() == pytest.approx(found.shares())


@pytest.mark.parametrize(
    ("name", "mu", "sigma", "phase"),
    [
        ("opinion_network", 0, 0.1, "consensus"),
        ("capacities", 1, 0.1, "unbounded"),
        ("capacities", 1, 0, "unbounded"),
    ],
)
def test_a_point_on_a_line_has_a_phase(name, mu, sigma, phase):
    assert dmft.solve(mu, sigma, 0, model=file(name)).phase == phase


def test_hubs_too_rare_to_exist_do_not_spoil_a_network():
    network = model(**GROWTH, network={"degree": "lognormal(0, 0.3)"})
    assert dmft.solve(-1, 0.5, 0.3, model=network).stable
    with pytest.warns(UserWarning, match="two stable states"):
        assert dmft.solve(-1, 0.7, 0.5, model=network).phase == "undetermined"
    # With cooperation the rarest hubs survive, and their abundance has a pole.
    found = dmft.scan([0.2, 0.4, 0.6], [0.48, 0.51], 0.3, model=network)
    assert found.stable.all()
    assert found.residual.max() < 1e-10


@pytest.mark.parametrize(
    "output",
    ["log(1 + exp(3*x))/3", "softplus(3*x)/3", "x/(1 + exp(-x))", "x*Phi(x)", "(x + log(cosh(x)))/2"],
)
def test_a_rounded_ramp_is_a_sharp_one_from_afar(output):
    (far,) = registry.theory_of(model(rate="1 - x + input", output=output)).divergent.individuals
    assert [far.output.xreplace({far.x: sympy.S(x)}).replace(Magnitude, abs) for x in (-2, 2)] == [0, 2]


def test_softplus_neurons_diverge_where_lotka_volterra_does():
    ours, theirs = (
        dmft.locate("divergence", (0, 2), 0.6, 0.3, model=each)[0].mu
        for each in (model(rate="-x + input", output="softplus(x)"), "lotka_volterra")
    )
    assert ours == pytest.approx(theirs, abs=1e-10)


@pytest.mark.parametrize("digits", [None, 17])
def test_a_response_that_saturates_just_at_extinction(digits):
    """Those below the kink feel no force at x = 0, exactly. The values are by plain quadrature."""
    sharp = model(**GROWTH | {"rate": "x*(1 - x + max(-a, min(a, input)))"}, parameters={"a": 1})
    point = dmft.solve(0, 0.28, 0.4, model=sharp, digits=digits)
    assert [float(each) for each in (point.m, point.phi)] == pytest.approx([1.033397256, 0.999531], abs=1e-6)


def test_a_response_that_only_rounds_to_extinction():
    point = dmft.solve(0, 1.604, -0.07, model=file("saturating"), parameters={"a": 1})
    assert (point.m, point.phi, point.phi0) == (pytest.approx(0.976662, abs=1e-6), 1, 0)


def test_a_crossing_that_is_lost_spoils_its_average(monkeypatch):
    sharp = model(**GROWTH | {"rate": "x*(1 - x + max(-a, min(a, input)))"}, parameters={"a": 1})
    monkeypatch.setattr(precise, "falling_root", lambda *_: (precise.nan,))
    with pytest.raises(dmft.ConvergenceError):
        dmft.solve(0, 0.28, 0.4, model=sharp, parameters={"a": 1.1}, digits=17)


@pytest.mark.parametrize("drives", [(0, 1), (-1, 1)])
def test_a_line_runs_into_that_of_rest_as_the_drive_fades(drives):
    curves = dmft.trace("instability", 0, (0, 2), 0, model="neural", parameters={"drive": drives}, points=5)
    assert [curve.sigma.min() for curve in curves] == pytest.approx([1] * (1 - drives[0]), abs=1e-5)


def test_a_line_survives_an_end_at_which_its_formula_is_singular():
    offset = model(rate="-x + input", output="erf(x/sqrt(2)) + sqrt(c)", parameters={"c": 1})
    (curve,) = dmft.trace("instability", 0, (0, 5), 0, model=offset, parameters={"c": (0, 1)}, points=5)
    assert curve.sigma.values[[0, -1]] == pytest.approx([math.sqrt(math.pi / 2), 3.0105847], abs=1e-4)


def test_the_line_of_a_faint_drive_is_found():
    """To leading order σ - 1 = q, and the square of the drive is 4q³/3."""
    faint = {"model": "neural", "parameters": {"drive": 1e-7}}
    (curve,) = dmft.trace("instability", (0, 0.5), (0, 2), 0, points=3, **faint)
    assert curve.sigma[0] - 1 == pytest.approx(0.75e-14 ** (1 / 3), rel=1e-3)


def test_a_faint_drive_is_answered_linearly():
    faint = model(rate="1e-9 - x + input", output="tanh(x) + tanh(x)^3")
    assert dmft.solve(0.835, 0.422, 0, model=faint).m == pytest.approx(1e-9 / (1 - 0.835), rel=1e-9)


@pytest.mark.parametrize(
    ("theta", "gamma", "phase", "reason"),
    [(1.5, 0.3, "undetermined", "two stable states"), (2.5, 0, "unstable", "stability sum diverges")],
)
def test_theta_logistic_growth_is_told_why_it_has_no_answer(theta, gamma, phase, reason):
    with pytest.warns(UserWarning, match=reason):
        point = dmft.solve(-1, 0.5, gamma, model=file("theta_logistic"), parameters={"theta": theta})
    assert point.phase == phase
    assert math.isnan(point.m)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"rate": "x - x^3 + input", "output": "x"}, "two stable states"),
        ({"rate": "-x + 2*tanh(20*(x - 3)) + input", "output": "tanh(x)"}, "two stable states"),
        ({"rate": "0.2 - x + input", "output": "sign(x)"}, "jumps"),
        ({"rate": "-x + input", "output": "max(x, 0)"}, "exactly on a kink"),
        (GROWTH | {"network": {"degree": "lognormal(0, 4)"}}, "second moment"),
    ],
)
def test_a_model_beyond_the_theory_is_told_why(keys, reason):
    with pytest.warns(UserWarning, match=reason):
        point = dmft.solve(-0.5, 0.3, 0, model=model(**keys))
    assert not point.stable
    assert math.isnan(point.m)


def test_a_scan_finds_a_state_that_lies_between_its_seeds():
    rates = np.linspace(0.0025, 0.3, 60)
    found = dmft.scan(0.3, 1.25, 0.3, model="spontaneous", parameters={"r": rates})
    assert "undetermined" not in found.phase.values
    assert found.m[12] == pytest.approx(
        dmft.solve(0.3, 1.25, 0.3, model="spontaneous", parameters={"r": rates[12]}).m
    )
    assert found.m[12] > 0.5


def test_a_line_runs_into_the_clipped_one_as_immigration_stops():
    (curve,) = dmft.trace(
        "instability", -1, (1, 2), 0, model=file("immigration"), parameters={"arrivals": (0, 0.01)}, points=5
    )
    assert curve.arrivals[0] < 1e-5
    assert curve.sigma[0] == pytest.approx(math.sqrt(2), abs=1e-3)
