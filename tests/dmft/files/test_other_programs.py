"""Our files after another program has rearranged them. LibreOffice Calc wrote those in resaved/."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import dmft

SAVED, RESAVED = Path(__file__).with_name("saved"), Path(__file__).with_name("resaved")


def saved(name):
    return dmft.load(SAVED / f"{name}.json")


@pytest.fixture
def through_xarray(tmp_path):
    def rewrite(result, change, **options):
        dmft.save(result, tmp_path / "a.nc")
        change(xr.load_dataset(tmp_path / "a.nc")).to_netcdf(tmp_path / "b.nc", **options)
        return dmft.load(tmp_path / "b.nc")

    return rewrite


@pytest.fixture
def through_a_sheet(tmp_path):
    def rewrite(result, change):
        path = tmp_path / "a.csv"
        dmft.save(result, path)
        lines = path.read_text("utf-8").splitlines(keepends=True)
        names, *rows = csv.reader(line for line in lines if line[0] != "#")
        text = io.StringIO()
        csv.writer(text).writerows(change(names, rows))
        path.write_text("".join(line for line in lines if line[0] == "#") + text.getvalue(), "utf-8")
        return dmft.load(path)

    return rewrite


def sorted_by(name, reverse=False):
    def key(cell):
        try:
            return (0, float(cell)) if np.isfinite(float(cell)) else (1, cell)
        except ValueError:
            return (1 if cell else 2, cell)

    return lambda names, rows: [
        names,
        *sorted(rows, key=lambda r: key(r[names.index(name)]), reverse=reverse),
    ]


def in_column(name, spell):
    return lambda names, rows: [
        names,
        *(
            [spell(cell) if each == name else cell for each, cell in zip(names, row, strict=True)]
            for row in rows
        ),
    ]


@pytest.mark.parametrize("name", ["scan", "evolve", "ensemble"])
def test_a_transposed_file_comes_back_as_it_was_saved(through_xarray, name):
    xr.testing.assert_identical(through_xarray(saved(name), xr.Dataset.transpose), saved(name))


@pytest.mark.parametrize(
    "change",
    [
        lambda scan: scan.sortby("mu", ascending=False),
        lambda scan: scan.isel(sigma=[1]),
        lambda scan: scan.sel(mu=0.6),
        lambda scan: scan.rename(mu="mean", m="q", q="m"),
        lambda scan: scan.drop_vars("chi").assign(twice=2 * scan.m, stable=scan.stable / 2),
    ],
)
def test_values_follow_their_labels(through_xarray, change):
    xr.testing.assert_identical(through_xarray(saved("scan"), change), change(saved("scan")))


@pytest.mark.parametrize(
    "options",
    [{"engine": "scipy"}, {"encoding": {"m": {"dtype": "int32", "scale_factor": 1e-8, "_FillValue": -1}}}],
)
def test_another_encoding(through_xarray, options):
    xr.testing.assert_allclose(through_xarray(saved("scan"), lambda scan: scan, **options), saved("scan"))


def test_a_users_attribute_does_not_scale_the_values(tmp_path):
    dataset = xr.Dataset({"m": ("t", [1.0, 2.0], {"scale_factor": 3, "units": "days since 2000-01-01"})})
    dmft.save(dataset, tmp_path / "a.nc")
    xr.testing.assert_identical(dmft.load(tmp_path / "a.nc"), dataset)


@pytest.mark.parametrize("name", ["scan", "evolve", "run", "ensemble"])
def test_what_xarray_writes_of_a_result_loads(tmp_path, name):
    saved(name).to_netcdf(tmp_path / "a.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "a.nc"), saved(name))
    loaded = dmft.load(tmp_path / "a.nc")
    xr.testing.assert_equal(loaded, saved(name))
    for attribute in {"parameters", "digits", "seed", "model_definition"} & saved(name).attrs.keys():
        assert loaded.attrs[attribute] == saved(name).attrs[attribute]


def test_a_sorted_state_keeps_everyone_in_place(through_xarray, through_a_sheet):
    state = saved("state")
    for back in through_xarray(state, lambda d: d.sortby("x")), through_a_sheet(state, sorted_by("x")):
        assert (back.x.tolist(), back.bias.tolist()) == (state.x.tolist(), state.bias.tolist())


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(
    ("name", "column"),
    [("scan", "mu"), ("scan", "m"), ("scan", "phase"), ("evolve", "t"), ("evolve", "density"), ("run", "x")],
)
def test_sorted_rows_are_put_back(through_a_sheet, name, column, reverse):
    loaded = through_a_sheet(saved(name), sorted_by(column, reverse))
    xr.testing.assert_identical(loaded.sortby(list(loaded.indexes)), saved(name))


def test_a_sorted_diagram_keeps_its_outlines(through_a_sheet):
    loaded = through_a_sheet(saved("diagram"), sorted_by("mu"))
    for back, original in zip(loaded.to_datasets(), saved("diagram").to_datasets(), strict=True):
        xr.testing.assert_identical(back, original)


@pytest.mark.parametrize(
    "change",
    [
        lambda names, rows: [row[::-1] for row in (names, *rows)],
        lambda names, rows: [["My scan"], [], ["Values", ""], names, ["-", "-"], *rows, ["```"]],
        lambda names, rows: [[name.replace("_", " ").title() for name in names], *rows],
        in_column("multiplicity", "{}.0".format),
        in_column("stable", {"True": "WAHR", "False": "FALSCH"}.get),
        in_column("mu", {"-0.5": "(0.5)", "0.6": "０．６"}.get),
    ],
)
def test_a_csv_in_another_dress(through_a_sheet, change):
    xr.testing.assert_identical(through_a_sheet(saved("scan"), change), saved("scan"))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (in_column("sigma", lambda cell: "2,000" if cell == "2.0" else cell), "may mark thousands"),
        (in_column("multiplicity", lambda cell: "1,000"), "'multiplicity' holds"),
        (in_column("multiplicity", lambda cell: "1.5"), "'multiplicity' holds"),
        (lambda names, rows: [names, rows[0], rows[0], *rows[2:]], "out of order"),
    ],
)
def test_what_could_be_misread_is_refused(through_a_sheet, change, reason):
    with pytest.raises(dmft.InputError, match=reason):
        through_a_sheet(saved("scan"), change)


def test_a_comma_that_no_other_number_explains_is_refused(through_a_sheet):
    times = xr.Dataset(coords={"t": [0.0, 1500.0]})
    with pytest.raises(dmft.InputError, match="1,500 may mark thousands"):
        through_a_sheet(times, in_column("t", lambda cell: f"{float(cell):,.0f}"))


def test_long_seeds_are_read_in_groups_and_remarked_on_when_rounded(through_a_sheet):
    trials = saved("ensemble")
    xr.testing.assert_identical(through_a_sheet(trials, in_column("seed", lambda s: f"{int(s):,}")), trials)
    with pytest.warns(UserWarning, match="rounded the whole numbers in the column 'seed'"):
        loaded = through_a_sheet(trials, in_column("seed", lambda s: f"{int(s):.5E}"))
    xr.testing.assert_equal(loaded.m, trials.m)


@pytest.mark.parametrize("name", ["run", "ensemble"])
def test_libreoffice(name):
    loaded = dmft.load(RESAVED / f"{name}.csv")
    xr.testing.assert_allclose(loaded, saved(name), rtol=1e-13)
    assert loaded.attrs == saved(name).attrs


def test_libreoffice_keeps_a_diagram_and_rounds_a_precise_point():
    assert dmft.load(RESAVED / "diagram.csv").shares() == pytest.approx(saved("diagram").shares())
    with pytest.warns(UserWarning, match="at most 15 digits"):
        assert abs(dmft.load(RESAVED / "point.csv").m - saved("point").m) < 1e-14


def test_json_whose_arrays_were_transposed_is_refused(tmp_path):
    document = json.loads((SAVED / "run.json").read_text())
    data = document["tables"][0]["data"]
    data["x"] = np.transpose(data["x"]).tolist()
    (tmp_path / "a.json").write_text(json.dumps(document, sort_keys=True))
    with pytest.raises(dmft.InputError, match="'x' has the shape"):
        dmft.load(tmp_path / "a.json")


@pytest.mark.parametrize(
    "compute",
    [lambda: dmft.scan([0, 0.5], 0.4, 0.5, model="neural"), lambda: dmft.late(0.6, 0.6, 0.5, seed=2**100)],
)
def test_xarray_writes_a_result_just_as_it_is_returned(tmp_path, compute):
    (result := compute()).to_netcdf(tmp_path / "a.nc")
    xr.testing.assert_equal(dmft.load(tmp_path / "a.nc"), result)
