"""A user's own `sim.py`, which Python finds before our package of that name."""

import sys
import warnings
from importlib.util import find_spec
from pathlib import Path


def warn_if_sim_is_hidden() -> None:
    """Say so if `import sim` would give something else than the package beside this one."""
    spec = getattr(sys.modules["sim"], "__spec__", None) if "sim" in sys.modules else find_spec("sim")
    ours = Path(__file__).parents[2] / "sim" / "__init__.py"
    if spec and spec.origin and Path(spec.origin).resolve() != ours.resolve():
        warnings.warn(
            f"{spec.origin} hides dmft's package sim, which simulations and verification need. "
            "Give yours another name.",
            stacklevel=3,
        )
