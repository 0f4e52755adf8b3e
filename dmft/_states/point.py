"""The result of solving at one point of parameter space."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

import numpy as np

from dmft._core.edge import public
from dmft._core.errors import InputError
from dmft._core.numbers import exact
from dmft._model.model import Model
from dmft._model.names import ROLES
from dmft._states.density import density
from dmft._theories.base import ORDER_PARAMETERS


@dataclass(frozen=True)
class FixedPoint:
    """A stationary state of the mean-field theory. Numbers are floats, or `mpmath.mpf` with `digits`.

    Attributes
    ----------
    mu, sigma, gamma
        The mean, the spread and the reciprocity of the couplings.
    m, q, variance
        The mean, the second moment about the model's centre, and the variance.
    chi
        The response of the mean individual to a constant field.
    phi, phi0, phi1
        The shares of moderates, of those at the lower bound and of those at the upper bound.
        With one bound, `phi0` is the share at it and `phi1` is 0.
    delta0, delta1
        With two bounds: the distance of the unclipped mean from their middle, and half the distance between
        them, both in standard deviations. With one: the distance inwards from it, and NaN.
    phi_marginal
        In an unstable phase, the estimate of φ that assumes marginal stability, and NaN elsewhere.
        In simulations of the opinion model it is right at Γ = 1, and too high for smaller Γ.
        It names no phase.
    phase
        The name of the phase. It is "undetermined" where the search has no evidence for any, and plain
        "unstable" where only the late state could say more and that is not known.
    stable
        Whether this solution is stable. In an unstable phase the order parameters are NaN, unless formal.
    residual
        The largest residual of the self-consistent equations.
    model, parameters
        The model, and the values of its own parameters.
    multiplicity
        How many stable solutions there are at these parameters. A mirror pair counts once.
    digits
        The number of significant digits that are right, or None for float64.
    fluctuating
        Whether a state that never rests can persist at these parameters, alone or beside a stable one.
    borderline
        Whether the phase is named by a line of the late state that lies within two of its errors from here.
        This and `fluctuating` are None if the point comes from a file that does not say.
    """

    mu: Any
    sigma: Any
    gamma: Any
    m: Any
    q: Any
    chi: Any
    phi: Any
    phi0: Any
    phi1: Any
    variance: Any
    delta0: Any
    delta1: Any
    phi_marginal: Any
    phase: str
    stable: bool
    residual: Any
    model: Model
    parameters: Mapping[str, Any]
    multiplicity: int = 1
    digits: int | None = None
    fluctuating: bool | None = None
    borderline: bool | None = None
    _further: Mapping[str, Any] = field(default_factory=dict)

    @property
    def quantities(self) -> Mapping[str, Any]:
        """All that the theory gives, by name: the order parameters, and any further numbers.

        A point of the boundary `instability` or `oscillation` has the `frequency` ω ≥ 0 of the mode that
        starts to grow. Datasets and files use the same names.
        """
        return MappingProxyType({name: getattr(self, name) for name in ORDER_PARAMETERS} | {**self._further})

    @public
    def density(self, x: Any) -> Any:
        """Return the density of the moderates at `x`, a number or an array. Its integral is `phi`.

        The shares `phi0` and `phi1` sit exactly at the bounds and are not part of it. Without any
        spread, it is infinite at `m` and zero elsewhere. With `digits`, a number gives an `mpmath.mpf`.
        """
        point = [self.mu, self.sigma, self.gamma, *self.parameters.values()]
        numbers = {name: getattr(self, name) for name in ORDER_PARAMETERS}
        if self.digits is not None and np.ndim(x) == 0:
            return density(self.model, point, numbers, exact(x, "x"), self.digits)
        try:
            places = np.asarray(x, dtype=float)
        except (TypeError, ValueError):
            raise InputError("x must be a number or an array of numbers.") from None
        return density(self.model, point, numbers, places, None)[()]

    def __repr__(self) -> str:
        names = ("mu", "sigma", "gamma", "m", "q", "chi", "phi", "phi0", "phi1", "variance", "phi_marginal")
        numbers = {name: getattr(self, name) for name in names} | {**self._further, **self.parameters}
        shown = ", ".join(
            f"{name}={self._text(value)}" for name, value in numbers.items() if not math.isnan(value)
        )
        return f"FixedPoint(phase={self.phase!r}, stable={self.stable}, {shown}, model={self.model.name!r})"

    def _text(self, number: Any) -> str:
        import mpmath

        return repr(number) if self.digits is None else mpmath.nstr(number, self.digits)


def fixed_point(
    model: Model, point: Sequence[Any], fields: Mapping[str, Any], digits: int | None
) -> FixedPoint:
    """Make a `FixedPoint` from its rounded parameters and one row of a table."""
    numbers = {name: value for name, value in fields.items() if name != "role"}
    further = {name: numbers.pop(name) for name in list(numbers) if name not in FixedPoint.__annotations__}
    return FixedPoint(
        mu=point[0],
        sigma=point[1],
        gamma=point[2],
        **numbers,
        phase=model.phases[ROLES[fields["role"]]],
        model=model,
        parameters=dict(zip(model.parameters, point[3:], strict=True)),
        digits=digits,
        _further=further,
    )
