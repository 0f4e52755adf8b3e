"""Checks of formulas against the derivation, and of the theory against simulation."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from verification._audit.audit import audit
    from verification._audit.finding import Finding
    from verification._figures.figures import figures
    from verification._formula.check import check
    from verification._formula.verdict import Verdict
    from verification._manuscript.check import check_latex
    from verification._verify.result import Verification
    from verification._verify.verify import verify

# Each name loads its module on first use, so that `dmft --help` stays quick.
_HOMES = {
    "Finding": "verification._audit.finding",
    "audit": "verification._audit.audit",
    "Verdict": "verification._formula.verdict",
    "check": "verification._formula.check",
    "check_latex": "verification._manuscript.check",
    "figures": "verification._figures.figures",
    "Verification": "verification._verify.result",
    "verify": "verification._verify.verify",
}

__all__ = [
    "Finding",
    "Verdict",
    "Verification",
    "audit",
    "check",
    "check_latex",
    "figures",
    "verify",
]


def __getattr__(name: str) -> object:
    from importlib import import_module

    if name not in _HOMES:
        raise AttributeError(f"module 'verification' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return list(__all__)
