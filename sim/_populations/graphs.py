"""Random graphs with given expected degrees, and couplings on a graph. Time and memory go with the links."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sim._kernels import Vector
from sim._populations.draws import Sampler, draw_pairs

#: The two ends of each link.
Links = NDArray[np.int32]

_CHUNK = 2**19  # candidates drawn at once
_MOST_CLASSES = 30  # of degrees, each a factor of 2 below the one before


def relative_degrees(
    degrees: Sequence[Sampler | None], sizes: Iterable[int], generator: np.random.Generator
) -> Vector:
    """Draw the groups' expected degrees over the mean of all, or zeros if nobody is to have a neighbour."""
    drawn = np.concatenate(
        [
            np.maximum(degree.draw(size, generator), 0.0) if degree else np.ones(size)
            for degree, size in zip(degrees, sizes, strict=True)
        ]
    )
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
    groups: NDArray[np.int8],
    mean_degree: float,
    blocks: Vector,
    distribution: str,
    generator: np.random.Generator,
) -> sparse.csr_array:
    """Draw the couplings in both directions of each link, given everyone's group and the `blocks`."""
    mu, sigma, gamma = np.moveaxis(blocks, -1, 0)
    first, second = groups[links]
    values = draw_pairs(links.shape[1], gamma[first, second], distribution, generator)
    for row, block in zip(values, ((first, second), (second, first)), strict=True):
        row *= (sigma / math.sqrt(mean_degree))[block]
        row += (mu / mean_degree)[block]
    shape = groups.size, groups.size
    return sparse.csr_array((values.ravel(), (links.ravel(), links[::-1].ravel())), shape=shape)
