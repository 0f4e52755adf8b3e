"""The lines of the late state for linear fields. `python -m benchmarks.late_lines` measures their table.

The mobility and the units drop out of the late process, so the table serves the opinion model, with or
without a bias, Lotka–Volterra, and whatever differs from them only in those. With k the slope, it is in

    strength = σ(1 + Γ)/k      gain = (slope of the field in the mean) (1 + Γ)/k
    bias = s(1 + Γ)/(k times the distance between the bounds)

In these the fixed points on the instability do not depend on Γ, and there φ = 1/strength².
"""

import json
import math
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmft._model.model import Model
from dmft._model.names import ROLES
from dmft._symbolic.functions import Formulas, function
from dmft._symbolic.program import Program
from dmft._theories.base import Theory
from dmft._theories.clipped.stationary import stationary
from dmft._theories.late import BAND_ERRORS, Division
from dmft._theories.process import GAMMA, SIGMA

Array = NDArray[np.float64]

TABLE = Path(__file__).with_suffix(".json")
#: The strength at which a marginal state has φ = 1/2. The moderates of a late state are at most that many.
MARGINAL = math.sqrt(2)
_BETWEEN_NODES = 0.003  # the error of interpolating the half line's strength, from its curvature
_UNSTABLE, _SPLIT, _UNBOUNDED = map(ROLES.index, ("unstable", "unstable_split", "unbounded"))


class HalfLine:
    """Where φ = 1/2 between two bounds. The table gives the strength there, by Γ, bias and gain."""

    name = "late_half"

    def __init__(self, theory: Theory) -> None:
        self._model = theory.model

    def excess(self, points: Array) -> tuple[Array, Array]:
        """Return the strength less that of the line, and its error."""
        strength, gamma, gain, bias, is_covered = _coordinates(self._model, points)
        line, error = _half_line(gamma, bias, gain)
        return np.where(is_covered, strength - line, np.nan), error

    def divide(self, points: Array) -> Division:
        """Name the phase at points where no fixed point is stable."""
        strength, gamma, gain, bias, is_covered = _coordinates(self._model, points)
        roles, borderline = np.where(is_covered, _SPLIT, -1), np.zeros(len(points), bool)
        rows = np.flatnonzero(is_covered & (strength < MARGINAL))
        if len(rows):
            line, error = _half_line(gamma[rows], bias[rows], gain[rows])
            excess = strength[rows] - line
            roles[rows] = np.select([np.isnan(error), excess > 0], [-1, _SPLIT], _UNSTABLE)
            borderline[rows] = abs(excess) < BAND_ERRORS * error
        return Division(roles, borderline)


class DivergenceLine:
    """Where the mean diverges beside one bound.

    The problem has no scale, so the line is a slope of the field for each strength and Γ. The table gives
    that slope over k(2 - strength²), which it calls the competition.
    """

    name = "late_divergence"

    def __init__(self, theory: Theory) -> None:
        self._model = theory.model

    def excess(self, points: Array) -> tuple[Array, Array]:
        """Return the slope of the field less that of the line, in units of k, and its error."""
        strength, gamma, gain, _, is_covered = _coordinates(self._model, points)
        line, error = _divergence_line(gamma, strength)
        return np.where(is_covered, gain / (1 + gamma) - line, np.nan), error

    def divide(self, points: Array) -> Division:
        """Name the phase at points where no fixed point is stable."""
        excess, error = self.excess(points)
        roles = np.select([excess > 0, np.isnan(excess + error)], [_UNBOUNDED, -1], _UNSTABLE)
        return Division(roles, abs(excess) < BAND_ERRORS * error)


def _half_line(gamma: Array, bias: Array, gain: Array) -> tuple[Array, Array]:
    """Return the strength at which φ = 1/2, and its error. Below the table's Γ only the bound is known."""
    table = _table("half")
    nodes = np.array(table["nodes"])
    (row, down), (column, across) = _cell(table["gammas"], gamma), _cell(table["biases"], bias)
    strengths, errors, gains = np.sum(
        [
            (a * b)[:, None, None] * nodes[row + i, column + j]
            for i, a in enumerate((1 - down, down))
            for j, b in enumerate((1 - across, across))
        ],
        axis=0,
    ).T
    # Below the first gain the state is symmetric, and does not depend on it. The last is on the instability.
    passed = ((gain - gains[:-1]) / np.maximum(np.diff(gains, axis=0), np.finfo(float).eps)).clip(0, 1)
    shortfall = MARGINAL - strengths[0] - (passed * np.diff(strengths, axis=0)).sum(axis=0)
    error = errors[0] + (passed * np.diff(errors, axis=0)).sum(axis=0)
    is_measured, is_exact = gamma >= table["gammas"][0], gamma == 1
    line = MARGINAL - np.where(is_measured & ~is_exact, shortfall, 0)
    return line, np.select([is_exact, is_measured], [0.0, np.hypot(error, _BETWEEN_NODES)], np.nan)


def _divergence_line(gamma: Array, strength: Array) -> tuple[Array, Array]:
    """Return the slope at which the mean diverges, and its error.

    The line falls from 0 as the strength or Γ grows. So beyond the table, the lowest that was measured at a
    smaller value of each is a bound.
    """
    table = _table("divergence")
    (row, down), (line, error, bound) = _cell(table["gammas"], gamma), np.zeros((3, len(gamma)))
    for index, (strengths, competitions, errors) in enumerate(np.array(each).T for each in table["rows"]):
        reached = strength.clip(MARGINAL, strengths[-1])
        slope, doubt = (
            (reached**2 - MARGINAL**2) * np.interp(reached, strengths, x) for x in (-competitions, errors)
        )
        bound = np.where(
            gamma >= table["gammas"][index], np.minimum(bound, slope + BAND_ERRORS * doubt), bound
        )
        weight = np.select([row == index, row == index - 1], [1 - down, down], 0.0)
        line += weight * slope
        error += np.where((weight > 0) & (strength > strengths[-1]), np.nan, weight * doubt)
    error[(gamma < table["gammas"][0]) | (gamma > table["gammas"][-1])] = np.nan
    return np.where(np.isnan(error), bound, line), error


def _cell(nodes: list[float], values: Array) -> tuple[NDArray[np.intp], Array]:
    """Return the node before each value, and the share of the way to the next. Beyond the ends it is held."""
    place = np.interp(values, nodes, range(len(nodes)))
    index = np.minimum(place.astype(np.intp), len(nodes) - 2)
    return index, place - index


@cache
def _table(name: str) -> dict[str, Any]:
    return json.loads(TABLE.read_text("utf-8"))[name]


def _coordinates(model: Model, points: Array) -> list[NDArray[Any]]:
    """Return the strength, Γ, the gain, the bias, and whether the table is of this model's late process."""
    strength, gamma, gain, bias, inward_force, misfit = np.broadcast_arrays(
        *function(_formulas, model, "array")(list(points.T))
    )
    return [strength, gamma, gain, abs(bias), (inward_force > 0) & (misfit == 0)]


def _formulas(model: Model) -> Formulas:
    relations, parts = stationary(model), model.symbolic
    scale, outward = (1 + GAMMA) / parts.slope, relations.open_side
    if not relations.is_linear or not (outward or relations.is_odd):
        return Formulas(Program(), relations.parameters, [0, GAMMA, 0, 0, 0, 1])
    # Beside one bound no scale is left if it is the centre, the field there feeds, and nobody is biased.
    rest = [parts.bias * scale / relations.size, 1, 0]
    if outward:
        rest = [0, outward * relations.offset, relations.edges[-outward] ** 2 + parts.bias**2]
    return Formulas(Program(), relations.parameters, [SIGMA * scale, GAMMA, relations.gain * scale, *rest])
