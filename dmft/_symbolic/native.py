"""The names that generated code uses when numba compiles it."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from numba import float64, objmode, types

from dmft._numerics.compilation import compile_function, jitable
from dmft._numerics.roots import midpoint
from dmft._symbolic.scalars import *

for _helper in (exp, density, normal_weighted, tail0, softplus, real_root, power_log, choose):
    jitable(_helper)
jitable(midpoint, lambda number: number)


def compiled(outputs: int) -> Callable[..., Any]:
    """Return the decorator of a generated function."""
    return partial(compile_function, signature=types.UniTuple(float64, outputs)(float64[::1]))


def calling_python(outputs: int) -> Callable[..., Any]:
    """Return a decorator that lets compiled code call a function which numba cannot compile."""
    results = types.UniTuple(float64, outputs)

    def decorator(evaluate: Callable[[Any], Any]) -> Any:
        def call(values: Any) -> Any:
            with objmode(found=results):
                found = evaluate(values)
            return found

        with warnings.catch_warnings(action="ignore"):  # numba remarks that the call takes the GIL
            return compiled(outputs)(call)

    return decorator
