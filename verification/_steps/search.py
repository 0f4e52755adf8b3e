"""Choosing the earlier equations from which a step may follow."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from verification._latex.tokens import INEQUALITIES
from verification._latex.tree import ZERO, Tree
from verification._steps.comparison import PointOutcome, Relation, StepTrial
from verification._steps.conventions import Conventions
from verification._steps.premises import Premise, SubstitutionRule, Support

_MOST_EQUATIONS, _MOST_BOUNDS = 3, 2
_MOST_SUBSTITUTED, _MOST_SOLVED = 16, 8  # premises that are tried

TrialOf = Callable[[Support], StepTrial]


class OpenTerms:
    """The terms that the claim holds once the chosen rules are put in, and that a further rule could give."""

    def __init__(self, claim: Relation, conventions: Conventions) -> None:
        self._families = conventions.families
        self.symbols: set[str] = set()
        #: Those that stand in one side or one equation only, and so have yet to be eliminated.
        self.unmatched: set[str] = set()
        self._groups: list[set[str]] = []
        self._given: set[str] = set()
        self._averaged: set[str] = set()
        self._nodes: set[Tree] = set()
        self._variables: set[Tree] = set()
        self.add(claim.left)
        self.add(claim.right)

    def add(self, tree: Tree, head: Tree | None = None) -> None:
        """Take in a side or an equation, or the body of a rule for some `head`."""
        symbols, heads = set(self._families(tree)), set(self._families(head)[:1] if head else ())
        holding = [group for group in self._groups if group & heads]
        if head and head.kind in ("name", "apply"):
            self._given |= heads
            self._averaged |= symbols if self._averaged & heads else set()
        for group in holding:
            group |= symbols
        if not holding:
            self._groups.append(symbols | heads)
        counts = Counter(symbol for group in self._groups for symbol in group)
        self.symbols = set(counts)
        self.unmatched = {symbol for symbol, count in counts.items() if count == 1} - self._given
        self._nodes.update(tree.find("sum", "product", "integral", "limit", "opaque"))
        self._averaged.update(self._families(*tree.find("average")))
        self._variables.update(node.parts[1] for node in tree.find("derivative"))

    def __contains__(self, head: Tree) -> bool:
        if head.kind in ("name", "apply"):
            return self.symbols.issuperset(self._families(head)[:1])
        if head.kind == "average":
            return self._averaged.issuperset(self._families(head))
        if head.kind == "derivative":
            return head.parts[1] in self._variables and self.symbols.issuperset(self._families(head))
        return head in self._nodes


def growing_supports(
    claim: Relation, premises: Sequence[Premise], start: StepTrial, trial_of: TrialOf, *, may_solve: bool
) -> Iterator[tuple[StepTrial, int]]:
    """Yield trials with one premise more each time, and how many symbols are yet to be eliminated.

    `premises` has the likeliest first. One is left out if it adds nothing to those at hand, or contradicts
    them. Unless the search `may_solve` equations, it only substitutes for open terms, which is far quicker.
    """
    trial, terms, given = start, OpenTerms(claim, start.conventions), set[Tree]()
    waiting = {premise: rank for rank, premise in enumerate(premises, 1)}

    def cost(premise: Premise) -> float:
        """Prefer a near premise that eliminates many symbols and brings in few."""
        if premise.symbols.isdisjoint(terms.symbols):
            return math.inf
        heads = [
            place for place, rule in enumerate(premise.rules) if rule.head not in given and rule.head in terms
        ]
        if not (heads or may_solve or (premise.sign in INEQUALITIES and claim.sign in INEQUALITIES)):
            return math.inf
        gain, loss = len(premise.symbols & terms.unmatched), len(premise.symbols - terms.symbols)
        weight = 1 if heads[:1] == [0] else 2
        if premise.is_setting and waiting[premise] > 1:  # a special value can hide the general reason
            weight *= 20
        if premise.defines_function and heads:
            gain, loss = max(gain, 2), 0
        return weight * waiting[premise] ** 0.6 * (1 + loss) / (0.3 + gain) ** 1.5

    for _ in range(_MOST_SOLVED if may_solve else _MOST_SUBSTITUTED):
        premise = min(waiting, key=cost, default=None)
        if premise is None or cost(premise) == math.inf:
            return
        del waiting[premise]
        rules = [
            rule for rule in premise.rules if rule.head not in given and (may_solve or rule.head in terms)
        ]
        options = _options(
            trial.support, premise, sorted(rules, key=lambda rule: rule.head not in terms), claim, may_solve
        )
        if larger := _first_consistent(trial, map(trial_of, options), premise, claim):
            if len(larger.support.rules) == len(trial.support.rules):
                terms.add(Tree("add", (premise.left, premise.right)))
            else:
                terms.add(larger.support.rules[-1].body, larger.support.rules[-1].head)
            trial, given = larger, {rule.head for rule in larger.support.rules}
            yield trial, len(terms.unmatched)


def _options(
    support: Support, premise: Premise, rules: Sequence[SubstitutionRule], claim: Relation, may_solve: bool
) -> Iterator[Support]:
    """Yield the ways to add a premise."""
    is_bound = claim.sign in INEQUALITIES
    if premise.sign in INEQUALITIES:
        if is_bound and len(support.bounds) < _MOST_BOUNDS:
            yield replace(support, bounds=(*support.bounds, premise))
        return
    for rule in rules:
        yield replace(support, rules=(*support.rules, rule))
    if may_solve and not is_bound and len(support.equations) < _MOST_EQUATIONS:
        yield replace(support, equations=(*support.equations, premise))


def _first_consistent(
    trial: StepTrial, options: Iterable[StepTrial], premise: Premise, claim: Relation
) -> StepTrial | None:
    """Return the first larger trial in which the premise holds, and the claim still says something."""
    stated = Relation(premise.left, premise.right)
    for larger in options:
        if premise.sign in INEQUALITIES:
            return larger
        if trial.seems_to_hold(stated):
            return None
        if larger.seems_to_hold(stated):
            outcome, before = larger.first(claim).outcome, trial.first(claim).outcome
            is_emptied = outcome == PointOutcome.VANISHES and ZERO not in claim.sides.parts
            if not is_emptied and (outcome != PointOutcome.UNDECIDED or before == PointOutcome.UNDECIDED):
                return larger
    return None


def smallest_support(claim: Relation, trial: StepTrial, trial_of: TrialOf) -> StepTrial:
    """Drop each premise without which the claim still holds, the least likely first."""
    for premise in reversed(trial.support.premises):
        smaller = trial_of(trial.support.without(premise))
        if smaller.seems_to_hold(claim) and (claim.sign not in INEQUALITIES or smaller.tally(claim).holds):
            trial = smaller
    return trial
