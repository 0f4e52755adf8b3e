"""Simulation of finite populations: the independent witness of the theory."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sim._couplings import couplings
    from sim._ensemble import ensemble
    from sim._integrate import integrate
    from sim._settle import settle
    from sim._state import State

# Each name loads its module on first use, so that `dmft --help` does not wait for numba.
_HOMES = {
    "State": "sim._state",
    "couplings": "sim._couplings",
    "ensemble": "sim._ensemble",
    "integrate": "sim._integrate",
    "settle": "sim._settle",
}

__all__ = ["State", "couplings", "ensemble", "integrate", "settle"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sim' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return list(__all__)
