"""Where each individual would come to rest, if the means and its input stayed as they are."""

import math

from sim._kernels import Vector
from sim._kernels.jit import helper
from sim._kernels.system import (
    DRIFT,
    FORCE,
    GAIN,
    LINEARISED,
    STIFFNESS,
    Configuration,
    EquationsOfMotion,
    evaluate,
)
from sim._kernels.vectors import assign

# The search walks in strides that begin at this share of the length scale and double, so as to stop at the
# first rest rather than leap over it.
_FIRST_STRIDE = 0.05
_MOST_STRIDES = 100
# It ends when Newton's step is this small beside the way that it has come, or is lost in rounding.
_ENOUGH, _ROUNDING = 1e-2, 1e-15
# Nearer than this share of the length scale, the bound itself is tried.
_BESIDE_BOUND = 1e-14


@helper
def set_gaps(
    equations: EquationsOfMotion,
    varied: Vector,
    point: Configuration,
    probe: Vector,
    box: Vector,
    floors: Vector,
    scale: float,
    table: Vector,
    gaps: Vector,
) -> None:
    """Set `gaps` to each one's way to its rest, and `table` to the linearised equations there.

    A way that ends at a bound may go on beyond it. Whoever has a floor above 0 counts as at least that stiff.
    In the table, GAIN and DRIFT are divided by the stiffness, to give the response of the rest to the input
    and m. `probe` is scratch space.
    """
    x, probing = point.x, Configuration(probe, point.y, point.shared, point.inputs)
    evaluate(equations, varied, LINEARISED, (0, x.size), point, table)
    force, stiffness, gain, drift = table[FORCE], table[STIFFNESS], table[GAIN], table[DRIFT]
    searches = 0
    for i in range(x.size):
        stiffness[i] = max(stiffness[i], floors[i]) if floors[i] > 0.0 else stiffness[i]
        searches += not (floors[i] > 0.0 or (equations.linear and stiffness[i] > 0.0))
        gaps[i] = force[i] / stiffness[i]
    if searches:
        assign(probe, x)
        for i in range(x.size):
            if not (floors[i] > 0.0 or (equations.linear and stiffness[i] > 0.0)):
                rest = _seek(equations, varied, probing, i, (box[0, i], box[1, i]), scale, table)
                gaps[i] = rest - x[i]
                if rest in (box[0, i], box[1, i]) or not stiffness[i] > 0.0:
                    gain[i], drift[i], stiffness[i] = 0.0, 0.0, 1.0
    for i in range(x.size):
        softness = 1.0 / stiffness[i]
        gain[i] *= softness
        drift[i] *= softness


@helper
def _seek(
    equations: EquationsOfMotion,
    varied: Vector,
    point: Configuration,
    i: int,
    bounds: tuple[float, float],
    scale: float,
    table: Vector,
) -> float:
    """Return the first place at which the force on `i` stops pushing it on, or the bound if there is none."""
    probe = point.x
    start = here = behind = probe[i]
    force, stiffness = table[FORCE, i], table[STIFFNESS, i]
    if math.isnan(force):
        return math.nan
    if force == 0.0 and not (here in bounds and stiffness < 0.0):
        return here
    sense = 1.0 if force > 0.0 or (force == 0.0 and here == bounds[0]) else -1.0
    bound = bounds[1] if sense > 0.0 else bounds[0]
    beyond, stride = math.nan, _FIRST_STRIDE * scale  # once `beyond` is found, the rest lies before it
    for _ in range(_MOST_STRIDES):
        if behind == bound:
            return bound
        newton = force / stiffness if 0.0 < stiffness < math.inf else math.nan
        trial = here + newton
        if math.isnan(beyond):
            trial = trial if abs(newton) < stride else here + sense * stride
            trial = bound if sense * (bound - trial) < _BESIDE_BOUND * scale else trial
            stride *= 2.0
        elif not min(behind, beyond) <= trial <= max(behind, beyond):
            trial = 0.5 * (behind + beyond)
        if abs(trial - here) <= max(_ENOUGH * abs(trial - start), _ROUNDING * abs(here)) and (
            trial != bound or not math.isnan(beyond)
        ):
            return trial
        probe[i] = here = trial
        evaluate(equations, varied, LINEARISED, (i, i + 1), point, table)
        force, stiffness = table[FORCE, i], table[STIFFNESS, i]
        if sense * force >= 0.0:
            behind = here
        else:
            beyond = here
    return here
