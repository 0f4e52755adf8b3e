"""Random graphs with given expected degrees, and couplings on a graph. Time and memory go with the links."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sim._kernels import Vector
from sim._populations.draws import Sampler, draw_pairs

#: The two ends of each link.
Links = NDArray[np.int32]

_CHUNK = 2**19  # candidates drawn at once
_MOST_CLASSES = 30  # of degrees, each a factor of 2 below the one before


def relative_degrees(degree: Sampler | None, n: int, generator: np.random.Generator) -> Vector:
    """Draw everyone's expected degree over the mean, or zeros if nobody is to have a neighbour."""
    drawn = np.maximum(degree.draw(n, generator), 0.0) if degree else np.ones(n)
    return drawn / (drawn.mean() or 1.0)


def lost_share(degrees: Vector, mean_degree: float) -> float:
    """Return the share of the links that are lost because no pair can be linked with a chance above 1."""
    scale, ordered = mean_degree / (degrees.size - 1), np.sort(degrees[degrees > 0])
    first = np.searchsorted(ordered, 1 / (scale * ordered), side="right")  # of the partners who are certain
    above = np.append(np.cumsum(ordered[::-1])[::-1], 0.0)[first]
    return float(np.sum(scale * ordered * above - (ordered.size - first)) / (mean_degree * degrees.size))


def draw_links(degrees: Vector, mean_degree: float, generator: np.random.Generator) -> Links:
    """Link each pair independently, with a chance in proportion to the product of their relative `degrees`.

    Between two classes of similar degree, candidates are drawn with the largest chance and then thinned.
    """
    scale = mean_degree / (degrees.size - 1)
    linked = np.flatnonzero(degrees).astype(np.int32)
    levels = np.minimum(np.log2(degrees.max() / degrees[linked]), _MOST_CLASSES).astype(int)
    classes = [linked[levels == level] for level in np.unique(levels)]
    links = [np.empty((2, 0), np.int32)]
    for index, rows in enumerate(classes):
        for columns in classes[index:]:
            largest = min(scale * degrees[rows].max() * degrees[columns].max(), 1.0)
            for places in _successes(rows.size * columns.size, largest, generator):
                i, j = rows[places // columns.size], columns[places % columns.size]
                kept = generator.random(places.size) * largest < scale * degrees[i] * degrees[j]
                if rows is columns:
                    kept &= i < j
                links.append(np.array([i[kept], j[kept]]))
    return np.concatenate(links, axis=1)


def _successes(trials: int, chance: float, generator: np.random.Generator) -> Iterator[NDArray[np.int64]]:
    """Yield the places of the successes among independent trials, by drawing the gaps between them."""
    last = -1
    while last < trials:
        gaps = generator.geometric(chance, min(math.ceil(1.1 * chance * (trials - last)) + 8, _CHUNK))
        places = last + np.cumsum(np.minimum(gaps, trials + 1))
        yield places[places < trials]
        last = int(places[-1])


def links_of(graph: sparse.csr_array) -> Links:
    """Return the pairs that are linked in either direction."""
    return np.array(sparse.triu(graph + graph.T, 1).coords, np.int32)


def draw_on_links(
    links: Links,
    n: int,
    mean_degree: float,
    moments: tuple[float, float, float],
    distribution: str,
    generator: np.random.Generator,
) -> sparse.csr_array:
    """Draw the couplings in both directions of each link, given mu, sigma and gamma."""
    mu, sigma, gamma = moments
    values = draw_pairs(links.shape[1], gamma, distribution, generator)
    values *= sigma / math.sqrt(mean_degree)
    values += mu / mean_degree
    return sparse.csr_array((values.ravel(), (links.ravel(), links[::-1].ravel())), shape=(n, n))
