"""Compilation of plain Python kernels by numba, cached where the package itself may be read-only."""

import hashlib
import inspect
from collections.abc import Callable, Iterable
from pathlib import Path
from types import ModuleType
from typing import Any

from numba import njit
from numba.extending import register_jitable

from dmft._core.cache import cached_module

_ENTRY = """\
# {digest}
from {module} import {name}

def kernel({arguments}):
    return {name}({arguments})
"""


def compile_kernel(
    kernel: Callable[..., Any],
    signature: Any,
    modules: Iterable[ModuleType],
    helpers: Iterable[Callable[..., Any]],
) -> Callable[..., Any]:
    """Compile `kernel`, which may call `helpers` and any function defined in `modules`."""
    functions = [kernel, *helpers]
    for module in modules:
        functions += [
            f for f in vars(module).values() if inspect.isfunction(f) and f.__module__ == module.__name__
        ]
    for each in functions:
        register_jitable(error_model="numpy")(each)
    # numba notices changes to the entry's own file only, so the entry names a digest of all the others.
    files = sorted({inspect.getfile(each) for each in functions})
    digest = hashlib.sha256(b"".join(Path(file).read_bytes() for file in files)).hexdigest()
    arguments = ", ".join(inspect.signature(kernel).parameters)
    entry = cached_module(
        _ENTRY.format(digest=digest, module=kernel.__module__, name=kernel.__name__, arguments=arguments)
    )
    return compile_function(entry.kernel, signature, cache=entry.CACHEABLE)


def compile_function(function: Callable[..., Any], signature: Any, *, cache: bool) -> Callable[..., Any]:
    """Compile one function. A damaged cache costs a fresh compilation."""
    try:
        return njit(signature, cache=cache, error_model="numpy", nogil=True)(function)
    except Exception:
        if not cache:
            raise
        return compile_function(function, signature, cache=False)
