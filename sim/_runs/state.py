"""A stationary state, and its linear response."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from dmft._core.edge import public
from dmft._core.errors import InputError
from dmft._model.model import Model
from dmft._model.provenance import model_of, portable, provenance
from sim._populations.measures import (
    AUXILIARY_PREFIX,
    ORDER_PARAMETERS,
    VARIED_PREFIX,
    Individuals,
    quantity_names,
)
from sim._runs.linearisation import ForceJacobian

if TYPE_CHECKING:
    import xarray

_NUMBERS = (*ORDER_PARAMETERS, "residual")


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
        Everyone's value of each varied parameter, or NaN in a group that lacks it.
    labels
        Everyone's name, if the couplings had labels.
    groups
        The name of everyone's group, if the model has groups.
    auxiliary
        Everyone's value of each auxiliary variable, or NaN in a group that lacks it.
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
    groups: tuple[str, ...] | None = field(repr=False, default=None)
    auxiliary: dict[str, NDArray[np.float64]] = field(repr=False, default_factory=dict)
    _further: Mapping[str, float] = field(repr=False, default_factory=dict)

    @property
    def quantities(self) -> dict[str, float]:
        """All that is measured, by the theory's names: m, q, ..., a group's m_prey, and each multiplier."""
        return {name: getattr(self, name) for name in ORDER_PARAMETERS} | dict(self._further)

    @cached_property
    @public
    def susceptibilities(self) -> dict[str, float]:
        """The mean response of an output to a constant input to its owner: chi, and a group's chi_prey."""
        responses, first = self._linearised().responses(), 0
        found = {"chi": float(responses.mean())}
        for name in self._model.groups:  # in the order of the responses
            size = (self.groups or ()).count(name)
            found[f"chi_{name}"] = float(responses[first : first + size].mean())
            first += size
        return found

    @property
    def chi(self) -> float:
        """The mean response of an individual's output to a small constant input to it alone."""
        return self.susceptibilities["chi"]

    @cached_property
    @public
    def stability_margin(self) -> float:
        """The largest real part in the spectrum of the forces' Jacobian, among those between the bounds.

        For a force u(m) - k x + input, that matrix is ``z + u'(m)/n - k``. The margin is negative in a
        stable state, unless unequal speeds damp an oscillation, and minus infinity if everyone is at a bound.
        Auxiliary variables are taken to be at rest, and only motions that keep the constraints count.
        """
        return self._linearised().margin()

    def to_datasets(self) -> "list[xarray.Dataset]":
        """Return what `dmft.save` writes: not the couplings, and `chi` and the margin only once asked for."""
        import xarray

        variables: dict[str, Any] = {name: getattr(self, name) for name in _NUMBERS} | dict(self._further)
        variables |= vars(self).get("susceptibilities", {})
        if "stability_margin" in vars(self):
            variables["stability_margin"] = self.stability_margin
        individuals = Individuals(self.bias, self.varied, self.labels, self.groups)
        own = {"x": self.x} | {AUXILIARY_PREFIX + name: values for name, values in self.auxiliary.items()}
        variables |= {name: ("individual", values) for name, values in own.items()} | individuals.variables()
        attrs = provenance(self._model, **{**self._inputs, "seed": self.seed})
        return [portable(xarray.Dataset(variables, individuals.coordinates(self.x.size), attrs))]

    @classmethod
    def from_datasets(cls, datasets: "list[xarray.Dataset]") -> Self:
        """Undo `to_datasets`."""
        (saved,) = datasets
        model = model_of(saved.attrs)

        def with_prefix(prefix: str) -> dict[str, NDArray[np.float64]]:
            names = (str(name) for name, each in saved.data_vars.items() if each.ndim)
            return {
                name.removeprefix(prefix): saved[name].values for name in names if name.startswith(prefix)
            }

        def numbers(names: Iterable[str]) -> dict[str, Any]:
            return {name: float(saved[name]) for name in names if name in saved}

        standard: dict[str, Any] = {name: float(saved[name]) for name in _NUMBERS}
        state = cls(
            x=saved["x"].values,
            bias=saved["bias"].values,
            seed=saved.attrs["seed"],
            _model=model,
            _inputs=saved.attrs,
            _linearisation=None,
            varied=with_prefix(VARIED_PREFIX),
            labels=tuple(map(str, saved["label"].values)) if "label" in saved else None,
            groups=tuple(map(str, saved["group"].values)) if model.groups else None,
            auxiliary=with_prefix(AUXILIARY_PREFIX),
            _further=numbers(name for name in quantity_names(model) if name not in ORDER_PARAMETERS),
            **standard,
        )
        vars(state).update(numbers(["stability_margin"]))
        if "chi" in saved:
            vars(state)["susceptibilities"] = numbers(["chi", *(f"chi_{name}" for name in model.groups)])
        return state

    def _linearised(self) -> ForceJacobian:
        if self._linearisation is None:
            raise InputError("That needs the couplings, which are not saved. Ask for it before saving.")
        return self._linearisation
