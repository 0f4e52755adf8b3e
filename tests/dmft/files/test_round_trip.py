import csv
import io
import json
from fractions import Fraction

import mpmath
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import dmft
from dmft._core.parameters import Fixed, Grid, Range
from dmft._files.values import read_mpf, write_mpf
from dmft._model.model import resolve
from dmft._model.provenance import model_of, provenance
from dmft._model.values import read_parameters

SUFFIXES = [".csv", ".json", ".nc"]
HOSTILE = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", "a,=2", "a;=2", '","=3', "'quoted'", "", "# σ\nnext"]


def awkward():
    rng = np.random.default_rng(1)
    with mpmath.workdps(60):
        precise = np.array([+mpmath.pi, -mpmath.exp(-5000), mpmath.mpf("0.1")], dtype=object)
    return xr.Dataset(
        {
            "grid": (("mu", "trial"), rng.normal(size=(3, 2)), {"long_name": "noise", "exact": False}),
            "transposed": (("trial", "mu"), rng.normal(size=(2, 3))),
            "special": ("mu", [np.nan, np.inf, -np.inf]),
            "stable": ("mu", [True, False, True]),
            "seed": ("trial", np.array([2**64 - 1, 3], dtype=np.uint64)),
            "single": ("trial", np.array([0.1, 5e-39], dtype=np.float32)),
            "precise": ("mu", precise),
            "mixed": ("trial", np.array([None, 2**127], dtype=object)),
            "eigenvalue": ("trial", [-1 + 0.1j, 2j]),
            "words": ("word", HOSTILE),
            "nothing": ("never", np.empty(0)),
            "count": 7,
            "phase": "split",
        },
        coords={"mu": [-0.1, 0.0, 1 / 3], "gamma": 0.5},
        attrs={
            "seed": 2**128 - 1,
            "digits": None,
            "formal": True,
            "x0": (0, 0.5),
            "third": Fraction(1, 3),
            "t_max": np.inf,
            "words": HOSTILE,
            "nested": {"$int": [1, {2: "two"}]},
            "precise": precise[0],
            "start": np.arange(4.0).reshape(2, 2),
        },
    )


def scan_like():
    m = np.random.default_rng(2).random((3, 2))
    return xr.Dataset(
        {"m": (("mu", "sigma"), m), "stable": (("mu", "sigma"), m > 0.3)},
        coords={"mu": [-1.0, 0.0, 1.0], "sigma": [0.25, 0.5]},
        attrs=provenance(resolve("biased"), seed=2**100, digits=None, x0=[0.25, 0.5, 1.0]),
    )


def assert_same(loaded, saved):
    xr.testing.assert_identical(loaded, saved)
    assert {n: v.dtype for n, v in loaded.variables.items()} == {
        n: v.dtype for n, v in saved.variables.items()
    }
    assert {k: type(v) for k, v in loaded.attrs.items()} == {k: type(v) for k, v in saved.attrs.items()}


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_awkward_dataset_comes_back_exactly(tmp_path, suffix):
    dmft.save(awkward(), tmp_path / f"a{suffix}")
    assert_same(dmft.load(tmp_path / f"a{suffix}"), awkward())


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("count", [0, 1, 4])
def test_a_list_stays_a_list(tmp_path, suffix, count):
    saved = [scan_like(), xr.Dataset(), awkward(), xr.Dataset({"table": ("label", [1])})][:count]
    dmft.save(saved, tmp_path / f"a{suffix}")
    loaded = dmft.load(tmp_path / f"a{suffix}")
    assert isinstance(loaded, list)
    for back, original in zip(loaded, saved, strict=True):
        assert_same(back, original)


@given(st.integers(-(2**400), 2**400), st.integers(-30_000, 30_000))
def test_every_bit_of_an_mpf_survives(mantissa, exponent):
    value = mpmath.mp.make_mpf(mpmath.libmp.from_man_exp(mantissa, exponent))
    assert read_mpf(write_mpf(value, 401), 401)._mpf_ == value._mpf_


def test_other_programs_read_the_files(tmp_path):
    saved = scan_like()
    for suffix in SUFFIXES:
        dmft.save(saved, tmp_path / f"a{suffix}")
    frame = pd.read_csv(tmp_path / "a.csv", comment="#")
    xr.testing.assert_allclose(frame.set_index(["mu", "sigma"]).to_xarray(), saved, rtol=1e-13)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "a.nc"), saved)
    assert json.loads((tmp_path / "a.json").read_text())["tables"][0]["data"]["m"] == saved.m.values.tolist()


def test_json_is_strict(tmp_path):
    dmft.save(awkward(), tmp_path / "a.json")
    document = json.loads((tmp_path / "a.json").read_text(), parse_constant=pytest.fail)
    assert document["tables"][0]["data"]["special"] == [None, "inf", "-inf"]


@pytest.mark.parametrize("delimiter", ",;")
def test_no_cell_is_a_formula(tmp_path, delimiter):
    texts = xr.Dataset({"=name": ("word", HOSTILE)}, attrs={"words": HOSTILE, "boundary": "=1+1"})
    dmft.save([texts, texts], tmp_path / "a.csv")
    rows = csv.reader(io.StringIO((tmp_path / "a.csv").read_text("utf-8")), delimiter=delimiter)
    assert not [cell for row in rows for cell in row if cell.startswith(tuple("=+-@\t"))]


def through_a_spreadsheet(text, delimiter, decimal):
    rows = list(csv.reader(io.StringIO(text)))
    width = max(map(len, rows))
    saved = io.StringIO()
    for row in rows:
        if not row[0].startswith("#"):
            row = [cell.upper() if cell in ("True", "False") else cell.replace(".", decimal) for cell in row]
        csv.writer(saved, delimiter=delimiter).writerow(row + [""] * (width - len(row)))
    return saved.getvalue().encode("utf-8-sig")


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: f"My results\n\n{text}\n,,\n".encode(),
        lambda text: through_a_spreadsheet(text, ",", "."),
        lambda text: through_a_spreadsheet(text, ";", ","),
        lambda text: through_a_spreadsheet(text, "\t", "."),
    ],
)
def test_a_csv_loads_however_it_was_saved_again(tmp_path, resave):
    path = tmp_path / "a.csv"
    dmft.save(scan_like(), path)
    path.write_bytes(resave(path.read_text()))
    assert_same(dmft.load(path), scan_like())


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (lambda lines: lines[:-1], "5 rows of data"),
        (lambda lines: [*lines[:-3], lines[-1], lines[-2], lines[-3]], "out of order"),
        (lambda lines: [*lines[:-1], "1.0,0.5,many,True"], "'m' holds 'many'"),
        (lambda lines: [line for line in lines if not line.startswith("#")], "no dmft header"),
        (lambda lines: ["# format_version: 2", *lines[1:]], "Upgrade dmft"),
        (lambda lines: [line.replace('"dataset"', '"os:system"') for line in lines], "does not know"),
    ],
)
def test_an_edited_csv_is_refused_rather_than_misread(tmp_path, edit, reason):
    path = tmp_path / "a.csv"
    dmft.save(scan_like(), path)
    path.write_text("\n".join(edit(path.read_text().splitlines())))
    with pytest.raises(dmft.InputError, match=reason):
        dmft.load(path)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("fraction", [0, 0.1, 0.5, 0.95])
def test_a_truncated_file_is_refused(tmp_path, suffix, fraction):
    path = tmp_path / f"a{suffix}"
    dmft.save(scan_like(), path)
    path.write_bytes(path.read_bytes()[: int(fraction * path.stat().st_size)])
    with pytest.raises(dmft.InputError, match="Cannot load"):
        dmft.load(path)


@pytest.mark.parametrize(
    ("result", "name", "reason"),
    [
        (xr.Dataset(attrs={"odd": object()}), "a.json", "Cannot save the value"),
        ({"m": 1}, "a.json", "Cannot save a dict"),
        (xr.Dataset(), "a.xlsx", r"\.csv \.json \.nc"),
        (xr.Dataset(), "missing/a.json", "does not exist"),
    ],
)
def test_a_failed_save_loses_nothing(tmp_path, result, name, reason):
    (tmp_path / "a.json").write_text("earlier")
    with pytest.raises(dmft.InputError, match=reason):
        dmft.save(result, tmp_path / name)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.json", "earlier")]


def test_provenance_holds_the_model_and_the_inputs_as_given():
    model = resolve("biased")
    inputs = read_parameters(
        model, "-1:1:5", (0, "1/3"), 0.5, {"spread": [0.1, 1]}, allow=(Fixed, Range, Grid)
    )
    attrs = provenance(model, **inputs)
    assert [attrs[name] for name in inputs] == ["-1:1:5", (0, "1/3"), 0.5, [0.1, 1]]
    assert model_of(attrs) == model
    assert f"dmft {dmft.__version__}" in attrs["versions"]
