"""Dynamic mean-field theory of disordered systems: derive it, solve it, trace its phase boundaries."""

import lazy_loader

from dmft._core.hiding import warn_if_sim_is_hidden as _warn_if_sim_is_hidden

__version__ = "0.1.0"

# The stub beside this file lists the public names. Each loads its module on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

_warn_if_sim_is_hidden()
