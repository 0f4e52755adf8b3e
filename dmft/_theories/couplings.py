"""How the groups' averages make each other's fields. See docs/general.md, "Groups"."""

from collections.abc import Sequence
from typing import NamedTuple

import sympy
from sympy import Expr

from dmft._model.community import Community

Matrix = Sequence[Sequence[Expr]]


class CouplingBlocks(NamedTuple):
    """Matrices from the group b of a column to the group a of a row, in the natural units of both.

    Attributes
    ----------
    mean
        f_b μ_ab. Times the mean outputs it is the drive.
    variance
        f_b σ_ab². Times the second moments it is the variance of the field.
    memory
        f_b Γ_ab σ_ab σ_ba. Times the susceptibilities it is the Onsager reaction.
    sd, reciprocity
        σ_ab and Γ_ab as the user wrote them, to test for 0. A square could underflow.
    """

    mean: Matrix
    variance: Matrix
    memory: Matrix
    sd: Matrix
    reciprocity: Matrix

    @classmethod
    def of(cls, community: Community) -> "CouplingBlocks":
        """Return the couplings of a model."""
        groups, blocks = community.groups, community.blocks

        def entries(a: int, b: int) -> tuple[Expr, ...]:
            gain, back = (groups[j].units.output / groups[i].units.input for i, j in ((a, b), (b, a)))
            (mean, sd, reciprocity), share = blocks[a][b], groups[b].share
            memory = share * reciprocity * gain * sd * back * blocks[b][a].sd
            return share * gain * mean, share * (gain * sd) ** 2, memory, sd, reciprocity

        places = range(len(groups))
        table = [[entries(a, b) for b in places] for a in places]
        return cls._make(
            [[cell[index] for cell in row] for row in table] for index in range(len(cls._fields))
        )


def product(matrix: Matrix, vector: Sequence[Expr]) -> list[Expr]:
    """Return a matrix times a vector."""
    return [sympy.Add(*map(sympy.Mul, row, vector)) for row in matrix]
