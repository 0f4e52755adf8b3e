"""Fixed points as the rows of a Dataset."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
import xarray as xr

from dmft._model.names import STANDARD_QUANTITIES
from dmft._model.provenance import model_of, portable, provenance

_ALWAYS = ("phase", "stable", "residual", "multiplicity")


def points_to_datasets(points: Sequence[Any]) -> list[xr.Dataset]:
    """Return a Dataset along `point` for each run of points with the same model, precision and names."""
    datasets = []
    runs = groupby(points, lambda point: (point.model, point.digits, [*point.quantities], [*point._as_row()]))
    for (model, digits, quantities, names), run in runs:
        rows = [point._as_row() for point in run]
        columns = {name: ("point", np.array([row[name] for row in rows])) for name in names}
        attrs = provenance(model, digits=digits, quantities=" ".join(quantities))
        datasets.append(portable(xr.Dataset(columns, attrs=attrs)))
    return datasets


def points_from_dataset(dataset: xr.Dataset, point_type: Any) -> list[Any]:
    """Undo `points_to_datasets` for one Dataset. A column that was lost raises `KeyError`."""
    model, attrs = model_of(dataset.attrs), dataset.attrs
    columns = {name: variable.values.tolist() for name, variable in dataset.data_vars.items()}
    # A file that does not list its quantities has the standard ones.
    quantities = attrs["quantities"].split() if "quantities" in attrs else STANDARD_QUANTITIES
    columns = {name: columns[name] for name in (*quantities, *_ALWAYS)} | columns
    rows = (dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True))
    return [point_type._from_row(model, row, attrs["digits"]) for row in rows]
