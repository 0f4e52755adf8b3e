"""The printed theory of groups, auxiliary variables, averages and constraints is the one that is solved."""

import csv
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import sympy

import dmft
from dmft._derivation.typesetting import as_latex, as_text
from dmft._theories.process import GAMMA, MU, SIGMA
from dmft._theories.symbols import labelled
from tests.dmft.derivation.reader import Reader

REFERENCE = Path(__file__).parents[2] / "reference"
#: Nothing in it is the same in two directions. The last group has no noise in its field.
UNEVEN = dmft.Model(
    parameters={"w": 0.8},
    constraints={"k": "mean(x, prey) = 1"},
    groups={
        "prey": {
            "size": 2,
            "lower": 0,
            "rate": "x*(K - x + filtered - k - mean(x, hunter)/4)",
            "output": "x",
            "auxiliary": {"filtered": "input - filtered"},
            "varied": {"K": "choice(0.5, 1.5)"},
            "from": {
                "prey": {"mean": "-mu", "sd": "w*sigma", "reciprocity": "gamma"},
                "hunter": {"mean": "-mu/2", "sd": "sigma/2", "reciprocity": "-gamma"},
                "scout": {"sd": "sigma"},
            },
        },
        "hunter": {
            "rate": "K - x + input",
            "output": "K*y",
            "auxiliary": {"y": "x - 2*y"},
            "varied": {"K": "choice(1, 2)"},
            "from": {"prey": {"mean": "mu", "sd": "sigma"}},
        },
        "scout": {"rate": "input - x + m", "output": "x", "from": {"hunter": {"mean": "mu"}}},
    },
)
CASES = {
    "consumer_resource": ("consumer_resource", (3, 0.7, 0.9)),
    "excitatory_inhibitory": ("excitatory_inhibitory", (1.5, 1.2, 0.3)),
    "replicator": ("replicator", (0, 0.6, 0.5)),
    "adaptation": (REFERENCE / "models" / "adaptation.toml", (0.4, 0.8, 0.3)),
    "low rank": (
        dmft.Model(
            rate="0.3 + input - x + b*mean(b^2*tanh(x))", output="tanh(x)", varied={"b": "choice(-0.5, 1)"}
        ),
        (0.3, 0.5, 0.2),
    ),
    "spherical": (
        dmft.Model(rate="0.5 + input - k*x", output="x", constraints={"k": "mean(x^2) = 1"}),
        (0.3, 0.5, 0.2),
    ),
    "uneven": (UNEVEN, (0.3, 0.5, 0.4)),
}


@cache
def solved(name):
    model, point = CASES[name]
    return dmft.solve(*point, model=model)


def read(name, point=None):
    """Return a reader, and its own solution of the printed equations."""
    model, usual = CASES[name]
    reader, near = Reader(dmft.derive(model)), solved(name).quantities
    given = dict(zip(("mu", "sigma", "gamma"), point or usual, strict=True))
    return reader, reader.solve(given, lambda unknown: round(near.get(unknown, 0.4), 2))


def on_line(name):
    with (REFERENCE / "group_lines.csv").open() as file:
        (row,) = (each for each in csv.DictReader(file) if each["model"] == name)
    point = [float(row["crossing"] if ":" in row[key] else row[key]) for key in ("mu", "sigma", "gamma")]
    return *read(name, point), float(row["frequency"])


@pytest.mark.parametrize("name", CASES)
def test_the_printed_equations_have_the_solution_that_solve_gives(name):
    (reader, known), point, derivation = read(name), solved(name), dmft.derive(CASES[name][0])
    assert {"m", "q", "chi", "variance"} <= derivation.closed_forms.keys()
    for quantity, form in derivation.closed_forms.items():
        printed = [reader.value(each, dict(known)) for each in (sympy.Symbol(quantity), form)]
        assert printed == pytest.approx([point.quantities[quantity]] * 2, abs=1e-7), quantity
    for symbol in derivation.model.community.shared:
        assert known[symbol.name] == pytest.approx(point.quantities[symbol.name], abs=1e-7), symbol
    assert len(derivation.equations) == len(reader.unknowns)
    for key, each in derivation.equations.items():
        assert reader.value(each.lhs - each.rhs, dict(known)) == pytest.approx(0, abs=1e-8), key
    assert point.stable
    assert reader.replicon("Stability", known) > 0


@pytest.mark.parametrize("name", ["consumer_resource", "replicator"])
def test_the_printed_replicon_vanishes_on_the_instability(name):
    reader, known, _ = on_line(name)
    line = dmft.derive(name).boundaries["instability"]
    assert reader.replicon("Stability", known) == pytest.approx(0, abs=1e-8)
    assert reader.value((line.lhs - line.rhs).doit(), known) == pytest.approx(0, abs=1e-8)


def test_the_printed_bulk_of_adaptation_fails_at_a_finite_frequency():
    reader, known, frequency = on_line("adaptation")
    assert reader.replicon("Stability", known) > 0.1
    at_onset = reader.at_rate(known, 1j * frequency)
    assert reader.replicon("The bulk at every frequency", at_onset) == pytest.approx(0, abs=1e-7)


def test_a_printed_mode_of_two_groups_swings_on_the_oscillation_line():
    reader, known, frequency = on_line("excitatory_inhibitory")
    names, equations = reader.mode_equations()
    at_onset = reader.at_rate(known, 1j * frequency)
    assert reader.replicon("The bulk at every frequency", at_onset) > 0
    assert np.linalg.det(reader.matrix(equations, names, at_onset)) == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "group", "observed"),
    [("low rank", "", ["mean_1"]), ("spherical", "", ["k"]), ("uneven", "_hunter", ["k", "m", "mean_1"])],
)
def test_the_printed_modes_at_rest_give_the_response_to_a_small_input(name, group, observed):
    reader, known = read(name)
    names, equations = reader.mode_equations()
    at_rest, push = reader.at_rate(known, 0), sympy.Symbol("push")
    assert reader.replicon("The bulk at every frequency", at_rest) == pytest.approx(
        reader.replicon("Stability", known), abs=1e-8
    )
    reader.defined[f"dx{group}"] += push * sympy.Mul(*sympy.symbols([f"P{group}", f"B{group}"]))
    matrix = reader.matrix(equations, [*names, "push"], at_rest).real
    response = dict(zip(names, np.linalg.solve(matrix[:, :-1], -matrix[:, -1]), strict=True))

    reader.defined[f"H_0{group}"] += push
    above, below = (reader.solve(known | {"push": step}, known.get) for step in (1e-4, -1e-4))
    for each in observed:
        assert abs(response[f"d{each}"]) > 1e-3
        assert response[f"d{each}"] == pytest.approx((above[each] - below[each]) / 2e-4, abs=1e-6), each


def test_each_group_adds_its_own_block_to_the_process():
    prey, hunter = (dmft.derive(UNEVEN).process[name] for name in ("prey", "hunter"))
    assert prey.sources["hunter"] == (-MU / 8, -GAMMA * SIGMA**2 / 8, SIGMA**2 / 16)
    assert hunter.sources["prey"] == (MU / 2, -GAMMA * SIGMA**2 / 4, SIGMA**2 / 2)
    assert hunter.sources["scout"] == (0, 0, 0)
    with pytest.raises(dmft.InputError, match=r"sources\['prey'\]"):
        _ = prey.memory


def test_a_driven_model_has_an_effective_process_and_no_fixed_point():
    derivation = dmft.derive(dmft.Model(rate="input - x + sin(t)", output="tanh(x)"))
    *_, process, last = derivation.steps
    assert "sin(t)" in str(process.equations[0].rhs)
    assert (derivation.process.noise, last.title, derivation.equations) == (SIGMA**2, "No fixed point", {})
    assert "A rate holds t" in last.note


def test_an_average_with_no_value_at_a_bound_is_named():
    model = dmft.Model(lower=0, rate="x*(1 - x + input - mean(log(x)))", output="x")
    assert "no value at a bound" in dmft.derive(model).steps[-1].note


def test_the_printed_derivative_in_a_multiplier_is_that_of_the_state():
    reader, known = Reader(dmft.derive("replicator", jacobian=True)), {"H": 0.4, "R": 0.3}
    (slope,) = (each.rhs for each in reader.steps["The Jacobian"] if as_text(each).startswith("dx/dfitness"))
    above, below = (reader.root(known | {"fitness": -0.2 + step}) for step in (1e-5, -1e-5))
    assert reader.value(slope, known | {"fitness": -0.2}) == pytest.approx((above - below) / 2e-5, abs=1e-8)


def test_our_symbols_make_way_for_those_of_any_group():
    group = {"rate": "s - x - R + input", "varied": {"s": "choice(0, 1)"}, "auxiliary": {"R": "x - R"}}
    model = dmft.Model(output="x", parameters={"H_a": 1}, groups={"a": group, "b": group})
    text = str(dmft.derive(model))
    assert "H'_a = H_0_a + s'_a*z" in text
    assert all(line in text for line in ("s_b ~ choice(0, 1)", "R_b = x_b", "R'_b = gamma"))


@pytest.mark.parametrize(
    ("stem", "group", "latex"),
    [
        ("phi0", "prey", r"\phi_{0,\mathrm{prey}}"),
        ("H_0", "layer_2", r"H_{0,\mathrm{layer\_2}}"),
        ("z_1'", "hat", r"{{z_{1}'}}_{\mathrm{hat}}"),
        ("input", "pi", r"\mathit{input}_{\mathrm{pi}}"),
    ],
)
def test_a_groups_name_is_typeset_as_text(stem, group, latex):
    assert as_latex(labelled(stem, group)) == latex


def test_the_latex_of_groups_is_plain_ascii():
    latex = dmft.derive("consumer_resource").latex()
    assert latex.isascii()
    assert r"$\Lambda$ is the largest eigenvalue" in latex
