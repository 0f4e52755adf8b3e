"""From a window to its phase diagram."""

from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

import dmft
from dmft._boundaries.atlas import survey
from dmft._core.parameters import read_digits
from dmft._diagram.diagram import SEVERAL, Diagram
from dmft._diagram.regions import SAMPLES, Axis, merged, regions
from dmft._diagram.window import read_window
from dmft._model.model import ModelLike


def diagram(
    mu: Any = None,
    sigma: Any = None,
    gamma: Any = None,
    *,
    model: ModelLike = "opinion",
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

    @cache
    def phase_map(across: Axis, up: Axis) -> NDArray[np.str_]:
        grids = window.from_unit(np.column_stack([across, up])).T
        scan = dmft.scan(**window.arguments(*grids)).transpose(*window.ranges)
        return np.strings.add(
            scan["phase"].values.astype(str), np.where(scan["multiplicity"] > 1, SEVERAL, "")
        )

    # The survey leaves out a fold that changes no phase, but it is the edge of a multistable region in view.
    if np.strings.endswith(phase_map(SAMPLES, SAMPLES), SEVERAL).any() and not any(
        curve.attrs["boundary"] == "fold" for curve in curves
    ):
        curves += dmft.trace("fold", **window.arguments(), digits=digits, points=points)

    low, high = window.corners
    found = regions(
        [
            window.to_unit(np.array([curve[axis].values for axis in window.ranges], float).T)
            for curve in curves
        ],
        phase_map,
        rounding=float(np.max(np.spacing(np.abs(window.corners)) / (high - low))),
    )

    def united(labels: Iterable[str]) -> list[shapely.Polygon]:
        polygons = merged([polygon for label in labels for polygon in found.get(label, [])])
        return [shapely.transform(polygon, window.from_unit) for polygon in polygons]

    phases = {name: united([name, name + SEVERAL]) for name in window.model.phases.values()}
    multistable = united(label for label in found if label.endswith(SEVERAL))
    return Diagram(window, curves, special, {n: p for n, p in phases.items() if p}, multistable, digits)
