"""Results as the rows that tables and JSON show."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import click

import dmft
from dmft._cli.output import note

if TYPE_CHECKING:
    import xarray as xr

    from dmft._states.point import FixedPoint

Record = dict[str, Any]

ORDER_PARAMETERS = ("m", "q", "chi", "phi", "phi0", "phi1", "variance")


def point_record(point: FixedPoint) -> Record:
    """Return the fields of a fixed point, with the model by name and its own parameters together."""
    fields = (field.name for field in dataclasses.fields(point) if not field.name.startswith("_"))
    return {name: getattr(point, name) for name in fields} | {"model": point.model.name}


def point_row(point: FixedPoint) -> Record:
    """Return the fields of a fixed point in reading order: where it is, its phase, and then the numbers."""
    record = point_record(point)
    del record["digits"]
    row = {name: record.pop(name) for name in ("model", "mu", "sigma", "gamma")} | dict(
        record.pop("parameters")
    )
    return (
        row
        | {name: record.pop(name) for name in ("phase", "stable")}
        | record
        | {"residual": float(point.residual)}
    )


def dataset_rows(dataset: xr.Dataset, names: Iterable[Any] | None = None) -> list[Record]:
    """Return one row for each point of a Dataset, with all its variables or those in `names`."""
    widest = max(dataset.variables.values(), key=lambda variable: variable.ndim)
    sizes = {**widest.sizes, **dataset.sizes}
    chosen = [str(name) for name in names or (*dataset.coords, *dataset.data_vars)]
    columns = [dataset.variables[name].set_dims(sizes).values.ravel().tolist() for name in chosen]
    return [dict(zip(chosen, row, strict=True)) for row in zip(*columns, strict=True)]


def curve_record(curve: xr.Dataset) -> Record:
    """Return a traced curve: what it is, why it ends, and its points."""
    described = {name: curve.attrs[name] for name in ("boundary", "start", "end", "estimate")}
    return described | {"points": dataset_rows(curve)}


def remark(text: str, as_json: bool) -> None:
    """Print a sentence under a table, or to stderr if stdout is JSON."""
    if as_json:
        note(text)
    else:
        click.echo(f"\n{text}")


def remark_on_estimates(records: Sequence[Mapping[str, Any]], as_json: bool) -> None:
    """Say that phi_marginal is no exact result, if any record has one."""
    if any(record["phi_marginal"] == record["phi_marginal"] for record in records):
        remark(
            "No fixed point is stable where phi_marginal is given. It is the paper's estimate of phi, "
            "not an exact result, and so is a phase name that depends on it.",
            as_json,
        )


def save_data(result: Any, output: str | None) -> None:
    """Save a result if -o was given."""
    if output is not None:
        dmft.save(result, output)
        note(f"Wrote {output}")
