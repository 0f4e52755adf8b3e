"""A set of cases, judged together at one false-alarm rate."""

import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from dmft._core.numbers import as_text
from dmft._core.progress import progress
from verification._verify import search
from verification._verify.cases import FEWEST_TRIALS, SMALLEST_SIZE, Case, Level
from verification._verify.laboratory import Laboratory, derived_seed
from verification._verify.result import Outcome
from verification._verify.statistics import Claim
from verification._verify.strata import Stratum
from verification._verify.subject import Point, Subject
from verification._verify.theory import Theory

FALSE_ALARM = 1e-3

_MOST_SHRINKING_POINTS = 10


@dataclass(frozen=True)
class Suite:
    """The cases that one seed draws from the strata. Their simulations serve any theory of the subject.

    `source` is the model as a command line names it, or None if it exists only in Python. `gap` says
    which of the theory's phases these cases cannot compare, if that keeps them from a pass.
    """

    subject: Subject
    source: str | None
    strata: Sequence[Stratum]
    level: Level
    seed: int
    laboratory: Laboratory
    gap: str | None = None

    def cases(self) -> dict[Case, Stratum]:
        """Draw the cases. One that two strata share is run once."""
        drawn: dict[Case, Stratum] = {}
        for stratum in self.strata:
            if stratum.candidates:
                for point in search.draw(stratum.candidates, self.level.draws, self._seed(stratum)):
                    for case in self._cases_at(stratum, point):
                        drawn.setdefault(case, stratum)
        return drawn

    def judge(self, theory: Theory) -> list[Outcome]:
        """Compare `theory` with the simulations, sharing the false-alarm rate equally among all claims."""
        cases = self.cases()
        self.laboratory.run(cases)
        claims = {}
        with progress(len(cases), "comparing") as bar:
            for case in cases:
                claims[case] = self._claims(theory, case)
                bar.update(1)
        risk = FALSE_ALARM / sum(map(len, claims.values()))
        return [self._outcome(stratum, case, claims[case], risk) for case, stratum in cases.items()]

    def shrink(self, theory: Theory, outcomes: Sequence[Outcome]) -> Outcome:
        """Return a failure like the worst one, at rounder parameters and with fewer, smaller populations."""
        risk = FALSE_ALARM / sum(len(outcome.comparisons) for outcome in outcomes)
        worst = max(outcomes, key=lambda outcome: abs(outcome.worst.deviation))
        stratum = next(each for each in self.strata if each.title == worst.stratum)

        def failure(case: Case) -> Outcome | None:
            outcome = self._outcome(stratum, case, self._claims(theory, case), risk)
            return None if outcome.passed else outcome

        tried: dict[Point, Outcome | None] = {}

        def fails(point: Point) -> bool:
            if point not in tried and len(tried) < _MOST_SHRINKING_POINTS:
                alike = (case for case in self._cases_at(stratum, point) if case.check == worst.case.check)
                tried[point] = next(filter(None, map(failure, alike)), None)
            return tried.get(point) is not None

        simplest = search.shrink(stratum.candidates, fails, self.level.draws, self._seed(stratum))
        smallest = (simplest and tried[simplest]) or worst
        while smaller := next(filter(None, map(failure, _cheaper(smallest.case))), None):
            smallest = smaller
        return smallest

    def _seed(self, stratum: Stratum) -> int:
        return derived_seed(self.seed, stratum.title)

    def _cases_at(self, stratum: Stratum, point: Point) -> list[Case]:
        return [Case(*task, self.level.n, self.level.trials) for task in stratum.candidates[point]]

    def _claims(self, theory: Theory, case: Case) -> list[Claim]:
        evidences = self.laboratory[case]
        return [claim for experiment, evidence in evidences for claim in experiment.claims(theory, evidence)]

    def _outcome(self, stratum: Stratum, case: Case, claims: Sequence[Claim], risk: float) -> Outcome:
        return Outcome(
            stratum.title, case, tuple(claim.compare(risk) for claim in claims), self._command(case)
        )

    def _command(self, case: Case) -> str:
        """Return what repeats the same simulations. Alone their intervals are narrower: a failure stays."""
        options = {"check": case.check, **case.point._asdict(), "n": case.n, "trials": case.trials}
        options["seed"] = self.seed
        defaults = self.subject.model.parameters
        own = {
            name: as_text(value) for name, value in self.subject.parameters.items() if value != defaults[name]
        }
        if self.source is None:
            options |= {"model": self.subject.model} | ({"parameters": own} if own else {})
            return f"verification.verify({', '.join(f'{name}={value!r}' for name, value in options.items())})"
        words = ["dmft", "verify"] + ["--model", self.source] * (self.source != "opinion")
        words += [word for name, value in own.items() for word in ("--set", f"{name}={value}")]
        return shlex.join(
            words + [word for name, value in options.items() for word in (f"--{name}", str(value))]
        )


def _cheaper(case: Case) -> Iterator[Case]:
    if case.n > SMALLEST_SIZE:
        yield replace(case, n=max(case.n // 2, SMALLEST_SIZE))
    if case.trials > FEWEST_TRIALS:
        yield replace(case, trials=max(case.trials // 2, FEWEST_TRIALS))
