"""The features of a rate in m and in the input, at which a search must look more closely."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dmft._model.features import features
from dmft._numerics.newton import Array
from dmft._symbolic.functions import Formulas, function
from dmft._symbolic.program import Program

if TYPE_CHECKING:
    from dmft._theories.general.theory import GeneralTheory

_NEAR_FEATURE = 0.4  # the spacing of the places around a feature, in widths
_RESOLVED = 2e-4  # relative: arcs that are closer than this are joined


def resolves_features(theory: GeneralTheory, parameters: Sequence[float]) -> bool:
    """Return whether the states on both flanks of each feature can be told apart."""
    centres, widths = np.vstack([_feature_rows(theory, parameters, variable) for variable in (0, 1)]).T
    return bool((widths > _RESOLVED * abs(centres)).all())


def finest_in_input(theory: GeneralTheory, parameters: Sequence[float]) -> float:
    """Return the width of the narrowest feature in the input."""
    return _feature_rows(theory, parameters, 1)[:, 1].min(initial=np.inf)


def around_features(
    theory: GeneralTheory, parameters: Sequence[float], spacing: float, floor: float
) -> list[Array]:
    """Return values of m, and of the input, around each feature that a grid of this spacing steps over."""
    found: list[list[Array]] = [[np.zeros(0)], [np.zeros(0)]]
    for variable, places in enumerate(found):
        for centre, width in _feature_rows(theory, parameters, variable).tolist():
            if width < (gap := 2 * spacing * (abs(centre) + floor)):
                count = math.ceil(math.asinh(2 * gap / width) / _NEAR_FEATURE)
                places.append(centre + width * np.sinh(_NEAR_FEATURE * np.arange(-count, count + 1)))
    low, high = theory.bounds(parameters)
    return [np.concatenate(found[0]).clip(low, high), np.concatenate(found[1])]


def _feature_rows(theory: GeneralTheory, parameters: Sequence[float], variable: int) -> Array:
    """Return the centre and the width of each smooth feature: in m for 0, and in the input for 1."""
    table = np.reshape(function(_feature_table, theory, "scalar")(parameters), (-1, 3))
    return table[np.isfinite(table).all(axis=1) & (table[:, 0] == variable) & (table[:, 2] > 0), 1:]


def _feature_table(theory: GeneralTheory) -> Formulas:
    """Return three numbers for each feature: 0 if it is one in m or 1 in the input, its centre and width."""
    one = theory.individual
    numbers = [
        number
        for index, variable in enumerate((one.m, one.input))
        for feature in features(one.force, variable, theory.parameters)
        for number in (index, *feature)
    ]
    return Formulas(Program(), theory.parameters, numbers)
