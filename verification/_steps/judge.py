"""The verdict on one step of a derivation, from the equations before it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import chain, combinations, islice
from typing import NamedTuple

from flint import acb

from dmft._core.errors import InputError
from dmft._numerics.balls import precision
from verification._formula.balls import decimal
from verification._formula.verdict import Citation, Verdict
from verification._latex.display import shown, shown_equation
from verification._latex.grammar import Doubts
from verification._latex.parser import parse
from verification._latex.repairs import Repair, repairs
from verification._latex.symbols import Habits
from verification._latex.tokens import INEQUALITIES, Token, texts
from verification._latex.tree import INFINITY, ZERO, Node
from verification._steps.arithmetic import add, entries
from verification._steps.comparison import (
    APPROXIMATIONS,
    BITS,
    EXACT_DIGITS,
    INEXACT_DIGITS,
    Comparison,
    Goal,
    Outcome,
    Relation,
    Tally,
    Trial,
    remainder_goals,
)
from verification._steps.conventions import Conventions, free_names, name_key
from verification._steps.evaluation import INDEPENDENT, SYMMETRIC, OutOfWork, Work
from verification._steps.premises import UNSAID, Premise, Support
from verification._steps.proof import is_elementary, is_proved
from verification._steps.search import growing_supports, smallest_support

# How many nodes may be evaluated: for the step as an identity, for finding its premises, and for its repair.
_IDENTITY_WORK, _SEARCH_WORK, _REPAIR_WORK = 60_000, 25_000, 25_000
_WORK_FOR_INTEGRALS = (1, 5, 20, 50)  # times as much, by how deeply they nest
_MOST_READINGS = 8
_MOST_REPAIRED_TOKENS = 50_000  # in all the changed copies of an equation
_SOLVED_PREMISES = 3
_NEAR = 12  # a slip is one in a step from the latest premises, or in a copy of an earlier one
_CALCULUS = ("integral", "normal", "derivative", "sum", "product", "limit", "order")


@dataclass(frozen=True)
class Step:
    """An equation, a bound or an approximation, with what the text says of it.

    Attributes
    ----------
    conditions
        The inequalities under which it is claimed.
    goals
        The limits in which it is claimed, if it is an approximation.
    arbitrary
        The keys of the symbols for all of whose values it is claimed.
    is_in_doubt
        Whether the text calls it approximate or adds a condition that could not be read, so that it cannot fail.
    is_derived
        Whether the text presents it as a consequence. A new case may differ from earlier equations.
    is_condition
        Whether the text presents it as an equation to solve.
    """

    left: Sequence[Token]
    right: Sequence[Token]
    sign: str
    habits: Habits
    conventions: Conventions
    conditions: tuple[Node, ...] = ()
    goals: tuple[Goal, ...] = ()
    arbitrary: frozenset[str] = frozenset()
    is_in_doubt: bool = False
    is_derived: bool = True
    is_condition: bool = False


class Interpretation(NamedTuple):
    """One way to read a step."""

    relation: Relation
    doubts: Doubts


class Success(NamedTuple):
    """A reading, and the points at which it was found to hold."""

    reading: Interpretation
    trial: Trial
    tally: Tally


class StepJudge:
    """Judges one step. `premises` has the likeliest first. An InputError says why the step cannot be read."""

    def __init__(self, step: Step, premises: Sequence[Premise], time_limit: float) -> None:
        self.step, self.conventions, self._time_limit = step, step.conventions, time_limit
        self._premises = [each for each in premises if not each.is_slip]
        self._slips = [each for each in premises if each.is_slip]
        self.readings = list(self._read())
        self.claim = self.readings[0].relation
        self._work = Work(0)
        self._trials: dict[Support, Trial] = {}
        #: The trials that substitution has reached, from none to the most premises; and those of solving.
        self._solved: list[Trial] = []
        self._reached = [self._trial(Support())]

    def _read(self) -> Iterator[Interpretation]:
        usual = Doubts()
        yield from self._with_goals(self._parsed(self.step.left, self.step.right, usual), usual)
        places = range(len(usual.wordings))
        subsets = chain.from_iterable(combinations(places, size + 1) for size in places)
        for swapped in islice(subsets, _MOST_READINGS - 1):
            with suppress(InputError):
                doubts = Doubts(frozenset(swapped), list(usual.wordings))
                yield from self._with_goals(self._parsed(self.step.left, self.step.right, doubts), doubts)

    def _parsed(self, left: Sequence[Token], right: Sequence[Token], doubts: Doubts) -> Relation:
        return Relation(*(parse(side, self.step.habits, doubts) for side in (left, right)), self.step.sign)

    def _with_goals(self, relation: Relation, doubts: Doubts) -> Iterator[Interpretation]:
        """Yield a reading for each limit in which an expansion may be meant."""
        names = [name for name in dict.fromkeys(free_names(relation.sides)) if name.is_letter]
        stated = tuple(goal for goal in self.step.goals if goal.variable in names)
        options: list[tuple[Goal, ...]] = [()]
        if goals := remainder_goals(relation.sides):
            options = [
                tuple(
                    next((each for each in stated if each.variable == goal.variable), goal) for goal in goals
                )
            ]
        elif relation.sign in APPROXIMATIONS and stated:
            options = [stated]
        elif relation.sign == "\\approx" and 0 < len(names) <= 3:
            options = [(Goal(name, end),) for end in (ZERO, INFINITY) for name in names]
        for goals in options:
            yield Interpretation(replace(relation, goals=goals), doubts)

    def _trial(self, support: Support) -> Trial:
        if support not in self._trials:
            self._trials[support] = Trial(
                self.claim, support, self.conventions, self.step.conditions, self._work
            )
        return self._trials[support]

    def verdict(self) -> Verdict:
        """Return the verdict, with no place yet."""
        with precision(BITS):
            stages = (
                (self._as_identity, _IDENTITY_WORK),
                (self._by_substitution, _SEARCH_WORK),
                (self._with_unsaid, _SEARCH_WORK),
                (self._by_solving, _SEARCH_WORK * 2 // 3),
                (self._as_solution, _SEARCH_WORK // 3),
                (self._as_inherited_slip, _SEARCH_WORK // 2),
                (self._as_slip, _REPAIR_WORK),
                (self._as_false_identity, _IDENTITY_WORK),
                (self._as_premise, _SEARCH_WORK),
            )
            for stage, work in stages:
                self._allow(work)
                with suppress(OutOfWork):
                    if verdict := stage():
                        return verdict
        return self._verdict("unread", "Evaluating it takes too much work.")

    def _allow(self, work: int) -> None:
        depth = _nesting(self.claim.sides, self.conventions)
        has_integral = any(each.right.find("integral") for each in self._related[:3])
        depth = max(depth, int(has_integral))
        is_search = work <= _SEARCH_WORK
        self._work.left = work * _WORK_FOR_INTEGRALS[min(depth, 1 if is_search else 3)]

    def _verdict(self, kind: str, *sentences: str, **fields: object) -> Verdict:
        return Verdict(shown(self.step.left, 40), kind, " ".join(filter(None, sentences)), **fields)  # type: ignore[arg-type]

    # What is true

    def _success(self, trial: Trial, readings: Sequence[Interpretation]) -> Success | None:
        for reading in readings:
            if not trial.seems_to_hold(relation := reading.relation):
                continue
            left = self._work.left
            self._allow(_IDENTITY_WORK)
            if trial.tally(relation, points=2).failure is None:
                for each in dict.fromkeys([smallest_support(relation, trial, self._trial), trial]):
                    if (tally := each.tally(relation)).holds and each.needs_its_bounds(relation):
                        return Success(reading, each, tally)
            self._work.left = left - _SEARCH_WORK // 10
        return None

    def _as_identity(self) -> Verdict | None:
        if (found := self._success(self._reached[0], self.readings)) is None:
            return None
        relation = found.reading.relation
        is_equation = relation.sign == "=" and not relation.goals
        if is_equation and is_proved(relation.left, relation.right, self.conventions, self._time_limit):
            return self._verdict("proved", "The difference reduces to zero.", *self._remarks(found))
        is_numerical = not (is_equation and is_elementary(relation.sides))
        kind, names = self._restriction(found)
        return self._verdict(
            kind or "agrees",
            _evidence(found),
            *self._remarks(found),
            holds_on=names,
            is_numerical=is_numerical,
        )

    @cached_property
    def _lone_symbols(self) -> set[str]:
        """The symbols that stand once, and so cannot cancel."""
        counts = Counter(self.conventions.families(self.claim.sides))
        return {symbol for symbol, count in counts.items() if count == 1}

    @cached_property
    def _related(self) -> list[Premise]:
        """The premises that give a name or a function which the step holds."""
        symbols = set(self.conventions.families(self.claim.sides))
        heads = (
            (each, self.conventions.families(each.left)[:1])
            for each in self._premises
            if each.left.kind in ("name", "apply")
        )
        return [each for each, head in heads if symbols.issuperset(head)]

    def _could_follow(self, premises: Sequence[Premise]) -> bool:
        return not self._lone_symbols.difference(*(each.symbols for each in premises))

    @cached_property
    def _unsaid(self) -> Trial:
        """The trial with what authors leave unsaid, as far as it could matter here."""
        trees = [self.claim.sides, *(each.right for each in self._premises[:3])]
        names = [name for tree in trees for name in tree.find("name")]
        has_matrix = any(len(name.parts) == 2 or re.search(r"mathbf\{[A-Z]", name.text) for name in names)
        assumptions = [SYMMETRIC] if has_matrix and not self._is_declared_general() else []
        if self.claim.sides.find("average"):
            assumptions.append(INDEPENDENT)
        premises = (
            Premise(ZERO, ZERO, Citation("", 0, each), frozenset(), UNSAID, (each,)) for each in assumptions
        )
        return self._trial(Support(unsaid=tuple(premises)))

    def _search(
        self, premises: Sequence[Premise], reached: list[Trial], *, may_solve: bool
    ) -> Verdict | None:
        if not self._could_follow(premises):
            return None
        for trial in growing_supports(self.claim, premises, self._unsaid, self._trial, may_solve=may_solve):
            reached.append(trial)
            if self._could_follow(trial.support.premises) and (found := self._success(trial, self.readings)):
                return self._follows(found)
        return None

    def _by_substitution(self) -> Verdict | None:
        self._reached[0] = self._unsaid
        return self._search(self._premises, self._reached, may_solve=False)

    def _by_solving(self) -> Verdict | None:
        return self._search(self._premises, self._solved, may_solve=True)

    def _with_unsaid(self) -> Verdict | None:
        found = self._success(self._unsaid, self.readings) if self._unsaid.support.unsaid else None
        return found and self._follows(found)

    def _as_inherited_slip(self) -> Verdict | None:
        symbols = set(self.conventions.families(self.claim.sides))
        slips = [each for each in self._slips if 2 * len(each.symbols & symbols) >= len(each.symbols) - 1]
        if not (slips := slips[:2]):
            return None
        places = [slip.citation[:2] for slip in slips]
        premises = [*slips, *(each for each in self._premises if each.citation[:2] not in places)]
        return self._search(premises, [], may_solve=False) or self._search(premises, [], may_solve=True)

    def _follows(self, found: Success) -> Verdict:
        premises = found.trial.support.premises
        (kind, names), lines = self._restriction(found), _lines(premises)
        verb = "do" if lines.startswith("lines") else "does"
        slips, mended = (
            [each for each in premises if getattr(each, flag)] for flag in ("is_slip", "is_mended")
        )
        return self._verdict(
            kind or "follows",
            f"It holds wherever {lines} {verb}." if lines else "",
            f"It needs {' and '.join(names)}." if names else "",
            f"It inherits the slip of {_lines(slips)}." if slips else "",
            f"That is, with {_lines(mended)} mended." if mended else "",
            *self._remarks(found),
            holds_on=names,
            premises=_citations(premises),
        )

    def _restriction(self, found: Success) -> tuple[str, tuple[str, ...]]:
        """Return "conditional" and the conditions, if it needs a special value or a limit that we chose."""
        relation = found.reading.relation
        premises = found.trial.support.premises
        names = [each.citation.source for each in premises if each.is_setting]
        names += [name for each in premises for name in each.holds_on]
        is_chosen = relation.goals and not self.step.goals and not relation.sides.find("order")
        if is_chosen and any(each.point and each.point.pinned for each in found.tally.holding):
            names += map(_goal_name, relation.goals)
        return "conditional" if names else "", tuple(dict.fromkeys(names))

    def _remarks(self, found: Success) -> list[str]:
        choices, relation = found.reading.doubts.choices, found.reading.relation
        has_branches = any(
            node.text in ("abs", "sign", "Theta", "max", "min", "relu", "log") or node.kind == "cases"
            for node in relation.sides.walk()
        )
        keys = dict.fromkeys(name_key(name) for name in _variables(relation.sides) if name.is_letter)
        positive = [key for key in keys if key not in self.conventions.reals | self.conventions.normals]
        return [
            f"Ambiguous notation was read as: {'; '.join(choices)}." if choices else "",
            f"Taken to be positive: {', '.join(positive)}."
            if positive
            and has_branches
            and relation.sign not in INEQUALITIES
            and "mathbf" not in "".join(positive)
            else "",
        ]

    def _as_solution(self) -> Verdict | None:
        """Tell whether the step solves one of the nearest premises, which may have other solutions too."""
        if (claim := self.claim).sign != "=":
            return None
        own = Premise(claim.left, claim.right, Citation("", 0, ""), frozenset())
        for rule in (each for each in own.rules if each.head.kind in ("name", "apply")):
            (symbol,) = self.conventions.families(rule.head)[:1] or [""]
            solved = [each for each in self._premises[:8] if symbol in each.symbols and each.sign == "="]
            for premise in solved[:_SOLVED_PREMISES]:
                stated = Relation(premise.left, premise.right)
                others = [
                    each for each in self._reached[-1].support.rules if symbol not in each.premise.symbols
                ]
                for rules in dict.fromkeys([(), tuple(others)]):
                    trial = self._trial(Support((rule, *rules)))
                    if trial.seems_to_hold(stated) and not self._trial(Support(rules)).seems_to_hold(stated):
                        if trial.tally(stated).holds and not _is_trivial(rule.body):
                            used = smallest_support(stated, trial, self._trial).support.premises
                            cited = _citations([premise, *(each for each in used if each is not own)])
                            name = f"one solution of {_lines([premise])}"
                            return self._verdict(
                                "conditional", f"It is {name}.", holds_on=(name,), premises=cited
                            )
        return None

    # What is false

    def _likely_trials(self) -> list[Trial]:
        """Return the trial with no premises, with the fewest that could do, and with all that were found."""
        substituted, solved = (
            [trial for trial in trials if self._could_follow(trial.support.premises)]
            for trials in (self._reached, self._solved)
        )
        return list(dict.fromkeys([*substituted[:2], *substituted[-1:], *solved[:1], *solved[-1:]]))

    def _defining_trials(self) -> list[Trial]:
        """Return the trial in which the functions have their definitions and nothing else holds, if it could do."""
        symbols = set(self.conventions.families(self.claim.sides))
        rules = [rule for rule in self._reached[-1].support.rules if rule.premise.defines_function]
        if not any(self.conventions.families(rule.head)[0] in symbols for rule in rules):
            rules = []
        elif self.claim.left.kind == "apply" and not self.step.is_derived:  # it may define the function anew
            return []
        return [self._trial(Support(tuple(rules), unsaid=self._unsaid.support.unsaid))]

    def _is_declared_general(self) -> bool:
        """Tell whether the text claims the step for all values of every symbol in it."""
        names = _variables(self.claim.sides)
        known = self.step.arbitrary | self.conventions.wholes | {"mathbf{I}"}
        is_any = any({name_key(name), name.text} & self.step.arbitrary for name in names)
        return is_any and all({name_key(name), name.text} & known for name in names)

    def _failure(self, trial: Trial) -> Comparison | None:
        """Return a point at which the usual reading certainly fails, if no reading is left in doubt."""
        tallies = [trial.tally(reading.relation) for reading in self.readings]
        return None if any(tally.holds for tally in tallies) else tallies[0].failure

    def _as_slip(self) -> Verdict | None:
        if self.step.is_in_doubt or self.claim.sign in INEQUALITIES:
            return None
        if _has_decimals(self.claim) or (
            self.claim.sign in ("\\sim", "\\to") and not self._claims_its_constant()
        ):
            return None
        failing = {}
        for trial in self._likely_trials() if self.step.is_derived else self._defining_trials():
            if (failure := trial.tally(self.claim).failure) and failure.point and self._is_near(trial):
                failing[trial] = failure.point.draw.number
        for repair, reading in self._repaired() if failing else ():
            for trial, number in failing.items():
                if trial.compare(reading.relation, number, is_hasty=True).outcome not in (
                    Outcome.HOLDS,
                    Outcome.VANISHES,
                ):
                    continue
                left = self._work.left
                self._allow(_IDENTITY_WORK)
                found = self._success(trial, [reading])
                if found and self._is_telling(repair, found) and (failure := self._failure(found.trial)):
                    return self._slip(repair, found, failure)
                self._work.left = min(left, self._work.left)
        return None

    def _is_near(self, trial: Trial) -> bool:
        """Tell whether the sides rest on nearly the same symbols, as they must if one change is to mend them."""
        definitions = {
            self.conventions.families(rule.head)[0]: rule.body
            for rule in reversed(trial.support.rules)
            if rule.head.kind in ("name", "apply")
        }

        def roots(side: Node) -> set[str]:
            found = self.conventions.families(side)
            for symbol in found:
                if symbol in definitions:
                    found += [
                        each for each in self.conventions.families(definitions[symbol]) if each not in found
                    ]
            return set(found) - definitions.keys()

        tied = set[str]().union(
            *(each.symbols for each in trial.support.premises if each.left.kind != "name")
        )
        return (
            ZERO in self.claim.sides.parts
            or len(roots(self.claim.left) ^ roots(self.claim.right) - tied) <= 3
        )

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
        step, tokens = self.step, _MOST_REPAIRED_TOKENS
        ways = list({reading.doubts.swapped: reading for reading in reversed(self.readings)}.values())[::-1][
            :2
        ]
        goals = list(dict.fromkeys(reading.relation.goals for reading in self.readings))

        form, parsed = _form(self.claim.sides), ways[0].doubts.parsed

        @lru_cache(maxsize=8)
        def tree(side: tuple[Token, ...], way: int) -> Node:
            doubts = ways[way].doubts
            fresh = Doubts(doubts.swapped, list(doubts.wordings)) if way else Doubts(parsed=parsed)
            return parse(side, step.habits, fresh)

        for repair in repairs(step.left, step.right, latex=True, ours={}):
            if (tokens := tokens - len(ways) * (len(repair.left) + len(repair.right))) < 0:
                return
            for way, reading in enumerate(ways):
                with suppress(InputError):
                    sides = tree(tuple(repair.left), way), tree(tuple(repair.right), way)
                    if _form(Node("compare", sides)) == form:
                        for each in goals:
                            yield repair, Interpretation(Relation(*sides, step.sign, each), reading.doubts)

    def _is_telling(self, repair: Repair, found: Success) -> bool:
        """Tell whether the repair shows a slip, and does not just make a condition say nothing."""
        relation = found.reading.relation
        premises = [each for each in found.trial.support.premises if each.sign != UNSAID]
        if relation.left == relation.right or texts(repair.left) == texts(repair.right):
            return False
        before, after = (set(self.conventions.families(each.sides)) for each in (self.claim, relation))
        if not premises:
            is_worked_out = bool(relation.sides.find(*_CALCULUS))
            return before == after and (is_worked_out or ZERO not in relation.sides.parts)
        if len(premises) == 1 and premises[0].is_setting and self.claim.left.kind == "name":
            return False  # another value
        is_near = any(each in self._premises[:_NEAR] or each.defines_function for each in premises)
        return is_near or any(each.symbols == after for each in premises)

    def _slip(self, repair: Repair, found: Success, failure: Comparison) -> Verdict:
        premises = [each for each in found.trial.support.premises if each.sign != UNSAID]
        fields = {
            "repair": shown_equation(repair.left, self.step.sign, repair.right),
            "premises": _citations(premises),
        }
        if all(each.defines_function for each in premises) and "#arbitrary" not in failure.reads:
            return self._refuted(failure, f"One change mends it: {repair.change}.", **fields)
        reason = f"It does not follow from {_lines(premises)}" if premises else "It is no identity"
        note = f"{reason}, but {'would' if premises else 'would be'} after one change: {repair.change}."
        return self._verdict("suspect", note, **_counterexample(failure), **fields)

    def _refuted(self, failure: Comparison, *sentences: str, **fields: object) -> Verdict:
        if self.claim.sign in INEQUALITIES:
            reason = "The inequality fails."
        elif self.claim.goals:
            reason = f"Its sides differ by more than it allows as {_goal_name(self.claim.goals[0])}."
        else:
            reason = "Its sides differ."
        return self._verdict("refuted", reason, *sentences, **_counterexample(failure), **fields)

    def _as_false_identity(self) -> Verdict | None:
        """Refute what no premise could rescue: it is about numbers, or about all values of its symbols."""
        claim = self.claim
        if self.step.is_in_doubt or _has_decimals(claim):
            return None
        if claim.sign in APPROXIMATIONS and not self._claims_its_constant():
            return None
        left, right = (set(_variables(side)) for side in claim.sides.parts)
        is_numeric = not left | right and {claim.left.kind, claim.right.kind} != {"number"}
        if (
            claim.left.kind == "apply"
            and _variables(claim.left)
            or claim.left.kind == "apply"
            and not self.step.is_derived
        ):
            return None  # it may define the function anew
        if not (is_numeric or self._is_declared_general() or self._works_out(left, right)):
            return None
        for trial in self._defining_trials():
            if (failure := self._failure(trial)) and "#arbitrary" not in failure.reads:
                return self._refuted(failure, premises=_citations(trial.support.premises))
        return None

    def _works_out(self, left: set[Node], right: set[Node]) -> bool:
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

    def _as_premise(self) -> Verdict:
        comparisons = (trial.first(self.claim) for trial in reversed(self._reached))
        if self.claim.sign in APPROXIMATIONS:
            return self._verdict("skipped", "It is an approximation or a limit that could not be confirmed.")
        if _has_decimals(self.claim):
            return self._verdict("skipped", "It holds a rounded number.")
        if all((last := each).outcome == Outcome.UNDECIDED for each in comparisons):
            if not any(side.kind in ("name", "apply") for side in self.claim.sides.parts):
                return self._verdict("unread", last.reason[:1].upper() + last.reason[1:])
        if not self._could_follow(self._premises):
            return self._verdict("assumed", "It brings in a new symbol.")
        return self._verdict("assumed", "It was not found to follow from earlier equations.")


def _form(tree: Node) -> list[object]:
    """Return what a repair must leave as it is: the functions, the remainders, and what operators range over."""
    raised = [node for node in tree.find("power") if node.parts[0].kind == "order"]
    functions = sorted(node.parts[0].text for node in tree.find("apply"))
    variables = [node.parts[1] for node in tree.find("integral", "derivative", "limit")]
    return [*functions, *raised, *tree.find("order", "range"), *variables]


def _nesting(tree: Node, conventions: Conventions) -> int:
    """Return how deeply integrals nest in a tree. An average holds one for each normal variable."""
    own = int(tree.kind in ("integral", "normal") or (tree.kind == "sum" and INFINITY in tree.parts[1].parts))
    if tree.kind == "average":
        own = len({name_key(name) for name in tree.find("name")} & conventions.normals)
    return own + max((_nesting(part, conventions) for part in tree.parts), default=0)


def _variables(tree: Node) -> list[Node]:
    """Return the free names that are no functions."""
    functions = {node.parts[0] for node in tree.find("apply")}
    return [name for name in free_names(tree) if name not in functions]


def _is_trivial(body: Node) -> bool:
    return not free_names(body)


def _has_decimals(claim: Relation) -> bool:
    return any(not node.text.isdigit() and node.text != "0.5" for node in claim.sides.find("number"))


def _goal_name(goal: Goal) -> str:
    end = goal.end.text.replace("infinity", "∞") or "its limit"
    return f"{name_key(goal.variable)} → {end}"


def _citations(premises: Sequence[Premise]) -> tuple[Citation, ...]:
    return tuple(
        sorted(
            dict.fromkeys(each.citation for each in premises if each.citation.line), key=lambda each: each[:2]
        )
    )


def _lines(premises: Sequence[Premise]) -> str:
    citations = _citations(premises)
    if not citations:
        return ""
    has_files = len({each.file for each in citations}) > 1
    *others, last = dict.fromkeys(
        f"{each.file}:{each.line}" if has_files else str(each.line) for each in citations
    )
    return f"lines {', '.join(others)} and {last}" if others else f"line {last}"


def _evidence(found: Success) -> str:
    relation, holding = found.reading.relation, found.tally.holding
    reads = set().union(*(each.reads for each in holding))
    is_sized = "#array" in reads or any(isinstance(key, tuple) and key[0] == "#whole" for key in reads)
    points = f"{len(holding)} random points{', with sizes and counts from 2 to 4' if is_sized else ''}"
    if relation.sign in INEQUALITIES:
        return f"No counterexample was found at {points}, nor by a search from there."
    if any(each.point and each.point.pinned for each in holding):
        return f"It holds to the stated order as {', '.join(map(_goal_name, relation.goals))}, at {points}."
    return f"Equal to {INEXACT_DIGITS if '#inexact' in reads else EXACT_DIGITS} digits at {points}, but not proved."


def _counterexample(failure: Comparison) -> dict[str, object]:
    """Return the point and the values there. Of two matrices, it gives the entry that differs most."""
    assert failure.point is not None
    assert failure.values is not None
    symbols = {key: value for key, value in failure.point.symbols.items() if key in failure.reads}
    symbols |= {
        key[1]: failure.point.whole_symbol(key[1])
        for key in failure.reads
        if isinstance(key, tuple) and key[0] == "#whole"
    }
    point = {_symbol_name(key): float(f"{float(acb(value).real):.15g}") for key, value in symbols.items()}
    left, right = failure.values
    gaps = entries(add(right, -left))
    place = max(range(len(gaps)), key=lambda at: abs(gaps[at]).mid())
    sides = [entries(add(each, add(right, -left) * acb(0)))[place] for each in (right, left)]
    digits = INEXACT_DIGITS if "#inexact" in failure.reads and not failure.point.pinned else 20
    values = zip(("given", "derived", "difference"), (*sides, gaps[place]), strict=True)
    return {
        "counterexample": dict(sorted(point.items())),
        "values": {name: decimal(each, digits) for name, each in values},
    }


def _symbol_name(key: object) -> str:
    if not isinstance(key, tuple):
        return str(key)
    if len(key) == 2 and isinstance(key[1], tuple):
        return f"{_symbol_name(key[0])} in sample {key[1][1] + 1}"
    if key[1] == "by":
        return f"d {_symbol_name(key[0])}/d {_symbol_name(key[2])}"
    return f"{key[0]}_{''.join(map(str, key[1:]))}"
