"""The properties that change a model's theory, each stated as formulas that must vanish.

They are proved to vanish to find a model's symmetry. In floats, they rule out the values of its parameters
that give it no new property.
"""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray
from sympy import Expr, S, Symbol

from dmft._model.identities import expanded, vanishes
from dmft._model.probes import estimate, generic, may_vanish
from dmft._model.symbolic import Symbolic, inside

Identities = tuple[Expr, ...]

_MAX_CENTRES = 6
#: A free parameter is probed this near its default, relatively, where the model should still make sense.
_NEARBY = 0.05


def with_symmetry(parts: Symbolic) -> Symbolic:
    """Return the pieces with `mirrored`, `resting` and `centre` filled in."""
    for mirrored, candidates in ((True, _mirrors(parts)), (False, _rests(parts))):
        for centre, identities in candidates:
            if all(map(vanishes, identities)):
                resting = all(map(vanishes, _rest(parts, centre)))
                centre = parts.centre if parts.clipped else centre
                return replace(parts, mirrored=mirrored, resting=resting, centre=centre)
    return parts


def properties(parts: Symbolic) -> set[str]:
    """Return the properties that a model has, whatever its parameters."""
    present = {
        "clipped": parts.clipped,
        "mirrored": parts.mirrored,
        "resting": parts.resting,
        "still": parts.resting and parts.bias == 0,
    }
    for key, bound in parts.bounds.items():
        present[f"held at {key}"] = vanishes(parts.mobility.xreplace({parts.x: bound}))
        present[f"silent at {key}"] = parts.clipped or vanishes(parts.output.xreplace({parts.x: bound}))
    return {name for name, is_present in present.items() if is_present}


def possible_properties(
    parts: Symbolic, defaults: Mapping[str, Fraction], values: Mapping[str, Any]
) -> NDArray[np.bool_]:
    """Return, for each way to gain a property, where floats cannot rule it out.

    `values` holds arrays of some of the parameters, whose shape follows the first axis of the result.
    """
    shape = np.broadcast_shapes(*map(np.shape, values.values()))
    ways = _ways_to_gain(parts, tuple(defaults.values()))
    probes = _probes(parts, tuple(defaults.values()), values) if ways else {}
    possible = [np.broadcast_to(_may_hold(way, probes), shape) for way in ways]
    return np.array(possible, dtype=bool).reshape(len(ways), *shape)


def nearby(value: Any, index: int) -> NDArray[np.float64]:
    """Return values near one of a parameter, at which nothing special happens."""
    return value + _NEARBY * (abs(value) or 1) * (1 + generic(index)) / 2


@lru_cache(maxsize=64)
def _ways_to_gain(parts: Symbolic, defaults: tuple[Fraction, ...]) -> list[Identities]:
    ways = {
        "clipped": list(_clippings(parts)),
        "mirrored": [identities for _, identities in _mirrors(parts)],
        "resting": [identities for _, identities in _rests(parts)],
        "still": [(parts.bias, *identities) for _, identities in _rests(parts)],
        **{f"held at {key}": [(parts.rate.xreplace({parts.x: at}),)] for key, at in parts.bounds.items()},
    }
    for key, at in parts.bounds.items():
        ways[f"silent at {key}"] = [(parts.output.xreplace({parts.x: at}),)]
    present, anywhere = properties(parts), _probes(parts, defaults, {})
    missing = (way for name, each in ways.items() if name not in present for way in each)
    # Expanding cancels the large terms, beside which a small asymmetry would not show.
    open_ways = (tuple(expanded(each) for each in way if each != 0) for way in missing)
    # What floats never rule out would send every value to the slow analysis, and none would pass it.
    return [
        way
        for way in open_ways
        if all(each.has(*parts.parameters) or _may_hold((each,), anywhere) for each in way)
        and not _may_hold(way, anywhere)
    ]


def _may_hold(identities: Identities, probes: Mapping[Symbol, Any]) -> Any:
    holds: Any = np.True_
    for identity in identities:
        holds = holds & np.atleast_1d(may_vanish(identity, probes)).all(axis=-1)
        if not holds.any():
            break
    return holds


def _probes(parts: Symbolic, defaults: tuple[Fraction, ...], values: Mapping[str, Any]) -> dict[Symbol, Any]:
    """Return a value for every symbol, with the probes along the last axis."""
    index = itertools.count()
    probes: dict[Symbol, Any] = {parts.input: 4 * generic(next(index)) - 2}
    for symbol, default in zip(parts.parameters, defaults, strict=True):
        free = nearby(float(default), next(index))
        probes[symbol] = np.asarray(values[symbol.name], float)[..., None] if symbol.name in values else free
    for symbol in (parts.x, parts.m):
        fraction = {symbol: generic(next(index))}
        probes[symbol], _ = estimate(inside(symbol, parts.lower, parts.upper), probes | fraction)
    for symbol, each in parts.varied.items():
        mean, width = (estimate(formula, probes)[0] for formula in (each.mean, each.width))
        probes[symbol] = mean + width * generic(next(index)) / 2
    return probes


def _centres(parts: Symbolic) -> list[Expr]:
    """Return the points at which the output may vanish: those that its formula or the bounds single out."""
    if parts.clipped:
        return [parts.centre]
    x, found = parts.x, []
    unclipped = parts.output.replace(
        lambda part: isinstance(part, sympy.Max | sympy.Min),
        lambda part: max(part.args, key=lambda argument: argument.has(x)),
    )
    for part in (unclipped, *sympy.preorder_traversal(parts.output)):
        if part.has(x) and part.is_polynomial(x) and (slope := part.diff(x)) != 0 and not slope.has(x):
            found.append(expanded(-part.xreplace({x: S.Zero}) / slope))
    middle = [(parts.lower + parts.upper) / 2] if len(parts.bounds) == 2 else []
    return list(dict.fromkeys([*middle, *found, S.One]))[:_MAX_CENTRES]


def _mirrors(parts: Symbolic) -> Iterator[tuple[Expr, Identities]]:
    """Yield each way in which the model could be symmetric: the centre, and what would have to vanish."""
    if len(parts.bounds) == 1:
        return
    centres = [(parts.lower + parts.upper) / 2] if parts.bounds else _centres(parts)
    for centre in centres:
        mirror = {parts.x: 2 * centre - parts.x, parts.m: 2 * centre - parts.m, parts.input: -parts.input}
        for flips in itertools.product((0, 1), repeat=len(parts.varied)):
            flipped = dict(itertools.compress(parts.varied.items(), flips))
            image = mirror | {symbol: 2 * each.mean - symbol for symbol, each in flipped.items()}
            asymmetries = (asymmetry for each in flipped.values() for asymmetry in each.asymmetries)
            # The force is not enough: with an uneven mobility, one state of a pair can oscillate alone.
            yield centre, (*(odd + odd.xreplace(image) for odd in (parts.output, parts.rate)), *asymmetries)


def _rests(parts: Symbolic) -> Iterator[tuple[Expr, Identities]]:
    return ((centre, _rest(parts, centre)) for centre in _centres(parts) if not _is_outside(parts, centre))


def _is_outside(parts: Symbolic, centre: Expr) -> bool:
    return not parts.clipped and bool(
        (centre - parts.lower).is_negative or (parts.upper - centre).is_negative
    )


def _rest(parts: Symbolic, centre: Expr) -> Identities:
    at_rest = {parts.x: centre, parts.m: centre, parts.input: S.Zero}
    return parts.output.xreplace(at_rest), parts.force.xreplace(at_rest)


def _clippings(parts: Symbolic) -> Iterator[Identities]:
    """Yield what must vanish for the model to be in the clipped family, if it can be."""
    if parts.degree or not parts.bounds:
        return
    x, m, rate = parts.x, parts.m, parts.rate
    free = rate.xreplace({parts.input: S.Zero})
    gain = rate.xreplace({parts.input: S.One}) - free
    field, between = free / gain, {x: (x + m) / 2}
    yield (
        parts.output - parts.output.xreplace({x: m}) - x + m,
        *(rate.xreplace({x: bound}) for bound in parts.bounds.values()),
        rate - rate.xreplace({symbol: each.mean for symbol, each in parts.varied.items()}),
        rate - free - gain * parts.input,
        field + field.xreplace({x: m}) - 2 * field.xreplace(between),
    )
