"""A model at given values of its parameters: the numbers and compiled formulas that a run needs."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np

from dmft._core.parameters import Fixed
from dmft._model.model import Model, specialised
from dmft._model.validity import numbers_of
from dmft._model.values import read_parameters
from sim._kernels.system import EquationsOfMotion
from sim._populations.draws import SYMPY, Sampler
from sim._populations.formulas import compiled_formulas, holding_bounds


@dataclass(frozen=True)
class CompiledModel:
    """What all populations of a model share."""

    equations: EquationsOfMotion
    holds: tuple[bool, bool]  # whether individuals can stay at the lower and at the upper bound
    spread: float  # of the bias
    varied: Mapping[str, Sampler]
    mirror: float | None  # the point of reflection, if the model has that symmetry


def read_own_parameters(model: Model, parameters: Mapping[str, Any] | None) -> dict[str, Fraction]:
    """Return one value for each of the model's own parameters."""
    read = read_parameters(model, 0, 0, 0, parameters, allow=(Fixed,))
    return {name: read[name].value for name in model.parameters}


def compile_model(model: Model, values: Mapping[str, Fraction]) -> CompiledModel:
    """Return `model` at these values of its own parameters, after checking that it makes sense there."""
    with SYMPY:
        return _compile_model(model, tuple(values[name] for name in model.parameters))


@lru_cache(maxsize=1024)
def _compile_model(model: Model, values: tuple[Fraction, ...]) -> CompiledModel:
    named = dict(zip(model.parameters, values, strict=True))
    model.check(named)
    symbolic = specialised(model, named).symbolic
    numbers = numbers_of(symbolic, named)
    lower, upper, spread = (
        float(part.xreplace(numbers)) for part in (symbolic.lower, symbolic.upper, symbolic.bias)
    )
    holding, (address, linear) = holding_bounds(symbolic, numbers), compiled_formulas(symbolic, numbers)
    return CompiledModel(
        equations=EquationsOfMotion(lower, upper, address, np.array(values, dtype=np.float64), int(linear)),
        holds=("lower" in holding, "upper" in holding),
        spread=spread,
        varied={symbol.name: Sampler.of(each.at(numbers)) for symbol, each in symbolic.varied.items()},
        mirror=float(symbolic.centre.xreplace(numbers)) if symbolic.mirrored else None,
    )
