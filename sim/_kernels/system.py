"""One population's equations of motion, as the kernels see them.

The motion is dx/dt = g(x) F(x, m, input), where the mobility g holds the zeros at the bounds and the input
is the bias plus z @ output(x). It is followed in a variable y that sends the bounds to infinity: the logit
between two bounds, the logarithm of the distance from one, and x itself if there is none.
"""

import math
from typing import NamedTuple

from sim._kernels import Vector
from sim._kernels.exponential import exp
from sim._kernels.jit import call, helper, kernel

# How a kernel ended.
FINISHED, UNBOUNDED, STALLED, UNDEFINED, STOPPED, PAUSED = range(6)

# The slots of the array through which a running kernel and its caller talk.
STOP, CLOCK = range(2)

# What a model's formulas can be asked for: the output, dy/dt, dx/dt, g, and the rows below.
OUTPUT, VELOCITY, RATE, MOBILITY, LINEARISED = range(5)
# F, -dF/dx, dF/d(input), dF/dm and the slope of the output.
FORCE, STIFFNESS, GAIN, DRIFT, OUTPUT_SLOPE = range(5)
LINEARISED_ROWS = 5


class EquationsOfMotion(NamedTuple):
    """A model at given values of its parameters."""

    lower: float
    upper: float
    formulas: int  # the address of a compiled function, so that one compiled kernel serves every model
    parameters: Vector
    linear: int  # 1 if F is linear in x; numba cannot read a bool through a pointer to a tuple


class QuenchedDisorder(NamedTuple):
    """What is drawn once for each individual."""

    bias: Vector
    varied: Vector  # a row for each parameter


@helper
def evaluate(
    equations: EquationsOfMotion,
    varied: Vector,
    what: int,
    span: tuple[int, int],
    point: tuple[Vector, Vector, float, Vector],
    out: Vector,
) -> None:
    """Set `out` for the individuals in `span`, from `point`, which is x, y, m and the input."""
    x, y, m, inputs = point
    call(
        equations.formulas,
        (what, span[0], span[1], x.size, equations.parameters, varied, x, y, m, inputs, out),
    )


@kernel
def set_rows(
    equations: EquationsOfMotion, varied: Vector, what: int, x: Vector, m: float, inputs: Vector, out: Vector
) -> None:
    """Evaluate a formula that needs no y for everyone, at each row of `x`."""
    for row in range(x.shape[0]):
        evaluate(equations, varied, what, (0, x.shape[1]), (x[row], x[row], m, inputs), out[row])


@kernel
def set_positions(equations: EquationsOfMotion, y: Vector, x: Vector) -> None:
    """Set `x` from the unbounded variables."""
    lower, upper = equations.lower, equations.upper
    if math.isfinite(upper - lower):
        for i in range(y.size):
            odds = exp(-abs(y[i]))
            distance = (upper - lower) * odds / (1.0 + odds)
            x[i] = lower + distance if y[i] < 0.0 else upper - distance
    elif math.isfinite(lower) or math.isfinite(upper):
        bound, sign = (lower, 1.0) if math.isfinite(lower) else (upper, -1.0)
        for i in range(y.size):
            x[i] = bound + sign * exp(y[i])
    else:
        for i in range(y.size):
            x[i] = y[i]


@helper
def length_scale(equations: EquationsOfMotion, m: float, mean_square: float, least: float) -> float:
    """Return the distance between the bounds, or the mean distance from the only one, or the typical x.

    The last is at least `least`, since everyone may come to rest at 0 and never quite reach it.
    """
    lower, upper = equations.lower, equations.upper
    if math.isfinite(upper - lower):
        return upper - lower
    if math.isfinite(lower) or math.isfinite(upper):
        return abs(m - (lower if math.isfinite(lower) else upper))
    return max(math.sqrt(mean_square), least)
