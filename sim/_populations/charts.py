"""Between x and the variable y that sends the bounds to infinity, along the last axis of an array."""

import math
from collections.abc import Iterator

import numpy as np

from sim._kernels import Vector, system
from sim._kernels.system import EquationsOfMotion


def to_unbounded(equations: EquationsOfMotion, x: Vector) -> Vector:
    """Return y, given x."""
    y = x.copy()
    with np.errstate(divide="ignore"):
        for lower, upper, span in _groups(equations):
            if math.isfinite(lower):
                y[..., span] = np.log(x[..., span] - lower)
                if math.isfinite(upper):
                    y[..., span] -= np.log(upper - x[..., span])
            elif math.isfinite(upper):
                y[..., span] = np.log(upper - x[..., span])
    return y


def to_positions(equations: EquationsOfMotion, y: Vector) -> Vector:
    """Return x, given y, which auxiliary variables may follow."""
    parts = []
    for lower, upper, span in _groups(equations):
        parts.append(np.empty(y[..., span].shape))
        system.place(lower, upper, y[..., span].ravel(), parts[-1].reshape(-1))
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def _groups(equations: EquationsOfMotion) -> Iterator[tuple[float, float, slice]]:
    edges = equations.edges.tolist()
    spans = map(slice, edges[:-1], edges[1:])
    return zip(equations.lower.tolist(), equations.upper.tolist(), spans, strict=True)
