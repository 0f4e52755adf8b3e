"""Where a user's program enters ours: their settings stay outside, and warnings point back at their line."""

import inspect
import warnings
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_OURS = ("dmft.", "sim.", "verification.")
_NUMPY_DEFAULTS = {"divide": "warn", "over": "warn", "under": "ignore", "invalid": "warn"}


def public(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run a public function or method with no stricter handling of floats than NumPy's default.

    Gaussian tails underflow, and a failed step is known by its NaN. Neither may raise because the caller
    has set `numpy.seterr`.
    """

    @wraps(function)
    def entered(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        import numpy as np

        stricter = {kind: _NUMPY_DEFAULTS[kind] for kind, mode in np.geterr().items() if mode != "ignore"}
        with np.errstate(**stricter):  # type: ignore[arg-type]
            return function(*arguments, **options)

    return entered


def warn(message: str) -> None:
    """Give a `UserWarning` at the line of the user's program that called the toolkit."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
