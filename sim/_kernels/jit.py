"""How the kernels are compiled and cached."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from llvmlite import ir
from numba.core.caching import FunctionCache
from numba.extending import intrinsic

# Sums may be reordered, so that they vectorise. The rest of `fastmath` would hide NaN and infinity.
_REORDER = {"reassoc", "contract"}

# Kernels allocate nothing, so they need no reference counts. That and fewer wrappers shorten compilation.
_KERNEL: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_HELPER: dict[str, Any] = _KERNEL | {"no_cpython_wrapper": True}

_FORMULA = numba.float64(numba.float64, numba.types.CPointer(numba.float64))


class _ForgivingCache(FunctionCache):
    """A cache whose damaged or unwritable files cost only a compilation."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and cache it if there is anywhere to write."""
    compiled: Any = numba.njit(nogil=True, **_KERNEL)(function)
    with suppress(RuntimeError):
        compiled._cache = _ForgivingCache(function)
    return compiled


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call. It is cached as a part of them."""
    return numba.njit(**_HELPER)(function)


def summation(function: Callable[..., Any]) -> Any:
    """Compile a helper whose sums may be taken in any order."""
    return numba.njit(fastmath=_REORDER, **_HELPER)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper into the loops that call it, so that they vectorise."""
    return numba.njit(forceinline=True, fastmath={"contract"}, **_HELPER)(function)


def formula(function: Callable[..., float]) -> Any:
    """Compile one of a model's functions of a number and the parameters to a C function."""
    try:
        return numba.cfunc(_FORMULA, error_model="numpy", cache=True)(function)
    except Exception:  # the source is in memory only, or the cache is damaged
        return numba.cfunc(_FORMULA, error_model="numpy")(function)


def _evaluate(typing_context: Any, address: Any, argument: Any, parameters: Any) -> Any:
    """Call a compiled formula by its address, so that one compiled kernel serves every model."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        double = ir.DoubleType()
        pointer = ir.FunctionType(double, [double, double.as_pointer()]).as_pointer()
        array = context.make_array(parameters)(context, builder, values[2])
        return builder.call(builder.inttoptr(values[0], pointer), [values[1], array.data])

    return numba.float64(numba.intp, numba.float64, parameters), generate


evaluate: Any = intrinsic(_evaluate)
