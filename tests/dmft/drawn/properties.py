"""What must hold between dmft's own answers for a drawn model. Faults are yielded as in `compare`."""

import itertools
import random
import re
from dataclasses import dataclass

import numpy as np
import shapely

import dmft
from tests.dmft.drawn.case import Case
from tests.dmft.drawn.compare import Refused, ask, brief, located, reproduction, solved

BOUNDARIES = ("instability", "fold", "oscillation", "consensus", "ordering", "half", "majority", "divergence")
BOUNDARIES += ("extinction", "threshold", "runaway_instability")
NUMBERS = ("m", "q", "chi", "phi", "phi0", "variance")
CLOSE = 1e-6
"""Two routes agree to this, which is all that is left of float64 on a fold."""
STOPS, DIAGRAM_POINTS = 7, 16
EDGE = 5e-3
"""A diagram's edges are straight between their points, so it can be wrong this share of a side from them."""


def differ(first, second):
    return not np.allclose(first, second, rtol=CLOSE, atol=CLOSE, equal_nan=True)


def crossings(case, name, low, high, refusals):
    """Return the values at which each boundary is crossed. One that is refused must not hide the others."""
    found = {}
    for boundary in BOUNDARIES:
        try:
            found[boundary] = [value for value, _ in located(case, boundary, name, low, high) or ()]
        except (dmft.ConvergenceError, dmft.InputError) as error:
            refusals.append(f"{boundary}, {name} in {low, high}: {error} {reproduction(case)}")
    return found


def unmatched(first, second, low, high):
    """Return the boundaries whose crossings differ, clear of the ends."""

    def inside(found, boundary):
        return [value for value in found[boundary] if low + 10 * CLOSE < value < high - 10 * CLOSE]

    pairs = {name: (inside(first, name), inside(second, name)) for name in first if name in second}
    return {name: (a, b) for name, (a, b) in pairs.items() if len(a) != len(b) or differ(a, b)}


def stops_along(drawn, purpose):
    """Return a random value from each of some equal parts of the range."""
    (low, high), source = drawn.ends, drawn.random(purpose)
    return [round(low + (high - low) * (part + source.random()) / STOPS, 4) for part in range(STOPS)]


def faults_of_ranges(drawn):
    """A part of a range holds the same crossings as the whole, and one lies wherever the phase changes."""
    case, name, stops = drawn.case, drawn.name, stops_along(drawn, "ranges")
    refusals, source = [], drawn.random("part")
    whole = crossings(case, name, *drawn.ends, refusals)
    values = sorted(itertools.chain(*whole.values()))
    phases = ask(dmft.scan, case.at(**{name: stops})).phase.values
    changes = []
    for (left, before), (right, after) in itertools.pairwise(zip(stops, phases, strict=True)):
        if before != after and "undetermined" not in (before, after):
            changes.append((left, right))
            if not refusals and not any(left - CLOSE <= value <= right + CLOSE for value in values):
                yield "no crossing between two phases", f"{before} at {name}={left}, {after} at {right}"
    low, high = source.choice([*changes, sorted(source.sample(stops, 2))])
    part = crossings(case, name, low, high, refusals)
    for boundary, (wide, narrow) in unmatched(whole, part, low, high).items():
        yield f"{boundary} depends on the range", f"{name} in {drawn.ends}: {wide}, in {low, high}: {narrow}"
    if refusals:
        raise Refused("no crossings", refusals[0])


def faults_of_scan(drawn):
    """`scan` gives what `solve` does."""
    case, name, stops = drawn.case, drawn.name, stops_along(drawn, "scan")
    table = ask(dmft.scan, case.at(**{name: stops}))
    for index in drawn.random("rows").sample(range(STOPS), 3):
        point, row = ask(dmft.solve, case.at(**{name: stops[index]})), table.isel({name: index})
        if wrong := [
            f"{field} {row[field].item()}, not {getattr(point, field)}"
            for field in ("phase", "multiplicity", "fluctuating", *NUMBERS)
            if (differ if field in NUMBERS else np.not_equal)(row[field].item(), getattr(point, field))
        ]:
            yield "scan differs from solve", f"{name}={stops[index]} of {stops}: {'; '.join(wrong)}"


def faults_of_diagram(drawn):
    """A diagram's regions hold the phases that `solve` gives."""
    source, names = drawn.random("diagram"), {drawn.name, "mu" if drawn.name == "sigma" else "sigma"}
    window = {name: drawn.ranges[name][:2] for name in sorted(names)}
    diagram = ask(dmft.diagram, drawn.case.at(**window))
    ends = np.array([window[name] for name in diagram.axes])
    for _ in range(DIAGRAM_POINTS):
        place = np.array([round(source.uniform(*each), 4) for each in ends])
        room = shapely.box(*place - EDGE * np.ptp(ends, axis=1), *place + EDGE * np.ptp(ends, axis=1))
        near = {phase for phase, pieces in diagram.phases.items() if shapely.intersects(pieces, room).any()}
        where = dict(zip(diagram.axes, place.tolist(), strict=True))
        point = ask(dmft.solve, drawn.case.at(**where))
        if point.phase not in near:
            yield "diagram differs from solve", f"{window} at {where}: {sorted(near)}, not {point.phase}"
        hatched = shapely.union_all(diagram.multistable)
        if hatched.contains(room) if point.multiplicity < 2 else not hatched.intersects(room):
            yield "wrong hatching", f"{window} at {where}: {point.multiplicity} stable states"


def faults_of_splitting(drawn):
    """Two identical groups have the stable states of one population."""
    case = drawn.case
    split = Case(case.keys | {"groups": {"few": {"size": 1}, "many": {"size": 2}}}, case.values)
    whole, parts = solved(case), solved(split)
    if (whole.stable, whole.multiplicity) != (parts.stable, parts.multiplicity) or (
        whole.stable and whole.phase != parts.phase
    ):
        yield "phase depends on the splitting", f"{whole!r}, but {parts!r}"
    elif whole.stable:
        expected = [whole.quantities[name] for name in NUMBERS]
        for suffix in ("", "_few", "_many"):
            if differ([parts.quantities[name + suffix] for name in NUMBERS], expected):
                yield "state depends on the splitting", f"{whole!r}, but {parts!r}"


@dataclass(frozen=True)
class Units:
    """How many new units an old one is. With `named`, the model has the size of x as a parameter."""

    x: float
    t: float
    scales_input: bool
    scales_output: bool
    named: bool

    @classmethod
    def of(cls, template):
        """Draw one change for each template, since each is a new derivation."""
        source = random.Random(template)
        # The input and the output have the unit of x, or neither has, or the couplings have a unit.
        way = source.choice([(True, True), (False, False), (False, True)])
        x, t = source.choice([1e-6, 3e-4, 2e3, 1e7]), source.choice([1e-3, 1, 86400])
        return cls(x, t, *way, source.random() < 0.5)

    def factor(self, name):
        """Return the factor by which a parameter or a result changes."""
        of_input, of_output = self.x**self.scales_input, self.x**self.scales_output
        factors = {"m": self.x, "variance": self.x**2, "q": of_output**2, "chi": of_output / of_input}
        return (factors | dict.fromkeys(["mu", "sigma"], of_input / of_output)).get(name, 1)

    def rewritten(self, case):
        keys, unit = dict(case.keys), "X" if self.named else repr(self.x)
        of_input, of_output = (unit if scales else "1" for scales in (self.scales_input, self.scales_output))

        def converted(text):
            text = re.sub(r"\b(x|m)\b", rf"(\1/{unit})", text)
            return re.sub(r"\binput\b", f"(input/{of_input})", text)

        rate = keys.pop("rate", None) or f"({keys.pop('mobility')})*({keys.pop('field')} + input)"
        keys["rate"] = f"{unit}*({converted(rate)})/{self.t}"
        keys["output"] = f"{of_output}*({converted(keys['output'])})"
        for key, size in (("lower", unit), ("upper", unit), ("bias", of_input)):
            if "inf" not in keys.get(key, "inf"):
                keys[key] = f"{size}*({keys[key]})"
        values = {name: self.converted(name, value) for name, value in case.values.items()}
        return Case(keys, values | ({"X": self.x} if self.named else {}))

    def converted(self, name, value):
        return float(f"{value * self.factor(name):.15g}")


def faults_of_units(drawn):
    """Other units of x and t change no state and no crossing."""
    units, case, name = Units.of(drawn.template), drawn.case, drawn.name
    other = units.rewritten(case)
    before, after = solved(case), solved(other)
    if (before.phase, before.multiplicity) != (after.phase, after.multiplicity):
        yield "phase depends on the units", f"{before!r}, but {after!r} for {reproduction(other)}"
    old, new = ask(dmft.solutions, case), ask(dmft.solutions, other)
    rows = [[*(getattr(each, field) for field in NUMBERS), each.stable] for each in old]
    back = [[*(getattr(each, field) / units.factor(field) for field in NUMBERS), each.stable] for each in new]
    if len(old) != len(new) or any(all(differ(row, each) for each in back) for row in rows):
        listed = ("; ".join(map(brief, each)) for each in (old, new))
        yield "solutions depend on the units", "{}, but {} for {}".format(*listed, reproduction(other))
    refusals = []
    plain = crossings(case, name, *drawn.ends, refusals)
    scaled = crossings(other, name, *(units.converted(name, end) for end in drawn.ends), refusals)
    scaled = {boundary: [value / units.factor(name) for value in each] for boundary, each in scaled.items()}
    for boundary, (a, b) in unmatched(plain, scaled, *drawn.ends).items():
        yield (
            f"{boundary} depends on the units",
            f"{name} in {drawn.ends}: {a}, but {b} for {reproduction(other)}",
        )
    if refusals:
        raise Refused("no crossings", refusals[0])
