"""The regions from which cases are drawn: each phase and boundary, and each thing that should not matter."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import binary_erosion

from verification._verify.phase_map import MU, SIGMA, Index, Mask, PhaseMap
from verification._verify.stationary import ignores_speeds
from verification._verify.system import CouplingPoint
from verification._verify.transitions import APPROACH

Task = tuple[str, CouplingPoint]

_STEPS_ASIDE = 2
_FEWEST_MODERATES, _LEAST_DISORDER = 0.15, 0.25
# With a nonlinear force a population settles slowly past this σ(1 - Γ)/k, or this |μ|/k.
_MOST_ANTISYMMETRY, _MOST_COMPETITION = 1.3, 2
# A phase with no clear point is followed in time if it fills this share of the lattice.
_LEAST_EXTENT = 0.01
# A run cannot pass if a phase is not compared that fills this share of the layers which the theory tells.
_MOST_UNCOMPARED = 0.1
# The late φ is compared this many steps of the lattice inside a phase that it names, and up to twice as far.
_LATE_ROOM = 2
# Reciprocity must matter this much in a state, Γ(σχ)²/φ, for χ to be a sharp test of σ and Γ.
_LEAST_REACTION = 0.28
# The stability sum must be this large for its check to say much about where it reaches 1.
_LEAST_STABILITY_SUM = 0.2
# Past this value of σ(1 + Γ)/k, the edge of the spectrum catches up with the outlier that ends consensus.
_LARGEST_EDGE = 0.8
# The late state is checked within this distance of these μ and σ, in units of k.
_AGEING, _AGEING_ROOM = (-0.6, 2.7), 0.2
# The line at which each family of states with no output ends.
_LINES = {"consensus": "consensus", "extinct": "extinction", "silent": "threshold"}


@dataclass(frozen=True)
class ParameterRegion:
    """A part of the parameter space. Each candidate is a point, with the checks to make at it and near it.

    A run passes only if it compared every region that is `required`. That of `undetermined` cannot be.
    """

    title: str
    candidates: dict[CouplingPoint, tuple[Task, ...]]
    required: bool = False

    def only(self, check: str) -> "ParameterRegion":
        """Return the candidates that have tasks of this check, with those tasks alone."""
        candidates = {}
        for point, tasks in self.candidates.items():
            if kept := tuple(task for task in tasks if task[0] == check):
                candidates[point] = kept
        return ParameterRegion(self.title, candidates)


def regions(phases: PhaseMap) -> list[ParameterRegion]:
    """Return a region for all that the map shows. One that has no clear point has no candidates."""
    return [
        *_phases(phases),
        *_boundaries(phases),
        *_oscillation(phases),
        *_approach(phases),
        *_extremes(phases),
        *_invariances(phases),
        *_ageing(phases),
    ]


def _phases(phases: PhaseMap) -> Iterator[ParameterRegion]:
    system, stable, is_told = phases.system, phases["stable"], phases.is_told
    # Past the instability a population takes long to show that it grows, so that gets a case of its own.
    is_late = (phases.family == "unbounded") & ~stable.any(axis=MU)
    for phase in dict.fromkeys(system.model.phases.values()):
        inside = phases["phase"] == phase
        is_wide = inside.mean() >= _LEAST_EXTENT
        # A rough scan leaves a stray point undetermined here and there.
        if is_wide or (inside & (phases.family != "undetermined")).any():
            preferences = (
                ~is_late,
                ~_coexisting(phases),
                _informative(phases),
                _quick(phases) | ~stable & _mild(phases),
            )
            mask = _narrowed(inside & phases.clear, *preferences)
            checks = ("state" if stable[inside].any() else "fate", "dynamics")
            if phase in system.divided_phases and (edge := _beside_edge(phases, inside)).any():
                if mask.any():
                    yield _at_points(phases, f"moderates in phase {phase}", edge, "moderates")
                else:  # a strip beside the instability, in which too many small populations come to rest
                    mask, checks = edge, ("moderates", "dynamics")
            if (phases.family[inside] != "undetermined").any():
                is_required = is_told.any() and inside[..., is_told].mean() >= _MOST_UNCOMPARED
            else:
                is_required = not is_told.any()
            yield replace(_at_points(phases, f"phase {phase}", mask, *checks), required=bool(is_required))
            if is_wide and not mask.any():
                # The solution in time needs no room, and holds even where nothing is known of the end.
                mask = _narrowed(inside, *preferences)
                yield _at_points(phases, f"transients in phase {phase}", mask, "dynamics")
    if (mask := is_late & phases.clear).any():
        yield _at_points(phases, "growth past the instability", _narrowed(mask, _mild(phases)), "fate")
    if (coexisting := _coexisting(phases)).any():
        mask = _narrowed(coexisting & phases.clear, _quick(phases))
        yield _at_points(phases, "fluctuations beside a stable state", mask, "state", "fate")
    if (several := phases["multiplicity"] > 1).any():
        mask = _narrowed(several & phases.clear, _informative(phases), _quick(phases))
        yield _at_points(phases, "several stable states", mask, "state", "fate")
    if (
        strong := phases.clear & ~coexisting & (phases["gamma"] * phases.stability_sum >= _LEAST_REACTION)
    ).any():
        # χ is sharpest in consensus, far from the instability, and at a small mu, which sets its bias.
        sharpest = (
            phases.family == "consensus",
            phases["gamma"] == 1,
            abs(phases["mu"]) <= system.slope,
        )
        yield _at_points(phases, "strong reciprocity", _narrowed(strong, *sharpest), "response")
    if system.closed:
        point = CouplingPoint(float(f"{0.3 * system.slope:.3g}"), float(f"{2 * system.slope:.3g}"), 0.5)
        yield ParameterRegion("strong disorder", {point: (("dynamics", point),)})


def _beside_edge(phases: PhaseMap, inside: Mask) -> Mask:
    """Return points a little inside an unstable phase, best where a population in ln t stays symmetric."""
    block = np.ones((3, 3, 1), bool)
    near, far = (
        binary_erosion(inside, block, steps, border_value=1) for steps in (_LATE_ROOM, 2 * _LATE_ROOM)
    )
    mask = near & ~far & (phases["gamma"] >= 0) & (phases["gamma"] <= 0.5)
    return _narrowed(mask, phases["gamma"] == 0, phases["mu"] <= _AGEING[0] * phases.system.slope)


def _oscillation(phases: PhaseMap) -> Iterator[ParameterRegion]:
    candidates: dict[CouplingPoint, tuple[Task, ...]] = {}
    for before, after in phases.onsets:
        step = after[MU] - before[MU]
        resting = phases.first_clear(before, MU, -step)
        oscillating = phases.first_clear(after, MU, step)
        if resting and oscillating:
            tasks = ("state", resting), ("fate", resting), ("fate", oscillating), ("oscillation", before)
            candidates[phases.point(before)] = tuple((check, phases.point(place)) for check, place in tasks)
    if phases.onsets:
        yield ParameterRegion("oscillation line", candidates)


def _extremes(phases: PhaseMap) -> Iterator[ParameterRegion]:
    """Take the strongest couplings that the theory calls stable, where an overlooked oscillation shows."""
    if phases.system.is_linear:
        return
    stable = _narrowed(phases.clear & phases["stable"], ~_coexisting(phases), _informative(phases))
    if not stable.any():
        return
    strengths = {
        "cooperation": phases["mu"],
        "competition": -phases["mu"],
        "reciprocal disorder": phases["sigma"] * phases["gamma"],
    }
    for name, strength in strengths.items():
        mask = stable & (strength == strength[stable].max())
        mask = _narrowed(mask, phases["sigma"] == phases["sigma"][mask].min(), _quick(phases))
        yield _at_points(phases, f"strongest stable {name}", mask, "fate")


def _approach(phases: PhaseMap) -> Iterator[ParameterRegion]:
    """Take the last clear points before a spread-out state of a nonlinear model loses its stability."""
    if phases.system.is_linear:
        return
    last, stable = np.zeros_like(phases.clear), phases["stable"]
    for before, after in _neighbours(phases.kind, SIGMA):
        is_line = stable[before] and phases.family[after] == "unstable"
        if is_line and (place := phases.first_clear(before, SIGMA, -1)):
            last[place] = True
    if (last := last & (phases["q"] > 0) & ~_coexisting(phases)).any():
        mask = _narrowed(last, phases.stability_sum >= _LEAST_STABILITY_SUM, _quick(phases))
        yield _at_points(phases, "approach to the instability", mask, "instability")


def _invariances(phases: PhaseMap) -> Iterator[ParameterRegion]:
    stable = phases.clear & phases["stable"] & ~_coexisting(phases)
    single = phases["multiplicity"] == 1
    mask = _narrowed(stable, phases.family == "ordered", _informative(phases), single, _quick(phases))
    if phases.system.community.mirrored:
        yield _at_points(phases, "mirror symmetry", mask, "mirror")
    yield _at_points(phases, "uniform couplings", mask, "uniform")
    yield _at_points(phases, "binary couplings", mask, "binary")
    if ignores_speeds(phases.system):
        yield _at_points(phases, "another mobility", mask, "mobility")


def _ageing(phases: PhaseMap) -> Iterator[ParameterRegion]:
    """Take a point deep in the symmetric unstable phase. Elsewhere small populations come to rest."""
    system = phases.system
    if system.community.mirrored and system.ages:
        places = (phases[name] / system.slope for name in ("mu", "sigma"))
        near = np.hypot(*(place - aim for place, aim in zip(places, _AGEING, strict=True))) < _AGEING_ROOM
        if (mask := near & phases.clear & (phases.family == "unstable") & (phases["gamma"] == 0)).any():
            yield _at_points(phases, "the late state", mask, "late")


def _boundaries(phases: PhaseMap) -> Iterator[ParameterRegion]:
    found: dict[str, dict[Index, tuple[Task, ...]]] = {}
    for title, index, tasks in (*_singular_crossings(phases), *_share_crossings(phases)):
        candidates = found.setdefault(title, {})
        if tasks:
            candidates[index] = tasks
    preferences = phases["sigma"] >= _LEAST_DISORDER * phases.system.slope, _quick(phases)
    for title, candidates in sorted(found.items()):
        for preferred in preferences:
            kept = {index: tasks for index, tasks in candidates.items() if preferred[index]}
            candidates = kept or candidates
        yield ParameterRegion(title, {phases.point(index): tasks for index, tasks in candidates.items()})


def _singular_crossings(phases: PhaseMap) -> Iterator[tuple[str, Index, tuple[Task, ...]]]:
    """Yield each change of kind between neighbours, with its tasks if both sides have a clear point."""
    m, phi, multiplicity = phases[phases.system.first.key("m")], phases["phi"], phases["multiplicity"]
    for axis in (MU, SIGMA):
        for before, after in _neighbours(phases.kind, axis):
            families = (phases.family[before], phases.family[after])
            is_same = families[0] == families[1] and multiplicity[before] == multiplicity[after]
            if is_same or (boundary := _boundary(families, axis)) is None:
                continue
            title = f"{boundary} line" + (f" of the {families[0]} state" if boundary == "instability" else "")
            first, second = phases.first_clear(before, axis, -1), phases.first_clear(after, axis, 1)
            if first is None or second is None:
                yield title, before, ()
                continue
            tasks: list[Task] = []
            for side in (first, second):
                if multiplicity[side]:
                    tasks.append(("state", phases.point(side)))
                if not multiplicity[side] or boundary in ("instability", "fold"):
                    tasks.append(("fate", phases.point(side)))
            point = phases.point(before)
            if boundary == "consensus":
                usable = point.sigma * (1 + point.gamma) <= _LARGEST_EDGE * phases.system.slope
                tasks = [*tasks, (boundary, point)] if usable else []
            elif boundary == "instability":
                if phases.system.is_linear:
                    usable = multiplicity[before] == 1 and _edge_leads(phases, before, m, phi)
                    tasks = [*tasks, (boundary, point)] if usable else []
                elif families[0] == "consensus" and not phases.system.community.extensions:
                    # With no feedback of the mean, no outlier is ahead of the edge of the spectrum.
                    pull = point.mu + phases.system.first.single_site(m[before]).feedback
                    tasks = [*tasks, (boundary, point)] if -point.sigma <= pull <= 0 else []
            yield title, before, tuple(tasks)


def _boundary(families: tuple[str, str], axis: int) -> str | None:
    """Name the line between two neighbours, if this is the axis along which it is crossed."""
    if "undetermined" in families:
        return None
    unsettled = [family in ("unstable", "unbounded") for family in families]
    if axis == SIGMA:
        return "instability" if not unsettled[0] and families[1] == "unstable" else None
    if any(unsettled):
        return "divergence" if "unbounded" in families and not all(unsettled) else None
    if families[0] == families[1]:
        return "fold"
    return next((line for family, line in _LINES.items() if family in families), "ordering")


def _edge_leads(phases: PhaseMap, index: Index, m: np.ndarray, phi: np.ndarray) -> bool:
    """Tell whether the margin can be followed down in sigma from `index`, with no outlier ahead."""
    system = phases.system
    _, sigma, gamma = phases.point(index)
    if sigma * (1 + gamma) * np.sqrt(phi[index]) < (1 + APPROACH[1]) * system.slope:
        return False  # the state ends in a fold, before its spectrum reaches zero
    for place in phases.walk(index, SIGMA, -1):
        mu, sigma, gamma = phases.point(place)
        if sigma * (1 + gamma) * np.sqrt(phi[place]) <= (1 + APPROACH[0]) * system.slope:
            outlier = (mu + system.first.single_site(m[place]).feedback) * np.sqrt(phi[place]) / sigma
            # An outlier leaves the spectrum once the feedback of the mean passes its radius.
            return bool(phases.clear[place] and phi[place] >= _FEWEST_MODERATES and outlier <= 1)
    return False


def _share_crossings(phases: PhaseMap) -> Iterator[tuple[str, Index, tuple[Task, ...]]]:
    """Yield each place where a share passes a half, with its tasks if it and both sides are clear."""
    if not phases.system.closed:
        return
    stable = phases["stable"]
    shares = {"half": phases["phi"], "majority": np.maximum(phases["phi0"], phases["phi1"])}
    for boundary, share in shares.items():
        for before, after in _neighbours(share > 0.5, MU):
            if stable[before] and phases.kind[before] == phases.kind[after]:
                sides = [
                    list(phases.walk(index, MU, step))[:_STEPS_ASIDE][-1]
                    for index, step in ((before, -1), (after, 1))
                ]
                tasks = (
                    *(("state", phases.point(side)) for side in sides),
                    (boundary, phases.point(before)),
                )
                usable = all(phases.clear[index] for index in (before, *sides))
                yield f"{boundary} line", before, tasks if usable else ()


def _neighbours(values: np.ndarray, axis: int) -> Iterator[tuple[Index, Index]]:
    """Yield the pairs of neighbours along an axis whose values differ."""
    for i, j, k in np.argwhere(np.diff(values, axis=axis)).tolist():
        following = (i + 1, j, k) if axis == MU else (i, j + 1, k)
        yield (i, j, k), following


def _coexisting(phases: PhaseMap) -> Mask:
    """Return where a state that never rests can persist beside a stable one."""
    return phases["stable"] & phases["fluctuating"]


def _informative(phases: PhaseMap) -> Mask:
    """Return where disorder matters and enough of each group is moderate to show it."""
    is_sparse = np.any(
        [phases[group.key("phi")] < _FEWEST_MODERATES for group in phases.system.groups], axis=0
    )
    return (phases["sigma"] >= _LEAST_DISORDER * phases.system.slope) & ~is_sparse


def _mild(phases: PhaseMap) -> Mask:
    """Return where the mean coupling leaves enough individuals far from a bound for a quick run."""
    return (abs(phases["mu"]) <= _MOST_COMPETITION * phases.system.slope) | phases.system.is_linear


def _quick(phases: PhaseMap) -> Mask:
    """Return where a stable population settles quickly."""
    antisymmetry = phases["sigma"] * (1 - phases["gamma"]) / phases.system.slope
    return _mild(phases) & (antisymmetry <= _MOST_ANTISYMMETRY) | phases.system.is_linear


def _narrowed(mask: Mask, *preferences: Mask) -> Mask:
    """Apply each preference in turn, unless it would leave nothing."""
    for preference in preferences:
        if (mask & preference).any():
            mask = mask & preference
    return mask


def _at_points(phases: PhaseMap, title: str, mask: Mask, *checks: str) -> ParameterRegion:
    axes = [phases[name][mask].tolist() for name in CouplingPoint._fields]
    points = map(CouplingPoint, *axes)
    return ParameterRegion(title, {point: tuple((check, point) for check in checks) for point in points})
