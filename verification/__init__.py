"""Checks of formulas against the derivation, and of the theory against simulation."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from verification._formula.check import check
    from verification._formula.verdict import Verdict
    from verification._manuscript.check import check_latex

# Each name loads its module on first use, so that `dmft --help` stays quick.
_HOMES = {
    "Verdict": "verification._formula.verdict",
    "check": "verification._formula.check",
    "check_latex": "verification._manuscript.check",
}

__all__ = [
    "Verdict",
    "check",
    "check_latex",
]


def __getattr__(name: str) -> object:
    from importlib import import_module

    if name not in _HOMES:
        raise AttributeError(f"module 'verification' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return list(__all__)
