"""One population's equations of motion, as the kernels see them.

The motion is dx/dt = g(x) F with the force F = u(m) - k x + z (x - c) + h. It is followed in a variable y
that sends the bounds to infinity: the logit between two bounds, the logarithm of the distance from one.
Then dy/dt = rate(x) F, where the rate is g without its zeros.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sim._kernels import Vector
from sim._kernels.exponential import exp
from sim._kernels.jit import evaluate, helper, kernel
from sim._kernels.products import exact_product, mean

# How a kernel ended.
FINISHED, UNBOUNDED, STALLED, UNDEFINED, STOPPED = range(5)

# The slots of the array through which a running kernel and its caller talk.
STOP, CLOCK = range(2)


class Equations(NamedTuple):
    """A model at given values of its parameters. `drive` and `rate` are addresses of compiled formulas."""

    lower: float
    upper: float
    slope: float
    centre: float
    spread: float
    drive: int
    drive_slope: int
    rate: int  # 0 if the rate is `constant_rate` everywhere
    constant_rate: float
    lower_margin: float  # this near to a bound the rate's formula is 0/0
    upper_margin: float
    parameters: Vector


class Population(NamedTuple):
    """The quenched disorder."""

    z: Vector
    pulls: NDArray[np.float32]  # the transpose of z: row j is j's pull on everyone
    bias: Vector
    mu: float
    sigma: float
    gamma: float


@kernel
def set_positions(equations: Equations, y: Vector, x: Vector) -> None:
    """Set `x` from the unbounded variables."""
    lower, upper = equations.lower, equations.upper
    if math.isfinite(upper - lower):
        for i in range(y.size):
            odds = exp(-abs(y[i]))
            distance = (upper - lower) * odds / (1.0 + odds)
            x[i] = lower + distance if y[i] < 0.0 else upper - distance
    else:
        bound, sign = (lower, 1.0) if math.isfinite(lower) else (upper, -1.0)
        for i in range(y.size):
            x[i] = bound + sign * exp(y[i])


@helper
def length_scale(equations: Equations, x: Vector) -> float:
    """Return the distance between the bounds, or the mean distance from the only one."""
    if math.isfinite(equations.upper - equations.lower):
        return equations.upper - equations.lower
    return abs(mean(x) - (equations.lower if math.isfinite(equations.lower) else equations.upper))


@helper
def set_exact_pull(equations: Equations, z: Vector, x: Vector, pull: Vector, scratch: Vector) -> None:
    """Set `pull` to ``z @ (x - c)`` in float64."""
    for i in range(x.size):
        scratch[i] = x[i] - equations.centre
    exact_product(z, scratch, pull)


@helper
def set_forces(equations: Equations, bias: Vector, x: Vector, pull: Vector, force: Vector) -> None:
    """Set `force` from the positions and the pull of the others."""
    drive = evaluate(equations.drive, mean(x), equations.parameters)
    for i in range(x.size):
        force[i] = drive - equations.slope * x[i] + pull[i] + bias[i]


@helper
def multiply_by_rates(equations: Equations, x: Vector, force: Vector) -> None:
    """Turn forces into velocities of the unbounded variables."""
    if equations.rate == 0:
        for i in range(x.size):
            force[i] *= equations.constant_rate
        return
    for i in range(x.size):
        if x[i] - equations.lower < equations.lower_margin:
            bound, margin = equations.lower, equations.lower_margin
        elif equations.upper - x[i] < equations.upper_margin:
            bound, margin = equations.upper, -equations.upper_margin
        else:
            force[i] *= evaluate(equations.rate, x[i], equations.parameters)
            continue
        near = evaluate(equations.rate, bound + margin, equations.parameters)
        far = evaluate(equations.rate, bound + 2.0 * margin, equations.parameters)
        force[i] *= near + (far - near) * ((x[i] - bound) / margin - 1.0)


@helper
def has_run_away(equations: Equations, x: Vector, ceiling: float) -> bool:
    """Tell whether someone is past the distance from the centre that counts as unbounded growth."""
    count = 0
    for i in range(x.size):
        count += abs(x[i] - equations.centre) > ceiling
    return count > 0
