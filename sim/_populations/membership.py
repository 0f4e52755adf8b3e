"""Who belongs to which group."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dmft._core.errors import InputError
from dmft._model.model import Model
from dmft._model.validity import numbers_of
from sim._kernels import Vector
from sim._limits import require_memory
from sim._populations.draws import SYMPY
from sim._reading.labels import Labels, counts
from sim._reading.membership import read_groups

Indices = NDArray[np.intp]

_CURE = "Say who is in which group with groups, or --groups: the size of each, or everyone's group."


@dataclass(frozen=True)
class Membership:
    """The kernels keep the members of a group together, and the groups in the model's order.

    `order` holds the user's index of whoever is at each of their places, or is None if the two agree.
    """

    names: tuple[str, ...]
    edges: Indices  # the first place of each group, and the size of the population
    order: Indices | None = None

    @classmethod
    def of(cls, model: Model, values: Mapping[str, Fraction], n: int, assigned: Indices | None) -> Self:
        """Take the number of everyone's group, or else divide `n` individuals in the model's proportions."""
        names = tuple(model.groups) or ("",)
        if assigned is None:
            sizes, order = _sizes(model, tuple(values[name] for name in model.parameters), n), None
        else:
            sizes = tuple(np.bincount(assigned, minlength=len(names)))
            order = np.argsort(assigned, kind="stable") if (np.diff(assigned) < 0).any() else None
        if not all(sizes):
            cure = "Use a larger population." if assigned is None else "Give every group a member."
            raise InputError(f"None of the {n:,} individuals is in the group {names[sizes.index(0)]}. {cure}")
        return cls(names, np.array([0, *itertools.accumulate(sizes)], np.intp), order)

    @cached_property
    def spans(self) -> list[slice]:
        """The places of each group."""
        return [slice(first, stop) for first, stop in itertools.pairwise(self.edges.tolist())]

    @cached_property
    def sizes(self) -> Indices:
        """The number of members of each group."""
        return self.edges[1:] - self.edges[:-1]

    @property
    def groups(self) -> tuple[str, ...] | None:
        """The name of everyone's group in the user's order, or None if the model has no groups."""
        return tuple(self.as_given(self.for_each(self.names)).tolist()) if self.names[0] else None

    def for_each(self, values: Sequence[Any] | NDArray[Any]) -> NDArray[Any]:
        """Return a value for each place, given one for each group."""
        return np.asarray(values).repeat(self.sizes, axis=0)

    def by_group(self, values: NDArray[Any]) -> NDArray[Any]:
        """Put the last axis, which is in the user's order, in the kernels'."""
        return values if self.order is None else values[..., self.order]

    def as_given(self, values: NDArray[Any]) -> NDArray[Any]:
        """Undo `by_group`."""
        return values if self.order is None else values[..., np.argsort(self.order)]

    def matrix_by_group(self, z: Vector | sparse.csr_array) -> Vector | sparse.csr_array:
        """Put the rows and the columns of the couplings in the kernels' order."""
        return z if self.order is None else _reordered(z, self.order)

    def matrix_as_given(self, z: Vector | sparse.csr_array) -> Vector | sparse.csr_array:
        """Undo `matrix_by_group`."""
        return z if self.order is None else _reordered(z, np.argsort(self.order))


def read_assignment(groups: Any, model: Model, n: int, labels: Labels | None) -> Indices | None:
    """Return the number of everyone's group, or None if the model's order and proportions are to tell."""
    if groups is not None:
        if not model.groups:
            raise InputError(f"The model {model.name!r} has no groups. Leave groups out.")
        return read_groups(groups, tuple(model.groups), n, labels)
    if len(model.groups) > 1 and labels and not counts(labels):
        raise InputError(f"The individuals have names, so their order does not tell their groups. {_CURE}")
    return None


def read_membership(
    groups: Any, model: Model, values: Mapping[str, Fraction], z: Any, labels: Labels | None
) -> Membership:
    """Return the groups in a user's couplings. If none are given, the matrix must fit the model's."""
    membership = Membership.of(model, values, z.shape[0], read_assignment(groups, model, z.shape[0], labels))
    if groups is None and len(model.groups) > 1:
        for (a, rows), (b, columns) in itertools.product(enumerate(membership.spans), repeat=2):
            if model.community.blocks[a][b][:2] == (0, 0) and _has_couplings(z[rows, columns], a == b):
                sizes = ", ".join(map("{1:,} {0}".format, membership.names, membership.sizes))
                raise InputError(
                    f"If the rows were {sizes}, as the model's sizes have it, there would be couplings from "
                    f"{membership.names[b]} to {membership.names[a]}, which the model lacks. {_CURE}"
                )
    return membership


def _has_couplings(block: Any, is_on_diagonal: bool) -> bool:
    count = np.count_nonzero(block) if isinstance(block, np.ndarray) else block.count_nonzero()
    return bool(count > (np.count_nonzero(block.diagonal()) if is_on_diagonal else 0))


def _reordered(z: Vector | sparse.csr_array, order: Indices) -> Vector | sparse.csr_array:
    if not isinstance(z, np.ndarray):
        return z[order][:, order].sorted_indices()
    require_memory(z.nbytes, f"Sorting {order.size:,} individuals by group", "List each group together.")
    return z[np.ix_(order, order)]


@lru_cache(maxsize=1024)
def _sizes(model: Model, values: tuple[Fraction, ...], n: int) -> tuple[int, ...]:
    """Round the groups' shares of `n` down, and give those left over to the largest remainders."""
    with SYMPY:
        groups = model.community.groups
        numbers = numbers_of(groups[0], dict(zip(model.parameters, values, strict=True)))
        exact = np.array([float(n * group.share.xreplace(numbers)) for group in groups])
    sizes = exact.astype(int)
    sizes[np.argsort(sizes - exact, kind="stable")[: n - sizes.sum()]] += 1
    return tuple(sizes.tolist())
