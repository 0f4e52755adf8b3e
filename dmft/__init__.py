"""Dynamic mean-field theory of disordered systems: derive it, solve it, trace its phase boundaries."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dmft._core.errors import ConvergenceError, InputError

if TYPE_CHECKING:
    from dmft._boundaries.locate import locate
    from dmft._boundaries.trace import trace
    from dmft._certificates.certificate import Certificate
    from dmft._certificates.certify import certify
    from dmft._derivation.derivation import derive
    from dmft._diagram.build import diagram
    from dmft._diagram.diagram import Diagram
    from dmft._dynamics.evolve import evolve
    from dmft._files import load, save
    from dmft._model.model import Model
    from dmft._states.point import FixedPoint
    from dmft._states.scan import scan
    from dmft._states.solve import solutions, solve

__version__ = "0.1.0"

# Each name loads its module on first use, so that `import dmft` costs nothing.
_HOMES: dict[str, str] = {
    "locate": "dmft._boundaries.locate",
    "trace": "dmft._boundaries.trace",
    "Certificate": "dmft._certificates.certificate",
    "certify": "dmft._certificates.certify",
    "FixedPoint": "dmft._states.point",
    "scan": "dmft._states.scan",
    "solutions": "dmft._states.solve",
    "solve": "dmft._states.solve",
    "derive": "dmft._derivation.derivation",
    "Diagram": "dmft._diagram.diagram",
    "diagram": "dmft._diagram.build",
    "evolve": "dmft._dynamics.evolve",
    "Model": "dmft._model.model",
    "load": "dmft._files",
    "save": "dmft._files",
}

__all__ = [
    "Certificate",
    "ConvergenceError",
    "Diagram",
    "FixedPoint",
    "InputError",
    "Model",
    "certify",
    "derive",
    "diagram",
    "evolve",
    "load",
    "locate",
    "save",
    "scan",
    "solutions",
    "solve",
    "trace",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dmft' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(_HOMES[name]), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
