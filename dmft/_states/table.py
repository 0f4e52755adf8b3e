"""The fields of the fixed points at many points of parameter space, as plain arrays."""

from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from flint import arb
from numpy.typing import NDArray

from dmft._averages.settings import ROUGH, quadrature_settings
from dmft._core.errors import ConvergenceError
from dmft._numerics.balls import rounded
from dmft._states.phases import divided, role, role_without_state
from dmft._states.refinement import Exact, observe, refine
from dmft._states.search import search_of
from dmft._states.window import describe
from dmft._theories.base import ORDER_PARAMETERS, Branch, Theory
from dmft._theories.search import Fate, GridSearch, PointSearch, Solution
from dmft._theories.system import System

#: Every result has these. A branch may have further `numbers`, which join a table where they first appear.
NUMBERS = (*ORDER_PARAMETERS, "phi_marginal", "residual")
Table = dict[str, NDArray[Any]]
Point = Sequence[Fraction]

_TOLERATED_ERROR = 1e-10  # a bound, and so a few times the real error
_NEAR_TIE = 1e-9  # a share this close to one half is decided in balls


def empty_table(count: int, digits: int | None) -> Table:
    """Return room for the fields of `count` points."""
    table: Table = {name: np.full(count, np.nan, float if digits is None else object) for name in NUMBERS}
    return table | {
        "role": np.zeros(count, np.int8),
        "stable": np.zeros(count, bool),
        "multiplicity": np.zeros(count, np.int16),
        "fluctuating": np.zeros(count, bool),
        "borderline": np.zeros(count, bool),
    }


def column(table: Table, name: str) -> NDArray[Any]:
    """Return a column of a table. That of a further number starts as NaN."""
    if name not in table:
        table[name] = np.full_like(table["m"], np.nan)
    return table[name]


def fill(
    table: Table,
    theory: Theory,
    points: NDArray[np.float64],
    exact_point: Callable[[int], Point],
    digits: int | None,
    formal: bool,
) -> None:
    """Fill an empty table by solving at each row of `points`.

    `exact_point` gives a row as the user meant it.
    """
    found, pending = search_of(theory).sweep(points, formal), np.arange(len(points))
    if digits is None:
        unsure = _fill_floats(table, theory, points, found) | ~(found.error < _TOLERATED_ERROR)
        if (
            theory.uses_quadrature and quadrature_settings.get() is ROUGH
        ):  # a sketch asks only which state there is
            unsure = ~(found.error < 1)
        pending = np.flatnonzero(unsure)
    for row in pending.tolist():
        point, multiplicity, fate = (
            exact_point(row),
            int(found.multiplicity[row]),
            Fate(found.fate[row]),
        )
        fluctuating = bool(found.fluctuating[row])
        if found.error[row] < 1:
            branch = found.branches[found.branch[row]] if found.branch[row] >= 0 else None
            chosen = branch and Solution(
                branch, found.unknowns[row, : branch.count].tolist(), multiplicity > 0
            )
        else:
            census = search_at(theory, point, formal)
            chosen, multiplicity, fate = census.chosen, census.multiplicity, census.fate
            fluctuating = census.fluctuating
        fields = exact_fields(theory, point, chosen, fate, digits)
        fields |= {"multiplicity": multiplicity, "fluctuating": fluctuating, "borderline": False}
        for name in [*(table | fields)]:
            column(table, name)[row] = fields.get(name, np.nan)
    divide(table, theory, points)


def divide(table: Table, theory: Theory, points: NDArray[np.float64]) -> None:
    """Let the late state name the rows that are unstable. What grows without limit does not persist."""
    if len(rows := np.flatnonzero(table["role"] == role_without_state(Fate.UNSTABLE))):
        roles, table["borderline"][rows] = divided(theory, points[rows])
        table["role"][rows], table["fluctuating"][rows] = (
            roles,
            roles != role_without_state(Fate.UNBOUNDED),
        )


def divided_fields(theory: Theory, point: Sequence[Any], fields: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `role`, `fluctuating` and `borderline` of one point, as `divide` leaves them."""
    table = {name: np.array([fields.get(name, False)]) for name in ("role", "fluctuating", "borderline")}
    divide(table, theory, np.array([point], float))
    return {name: values.item() for name, values in table.items()}


def search_at(theory: Theory, point: Point, formal: bool) -> PointSearch:
    """Search at exact parameters, and name them if that fails."""
    try:
        return search_of(theory).at_point(point, formal)
    except ConvergenceError as error:
        raise ConvergenceError(f"At {describe(theory.model, point)}: {error}") from None


def exact_fields(
    theory: Theory, point: Point, solution: Solution | None, fate: Fate, digits: int | None
) -> dict[str, Any]:
    """Refine a solution, and return its numbers, whether it is stable, and its `role`.

    The role of an unstable solution, or of none, is that of the fate. If that is stable, it is left out.
    """
    numbers: dict[str, arb] = {}
    fields: dict[str, Any] = {"stable": solution is not None and solution.stable}
    if solution is not None:
        state = _refined(solution.branch, solution.unknowns, point, digits, solution.bits)
        numbers |= state.numbers
        if solution.stable:
            fields["role"] = int(role(solution.branch, state.excesses))
    if fate == Fate.UNSTABLE and theory.unsettled is not None:
        estimate = _refined(theory.unsettled, (), point, digits, 0)
        numbers["phi_marginal"] = estimate.numbers["phi_marginal"]
    if fate != Fate.STABLE:
        fields["role"] = role_without_state(fate)
    return {name: rounded(numbers.get(name, arb.nan()), digits) for name in (*NUMBERS, *numbers)} | fields


def _refined(branch: Branch, unknowns: Sequence[Any], point: Point, digits: int | None, bits: int) -> Exact:
    try:
        return refine(System(branch), [*unknowns, *point], dict(enumerate(point)), digits, bits)
    except ConvergenceError as error:
        raise ConvergenceError(f"At {describe(branch.theory.model, point)}: {error}") from None


def _fill_floats(
    table: Table, theory: Theory, points: NDArray[np.float64], found: GridSearch
) -> NDArray[np.bool_]:
    """Evaluate the order parameters, and return where float64 is not enough for them or for the phase."""
    table["multiplicity"][:], table["stable"][:] = found.multiplicity, found.multiplicity > 0
    table["fluctuating"][:] = found.fluctuating
    unsure = np.zeros(len(points), bool)

    def put(branch: Branch, rows: NDArray[np.intp]) -> None:
        named = observe(
            branch, [*(found.unknowns[rows, i] for i in range(branch.count)), *(x[rows] for x in points.T)]
        )
        for name in (*branch.reported, *["residual"] * branch.is_state):
            column(table, name)[rows] = named[name]
        excesses = {share: named[share] - 0.5 for share in branch.majorities}
        table["role"][rows] = role(branch, excesses)
        sure = np.isfinite(sum(named.get(name, 0) for name in ("m", "q", "chi", "variance")))
        if theory.uses_quadrature:  # the search may have interpolated
            sure = sure & (named["residual"] < _TOLERATED_ERROR)
        for excess in excesses.values():
            sure = sure & (abs(excess) > _NEAR_TIE)
        unsure[rows] |= np.logical_not(sure)

    with np.errstate(all="ignore"):
        for index in np.flatnonzero(np.bincount(found.branch + 1)[1:]).tolist():
            put(found.branches[index], np.flatnonzero(found.branch == index))
        for fate in map(Fate, np.flatnonzero(np.bincount(found.fate)).tolist()):
            if fate == Fate.UNSTABLE and theory.unsettled is not None:
                put(theory.unsettled, np.flatnonzero(found.fate == fate))
            elif fate != Fate.STABLE:
                table["role"][found.fate == fate] = role_without_state(fate)
    return unsure
