"""The names that generated code uses for single floats."""

import math
from math import atan, cos, cosh, erf, erfc, inf, log, nan, sin, sinh, sqrt, tan, tanh
from math import pow as power

ROOT_HALF = math.sqrt(0.5)
PEAK = 1 / math.sqrt(2 * math.pi)


def exp(x: float) -> float:
    """Return the exponential, which overflows to infinity and does not raise."""
    return inf if x > 709.78 else math.exp(x)


def density(t: float) -> float:
    """Return the standard normal density."""
    return PEAK * math.exp(-0.5 * t * t)


def tail0(t: float) -> float:
    """Return the standard normal distribution function."""
    return 0.5 * math.erfc(-ROOT_HALF * t)


def where(condition: bool, first: float, second: float) -> float:
    """Return `first` if the condition holds, and else `second`."""
    return first if condition else second
