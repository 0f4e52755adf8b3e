"""The one place where SymPy expressions become functions: of floats, of arrays and of balls.

A builder returns `Formulas`, `source` writes them in Python, and `function` imports what was written.
No backend raises at a pole or outside a domain: the result is then infinite or NaN.
"""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import sympy
from sympy import Expr, Symbol

from dmft._core.cache import cached_module, cached_text
from dmft._symbolic.printer import Backend, preamble
from dmft._symbolic.program import Binder, Program, in_order
from dmft._symbolic.writer import Writer, definition

#: Takes one sequence, the unknowns and then the parameters, and returns a tuple.
Function = Callable[[Any], tuple[Any, ...]]

_PACKAGE = Path(__file__).parent.parent


@dataclass(frozen=True)
class Formulas:
    """What a function computes. With `careful_tails`, far tails keep their relative accuracy."""

    program: Program
    inputs: Sequence[Symbol]
    outputs: Sequence[Expr]
    careful_tails: bool = False


@lru_cache(maxsize=1024)
def function(build: Callable[..., Formulas], subject: Hashable, backend: Backend, *options: Any) -> Function:
    """Return `build(subject, *options)` as a function.

    Its source is kept on disk, so the reprs of `subject` and `options` must say all that they are.
    """

    def write() -> str:
        return _source(build, subject, options, backend)

    if not _is_ours(build, subject):
        return cached_module(write()).evaluate
    key = repr((_digest(), build.__module__, build.__qualname__, subject, backend, options))
    return cached_module(cached_text(key, write)).evaluate


def source(formulas: Formulas, backend: Backend) -> str:
    """Write a module whose function `evaluate` computes `formulas`."""
    program = formulas.program
    outputs = [program.let(sympy.S(output)) for output in formulas.outputs]
    steps = program.needed(outputs, lower_tails=backend != "array" or not formulas.careful_tails)
    has_binder = any(isinstance(step, Binder) for step in steps.values())
    imports, decorators = [], []
    if backend in ("scalar", "native") and has_binder:
        if backend == "native":
            imports = ["from dmft._symbolic.native import calling_python\n"]
            decorators = [f"@calling_python({len(outputs)})"]
        # The nodes of a quadrature are an array, even for one point.
        backend, decorators = "array", [*decorators, "@in_floats"]
    elif backend == "native":
        decorators = [f"@compiled({len(outputs)})"]
    elif backend in ("scalar", "array"):
        decorators = ["@quiet"]
    writer = Writer(formulas.inputs, steps, backend)
    lines = [f"{writer.names[symbol]} = values[{index}]" for index, symbol in enumerate(formulas.inputs)]
    whole = definition("evaluate(values)", lines + writer.body(formulas.inputs, outputs))
    return "\n".join([preamble(backend), *imports, *writer.definitions, *decorators, whole])


@lru_cache(maxsize=16)
def _source(
    build: Callable[..., Formulas], subject: Hashable, options: tuple[Any, ...], backend: Backend
) -> str:
    """Write a builder's module. With an integral, the code for single floats is that for arrays."""
    formulas = _built(build, subject, options)
    outputs = [formulas.program.let(sympy.S(output)) for output in formulas.outputs]
    if backend == "scalar" and not formulas.careful_tails:
        steps = in_order(outputs, formulas.program.steps.get).values()
        if any(isinstance(step, Binder) for step in steps):
            return _source(build, subject, options, "array").replace("@quiet\n", "@in_floats\n")
    return source(formulas, backend)


@lru_cache(maxsize=64)
def _built(build: Callable[..., Formulas], subject: Hashable, options: tuple[Any, ...]) -> Formulas:
    return build(subject, *options)


def _is_ours(build: Callable[..., Formulas], subject: Hashable) -> bool:
    """Return whether the package's source and the builder's name tell all the code that would run."""
    modules = getattr(build, "__module__", ""), type(subject).__module__
    has_name = "<" not in getattr(build, "__qualname__", "<") and not hasattr(build, "__self__")
    return has_name and all(module.partition(".")[0] in (_PACKAGE.name, "builtins") for module in modules)


@cache
def _digest() -> str:
    """Return a digest of the package's source, and of the version of SymPy."""
    files = sorted(_PACKAGE.rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, files)) + sympy.__version__.encode()).hexdigest()
