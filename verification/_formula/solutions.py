"""Solutions of a model's self-consistent equations, in its phases and on its boundaries, from the solvers."""

from __future__ import annotations

import math
import random
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, lru_cache, partial
from itertools import cycle, islice
from typing import Any, TypeVar

from flint import acb, arb
from sympy import Expr, Rational, S, Symbol

import dmft
from dmft._core.errors import ConvergenceError, InputError
from dmft._core.mpf import is_mpf, to_binary
from dmft._core.numbers import exact
from dmft._model.model import Model
from dmft._model.names import of_group
from dmft._model.symbolic import Symbolic
from dmft._numerics.balls import precision, rough_zeros
from dmft._theories.registry import theory_of
from verification._formula.deadline import within
from verification._formula.means import Averager
from verification._formula.reference import Reference
from verification._formula.symbols import AVERAGER

T = TypeVar("T")
Fixed = tuple[tuple[Symbol, Rational], ...]

SEED = 1
_FLOAT_DIGITS = 8  # those of a float solution that are relied on
_SOLVER_SECONDS = 30
_STATES = 3  # of each phase, and from either end of the points that were found on a boundary
# (μ, σ, Γ) at which to look for phases. The first few also start the lines on which to look for boundaries.
_PLACES = """
    -0.45 0.83 0.35    0.31 0.62 -0.25    -0.12 0.57 0.55    0.15 1.45 0.05    1.4 0.48 0.2
    0.07 0.71 0.3    -0.7 0.41 -0.4    0.62 0.37 0.6    0.22 0.93 0.1    2.1 0.8 -0.3    -0.3 0.33 0.7
    -1.6 0.74 0.15    -0.9 1.7 -0.15
"""
_LINES = 5
_FEW_PLACES, _FEW_LINES = 5, 2  # without closed forms, each costs a second
_RANGES = {"sigma": (Fraction(1, 20), 4), "mu": (-4, 4), "gamma": (Fraction(-9, 10), 1)}


@dataclass(frozen=True, eq=False)
class Valuation:
    """What each symbol stands for. Agreement must be shown at the `required` points; any point can refute.

    A solver's point has only so many `digits`, and `refined` finds it again with more.
    """

    meanings: Mapping[Symbol, Any]
    required: bool = False
    digits: int | None = None
    refined: Callable[[], Valuation | None] | None = None


@dataclass(frozen=True)
class Place:
    """A phase or a boundary, with a few of its solutions.

    In a `uniform` one all in some group are alike. In a `symmetric` one their mean is held at the centre.
    """

    name: str
    is_phase: bool
    is_uniform: bool
    is_symmetric: bool
    is_stable: bool
    points: tuple[Valuation, ...]

    @property
    def piece(self) -> str:
        """The name of this part of a boundary."""
        if self.is_uniform:
            return f"{self.name} of the uniform state"
        return f"{self.name} of the {'symmetric' if self.is_symmetric else 'general'} state"


@lru_cache(maxsize=64)
def phases(theory: Reference, fixed: Fixed = ()) -> list[Place]:
    """Return the phases that are found with these parameters fixed."""
    found: list[tuple[str, dmft.FixedPoint, Callable[..., Any]]] = []
    for tried, arguments in enumerate(_arguments(theory, fixed)):
        if not theory.forms and tried >= _FEW_PLACES and sum(state.stable for _, state, _ in found) > 1:
            break
        solve = partial(dmft.solve, **arguments, formal=True)
        if (state := _attempt(solve)) and math.isfinite(state.m):
            found.append((state.phase, state, partial(solve, digits=theory.digits)))
    return _grouped(theory, found, is_phase=True)


@lru_cache(maxsize=256)
def boundary(theory: Reference, name: str, fixed: Fixed = ()) -> list[Place]:
    """Return the parts of a boundary that are found with these parameters fixed."""
    found: list[tuple[str, dmft.FixedPoint, Callable[..., Any]]] = []
    axes = [axis for axis in _RANGES if theory.symbols[axis] not in dict(fixed)]
    for axis in axes[:2]:  # a boundary, or a piece of it, may run beside the first
        if found and not theory.forms:
            break
        lines = _arguments(theory, (*fixed, (theory.symbols[axis], S.Zero)))  # so that none comes twice
        for tried, arguments in enumerate(islice(lines, _LINES)):
            # A lone point may have the model's default parameters, at which much holds by accident.
            # And most texts state the instability, so that is worth every line.
            is_enough = len(found) > 1 or (not found and name != "instability")
            if not theory.forms and tried >= _FEW_LINES and is_enough:
                break
            locate = partial(dmft.locate, name, **arguments)
            for state in _attempt(partial(locate, **{axis: _RANGES[axis]})) or ():
                value = Fraction(f"{getattr(state, axis):.6f}")
                near = {axis: (value - Fraction(1, 1000), value + Fraction(1, 1000)), "digits": theory.digits}
                found.append((name, state, lambda near=near, locate=locate: next(iter(locate(**near)), None)))
    return _grouped(theory, found, is_phase=False)


@lru_cache(maxsize=16)
def boundary_names(theory: Reference, fixed: Fixed = ()) -> tuple[str, ...]:
    """Return the names of the model's boundaries. Fixed parameters may give it a symmetry, and so more."""
    own = {
        each.name: Fraction(value.p, value.q) for each, value in fixed if each.name in theory.model.parameters
    }
    return tuple(theory_of(theory.model, own).boundaries)


def _arguments(theory: Reference, fixed: Fixed) -> Iterator[dict[str, Any]]:
    """Yield the solvers' arguments at each of `_PLACES`, with what is fixed put in, and none twice."""
    given = {symbol.name: Fraction(value.p, value.q) for symbol, value in fixed}
    numbers, seen = list(map(Fraction, _PLACES.split())), []
    for start, own in zip(range(0, len(numbers), 3), cycle(own_parameters(theory.model))):
        point = dict(zip(("mu", "sigma", "gamma"), numbers[start : start + 3], strict=True))
        point, own = ({name: given.get(name, value) for name, value in part.items()} for part in (point, own))
        if (arguments := {**point, "model": theory.model, "parameters": own}) not in seen:
            seen.append(arguments)
            yield arguments


def _attempt(solve: Callable[[], T]) -> T | None:
    """Return what a solver finds, or None where it finds nothing or the theory does not apply."""
    with suppress(InputError, ConvergenceError, TimeoutError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return within(_SOLVER_SECONDS, solve)
    return None


def _grouped(
    theory: Reference, found: Sequence[tuple[str, dmft.FixedPoint, Callable[..., Any]]], is_phase: bool
) -> list[Place]:
    def refined(again: Callable[[], Any]) -> Valuation | None:
        with rough_zeros(not theory.forms):
            state = _attempt(again)
        return state and _point(theory, state, theory.digits)

    groups: dict[tuple[str, bool, bool, bool], list[Valuation]] = {}
    for name, state, again in found:
        point = _point(theory, state, _FLOAT_DIGITS, cache(partial(refined, again)))
        kind = (name, _is_uniform(state), _is_symmetric(state), state.stable or not is_phase)
        groups.setdefault(kind, []).append(point)
    return [
        Place(
            name,
            is_phase,
            is_uniform,
            is_symmetric,
            is_stable,
            tuple(points[:_STATES] if is_phase else _spread_out(points)),
        )
        for (name, is_uniform, is_symmetric, is_stable), points in groups.items()
    ]


def _spread_out(points: list[Valuation]) -> list[Valuation]:
    """Return the first and the last few, which were found along different axes."""
    return list(dict.fromkeys([*points[:_STATES], *points[-_STATES:]]))


def _is_symmetric(state: dmft.FixedPoint) -> bool:
    own = {name: exact(value, name) for name, value in state.parameters.items()}
    community = theory_of(state.model, own).model.community
    values = {each: own[each.name] for each in community.parameters}
    return community.mirrored and all(
        _of_group(state, "m", group) == float(group.centre.subs(values)) for group in community.groups
    )


def _is_uniform(state: dmft.FixedPoint) -> bool:
    """Tell whether all are alike in a group in which they need not be, as in one that has died out."""
    community = state.model.community
    diverse = [
        group
        for group, received in zip(community.groups, community.blocks, strict=True)
        if group.varied or group.degree or group.bias != 0 or any(block.sd != 0 for block in received)
    ]
    return any(_of_group(state, "variance", group) == 0 for group in diverse or community.groups)


def _of_group(state: dmft.FixedPoint, name: str, group: Symbolic) -> Any:
    return state.quantities[of_group(name, group.name)]


def _point(
    theory: Reference,
    state: dmft.FixedPoint,
    digits: int,
    refined: Callable[[], Valuation | None] | None = None,
) -> Valuation:
    def ball(number: Any, is_exact_if_zero: bool) -> acb | Expr:
        if not math.isfinite(number):
            return S.Infinity if number == math.inf else acb(math.nan)
        mantissa, exponent = (is_mpf(number) and to_binary(number)) or (number, 0)
        value = arb(mantissa) * arb(2) ** exponent
        error = (abs(value) + (value != 0 or not is_exact_if_zero)) * arb(10) ** (2 - digits)
        return acb(value + arb(0, error.abs_upper()))

    # In these cases a zero comes from a symmetry. In others it may be a rough one.
    are_exact = bool(theory.forms) or state.variance == 0 or _is_symmetric(state)
    with precision(4 * digits + 64):
        numbers = theory.meanings(state).items()
        meanings = {
            symbol: value
            if isinstance(value, Expr)
            else ball(value, are_exact or symbol in theory.parameters)
            for symbol, value in numbers
        }
    return Valuation(meanings | {AVERAGER: Averager(state, digits)}, digits=digits, refined=refined)


@lru_cache(maxsize=16)
def own_parameters(model: Model) -> list[dict[str, Fraction]]:
    """Return the defaults of a model's own parameters, and other values at which the model is valid."""
    draw = random.Random(SEED)
    valid = [dict(model.parameters)]
    for attempt in range(40 if model.parameters else 0):
        values = dict(valid[-1])
        for name in list(values) if attempt < 10 else draw.sample(list(values), 1):
            default = float(model.parameters[name])
            values[name] = Fraction(f"{default + (abs(default) or 1) * draw.uniform(-1.5, 1.5):.4g}")
        try:
            model.check(values)
        except InputError:
            continue
        valid.append(values)
        if len(valid) >= 7 and all(len({point[name] for point in valid}) > 1 for name in values):
            break
    return valid
