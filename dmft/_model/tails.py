"""Whether a power-law tail leaves the averages of an infinite population finite.

An individual with a huge draw K comes to rest where x and its output go as powers of K. The powers are read
off two such draws, and a moment diverges if its power reaches the shape of the distribution.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol

from dmft._model.community import Community
from dmft._model.distributions import Distribution
from dmft._model.probes import Floats, estimate, generic
from dmft._model.schema import own_values
from dmft._model.symbolic import TIME, Symbolic, inside

_DRAWS = np.array([1e20, 1e50])[:, None, None]
_DISTANCES = 10 ** np.arange(-120, 150, 0.02)
_ACCURACY = 2e-3  # of a power, at that spacing
_FIELDS = np.array([-8.3, -0.7, 0.7, 8.3])[:, None]  # in natural units


def power_laws(community: Community) -> list[tuple[int, Symbol | None, Distribution]]:
    """Return each Pareto distribution, after its group's place and its parameter, or None for the degree."""
    return [
        (index, symbol, law)
        for index, group in enumerate(community.groups)
        for symbol, law in (*group.varied.items(), (None, group.degree))
        if law and law.kind == "pareto"
    ]


def divergence(
    community: Community, values: Mapping[str, Any], *, order: int = 1, moving: bool = False
) -> str:
    """Return a sentence on the first average that diverges at these values of all parameters, or nothing.

    With an `order` of 2 it is the average's sampling variance. Those who are `moving` may have any x.
    """
    if not power_laws(community):
        return ""
    numbers = {symbol: np.float64(values[symbol.name]) for symbol in community.coupling_symbols}
    blocks = np.array(
        [[[estimate(x, numbers)[0] for x in block] for block in row] for row in community.blocks]
    )
    mean, sd, reciprocity = blocks.transpose(2, 0, 1)
    is_held_back = tuple((reciprocity * sd * sd.T < 0).any(axis=1).tolist())
    own = tuple((name, float(value)) for name, value in own_values(values).items())
    for cause, shape, power in _needs(community, own, tuple(map(tuple, np.sign(mean))), is_held_back, moving):
        if shape <= order * (power + _ACCURACY):
            lack = "diverges" if order == 1 else "has no standard error"
            return f"{cause} {lack}. The shape must be above {round(order * power, 2):g}, not {shape:g}."
    return ""


@lru_cache(maxsize=256)
def _needs(
    community: Community,
    own: tuple[tuple[str, float], ...],
    mean_signs: tuple[tuple[float, ...], ...],
    is_held_back: tuple[bool, ...],
    moving: bool,
) -> list[tuple[str, float, float]]:
    """Return, for each tail and average, the two in words, the shape, and the power that is averaged."""
    numbers = {Symbol(name, real=True): np.float64(value) for name, value in own}
    numbers |= {each: generic(i)[0] for i, each in enumerate((TIME, *community.shared))}
    needs: list[tuple[str, float, float]] = []
    for index, symbol, law in power_laws(community):
        group = community.groups[index].static
        shape, low = (float(estimate(each, numbers)[0]) for each in law.arguments)
        values, degree = _typical(group, numbers), np.ones_like(_DRAWS)
        fields = _FIELDS * float(group.units.input)
        if symbol is None:
            drives = _drive_signs(community, mean_signs[index], numbers)
            degree = _DRAWS
            fields = degree * abs(fields[0]) * np.resize(drives, (len(_FIELDS), 1)) + np.sqrt(degree) * fields
        else:
            values[symbol] = low * _DRAWS
        reaction = -degree * float(group.units.input / group.units.output) if is_held_back[index] else 0.0
        places = [_rest(group, values, fields, reaction)]
        if moving:
            places.append(estimate(inside(sympy.S(6) / 11, group.lower, group.upper), numbers)[0])
        averaged = {"the variance of x": (group.x, 2), "the mean square output": (group.output, 2)}
        averaged |= {mean.text: (community.static_integrands(mean)[index], 1) for mean in community.means}
        key = f"varied.{symbol}" if symbol else "network.degree"
        where = f"groups.{group.name}.{key}" if group.name else key
        heavy = f"The tail of {where} = {law} is so heavy that"
        if symbol is None:
            needs.append((f"{heavy} the second moment of the degrees", shape, 2.0))
        for name, (formula, exponent) in averaged.items():
            power = exponent * max(_power(formula, values | {group.x: x}) for x in places)
            if symbol is None and name == "the mean square output":  # which the degree weights
                power += 1
            needs.append((f"{heavy} {name}", shape, power))
    return needs


def _typical(group: Symbolic, numbers: Mapping[Symbol, Any]) -> dict[Symbol, Any]:
    draws = {
        symbol: estimate(each.mean + each.width / 7, numbers)[0] for symbol, each in group.varied.items()
    }
    return {**numbers, **draws}


def _drive_signs(community: Community, signs: tuple[float, ...], numbers: Mapping[Symbol, Any]) -> list[int]:
    """Return the signs that the mean input can have, given those of the mean couplings, or else 0."""
    found = set()
    for group, sign in zip(community.groups, signs, strict=True):
        outputs, _ = estimate(
            group.static.output, _typical(group, numbers) | {group.x: _places(group, numbers)}
        )
        found |= {side for side in (-1, 1) if (side * sign * outputs > 0).any()}
    return sorted(found) or [0]


def _places(group: Symbolic, numbers: Mapping[Symbol, Any]) -> Floats:
    """Return ascending values of x, at all distances from the bounds. An infinite end is NaN."""
    lower, upper = (float(estimate(bound, numbers)[0]) for bound in (group.lower, group.upper))
    if len(group.bounds) == 2:
        return np.concatenate([[lower], lower + (upper - lower) / (1 + 1 / _DISTANCES), [upper]])
    if "lower" in group.bounds:
        return np.concatenate([[lower], lower + _DISTANCES, [np.nan]])
    if "upper" in group.bounds:
        return np.concatenate([[np.nan], upper - _DISTANCES[::-1], [upper]])
    return np.concatenate([[np.nan], -_DISTANCES[::-1], _DISTANCES, [np.nan]])


def _rest(group: Symbolic, values: Mapping[Symbol, Any], fields: Floats, reaction: Any) -> Floats:
    """Return the highest x (draw, field, 1) up to which the force pushes an individual."""
    x = _places(group, values)
    values = {**values, group.x: x[1:-1]}
    with np.errstate(all="ignore"):
        input = fields + reaction * estimate(group.output, values)[0]
    rises = estimate(group.force, values | {group.input: input})[0] > 0
    highest = (rises * np.arange(1, len(x) - 1)).max(axis=-1, keepdims=True)
    return x[np.where(highest == len(x) - 2, -1, highest)]


def _power(formula: Expr, values: Mapping[Symbol, Any]) -> float:
    """Return the largest power of the draw with which a formula grows, in any of the fields."""
    sizes = np.abs(estimate(sympy.S(formula), values)[0]) + np.zeros_like(_DRAWS)
    with np.errstate(all="ignore"):
        powers = np.log(sizes[1] / sizes[0]) / np.log(_DRAWS[1] / _DRAWS[0])
    return float(np.nanmax([0, *np.where(np.isinf(sizes[1]), np.inf, powers).flat]))
