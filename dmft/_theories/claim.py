"""An inequality that a proof must show for a whole range of individuals."""

from collections.abc import Mapping
from typing import NamedTuple

from sympy import Expr, Symbol


class Claim(NamedTuple):
    """`expression` is not negative wherever some symbols lie in their `ranges`, which may be infinite.

    `meaning` is what follows, as a clause for users.
    """

    expression: Expr
    ranges: Mapping[Symbol, tuple[Expr, Expr]]
    meaning: str
