"""A stationary state, and its linear response."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from dmft._core.edge import public
from dmft._core.errors import InputError
from dmft._model.model import Model
from dmft._model.provenance import model_of, portable, provenance
from sim._populations.population import VARIED_PREFIX, individual_data
from sim._runs.linearisation import ForceJacobian

if TYPE_CHECKING:
    import xarray

_NUMBERS = ("m", "q", "phi", "phi0", "phi1", "variance", "residual")
_ON_DEMAND = ("chi", "stability_margin")


@dataclass(frozen=True, eq=False)
class State:
    """A stationary state of one population.

    Attributes
    ----------
    x
        Everyone's position. Those at a bound are exactly there.
    m, q, variance
        The mean, the mean square of the output, and the variance.
    phi, phi0, phi1
        The shares between the bounds, at the lower (or only) one and at the upper one.
    residual
        The largest distance of anyone from where they would rest, given their input.
    bias
        Everyone's quenched field.
    seed
        What the start, the bias and the varied parameters were drawn from.
    varied
        Everyone's value of each varied parameter.
    labels
        Everyone's name, if the couplings had labels.
    """

    x: NDArray[np.float64] = field(repr=False)
    m: float
    q: float
    phi: float
    phi0: float
    phi1: float
    variance: float
    residual: float
    bias: NDArray[np.float64] = field(repr=False)
    seed: int
    _model: Model = field(repr=False)
    _inputs: Mapping[str, Any] = field(repr=False)
    _linearisation: ForceJacobian | None = field(repr=False)
    varied: dict[str, NDArray[np.float64]] = field(repr=False, default_factory=dict)
    labels: tuple[str, ...] | None = field(repr=False, default=None)

    @cached_property
    @public
    def chi(self) -> float:
        """The mean response of an individual's output to a small constant input to it alone."""
        return self._linearised().response()

    @cached_property
    @public
    def stability_margin(self) -> float:
        """The largest real part in the spectrum of the forces' Jacobian, among those between the bounds.

        For a force u(m) - k x + input, that matrix is ``z + u'(m)/n - k``. The margin is negative in a
        stable state, unless unequal speeds damp an oscillation, and minus infinity if everyone is at a bound.
        """
        return self._linearised().margin()

    def to_datasets(self) -> "list[xarray.Dataset]":
        """Return what `dmft.save` writes: not the couplings, and `chi` and the margin only once asked for."""
        import xarray

        variables = {name: vars(self)[name] for name in _NUMBERS + _ON_DEMAND if name in vars(self)}
        drawn, coordinates = individual_data(self.x.size, self.bias, self.varied, self.labels)
        variables |= {"x": ("individual", self.x)} | drawn
        attrs = provenance(self._model, **{**self._inputs, "seed": self.seed})
        return [portable(xarray.Dataset(variables, coordinates, attrs))]

    @classmethod
    def from_datasets(cls, datasets: "list[xarray.Dataset]") -> Self:
        """Undo `to_datasets`."""
        (saved,) = datasets
        own = [name for name in map(str, saved.data_vars) if name.startswith(VARIED_PREFIX)]
        state = cls(
            x=saved["x"].values,
            bias=saved["bias"].values,
            seed=saved.attrs["seed"],
            _model=model_of(saved.attrs),
            _inputs=saved.attrs,
            _linearisation=None,
            varied={name.removeprefix(VARIED_PREFIX): saved[name].values for name in own},
            labels=tuple(map(str, saved["label"].values)) if "label" in saved else None,
            **{name: float(saved[name]) for name in _NUMBERS},
        )
        vars(state).update({name: float(saved[name]) for name in _ON_DEMAND if name in saved})
        return state

    def _linearised(self) -> ForceJacobian:
        if self._linearisation is None:
            raise InputError("That needs the couplings, which are not saved. Ask for it before saving.")
        return self._linearisation
