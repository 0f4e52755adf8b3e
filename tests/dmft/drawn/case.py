"""A model with values for all its parameters, as text for dmft and as NumPy functions for the oracles."""

import functools
from dataclasses import dataclass, field, replace

import numpy as np

POINT = ("mu", "sigma", "gamma")
FUNCTIONS = {name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "tanh", "sign", "inf")}
FUNCTIONS |= {"atan": np.arctan, "max": np.maximum, "min": np.minimum}
FUNCTIONS["abs"] = lambda x: x * np.sign(np.real(x))  # which a complex step can differentiate


@functools.cache
def compiled(text):
    return compile(str(text).replace("^", "**"), "<formula>", "eval")


@dataclass(frozen=True)
class Case:
    keys: dict
    """The keys of a model file, without `parameters`."""
    values: dict
    """mu, sigma, gamma and the model's own parameters."""
    kinks: dict = field(default_factory=dict)
    """The values of "x" and of "input" at which a general model's formulas have kinks, or bend sharply."""
    swings: bool = False
    """Whether individuals differ so in speed or sign that zero frequency cannot tell if a state is stable."""

    def __call__(self, text, **variables):
        """Evaluate a formula. These are the tests' own, so Python may run them."""
        return eval(compiled(text), FUNCTIONS, self.values | variables)

    def at(self, **values):
        return replace(self, values=self.values | values)

    @property
    def bounds(self):
        return float(self(self.keys.get("lower", "-inf"))), float(self(self.keys.get("upper", "inf")))

    @property
    def own(self):
        return {name: value for name, value in self.values.items() if name not in POINT}
