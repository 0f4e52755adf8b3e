"""From a window to its phase diagram."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

import dmft
from dmft._boundaries.atlas import survey
from dmft._core.parameters import read_digits
from dmft._diagram.diagram import Diagram
from dmft._diagram.regions import Array, regions
from dmft._diagram.window import read_window
from dmft._model.model import Model


def diagram(
    mu: Any = None,
    sigma: Any = None,
    gamma: Any = None,
    *,
    model: str | os.PathLike[str] | Model = "opinion",
    parameters: Mapping[str, Any] | None = None,
    digits: int | None = None,
    points: int = 200,
) -> Diagram:
    """Find every phase, boundary and special point in a window.

    Parameters
    ----------
    mu, sigma, gamma
        A number, or a range (low, high) for an axis. One that is left out is an axis too: mu from -1 to 1,
        sigma from 0 to 2, gamma from 0 to 1. There must be two axes, counting those in `parameters`.
    model
        A built-in's name, the path of a model file, or a `Model`.
    parameters
        The model's own parameters, as numbers or ranges.
    digits
        Significant digits of the curves and the special points. By default they are in float64.
    points
        The number of points on each curve.

    Returns
    -------
    Diagram
    """
    window = read_window(model, mu, sigma, gamma, parameters)
    digits = read_digits(digits)
    curves, special = survey(**window.arguments(), digits=digits, points=points)

    def phase_map(across: Array, up: Array) -> NDArray[np.str_]:
        grids = window.from_unit(np.column_stack([across, up])).T
        return dmft.scan(**window.arguments(*grids))["phase"].transpose(*window.ranges).values

    low, high = window.corners
    found = regions(
        [
            window.to_unit(np.array([curve[axis].values for axis in window.ranges], float).T)
            for curve in curves
        ],
        phase_map,
        rounding=float(np.max(np.spacing(np.abs(window.corners)) / (high - low))),
    )
    in_order = dict.fromkeys(name for name in window.model.phases.values() if name in found)
    phases = {name: list(shapely.transform(found[name], window.from_unit)) for name in in_order}
    return Diagram(window, curves, special, phases, digits)
