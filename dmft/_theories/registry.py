"""The one place where a model is given its theory."""

from collections.abc import Mapping
from fractions import Fraction
from functools import lru_cache
from pkgutil import resolve_name

from dmft._model.model import Model, in_units_at, specialised
from dmft._theories.base import Theory

#: The first that covers a model is its theory. A name is imported only when its turn comes.
THEORIES: list[type[Theory] | str] = [
    "dmft._theories.clipped.theory:ClippedTheory",
    "dmft._theories.general.theory:GeneralTheory",
]


def theory_of(
    model: Model, fixed: Mapping[str, Fraction] | None = None, typical: Mapping[str, Fraction] | None = None
) -> Theory:
    """Return the theory of a model, with any structure that `fixed` values of its parameters give it.

    It works in the natural units at those values, and at the `typical` ones of the others.
    """
    fixed = {name: value for name, value in (fixed or {}).items() if name in model.parameters}
    return _theory(in_units_at(specialised(model, fixed), {**(typical or {}), **fixed}))


@lru_cache(maxsize=64)
def _theory(model: Model) -> Theory:
    classes = (resolve_name(each) if isinstance(each, str) else each for each in THEORIES)
    return next(theory for theory in classes if theory.covers(model))(model)
