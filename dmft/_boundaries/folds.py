"""What only a fold needs: how far float64 resolves it, and its cusps."""

from itertools import pairwise

from dmft._boundaries.segments import LEAST_SLOPE, STILL, motion, slope_across
from dmft._numerics.curve import Curve
from dmft._numerics.paths import CurveNode, Path, Vector

_JITTER, _CLEARANCE = 1e-11, 1e6  # second differences over the first are rounding, and must be so much less
_HEADING_CLEARANCE = 1e3


def resolution(curve: Curve, node: CurveNode) -> float:
    """Return a guard that the condition changes across the curve by far more than its rounding."""
    scale = curve.scale(node.x)
    places = (node.x + side * _JITTER * scale for side in (-1, 0, 1))
    below, here, above = (curve.equations.linearised(x)[0] * [*scale, 1] for x in places)
    # The tangent is off by rounding/slope, which must also leave the direction in the plane clear.
    clearance = max(_CLEARANCE, _HEADING_CLEARANCE / (max(motion(curve, node), 0) + STILL))
    rounding = float(abs(below - 2 * here + above)[-1].max())
    return slope_across(here[:, :-1]) - max(LEAST_SLOPE, clearance * rounding)


def cusps(curve: Curve, path: Path) -> dict[int, CurveNode]:
    """Return the points at which a fold halts in the plane and sets off back, by the node before each."""
    nodes, found = path.nodes, {}
    motions = [motion(curve, node) for node in nodes]
    for before, after in pairwise(index for index, speed in enumerate(motions) if speed > 0):
        heading = (nodes[before].tangent / curve.scale(nodes[before].x) ** 2)[-2:]

        def onward(node: CurveNode, heading: Vector = heading) -> float:
            return float(heading @ node.tangent[-2:])

        if onward(nodes[after]) < 0 and after > before + 1:
            slowest = min(range(before, after), key=motions.__getitem__)
            found[slowest - 1] = nodes[slowest]
        elif onward(nodes[after]) < 0:
            _, turn = curve.event(nodes[before], nodes[after], onward)
            found |= {before: turn} if motion(curve, turn) < 0 else {}
    return found
