"""The public entry to the comparison with simulation."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from dmft._core.edge import public
from dmft._core.errors import InputError
from dmft._core.parameters import Fixed, read_count, read_seed
from dmft._model.model import BUILT_IN, Model, ModelLike, resolve
from dmft._model.values import read_parameters
from sim._populations.draws import read_choice
from verification._verify.cases import CHECKS, FEWEST_TRIALS, LEVELS, SMALLEST_SIZE
from verification._verify.laboratory import Laboratory, read_workers
from verification._verify.result import Verification
from verification._verify.strata import Stratum, strata
from verification._verify.subject import Point, Subject
from verification._verify.suite import FALSE_ALARM, Suite
from verification._verify.survey import survey
from verification._verify.theory import Theory

MAX_SIZE, MAX_TRIALS = 50_000, 100_000


@public
def verify(
    level: str = "quick",
    seed: int | None = None,
    *,
    model: ModelLike = "opinion",
    parameters: Mapping[str, Any] | None = None,
    workers: int | None = None,
    client: Any = None,
    check: str | None = None,
    mu: Any = None,
    sigma: Any = None,
    gamma: Any = None,
    n: int | None = None,
    trials: int | None = None,
) -> Verification:
    """Compare the theory with simulation, in every phase and on both sides of every boundary.

    Parameters
    ----------
    level
        "quick", or "full" for three times the cases with larger populations.
    seed
        Draws the cases and the populations. Without one, the seed drawn is in the result.
    model, parameters
        A built-in's name, a file or a `dmft.Model`, and a number for each of its own parameters.
    workers
        The number of threads. The result does not depend on it.
    client
        A Dask client or the address of a scheduler, to simulate on instead.
    check
        Make only this check: "state", "response", "fate", "consensus", "instability", "oscillation", "half",
        "majority", "mirror", "uniform", "binary", "mobility", "dynamics", "moderates" or "late".
    mu, sigma, gamma
        Compare at this point, instead of at drawn ones.
    n, trials
        The size and the number of the large populations in each case, instead of the level's.

    Returns
    -------
    Verification
        A disagreement raises nothing: see its `passed`, `failures` and `smallest`, or print it. Without
        `check`, a run that could not compare the theory's phases is no pass: `inconclusive` says why.

    Examples
    --------
    >>> verify(check="state", mu=0.6, sigma=0.6, gamma=0.5, seed=1).passed
    True
    """
    suite = prepare(level, seed, model, parameters, workers, client, check, (mu, sigma, gamma), n, trials)
    return conclude(suite, suite.laboratory.guide, level)


def prepare(
    level: str,
    seed: int | None,
    model: ModelLike = "opinion",
    parameters: Mapping[str, Any] | None = None,
    workers: int | None = None,
    client: Any = None,
    check: str | None = None,
    point: tuple[Any, Any, Any] = (None, None, None),
    n: int | None = None,
    trials: int | None = None,
) -> Suite:
    """Check the inputs, and lay out the suite that they ask for. Nothing is simulated yet."""
    effort = LEVELS[read_choice(level, "level", tuple(LEVELS))]
    if n is not None:
        effort = replace(effort, n=read_count(n, "n", SMALLEST_SIZE, MAX_SIZE))
    if trials is not None:
        effort = replace(effort, trials=read_count(trials, "trials", FEWEST_TRIALS, MAX_TRIALS))
    if check is not None:
        read_choice(check, "check", tuple(CHECKS))
    workers = read_workers(workers, client)
    seed, definition = read_seed(seed), resolve(model)
    chosen = any(value is not None for value in point)
    mu, sigma, gamma = point if chosen else (0, 0, 0)
    read = read_parameters(definition, mu, sigma, gamma, parameters, allow=(Fixed,))
    guide = Theory(Subject(definition, {name: read[name].value for name in definition.parameters}))
    if chosen:
        found = [_at_point(guide, Point(*(float(read[name].value) for name in Point._fields)), check)]
    else:
        found = _only(strata(survey(guide.subject)), check)
    laboratory = Laboratory(guide, seed, workers, client)
    return Suite(
        guide.subject, _source(model), found, effort, seed, laboratory, None if check else _gap(guide, found)
    )


def conclude(suite: Suite, theory: Theory, level: str) -> Verification:
    """Judge `theory` by a suite, and shrink the worst failure."""
    outcomes = suite.judge(theory)
    return Verification(
        level=level,
        seed=suite.seed,
        model=suite.subject.model,
        parameters=suite.subject.parameters,
        false_alarm=FALSE_ALARM,
        outcomes=tuple(outcomes),
        unchecked=tuple(stratum.title for stratum in suite.strata if not stratum.candidates),
        smallest=None if all(each.passed for each in outcomes) else suite.shrink(theory, outcomes),
        inconclusive=suite.gap,
    )


def _gap(theory: Theory, found: list[Stratum]) -> str | None:
    """Say why these strata leave the theory's phases uncompared, if they do. Transients show no phase."""
    required = [stratum for stratum in found if stratum.required]
    unknown = f"phase {theory.subject.model.phases['undetermined']}"
    if not required or any(stratum.title == unknown for stratum in required):
        # The points of that phase serve only for transients.
        transients = [stratum for stratum in found if stratum.title.endswith(unknown) and stratum.candidates]
        point = next(point for stratum in transients or found for point in stratum.candidates)
        where = " in most of its map" if required else ""
        return " ".join([f"The theory gave no phase to compare{where}.", *theory.remarks(point)])
    if missed := [stratum.title for stratum in required if not stratum.candidates]:
        return (
            f"No point is clear enough of other phases to compare {' or '.join(missed)}. "
            "Choose one with mu, sigma and gamma, and a larger n."
        )
    return None


def _at_point(theory: Theory, point: Point, check: str | None) -> Stratum:
    suits = {"state": bool(theory.states(point)), "fate": not theory.is_undetermined(point), "dynamics": True}
    if check == "fate" and not suits[check]:
        raise InputError("The theory does not tell what happens at this point. Use the check 'dynamics'.")
    checks = [check] if check else [name for name in suits if suits[name]]
    for name in checks:
        CHECKS[name](theory, point)  # refuses a check that does not suit the point
    return Stratum("chosen point", {point: tuple((name, point) for name in checks)}, suits["fate"])


def _only(found: list[Stratum], check: str | None) -> list[Stratum]:
    """Keep the tasks of one check, or all. A suite with no case is refused, since it could not fail."""
    if check is not None:
        narrowed = (
            Stratum(
                stratum.title,
                {
                    point: kept
                    for point, tasks in stratum.candidates.items()
                    if (kept := tuple(task for task in tasks if task[0] == check))
                },
            )
            for stratum in found
        )
        found = [stratum for stratum in narrowed if stratum.candidates]
    if not any(stratum.candidates for stratum in found):
        what = f"the check {check!r}" if check else "any check"
        raise InputError(f"This model has no point that suits {what}. Choose one with mu, sigma and gamma.")
    return found


def _source(model: ModelLike) -> str | None:
    if not isinstance(model, Model):
        return os.fspath(model)
    return model.name if model.name in BUILT_IN and resolve(model.name) == model else None
