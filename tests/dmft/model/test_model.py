import pickle
from fractions import Fraction

import pytest
import sympy

from dmft import InputError, Model
from dmft._model.model import BUILT_IN, resolve

OPINION = {"lower": 0, "upper": 1, "mobility": "x*(1 - x)", "field": "m - x", "output": "x - 1/2"}
FILE = """\
name = "naïve"
lower = -1.0   # plain numbers
upper = 1
mobility = "1 - x^2"
field = "tanh(beta*m) - 2*x"
output = "x"
[parameters]
beta = 0.100000000000000000001
[phases]
unstable = "chaos"
"""


def test_a_model_is_taken_apart():
    model = Model(
        lower="-inf",
        upper="K",
        mobility="K - x",
        field="r*(m**2 - x/K)",
        output="x - K/3",
        parameters={"r": 1, "K": 2},
    ).symbolic
    r, capacity = model.parameters
    pieces = (model.lower, model.upper, model.drive, model.slope, model.centre, model.bias)
    assert pieces == (-sympy.oo, capacity, r * model.m**2, r / capacity, capacity / 3, 0)


@pytest.mark.parametrize(
    ("change", "mirrored"),
    [
        ({}, True),
        ({"field": "1/(1 + exp(-a*(m - 1/2))) - x"}, True),
        ({"field": "(m - x)*(1 + x) - x*(m - x)"}, True),
        ({"field": "m + a - x"}, False),
        ({"field": "1/(1 + exp(-m + 0.500000000001)) - x"}, False),
        ({"field": "m - 2*x"}, False),
        ({"output": "x"}, False),
    ],
)
def test_the_mirror_symmetry_is_recognised(change, mirrored):
    assert Model(**OPINION | change, parameters={"a": 0}).symbolic.mirrored is mirrored


@pytest.mark.parametrize(
    "change",
    [
        {"mobility": "sin(pi*x)"},
        {"mobility": "x*(1 - x)/(2 + cos(20*x))"},
        {"mobility": "x*exp(-x)", "upper": "inf"},
        {"mobility": "tanh(x)", "upper": "inf"},
        {"mobility": "x*(2 + sin(x))", "upper": "inf"},
        {"mobility": "2 - x**2", "lower": "-sqrt(2)", "upper": "sqrt(2)"},
        {"mobility": "1e-60*x*(1 - x)"},
    ],
)
def test_any_mobility_with_simple_zeros_is_accepted(change):
    assert Model(**OPINION | change).mobility == change["mobility"]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"field": "m - x**3"}, "not linear in x"),
        ({"field": "1 - m*x"}, "depends on m"),
        ({"field": "m + x"}, "k must be positive"),
        ({"field": "m"}, "k must be positive"),
        ({"field": "beta*m - x"}, r"unknown symbol 'beta'.*\[parameters\]"),
        ({"field": "m/a - x", "parameters": {"a": 0}}, "division by zero"),
        ({"field": "(1 + m + sin(m) + cos(m) + exp(m))**40 - x"}, "too large"),
        ({"mobility": "x"}, "does not vanish at the bound x = 1"),
        ({"mobility": "x**2*(1 - x)"}, "simple zero at x = 0"),
        ({"mobility": "sqrt(x)*(1 - x)"}, "simple zero at x = 0"),
        ({"mobility": "x*(x - 1)"}, "positive between"),
        ({"mobility": "x*(1 - x)*(x - 1/3)**2"}, "positive between"),
        ({"mobility": "x*(1 - x)/(x - 1/3)**2"}, "positive between"),
        ({"mobility": "x*(1 - x)*cos(2*x)**2"}, "positive between"),
        ({"mobility": "sin(3*pi*x)"}, "positive between"),
        ({"mobility": "m*x*(1 - x)"}, "cannot depend on m"),
        ({"output": "2*x"}, "x minus a constant"),
        ({"output": None}, "has no output"),
        ({"lower": 1, "upper": 0}, "must be below"),
        ({"lower": "-inf", "upper": float("inf")}, "at least one finite bound"),
        ({"upper": "sqrt(-1)"}, "finite real number"),
        ({"upper": [1]}, "formula in quotes or a number"),
        ({"bias": -1}, "0 or more"),
        ({"mobilty": "x"}, "Unknown key 'mobilty'. Did you mean 'mobility'"),
        ({"name": "=1+1"}, "name cannot be"),
        ({"phases": {"stabel": "calm"}}, "Did you mean 'stable'"),
        ({"phases": {"stable": r"\input{x}"}}, "cannot be"),
        ({"parameters": {"sigma": 1}}, "reserved"),
        ({"parameters": {"a);print(1": 1}}, "cannot be called"),
        ({"parameters": {"bias": "spread"}}, r"move it above \[parameters\]"),
    ],
)
def test_a_model_outside_the_family_is_refused_with_the_reason(change, reason):
    with pytest.raises(InputError, match=reason):
        Model(**OPINION | change)


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_model_is_a_value(name):
    model = resolve(name)
    assert {model, Model(**model.to_dict()), pickle.loads(pickle.dumps(model))} == {model}
    assert model != Model(**model.to_dict() | {"bias": "7"})
    with pytest.raises(AttributeError):
        model.field = "x"


@pytest.mark.parametrize(
    "data",
    [
        FILE.encode(),
        FILE.replace("\n", "\r\n").encode("utf-8-sig"),
        FILE.replace("\n", "\r\n").encode("utf-16"),
        FILE.replace('= "', "= “").replace('"', "”").encode("cp1252"),
        f"```toml\n{FILE}```\n".replace(" = ", "\u202f=\u200b ").encode(),
    ],
    ids=["plain", "notepad", "powershell", "word", "web"],
)
def test_a_model_file_means_the_same_however_it_was_saved(tmp_path, data):
    (tmp_path / "mine.toml").write_bytes(data)
    model = resolve(tmp_path / "mine.toml")
    assert (model.name, model.symbolic.lower, model.symbolic.slope) == ("naïve", -1, 2)
    assert model.parameters == {"beta": Fraction("0.100000000000000000001")}
    assert (model.phases["stable"], model.phases["unstable_split"]) == ("stable", "chaos")


def test_an_edited_file_is_read_again_and_named_in_errors(tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text(FILE, "utf-8")
    assert resolve(path).field == "tanh(beta*m) - 2*x"
    path.write_text(FILE.replace('"x"', "x"), "utf-8")
    with pytest.raises(InputError, match=r"mine.toml: .*line 6.*in quotes"):
        resolve(path)


@pytest.mark.parametrize(
    ("line", "cure"),
    [
        ("bias = 0,5", "decimals with a point"),
        ("bias = .5", "a digit on each side"),
        ("bias: 1", "Write = between"),
        ('bias = "1', "Close the quotes"),
        ("bias =", "Give the key a value"),
        (r'bias = "\sqrt{2}"', "not in LaTeX"),
        ("My model", "Begin a comment"),
    ],
)
def test_a_slip_in_a_file_is_quoted_with_its_cure(tmp_path, line, cure):
    (tmp_path / "mine.toml").write_text(f"{line}\n{FILE}", "utf-8")
    with pytest.raises(InputError, match=f"line 1.*The line is '{line[:4]}.*{cure}"):
        resolve(tmp_path / "mine.toml")


@pytest.mark.parametrize("name", ["मतदाता", "47 ℃, № 12"])
def test_a_name_may_hold_vowel_signs_and_symbols(name):
    assert Model(**OPINION, name=name).name == name


def test_an_unknown_model_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'lotka_volterra'"):
        resolve("lotka-volterra")
