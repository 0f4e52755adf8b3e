"""The stationary state, found directly."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from dmft._core.errors import ConvergenceError
from dmft._core.parameters import read_seed
from dmft._model.model import Model, resolve
from sim._equations import call, equations_of
from sim._inputs import describe_start, read_couplings, read_own_parameters, read_start
from sim._kernels import relaxation
from sim._kernels.products import Vector
from sim._kernels.system import FINISHED, STOPPED, UNBOUNDED, UNDEFINED, Equations
from sim._limits import require_memory
from sim._population import ORDER_PARAMETERS, Run, measured_moments, order_parameters, prepare
from sim._threads import Stopped, interruptibly

if TYPE_CHECKING:
    import xarray

RESIDUAL = 1e-10

# (damping, patience): momentum first, then plain steps that come ever closer to a continuous flow.
_ATTEMPTS = ((0.0, 100), (0.5, 250), (0.1, 500))
# Couplings with structure can have eigenvalues far outside the ellipse. Only steps this short survive them.
_CAREFUL_ATTEMPTS = ((0.01, 2000), (0.001, 5000))


@dataclass(frozen=True, eq=False)
class State:
    """A stationary state of one population.

    Attributes
    ----------
    x
        Everyone's position. Those at a bound are exactly there.
    m, q, variance
        The mean, the second moment about the centre, and the variance.
    phi, phi0, phi1
        The shares between the bounds, at the lower (or only) one and at the upper one.
    residual
        The largest of ``|x - clip(x + force/k)|``.
    bias
        Everyone's quenched field.
    seed
        What the start and the bias were drawn from.
    """

    x: Vector = field(repr=False)
    m: float
    q: float
    phi: float
    phi0: float
    phi1: float
    variance: float
    residual: float
    bias: Vector = field(repr=False)
    seed: int
    _z: Vector = field(repr=False)
    _equations: Equations = field(repr=False)
    _model: Model = field(repr=False)
    _record: Mapping[str, Any] = field(repr=False)

    @cached_property
    def chi(self) -> float:
        """The mean response of a position to a small constant field on that individual alone."""
        try:
            return float(np.trace(np.linalg.inv(-self._reduced_jacobian())) / self.x.size)
        except np.linalg.LinAlgError:
            return math.inf

    @cached_property
    def stability_margin(self) -> float:
        """The largest real part in the spectrum of ``z + u'(m)/n - k`` among those between the bounds.

        It is negative in a stable state, and minus infinity if everyone is at a bound.
        """
        return float(np.linalg.eigvals(self._reduced_jacobian()).real.max(initial=-math.inf))

    def to_dataset(self) -> "xarray.Dataset":
        """Return the state with its inputs, for `dmft.save`."""
        import xarray

        from dmft._files import provenance

        variables: dict[str, Any] = {name: getattr(self, name) for name in (*ORDER_PARAMETERS, "residual")}
        variables["x"] = ("individual", self.x)
        if self._equations.spread:
            variables["bias"] = ("individual", self.bias)
        attrs = provenance(self._model, seed=self.seed, **self._record)
        return xarray.Dataset(variables, {"individual": np.arange(self.x.size)}, attrs)

    def _reduced_jacobian(self) -> Vector:
        equations = self._equations
        inside = np.flatnonzero((equations.lower < self.x) & (self.x < equations.upper))
        require_memory(4 * 8 * inside.size**2, f"The linear response of {inside.size:,} individuals")
        jacobian = self._z[np.ix_(inside, inside)]
        np.fill_diagonal(jacobian, -equations.slope)
        jacobian += call(equations.drive_slope, self.m, equations) / self.x.size
        return jacobian


def settle(
    z: Any,
    x0: Any = None,
    seed: int | None = None,
    *,
    model: str | Model = "opinion",
    parameters: Mapping[str, Any] | None = None,
) -> State:
    """Find a stationary state without following the dynamics to it.

    In the state, the force on everyone between the bounds is zero, and on everyone at a bound it points
    outward. Where several states are stable, mirror images included, this finds one near the start, which
    need not be the one that `integrate` reaches.

    Parameters
    ----------
    z
        The couplings: a square array, a sparse matrix or a file. Its diagonal is ignored.
    x0
        The start, as for `integrate`. Whoever starts exactly at a bound stays there.
    seed
        Draws the start and the quenched bias, the same ones as in `integrate`.
    model, parameters
        The model, and values for its own parameters.

    Returns
    -------
    State
        With a residual of at most 1e-10. It keeps a reference to `z`, for `chi` and `stability_margin`.

    Raises
    ------
    ConvergenceError
        If no state is found: the population keeps moving, or grows without bound.
    """
    model = resolve(model)
    values, seed = read_own_parameters(model, parameters), read_seed(seed)
    z = read_couplings(z)
    start = read_start(x0, len(z))
    run = interruptibly(lambda _: prepare(z, equations_of(model, values), start, seed))
    x, residual = interruptibly(partial(find_state, run, careful=True))
    record = {"method": "settle", "n": len(z), "x0": describe_start(start), "parameters": values}
    return State(
        x=x,
        **measure_state(run.equations, x),
        residual=residual,
        bias=run.population.bias,
        seed=seed,
        _z=z,
        _equations=run.equations,
        _model=model,
        _record=record | measured_moments(run),
    )


def measure_state(equations: Equations, x: Vector) -> dict[str, Any]:
    """Return the order parameters of a stationary state, which need no cutoff."""
    measured = order_parameters(equations, x, x == equations.lower, x == equations.upper)
    return {name: float(value) for name, value in measured.items()}


def find_state(run: Run, signals: Vector, careful: bool = False) -> tuple[Vector, float]:
    """Return a stationary state and its residual, or raise `ConvergenceError`."""
    equations, n = run.equations, run.start.size
    pinned = (run.start == equations.lower) | (run.start == equations.upper)
    box = np.array([np.where(pinned, run.start, bound) for bound in (equations.lower, equations.upper)])
    tolerance = RESIDUAL * min(1.0, equations.upper - equations.lower)
    scratch, moved = np.empty((relaxation.SCRATCH_ROWS, n)), np.empty(n, np.intp)
    for damping, patience in _ATTEMPTS + (_CAREFUL_ATTEMPTS if careful else ()):
        x = run.start.copy()
        outcome, _, residual = relaxation.relax(
            equations,
            run.population,
            x,
            box,
            damping,
            patience,
            tolerance,
            run.ceiling,
            scratch,
            moved,
            signals,
        )
        if outcome == FINISHED:
            return x, residual
        if outcome == STOPPED:
            raise Stopped
    if outcome == UNBOUNDED:
        reason = "the population grows without bound"
    elif outcome == UNDEFINED:
        reason = f"the model's field has no value at m = {x.mean():g}"
    else:
        reason = f"the residual stays near {residual:.0e}, so the population probably keeps moving"
    raise ConvergenceError(f"No stationary state was found: {reason}. Follow its dynamics with integrate.")
