"""An equation, with all that the text around it says of where it holds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from verification._formula.points import Restriction
from verification._formula.scope import NameScope
from verification._formula.solutions import Fixed
from verification._latex.tokens import Token


@dataclass(frozen=True)
class Circumstances:
    """What is said of an equation.

    Attributes
    ----------
    fixed
        The parameters that the user has fixed.
    restrictions
        The special cases that the text may have in mind. Each includes `fixed`.
    caveats
        Why a failure may not be the author's, such as a condition that could not be applied.
    words
        The sentence and the remarks, in lower case.
    on_boundary
        Whether they speak of a transition.
    is_result
        Whether the paragraph derives something, and speaks of no transition.
    """

    fixed: Fixed = ()
    restrictions: tuple[Restriction, ...] = ()
    caveats: tuple[str, ...] = ()
    words: str = ""
    on_boundary: bool = False
    is_result: bool = False


@dataclass(frozen=True)
class Assertion:
    """Two prepared sides, the names in them, and the relation between them."""

    left: Sequence[Token]
    right: Sequence[Token]
    scope: NameScope
    circumstances: Circumstances = Circumstances()
    relation: str = "="
