"""Binary files that hold named arrays. Each reader returns a loader for every candidate, by its name."""

import csv
import io
import math
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dmft._core.errors import InputError
from sim._limits import require_memory
from sim._reading.labels import Labelled
from sim._reading.objects import from_object

# SciPy's reader crashes its process on some damaged files, so it gets one of its own.
_MAT_TO_NPZ = """
import sys, numpy, scipy.io, scipy.sparse
path, name, copy = sys.argv[1:]
value = scipy.io.loadmat(path, appendmat=False, variable_names=[name])[name]
if scipy.sparse.issparse(value):
    scipy.sparse.save_npz(copy, value, compressed=False)
else:
    numpy.savez(copy, value)
"""


class StoredArray(NamedTuple):
    """An array of numbers in a file, whose shape is known before it is loaded."""

    shape: tuple[int, ...]
    load: Callable[[], Labelled]


def read_npy(path: Path) -> Labelled:
    """Read NumPy's format."""
    try:
        # Mapping reads only the header, so the size is known before anything is allocated.
        mapped = np.lib.format.open_memmap(path, mode="r")
    except ValueError:
        raise InputError(
            "The file is damaged, or holds Python objects, which are never loaded. Save an array of floats."
        ) from None
    return _dense(mapped.shape, lambda: np.array(mapped, order="C", subok=False)).load()


def list_npz(path: Path) -> dict[str, StoredArray]:
    """List the arrays of `numpy.savez`, or the matrix of `scipy.sparse.save_npz`."""
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        if {"format.npy", "shape.npy", "data.npy"} <= set(names):
            from scipy.sparse import load_npz

            require_memory(sum(each.file_size for each in archive.infolist()), "The sparse matrix")
            return {"matrix": _loaded(load_npz(path))}
        for name in names:
            with archive.open(name) as file:
                if np.lib.format.read_magic(file) == (1, 0):
                    shape, _, dtype = np.lib.format.read_array_header_1_0(file)
                else:
                    shape, _, dtype = np.lib.format.read_array_header_2_0(file)
            if dtype.kind in "biufc":
                arrays[name.removesuffix(".npy")] = _dense(shape, partial(_npz_array, path, name))
    return arrays


def list_mat(path: Path) -> dict[str, StoredArray]:
    """List the variables that MATLAB or Octave saved, up to version 7."""
    from scipy.io import whosmat

    def load(name: str) -> Labelled:
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, "copy.npz")
            command = [sys.executable, "-P", "-c", _MAT_TO_NPZ, str(path), name, str(copy)]
            if subprocess.run(command, capture_output=True).returncode:
                raise ValueError(f"SciPy cannot read {name}")
            (array,) = list_npz(copy).values()
            return array.load()

    return {
        name: StoredArray(shape, partial(load, name))
        for name, shape, kind in whosmat(path, appendmat=False)
        if kind not in ("char", "cell", "struct", "object", "function", "opaque")
    }


def list_hdf5(path: Path) -> dict[str, StoredArray]:
    """List the arrays of an HDF5 file, which may be NetCDF-4 or MATLAB's version 7.3."""
    import h5py

    arrays = {}

    def load(name: str) -> Any:
        with h5py.File(path, "r") as file:
            return file[name][()].T if "MATLAB_class" in file[name].attrs else file[name][()]

    def visit(name: str, item: Any) -> None:
        if "pandas_type" in item.attrs:
            raise InputError("pandas wrote it. Pass on what pandas.read_hdf returns, which keeps the labels.")
        if "MATLAB_sparse" in item.attrs:
            arrays[name] = _loaded(_matlab_sparse(item))
        elif isinstance(item, h5py.Dataset) and item.shape and item.dtype.kind in "biufc":
            is_part = name.startswith("#") or "MATLAB_sparse" in item.parent.attrs
            if not is_part and item.attrs.get("MATLAB_class") != b"char":
                arrays[name] = _dense(item.shape, partial(load, name))

    with h5py.File(path, "r") as file:
        if "_NCProperties" in file.attrs:
            return list_netcdf(path, "h5netcdf")
        file.visititems(visit)
    return arrays


def list_netcdf(path: Path, engine: str = "scipy") -> dict[str, StoredArray]:
    """List the variables of a NetCDF file, with their coordinates as labels."""
    import xarray

    def load(name: str) -> Any:
        with xarray.open_dataset(path, engine=engine) as dataset:
            return dataset[name].load()

    with xarray.open_dataset(path, engine=engine) as dataset:
        numeric = {str(name): each for name, each in dataset.items() if each.dtype.kind in "biufc"}
        return {name: _dense(each.shape, partial(load, name)) for name, each in numeric.items()}


def read_sheets(path: Path) -> dict[str, str]:
    """Return each sheet of an Excel workbook as text with tabs. Formulas have their last values."""
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            "Reading .xlsx needs the extra 'excel': pip install 'dmft[excel]'. Or save the sheet as CSV."
        ) from None
    sheets = {}
    with path.open("rb") as file:
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
            text = io.StringIO()
            rows = ([*map(_cell, row), ""] for row in sheet.iter_rows(values_only=True))
            csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
            sheets[sheet.title] = text.getvalue()
    return sheets


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return str(int(value))
    return "" if value is None else " ".join(str(value).split())


def _dense(shape: tuple[int, ...], load: Callable[[], Any]) -> StoredArray:
    def checked() -> Labelled:
        require_memory(8 * math.prod(shape), f"An array of shape {shape}")
        return from_object(load(), "It")

    return StoredArray(shape, checked)


def _loaded(matrix: Any) -> StoredArray:
    return StoredArray(matrix.shape, partial(from_object, matrix, "It"))


def _npz_array(path: Path, name: str) -> Any:
    with np.load(path, allow_pickle=False) as arrays:
        return arrays[name]


def _matlab_sparse(group: Any) -> Any:
    from scipy.sparse import csc_array

    data, rows, starts = (group[part][()] if part in group else np.zeros(0) for part in ("data", "ir", "jc"))
    shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
    return csc_array((data, rows.astype(np.int64), starts.astype(np.int64)), shape)
