"""The stationary state, found directly."""

import math
from collections.abc import Mapping
from typing import Any

from dmft._core.edge import public, warn
from dmft._core.parameters import read_seed
from dmft._model.model import Model, resolve
from sim._kernels import Vector
from sim._populations.compiled import compile_model, read_own_parameters
from sim._populations.population import FinitePopulation, describe_start, measured_moments, prepare
from sim._reading import read_couplings, read_start
from sim._runs.linearisation import ForceJacobian
from sim._runs.search import StationaryPoint, find_state, measure_state
from sim._runs.state import State
from sim._threads import interruptibly


@public
def settle(
    z: Any,
    x0: Any = None,
    seed: int | None = None,
    *,
    model: str | Model = "opinion",
    parameters: Mapping[str, Any] | None = None,
) -> State:
    """Find a stationary state far sooner than the dynamics reach it.

    In the state, the force on everyone between the bounds is zero, and on everyone at a bound it points
    outward. Where several states are stable, mirror images included, this finds one near the start, which
    need not be the one that `integrate` reaches. No small disturbance of it grows under the real dynamics,
    unless the start itself is stationary, and is returned as it is.

    Parameters
    ----------
    z
        The couplings: a square array, a sparse matrix, a graph or a file. Its diagonal is ignored.
    x0
        The start, as for `integrate`.
    seed
        Draws the start, the quenched bias and the varied parameters, the same ones as in `integrate`.
    model, parameters
        The model, and values for its own parameters.

    Returns
    -------
    State
        With a residual of at most 1e-10, or 1e-13 of the typical x if that is above 1000. It keeps a
        reference to `z`, for `chi` and `stability_margin`.

    Raises
    ------
    ConvergenceError
        If no stable state is found: the population keeps moving, or grows without bound.

    Warns
    -----
    UserWarning
        If the test of stability could not be finished, as for the slowest modes of a very large population.
    """
    model = resolve(model)
    values, seed = read_own_parameters(model, parameters), read_seed(seed)
    z, labels = read_couplings(z)
    start = read_start(x0, z.shape[0], labels)

    def search(signals: Vector) -> tuple[FinitePopulation, StationaryPoint]:
        population = prepare(z, compile_model(model, values), start, seed)
        return population, find_state(population, signals)

    population, (x, inputs, residual, stability) = interruptibly(search)
    if stability.untested:
        modes = f"modes with rates below {stability.untested:.1g}" if stability.untested < math.inf else "it"
        warn(
            f"The state is stationary, but the stability of {modes} could not be tested. To be sure that "
            "the population stays there, follow its dynamics with integrate."
        )
    given = {"method": "settle", "n": x.size, "x0": describe_start(start), "parameters": values}
    return State(
        x=x,
        **measure_state(population, x),
        residual=residual,
        bias=population.disorder.bias,
        seed=seed,
        _model=model,
        _inputs=given | measured_moments(population),
        _linearisation=ForceJacobian.at(population, x, inputs),
        varied=population.varied,
        labels=labels,
    )
