import matplotlib as mpl
import numpy as np
import pytest
import shapely
import xarray as xr
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.image import imread

import dmft
from dmft._plots.style import phase_colours

pytestmark = pytest.mark.filterwarnings("error:A boundary")


@pytest.fixture(scope="module")
def paper():
    return dmft.diagram(gamma=0.5)


def phases_at(diagram, *place):
    return [name for name, polygons in diagram.phases.items() if shapely.contains_xy(polygons, *place).any()]


def test_the_papers_diagram_has_its_five_phases_and_the_gap_between_them(paper):
    places = {
        "consensus": (-0.5, 0.3),
        "stable_coexistence": (-0.15, 0.6),
        "split": (0.2, 0.92),
        "majority": (0.6, 0.5),
        "dynamic_coexistence": (-0.5, 0.8),
        "polarisation": (0, 1.5),
    }
    assert list(paper.phases) == list(places)
    assert {name: phases_at(paper, *place) for name, place in places.items()} == {n: [n] for n in places}
    assert set(paper.points) == {"consensus_end", "half_end", "majority_end"}


def test_the_consensus_region_has_the_area_that_its_closed_form_gives(paper):
    # The integral of 1 + mu_c = (1 + sqrt(1 - 2 sigma**2))/2 over sigma from 0 to 2/3.
    area = 1 / 3 + 1 / 18 + np.arcsin(np.sqrt(8) / 3) / np.sqrt(32)
    assert paper.shares()["consensus"] == pytest.approx(area / 4, abs=1e-5)


@pytest.mark.parametrize(
    "window",
    [
        {"sigma": 0.8, "gamma": (-0.5, 1)},
        {"mu": 0.1},
        {"mu": (-0.334, -0.333), "sigma": (0.666, 0.667), "gamma": 0.5},
        {"mu": (0.5, 0.6), "sigma": (0.1, 0.2), "gamma": 0.5},
        {"model": "biased", "sigma": 0.4, "gamma": 0.5, "parameters": {"spread": (0, 1)}},
        {"model": "lotka_volterra", "mu": (-2, 2), "gamma": 0},
    ],
    ids=["mu-gamma", "sigma-gamma", "junction", "no curve", "own parameter", "one bound"],
)
def test_the_regions_tile_the_window_and_agree_with_solve(window):
    diagram = dmft.diagram(**window)
    assert sum(diagram.shares().values()) == pytest.approx(1, abs=1e-6)
    for place in diagram.window.from_unit(np.random.default_rng(1).random((25, 2))):
        assert phases_at(diagram, *place) == [dmft.solve(**diagram.window.arguments(*place)).phase]


@pytest.mark.parametrize("suffix", [".csv", ".json", ".nc"])
def test_a_saved_diagram_is_the_same_diagram(paper, tmp_path, suffix):
    paper.save(tmp_path / f"diagram{suffix}")
    loaded = dmft.load(tmp_path / f"diagram{suffix}")
    assert (loaded.window, loaded.phases, repr(loaded.points)) == (
        paper.window,
        paper.phases,
        repr(paper.points),
    )
    for back, curve in zip(loaded.curves, paper.curves, strict=True):
        xr.testing.assert_identical(back, curve)


def test_the_plot_names_everything_and_dashes_only_the_estimate(paper):
    settings = dict(mpl.rcParams)
    ax = paper.plot(Figure().add_subplot())
    legend = {text.get_text() for text in ax.get_legend().get_texts()}
    assert {name.replace("_", " ") for name in (*paper.phases, *paper.points)} < legend
    assert [line.get_label() for line in ax.lines if line.get_linestyle() == "--"] == [
        "polarisation line (estimate)"
    ]
    assert (ax.get_xlim(), ax.get_ylim()) == ((-1, 1), (0, 2))
    assert dict(mpl.rcParams) == settings


def test_the_picture_is_filled_in_proportion(paper, tmp_path):
    paper.save(tmp_path / "diagram.png")
    pixels = imread(tmp_path / "diagram.png")[::3, ::3, :3]
    colours = phase_colours(paper.model.phases)
    counts = {name: (abs(pixels - to_rgb(colours[name])).max(axis=2) < 0.002).sum() for name in paper.phases}
    assert {name: count / sum(counts.values()) for name, count in counts.items()} == pytest.approx(
        paper.shares(), abs=0.01
    )


def test_a_pdf_has_no_type_3_fonts(paper, tmp_path):
    paper.save(tmp_path / "diagram.pdf")
    data = (tmp_path / "diagram.pdf").read_bytes()
    assert data.startswith(b"%PDF")
    assert b"/Type3" not in data


def test_a_bistable_region_is_marked_and_saved(tmp_path):
    window = {"mu": (0.572, 0.5727), "sigma": (0.9995, 1.0005), "gamma": -0.9}
    dmft.diagram(**window).save(tmp_path / "diagram.csv")
    diagram = dmft.load(tmp_path / "diagram.csv")
    (region,) = diagram.multistable
    assert shapely.contains_xy(region, [0.5722, 0.57233, 0.5724], 1).tolist() == [False, True, False]
    assert region.intersection(shapely.LineString([(0, 1), (1, 1)])).length == pytest.approx(8.8e-5, abs=1e-6)
    assert phases_at(diagram, 0.57233, 1) == ["consensus"]
    assert diagram.plot(Figure().add_subplot()).patches[-1].get_hatch()
