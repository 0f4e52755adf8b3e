"""Save and load, in the format that the path's extension names."""

import os
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from dmft._core.atomic import suffix_of, writing
from dmft._core.edge import public
from dmft._core.errors import InputError
from dmft._core.formats import DATA_SUFFIXES
from dmft._files.kinds import flatten, rebuild
from dmft._files.tables import assemble, take_apart
from dmft._model.provenance import FORMAT_VERSION, versions

_FORMATS = {".csv": "csv_format", ".json": "json_format", ".nc": "netcdf_format"}


@public
def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a result with its inputs, its model's definition and every digit.

    The file appears whole or not at all, so a failure leaves an earlier file as it was.

    Parameters
    ----------
    result
        A fixed point, a diagram, a certificate, a simulated state, any xarray Dataset, or a list of one kind.
    path
        A file name that ends in .csv, .json or .nc.
    """
    header, datasets = flatten(result)
    file_format = _format(path)
    header = {"format_version": FORMAT_VERSION, **header, "versions": versions()}
    with writing(path) as draft:
        file_format.write(header, [take_apart(dataset) for dataset in datasets], draft)


@public
def load(path: str | os.PathLike[str]) -> Any:
    """Read a file that `save` or the option -o wrote.

    Parameters
    ----------
    path
        A file name that ends in .csv, .json or .nc.

    Returns
    -------
    object
        A result of the type that was saved.

    Raises
    ------
    InputError
        If the file is missing, damaged, or was not written by this toolkit.
    """
    file_format = _format(path)
    file = Path(path).expanduser()
    if not os.path.isfile(file):
        raise InputError(f"Cannot load {path}: there is no such file. Check the path.")
    try:
        header, tables = file_format.read(file)
        return rebuild(header, [assemble(table) for table in tables])
    except InputError as error:
        raise InputError(f"Cannot load {path}: {error}") from None
    except (MemoryError, Warning):
        raise
    except Exception as error:  # each library has its own for contents that are not what the header says
        reason = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(
            f"Cannot load {path}: it is damaged ({reason}). Use the file as it was saved."
        ) from error


def _format(path: str | os.PathLike[str]) -> ModuleType:
    return import_module(f"dmft._files.{_FORMATS[suffix_of(path, DATA_SUFFIXES)]}")
