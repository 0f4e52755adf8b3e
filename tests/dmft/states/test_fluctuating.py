"""A state that never rests can persist beside a stable one."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
from matplotlib.figure import Figure

import dmft

#: Extinction is stable, and a living population past the instability keeps fluctuating.
ALLEE = dmft.Model(lower=0, mobility="x", field="3*m^2/(1 + m^2) - 0.1 - x", output="x")
#: Consensus has given way to fluctuations, and far from it an ordered state holds.
STEEP = dmft.Model(lower=-1, upper=1, mobility="1 - x^2", field="4*m^3 - x", output="x")


@pytest.mark.filterwarnings("ignore:. solutions are stable")
@pytest.mark.parametrize(
    ("model", "point", "expected"),
    [
        (ALLEE, (-1, 1.3, 0), False),
        (ALLEE, (-1, 1.5, 0), True),
        (ALLEE, (-9, 1.5, 0), False),  # no living state is left
        (STEEP, (0, 0.9, 0), False),
        (STEEP, (0, 1.1, 0), True),
        (STEEP, (2, 1.1, 0), False),  # the centre repels
    ],
)
def test_a_formal_state_at_rest_is_the_evidence(model, point, expected):
    found = dmft.solve(*point, model=model)
    assert (found.stable, found.fluctuating) == (True, expected)
    assert {each.fluctuating for each in dmft.solutions(*point, model=model)} == {expected}


@pytest.mark.parametrize("gamma", [-0.9, -0.3, 0.5])
def test_no_formal_opinion_rests_beside_an_ordered_one(gamma):
    """The search relies on it. Between two means at rest lies one that repels, and it would be listed."""
    sigma = 1.01 / (1 + gamma)
    (edge,) = dmft.locate("instability", (-1, 20), sigma, gamma)
    found = dmft.solutions(edge.mu + 1e-6, sigma, gamma)
    assert [(each.stable, each.fluctuating) for each in found if each.m > 0.5] == [(True, False)]


@pytest.fixture(scope="module")
def diagram():
    return dmft.diagram((-1.05, -0.95), (1.39, 1.43), 0, model=ALLEE, points=21)


@pytest.mark.parametrize("suffix", [".csv", ".json", ".nc"])
def test_a_diagram_holds_the_region_and_saves_it(diagram, tmp_path, suffix):
    diagram.save(tmp_path / f"diagram{suffix}")
    loaded = dmft.load(tmp_path / f"diagram{suffix}")
    assert (loaded.fluctuating, loaded.phases) == (diagram.fluctuating, diagram.phases)
    assert shapely.contains_xy(*loaded.fluctuating, -1, [1.41, 1.42]).tolist() == [False, True]


def test_it_is_hatched_unlike_several_stable_states(diagram):
    patches = diagram.plot(Figure().add_subplot()).patches
    hatches = {each.get_label(): each.get_hatch() for each in patches if each.get_hatch()}
    assert len({hatches["several stable states"], hatches["can also fluctuate"]}) == 2


def test_the_legend_tells_an_instability_that_swings_from_one_that_does_not(diagram):
    (line,) = (curve for curve in diagram.curves if curve.attrs["boundary"] == "instability")
    mixed = line.assign(frequency=("point", np.maximum(line["mu"].values + 1, 0)))
    lines = replace(diagram, curves=[mixed], points={}).plot(Figure().add_subplot()).lines
    assert [each.get_label()[-12:] for each in lines] == [r"$\omega = 0$", r"$\omega > 0$"]
    assert lines[0].get_color() != lines[1].get_color()
    assert lines[0].get_xdata()[-1] == lines[1].get_xdata()[0] == pytest.approx(-1, abs=0.01)
