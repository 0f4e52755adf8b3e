"""The public entry to the late state."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dmft._core.edge import public, warn
from dmft._core.errors import InputError
from dmft._core.numbers import read_between
from dmft._core.parameters import Fixed, Grid, read_count, read_seed
from dmft._dynamics.late.estimate import DEFAULT_TOL, Estimate
from dmft._dynamics.late.iteration import Array
from dmft._dynamics.late.observables import LAGS, PLACES
from dmft._dynamics.late.states import LateState, Solver
from dmft._model.model import ModelLike, resolve
from dmft._model.provenance import portable, provenance
from dmft._model.schema import own_values
from dmft._model.values import read_parameters
from dmft._theories.registry import theory_of

MOST_POINTS = 10_000

_VARIABLES = {
    "m": ((), "mean of x"),
    "q": ((), "mean square of the output, C(0)"),
    "variance": ((), "variance of x"),
    "phi": ((), "share of moderates"),
    "phi0": ((), "share at the lower bound, or at the only one"),
    "phi1": ((), "share at the upper of two bounds"),
    "chi": ((), "response to a lasting field"),
    "chi0": ((), "instantaneous part of the response"),
    "C": (("s",), "correlation of the output at the times t and t exp(s)"),
    "G": (("s",), "delayed part of the response, per unit of s"),
    "density": (("x",), "density of the moderates"),
}
# A model's own parameter may have one of these names.
_TAKEN = {"s", "step", "window", *_VARIABLES, *(f"{name}_error" for name in _VARIABLES)}


@public
def late(
    mu: Any = None,
    sigma: Any = None,
    gamma: Any = None,
    *,
    seed: int | None = None,
    model: ModelLike = "opinion",
    parameters: Mapping[str, Any] | None = None,
    tol: float = DEFAULT_TOL,
    bins: int = 50,
) -> xr.Dataset:
    """Find the state of an infinite population after an infinite time, in any phase.

    In an unstable phase the population ages, and its statistics become stationary in s = ln t. In a stable
    phase the result is the fixed point, with errors of 0.

    Parameters
    ----------
    mu, sigma, gamma
        Each is a number, or a list or array of them. In an unstable phase gamma must be from -0.5 to 0.9.
    seed
        Makes the result repeatable. Without one, the seed drawn is in `attrs["seed"]`.
    model, parameters
        A model of the clipped family, and numbers or grids for its own parameters.
    tol
        The error to aim for in phi, and in m and q in units of the typical size of x.
    bins
        The number of bins of the density.

    Returns
    -------
    xarray.Dataset
        m, q, variance, phi, phi0, phi1, chi and chi0; C and G along `s`; the density of the moderates along
        `x`. Each has an error, such as `phi_error`, which covers sampling, the step, the window and
        incomplete convergence, and is read like a standard error. Also `phase`, `stable`, and the finest
        `step` and the `window` used. Each grid adds a dimension.

    Warns
    -----
    UserWarning
        If an error stays above `tol`, growth is unbounded, or a point is too close to ordering or to
        phi = 1/2 to name its phase. The same text is in `attrs["notes"]`.

    Raises
    ------
    InputError
        On bad input, for a model with no late process, or for an unstable point outside the range of gamma.

    Examples
    --------
    >>> state = late(mu=-0.5, sigma=1.3, gamma=0, seed=1)
    >>> round(float(state.phi), 2)
    0.5
    """
    model = resolve(model)
    theory_of(model).late_process()  # refuses a theory that offers none, before any parameter is missed
    read = read_parameters(model, mu, sigma, gamma, parameters, allow=(Fixed, Grid))
    seed, tol = read_seed(seed), read_between(tol, "tol", 1e-4, 0.1)
    bins = read_count(bins, "bins", 1, 10_000)
    grids = {name: each.values for name, each in read.items() if isinstance(each, Grid)}
    require_few(math.prod(map(len, grids.values())))
    if taken := sorted(_TAKEN & grids.keys()):
        raise InputError(f"The result has its own {taken[0]!r}. To make a grid of that parameter, rename it.")
    fixed = {name: each.value for name, each in read.items() if isinstance(each, Fixed)}
    solver = Solver(theory_of(model, own_values(fixed)), seed, tol, bins)
    axes = [each.exact() if isinstance(each, Grid) else [each.value] for each in read.values()]
    states = solver.states(list(itertools.product(*axes)))

    notes = list(_notes(states, tol))
    for note in notes:
        warn(note)
    result = _dataset(states, grids).assign_coords({n: float(x) for n, x in fixed.items() if n not in _TAKEN})
    result.attrs = provenance(model, **read, seed=seed, tol=tol, notes=" ".join(notes))
    return portable(result)


def require_few(count: int) -> None:
    """Refuse more late states than can be found in hours."""
    if count > MOST_POINTS:
        raise InputError(
            f"The grid has {count:,} points of seconds each; the limit is {MOST_POINTS:,}. Use fewer."
        )


def _notes(states: Sequence[LateState], tol: float) -> Iterator[str]:
    def where(count: int) -> str:
        return "Here" if len(states) == 1 else f"At {count} of {len(states)} points"

    if count := sum(bool(np.isnan(state.estimate.value).all()) for state in states):
        yield f"{where(count)} no bounded late state was found, and the results are NaN."
    if count := sum(state.undecided for state in states):
        yield (
            f"{where(count)} the state is too close to ordering to tell on which side it is, "
            "so the error of m reaches the centre."
        )
    if count := sum(state.near_half for state in states):
        yield f"{where(count)} phi is within two errors of 1/2, so the name of the phase is not sure."
    if misses := [state.estimate.miss for state in states if state.estimate.miss > tol]:
        yield (
            f"{where(len(misses))} the work allowed leaves an error of up to {max(misses):.2g}, above "
            f"tol = {tol:g}. A smaller tol allows more work."
        )


def _dataset(states: Sequence[LateState], grids: Mapping[str, Array]) -> xr.Dataset:
    estimates = [state.estimate for state in states]
    known = [each.edges for each in estimates if np.isfinite(each.edges).all()] or [np.array([0.0, 1.0])]
    edges = np.linspace(np.min(known), np.max(known), len(estimates[0].edges))
    shape = [len(values) for values in grids.values()]

    def variable(values: Any, own: tuple[str, ...], meaning: str) -> Any:
        values = np.array(values)
        return (*grids, *own), values.reshape((*shape, *values.shape[1:])), {"long_name": meaning}

    variables = {}
    for name, (own, meaning) in _VARIABLES.items():
        for suffix, part, label in (("", "value", meaning), ("_error", "error", f"error of {name}")):
            values = [getattr(each, part)[PLACES[name]] for each in estimates]
            if name == "density":
                values = [_rebinned(*pair, edges) for pair in zip(values, estimates, strict=True)]
            variables[name + suffix] = variable(values, own, label)
    variables |= {
        "phase": variable([state.phase for state in states], (), "name of the phase"),
        "stable": variable([state.stable for state in states], (), "whether the state is a fixed point"),
        "step": variable([each.step for each in estimates], (), "finest step in s"),
        "window": variable([each.window for each in estimates], (), "longest period in s"),
    }
    return xr.Dataset(variables, {**grids, "s": LAGS, "x": (edges[1:] + edges[:-1]) / 2})


def _rebinned(density: Array, estimate: Estimate, edges: Array) -> Array:
    """Return a density in the bins that all points share. With one bound, each point had its own."""
    if np.isnan(density).any() or np.array_equal(estimate.edges, edges):
        return density
    mass = np.append(0, np.cumsum(density * np.diff(estimate.edges)))
    return np.diff(np.interp(edges, estimate.edges, mass)) / np.diff(edges)
