"""What a verification found."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from dmft._core.numbers import as_text
from dmft._model.model import Model
from dmft._model.provenance import provenance
from verification._verify.cases import Case
from verification._verify.statistics import Comparison


@dataclass(frozen=True)
class Outcome:
    """The comparisons of one case, its region (`stratum`), and the command that repeats it."""

    stratum: str
    case: Case
    comparisons: tuple[Comparison, ...]
    command: str

    @property
    def passed(self) -> bool:
        """Whether every prediction lies in its interval."""
        return all(each.passed for each in self.comparisons)

    @property
    def worst(self) -> Comparison:
        """The comparison that uses most of its tolerance."""
        return max(self.comparisons, key=lambda each: abs(each.deviation))

    def to_dict(self) -> dict[str, Any]:
        """Return the outcome as data that strict JSON can hold."""
        comparisons = [
            {name: _strict(value) for name, value in asdict(each).items()} | {"passed": each.passed}
            for each in self.comparisons
        ]
        return {
            "stratum": self.stratum,
            "check": self.case.check,
            **self.case.point._asdict(),
            "n": self.case.n,
            "trials": self.case.trials,
            "passed": self.passed,
            "comparisons": comparisons,
            "command": self.command,
        }

    def __str__(self) -> str:
        where = ", ".join(f"{name} = {value:g}" for name, value in self.case.point._asdict().items())
        lines = [
            f"  {each.quantity}: the theory gives {each.theory:.5g}, the simulation {each.simulation:.5g} "
            f"and allows {each.low:.5g} to {each.high:.5g}"
            for each in self.comparisons
            if not each.passed
        ]
        verdict = "passed" if self.passed else "failed"
        return "\n".join([f"{self.case.check} {verdict} at {where}", *lines, f"  repeat: {self.command}"])


@dataclass(frozen=True, repr=False)
class Verification:
    """The result of `verify`. It is true if the phases were compared, and every case passed.

    Attributes
    ----------
    level, seed, model, parameters
        What repeats the run.
    false_alarm
        The probability that is allowed for a right theory to fail anywhere in the run.
    outcomes
        Each case, with its `comparisons` and the `command` that repeats it.
    unchecked
        The phases and boundaries that the model has, but that have no point clear enough of the others.
    smallest
        After a failure, the simplest failing case that was found from the worst one.
    inconclusive
        Why the run is no pass even if every case passed, or None.
    """

    level: str
    seed: int
    model: Model
    parameters: Mapping[str, Any]
    false_alarm: float
    outcomes: tuple[Outcome, ...]
    unchecked: tuple[str, ...]
    smallest: Outcome | None
    inconclusive: str | None = None

    @property
    def failures(self) -> list[Outcome]:
        """The cases that failed."""
        return [outcome for outcome in self.outcomes if not outcome.passed]

    @property
    def passed(self) -> bool:
        """Whether the phases were compared, and every case passed."""
        return not self.failures and not self.inconclusive

    def summary(self) -> str:
        """Return the verdict in a sentence or two."""
        cases, comparisons = len(self.outcomes), sum(len(each.comparisons) for each in self.outcomes)
        verdict = f"Failed: {len(self.failures)} of" if self.failures else f"Passed: {cases} of"
        if self.inconclusive and not self.failures:
            verdict = f"Inconclusive: {self.inconclusive}\nNothing disagreed in {cases} of"
        text = (
            f"{verdict} {cases} cases, with {comparisons} comparisons (model {self.model.name}, "
            f"seed {self.seed}). The tolerances allow a false alarm in 1 run of {1 / self.false_alarm:,.0f}."
        )
        if self.unchecked:
            text += (
                f"\nNot checked, for want of a point clear of other boundaries: {'; '.join(self.unchecked)}."
            )
        return text

    def to_dict(self) -> dict[str, Any]:
        """Return the result as data that strict JSON can hold."""
        record = provenance(self.model)
        return {
            "passed": self.passed,
            "level": self.level,
            "seed": self.seed if self.seed <= 2**53 else str(self.seed),
            "model": self.model.to_dict(),
            "parameters": {name: as_text(value) for name, value in self.parameters.items()},
            "false_alarm": self.false_alarm,
            "outcomes": [outcome.to_dict() for outcome in self.outcomes],
            "unchecked": list(self.unchecked),
            "inconclusive": self.inconclusive,
            "smallest": self.smallest and self.smallest.to_dict(),
            **{name: record[name] for name in ("versions", "format_version")},
        }

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        smallest = [f"The smallest failing case found: {self.smallest}"] if self.smallest else []
        return "\n\n".join([*map(str, self.failures), *smallest, self.summary()])

    def __repr__(self) -> str:
        return f"<Verification. {self.summary()}>"


def _strict(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value
