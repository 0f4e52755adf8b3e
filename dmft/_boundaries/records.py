"""Solved points of a boundary as the fields of a fixed point."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from flint import arb

from dmft._boundaries.ends import End
from dmft._boundaries.limits import approach, limit
from dmft._model.model import Model
from dmft._numerics.balls import BITS_PER_DIGIT, FLOAT_DIGITS, length, rounded
from dmft._states.phases import divided, role, role_without_state
from dmft._states.point import FixedPoint, fixed_point
from dmft._states.refinement import Exact, Held, observe, refine
from dmft._states.search import search_of
from dmft._states.table import NUMBERS, divided_fields
from dmft._theories.base import REPLICON, Branch, Part, Theory
from dmft._theories.search import Fate
from dmft._theories.system import System

#: The parameters by name, `NUMBERS` and any further ones, `role` and `stable`. Values may be arrays.
Record = dict[str, Any]

_NO_VALUE = arb.nan()
_ON_LINE = 1e-11  # a share this close to one half is one half
_GUARD_BITS = 128


def from_floats(system: System, variables: list[Any]) -> Record:
    """Return the record of points that are right in float64. Each variable is a number or an array."""
    branch = system.branch
    numbers = dict.fromkeys(NUMBERS, math.nan) | _implied(system) | observe(branch, variables)
    parameters = dict(zip(branch.theory.model.schema.names, variables[branch.count :], strict=True))
    return _joined(parameters, numbers) | _phase(branch, numbers)


def from_exact(system: System, point: Exact, held: Held, digits: int | None) -> Record:
    """Return the record of a refined point."""
    numbers = exact_numbers(system, point, held, digits)
    return numbers | _phase(system.branch, numbers)


def exact_numbers(system: System, point: Exact, held: Held, digits: int | None) -> Record:
    """Return the parameters and the numbers of a refined point, without its phase."""
    parameters = [held.get(index, value) for index, value in enumerate(point.variables[system.unknowns :])]
    named = dict(zip(system.branch.theory.model.schema.names, parameters, strict=True))
    numbers = dict.fromkeys(NUMBERS, _NO_VALUE) | {name: arb(x) for name, x in _implied(system).items()}
    named = _joined(named, {**numbers, **point.numbers})
    return {name: rounded(value, digits) for name, value in named.items()}


def exact_end(end: End, digits: int | None) -> Exact:
    """Solve for the end of a path in ball arithmetic."""
    if end.how != "descend":
        return refine(end.system, end.variables, end.held, digits)
    if end.held[end.falling] == 0:
        return limit(end.system, end.variables, end.held, end.falling, digits)
    bits = (
        math.ceil((digits or FLOAT_DIGITS) * BITS_PER_DIGIT)
        + _GUARD_BITS
        + 4 * length([end.held[end.falling]])
    )
    return refine(
        end.system,
        approach(end.system, end.variables, end.held, end.falling, 0, bits),
        end.held,
        digits,
        bits,
    )


#: What a formal state or limit has in place of its own phase, until the late state divides that.
FORMAL = {"role": role_without_state(Fate.UNSTABLE), "stable": False}


def name_formal(columns: Record, part: Part) -> None:
    """Give the points of a curve of formal states the phase that `solve` does. An end can be stable."""
    theory = part.branch.theory
    rows = np.flatnonzero(part.branch.is_state | ~columns["stable"])
    points = np.array([columns[name][rows] for name in theory.model.schema.names], float).T
    columns["role"][rows], columns["stable"][rows] = divided(theory, points).roles, False


def as_point(model: Model, theory: Theory, record: Record, digits: int | None) -> FixedPoint:
    """Return the record of one point as a `FixedPoint`."""
    plain = {
        name: value.item() if isinstance(value, np.generic | np.ndarray) else value
        for name, value in record.items()
    }
    parameters = [plain.pop(name) for name in model.schema.names]
    # Float64 may miss the state that is on the boundary itself, but counts any others.
    found = search_of(theory).sweep(np.array([parameters], float), False)
    count = plain["stable"] and max(1, found.multiplicity[0])
    plain |= {"multiplicity": int(count), "fluctuating": bool(found.fluctuating[0])}
    return fixed_point(model, parameters, plain | divided_fields(theory, parameters, plain), digits)


def _joined(parameters: Record, numbers: Record) -> Record:
    """Return both in one record. A number that has the name of a model's own parameter gets an underscore."""
    return parameters | {name + "_" * (name in parameters): value for name, value in numbers.items()}


def _implied(system: System) -> dict[str, float]:
    """Return what the conditions tell. Unless a branch says otherwise, its replicon is that at ω = 0."""
    return {"frequency": 0.0} if REPLICON in system.conditions else {}


def _phase(branch: Branch, numbers: Mapping[str, Any]) -> Record:
    return {
        "role": role(branch, {share: _excess(numbers[share]) for share in branch.majorities}),
        "stable": branch.is_state,
    }


def _excess(share: Any) -> Any:
    excess: Any = (share if isinstance(share, np.ndarray) else float(share)) - 0.5
    return excess * (abs(excess) > _ON_LINE)
