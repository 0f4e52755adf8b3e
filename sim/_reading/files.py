"""Matrices and starts in users' files, which are known by what they hold, whatever their extension."""

import bz2
import gzip
import lzma
import math
import os
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from dmft._core.errors import InputError
from dmft._core.memory import free_memory
from dmft._core.text import quoted, read_text, suggestion
from sim._reading import containers
from sim._reading.graphs import parse_graph
from sim._reading.labels import Labelled
from sim._reading.market import parse_matrix_market
from sim._reading.tables import parse_table

_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_MATLAB_HEADER = 512
_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY&SY": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
_REFUSED = {
    rb"\x80[\x02-\x05]": "It is a pickle, which is never loaded. Save the numbers as .npy or .csv.",
    rb"\xd0\xcf\x11\xe0": "It is in the format of Excel 97, or has a password. Save it as .xlsx or .csv.",
}
# Reading holds a text file's bytes, its text and its lines at once.
_MEMORY_PER_BYTE = 5


def split_choice(path: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """Split "data.mat:z" into the file and the name of one of its arrays or sheets."""
    whole = os.path.expanduser(path)
    file, _, choice = whole.rpartition(":")
    return (Path(file), choice) if os.path.isfile(file) and not os.path.exists(whole) else (Path(whole), None)


def read_file(path: str | os.PathLike[str], square: bool) -> Labelled:
    """Read finite numbers: a square matrix, or else one row or column."""
    file, choice = split_choice(path)
    try:
        with file.open("rb") as stream:
            head = stream.read(_MATLAB_HEADER + len(_HDF5_MARK)) if stream.seekable() else b""
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    try:
        opener = next((opener for mark, opener in _COMPRESSIONS.items() if head.startswith(mark)), None)
        table = _unpacked(file, opener, choice, square) if opener else _read(file, head, choice, square)
        return _checked(table, square)
    except InputError as error:
        raise InputError(str(error) if str(file) in str(error) else f"{path}: {error}") from None
    except (MemoryError, Warning):
        raise
    except Exception as error:  # each library has its own for contents that break the format
        raise InputError(f"{path} is damaged ({str(error)[:200]}). Mend it, or save it again.") from error


def _unpacked(file: Path, opener: Callable[..., Any], choice: str | None, square: bool) -> Labelled:
    limit = free_memory()
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "unpacked")
        with opener(file) as source, plain.open("wb") as target:
            head = chunk = source.read(2**20)
            while chunk:
                target.write(chunk)
                if target.tell() > limit:
                    raise InputError(f"It unpacks to more than {limit:,} bytes. Is it the right file?")
                chunk = source.read(2**20)
        try:
            return _read(plain, head, choice, square)
        except InputError as error:
            raise InputError(str(error).replace(str(plain), "What it unpacks to")) from None


def _read(file: Path, head: bytes, choice: str | None, square: bool) -> Labelled:
    for mark, message in _REFUSED.items():
        if re.match(mark, head):
            raise InputError(message)
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(file) as archive:
            if "[Content_Types].xml" in archive.namelist():
                return _one_sheet(containers.read_sheets(file), choice, square)
        arrays = containers.list_npz(file)
    elif head.startswith(_HDF5_MARK) or head.startswith(_HDF5_MARK, _MATLAB_HEADER):
        arrays = containers.list_hdf5(file)
    elif head.startswith(b"MATLAB 5.0 MAT-file") or (file.suffix == ".mat" and head[2:4] == b"\0\0"):
        arrays = containers.list_mat(file)
    elif head.startswith((b"CDF\x01", b"CDF\x02")):
        arrays = containers.list_netcdf(file)
    elif choice is not None:
        raise InputError(f"It holds no named arrays. Leave out {quoted(f':{choice}')}.")
    elif head.startswith(b"\x93NUMPY"):
        return containers.read_npy(file)
    else:
        text = read_text(file, free_memory() // _MEMORY_PER_BYTE)
        if text[:100].lstrip().lower().startswith(("%%matrixmarket", "%matrixmarket")):
            return Labelled(parse_matrix_market(text))
        return parse_graph(text) or parse_table(text, square)
    fitting = [name for name, array in arrays.items() if _fits(array.shape, square)]
    return arrays[_choose(arrays, fitting, choice, square)].load()


def _one_sheet(sheets: dict[str, str], choice: str | None, square: bool) -> Labelled:
    tables, faults = {}, {}
    wanted = list(sheets) if choice is None else [_choose(sheets, [], choice, square)]
    for name in wanted:
        try:
            tables[name] = _checked(parse_table(sheets[name], square, "\t"), square)
        except InputError as error:
            faults[name] = error
    fitting = [name for name in tables if _fits(tables[name].values.shape, square)]
    # The largest sheet may be the one that is meant, with a fault in it, so it is never passed over.
    largest = max([*tables, *faults], key=lambda name: _numbers_in(sheets[name]))
    if largest in faults:
        others = f" To read another sheet, add its name, as in FILE:{fitting[0]}." if fitting else ""
        raise InputError(f"In the sheet {quoted(largest)}: {faults[largest]}{others}")
    return tables[_choose(sheets, fitting, choice, square)]


def _numbers_in(text: str) -> int:
    return len(re.findall(r"(?:^|\t)-?[0-9][0-9.,eE+-]*(?=\t)", text, re.MULTILINE))


def _choose(names: Iterable[str], fitting: list[str], choice: str | None, square: bool) -> str:
    """Return the name that the user chose, or else the only one that fits."""
    names = list(names)
    listed = ", ".join(map(quoted, (fitting or names)[:10])) or "no arrays of numbers"
    if choice is not None and choice not in names:
        raise InputError(f"It holds no {quoted(choice)}, but {listed}.{suggestion(choice, names)}")
    if choice is not None or len(fitting) == 1 or len(names) == 1:
        return choice or (fitting or names)[0]
    what = "square matrix" if square else "row or column"
    if fitting:
        raise InputError(f"It holds more than one {what}: {listed}. Choose one, as in FILE:{fitting[0]}.")
    raise InputError(f"It holds no {what}, but {listed}. Is it the right file?")


def _fits(shape: tuple[int, ...], square: bool) -> bool:
    size = math.prod(shape)
    return size > 1 and (len(shape) == 2 and shape[0] == shape[1] if square else size in shape)


def _checked(table: Labelled, square: bool) -> Labelled:
    values, shape = table.values, table.values.shape
    if not math.prod(shape):
        raise InputError("It holds no numbers. Is it the right file?")
    if square and len(shape) != 2:
        raise InputError(f"It holds an array of shape {shape}. The couplings must be a square matrix.")
    if square and shape[0] != shape[1]:
        raise InputError(f"It has {shape[0]:,} rows and {shape[1]:,} columns of numbers. It must be square.")
    if not square and math.prod(shape) not in shape:
        raise InputError(f"It holds an array of shape {shape}. A start is one row or one column.")
    if isinstance(values, np.ndarray):  # a sparse matrix is checked whatever it comes from
        rows = values.reshape(shape[0], -1)
        if not (math.isfinite(rows.min()) and math.isfinite(rows.max())):
            row = next(index for index, numbers in enumerate(rows) if not np.isfinite(numbers).all())
            column = np.isfinite(rows[row]).argmin()
            raise InputError(
                f"The number in row {row + 1}, column {column + 1} is {rows[row, column]}. Give a finite one."
            )
    return table
