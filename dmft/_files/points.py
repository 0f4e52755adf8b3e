"""Fixed points as the rows of a Dataset."""

import dataclasses
from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
import xarray as xr

from dmft._model.provenance import model_of, portable, provenance

_NOT_COLUMNS = ("model", "parameters", "digits", "_further")
#: Not every file records these. Any other field that is missing is damage.
_OPTIONAL = ("fluctuating", "borderline")


def points_to_datasets(points: Sequence[Any]) -> list[xr.Dataset]:
    """Return a Dataset along `point` for each run of points with the same model, precision and names."""
    datasets = []
    for (model, digits, _), run in groupby(points, lambda each: (each.model, each.digits, [*_row(each)])):
        rows = [_row(point) for point in run]
        names = dict.fromkeys(["mu", "sigma", "gamma", *rows[0]])
        columns = {name: ("point", np.array([row[name] for row in rows])) for name in names}
        datasets.append(portable(xr.Dataset(columns, attrs=provenance(model, digits=digits))))
    return datasets


def points_from_dataset(dataset: xr.Dataset, point_type: Any) -> list[Any]:
    """Undo `points_to_datasets` for one Dataset."""
    model = model_of(dataset.attrs)
    columns = {name: variable.values.tolist() for name, variable in dataset.data_vars.items()}
    fields = [name for name in _fields(point_type) if name in columns or name not in _OPTIONAL]
    further = [name for name in columns if name not in (*fields, *model.parameters)]
    return [
        point_type(
            **{name: columns[name][index] for name in fields},
            _further={name: columns[name][index] for name in further},
            model=model,
            parameters={name: columns[name][index] for name in model.parameters},
            digits=dataset.attrs["digits"],
        )
        for index in range(dataset.sizes["point"])
    ]


def _row(point: Any) -> dict[str, Any]:
    fields = {name: value for name in _fields(point) if (value := getattr(point, name)) is not None}
    return {**point.parameters, **fields, **point.quantities}


def _fields(point: Any) -> list[str]:
    return [
        field.name for field in dataclasses.fields(point) if field.init and field.name not in _NOT_COLUMNS
    ]
