"""NetCDF-4, which xarray opens directly. Several tables go in the groups table_0, table_1 and so on."""

import json
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import xarray as xr

from dmft._core.errors import InputError
from dmft._files.header import Header, check_header
from dmft._files.tables import Table, storage_dtype

# NetCDF attributes cannot hold None, booleans or long integers, so the true ones are kept here as JSON.
_HEADER = "dmft_header"


def write(header: Header, tables: list[Table], path: Path) -> None:
    """Write the arrays as variables, and everything else in one attribute."""
    datasets = [_dataset(table) for table in tables]
    root = datasets.pop() if len(tables) == 1 else xr.Dataset()
    root.attrs[_HEADER] = json.dumps(header | {"tables": [table.layout for table in tables]})
    root.attrs["format_version"] = header["format_version"]
    try:
        root.to_netcdf(path, engine="h5netcdf")
        for index, dataset in enumerate(datasets):
            dataset.to_netcdf(path, mode="a", group=f"table_{index}", engine="h5netcdf")
    except ValueError as error:
        raise InputError(f"NetCDF cannot hold this result: {error} Save it as .json instead.") from None


def read(path: Path) -> tuple[Header, list[Table]]:
    """Undo `write`."""
    with h5netcdf.File(path, "r", decode_vlen_strings=True) as file:
        header = json.loads(file.attrs.get(_HEADER, "{}"))
        check_header(header)
        layouts = header["tables"]
        groups = [file] if len(layouts) == 1 else [file[f"table_{i}"] for i in range(len(layouts))]
        return header, [_table(layout, group) for layout, group in zip(layouts, groups, strict=True)]


def _dataset(table: Table) -> xr.Dataset:
    variables = table.layout["variables"]
    dataset = xr.Dataset(
        {
            name: xr.Variable(variable["dims"], table.arrays[name], _native(variable.get("attrs", {})))
            for name, variable in variables.items()
        },
        attrs=_native(table.layout["attrs"]),
    )
    return dataset.set_coords([name for name in variables if variables[name].get("coordinate")])


def _native(attrs: dict[str, Any]) -> dict[str, Any]:
    """Return a copy of the attributes for other programs to show."""
    return {
        name: value if type(value) in (str, int, float) else json.dumps(value)
        for name, value in attrs.items()
        if name.isidentifier() and not name.startswith("_")
    }


def _table(layout: dict[str, Any], group: h5netcdf.Group) -> Table:
    arrays = {
        name: np.asarray(group.variables[name][...]).astype(storage_dtype(variable), copy=False)
        for name, variable in layout["variables"].items()
    }
    return Table(layout, arrays)
