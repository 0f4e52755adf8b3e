"""The values that a user gives to a model's parameters, read and checked against its schema."""

import itertools
import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from dmft._core.edge import warn
from dmft._core.errors import InputError
from dmft._core.numbers import as_text
from dmft._core.parameters import MAX_GRID_POINTS, Fixed, Grid, Parameter, Range, extremes, read_parameter
from dmft._core.text import quoted, suggestion
from dmft._model.model import Model
from dmft._model.schema import COUPLING_NAMES, Declaration, own_values
from dmft._model.validity import check_blocks

_MOST_VARYING = 4
_OFF_SINGULAR = Fraction(1, 1000)  # how far above a singular value a range starts


def read_parameters(
    model: Model,
    mu: Any,
    sigma: Any,
    gamma: Any,
    parameters: Mapping[str, Any] | None,
    *,
    allow: tuple[type, ...],
    antisymmetric: bool = False,
    defaults: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Read and check all of a model's parameters.

    Parameters
    ----------
    model, mu, sigma, gamma, parameters
        As the user gave them, except that `model` is resolved.
    allow
        The kinds that the caller can use, among `Fixed`, `Range` and `Grid`.
    antisymmetric
        Whether gamma = -1 is allowed, as it is in a finite population.
    defaults
        What stands for a parameter that is left out, before the model's default does.

    Returns
    -------
    dict
        A `Fixed`, `Range` or `Grid` for each name, in the order of `model.schema`.
    """
    couplings = zip(COUPLING_NAMES, (mu, sigma, gamma), strict=True)
    given = {
        **(defaults or {}),
        **{name: value for name, value in couplings if value is not None},
        **_own(model, parameters),
    }
    read = {
        each.name: read_parameter(given.get(each.name, each.default), each.name, allow)
        for each in model.schema
    }
    for each in model.schema:
        excludes_low = each.is_singular_at_low and not antisymmetric
        if excludes_low:
            read[each.name] = _off_singular_end(each, read[each.name])
        _check_domain(each, read[each.name], excludes_low=excludes_low)
    size = math.prod(len(each.values) for each in read.values() if isinstance(each, Grid))
    if size > MAX_GRID_POINTS:
        raise InputError(
            f"The grid has {size:,} points; the limit is {MAX_GRID_POINTS:,}. Use a coarser one."
        )
    if model.parameters:
        _check_model(model, own_values(read))
    if model.groups:
        _check_blocks(model, read)
    return read


def _own(model: Model, parameters: Mapping[str, Any] | None) -> Mapping[str, Any]:
    if parameters is None:
        return {}
    if not isinstance(parameters, Mapping):
        raise InputError(f"parameters must be a dict from names to values, not {quoted(parameters)}.")
    for name in parameters:
        if name not in model.parameters:
            known = (
                f"It has: {', '.join(model.parameters)}." if model.parameters else "It has none of its own."
            )
            hint = f" Give {name} directly." if name in COUPLING_NAMES else suggestion(name, model.parameters)
            raise InputError(f"The model {model.name!r} has no parameter {quoted(name)}. {known}{hint}")
    return parameters


def _off_singular_end(declared: Declaration, value: Parameter) -> Parameter:
    """Let a range start where the theory is singular, by starting it just above."""
    if not (isinstance(value, Range) and value.low == declared.low):
        return value
    if declared.high is not None and value.high > declared.high:
        return value
    low = value.low + min(_OFF_SINGULAR, (value.high - value.low) / 100)
    warn(
        f"The theory is singular at {declared.name} = {declared.low}, "
        f"so the range of {declared.name} starts at {as_text(low)}."
    )
    return Range(low, value.high)


def _check_domain(declared: Declaration, value: Parameter, *, excludes_low: bool) -> None:
    low, high = declared.low, declared.high
    if low is None:
        return
    if high is None:
        domain = f"{low} or more"
    elif excludes_low:
        domain = f"above {low} and at most {high}"
    else:
        domain = f"from {low} to {high}"
    for end in extremes(value):
        if end < low or (excludes_low and end == low) or (high is not None and end > high):
            raise InputError(
                f"{declared.name} is {declared.meaning}: it must be {domain}, not {as_text(end)}."
            )


def _check_model(model: Model, own: Mapping[str, Parameter]) -> None:
    if sum(not isinstance(each, Fixed) for each in own.values()) > _MOST_VARYING:
        raise InputError("At most four of the model's own parameters can vary at once. Fix the others.")
    for values in itertools.product(*map(_probes, own.values())):
        model.check(dict(zip(own, values, strict=True)))


def _check_blocks(model: Model, values: Mapping[str, Parameter]) -> None:
    held = {symbol.name: _probes(values[symbol.name]) for symbol in model.community.coupling_symbols}
    for point in itertools.product(*held.values()):
        check_blocks(model.community, dict(zip(held, point, strict=True)))


def _probes(parameter: Parameter) -> list[Fraction]:
    """Return the values at which a model most often stops making sense: the ends, and zero."""
    if isinstance(parameter, Fixed):
        return [parameter.value]
    low, high = extremes(parameter)
    takes_zero = low < 0 < high and (isinstance(parameter, Range) or not parameter.values.all())
    return [low, high, Fraction(0)] if takes_zero else [low, high]
