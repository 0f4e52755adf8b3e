"""The crossings of a late line, which is read from a table and has errors."""

from fractions import Fraction

import numpy as np

from dmft._boundaries.segments import fate_at
from dmft._core.edge import warn
from dmft._core.errors import ConvergenceError, InputError
from dmft._numerics.newton import Array
from dmft._numerics.roots import root
from dmft._states.point import FixedPoint
from dmft._states.search import search_of
from dmft._states.solve import solve_at
from dmft._states.window import Window
from dmft._theories.late import LateLine
from dmft._theories.search import Fate

_SAMPLES = 4097


def late_crossings(line: LateLine, window: Window, digits: int | None) -> list[FixedPoint]:
    """Return the points of the window's one range that lie on the line, and warn of their errors."""
    (axis,), theory = window.axes, window.theory
    name, places = window.names[axis], np.linspace(*window.spans[axis], _SAMPLES)

    def points(at: Array) -> Array:
        return np.where(np.arange(len(window.inside)) == axis, at[:, None], window.inside)

    excess, error = line.excess(points(places))
    if digits is not None or np.isnan(excess).all():
        raise InputError(
            f"{line.name!r} is measured by sampling, for linear fields. It has no further digits, "
            "and for another model only a diagram with late=True finds it."
        )
    found = []
    for k in np.flatnonzero(((excess[:-1] > 0) != (excess[1:] > 0)) & np.isfinite(error[:-1] + error[1:])):
        low, high = ((places[end], excess[end]) for end in (k, k + 1))
        place = root(lambda x: line.excess(points(np.array([x])))[0][0], low, high, 1e-13 * np.ptp(places))
        if fate_at(theory, window.at({axis: place})) == Fate.UNSTABLE:
            doubt = error[k] * abs((places[k + 1] - places[k]) / (excess[k + 1] - excess[k]))
            warn(f"{line.name!r} is measured by sampling: {name} = {place:.4g} has an error of {doubt:.1g}.")
            found.append(solve_at(window.changed({axis: Fraction(place)}), None, False))
    unknown = points(places[np.isnan(error) & ~(excess > 0)])
    if not found and len(unknown) and (search_of(theory).sweep(unknown, False).fate == Fate.UNSTABLE).any():
        raise ConvergenceError(f"The table of {line.name!r} does not cover all of this range of {name}.")
    return found
