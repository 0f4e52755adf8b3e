"""A certificate as the Datasets that `dmft.save` writes. Exact numbers are text."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from dmft._certificates.decimals import DECIMAL
from dmft._certificates.record import MOST_BITS, MOST_BOXES, CertificateRecord, Chain
from dmft._core.numbers import MAX_DIGITS, as_text
from dmft._core.parameters import Fixed, Range, read_count
from dmft._model.provenance import model_of, provenance
from dmft._model.values import read_parameters

Record = TypeVar("Record", bound=CertificateRecord)

_MOST_CHAIN_BITS = 1024
_ARRAYS = {
    "centres": ("box", "variable"),
    "radii": ("box", "variable"),
    "drivers": ("box",),
    "joints": ("joint", "variable"),
}


def to_datasets(certificate: CertificateRecord) -> list[xr.Dataset]:
    """Return the certificate's own Dataset, and then those of its ends."""
    inputs = {
        name: ":".join(map(as_text, value if isinstance(value, tuple) else [value]))
        for name, value in certificate.parameters.items()
    }
    attrs = {name: getattr(certificate, name) for name in ("boundary", "family", "phase", "digits", "bits")}
    attrs |= {"parameters": inputs, "inequalities": list(certificate.inequalities)}
    lows, highs = zip(*certificate.decimals.values(), strict=True)
    columns = {"name": list(certificate.decimals), "low": lows, "high": highs}
    data: dict[str, Any] = {name: ("quantity", np.array(cells, object)) for name, cells in columns.items()}
    if (chain := certificate._chain) is not None:
        data |= {name: (dims, getattr(chain, name)) for name, dims in _ARRAYS.items()}
        attrs["towards"] = list(chain.towards)
    own = xr.Dataset(data, attrs=attrs | provenance(certificate.model))
    return [own, *(dataset for end in certificate.ends for dataset in to_datasets(end))]


def from_datasets(kind: type[Record], datasets: list[xr.Dataset]) -> Record:
    """Undo `to_datasets`. Only the form is checked here, and a `ValueError` says what is wrong with it."""
    own, *ends = (_without_chain(kind, dataset) for dataset in datasets)
    if "centres" not in datasets[0] and not ends:
        return own
    free = own._ranges.keys()
    _expect(len(ends) == 2 and own.decimals.keys() == free, "a stretch has two ends and bounds on its axes")
    _expect(own.bits <= _MOST_CHAIN_BITS, f"a stretch has at most {_MOST_CHAIN_BITS} bits")
    return replace(own, ends=tuple(ends), _chain=_chain(datasets[0]))


def _expect(condition: object, form: str) -> None:
    if not condition:
        raise ValueError(form)


def _without_chain(kind: type[Record], dataset: xr.Dataset) -> Record:
    attrs, model = dataset.attrs, model_of(dataset.attrs)
    _expect(attrs["model"] == model.name, "the model's name must be that in its definition")
    _expect(re.fullmatch(r"\w+", attrs["family"]), "the family must be a plain name")
    _expect(isinstance(attrs["boundary"], str | None), "the boundary must be text")
    names, lows, highs = (dataset[column].values.tolist() for column in ("name", "low", "high"))
    _expect(all(map(DECIMAL.fullmatch, lows + highs)), "a bound must be a decimal number")
    _expect(len(set(names)) == len(names), "each quantity has one pair of bounds")
    return kind(
        attrs["boundary"],
        model,
        _parameters(dataset.attrs),
        attrs["family"],
        read_count(attrs["digits"], "digits", 1, MAX_DIGITS),
        read_count(attrs["bits"], "bits", 64, MOST_BITS),
        dict(zip(names, zip(lows, highs, strict=True), strict=True)),
        tuple(map(str, attrs["inequalities"])),
        attrs["phase"],
    )


def _parameters(attrs: Mapping[str, Any]) -> dict[str, Any]:
    own = dict(attrs["parameters"])
    mu, sigma, gamma = (own.pop(name) for name in ("mu", "sigma", "gamma"))
    read = read_parameters(model_of(attrs), mu, sigma, gamma, own, allow=(Fixed, Range))
    return {name: p.value if isinstance(p, Fixed) else (p.low, p.high) for name, p in read.items()}


def _chain(dataset: xr.Dataset) -> Chain:
    centres, radii, drivers, joints = (
        dataset[name].transpose(*dims).values for name, dims in _ARRAYS.items()
    )
    count, width = centres.shape
    _expect(
        count == len(joints) + 1 <= MOST_BOXES, f"a stretch has up to {MOST_BOXES:,} boxes, joined in turn"
    )
    floats = np.concatenate([centres, radii, joints])
    _expect(
        floats.dtype == float and np.isfinite(floats).all() and (radii > 0).all(), "a box must have a size"
    )
    _expect(drivers.dtype.kind == "i" and np.isin(drivers, range(width)).all(), "a driver must be a variable")
    start, end = dataset.attrs["towards"]
    _expect(re.fullmatch(r"[a-z_]+ [a-z_]+", f"{start} {end}"), "the ends must have plain names")
    return Chain(centres, radii, drivers, joints, (start, end))
