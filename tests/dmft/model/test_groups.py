"""Groups, auxiliary variables, averages, constraints and time: what they mean, and what is refused."""

import pickle
from copy import deepcopy

import pytest
import sympy

import dmft
from dmft._model.model import resolve, specialised

x, m, mu, gamma = sympy.symbols("x m mu gamma", real=True)
PAIR = {
    "lower": 0,
    "rate": "x*(1 - x + input)",
    "output": "x",
    "groups": {
        "prey": {"size": 2, "from": {"predator": {"mean": "-2*mu", "sd": "sigma", "reciprocity": "-gamma"}}},
        "predator": {"rate": "x*(input - x - cost)", "varied": {"cost": "uniform(0, 1)"}},
    },
}
PAIR["groups"]["predator"]["from"] = {"prey": {"mean": "mu", "sd": "sigma"}}


def pair(**changes):
    """Return `PAIR` with changes at paths such as groups__prey__size."""
    definition = deepcopy(PAIR)
    for path, value in changes.items():
        *tables, key = path.split("__")
        table = definition
        for name in tables:
            table = table.setdefault(name, {})
        table[key] = value
    return dmft.Model(**definition)


def test_groups_inherit_keys_and_share_a_reciprocity():
    community = pair().community
    prey, predator = community.groups
    assert (prey.share, predator.share, predator.lower, prey.mobility) == (*sympy.S(["2/3", "1/3"]), 0, x)
    assert [block.mean for row in community.blocks for block in row] == [0, -2 * mu, mu, 0]
    assert [block.reciprocity for row in community.blocks for block in row] == [0, -gamma, -gamma, 0]


def test_a_mean_is_over_everyone_unless_it_names_a_group():
    rate = "x*(1 - x + input - mean(x) + mean(x, predator) - mean((x - m)^2))"
    means = pair(groups__prey__rate=rate).community.means
    assert [mean.integrands for mean in means] == [(2 * x / 3, x / 3), (0, x), (2 * x**2 / 3, x**2 / 3)]
    assert [mean.symbol.name for mean in means] == ["m", "mean_1", "mean_2"]


def test_a_groups_own_parameters_and_constraints_take_its_name():
    model = pair(
        rate="x*(K - x + input - fitness)",
        parameters={"K": 1},
        groups__prey__parameters={"K": 3},
        groups__prey__constraints={"fitness": "mean(x, prey) = K"},
    )
    assert dict(model.parameters) == {"K": 1, "K_prey": 3}
    assert str(model.community.constraints) == "{fitness_prey: -K_prey + mean_1}"
    assert str(model.community.groups[0].force) == "K_prey - fitness_prey + input - x"
    assert pickle.loads(pickle.dumps(model)) == model


def test_auxiliary_variables_rest_where_their_rates_vanish():
    auxiliary = {"u": "(1/5 - u) + (1 - u)*x^2", "r": "1 - r - u*r*x^2"}
    (group,) = dmft.Model(rate="-x + input", output="u*r*x", auxiliary=auxiliary).community.groups
    assert [sympy.simplify(rate.xreplace(group.at_rest)) for rate in group.auxiliary.values()] == [0, 0]
    assert group.static.output.free_symbols == {x}


@pytest.mark.parametrize(
    ("keys", "mirrored", "resting"),
    [
        ({"rate": "input - x - a", "auxiliary": {"a": "(x - a)/4"}}, True, True),
        ({"rate": "input - x - a", "auxiliary": {"a": "x^2 - a"}}, False, True),
        ({"rate": "input - x - a*x", "auxiliary": {"a": "x^2 - a"}}, True, True),
        ({"rate": "input - x + b*mean(b*tanh(x))", "varied": {"b": "normal(1, 1)"}}, True, True),
        ({"rate": "input - x + mean(x^2)"}, False, True),
        ({"rate": "input - x + mean((a - x)^2)", "auxiliary": {"a": "x - a"}}, False, True),
        ({"rate": "input - x + mean(a - x)", "auxiliary": {"a": "x - a"}}, True, True),
        ({"rate": "input - k*x", "constraints": {"k": "mean(x^2) = 1"}}, True, False),
        ({"rate": "input - x - k", "constraints": {"k": "mean(x) = 1"}}, False, False),
        ({"rate": "input - x", "groups": {"a": {}, "b": {"rate": "input - 2*x + mean(x, a)"}}}, True, True),
        ({"rate": "input - x", "groups": {"a": {}, "b": {"rate": "input - x + 1"}}}, False, False),
    ],
)
def test_symmetry_is_that_of_all_the_formulas(keys, mirrored, resting):
    community = dmft.Model(output="tanh(x)", **keys).community
    assert (community.mirrored, community.resting) == (mirrored, resting)


def test_a_fixed_parameter_can_give_groups_a_symmetry():
    model = dmft.Model(rate="h - x + input", output="tanh(x)", parameters={"h": 1}, groups={"a": {}, "b": {}})
    assert [specialised(model, {"h": h}).community.mirrored for h in (0, 1)] == [True, False]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"groups__predator__from__prey__reciprocity": "gamma"},
            "from.predator.reciprocity is -gamma.*one side",
        ),
        ({"groups__prey__from__wolf": {}}, "groups.prey.from.wolf: there is no such group"),
        ({"groups__prey__from__predator__std": 1}, "groups.prey: Unknown key 'std' in from.predator"),
        ({"groups__prey__from__predator": 1}, "from.predator must be a table"),
        ({"groups__prey__from__predator__mean": "x"}, "from.predator.mean = 'x' cannot depend on x"),
        ({"groups__prey__size": 0}, "groups.prey.size must be above 0"),
        ({"groups__prey__size": "k", "parameters": {"k": -3}}, "size must be above 0"),
        ({"groups__prey__phases": {}}, "groups.prey: Unknown key 'phases'. It belongs to the whole model"),
        ({"groups__prey__rate": "x*(cost - x + input)"}, "groups.prey: rate .* only another group has"),
        ({"groups__prey__rate": "x*(1 - x)"}, "groups.prey: rate .* does not depend on input"),
        ({"groups__prey__rate": "x*(predator - x + input)"}, r"write mean\(x, predator\)"),
        ({"groups__prey__rate": "x*(mean(cost) - x + input)"}, "group prey, which has no cost"),
        ({"groups__prey__rate": "x*(mean(x, 2) - x + input)"}, "one of prey, predator"),
        ({"groups__prey__rate": "x*(mean(x*input) - x + input)"}, "mean cannot hold input"),
        ({"groups__prey__rate": "x*(mean(tanh(x - m)) - x + input)"}, "only in a polynomial"),
        ({"groups__prey__rate": "input - x - 1"}, "groups.prey: rate can push x through the bound"),
        ({"groups__prey__network": {"degree": "choice(1, 3)"}}, "groups.predator has no network.degree"),
        ({"groups__prey__constraints": {"k": "mean(x) = 1"}}, r"write mean\(x, prey\)"),
        ({"groups__x": {}}, "A group cannot be called 'x'"),
        ({"groups": {f"g{i}": {} for i in range(13)}}, "13 groups; the limit is 12"),
        ({"parameters": {"prey": 1}}, r"prey is under both \[parameters\] and \[groups\]"),
        ({"parameters": {"m_prey": 1}}, "Results have a quantity m_prey"),
        ({"size": 1}, r"goes under \[groups.NAME\]"),
        ({"output": "x*t"}, "output = .* cannot depend on t"),
        ({"output": "x - mean(x^2)"}, r"output = .* cannot depend on mean\(x\*\*2\)"),
        ({"auxiliary": {"a": "x - 1"}}, "auxiliary.a = .* no single value at rest"),
        ({"auxiliary": {"a": "x - a^3"}}, "auxiliary.a = .* Make it linear in a"),
        ({"auxiliary": {"a": "input - a"}, "output": "x*a"}, "auxiliary variable a, whose rate holds input"),
        ({"constraints": {"k": "mean(x) = 1"}}, "constraints.k: the multiplier cannot move"),
        ({"constraints": {"k": "mean(x)"}}, "must be an equation for an average"),
        ({"constraints": {"k": "x = 1"}}, "constraints.k = .* cannot depend on x"),
        (
            {"constraints": {"k": "mean(x, predator) = 1"}, "rate": "x*(input - x - k)"},
            "constraints.k: the multiplier cannot move",
        ),
        (
            {"constraints": {"k": "mean(x) = 1", "j": "mean(x^2) = 2"}, "rate": "x*(input - x - k - j)"},
            "constraints.j: the multiplier cannot move",
        ),
    ],
)
def test_a_model_that_makes_no_sense_is_refused_with_the_key_and_the_cure(changes, message):
    with pytest.raises(dmft.InputError, match=message):
        pair(**changes)


@pytest.mark.parametrize(
    ("key", "formula", "message"), [("sd", "mu", "0 or more"), ("reciprocity", "2*gamma", "from -1 to 1")]
)
def test_couplings_are_checked_at_the_values_asked_for(key, formula, message):
    with pytest.raises(dmft.InputError, match=f"groups.prey.from.predator.{key} = .* must be {message}"):
        dmft.solve(-1, 0.5, 0.9, model=pair(**{f"groups__prey__from__predator__{key}": formula}))


def test_a_parameter_that_the_model_does_not_use_need_not_be_given():
    schema = pair(groups__prey__from__predator__reciprocity=-1).schema
    assert [(each.default, each.axis) for each in schema] == [(None, (-1, 1)), (None, (0, 2)), (0, None)]


@pytest.mark.parametrize("name", ["consumer_resource", "excitatory_inhibitory", "replicator"])
def test_the_definition_is_the_model(name):
    assert dmft.Model(**resolve(name).to_dict()) == resolve(name)
