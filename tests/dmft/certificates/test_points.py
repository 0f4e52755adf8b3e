from dataclasses import replace
from fractions import Fraction

import mpmath
import pytest
from flint import ctx

import dmft
from dmft._core.numbers import exact

LOTKA_VOLTERRA = {"model": "lotka_volterra"}


def ends(certificate, name):
    return tuple(exact(end, name) for end in certificate.bounds[name])


def holds_root_of(certificate, name, square):
    low, high = ends(certificate, name)
    return low > 0 and low**2 < square < high**2


@pytest.fixture(scope="module")
def crossing():
    return dmft.certify("instability", mu=(-1, 1), sigma="0.8", gamma="0.5", digits=30)[0]


@pytest.fixture(scope="module")
def state():
    return dmft.certify(mu=0.19, sigma=0.92, gamma=0.5)[0]


def test_a_thousand_digits():
    before = mpmath.mp.prec, ctx.prec
    (point,) = dmft.certify("half_end", gamma="1/3", digits=1000)
    low, high = ends(point, "sigma")
    assert holds_root_of(point, "sigma", Fraction(9, 8))
    assert high - low < Fraction(1, 10**1000)
    assert (mpmath.mp.prec, ctx.prec) == before


def test_a_decimal_input_is_the_decimal_and_not_its_float():
    (point,) = dmft.certify("instability", mu=(-1, 1), sigma=0.8, gamma=0.1 + 0.2, digits=40)
    low, high = ends(point, "phi")
    assert low < 1 / (Fraction("0.8") * Fraction("1.30000000000000004")) ** 2 < high
    low, high = ends(point, "sigma")
    assert low <= Fraction(4, 5) <= high < low + Fraction(1, 10**40)


def test_both_crossings_of_a_folded_line_are_told_apart_at_one_digit():
    first, second = dmft.certify("half", mu=0.17, sigma=(0, 2), gamma=0.5, digits=1)
    assert 0.67 < first.bounds["sigma"][0] < first.bounds["sigma"][1] < 0.68
    assert 0.91 < second.bounds["sigma"][0] < second.bounds["sigma"][1] < 0.92


def test_each_stable_solution_has_a_certificate():
    consensus, ordered = dmft.certify(mu=0.57233, sigma=1, gamma=-0.9)
    assert (consensus.phase, ordered.phase) == ("consensus", "stable_coexistence")
    assert float(ordered.bounds["m"][0]) == pytest.approx(0.660795, abs=1e-6)


@pytest.mark.parametrize(
    ("mu", "sigma", "gamma", "inequalities"),
    [
        (0, 0.3, 0, ("margin > 0", "decay = 0")),
        (-1, "2/3", 0.5, ("margin = 0", "decay > 0")),
        ("-1e-60", 0.3, 0, ("margin > 0", "decay > 0")),
    ],
)
def test_the_edge_of_consensus_is_decided_exactly(mu, sigma, gamma, inequalities):
    (point,) = dmft.certify(mu=mu, sigma=sigma, gamma=gamma)
    assert (point.phase, point.inequalities) == ("consensus", inequalities)


def test_a_hair_beyond_consensus():
    (point,) = dmft.certify(mu="1e-30", sigma=0.5, gamma=0)
    assert point.phase == "stable_coexistence"
    assert 0.55 < point.bounds["m"][0] < 0.6


def test_lines_of_a_model_with_one_bound():
    (instability,) = dmft.certify("instability", -1, (0, 3), 0.5, **LOTKA_VOLTERRA, digits=30)
    assert holds_root_of(instability, "sigma", Fraction(8, 9))
    (divergence,) = dmft.certify("divergence", -1, (0, 3), 0, **LOTKA_VOLTERRA)
    assert float(divergence.bounds["sigma"][0]) == pytest.approx(1.7815432956, abs=1e-10)
    assert "m" not in divergence.bounds


def test_a_model_of_the_users_with_only_an_upper_bound_mirrors_one_with_a_lower():
    model = dmft.Model(lower="-inf", upper=2, mobility="2 - x", field="1 - x", output="x - 2")
    (mirrored,) = dmft.certify(mu=-4, sigma=0.5, gamma=0.5, model=model, digits=30)
    (plain,) = dmft.certify(mu=-4, sigma=0.5, gamma=0.5, **LOTKA_VOLTERRA, digits=30)
    assert abs(sum(ends(mirrored, "m")) + sum(ends(plain, "m")) - 4) < Fraction(1, 10**29)


def test_a_crossing_along_a_models_own_parameter():
    (point,) = dmft.certify("ordering", 0.2, 0.5, 0.5, model="biased", parameters={"spread": (0, 1)})
    assert point.family == "symmetric"
    assert ends(point, "chi")[0] < 1 / Fraction("1.2") < ends(point, "chi")[1]


def test_an_unstable_solution_names_no_phase():
    (point,) = dmft.certify(mu=0.3, sigma=2, gamma=0.5)
    assert point.phase is None
    assert {"margin < 0", "phi_marginal < 1/2"} <= set(point.inequalities)
    assert "unstable fixed point" in point.statement


def test_a_tie_in_stability_on_a_boundary_is_admitted():
    (point,) = dmft.certify("instability", mu="-1/3", sigma=(0, 2), gamma=0.5)
    assert point.caveats == ["That decay > 0, as stability needs, is not proved."]


def test_a_boundary_that_is_not_crossed_gives_nothing():
    assert dmft.certify("half", mu=(1, 2), sigma=0.5, gamma=0.5) == []


@pytest.mark.parametrize(
    ("boundary", "where", "reason"),
    [
        (None, {"mu": -1, "sigma": 0.5, "gamma": 1}, "singular"),
        (None, {"mu": 2, "sigma": 0.5, "gamma": 0, **LOTKA_VOLTERRA}, "without bound"),
        ("half", {"mu": (-1, 1), "sigma": 0, "gamma": 0.5}, "limit of solutions"),
        ("half", {"mu": 0, "sigma": (0, 1), "gamma": 0.5}, "limit of solutions"),
    ],
)
def test_what_cannot_be_proved_gives_no_bounds(boundary, where, reason):
    with pytest.raises(dmft.ConvergenceError, match=f"Nothing is proved.*{reason}"):
        dmft.certify(boundary, **where)


@pytest.mark.parametrize(
    ("arguments", "cure"),
    [
        ((0.1, 0.2, 0.3), "by name"),
        (("half_edn",), "as in 'half_end'"),
        (("half", 0, 1, 0), "one range"),
        ((None, (0, 1), 1, 0), "name a boundary"),
        (("half", [0, 1], 1, 0), "grid"),
    ],
)
def test_bad_input(arguments, cure):
    with pytest.raises(dmft.InputError, match=cure):
        dmft.certify(*arguments)


def rejects(certificate, reason, **changes):
    certificate.check()
    for field in ("decimals", "parameters"):
        changes[field] = {**getattr(certificate, field), **changes.get(field, {})}
    with pytest.raises(dmft.ConvergenceError, match=reason):
        replace(certificate, **changes).check()


def test_every_bound_is_rejected_when_shifted_by_its_own_width(crossing):
    for name, (low, high) in crossing.decimals.items():
        with mpmath.workdps(60):
            beyond = mpmath.nstr(2 * mpmath.mpf(high) - mpmath.mpf(low), 40)
        rejects(crossing, f"{name} is not within", decimals={name: (high, beyond)})


def test_a_changed_parameter_is_rejected(crossing):
    rejects(crossing, "not within", parameters={"sigma": Fraction("0.8") + Fraction(1, 10**28)})
    rejects(crossing, "outside its range", parameters={"mu": (Fraction(0), Fraction(1))})


def test_a_changed_subject_or_model_is_rejected(crossing):
    rejects(crossing, "Krawczyk|not within", boundary="half")
    rejects(crossing, "does not fit", boundary="half_end")
    rejects(crossing, "does not fit", boundary=None)
    rejects(crossing, "Krawczyk|not within", model=dmft.Model(**crossing.model.to_dict() | {"bias": "1e-9"}))


@pytest.mark.parametrize("mu", ["0.17", "0.180146"])
def test_bounds_around_two_roots_are_rejected(mu):
    first, second = dmft.certify("half", mu=mu, sigma=(0.1, 2), gamma=0.5)
    both = {
        name: (
            min(low, second.decimals[name][0], key=Fraction),
            max(high, second.decimals[name][1], key=Fraction),
        )
        for name, (low, high) in first.decimals.items()
    }
    rejects(first, "exactly one solution", decimals=both)


def test_a_wrong_phase_or_inequality_is_rejected(state):
    rejects(state, "do not give its phase", phase="majority")
    rejects(state, "do not give its phase", phase=None)
    rejects(state, "'phi1 > 1/2' cannot be proved", inequalities=("phi1 > 1/2",))


def test_a_maximum_does_not_pass_for_a_minimum():
    (peak,) = dmft.certify("max variance", mu=(-1, 1), sigma=0.5, gamma=0.5)
    assert "curvature < 0" in peak.inequalities
    rejects(peak, "extremum", boundary=peak.boundary.replace("max", "min"))


def test_a_family_is_rejected_where_it_does_not_solve_the_full_equations():
    (consensus,) = dmft.certify(mu=-0.5, sigma=0.5, gamma=0.5, model="biased", parameters={"spread": 0})
    rejects(consensus, "does not fit", parameters={"spread": Fraction(1, 10**200)})
    rejects(consensus, "bounds on q must be 0", decimals={"q": ("0", "0.1")})
    (noiseless,) = dmft.certify(mu=0.5, sigma=0, gamma=0.5)
    rejects(noiseless, "does not fit", parameters={"sigma": Fraction(1, 10**200)})
    plane = {"mu": (Fraction(0), Fraction(1)), "gamma": (Fraction(0), Fraction(1))}
    rejects(noiseless, "does not fit", boundary="half_end", parameters=plane)
