"""Who is coupled to whom: everyone, the neighbours in a random graph, or those in the user's graph."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import Any, Self

import numpy as np
from scipy import sparse
from sympy import Rational

from dmft._core.edge import warn
from dmft._core.errors import InputError
from dmft._core.parameters import exact
from dmft._model.model import Model
from dmft._model.validity import check_blocks, numbers_of
from sim._kernels import Vector
from sim._populations import graphs
from sim._populations.draws import (
    COUPLINGS,
    DISTRIBUTIONS,
    GRAPH,
    SYMPY,
    Sampler,
    draw_matrix,
    read_choice,
    stream,
)
from sim._populations.matrix import run_bytes
from sim._populations.membership import Indices, Membership, read_assignment
from sim._reading import read_couplings

# The theory is that of a large degree, and a degree near n leaves no room for the best connected.
_DEFAULT_DEGREE, _DEFAULT_DEGREE_PER_INDIVIDUAL = 100, 0.1
_LARGEST_LOST_SHARE = 0.01
_BYTES_TO_DRAW_AN_ENTRY = 36


@dataclass(frozen=True)
class Connectivity:
    """How the couplings of a population are drawn. There is no `mean_degree` if all pairs are coupled."""

    n: int
    distribution: str
    mean_degree: float | None = None
    graph: sparse.csr_array | None = None
    labels: tuple[str, ...] | None = None  # of the graph's individuals
    assigned: Indices | None = None  # everyone's group, unless the model's proportions tell

    @classmethod
    def read(cls, model: Model, n: int, distribution: Any, mean_degree: Any, graph: Any, groups: Any) -> Self:
        """Check the user's settings."""
        distribution = read_choice(distribution, "distribution", DISTRIBUTIONS)
        if graph is not None:
            if mean_degree is not None:
                raise InputError("A graph has its own mean degree. Give only one of graph and mean_degree.")
            matrix, labels = read_couplings(graph, links_only=True)
            pattern = _pattern(sparse.csr_array(matrix), n)
            return cls(
                n, distribution, pattern.nnz / n, pattern, labels, read_assignment(groups, model, n, labels)
            )
        assigned = read_assignment(groups, model, n, None)
        if mean_degree is not None:
            if not 0 < (degree := float(exact(mean_degree, "mean_degree"))) <= n - 1:
                raise InputError(
                    f"mean_degree must be above 0 and at most n - 1 = {n - 1:,}, not {degree:g}."
                )
            return cls(n, distribution, degree, assigned=assigned)
        default = float(min(_DEFAULT_DEGREE, round(_DEFAULT_DEGREE_PER_INDIVIDUAL * n, 1)))
        has_network = model.community.groups[0].degree is not None
        return cls(n, distribution, default if has_network else None, assigned=assigned)

    @property
    def entries(self) -> int | None:
        """About how many couplings there are on a network."""
        return None if self.mean_degree is None else round(self.n * self.mean_degree)

    @property
    def bytes_to_draw(self) -> int:
        """The peak memory of `draw`."""
        return 8 * self.n**2 if self.entries is None else _BYTES_TO_DRAW_AN_ENTRY * (self.entries + self.n)

    @property
    def bytes_to_run(self) -> int:
        """The peak memory of drawing a population and running it."""
        return self.bytes_to_draw + run_bytes(self.n, self.entries)

    def record(self) -> dict[str, Any]:
        """Return the settings as plain data."""
        settings: dict[str, Any] = {"distribution": self.distribution}
        if self.mean_degree is not None:
            settings["mean_degree"] = self.mean_degree
        if self.graph is not None:
            pattern = np.concatenate([self.graph.indptr, self.graph.indices], dtype="<i8")
            settings["graph"] = _digest(pattern)
        if self.assigned is not None:
            settings["groups"] = _digest(self.assigned.astype("<i8"))
        return settings

    def membership(self, model: Model, values: Mapping[str, Fraction]) -> Membership:
        """Return who is in which group."""
        return Membership.of(model, values, self.n, self.assigned)

    def check(self, model: Model, values: Mapping[str, Fraction]) -> None:
        """Raise `InputError` unless a typical draw of the model's degrees fits in the population."""
        sizes = self.membership(model, values).sizes
        if self.mean_degree is not None and self.graph is None and all(degrees := _degrees(model, values)):
            lost = graphs.lost_share(
                graphs.relative_degrees(degrees, sizes, stream(0, GRAPH)), self.mean_degree
            )
            if not lost <= _LARGEST_LOST_SHARE:
                raise InputError(
                    f"With a mean degree of {self.mean_degree:g}, the best connected of {self.n:,} run out "
                    f"of partners, and {lost:.0%} of the links are lost. Lower mean_degree, or raise n."
                )

    def draw(self, model: Model, values: Mapping[str, Fraction], seed: int) -> Vector | sparse.csr_array:
        """Draw the couplings, given mu, sigma, gamma and the model's own parameters."""
        membership = self.membership(model, values)
        blocks = _blocks(model, tuple(values[name] for name in model.schema.names))
        if self.mean_degree is None:
            z = draw_matrix(membership.edges.tolist(), blocks, self.distribution, seed)
            return membership.matrix_as_given(z)
        if self.graph is None:
            generator = stream(seed, GRAPH)
            degrees = graphs.relative_degrees(_degrees(model, values), membership.sizes, generator)
            links = graphs.draw_links(membership.as_given(degrees), self.mean_degree, generator)
        else:
            links = graphs.links_of(self.graph)
        groups = membership.as_given(membership.for_each(np.arange(len(blocks), dtype=np.int8)))
        z = graphs.draw_on_links(
            links, groups, self.mean_degree, blocks, self.distribution, stream(seed, COUPLINGS)
        )
        return z if self.graph is None else z * self.graph


@lru_cache(maxsize=1024)
def _blocks(model: Model, values: tuple[Fraction, ...]) -> Vector:
    """Return the mean, the spread and the reciprocity of each block, given all the model's parameters."""
    with SYMPY:
        named = model.schema.named(values)
        check_blocks(model.community, named)
        numbers = {symbol: Rational(named[symbol.name]) for symbol in model.community.coupling_symbols}
        rows = model.community.blocks
        return np.array(
            [[[float(each.xreplace(numbers)) for each in block] for block in row] for row in rows]
        )


def _degrees(model: Model, values: Mapping[str, Fraction]) -> list[Sampler | None]:
    with SYMPY:
        return [
            Sampler.of(group.degree.at(numbers_of(group, values))) if group.degree else None
            for group in model.community.groups
        ]


def _digest(array: np.ndarray) -> str:
    return f"given, with digest {hashlib.sha256(array.tobytes()).hexdigest()[:16]}"


def _pattern(given: sparse.csr_array, n: int) -> sparse.csr_array:
    """Return True where the user's graph has a link between two different individuals."""
    if (size := given.shape[0]) != n:
        raise InputError(f"The graph has {size:,} individuals, and n is {n:,}. Give n = {size}.")
    if not np.isfinite(given.data).all():
        raise InputError("The graph holds NaN or infinity. Give 0 for no link, and 1 for a link.")
    linked = given != 0
    pattern = sparse.csr_array(sparse.triu(linked, 1) + sparse.tril(linked, -1))
    if not pattern.nnz:
        raise InputError("The graph has no links. Give one that has.")
    if not pattern.multiply(pattern.T).nnz:
        warn(
            "Every link of the graph goes one way, so gamma has no effect. If they are meant to be mutual, "
            "give each in both directions, or add a column 'type' that says Undirected."
        )
    pattern.sort_indices()
    return pattern
