"""Put the same question to dmft and to an oracle, and yield each way in which they differ.

A fault is a kind and a detail. Where dmft declines to answer, `Refused` or one of its own errors is raised.
"""

import functools
import json
import warnings
from dataclasses import replace

import numpy as np

import dmft
from tests.dmft.drawn.case import POINT
from tests.dmft.drawn.clipped import Clipped
from tests.dmft.drawn.general import General
from tests.dmft.drawn.models import RANGES
from tests.dmft.drawn.oracle import SAME, TIE

CROSSING = 1e-5
"""How well the oracle's walk places a boundary."""


class Refused(Exception):
    """dmft says that it cannot tell. The arguments are a kind and a detail."""


def oracle_for(case):
    return General(case) if "rate" in case.keys else Clipped(case)


@functools.cache
def model_from(text):
    return dmft.Model(**json.loads(text))


def model_keys(case):
    # Defaults at which nothing special happens.
    ranges = {name: RANGES.get(name, (1, 1)) for name in case.own}
    defaults = {name: round(0.31 * ends[0] + 0.69 * ends[1], 3) for name, ends in ranges.items()}
    return case.keys | {"parameters": defaults}


def keywords(case):
    return {"model": model_from(json.dumps(model_keys(case))), "parameters": case.own}


def ask(function, case, *arguments):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return function(*arguments, *(case.values[name] for name in POINT), **keywords(case))


def solved(case):
    """Return what `solve` gives, if it gives a phase."""
    with warnings.catch_warnings(record=True, action="always") as remarks:
        point = dmft.solve(*(case.values[name] for name in POINT), **keywords(case))
    if point.phase == "undetermined":
        raise Refused("undetermined", " ".join(str(each.message).partition(": ")[2] for each in remarks))
    return point


def located(case, boundary, name, low, high):
    """Return the points on a boundary by their value of `name`, or None if the model has no such line."""
    try:
        points = ask(dmft.locate, case.at(**{name: (low, high)}), boundary)
    except dmft.InputError as error:
        if "has no boundary" not in str(error):
            raise
        return None
    return [(getattr(point, name) if name in POINT else point.parameters[name], point) for point in points]


def reproduction(case):
    point = ", ".join(repr(case.values[name]) for name in POINT)
    return f"({point}, model=dmft.Model(**{model_keys(case)}), parameters={case.own})"


def brief(state):
    return f"m={state.m:.10g} q={state.q:.6g} chi={state.chi:.6g} phi={state.phi:.6g} stable={state.stable}"


def faults_at_point(case):
    """Compare `solutions` and `solve` with the oracle."""
    oracle, chosen = oracle_for(case), solved(case)
    states, points = oracle.solutions(), ask(dmft.solutions, case)
    for state in filter(oracle.resolves, states):
        # Where a margin is zero, the solution may be one of a continuum.
        isolated = not abs(state.shift) < TIE and not np.isnan(state.fluctuations)
        if isolated and not any(state.distance(point) < SAME for point in points):
            yield f"missed {'stable' if state.stable else 'unstable'} solution", brief(state)
    complete = all(map(oracle.resolves, points))
    for index, point in enumerate(points):
        shares = [point.phi, point.phi0, point.phi1]
        if not (min(shares) >= 0 and abs(sum(shares) - 1) < 1e-9) or point.phi_marginal > 1:
            yield "share out of range", brief(point)
        if any((point.m, point.q, point.chi) == (other.m, other.q, other.chi) for other in points[:index]):
            yield "solution given twice", brief(point)
        if not oracle.resolves(point):
            continue
        state = oracle.nearest(point)
        if state is None or not state.distance(point) < SAME:
            complete = False
            if point.q > 0 and oracle.unpolished(point) is None:
                yield "not a solution", brief(point)
            continue
        if abs(state.phi0 - point.phi0) > SAME:
            yield "wrong shares", f"{brief(point)} phi0={point.phi0}, not {state.phi0}"
        if case.swings and state.stable and not point.stable:
            # Only a population can tell, which `faults_of_stability` asks.
            state = replace(state, fluctuations=-1.0)
        if state.stable not in (None, point.stable):
            yield "wrong stability", f"{brief(point)}; margins {state.fluctuations:.3g}, {state.shift:.3g}"
        states = [other for other in states if state.distance(other) > SAME] + [state]
    if complete and all(state.stable is not None for state in states):
        yield from faults_of_phase(oracle, states, chosen)


def faults_of_phase(oracle, states, point):
    stable = [state for state in states if state.stable]
    if stable:
        chosen = max(stable, key=lambda state: (oracle.is_symmetric(state), state.m))
        allowed = stable_phases(oracle, chosen)
        if not chosen.distance(point) < SAME:
            yield "wrong choice", f"{brief(point)}, not {brief(chosen)}"
        if point.multiplicity != len(stable):
            yield "wrong multiplicity", f"{point.multiplicity}, not {len(stable)}"
        formal = [min(-state.fluctuations, state.shift) for state in states]
        if not any(abs(each) < TIE for each in formal) and point.fluctuating != any(x > 0 for x in formal):
            yield "wrong fluctuating", "; ".join(map(brief, states))
    else:
        allowed = unstable_phases(oracle, states)
    if point.phi_marginal > 1:
        yield "share out of range", f"phi_marginal={point.phi_marginal}"
    if point.phase not in allowed:
        yield f"phase {point.phase}, not {' or '.join(sorted(allowed))}", "; ".join(map(brief, states))


def stable_phases(oracle, state):
    bounds = np.isfinite([oracle.lower, oracle.upper]).sum()
    if state.unknowns is None and state.phi and not state.chi:
        return {"consensus", "stable"}  # nobody responds, as below a threshold, which singles out no centre
    if state.unknowns is None:
        return {"consensus" if oracle.is_symmetric(state) else "stable" if state.phi else "extinct"}
    if bounds < 2:
        # A share that underflows cannot be told from none.
        if state.phi == 0:
            return {"extinct", "stable"} if oracle.sigma or oracle.bias else {"extinct"}
        return {"symmetric" if oracle.is_symmetric(state) else "stable"}
    phases = set()
    for doubt in (-TIE, TIE):
        moderate, majority = (side + doubt > 0 for side in oracle.sides(state).values())
        if oracle.is_symmetric(state):
            phases.add("symmetric" if moderate else "symmetric_split")
        else:
            phases.add("stable" if moderate else "majority" if majority else "split")
    return phases


def unstable_phases(oracle, states):
    """Return the phases that the evidence allows, where no state is stable."""
    growth = oracle.growth()
    if oracle.is_scale_free() and not oracle.diverges_calmly():
        return {"unstable", "unbounded"}  # the late state decides, which the oracle does not know
    if any(state.shift > TIE for state in states):
        return {"unstable"}
    if growth > TIE and all(state.shift < -TIE for state in states):
        return {"unbounded" if oracle.diverges_calmly() else "unstable"}
    return {"unstable"} | ({"unbounded"} if not growth < -TIE else set())


def faults_of_indices(case):
    """Add up the signs of the oracle's determinant at dmft's solutions. A missing one spoils the sum."""
    case = case if oracle_for(case).has_degree_one() else case.at(gamma=0.0)
    oracle, indices = oracle_for(case), []
    if not oracle.has_degree_one():
        return
    solved(case)
    for point in (points := ask(dmft.solutions, case)):
        state = oracle.nearest(point) if oracle.resolves(point) else None
        if state is None or not state.distance(point) < SAME:
            return
        index = state.index * (2 if oracle.mirrored and not oracle.is_symmetric(state) else 1)
        if state.unknowns is None:
            # It lies on the edge q = 0 of the domain, and counts only if it attracts from within.
            index *= np.nan if not abs(state.fluctuations) > TIE else state.fluctuations > 0
        indices.append(index)
    if abs(sum(indices) - 1) > 0.5:
        listed = "; ".join(f"{index:+g} {brief(point)}" for index, point in zip(indices, points, strict=True))
        yield "indices do not add up to 1", f"at gamma={case.values['gamma']}: {listed}"


def faults_on_line(case, name, low, high):
    """Compare `locate`, for every boundary that the model can have, with the oracle's walk."""
    oracle = oracle_for(case)
    crossings = oracle.crossings(name, low, high)
    two_bounds = np.isfinite(case.bounds).all()
    boundaries = ["instability", "fold", *(["half", "majority"] if two_bounds else [])]
    for boundary in dict.fromkeys(boundaries + [boundary for boundary, _ in crossings]):
        expected = [value for line, value in crossings if line == boundary]
        expected = [value for value in expected if low + CROSSING < value < high - CROSSING]
        found = located(case, boundary, name, low, high) or []
        values = [value for value, _ in found]
        for value in expected:
            if not any(
                abs(value - other) < CROSSING * (1 + 9 * (boundary == "divergence")) for other in values
            ):
                yield f"missed {boundary}", f"{name}={value:.8g}, got {values}"
        for value, point in found:
            known = any(abs(value - other) < CROSSING for other in expected)
            if not known and not lies_on(oracle.at(**{name: value}), boundary, point):
                yield f"false {boundary}", f"{name}={value:.10g} {brief(point)}"


def lies_on(oracle, boundary, point):
    """Tell whether a point solves the equations, is on the boundary, and is not unstable in another way."""
    if boundary == "divergence":
        return abs(oracle.growth()) < 1e-3
    if not oracle.resolves(point):
        return True
    if boundary == "fold" and "max" in oracle.case.keys.get("field", "") and oracle.unpolished(point):
        # At a kink of the drive the margin jumps through zero.
        sides = oracle.unknowns_of(point) + np.array([[-1e-4, 1e-4], [0, 0], [0, 0]])
        if np.prod(np.linalg.det(oracle.linearised(sides)[1])) < 0:
            return True
    state = next(iter(oracle.at_rest()), None) if point.q == 0 else oracle.unpolished(point)
    if state is None:
        return False
    margins = {"instability": state.fluctuations, **oracle.sides(state)}
    return not abs(margins.get(boundary, state.shift)) > 100 * TIE and state.stable is not False
