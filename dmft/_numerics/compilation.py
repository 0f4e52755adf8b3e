"""Compilation by numba, and the cache of what it compiles. Every private part of numba that we use is here.

numba's own cache cannot be given a folder for one package, loads damaged machine code, and notices an edit
only in the file of the outermost function. This one has checksums, and is keyed on all the code and constants
that a function reaches. A closure is never cached: two of them share a name, which the linker would take for
one function.
"""

import inspect
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator, Set
from contextlib import contextmanager, suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.serialize import dumps
from numba.core.sigutils import normalize_signature
from numba.extending import is_jitted, overload

from dmft._core.cache import CacheEntry

Function = Callable[..., Any]

# The liberties that `fastmath` may take. The others would hide NaN and infinity.
EXACT: Set[str] = frozenset()
FUSED: Set[str] = frozenset({"contract"})  # a*b + c is rounded once
REORDERED: Set[str] = FUSED | {"reassoc"}  # and sums are taken in any order, so that they vectorise
# Their versions are in the key, so their code need not be.
_LIBRARIES = {"llvmlite", "numba", "numpy", *sys.stdlib_module_names}

_BODIES: dict[Function, Function] = {}


@contextmanager
def _compiling() -> Iterator[None]:
    """Overrule NUMBA_DISABLE_JIT, which is for the user's code. Our kernels cannot run as Python."""
    config: Any = numba.config
    with global_compiler_lock:
        was, config.DISABLE_JIT = config.DISABLE_JIT, False
        try:
            yield
        finally:
            config.DISABLE_JIT = was


@_compiling()
def compile_function(
    function: Function,
    signature: Any = None,
    *,
    fastmath: Set[str] = EXACT,
    allocates: bool = True,
) -> Any:
    """Compile a function that Python calls: now for a `signature`, or else at each new kind of call.

    It releases the GIL, and divides by zero as NumPy does. One that never `allocates` an array needs no
    reference counts, and is quicker to compile and to run.
    """
    options = _options(fastmath, allocates)
    options["no_cfunc_wrapper"] = signature is None and not allocates
    compiled: Any = numba.njit(nogil=True, **options)(function)
    compiled._cache = _Cache(function, options)
    compiled.compile = _compiling()(compiled.compile)  # which each new kind of call comes to
    if signature is not None:
        compiled.compile(signature)
        compiled.disable_compile()
    return compiled


@_compiling()
def compile_helper(function: Function, *, fastmath: Set[str] = EXACT) -> Any:
    """Compile a function that only compiled code calls, and that allocates nothing. Its callers cache it.

    It is inlined. numba would otherwise link them all to whichever copy was loaded first. The copies order
    their sums differently, so the same seed would give other last digits on a second run.
    """
    options = _options(fastmath, allocates=False) | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    helper: Any = numba.njit(forceinline=True, **options)(function)
    # numba would compile it anew for each constant that is passed to it, which takes a seventh longer in all.
    template = helper.get_call_template
    helper.get_call_template = lambda args, kws: template(tuple(map(numba.types.unliteral, args)), kws)
    return helper


@_compiling()
def compile_callback(function: Function, signature: Any, *, allocates: bool = True) -> Any:
    """Compile a C function, which has an `address`, and a `ctypes` wrapper for Python to call."""
    options = _options(EXACT, allocates)
    callback: Any = CFunc(function, normalize_signature(signature), {}, options)
    callback._cache = _Cache(function, options | {"callback": True})
    callback.compile()
    return callback


def jitable(function: Function, body: Function | None = None) -> Function:
    """Let compiled code call a plain `function`, or run `body` in its place. Python still runs `function`."""
    if function not in _BODIES:
        compiled = _BODIES[function] = body or function
        options = _options(EXACT, allocates=True)
        overload(function, jit_options=options, strict=False)(lambda *arguments, **keywords: compiled)
    return function


def compile_kernel(
    kernel: Function, signature: Any, modules: Iterable[ModuleType], helpers: Iterable[Function]
) -> Any:
    """Compile `kernel`, which may call the plain functions `helpers` and any defined in `modules`."""
    for module in modules:
        for each in vars(module).values():
            if inspect.isfunction(each) and each.__module__ == module.__name__:
                jitable(each)
    for each in helpers:
        jitable(each)
    return compile_function(kernel, signature)


def _options(fastmath: Set[str], allocates: bool) -> Any:
    options: dict[str, Any] = {"error_model": "numpy", "fastmath": set(fastmath) or False}
    return options if allocates else options | {"_nrt": False}


class _Cache(NullCache):
    """Takes the place of numba's cache for one function."""

    def __init__(self, function: Function, options: dict[str, Any]) -> None:
        self._function, self._options = function, options

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        with suppress(Exception):  # whatever cannot be loaded is compiled
            if stored := self._entry(sig, target_context.codegen()).read():
                return CompileResult._rebuild(target_context, *pickle.loads(stored))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if not cres.library.has_dynamic_globals:  # addresses, which hold in this process only
            with suppress(Exception):
                self._entry(sig, cres.codegen).write(dumps(cres._reduce()))

    def _entry(self, signature: Any, codegen: Any) -> CacheEntry:
        versions = (sys.version, numba.__version__, np.__version__, codegen.magic_tuple())
        made_from = (self._function, self._options, normalize_signature(signature))
        folder = numba.config.CACHE_DIR  # type: ignore[attr-defined]
        return CacheEntry(
            "\n".join([repr(versions), *_describe(made_from, set())]), ".nbc", folder and Path(folder)
        )


class _Nameless(Exception):
    """Raised for what no other process could recognise, such as a closure."""


def _describe(value: Any, seen: set[Function]) -> Iterator[str]:
    """Yield text that changes whenever the machine code made from `value` would."""
    parts: Iterable[Any] = ()
    if is_jitted(value):
        parts = (value.py_func, value.targetoptions)
    elif isinstance(value, FunctionType):
        yield f"{value.__module__}.{value.__qualname__}"
        if value not in seen and str(value.__module__).partition(".")[0] not in _LIBRARIES:
            seen.add(value)
            parts = _ingredients(value)
    elif isinstance(value, CodeType):
        parts = (value.co_code, value.co_consts, value.co_names, value.co_varnames)
    elif isinstance(value, numba.types.NamedTuple | numba.types.NamedUniTuple):
        parts = (value.fields, value.types)
    elif isinstance(value, numba.types.CPointer):
        parts = ("pointer", value.dtype)
    elif isinstance(value, type):
        parts = (value.__qualname__, getattr(value, "_fields", ()), getattr(value, "_field_defaults", ()))
    elif isinstance(value, np.ndarray):
        parts = (value.dtype, value.shape, value.tobytes())
    elif isinstance(value, dict):
        parts = sorted(value.items())
    elif isinstance(value, set | frozenset):
        parts = sorted(map(repr, value))
    elif isinstance(value, tuple | list):
        yield f"{len(value)} of {getattr(value, '_fields', '')}"
        parts = value
    elif hasattr(value, "__wrapped__"):  # an intrinsic
        parts = (value.__wrapped__,)
    elif " at 0x" in repr(value):
        raise _Nameless
    else:
        yield value.__name__ if isinstance(value, ModuleType) else repr(value)
    for part in parts:
        yield from _describe(part, seen)


def _ingredients(function: FunctionType) -> list[Any]:
    """Return a function's code, and the global values that numba freezes into it."""
    if function.__closure__ or inspect.getmodule(function) is None:
        raise _Nameless
    names = _names(function.__code__)
    found = [function.__globals__[name] for name in names if name in function.__globals__]
    for each in found:  # it grows, for a module within a module
        if isinstance(each, ModuleType) and each.__name__.partition(".")[0] not in _LIBRARIES:
            members = [vars(each)[name] for name in names if name in vars(each)]
            found += [member for member in members if not any(member is known for known in found)]
    return [function.__code__, function.__defaults__, _BODIES.get(function), *found]


def _names(code: CodeType) -> list[str]:
    inner = (name for each in code.co_consts if isinstance(each, CodeType) for name in _names(each))
    return [*code.co_names, *inner]
