"""Files that an earlier version wrote must keep loading. Those in saved/ are never written again."""

from pathlib import Path

import mpmath
import pytest

import dmft

SAVED = Path(__file__).with_name("saved")
SUFFIXES = [".csv", ".json", ".nc"]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_precise_point(suffix):
    point = dmft.load(SAVED / f"point{suffix}")
    assert mpmath.nstr(point.m, 30) == "0.722431500235279434445881793432"
    assert (point.phase, point.stable, point.digits, point.model.field) == (
        "stable_coexistence",
        True,
        30,
        "m - x",
    )


def test_a_scan():
    scan = dmft.load(SAVED / "scan.csv")
    assert scan.phase.values.tolist() == [["consensus", "polarisation"], ["majority", "polarisation"]]
    assert scan.m.sel(mu=0.6, sigma=0.5) == pytest.approx(0.985000467552127, abs=1e-14)


def test_curves():
    (curve,) = dmft.load(SAVED / "curves.csv")
    assert (curve.boundary, curve.end, curve.axes) == ("consensus", "consensus_end", ("mu", "sigma"))
    assert (curve.mu * (1 + curve.mu)).values == pytest.approx(-0.5 * curve.sigma.values**2, abs=1e-14)


def test_a_diagram():
    diagram = dmft.load(SAVED / "diagram.json")
    assert diagram.shares() == pytest.approx({"consensus": 2 / 3, "dynamic_coexistence": 1 / 3})


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_points_of_several_models_share_a_file_that_needs_no_model_file(tmp_path, suffix):
    model_file = tmp_path / "mine.toml"
    model_file.write_text(
        (Path(dmft.__file__).parent / "_model/builtin/biased.toml").read_text().replace("biased", "mine")
    )
    points = [
        dmft.solve(0, 1.5, 0.5),
        dmft.solve(-0.5, 0.5, 0.5),
        dmft.solve("1/3", 0.5, 0.5, model=model_file, parameters={"spread": 0.3}, digits=40),
    ]
    dmft.save(points, tmp_path / f"points{suffix}")
    model_file.unlink()
    loaded = dmft.load(tmp_path / f"points{suffix}")
    assert repr(loaded) == repr(points)
    assert (loaded[2].model, loaded[2].density(0.7)) == (points[2].model, points[2].density(0.7))
