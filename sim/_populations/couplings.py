"""Random coupling matrices."""

from collections.abc import Mapping
from typing import Any

from dmft._core.edge import public
from dmft._core.parameters import Fixed, read_count, read_seed
from dmft._model.model import Model, resolve
from dmft._model.values import read_parameters
from sim._limits import MAX_SIZE, require_memory
from sim._populations.connectivity import Connectivity


@public
def couplings(
    n: int,
    mu: Any = None,
    sigma: Any = None,
    gamma: Any = None,
    seed: int | None = None,
    *,
    distribution: str = "gaussian",
    model: str | Model = "opinion",
    parameters: Mapping[str, Any] | None = None,
    mean_degree: float | None = None,
    graph: Any = None,
    groups: Any = None,
) -> Any:
    """Draw the couplings of a population of `n`.

    Parameters
    ----------
    n
        The size of the population, at least 2.
    mu, sigma, gamma
        Off the diagonal, entries have mean ``mu/n`` and variance ``sigma**2/n``, and ``z[i, j]`` has the
        correlation `gamma` with ``z[j, i]``, from -1 to 1. On a network, the mean degree takes the place
        of `n`, and only neighbours are coupled. A model with groups says how each block depends on these
        three, and one that it does not use can be left out.
    seed
        The same seed gives the same matrix. It can be passed to `integrate` and `settle` too: what they
        draw from it is independent of the matrix.
    distribution
        "gaussian", "uniform" or "binary" (two values). All have the same first two moments.
    model, parameters
        The model, and values for its own parameters. Only its groups and its degrees matter here.
    mean_degree
        Draws a random graph with this mean degree and the model's relative degrees, or equal ones if it has
        no network. For a model with a network the default is 100, or ``n/10`` if that is less.
    graph
        A graph of `n` individuals to use instead: anything that `integrate` takes as couplings, such as a
        networkx graph or a file of edges. Its weights are ignored.
    groups
        Who is in which group, as for `integrate`.

    Returns
    -------
    numpy.ndarray, or scipy.sparse.csr_array on a network
        ``z[i, j]`` is j's pull on i. The diagonal is zero.

    Examples
    --------
    >>> z = couplings(500, mu=0.3, sigma=0.8, gamma=1, seed=1)
    >>> bool((z == z.T).all())
    True
    """
    n, model = read_count(n, "n", 2, MAX_SIZE), resolve(model)
    read = read_parameters(model, mu, sigma, gamma, parameters, allow=(Fixed,), antisymmetric=True)
    values = {name: each.value for name, each in read.items()}
    connectivity = Connectivity.read(model, n, distribution, mean_degree, graph, groups)
    require_memory(connectivity.bytes_to_draw, f"A matrix for n = {n:,}")
    connectivity.check(model, values)
    return connectivity.draw(model, values, read_seed(seed))
