"""Extra points for a search's grid, around the narrow features that a rate has in m or in the input."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np

from dmft._model.features import features
from dmft._numerics.newton import Array
from dmft._symbolic.functions import Formulas, function
from dmft._symbolic.program import Program
from dmft._theories.general.structure import ModelStructure

Variable = Literal["m", "input"]

_NEAR_FEATURE = 0.4  # the spacing of the places around a feature, in widths
_RESOLVED = 2e-4  # relative: arcs that are closer than this are joined


def resolves_features(structure: ModelStructure, parameters: Sequence[float]) -> bool:
    """Return whether the states on both flanks of each feature can be told apart."""
    if not structure.is_scalar:
        return True
    found = _features(structure, parameters, "m") + _features(structure, parameters, "input")
    return all(width > _RESOLVED * abs(centre) for centre, width in found)


def finest_in_input(structure: ModelStructure, parameters: Sequence[float]) -> float:
    """Return the width of the narrowest feature in the input."""
    return min((width for _, width in _features(structure, parameters, "input")), default=math.inf)


def around_features(
    structure: ModelStructure, parameters: Sequence[float], variable: Variable, spacing: float, floor: float
) -> Array:
    """Return values of a variable around each feature that a grid of this relative spacing steps over."""
    places = [np.zeros(0)]
    for centre, width in _features(structure, parameters, variable):
        gap = 2 * spacing * (abs(centre) + floor)
        if width < gap:
            count = math.ceil(math.asinh(2 * gap / width) / _NEAR_FEATURE)
            places.append(centre + width * np.sinh(_NEAR_FEATURE * np.arange(-count, count + 1)))
    low, high = structure.bounds(parameters) if variable == "m" else (-np.inf, np.inf)
    return np.concatenate(places).clip(low, high)


def _features(
    structure: ModelStructure, parameters: Sequence[float], variable: Variable
) -> list[tuple[float, float]]:
    """Return the centre and the width of each smooth feature."""
    pairs = np.reshape(function(_centres_and_widths, structure, "scalar", variable)(parameters), (-1, 2))
    return [
        (centre, width) for centre, width in pairs.tolist() if math.isfinite(centre + width) and width > 0
    ]


def _centres_and_widths(structure: ModelStructure, variable: Variable) -> Formulas:
    individual = structure.individual
    found = features(individual.force, getattr(individual, variable), structure.parameters)
    return Formulas(Program(), structure.parameters, [number for feature in found for number in feature])
