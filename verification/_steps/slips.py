"""Telling a slip from a premise. Neither follows from what came before, but a slip nearly does."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache

from dmft._core.errors import InputError
from verification._formula.verdict import Verdict
from verification._latex.display import shown_equation
from verification._latex.grammar import Doubts
from verification._latex.names import function_named, names_in, separated
from verification._latex.parser import parse
from verification._latex.repairs import Repair, repairs
from verification._latex.symbols import function_key
from verification._latex.tokens import GREEK, INEQUALITIES, Token, texts, tokenize
from verification._latex.tree import ZERO, Tree
from verification._steps.comparison import (
    APPROXIMATIONS,
    PointComparison,
    PointOutcome,
    Relation,
    StepTrial,
)
from verification._steps.conventions import free_names
from verification._steps.premises import UNSAID
from verification._steps.step import (
    IDENTITY_WORK,
    REPAIR_WORK,
    Interpretation,
    StepTester,
    Success,
    has_decimals,
    variables,
)
from verification._steps.wording import citations, counterexample, goal_name, line_list

_MOST_REPAIRED_TOKENS = 100_000  # in all the changed copies of an equation
_MOST_FACTORS = 10
_NEAR = 12  # a slip is one in a step from the latest premises, or in a copy of an earlier one
_CALCULUS = ("integral", "normal", "derivative", "sum", "product", "limit", "order")


class SlipSearch(StepTester):
    """Finds that a step is false."""

    @property
    def _can_fail(self) -> bool:
        """Whether the step is meant exactly enough for a failure to count."""
        claim = self.claim
        if self.step.is_in_doubt or has_decimals(claim):
            return False
        return claim.sign not in ("\\sim", "\\to") or self._claims_its_constant()

    def _as_slip(self) -> Verdict | None:
        if not self._can_fail or self.claim.sign in INEQUALITIES:
            return None
        trials = [each for each in self._defining_trials() if self._could_follow(each.support.premises)]
        failing = {}
        for trial in dict.fromkeys([*trials, *self._likely_trials()] if self.step.is_derived else trials):
            if (failure := trial.tally(self.claim).failure) and failure.point:
                failing[trial] = failure.point.draw.number
        if failing:
            for repair, reading in self._repaired():
                for trial, number in failing.items():
                    outcome = trial.compare(reading.relation, number, is_hasty=True).outcome
                    if outcome not in (PointOutcome.HOLDS, PointOutcome.VANISHES):
                        continue
                    left = self._work.left
                    self._allow(IDENTITY_WORK)
                    found = self._success(trial, [reading])
                    if found and self._is_telling(repair, found) and (failure := self._failure(found.trial)):
                        return self._slip(repair, found, failure)
                    self._work.left = min(left, self._work.left) - REPAIR_WORK // 10
        return None

    def _failure(self, trial: StepTrial) -> PointComparison | None:
        """Return a point at which the step fails, unless it holds in some reading or with a premise less."""
        fewer = (self._trial(trial.support.without(each)) for each in trial.support.premises)
        if any(self._success(each, self.readings) for each in fewer):
            return None
        if self.claim.goals and any(
            trial.compare(self.claim, at).outcome == PointOutcome.HOLDS for at in range(8)
        ):
            return None  # a limit may need a range that is stated elsewhere, as that of x^N needs x < 1
        tallies = [trial.tally(reading.relation) for reading in self.readings]
        return None if any(tally.holds for tally in tallies) else tallies[0].failure

    def _claims_its_constant(self) -> bool:
        """Tell f ~ g/√π from f ~ x^-2, which may mean only that they scale alike."""
        factors = [self.claim.right]
        for node in factors:
            if node.kind in ("multiply", "divide", "negate") or (
                node.kind == "power" and not free_names(node.parts[1])
            ):
                factors += node.parts[:1] if node.kind == "power" else node.parts
        is_constant = any(
            node.kind in ("number", "constant") and node.text not in ("1", "e") for node in factors
        )
        return bool(self.claim.goals) and (is_constant or self.claim.sign == "\\to")

    def _repaired(self) -> Iterator[tuple[Repair, Interpretation]]:
        """Yield the step after each change of one side, in its two most usual readings."""
        step, tokens = self.step, _MOST_REPAIRED_TOKENS
        ways = list({id(reading.doubts): reading for reading in self.readings}.values())[:2]
        goals = self.claim.goals if self._is_limit_stated else ()

        @lru_cache(maxsize=8)
        def tree(side: tuple[Token, ...], way: int) -> Tree:
            doubts = ways[way].doubts
            fresh = Doubts(doubts.swapped, list(doubts.wordings)) if way else Doubts(parsed=doubts.parsed)
            return parse(side, step.habits, fresh)

        for repair in repairs(step.left, step.right, latex=True, ours={}, factors=self._factors()):
            if (tokens := tokens - len(ways) * (len(repair.left) + len(repair.right))) < 0:
                return
            for way, reading in enumerate(ways):
                with suppress(InputError):
                    sides = tree(tuple(repair.left), way), tree(tuple(repair.right), way)
                    if _is_small_change(reading.relation, *sides):
                        yield repair, Interpretation(Relation(*sides, step.sign, goals), reading.doubts)

    def _factors(self) -> list[list[Token]]:
        """Return the symbols that may have been dropped: its own, and those of the nearest premises."""
        premises = [each for trial in self._likely_trials()[:1] for each in trial.support.premises]
        sources = tokenize(" ".join(each.citation.source for each in premises))
        found: dict[str, list[Token]] = {}
        for name, *_ in names_in([*self.step.left, *self.step.right, *separated(sources, lambda _: False)]):
            is_letter = len(name.stem) == 1 or name.stem in GREEK
            is_function = function_named(name.key) or self.step.habits.functions.get(function_key(name))
            if is_letter and not is_function and name.key not in ("d", "D", "e", "O"):
                found.setdefault(name.key, list(name.tokens))
        return list(found.values())[:_MOST_FACTORS]

    def _is_telling(self, repair: Repair, found: Success) -> bool:
        """Tell whether the repair shows a slip, and is no accident of far or special premises."""
        relation, support = found.reading.relation, found.trial.support
        premises = [each for each in support.premises if each.sign != UNSAID]
        if relation.left == relation.right or texts(repair.left) == texts(repair.right):
            return False
        if not self._could_follow(premises):
            return False  # it brings in a symbol, which the repair only hides
        if repair.change.startswith("0 for") or repair.change.endswith("before 1"):
            return False  # nobody makes these slips
        is_power = repair.change.startswith(("a square", "a root"))  # it can hide a small term
        if self.claim.sign in APPROXIMATIONS and (is_power or not repair.is_slip):
            return False
        before, after = (set(self.conventions.families(each.sides)) for each in (self.claim, relation))
        if not premises:
            is_plain = ZERO not in relation.sides.parts and not support.unsaid
            return before == after and (is_plain or bool(relation.sides.find(*_CALCULUS)))
        if any(each.holds_on or each.is_same_chain for each in premises) or not (
            repair.is_slip or self.step.is_announced
        ):
            return False
        if len(premises) == 1 and premises[0].is_setting and self.claim.left.kind == "name":
            return False  # another value
        ranks = [self._premises.index(each) for each in premises if not each.defines_function]
        is_copy = repair.is_slip and len(premises) == 1 and premises[0].symbols == after
        return is_copy or not ranks or (min(ranks) < _NEAR and len(support.equations) < 3)

    def _slip(self, repair: Repair, found: Success, failure: PointComparison) -> Verdict:
        premises = [each for each in found.trial.support.premises if each.sign != UNSAID]
        fields = {
            "repair": shown_equation(repair.left, self.step.sign, repair.right),
            "premises": citations(premises),
        }
        if all(each.defines_function for each in premises) and "#arbitrary" not in failure.reads:
            return self._refuted(failure, f"One change mends it: {repair.change}.", **fields)
        reason = f"It does not follow from {line_list(premises)}" if premises else "It is no identity"
        note = f"{reason}, but {'would' if premises else 'would be'} after one change: {repair.change}."
        return self._verdict("suspect", note, **counterexample(failure), **fields)

    def _refuted(self, failure: PointComparison, *sentences: str, **fields: object) -> Verdict:
        if self.claim.sign in INEQUALITIES:
            reason = "The inequality fails."
        elif failure.point and failure.point.pinned:
            reason = f"Its sides differ by more than it allows as {goal_name(self.claim.goals[0])}."
        else:
            reason = "Its sides differ."
        return self._verdict("refuted", reason, *sentences, **counterexample(failure), **fields)

    def _as_false_identity(self) -> Verdict | None:
        """Refute what no premise could rescue: it is about numbers, or about all values of its symbols."""
        claim = self.claim
        if not self._can_fail or (claim.sign in APPROXIMATIONS and not self._is_limit_stated):
            return None
        if claim.sign == "\\approx" and not claim.sides.find("order") and not self._claims_its_constant():
            return None
        left, right = (set(variables(side)) for side in claim.sides.parts)
        is_numeric = not left | right and {claim.left.kind, claim.right.kind} != {"number"}
        if claim.left.kind == "apply" and left:
            return None  # it may define the function anew
        if not (is_numeric or self._is_declared_general() or self._works_out(left, right)):
            return None
        for trial in self._defining_trials():
            if claim.sign in INEQUALITIES:  # it passes only for either sign, but fails only for the usual one
                trial = trial.with_positive_symbols(claim)
            if (failure := self._failure(trial)) and "#arbitrary" not in failure.reads:
                return self._refuted(failure, premises=citations(trial.support.premises))
        return None

    def _works_out(self, left: set[Tree], right: set[Tree]) -> bool:
        """Tell whether one side is an integral or the like, and the other its value in the same symbols."""
        step, sides = self.step, self.claim.sides
        if left != right or step.is_condition or self.claim.sign in INEQUALITIES:
            return False
        if any(
            name.parts or "mathbf" in name.text
            for name in sides.find("name")
            if name in left or name.parts[1:]
        ):
            return False
        if any(side.kind == "name" for side in sides.parts) or not sides.find(*_CALCULUS):
            return False
        if sides.find("order"):
            return left == {goal.variable for goal in self.claim.goals}
        has_function = [bool(side.find("call", "apply", "constant")) for side in sides.parts]
        has_integral = any(node.find("call") for node in sides.find("integral", "normal"))
        return all(has_function) or not has_integral  # else it may be a self-consistent equation


def _is_small_change(before: Relation, left: Tree, right: Tree) -> bool:
    """Tell whether one side has changed, and still speaks of the same quantities."""
    if left != before.left and right != before.right:
        return False
    old, new = (before.left, left) if left != before.left else (before.right, right)
    is_quantity = old.kind in ("name", "apply", "average", "derivative") and len(old.walk()) < 6
    if is_quantity and old.kind != "name" and old not in new.walk():
        return False
    if old.kind == "number" and free_names(new):
        return False
    other = before.right if old is before.left else before.left
    if other.kind == "name" and other in new.walk() and other not in old.walk():
        return False
    return _form(old) == _form(new)


@lru_cache(maxsize=4)
def _form(tree: Tree) -> list[object]:
    """Return what a repair must leave as it is: functions, remainders, and what operators range over."""
    nodes = tree.walk()
    remainders = [
        node
        for node in nodes
        if node.kind not in ("add", "negate") and any(part.kind == "order" for part in node.parts)
    ]
    functions = sorted(node.parts[0].text for node in tree.find("apply"))
    variables = [node.parts[1] for node in tree.find("integral", "derivative", "limit")]
    constants = [node for node in nodes if node.text in ("e", "identity", "0")]
    raised = [
        node for node in tree.find("power") if node.parts[0].text == "e" and not free_names(node.parts[1])
    ]
    return [*functions, *remainders, *tree.find("order", "range"), *variables, *constants, len(raised)]
