import pickle
from fractions import Fraction

import numpy as np
import pytest
import sympy

from dmft import InputError, Model, solve
from dmft._model.model import may_specialise, resolve, specialised

x, m, given, r, K, a = sympy.symbols("x m input r K a", real=True)
SPECIES = {"lower": 0, "rate": "x*(1 - x + input)", "output": "x"}
UNIT = {"lower": 0, "upper": 1, "output": "x - 1/2"}
NEURONS = {"rate": "-x + input", "output": "tanh(x)"}
DEFAULTS = {"r": 2, "K": 3, "a": "3/2"}


@pytest.mark.parametrize(
    ("definition", "mobility", "drive", "slope"),
    [
        (SPECIES, x, 1, 1),
        (SPECIES | {"rate": "x - x^2 + x*input"}, x, 1, 1),
        (SPECIES | {"rate": "r*x*(1 - x/K + input)"}, r * x, 1, 1 / K),
        (SPECIES | {"rate": "r*x*(1 - x/K) + x*input"}, x, r, r / K),
        (SPECIES | {"rate": "3*x*(1 - x + 2*input)"}, 6 * x, sympy.S.Half, sympy.S.Half),
        (SPECIES | {"rate": "x/(1 + x) - x^2/(1 + x) + input*x/(1 + x)"}, x / (1 + x), 1, 1),
        (SPECIES | {"rate": "tanh(x)*(sqrt(m) - x) + tanh(x)*input"}, sympy.tanh(x), sympy.sqrt(m), 1),
        (SPECIES | {"rate": "x*(b - x + input)", "varied": {"b": "uniform(2, 2)"}}, x, 2, 1),
        (UNIT | {"rate": "x*(x - 1)*(x - m - input)"}, x * (1 - x), m, 1),
        (UNIT | {"rate": "x^3 - x^2 + (x - x^2)*m + x*input - x^2*input"}, x * (1 - x), m, 1),
        ({"upper": "K", "rate": "(K - x)*(input - x)", "output": "x"}, K - x, 0, 1),
    ],
)
def test_a_rate_in_the_clipped_family_is_recognised(definition, mobility, drive, slope):
    parts = Model(**definition, parameters=DEFAULTS).symbolic
    assert parts.clipped
    assert (sympy.cancel(parts.mobility - mobility), parts.drive, parts.slope) == (0, drive, slope)


@pytest.mark.parametrize(
    ("definition", "mobility"),
    [
        (NEURONS, 1),
        (NEURONS | {"output": "x"}, 1),
        (SPECIES | {"rate": "x*(1 - x - input)"}, x),
        (SPECIES | {"rate": "x*(1 + x + input)"}, x),
        (SPECIES | {"rate": "x^2*(1 - x + input)"}, x**2),
        (SPECIES | {"rate": "x*(1 - m*x + input)"}, x),
        (SPECIES | {"rate": "x*(1 - x + m*input)"}, x),
        (SPECIES | {"rate": "x*(1 - x + input) + r"}, 1),
        (SPECIES | {"rate": "x*(1 - x + max(input, 0))"}, x),
        (SPECIES | {"rate": "x - x^(a + 1) + x*input"}, x),
        (SPECIES | {"rate": "x*input - x*log(x)"}, x),
        (SPECIES | {"rate": "x*((1 - x)*(x - a) + input)"}, x),
        (SPECIES | {"rate": "x*(1 - x/b + input)", "varied": {"b": "lognormal(0, a)"}}, x),
        (SPECIES | {"output": "2*x"}, x),
        (SPECIES | {"network": {"degree": 4}}, x),
        (UNIT | {"rate": "(x - x^2)*tanh(input) - x^2 + x^3"}, x * (1 - x)),
        (UNIT | {"mobility": "x*(1 - x)", "field": "b - x^3", "varied": {"b": "choice(0, 1)"}}, x * (1 - x)),
    ],
)
def test_any_other_rate_is_a_mobility_times_a_force(definition, mobility):
    model = Model(**definition, parameters=DEFAULTS)
    parts = model.symbolic
    assert (parts.clipped, sympy.expand(parts.mobility - mobility)) == (False, 0)
    written = sympy.sympify(model.rate or "x*(1 - x)*(b - x^3 + input)", {"input": sympy.Symbol("input")})
    values = {"x": 0.3, "m": 0.7, "input": 0.2, "r": 2, "K": 3, "a": 1.5, "b": 0.9}
    ours, theirs = (f.xreplace({s: values[s.name] for s in f.free_symbols}) for f in (parts.rate, written))
    assert float(ours) == pytest.approx(float(theirs), rel=1e-13)
    assert {model, Model(**model.to_dict()), pickle.loads(pickle.dumps(model))} == {model}


@pytest.mark.parametrize(
    ("change", "centre"),
    [
        ({}, 0),
        ({"rate": "x - x^3 + input"}, 0),
        ({"rate": "a - x + input", "output": "tanh(r*(x - a))"}, a),
        ({"output": "1/(1 + exp(-r*x)) - 1/2"}, 0),
        ({"output": "(exp(2*x) - 1)/(exp(2*x) + 1)"}, 0),
        ({"output": "erfc(-x) - 1"}, 0),
        ({"output": "max(-1, min(1, x))"}, 0),
        ({"output": "min(max(x, 0), 1) - 1/2", "rate": "1/2 - x + input"}, sympy.S.Half),
        ({"output": "max(x - a, 0) + min(x + a, 0)"}, 0),
        ({"output": "x/(1 + abs(x))"}, 0),
        ({"rate": "-x + sign(input - m)"}, 0),
        (UNIT | {"rate": "input - log(x/(1 - x))"}, sympy.S.Half),
        (UNIT | {"rate": "x*(1 - x)*(m - x + input) + r*(1 - 2*x)"}, sympy.S.Half),
        (UNIT | {"rate": "x*(1 - x)*(1 + x - x^2)*(m - x + tanh(input))"}, sympy.S.Half),
        (UNIT | {"rate": "x*(1 - x)*(1 + x)*(m - x + tanh(input))"}, None),
        ({"rate": "b - x + input", "varied": {"b": "normal(0, a)"}}, 0),
        ({"rate": "b - 1 - x + input", "varied": {"b": "choice(0, 1, 1, 2)"}}, 0),
        ({"rate": "b - c*x + input", "varied": {"b": "uniform(-a, a)", "c": "lognormal(0, 1)"}}, 0),
        ({"rate": "b - 1 - x + input", "varied": {"b": "choice(0, 0, 3)"}}, None),
        ({"rate": "b - exp(1/2) - x + input", "varied": {"b": "lognormal(0, 1)"}}, None),
        ({"rate": "a - x + input"}, None),
        ({"rate": "1e-30 - x + input"}, None),
        ({"rate": "exp(-1e6*(m - 7)^2) - x + input"}, None),
        ({"output": "max(x, 0)"}, None),
        ({"output": "max(-1, min(2, x))"}, None),
        ({"output": "1/(1 + exp(-x))"}, None),
    ],
)
def test_symmetry_is_proved(change, centre):
    parts = Model(**NEURONS | change, parameters=DEFAULTS).symbolic
    assert (parts.centre if parts.mirrored else None) == centre


BUMP = {"lower": -1, "upper": 1, "mobility": "1 - x^2", "output": "x"}
BUMP["field"] = "m/2 + a*m*exp(-1000*(m + 0.77)^2) - x"


def test_a_narrow_bump_breaks_the_symmetry_unless_it_has_no_height():
    model = Model(**BUMP, parameters={"a": 0.78})
    assert (model.symbolic.mirrored, specialised(model, {"a": 0}).symbolic.mirrored) == (False, True)


@pytest.fixture(scope="module")
def tilted():
    return Model(**BUMP | {"field": "tanh(beta*m) + h - x"}, parameters={"beta": 0.5, "h": 0.1})


def test_only_the_values_that_matter_are_put_in(tilted):
    level, steeper = (specialised(tilted, {"beta": beta, "h": 0, "mu": 1}) for beta in (1, 2))
    assert level is steeper is specialised(tilted, {"h": 0})
    assert (level.symbolic.mirrored, level.symbolic.resting) == (True, True)
    assert level.symbolic.drive == sympy.tanh(level.symbolic.parameters[0] * m)
    assert (level.name, list(level.parameters)) == (tilted.name, ["beta", "h"])
    assert pickle.loads(pickle.dumps(level)) == level != tilted
    for tilt in ("1e-9", "1e-400"):
        assert specialised(tilted, {"beta": 1, "h": Fraction(tilt)}) is tilted


@pytest.mark.parametrize(
    ("model", "values", "feature"),
    [
        ("neural", {"drive": 0}, "mirrored"),
        ("spontaneous", {"r": 0}, "clipped"),
        (SPECIES | {"rate": "x*(1 - x^a + input)"}, {"a": 1}, "clipped"),
        (SPECIES | {"rate": "x*(b - x + input)", "varied": {"b": "normal(K, r)"}}, {"r": 0}, "clipped"),
        (UNIT | {"upper": "K", "rate": "x*(K - x)*(m - x + input)"}, {"K": 1}, "mirrored"),
        (NEURONS | {"rate": "r - a - x + input", "output": "max(x, 0)"}, {"r": 7, "a": 7}, "resting"),
    ],
)
def test_a_value_can_change_the_structure(model, values, feature):
    model = resolve(model) if isinstance(model, str) else Model(**model, parameters=DEFAULTS)
    assert not getattr(specialised(model, model.parameters).symbolic, feature)
    assert getattr(specialised(model, {**model.parameters, **values}).symbolic, feature)


def test_floats_rule_out_most_rows(tilted):
    beta, h = np.meshgrid(np.linspace(0, 3, 101), np.arange(-50, 51) * 1e-9)
    np.testing.assert_array_equal(may_specialise(tilted, {"beta": beta, "h": h}), h == 0)
    assert may_specialise(resolve("biased"), {"spread": [0, 1e-300, 1]}).tolist() == [True, False, False]


def test_a_parameter_keeps_a_name_that_is_now_a_word_of_the_format():
    names = {"input": 1, "abs": 2, "min": 3, "max": 4, "sign": 5, "rate": 6, "varied": 7, "uniform": 8}
    model = Model(lower=0, mobility="x", field=f"{' + '.join(names)} - x", output="x", parameters=names)
    assert model.symbolic.drive == sum(model.symbolic.parameters)
    assert model.symbolic.input not in model.symbolic.parameters


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"rate": "x*(1 - x)"}, "rate = .* does not depend on input.*Put input"),
        ({"rate": "x*(1 - x + input) - x*input"}, "does not depend on input"),
        ({"rate": "input"}, "does not depend on x"),
        ({"parameters": {"input": 1}}, "parameters.input hides"),
        ({"rate": "1 - x + input"}, "rate can push x through the bound lower = 0.*such as x"),
        ({"rate": "x*(1 - x + input) - 1e-30"}, "through the bound lower"),
        ({"rate": "x*input - 1/x"}, "through the bound lower"),
        ({"rate": "x*(1 - x + input) + b", "varied": {"b": "normal(1, 1)"}}, "through the bound lower"),
        ({"upper": 1}, "through the bound upper = 1.*such as 1 - x"),
        ({"lower": None, "output": "sqrt(x)"}, "output = .* is not a real number"),
        ({"rate": "x*(1 - x + sqrt(input))"}, "rate = .* is not a real number"),
        ({"mobility": "x"}, "both rate and mobility"),
        ({"rate": None}, "has no rate"),
        ({"output": "1"}, "output = '1' does not depend on x"),
        ({"output": "m*x"}, "output = .* cannot depend on m"),
        ({"varied": {"b": "unifrom(0, 1)"}}, "varied.b = .* not a distribution. Did you mean 'uniform'"),
        ({"varied": {"b": 1}}, r"varied.b = '1' is not a distribution.*\[parameters\]"),
        ({"varied": {"b": "normal(1)"}}, r"varied.b .* Write normal\(mean, sd\)"),
        ({"varied": {"b": "uniform(0,2, 1,8)"}}, "decimals with a point"),
        ({"varied": {"b": "choice()"}}, "wrong number of arguments"),
        ({"varied": {"b": "normal(x, 1)"}}, "varied.b .* cannot depend on x"),
        ({"varied": {"b": "normal(0, 1)"}, "parameters": {"b": 1}}, "under both"),
        ({"parameters": {"b": "normal(0, 1)"}}, r"goes under \[varied\]"),
        ({"rate": "x*(b - x + input)", "varied": {"b": "uniform(2, 1)"}}, "varied.b .* lower end first"),
        ({"rate": "x*(b - x + input)", "varied": {"b": "normal(2, -1)"}}, "varied.b .* 0 or more"),
        ({"network": {"degree": "normal(3, 1)"}}, "network.degree .* negative degrees.*lognormal"),
        ({"network": {"degree": "choice(0)"}}, "nobody a neighbour"),
        ({"network": {"degree": "zipf(1.5)"}}, "network.degree .* not a distribution"),
        ({"network": {"degrees": "choice(1)"}}, "Did you mean 'degree'"),
        ({"parameters": {"upper": 1}}, r"No formula uses the parameter upper.*above every \[table\]"),
        ({"degree": "choice(1)"}, r"goes under \[network\]"),
        ({"rate": None, "mobility": "x", "field": "1 - x^2"}, r'rate = "\(x\)\*\(1 - x\^2 \+ input\)"'),
    ],
)
def test_a_bad_model_is_refused_with_the_key_and_the_cure(change, reason):
    with pytest.raises(InputError, match=reason):
        Model(**SPECIES | change)


def test_the_checks_hold_at_each_value_of_a_parameter():
    with pytest.raises(InputError, match=r"With r = -0\.1: rate can push x through"):
        resolve("spontaneous").check({"r": Fraction("-0.1")})


@pytest.mark.parametrize(
    ("rate", "m"),
    [
        ("x*(min(4/m, 3) - x + input)", 2),
        ("x*(min(4/m, 1) - x + input)", 1),
        ("x*(abs(1 - 6/m) - x + input)", 2),
    ],
)
def test_an_extreme_may_hold_a_pole(rate, m):
    assert solve(0, 0, 0, model=Model(lower=0, rate=rate, output="x")).m == pytest.approx(m)


@pytest.mark.parametrize(
    ("constant", "reason"),
    [("erfc(1e300)", "too large an argument"), ("sqrt(-sinh(tanh(1e300)))", "not real")],
)
def test_a_constant_that_has_no_value_is_refused(constant, reason):
    with pytest.raises(InputError, match=f"rate: .*{reason}"):
        Model(rate=f"{constant} - x + input", output="x")
