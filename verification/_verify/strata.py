"""The strata from which cases are drawn: each phase, each boundary, and each thing that should not matter."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import binary_erosion

from verification._verify.subject import Point
from verification._verify.survey import MU, SIGMA, Index, Mask, Survey
from verification._verify.transitions import APPROACH

Task = tuple[str, Point]

_STEPS_ASIDE = 2
_FEWEST_MODERATES, _LEAST_DISORDER = 0.15, 0.25
# Outside the clipped family a population settles slowly past this σ(1 - Γ)/k, or this |μ|/k.
_MOST_SPIN, _MOST_COMPETITION = 1.3, 2
# A phase with no clear point is followed in time if it fills this share of the lattice.
_LEAST_EXTENT = 0.01
# A run cannot pass if a phase that fills the first share is not compared, or if the second is undetermined.
_MOST_UNCOMPARED, _MOST_UNDETERMINED = 0.1, 0.5
# The late φ is compared this many steps of the lattice inside a phase that it names, and up to twice as far.
_LATE_ROOM = 2
# Reciprocity must matter this much in a state, Γ(σχ)²/φ, for χ to be a sharp test of σ and Γ.
_LEAST_REACTION = 0.28
# The stability sum must be this large for its check to say much about where it reaches 1.
_LEAST_GAIN = 0.2
# Past this value of σ(1 + Γ)/k, the edge of the spectrum catches up with the outlier that ends consensus.
_LARGEST_EDGE = 0.8
# The late state is checked within this distance of these μ and σ, in units of k.
_AGEING, _AGEING_ROOM = (-0.6, 2.7), 0.2
# The line at which each family of states with no output ends.
_LINES = {"consensus": "consensus", "extinct": "extinction", "silent": "threshold"}


@dataclass(frozen=True)
class Stratum:
    """A part of the parameter space. Each candidate is a point, with the checks to make at it and near it.

    A run passes only if it compared every stratum that is `required`. That of `undetermined` cannot be.
    """

    title: str
    candidates: dict[Point, tuple[Task, ...]]
    required: bool = False


def strata(survey: Survey) -> list[Stratum]:
    """Return a stratum for all that the survey shows. One that has no clear point has no candidates."""
    return [
        *_phases(survey),
        *_boundaries(survey),
        *_oscillation(survey),
        *_approach(survey),
        *_extremes(survey),
        *_invariances(survey),
        *_ageing(survey),
    ]


def _phases(survey: Survey) -> Iterator[Stratum]:
    subject, stable = survey.subject, survey["stable"]
    # Past the instability a population takes long to show that it grows, so that gets a case of its own.
    is_late = (survey.family == "unbounded") & ~stable.any(axis=MU)
    for phase in dict.fromkeys(subject.model.phases.values()):
        inside = survey["phase"] == phase
        is_wide = inside.mean() >= _LEAST_EXTENT
        # A rough scan leaves a stray point undetermined here and there.
        if is_wide or (inside & (survey.family != "undetermined")).any():
            preferences = (
                ~is_late,
                ~_coexisting(survey),
                _informative(survey),
                _quick(survey) | ~stable & _mild(survey),
            )
            mask = _narrowed(inside & survey.clear, *preferences)
            checks = ("state" if stable[inside].any() else "fate", "dynamics")
            if phase in subject.divided_phases and (edge := _beside_edge(survey, inside)).any():
                if mask.any():
                    yield _at_points(survey, f"moderates in phase {phase}", edge, "moderates")
                else:  # a strip beside the instability, in which too many small populations come to rest
                    mask, checks = edge, ("moderates", "dynamics")
            is_known = (survey.family[inside] != "undetermined").any()
            is_required = inside.mean() >= (_MOST_UNCOMPARED if is_known else _MOST_UNDETERMINED)
            yield replace(_at_points(survey, f"phase {phase}", mask, *checks), required=bool(is_required))
            if is_wide and not mask.any():
                # The solution in time needs no room, and holds even where nothing is known of the end.
                mask = _narrowed(inside, *preferences)
                yield _at_points(survey, f"transients in phase {phase}", mask, "dynamics")
    if (mask := is_late & survey.clear).any():
        yield _at_points(survey, "growth past the instability", _narrowed(mask, _mild(survey)), "fate")
    if (coexisting := _coexisting(survey)).any():
        mask = _narrowed(coexisting & survey.clear, _quick(survey))
        yield _at_points(survey, "fluctuations beside a stable state", mask, "state", "fate")
    if (several := survey["multiplicity"] > 1).any():
        mask = _narrowed(several & survey.clear, _informative(survey), _quick(survey))
        yield _at_points(survey, "several stable states", mask, "state", "fate")
    if (strong := survey.clear & ~coexisting & (survey["gamma"] * _gain(survey) >= _LEAST_REACTION)).any():
        # χ is sharpest in consensus, far from the instability, and at a small mu, which sets its bias.
        sharpest = survey.family == "consensus", survey["gamma"] == 1, abs(survey["mu"]) <= subject.slope
        yield _at_points(survey, "strong reciprocity", _narrowed(strong, *sharpest), "response")
    if subject.closed:
        point = Point(float(f"{0.3 * subject.slope:.3g}"), float(f"{2 * subject.slope:.3g}"), 0.5)
        yield Stratum("strong disorder", {point: (("dynamics", point),)})


def _beside_edge(survey: Survey, inside: Mask) -> Mask:
    """Return points a little inside an unstable phase, best where a population in ln t stays symmetric."""
    block = np.ones((3, 3, 1), bool)
    near, far = (
        binary_erosion(inside, block, steps, border_value=1) for steps in (_LATE_ROOM, 2 * _LATE_ROOM)
    )
    mask = near & ~far & (survey["gamma"] >= 0) & (survey["gamma"] <= 0.5)
    return _narrowed(mask, survey["gamma"] == 0, survey["mu"] <= _AGEING[0] * survey.subject.slope)


def _oscillation(survey: Survey) -> Iterator[Stratum]:
    candidates: dict[Point, tuple[Task, ...]] = {}
    for before, after in survey.swings:
        step = after[MU] - before[MU]
        resting, swinging = survey.first_clear(before, MU, -step), survey.first_clear(after, MU, step)
        if resting and swinging:
            tasks = ("state", resting), ("fate", resting), ("fate", swinging), ("oscillation", before)
            candidates[survey.point(before)] = tuple((check, survey.point(place)) for check, place in tasks)
    if survey.swings:
        yield Stratum("oscillation line", candidates)


def _extremes(survey: Survey) -> Iterator[Stratum]:
    """Take the strongest couplings that the theory calls stable, where an overlooked oscillation shows."""
    if survey.subject.symbolic.clipped:
        return
    stable = _narrowed(survey.clear & survey["stable"], ~_coexisting(survey), _informative(survey))
    strengths = {
        "cooperation": survey["mu"],
        "competition": -survey["mu"],
        "reciprocal disorder": survey["sigma"] * survey["gamma"],
    }
    for name, strength in strengths.items() if stable.any() else ():
        mask = stable & (strength == strength[stable].max())
        mask = _narrowed(mask, survey["sigma"] == survey["sigma"][mask].min(), _quick(survey))
        yield _at_points(survey, f"strongest stable {name}", mask, "fate")


def _approach(survey: Survey) -> Iterator[Stratum]:
    """Take the last clear points before a spread-out state of the general family loses its stability."""
    if survey.subject.symbolic.clipped:
        return
    last, stable = np.zeros_like(survey.clear), survey["stable"]
    for before, after in _neighbours(survey.kind, SIGMA):
        is_line = stable[before] and survey.family[after] == "unstable"
        if is_line and (place := survey.first_clear(before, SIGMA, -1)):
            last[place] = True
    if (last := last & (survey["q"] > 0) & ~_coexisting(survey)).any():
        mask = _narrowed(last, _gain(survey) >= _LEAST_GAIN, _quick(survey))
        yield _at_points(survey, "approach to the instability", mask, "instability")


def _invariances(survey: Survey) -> Iterator[Stratum]:
    stable = survey.clear & survey["stable"] & ~_coexisting(survey)
    single = survey["multiplicity"] == 1
    mask = _narrowed(stable, survey.family == "ordered", _informative(survey), single, _quick(survey))
    if survey.subject.symbolic.mirrored:
        yield _at_points(survey, "mirror symmetry", mask, "mirror")
    yield _at_points(survey, "uniform couplings", mask, "uniform")
    yield _at_points(survey, "binary couplings", mask, "binary")
    yield _at_points(survey, "another mobility", mask, "mobility")


def _ageing(survey: Survey) -> Iterator[Stratum]:
    """Take a point deep in the symmetric unstable phase. Elsewhere small populations come to rest."""
    subject = survey.subject
    if subject.symbolic.clipped and subject.symbolic.mirrored:
        places = (survey[name] / subject.slope for name in ("mu", "sigma"))
        near = np.hypot(*(place - aim for place, aim in zip(places, _AGEING, strict=True))) < _AGEING_ROOM
        if (mask := near & survey.clear & (survey.family == "unstable") & (survey["gamma"] == 0)).any():
            yield _at_points(survey, "the late state", mask, "late")


def _boundaries(survey: Survey) -> Iterator[Stratum]:
    found: dict[str, dict[Index, tuple[Task, ...]]] = {}
    for title, index, tasks in (*_singular_crossings(survey), *_share_crossings(survey)):
        candidates = found.setdefault(title, {})
        if tasks:
            candidates[index] = tasks
    preferences = survey["sigma"] >= _LEAST_DISORDER * survey.subject.slope, _quick(survey)
    for title, candidates in sorted(found.items()):
        for preferred in preferences:
            candidates = {
                index: tasks for index, tasks in candidates.items() if preferred[index]
            } or candidates
        yield Stratum(title, {survey.point(index): tasks for index, tasks in candidates.items()})


def _singular_crossings(survey: Survey) -> Iterator[tuple[str, Index, tuple[Task, ...]]]:
    """Yield each change of kind between neighbours, with its tasks if both sides have a clear point."""
    m, phi, multiplicity = survey["m"], survey["phi"], survey["multiplicity"]
    for axis in (MU, SIGMA):
        for before, after in _neighbours(survey.kind, axis):
            families = (survey.family[before], survey.family[after])
            is_same = families[0] == families[1] and multiplicity[before] == multiplicity[after]
            if is_same or (boundary := _boundary(families, axis)) is None:
                continue
            title = f"{boundary} line" + (f" of the {families[0]} state" if boundary == "instability" else "")
            first, second = survey.first_clear(before, axis, -1), survey.first_clear(after, axis, 1)
            if first is None or second is None:
                yield title, before, ()
                continue
            tasks: list[Task] = []
            for side in (first, second):
                if multiplicity[side]:
                    tasks.append(("state", survey.point(side)))
                if not multiplicity[side] or boundary in ("instability", "fold"):
                    tasks.append(("fate", survey.point(side)))
            point = survey.point(before)
            if boundary == "consensus":
                usable = point.sigma * (1 + point.gamma) <= _LARGEST_EDGE * survey.subject.slope
                tasks = [*tasks, (boundary, point)] if usable else []
            elif boundary == "instability":
                if survey.subject.symbolic.clipped:
                    usable = multiplicity[before] == 1 and _edge_leads(survey, before, m, phi)
                    tasks = [*tasks, (boundary, point)] if usable else []
                elif families[0] == "consensus":
                    # With no feedback of the mean, no outlier is ahead of the edge of the spectrum.
                    pull = point.mu + survey.subject.lone(m[before]).feedback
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


def _edge_leads(survey: Survey, index: Index, m: np.ndarray, phi: np.ndarray) -> bool:
    """Tell whether the margin can be followed down in sigma from `index`, with no outlier ahead."""
    subject = survey.subject
    _, sigma, gamma = survey.point(index)
    if sigma * (1 + gamma) * np.sqrt(phi[index]) < (1 + APPROACH[1]) * subject.slope:
        return False  # the state ends in a fold, before its spectrum reaches zero
    for place in survey.walk(index, SIGMA, -1):
        mu, sigma, gamma = survey.point(place)
        if sigma * (1 + gamma) * np.sqrt(phi[place]) <= (1 + APPROACH[0]) * subject.slope:
            outlier = (mu + subject.lone(m[place]).feedback) * np.sqrt(phi[place]) / sigma
            # An outlier leaves the spectrum once the feedback of the mean passes its radius.
            return bool(survey.clear[place] and phi[place] >= _FEWEST_MODERATES and outlier <= 1)
    return False


def _share_crossings(survey: Survey) -> Iterator[tuple[str, Index, tuple[Task, ...]]]:
    """Yield each place where a share passes a half, with its tasks if it and both sides are clear."""
    if not survey.subject.closed:
        return
    stable = survey["stable"]
    shares = {"half": survey["phi"], "majority": np.maximum(survey["phi0"], survey["phi1"])}
    for boundary, share in shares.items():
        for before, after in _neighbours(share > 0.5, MU):
            if stable[before] and survey.kind[before] == survey.kind[after]:
                sides = [
                    list(survey.walk(index, MU, step))[:_STEPS_ASIDE][-1]
                    for index, step in ((before, -1), (after, 1))
                ]
                tasks = (*(("state", survey.point(side)) for side in sides), (boundary, survey.point(before)))
                usable = all(survey.clear[index] for index in (before, *sides))
                yield f"{boundary} line", before, tasks if usable else ()


def _neighbours(values: np.ndarray, axis: int) -> Iterator[tuple[Index, Index]]:
    """Yield the pairs of neighbours along an axis whose values differ."""
    for i, j, k in np.argwhere(np.diff(values, axis=axis)).tolist():
        yield (i, j, k), (i + (axis == MU), j + (axis == SIGMA), k)


def _coexisting(survey: Survey) -> Mask:
    """Return where a state that never rests can persist beside a stable one."""
    return survey["stable"] & survey["fluctuating"]


def _informative(survey: Survey) -> Mask:
    """Return where disorder matters and enough of the population is moderate to show it."""
    return (survey["sigma"] >= _LEAST_DISORDER * survey.subject.slope) & ~(survey["phi"] < _FEWEST_MODERATES)


def _gain(survey: Survey) -> np.ndarray:
    """Return (σχ)²/φ, which is the stability sum if all moderates respond alike, and else less."""
    with np.errstate(all="ignore"):
        return (survey["sigma"] * survey["chi"]) ** 2 / survey["phi"]


def _mild(survey: Survey) -> Mask:
    """Return where the mean coupling leaves enough individuals far from a bound for a quick run."""
    return (abs(survey["mu"]) <= _MOST_COMPETITION * survey.subject.slope) | survey.subject.symbolic.clipped


def _quick(survey: Survey) -> Mask:
    """Return where a stable population settles quickly."""
    spin = survey["sigma"] * (1 - survey["gamma"]) / survey.subject.slope
    return _mild(survey) & (spin <= _MOST_SPIN) | survey.subject.symbolic.clipped


def _narrowed(mask: Mask, *preferences: Mask) -> Mask:
    """Apply each preference in turn, unless it would leave nothing."""
    for preference in preferences:
        if (mask & preference).any():
            mask = mask & preference
    return mask


def _at_points(survey: Survey, title: str, mask: Mask, *checks: str) -> Stratum:
    axes = [survey[name][mask].tolist() for name in Point._fields]
    points = map(Point, *axes)
    return Stratum(title, {point: tuple((check, point) for check in checks) for point in points})
