"""A set of cases, judged together at one false-alarm rate."""

import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from dmft._core.numbers import as_text
from dmft._core.progress import progress
from verification._verify import search
from verification._verify.cases import FEWEST_TRIALS, SMALLEST_SIZE, Case, VerificationLevel
from verification._verify.coverage import ParameterRegion
from verification._verify.predictions import Predictions
from verification._verify.result import Outcome
from verification._verify.simulations import Simulations, derived_seed
from verification._verify.statistics import StatisticalClaim
from verification._verify.system import CouplingPoint, ModelSystem

FALSE_ALARM = 1e-3

_MOST_SHRINKING_POINTS = 10


@dataclass(frozen=True)
class Suite:
    """The cases that one seed draws from the regions. Their simulations serve any theory of the system.

    `source` is the model as a command line names it, or None if it exists only in Python. `gap` says
    which of the theory's phases these cases cannot compare, if that keeps them from a pass.
    """

    system: ModelSystem
    source: str | None
    regions: Sequence[ParameterRegion]
    level: VerificationLevel
    seed: int
    simulations: Simulations
    gap: str | None = None

    def cases(self) -> dict[Case, ParameterRegion]:
        """Draw the cases. One that two regions share is run once."""
        drawn: dict[Case, ParameterRegion] = {}
        for region in self.regions:
            if region.candidates:
                for point in search.draw(region.candidates, self.level.draws, self._seed(region)):
                    for case in self._cases_at(region, point):
                        drawn.setdefault(case, region)
        return drawn

    def judge(self, theory: Predictions) -> list[Outcome]:
        """Compare `theory` with the simulations, sharing the false-alarm rate equally among all claims."""
        cases = self.cases()
        self.simulations.run(cases)
        claims = {}
        with progress(len(cases), "comparing") as bar:
            for case in cases:
                claims[case] = self._claims(theory, case)
                bar.update(1)
        risk = FALSE_ALARM / sum(map(len, claims.values()))
        return [self._outcome(region, case, claims[case], risk) for case, region in cases.items()]

    def shrink(self, theory: Predictions, outcomes: Sequence[Outcome]) -> Outcome:
        """Return a failure like the worst one, at rounder parameters and with fewer, smaller populations."""
        risk = FALSE_ALARM / sum(len(outcome.comparisons) for outcome in outcomes)
        worst = max(outcomes, key=lambda outcome: abs(outcome.worst.deviation))
        region = next(each for each in self.regions if each.title == worst.stratum)

        def failure(case: Case) -> Outcome | None:
            outcome = self._outcome(region, case, self._claims(theory, case), risk)
            return None if outcome.passed else outcome

        tried: dict[CouplingPoint, Outcome | None] = {}

        def fails(point: CouplingPoint) -> bool:
            if point not in tried and len(tried) < _MOST_SHRINKING_POINTS:
                alike = (case for case in self._cases_at(region, point) if case.check == worst.case.check)
                tried[point] = next(filter(None, map(failure, alike)), None)
            return tried.get(point) is not None

        simplest = search.shrink(region.candidates, fails, self.level.draws, self._seed(region))
        smallest = (simplest and tried[simplest]) or worst
        while smaller := next(filter(None, map(failure, _cheaper(smallest.case))), None):
            smallest = smaller
        return smallest

    def _seed(self, region: ParameterRegion) -> int:
        return derived_seed(self.seed, region.title)

    def _cases_at(self, region: ParameterRegion, point: CouplingPoint) -> list[Case]:
        return [Case(*task, self.level.n, self.level.trials) for task in region.candidates[point]]

    def _claims(self, theory: Predictions, case: Case) -> list[StatisticalClaim]:
        experiments = self.simulations[case]
        return [
            claim for experiment, measured in experiments for claim in experiment.claims(theory, measured)
        ]

    def _outcome(
        self, region: ParameterRegion, case: Case, claims: Sequence[StatisticalClaim], risk: float
    ) -> Outcome:
        return Outcome(
            region.title, case, tuple(claim.compare(risk) for claim in claims), self._command(case)
        )

    def _command(self, case: Case) -> str:
        """Return what repeats the same simulations. Alone their intervals are narrower: a failure stays."""
        options = {"check": case.check, **case.point._asdict(), "n": case.n, "trials": case.trials}
        options["seed"] = self.seed
        defaults = self.system.model.parameters
        own = {
            name: as_text(value) for name, value in self.system.parameters.items() if value != defaults[name]
        }
        if self.source is None:
            options |= {"model": self.system.model} | ({"parameters": own} if own else {})
            return f"verification.verify({', '.join(f'{name}={value!r}' for name, value in options.items())})"
        words = ["dmft", "verify"]
        if self.source != "opinion":
            words += ["--model", self.source]
        for name, text in own.items():
            words += ["--set", f"{name}={text}"]
        for name, value in options.items():
            words += [f"--{name}", str(value)]
        return shlex.join(words)


def _cheaper(case: Case) -> Iterator[Case]:
    if case.n > SMALLEST_SIZE:
        yield replace(case, n=max(case.n // 2, SMALLEST_SIZE))
    if case.trials > FEWEST_TRIALS:
        yield replace(case, trials=max(case.trials // 2, FEWEST_TRIALS))
