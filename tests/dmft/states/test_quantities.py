"""Whatever number a branch gives reaches every kind of result under its name."""

import pickle

import pytest
from click.testing import CliRunner

import dmft
from dmft._cli.main import main


def test_the_quantities_are_the_order_parameters_and_cannot_be_changed():
    point = pickle.loads(pickle.dumps(dmft.solve(-0.15, 0.6, 0.5)))
    assert (point.quantities["m"], point.quantities["phi"]) == (point.m, point.phi)
    assert "frequency" not in point.quantities
    with pytest.raises(TypeError):
        point.quantities["m"] = 0


@pytest.mark.parametrize("suffix", [".csv", ".json", ".nc"])
@pytest.mark.parametrize("digits", [None, 20])
def test_a_point_of_the_instability_has_a_frequency_which_is_saved(tmp_path, suffix, digits):
    points = dmft.locate("instability", 0.5, (0, 2), 0, digits=digits)
    points.append(dmft.solve(0, 2, 0, digits=digits))
    dmft.save(points, tmp_path / f"points{suffix}")
    for located, solved in (points, dmft.load(tmp_path / f"points{suffix}")):
        assert (located.quantities["frequency"], located.fluctuating) == (0, False)
        assert ("frequency" in solved.quantities, solved.fluctuating) == (False, True)


def test_only_the_instability_has_a_frequency_and_up_to_its_ends():
    window = {"mu": (-1, 1), "sigma": (0, 2), "gamma": 0.5, "points": 5}
    assert [curve["frequency"].values.tolist() for curve in dmft.trace("instability", **window)] == [
        [0] * 5
    ] * 2
    assert "frequency" not in dmft.trace("half", **window)[0]


@pytest.mark.parametrize("command", ["locate instability --mu 0.5", "trace instability --mu 0:1 --points 3"])
def test_the_command_line_shows_the_frequency(command):
    assert "frequency" in CliRunner().invoke(main, f"{command} --sigma 0:2 --gamma 0").output


def test_a_scan_says_where_the_population_keeps_fluctuating():
    assert dmft.scan(-0.5, [0.5, 1.5], 0)["fluctuating"].values.tolist() == [False, True]


def test_a_parameter_called_role_keeps_its_value():
    model = dmft.Model(rate="x*(role - x + input)", lower=0, output="x", parameters={"role": 3})
    (curve,) = dmft.trace("instability", (-2, -1), (0, 2), 0, model=model, points=2)
    assert curve["role"].values.tolist() == [3, 3]


def test_a_parameter_called_frequency_keeps_its_value():
    model = dmft.Model(rate="x*(frequency - x + input)", lower=0, output="x", parameters={"frequency": 3})
    (point,) = dmft.locate("instability", -1, (0, 2), 0, model=model)
    assert (point.parameters["frequency"], point.quantities["frequency_"]) == (3, 0)
