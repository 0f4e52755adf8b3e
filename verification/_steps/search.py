"""Choosing the earlier equations from which a step may follow."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from verification._latex.tokens import INEQUALITIES
from verification._latex.tree import ZERO
from verification._steps.comparison import Outcome, Relation, Trial
from verification._steps.conventions import Conventions
from verification._steps.premises import Premise, Support, signature

_MOST_PREMISES, _MOST_EQUATIONS, _MOST_BOUNDS, _MOST_TRIED = 12, 4, 2, 30


def growing_supports(
    claim: Relation,
    premises: Sequence[Premise],
    conventions: Conventions,
    trial_of: Callable[[Support], Trial],
) -> Iterator[Trial]:
    """Yield trials with one premise more each time. `premises` has the likeliest first.

    A premise is left out if it shares no symbol with those at hand, adds nothing to them, or contradicts them.
    """
    trial, symbols = trial_of(Support()), set(conventions.families(claim.sides))
    waiting = {premise: rank for rank, premise in enumerate(premises, 1)}

    def cost(premise: Premise) -> float:
        heads = {signature(rule.head) for rule in trial.support.rules}
        for rule in premise.rules[:1]:
            if signature(rule.head) not in heads and set(conventions.families(rule.head)[:1]) <= symbols:
                return waiting[premise]
        return waiting[premise] * (2 + len(premise.symbols - symbols))

    for _ in range(_MOST_TRIED):
        related = [premise for premise in waiting if premise.symbols & symbols]
        if not related or len(trial.support.premises) == _MOST_PREMISES:
            return
        premise = min(related, key=cost)
        del waiting[premise]
        if larger := _extended(trial, premise, claim, trial_of):
            trial, symbols = larger, symbols | premise.symbols
            yield trial


def _extended(
    trial: Trial, premise: Premise, claim: Relation, trial_of: Callable[[Support], Trial]
) -> Trial | None:
    support, stated = trial.support, Relation(premise.left, premise.right)
    if premise.sign in INEQUALITIES:
        if claim.sign not in INEQUALITIES or len(support.bounds) == _MOST_BOUNDS:
            return None
        return trial_of(replace(support, bounds=(*support.bounds, premise)))
    if trial.seems_to_hold(stated):
        return None
    options = [replace(support, rules=(*support.rules, rule)) for rule in premise.rules]
    if len(support.equations) < _MOST_EQUATIONS and claim.sign not in INEQUALITIES:
        options.append(replace(support, equations=(*support.equations, premise)))
    had_value = trial.first(claim).outcome != Outcome.UNDECIDED
    for larger in map(trial_of, options):
        if larger.seems_to_hold(stated):
            outcome = larger.first(claim).outcome
            is_emptied = outcome == Outcome.VANISHES and ZERO not in claim.sides.parts
            if not is_emptied and (outcome != Outcome.UNDECIDED or not had_value):
                return larger
    return None


def smallest_support(claim: Relation, trial: Trial, trial_of: Callable[[Support], Trial]) -> Trial:
    """Drop each premise without which the claim still holds, the least likely first."""
    for premise in reversed(trial.support.premises):
        smaller = trial_of(trial.support.without(premise))
        if smaller.seems_to_hold(claim) and (claim.sign not in INEQUALITIES or smaller.tally(claim).holds):
            trial = smaller
    return trial
